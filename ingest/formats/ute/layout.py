"""The bytes of a .ute file: its header and footer, and the ticks in its pages."""

from enum import IntEnum
from typing import Literal

import numpy as np

from ingest.common import timeframes
from ingest.common.arrays import Vector

# The file

MAGIC = b"UTE+"
ByteOrder = Literal["<", ">"]
BYTE_ORDERS: dict[bytes, ByteOrder] = {b"><": "<", b"<>": ">", b"": "<"}  # by the header's mark

HEADER = np.dtype(
    [
        ("magic", "S4"),
        ("version", "S4"),
        ("byte_order_mark", "S2"),
        ("flags", "u1"),
        ("unused_at_11", "u1"),
        ("payload_offset", "u4"),
        ("table_size", "u4"),
        ("symbol_count", "u2"),
        ("unused_at_22", "u2"),
        ("page_count", "u4"),
        ("footer_size", "u4"),
    ]
)
FOOTER_ENTRY = np.dtype([("offset", "u8"), ("length", "u4"), ("units", "u4")])  # one for each page


class HeaderFlag(IntEnum):
    ORDERED = 2
    COMPRESSED = 8
    STILL_OPEN = 16


PAGE_BYTES = 4 << 20
MAX_PAGE_BYTES = 16 << 20
DEFAULT_PAYLOAD_OFFSET = 4096  # the first page's, where the header says 0
COMPRESSED_PAYLOAD_OFFSET = 64  # a compressed file's first page, whatever its header says
# A compressed page is the length of an xz stream, and then the stream.
XZ_LENGTH_BYTES = 4
XZ_MAGIC = b"\xfd7zXZ\0"

# Ticks. A tick is one, two or four units, and is a header of two 32-bit words and then a payload.

UNIT_BYTES = 16
WORD_BYTES = 4
UNIT_WORDS = 4
HEADER_WORDS = 2


class TickType(IntEnum):
    BID = 1
    ASK = 2
    TRADE = 3
    FIXING = 4
    SETTLEMENT = 5
    AUCTION = 6
    VOLUME = 8
    TURNOVER = 9
    VWAP = 10
    OPEN_INTEREST = 11
    BID_ASK = 12
    DEPTH_BID = 13
    DEPTH_ASK = 14
    GENERIC_64 = 15
    SNAPSHOT = 28


M62_TYPES = (TickType.VOLUME, TickType.TURNOVER, TickType.VWAP, TickType.OPEN_INTEREST)
STAT_TYPES = {
    tick_type.name.lower(): tick_type
    for tick_type in (TickType.FIXING, TickType.SETTLEMENT, TickType.AUCTION, *M62_TYPES)
}

# A type's bits give the tick's length. With both of these, it is two units.
TWO_UNITS_BIT = 16
FOUR_UNITS_BIT = 32
_ALL_TYPES = np.arange(64)
UNITS_BY_TYPE: Vector = np.select(
    [(_ALL_TYPES & TWO_UNITS_BIT) != 0, (_ALL_TYPES & FOUR_UNITS_BIT) != 0], [2, 4], default=1
).astype(np.uint8)

# Values of a header's milliseconds that are not milliseconds
WHOLE_SECOND = 1000  # up to 1018
WHOLE_DAY = 1019
PADDING = 1020
FIRST_MARKER = 1021  # from here up, a tick holds no price


def type_lookup(*types: int) -> Vector:
    """Return an array that, indexed by a tick's type, says whether it is one of these."""
    return np.isin(_ALL_TYPES, types)


def round_up_to_unit(size: int) -> int:
    return size + -size % UNIT_BYTES


# A tick's header in version 0.2 has, from the top: seconds in 32 bits, milliseconds in 10, the symbol's index
# in 16 and the type in 6. The functions that take it apart cut it to a narrow type first, which is quicker.
_SECONDS_SHIFT = 32
_MS_SHIFT = 22
_SYMBOL_SHIFT = 6
_TYPE_MASK = 0x3F


def tick_headers(seconds: Vector, ms: Vector, symbol_indexes: Vector, types: Vector) -> Vector:
    headers = (
        (seconds.astype(np.int64) << _SECONDS_SHIFT)
        | (ms.astype(np.int64) << _MS_SHIFT)
        | (symbol_indexes.astype(np.int64) << _SYMBOL_SHIFT)
        | types.astype(np.int64)
    )
    return headers.view(np.uint64)


def seconds_of(headers: Vector) -> Vector:
    """Return the seconds since 1970, which are signed, as the draft specification says."""
    return headers.view(np.int64) >> _SECONDS_SHIFT


def milliseconds_of(headers: Vector) -> Vector:
    return headers.astype(np.uint32) >> _MS_SHIFT


def symbol_indexes_of(headers: Vector) -> Vector:
    return (headers.astype(np.uint32) >> _SYMBOL_SHIFT).astype(np.uint16)


def types_of(headers: Vector) -> Vector:
    return headers.astype(np.uint8) & _TYPE_MASK


def upgrade_headers(headers: Vector) -> Vector:
    """Rearrange headers of version 0.1, which have from the top: index, type, milliseconds, seconds."""
    return tick_headers(
        seconds=headers & 0xFFFF_FFFF,
        ms=(headers >> 32) & 0x3FF,
        symbol_indexes=headers >> 48,
        types=(headers >> 42) & _TYPE_MASK,
    )


# Candles. A plain one is two units. A BAT candle is four, and is three in one: of bids, asks and trades.

CANDLE_BASES = ("bid", "ask", "trade", "fixing", "settlement", "auction")
FIRST_CANDLE_TYPE = 17
CANDLE_TYPES = {basis: tick_type for tick_type, basis in enumerate(CANDLE_BASES, FIRST_CANDLE_TYPE)}
IS_BAT = UNITS_BY_TYPE == 4
IS_CANDLE = type_lookup(*CANDLE_TYPES.values()) | IS_BAT
BAT_PARTS = 3

CANDLE_WORDS = ("high", "low", "open", "close", "start", "count")  # a plain candle's payload
MIN_CANDLE_START = 100_000  # below this, a candle's `start` is its length in seconds
# Where a BAT candle's payload has each of those. The last two are shared, and the count is a volume.
_BAT_WORDS = np.array(
    [
        [1, 2, 0, 3, 13, 12],  # bids
        [5, 6, 4, 7, 13, 12],  # asks
        [9, 10, 8, 11, 13, 12],  # trades
    ]
)


def candle_word_positions(is_bat: Vector, bat_parts: Vector) -> Vector:
    """Return, for each stored row of a candle, where its tick's payload has each of CANDLE_WORDS."""
    return np.where(is_bat[:, None], _BAT_WORDS[bat_parts], np.arange(len(CANDLE_WORDS)))


def candle_timeframes(starts: Vector, ends: Vector) -> tuple[list[str], Vector]:
    """Return the names of some candles' timeframes, and each candle's index among them. Times are seconds."""
    start_months = month_of(starts)
    end_months = month_of(ends)
    is_in_months = (first_second_of(start_months) == starts) & (first_second_of(end_months) == ends)
    month_counts = (end_months - start_months).view(np.int64)
    # One number stands for a timeframe: its seconds, or its months negated, or 0 if it has no length.
    lengths = np.select([ends <= starts, is_in_months], [0, -month_counts], default=ends - starts)
    distinct_lengths, codes = np.unique(lengths, return_inverse=True)
    return [_timeframe_name(length) for length in distinct_lengths.tolist()], codes


def _timeframe_name(length: int) -> str:
    if length < 0:
        return f"{-length}mo"
    return timeframes.from_seconds(length) if length else "unknown"


def month_of(seconds: Vector) -> Vector:
    return seconds.astype("datetime64[s]").astype("datetime64[M]")


def first_second_of(months: Vector) -> Vector:
    return months.astype("datetime64[s]").view(np.int64)
