"""A time axis on which intervals stand side by side: round ticks, and a mark where time is left out."""

import datetime as dt
from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes

from ingest.common import timeframes
from ingest.common.arrays import Vector

MOST_TICKS = 10
_SECONDS = (1, 5, 15, 30, 60, 300, 900, 1800, 3600, 7200, 10800, 21600, 43200)
_MONTHS = (1, 3, 6, 12, 24, 60, 120, 600)


def _periods(wall: Vector) -> Iterator[tuple[Vector, str]]:
    """From fine to coarse: when each time's round period starts, and how to write that."""
    seconds, days, months = (wall.astype(f"M8[{unit}]").astype(np.int64) for unit in ("s", "D", "M"))
    for step in _SECONDS:
        yield (seconds // step * step).astype("M8[s]"), f"%H:%M{':%S' * (step < 60)}\n%Y-%m-%d"
    yield days.astype("M8[D]"), "%Y-%m-%d"
    yield ((days + 3) // 7 * 7 - 3).astype("M8[D]"), "%Y-%m-%d"  # Mondays
    for step in _MONTHS:
        yield (
            ((months + 1970 * 12) // step * step - 1970 * 12).astype("M8[M]"),
            "%b %Y" if step < 12 else "%Y",
        )


def draw(panels: Sequence[Axes], times: Sequence[dt.datetime], seconds: float, zone: str) -> None:
    """The n-th interval, of that many seconds, stands at n. The times are in the zone."""
    wall, is_daily = (
        np.array([time.replace(tzinfo=None) for time in times], "M8[us]"),
        seconds >= timeframes.DAY,
    )
    for starts, pattern in _periods(wall):
        places = np.flatnonzero(np.r_[starts[0] == wall[0] or len(wall) < 3, starts[1:] != starts[:-1]])
        if len(places) <= MOST_TICKS and not (is_daily and "%H" in pattern):
            break
    places = places if len(places) else np.zeros(1, int)
    places = places[np.r_[np.diff(places) >= len(wall) / 16, True]]  # labels must not run into each other
    labels = [times[place].strftime(pattern) for place in places.tolist()]
    lines = [label.partition("\n") for label in labels]
    labels = [time if n and day == lines[n - 1][2] else labels[n] for n, (time, _, day) in enumerate(lines)]
    panels[-1].set_xticks(places, labels)
    gaps = _gaps(times, wall, seconds)
    for axes in panels:
        axes.vlines(gaps + 0.5, 0, 1, "#8a919a", ":", linewidth=0.9, transform=axes.get_xaxis_transform())
    said = ([] if is_daily else [zone]) + ["a dotted line marks a gap in the data"] * bool(len(gaps))
    panels[-1].set_xlabel("; ".join(said))


def _gaps(times: Sequence[dt.datetime], wall: Vector, seconds: float) -> Vector:
    """The places after which time is left out. Between daily bars, a weekend is no gap."""
    if seconds == timeframes.DAY:
        days = wall.astype("M8[D]")
        return np.flatnonzero(np.busday_count(days[:-1], days[1:]) > 1)
    return np.flatnonzero(np.diff([time.timestamp() for time in times]) > 1.5 * seconds)
