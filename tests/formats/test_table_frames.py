"""Data frames as tables, and tables typed for a query."""

import datetime as dt
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from ingest import FormatError, ReadOptions, UsageError, write_file
from ingest.formats import gzipped, unpacking
from ingest.formats.inputs import FileTree
from ingest.formats.table import spool
from ingest.formats.table.input import lines
from ingest.formats.table.typed_table import read_typed
from ingest.storage.location import Location
from tests.support.helpers import failure, put, view_of

START = 1_705_311_000_123_456_789


def spooled(data):
    spool(data, path := Path("frame.parquet"))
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
    frame = pd.DataFrame({"price": [Decimal("0.1")], "size": 0.001}, pd.to_datetime([START]))
    frame["date"] = frame.index.date
    assert view_of(spooled(frame), "trades", "unix_ns price size") == [(START, 0.1, 0.001)]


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
def test_typed_times(when):
    path = spooled(pa.table(when | {"price": [1], "size": [1], "tags": [["a"]]}))
    assert view_of(path, "trades", "unix_ns") == [(1_705_311_000_500_000_000,)]


def test_a_float_that_has_lost_digits_is_refused():
    trade = {"ts": [START], "price": [1], "size": [1]}
    assert "row 1, column 'ts'" in failure(spooled(pa.table(trade | {"ts": [float(START)]})))
    assert "column 'trade_id'" in failure(spooled(pa.table(trade | {"trade_id": [float(START)]})))


def test_a_cut_parquet_file_is_refused():
    path = spooled(pa.table({"ts": [START], "price": [1], "size": [1]}))
    assert "damaged or cut short" in failure(put(path, path.read_bytes()[:-20]))


def test_other_things_than_tables_are_refused():
    with pytest.raises(UsageError, match="not a list"):
        spooled([1, 2])


TIMES = pd.to_datetime([START, START + 10**9])
TRADE = {"price": [1.5, 2.5], "size": [1, 2]}


def test_an_index_that_may_hold_symbols_is_never_dropped():
    one = pd.DataFrame(TRADE, TIMES)
    both = pd.concat({"A": one, "B": one})
    assert "several symbols" in failure(spooled(both))
    assert "several symbols" in failure(put("a.csv", both.to_csv()))
    both.to_parquet("a.parquet")
    assert "several symbols" in failure("a.parquet")
    with pytest.raises(UsageError, match="rename_axis"):
        spooled(pd.concat({7203: one, 6758: one}))
    named = spooled(both.rename_axis(["symbol", None]))
    assert view_of(named, "trades", "instrument") == [("A",), ("A",), ("B",), ("B",)]
    assert len(view_of(spooled(pd.concat({"A": one})), "trades", "price")) == 2


@pytest.mark.parametrize("zones", [(None, None), ("UTC", "UTC"), ("UTC", "Asia/Tokyo")])
def test_a_column_of_timestamp_objects_keeps_its_nanoseconds(zones):
    times = pd.Series([pd.Timestamp(START, tz=zone) for zone in zones], dtype=object)
    assert view_of(spooled(pd.DataFrame(TRADE | {"ts": times})), "trades", "unix_ns") == [(START,)] * 2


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
    frame = pd.DataFrame(TRADE | {"ts": TIMES.floor("s"), "instrument": "A", "other": cells})
    assert view_of(spooled(frame), "trades", "price") == [(1.5,), (2.5,)]
    assert write_file("a.qsh", frame).notes == ["qsh has no place for other"]


def test_such_a_column_is_refused_where_it_is_read():
    assert "row 2, column 'price'" in failure(spooled(pd.DataFrame({"price": [1, "@"], "size": 1}, TIMES)))
    far = pd.DataFrame(TRADE | {"ts": [pd.Timestamp("9999-12-31")] * 2})
    assert "1678 to 2262" in failure(spooled(far))


@pytest.mark.parametrize("is_flat", [False, True])
def test_a_level_of_tickers_in_the_columns_becomes_the_instrument(is_flat):
    names = pd.MultiIndex.from_product(
        [["Open", "High", "Low", "Close"], ["A", "B"]], names=["Price", "Ticker"]
    )
    frame = pd.DataFrame(
        [[1, 10] * 4, [2, 20] * 4], pd.date_range("2024-01-15", periods=2, name="Date"), names
    )
    found = view_of(spooled(frame.reset_index() if is_flat else frame), "bars", "instrument close")
    assert sorted(found) == [("A", 1), ("A", 2), ("B", 10), ("B", 20)]
    with pytest.raises(UsageError, match="several levels"):
        spooled(frame.rename_axis(columns=[None, None]))


def columns_of(text, **options):
    place = Location.of(put("a.csv", text))
    return read_typed(FileTree(place).find(place.path), ReadOptions(**options)).rows.read_all()


def test_typed_keeps_names_and_needs_no_view():
    found = columns_of("Ticker;Datum;Code;Count;Ratio;Remark;Close\nF;15.01.2024;007;3;0,5;T;1.234,5\n")
    assert found.to_pylist() == [
        {
            "Ticker": "F",
            "Datum": dt.date(2024, 1, 15),
            "Code": "007",
            "Count": 3,
            "Ratio": 0.5,
            "Remark": "T",
            "Close": 1234.5,
        }
    ]


def test_typed_judges_the_whole_file(monkeypatch):
    monkeypatch.setattr(unpacking, "BLOCK_BYTES", 97)
    monkeypatch.setattr(gzipped, "BLOCK_BYTES", 97)
    monkeypatch.setattr(lines, "BLOCK_BYTES", 500)
    text = "ts,a,b,c\n" + "01/02/2024,1,1,1\n" * 600 + "13/02/2024 10:00:00.000000001,1.25,x,2\n"
    found = columns_of(text)
    assert found.schema.types == [pa.timestamp("ns", "UTC"), pa.float64(), pa.string(), pa.int64()]
    assert found["ts"].cast(pa.int64()).to_pylist()[-2:] == [1_706_745_600 * 10**9, 1_707_818_400 * 10**9 + 1]
    assert found["a"].to_pylist() == [1] * 600 + [1.25]


def test_typed_leaves_date_and_time_apart_and_turns_the_newest_first_round():
    found = columns_of("Date,Time,price\n20240115,93001,3\n20240115,93000,2\n20240115,93000,1\n")
    assert found["price"].to_pylist() == [1, 2, 3]
    assert found.to_pylist()[0] == {"Date": dt.date(2024, 1, 15), "Time": dt.time(9, 30), "price": 1}


def test_typed_makes_a_date_of_midnight_beside_a_time():
    found = columns_of("Date,Time\n2024-01-15 00:00:00,09:30\n", timezone="Asia/Tokyo")
    assert found.to_pylist() == [{"Date": dt.date(2024, 1, 15), "Time": dt.time(9, 30)}]


def test_typed_takes_the_zone_and_a_layouts_names():
    found = columns_of("20240115 093000;10.5;10.25;10.5;3\n", timezone="Europe/Moscow")
    assert found.column_names == ["ts", "price", "column2", "column3", "size"]
    assert found["ts"].to_pylist() == [dt.datetime(2024, 1, 15, 6, 30, tzinfo=dt.UTC)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("date,close\n15/01/24,1\n", "--date-format"),
        ("date,close\n01/02/2024,1\n", "--date-format"),
        ("date;volume\n2024-01-15;1.500\n", "--decimal"),
        ("date,close\n2024-01-15,1\n2024-01-16,ten\n", "line 3, column 'close': 'ten'"),
    ],
)
def test_typed_refuses_what_ingest_does(text, cause):
    with pytest.raises(FormatError, match=cause):
        columns_of(text)


def test_typed_leaves_other_doubtful_columns_as_text():
    found = columns_of("date;close;expiry;lot\n2024-01-15;1;01/02/2024;1.500\n")
    assert found.select(["expiry", "lot"]).to_pylist() == [{"expiry": "01/02/2024", "lot": "1.500"}]


def test_typed_drops_bars_of_nothing_and_keeps_a_column_of_na():
    text = "Date,Root,Open,High,Low,Close\n2024-01-15,NA,1,1,1,1\n2024-01-16,NA,null,null,null,null"
    assert columns_of(text).select(["Root", "Close"]).to_pylist() == [{"Root": "NA", "Close": 1}]
