"""`trades` as Deals, `depth` as Quotes and `orders` as OrdLog: a stream for each view and instrument."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ingest.common.arrays import Vector, groups
from ingest.common.errors import ExportError, counted
from ingest.formats.base import BATCH_ROWS, Json
from ingest.formats.clock import to_utc, to_wall
from ingest.formats.conversion import Rows, Selection, peek
from ingest.formats.qsh import layout as f
from ingest.formats.qsh.header import MAX_STREAMS, NAMES, Stream, streams_of
from ingest.formats.qsh.layout import Deal, Flag, Kind
from ingest.formats.qsh.writer import NO_TEXT, blank, write_records
from ingest.formats.ticks import EXACT, Step, steps, to_ticks

DEFAULT_ZONE = "Europe/Moscow"
KINDS = {"depth": Kind.QUOTES, "trades": Kind.DEALS, "orders": Kind.ORD_LOG}
_ACTIONS = {"add": Flag.ADD, "fill": Flag.FILL, "cancel": Flag.CANCELED}


def convert(selection: Selection, path: Path) -> None:
    grid = steps(selection)
    sources = defaultdict(set)
    for rows in selection.scan(["view", "instrument", "source_id"]):
        for row in rows.batch.to_pylist():
            sources[row["view"], row["instrument"]].add(row["source_id"])
    if len(sources) > MAX_STREAMS:
        raise ExportError(
            f"a .qsh file holds {MAX_STREAMS} streams, and the selection needs {len(sources):,}. "
            "Narrow it with --instrument or --view."
        )
    if any(view == "depth" and len(ids) > 1 for (view, _), ids in sources.items()):
        selection.notes.append("Quotes cannot empty its book between sources, so earlier levels carry over")
    series = sorted(sources)
    streams = [Stream(KINDS[view], _code(selection, name, grid[name])) for view, name in series]
    first, batches = peek(selection.rows())
    received = first["ts_recv"][0] // 1000 if first.has("ts_recv")[0] else first["unix_ns"][0] // 10**6
    header: Json = {
        "application": "ticklake",
        "comment": "converted",  # the `qsh` Python package cannot read an empty one
        "recorded_ticks": (int(received) + f.EPOCH_MS) * f.TICKS_PER_MS,
    }
    if native := selection.headers.get(first.value("source_id")):
        header = {name: native[name] for name in header}
    header |= {
        "streams": [{"type": NAMES[s.kind], "code": s.code} for s in streams],
        "compress": selection.compress,
    }
    mapper = _Mapper(selection, series, grid)
    write_records(header, ((records, NO_TEXT) for records in mapper.framed(batches)), path)
    if mapper.unknown_removals:
        selection.notes.append(
            f"{counted(mapper.unknown_removals, 'removal')} of a level from before the selection will read "
            "back with no side: the book starts empty"
        )


def _code(selection: Selection, instrument: str, step: Step) -> str:
    ticker = selection.symbol(
        instrument, instrument.replace(":", "_"), "with a colon, which splits a QSH code"
    )
    native = (stream for header in selection.headers.values() for stream in streams_of(header))
    code = (
        next((stream.code for stream in native if stream.ticker == ticker), None) or f"ticklake:{ticker}::0:"
    )
    kept = code[-1] != ":" and Stream(Kind.DEALS, code).step.size == step.size
    return code if kept else f"{code.rpartition(':')[0]}:{step.size:f}"


class _Mapper:
    def __init__(self, selection: Selection, series: list[tuple[str, str]], grid: dict[str, Step]) -> None:
        self._selection, self._losses, self._grid = selection, selection.losses, grid
        self._streams = {key: number for number, key in enumerate(series)}
        self._is_depth = np.array([view == "depth" for view, _ in series])
        self._books: dict[int, Any] = {}
        self._begun: set[tuple[int, str]] = set()
        self.unknown_removals = 0

    def framed(self, batches: Iterable[Rows]) -> Iterator[Vector]:
        """Levels of one stream and time make one frame, which may go on in the next batch."""
        held = blank(0)
        for rows in batches:
            records = np.concatenate([held, self._records(rows)], axis=1)
            ends = self._frame_ends(records)
            whole = int(ends[-2]) + 1 if len(ends) > 1 else 0
            whole = records.shape[1] if records.shape[1] - whole > BATCH_ROWS else whole
            held = records[:, whole:]
            yield self._count_levels(records[:, :whole])
        yield self._count_levels(held)

    def _frame_ends(self, records: Vector) -> Vector:
        stream, time = records[f.STREAM], records[f.RECEIVED]
        ends = ~self._is_depth[stream] | (records[f.LEVELS_LEFT] == 1)
        ends[:-1] |= (stream[1:] != stream[:-1]) | (time[1:] != time[:-1])
        ends[-1:] = True
        return np.flatnonzero(ends)

    def _count_levels(self, records: Vector) -> Vector:
        from ingest.formats.qsh.book import Book

        records, ends = np.ascontiguousarray(records), self._frame_ends(records)
        levels = np.flatnonzero(self._is_depth[records[f.STREAM]])
        records[f.LEVELS_LEFT, levels] = ends[np.searchsorted(ends, levels)] - levels + 1
        for own in groups(records[f.STREAM, levels]):
            self._books.setdefault(int(records[f.STREAM, levels[own[0]]]), Book(Kind.QUOTES)).replay(
                records, levels[own]
            )
        self.unknown_removals += int(np.count_nonzero(records[f.SIDE, levels] == 0))
        return records

    def _records(self, rows: Rows) -> Vector:
        records = blank(len(rows))
        (views, by_view), (names, by_name) = rows.distinct("view"), rows.distinct("instrument")
        for places in groups(by_view * len(names) + by_name):
            view, name = views[by_view[places[0]]], names[by_name[places[0]]]
            own, fields = rows.take(places), blank(len(places))
            fields[f.STREAM] = self._streams[view, name]
            self._selection.required(own, "price")
            fields[f.PRICE] = self._ticks(own, "price", name)
            fields[f.RECEIVED] = self._selection.whole_times(own, 10**6, "milliseconds")
            {"depth": self._level, "trades": self._deal, "orders": self._order}[view](own, fields, name)
            records[:, places] = fields
        return records

    def _ticks(self, rows: Rows, column: str, instrument: str) -> Vector:
        step = self._grid[instrument]
        return to_ticks(self._selection, rows, column, step.units, step.divisor, EXACT)

    def _level(self, rows: Rows, fields: Vector, instrument: str) -> None:
        size, side = (
            self._selection.whole_numbers(rows, "size", 0, EXACT),
            rows.lookup("side", {"ask": 1, "bid": -1}),
        )
        self._losses.refuse(rows, (side == 0) & (size != 0), "side", "missing")
        elsewhen = rows.has("ts_recv") & (rows["ts_recv"] != rows["unix_ns"] // 1000)
        self._losses.change(rows, elsewhen, "ts_recv", "replaced by ts, since Quotes has one clock")
        fields[f.AMOUNT], fields[f.LEVELS_LEFT] = size * side, rows["native_levels_left"]

    def _two_clocks(self, rows: Rows, fields: Vector) -> None:
        """RECEIVED comes in holding `ts`."""
        ts, zone = fields[f.RECEIVED], self._selection.timezone or DEFAULT_ZONE
        wall = to_wall(ts, zone, 1000)
        native = rows.has("native_wall_offset") & (self._selection.timezone is None)
        self._losses.change(
            rows, ~native & (to_utc(wall, zone, 1000) != ts), "ts", f"in an hour that {zone} repeats"
        )
        fields[f.TIME] = np.where(native, ts + rows["native_wall_offset"], wall) + f.EPOCH_MS
        received = self._selection.whole_times(rows, 10**6, "milliseconds", "ts_recv")
        fields[f.RECEIVED] = np.where(rows.has("ts_recv"), received, ts)

    def _unknown_as_zero(self, rows: Rows, column: str, values: Vector) -> Vector:
        self._losses.change(
            rows, rows.has(column) & (values == 0), column, "of 0, which QSH reads as unknown"
        )
        return values

    def _deal(self, rows: Rows, fields: Vector, instrument: str) -> None:
        self._two_clocks(rows, fields)
        fields[f.PRESENT] = rows.lookup("side", {"buy": Deal.BUY, "sell": Deal.SELL})
        fields[f.AMOUNT] = self._selection.whole_numbers(rows, "size", -EXACT, EXACT)
        fields[f.DEAL_ID] = self._unknown_as_zero(rows, "trade_id", rows["trade_id"])
        fields[f.ORDER_ID] = rows["native_order_id"]
        interest = self._selection.whole_numbers(rows, "open_interest", -EXACT, EXACT, optional=True)
        fields[f.OPEN_INTEREST] = self._unknown_as_zero(rows, "open_interest", interest)

    def _order(self, rows: Rows, fields: Vector, instrument: str) -> None:
        """Other formats' fills get no deal id, and make no trade: theirs is not the aggressor's side."""
        self._two_clocks(rows, fields)
        order_id, high = rows.halves("order_id")
        self._losses.refuse(rows, high != order_id >> 63, "order_id", "beyond a signed 64-bit number")
        fields[f.ORDER_ID] = self._unknown_as_zero(rows, "order_id", order_id)
        fields[f.AMOUNT] = self._selection.whole_numbers(rows, "size", -EXACT, EXACT)
        flags: Vector = rows.lookup("action", _ACTIONS) | rows.lookup(
            "side", {"bid": Flag.BUY, "ask": Flag.SELL}
        )
        flags = flags | (Flag.QUOTE | Flag.END_OF_TRANSACTION)
        sources, by_source = rows.distinct("source_id")
        for code, source in enumerate(sources):  # each source's book starts empty
            if (key := (int(fields[f.STREAM, 0]), source)) not in self._begun:
                self._begun.add(key)
                flags[np.argmax(by_source == code)] |= Flag.FLOW_START
        fields[f.FLAGS] = np.where(rows.has("native_flags"), rows["native_flags"], flags)
        fields[f.REST], fields[f.DEAL_ID] = rows["native_rest"], rows["native_deal_id"]
        fields[f.DEAL_PRICE] = self._ticks(rows, "native_deal_price", instrument)
        fields[f.OPEN_INTEREST] = rows["native_open_interest"]
