"""What a format is given when rows of the market views are to become a native file."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import chain, groupby, pairwise
from operator import itemgetter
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

_HUGEINT_BYTES = 16
_SAFE_IN_A_NAME = " !#$&'()+,;=@[]^"
_RESERVED_OR_HIDDEN = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?|\..*", re.IGNORECASE)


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
        """Return a column as Arrow has it."""
        is_present = self.batch.schema.get_field_index(name) >= 0
        return self.batch.column(name) if is_present else pa.nulls(len(self), pa.int64())

    def __getitem__(self, name: str) -> Vector:
        """Return a column of numbers, with 0 for null."""
        return to_numpy(self.array(name))

    def has(self, name: str) -> Vector:
        """Return a mask of the rows in which a column is not null."""
        return is_valid(self.array(name))

    def value(self, name: str, row: int = 0) -> Any:
        """Return one value as a Python object."""
        return self.array(name)[row].as_py()

    def distinct(self, name: str) -> tuple[list[Any], Vector]:
        """Return a column's distinct values, and each row's index among them."""
        if name not in self._distinct:
            array = self.array(name)
            if len(array) and array[1:].equals(array[:-1]):  # much faster than hashing each value
                self._distinct[name] = [array[0].as_py()], np.zeros(len(array), np.int32)
            else:
                encoded = array.dictionary_encode(null_encoding="encode")
                self._distinct[name] = encoded.dictionary.to_pylist(), to_numpy(encoded.indices)
        return self._distinct[name]

    def value_indices(self, name: str) -> Vector:
        """Return a number for each row, which is the same where the column's value is the same."""
        _, indices = self.distinct(name)
        return indices

    def lookup(self, name: str, codes: Mapping[Any, int], default: int = 0) -> Vector:
        """Return the code of each row's value, or the default where it has none."""
        values, indices = self.distinct(name)
        return np.array([codes.get(value, default) for value in values], np.int64)[indices]

    def halves(self, name: str) -> tuple[Vector, Vector]:
        """Return the low and high 64 bits of a HUGEINT column, both signed, with 0 for null."""
        array = self.array(name)
        if array.null_count == len(array):
            return self[name].astype(np.int64), np.zeros(len(array), np.int64)
        _validity, data = array.buffers()
        words = np.frombuffer(data, np.int64, count=2 * len(array), offset=_HUGEINT_BYTES * array.offset)
        is_set = self.has(name)  # the bytes under a null may be anything
        return words[0::2] * is_set, words[1::2] * is_set

    def take(self, indices: Vector) -> "Rows":
        """Return the rows at these indices, which must be in rising order."""
        if len(indices) == len(self):
            return self
        return Rows(self.batch.take(to_arrow(indices, pa.int64())))

    def runs(self, *keys: Vector) -> Iterator["Rows"]:
        """Yield the rows in slices, cut wherever one of the keys changes."""
        changed = np.logical_or.reduce([key[1:] != key[:-1] for key in keys])
        edges = [0, *(np.flatnonzero(changed) + 1).tolist(), len(self)]
        for start, end in pairwise(edges):
            yield self if end - start == len(self) else Rows(self.batch.slice(start, end - start))


@dataclass
class _Tally:
    example: str
    count: int = 0


_Tallies = dict[tuple[str, str], _Tally]
"""By column and cause."""


class Losses:
    """Counts the values that an export changes, so that it can be refused once, with all the figures."""

    def __init__(self) -> None:
        self._changed: _Tallies = {}
        self._impossible: _Tallies = {}

    def change(self, rows: Rows, mask: Vector, column: str, cause: str) -> None:
        """Count the masked values as changed, which `allow_loss` accepts."""
        _count(self._changed, rows, mask, column, cause)

    def refuse(self, rows: Rows, mask: Vector, column: str, cause: str) -> None:
        """Count the masked values as impossible to write, even with `allow_loss`."""
        _count(self._impossible, rows, mask, column, cause)

    def add(self, column: str, cause: str, count: int, example: str) -> None:
        """Add changed values that the caller has counted."""
        self._changed.setdefault((column, cause), _Tally(example)).count += count

    def rename(self, name: str, written: str, cause: str) -> None:
        """Count an instrument as changed if it is written under another name."""
        if written != name:
            self.add("instrument", cause, 1, f"{name!r} as {written!r}")

    def settle(self, allow_loss: bool) -> list[str]:
        """Return a line for each kind of change, or raise a LossError if the changes are not allowed."""
        if self._impossible:
            refusals = "; ".join(_describe(self._impossible))
            raise LossError(f"{refusals}. Leave these rows out, or mend them, with --query.")
        changes = _describe(self._changed)
        if changes and not allow_loss:
            raise LossError(f"{'; '.join(changes)}. Pass --allow-loss to accept that.")
        return changes


def _count(tallies: _Tallies, rows: Rows, mask: Vector, column: str, cause: str) -> None:
    count = int(np.count_nonzero(mask))
    if not count:
        return
    if (column, cause) not in tallies:
        first_row = int(np.argmax(mask))
        tallies[column, cause] = _Tally(_example(rows, first_row, column))
    tallies[column, cause].count += count


def _example(rows: Rows, row: int, column: str) -> str:
    """Return one value as text, with the instrument and time by which the user can find it."""
    time = format_time(rows.value("unix_ns", row))
    instrument = rows.value("instrument", row)
    if column == "ts":
        return f"{time} ({instrument})"
    value = rows.value(column, row)
    return f"{'NULL' if value is None else value} ({instrument} at {time})"


def _describe(tallies: _Tallies) -> list[str]:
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
    """Whether that is a folder."""
    rows: Callable[[], Iterator[Rows]]
    """Yields the rows in the target's order. The column `view` says where each row is from."""
    scan: Callable[[Sequence[str]], Iterator[Rows]]
    """Yields the distinct values of some columns, in any order, for a first look."""
    headers: Mapping[str, dict[str, Any]]
    """By source id, the header of each source that is already in the target's format."""
    tick_size: Decimal | None = None
    zone: str = "UTC"
    """The zone of the wall-clock times that are written."""
    keeps_wall_times: bool = False
    """Whether the rows that are already in the target's format were read in that zone."""
    codepage: str | None = None
    price_unit: str | float | None = None
    compress: bool = False
    losses: Losses = field(default_factory=Losses)
    notes: list[str] = field(default_factory=list)
    left_out: int = 0
    """The count of rows that were not written, each reported as a loss or in a note."""
    _instrument_by_symbol: dict[str, str] = field(default_factory=dict)

    def symbol(self, instrument: str, written: str, cause: str) -> str:
        """Record the symbol under which an instrument is written, and return it. Two never share one."""
        if written not in self._instrument_by_symbol:
            self.losses.rename(instrument, written, cause)
        owner = self._instrument_by_symbol.setdefault(written, instrument)
        if owner != instrument:
            raise LossError(
                f"instrument: {owner!r} and {instrument!r} would both be written as {written!r}. "
                "Export them apart, or rename them with --query."
            )
        return written

    def ascii_symbol(self, instrument: str, max_length: int) -> str:
        """Record and return an instrument's symbol for a field of printable ASCII."""
        printable = "".join(letter if " " <= letter <= "~" else "?" for letter in instrument)
        return self.symbol(instrument, printable[:max_length], f"not ASCII or over {max_length} characters")

    def whole_times(self, rows: Rows, unit_ns: int, unit: str, column: str = "ts") -> Vector:
        """Return times as counts of a coarser unit. What is cut off counts as a loss."""
        # Other columns of times are in microseconds.
        times_ns = rows["unix_ns"] if column == "ts" else rows[column] * 1000
        self.losses.change(rows, times_ns % unit_ns != 0, column, f"cut to whole {unit}")
        return times_ns // unit_ns

    def required(self, rows: Rows, column: str) -> Vector:
        """Return a column of floats for a field that cannot say 'unknown'. A null counts as a loss."""
        self.losses.change(rows, ~rows.has(column), column, "missing, and so written as 0")
        return rows[column].astype(np.float64, copy=False)

    def whole_numbers(self, rows: Rows, column: str, low: int, high: int, optional: bool = False) -> Vector:
        """Return a column for an integer field from `low` to `high`. If it is optional, null is no loss."""
        values = rows[column] if optional else self.required(rows, column)
        rounded = np.rint(values)
        fits = (rounded >= low) & (rounded <= high)
        self.losses.refuse(rows, ~fits, column, f"outside {low:,} to {high:,}")
        self.losses.change(rows, fits & (rounded != values), column, "rounded to a whole number")
        return np.where(fits, rounded, low).astype(np.int64)


@dataclass(frozen=True, kw_only=True)
class Target:
    """How rows of the market views become files of one format."""

    keeps: Mapping[str, tuple[str, ...]]
    """For each view that the format can hold, the columns that it keeps besides time and instrument."""
    order: Order
    clock: Literal["wall", "days", "since_midnight"] = "days"
    """How the format keeps time, which says what a time zone changes when the result is read.

    `wall`: wall-clock times, so the zone changes every instant. `days`: UTC times, so it changes only the
    dates. `since_midnight`: times from a day's midnight, which is that of UTC unless a zone is asked for.
    """
    default_zone: str = "UTC"
    utc_views: tuple[str, ...] = ()
    """The views that have only UTC times, in a format of wall-clock times."""
    is_dated_by_receipt: bool = False
    """Whether a row that is read gets the date of its `ts_recv`, and not that of its `ts`."""
    convert: Callable[[Selection, Path], None]
    """Writes the selection to a local file or folder."""
    folder_files: re.Pattern[str] | None = None
    """For a format that can be a folder, the names in such a folder: only these are ever overwritten."""


@dataclass(frozen=True)
class BarSeries:
    instrument: str
    timeframe: str


def each_bar_series(selection: Selection) -> Iterator[tuple[BarSeries, Iterator[Rows]]]:
    """Yield each series with its batches, for a format that cannot tell bid bars from trade bars."""
    for series, pairs in groupby(_runs_of_one_series(selection), key=itemgetter(0)):
        yield series, (run for _, run in pairs)


def _runs_of_one_series(selection: Selection) -> Iterator[tuple[BarSeries, Rows]]:
    """Yield the bars in runs of one instrument and timeframe, and refuse those that have two bases."""
    basis_by_series: dict[BarSeries, str] = {}
    for rows in selection.rows():
        keys = [rows.value_indices(name) for name in ("instrument", "timeframe", "basis")]
        for run in rows.runs(*keys):
            series = BarSeries(run.value("instrument"), run.value("timeframe"))
            basis = run.value("basis")
            first_basis = basis_by_series.setdefault(series, basis)
            if basis != first_basis:
                raise ExportError(
                    f"{series.instrument} has both {first_basis} and {basis} bars, which this format cannot "
                    "tell apart. Choose one with --basis."
                )
            yield series, run


def peek(batches: Iterator[Rows]) -> tuple[Rows, Iterator[Rows]]:
    """Return the first batch, and an iterator that still gives all of them."""
    first = next(batches)
    return first, chain([first], batches)


def folder_name(text: str, taken: dict[str, str], instrument: str, posix_only: str = "") -> str:
    """Return `text` as the name of a folder that is safe on any system, and belongs to this instrument alone.

    `taken` has the instrument of each name so far, and is added to. The characters in `posix_only` are
    escaped only on Windows.
    """
    safe = _SAFE_IN_A_NAME if platform.IS_WINDOWS else _SAFE_IN_A_NAME + posix_only
    name = quote(text, safe=safe)
    if _RESERVED_OR_HIDDEN.fullmatch(name):
        name = _percent_escape(name[0]) + name[1:]
    if name.endswith((".", " ")):  # which Windows would drop
        name = name[:-1] + _percent_escape(name[-1])
    # `abc` and `ABC` would share a folder on Windows and macOS.
    owner = taken.setdefault(name.lower(), instrument)
    if owner != instrument:
        raise ExportError(f"{owner!r} and {instrument!r} would share the folder {name!r}. Export them apart.")
    return name


def _percent_escape(character: str) -> str:
    return f"%{ord(character):02X}"
