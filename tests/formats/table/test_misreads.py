"""What the user states is believed, advice works, and rows are not taken for what they are not."""

import dataclasses
import random
import re
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ingest import Lake, ReadOptions, open_file
from ingest.formats import FORMATS
from ingest.formats.table.mapping.columns import ColumnMatcher
from tests.support.builders.table import bars_file, info_of, ticks_file
from tests.support.helpers import failure, ingested, put, quietly, rows, view_of

TARDIS_HEADER = "symbol,timestamp,local_timestamp,is_snapshot,side,price,amount\n"
START_SECONDS = 1_709_510_400
LEVELS_HEADER = "last_update_id,side,update_type,price,qty"


@pytest.mark.parametrize(
    ("times", "timeframe", "warning"),
    [
        (["2024-01-15"] * 3, "1d", "a time repeats"),
        (["2024-01-15 09:30", "2024-01-15 09:31"] * 2, "1m", "a time repeats"),
        (["2024-01-01", "2024-01-08", "2024-01-15", "2024-01-19"], "1w", "line 5: two bars are in one"),
        (["2024-01-15 00:00", "2024-01-16 00:00", "2024-01-16 15:59"], "1d", "line 4: two bars are in one"),
    ],
)
def test_a_stated_timeframe_keeps_repeats_and_a_stray_row(times, timeframe, warning):
    info = info_of(bars_file(times), timeframe=timeframe)
    assert info.rows == {"table_bars": len(times)}
    assert warning in info.warnings[0]


@pytest.mark.parametrize("header", ["Date,Price,Size", "Date,Time,Price,Size,Venue"])
def test_columns_override_a_header_of_the_wrong_length(header):
    path = put("a.csv", f"{header}\n2024-03-04,09:01:00,10,2\n" * 2)
    assert "--columns" in failure(path)
    assert view_of(path, "trades", "price size", ReadOptions(columns="date,time,price,size")) == [(10, 2)] * 2


@pytest.mark.parametrize(
    "written",
    ["%d-%b-%y", "%b %d %y", "%m/%d/%y", "%d.%m.%y", "%y%m%d", "%d%b%y", "%m-%d-%Y", "%a %d/%m/%Y"],
)
@pytest.mark.parametrize("clock", ["", " 09:30"])
def test_each_date_format_that_a_refusal_suggests_reads_the_file(written, clock):
    days = pd.to_datetime(["2024-03-04", "2024-03-05"] if "%Y" in written else ["1999-03-04", "1999-03-25"])
    path = put(
        "a.csv", "date,price,size\n" + "".join(f"{day.strftime(written)}{clock},1,1\n" for day in days)
    )
    advice = re.search(r"--date-format(?:, such as)? (.*)\.$", failure(path))[1]
    formats = [suggestion.strip('"') for suggestion in advice.split(" or ")]
    dates = {form: view_of(path, "trades", "date", ReadOptions(date_format=form)) for form in formats}
    assert dates[written] == [(day.date(),) for day in days]


@pytest.mark.parametrize("tickers_first", [False, True])
@pytest.mark.parametrize("level_names", [["Price", "Ticker"], [None, None]])
@pytest.mark.parametrize("tickers", [["AAA"], ["7203.T", "6758.T", "LOW"]])
def test_a_download_of_tickers_is_read_with_its_header_in_either_order(tickers_first, level_names, tickers):
    columns = pd.MultiIndex.from_product([["Close", "High", "Low", "Open"], tickers], names=level_names)
    days = pd.date_range("2024-03-04", periods=3, name="Date")
    frame = pd.DataFrame([range(day, day + len(columns)) for day in (100, 200, 300)], days, columns, float)
    frame.loc[days[0], (slice(None), tickers[-1])] = None
    expected = sorted((ticker, close) for ticker in tickers for close in frame["Close"][ticker].dropna())
    if tickers_first:
        frame = frame.swaplevel(axis=1).sort_index(axis=1)
    assert sorted(view_of(put("a.csv", frame.to_csv()), "bars", "instrument close")) == expected


@pytest.mark.parametrize("name", ["ts", "symbol", "price", "size", "side", "trade_id", "type"])
@pytest.mark.parametrize("binary", [pa.binary(), pa.large_binary(), pa.binary(2)])
def test_a_binary_column_is_refused_by_name(name, binary):
    columns = {"ts": ["2024-03-04 10:00"], "price": [1.0], "size": [1.0]}
    pq.write_table(pa.table(columns | {name: pa.array([b"\xff\xfe"], binary)}), "a.parquet")
    assert f"column '{name}'" in failure(Path("a.parquet"))


def test_levels_of_one_side_are_depth():
    assert info_of(ticks_file(LEVELS_HEADER, "7,b,snap,100,1", "7,b,snap,99,1")).rows == {"table_depth": 2}


@pytest.mark.parametrize(
    ("header", "line"), [("level,side,price,size", "1,sell,10,1"), ("is_bid,price,size", "true,10,1")]
)
def test_what_may_be_levels_needs_a_view_to_be_trades(header, line):
    path = ticks_file(header, line)
    assert "--view" in failure(path)
    assert info_of(path, view="trades").rows == {"table_trades": 1}


def test_a_source_that_an_earlier_revision_misread_keeps_its_rows_when_refused(monkeypatch):
    path = ticks_file("level,side,price,size", "1,sell,10,1")
    with monkeypatch.context() as earlier:
        earlier.setitem(FORMATS, "table", dataclasses.replace(FORMATS["table"], revision=1))
        earlier.setattr(ColumnMatcher, "find_sign_of_a_book", lambda self: None)
        lake = ingested(path)
    assert not quietly(lake.ingest, path).ok
    assert rows(lake, "SELECT price FROM trades") == [(10,)]


def test_orders_leave_out_clears_and_trades_and_refuse_a_modify():
    header = "rtype,action,side,price,size,order_id"
    lines = ["160,R,N,,0,0", "160,A,B,10.5,9,1", "160,T,A,10.5,4,0", "160,F,B,10.5,4,1"]
    path = ticks_file(header, *lines)
    assert "--view orders" in failure(path)
    assert view_of(path, "orders", "action", ReadOptions(view="orders")) == [("add",), ("fill",)]
    assert any("left out 2 rows" in note for note in info_of(path, view="orders").notes)
    assert "is a modify" in failure(
        ticks_file(header, *lines, "160,M,B,10.5,2,1"), ReadOptions(view="orders")
    )


@pytest.mark.parametrize(("ids", "counts"), [([0, 0, 1, 2, 2, 2], [3]), ([0, 0, 0], []), (["", "", 1], [])])
def test_check_counts_repeated_trade_ids(ids, counts):
    lake = ingested(ticks_file("trade_id,price,size", *(f"{trade_id},1,1" for trade_id in ids)))
    assert [finding.count for finding in lake.check().quality if finding.kind == "repeated trades"] == counts


def random_depth(seconds):
    """Return Tardis's text with a message each second, and the book of A after each, as a dict."""
    generator = random.Random(5)
    books = {"A": {}, "B": {}}
    text = TARDIS_HEADER
    history = []
    for second in range(seconds):
        symbol = "A" if second in (0, seconds - 1) else generator.choice("AB")
        is_snapshot = generator.random() < 0.3
        if is_snapshot:
            books[symbol].clear()
        microseconds = (START_SECONDS + second) * 10**6
        for _ in range(generator.randint(1, 6)):
            level = (generator.choice(["bid", "ask"]), generator.randint(1, 6))
            size = generator.randint(0, 3)
            books[symbol][level] = size
            text += f"{symbol},{microseconds},{microseconds},{is_snapshot},{level[0]},{level[1]},{size}\n"
        history.append({level: size for level, size in books["A"].items() if size})
    return text, history


def test_each_snapshot_empties_the_book_of_its_instrument(small_blocks):
    text, history = random_depth(150)
    lake = ingested(put("a.csv", text))
    books = rows(
        lake, "SELECT bid_prices, bid_sizes, ask_prices, ask_sizes FROM books('A', '1s') ORDER BY ts"
    )
    assert [
        {("bid", price): size for price, size in zip(bid_prices, bid_sizes, strict=True)}
        | {("ask", price): size for price, size in zip(ask_prices, ask_sizes, strict=True)}
        for bid_prices, bid_sizes, ask_prices, ask_sizes in books
    ] == history
    last_book = rows(lake, "SELECT side, price, size FROM book('A', '2024-03-05')")
    assert {(side, price): size for side, price, size in last_book} == history[-1]
    assert rows(lake, "SELECT seq FROM table_depth ORDER BY seq") == [
        (n,) for n in range(text.count("\n") - 1)
    ]
    assert len(open_file("a.csv").read("depth").to_list()) == len(rows(lake, "FROM depth"))
    report = lake.check()
    assert (report.integrity, report.quality) == ([], [])


def test_a_growing_file_of_snapshots_ends_as_one_that_came_whole():
    text, _history = random_depth(60)
    lines = text.splitlines(keepends=True)
    for end in (40, 41, 90, 92, len(lines)):
        lake = ingested(put("a.csv", "".join(lines[:end])))
    lake.compact()
    query = "SELECT instrument, seq, side, price, size FROM depth ORDER BY ALL"
    assert rows(lake, query) == sorted(view_of("a.csv", "depth", "instrument seq side price size"))
    assert lake.check().integrity == []


@pytest.mark.parametrize("name", ["out.ute", pytest.param("out.qsh", marks=pytest.mark.slow)])
def test_an_export_has_the_book_that_a_snapshot_left(name):
    first, second = START_SECONDS * 10**6, (START_SECONDS + 60) * 10**6
    lines = [f"{first},true,bid,100,1", f"{first},true,ask,101,2", f"{first},true,ask,102,2"]
    lines += [f"{second},true,bid,101,4", f"{second},true,ask,102,5"]
    lake = ingested(put("a.csv", "ts,is_snapshot,side,price,size\n" + "\n".join(lines) + "\n"))
    lake.export(name)
    again = Lake("again")
    again.ingest(name)
    [(symbol,)] = rows(again, "SELECT DISTINCT instrument FROM depth")
    book = rows(again, f"SELECT side, price, size FROM book('{symbol}', '2024-03-05')")
    assert book == [("bid", 101, 4), ("ask", 102, 5)]
