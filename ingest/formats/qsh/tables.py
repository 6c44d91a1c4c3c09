"""A stored table for each stream type, and two for the top of the book. See docs/formats/qsh.md."""

import json
from collections.abc import Callable, Mapping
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
    StoredTable,
    every_row,
    leading_columns,
)
from ingest.formats.qsh import layout as f
from ingest.formats.qsh.header import VOLUME_STEP, volume_step
from ingest.formats.qsh.layout import Aux, Kind
from ingest.formats.ticks import Step

_WHEN = (*leading_columns(UTC_MS), Column("ts_recv", UTC_MS, DELTA))
_FRAME = (Column("stream", pa.uint8(), PLAIN), Column("recv_lag_ms", pa.int64(), DELTA))
_STEP = (Column("step_units", pa.int64(), DELTA), Column("step_divisor", pa.int64(), DELTA))
_EXCHANGE_TIME = Column("wall_offset_ms", pa.int64(), DELTA)
_TEXT = Column("text", pa.string())


@dataclass(frozen=True)
class StreamTable:
    stored: StoredTable
    fields: Mapping[str, int]
    """The columns that are simply a field of the kernels' records."""

    @property
    def has_exchange_time(self) -> bool:
        return _EXCHANGE_TIME.name in self.stored.names

    @property
    def has_text(self) -> bool:
        return _TEXT.name in self.stored.names


def _size_step(header: str) -> dict[str, int]:
    step = volume_step(json.loads(header)) if VOLUME_STEP in header else Step(1, 1)
    return {"size_units": step.units, "size_divisor": step.divisor}


def _table(name: str, fields: Mapping[int, Column], *more: Column, **traits: Any) -> StreamTable:
    stored = StoredTable(
        f"qsh_{name}", "qsh", (*_WHEN, *fields.values(), *more, *_FRAME), constants=_size_step, **traits
    )
    return StreamTable(stored, {column.name: field for field, column in fields.items()})


def _number(name: str, encoding: str = DELTA, nullable: bool = False) -> Column:
    return Column(name, pa.int64(), encoding, nullable)


def _nonzero(name: str, mask: int | None = None) -> Callable[[pa.RecordBatch], int]:
    return lambda batch: int(
        np.count_nonzero(to_numpy(batch[name]) & mask if mask else to_numpy(batch[name]))
    )


def _stats(batch: pa.RecordBatch) -> int:
    present = to_numpy(batch["present"])
    single = Aux.ASK_TOTAL | Aux.BID_TOTAL | Aux.OPEN_INTEREST | Aux.PRICE | Aux.RATE
    return int(np.bitwise_count(present & single).sum()) + 3 * _nonzero("present", Aux.SESSION.value)(batch)


_PRESENT = Column("present", pa.uint8(), SPLIT)
TABLES = {
    Kind.QUOTES: _table(
        "quotes",
        {
            f.PRICE: _number("price_ticks"),
            f.AMOUNT: _number("volume", DICTIONARY),
            f.SIDE: Column("side", pa.int8(), DICTIONARY),
            f.LEVELS_LEFT: Column("levels_left", pa.int32(), SPLIT),
        },
        *_STEP,
        views={"depth": _nonzero("levels_left"), BOOK: every_row},
        complete_since={"depth": 2},
    ),
    Kind.DEALS: _table(
        "deals",
        {
            f.PRESENT: _PRESENT,
            f.DEAL_ID: _number("deal_id"),
            f.ORDER_ID: _number("order_id"),
            f.PRICE: _number("price_ticks"),
            f.AMOUNT: _number("volume", DICTIONARY),
            f.OPEN_INTEREST: _number("open_interest"),
        },
        *_STEP,
        _EXCHANGE_TIME,
        views={"trades": every_row},
    ),
    Kind.OWN_ORDERS: _table(
        "own_orders",
        {
            f.FLAGS: Column("flags", pa.uint8()),
            f.ORDER_ID: _number("order_id"),
            f.PRICE: _number("price_ticks"),
            f.AMOUNT: _number("amount", DICTIONARY),
        },
        *_STEP,
        views={"own_orders": every_row},
    ),
    Kind.OWN_TRADES: _table(
        "own_trades",
        {
            f.DEAL_ID: _number("deal_id"),
            f.ORDER_ID: _number("order_id"),
            f.PRICE: _number("price_ticks"),
            f.AMOUNT: _number("amount", DICTIONARY),
        },
        *_STEP,
        _EXCHANGE_TIME,
        views={"own_trades": every_row},
    ),
    Kind.MESSAGES: _table(
        "messages",
        {f.LOCAL_TICKS: _number("local_ticks"), f.LEVEL: Column("level", pa.uint8())},
        _TEXT,
        views={"messages": every_row},
    ),
    Kind.AUX_INFO: _table(
        "auxinfo",
        {
            f.PRESENT: _PRESENT,
            f.ASK_TOTAL: _number("ask_total"),
            f.BID_TOTAL: _number("bid_total"),
            f.OPEN_INTEREST: _number("open_interest"),
            f.PRICE: _number("price_ticks"),
            f.UPPER_LIMIT: _number("upper_limit_ticks"),
            f.LOWER_LIMIT: _number("lower_limit_ticks"),
            f.MARGIN: Column("margin", pa.float64()),
            f.RATE: Column("rate", pa.float64()),
        },
        _TEXT,
        *_STEP,
        _EXCHANGE_TIME,
        views={"stats": _stats, "messages": _nonzero("present", Aux.TEXT.value)},
    ),
    Kind.ORD_LOG: _table(
        "ordlog",
        {
            f.PRESENT: _PRESENT,
            f.FLAGS: Column("flags", pa.uint16(), DICTIONARY),
            f.ORDER_ID: _number("order_id", SPLIT),
            f.PRICE: _number("price_ticks", SPLIT),
            f.AMOUNT: _number("amount", SPLIT),
            # These four are null except on a fill.
            f.REST: _number("rest", SPLIT, nullable=True),
            f.DEAL_ID: _number("deal_id", nullable=True),
            f.DEAL_PRICE: _number("deal_price_ticks", nullable=True),
            f.OPEN_INTEREST: _number("open_interest", nullable=True),
            f.IS_TRADE: Column("is_trade", pa.bool_(), PLAIN),
        },
        *_STEP,
        _EXCHANGE_TIME,
        views={"orders": every_row, "trades": _nonzero("is_trade"), BOOK: every_row},
        fallback_views=frozenset({"trades"}),
    ),
}

TOP_FIELDS = ("bid_ticks", "bid_size", "ask_ticks", "ask_size")
_TOP = (*_WHEN, *(_number(name, DELTA if name.endswith("ticks") else SPLIT) for name in TOP_FIELDS), *_STEP)
TOPS = {
    Kind.QUOTES: StoredTable(
        "qsh_quotes_top", "qsh", _TOP, {"quotes": every_row}, constants=_size_step, derived=True
    ),
    Kind.ORD_LOG: StoredTable(
        "qsh_ordlog_top",
        "qsh",
        _TOP,
        {"quotes": every_row},
        frozenset({"quotes"}),
        constants=_size_step,
        derived=True,
    ),
}
# The removal that a file leaves unsaid when a level goes over to the other side.
TURNS = StoredTable(
    "qsh_quotes_turns",
    "qsh",
    (*_WHEN, _number("price_ticks"), Column("side", pa.int8()), _number("recv_lag_ms"), *_STEP),
    {"depth": every_row},
    derived=True,
)
