"""Convert whole arrays between wall-clock time and UTC.

The rules come from zoneinfo, since Arrow's zone functions fail on Windows. Times are integers since 1970, and
`per_second` gives their unit: 1000 for milliseconds. `name` is a zone's name, such as Europe/Moscow.
"""

import datetime as dt
import zoneinfo
from bisect import bisect_left
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ingest.common.arrays import Vector
from ingest.common.errors import UsageError
from ingest.common.scope import EPOCH
from ingest.common.timeframes import DAY
from ingest.common.wording import did_you_mean

_ERA_SECONDS = 256 * DAY  # transitions are looked for, and remembered, an era at a time
_MARGIN_SECONDS = 2 * DAY  # more than any wall clock differs from UTC


class _Transition(NamedTuple):
    """A change of a zone's clocks."""

    utc_second: int
    new_offset: int


@cache
def zone(name: str) -> dt.tzinfo:
    """Return the time zone with this name. An unknown name raises UsageError, with a suggestion."""
    if name == "UTC":
        return dt.UTC
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        all_zones = zoneinfo.available_timezones()
        same_city = [known for known in all_zones if known.lower().endswith("/" + name.lower())]
        hint = did_you_mean(name, same_city or all_zones)
        raise UsageError(f"unknown time zone {name!r}: use a name such as Europe/Moscow.{hint}") from None


def to_utc(wall: Vector, name: str, per_second: int) -> Vector:
    """Convert a zone's wall-clock times to UTC.

    A time that a clock change skips or repeats takes the offset from before the change.
    """
    return wall - _offsets(name, wall, per_second, are_wall_times=True)


def to_wall(utc: Vector, name: str, per_second: int) -> Vector:
    """Convert UTC times to a zone's wall-clock times."""
    return utc + _offsets(name, utc, per_second, are_wall_times=False)


def local_days(utc: Vector, name: str, per_second: int, in_order: bool = False) -> Vector | int:
    """Return the zone's day number for each UTC time, or a single number if all fall on one day.

    `in_order` promises that the times are sorted, which saves looking for the first and the last.
    """
    if not len(utc):
        return 0
    earliest, latest = (utc[0], utc[-1]) if in_order else (utc.min(), utc.max())
    first_second = int(earliest) // per_second
    last_second = int(latest) // per_second
    offset = _offset_at(name, first_second)
    first_day = (first_second + offset) // DAY
    last_day = (last_second + offset) // DAY
    if first_day == last_day and _offset_at(name, last_second) == offset:
        return first_day
    return to_wall(utc, name, per_second) // (DAY * per_second)


def _offsets(name: str, times: Vector, per_second: int, *, are_wall_times: bool) -> Vector | int:
    """Return how far the zone is ahead of UTC at each time, or a single number if that never changes."""
    if name == "UTC" or not len(times):
        return 0
    first_second = int(times.min()) // per_second - _MARGIN_SECONDS
    last_second = int(times.max()) // per_second + _MARGIN_SECONDS
    first_offset = _offset_at(name, first_second)
    transitions = _transitions_between(name, first_second, last_second)
    if not transitions:
        return first_offset * per_second
    offsets = np.array([first_offset, *(transition.new_offset for transition in transitions)], np.int64)
    starts = np.array([transition.utc_second for transition in transitions], np.int64)
    if are_wall_times:
        # On the wall clock, the new offset starts only after the hour that is skipped or repeated.
        starts += np.maximum(offsets[:-1], offsets[1:])
    return offsets[np.searchsorted(starts, times // per_second, side="right")] * per_second


def _offset_at(name: str, utc_second: int) -> int:
    """Return the seconds by which the zone is ahead of UTC at one time."""
    offset = (EPOCH + dt.timedelta(seconds=utc_second)).astimezone(zone(name)).utcoffset()
    return int(offset.total_seconds()) if offset else 0


def _transitions_between(name: str, first_second: int, last_second: int) -> list[_Transition]:
    return [
        transition
        for era in range(first_second // _ERA_SECONDS, last_second // _ERA_SECONDS + 1)
        for transition in _transitions_in_era(name, era)
        if first_second < transition.utc_second <= last_second
    ]


@cache
def _transitions_in_era(name: str, era: int) -> tuple[_Transition, ...]:
    """Find an era's transitions, which zoneinfo does not list, by comparing each midnight with the next."""
    midnights = range(era * _ERA_SECONDS, (era + 1) * _ERA_SECONDS + 1, DAY)
    offsets = [_offset_at(name, midnight) for midnight in midnights]
    return tuple(
        _Transition(_second_of_transition(name, midnight, old_offset), new_offset)
        for midnight, (old_offset, new_offset) in zip(midnights, pairwise(offsets), strict=False)
        if old_offset != new_offset
    )


def _second_of_transition(name: str, midnight: int, old_offset: int) -> int:
    """Search the day after a UTC midnight for the first second with another offset."""

    def has_changed(second_of_day: int) -> bool:
        return _offset_at(name, midnight + second_of_day) != old_offset

    return midnight + bisect_left(range(DAY + 1), True, key=has_changed)
