"""How many rows a source has on each day, which tells a correction from a download with a hole."""

from collections import Counter, defaultdict
from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from ingest.common.arrays import Vector, to_numpy
from ingest.common.tables import UTC_NS
from ingest.lake.datafile import Partition, opened
from ingest.lake.entries import FileEntry
from ingest.storage.location import Location

Key = tuple[str, str | None]
"""A partition's folder and basis."""


def key_of(file: FileEntry) -> Key:
    return file.path.rpartition("/")[0], file.basis


class Coverage:
    """Counted as rows are written, since a dry run leaves no files to look at."""

    def __init__(self, until_ns: int) -> None:
        """Later rows are not counted, or they would make up for a hole on the last day."""
        self._until = until_ns
        self._counts: dict[Key, list[tuple[Vector, Vector]]] = defaultdict(list)

    def add(self, partition: Partition, rows: pa.RecordBatch) -> None:
        counted = to_numpy(rows["ts"].cast(UTC_NS)) <= self._until
        self._counts[partition.folder, partition.basis].append(
            (np.array([partition.first_day]), np.array([np.count_nonzero(counted)]))
            if partition.timeframe is None
            else np.unique(to_numpy(rows["date"])[counted], return_counts=True)
        )

    def days(self, key: Key) -> Counter[int]:
        return _total(self._counts.get(key, ()))


def stored_days(root: Location, file: FileEntry) -> Counter[int]:
    if file.first_day == file.last_day:
        return Counter({file.first_day: file.rows})
    with opened(root, file.path) as parquet:
        batches = parquet.iter_batches(columns=["date"], use_threads=False)
        return _total(np.unique(to_numpy(rows["date"]), return_counts=True) for rows in batches)


def _total(parts: Iterable[tuple[Vector, Vector]]) -> Counter[int]:
    total = Counter[int]()
    for days, counts in parts:
        total.update(dict(zip(days.tolist(), counts.tolist(), strict=True)))
    return total
