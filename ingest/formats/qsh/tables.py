"""The stored tables: one for each stream type, and three that are derived. See docs/formats/qsh.md."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ingest.common.arrays import to_numpy
from ingest.common.tables import (
    BOOK,
    DELTA,
    DICTIONARY,
    PLAIN,
    SPLIT,
    UTC_MS,
    Column,
    PassThrough,
    StoredTable,
    every_row,
    leading_columns,
)
from ingest.formats.qsh import fields
from ingest.formats.qsh.header import VOLUME_STEP_PREFIX, volume_step
from ingest.formats.qsh.layout import AuxBit, StreamType
from ingest.formats.ticks import UNIT_STEP


def _int64(name: str, encoding: str = DELTA, nullable: bool = False) -> Column:
    return Column(name, pa.int64(), encoding, nullable)


_LEADING = (*leading_columns(UTC_MS), Column("ts_recv", UTC_MS, DELTA))
_PRICE_STEP = (_int64("step_units"), _int64("step_divisor"))
_STREAM = Column("stream", pa.uint8(), PLAIN)
_RECEIVE_LAG = _int64("recv_lag_ms")
_WALL_OFFSET = _int64("wall_offset_ms")
_PRESENT = Column("present", pa.uint8(), SPLIT)
_TEXT = Column("text", pa.string())
_ONLY_TIMES = PassThrough(("ts_recv",))  # The SQL works out the prices, sizes and sides.


@dataclass(frozen=True)
class StreamTable:
    """The stored table of a stream type, and how it relates to the kernels' records."""

    stored: StoredTable
    field_columns: Mapping[int, Column]
    """By field, the columns that are simply a field of the records."""

    @property
    def has_exchange_time(self) -> bool:
        return _WALL_OFFSET.name in self.stored.names

    @property
    def has_text(self) -> bool:
        return _TEXT.name in self.stored.names


def _stream_table(
    name: str, field_columns: Mapping[int, Column], other_columns: tuple[Column, ...], **table_options: Any
) -> StreamTable:
    columns = (*_LEADING, *field_columns.values(), *other_columns, _STREAM, _RECEIVE_LAG)
    stored = StoredTable(name, "qsh", columns, constants=_size_step_columns, **table_options)
    return StreamTable(stored, field_columns)


def _size_step_columns(header_json: str) -> dict[str, int]:
    """Return the step that a source's sizes count. Few headers name one, so the others are not parsed."""
    step = volume_step(json.loads(header_json)) if VOLUME_STEP_PREFIX in header_json else UNIT_STEP
    return {"size_units": step.units, "size_divisor": step.divisor}


# How many rows a batch gives a view. These must agree with sql/qsh.sql.


def _count_levels(quotes: pa.RecordBatch) -> int:
    return int(np.count_nonzero(to_numpy(quotes["levels_left"])))


def _count_trades(order_log: pa.RecordBatch) -> int:
    return int(np.count_nonzero(to_numpy(order_log["is_trade"])))


def _count_messages(aux_info: pa.RecordBatch) -> int:
    return int(np.count_nonzero(to_numpy(aux_info["present"]) & AuxBit.TEXT.value))


def _count_stats(aux_info: pa.RecordBatch) -> int:
    present = to_numpy(aux_info["present"])
    one_stat_bits = AuxBit.ASK_TOTAL | AuxBit.BID_TOTAL | AuxBit.OPEN_INTEREST | AuxBit.PRICE | AuxBit.RATE
    single_stats = int(np.bitwise_count(present & one_stat_bits).sum())
    sessions = int(np.count_nonzero(present & AuxBit.SESSION.value))
    return single_stats + 3 * sessions  # a session has two limits and a margin


STREAM_TABLES = {
    StreamType.QUOTES: _stream_table(
        "qsh_quotes",
        {
            fields.PRICE: _int64("price_ticks"),
            fields.AMOUNT: _int64("volume", DICTIONARY),
            fields.SIDE: Column("side", pa.int8(), DICTIONARY),
            fields.LEVELS_LEFT: Column("levels_left", pa.int32(), SPLIT),
        },
        other_columns=_PRICE_STEP,
        views={"depth": _count_levels, BOOK: every_row},
        complete_since={"depth": 2},
    ),
    StreamType.DEALS: _stream_table(
        "qsh_deals",
        {
            fields.PRESENT: _PRESENT,
            fields.DEAL_ID: _int64("deal_id"),
            fields.ORDER_ID: _int64("order_id"),
            fields.PRICE: _int64("price_ticks"),
            fields.AMOUNT: _int64("volume", DICTIONARY),
            fields.OPEN_INTEREST: _int64("open_interest"),
        },
        other_columns=(*_PRICE_STEP, _WALL_OFFSET),
        views={"trades": every_row},
        passes_through={"trades": _ONLY_TIMES},
    ),
    StreamType.OWN_ORDERS: _stream_table(
        "qsh_own_orders",
        {
            fields.FLAGS: Column("flags", pa.uint8()),
            fields.ORDER_ID: _int64("order_id"),
            fields.PRICE: _int64("price_ticks"),
            fields.AMOUNT: _int64("amount", DICTIONARY),
        },
        other_columns=_PRICE_STEP,
        views={"own_orders": every_row},
        passes_through={"own_orders": PassThrough()},
    ),
    StreamType.OWN_TRADES: _stream_table(
        "qsh_own_trades",
        {
            fields.DEAL_ID: _int64("deal_id"),
            fields.ORDER_ID: _int64("order_id"),
            fields.PRICE: _int64("price_ticks"),
            fields.AMOUNT: _int64("amount", DICTIONARY),
        },
        other_columns=(*_PRICE_STEP, _WALL_OFFSET),
        views={"own_trades": every_row},
        passes_through={"own_trades": PassThrough()},
    ),
    StreamType.MESSAGES: _stream_table(
        "qsh_messages",
        {
            fields.LOCAL_TICKS: _int64("local_ticks"),
            fields.MESSAGE_LEVEL: Column("level", pa.uint8()),
        },
        other_columns=(_TEXT,),
        views={"messages": every_row},
        passes_through={"messages": PassThrough(("text",))},
    ),
    StreamType.AUX_INFO: _stream_table(
        "qsh_auxinfo",
        {
            fields.PRESENT: _PRESENT,
            fields.ASK_TOTAL: _int64("ask_total"),
            fields.BID_TOTAL: _int64("bid_total"),
            fields.OPEN_INTEREST: _int64("open_interest"),
            fields.PRICE: _int64("price_ticks"),
            fields.UPPER_LIMIT: _int64("upper_limit_ticks"),
            fields.LOWER_LIMIT: _int64("lower_limit_ticks"),
            fields.MARGIN: Column("margin", pa.float64()),
            fields.RATE: Column("rate", pa.float64()),
        },
        other_columns=(_TEXT, *_PRICE_STEP, _WALL_OFFSET),
        views={"stats": _count_stats, "messages": _count_messages},
    ),
    StreamType.ORD_LOG: _stream_table(
        "qsh_ordlog",
        {
            fields.PRESENT: _PRESENT,
            fields.FLAGS: Column("flags", pa.uint16(), DICTIONARY),
            fields.ORDER_ID: _int64("order_id", SPLIT),
            fields.PRICE: _int64("price_ticks", SPLIT),
            fields.AMOUNT: _int64("amount", SPLIT),
            # These four are null except on a fill.
            fields.REST: _int64("rest", SPLIT, nullable=True),
            fields.DEAL_ID: _int64("deal_id", nullable=True),
            fields.DEAL_PRICE: _int64("deal_price_ticks", nullable=True),
            fields.OPEN_INTEREST: _int64("open_interest", nullable=True),
            fields.IS_TRADE: Column("is_trade", pa.bool_(), PLAIN),
        },
        other_columns=(*_PRICE_STEP, _WALL_OFFSET),
        views={"orders": every_row, "trades": _count_trades, BOOK: every_row},
        passes_through={"orders": _ONLY_TIMES},
        fallback_views=frozenset({"trades"}),
    ),
}

# The best bid and ask, with a row whenever either changes. The columns are in the order of `Tops.values`.
_TOP = (_int64("bid_ticks"), _int64("bid_size", SPLIT), _int64("ask_ticks"), _int64("ask_size", SPLIT))
TOP_COLUMNS = tuple(column.name for column in _TOP)
TOP_TABLES = {
    StreamType.QUOTES: StoredTable(
        "qsh_quotes_top",
        "qsh",
        (*_LEADING, *_TOP, *_PRICE_STEP),
        views={"quotes": every_row},
        passes_through={"quotes": _ONLY_TIMES},
        constants=_size_step_columns,
        derived=True,
    ),
    StreamType.ORD_LOG: StoredTable(
        "qsh_ordlog_top",
        "qsh",
        (*_LEADING, *_TOP, *_PRICE_STEP),
        views={"quotes": every_row},
        passes_through={"quotes": _ONLY_TIMES},
        fallback_views=frozenset({"quotes"}),
        constants=_size_step_columns,
        derived=True,
    ),
}

# A turn is a level going over to the other side. This has its removal, which the file leaves unsaid.
TURNS_TABLE = StoredTable(
    "qsh_quotes_turns",
    "qsh",
    (*_LEADING, _int64("price_ticks"), Column("side", pa.int8()), _RECEIVE_LAG, *_PRICE_STEP),
    views={"depth": every_row},
    passes_through={"depth": _ONLY_TIMES},
    derived=True,
)

STORED_TABLES = (*(table.stored for table in STREAM_TABLES.values()), *TOP_TABLES.values(), TURNS_TABLE)
