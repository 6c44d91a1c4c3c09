"""Wall-clock time and UTC for whole arrays, from zoneinfo: Arrow's zone functions fail on Windows."""

import datetime as dt
import zoneinfo
from bisect import bisect_left
from functools import cache

import numpy as np

from ingest.common.arrays import Vector
from ingest.common.errors import UsageError
from ingest.common.scope import EPOCH
from ingest.common.timeframes import DAY
from ingest.common.wording import did_you_mean

_ERA = 256 * DAY  # transitions are looked for, and remembered, an era at a time


@cache
def zone(name: str) -> dt.tzinfo:
    if name == "UTC":
        return dt.UTC
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        known = zoneinfo.available_timezones()
        hint = did_you_mean(name, [z for z in known if z.lower().endswith("/" + name.lower())] or known)
        raise UsageError(f"unknown time zone {name!r}: use a name such as Europe/Moscow.{hint}") from None


def _offset(name: str, second: int) -> int:
    offset = (EPOCH + dt.timedelta(seconds=second)).astimezone(zone(name)).utcoffset()
    return int(offset.total_seconds()) if offset else 0


@cache
def _changes(name: str, era: int) -> tuple[tuple[int, int], ...]:
    """Each UTC second in the era at which the offset changes, with the new offset."""

    def change_within(day: int, before: int) -> int:
        return day + bisect_left(range(DAY + 1), True, key=lambda s: _offset(name, day + s) != before)

    days = range(era * _ERA, (era + 1) * _ERA + 1, DAY)
    offsets = [_offset(name, day) for day in days]
    steps = zip(days, offsets, offsets[1:], strict=False)
    return tuple((change_within(day, before), after) for day, before, after in steps if before != after)


def _offsets(name: str, times: Vector, per_second: int, wall: bool) -> Vector | int:
    if name == "UTC" or not len(times):
        return 0
    first, last = int(times.min()) // per_second - 2 * DAY, int(times.max()) // per_second + 2 * DAY
    eras = range(first // _ERA, last // _ERA + 1)
    changes = [change for era in eras for change in _changes(name, era) if first < change[0] <= last]
    if not changes:
        return _offset(name, first) * per_second
    offsets = np.array([_offset(name, first), *(offset for _, offset in changes)], np.int64)
    moments = np.array([moment for moment, _ in changes], np.int64)
    if wall:
        moments += np.maximum(offsets[:-1], offsets[1:])
    return offsets[np.searchsorted(moments, times // per_second, side="right")] * per_second


def to_utc(wall: Vector, name: str, per_second: int) -> Vector:
    """A time that a clock change skips or repeats takes the offset from before the change."""
    return wall - _offsets(name, wall, per_second, wall=True)


def to_wall(utc: Vector, name: str, per_second: int) -> Vector:
    return utc + _offsets(name, utc, per_second, wall=False)


def local_days(utc: Vector, name: str, per_second: int, in_order: bool = False) -> Vector | int:
    """The day of each instant in the zone; one number where they all fall on one day."""
    if not len(utc):
        return 0
    first, last = (
        int(end) // per_second for end in ((utc[0], utc[-1]) if in_order else (utc.min(), utc.max()))
    )
    offset = _offset(name, first)
    if (first + offset) // DAY == (last + offset) // DAY and _offset(name, last) == offset:
        return (first + offset) // DAY
    return to_wall(utc, name, per_second) // (DAY * per_second)
