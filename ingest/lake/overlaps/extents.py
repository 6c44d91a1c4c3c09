"""The stretch of time that each source covers in each partition.

Overlaps are judged on these, and not on segments, so that the answer is the same however a source's rows
happen to be cut into files.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ingest.common import timeframes
from ingest.common.arrays import Vector
from ingest.common.scope import DAY_NS
from ingest.common.tables import StoredTable
from ingest.lake.catalog.entries import Partition
from ingest.lake.catalog.entry_tables import is_in, partitions_of, where

_LONGEST_LAG_NS = 60 * 10**9
"""An order that is received later than this after its `ts` was already resting when its log began."""


class Clock(StrEnum):
    """What the rows of two sources are compared by."""

    HAPPENED = "happened"
    """`ts`."""
    RECEIVED = "received"
    """`ts_recv`, or `ts` in a row that has none."""
    DATE = "date"
    """`date`, taken as its midnight in UTC."""


class TimeRange(NamedTuple):
    """A stretch of time on one clock. Both ends are inside it."""

    first_ns: int
    last_ns: int
    clock: Clock = Clock.HAPPENED

    @classmethod
    def of_days(cls, first_day: int, last_day: int) -> "TimeRange":
        return cls(first_day * DAY_NS, last_day * DAY_NS, Clock.DATE)

    def meets(self, other: "TimeRange") -> bool:
        return self.clock is other.clock and self.first_ns <= other.last_ns and self.last_ns >= other.first_ns

    def union(self, other: "TimeRange") -> "TimeRange":
        return TimeRange(min(self.first_ns, other.first_ns), max(self.last_ns, other.last_ns), self.clock)


def merge_time_ranges(ranges: Iterable[TimeRange]) -> list[TimeRange]:
    """Join the ranges that meet."""
    merged: list[TimeRange] = []
    for time_range in sorted(ranges, key=lambda time_range: (time_range.clock, time_range.first_ns)):
        if merged and merged[-1].meets(time_range):
            merged[-1] = merged[-1].union(time_range)
        else:
            merged.append(time_range)
    return merged


@dataclass
class Extent:
    """All the rows that one source has in one partition."""

    source_id: str
    partition: Partition
    first_day: int
    last_day: int
    happened: TimeRange
    received: TimeRange
    views: set[str]

    def time_range(self, clock: Clock) -> TimeRange:
        """Return the stretch of time that the rows are a record of."""
        if clock is Clock.DATE:
            return TimeRange.of_days(self.first_day, self.last_day)
        if clock is Clock.RECEIVED:
            return self.received
        opening_lag_ns = self.received.first_ns - self.happened.first_ns
        if "orders" not in self.views or opening_lag_ns <= _LONGEST_LAG_NS:
            return self.happened
        # An order log opens with the resting orders, whose times are from long before it began to record.
        # It began when it received them, less the feed's lag, which its last row shows.
        began_ns = self.received.first_ns
        closing_lag_ns = self.received.last_ns - self.happened.last_ns
        if 0 < closing_lag_ns <= _LONGEST_LAG_NS:
            began_ns -= closing_lag_ns
        return TimeRange(began_ns, max(began_ns, self.happened.last_ns))


def clocks_by_source(
    extents: Iterable[Extent], view: str, tables: Mapping[str, StoredTable]
) -> Mapping[str, Clock]:
    """Return the best clock that each source of one series has for its rows of a view."""
    extents_by_source = defaultdict(list)
    for extent in extents:
        extents_by_source[extent.source_id].append(extent)
    return {
        source_id: _best_clock(source_extents, view, tables)
        for source_id, source_extents in extents_by_source.items()
    }


def shared_clock(first: Clock, second: Clock) -> Clock:
    """Return the clock on which two sources are compared, given the best of each. Every row has a `ts`."""
    return first if first is second else Clock.HAPPENED


def _best_clock(extents: list[Extent], view: str, tables: Mapping[str, StoredTable]) -> Clock:
    partition = extents[0].partition
    table = tables[partition.table]
    if _is_a_day_or_longer(partition.timeframe):
        return Clock.DATE
    if not _may_go_by_arrival(table, view):
        return Clock.HAPPENED
    if not table.schema.field("ts_recv").nullable:
        return Clock.RECEIVED
    # The catalog does not say whether the column has values. Without any, the two spans are the same.
    for extent in extents:
        if extent.received._replace(clock=Clock.HAPPENED) != extent.happened:
            return Clock.RECEIVED
    return Clock.HAPPENED


def _is_a_day_or_longer(timeframe: str | None) -> bool:
    """Tell whether bars go by their dates, since vendors stamp one day's bar at different instants."""
    return timeframe is not None and (timeframes.seconds(timeframe) or 0) >= timeframes.DAY


def _may_go_by_arrival(table: StoredTable, view: str) -> bool:
    """Tell whether a table's rows of a view are compared by `ts_recv`, where both sources have it.

    Two records of a trade agree on when it happened, so those never are.
    """
    records_trades = view == "trades" and view not in table.fallback_views
    return "ts_recv" in table.names and not records_trades


def extents_of(segments: pa.Table) -> list[Extent]:
    columns = [
        "source_id",
        "first_day",
        "last_day",
        "first_ns",
        "last_ns",
        "first_recv_ns",
        "last_recv_ns",
        "views",
    ]
    extents: dict[tuple[str, Partition], Extent] = {}
    for partition, row in zip(partitions_of(segments), segments.select(columns).to_pylist(), strict=True):
        happened = TimeRange(row["first_ns"], row["last_ns"])
        received = TimeRange(row["first_recv_ns"], row["last_recv_ns"], Clock.RECEIVED)
        extent = extents.setdefault(
            (row["source_id"], partition),
            Extent(row["source_id"], partition, row["first_day"], row["last_day"], happened, received, set()),
        )
        extent.first_day = min(extent.first_day, row["first_day"])
        extent.last_day = max(extent.last_day, row["last_day"])
        extent.happened = extent.happened.union(happened)
        extent.received = extent.received.union(received)
        extent.views.update(view for view, _ in row["views"])
    return list(extents.values())


def possibly_overlapping(segments: pa.Table, view: str, tables: Mapping[str, StoredTable]) -> pa.Table:
    """Return the segments of each series in which two sources' whole spans may meet, which few do."""
    if segments.num_rows < 2:
        return segments.slice(0, 0)
    sources = _codes(segments["source_id"])
    if not sources.any():
        return segments.slice(0, 0)
    series = _codes(segments["instrument"])
    for name in ("timeframe", "basis"):
        codes = _codes(segments[name])
        series = series * (codes.max() + 1) + codes
    starts, ends = _outer_bounds(segments, view, tables)

    # Find the span of each source in each series.
    keys = series * (sources.max() + 1) + sources
    order = np.argsort(keys, kind="stable")
    group_starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    span_series = series[order][group_starts]
    span_starts = np.minimum.reduceat(starts[order], group_starts)
    span_ends = np.maximum.reduceat(ends[order], group_starts)

    # If any two spans of a series meet, then so do two that are next to each other by their starts.
    order = np.lexsort((span_starts, span_series))
    span_series, span_starts, span_ends = span_series[order], span_starts[order], span_ends[order]
    meets_previous = (span_series[1:] == span_series[:-1]) & (span_starts[1:] <= span_ends[:-1])
    has_instrument = np.asarray(segments["instrument"].is_valid())
    return where(segments, np.isin(series, span_series[1:][meets_previous]) & has_instrument)


def _outer_bounds(segments: pa.Table, view: str, tables: Mapping[str, StoredTable]) -> tuple[Vector, Vector]:
    """Return a start and an end for each segment that enclose it on every clock that it may be judged by."""
    starts = segments["first_ns"].to_numpy()
    ends = segments["last_ns"].to_numpy()

    arrival_tables = [name for name, table in tables.items() if _may_go_by_arrival(table, view)]
    by_arrival = is_in(segments["table"], arrival_tables)
    if by_arrival.any():
        first_received = segments["first_recv_ns"].to_numpy()
        starts = np.where(by_arrival, np.minimum(starts, first_received), starts)
        ends = np.where(by_arrival, np.maximum(ends, segments["last_recv_ns"].to_numpy()), ends)
        is_log = is_in(segments["table"], [name for name in arrival_tables if "orders" in tables[name].views])
        starts = np.where(is_log, first_received - _LONGEST_LAG_NS, starts)

    long_timeframes = list(filter(_is_a_day_or_longer, segments["timeframe"].unique().to_pylist()))
    if long_timeframes:
        by_date = is_in(segments["timeframe"], long_timeframes)
        starts = np.where(by_date, segments["first_day"].to_numpy().astype(np.int64) * DAY_NS, starts)
        ends = np.where(by_date, segments["last_day"].to_numpy().astype(np.int64) * DAY_NS, ends)
    return starts, ends


def _codes(texts: pa.ChunkedArray) -> Vector:
    """Number the distinct values of a column from 0."""
    return texts.combine_chunks().dictionary_encode("encode").indices.to_numpy().astype(np.int64)
