"""Which instruments, days and times a request is about."""

import datetime as dt
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from ingest.common.errors import UsageError

DateOrTime = str | dt.date | dt.datetime
EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
DAY_NS = 86_400 * 10**9
MIN_NS, MAX_NS = -(2**63) + 2 * DAY_NS, 2**63 - 2 * DAY_NS  # 1677 to 2262, with room for any zone


def day_number(day: dt.date) -> int:
    return (day - EPOCH.date()).days


def date_of(number: int) -> dt.date:
    return EPOCH.date() + dt.timedelta(days=number)


def datetime_of(ns: int) -> dt.datetime:
    return EPOCH + dt.timedelta(microseconds=ns // 1000)


def format_time(ns: int) -> str:
    """A UTC time with as many decimals as it has."""
    return f"{datetime_of(ns):%Y-%m-%d %H:%M:%S}" + f".{ns % 10**9:09}".rstrip("0").rstrip(".")


def _bound(value: DateOrTime | None, unsaid_ns: int) -> tuple[int | None, int | None]:
    """A bound as (day number, None) or (None, nanoseconds). `unsaid_ns` is for a time with none of those."""
    extra_ns = getattr(value, "nanosecond", 0) or unsaid_ns  # pandas has them
    if isinstance(value, str):
        if digits := re.search(r"\.\d{6}(\d{1,3})", value):
            extra_ns = int(digits[1].ljust(3, "0"))
        try:
            value = (dt.date if len(value) <= 10 else dt.datetime).fromisoformat(value)
        except ValueError:
            raise UsageError(f"{value!r} is no date or time: write 2024-03-01 or 2024-03-01T09:30") from None
    if not isinstance(value, dt.date | None) or value != value:  # as pandas' NaT
        raise UsageError(f"{value!r} is no date or time: give a string, a date or a datetime")
    if isinstance(value, dt.datetime):
        aware = value if value.tzinfo else value.replace(tzinfo=dt.UTC)
        ns = (aware - EPOCH) // dt.timedelta(microseconds=1) * 1000 + extra_ns
        return None, min(max(ns, MIN_NS), MAX_NS)
    return (None if value is None else day_number(value)), None


def time_of_day(value: dt.time | str | None) -> dt.time | None:
    try:
        return None if value is None else dt.time.fromisoformat(re.sub(r"^(?=\d:)", "0", str(value)))
    except ValueError:
        raise UsageError(f"{value!r} is no time of day: write 09:30") from None


def _either(pick: Any, one: Any, other: Any) -> Any:
    return None if one is None or other is None else pick(one, other)


@dataclass(frozen=True)
class Scope:
    """None is no limit, and every bound is inclusive. Days count from 1970 and refer to `date`."""

    instruments: frozenset[str] | None = None
    first_day: int | None = None
    last_day: int | None = None
    first_ns: int | None = None
    last_ns: int | None = None
    sources: frozenset[str] | None = None
    formats: frozenset[str] | None = None

    @classmethod
    def of(
        cls, instruments: str | Iterable[str] | None, start: DateOrTime | None, end: DateOrTime | None
    ) -> "Scope":
        if isinstance(instruments, str):
            instruments = [instruments]
        # `ts` is cut to microseconds, and a row's own `ts` as the end must include it.
        (first_day, first_ns), (last_day, last_ns) = _bound(start, 0), _bound(end, 999)
        if _either(int.__gt__, first_day, last_day) or _either(int.__gt__, first_ns, last_ns):
            raise UsageError(f"the start ({start}) is after the end ({end})")
        names = None if instruments is None else frozenset(instruments)
        for name in (name for name in names or () if not isinstance(name, str)):
            raise UsageError(f"{name!r} is no instrument: give its symbol as text")
        return cls(names, first_day, last_day, first_ns, last_ns)

    @property
    def all_time(self) -> "Scope":
        return replace(self, first_day=None, last_day=None, first_ns=None, last_ns=None)

    @property
    def span(self) -> tuple[int, int]:
        """Instants that enclose the scope, whatever the zone of `date`."""
        first = MIN_NS if self.first_day is None else (self.first_day - 1) * DAY_NS
        last = MAX_NS if self.last_day is None else (self.last_day + 2) * DAY_NS
        return (
            first if self.first_ns is None else self.first_ns,
            last if self.last_ns is None else self.last_ns,
        )

    def __or__(self, other: "Scope") -> "Scope":
        """The smallest scope that holds both."""
        picks = (frozenset.union, min, max, min, max, frozenset.union, frozenset.union)
        return Scope(*map(_either, picks, vars(self).values(), vars(other).values()))

    def __and__(self, other: "Scope") -> "Scope":
        picks: Any = (
            frozenset.intersection,
            max,
            min,
            max,
            min,
            frozenset.intersection,
            frozenset.intersection,
        )
        pairs = zip(picks, vars(self).values(), vars(other).values(), strict=True)
        return Scope(*(b if a is None else a if b is None else pick(a, b) for pick, a, b in pairs))


EVERYTHING = Scope()
