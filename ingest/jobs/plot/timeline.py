"""A time axis on which intervals stand side by side, with round ticks and a mark where time is left out.

The n-th interval stands at position n. `wall_times` are the intervals' starts in the chart's zone.
"""

import datetime as dt
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from ingest.common import timeframes
from ingest.common.arrays import Vector

MAX_TICKS = 10
MIN_POSITIONS = 10
"""An axis has room for this many intervals, so that a lone candle does not fill it."""
SATURDAY = 5
"""The number of that weekday, where Monday is 0."""

# The round periods that may lie between two ticks.
_MILLISECOND_STEPS = (1, 10, 50, 100, 500)
_SECOND_STEPS = (1, 5, 15, 30, 60, 300, 900, 1800, 3600, 7200, 10800, 14400, 21600, 43200)
_MONTH_STEPS = (1, 3, 6, 12, 24, 60, 120, 600)

_DATE_PATTERN = "%Y-%m-%d"
_EPOCH_WEEKDAY = 3  # 1970-01-01 was a Thursday
_EPOCH_MONTH = 1970 * 12
_HALF_HOUR = np.timedelta64(30, "m")
_GAP_COLOUR = "#8a919a"


class _Tick(NamedTuple):
    position: float
    label: str
    """A date, or a time with its date on a second line."""


class _Rounding(NamedTuple):
    """The intervals' times, rounded down to one kind of period such as quarter hours or months."""

    period_starts: Vector
    pattern: str
    """How strftime writes such a time, except that `%f` stands for milliseconds."""


def draw(panels: Sequence[Axes], times: Sequence[dt.datetime], interval_seconds: float, zone: str) -> None:
    """Label the time axis of the lowest panel, and mark the gaps in all. The times are in the zone.

    The axis must have its limits already, since they say how close two labels may stand.
    """
    lowest_panel = panels[-1]
    wall_times = np.array([time.replace(tzinfo=None) for time in times], "datetime64[us]")
    gaps = _positions_before_gaps(times, wall_times, interval_seconds)
    min_distance = np.ptp(lowest_panel.get_xlim()) / (MAX_TICKS + 1)
    ticks = _without_crowding(list(_round_ticks(wall_times, interval_seconds, gaps)), min_distance)
    lowest_panel.set_xticks([tick.position for tick in ticks], _labels_with_each_date_once(ticks))
    for axes in panels:
        axes.vlines(gaps + 0.5, 0, 1, _GAP_COLOUR, ":", linewidth=0.9, transform=axes.get_xaxis_transform())
    notes = []
    if interval_seconds < timeframes.DAY:
        notes.append(zone)
    if len(gaps):
        notes.append("a dotted line marks a gap in the data")
    lowest_panel.set_xlabel("; ".join(notes))


def trading_week(days: Vector) -> list[bool]:
    """Tell for each day of the week, from Monday, whether the market trades then, given the days with data.

    Weekdays always count. Saturday or Sunday does if at least half of those have data.
    """
    with_data = _count_by_weekday(np.unique(days))
    in_all = _count_by_weekday(np.arange(days.min(), days.max() + 1))
    return [weekday < SATURDAY or bool(0 < in_all[weekday] <= 2 * with_data[weekday]) for weekday in range(7)]


def _count_by_weekday(days: Vector) -> Vector:
    return np.bincount((days.astype(np.int64) + _EPOCH_WEEKDAY) % 7, minlength=7)


def _positions_before_gaps(
    times: Sequence[dt.datetime], wall_times: Vector, interval_seconds: float
) -> Vector:
    """Return the positions after which time is left out. Daily bars miss no day when the market is shut."""
    if interval_seconds == timeframes.DAY:
        days = wall_times.astype("datetime64[D]")
        trading_days_between = np.busday_count(days[:-1] + 1, days[1:], trading_week(days))
        return np.flatnonzero(trading_days_between > 0)
    seconds_to_next = np.diff([time.timestamp() for time in times])
    return np.flatnonzero(seconds_to_next > 1.5 * interval_seconds)  # months differ in length


def _round_ticks(wall_times: Vector, interval_seconds: float, gaps: Vector) -> Iterator[_Tick]:
    """Yield a tick where each round period starts, for the finest periods that give few enough ticks."""
    for rounding in _roundings(wall_times, interval_seconds):
        positions = _positions_of_new_periods(wall_times, rounding.period_starts)
        if len(positions) <= MAX_TICKS:
            break
    pattern = rounding.pattern
    if not positions:  # no round time is in the chart, so its first time is shown
        is_whole_minute = wall_times[0] == wall_times[0].astype("datetime64[m]")
        if not is_whole_minute and "%S" not in pattern:
            pattern = pattern.replace("%M", "%M:%S")
        yield _Tick(0, _format_time(wall_times[0], pattern))
    for position in positions:
        round_time, start = rounding.period_starts[position], wall_times[position]
        # A round time of day may fall between the starts of two intervals.
        delay = start - round_time
        intervals_late = delay / np.timedelta64(1, "s") / interval_seconds if "%H" in pattern else 0
        if 0 < intervals_late < 1 and position - 1 not in gaps:
            yield _Tick(position - intervals_late, _format_time(round_time, pattern))
        elif intervals_late and delay % _HALF_HOUR:  # the round time is in the gap
            yield _Tick(position - 0.5, _format_time(round_time, pattern))
        else:  # the interval's start is round enough, as that of a session at 09:30 is
            yield _Tick(position, _format_time(start, pattern))


def _positions_of_new_periods(wall_times: Vector, period_starts: Vector) -> list[int]:
    """Return the position of each period's first interval. Position 0 counts only if its time is round."""
    starts_round = period_starts[0] == wall_times[0]
    is_new_period = np.r_[starts_round, period_starts[1:] != period_starts[:-1]]
    return np.flatnonzero(is_new_period).tolist()


def _roundings(wall_times: Vector, interval_seconds: float) -> Iterator[_Rounding]:
    """Round the times to ever longer periods. Those within a day are no shorter than an interval."""
    milliseconds = wall_times.astype("datetime64[ms]").astype(np.int64)
    for step_ms in (*_MILLISECOND_STEPS, *(1000 * seconds for seconds in _SECOND_STEPS)):
        if step_ms >= 1000 * interval_seconds:
            starts = milliseconds // step_ms * step_ms
            yield _Rounding(starts.astype("datetime64[ms]"), f"{_clock_pattern(step_ms)}\n{_DATE_PATTERN}")
    days = wall_times.astype("datetime64[D]").astype(np.int64)
    yield _Rounding(days.astype("datetime64[D]"), _DATE_PATTERN)
    mondays = days - (days + _EPOCH_WEEKDAY) % 7
    yield _Rounding(mondays.astype("datetime64[D]"), _DATE_PATTERN)
    # Counted from the year 0, so that steps of several years fall on round years.
    months = wall_times.astype("datetime64[M]").astype(np.int64) + _EPOCH_MONTH
    for step in _MONTH_STEPS:
        starts = months // step * step - _EPOCH_MONTH
        yield _Rounding(starts.astype("datetime64[M]"), "%b %Y" if step < 12 else "%Y")


def _clock_pattern(step_ms: int) -> str:
    if step_ms < 1000:
        return "%H:%M:%S.%f"
    if step_ms < 60_000:
        return "%H:%M:%S"
    return "%H:%M"


def _format_time(time: np.datetime64, pattern: str) -> str:
    moment = time.astype("datetime64[us]").astype(dt.datetime)
    return moment.strftime(pattern.replace("%f", f"{moment.microsecond // 1000:03}"))


def _without_crowding(ticks: list[_Tick], min_distance: float) -> list[_Tick]:
    """Drop each tick that stands too close before the next one that is kept."""
    kept: list[_Tick] = []
    for tick in reversed(ticks):
        if not kept or kept[0].position - tick.position >= min_distance:
            kept.insert(0, tick)
    return kept


def _labels_with_each_date_once(ticks: list[_Tick]) -> list[str]:
    """Return the ticks' labels, without the date below a time where the tick before has the same."""
    labels = []
    previous_date = None
    for tick in ticks:
        first_line, _, date = tick.label.partition("\n")
        labels.append(first_line if date == previous_date else tick.label)
        previous_date = date
    return labels
