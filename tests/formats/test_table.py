"""The rules by which a table is read, and what is refused."""

import datetime as dt
import gzip
import random
import zipfile
from decimal import Decimal
from pathlib import Path

import pandas as pd
import pytest

from ingest import Lake, ReadOptions, UsageError, open_file
from ingest.formats import gzipped, table, unpacking
from ingest.formats.table import spill
from ingest.formats.table.input import lines
from ingest.formats.table.options import check_options
from tests.support.helpers import failure, ingested, put, quietly, rows, survives, view_of

BARS = "date,open,high,low,close,volume\n"
TRADES = "ts,price,size\n"
NEW_YORK = "America/New_York"


@pytest.fixture
def small_blocks(monkeypatch):
    """So that a few hundred rows are many blocks, most of which wait on disk."""
    monkeypatch.setattr(unpacking, "BLOCK_BYTES", 97)
    monkeypatch.setattr(gzipped, "BLOCK_BYTES", 97)
    monkeypatch.setattr(lines, "BLOCK_BYTES", 500)
    monkeypatch.setattr(spill, "MEMORY_BYTES", 1000)


def ns(moment):
    return pd.Timestamp(moment, tz="UTC").value


def bars(times, header=BARS):
    return put("a.csv", header + "".join(f"{time},1,1,1,1,1\n" for time in times))


def info(path, **options):
    return open_file(path, ReadOptions(**options)).info()


def test_a_price_is_the_double_nearest_its_text():
    chance = random.Random(1)
    prices = [str(Decimal(chance.randrange(10**20)).scaleb(-chance.randrange(1, 20))) for _ in range(2000)]
    text = "ts;price;size\n" + "".join(f"2024-01-15 10:00;{price};1\n" for price in prices)
    for spelled in (text, text.replace(".", ","), text.replace(";1\n", " €;1\n")):
        assert view_of(put("a.csv", spelled), "trades", "price") == [(float(price),) for price in prices]


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M:%S.%f",
        "%d/%m/%Y %H:%M:%S.%f",
        "%m/%d/%Y %I:%M:%S.%f %p",
        "%d.%m.%Y %H:%M:%S.%f",
        "%a, %d %B %Y %H:%M:%S.%f GMT",
        "%Y%m%d %H%M%S%f",
    ],
)
def test_times_agree_with_strftime(spelling, small_blocks):
    chance = random.Random(2)
    steps = sorted(chance.randrange(10**15 * 4) for _ in range(400))
    times = [dt.datetime(1930, 1, 1) + dt.timedelta(microseconds=step) for step in steps]
    path = put("a.csv", TRADES + "".join(f'"{time.strftime(spelling)}",1,1\n' for time in times))
    assert view_of(path, "trades", "unix_ns") == [(ns(time),) for time in times]


def test_seconds_since_1970_may_be_small_or_negative():
    days = ["1969-12-30", "1969-12-31", "1970-01-01", "1970-01-02", "2024-01-15"]
    for unit in (10**9, 10**6):
        assert view_of(bars(ns(day) // unit for day in days), "bars", "unix_ns") == [
            (ns(day),) for day in days
        ]


@pytest.mark.parametrize(
    ("times", "date_format", "first"),
    [
        (["01/02/2024", "02/02/2024"], "%d/%m/%Y", "2024-02-01"),
        (["01/02/2024 09:30", "01/02/2024 09:31"], "%m/%d/%Y", "2024-01-02 09:30"),
        (["15/01/24", "16/01/24"], "%d/%m/%y", "2024-01-15"),
        (["15-Jan-99", "16-Jan-99"], "%d-%b-%y", "1999-01-15"),
        (["240115", "240116"], "%y%m%d", "2024-01-15"),
        (["45306.3958333333", "45306.3965277778"], "excel", "2024-01-15 09:30"),
        (["2024011509", "2024011510"], "%Y%m%d%H", "2024-01-15 09:00"),
        (["60", "120"], "s", "1970-01-01 00:01"),
    ],
)
def test_a_date_with_two_readings_needs_the_flag(times, date_format, first):
    assert "--date-format" in failure(path := bars(times))
    assert view_of(path, "bars", "unix_ns", ReadOptions(date_format=date_format))[0] == (ns(first),)


def test_a_date_format_may_cover_the_time_in_the_next_column():
    path = bars(["15/01/24,09.30", "15/01/24,09.31"], "date,time,open,high,low,close,volume\n")
    options = ReadOptions(date_format="%d/%m/%y %H.%M")
    assert view_of(path, "bars", "unix_ns", options)[0] == (ns("2024-01-15 09:30"),)


def test_the_last_row_can_settle_the_order_of_day_and_month(small_blocks):
    path = put("a.csv", TRADES + "01/02/2024 10:00,1,1\n" * 600 + "13/02/2024 10:00,1,1\n")
    assert view_of(path, "trades", "date") == [(dt.date(2024, 2, 1),)] * 600 + [(dt.date(2024, 2, 13),)]


def test_a_late_row_in_the_other_order_is_a_bad_cell(small_blocks):
    path = put("a.csv", TRADES + "13/02/2024 10:00,1,1\n" * 600 + "02/14/2024 10:00,1,1\n")
    assert "line 602, column 'ts': '02/14/2024 10:00' is not a date" in failure(path)


@pytest.mark.parametrize(("last", "size"), [("1,5", 1500), ("1.5", 1.5)])
def test_the_last_row_can_settle_the_decimal_mark(last, size, small_blocks):
    text = "ts;price;size\n" + "2024-01-15 10:00;10;1.500\n" * 600
    assert "line 2, column 'size': '1.500' may" in failure(put("a.csv", text))
    assert "--decimal" in failure("a.csv")
    assert view_of("a.csv", "trades", "size", ReadOptions(decimal=","))[0] == (1500,)
    assert view_of(put("a.csv", f"{text}2024-01-15 10:00;{last};1\n"), "trades", "size")[0] == (size,)


def test_where_commas_separate_a_dot_is_a_point_and_a_size_has_thousands():
    assert view_of(put("a.csv", TRADES + "2024-01-15 10:00,148.123,1"), "trades", "price") == [(148.123,)]
    assert view_of(put("a.csv", TRADES + '2024-01-15 10:00,148,"1,500"'), "trades", "size") == [(1500,)]
    assert "--decimal" in failure(put("a.csv", TRADES + '2024-01-15 10:00,"1,085",1'))


def test_times_that_have_lost_their_zeros_wait_for_a_longer_one(small_blocks):
    path = put("a.csv", "date,time,price,size\n" + "20240115,930,1,1\n" * 600 + "20240115,10000,1,1\n")
    assert view_of(path, "trades", "unix_ns")[0] == (ns("2024-01-15 00:09:30"),)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("2024-01-15 10:00,ten,1", ", column 'price': 'ten' is not a number"),
        ("2024-01-15 10:00,0x10,1", ", column 'price': '0x10' is not a number"),
        ("2024-01-15 10:00,1e999,1", ", column 'price': '1e999' is not a finite number"),
        ("2024-01-15 10:00,,1", ", column 'price': '' is not a number"),
        ('2024-01-15 10:00,"1,5",1', ", column 'price': '1,5' is not a number with the decimal mark '.'"),
        ("2024-02-30 10:00,1,1", ", column 'ts': '2024-02-30 10:00' is not a date"),
        ("2024-01-15 25:00,1,1", ", column 'ts': '2024-01-15 25:00' is not a time of day"),
        (",1,1", ", column 'ts': '' is not a time"),
        ("2024-01-15 10:00,1", " has 2 cells, and the table has 3 columns"),
        ("2024-01-15 10:00,1,234.5,1", " has 4 cells, and the table has 3 columns"),
        ('2024-01-15 10:00,1,"1', " opens a quote that it does not close"),
        ("this is no row", " is not a row"),
    ],
)
def test_a_bad_row_fails_with_its_line(row, cause, small_blocks):
    good = "2024-01-15 10:00,1.5,1\r\n"
    assert f"line 604{cause}" in failure(put("a.csv", f"Title\n{TRADES}{good * 600}\n{row}\n{good * 3}"))


def test_lines_inside_a_cell_are_counted(small_blocks):
    text = "ts,price,size,remark\n" + '2024-01-15 10:00,1,1,"a\nb"\n' * 300
    assert info(put("a.csv", text.strip())).rows == {"table_trades": 300}
    assert "line 602, column 'size'" in failure(put("a.csv", text + "2024-01-15 10:00,1,x,\n"))


def test_a_damaged_first_row_is_not_taken_for_a_title():
    assert "--columns" in failure(put("a.csv", "2024.01.1x,09:30,1,1,1,1,1\n2024.01.15,09:31,1,1,1,1,1\n"))


def test_a_wrong_encoding_names_its_line_and_the_flag():
    cause = failure(
        put("a.csv", b"symbol,ts,price,size\nA,2024-01-15 10:00,1,1\n\xe9,2024-01-15 10:00,1,1\n")
    )
    assert "line 3 is not UTF-8" in cause and "--codepage" in cause


@pytest.mark.parametrize(
    "end", ["1", "1,1,", "1,1,2024-01-1", "1,1,2024-01-15 10:01", '1,1,"2024-01-15 10:01:00']
)
def test_a_cut_last_line_makes_it_partial(end):
    found = info(put("a.csv", f"price,size,ts\n1,1,2024-01-15 10:00:00\n{end}"))
    assert (found.partial, found.rows) == (True, {"table_trades": 1})
    assert "cut short in line 3" in found.warnings[0]


def test_a_cut_gzip_stream_keeps_whole_lines():
    text = TRADES + "".join(f"2024-01-15 10:00,{n},{n}123456\n" for n in range(5000))
    path = put("a.csv.gz", gzip.compress(text.encode())[:9000])
    found = quietly(view_of, path, "trades", "price size")
    assert info(path).partial and len(found) > 100
    assert found == [(n, int(f"{n}123456")) for n in range(len(found))]


def test_a_gzip_bomb_is_refused():
    blank = gzip.compress((b" " * 1023 + b"\n") * 1024)
    path = put("a.csv.gz", gzip.compress(f"{TRADES}2024-01-15 10:00,1,1\n".encode()) + blank * 70)
    assert "expands to more than" in failure(path)


def test_words_below_the_table_are_left_out_with_a_warning():
    found = info(put("a.csv", TRADES + '2024-01-15 10:00,1,1\n"Downloaded from the web, at noon"\n'))
    assert found.rows == {"table_trades": 1} and "line 3 is not a row" in found.warnings[0]


def test_a_header_alone_has_no_rows():
    found = info(put("a.csv", BARS))
    assert found.rows == {} and "no rows" in found.warnings[0]


def test_damage_gives_rows_or_our_own_error():
    text = "symbol,date,time,open,high,low,close,volume\n" + "".join(
        f'A,01/15/2024,09:3{n},10.5,12,9,11,"1,500"\n' for n in range(5)
    )
    survives("a.csv", text.encode(), 300)


def test_columns_names_a_files_own():
    path = put("a.csv", "Zeit;Nr;Kurs;Stück\n2024-01-15 10:00;7;10,5;2\n")
    assert "--columns" in failure(path)
    assert "it has 4 columns, and --columns names 3" in failure(path, ReadOptions(columns="ts,price,size"))
    assert view_of(path, "trades", "price size", ReadOptions(columns="ts,-,price,size")) == [(10.5, 2)]


@pytest.mark.parametrize(
    "text",
    [
        "date,close,open,high,low,close\n2024-01-15,1,1,1,1,2\n",
        "date,Uhrzeit,price,size\n2024-01-15,10:00,1,1\n",
        "1705311000,9,12,10,11,100\n1705311060,9,12,10,11,100\n",
        "date,open,high,price,volume\n2024-01-15,1,1,1,1\n",
    ],
)
def test_columns_that_are_not_plain_are_refused(text):
    assert "--columns" in failure(put("a.csv", text))


def test_view_chooses_where_two_fit():
    path = put("a.csv", "ts,price,size,bid,ask\n2024-01-15 10:00,2,5,1,3\n")
    assert "--view" in failure(path)
    assert view_of(path, "trades", "price", ReadOptions(view="trades")) == [(2,)]
    assert view_of(path, "quotes", "bid_price ask_price", ReadOptions(view="quotes")) == [(1, 3)]


@pytest.mark.parametrize(
    "wrong",
    [
        {"decimal": ";"},
        {"view": "stats"},
        {"timeframe": "soon"},
        {"date_format": "dd/mm"},
        {"columns": "ts,pirce"},
    ],
)
def test_a_wrong_option_is_a_usage_error(wrong):
    with pytest.raises(UsageError):
        check_options(ReadOptions(**wrong))


def test_other_columns_are_a_note_that_strict_allows(lake):
    report = lake.ingest(put("a.csv", "ts,price,size,venue,flag\n2024-01-15 10:00,1,1,X,Y\n"), strict=True)
    assert report.ok
    assert report.notes == [("a.csv", "left out the columns that `trades` does not have: venue, flag")]


def test_the_instrument_is_its_column_else_the_option_else_the_name():
    given = ReadOptions(instrument="B")
    path = put("Si-6.24.CSV", TRADES + "2024-01-15 10:00,1,1\n")
    assert view_of(path, "trades", "instrument") == [("Si-6.24",)]
    assert view_of(path, "trades", "instrument", given) == [("B",)]
    path = put(
        "a.csv", "Symbol," + TRADES + "".join(f"{s},2024-01-15 10:00,1,1\n" for s in ("F", "NA", "0700"))
    )
    found = info(path, instrument="B")
    assert found.instruments == ["0700", "F", "NA"] and "--instrument was not used" in found.warnings[0]


@pytest.mark.parametrize(
    ("times", "timeframe"),
    [
        (["2024-01-12", "2024-01-15"], "1d"),
        (["2024-01-08", "2024-01-16", "2024-01-22", "2024-01-29", "2024-02-05"], "1w"),
        (["2024-01-31", "2024-02-29", "2024-03-28"], "1mo"),
        (["2024-01-01", "2024-04-01", "2024-07-01"], "3mo"),
        (["2024-03-09T05:00Z", "2024-03-10T05:00Z", "2024-03-11T04:00Z"], "1d"),
        (["2024-01-15 14:30", "2024-01-15 15:30", "2024-01-16 09:30", "2024-01-16 10:30"], "1h"),
        (["2024-01-15 09:30", "2024-01-15 09:35", "2024-01-15 09:50"], "5m"),
    ],
)
def test_plain_spacing_gives_the_timeframe(times, timeframe):
    assert set(view_of(bars(times), "bars", "timeframe")) == {(timeframe,)}


@pytest.mark.parametrize(
    ("times", "timeframe"),
    [
        (["2024-01-15"], "1d"),
        (["2024-01-15 09:30", "2024-01-15 09:37"], "1m"),
        (["2024-01-15 09:30", *(f"2024-01-15 {hour}:00" for hour in range(10, 16))], "1h"),
    ],
)
def test_other_spacing_needs_the_flag(times, timeframe):
    assert "--timeframe" in failure(path := bars(times))
    assert set(view_of(path, "bars", "timeframe", ReadOptions(timeframe=timeframe))) == {(timeframe,)}


@pytest.mark.parametrize(
    ("times", "timeframe"),
    [
        (["2024-01-15 09:30", "2024-01-15 09:31"], "1d"),
        (["2024-01-15 09:30", "2024-01-15 09:31"], "5m"),
        (["2024-01-15", "2024-01-16"], "1m"),
        (["2024-01-15", "2024-01-16"], "1w"),
        (["2024-01-15", "2024-01-15", "2024-01-15"], "1d"),
        (pd.date_range("2024-01-15", periods=20, freq="5min"), "1m"),
    ],
)
def test_a_timeframe_that_the_times_contradict_is_refused(times, timeframe):
    assert f"--timeframe says {timeframe}" in failure(bars(times), ReadOptions(timeframe=timeframe))
    assert f"column says {timeframe}" in failure(
        bars([f"{timeframe},{time}" for time in times], f"per,{BARS}")
    )


def test_symbols_with_different_spacing_get_no_common_timeframe():
    times = [*(f"A,2024-01-15 09:3{n}" for n in range(5)), *(f"B,2024-01-1{n} 00:00" for n in range(5, 8))]
    assert "--timeframe" in failure(bars(times, f"symbol,{BARS}"))


def test_a_repeated_bar_is_kept_with_a_warning():
    found = info(bars(["2024-01-15", "2024-01-16", "2024-01-16", "2024-01-17"]))
    assert found.rows == {"table_bars": 4} and "line 4: a time repeats" in found.warnings[0]


def test_times_with_no_zone_are_in_the_given_one():
    path = put("a.csv", TRADES + "2024-07-15 21:30,1,1\n2024-07-16 03:30+02:00,1,1\n")
    found = view_of(path, "trades", "unix_ns date", ReadOptions(timezone=NEW_YORK))
    assert found == [(ns("2024-07-16 01:30"), dt.date(2024, 7, 15))] * 2


def test_a_header_may_name_the_zone():
    path = put("a.csv", "Gmt time,price,size\n2024-07-15 21:30,1,1\n")
    assert view_of(path, "trades", "unix_ns", ReadOptions(timezone=NEW_YORK)) == [(ns("2024-07-15 21:30"),)]
    assert "--timezone" in failure(put("a.csv", "Time (EST),price,size\n2024-07-15 21:30,1,1\n"))


def test_a_time_that_a_clock_change_repeats_is_a_warning():
    path = put("a.csv", TRADES + "2024-11-03 00:30,1,1\n2024-11-03 01:30,1,1\n")
    assert "line 3: a clock change" in info(path, timezone=NEW_YORK).warnings[0]


@pytest.mark.parametrize(
    ("ending", "zone"), [("", "Asia/Tokyo"), (" 00:00+09:00", None), ("T00:00Z", NEW_YORK)]
)
def test_a_daily_bar_keeps_the_date_that_is_written(ending, zone):
    path = bars([f"2024-01-15{ending}", f"2024-01-16{ending}"])
    found = view_of(path, "bars", "date", ReadOptions(timezone=zone))
    assert found == [(dt.date(2024, 1, 15),), (dt.date(2024, 1, 16),)]


@pytest.mark.parametrize("order", ["oldest first", "newest first", "newest first, stably", "by symbol"])
def test_tied_rows_keep_their_true_order(order, small_blocks):
    true = [("AB"[n % 2], 1_705_311_000 + n // 70, n) for n in range(900)]
    written = {
        "oldest first": true,
        "newest first": true[::-1],
        "newest first, stably": sorted(true, key=lambda row: -row[1]),
        "by symbol": sorted(true, key=lambda row: (row[0], -row[2])),
    }[order]
    text = "symbol,ts,trade_id,price,size\n" + "".join(f"{s},{time},{n},1,1\n" for s, time, n in written)
    found = rows(ingested(put("a.csv", text)), "SELECT trade_id FROM trades ORDER BY instrument, seq")
    assert found == [(n,) for _, _, n in sorted(true)]


def test_depth_makes_a_book():
    levels = ["00,bid,9,5", "00,ask,11,2", "01,bid,10,1", "02,bid,10,0", "03,ask,11,7"]
    lake = ingested(
        put("A.csv", "ts,side,price,size\n" + "".join(f"2024-01-15 10:{row}\n" for row in levels))
    )
    assert rows(lake, "FROM book('A', '2024-01-15 10:02')") == [("bid", 1, 9, 5), ("ask", 1, 11, 2)]
    assert rows(lake, "FROM book('A', '2024-01-15 09:00')") == []


def test_orders_keep_ids_of_any_size_and_cut_the_time_received():
    text = (
        "ts,action,side,price,size,order_id,ts_recv\n"
        f"2024-01-15 10:00,add,B,9,5,{2**64 - 1},2024-01-15 10:00:00.000001999\n"
        "2024-01-15 10:00,Cancel,ask,9,5,-3,\n"
    )
    query = "SELECT action, side, order_id::VARCHAR, epoch_ns(ts_recv) FROM orders ORDER BY seq"
    assert rows(ingested(put("A.csv", text)), query) == [
        ("add", "bid", str(2**64 - 1), ns("2024-01-15 10:00") + 1000),
        ("cancel", "ask", "-3", None),
    ]


@pytest.mark.parametrize("kind", ["csv", "parquet"])
@pytest.mark.parametrize("view", ["bars", "trades"])
def test_what_a_query_wrote_is_read_back(kind, view, ticklake):
    bars(["2024-01-15", "2024-01-16"])
    put("b.csv", TRADES + "2024-01-15 10:00:00.123456789,0.1,0.001\n")
    first = ingested(["a.csv", "b.csv"], ReadOptions(timezone="Asia/Tokyo"))
    ticklake("sql", f"FROM {view}", "--output", f"out.{kind}")
    query = f"SELECT * EXCLUDE (source_id, seq) FROM {view} ORDER BY unix_ns"
    assert rows(ingested(f"out.{kind}", lake="second"), query) == rows(first, query) != []


def test_a_table_is_read_only_on_request():
    put("in/a.csv", TRADES + "2024-01-15 10:00,1,1\n")
    with zipfile.ZipFile("in/b.zip", "w") as archive:
        archive.writestr("b.csv", TRADES + "2024-01-15 10:00,1,1\n")
        archive.writestr("readme.txt", "Thank you.")
    lake = Lake("lake")
    assert lake.ingest("in/a.csv").rows == 1
    assert not quietly(lake.ingest, "in").sources
    assert lake.ingest("in/*.zip").rows == 1


def test_the_sample_is_daily_bars():
    table.FORMAT.sample(Path())
    assert view_of("CORP.csv", "bars", "instrument timeframe") == [("CORP", "1d")] * 60


@pytest.mark.parametrize(("last", "cause"), [("1.500", "--decimal"), ("ten", "line 3, column 'size'")])
def test_a_whole_last_cell_with_no_line_end_is_not_taken_for_a_cut(last, cause):
    assert cause in failure(put("a.csv", f"ts;price;size\n2024-01-15 10:00;1;1\n2024-01-15 10:00;1;{last}"))


def test_bare_hours_are_not_taken_for_minutes():
    path = bars(["20240115,9", "20240115,10"], "date,time,open,high,low,close,volume\n")
    assert "--date-format" in failure(path)
    assert view_of(path, "bars", "unix_ns", ReadOptions(date_format="%Y%m%d %H"))[0] == (
        ns("2024-01-15 09:00"),
    )


def test_dot_net_ticks_are_not_taken_for_nanoseconds():
    assert "--date-format ns" in failure(put("a.csv", TRADES + "638409078000000000,1,1\n"))


def test_newest_first_bars_have_their_spacing_across_blocks():
    path = put("a.csv", BARS + "\n".join(f"2024-0{month}-01,1,1,1,1,1" for month in (3, 2, 1)))
    assert view_of(path, "bars", "date timeframe") == [
        (dt.date(2024, month, 1), "1mo") for month in (1, 2, 3)
    ]
