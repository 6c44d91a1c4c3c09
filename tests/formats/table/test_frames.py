"""Data frames and Arrow data as tables."""

import datetime as dt
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from ingest import UsageError, write_file
from ingest.formats.table import spool
from tests.support.helpers import failure, put, view_of

START_NS = 1_705_311_000_123_456_789
TWO_TIMES = pd.to_datetime([START_NS, START_NS + 10**9])
TWO_TRADES = {"price": [1.5, 2.5], "size": [1, 2]}


def spooled(data):
    """Write a frame as the Parquet file that ingest reads, and return its path."""
    path = Path("frame.parquet")
    spool(data, path)
    return path


def test_the_same_rows_give_the_same_bytes():
    count = 150_000
    columns = {
        "ts": pd.date_range("2024-01-15", periods=count, freq="s", tz="UTC"),
        "symbol": np.resize(["A", "BB"], count),
        "price": np.resize([0.57, np.nan, 2], count),
        "size": np.arange(count),
    }
    frame = pd.DataFrame(columns)
    arrow = pa.Table.from_pandas(frame)
    forms = [
        frame.set_index("ts"),
        frame.set_index("ts").rename_axis(None),
        frame.set_axis(np.arange(count)[::-1] * 2),
        frame.astype({"symbol": "category", "price": "f4", "size": "i4", "ts": "datetime64[ms, UTC]"}),
        arrow.to_reader(777),
        pl.from_arrow(arrow).with_columns(pl.col("price").fill_null(float("nan"))),
        pl.from_arrow(arrow).with_columns(pl.col("symbol").cast(pl.Categorical)),
    ]
    expected = spooled(frame).read_bytes()
    assert [spooled(form).read_bytes() == expected for form in forms] == [True] * len(forms)
    assert spooled(frame.assign(size=1)).read_bytes() != expected


def test_an_index_keeps_its_nanoseconds_beside_a_column_of_dates():
    frame = pd.DataFrame({"price": [Decimal("0.1")], "size": 0.001}, pd.to_datetime([START_NS]))
    frame["date"] = frame.index.date
    assert view_of(spooled(frame), "trades", "unix_ns price size") == [(START_NS, 0.1, 0.001)]


def test_daily_bars_keep_the_dates_of_their_own_zone():
    days = pd.date_range("2024-01-15", periods=2, tz="Asia/Tokyo", name="Date")
    frame = pd.DataFrame(dict.fromkeys(["Open", "High", "Low", "Close"], 1), days)
    assert view_of(spooled(frame), "bars", "date unix_ns timeframe") == [
        (dt.date(2024, 1, 15), days[0].value, "1d"),
        (dt.date(2024, 1, 16), days[1].value, "1d"),
    ]


@pytest.mark.parametrize(
    "when",
    [
        {"date": [dt.date(2024, 1, 15)], "time": [dt.time(9, 30, 0, 500_000)]},
        {"date": [20240115], "time": [dt.timedelta(hours=9.5, seconds=0.5)]},
        {"time": [1705311000.5]},
        {"time": [1705311000500]},
        {"time": [Decimal("1705311000.5")]},
    ],
)
def test_a_time_may_have_any_of_arrows_types(when):
    path = spooled(pa.table(when | {"price": [1], "size": [1], "tags": [["a"]]}))
    assert view_of(path, "trades", "unix_ns") == [(1_705_311_000_500_000_000,)]


def test_a_float_that_has_lost_digits_is_refused():
    trade = {"ts": [START_NS], "price": [1], "size": [1]}
    assert "row 1, column 'ts'" in failure(spooled(pa.table(trade | {"ts": [float(START_NS)]})))
    assert "column 'trade_id'" in failure(spooled(pa.table(trade | {"trade_id": [float(START_NS)]})))


def test_a_cut_parquet_file_is_refused():
    path = spooled(pa.table({"ts": [START_NS], "price": [1], "size": [1]}))
    assert "damaged or cut short" in failure(put(path, path.read_bytes()[:-20]))


def test_other_things_than_tables_are_refused():
    with pytest.raises(UsageError, match="not a list"):
        spooled([1, 2])


def test_an_index_that_may_hold_symbols_is_never_dropped():
    trades = pd.DataFrame(TWO_TRADES, TWO_TIMES)
    both = pd.concat({"A": trades, "B": trades})
    assert "several symbols" in failure(spooled(both))
    assert "several symbols" in failure(put("a.csv", both.to_csv()))
    both.to_parquet("a.parquet")
    assert "several symbols" in failure("a.parquet")
    with pytest.raises(UsageError, match="rename_axis"):
        spooled(pd.concat({7203: trades, 6758: trades}))
    named = spooled(both.rename_axis(["symbol", None]))
    assert view_of(named, "trades", "instrument") == [("A",), ("A",), ("B",), ("B",)]
    assert len(view_of(spooled(pd.concat({"A": trades})), "trades", "price")) == 2


@pytest.mark.parametrize("zones", [(None, None), ("UTC", "UTC"), ("UTC", "Asia/Tokyo")])
def test_a_column_of_timestamp_objects_keeps_its_nanoseconds(zones):
    times = pd.Series([pd.Timestamp(START_NS, tz=zone) for zone in zones], dtype=object)
    assert (
        view_of(spooled(pd.DataFrame(TWO_TRADES | {"ts": times})), "trades", "unix_ns") == [(START_NS,)] * 2
    )


@pytest.mark.parametrize(
    "cells",
    [
        [12, "@"],
        [{}, {}],
        [[{}], []],
        [pd.Timestamp("9999-12-31"), None],
        [1j, 2j],
        [2**70, 1],
        [object(), 1],
    ],
)
def test_a_column_that_is_not_read_refuses_nothing(cells):
    frame = pd.DataFrame(TWO_TRADES | {"ts": TWO_TIMES.floor("s"), "instrument": "A", "other": cells})
    assert view_of(spooled(frame), "trades", "price") == [(1.5,), (2.5,)]
    assert write_file("a.qsh", frame).notes == ["qsh has no place for other"]


def test_a_column_of_mixed_or_far_values_is_refused_where_it_is_read():
    assert "row 2, column 'price'" in failure(
        spooled(pd.DataFrame({"price": [1, "@"], "size": 1}, TWO_TIMES))
    )
    far = pd.DataFrame(TWO_TRADES | {"ts": [pd.Timestamp("9999-12-31")] * 2})
    assert "1678 to 2262" in failure(spooled(far))


@pytest.mark.parametrize("is_flat", [False, True])
def test_a_level_of_tickers_in_the_columns_becomes_the_instrument(is_flat):
    names = pd.MultiIndex.from_product(
        [["Open", "High", "Low", "Close"], ["A", "B"]], names=["Price", "Ticker"]
    )
    frame = pd.DataFrame(
        [[1, 10] * 4, [2, 20] * 4], pd.date_range("2024-01-15", periods=2, name="Date"), names
    )
    actual = view_of(spooled(frame.reset_index() if is_flat else frame), "bars", "instrument close")
    assert sorted(actual) == [("A", 1), ("A", 2), ("B", 10), ("B", 20)]
    with pytest.raises(UsageError, match="several levels"):
        spooled(frame.rename_axis(columns=[None, None]))
