"""Export the market views as QSH: `trades` as Deals, `depth` as Quotes and `orders` as OrdLog.

The file has a stream for each view and instrument.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ingest.common.arrays import Vector, group_indices
from ingest.common.errors import ExportError
from ingest.common.wording import counted
from ingest.common.zones import to_utc, to_wall
from ingest.formats.base import BATCH_ROWS, Json
from ingest.formats.qsh import fields
from ingest.formats.qsh.header import Stream, price_step, streams_of, volume_step
from ingest.formats.qsh.layout import (
    MAX_STREAMS,
    MS_PER_SECOND,
    TICKS_PER_MS,
    UNIX_EPOCH_MS,
    DealBit,
    OrderFlag,
    StreamType,
)
from ingest.formats.qsh.writer import RecordsAndText, write_records
from ingest.formats.target import Rows, Selection, peek
from ingest.formats.ticks import MAX_EXACT_INTEGER, UNIT_STEP, Step, steps, to_ticks

if TYPE_CHECKING:
    from ingest.formats.qsh.book import Book

DEFAULT_ZONE = "Europe/Moscow"

_STREAM_TYPES = {"depth": StreamType.QUOTES, "trades": StreamType.DEALS, "orders": StreamType.ORD_LOG}
_LEVEL_SIDES = {"ask": fields.ASK_SIDE, "bid": fields.BID_SIDE}
_DEAL_SIDES = {"buy": DealBit.BUY, "sell": DealBit.SELL}
_ORDER_SIDES = {"bid": OrderFlag.BUY, "ask": OrderFlag.SELL}
_ORDER_ACTIONS = {"add": OrderFlag.ADD, "fill": OrderFlag.FILL, "cancel": OrderFlag.CANCELED}
_NS_PER_MS = 10**6
_NS_PER_US = 1000
_US_PER_MS = 1000
_NO_TRADES_NOTE = (
    "these fills have no deal ids, so the order log reads back with none of its trades. To keep them, select "
    "with --source, --instrument, --start and --end, and no --query or --view. "
    "Or export `trades` to a second file"
)


class _Series(NamedTuple):
    """The rows that become one stream."""

    view: str
    instrument: str


def convert(selection: Selection, path: Path) -> None:
    """Write the selected rows as one QSH file."""
    price_steps = steps(selection)
    sources_by_series = _find_series(selection)
    all_series = sorted(sources_by_series)
    streams = [
        Stream(_STREAM_TYPES[view], _instrument_code(selection, instrument, price_steps[instrument]))
        for view, instrument in all_series
    ]
    size_step = _shared_volume_step(selection, set().union(*sources_by_series.values()))
    first_rows, batches = peek(selection.rows())
    header = _build_header(selection, streams, first_rows, size_step)

    mapper = _RecordMapper(selection, all_series, price_steps, size_step)
    is_quotes = np.array([stream.type == StreamType.QUOTES for stream in streams])
    framed = _in_whole_frames(map(mapper.to_records, batches), is_quotes)
    write_records(header, map(RecordsAndText, framed), path)
    instruments_with_deals = {series.instrument for series in all_series if series.view == "trades"}
    if mapper.instruments_with_bare_fills - instruments_with_deals:
        selection.notes.append(_NO_TRADES_NOTE)
    if mapper.locked_count:
        selection.notes.append(
            "Quotes has one side for a price, so while a bid and an ask share one "
            f"({counted(mapper.locked_count, 'change')}), only the later shows"
        )


def _find_series(selection: Selection) -> dict[_Series, set[str | None]]:
    """Return each series in the selection, with the ids of the sources that it has rows from."""
    sources_by_series = defaultdict(set)
    for rows in selection.scan(["view", "instrument", "source_id"]):
        for row in rows.batch.to_pylist():
            sources_by_series[_Series(row["view"], row["instrument"])].add(row["source_id"])
    if len(sources_by_series) > MAX_STREAMS:
        raise ExportError(
            f"a .qsh file holds {MAX_STREAMS} streams, and the selection needs {len(sources_by_series):,}. "
            "Narrow it with --instrument or --view."
        )
    return sources_by_series


def _shared_volume_step(selection: Selection, source_ids: set[str | None]) -> Step:
    """Return the step to count sizes in, which is 1 unless all the rows are from files with the same one."""
    volume_steps = {volume_step(selection.headers.get(source_id or "", {})) for source_id in source_ids}
    return volume_steps.pop() if len(volume_steps) == 1 else UNIT_STEP


def _instrument_code(selection: Selection, instrument: str, step: Step) -> str:
    """Return the code that a QSH source has for an instrument, or else a new one, ending in this step."""
    ticker = selection.symbol(
        instrument, instrument.replace(":", "_"), "with a colon, which splits a QSH code"
    )
    code = _code_in_sources(selection, ticker)
    if code is None:
        return f"ticklake:{ticker}::0:{step.size:f}"
    before_step, _, step_text = code.rpartition(":")
    source_step = price_step(code)
    # QScalp reads a step with a decimal comma as 1.
    if source_step is not None and source_step.size == step.size and "," not in step_text:
        return code
    return f"{before_step}:{step.size:f}"


def _code_in_sources(selection: Selection, ticker: str) -> str | None:
    for header in selection.headers.values():
        for stream in streams_of(header):
            if stream.ticker == ticker:
                return stream.code
    return None


def _build_header(selection: Selection, streams: list[Stream], first_rows: Rows, size_step: Step) -> Json:
    """Return a header like that of the first row's source, if that is a QSH file with this volume step."""
    source_header = selection.headers.get(first_rows.value("source_id"))
    if source_header and volume_step(source_header) == size_step:
        header = {key: source_header[key] for key in ("application", "comment", "recorded_ticks")}
    else:
        header = {
            "application": "ticklake",
            "comment": "converted",  # the `qsh` Python package cannot read an empty one
            "recorded_ticks": (_first_frame_time(first_rows) + UNIX_EPOCH_MS) * TICKS_PER_MS,
        }
    header["streams"] = [stream.to_json() for stream in streams]
    header["compress"] = selection.compress
    return header


def _first_frame_time(rows: Rows) -> int:
    if rows.has("ts_recv")[0]:
        return int(rows["ts_recv"][0]) // _US_PER_MS
    return int(rows["unix_ns"][0]) // _NS_PER_MS


def _in_whole_frames(batches: Iterable[Vector], is_quotes: Vector) -> Iterator[Vector]:
    """Cut batches of records at the ends of frames, and give each level its LEVELS_LEFT.

    Levels of one stream and time make one frame. A batch's last frame is held back, since it may go on in
    the next batch, unless it is so long that memory would grow. `is_quotes` has a value for each stream.
    """
    held = fields.zeroed_records(0)
    for batch in batches:
        records = np.concatenate([held, batch], axis=1)
        frame_ends = _frame_ends(records, is_quotes)
        cut = int(frame_ends[-2]) + 1 if len(frame_ends) > 1 else 0
        if records.shape[1] - cut > BATCH_ROWS:
            cut = records.shape[1]
        held = records[:, cut:]
        yield _with_levels_left(records[:, :cut], is_quotes)
    yield _with_levels_left(held, is_quotes)


def _frame_ends(records: Vector, is_quotes: Vector) -> Vector:
    """Return the index of each frame's last record. Levels from a QSH file keep their frames' ends."""
    streams = records[fields.STREAM]
    times = records[fields.FRAME_TIME]
    is_end = ~is_quotes[streams] | (records[fields.LEVELS_LEFT] == 1)
    is_end[:-1] |= (streams[1:] != streams[:-1]) | (times[1:] != times[:-1])
    is_end[-1:] = True
    return np.flatnonzero(is_end)


def _with_levels_left(records: Vector, is_quotes: Vector) -> Vector:
    records = np.ascontiguousarray(records)
    frame_ends = _frame_ends(records, is_quotes)
    levels = np.flatnonzero(is_quotes[records[fields.STREAM]])
    last_levels = frame_ends[np.searchsorted(frame_ends, levels)]
    records[fields.LEVELS_LEFT, levels] = last_levels - levels + 1
    return records


class _RecordMapper:
    """Turns rows of the market views into records, and reports what they lose to the selection."""

    def __init__(
        self, selection: Selection, all_series: list[_Series], price_steps: dict[str, Step], size_step: Step
    ) -> None:
        self._selection = selection
        self._losses = selection.losses
        self._price_steps = price_steps
        self._size_step = size_step
        self._stream_numbers = {series: number for number, series in enumerate(all_series)}
        self._books: dict[_Series, Book] = {}
        self._last_source_ids: dict[_Series, str | None] = {}
        """For each series of orders, the source of its last row so far."""
        self.locked_count = 0
        """How many changes of depth have left a price with both a bid and an ask."""
        self.instruments_with_bare_fills: set[str] = set()
        """Those with fills that are not straight from a QSH source, and so have no deal id."""

    def to_records(self, rows: Rows) -> Vector:
        records = fields.zeroed_records(len(rows))
        views, view_codes = rows.distinct("view")
        instruments, instrument_codes = rows.distinct("instrument")
        for indices in group_indices(view_codes * len(instruments) + instrument_codes):
            first = indices[0]
            series = _Series(views[view_codes[first]], instruments[instrument_codes[first]])
            records[:, indices] = self._series_records(series, rows.take(indices))
        return records

    def _series_records(self, series: _Series, rows: Rows) -> Vector:
        records = fields.zeroed_records(len(rows))
        records[fields.STREAM] = self._stream_numbers[series]
        self._selection.required(rows, "price")  # which reports a missing one
        records[fields.PRICE] = self._price_ticks(rows, "price", series.instrument)
        ts = self._selection.whole_times(rows, _NS_PER_MS, "milliseconds")
        if series.view == "depth":
            records[fields.FRAME_TIME] = ts
            self._fill_levels(records, rows, series)
        elif series.view == "trades":
            self._fill_both_times(records, rows, ts)
            self._fill_deals(records, rows)
        else:
            self._fill_both_times(records, rows, ts)
            self._fill_orders(records, rows, series)
        return records

    def _fill_both_times(self, records: Vector, rows: Rows, ts: Vector) -> None:
        """Set the exchange's time from `ts`, and the frame's from `ts_recv` or else from `ts` too."""
        zone = self._selection.zone
        wall = to_wall(ts, zone, MS_PER_SECOND)
        keeps_source_time = rows.has("native_wall_offset") & self._selection.keeps_wall_times
        reads_back_wrong = to_utc(wall, zone, MS_PER_SECOND) != ts
        self._losses.change(
            rows, ~keeps_source_time & reads_back_wrong, "ts", f"in an hour that {zone} repeats"
        )
        wall = np.where(keeps_source_time, ts + rows["native_wall_offset"], wall)
        records[fields.EXCHANGE_TIME] = wall + UNIX_EPOCH_MS
        received = self._selection.whole_times(rows, _NS_PER_MS, "milliseconds", "ts_recv")
        records[fields.FRAME_TIME] = np.where(rows.has("ts_recv"), received, ts)

    def _fill_levels(self, records: Vector, rows: Rows, series: _Series) -> None:
        from ingest.formats.qsh.book import Book  # numba is slow to import

        sizes = self._size_counts(rows, "size", minimum=0)
        sides = rows.lookup("side", _LEVEL_SIDES)
        self._losses.refuse(rows, (sides == 0) & (sizes != 0), "side", "missing")
        has_two_times = rows.has("ts_recv") & (rows["ts_recv"] != rows["unix_ns"] // _NS_PER_US)
        self._losses.change(rows, has_two_times, "ts_recv", "replaced by ts, since Quotes has one clock")
        records[fields.AMOUNT] = sizes
        records[fields.SIDE] = sides
        records[fields.LEVELS_LEFT] = rows["native_levels_left"]
        if series not in self._books:
            self._books[series] = Book(StreamType.QUOTES)
        self.locked_count += self._books[series].key_by_price(records)

    def _fill_deals(self, records: Vector, rows: Rows) -> None:
        records[fields.PRESENT] = rows.lookup("side", _DEAL_SIDES)
        records[fields.AMOUNT] = self._size_counts(rows, "size")
        records[fields.DEAL_ID] = rows["trade_id"]
        self._report_zeros(rows, "trade_id", records[fields.DEAL_ID])
        records[fields.ORDER_ID] = rows["native_order_id"]
        records[fields.OPEN_INTEREST] = self._size_counts(rows, "open_interest", optional=True)
        self._report_zeros(rows, "open_interest", records[fields.OPEN_INTEREST])

    def _fill_orders(self, records: Vector, rows: Rows, series: _Series) -> None:
        order_ids, high_halves = rows.halves("order_id")
        sign_extensions = order_ids >> 63
        self._losses.refuse(rows, high_halves != sign_extensions, "order_id", "beyond a signed 64-bit number")
        self._report_zeros(rows, "order_id", order_ids)
        records[fields.ORDER_ID] = order_ids
        records[fields.AMOUNT] = self._size_counts(rows, "size")
        records[fields.FLAGS] = _order_flags(rows)
        records[fields.FLAGS, self._starts_new_book(rows, series)] |= OrderFlag.FLOW_START.value
        # Other formats' fills get no deal id, and make no trade: theirs is not the aggressor's side.
        is_fill = (records[fields.FLAGS] & OrderFlag.FILL.value) != 0
        if (is_fill & ~rows.has("native_flags")).any():
            self.instruments_with_bare_fills.add(series.instrument)
        records[fields.REST] = rows["native_rest"]
        records[fields.DEAL_ID] = rows["native_deal_id"]
        records[fields.DEAL_PRICE] = self._price_ticks(rows, "native_deal_price", series.instrument)
        records[fields.OPEN_INTEREST] = rows["native_open_interest"]

    def _starts_new_book(self, rows: Rows, series: _Series) -> Vector:
        """Return which orders follow one from another source. Each source's book starts empty."""
        source_ids, source_codes = rows.distinct("source_id")
        if series in self._last_source_ids:
            first_starts = self._last_source_ids[series] != source_ids[source_codes[0]]
        else:
            first_starts = not rows.has("native_flags")[0]  # a QSH source's flags already say
        self._last_source_ids[series] = source_ids[source_codes[-1]]
        return np.append(first_starts, source_codes[1:] != source_codes[:-1])

    def _price_ticks(self, rows: Rows, column: str, instrument: str) -> Vector:
        step = self._price_steps[instrument]
        ticks = to_ticks(self._selection, rows, column, step.units, step.divisor, MAX_EXACT_INTEGER)
        self._report_beyond_32_bits(rows, column, ticks)
        return ticks

    def _size_counts(
        self, rows: Rows, column: str, minimum: int = -MAX_EXACT_INTEGER, optional: bool = False
    ) -> Vector:
        """Return a column of sizes as whole numbers of the volume step."""
        step = self._size_step
        if step != UNIT_STEP:  # the sizes were read in this step, and so lose nothing
            return np.rint(rows[column] * step.divisor / step.units).astype(np.int64)
        counts = self._selection.whole_numbers(rows, column, minimum, MAX_EXACT_INTEGER, optional)
        self._report_beyond_32_bits(rows, column, counts)
        return counts

    def _report_beyond_32_bits(self, rows: Rows, column: str, values: Vector) -> None:
        is_beyond = (values < -(2**31)) | (values >= 2**31)
        self._losses.change(rows, is_beyond, column, "beyond the 32 bits that QScalp itself reads")

    def _report_zeros(self, rows: Rows, column: str, values: Vector) -> None:
        is_zero = rows.has(column) & (values == 0)
        self._losses.change(rows, is_zero, column, "of 0, which QSH reads as unknown")


def _order_flags(rows: Rows) -> Vector:
    """Return the flags that orders had in a QSH source, or else those of their action and side."""
    flags = rows.lookup("action", _ORDER_ACTIONS) | rows.lookup("side", _ORDER_SIDES) | OrderFlag.QUOTE.value
    ends_transaction = rows["native_goes_on"] == 0
    flags |= np.where(ends_transaction, OrderFlag.END_OF_TRANSACTION.value, 0)
    return np.where(rows.has("native_flags"), rows["native_flags"], flags)
