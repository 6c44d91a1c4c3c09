"""How the timeframe of bars is inferred from their times, or checked against them."""

import datetime as dt

import pandas as pd
import pytest

from ingest import ReadOptions
from tests.support.builders.table import BARS_HEADER, bars_file, info_of
from tests.support.helpers import failure, put, view_of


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
    assert set(view_of(bars_file(times), "bars", "timeframe")) == {(timeframe,)}


@pytest.mark.parametrize(
    ("times", "timeframe"),
    [
        (["2024-01-15"], "1d"),
        (["2024-01-15 09:30", "2024-01-15 09:37"], "1m"),
        (["2024-01-15 09:30", *(f"2024-01-15 {hour}:00" for hour in range(10, 16))], "1h"),
    ],
)
def test_other_spacing_needs_the_flag(times, timeframe):
    path = bars_file(times)
    assert "--timeframe" in failure(path)
    assert set(view_of(path, "bars", "timeframe", ReadOptions(timeframe=timeframe))) == {(timeframe,)}


@pytest.mark.parametrize(
    ("times", "timeframe"),
    [
        (["2024-01-15 09:30", "2024-01-15 09:31"], "1d"),
        (["2024-01-15 09:30", "2024-01-15 09:31"], "5m"),
        (["2024-01-15", "2024-01-16"], "1m"),
        (["2024-01-15", "2024-01-16"], "1w"),
        (["2024-01-15", "2024-01-15", "2024-01-16", "2024-01-16"], "1w"),
        ([*pd.date_range("2024-01-15", periods=20, freq="7D"), "2024-05-31"], "1d"),
        (pd.date_range("2024-01-15", periods=20, freq="5min"), "1m"),
    ],
)
def test_a_timeframe_that_the_times_contradict_is_refused(times, timeframe):
    assert f"--timeframe says {timeframe}" in failure(bars_file(times), ReadOptions(timeframe=timeframe))
    assert f"column says {timeframe}" in failure(
        bars_file([f"{timeframe},{time}" for time in times], f"per,{BARS_HEADER}")
    )


def test_symbols_with_different_spacing_get_no_common_timeframe():
    times = [*(f"A,2024-01-15 09:3{n}" for n in range(5)), *(f"B,2024-01-1{n} 00:00" for n in range(5, 8))]
    assert "--timeframe" in failure(bars_file(times, f"symbol,{BARS_HEADER}"))


def test_a_repeated_bar_is_kept_with_a_warning():
    info = info_of(bars_file(["2024-01-15", "2024-01-16", "2024-01-16", "2024-01-17"]))
    assert info.rows == {"table_bars": 4}
    assert "line 4: a time repeats" in info.warnings[0]


def test_newest_first_bars_have_their_spacing_across_blocks():
    path = put("a.csv", BARS_HEADER + "\n".join(f"2024-0{month}-01,1,1,1,1,1" for month in (3, 2, 1)))
    assert view_of(path, "bars", "date timeframe") == [
        (dt.date(2024, month, 1), "1mo") for month in (1, 2, 3)
    ]
