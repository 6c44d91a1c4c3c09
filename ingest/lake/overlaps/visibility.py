"""Which segments feed a market view, and which of their rows another source hides."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ingest.common.scope import DAY_NS, Scope
from ingest.common.tables import BOOK, StoredTable
from ingest.lake.catalog.entries import Partition
from ingest.lake.catalog.entry_tables import is_in, partitions_of, rows_with, where, within
from ingest.lake.catalog.snapshot import Arrival
from ingest.lake.overlaps.extents import (
    Clock,
    Extent,
    TimeRange,
    clocks_by_source,
    extents_of,
    merge_time_ranges,
    possibly_overlapping,
    shared_clock,
)

HIDDEN = "hidden"
"""The column that a segments table gains where some rows are hidden: each segment's list of TimeRange."""
UNCOMMITTED = Arrival(order=1 << 62, hides_older=False)
"""A source that is not committed yet counts as the newest."""
_TIME_RANGES = pa.list_(pa.struct({"first_ns": pa.int64(), "last_ns": pa.int64(), "clock": pa.string()}))
_HiddenRanges = dict[tuple[str, Partition], list[TimeRange]]
"""By source id and partition."""


def public_views(tables: Mapping[str, StoredTable]) -> list[str]:
    return sorted({view for table in tables.values() for view in table.views if not view.startswith("_")})


def feeding(segments: pa.Table, view: str) -> pa.Table:
    """Return the segments that have rows in a view."""
    import pyarrow.compute as pc

    return where(segments, np.asarray(pc.map_lookup(segments["views"], view, "first").is_valid()))


@dataclass(frozen=True)
class Visibility:
    """The rules by which one source's rows hide another's in the market views."""

    tables: Mapping[str, StoredTable]
    arrivals: Callable[[], Mapping[str, Arrival]] = dict
    """As `Snapshot.arrivals`. It is called only where sources overlap, since it reads all their entries."""

    def plan_segments(self, segments: pa.Table, view: str, scope: Scope) -> pa.Table:
        """Return those of the segments that show rows of a view in a scope.

        What hides rows is judged whatever the scope's times.
        """
        candidates = feeding(within(segments, scope.all_time), view)
        hidden: _HiddenRanges = defaultdict(list)
        fallbacks = [name for name, table in self.tables.items() if view in table.fallback_views]
        is_fallback = is_in(candidates["table"], fallbacks)
        if is_fallback.any() and not is_fallback.all():
            if view == "trades":
                logs = within(candidates.filter(is_fallback), scope)
                _hide_logs_behind_records(logs, candidates.filter(~is_fallback), hidden)
            else:
                candidates = _without_logs_on_recorded_days(candidates, is_fallback)
        if view != BOOK:
            overlapping = possibly_overlapping(candidates, view, self.tables)
            if overlapping.num_rows and self.arrivals():
                self._hide_older_sources(extents_of(overlapping), view, hidden)
        return _with_hidden_ranges(within(candidates, scope), hidden)

    def is_fallback(self, extent: Extent, view: str) -> bool:
        """Tell whether rows, such as an order log's trades, show only where nothing records them directly."""
        return view in self.tables[extent.partition.table].fallback_views

    def is_resolved(self, first: Extent, second: Extent, view: str) -> bool:
        """Tell whether one of two extents that overlap hides the other's rows there."""
        if self.is_fallback(first, view) != self.is_fallback(second, view):
            return view == "trades"
        arrivals = [self.arrivals().get(extent.source_id, UNCOMMITTED) for extent in (first, second)]
        newest = max(arrivals, key=lambda arrival: arrival.order)
        return newest.hides_older

    def _hide_older_sources(self, extents: list[Extent], view: str, hidden: _HiddenRanges) -> None:
        by_series: dict[tuple[object, ...], list[Extent]] = defaultdict(list)
        for extent in extents:
            partition = extent.partition
            is_fallback = self.is_fallback(extent, view)
            by_series[partition.instrument, partition.timeframe, partition.basis, is_fallback].append(extent)
        arrivals = self.arrivals()
        for series in by_series.values():
            _hide_in_one_series(series, clocks_by_source(series, view, self.tables), arrivals, hidden)


def _hide_in_one_series(
    extents: list[Extent], clocks: Mapping[str, Clock], arrivals: Mapping[str, Arrival], hidden: _HiddenRanges
) -> None:
    """Go from the newest source to the oldest, and hide in each what the newer ones cover."""
    by_source = defaultdict(list)
    for extent in extents:
        by_source[extent.source_id].append(extent)
    # What the newer sources cover depends on the best clock of the older one that they are compared with.
    covered: dict[Clock, list[TimeRange]] = {clock: [] for clock in clocks.values()}
    for source_id in sorted(
        by_source, key=lambda source_id: arrivals.get(source_id, UNCOMMITTED), reverse=True
    ):
        source_clock = clocks[source_id]
        for extent in by_source[source_id]:
            spans = {clock: extent.time_range(clock) for clock in (source_clock, Clock.HAPPENED)}
            hidden[source_id, extent.partition] += (
                cut for cut in covered[source_clock] if cut.meets(spans[cut.clock])
            )
        if arrivals.get(source_id, UNCOMMITTED).hides_older:
            for older_clock, ranges in covered.items():
                added = _covered_ranges(by_source[source_id], shared_clock(source_clock, older_clock))
                covered[older_clock] = merge_time_ranges([*ranges, *added])


def _covered_ranges(extents: Iterable[Extent], clock: Clock) -> Iterator[TimeRange]:
    """Yield what one source covers: all from its first row to its last, but for days with no ticks."""
    previous = None
    for extent in sorted(extents, key=lambda extent: extent.first_day):
        covered = extent.time_range(clock)
        if previous and (extent.partition.timeframe or extent.first_day <= previous.last_day + 1):
            covered = covered._replace(first_ns=min(covered.first_ns, previous.time_range(clock).last_ns))
        yield covered
        previous = extent


def _hide_logs_behind_records(logs: pa.Table, records: pa.Table, hidden: _HiddenRanges) -> None:
    """Hide an order log's trades for the times that a record of trades covers."""
    if not logs.num_rows:
        return
    # A day in any zone is within a day of the same day in UTC.
    nearby = Scope(
        frozenset(logs["instrument"].unique().to_pylist()),
        first_day=int(np.min(logs["first_ns"])) // DAY_NS - 2,
        last_day=int(np.max(logs["last_ns"])) // DAY_NS + 2,
    )
    recorded: dict[tuple[str | None, int], list[TimeRange]] = defaultdict(list)
    for record in extents_of(within(records, nearby)):
        recorded[record.partition.instrument, record.first_day].append(record.happened)
    for log in extents_of(rows_with(logs, "instrument", {instrument for instrument, _ in recorded})):
        first_day = min(log.first_day, log.happened.first_ns // DAY_NS) - 2
        last_day = max(log.last_day, log.happened.last_ns // DAY_NS) + 2
        for day in range(first_day, last_day + 1):
            ranges = recorded.get((log.partition.instrument, day), ())
            hidden[log.source_id, log.partition] += filter(log.happened.meets, ranges)


def _without_logs_on_recorded_days(segments: pa.Table, is_log: np.ndarray) -> pa.Table:
    """A book is replayed from one source, so the whole of a day goes to the recorded depth."""
    import pyarrow.compute as pc

    days = pc.binary_join_element_wise(segments["instrument"], segments["first_day"].cast(pa.string()), "/")
    is_recorded = np.asarray(pc.is_in(days, days.filter(~is_log).combine_chunks()))
    return segments.filter(~(is_log & is_recorded))


def _with_hidden_ranges(segments: pa.Table, hidden: _HiddenRanges) -> pa.Table:
    """Add the HIDDEN column if any rows are hidden, and leave out the segments that are wholly hidden."""
    if not any(hidden.values()):
        return segments
    columns = ["source_id", "first_day", "last_day", "first_ns", "last_ns", "first_recv_ns", "last_recv_ns"]
    ranges_of_each = []
    is_shown = []
    for partition, row in zip(partitions_of(segments), segments.select(columns).to_pylist(), strict=True):
        spans = {
            Clock.HAPPENED: TimeRange(row["first_ns"], row["last_ns"]),
            Clock.RECEIVED: TimeRange(row["first_recv_ns"], row["last_recv_ns"], Clock.RECEIVED),
            Clock.DATE: TimeRange.of_days(row["first_day"], row["last_day"]),
        }
        ranges = [cut for cut in hidden.get((row["source_id"], partition), ()) if cut.meets(spans[cut.clock])]
        ranges_of_each.append(ranges)
        is_shown.append(not any(cut.union(spans[cut.clock]) == cut for cut in ranges))
    if not any(ranges_of_each):
        return segments
    return segments.append_column(HIDDEN, pa.array(ranges_of_each, _TIME_RANGES)).filter(is_shown)
