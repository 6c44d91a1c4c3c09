"""Export the market views `trades`, `quotes`, `depth`, `bars` and `stats` as the ticks of one .ute file."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from ingest.common import timeframes
from ingest.common.arrays import Vector, group_indices
from ingest.common.errors import ExportError
from ingest.common.wording import counted
from ingest.formats.target import Rows, Selection
from ingest.formats.ute import layout
from ingest.formats.ute.decimals import M30, M62, encode_decimals
from ingest.formats.ute.layout import TickType
from ingest.formats.ute.symbols import MAX_INDEX
from ingest.formats.ute.writer import Ticks, write_ticks

_MAX_SYMBOL_LENGTH = 63  # `ute` keeps 64 bytes
# Readers disagree on whether seconds are signed, and 0 is reserved.
_FIRST_SECOND = 1
_LAST_SECOND = 2**31 - 1
_MAX_PAYLOAD_WORDS = 6  # no BAT candle is written
_LEFT_OUT = 0  # as a row's type, it gets no tick
_DEPTH_TYPES = {"bid": TickType.DEPTH_BID, "ask": TickType.DEPTH_ASK}
_NS_PER_MS = 10**6
_NS_PER_SECOND = 10**9
_MS_PER_SECOND = 1000


class _TickParts(NamedTuple):
    """What some rows of one view become. Each array has an entry for each row."""

    stamps_ms: Vector
    types: Vector
    payload_words: list[Vector]


def convert(selection: Selection, path: Path) -> None:
    """Write the selected rows as one .ute file."""
    mapper = _TickMapper(selection)
    write_ticks(mapper.names, map(mapper.to_ticks, selection.rows()), path, compress=selection.compress)
    if mapper.empty_quote_count:
        selection.notes.append(
            f"left out {counted(mapper.empty_quote_count, 'quote')} of an empty book: no tick says that"
        )


class _TickMapper:
    """Turns rows of the market views into ticks, and reports what they lose to the selection."""

    def __init__(self, selection: Selection) -> None:
        self._selection = selection
        self._losses = selection.losses
        self._symbol_indexes: dict[str, int] = {}
        self.names: dict[int, str] = {}
        """By index, the symbols of the instruments so far."""
        self.empty_quote_count = 0

    def to_ticks(self, rows: Rows) -> Ticks:
        stamps_ms = np.zeros(len(rows), np.int64)
        types = np.zeros(len(rows), np.int64)
        payloads = np.zeros((len(rows), _MAX_PAYLOAD_WORDS), np.uint32)
        views, view_codes = rows.distinct("view")
        is_native = rows.has("native_type")
        for indices in group_indices(2 * view_codes + is_native):
            first = indices[0]
            parts = self._map_rows(rows.take(indices), views[view_codes[first]], is_native[first])
            stamps_ms[indices] = parts.stamps_ms
            types[indices] = parts.types
            payloads[indices, : len(parts.payload_words)] = np.column_stack(parts.payload_words)

        seconds, ms = np.divmod(stamps_ms, _MS_PER_SECOND)
        is_out_of_range = (seconds < _FIRST_SECOND) | (seconds > _LAST_SECOND)
        self._losses.refuse(rows, is_out_of_range, "ts", "outside 1970 to 2038")
        special_ms = rows["native_special_ms"]
        ms = np.where(special_ms, special_ms, ms)
        instruments, instrument_codes = rows.distinct("instrument")
        symbol_indexes = np.array([self._symbol_index(name) for name in instruments])[instrument_codes]
        headers = layout.tick_headers(seconds, ms, symbol_indexes, types)

        is_written = types != _LEFT_OUT
        self._selection.left_out += int(np.count_nonzero(~is_written))
        return Ticks(headers[is_written], payloads[is_written])

    def _symbol_index(self, instrument: str) -> int:
        """Return an instrument's index. A new one gets the next, counted from 1."""
        if instrument not in self._symbol_indexes:
            if len(self.names) == MAX_INDEX:
                raise ExportError(f"a .ute file holds {MAX_INDEX:,} instruments. Choose with --instrument.")
            index = len(self.names) + 1
            self._symbol_indexes[instrument] = index
            self.names[index] = self._selection.ascii_symbol(instrument, _MAX_SYMBOL_LENGTH)
        return self._symbol_indexes[instrument]

    def _map_rows(self, rows: Rows, view: str, is_native: bool) -> _TickParts:
        """Map rows of one view. Native ones were read from a .ute file, and keep the words that they had."""
        stamps_ms = (
            self._selection.whole_times(rows, _NS_PER_MS, "milliseconds") + rows["native_stamp_offset"]
        )
        if is_native:
            words = [rows[f"native_word{number}"] for number in range(1, _MAX_PAYLOAD_WORDS + 1)]
            return _TickParts(stamps_ms, rows["native_type"], words)
        if view == "bars":
            return self._map_bars(rows)
        if view == "trades":
            return self._map_trades(rows, stamps_ms)
        if view == "quotes":
            return self._map_quotes(rows, stamps_ms)
        if view == "depth":
            return self._map_depth(rows, stamps_ms)
        return self._map_stats(rows, stamps_ms)

    def _map_trades(self, rows: Rows, stamps_ms: Vector) -> _TickParts:
        types = np.full(len(rows), TickType.TRADE)
        return _TickParts(stamps_ms, types, [self._encode(rows, "price"), self._encode(rows, "size")])

    def _map_depth(self, rows: Rows, stamps_ms: Vector) -> _TickParts:
        types = rows.lookup("side", _DEPTH_TYPES, _LEFT_OUT)
        # With no side and no size, a row removes a level that is not there, and is no loss.
        is_lost = (types == _LEFT_OUT) & (rows["size"] != 0)
        self._losses.change(rows, is_lost, "side", "missing, so that the row is left out")
        return _TickParts(stamps_ms, types, [self._encode(rows, "price"), self._encode(rows, "size")])

    def _map_quotes(self, rows: Rows, stamps_ms: Vector) -> _TickParts:
        has_bid = rows.has("bid_price")
        has_ask = rows.has("ask_price")
        has_both = has_bid & has_ask
        has_a_size = rows.has("bid_size") | rows.has("ask_size")
        types = np.select(
            [has_both & has_a_size, has_both, has_bid, has_ask],
            [TickType.SNAPSHOT, TickType.BID_ASK, TickType.BID, TickType.ASK],
            default=_LEFT_OUT,
        )
        self.empty_quote_count += int(np.count_nonzero(types == _LEFT_OUT))
        self._losses.change(rows, ~has_bid & rows.has("bid_size"), "bid_size", "with no price")
        self._losses.change(rows, ~has_ask & rows.has("ask_size"), "ask_size", "with no price")

        holds_sizes = types != TickType.BID_ASK
        bid_prices = self._encode(rows, "bid_price", has_bid)
        ask_prices = self._encode(rows, "ask_price", has_ask)
        bid_sizes = self._encode(rows, "bid_size", has_bid & holds_sizes)
        ask_sizes = self._encode(rows, "ask_size", has_ask & holds_sizes)
        # One side is its price and size. Two are their prices, and only a snapshot goes on to their sizes.
        word1 = np.where(has_bid, bid_prices, ask_prices)
        word2 = np.select([has_both, has_bid], [ask_prices, bid_sizes], default=ask_sizes)
        return _TickParts(stamps_ms, types, [word1, word2, bid_sizes, ask_sizes])

    def _map_stats(self, rows: Rows, stamps_ms: Vector) -> _TickParts:
        types = rows.lookup("name", layout.STAT_TYPES, _LEFT_OUT)
        has_no_type = types == _LEFT_OUT
        self._losses.change(rows, has_no_type, "name", "with no tick type, so that the row is left out")
        is_m62 = np.isin(types, layout.M62_TYPES)
        as_m30 = self._encode(rows, "value", ~is_m62 & ~has_no_type, M30)
        as_m62 = self._encode(rows, "value", is_m62, M62)
        word1 = np.where(is_m62, as_m62 & 0xFFFF_FFFF, as_m30)
        word2 = np.where(is_m62, as_m62 >> 32, 0)
        return _TickParts(stamps_ms, types, [word1, word2])

    def _map_bars(self, rows: Rows) -> _TickParts:
        """Map bars to candles, which are stamped with their ends."""
        starts = self._selection.whole_times(rows, _NS_PER_SECOND, "seconds")
        names, codes = rows.distinct("timeframe")
        ends = starts + _bar_lengths(starts, names, codes)
        has_no_length = ends == starts
        self._losses.refuse(rows, has_no_length, "timeframe", "with no length, which a candle needs")
        names_read_back, codes_read_back = layout.candle_timeframes(starts, ends)
        differs = np.array(names_read_back)[codes_read_back] != np.array(names)[codes]
        self._losses.change(
            rows, differs & ~has_no_length, "timeframe", "that would read back as another length"
        )
        self._losses.refuse(rows, starts < layout.MIN_CANDLE_START, "ts", "outside 1970 to 2038")

        types = rows.lookup("basis", layout.CANDLE_TYPES, _LEFT_OUT)
        self._losses.refuse(rows, types == _LEFT_OUT, "basis", "with no candle type")
        prices = [self._encode(rows, column) for column in ("high", "low", "open", "close")]
        return _TickParts(ends * _MS_PER_SECOND, types, [*prices, starts])

    def _encode(
        self, rows: Rows, column: str, is_written: Vector | bool = True, mantissa_bits: int = M30
    ) -> Vector:
        """Return a column as m30 or m62, and report the losses among the values that will be written."""
        self._losses.change(rows, is_written & ~rows.has(column), column, "missing, and so written as 0")
        words, fits, is_exact = encode_decimals(rows[column].astype(np.float64, copy=False), mantissa_bits)
        name = f"m{mantissa_bits}"
        self._losses.refuse(rows, is_written & ~fits, column, f"beyond the range of {name}")
        self._losses.change(rows, is_written & fits & ~is_exact, column, f"rounded to the digits of {name}")
        return words


def _bar_lengths(starts: Vector, timeframe_names: list[str], timeframe_codes: Vector) -> Vector:
    """Return each bar's length in seconds, which is 0 for a timeframe that has none."""
    month_counts = np.array([timeframes.months(name) for name in timeframe_names])[timeframe_codes]
    fixed_lengths = np.array([timeframes.seconds(name) or 0 for name in timeframe_names])[timeframe_codes]
    months = layout.month_of(starts)
    lengths_of_months = layout.first_second_of(months + month_counts) - layout.first_second_of(months)
    return np.where(month_counts, lengths_of_months, fixed_lengths)
