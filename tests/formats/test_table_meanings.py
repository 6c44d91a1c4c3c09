"""Tables whose rows, times or symbols are not what they first seem."""

import pandas as pd
import pytest

from ingest import ReadOptions, open_file
from tests.formats.test_table import NEW_YORK, bars, info, ns, small_blocks  # noqa: F401
from tests.support.helpers import failure, ingested, put, rows, view_of


def ticks(header, *lines):
    return put("a.csv", f"ts,{header}\n" + "".join(f"2024-01-15 10:00,{line}\n" for line in lines))


@pytest.mark.parametrize("kind", ["QUOTE BID", "BEST_ASK", "BID", "Quote", "TRADE CANCELLED"])
def test_rows_of_another_type_are_not_trades(kind):
    path = ticks("Type,price,size", "TRADE,10,1", f"{kind},9,300")
    assert f"line 3, column 'Type': '{kind}' is not a trade. With --view trades" in failure(path)
    assert view_of(path, "trades", "price", ReadOptions(view="trades")) == [(10,)]
    assert "left out 1 row of another type" in info(path, view="trades").notes[-1]


def test_a_type_may_say_other_things_of_a_trade():
    path = ticks("type,price,size", "limit,1,1", "M,2,1", "Trade at bid,3,1", "7,4,1", ",5,1")
    assert info(path).rows == {"table_trades": 5}


@pytest.mark.parametrize("action", ["1", "M", "modify"])
def test_an_order_log_is_not_trades(action):
    path = ticks("side,action,price,size", f"B,{action},10,1")
    assert "is not a trade" in failure(path, ReadOptions(view="trades"))


def test_a_trade_among_quotes_does_not_empty_the_book():
    path = ticks("type,price,size,bid,ask", "Quote,,,9,11", "Trade,10,1,,", "Quote,,,,")
    assert view_of(path, "quotes", "bid_price", ReadOptions(view="quotes")) == [(9,), (None,)]


def test_a_deleted_level_has_no_size():
    depth = ReadOptions(view="depth")
    path = ticks("side,action,price,size", "bid,update,10,1", "bid,delete,10,1", "bid,Delete,9,")
    assert view_of(path, "depth", "size", depth) == [(1,), (0,), (0,)]
    assert "new size" in failure(ticks("side,action,price,size", "bid,cancel,10,1"), depth)
    assert "new size" in failure(ticks("side,action,price,size,order_id", "bid,delete,10,1,7"), depth)


@pytest.mark.parametrize("date", ["2024-01-15", "20240115", "01/15/2024", "15/01/24", "2024-01-15 09:30"])
def test_a_count_must_agree_with_the_date_beside_it(date):
    text = f"date,timestamp,price,size\n{date},1705311000,1,1\n"
    assert view_of(put("a.csv", text), "trades", "unix_ns") == [(ns("2024-01-15 09:30"),)]
    cause = failure(put("a.csv", f"{text}{date},1605311000,1,1\n"))
    assert "line 3, column 'timestamp'" in cause and "not the date in column 'date'" in cause


def test_twelve_digits_beside_their_own_date_are_a_count():
    path = put("a.csv", "date,time,price,size\n1998-07-09,900000123456,1,1\n")
    assert view_of(path, "trades", "unix_ns") == [(900_000_123_456 * 10**6,)]


def test_microseconds_that_have_lost_a_zero_wait_for_a_longer_time(small_blocks):  # noqa: F811
    text = "date,time,price,size\n" + "20240115,93000123456,1,1\n" * 600
    assert "is not a time of day" in failure(put("a.csv", text))
    found = view_of(put("a.csv", f"{text}20240115,100000000000,1,1\n"), "trades", "unix_ns")
    assert found[0] == (ns("2024-01-15 09:30:00.123456"),)


@pytest.mark.parametrize("form", ["%y%m%d%H%M", "%y%m%d%H%M%S", "%d%m%Y%H%M"])
@pytest.mark.parametrize("start", ["2024-01-16 09:50", "2015-01-16 09:50", "1999-01-16 09:50"])
def test_a_date_in_digits_is_not_taken_for_a_count(start, form):
    path = bars(pd.date_range(start, periods=30, freq="min").strftime(form))
    assert form in failure(path)
    assert view_of(path, "bars", "unix_ns", ReadOptions(date_format=form))[0] == (ns(start),)


@pytest.mark.parametrize("step", [1, 5, 60, 300, 900, 3600, 86_400])
def test_counts_that_start_like_a_date_need_no_flag(step):
    counts = range(1_705_310_000, 1_705_310_000 + 8 * step, step)  # or 31 May 2017
    assert view_of(bars(counts), "bars", "unix_ns") == [(count * 10**9,) for count in counts]


@pytest.mark.parametrize(
    "text",
    [
        "2024-01-16,2810,2850,2800,2840,2840,65603000\n2024-01-17,2810,2850,2800,2840,2840,47317400\n",
        "1705311000,1.0951,1.0953\n1705311001,1.0952,1.0953\n",
        "1705311000,0.5,42000\n1705311001,0.01,42001\n",
        "underlying_symbol,quote_datetime,strike,bid,ask\nSPY,2024-01-16 09:31,470,1,2\n",
    ],
)
def test_a_layout_with_another_likely_reading_is_refused(text):
    assert "--columns" in failure(put("a.csv", text))


def test_a_folder_may_name_the_symbol():
    for symbol in ("A", "B%2FC"):
        put(f"in/symbol={symbol}/asset=x/data_0.csv", "ts,price,size\n2024-01-15 10:00,1,1\n")
    assert rows(ingested("in/*/*/*.csv"), "SELECT instrument FROM trades ORDER BY 1") == [("A",), ("B/C",)]


def test_a_code_beside_trades_is_a_symbol_a_condition_or_a_question():
    def symbols(*codes):
        path = ticks("Code,price,size", *(f"{code},1,1" for code in codes))
        return open_file(path).info().instruments

    assert symbols("7203", "6758") == ["6758", "7203"]
    assert symbols("T", "I") == ["a"]
    assert "several symbols" in failure(ticks("Code,price,size", "AAPL,1,1", "F,1,1"))


def test_a_suffix_is_part_of_the_symbol():
    path = ticks("SYM_ROOT,SYM_SUFFIX,price,size", "BRK,A,1,1", "BRK,B,1,1", "IBM,,1,1")
    assert info(path).instruments == ["BRK.A", "BRK.B", "IBM"]


def test_ticks_are_the_volume_only_if_there_is_never_another(small_blocks):  # noqa: F811
    header = "time,open,high,low,close,tick_volume,real_volume\n"
    text = header + "".join(f"{1_705_311_000 + 60 * n},1,1,1,1,55,0\n" for n in range(100))
    assert "the volume is tick_volume" in info(put("a.csv", text)).notes[0]
    found = view_of(put("a.csv", f"{text}1705317000,1,1,1,1,55,3\n"), "bars", "volume")
    assert found == [(0,)] * 100 + [(3,)]


def test_the_date_may_name_the_zone_of_the_time():
    path = put("a.csv", "Date (UTC),Time,price,size\n2024-01-15,09:30,1,1\n")
    assert view_of(path, "trades", "unix_ns", ReadOptions(timezone=NEW_YORK)) == [(ns("2024-01-15 09:30"),)]


def test_a_first_row_of_words_is_left_out_with_a_warning():
    found = info(put("a.csv", "ts,price,size\nerror,x,x\n2024-01-15 10:00,1,1\n"))
    assert "line 2 is not a row" in found.warnings[0]


def test_a_bid_bar_and_an_ask_bar_in_one_row_are_two_bars():
    header = "DateTime,BidOpen,BidHigh,BidLow,BidClose,AskOpen,AskHigh,AskLow,AskClose\n"
    path = put("a.csv", header + "2024-01-15 10:00,2,4,1,3,6,8,5,7\n2024-01-15 10:01,1,1,1,1,2,2,2,2\n")
    assert sorted(view_of(path, "bars", "basis timeframe open high low close")) == [
        ("ask", "1m", 2, 2, 2, 2),
        ("ask", "1m", 6, 8, 5, 7),
        ("bid", "1m", 1, 1, 1, 1),
        ("bid", "1m", 2, 4, 1, 3),
    ]
