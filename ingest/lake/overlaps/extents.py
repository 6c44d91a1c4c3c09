"""The stretch of time that each source covers in each partition.

Overlaps are judged on these, and not on segments, so that the answer is the same however a source's rows
happen to be cut into files.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ingest.common.arrays import Vector
from ingest.common.tables import StoredTable
from ingest.lake.catalog.entries import Partition
from ingest.lake.catalog.entry_tables import is_in, partitions_of, where


class TimeRange(NamedTuple):
    """Both ends are inside it."""

    first_ns: int
    last_ns: int
    by_arrival: bool = False
    """Whether it is of the time received, where a row has one."""

    def meets(self, other: "TimeRange") -> bool:
        return self.first_ns <= other.last_ns and self.last_ns >= other.first_ns

    def union(self, other: "TimeRange") -> "TimeRange":
        return TimeRange(
            min(self.first_ns, other.first_ns), max(self.last_ns, other.last_ns), self.by_arrival
        )


def merge_time_ranges(ranges: Iterable[TimeRange]) -> list[TimeRange]:
    merged: list[TimeRange] = []
    for time_range in sorted(ranges):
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

    def time_range(self, view: str, tables: Mapping[str, StoredTable]) -> TimeRange:
        return self.received if is_judged_by_arrival(tables[self.partition.table], view) else self.happened


def is_judged_by_arrival(table: StoredTable, view: str) -> bool:
    """Tell on which clock a table's rows of a view are compared with another source's.

    Two records of a trade agree on when it happened. An order log opens with times from long before.
    """
    return view != "trades" or view in table.fallback_views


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
        received = TimeRange(row["first_recv_ns"], row["last_recv_ns"], by_arrival=True)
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
    """Return the segments of each series in which two sources' whole spans meet, which few do."""
    if segments.num_rows < 2:
        return segments.slice(0, 0)
    sources = _codes(segments["source_id"])
    if not sources.any():
        return segments.slice(0, 0)
    series = _codes(segments["instrument"])
    for name in ("timeframe", "basis"):
        codes = _codes(segments[name])
        series = series * (codes.max() + 1) + codes
    arrival_tables = [name for name, table in tables.items() if is_judged_by_arrival(table, view)]
    by_arrival = is_in(segments["table"], arrival_tables)
    starts = np.where(by_arrival, segments["first_recv_ns"], segments["first_ns"])
    ends = np.where(by_arrival, segments["last_recv_ns"], segments["last_ns"])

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


def _codes(texts: pa.ChunkedArray) -> Vector:
    """Number the distinct values of a column from 0."""
    return texts.combine_chunks().dictionary_encode("encode").indices.to_numpy().astype(np.int64)
