"""A table's rows, from its first byte to chunks of a stored table."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ingest.common import timeframes
from ingest.common.arrays import LABEL, arange, is_valid, label_array, to_numpy
from ingest.common.tables import Chunk
from ingest.common.text import printable
from ingest.common.wording import some_of
from ingest.formats.base import DecodedSource, Source
from ingest.formats.options import ReadOptions
from ingest.formats.table.opening import opened
from ingest.formats.table.options import options_of
from ingest.formats.table.order import true_order
from ingest.formats.table.plan import Plan, make_plan
from ingest.formats.table.rows import TICK_COUNT, WRITTEN, Converter
from ingest.formats.table.sheet import Sheet
from ingest.formats.table.sides import stack_sides
from ingest.formats.table.spacing import Spacing
from ingest.formats.table.tables import TABLES

_OURS = ("seq", "source_id", "format")  # what a table from `ticklake sql` has, and a lake makes anew


def read(source: Source, stream: BinaryIO) -> DecodedSource:
    reading = DecodedSource({})
    reading.chunks = _chunks(source, stream, reading)
    return reading


def _chunks(source: Source, stream: BinaryIO, reading: DecodedSource) -> Iterator[Chunk]:
    options, count = options_of(source), 0
    with opened(source, stream, reading) as whole:
        sheet = stack_sides(whole)
        if first := next(sheet.blocks, None):
            plan = make_plan(sheet, first, options.view)
            table = TABLES[plan.view]
            reading.header["view"] = plan.view
            volumes = _Volumes(plan)
            converter = Converter(sheet, plan, options, reading, source.settings["name"])
            rows = converter.batches(chain([first], sheet.blocks))
            for values in _finished(sheet, plan, options, reading, map(volumes.observe, rows)):
                volumes.choose(values)
                values["seq"] = arange(count, len(values["ts"]))
                count += len(values["ts"])
                values.setdefault("side", pa.nulls(len(values["ts"]), LABEL))
                yield {table.name: table.batch(**dict.fromkeys(table.names) | values)}
            reading.notes[:0] = _notes(sheet, plan, volumes.takes_ticks)
    if not count:
        reading.warnings.append("the table has no rows")


class _Volumes:
    """Chooses between a volume and a count of ticks. No bar comes out before all have gone in."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._filled: set[str] = set()

    @property
    def takes_ticks(self) -> bool:
        return self._filled == {TICK_COUNT}

    def observe(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        if self._plan.tick_count is not None:
            self._filled |= {name for name in ("volume", TICK_COUNT) if pc.max(pc.abs(batch[name])).as_py()}
        return batch

    def choose(self, values: dict[str, Any]) -> None:
        counts = values.pop(TICK_COUNT, None)
        if self.takes_ticks:
            values["volume"] = counts


def _notes(sheet: Sheet, plan: Plan, takes_ticks: bool) -> list[str]:
    notes, ticks = [], plan.tick_count if takes_ticks else None
    if unused := [
        printable(sheet.names[n]) for n in plan.unused if sheet.names[n] not in _OURS and n != ticks
    ]:
        notes.append(f"left out the columns that `{plan.view}` does not have: {some_of(unused, 12)}")
    if ticks is not None:
        notes.append(ticks_note(sheet.names[ticks], sheet.names[plan.columns["volume"]]))
    return notes


def ticks_note(ticks: str, volume: str) -> str:
    return f"the volume is {printable(ticks)}, a count of ticks, since {printable(volume)} is 0 throughout"


def _finished(
    sheet: Sheet, plan: Plan, options: ReadOptions, reading: DecodedSource, rows: Iterable[pa.RecordBatch]
) -> Iterator[dict[str, Any]]:
    """In true order, with what only the whole file or the rows before could tell."""
    keys = ("instrument", "ts", "trade_id")
    if plan.view != "bars":
        columns = map(_columns, true_order(rows, reading, keys))
        carries = (
            plan.vendor.blank_is_unchanged and plan.view == "quotes" and "instrument" not in plan.columns
        )
        yield from carried(columns) if carries else columns
        return
    spacing = Spacing(sheet, options.timeframe and timeframes.normalise(options.timeframe))
    timeframe = None
    for number, batch in enumerate(true_order(map(spacing.add, rows), reading, keys, waits=True)):
        timeframe = timeframe if number else spacing.conclude(reading)
        yield _bars(_columns(batch), timeframe)


def _columns(batch: pa.RecordBatch) -> dict[str, Any]:
    return dict(zip(batch.schema.names, batch.columns, strict=True))


def _bars(values: dict[str, Any], timeframe: str | None) -> dict[str, Any]:
    names, codes = [timeframe], np.zeros(len(values["ts"]), np.int32)
    if (own := values.get("timeframe")) is not None and own.null_count < len(own):
        stated = own.dictionary.to_pylist()
        names = list(dict.fromkeys([*stated, *names * bool(own.null_count)]))
        codes = to_numpy(own.indices)
        if own.null_count:
            codes = np.where(is_valid(own), codes, names.index(timeframe))
    is_daily = np.array([(timeframes.seconds(name or "") or 0) >= timeframes.DAY for name in names])
    date = np.where(is_daily.take(codes), to_numpy(values[WRITTEN]), to_numpy(values["date"]))
    return {"basis": "trade"} | values | {"timeframe": label_array(names, codes), "date": date}


def carried(
    batches: Iterable[dict[str, Any]], names: Iterable[str] = ("bid_price", "ask_price")
) -> Iterator[dict[str, Any]]:
    """With each missing price the same as the one before it."""
    last = dict.fromkeys(names, pa.scalar(None, pa.float64()))
    for values in batches:
        for name in last:
            values[name] = pc.fill_null_forward(values[name]).fill_null(last[name])
            last[name] = values[name][-1]
        yield values
