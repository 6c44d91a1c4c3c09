"""Find where two sources have rows of one view for the same instrument and times, and both are counted."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import pyarrow as pa

from ingest.common.scope import Scope, date_of
from ingest.lake.catalog.entry_tables import within
from ingest.lake.overlaps.extents import (
    Clock,
    Extent,
    TimeRange,
    clocks_by_source,
    extents_of,
    possibly_overlapping,
    shared_clock,
)
from ingest.lake.overlaps.visibility import Visibility, public_views

ADVICE = "Ingest the newer with --on-overlap newest to count each event once."
_A_VIEW_FOR_EACH_CLOCK = ("trades", "orders")
"""If no sources may overlap by the clocks of these two views, then none do in any view."""


class Overlap(NamedTuple):
    view: str
    instrument: str
    day: int
    """The first day that the two sources have in common, in one partition."""
    sources: tuple[str, str]

    def __str__(self) -> str:
        return f"{self.view} of {self.instrument!r} on {date_of(self.day)}"


def find_overlaps(visibility: Visibility, segments: pa.Table, scope: Scope) -> Iterator[Overlap]:
    """Yield the overlaps in a scope, of every view."""
    segments = within(segments, scope.all_time)
    if any(
        possibly_overlapping(segments, view, visibility.tables).num_rows for view in _A_VIEW_FOR_EACH_CLOCK
    ):
        for view in public_views(visibility.tables):
            yield from find_overlaps_in_view(
                visibility, visibility.plan_segments(segments, view, scope), view
            )


def find_overlaps_in_view(visibility: Visibility, segments: pa.Table, view: str) -> Iterator[Overlap]:
    """Yield the overlaps among segments that feed a view."""
    candidates = possibly_overlapping(segments, view, visibility.tables).sort_by("instrument")
    start = 0
    # Most callers want only the first, so one instrument is looked at after another.
    for count in candidates["instrument"].value_counts().field("counts").to_pylist():
        yield from _overlaps_of_one_instrument(visibility, candidates.slice(start, count), view)
        start += count


def _overlaps_of_one_instrument(visibility: Visibility, segments: pa.Table, view: str) -> Iterator[Overlap]:
    by_series: dict[tuple[object, ...], list[Extent]] = defaultdict(list)
    for extent in extents_of(segments):
        partition = extent.partition
        by_series[partition.timeframe, partition.basis].append(extent)
    for extents in by_series.values():
        clocks = clocks_by_source(extents, view, visibility.tables)
        for earlier, later in _pairs_that_meet(extents, clocks):
            if not visibility.is_resolved(earlier, later, view):
                sources = earlier.source_id, later.source_id
                yield Overlap(view, later.partition.instrument or "", later.first_day, sources)


def _pairs_that_meet(extents: list[Extent], clocks: Mapping[str, Clock]) -> Iterator[tuple[Extent, Extent]]:
    """Yield the extents of different sources that meet on the clock that those share, the earlier first."""

    def on_any_clock(extent: Extent) -> TimeRange:
        clock = clocks[extent.source_id]
        if clock is Clock.RECEIVED:
            return extent.received.union(extent.time_range(Clock.HAPPENED))
        return extent.time_range(clock)

    running: list[Extent] = []
    for extent in sorted(extents, key=on_any_clock):
        start_ns = on_any_clock(extent).first_ns
        running = [earlier for earlier in running if on_any_clock(earlier).last_ns >= start_ns]
        for earlier in running:
            if earlier.source_id == extent.source_id:
                continue
            clock = shared_clock(clocks[earlier.source_id], clocks[extent.source_id])
            if earlier.time_range(clock).meets(extent.time_range(clock)):
                yield earlier, extent
        running.append(extent)
