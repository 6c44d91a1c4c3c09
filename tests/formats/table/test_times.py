"""How a table's dates, times of day, epochs and time zones are read, and which are refused as ambiguous."""

import datetime as dt
import random

import pandas as pd
import pytest

from ingest import ReadOptions
from tests.support.builders.table import NEW_YORK, TRADES_HEADER, bars_file, info_of, unix_ns
from tests.support.helpers import failure, put, view_of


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
    generator = random.Random(2)
    steps = sorted(generator.randrange(10**15 * 4) for _ in range(400))
    times = [dt.datetime(1930, 1, 1) + dt.timedelta(microseconds=step) for step in steps]
    path = put("a.csv", TRADES_HEADER + "".join(f'"{time.strftime(spelling)}",1,1\n' for time in times))
    assert view_of(path, "trades", "unix_ns") == [(unix_ns(time),) for time in times]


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
    path = bars_file(times)
    assert "--date-format" in failure(path)
    assert view_of(path, "bars", "unix_ns", ReadOptions(date_format=date_format))[0] == (unix_ns(first),)


def test_a_date_format_may_cover_the_time_in_the_next_column():
    path = bars_file(["15/01/24,09.30", "15/01/24,09.31"], "date,time,open,high,low,close,volume\n")
    options = ReadOptions(date_format="%d/%m/%y %H.%M")
    assert view_of(path, "bars", "unix_ns", options)[0] == (unix_ns("2024-01-15 09:30"),)


def test_the_last_row_can_settle_the_order_of_day_and_month(small_blocks):
    path = put("a.csv", TRADES_HEADER + "01/02/2024 10:00,1,1\n" * 600 + "13/02/2024 10:00,1,1\n")
    assert view_of(path, "trades", "date") == [(dt.date(2024, 2, 1),)] * 600 + [(dt.date(2024, 2, 13),)]


def test_a_late_row_in_the_other_order_is_a_bad_cell(small_blocks):
    path = put("a.csv", TRADES_HEADER + "13/02/2024 10:00,1,1\n" * 600 + "02/14/2024 10:00,1,1\n")
    assert "line 602, column 'ts': '02/14/2024 10:00' is not a date" in failure(path)


def test_times_that_have_lost_their_zeros_wait_for_a_longer_one(small_blocks):
    path = put("a.csv", "date,time,price,size\n" + "20240115,930,1,1\n" * 600 + "20240115,10000,1,1\n")
    assert view_of(path, "trades", "unix_ns")[0] == (unix_ns("2024-01-15 00:09:30"),)


def test_microseconds_that_have_lost_a_zero_wait_for_a_longer_time(small_blocks):
    text = "date,time,price,size\n" + "20240115,93000123456,1,1\n" * 600
    assert "is not a time of day" in failure(put("a.csv", text))
    actual = view_of(put("a.csv", f"{text}20240115,100000000000,1,1\n"), "trades", "unix_ns")
    assert actual[0] == (unix_ns("2024-01-15 09:30:00.123456"),)


def test_bare_hours_are_not_taken_for_minutes():
    path = bars_file(["20240115,9", "20240115,10"], "date,time,open,high,low,close,volume\n")
    assert "--date-format" in failure(path)
    assert view_of(path, "bars", "unix_ns", ReadOptions(date_format="%Y%m%d %H"))[0] == (
        unix_ns("2024-01-15 09:00"),
    )


def test_seconds_since_1970_may_be_small_or_negative():
    days = ["1969-12-30", "1969-12-31", "1970-01-01", "1970-01-02", "2024-01-15"]
    for unit in (10**9, 10**6):
        assert view_of(bars_file(unix_ns(day) // unit for day in days), "bars", "unix_ns") == [
            (unix_ns(day),) for day in days
        ]


def test_dot_net_ticks_are_not_taken_for_nanoseconds():
    assert "--date-format ns" in failure(put("a.csv", TRADES_HEADER + "638409078000000000,1,1\n"))


@pytest.mark.parametrize("date", ["2024-01-15", "20240115", "01/15/2024", "15/01/24", "2024-01-15 09:30"])
def test_a_count_must_agree_with_the_date_beside_it(date):
    text = f"date,timestamp,price,size\n{date},1705311000,1,1\n"
    assert view_of(put("a.csv", text), "trades", "unix_ns") == [(unix_ns("2024-01-15 09:30"),)]
    cause = failure(put("a.csv", f"{text}{date},1605311000,1,1\n"))
    assert "line 3, column 'timestamp'" in cause
    assert "not the date in column 'date'" in cause


def test_twelve_digits_beside_their_own_date_are_a_count():
    path = put("a.csv", "date,time,price,size\n1998-07-09,900000123456,1,1\n")
    assert view_of(path, "trades", "unix_ns") == [(900_000_123_456 * 10**6,)]


@pytest.mark.parametrize("form", ["%y%m%d%H%M", "%y%m%d%H%M%S", "%d%m%Y%H%M"])
@pytest.mark.parametrize("start", ["2024-01-16 09:50", "2015-01-16 09:50", "1999-01-16 09:50"])
def test_a_date_in_digits_is_not_taken_for_a_count(start, form):
    path = bars_file(pd.date_range(start, periods=30, freq="min").strftime(form))
    assert form in failure(path)
    assert view_of(path, "bars", "unix_ns", ReadOptions(date_format=form))[0] == (unix_ns(start),)


@pytest.mark.parametrize("step", [1, 5, 60, 300, 900, 3600, 86_400])
def test_counts_that_start_like_a_date_need_no_flag(step):
    counts = range(1_705_310_000, 1_705_310_000 + 8 * step, step)  # or 31 May 2017
    assert view_of(bars_file(counts), "bars", "unix_ns") == [(count * 10**9,) for count in counts]


def test_times_with_no_zone_are_in_the_given_one():
    path = put("a.csv", TRADES_HEADER + "2024-07-15 21:30,1,1\n2024-07-16 03:30+02:00,1,1\n")
    actual = view_of(path, "trades", "unix_ns date", ReadOptions(timezone=NEW_YORK))
    assert actual == [(unix_ns("2024-07-16 01:30"), dt.date(2024, 7, 15))] * 2


def test_a_header_may_name_the_zone():
    path = put("a.csv", "Gmt time,price,size\n2024-07-15 21:30,1,1\n")
    assert view_of(path, "trades", "unix_ns", ReadOptions(timezone=NEW_YORK)) == [
        (unix_ns("2024-07-15 21:30"),)
    ]
    assert "--timezone" in failure(put("a.csv", "Time (EST),price,size\n2024-07-15 21:30,1,1\n"))


def test_the_date_may_name_the_zone_of_the_time():
    path = put("a.csv", "Date (UTC),Time,price,size\n2024-01-15,09:30,1,1\n")
    assert view_of(path, "trades", "unix_ns", ReadOptions(timezone=NEW_YORK)) == [
        (unix_ns("2024-01-15 09:30"),)
    ]


def test_a_time_that_a_clock_change_repeats_is_a_warning():
    path = put("a.csv", TRADES_HEADER + "2024-11-03 00:30,1,1\n2024-11-03 01:30,1,1\n")
    assert "line 3: a clock change" in info_of(path, timezone=NEW_YORK).warnings[0]


@pytest.mark.parametrize(
    ("ending", "zone"), [("", "Asia/Tokyo"), (" 00:00+09:00", None), ("T00:00Z", NEW_YORK)]
)
def test_a_daily_bar_keeps_the_date_that_is_written(ending, zone):
    path = bars_file([f"2024-01-15{ending}", f"2024-01-16{ending}"])
    actual = view_of(path, "bars", "date", ReadOptions(timezone=zone))
    assert actual == [(dt.date(2024, 1, 15),), (dt.date(2024, 1, 16),)]
