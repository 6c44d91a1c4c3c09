"""Which instruments, days and times a request is about.

A day is a number of days since 1970-01-01, and a time a number of nanoseconds since then, in UTC.
"""

import datetime as dt
import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

from ingest.common.errors import UsageError

T = TypeVar("T")
DateOrTime = str | dt.date | dt.datetime
EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
DAY_NS = 86_400 * 10**9
# The years 1677 to 2262, which 64 bits of nanoseconds hold, with room for any zone's offset.
MIN_NS = -(2**63) + 2 * DAY_NS
MAX_NS = 2**63 - 2 * DAY_NS

_DATE_LENGTH = len("2024-03-01")
_DIGITS_AFTER_MICROSECONDS = re.compile(r"\.\d{6}(\d{1,3})")


def day_number(day: dt.date) -> int:
    """Return the number of days from 1970-01-01 to a date."""
    return (day - EPOCH.date()).days


def date_of(number: int) -> dt.date:
    """Return the date that is this many days after 1970-01-01."""
    return EPOCH.date() + dt.timedelta(days=number)


def datetime_of(ns: int) -> dt.datetime:
    """Return a time as a UTC datetime, cut to microseconds."""
    return EPOCH + dt.timedelta(microseconds=ns // 1000)


def format_time(ns: int) -> str:
    """Write a time in UTC, with as many decimals as it has."""
    whole_seconds = f"{datetime_of(ns):%Y-%m-%d %H:%M:%S}"
    decimals = f"{ns % 10**9:09}".rstrip("0")
    return f"{whole_seconds}.{decimals}" if decimals else whole_seconds


def time_of_day(value: dt.time | str | None) -> dt.time | None:
    """Read a time of day that a user gave, such as 09:30 or 9:30."""
    if value is None:
        return None
    with_two_digit_hour = re.sub(r"^(?=\d:)", "0", str(value))
    try:
        return dt.time.fromisoformat(with_two_digit_hour)
    except ValueError:
        raise UsageError(f"{value!r} is no time of day: write 09:30") from None


@dataclass(frozen=True)
class Scope:
    """The rows that a request is about. None is no limit, and every bound is inclusive."""

    instruments: frozenset[str] | None = None
    first_day: int | None = None
    """Like `last_day`, it refers to a row's `date`, which is a day in its source's zone."""
    last_day: int | None = None
    first_ns: int | None = None
    last_ns: int | None = None
    sources: frozenset[str] | None = None
    formats: frozenset[str] | None = None

    @classmethod
    def of(
        cls, instruments: str | Iterable[str] | None, start: DateOrTime | None, end: DateOrTime | None
    ) -> "Scope":
        """Make a scope from a user's arguments. A date limits the days, and a time limits the times."""
        if isinstance(instruments, str):
            instruments = [instruments]
        first = _parse_bound(start, default_nanosecond=0)
        # `ts` is cut to microseconds, and an end that was copied from a row's `ts` must include that row.
        last = _parse_bound(end, default_nanosecond=999)
        if _is_after(first.day, last.day) or _is_after(first.ns, last.ns):
            raise UsageError(f"the start ({start}) is after the end ({end})")
        symbols = None if instruments is None else frozenset(instruments)
        for symbol in symbols or ():
            if not isinstance(symbol, str):
                raise UsageError(f"{symbol!r} is no instrument: give its symbol as text")
        return cls(symbols, first.day, last.day, first.ns, last.ns)

    @property
    def has_patterns(self) -> bool:
        return any("*" in name or "?" in name for name in self.instruments or ())

    def with_patterns_expanded(self, known: Collection[str]) -> "Scope":
        """Put the known instruments that match in the place of each name with * or ?.

        A name that is an instrument's stays, and so does a pattern that matches none.
        """
        instruments: set[str] = set()
        for name in self.instruments or ():
            pattern = re.compile(re.escape(name).replace(r"\*", ".*").replace(r"\?", "."), re.DOTALL)
            matches = [] if name in known else list(filter(pattern.fullmatch, known))
            instruments.update(matches or [name])
        return replace(self, instruments=frozenset(instruments))

    @property
    def all_time(self) -> "Scope":
        """The same instruments, sources and formats, with no limit on days or times."""
        return replace(self, first_day=None, last_day=None, first_ns=None, last_ns=None)

    @property
    def span(self) -> tuple[int, int]:
        """A first and a last time that enclose the scope, whatever zone its days are in."""
        first_ns, last_ns = self.first_ns, self.last_ns
        if first_ns is None:
            first_ns = MIN_NS if self.first_day is None else (self.first_day - 1) * DAY_NS
        if last_ns is None:
            last_ns = MAX_NS if self.last_day is None else (self.last_day + 2) * DAY_NS
        return first_ns, last_ns

    def __or__(self, other: "Scope") -> "Scope":
        """Return the smallest scope that holds both."""
        return Scope(
            instruments=_looser_limit(self.instruments, other.instruments, frozenset.union),
            first_day=_looser_limit(self.first_day, other.first_day, min),
            last_day=_looser_limit(self.last_day, other.last_day, max),
            first_ns=_looser_limit(self.first_ns, other.first_ns, min),
            last_ns=_looser_limit(self.last_ns, other.last_ns, max),
            sources=_looser_limit(self.sources, other.sources, frozenset.union),
            formats=_looser_limit(self.formats, other.formats, frozenset.union),
        )

    def __and__(self, other: "Scope") -> "Scope":
        """Return the scope of the rows that are in both."""
        return Scope(
            instruments=_tighter_limit(self.instruments, other.instruments, frozenset.intersection),
            first_day=_tighter_limit(self.first_day, other.first_day, max),
            last_day=_tighter_limit(self.last_day, other.last_day, min),
            first_ns=_tighter_limit(self.first_ns, other.first_ns, max),
            last_ns=_tighter_limit(self.last_ns, other.last_ns, min),
            sources=_tighter_limit(self.sources, other.sources, frozenset.intersection),
            formats=_tighter_limit(self.formats, other.formats, frozenset.intersection),
        )


EVERYTHING = Scope()
NOTHING = Scope(frozenset())


def _looser_limit(left: T | None, right: T | None, combine: Callable[[T, T], T]) -> T | None:
    """Combine two limits so that what passes either passes. If one is absent, there is none."""
    if left is None or right is None:
        return None
    return combine(left, right)


def _tighter_limit(left: T | None, right: T | None, combine: Callable[[T, T], T]) -> T | None:
    """Combine two limits so that only what passes both passes. If one is absent, the other holds."""
    if left is None:
        return right
    if right is None:
        return left
    return combine(left, right)


def _is_after(start: int | None, end: int | None) -> bool:
    return start is not None and end is not None and start > end


class _Bound(NamedTuple):
    """A start or an end: a day, or a time, or neither."""

    day: int | None = None
    ns: int | None = None


def _parse_bound(value: DateOrTime | None, default_nanosecond: int) -> _Bound:
    """Read a start or an end. A time with no zone is in UTC.

    `default_nanosecond` is added to a time that has no digits beyond its microseconds.
    """
    if value is None:
        return _Bound()
    nanosecond = getattr(value, "nanosecond", 0) or default_nanosecond  # a pandas Timestamp has them
    if isinstance(value, str):
        digits = _DIGITS_AFTER_MICROSECONDS.search(value)
        if digits:
            nanosecond = int(digits.group(1).ljust(3, "0"))
        value = _parse_iso(value)
    # pandas' NaT is a datetime that does not equal itself.
    if not isinstance(value, dt.date) or value != value:
        raise UsageError(f"{value!r} is no date or time: give a string, a date or a datetime")
    if not isinstance(value, dt.datetime):
        return _Bound(day=day_number(value))
    aware = value if value.tzinfo else value.replace(tzinfo=dt.UTC)
    microseconds = (aware - EPOCH) // dt.timedelta(microseconds=1)
    ns = microseconds * 1000 + nanosecond
    return _Bound(ns=min(max(ns, MIN_NS), MAX_NS))


def _parse_iso(text: str) -> dt.date | dt.datetime:
    try:
        if len(text) <= _DATE_LENGTH:
            return dt.date.fromisoformat(text)
        return dt.datetime.fromisoformat(text)
    except ValueError:
        raise UsageError(f"{text!r} is no date or time: write 2024-03-01 or 2024-03-01T09:30") from None
