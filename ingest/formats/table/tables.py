"""One stored table for each view that a table can fill. They have the view's own columns."""

import pyarrow as pa

from ingest.common.arrays import LABEL
from ingest.common.tables import BOOK, DELTA, PLAIN, UTC_NS, Column, StoredTable, every_row, leading_columns

PRICES = ("open", "high", "low", "close", "price", "bid_price", "ask_price")
SIZES = ("volume", "open_interest", "size", "bid_size", "ask_size")
ORDER_ID = pa.decimal128(38, 0)  # some are negative, and some need all of 64 bits


def _numbers(*names: str) -> tuple[Column, ...]:
    return tuple(Column(name, pa.float64(), nullable=True) for name in names)


def _table(view: str, *columns: Column, feeds: tuple[str, ...] = ()) -> StoredTable:
    views = dict.fromkeys((view, *feeds), every_row)
    return StoredTable(f"table_{view}", "table", (*leading_columns(UTC_NS), *columns), views)


_SIDE = Column("side", LABEL, nullable=True)
_RECEIVED = Column("ts_recv", UTC_NS, DELTA, nullable=True)
TABLES = {
    "bars": _table(
        "bars",
        Column("timeframe", LABEL),
        Column("basis", LABEL),
        *_numbers("open", "high", "low", "close", "volume", "open_interest"),
    ),
    "trades": _table(
        "trades",
        *_numbers("price", "size"),
        _SIDE,
        Column("trade_id", pa.int64(), DELTA, nullable=True),
        *_numbers("open_interest"),
        _RECEIVED,
    ),
    "quotes": _table("quotes", *_numbers("bid_price", "bid_size", "ask_price", "ask_size"), _RECEIVED),
    "depth": _table("depth", _SIDE, *_numbers("price", "size"), _RECEIVED, feeds=(BOOK,)),
    "orders": _table(
        "orders",
        Column("action", LABEL),
        _SIDE,
        *_numbers("price", "size"),
        Column("order_id", ORDER_ID, PLAIN, nullable=True),
        _RECEIVED,
    ),
}
REQUIRED = {
    "bars": ("open", "high", "low", "close"),
    "trades": ("price",),
    "quotes": ("bid_price", "ask_price"),
    "depth": ("side", "price", "size"),
    "orders": ("action", "side", "price", "size"),
}
