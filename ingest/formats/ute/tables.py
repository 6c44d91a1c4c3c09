"""The stored tables: ticks by day, and candles by timeframe. Payload words are stored undecoded."""

from functools import partial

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
    PassThrough,
    StoredTable,
    every_row,
    leading_columns,
)
from ingest.formats.ute.layout import CANDLE_WORDS, FIRST_MARKER, STAT_TYPES, TickType

_DEPTH_TYPES = (TickType.DEPTH_BID, TickType.DEPTH_ASK)
# This must agree with sql/ute.sql.
TYPES_BY_VIEW = {
    "quotes": (TickType.BID, TickType.ASK, TickType.BID_ASK, TickType.SNAPSHOT),
    "trades": (TickType.TRADE,),
    "depth": _DEPTH_TYPES,
    "stats": tuple(STAT_TYPES.values()),
    BOOK: _DEPTH_TYPES,
}
WORD_COLUMNS = ("word1", "word2", "word3", "word4")  # the rest of a tick's payload is in `more_words`
CANDLE_COLUMNS = tuple(f"{name}_word" for name in CANDLE_WORDS)
_HEADER_COLUMNS = (
    Column("symbol_index", pa.uint16(), PLAIN),
    Column("type", pa.uint8(), SPLIT),
    Column("special_ms", pa.uint16(), PLAIN),  # 1000 and up, else 0
    Column("stamp_offset_ms", pa.int64(), PLAIN),  # from `ts` to the time in the header
)


def _count_ticks(wanted_types: tuple[TickType, ...], batch: pa.RecordBatch) -> int:
    """Count a batch's ticks of some types, leaving out markers."""
    types = to_numpy(batch["type"])
    lowest = int(types.min(initial=255))
    highest = int(types.max(initial=0))
    possible_types = [tick_type.value for tick_type in wanted_types if lowest <= tick_type <= highest]
    if not possible_types:
        return 0
    special_ms = to_numpy(batch["special_ms"])
    if special_ms.max() >= FIRST_MARKER:
        types = types[special_ms < FIRST_MARKER]
    return sum(int(np.count_nonzero(types == tick_type)) for tick_type in possible_types)


TICKS = StoredTable(
    "ute_ticks",
    "ute",
    (
        *leading_columns(UTC_MS),
        *_HEADER_COLUMNS,
        Column("word1", pa.uint32()),
        Column("word2", pa.uint32()),
        Column("word3", pa.uint32(), nullable=True),
        Column("word4", pa.uint32(), nullable=True),
        Column("more_words", pa.binary(), PLAIN, nullable=True),
    ),
    views={view: partial(_count_ticks, types) for view, types in TYPES_BY_VIEW.items()},
)
CANDLES = StoredTable(
    "ute_candles",
    "ute",
    (
        *leading_columns(UTC_MS),
        Column("timeframe", LABEL),
        Column("basis", LABEL),
        *_HEADER_COLUMNS,
        *(Column(name, pa.uint32(), DELTA) for name in CANDLE_COLUMNS),
    ),
    views={"bars": every_row},
    passes_through={"bars": PassThrough(("timeframe", "basis"), {"open_interest": None})},
)
