"""book(), derived quotes, and trades that two files both have."""

import random
import re

import pandas as pd
import pytest

from ingest import LossError, open_file
from ingest.query.views.definitions import definitions
from tests.support.builders.qsh import (
    ADD,
    BUY,
    CANCELED,
    END,
    FILL,
    FLOW_START,
    NON_SYSTEM,
    SELL,
    START,
    deals,
    ordlog,
    quotes,
    string,
)
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import (
    CORPUS,
    DAY,
    MONDAY,
    ingested,
    needs_corpus,
    put,
    restored,
    rows,
    value,
    view_of,
)

LOG = [
    (0, FLOW_START | ADD | BUY | END, 1, 100, 5),
    (10, ADD | BUY | END, 2, 99, 1),
    (10, ADD | SELL | END, 3, 102, 4),
    (10, ADD | SELL | NON_SYSTEM | END, 4, 101, 9),
    (10, ADD | SELL, 5, 100, 2),  # crosses the book, until its transaction ends
    (0, FILL | SELL, 5, 100, 2, 70),
    (0, FILL | BUY | END, 1, 100, 2, 70),
    (10, CANCELED | BUY | END, 1, 100, 3),
    (10, FLOW_START | ADD | SELL | END, 6, 105, 1),
]


def book(lake, ms, symbol="SBER", **narrowing):
    """Return the levels of the book so many milliseconds after START."""
    return rows(lake, f"FROM book('{symbol}', make_timestamptz({(START + ms) * 1000}))", **narrowing)


def test_the_book_of_an_order_log():
    lake = ingested(put("a.qsh", ordlog(*LOG)))
    assert book(lake, -1) == []
    assert book(lake, 39) == [("bid", 1, 1.0, 5), ("bid", 2, 0.99, 1), ("ask", 1, 1.02, 4)]
    assert book(lake, 40) == [("bid", 1, 1.0, 3), ("bid", 2, 0.99, 1), ("ask", 1, 1.02, 4)]
    assert book(lake, 60) == [("ask", 1, 1.05, 1)]


def test_quotes_of_an_order_log_change_only_between_transactions():
    lake = ingested(put("a.qsh", ordlog(*LOG)))
    assert rows(lake, "SELECT seq, bid_price, bid_size, ask_price, ask_size FROM quotes ORDER BY seq") == [
        (0, 1.0, 5, None, None),
        (2, 1.0, 5, 1.02, 4),
        (6, 1.0, 3, 1.02, 4),
        (7, 0.99, 1, 1.02, 4),
        (8, None, None, 1.05, 1),
    ]


def test_a_level_below_zero_is_left_out():
    lake = ingested(
        put("a.qsh", ordlog((0, ADD | BUY | END, 1, 99, 1), (0, CANCELED | BUY | END, 2, 100, 3)))
    )
    assert book(lake, 0) == [("bid", 1, 0.99, 1)]
    assert rows(lake, "SELECT bid_price FROM quotes") == [(0.99,)]


def test_the_book_replays_one_source_the_latest_begun_and_depth_first():
    put("in/1.qsh", quotes((0, [(50, -1), (60, 1)]), start=START - DAY * 1000))
    put("in/2.qsh", quotes((5, [(70, -2), (80, 2)]), (10, [(80, -3)])))
    put("in/3.qsh", ordlog((7, ADD | BUY | END, 1, 90, 3)))
    put("in/4.qsh", ordlog((0, ADD | BUY | END, 1, 95, 4), start=START + DAY * 1000))
    lake = ingested("in")
    assert book(lake, 0) == [("bid", 1, 0.5, 1), ("ask", 1, 0.6, 1)]
    assert book(lake, 20) == [("bid", 1, 0.8, 3), ("bid", 2, 0.7, 2)]
    assert book(lake, DAY * 1000) == [("bid", 1, 0.95, 4)]
    assert rows(lake, "SELECT day(date), max(bid_price) FROM quotes GROUP BY 1 ORDER BY 1") == [
        (3, 0.5),
        (4, 0.8),
        (5, 0.95),
    ]


def test_narrowing_by_time_does_not_lose_the_start_of_a_book():
    lake = ingested(put("a.qsh", ordlog(*LOG)))
    assert book(lake, 40, start="2024-03-04T07:00:00.035") == book(lake, 40)


@pytest.mark.parametrize("call", ["book(instrument, ts)", "ohlcv(instrument, INTERVAL 1 DAY)"])
def test_an_argument_named_like_a_column_means_the_callers(call):
    put("in/a.qsh", ordlog(*LOG[:7]))
    put("in/b.qsh", ordlog(*LOG[:7], code="x:OTHER::1:1"))
    caller = "(SELECT 'OTHER' AS instrument, TIMESTAMPTZ '2024-03-04 07:00:00+00' AS ts)"
    (row,) = ingested("in").sql(f"SELECT b.* FROM {caller}, {call} AS b").to_list()
    assert row.get("price", row.get("close")) == 100


def test_recorded_deals_stand_for_an_order_logs_trades_only_while_they_last():
    later = [(3_600_000, ADD | SELL, 7, 100, 1), (0, FILL | SELL | END, 7, 100, 1, 71)]
    put("in/deals.qsh", deals((45, 2, 100, 2)))
    put("in/log.qsh", ordlog(*LOG, *later))
    put("in/next.qsh", ordlog(*LOG, start=START + DAY * 1000))
    lake = ingested("in")
    assert rows(lake, "SELECT day(date), trade_id FROM trades ORDER BY ts") == [(4, 1), (4, 71), (5, 70)]
    assert value(lake, "SELECT count(*) FROM trades", start="2024-03-04T07:00:00.041") == 2
    assert [row["rows"] for row in lake.ls().to_list() if row["view"] == "trades"] == [3]
    assert [row["trade_id"] for row in open_file("in").read("trades").to_list()] == [1, 71, 70]


def test_trades_join_the_prevailing_quote():
    put("in/q.qsh", quotes((0, [(99, -1), (101, 1)]), (20, [(100, -1)])))
    put("in/d.qsh", deals((10, 1, 101, 1), (20, 2, 100, 1)))
    joined = (
        "SELECT price, bid_price FROM trades ASOF JOIN quotes USING (instrument, ts_recv) ORDER BY trade_id"
    )
    assert rows(ingested("in"), joined) == [(1.01, 0.99), (1.0, 1.0)]


@pytest.mark.slow
@needs_corpus
@pytest.mark.parametrize("name", ["GAZP.2017-04-24.Quotes.qsh", "SNGR-12.18.2018-10-05.OrdLog.qsh"])
def test_quotes_agree_with_level_1_of_the_book_on_real_days(name):
    lake = ingested(CORPUS / "qsh" / name)
    tops = rows(lake, "SELECT ts_recv, bid_price, bid_size, ask_price, ask_size FROM quotes ORDER BY seq")
    unfinished = "SELECT ts_recv FROM qsh_ordlog GROUP BY 1 HAVING NOT arg_max(is_end_of_transaction, seq)"
    latest = {moment: top for moment, *top in tops}
    unfinished_moments = {moment for (moment,) in rows(lake, unfinished)}
    symbol, _, _ = name.partition(".20")
    for moment in random.Random(1).sample(sorted(latest.keys() - unfinished_moments), 12):
        best = rows(lake, f"SELECT price, size FROM book('{symbol}', '{moment}') WHERE level = 1")
        quoted = [number for number in latest[moment] if number is not None]
        assert [number for level in best for number in level] == quoted


@pytest.mark.slow
@pytest.mark.parametrize(
    "call", ["ohlcv({}, '1h')", "book({}, '2024-03-05')", "books({}, '10 milliseconds')"]
)
def test_no_name_in_a_query_reaches_into_a_macro(call):
    lake = ingested([put("a.qsh", ordlog(*LOG)), put("b.stchx", stchx(bars(2, MONDAY + DAY), b"SBER"))])
    text = "".join(definitions().macros.values())
    names = sorted(set(re.findall(r"\b[a-z_]+\b", re.sub("'[^']*'", "", text))))
    expected = rows(lake, f"FROM {call.format(repr('SBER'))} ORDER BY ALL")
    shadows = ", ".join(f'"{name}" AS (SELECT 1)' for name in names)
    assert rows(lake, f"WITH {shadows} FROM {call.format(repr('SBER'))} ORDER BY ALL") == expected != []
    columns = ", ".join(f"'SBER' AS \"{name}\"" for name in names)
    symbol = "least({})".format(", ".join(f'"{name}"' for name in names))
    assert (
        rows(lake, f"SELECT m.* FROM (SELECT {columns}), {call.format(symbol)} AS m ORDER BY ALL") == expected
    )


def test_depth_has_a_removal_where_a_level_changes_side():
    data = quotes((0, [(100, -5), (101, 1)]), (10, [(100, 7)]))
    lake = ingested(put("a.qsh", data))
    changes = [("bid", 1.0, 5), ("ask", 1.01, 1), ("bid", 1.0, 0), ("ask", 1.0, 7)]
    assert rows(lake, "SELECT side, price, size FROM depth ORDER BY seq") == changes
    assert view_of("a.qsh", "depth", "side price size") == changes
    assert restored(lake, "b.qsh") == data


def test_osengine_counts_sizes_in_a_volume_step():
    def in_thousandths(data):
        return data.replace(string("test") + string(""), string("OsEngine") + string("VolumeStep:0,001"))

    log = ordlog(
        (0, ADD | BUY | END, 1, 99, 100),
        (0, ADD | BUY | END, 2, 99, 200),
        (5, CANCELED | BUY | END, 1, 99, 300),
    )
    put("in/log.qsh", in_thousandths(log))
    put("in/deals.qsh", in_thousandths(deals((10, 1, 100, 20), code="x:BTC::1:0,1")))
    put("in/plain.qsh", deals((10, 1, 100, 20), code="x:PLAIN::1:1"))
    lake = ingested("in")
    assert rows(lake, "SELECT instrument, price, size FROM trades ORDER BY 1") == [
        ("BTC", 10, 0.02),
        ("PLAIN", 100, 20),
    ]
    assert (book(lake, 0), book(lake, 5)) == ([("bid", 1, 0.99, 0.3)], [])
    assert value(lake, "SELECT max(bid_size) FROM quotes") == 0.3
    lake.export("o.qsh", instrument="BTC")
    assert view_of("o.qsh", "trades", "price size") == [(10, 0.02)]
    assert open_file("o.qsh").info().header["streams"][0]["code"] == "x:BTC::1:0.1"
    with pytest.raises(LossError, match="size"):
        lake.export("both.qsh", view="trades")


def frame(first, count, every, **values):
    """Return rows of the instrument A at even steps of time."""
    return pd.DataFrame(
        {"ts": pd.date_range(first, periods=count, freq=every, tz="UTC"), "instrument": "A"} | values
    )


def test_depth_that_was_received_late_keeps_its_book_where_two_sources_join(lake):
    for day in ("2024-03-04", "2024-03-05"):
        levels = frame(day, 2, "1min", side=["bid", "ask"], price=[99.0, 101.0], size=5.0)
        lake.write(levels.assign(ts_recv=levels["ts"] + pd.Timedelta("5ms")), source=day)
    lake.export("o.ute", view="depth")
    book = "SELECT side, price FROM book('A', '2024-03-05 11:00')"
    assert rows(ingested("o.ute", lake="again"), book) == [("bid", 99), ("ask", 101)]


def test_a_table_of_orders_that_is_cut_opens_with_those_that_rest(lake):
    events = {
        "action": ["add", "add", "fill", "cancel"],
        "side": ["bid", "ask", "ask", "bid"],
        "order_id": [1, 2, 2, 1],
    }
    lake.write(
        frame("2024-03-04 10:00", 4, "1h", **events, price=[99, 101, 101, 99], size=[5, 5, 2, 1]),
        source="log",
    )
    lake.export("o.qsh", start="2024-03-04 12:30")
    book = "SELECT price, size FROM book('A', '2024-03-04 15:00')"
    assert rows(ingested("o.qsh", lake="again"), book) == [(99, 4), (101, 3)]
