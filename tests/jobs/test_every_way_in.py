"""One table gives the same rows as a file, as a frame, and as the result of a query."""

import random
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ingest import ExportError, Lake, ReadOptions, WriteOptions, convert, open_file, write_file
from tests.support.builders.stchx import stchx
from tests.support.helpers import MONDAY, ingested, put, view_of

NEW_YORK = "America/New_York"
COLUMNS = {
    "bars": "instrument unix_ns timeframe close volume",
    "trades": "instrument unix_ns price size side",
}
SIDES = {"buy": ["buy", "BUY", "B"], "sell": ["sell", "Sell", "S"]}


def by_every_way_in(frame, view, zone):
    """Return the rows that are exported from a frame, by the name of each way that it can take."""
    frame.to_csv("in.csv", index=False)
    frame.to_parquet("in.parquet", index=False)
    reading = ReadOptions(timezone=zone)
    writing = WriteOptions(timezone=zone)

    def by_lake_write(out):
        lake = Lake("lake")
        lake.write(frame, source="frame", options=reading)
        lake.export(out, writing)

    ways = {
        "ingest_csv": lambda out: ingested("in.csv", reading, lake="csv").export(out, writing),
        "convert_parquet": lambda out: convert("in.parquet", out, reading, writing),
        "lake_write": by_lake_write,
        "write_file": lambda out: write_file(out, frame, writing),
        "query_csv": lambda out: Lake("none").export(out, writing, query="FROM 'in.csv'"),
        "query_parquet": lambda out: Lake("none").export(out, writing, query="FROM 'in.parquet'"),
    }
    rows_by_way = {}
    for way, export in ways.items():
        out = f"{way}.stchx" if view == "bars" else f"{way}.qsh"
        export(out)
        exported = open_file(out, reading if view == "trades" else None).read(view).to_list()
        rows_by_way[way] = [tuple(row[name] for name in COLUMNS[view].split()) for row in exported]
    return rows_by_way


def time_columns(times, form):
    """Return times in one of the forms that tables have them in."""
    wall = times.tz_localize(None)
    return {
        "aware": {"Timestamp": times},
        "naive": {"ts": wall},
        "text": {"datetime": wall.strftime("%Y-%m-%d %H:%M:%S")},
        "epoch": {"ts": times.as_unit("ms").asi8},
        "apart": {"Date": wall.strftime("%Y%m%d"), "Time": wall.strftime("%H:%M:%S")},
    }[form]


@pytest.mark.slow
@pytest.mark.parametrize("view", COLUMNS)
@pytest.mark.parametrize(("seed", "form"), list(enumerate(["aware", "naive", "text", "epoch", "apart"])))
def test_a_random_table_gives_the_same_rows_by_every_way_in(seed, form, view):
    chance = random.Random(f"{seed} {view}")
    zone = chance.choice([NEW_YORK, "Asia/Kolkata", None])
    count = chance.randint(6, 30)
    start = f"2024-{chance.randint(1, 12):02}-15 10:00"
    times = pd.date_range(start, periods=count, freq="5min", tz=zone or "UTC")
    prices = [chance.randint(4, 4000) / 4 for _ in range(count)]
    sizes = [chance.randint(1, 500) for _ in range(count)]
    symbol_name = chance.choice(["instrument", "Ticker", "symbol"])
    if view == "bars":
        columns = dict.fromkeys(["Open", "High", "Low", "Close"], prices) | {"Vol": sizes}
        expected = list(
            zip(["F"] * count, times.as_unit("ns").asi8, ["5m"] * count, prices, sizes, strict=True)
        )
    else:
        times = times[[row - row % 2 for row in range(count)]]  # in ties, whose order must be kept
        sides = chance.choices(list(SIDES), k=count)
        words = [chance.choice(SIDES[side]) for side in sides]
        columns = {"price": prices, chance.choice(["size", "qty"]): sizes, "side": words}
        expected = list(zip(["F"] * count, times.as_unit("ns").asi8, prices, sizes, sides, strict=True))
    frame = pd.DataFrame(time_columns(times, form) | {symbol_name: "F"} | columns)
    if chance.random() < 0.5:
        frame = frame[::-1]

    rows_by_way = by_every_way_in(frame, view, zone)
    assert rows_by_way == dict.fromkeys(rows_by_way, expected)


def flat_bars(**columns):
    return pd.DataFrame({"symbol": "X", "open": 1, "high": 1, "low": 1, "close": 1, "volume": 1} | columns)


@pytest.mark.slow
def test_daily_bars_keep_the_dates_of_their_own_zone_by_every_way_in():
    days = ["2024-01-16", "2024-01-17"]
    rows_by_way = by_every_way_in(
        flat_bars(ts=pd.to_datetime(days).tz_localize("Asia/Kolkata")), "bars", None
    )
    for way in ("write_file", "query_csv", "query_parquet"):
        assert [str(date) for (date,) in view_of(f"{way}.stchx", "bars", "date")] == days
    assert rows_by_way["query_parquet"] == rows_by_way["write_file"] == rows_by_way["query_csv"]


def test_a_repeated_hour_is_the_first_one_and_a_note_says_so():
    flat_bars(date="2024-11-03", time=["01:30:00", "01:31:00"]).to_csv("in.csv", index=False)
    report = Lake().export("o.stchx", WriteOptions(timezone=NEW_YORK), query="FROM 'in.csv'")
    assert view_of("o.stchx", "bars", "unix_ns")[0] == (pd.Timestamp("2024-11-03 05:30Z").value,)
    assert "a clock change" in report.notes[0]


def test_a_vendors_whole_prices_are_scaled_once():
    prices = dict.fromkeys(["open", "high", "low", "close"], 4_800_250_000_000)
    frame = flat_bars(ts_event=[MONDAY * 10**9, (MONDAY + 60) * 10**9], rtype=33, publisher_id=1, **prices)
    frame.to_csv("in.csv", index=False)
    pq.write_table(pa.Table.from_pandas(frame), "in.parquet")
    write_file("frame.stchx", frame)
    Lake().export("csv.stchx", query="FROM 'in.csv'")
    Lake().export("parquet.stchx", query="FROM 'in.parquet'")
    for out in ("frame.stchx", "csv.stchx", "parquet.stchx"):
        assert view_of(out, "bars", "close") == [(4800.25,), (4800.25,)]


def test_a_bad_cell_of_a_frame_is_named_by_its_row():
    with pytest.raises(ExportError, match="the data: row 2, column 'close': 'ten' is not a number"):
        write_file("o.stchx", flat_bars(date=["2024-01-16", "2024-01-17"], close=["1", "ten"]))


def test_a_lakes_bars_are_not_judged_again():
    sparse = [(MONDAY + day * 86_400, 1, float("inf"), 1, float("nan"), 1) for day in range(3)]
    lake = ingested(put("in.stchx", stchx(sparse, timeframe=b"1m")))
    lake.export("flags.stchx", timeframe="1m")
    lake.export("query.stchx", query="FROM bars ORDER BY ts DESC")
    assert Path("query.stchx").read_bytes() == Path("flags.stchx").read_bytes()


@pytest.mark.parametrize("time", ["ts::TIMESTAMP AS ts", "strftime(ts, '%Y-%m-%d %H:%M') AS ts", "date"])
def test_a_lakes_times_stay_in_utc_when_a_query_drops_their_zone(time):
    lake = ingested(put("in.stchx", stchx([(MONDAY, 1, 1, 1, 1, 1)], timeframe=b"1m")))
    query = f"SELECT {time}, instrument, timeframe, open, high, low, close, volume FROM bars"
    lake.export("o.stchx", WriteOptions(timezone=NEW_YORK), query=query)
    assert view_of("o.stchx", "bars", "unix_ns") == [(MONDAY * 10**9,)]


def test_a_query_takes_a_files_symbol_and_timeframe_from_its_name():
    put("ACME-5m-2024.csv", "ts,open,high,low,close,volume\n2024-01-15 10:00,1,1,1,1,1\n")
    options = ReadOptions(name_pattern="{instrument}-{timeframe}-*")
    Lake().export("o.stchx", query="FROM 'ACME-5m-2024.csv'", read_options=options)
    assert view_of("o.stchx", "bars", "instrument timeframe") == [("ACME", "5m")]


def test_a_query_reads_a_file_in_its_vendors_zone():
    path = put("DAT_MT_EURUSD_M1_2024.csv", "2024.07.15,10:00,1,1,1,1,0\n2024.07.15,10:01,1,1,1,1,0\n")
    options = ReadOptions(vendor="histdata")
    Lake().export("query.stchx", WriteOptions(allow_loss=True), query=f"FROM '{path}'", read_options=options)
    assert view_of("query.stchx", "bars", "instrument unix_ns")[0] == (
        "EURUSD",
        pd.Timestamp("2024-07-15 15:00Z").value,
    )


def test_a_frames_levels_are_not_taken_for_trades():
    level = {
        "ts": "2024-01-15 10:00",
        "symbol": "X",
        "side": "buy",
        "price": 1,
        "size": 1,
        "is_snapshot": True,
    }
    with pytest.raises(ExportError, match="'is_snapshot' suggests levels of a book"):
        write_file("o.qsh", pd.DataFrame([level]))
    assert "snapshot" in write_file("o.qsh", pd.DataFrame([level]), view="depth").notes[0]
