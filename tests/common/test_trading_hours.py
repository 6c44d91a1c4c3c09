"""Sessions from hours and from an exchange's calendar."""

import datetime as dt
import sys

import pytest

from ingest.common.errors import TicklakeError, UsageError
from ingest.common.scope import date_of, day_number, format_time
from ingest.common.trading_hours import TradingHours


def day(text):
    return day_number(dt.date.fromisoformat(text))


def times_of(hours, date):
    sessions = hours.sessions(day(date), day(date))
    return [format_time(int(column[0]))[5:16] for column in sessions[1:]]


@pytest.mark.parametrize(
    ("opens", "closes", "opening", "close"),
    [
        ("09:30", "16:00", "03-10 13:30", "03-10 20:00"),
        ("18:00", "17:00", "03-09 23:00", "03-10 21:00"),
        ("18:00", None, "03-09 23:00", "03-10 22:00"),
        ("13:00", "17:00", "03-10 17:00", "03-10 21:00"),
        ("09:00", "02:00", "03-10 13:00", "03-11 06:00"),
        (None, "16:00", "03-10 05:00", "03-10 20:00"),
    ],
)
def test_hours_follow_the_wall_clock_on_the_day_that_it_changes(opens, closes, opening, close):
    hours = TradingHours.of("America/New_York", opens, closes)
    assert times_of(hours, "2024-03-10") == [opening, close, close, close]


@pytest.mark.slow
def test_a_calendar_has_holidays_breaks_and_early_closes_in_any_year():
    new_york = TradingHours.of(calendar="nyse")
    assert (new_york.calendar, new_york.zone) == ("XNYS", "America/New_York")
    assert times_of(new_york, "2024-11-29")[-1] == "11-29 18:00"
    for year in (1962, 1990):
        days = new_york.trading_days(day(f"{year}-07-03"), day(f"{year}-07-05"))
        assert [date_of(int(number)).day for number in days] == [3, 5]
    hong_kong = times_of(TradingHours.of(calendar="XHKG"), "2024-01-03")
    assert hong_kong == ["01-03 01:30", "01-03 04:00", "01-03 05:00", "01-03 08:00"]
    with pytest.raises(UsageError, match="XHKG has no rules for 1950-01-01"):
        TradingHours.of(calendar="XHKG").trading_days(day("1950-01-01"), day("1990-01-01"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"calendar": "XNYZ"}, "Did you mean .*'XNYS'"),
        ({"timezone": "New_York"}, "America/New_York"),
        ({"calendar": "XNYS", "timezone": "UTC"}, "XNYS has America/New_York"),
        ({"calendar": "XNYS", "closes": "15:00"}, "XNYS has 16:00"),
    ],
)
def test_wrong_arguments_are_refused(arguments, message):
    with pytest.raises(UsageError, match=message):
        TradingHours.of(**arguments)


def test_a_missing_library_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "exchange_calendars", None)
    with pytest.raises(TicklakeError, match="`calendars` extra"):
        TradingHours.of(calendar="XNYS")
