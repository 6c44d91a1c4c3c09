"""Blocks of cells as rows of a view, in the file's order."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ingest.common.arrays import Vector, is_valid, label_array, to_arrow, to_numpy
from ingest.common.scope import DAY_NS
from ingest.common.tables import UTC_NS
from ingest.common.wording import counted
from ingest.common.zones import local_days, to_wall
from ingest.formats.base import DecodedSource
from ingest.formats.options import ReadOptions
from ingest.formats.table import guards, names, words
from ingest.formats.table.cells import NO_NUMBER, is_missing, mask, matches, refuse, text, without
from ingest.formats.table.delimited import cut_last_line
from ingest.formats.table.doubts import DecimalMark, Question, settled
from ingest.formats.table.moments import Moments, written_days
from ingest.formats.table.numbers import numbers, scaled, whole_numbers
from ingest.formats.table.plan import Plan
from ingest.formats.table.sheet import LINE, CellError, Sheet
from ingest.formats.table.tables import PRICES, SIZES, TABLES
from ingest.formats.table.times import SECOND, Stamps, tidy

WALL, WRITTEN = "wall", "written"
"""Bars carry their local time and the day that is written, until their timeframe is known."""
TICK_COUNT = "tick_count"
"""Bars carry it too, until it is known whether they have a volume."""


def unless_cut(sheet: Sheet, reading: DecodedSource, error: CellError) -> None:
    """Raise it, unless the cell is the very end of a file that has no last line end."""
    if not (sheet.open_line and error.is_at_open_end):
        raise error
    cut_last_line(reading, sheet.open_line)


class Converter:
    def __init__(
        self, sheet: Sheet, plan: Plan, options: ReadOptions, reading: DecodedSource, name: str
    ) -> None:
        """`name` is the instrument, failing a column and the option."""
        self._sheet, self._plan, self._options, self._reading = sheet, plan, options, reading
        self._instrument = plan.instrument or options.instrument or name
        self._zone = options.timezone or "UTC"
        self._numbers = {name: column for name, column in plan.columns.items() if name in (*PRICES, *SIZES)}
        self._numbers |= {} if plan.tick_count is None else {TICK_COUNT: plan.tick_count}
        is_price = {column: name in PRICES for name, column in self._numbers.items()}
        self._decimal = DecimalMark(sheet, is_price, options.decimal, sheet.decimal or plan.vendor.decimal)
        moments = partial(Moments, sheet, options, reading)
        self._when = moments(plan.when.main, plan.when.clock, plan.when.witness)
        day = plan.when.day if plan.view == "bars" else None
        others = {"ts_recv": plan.columns.get("ts_recv"), "twin": plan.when.twin, "day": day}
        self._times = {name: moments(column) for name, column in others.items() if column is not None}
        self._vacant = self._others = self._deleted = 0
        self._symbols = {plan.instrument} if plan.instrument else set()

    def batches(self, blocks: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        questions: list[Question] = [(self._decimal.observe, lambda: self._decimal.is_settled)]
        questions += [
            asked for moments in (self._when, *self._times.values()) for asked in moments.questions()
        ]
        has_rows = False
        for block in settled(blocks, questions):
            try:
                if rows := self._convert(block):
                    has_rows = True
                    yield rows
            except CellError as error:
                if not has_rows:
                    raise
                unless_cut(self._sheet, self._reading, error)
        if self._vacant:
            self._reading.notes.append(f"left out {counted(self._vacant, 'row')} with no price")
        if self._deleted:
            self._reading.notes.append(f"gave a size of 0 to {counted(self._deleted, 'deleted level')}")
        if self._others:
            self._reading.notes.append(guards.left_out(self._others))
        if self._options.instrument and self._symbols - {self._options.instrument}:
            self._reading.warnings.append("--instrument was not used, since the table names its own symbols")

    def _convert(self, block: pa.RecordBatch) -> pa.RecordBatch | None:
        values = {name: self._number(block, name) for name in self._numbers}
        if (vacant := self._is_vacant(block, values)) is not None and vacant.any():
            self._vacant += int(vacant.sum())
            block, values = _without(block, values, vacant)
        marked = self._marked(block)
        if (deleted := marked.get(guards.DELETED)) is not None:
            self._deleted += int(deleted.sum())
            values["size"] = pc.if_else(mask(deleted), 0.0, values["size"])
        if (others := marked.get(guards.OTHER)) is not None:
            self._others += int(others.sum())
            block, values = _without(block, values, others)
        if not len(block):
            return None
        for name in {"trades": ["price"], "depth": ["price", "size"]}.get(self._plan.view, []):
            if values[name].null_count:
                self._refuse(block, self._numbers[name], ~is_valid(values[name]), NO_NUMBER)
        for name, column in self._plan.columns.items():
            if name not in values and name not in (*self._times, "suffix"):
                own = "side" if name == "buyer_is_maker" else name
                values[own] = self._sheet.read(self._whole(block, name), column, self._reader(name))
        values.setdefault("instrument", label_array([self._instrument], np.zeros(len(block), np.int32)))
        return pa.RecordBatch.from_pydict(values | self._when_of(block) | {LINE: block[LINE]})

    def _marked(self, block: pa.RecordBatch) -> dict[str, Vector]:
        """The rows that have each of the guards' marks. A guard may refuse instead."""
        marked: dict[str, Vector] = {}
        for column, guard in self._plan.guards.items() if len(block) else ():
            marks = self._sheet.read(block, column, partial(words.labelled, read=guard))
            if mark := marks.dictionary[0].as_py():  # a guard has only one
                marked[mark] = is_valid(marks) | marked.get(mark, False)
        return marked

    def _whole(self, block: pa.RecordBatch, name: str) -> pa.RecordBatch:
        """With a symbol's suffix joined to it, as in BRK.B."""
        if name != "instrument" or "suffix" not in self._plan.columns:
            return block
        column, suffix = self._plan.columns[name], text(block.column(self._plan.columns["suffix"]))
        suffix = without(suffix, matches(suffix, ""))
        joined = pc.binary_join_element_wise(text(block.column(column)), suffix, ".", null_handling="skip")
        return block.set_column(column, str(column), joined)

    def _refuse(self, block: pa.RecordBatch, column: int, bad: Vector, cause: str) -> None:
        self._sheet.read(block, column, lambda _: refuse(bad, cause))

    def _number(self, block: pa.RecordBatch, name: str) -> pa.Array:
        exponent, mark = self._plan.vendor.whole_price_exponent * (name in PRICES), self._decimal.mark

        def read(cells: pa.Array) -> pa.Array:
            return numbers(scaled(cells, exponent) if exponent else cells, mark, name not in PRICES)

        return self._sheet.read(block, self._numbers[name], read)

    def _is_vacant(self, block: pa.RecordBatch, values: dict[str, pa.Array]) -> Vector | None:
        """Rows with no price and no size, such as Yahoo has for holidays."""
        prices = [own for name, own in values.items() if name in PRICES]
        if not all(own.null_count for own in prices):
            return None
        has_some = [is_valid(own) if name in PRICES else to_numpy(own) != 0 for name, own in values.items()]
        vacant = ~np.any(has_some, axis=0)
        if self._plan.view in ("quotes", "orders") and not self._plan.vendor.blank_is_unchanged:
            is_timeless = is_missing(tidy(block.column(self._plan.when.main)))
            vacant &= is_timeless | self._marked(block).get(guards.TRADE, False)  # an empty book is news too
        return vacant

    def _reader(self, name: str) -> Callable[[pa.Array], pa.Array]:
        if name in ("trade_id", "order_id"):
            kind = TABLES[self._plan.view].schema.field(name).type
            return partial(whole_numbers, kind=kind, mark=self._decimal.mark)
        own = {"instrument": self._symbol, "timeframe": _timeframe}
        readers = words.readers(self._plan.view, self._plan.side_may_be_a) | own
        return partial(words.labelled, read=readers[name])

    def _symbol(self, cell: str) -> str:
        if not cell and self._options.instrument and not self._symbols - {self._options.instrument}:
            return self._options.instrument
        if not cell:
            raise ValueError("is no symbol")
        symbol = words.symbol(cell)
        if len(self._symbols) < 2:
            self._symbols.add(symbol)
        return symbol

    def _when_of(self, block: pa.RecordBatch) -> dict[str, pa.Array]:
        stamps, ts = self._when.read(block)
        days = np.broadcast_to(local_days(ts, self._zone, SECOND), len(ts))
        values = {"ts": to_arrow(ts, UTC_NS), "date": to_arrow(days, pa.date32())}
        if "ts_recv" in self._times:
            values["ts_recv"] = self._times["ts_recv"].optional(block)[1]
        if self._plan.when.twin is not None:
            differs = np.abs(self._times["twin"].read(block)[1] - ts) >= 1000
            self._refuse(
                block, self._plan.when.twin, differs, "disagrees with unix_ns; leave one of them out"
            )
        if self._plan.view == "bars":
            wall = stamps.wall if stamps.is_written else to_wall(ts, self._zone, SECOND)
            values[WALL] = to_arrow(wall, pa.int64())
            values[WRITTEN] = to_arrow(self._written(block, stamps, days), pa.date32())
        return values

    def _written(self, block: pa.RecordBatch, stamps: Stamps, days: Vector) -> Vector:
        if "day" in self._times:
            written = self._times["day"].read(block)[0].wall // DAY_NS
            return np.where(np.abs(written - days) <= 1, written, days)
        return written_days(stamps, days, bool(self._options.timezone))


def _without(
    block: pa.RecordBatch, values: dict[str, pa.Array], rows: Vector
) -> tuple[pa.RecordBatch, dict[str, pa.Array]]:
    kept = mask(~rows)
    return block.filter(kept), {name: own.filter(kept) for name, own in values.items()}


def _timeframe(cell: str) -> str | None:
    timeframe = words.timeframe_of(cell)
    if timeframe is None and cell.casefold() not in names.NO_PERIOD:
        raise ValueError("is not a timeframe, such as 5m or 1d")
    return timeframe
