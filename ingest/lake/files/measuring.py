"""Work out what the catalog records of a segment from its rows."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ingest.common.arrays import Vector, to_numpy
from ingest.common.tables import Chunk, StoredTable, every_row
from ingest.lake.catalog.entries import Partition, Segment
from ingest.lake.files.hashing import HashableRows, RowHasher
from ingest.lake.files.partitioning import Partitioner

NS_PER_UNIT = {"ms": 10**6, "us": 10**3, "ns": 1}


def measure_runs(
    table: StoredTable,
    batch: pa.RecordBatch,
    days: Vector,
    starts: list[int],
    partitions: Sequence[Partition],
    source_id: str,
) -> list[Segment]:
    """Return a segment, with no hash, for each run of rows in a batch that is sorted by partition.

    `days` has each row's date, and `starts` the row at which each partition's run begins.
    """
    ends = [*starts[1:], len(batch)]
    first_rows = np.array(starts)
    last_rows = np.array(ends) - 1

    def extremes(values: Vector, scale: int = 1) -> tuple[list[int], list[int]]:
        if len(starts) == 1:  # This is several times as quick as reduceat.
            return [int(values.min()) * scale], [int(values.max()) * scale]
        lowest = np.minimum.reduceat(values, first_rows) * scale
        return lowest.tolist(), (np.maximum.reduceat(values, first_rows) * scale).tolist()

    def at_the_ends(values: Vector, scale: int = 1) -> tuple[list[int], list[int]]:
        return (values[first_rows] * scale).tolist(), (values[last_rows] * scale).tolist()

    times, scale = _times(batch.column("ts"))
    in_order = _are_in_order(times, first_rows)
    first_ns, last_ns = at_the_ends(times, scale) if all(in_order) else extremes(times, scale)
    first_recv_ns, last_recv_ns = first_ns, last_ns
    if "ts_recv" in table.names and batch.column("ts_recv").null_count < len(batch):
        first_recv_ns, last_recv_ns = extremes(*_times(_received(batch)))
    first_day, last_day = extremes(days) if table.is_bars else at_the_ends(days)
    first_seq, last_seq = at_the_ends(to_numpy(batch.column("seq")))
    return [
        Segment(
            partition=partitions[run],
            source_id=source_id,
            rows=end - start,
            first_day=first_day[run],
            last_day=last_day[run],
            first_ns=first_ns[run],
            last_ns=last_ns[run],
            first_recv_ns=first_recv_ns[run],
            last_recv_ns=last_recv_ns[run],
            first_seq=first_seq[run],
            last_seq=last_seq[run],
            views=_count_view_rows(table, batch, start, end),
            in_order=in_order[run],
            rows_hash=None,
        )
        for run, (start, end) in enumerate(zip(starts, ends, strict=True))
    ]


def _times(column: pa.Array) -> tuple[Vector, int]:
    """Return a column of times as counts, and the nanoseconds in each count."""
    return to_numpy(column), NS_PER_UNIT[column.type.unit]


def _received(batch: pa.RecordBatch) -> pa.Array:
    """Return `ts_recv`, where a row that has none counts as received when it happened."""
    column = batch.column("ts_recv")
    return column.fill_null(batch.column("ts")) if column.null_count else column


def _are_in_order(times: Vector, first_rows: Vector) -> list[bool]:
    falls = np.zeros(len(times), bool)
    np.less(times[1:], times[:-1], out=falls[1:])
    falls[first_rows] = False
    if not falls.any():
        return [True] * len(first_rows)
    return (~np.logical_or.reduceat(falls, first_rows)).tolist()


def _count_view_rows(table: StoredTable, batch: pa.RecordBatch, start: int, end: int) -> dict[str, int]:
    counts = {}
    for view, count_rows in table.views.items():
        rows = end - start if count_rows is every_row else int(count_rows(batch.slice(start, end - start)))
        if rows:
            counts[view] = rows
    return counts


def join_measurements(earlier: Segment, later: Segment) -> Segment:
    """Return the segment, with no hash, that has one segment's rows and then another's."""
    return replace(
        earlier,
        rows=earlier.rows + later.rows,
        first_day=min(earlier.first_day, later.first_day),
        last_day=max(earlier.last_day, later.last_day),
        first_ns=min(earlier.first_ns, later.first_ns),
        last_ns=max(earlier.last_ns, later.last_ns),
        first_recv_ns=min(earlier.first_recv_ns, later.first_recv_ns),
        last_recv_ns=max(earlier.last_recv_ns, later.last_recv_ns),
        last_seq=later.last_seq,
        views=dict(Counter(earlier.views) + Counter(later.views)),
        in_order=earlier.in_order and later.in_order and earlier.last_ns <= later.first_ns,
        describes_source=earlier.describes_source or later.describes_source,
        rows_hash=None,
    )


def measure_chunks(
    tables: Mapping[str, StoredTable], chunks: Iterable[Chunk], source_id: str
) -> list[Segment]:
    """Return the segments, with no hashes, that a source's rows would make in a lake."""
    partitioner = Partitioner(tables, None)
    segments: dict[Partition, Segment] = {}
    for name, batch in (item for chunk in chunks for item in chunk.items() if len(item[1])):
        for start, rows in partitioner.split(batch, partitioner.number_rows(name, batch)):
            partition = start.partition
            (measured,) = measure_runs(
                tables[name], rows, to_numpy(rows["date"]), [0], [partition], source_id
            )
            segments[partition] = (
                join_measurements(segments[partition], measured) if partition in segments else measured
            )
    return list(segments.values())


class SegmentMeasurer:
    """Measures and hashes one segment whose rows come in several batches."""

    def __init__(self, table: StoredTable, partition: Partition, source_id: str, first_day: int) -> None:
        """`first_day` is the partition's, since the rows of a tick table need not have their date."""
        self._table = table
        self._partition = partition
        self._source_id = source_id
        self._first_day = first_day
        self._measured: Segment | None = None
        self._hasher = RowHasher()

    def add(self, batch: pa.RecordBatch) -> None:
        if self._table.is_bars:
            days = to_numpy(batch.column("date"))
        else:
            days = np.broadcast_to(self._first_day, len(batch))
        (measured,) = measure_runs(self._table, batch, days, [0], [self._partition], self._source_id)
        self._measured = join_measurements(self._measured, measured) if self._measured else measured
        self._hasher.update(HashableRows(self._table, batch))

    def segment(self) -> Segment:
        assert self._measured is not None
        return replace(self._measured, rows_hash=self._hasher.digest())
