"""`trades` as Deals, `depth` as Quotes and `orders` as OrdLog: a stream for each view and instrument."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ingest.common.arrays import Vector, group_indices
from ingest.common.errors import ExportError
from ingest.common.wording import counted
from ingest.common.zones import to_utc, to_wall
from ingest.formats.base import BATCH_ROWS, Json
from ingest.formats.qsh import layout as f
from ingest.formats.qsh.header import MAX_STREAMS, NAMES, Stream, streams_of, volume_step
from ingest.formats.qsh.layout import Deal, Flag, Kind
from ingest.formats.qsh.writer import NO_TEXT, blank, write_records
from ingest.formats.target import Rows, Selection, peek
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
    series = sorted(sources)
    streams = [Stream(KINDS[view], _code(selection, name, grid[name])) for view, name in series]
    first, batches = peek(selection.rows())
    received = first["ts_recv"][0] // 1000 if first.has("ts_recv")[0] else first["unix_ns"][0] // 10**6
    header: Json = {
        "application": "ticklake",
        "comment": "converted",  # the `qsh` Python package cannot read an empty one
        "recorded_ticks": (int(received) + f.EPOCH_MS) * f.TICKS_PER_MS,
    }
    # Sizes are counted in a volume step only if all the rows are from files with the same one.
    headers = [selection.headers.get(own or "", {}) for ids in sources.values() for own in ids]
    lot = volume_step(headers[0]) if len(set(map(volume_step, headers))) == 1 else Step(1, 1)
    if (native := selection.headers.get(first.value("source_id"))) and volume_step(native) == lot:
        header = {name: native[name] for name in header}
    header |= {
        "streams": [{"type": NAMES[s.kind], "code": s.code} for s in streams],
        "compress": selection.compress,
    }
    mapper = _Mapper(selection, series, grid, lot)
    write_records(header, ((records, NO_TEXT) for records in mapper.framed(batches)), path)
    if mapper.locked:
        selection.notes.append(
            f"Quotes has one side for a price, so while a bid and an ask share one "
            f"({counted(mapper.locked, 'change')}), only the later shows"
        )


def _code(selection: Selection, instrument: str, step: Step) -> str:
    ticker = selection.symbol(
        instrument, instrument.replace(":", "_"), "with a colon, which splits a QSH code"
    )
    native = (stream for header in selection.headers.values() for stream in streams_of(header))
    code = (
        next((stream.code for stream in native if stream.ticker == ticker), None) or f"ticklake:{ticker}::0:"
    )
    # QScalp reads a step with a decimal comma as 1.
    kept = (
        code[-1] != ":"
        and "," not in code.rpartition(":")[2]
        and Stream(Kind.DEALS, code).step.size == step.size
    )
    return code if kept else f"{code.rpartition(':')[0]}:{step.size:f}"


class _Mapper:
    def __init__(
        self, selection: Selection, series: list[tuple[str, str]], grid: dict[str, Step], lot: Step
    ) -> None:
        self._selection, self._losses, self._grid = selection, selection.losses, grid
        self._streams = {key: number for number, key in enumerate(series)}
        self._is_depth = np.array([view == "depth" for view, _ in series])
        self._books: dict[int, Any] = {}
        self._lot = lot
        self._sources: dict[int, str | None] = {}
        """By stream, whose orders came last."""
        self.locked = 0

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
        records, ends = np.ascontiguousarray(records), self._frame_ends(records)
        levels = np.flatnonzero(self._is_depth[records[f.STREAM]])
        records[f.LEVELS_LEFT, levels] = ends[np.searchsorted(ends, levels)] - levels + 1
        return records

    def _records(self, rows: Rows) -> Vector:
        records = blank(len(rows))
        (views, by_view), (names, by_name) = rows.distinct("view"), rows.distinct("instrument")
        for places in group_indices(by_view * len(names) + by_name):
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
        return self._in_32_bits(
            rows, column, to_ticks(self._selection, rows, column, step.units, step.divisor, EXACT)
        )

    def _count(self, rows: Rows, column: str, low: int = -EXACT, optional: bool = False) -> Vector:
        if self._lot != Step(1, 1):  # in which it was read, and so exactly
            return np.rint(rows[column] * self._lot.divisor / self._lot.units).astype(np.int64)
        return self._in_32_bits(
            rows, column, self._selection.whole_numbers(rows, column, low, EXACT, optional)
        )

    def _in_32_bits(self, rows: Rows, column: str, values: Vector) -> Vector:
        wraps = (values < -(2**31)) | (values >= 2**31)
        self._losses.change(rows, wraps, column, "beyond the 32 bits that QScalp itself reads")
        return values

    def _level(self, rows: Rows, fields: Vector, instrument: str) -> None:
        from ingest.formats.qsh.book import Book

        size, side = self._count(rows, "size", 0), rows.lookup("side", {"ask": 1, "bid": -1})
        self._losses.refuse(rows, (side == 0) & (size != 0), "side", "missing")
        elsewhen = rows.has("ts_recv") & (rows["ts_recv"] != rows["unix_ns"] // 1000)
        self._losses.change(rows, elsewhen, "ts_recv", "replaced by ts, since Quotes has one clock")
        fields[f.AMOUNT], fields[f.SIDE], fields[f.LEVELS_LEFT] = size, side, rows["native_levels_left"]
        self.locked += self._books.setdefault(int(fields[f.STREAM, 0]), Book(Kind.QUOTES)).key_by_price(
            fields
        )

    def _two_clocks(self, rows: Rows, fields: Vector) -> None:
        """RECEIVED comes in holding `ts`."""
        ts, zone = fields[f.RECEIVED], self._selection.zone
        wall = to_wall(ts, zone, 1000)
        native = rows.has("native_wall_offset") & self._selection.keeps_wall_times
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
        fields[f.AMOUNT] = self._count(rows, "size")
        fields[f.DEAL_ID] = self._unknown_as_zero(rows, "trade_id", rows["trade_id"])
        fields[f.ORDER_ID] = rows["native_order_id"]
        interest = self._count(rows, "open_interest", optional=True)
        fields[f.OPEN_INTEREST] = self._unknown_as_zero(rows, "open_interest", interest)

    def _order(self, rows: Rows, fields: Vector, instrument: str) -> None:
        """Other formats' fills get no deal id, and make no trade: theirs is not the aggressor's side."""
        self._two_clocks(rows, fields)
        order_id, high = rows.halves("order_id")
        self._losses.refuse(rows, high != order_id >> 63, "order_id", "beyond a signed 64-bit number")
        fields[f.ORDER_ID] = self._unknown_as_zero(rows, "order_id", order_id)
        fields[f.AMOUNT] = self._count(rows, "size")
        flags: Vector = rows.lookup("action", _ACTIONS) | rows.lookup(
            "side", {"bid": Flag.BUY, "ask": Flag.SELL}
        )
        flags = flags | Flag.QUOTE | (rows["native_goes_on"] == 0) * Flag.END_OF_TRANSACTION.value
        flags = np.where(is_native := rows.has("native_flags"), rows["native_flags"], flags)
        # Each source's book starts empty.
        (sources, by_source), stream = rows.distinct("source_id"), int(fields[f.STREAM, 0])
        is_new = (
            self._sources[stream] != sources[by_source[0]] if stream in self._sources else not is_native[0]
        )
        self._sources[stream] = sources[by_source[-1]]
        fields[f.FLAGS] = flags | np.append(is_new, by_source[1:] != by_source[:-1]) * Flag.FLOW_START.value
        fields[f.REST], fields[f.DEAL_ID] = rows["native_rest"], rows["native_deal_id"]
        fields[f.DEAL_PRICE] = self._ticks(rows, "native_deal_price", instrument)
        fields[f.OPEN_INTEREST] = rows["native_open_interest"]
