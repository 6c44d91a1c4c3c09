"""The stored tables: one for each view that a table can fill, with that view's columns."""

from dataclasses import replace

import pyarrow as pa

from ingest.common.arrays import LABEL
from ingest.common.tables import (
    BOOK,
    DELTA,
    PLAIN,
    UTC_NS,
    Column,
    PassThrough,
    StoredTable,
    every_row,
    leading_columns,
)

BAR_PRICES = ("open", "high", "low", "close")
PRICES = (*BAR_PRICES, "price", "bid_price", "ask_price")
SIZES = ("volume", "open_interest", "size", "bid_size", "ask_size")
ORDER_ID = pa.decimal128(38, 0)  # some are negative, and some need all of 64 bits


def _number_columns(*names: str) -> tuple[Column, ...]:
    return tuple(Column(name, pa.float64(), nullable=True) for name in names)


def _stored_table(view: str, *columns: Column, other_views: tuple[str, ...] = ()) -> StoredTable:
    views = dict.fromkeys((view, *other_views), every_row)
    passes_through = {view: PassThrough(tuple(column.name for column in columns))}
    return StoredTable(f"table_{view}", "table", (*leading_columns(UTC_NS), *columns), views, passes_through)


_SIDE = Column("side", LABEL, nullable=True)
_RECEIVED = Column("ts_recv", UTC_NS, DELTA, nullable=True)
TABLES = {
    "bars": _stored_table(
        "bars",
        Column("timeframe", LABEL),
        Column("basis", LABEL),
        *_number_columns("open", "high", "low", "close", "volume", "open_interest"),
    ),
    "trades": _stored_table(
        "trades",
        *_number_columns("price", "size"),
        _SIDE,
        Column("trade_id", pa.int64(), DELTA, nullable=True),
        *_number_columns("open_interest"),
        _RECEIVED,
    ),
    "quotes": _stored_table(
        "quotes", *_number_columns("bid_price", "bid_size", "ask_price", "ask_size"), _RECEIVED
    ),
    "depth": _stored_table("depth", _SIDE, *_number_columns("price", "size"), _RECEIVED, other_views=(BOOK,)),
    "orders": _stored_table(
        "orders",
        Column("action", LABEL),
        _SIDE,
        *_number_columns("price", "size"),
        Column("order_id", ORDER_ID, PLAIN, nullable=True),
        _RECEIVED,
    ),
}
"""The stored table of each view."""
REMOVALS_TABLE = replace(TABLES["depth"], name="table_depth_removals", derived=True)
"""A row of size 0 for each level that rests when a new snapshot begins."""
REQUIRED_COLUMNS = {
    "bars": BAR_PRICES,
    "trades": ("price",),
    "quotes": ("bid_price", "ask_price"),
    "depth": ("side", "price", "size"),
    "orders": ("action", "side", "price", "size"),
}
"""The columns, besides a time, that a table must have to fill each view."""
