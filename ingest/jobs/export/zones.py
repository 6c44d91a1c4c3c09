"""Choose the zone in which an export is written, and keep each daily bar on its date there."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ingest.common import timeframes
from ingest.common.arrays import Vector, to_arrow
from ingest.common.scope import DAY_NS
from ingest.common.zones import to_utc, to_wall
from ingest.formats.base import Format
from ingest.formats.target import Rows
from ingest.jobs.export.row_zones import zone_of_source
from ingest.lake.catalog.entries import SourceEntry

SECOND_NS = 10**9


@dataclass(frozen=True)
class WrittenZone:
    name: str
    """The zone of the wall-clock times that are written, or of the days of daily bars."""
    keeps_wall_times: bool
    """Whether the rows that are already in the target's format were read in the zone of the wall clock."""


def choose_zone(
    target: Format, asked: str | None, sources: list[SourceEntry], bars: Iterable[Rows]
) -> WrittenZone:
    """Return the zone that was asked for, else that of the sources in the target's format, else its default.

    Daily bars may overrule that, with a zone in which they all read back as they are.
    """
    clock = target.exports.clock
    native_zones = {zone_of_source(source) for source in sources if source.format == target.name}
    if asked:
        zone = asked
    elif len(native_zones) == 1 and clock != "since_midnight":
        (zone,) = native_zones
    else:
        zone = target.exports.default_zone
    keeps_wall_times = native_zones == {zone}

    fitting = [zone, "UTC", *sorted(set(map(zone_of_source, sources)))]
    fits = _open_at_midnight if clock == "wall" else _fall_on_their_dates
    has_shorter_bars = False
    for rows in bars:
        daily = rows.take(np.flatnonzero(is_daily(rows)))
        has_shorter_bars |= len(daily) < len(rows)
        fitting = [candidate for candidate in fitting if fits(daily, candidate).all()]
    would_change_clock_times = clock == "wall" and has_shorter_bars
    if fitting and not would_change_clock_times:
        zone = fitting[0]
    return WrittenZone(zone, keeps_wall_times)


def daily_bars_off_their_dates(rows: Rows, zone: str) -> Vector:
    """Return a mask of the daily bars that open on another day than their date, in a zone."""
    daily = is_daily(rows)
    return daily & ~_fall_on_their_dates(rows, zone) if daily.any() else daily


def move_to_midnight(rows: Rows, mask: Vector, zone: str) -> Rows:
    """Return the rows with the masked ones stamped at the start of their date, and without native fields."""
    columns = dict(zip(rows.batch.schema.names, rows.batch.columns, strict=True))
    times_ns = np.where(mask, midnights(rows["date"], zone), rows["unix_ns"])
    columns["unix_ns"] = to_arrow(times_ns, pa.int64())
    null_where_moved = pa.array(np.arange(len(rows)), mask=mask)
    for name in rows.batch.schema.names:
        if name.startswith("native_"):  # which may hold the old time
            columns[name] = columns[name].take(null_where_moved)
    return Rows(pa.record_batch(columns))


def is_daily(rows: Rows) -> Vector:
    """Return a mask of the rows that are bars of a day or longer."""
    names, codes = rows.distinct("timeframe")
    seconds = np.array([timeframes.seconds(name or "") or 0 for name in names], np.int64)
    return (seconds >= timeframes.DAY)[codes]


def midnights(days: Vector, zone: str) -> Vector:
    """Return the instant at which each day starts in a zone."""
    return to_utc(days.astype(np.int64) * DAY_NS, zone, SECOND_NS)


def wall_times(times_ns: Vector, zone: str) -> Vector:
    return to_wall(times_ns, zone, SECOND_NS)


def _open_at_midnight(rows: Rows, zone: str) -> Vector:
    return midnights(rows["date"], zone) == rows["unix_ns"]


def _fall_on_their_dates(rows: Rows, zone: str) -> Vector:
    return wall_times(rows["unix_ns"], zone) // DAY_NS == rows["date"]
