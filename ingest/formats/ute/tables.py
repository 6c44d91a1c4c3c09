"""Ticks by day, and candles by timeframe. Payload words are stored undecoded, as numbers."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa

from ingest.common.arrays import LABEL, to_numpy
from ingest.common.tables import (
    BOOK,
    DELTA,
    PLAIN,
    SPLIT,
    UTC_MS,
    Column,
    StoredTable,
    every_row,
    leading_columns,
)
from ingest.formats.ute.layout import FIRST_MARKER, STATS, Type

VIEW_TYPES = {
    "quotes": (Type.BID, Type.ASK, Type.BID_ASK, Type.SNAPSHOT),
    "trades": (Type.TRADE,),
    "depth": (Type.DEPTH_BID, Type.DEPTH_ASK),
    "stats": tuple(STATS.values()),
}
CANDLE_WORDS = ("high", "low", "open", "close", "start", "count")
_HEADER = (
    Column("symbol_index", pa.uint16(), PLAIN),
    Column("type", pa.uint8(), SPLIT),
    Column("special_ms", pa.uint16(), PLAIN),  # 1000 and up, else 0
    Column("stamp_offset_ms", pa.int64(), PLAIN),  # from `ts` to the time in the header
)


def _counter(*types: int) -> Callable[[pa.RecordBatch], int]:
    def count(batch: pa.RecordBatch) -> int:
        kinds = to_numpy(batch["type"])
        low, high = int(kinds.min(initial=255)), int(kinds.max(initial=0))
        if not (possible := [int(kind) for kind in types if low <= kind <= high]):
            return 0
        special = to_numpy(batch["special_ms"])
        kinds = kinds[special < FIRST_MARKER] if special.max() >= FIRST_MARKER else kinds
        return sum(int(np.count_nonzero(kinds == kind)) for kind in possible)

    return count


TICKS = StoredTable(
    "ute_ticks",
    "ute",
    (
        *leading_columns(UTC_MS),
        *_HEADER,
        Column("word1", pa.uint32()),
        Column("word2", pa.uint32()),
        Column("word3", pa.uint32(), nullable=True),
        Column("word4", pa.uint32(), nullable=True),
        Column("more_words", pa.binary(), PLAIN, nullable=True),
    ),
    views={view: _counter(*types) for view, types in (VIEW_TYPES | {BOOK: VIEW_TYPES["depth"]}).items()},
)
CANDLES = StoredTable(
    "ute_candles",
    "ute",
    (
        *leading_columns(UTC_MS),
        Column("timeframe", LABEL),
        Column("basis", LABEL),
        *_HEADER,
        *(Column(f"{name}_word", pa.uint32(), DELTA) for name in CANDLE_WORDS),
    ),
    views={"bars": every_row},
)
