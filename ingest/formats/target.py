"""What a format is given when rows of the market views are to become a native file."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import chain, pairwise
from pathlib import Path
from typing import Any, Literal
from urllib.parse import quote

import numpy as np
import pyarrow as pa

from ingest.common.arrays import Vector, is_valid, to_arrow, to_numpy
from ingest.common.errors import ExportError, LossError
from ingest.common.scope import format_time
from ingest.common.wording import counted
from ingest.storage.stores import platform

Order = Literal["time", "series", "day", "arrival"]
"""By time; by bar series and then time; by UTC day, instrument and time; or as the records were received."""


class Rows:
    """A batch of view rows, as numpy arrays.

    A column that the selection lacks is all null. `native_*` columns are those that a format's own SQL adds
    to the views, and are null in rows from other formats.
    """

    def __init__(self, batch: pa.RecordBatch) -> None:
        self.batch = batch
        self._distinct: dict[str, tuple[list[Any], Vector]] = {}

    def __len__(self) -> int:
        return self.batch.num_rows

    def array(self, name: str) -> pa.Array:
        present = self.batch.schema.get_field_index(name) >= 0
        return self.batch.column(name) if present else pa.nulls(len(self), pa.int64())

    def __getitem__(self, name: str) -> Vector:
        """A column of numbers, with 0 for null."""
        return to_numpy(self.array(name))

    def has(self, name: str) -> Vector:
        return is_valid(self.array(name))

    def value(self, name: str, row: int = 0) -> Any:
        return self.array(name)[row].as_py()

    def distinct(self, name: str) -> tuple[list[Any], Vector]:
        """A column's distinct values, and each row's place among them."""
        if name not in self._distinct:
            array = self.array(name)
            if len(array) and array[1:].equals(array[:-1]):  # much faster than hashing each value
                self._distinct[name] = [array[0].as_py()], np.zeros(len(array), np.int32)
            else:
                encoded = array.dictionary_encode(null_encoding="encode")
                self._distinct[name] = encoded.dictionary.to_pylist(), to_numpy(encoded.indices)
        return self._distinct[name]

    def lookup(self, name: str, codes: Mapping[Any, int], default: int = 0) -> Vector:
        values, places = self.distinct(name)
        return np.array([codes.get(value, default) for value in values], np.int64)[places]

    def halves(self, name: str) -> tuple[Vector, Vector]:
        """The low and high 64 bits of a HUGEINT column, both signed."""
        array = self.array(name)
        if array.null_count == len(array):
            return self[name].astype(np.int64), np.zeros(len(array), np.int64)
        words = np.frombuffer(array.buffers()[1], np.int64, 2 * len(array), 16 * array.offset)
        return words[0::2] * self.has(name), words[1::2] * self.has(name)

    def take(self, places: Vector) -> "Rows":
        return self if len(places) == len(self) else Rows(self.batch.take(to_arrow(places, pa.int64())))

    def runs(self, *keys: Vector) -> Iterator["Rows"]:
        """Cut wherever one of the keys changes."""
        changed = np.logical_or.reduce([key[1:] != key[:-1] for key in keys])
        edges = [0, *(np.flatnonzero(changed) + 1).tolist(), len(self)]
        for start, end in pairwise(edges):
            yield self if end - start == len(self) else Rows(self.batch.slice(start, end - start))


@dataclass
class _Tally:
    example: str
    count: int = 0


class Losses:
    """Counts the values that an export changes, so that it can be refused once, with all the figures."""

    def __init__(self) -> None:
        self._changed: dict[tuple[str, str], _Tally] = {}
        self._impossible: dict[tuple[str, str], _Tally] = {}

    def change(self, rows: Rows, mask: Vector, column: str, cause: str) -> None:
        """Values that `allow_loss` may round."""
        self._count(self._changed, rows, mask, column, cause)

    def refuse(self, rows: Rows, mask: Vector, column: str, cause: str) -> None:
        """Values that cannot be written at all."""
        self._count(self._impossible, rows, mask, column, cause)

    def add(self, column: str, cause: str, count: int, example: str) -> None:
        """Values that `allow_loss` may accept, counted by the caller."""
        self._changed.setdefault((column, cause), _Tally(example)).count += count

    def rename(self, name: str, written: str, cause: str) -> None:
        if written != name:
            self.add("instrument", cause, 1, f"{name!r} as {written!r}")

    @staticmethod
    def _count(
        tallies: dict[tuple[str, str], _Tally], rows: Rows, mask: Vector, column: str, cause: str
    ) -> None:
        if not (count := int(np.count_nonzero(mask))):
            return
        if (column, cause) not in tallies:
            row = int(np.argmax(mask))
            when = format_time(rows.value("unix_ns", row))
            if column == "ts":
                example = f"{when} ({rows.value('instrument', row)})"
            else:
                value = rows.value(column, row)
                example = f"{'NULL' if value is None else value} ({rows.value('instrument', row)} at {when})"
            tallies[column, cause] = _Tally(example)
        tallies[column, cause].count += count

    def settle(self, allow_loss: bool) -> list[str]:
        """What was changed, a line each; or the refusal."""
        if self._impossible:
            raise LossError(
                f"{'; '.join(_lines(self._impossible))}. Leave these rows out, or mend them, with --query."
            )
        if self._changed and not allow_loss:
            raise LossError(f"{'; '.join(_lines(self._changed))}. Pass --allow-loss to accept that.")
        return _lines(self._changed)


def _lines(tallies: dict[tuple[str, str], _Tally]) -> list[str]:
    return [
        f"{column}: {counted(tally.count, 'value')} {cause}, such as {tally.example}"
        for (column, cause), tally in tallies.items()
    ]


@dataclass(kw_only=True)
class Selection:
    """The rows to write, and what is known about them."""

    name: str
    """The name of the file or folder that the user asked for."""
    folder: bool
    rows: Callable[[], Iterator[Rows]]
    """In the target's order. The column `view` says where each row is from."""
    scan: Callable[[Sequence[str]], Iterator[Rows]]
    """The distinct values of some columns, in any order, for a first look."""
    headers: Mapping[str, dict[str, Any]]
    """By source id, the header of each source that is already in the target's format."""
    tick_size: Decimal | None = None
    zone: str = "UTC"
    """Of the wall-clock times that are written."""
    keeps_wall_times: bool = False
    """Whether the rows that are already in the target's format were read in that zone."""
    codepage: str | None = None
    price_unit: str | float | None = None
    compress: bool = False
    losses: Losses = field(default_factory=Losses)
    notes: list[str] = field(default_factory=list)
    left_out: int = 0
    """Rows that were not written, each reported as a loss or in a note."""
    _symbols: dict[str, str] = field(default_factory=dict)

    def symbol(self, instrument: str, written: str, cause: str) -> str:
        """Note that an instrument is written under a name; two of them never share one."""
        if written not in self._symbols:
            self.losses.rename(instrument, written, cause)
        if (other := self._symbols.setdefault(written, instrument)) != instrument:
            raise LossError(
                f"instrument: {other!r} and {instrument!r} would both be written as {written!r}. "
                "Export them apart, or rename them with --query."
            )
        return written

    def ascii_symbol(self, instrument: str, most: int) -> str:
        plain = "".join(letter if " " <= letter <= "~" else "?" for letter in instrument)
        return self.symbol(instrument, plain[:most], f"not ASCII or over {most} characters")

    def whole_times(self, rows: Rows, unit_ns: int, unit: str, column: str = "ts") -> Vector:
        """Times as counts of a coarser unit."""
        ns = rows["unix_ns"] if column == "ts" else rows[column] * 1000
        self.losses.change(rows, ns % unit_ns != 0, column, f"cut to whole {unit}")
        return ns // unit_ns

    def required(self, rows: Rows, column: str) -> Vector:
        """A column of numbers for a field that cannot say 'unknown'."""
        self.losses.change(rows, ~rows.has(column), column, "missing, and so written as 0")
        return rows[column].astype(np.float64, copy=False)

    def whole_numbers(self, rows: Rows, column: str, low: int, high: int, optional: bool = False) -> Vector:
        values = rows[column] if optional else self.required(rows, column)
        whole = np.rint(values)
        fits = (whole >= low) & (whole <= high)
        self.losses.refuse(rows, ~fits, column, f"outside {low:,} to {high:,}")
        self.losses.change(rows, fits & (whole != values), column, "rounded to a whole number")
        return np.where(fits, whole, low).astype(np.int64)


@dataclass(frozen=True, kw_only=True)
class Target:
    keeps: Mapping[str, tuple[str, ...]]
    """For each view that the format can hold, the columns that it keeps besides time and instrument."""
    order: Order
    clock: Literal["wall", "days", "instants"] = "days"
    """What a zone decides when the result is read: its instants, only its days, or nothing that it should."""
    default_zone: str = "UTC"
    convert: Callable[[Selection, Path], None]
    folder_files: re.Pattern[str] | None = None
    """For a format that can be a folder, the names in such a folder: only these are ever overwritten."""


def series_runs(selection: Selection) -> Iterator[tuple[tuple[str, str], Rows]]:
    """Bars in runs of one (instrument, timeframe), for a format that cannot tell bid bars from trade bars."""
    bases: dict[tuple[str, str], str] = {}
    for rows in selection.rows():
        for run in rows.runs(*(rows.distinct(name)[1] for name in ("instrument", "timeframe", "basis"))):
            series, basis = (run.value("instrument"), run.value("timeframe")), run.value("basis")
            if bases.setdefault(series, basis) != basis:
                raise ExportError(
                    f"{series[0]} has both {bases[series]} and {basis} bars, which this format cannot "
                    "tell apart. Choose one with --basis."
                )
            yield series, run


def peek(batches: Iterator[Rows]) -> tuple[Rows, Iterator[Rows]]:
    """The first batch, and all of them."""
    first = next(batches)
    return first, chain([first], batches)


def folder_name(text: str, taken: dict[str, str], instrument: str, posix_only: str = "") -> str:
    """A folder name for an instrument that is safe, and its own. `posix_only` is spared outside Windows."""
    name = quote(text, safe=" !#$&'()+,;=@[]^" + ("" if platform.IS_WINDOWS else posix_only))
    if re.fullmatch(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?|\..*", name, re.IGNORECASE):
        name = f"%{ord(name[0]):02X}{name[1:]}"
    name = re.sub(r"[. ]$", lambda last: f"%{ord(last[0]):02X}", name)
    if (other := taken.setdefault(name.lower(), instrument)) != instrument:
        raise ExportError(f"{other!r} and {instrument!r} would share the folder {name!r}. Export them apart.")
    return name
