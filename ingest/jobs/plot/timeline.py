"""A time axis on which intervals stand side by side: round ticks, and a mark where time is left out."""

import datetime as dt
from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes

from ingest.common import timeframes
from ingest.common.arrays import Vector

MOST_TICKS = 10
FEWEST_PLACES = 10
"""An axis has room for this many intervals, so that a lone candle does not fill it."""
_MILLISECONDS = (1, 10, 50, 100, 500)
_SECONDS = (1, 5, 15, 30, 60, 300, 900, 1800, 3600, 7200, 10800, 14400, 21600, 43200)
_MONTHS = (1, 3, 6, 12, 24, 60, 120, 600)
_DAY = "%Y-%m-%d"
_HALF_HOUR = np.timedelta64(30, "m")


def _periods(wall: Vector, seconds: float) -> Iterator[tuple[Vector, str]]:
    """From fine to coarse, and none shorter than an interval: when each time's round period starts, and how
    to write that."""
    ticks, days, months = (wall.astype(f"M8[{unit}]").astype(np.int64) for unit in ("ms", "D", "M"))
    for step in (*_MILLISECONDS, *(1000 * own for own in _SECONDS)):
        if step >= 1000 * seconds:
            clock = "%H:%M" + ":%S" * (step < 60_000) + ".%f" * (step < 1000)
            yield (ticks // step * step).astype("M8[ms]"), f"{clock}\n{_DAY}"
    yield days.astype("M8[D]"), _DAY
    yield ((days + 3) // 7 * 7 - 3).astype("M8[D]"), _DAY  # Mondays
    for step in _MONTHS:
        yield (
            ((months + 1970 * 12) // step * step - 1970 * 12).astype("M8[M]"),
            "%b %Y" if step < 12 else "%Y",
        )


def _ticks(wall: Vector, seconds: float, gaps: Vector) -> Iterator[tuple[float, str]]:
    """A round time may fall between the starts of two intervals, and its tick then stands between them."""
    for starts, pattern in _periods(wall, seconds):  # noqa: B007
        places = np.flatnonzero(np.r_[starts[0] == wall[0], starts[1:] != starts[:-1]])
        if len(places) <= MOST_TICKS:
            break
    if not len(places):
        is_whole = wall[0] == wall[0].astype("M8[m]")
        yield 0, _written(wall[0], pattern if is_whole or "%S" in pattern else pattern.replace("%M", "%M:%S"))
    for place in places.tolist():
        late = (wall[place] - starts[place]) / np.timedelta64(1, "s") / seconds if "%H" in pattern else 0
        if late and place - 1 not in gaps and late < 1:
            yield place - late, _written(starts[place], pattern)
        elif late and (wall[place] - starts[place]) % _HALF_HOUR:  # the round time is in the gap
            yield place - 0.5, _written(starts[place], pattern)
        else:
            yield place, _written(wall[place], pattern)


def _written(time: np.datetime64, pattern: str) -> str:
    moment = time.astype("M8[us]").astype(dt.datetime)
    return moment.strftime(pattern.replace("%f", f"{moment.microsecond // 1000:03}"))


def draw(panels: Sequence[Axes], times: Sequence[dt.datetime], seconds: float, zone: str) -> None:
    """The n-th interval, of that many seconds, stands at n. The times are in the zone.

    The axis must have its limits already, since they say how close two labels may stand.
    """
    wall = np.array([time.replace(tzinfo=None) for time in times], "M8[us]")
    gaps, room = _gaps(times, wall, seconds), np.ptp(panels[-1].get_xlim()) / (MOST_TICKS + 1)
    kept: list[tuple[float, str]] = []
    for tick in reversed(list(_ticks(wall, seconds, gaps))):
        if not kept or kept[0][0] - tick[0] >= room:
            kept.insert(0, tick)
    places, labels = zip(*kept, strict=True)
    lines = [label.partition("\n") for label in labels]
    shown = [time if n and day == lines[n - 1][2] else labels[n] for n, (time, _, day) in enumerate(lines)]
    panels[-1].set_xticks(places, shown)
    for axes in panels:
        axes.vlines(gaps + 0.5, 0, 1, "#8a919a", ":", linewidth=0.9, transform=axes.get_xaxis_transform())
    said = [zone] * (seconds < timeframes.DAY) + ["a dotted line marks a gap in the data"] * bool(len(gaps))
    panels[-1].set_xlabel("; ".join(said))


def trading_week(days: Vector) -> list[bool]:
    """From Monday on: the weekdays, and a Saturday or Sunday if at least half of those have data."""

    def counts(own: Vector) -> Vector:
        return np.bincount((own.astype(np.int64) + 3) % 7, minlength=7)

    held, passed = counts(np.unique(days)), counts(np.arange(days.min(), days.max() + 1))
    return [day < 5 or bool(0 < passed[day] <= 2 * held[day]) for day in range(7)]


def _gaps(times: Sequence[dt.datetime], wall: Vector, seconds: float) -> Vector:
    """The places after which time is left out. Between daily bars, a day when the market is shut is none."""
    if seconds == timeframes.DAY:
        days = wall.astype("M8[D]")
        return np.flatnonzero(np.busday_count(days[:-1] + 1, days[1:], trading_week(days)) > 0)
    return np.flatnonzero(np.diff([time.timestamp() for time in times]) > 1.5 * seconds)
