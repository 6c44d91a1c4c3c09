"""Tables as sources of a lake, data frames, `convert`, and the files that a query names."""

import gzip
import json
from pathlib import Path

import pandas as pd
import polars as pl
import pytest

from ingest import (
    ExportError,
    FormatError,
    Lake,
    ReadOptions,
    TicklakeWarning,
    UsageError,
    WriteOptions,
    convert,
    open_file,
    write_file,
)
from tests.support.builders.qsh import all_streams
from tests.support.builders.stchx import bars, stchx
from tests.support.builders.table import BARS_HEADER, VENDOR_BARS, VENDOR_TRADES, unix_ns
from tests.support.helpers import MONDAY, outcomes, put, rows, value, view_of

DAILY = BARS_HEADER + "2024-03-04,1,1,1,1,1\n2024-03-05,2,2,2,2,2\n"


def trades(count, price=1.0):
    times = pd.date_range("2024-03-04 10:00:00.123456789", periods=count, freq="1s", tz="UTC")
    return pd.DataFrame({"ts": times, "instrument": "A", "price": price, "size": 0.001})


def test_a_table_is_a_source_like_any_other(lake, ticklake):
    put("in/A.csv", DAILY.replace("volume", "remark"))
    assert lake.ingest("in").unrelated == 1
    assert "does not have: remark" in ticklake("ingest", "in/*.csv", "--strict", "--prefix", "x:").err
    put("in/A.csv.gz", gzip.compress(Path("in/A.csv").read_bytes()))
    assert outcomes(lake.ingest("in/*", ReadOptions(prefix="x:"))) == ["unchanged", "copy"]
    assert outcomes(lake.ingest(put("in/A.csv", DAILY), ReadOptions(prefix="x:"))) == ["replaced"]
    assert rows(Lake("lake", as_of=1), "SELECT DISTINCT instrument, volume FROM bars") == [("x:A", None)]
    assert lake.export("o.stchx", source="in/A.csv").rows == 2
    assert "timeframe" in ticklake("inspect", "in/A.csv").out
    assert "sql" in ticklake("export", "o.parquet", "--source", "in/A.csv", status=2).err


def test_a_frames_name_is_its_identity(lake):
    assert outcomes(lake.write(trades(3), source="one")) == ["ingested"]
    assert outcomes(lake.write(pl.from_pandas(trades(3)), source="one")) == ["unchanged"]
    assert rows(lake, "SELECT min(unix_ns) % 1000, max(size) FROM trades") == [(789, 0.001)]
    with pytest.warns(TicklakeWarning, match="overlaps"):
        assert outcomes(lake.write(trades(3), source="one/two")) == ["ingested"]
    lake.remove("one")
    assert outcomes(lake.write(trades(4, 2.0), source="one/two")) == ["replaced"]
    with pytest.warns(TicklakeWarning, match="--force"):
        assert not lake.write(trades(1), source="one/two").ok
    lake.write(trades(1).drop(columns="instrument"), source="one/two", force=True)
    assert value(lake, "SELECT list(instrument) FROM trades") == ["one/two"]
    assert lake.restore(1).warnings == []


def test_a_frame_in_the_wrong_place_or_shape_says_what_to_do(lake):
    with pytest.raises(UsageError, match=r"Lake\.write"):
        lake.ingest(trades(1))
    with pytest.raises(FormatError, match="mine: "):
        lake.write(trades(1).drop(columns="price"), source="mine")


@pytest.mark.slow
def test_convert_goes_from_anything_to_any_target(ticklake):
    ticklake("convert", put("a.csv", DAILY), "ms", "--format", "metastock", "--instrument", "ACME")
    assert view_of("ms", "bars", "instrument timeframe close") == [("ACME", "1d", 1), ("ACME", "1d", 2)]
    ticklake("convert", "ms", "w.stchx", "--timeframe", "1w")
    assert view_of("w.stchx", "bars", "instrument timeframe volume") == [("ACME", "1w", 3)]
    convert(put("one.csv", BARS_HEADER + "2024-03-04 10:00,1,1,1,1,1\n"), "one.stchx", timeframe="5m")
    assert view_of("one.stchx", "bars", "timeframe") == [("5m",)]
    convert(put("all.qsh", all_streams()), "same.qsh")
    assert Path("same.qsh").read_bytes() == all_streams()
    put("in/a", stchx(bars(2), b"A"))
    put("in/b", stchx(bars(3), b"B"))
    assert convert("in", "b.stchx", instrument="B").rows == 3
    assert "input" in ticklake("convert", "w.stchx", "w.stchx", "--force", status=1).err
    put("bad.csv", DAILY.replace("2,2,2", "x,2,2"))
    assert "line 3" in ticklake("convert", "bad.csv", "o.ute", status=1).err
    assert not Path("lake").exists()


def bars_by_query(text, query="FROM 'in.csv'", options=None, **keywords):
    """Export a query over a CSV text as MetaStock, and return each bar's instrument, minute and close."""
    put("in.csv", text)
    keywords = {"instrument": "A", "timeframe": "1d"} | keywords
    Lake().export("o", options, format="metastock", query=query, force=True, **keywords)
    exported = open_file("o").read().to_list()
    return [(bar["instrument"], f"{bar['ts']:%Y-%m-%d %H:%M}", bar["close"]) for bar in exported]


def test_a_bare_file_in_a_query_is_typed_by_the_rules_of_ingest():
    ambiguous_date = BARS_HEADER + "15/01/24,1,1,1,1,1\n"
    with pytest.raises(FormatError, match="--date-format"):
        bars_by_query(ambiguous_date)
    assert bars_by_query(ambiguous_date, read_options=ReadOptions(date_format="%d/%m/%y")) == [
        ("A", "2024-01-15 00:00", 1)
    ]
    two_symbols = "Ticker,Date,Open,High,Low,Close,Vol\nF,2024-01-02,1,1,1,1,1\nT,2024-01-02,5,5,5,5,5\n"
    assert bars_by_query(two_symbols, instrument="F") == [("F", "2024-01-02 00:00", 1)]
    joined = """FROM 'in.csv' WHERE "in".close = (SELECT max(close) FROM 'i*.csv')"""
    assert bars_by_query(two_symbols, joined, instrument=None) == [("T", "2024-01-02 00:00", 5)]
    date_and_time_apart = "<DATE>,<TIME>,<OPEN>,<HIGH>,<LOW>,<CLOSE>,<VOL>\n20240102,093000,1,1,1,1,1\n"
    assert bars_by_query(
        date_and_time_apart, options=WriteOptions(timezone="Asia/Tokyo"), timeframe="1m"
    ) == [("A", "2024-01-02 09:30", 1)]


@pytest.mark.parametrize(
    ("second", "words"), [("2024-03-04 00:01", "two bars are in one"), ("2024-03-04 00:00", "repeated")]
)
def test_a_query_neither_relabels_finer_bars_nor_repeats_a_time(second, words):
    with pytest.raises(ExportError, match=words):
        bars_by_query(f"{BARS_HEADER}2024-03-04 00:00,1,1,1,1,1\n{second},1,1,1,1,1\n")


@pytest.mark.parametrize("name", ["o.csv", "o.json"])
def test_a_bare_file_keeps_its_nanoseconds(name):
    row = {
        "ts": "2024-03-04T10:00:00.123456789Z",
        "action": "add",
        "side": "bid",
        "price": 1,
        "size": 1,
        "order_id": 1,
    }
    if name.endswith(".json"):
        put(name, json.dumps([row]))
    else:
        put(name, f"{','.join(row)}\n{','.join(map(str, row.values()))}\n")
    Lake().export("2024-03-04.qrsdp", query=f"FROM '{name}'", instrument="A")
    assert view_of("2024-03-04.qrsdp", "orders", "unix_ns") == [((MONDAY + 36_000) * 10**9 + 123_456_789,)]


@pytest.mark.slow
@pytest.mark.parametrize("vendor", VENDOR_BARS)
def test_a_query_reads_a_vendors_bars_as_ingest_does(vendor):
    text, times = VENDOR_BARS[vendor]
    _first_time, timeframe = times[0]
    Lake().export("o.stchx", query=f"FROM '{put('a.csv', text)}'", instrument="X", timeframe=timeframe)
    exported = view_of("o.stchx", "bars", "instrument unix_ns open high low close volume")
    assert exported == [("X", unix_ns(time), 10.5, 12.25, 9.75, 11.5, 1500) for time, _ in times]


def trades_by_query(text, query="FROM 'a.csv'", columns="instrument price size side", **keywords):
    """Export a query over a CSV text as QSH, and return some columns of its trades."""
    put("a.csv", text)
    Lake().export("o.qsh", WriteOptions(allow_loss=True), query=query, force=True, **keywords)
    return view_of("o.qsh", "trades", columns)


@pytest.mark.slow
@pytest.mark.parametrize("vendor", VENDOR_TRADES)
def test_a_query_reads_a_vendors_trade_as_ingest_does(vendor):
    text, fraction, side, trade_id = VENDOR_TRADES[vendor]
    text = text.replace("0.25", "3")
    exported = trades_by_query(text, columns="unix_ns price size side trade_id", instrument="X")
    assert exported == [(unix_ns(f"2024-01-15 09:30:00{fraction[:4]}"), 10.5, 3, side, trade_id)]


@pytest.mark.parametrize(
    ("names", "cells", "expected"),
    [
        ("Name,Symbol,size", "Alphabet,X,1", ("X", 12, 1, None)),
        ("code,size", "T,1", ("X", 12, 1, None)),
        ("amount,vol", "1200,100", ("X", 12, 100, None)),
        ("size,side", "1,BUY", ("X", 12, 1, "buy")),
        ("Symbol,instrument,qty,size", "Y,X,5,1", ("X", 12, 1, None)),
    ],
)
def test_a_query_chooses_among_columns_as_ingest_does(names, cells, expected):
    assert trades_by_query(f"ts,price,{names}\n2024-01-15 10:00,12,{cells}\n", instrument="X") == [expected]


def test_a_query_sees_a_files_own_words_and_names():
    text = (
        "ts,sym_root,sym_suffix,price,size,side\n2024-01-15 10:00,BRK,B,1,1,BUY\n2024-01-15 10:00,F,,2,1,S\n"
    )
    assert trades_by_query(text, "FROM 'a.csv' WHERE side = 'BUY'") == [("BRK.B", 1, 1, "buy")]
    put("symbol=Z/b.csv", "ts,price,size\n2024-01-15 10:00,1,1\n")
    assert trades_by_query("", "FROM 'symbol=*/b.csv' WHERE symbol = 'Z'") == [("Z", 1, 1, None)]


def test_the_views_own_time_wins_and_any_other_is_read_as_in_a_file():
    trade = "SELECT 'X' AS instrument, 1 AS price, 1 AS size, "
    for time in (
        "TIMESTAMP '2024-01-15 09:30' AS ts, 5 AS time, now() AS timestamp",
        "1705311000 AS unix, DATE '2024-01-15' AS date",
        "'15.01.2024 09:30' AS datetime",
        """TIMESTAMP '2024-01-15 04:30' AS "Time (ET)" """,
    ):
        assert trades_by_query("", trade + time, "unix_ns") == [(unix_ns("2024-01-15 09:30"),)]
    with pytest.raises(FormatError, match="not the date"):
        trades_by_query("", trade + "1705311000 AS unix, DATE '2020-01-15' AS date")


def test_a_query_takes_neither_quotes_nor_bars_for_trades():
    text = "ts,type,price,size\n2024-01-15 10:00,TRADE,10,1\n2024-01-15 10:00,BEST_BID,9,5\n"
    with pytest.raises(ExportError, match="'BEST_BID' is not a trade"):
        trades_by_query(text, instrument="X")
    assert trades_by_query(text, instrument="X", view="trades") == [("X", 10, 1, None)]
    with pytest.raises(ExportError, match="columns of bars"):
        trades_by_query("Date,Price,Open,High,Low,Volume\n2024-01-15,1,1,1,1,1\n", instrument="X")


def test_a_query_fills_in_metatraders_unchanged_side():
    text = "<DATE>,<TIME>,<BID>,<ASK>,<LAST>,<VOLUME>\n2024.01.15,09:30:00,1,2,,\n2024.01.15,09:30:01,,3,,\n"
    Lake().export(
        "o.ute", WriteOptions(allow_loss=True), query=f"FROM '{put('a.csv', text)}'", instrument="X"
    )
    assert view_of("o.ute", "quotes", "bid_price ask_price") == [(1, 2), (1, 3)]


@pytest.mark.parametrize("clock", ["00:00+05:30", "16:00-08:00"])
def test_a_querys_daily_bars_keep_the_written_date(clock):
    exported = bars_by_query(
        f"{BARS_HEADER}2024-01-16 {clock},1,1,1,1,1\n",
        "SELECT date, open, high, low, close, volume FROM 'in.csv'",
    )
    assert exported == [("A", "2024-01-16 00:00", 1)]


@pytest.mark.parametrize("zone", ["Asia/Kolkata", "+05:30", "UTC"])
def test_a_frames_daily_bars_keep_the_dates_of_their_own_zone(zone):
    bar = dict.fromkeys(["open", "high", "low", "close", "volume"], 1) | {
        "instrument": "A",
        "timeframe": "1d",
    }
    write_file("o.stchx", pd.DataFrame(bar, pd.date_range("2024-01-16", periods=1, tz=zone)))
    assert view_of("o.stchx", "bars", "unix_ns") == [(unix_ns("2024-01-16"),)]


def test_a_query_does_not_label_days_as_minutes():
    with pytest.raises(ExportError, match="whole days"):
        bars_by_query(DAILY, timeframe="1m")


@pytest.mark.parametrize(
    ("timeframe", "bounds", "is_cut"),
    [
        ("1h", {"start": "2024-03-05 10:30"}, True),
        ("1h", {"end": "2024-03-05 10:30"}, True),
        ("1h", {"start": "2024-03-05 10:00"}, False),
        ("1d", {"start": "2024-03-05", "end": "2024-03-05"}, False),
        ("1d", {"start": "2024-03-05 10:00"}, True),
        ("1w", {"start": "2024-03-05"}, True),
        ("1w", {"start": "2024-03-04"}, False),
    ],
)
@pytest.mark.slow
def test_a_note_says_that_a_bound_cuts_a_querys_bar(lake, timeframe, bounds, is_cut):
    times = pd.date_range("2024-03-03", "2024-03-07", freq="10min")
    lake.write(pd.DataFrame({"ts": times, "price": 1, "size": 1}), source="A")
    notes_by_flags, notes_by_query = (
        lake.export("o.stchx", timeframe=timeframe, force=True, query=query, **bounds).notes
        for query in (None, "FROM trades")
    )
    assert notes_by_flags == notes_by_query
    assert any("cuts 1 bar short" in note for note in notes_by_query) == is_cut
