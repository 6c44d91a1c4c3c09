"""uterus bytes: a header, pages of ticks in 16-byte units, a symbol table and a footer."""

from enum import IntEnum
from typing import Any, Literal

import numpy as np

from ingest.common import timeframes
from ingest.common.arrays import Vector

MAGIC = b"UTE+"
UNIT = 16
PAGE_BYTES = 4 << 20
MAX_PAGE_BYTES = 16 << 20
PAYLOAD_OFFSET = 4096  # where the header says 0
PACKED_OFFSET = 64  # a compressed file's first page, whatever its header says
XZ_MAGIC = b"\xfd7zXZ\0"
BYTE_ORDERS: dict[bytes, Literal["<", ">"]] = {b"><": "<", b"<>": ">", b"": "<"}
ORDERED, COMPRESSED, STILL_OPEN = 2, 8, 16

HEADER: np.dtype[Any] = np.dtype(
    {
        "names": [
            "magic",
            "version",
            "order",
            "flags",
            "payload_offset",
            "table_size",
            "symbols",
            "pages",
            "footer_size",
        ],
        "formats": ["S4", "S4", "S2", "u1", "u4", "u4", "u2", "u4", "u4"],
        "offsets": [0, 4, 8, 10, 12, 16, 20, 24, 28],
    }
)
FOOTER_CELL = np.dtype([("offset", "u8"), ("length", "u4"), ("units", "u4")])


class Type(IntEnum):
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


DOUBLE, QUADRUPLE = 16, 32  # type bits: a tick of two units, else one of four
BASES = ("bid", "ask", "trade", "fixing", "settlement", "auction")  # of candle types 17 to 22
M62_TYPES = (Type.VOLUME, Type.TURNOVER, Type.VWAP, Type.OPEN_INTEREST)
STATS = {kind.name.lower(): kind for kind in (Type.FIXING, Type.SETTLEMENT, Type.AUCTION, *M62_TYPES)}

# Millisecond values that are not milliseconds. From FIRST_MARKER up, a tick holds no price.
WHOLE_SECOND, WHOLE_DAY, PADDING, FIRST_MARKER = 1000, 1019, 1020, 1021
MAX_LENGTH_AS_START = 100_000  # below this, a candle's `start` is its length

_TYPES = np.arange(64)
UNITS: Vector = np.where(_TYPES & DOUBLE, 2, np.where(_TYPES & QUADRUPLE, 4, 1)).astype(np.uint8)


def of_types(*types: int) -> Vector:
    """A table to look a tick's type up in."""
    return np.isin(_TYPES, types)


IS_BAT = UNITS == 4
IS_CANDLE = of_types(*range(DOUBLE + 1, DOUBLE + 1 + len(BASES))) | IS_BAT


def tick_headers(second: Vector, ms: Vector, index: Vector, kind: Vector) -> Vector:
    """Version 0.2: from the top, seconds in 32 bits, ms in 10, the symbol's index in 16, the type in 6."""
    wide = [part.astype(np.int64) for part in (second, ms, index, kind)]
    return (wide[0] << 32 | wide[1] << 22 | wide[2] << 6 | wide[3]).view(np.uint64)


def candle_timeframes(start: Vector, end: Vector) -> tuple[list[str], Vector]:
    """The names of candles' lengths, and each candle's place among them. Times are in seconds."""
    months = [edge.astype("M8[s]").astype("M8[M]") for edge in (start, end)]
    whole = (months[0].astype("M8[s]").view(np.int64) == start) & (
        months[1].astype("M8[s]").view(np.int64) == end
    )
    lengths = np.where(end <= start, 0, np.where(whole, (months[0] - months[1]).view(np.int64), end - start))
    distinct, places = np.unique(lengths, return_inverse=True)
    names = [
        f"{-n}mo" if n < 0 else timeframes.from_seconds(n) if n else "unknown" for n in distinct.tolist()
    ]
    return names, places
