"""What the times of bars say about their timeframe."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from ingest.common import timeframes
from ingest.common.arrays import Vector, to_numpy
from ingest.common.scope import DAY_NS, format_time
from ingest.common.wording import counted
from ingest.formats.base import DecodedSource
from ingest.formats.table.order import Neighbours
from ingest.formats.table.rows import WALL, WRITTEN
from ingest.formats.table.sheet import LINE, Sheet
from ingest.formats.table.times import SECOND

_HOUR, _WEEK = 3600 * SECOND, 7 * DAY_NS
_USUAL = {
    **{n * SECOND: f"{n}s" for n in (1, 2, 3, 5, 10, 15, 20, 30)},
    **{n * 60 * SECOND: f"{n}m" for n in (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 45)},
    **{n * _HOUR: f"{n}h" for n in (1, 2, 3, 4, 6, 8, 12)},
}
_MOST_STEPS = 1000  # different ones that are remembered
_ENOUGH_STEPS = 10  # to tell coarser bars from sparse ones


@dataclass
class _Steps:
    """From each bar to the next of its series."""

    lengths: Counter[int] = field(default_factory=Counter)
    total: int = 0
    months: Counter[int] = field(default_factory=Counter)
    repeats: int = 0
    repeated_line: int = 0
    weekdays: int = 0
    """Steps to the next day, or from a Friday to a Monday."""
    same_week: int = 0
    has_clock: bool = False
    crowded: tuple[int, int] | None = None
    """The line and time of a bar that is in the same period as the one before it."""

    def plain(self) -> str | None:
        if not self.total or self.repeats >= self.total:
            return None
        shortest, (usual, most) = min(self.lengths), self.lengths.most_common(1)[0]
        if shortest < DAY_NS:
            whole = sum(count for length, count in self.lengths.items() if length % shortest == 0)
            is_plain = 2 * self.lengths[shortest] >= most and 2 * whole > self.lengths.total()
            return _USUAL.get(shortest) if is_plain else None
        if 2 * self.weekdays >= most and shortest <= 3 * DAY_NS:
            return "1d"
        if usual == _WEEK and not self.same_week:
            return "1w"
        months = min(self.months)
        is_monthly = months in (1, 3, 12) and 2 * self.months[months] > self.total
        return f"{months}mo" if is_monthly and usual >= 26 * months * DAY_NS else None

    def contradiction(self, timeframe: str) -> str | None:
        if not (length := (timeframes.seconds(timeframe) or 0) * SECOND):
            return None
        if self.crowded:
            return f"two bars are in one such period, at {format_time(self.crowded[1])}"
        if self.repeats and self.repeats >= self.total:
            return "most of its times are repeated"
        if length < DAY_NS and self.total and not self.has_clock:
            return "they are all whole days"
        # A session's first or last bar may be short, and a day need not be a whole number of bars.
        odd = sum(
            count
            for step, count in self.lengths.items()
            if step < 0.8 * length or (step < _HOUR * 12 and step % length)
        )
        if 2 * odd > self.lengths.total():
            return "they are not that far apart"
        plain = self.plain()
        is_coarser = plain and (timeframes.seconds(plain) or 0) * SECOND > length
        return f"they are {plain} apart" if is_coarser and self.total >= _ENOUGH_STEPS else None


class Spacing:
    def __init__(self, sheet: Sheet, given: str | None) -> None:
        self._sheet, self._given = sheet, given
        self._neighbours = Neighbours()
        self._steps: dict[str | None, _Steps] = defaultdict(_Steps)
        """By what the timeframe column says."""
        self._shortest = np.zeros(0, np.int64)
        self._counts = np.zeros(0, np.int64)

    def add(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        keys = [name for name in ("timeframe", "instrument", "basis") if name in batch.schema.names]
        values = [to_numpy(batch[name]).astype(np.int64) for name in ("ts", WALL, WRITTEN, LINE)]
        codes, before, after = self._neighbours.pairs([batch[name] for name in keys], values, sort=True)
        stated = [series[0] if keys[0] == "timeframe" else None for series in self._neighbours.series]
        for timeframe in dict.fromkeys(stated):
            own = np.array([other == timeframe for other in stated]).take(codes)
            self._count(timeframe, codes[own], before[:, own], after[:, own])
        return batch

    def _count(self, timeframe: str | None, codes: Vector, before: Vector, after: Vector) -> None:
        steps = self._steps[timeframe]
        elapsed = np.abs(after[0] - before[0])
        if (repeated := elapsed == 0).any():
            steps.repeats += int(repeated.sum())
            steps.repeated_line = steps.repeated_line or int(np.maximum(before[3], after[3])[repeated].min())
            codes, elapsed = codes[~repeated], elapsed[~repeated]
            before, after = before[:, ~repeated], after[:, ~repeated]
        if not len(codes):
            return
        # A clock change shortens one or the other, and moves a daily bar's time in UTC by an hour.
        lengths = np.maximum(elapsed, np.abs(after[1] - before[1]))
        days = (lengths + _HOUR) // DAY_NS * DAY_NS
        lengths = np.where((days > 0) & (lengths - days <= _HOUR), days, lengths)
        found, counts = np.unique(lengths, return_counts=True)
        steps.lengths.update(dict(zip(found.tolist(), counts.tolist(), strict=True)))
        if len(steps.lengths) > _MOST_STEPS:
            kept = {min(steps.lengths), *dict(steps.lengths.most_common(_MOST_STEPS))}
            steps.lengths = Counter({length: steps.lengths[length] for length in kept})
        steps.total += len(codes)
        steps.has_clock |= bool((after[1] % DAY_NS).any() or (before[1] % DAY_NS).any())
        early, late = np.minimum(before[2], after[2]), np.maximum(before[2], after[2])
        steps.weekdays += int(((lengths == DAY_NS) | ((late - early == 3) & (early % 7 == 1))).sum())
        steps.same_week += int((_period(early, "1w") == _period(late, "1w")).sum())
        found, counts = np.unique(_period(late, "1mo") - _period(early, "1mo"), return_counts=True)
        steps.months.update(dict(zip(found.tolist(), counts.tolist(), strict=True)))
        if (stated := timeframe or self._given) and (length := (timeframes.seconds(stated) or 0) * SECOND):
            one, other = (
                (before[1] // length, after[1] // length)
                if length < DAY_NS
                else (_period(early, stated), _period(late, stated))
            )
            crowded = (one == other) & (lengths < length)
            if crowded.any() and not steps.crowded:
                steps.crowded = int(after[3][crowded][0]), int(after[1][crowded][0])
        elif not stated:
            self._count_series(codes, lengths)

    def _count_series(self, codes: Vector, lengths: Vector) -> None:
        more = len(self._neighbours.series) - len(self._counts)
        self._shortest = np.append(self._shortest, np.full(more, np.iinfo(np.int64).max))
        self._counts = np.append(self._counts, np.zeros(more, np.int64))
        np.minimum.at(self._shortest, codes, lengths)
        self._counts += np.bincount(codes, minlength=len(self._counts))

    def _series_differ(self, timeframe: str) -> bool:
        """Whether many instruments have no step as short as that. A few may simply trade seldom."""
        length = (timeframes.seconds(timeframe) or 0) * SECOND
        shortest = self._shortest[self._counts >= 2]
        limit = max(length, 4 * DAY_NS) if length == DAY_NS else length * 1.1
        return bool(len(shortest)) and bool((shortest > limit).mean() >= (0.2 if len(shortest) < 20 else 0.8))

    def contradiction(self, timeframe: str) -> str | None:
        """Why the bars with no timeframe of their own are not of this one."""
        return self._steps[None].contradiction(timeframe)

    def conclude(self, reading: DecodedSource) -> str | None:
        """The timeframe of the bars that have none of their own."""
        found = None
        for stated, steps in self._steps.items():
            timeframe = stated or self._given
            if timeframe and (cause := steps.contradiction(timeframe)):
                where = f"{self._sheet.row_word} {steps.crowded[0]}: " if steps.crowded else ""
                whose = "its timeframe column" if stated else "--timeframe"
                raise self._sheet.refusal(f"{where}{whose} says {timeframe}, but the times do not: {cause}")
            if not timeframe and not ((timeframe := steps.plain()) and not self._series_differ(timeframe)):
                repeats = ", and most are repeated" * (steps.repeats >= max(steps.total, 1))
                raise self._sheet.refusal(
                    f"its times do not show how long a bar is{repeats}. "
                    "Say so with --timeframe, such as 5m or 1d."
                )
            if steps.repeats and timeframe != timeframes.TICK:
                reading.warnings.append(
                    f"{self._sheet.row_word} {steps.repeated_line}: a time repeats "
                    f"({counted(steps.repeats, 'bar')} in all); kept every bar"
                )
            found = found if stated else timeframe
        if self._given and self._steps.keys() - {None, self._given}:
            reading.warnings.append("--timeframe was not used for bars that name their own")
        return found


def _period(days: Vector, timeframe: str) -> Vector:
    """The number of the calendar period that each day is in. Weeks start on Monday."""
    if months := timeframes.months(timeframe):
        return days.astype("M8[D]").astype("M8[M]").view(np.int64) // months
    return (days + 3) // ((timeframes.seconds(timeframe) or 0) // timeframes.DAY)
