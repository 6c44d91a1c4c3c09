"""Small sources and one-row queries for the tests of exports."""

from ingest import (
    Lake,
    WriteOptions,
)
from tests.support.builders import metastock as ms
from tests.support.builders import ute
from tests.support.builders.qrsdp import events, qrsdp
from tests.support.builders.qsh import (
    ADD,
    BUY,
    CANCELED,
    END,
    FILL,
    FLOW_START,
    HOUR_MS,
    MOVED,
    SELL,
    SNAPSHOT,
    deals,
    growing,
    header,
    leb,
    ordlog,
    quotes,
)
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import DAY, MONDAY, put

LOSSY = WriteOptions(allow_loss=True)
LOG = [
    (0, FLOW_START | ADD | BUY | END | SNAPSHOT, 1, 12_590, 5),
    (10, ADD | SELL, 2, 12_590, 2),
    (-3, FILL | SELL, 2, 12_590, 2, 70),
    (0, FILL | BUY | END, 1, 12_590, 2, 70),
    (20 * HOUR_MS, CANCELED | BUY | END | MOVED, 1, 12_590, 3),
]
DEALS = [(10, 1, 12_592, 3), (0, 2, 12_591, 4), (61_000, 1, 12_600, 5)]
DEPTH = [(0, [(12_590, -5), (12_592, 3)]), (0, [(12_590, -6)]), (7, [(12_592, 0), (12_593, 1)])]
# By name, a function that writes a small source and returns its path.
SOURCES = {
    "stchx": lambda: put(
        "in/a.stchx",
        stchx([(MONDAY + n * DAY, 0.57, 125.92, 0.1, 3.3, 1e6) for n in range(3)], timeframe=b"1d"),
    ),
    "months": lambda: put(
        "in/a.stchx", stchx([*bars(1, MONDAY - 32 * DAY), *bars(1, MONDAY - 3 * DAY)], timeframe=b"1M")
    ),
    "metastock": lambda: ms.one((1240304, 93000, 0.57, 2, 0.5, 1, 9), period=b"I", minutes=5, bits=0xBF),
    "qrsdp": lambda: put("in/SIM/2024-03-04.qrsdp", qrsdp(events(12, step=10**6))),
    "deals": lambda: put("in/a.qsh", deals(*DEALS)),
    "quotes": lambda: put("in/a.qsh", quotes(*DEPTH)),
    "ordlog": lambda: put("in/a.qsh", ordlog(*LOG)),
    "auxinfo": lambda: put("in/a.qsh", header(0x60) + growing(5) + bytes([8]) + leb(123_456_789_012)),
    "ute": lambda: put(
        "in/a.ute",
        ute.ute(
            ute.tick(13, ute.m30(150_100), ute.m30(4, 2))
            + ute.tick(14, ute.m30(150_200), ute.m30(1, 2))
            + ute.TRADE
        ),
    ),
}
OHLC = "timeframe, open, high, low, close"
ORDER = "action, side, price, size, order_id"


def select_trade(**changes):
    """Return a query of one trade. Each change is the SQL of a column."""
    columns = {"ts": "TIMESTAMP '2024-03-04 10:00'", "instrument": "'X'", "price": 1.5, "size": 1} | changes
    return "SELECT " + ", ".join(f'{expression} AS "{name}"' for name, expression in columns.items())


def select_bar(**changes):
    """Return a query of one daily bar."""
    values = {
        "ts": "DATE '2024-03-04'",
        "timeframe": "'1d'",
        "open": 1,
        "high": 1,
        "low": 1,
        "close": 1,
        "volume": 1,
    }
    return select_trade(**values | changes)


def select_order(**changes):
    """Return a query of one order."""
    return select_trade(**{"action": "'add'", "side": "'bid'", "order_id": 1} | changes)


def export_query(out, query, options=None):
    """Export a query with no lake. An `out` with no extension is a folder, named after its format."""
    return Lake().export(out, options, query=query, format=None if "." in out else out)
