"""How many rows a source has on each day, which tells a correction from a download with a hole."""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa

from ingest.common.arrays import Vector, to_numpy
from ingest.common.zones import local_days
from ingest.lake.catalog.entries import Partition, Segment
from ingest.lake.files.file_reader import read_segment
from ingest.lake.files.measuring import NS_PER_UNIT
from ingest.lake.files.partitioning import PartitionStart
from ingest.storage.location import Location

_DAY_BITS = 20
_DAY_OFFSET = 1 << (_DAY_BITS - 1)
"""Added to a day's number to make it positive, so that it can share a key with a partition's number."""


class DayCounts:
    """Counts rows as they are decoded, since a dry run leaves no files to look at."""

    def __init__(self, until_ns: int) -> None:
        """Rows after `until_ns` are not counted, or they would make up for a hole on the last day."""
        self._until_ns = until_ns
        self._partitions: Sequence[PartitionStart] = ()
        self._keys: list[Vector] = []
        self._counts: list[Vector] = []
        self._by_partition: dict[Partition, tuple[Vector, Vector]] | None = None

    def add(self, rows: pa.RecordBatch, numbers: Vector | int, partitions: Sequence[PartitionStart]) -> None:
        """Count rows, given the number of each one's partition in a list of partitions."""
        self._partitions = partitions
        times = rows["ts"]
        is_counted = to_numpy(times) <= self._until_ns // NS_PER_UNIT[times.type.unit]
        keys = (np.asarray(numbers, np.int64) << _DAY_BITS) + (to_numpy(rows["date"]) + _DAY_OFFSET)
        keys, counts = np.unique(keys[is_counted], return_counts=True)
        self._keys.append(keys)
        self._counts.append(counts)

    def of(self, partition: Partition) -> Counter[int]:
        if self._by_partition is None:
            self._by_partition = self._group_by_partition()
        return _total([self._by_partition[partition]] if partition in self._by_partition else [])

    def _group_by_partition(self) -> dict[Partition, tuple[Vector, Vector]]:
        if not self._keys:
            return {}
        keys, places = np.unique(np.concatenate(self._keys), return_inverse=True)
        counts = np.bincount(places, np.concatenate(self._counts)).astype(np.int64)
        days = keys % (1 << _DAY_BITS) - _DAY_OFFSET
        edges = np.searchsorted(keys >> _DAY_BITS, np.arange(len(self._partitions) + 1)).tolist()
        return {
            start.partition: (days[first:end], counts[first:end])
            for start, first, end in zip(self._partitions, edges, edges[1:], strict=False)
        }


def count_stored_days(root: Location, segments: Iterable[Segment], zone: str | None = None) -> Counter[int]:
    """Count the rows of segments by their `date` or, given a zone, by the day that their time has there."""
    parts = []
    for segment in segments:
        if zone is None and segment.first_day == segment.last_day:
            parts.append((np.array([segment.first_day]), np.array([segment.rows])))
            continue
        for rows in read_segment(root, segment, ["date" if zone is None else "ts"]):
            days = to_numpy(rows.column(0))
            if zone is not None:
                per_second = 10**9 // NS_PER_UNIT[rows.column(0).type.unit]
                days = np.broadcast_to(local_days(days, zone, per_second), len(days))
            parts.append(np.unique(days, return_counts=True))
    return _total(parts)


def _total(parts: Iterable[tuple[Vector, Vector]]) -> Counter[int]:
    total = Counter[int]()
    for days, counts in parts:
        total.update(dict(zip(days.tolist(), counts.tolist(), strict=True)))
    return total
