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
)
from tests.builders import bars, stchx
from tests.helpers import MONDAY, put, rows, value, view_of
from tests.jobs.test_ingest import outcomes
from tests.qsh_builders import all_streams

HEAD = "date,open,high,low,close,volume\n"
DAILY = HEAD + "2024-03-04,1,1,1,1,1\n2024-03-05,2,2,2,2,2\n"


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


def test_convert_goes_from_anything_to_any_target(ticklake):
    ticklake("convert", put("a.csv", DAILY), "ms", "--format", "metastock", "--instrument", "ACME")
    assert view_of("ms", "bars", "instrument timeframe close") == [("ACME", "1d", 1), ("ACME", "1d", 2)]
    ticklake("convert", "ms", "w.stchx", "--timeframe", "1w")
    assert view_of("w.stchx", "bars", "instrument timeframe volume") == [("ACME", "1w", 3)]
    convert(put("one.csv", HEAD + "2024-03-04 10:00,1,1,1,1,1\n"), "one.stchx", timeframe="5m")
    assert view_of("one.stchx", "bars", "timeframe") == [("5m",)]
    convert(put("all.qsh", all_streams()), "same.qsh")
    assert Path("same.qsh").read_bytes() == all_streams()
    put("in/a", stchx(bars(2), b"A")), put("in/b", stchx(bars(3), b"B"))
    assert convert("in", "b.stchx", instrument="B").rows == 3
    assert "input" in ticklake("convert", "w.stchx", "w.stchx", "--force", status=1).err
    assert (
        "line 3"
        in ticklake("convert", put("bad.csv", DAILY.replace("2,2,2", "x,2,2")), "o.ute", status=1).err
    )
    assert not Path("lake").exists()


def by_query(text, query="FROM 'in.csv'", options=None, **keywords):
    put("in.csv", text)
    Lake().export(
        "o",
        options,
        format="metastock",
        query=query,
        force=True,
        **{"instrument": "A", "timeframe": "1d"} | keywords,
    )
    return [(row["instrument"], str(row["ts"])[:16], row["close"]) for row in open_file("o").read().to_list()]


def test_a_bare_file_in_a_query_is_typed_by_the_rules_of_ingest():
    short = HEAD + "15/01/24,1,1,1,1,1\n"
    with pytest.raises(FormatError, match="--date-format"):
        by_query(short)
    assert by_query(short, read_options=ReadOptions(date_format="%d/%m/%y")) == [("A", "2024-01-15 00:00", 1)]
    two = "Ticker,Date,Open,High,Low,Close,Vol\nF,2024-01-02,1,1,1,1,1\nT,2024-01-02,5,5,5,5,5\n"
    assert by_query(two, instrument="F") == [("F", "2024-01-02 00:00", 1)]
    joined = """FROM 'in.csv' WHERE "in".close = (SELECT max(close) FROM 'i*.csv')"""
    assert by_query(two, joined, instrument=None) == [("T", "2024-01-02 00:00", 5)]
    apart = "<DATE>,<TIME>,<OPEN>,<HIGH>,<LOW>,<CLOSE>,<VOL>\n20240102,093000,1,1,1,1,1\n"
    assert by_query(apart, options=WriteOptions(timezone="Asia/Tokyo"), timeframe="1m") == [
        ("A", "2024-01-02 09:30", 1)
    ]


@pytest.mark.parametrize(
    ("second", "words"), [("2024-03-04 00:01", "closer together"), ("2024-03-04 00:00", "repeated")]
)
def test_a_query_neither_relabels_finer_bars_nor_repeats_a_time(second, words):
    with pytest.raises(ExportError, match=words):
        by_query(f"{HEAD}2024-03-04 00:00,1,1,1,1,1\n{second},1,1,1,1,1\n")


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
    put(
        name,
        json.dumps([row]) if "json" in name else f"{','.join(row)}\n{','.join(map(str, row.values()))}\n",
    )
    Lake().export("2024-03-04.qrsdp", query=f"FROM '{name}'", instrument="A")
    assert view_of("2024-03-04.qrsdp", "orders", "unix_ns") == [((MONDAY + 36_000) * 10**9 + 123_456_789,)]
