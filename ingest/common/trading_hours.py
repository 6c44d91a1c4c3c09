"""When a market trades: the one meaning of "a day" in queries, exports, charts and checks.

A day is a number of days since 1970-01-01, and a time a number of nanoseconds since then, in UTC.
"""

import datetime as dt
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from ingest.common import zones
from ingest.common.arrays import Vector
from ingest.common.errors import TicklakeError, UsageError
from ingest.common.scope import DAY_NS, date_of, day_number, time_of_day
from ingest.common.wording import did_you_mean

_SECOND_NS = 10**9
_NOON_NS = DAY_NS // 2
_NO_BREAK = np.iinfo(np.int64).min  # pandas' NaT
# pandas counts in nanoseconds, and works out holidays only for these years unless it is asked for others.
_FIRST_DAY = day_number(dt.date(1679, 1, 1))
_LAST_DAY = day_number(dt.date(2260, 12, 31))
_USUAL_HOLIDAY_YEARS = range(1970, 2201)


class Sessions(NamedTuple):
    """Sessions in order, as one array for each field. Each holds its opening, and not its close."""

    day: Vector
    opens_ns: Vector
    break_starts_ns: Vector
    """Like `break_ends_ns`, it is the close if the session has no break."""
    break_ends_ns: Vector
    closes_ns: Vector


@dataclass(frozen=True)
class TradingHours:
    """The sessions of an exchange's calendar, or else one session with the same hours on every day."""

    timezone: str | None = None
    opens: dt.time | None = None
    closes: dt.time | None = None
    calendar: str | None = None

    @classmethod
    def of(
        cls,
        timezone: str | None = None,
        opens: dt.time | str | None = None,
        closes: dt.time | str | None = None,
        calendar: str | None = None,
    ) -> "TradingHours":
        """Check a user's arguments. With a calendar, the result has its name and zone, and no hours."""
        if timezone is not None:
            zones.zone(timezone)
        hours = cls(timezone, time_of_day(opens), time_of_day(closes))
        if calendar is None:
            return hours
        name = _calendar_name(calendar)
        exchange = cls(timezone=str(_rules(name).tz), calendar=name)
        _refuse_contradictions(exchange, hours)
        return exchange

    @property
    def zone(self) -> str:
        """The name of the zone in which days are cut."""
        return self.timezone or "UTC"

    @property
    def cuts_days(self) -> bool:
        """Whether anything was given. If not, a row's day is its `date`."""
        return self != TradingHours()

    @property
    def has_sessions(self) -> bool:
        """Whether more than a zone was given."""
        return self != TradingHours(self.timezone)

    @property
    def usual_hours(self) -> tuple[dt.time | None, dt.time | None]:
        """The opening and the close. A calendar's are those of an ordinary day of the present."""
        if self.calendar is None:
            return self.opens, self.closes
        rules = _rules(self.calendar)
        _since, opening = rules.open_times[-1]
        _since, close = rules.close_times[-1]
        return opening, close

    @property
    def known_days(self) -> range:
        """The days that there are rules for. Some calendars list their holidays for certain years only."""
        if self.calendar is None:
            return range(_FIRST_DAY, _LAST_DAY + 1)
        rules = _rules(self.calendar)
        first_day = _FIRST_DAY if rules.bound_min() is None else day_number(rules.bound_min().date())
        last_day = _LAST_DAY if rules.bound_max() is None else day_number(rules.bound_max().date())
        return range(first_day, last_day + 1)

    def trading_days(self, first_day: int, last_day: int) -> Vector:
        """Return the days that have a session, from one to another. Without a calendar, that is each."""
        return self.sessions(first_day, last_day).day

    def sessions(self, first_day: int, last_day: int) -> Sessions:
        """Return the sessions from one day to another. A day beyond `known_days` raises UsageError."""
        known = self.known_days
        for day in (first_day, last_day):
            if day not in known:
                raise UsageError(
                    f"the calendar {self.calendar or 'of every day'} has no rules for {date_of(day)}: "
                    f"it covers {date_of(known[0])} to {date_of(known[-1])}"
                )
        if self.calendar is None:
            return self._daily_sessions(np.arange(first_day, last_day + 1))
        # Whole years are asked for, since the library is slow, and refuses a range with no session.
        year_starts = day_number(date_of(first_day).replace(month=1, day=1))
        year_ends = day_number(date_of(max(first_day, last_day)).replace(month=12, day=31))
        sessions = _calendar_sessions(self.calendar, max(year_starts, known[0]), min(year_ends, known[-1]))
        is_wanted = (first_day <= sessions.day) & (sessions.day <= last_day)
        return Sessions(*(column[is_wanted] for column in sessions))

    def _daily_sessions(self, days: Vector) -> Sessions:
        """Return a session for each day. `_grid` in sql/timeframes.sql has the same rule."""
        opens_ns = _since_midnight(self.opens)
        closes_ns = opens_ns if self.closes is None else _since_midnight(self.closes)
        if closes_ns <= opens_ns:
            closes_ns += DAY_NS
        # A session that opens from noon on and runs past midnight is that of the day on which it closes.
        midnights = days * DAY_NS
        if opens_ns >= _NOON_NS and closes_ns > DAY_NS:
            midnights -= DAY_NS
        openings = zones.to_utc(midnights + opens_ns, self.zone, _SECOND_NS)
        closings = zones.to_utc(midnights + closes_ns, self.zone, _SECOND_NS)
        return Sessions(days, openings, closings, closings, closings)


def _since_midnight(time: dt.time | None) -> int:
    if time is None:
        return 0
    return (time.hour * 3600 + time.minute * 60 + time.second) * _SECOND_NS + time.microsecond * 1000


def _library() -> Any:
    try:
        import exchange_calendars
    except ImportError:
        raise TicklakeError(
            "a calendar needs exchange_calendars: install the `calendars` extra, "
            'as with pip install ".[calendars]"'
        ) from None
    return exchange_calendars


def _calendar_name(text: str) -> str:
    """Return the library's main name for a calendar, such as XNYS for `nyse`."""
    names = _library().get_calendar_names()
    for name in names:
        if name.casefold() == str(text).casefold():
            return _library().resolve_alias(name)
    hint = did_you_mean(str(text), names)
    raise UsageError(f"unknown calendar {text!r}: use an exchange's code, such as XNYS.{hint}")


@cache
def _rules(name: str) -> Any:
    """Return the library's calendar for its default years, which has the zone, usual hours and bounds."""
    return _library().get_calendar(name)


def _refuse_contradictions(exchange: TradingHours, hours: TradingHours) -> None:
    name = exchange.calendar
    usual_opening, usual_close = exchange.usual_hours
    for argument, asked, usual in (
        ("timezone", hours.timezone, exchange.zone),
        ("opens", hours.opens, usual_opening),
        ("closes", hours.closes, usual_close),
    ):
        if asked is not None and asked != usual:
            raise UsageError(
                f"`{argument}` is {asked}, but the calendar {name} has {usual}: leave one of them out"
            )


@lru_cache(maxsize=32)
def _calendar_sessions(name: str, first_day: int, last_day: int) -> Sessions:
    first_date, last_date = date_of(first_day), date_of(last_day)
    calendar = _rules(name)
    if first_date < calendar.first_session.date() or last_date > calendar.last_session.date():
        calendar = type(calendar)(start=str(first_date), end=str(last_date))
    closes_ns = calendar.closes_nanos
    # On a day that closes early, the usual break may come after the close.
    has_break = (calendar.break_starts_nanos != _NO_BREAK) & (calendar.break_ends_nanos != _NO_BREAK)
    sessions = Sessions(
        # With pandas 3, `sessions_nanos` counts microseconds in some releases of the library.
        day=calendar.sessions.to_numpy().astype("datetime64[D]").astype(np.int64),
        opens_ns=calendar.opens_nanos,
        break_starts_ns=np.where(has_break, np.minimum(calendar.break_starts_nanos, closes_ns), closes_ns),
        break_ends_ns=np.where(has_break, np.minimum(calendar.break_ends_nanos, closes_ns), closes_ns),
        closes_ns=closes_ns,
    )
    has_usual_years = first_date.year in _USUAL_HOLIDAY_YEARS and last_date.year in _USUAL_HOLIDAY_YEARS
    if has_usual_years or calendar.regular_holidays is None:
        return sessions
    holidays = calendar.regular_holidays.holidays(str(first_date), str(last_date))
    is_open = ~np.isin(sessions.day, [day_number(holiday.date()) for holiday in holidays])
    return Sessions(*(column[is_open] for column in sessions))
