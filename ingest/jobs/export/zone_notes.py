"""Say when an export would read back with other dates or clock times, and what to pass to keep them."""

from collections import Counter
from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from ingest.common.arrays import Vector, to_numpy
from ingest.common.scope import DAY_NS
from ingest.common.tables import Chunk
from ingest.common.wording import counted
from ingest.common.zones import local_days
from ingest.formats.base import Format
from ingest.formats.target import Rows
from ingest.jobs.export.row_zones import RowZones
from ingest.jobs.export.zones import SECOND_NS, is_daily, midnights, wall_times

_NS_PER_US = 1000


class ReadBackCheck:
    """Is shown all the rows that are written, and counts those that each likely zone would change."""

    def __init__(
        self, target: Format, written_zone: str, row_zones: RowZones, query_zone: str | None
    ) -> None:
        """`query_zone` is the zone in which a query's rows got a date if they had none."""
        self._format_name = target.name
        self._target = target.exports
        self._written_zone = written_zone
        self._row_zones = row_zones
        self._query_zone = query_zone
        self._stores_wall_times = self._target.clock != "days"
        # Wall-clock times give the right instants only in the zone that they were written in.
        self._read_zone = written_zone if self._stores_wall_times else self._target.default_zone
        self._candidates = list(dict.fromkeys([self._read_zone, written_zone, *row_zones.names, "UTC"]))

        self._seen_zones: set[str] = set()
        self._kept_only_in_their_zone: Counter[str] = Counter()
        """By candidate, the rows that it changes and that their own zone would keep."""
        self._not_kept_in_their_zone: Counter[str] = Counter()
        """By candidate, the rows that it changes and that their own zone would change too."""
        self._default_zone_misreads = False
        self._has_moved_bars = False
        self._zone_that_spares_a_move: str | None = None

    def add_moved(self, bars: Rows) -> None:
        """Take note of daily bars, as they were before they were moved to midnight."""
        self._has_moved_bars = True
        for zone, indices in self._row_zones.split(bars):
            of_zone = bars.take(indices)
            if np.any(_days(of_zone["unix_ns"], zone) == of_zone["date"]):
                self._zone_that_spares_a_move = zone

    def add(self, rows: Rows) -> None:
        """Take note of rows, as they are written."""
        if self._stores_wall_times and not self._default_zone_misreads:
            self._default_zone_misreads = self._is_misread_by_default(rows)
        for row_zone, indices in self._row_zones.split(rows):
            self._seen_zones.add(row_zone)
            of_zone = rows.take(indices)
            dates = self._dates_in_their_zone(of_zone, row_zone)
            changed = {zone: ~self._keeps(of_zone, dates, row_zone, zone) for zone in self._candidates}
            for zone, mask in changed.items():
                if mask.any():
                    self._kept_only_in_their_zone[zone] += int(np.count_nonzero(mask & ~changed[row_zone]))
                    self._not_kept_in_their_zone[zone] += int(np.count_nonzero(mask & changed[row_zone]))

    def notes(self) -> list[str]:
        """Return the notes on all the rows, or none if they read back as they are."""
        changed = self._kept_only_in_their_zone + self._not_kept_in_their_zone
        best_zone = min(self._candidates, key=lambda zone: changed[zone])
        row_zones = " and ".join(sorted(self._seen_zones))
        needs_several = self._kept_only_in_their_zone[best_zone] or self._zone_that_spares_a_move
        needs_new_export = self._stores_wall_times or self._zone_that_spares_a_move
        better_zone = self._zone_that_spares_a_move or best_zone

        notes = []
        if self._default_zone_misreads:
            notes.append(_ingest_note(self._written_zone))
        if needs_several and len(self._seen_zones) > 1:
            steps = "export and ingest" if needs_new_export else "ingest"
            notes.append(
                f"the rows are from {row_zones}, and no one zone keeps all their dates and times: "
                f"export them apart, with --instrument or --source, and {steps} each with its --timezone"
            )
        elif needs_new_export and better_zone != self._written_zone:
            notes.append(
                f"the rows' dates and clock times are those of {better_zone}, but are written in "
                f"{self._written_zone}: to keep them, export with --timezone {better_zone} "
                "and ingest with it too"
            )
        elif best_zone != self._read_zone:
            notes.append(_ingest_note(best_zone))
        if self._has_moved_bars:
            notes.append(
                f"daily bars that open on another day are stamped at 00:00 {self._written_zone} of their date"
            )
        if self._not_kept_in_their_zone[best_zone]:
            notes.append(
                f"{self._format_name} cannot keep both the date and the time of "
                f"{counted(self._not_kept_in_their_zone[best_zone], 'row')}, even in {row_zones}: "
                "a daily bar keeps its date, and any other row its time. `ticklake sql --output` keeps both"
            )
        return notes

    def _dates_in_their_zone(self, rows: Rows, row_zone: str) -> Vector:
        """Return the rows' dates. Those that a query did not give are taken in the rows' own zone."""
        dates = rows["date"]
        if self._query_zone in (None, row_zone):
            return dates
        times_ns = rows["unix_ns"]
        row_zone_days = wall_times(times_ns, row_zone) // DAY_NS
        follows_from_time = dates == _days(times_ns, self._query_zone or "UTC")
        # A daily bar that opens in the evening has a date of its own.
        follows_from_time &= ~is_daily(rows) | (midnights(row_zone_days, row_zone) == times_ns)
        return np.where(follows_from_time, row_zone_days, dates)

    def _keeps(self, rows: Rows, dates: Vector, row_zone: str, zone: str) -> Vector:
        """Return a mask of the rows that come back as they are from a file that is in a zone."""
        times_ns = rows["unix_ns"]
        is_kept: Vector = dates == _days(self._dating_times(rows), zone)
        if not self._stores_wall_times:
            return is_kept
        if row_zone not in (zone, "UTC"):  # Rows in UTC have no local clock to lose.
            is_kept &= self._lacks_clock(rows) | (
                wall_times(times_ns, zone) == wall_times(times_ns, row_zone)
            )
        daily = is_daily(rows)
        if not daily.any():
            return is_kept
        # Of a daily bar only the date is stored, and it reads back at midnight.
        written_dates = rows["date"] if zone == self._written_zone else dates
        return np.where(daily, (written_dates == dates) & (midnights(dates, zone) == times_ns), is_kept)

    def _is_misread_by_default(self, rows: Rows) -> bool:
        """Tell whether an ingest with no --timezone gives other instants or dates than the written zone."""
        if self._written_zone == self._target.default_zone:
            return False
        written = wall_times(rows["unix_ns"], self._written_zone)
        by_default = wall_times(rows["unix_ns"], self._target.default_zone)
        differs = np.where(
            self._lacks_clock(rows), written // DAY_NS != by_default // DAY_NS, written != by_default
        )
        return bool(differs.any())

    def _lacks_clock(self, rows: Rows) -> Vector:
        return rows.lookup("view", dict.fromkeys(self._target.utc_views, 1)) == 1

    def _dating_times(self, rows: Rows) -> Vector:
        """Return the instants from which the target's reader takes the dates."""
        if not self._target.is_dated_by_receipt:
            return rows["unix_ns"]
        is_received = rows.has("ts_recv") & ~self._lacks_clock(rows)
        return np.where(is_received, rows["ts_recv"] * _NS_PER_US, rows["unix_ns"])


def notes_on_a_copy(source_format: Format, zone: str, chunks: Iterable[Chunk]) -> list[str]:
    """Return a note if a source that was read in a zone would come out otherwise in its format's default."""
    target = source_format.exports
    if zone == target.default_zone:
        return []
    unit_ns = DAY_NS if target.clock == "days" else 1
    for chunk in chunks:
        for batch in chunk.values():
            stamps = batch["ts"].cast(pa.timestamp("ns", "UTC"), safe=False)
            times_ns = to_numpy(stamps.cast(pa.int64()))
            as_read = wall_times(times_ns, zone) // unit_ns
            by_default = wall_times(times_ns, target.default_zone) // unit_ns
            if (as_read != by_default).any():
                return [_ingest_note(zone)]
    return []


def _ingest_note(zone: str) -> str:
    return f"the result does not say its zone: ingest it with --timezone {zone}"


def _days(times_ns: Vector, zone: str) -> Vector | int:
    return local_days(times_ns, zone, SECOND_NS)
