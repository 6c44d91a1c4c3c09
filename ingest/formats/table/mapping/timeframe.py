"""Infer the timeframe of bars from the steps between their times, or check one that is stated."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ingest.common import timeframes
from ingest.common.arrays import Vector, to_numpy
from ingest.common.scope import DAY_NS, format_time
from ingest.common.wording import counted
from ingest.formats.base import DecodedSource
from ingest.formats.table.cells import HOUR_NS, SECOND_NS
from ingest.formats.table.input.raw_table import LINE, RawTable
from ingest.formats.table.mapping.order import RowPairer, RowPairs
from ingest.formats.table.mapping.rows import WALL_TIME, WRITTEN_DAY

_WEEK_NS = 7 * DAY_NS
_FRIDAY = 1  # as days since 1970, which began on a Thursday, modulo 7
_USUAL_INTRADAY_TIMEFRAMES = {
    **{count * SECOND_NS: f"{count}s" for count in (1, 2, 3, 5, 10, 15, 20, 30)},
    **{count * 60 * SECOND_NS: f"{count}m" for count in (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 45)},
    **{count * HOUR_NS: f"{count}h" for count in (1, 2, 3, 4, 6, 8, 12)},
}
_USUAL_MONTH_COUNTS = (1, 3, 12)
_SHORTEST_MONTH_NS = 26 * DAY_NS  # from one month's first trading day to the next's
_LONG_WEEKEND_NS = 4 * DAY_NS
_MAX_LENGTHS_KEPT = 1000
_STEPS_TO_TELL_COARSE_FROM_SPARSE = 10
_MANY_SERIES = 20


class _BarTimes(NamedTuple):
    """One side of some pairs of bars. The fields are in the order of _TIME_COLUMNS."""

    instant: Vector
    wall: Vector
    day: Vector
    line: Vector


_TIME_COLUMNS = ("ts", WALL_TIME, WRITTEN_DAY, LINE)


@dataclass(frozen=True)
class _Collision:
    """A bar that is in the same period as the one before it."""

    line: int
    wall_time: int


@dataclass
class _StepStats:
    """A summary of the steps from each bar to the next of its series. A repeated time is not a step."""

    count: int = 0
    lengths: Counter[int] = field(default_factory=Counter)
    """How many steps have each length in nanoseconds. Rare lengths may be forgotten."""
    month_spans: Counter[int] = field(default_factory=Counter)
    """How many steps cross each number of month ends."""
    to_next_weekday: int = 0
    """How many go to the next day, or from a Friday to a Monday."""
    within_a_week: int = 0
    has_time_of_day: bool = False
    repeats: int = 0
    first_repeat_line: int = 0
    collisions: int = 0
    first_collision: _Collision | None = None

    @property
    def are_mostly_repeats(self) -> bool:
        return self.repeats > 0 and self.repeats >= self.count

    @property
    def usual_collision(self) -> _Collision | None:
        """The first collision, if most steps are collisions."""
        return self.first_collision if 2 * self.collisions > self.count else None

    def add_repeats(self, pairs: RowPairs) -> None:
        self.repeats += len(pairs.series)
        if not self.first_repeat_line:
            later_lines = np.maximum(_BarTimes(*pairs.before).line, _BarTimes(*pairs.after).line)
            self.first_repeat_line = int(later_lines.min())

    def add_steps(self, before: _BarTimes, after: _BarTimes, lengths: Vector) -> None:
        self.count += len(lengths)
        self.lengths.update(_value_counts(lengths))
        if len(self.lengths) > _MAX_LENGTHS_KEPT:
            kept = {min(self.lengths), *dict(self.lengths.most_common(_MAX_LENGTHS_KEPT))}
            self.lengths = Counter({length: self.lengths[length] for length in kept})
        self.has_time_of_day |= bool((after.wall % DAY_NS).any() or (before.wall % DAY_NS).any())

        early_day = np.minimum(before.day, after.day)
        late_day = np.maximum(before.day, after.day)
        is_over_weekend = (late_day - early_day == 3) & (early_day % 7 == _FRIDAY)
        self.to_next_weekday += int(((lengths == DAY_NS) | is_over_weekend).sum())
        self.within_a_week += int(
            (_calendar_period(early_day, "1w") == _calendar_period(late_day, "1w")).sum()
        )
        month_spans = _calendar_period(late_day, "1mo") - _calendar_period(early_day, "1mo")
        self.month_spans.update(_value_counts(month_spans))

    def add_collisions(self, before: _BarTimes, after: _BarTimes, lengths: Vector, timeframe: str) -> None:
        """Count the pairs of bars that are in one period of a stated timeframe, and remember the first."""
        bar_length = _length_ns(timeframe)
        if not bar_length:
            return
        if bar_length < DAY_NS:
            is_same_period = before.wall // bar_length == after.wall // bar_length
        else:
            is_same_period = _calendar_period(before.day, timeframe) == _calendar_period(after.day, timeframe)
        collides = is_same_period & (lengths < bar_length)
        self.collisions += int(collides.sum())
        if collides.any() and not self.first_collision:
            first = collides.argmax()
            self.first_collision = _Collision(int(after.line[first]), int(after.wall[first]))

    def plain_timeframe(self) -> str | None:
        """Return the timeframe that the steps show, or None if they leave room for doubt."""
        if not self.count:
            return None
        shortest = min(self.lengths)
        [(commonest, commonest_count)] = self.lengths.most_common(1)
        if shortest < DAY_NS:
            # The shortest step must be common, and most others must be gaps of whole bars.
            multiples = sum(count for length, count in self.lengths.items() if length % shortest == 0)
            is_plain = 2 * self.lengths[shortest] >= commonest_count and 2 * multiples > self.lengths.total()
            return _USUAL_INTRADAY_TIMEFRAMES.get(shortest) if is_plain else None
        if 2 * self.to_next_weekday >= commonest_count and shortest <= 3 * DAY_NS:
            return "1d"
        if commonest == _WEEK_NS and not self.within_a_week:
            return "1w"
        months = min(self.month_spans)
        is_regular = months in _USUAL_MONTH_COUNTS and 2 * self.month_spans[months] > self.count
        if is_regular and commonest >= months * _SHORTEST_MONTH_NS:
            return f"{months}mo"
        return None

    def contradiction(self, timeframe: str) -> str | None:
        """Return how the usual step contradicts a timeframe, or None if it does not."""
        bar_length = _length_ns(timeframe)
        if not bar_length or not self.count:
            return None
        if self.usual_collision:
            return f"two bars are in one such period, at {format_time(self.usual_collision.wall_time)}"
        if bar_length < DAY_NS and not self.has_time_of_day:
            return "they are all whole days"
        misfits = sum(count for length, count in self.lengths.items() if not _step_fits(length, bar_length))
        if 2 * misfits > self.lengths.total():
            return "they are not that far apart"
        if self.count < _STEPS_TO_TELL_COARSE_FROM_SPARSE:
            return None
        plain = self.plain_timeframe()
        if plain and _length_ns(plain) > bar_length:
            return f"they are {plain} apart"
        # A stray last row leaves no timeframe plain.
        [(commonest, commonest_count)] = self.lengths.most_common(1)
        if commonest >= 2 * bar_length and commonest_count >= self.count - 1 and not self.lengths[bar_length]:
            return "they are further apart"
        return None


def _step_fits(step_length: int, bar_length: int) -> bool:
    # A session's first or last bar may be short, and a day need not be a whole number of bars.
    if step_length < 0.8 * bar_length:
        return False
    is_overnight = step_length >= 12 * HOUR_NS
    return is_overnight or step_length % bar_length == 0


class BarSpacing:
    """Follows the steps between a table's bars, and at its end decides their timeframe."""

    def __init__(self, table: RawTable, timeframe_option: str | None) -> None:
        self._table = table
        self._timeframe_option = timeframe_option
        self._pairer = RowPairer()
        self._stats: dict[str | None, _StepStats] = defaultdict(_StepStats)
        """By the timeframe that the bars' own column names, which is None if it names none."""
        # By series, for the bars whose timeframe is to be inferred.
        self._shortest_steps = np.zeros(0, np.int64)
        self._step_counts = np.zeros(0, np.int64)

    def observe(self, bars: pa.RecordBatch) -> None:
        label_names = [name for name in ("timeframe", "instrument", "basis") if name in bars.schema.names]
        times = [to_numpy(bars[name]).astype(np.int64) for name in _TIME_COLUMNS]
        pairs = self._pairer.pair([bars[name] for name in label_names], times, sort=True)
        if "timeframe" not in label_names:
            self._observe_pairs(pairs, column_timeframe=None)
            return
        timeframe_by_series = [timeframe for timeframe, *_other_labels in self._pairer.series_numbers]
        for timeframe in dict.fromkeys(timeframe_by_series):
            series_has_it = np.array([candidate == timeframe for candidate in timeframe_by_series])
            self._observe_pairs(pairs.where(series_has_it.take(pairs.series)), timeframe)

    def _observe_pairs(self, pairs: RowPairs, column_timeframe: str | None) -> None:
        stats = self._stats[column_timeframe]
        is_repeat = _BarTimes(*pairs.before).instant == _BarTimes(*pairs.after).instant
        if is_repeat.any():
            stats.add_repeats(pairs.where(is_repeat))
            pairs = pairs.where(~is_repeat)
        if not len(pairs.series):
            return
        before = _BarTimes(*pairs.before)
        after = _BarTimes(*pairs.after)
        lengths = _step_lengths(before, after)
        stats.add_steps(before, after, lengths)
        stated_timeframe = column_timeframe or self._timeframe_option
        if stated_timeframe:
            stats.add_collisions(before, after, lengths, stated_timeframe)
        else:
            self._add_steps_by_series(pairs.series, lengths)

    def _add_steps_by_series(self, series: Vector, lengths: Vector) -> None:
        new_series = len(self._pairer.series_numbers) - len(self._step_counts)
        self._shortest_steps = np.append(self._shortest_steps, np.full(new_series, np.iinfo(np.int64).max))
        self._step_counts = np.append(self._step_counts, np.zeros(new_series, np.int64))
        np.minimum.at(self._shortest_steps, series, lengths)
        self._step_counts += np.bincount(series, minlength=len(self._step_counts))

    def contradiction(self, timeframe: str) -> str | None:
        """Return why the bars that name no timeframe cannot be of this one, or None if they can."""
        return self._stats[None].contradiction(timeframe)

    def decide(self, decoded: DecodedSource) -> str | None:
        """Check each stated timeframe, and return that of the bars that name none, if there are any."""
        default_timeframe = None
        for column_timeframe, stats in self._stats.items():
            timeframe = column_timeframe or self._timeframe_option
            if timeframe:
                stated_by = "its timeframe column" if column_timeframe else "--timeframe"
                self._refuse_if_contradicted(stats, timeframe, stated_by)
            else:
                timeframe = self._infer(stats)
            if stats.repeats and timeframe != timeframes.TICK:
                decoded.warnings.append(
                    f"{self._table.row_word} {stats.first_repeat_line}: a time repeats "
                    f"({counted(stats.repeats, 'bar')} in all); kept every bar"
                )
            if stats.first_collision:
                decoded.warnings.append(
                    f"{self._table.row_word} {stats.first_collision.line}: two bars are in one period of "
                    f"{timeframe} ({counted(stats.collisions, 'time')} in all); kept every bar"
                )
            if not column_timeframe:
                default_timeframe = timeframe
        if self._timeframe_option and self._stats.keys() - {None, self._timeframe_option}:
            decoded.warnings.append("--timeframe was not used for bars that name their own")
        return default_timeframe

    def _refuse_if_contradicted(self, stats: _StepStats, timeframe: str, stated_by: str) -> None:
        cause = stats.contradiction(timeframe)
        if cause:
            place = f"{self._table.row_word} {stats.usual_collision.line}: " if stats.usual_collision else ""
            raise self._table.error(f"{place}{stated_by} says {timeframe}, but the times do not: {cause}")

    def _infer(self, stats: _StepStats) -> str:
        timeframe = stats.plain_timeframe()
        if timeframe and not stats.are_mostly_repeats and not self._many_series_are_coarser(timeframe):
            return timeframe
        repeats = ", and most are repeated" if stats.are_mostly_repeats else ""
        raise self._table.missing_option_error(
            f"its times do not show how long a bar is{repeats}. Say so with --timeframe, such as 5m or 1d.",
            option="timeframe",
        )

    def _many_series_are_coarser(self, timeframe: str) -> bool:
        """Return whether many series have no step as short as a timeframe. A few may simply trade seldom."""
        shortest_steps = self._shortest_steps[self._step_counts >= 2]
        if not len(shortest_steps):
            return False
        bar_length = _length_ns(timeframe)
        limit = _LONG_WEEKEND_NS if bar_length == DAY_NS else bar_length * 1.1
        suspicious_share = 0.2 if len(shortest_steps) < _MANY_SERIES else 0.8
        return bool((shortest_steps > limit).mean() >= suspicious_share)


def _step_lengths(before: _BarTimes, after: _BarTimes) -> Vector:
    """Return the nanoseconds between the bars of each pair, as if clocks never changed."""
    # A clock change shortens either the time that passes or the time on the wall.
    lengths = np.maximum(np.abs(after.instant - before.instant), np.abs(after.wall - before.wall))
    # It also moves a daily bar's time in UTC by an hour.
    whole_days = (lengths + HOUR_NS) // DAY_NS * DAY_NS
    return np.where((whole_days > 0) & (lengths - whole_days <= HOUR_NS), whole_days, lengths)


def _length_ns(timeframe: str) -> int:
    """Return a timeframe's length, which is 0 for ticks."""
    return (timeframes.seconds(timeframe) or 0) * SECOND_NS


def _calendar_period(days: Vector, timeframe: str) -> Vector:
    """Return the number of the calendar period that each day is in. Weeks start on Monday."""
    months = timeframes.months(timeframe)
    if months:
        return days.astype("M8[D]").astype("M8[M]").view(np.int64) // months
    days_since_a_monday = days + 3
    return days_since_a_monday // (_length_ns(timeframe) // DAY_NS)


def _value_counts(values: Vector) -> dict[int, int]:
    distinct, counts = np.unique(values, return_counts=True)
    return dict(zip(distinct.tolist(), counts.tolist(), strict=True))
