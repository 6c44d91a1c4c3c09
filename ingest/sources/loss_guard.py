"""Work out what the lake would lose if a source's new rows took the place of its earlier ones."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from ingest.common import timeframes
from ingest.common.scope import date_of, format_time
from ingest.common.wording import counted, some_of
from ingest.formats import TABLES
from ingest.lake.catalog.entries import Partition, Segment, Series, SourceEntry
from ingest.lake.errors import DataFileError
from ingest.lake.files.day_counts import DayCounts, count_stored_days
from ingest.lake.files.reuse import by_partition
from ingest.lake.overlaps.extents import TimeRange
from ingest.storage.location import Location

CORRECTED_BARS = 5
"""So many daily bars may go in a correction."""
CORRECTED_SHARE = 0.05
"""So much of a series' rows may go in a correction."""
_WIDEST_ZONE_GAP_NS = 26 * 3600 * 10**9


@dataclass(frozen=True)
class SourceVersion:
    """A source as one reading of it made it."""

    entry: SourceEntry
    segments: Sequence[Segment]
    day_counts: DayCounts | None = None
    """Where it is None, the days are counted from the stored rows."""
    zero_run_at: int | None = None

    @cached_property
    def partitions(self) -> dict[Partition, list[Segment]]:
        """Its segments, but for those of derived tables."""
        return by_partition(
            segment for segment in self.segments if not TABLES[segment.partition.table].derived
        )

    @cached_property
    def series(self) -> dict[Series, list[Partition]]:
        partitions = defaultdict(list)
        for partition in self.partitions:
            partitions[partition.series].append(partition)
        return dict(partitions)

    def segments_of(self, partitions: Iterable[Partition]) -> list[Segment]:
        return [segment for partition in partitions for segment in self.partitions.get(partition, ())]

    def time_range(self, series: Series) -> TimeRange:
        return _time_range(self.segments_of(self.series[series]))

    @cached_property
    def zone(self) -> str | None:
        return json.loads(self.entry.settings).get("timezone")


def find_loss(root: Location, old: SourceVersion, new: SourceVersion) -> str | None:
    """Return why a new version cannot simply take the place of the old one, if there is a reason."""
    if not old.entry.rows:
        return None
    if new.entry.plain_digest == old.entry.plain_digest:
        # Other options may move the times of the same bytes, or rename their series, but must keep the rows.
        return _too_many_rows(old.entry.rows - new.entry.rows, old.entry.rows)
    return (
        _unfinished_download(old, new)
        or _loss_in_totals(old.entry, new.entry)
        or _loss_in_a_series(root, old, new, None)
        or _later_start(old, new)
    )


def has_rolled_on(root: Location, old: SourceVersion, new: SourceVersion) -> bool:
    """Tell whether a version is a later window on the same history, with nothing missing where they meet."""
    old_range = _whole_range(old.entry)
    new_range = _whole_range(new.entry)
    if not new.entry.rows or new_range.last_ns < old_range.last_ns or _unfinished_download(old, new):
        return False
    if new_range.first_ns <= old_range.first_ns and not _later_start(old, new):
        return False
    first_days = {
        series: min(segment.first_day for segment in new.segments_of(partitions))
        for series, partitions in new.series.items()
    }
    return _loss_in_a_series(root, old, new, first_days) is None


def share_no_time(old: SourceEntry, new: SourceEntry) -> bool:
    is_apart = not _whole_range(old).meets(_whole_range(new)) or set(old.instruments).isdisjoint(
        new.instruments
    )
    return is_apart and bool(new.rows)


def _whole_range(source: SourceEntry) -> TimeRange:
    return TimeRange(source.first_ns or 0, source.last_ns or 0)


def _time_range(segments: Sequence[Segment]) -> TimeRange:
    return TimeRange(
        min(segment.first_ns for segment in segments), max(segment.last_ns for segment in segments)
    )


def _unfinished_download(old: SourceVersion, new: SourceVersion) -> str | None:
    if new.zero_run_at is not None and not old.entry.has_zero_run:
        return (
            f"it now has a stretch of zeros at byte {new.zero_run_at}, as in a download that did not finish"
        )
    if new.entry.first_ns == 0 and old.entry.first_ns != 0:
        return "it now has rows whose time is zero, as in a download that did not finish"
    return None


def _loss_in_totals(old: SourceEntry, new: SourceEntry) -> str | None:
    """Return the loss that the two entries alone show."""
    old_range = _whole_range(old)
    new_range = _whole_range(new)

    def spell(time_range: TimeRange) -> str:
        return f"{format_time(time_range.first_ns)} to {format_time(time_range.last_ns)}"

    if not new.rows:
        return f"it is now empty, but covered {spell(old_range)}"
    if new_range.union(old_range) != new_range:
        return f"it now covers {spell(new_range)}, but covered {spell(old_range)}"
    has_no_more = new.rows < old.rows if old.is_partial else new.rows <= old.rows
    if new.is_partial and has_no_more:
        return f"it is now cut short at {new.rows:,} rows, but had {old.rows:,}"
    missing = sorted(set(old.instruments) - set(new.instruments))
    if missing and not old.is_partial:
        return f"it no longer has {some_of(missing)}"
    return _too_many_rows(old.rows - new.rows, old.rows)


def _too_many_rows(lost: int, rows: int) -> str | None:
    return f"{lost:,} of its {rows:,} rows would go" if lost > max(1, CORRECTED_SHARE * rows) else None


def _later_start(old: SourceVersion, new: SourceVersion) -> str | None:
    """A window may roll on for one series while another, as of a delisted symbol, stands still."""
    leeway_ns = 0 if old.zone == new.zone else _WIDEST_ZONE_GAP_NS
    for series in (series for series in new.series if series in old.series):
        before = old.time_range(series)
        now = new.time_range(series)
        if now.first_ns > before.first_ns + leeway_ns and now.last_ns > before.last_ns:
            name = series.instrument or "it"
            return f"{name} now starts at {format_time(now.first_ns)}, not {format_time(before.first_ns)}"
    return None


def _loss_in_a_series(
    root: Location, old: SourceVersion, new: SourceVersion, first_days: Mapping[Series, int] | None
) -> str | None:
    """Compare each series day by day. With `first_days`, only the series there, and only after those days."""
    for series in old.series:
        if first_days is not None and series not in first_days:
            continue
        after_day = None if first_days is None else first_days[series]
        loss = _compare_days(root, old, new, series, after_day, None)
        if loss and old.zone != new.zone:
            # A new zone keeps either the dates of the rows or their instants. So one of the two must match.
            loss = loss if _compare_days(root, old, new, series, after_day, new.zone or "UTC") else None
        if loss:
            return loss
    return None


def _compare_days(
    root: Location,
    old: SourceVersion,
    new: SourceVersion,
    series: Series,
    after_day: int | None,
    zone: str | None,
) -> str | None:
    """Return what one series loses. With a zone, the old rows count on the days that they have there."""
    old_partitions = old.series[series]
    if zone is None:
        changed = [p for p in old_partitions if not _is_kept(old.partitions[p], new.partitions.get(p, []))]
        groups = [([partition], [partition]) for partition in changed]
    else:
        groups = [(old_partitions, new.series.get(series, []))]

    lost_rows = 0
    emptied_days = []
    for old_group, new_group in groups:
        try:
            before = count_stored_days(root, old.segments_of(old_group), zone)
            after = _count_days(root, new, new_group)
        except DataFileError:  # A lost or damaged file is what a new reading is for.
            continue
        fewer = {day: rows for day, rows in (before - after).items() if after_day is None or day > after_day}
        lost_rows += sum(fewer.values())
        emptied_days += [day for day in fewer if not after[day]]

    rows = sum(segment.rows for segment in old.segments_of(old_partitions))
    is_daily = (timeframes.seconds(series.timeframe or "") or 0) >= timeframes.DAY
    allowed_days = min(CORRECTED_BARS, CORRECTED_SHARE * rows) if is_daily else 0
    if len(emptied_days) > allowed_days:
        example = f"{series.instrument or 'it'} on {date_of(min(emptied_days))}"
        return f"{counted(len(emptied_days), 'day')} would no longer have any rows, such as {example}"
    loss = _too_many_rows(lost_rows, rows)
    return f"{loss} from {series.instrument}" if loss and len(old.series) > 1 else loss


def _is_kept(old: Sequence[Segment], new: Sequence[Segment]) -> bool:
    """Tell without reading whether a partition has lost no rows: they are all reused, or only corrected."""
    if not new:
        return False
    stored = {(segment.file, segment.first_row) for segment in new if segment.file is not None}
    if all((segment.file, segment.first_row) in stored for segment in old):
        return True
    has_as_many = sum(segment.rows for segment in old) == sum(segment.rows for segment in new)
    return has_as_many and _time_range(old) == _time_range(new)


def _count_days(root: Location, version: SourceVersion, partitions: Iterable[Partition]) -> Counter[int]:
    if version.day_counts is None:
        return count_stored_days(root, version.segments_of(partitions))
    total = Counter[int]()
    for partition in partitions:
        total.update(version.day_counts.of(partition))
    return total
