"""Exports of a query or a data frame."""

import datetime as dt
from pathlib import Path

import pandas as pd
import polars as pl
import pytest

from ingest import (
    Lake,
    write_file,
)
from tests.support.builders.qsh import (
    BUY,
    END,
    FILL,
    SELL,
    ordlog,
)
from tests.support.exports import (
    SOURCES,
    export_query,
    select_bar,
    select_trade,
)
from tests.support.helpers import MONDAY, ingested, put, rows, view_of


def test_a_csv_becomes_metastock_with_no_lake(ticklake):
    put("bars.csv", "Date,Open,High,Low,Close,Volume\n2024-03-05,2,3,1,2.5,20\n2024-03-04,1,2,0.57,1.5,10\n")
    ticklake(
        "export",
        "out",
        "--format",
        "metastock",
        "--query",
        "FROM 'bars.csv'",
        "--instrument",
        "007",
        "--timeframe",
        "1d",
    )
    assert view_of("out", "bars", "instrument date low") == [
        ("007", dt.date(2024, 3, 4), 0.57),
        ("007", dt.date(2024, 3, 5), 1),
    ]
    assert not Path("lake").exists()


def test_a_query_may_have_32_bit_prices_and_columns_of_its_own():
    assert export_query("a.stchx", select_bar(close="0.57::FLOAT", adjusted=1)).notes == [
        "stchx has no place for adjusted, price, size"
    ]
    assert view_of("a.stchx", "bars", "close") == [(0.57,)]


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_data_frame_is_written_with_no_lake(frame):
    moment = dt.datetime(2024, 3, 4, 10, tzinfo=dt.UTC)
    write_file(
        "a.qsh", frame({"ts": [moment], "instrument": ["X"], "price": [125.92], "size": [3], "side": ["buy"]})
    )
    assert view_of("a.qsh", "trades", "ts price side") == [(moment, 125.92, "buy")]


def test_a_frames_nanoseconds_are_kept_whatever_its_zone():
    moment = pd.Timestamp("2024-03-04 13:00:00.123456789+03:00")
    row = {
        "ts": moment,
        "instrument": "X",
        "action": "add",
        "side": "bid",
        "price": 1,
        "size": 1,
        "order_id": 1,
    }
    write_file("2024-03-04.qrsdp", pd.DataFrame([row]))
    assert view_of("2024-03-04.qrsdp", "orders", "unix_ns") == [(moment.value,)]


def test_a_query_of_trades_becomes_bars_with_a_timeframe():
    Lake().export(
        "a.stchx", query=f"{select_trade(price=2)} UNION ALL {select_trade(price=1, size=3)}", timeframe="1d"
    )
    assert view_of("a.stchx", "bars", "unix_ns open close volume") == [(MONDAY * 10**9, 2, 1, 4)]


def test_an_order_log_through_a_query_says_that_it_loses_its_trades_and_how_to_keep_them():
    lake = ingested(SOURCES["ordlog"]())
    assert "none of its trades" in lake.export("query.qsh", query="FROM orders").notes[0]
    assert rows(ingested("query.qsh", lake="second"), "FROM trades") == []
    assert lake.export("flags.qsh", instrument="SBER").notes == []
    assert view_of("flags.qsh", "trades", "price size") == [(125.9, 2)]
    assert lake.export("adds.qsh", query="FROM orders WHERE action = 'add'").notes == []


def test_an_order_log_through_a_query_says_that_qrsdp_doubles_its_trades():
    log = ordlog((0, FILL | SELL, 2, 100, 2, 70), (0, FILL | BUY | END, 1, 100, 2, 70))
    lake = ingested(put("a.qsh", log))
    assert "`trades` are doubled" in lake.export("both", format="qrsdp", query="FROM orders").notes[0]
    assert len(view_of("both", "trades", "size")) == 2
    report = lake.export("bids", format="qrsdp", query="FROM orders WHERE side = 'bid'")
    assert "doubled" not in " ".join(report.notes)
