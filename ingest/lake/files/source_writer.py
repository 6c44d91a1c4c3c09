"""Turn the chunks of one source into segments.

A large source is written to files of its own as it is decoded. A small one is only staged, and the commit
writes its rows together with those of other sources. Either way, rows that the lake already has from an
earlier version of the source are left out.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ingest.common.arrays import Vector, reordered, to_numpy
from ingest.common.errors import FormatError
from ingest.common.tables import Chunk, StoredTable
from ingest.lake import paths
from ingest.lake.catalog.entries import Partition, Segment, SourceEntry, with_totals
from ingest.lake.files.day_counts import DayCounts
from ingest.lake.files.footer import DESCRIPTION_COPIES
from ingest.lake.files.hashing import HashableRows
from ingest.lake.files.measuring import measure_runs
from ingest.lake.files.partition_files import PartitionFiles
from ingest.lake.files.partitioning import Partitioner, PartitionStart, to_file_columns
from ingest.lake.files.reuse import SegmentMatcher, by_partition
from ingest.lake.files.staging import StagedBatch
from ingest.storage.location import Location

FLUSH_BYTES = 16 << 20
STAGED_SEGMENT_ROWS = 1 << 14
"""A source that fits one flush is staged if its partitions have fewer rows than this on average."""
# A source may make so many files beyond one for each series, and more only if they are not nearly empty.
MAX_SPARSE_FILES = 5000
SPARSE_FILE_ROWS = 10
MAX_INSTRUMENTS = 100_000


@dataclass(frozen=True, kw_only=True)
class Destination:
    """Where and how a run writes its data files."""

    root: Location
    run: str
    started_ns: int
    """A time that is later than that of every commit before the run."""
    bar_period: paths.BarPeriod | None = None
    is_dry_run: bool = False
    may_scatter: bool = False
    """Whether a source may make any number of nearly empty files, and have any number of instruments."""


@dataclass
class WrittenSource:
    entry: SourceEntry
    new_segments: list[Segment] = field(default_factory=list)
    """Staged, or in files that are not committed yet."""
    reused_segments: list[Segment] = field(default_factory=list)

    @property
    def segments(self) -> list[Segment]:
        return self.reused_segments + self.new_segments

    @property
    def staged_batches(self) -> set[StagedBatch]:
        return {segment.staged for segment in self.new_segments if segment.staged is not None}


class _NumberedBatch(NamedTuple):
    table: StoredTable
    rows: pa.RecordBatch
    numbers: Vector | int
    """The number of each row's partition."""


class SourceWriter:
    """Use it as a context manager: `add` each chunk, and then `finish`."""

    def __init__(
        self,
        destination: Destination,
        tables: Mapping[str, StoredTable],
        source_id: str,
        *,
        reusable: Sequence[Segment] = (),
        day_counts: DayCounts | None = None,
        threads: int = 0,
    ) -> None:
        """`reusable` are the stored segments of the source's earlier version."""
        self._destination = destination
        self._tables = tables
        self._source_id = source_id
        self._day_counts = day_counts
        self._partitioner = Partitioner(tables, destination.bar_period)
        self._matchers = {
            partition: SegmentMatcher(destination.root, tables[partition.table], stored)
            for partition, stored in by_partition(reusable).items()
        }
        root = None if destination.is_dry_run else destination.root
        self._files = PartitionFiles(
            root, tables, source_id, destination.run, destination.started_ns, threads
        )
        self._waiting: list[_NumberedBatch] = []
        self._waiting_bytes = 0
        self._has_flushed = False
        self._rows_by_table = Counter[str]()

    def __enter__(self) -> "SourceWriter":
        return self

    def __exit__(self, *error: object) -> None:
        self._files.abandon()

    @property
    def has_written(self) -> bool:
        return self._files.has_written

    def add(self, chunk: Chunk) -> None:
        for name, rows in chunk.items():
            if rows.num_rows:
                numbers = self._partitioner.number_rows(name, rows)
                self._waiting.append(_NumberedBatch(self._tables[name], rows, numbers))
                self._waiting_bytes += rows.get_total_buffer_size()
                self._rows_by_table[name] += rows.num_rows
                self._refuse_too_many_instruments()
                self._refuse_scatter()
                if self._day_counts is not None:
                    self._day_counts.add(rows, numbers, self._partitioner.partitions)
        if self._waiting_bytes >= FLUSH_BYTES:
            self._pass_to_files()
            self._files.flush(self._is_undecided)
            self._has_flushed = True

    def finish(self, source: SourceEntry, check_stop: Callable[[], None] = lambda: None) -> WrittenSource:
        """Return the source's segments, and its entry with their totals. `check_stop` may raise, to stop."""
        rows = self._rows_by_table.total()
        if not self._has_flushed and rows < STAGED_SEGMENT_ROWS * len(self._partitioner.partitions):
            new_segments = self._stage()
        else:
            self._pass_to_files()
            recorded = (
                count for name, count in self._rows_by_table.items() if not self._tables[name].derived
            )
            new_segments = self._files.finish(
                source.replace(rows=sum(recorded), stored_rows=rows), check_stop
            )
        self._count_rows_before(new_segments)
        reused = [segment for matcher in self._matchers.values() for segment in matcher.reused]
        return WrittenSource(with_totals(source, reused + new_segments, self._tables), new_segments, reused)

    def _refuse_too_many_instruments(self) -> None:
        if len(self._partitioner.instruments) > MAX_INSTRUMENTS and not self._destination.may_scatter:
            raise FormatError(
                f"it has over {MAX_INSTRUMENTS:,} instruments, which is the limit. Check that the right "
                "column is taken for the symbol. If it is, pass --force."
            )

    def _refuse_scatter(self) -> None:
        files = len(self._partitioner.partitions) - len(self._partitioner.series)
        if files <= MAX_SPARSE_FILES or self._rows_by_table.total() >= SPARSE_FILE_ROWS * files:
            return
        are_bars = self._partitioner.partitions[-1].partition.timeframe is not None
        if self._destination.may_scatter or (are_bars and self._destination.bar_period):
            return
        coarser = ", or use a new lake with a longer --bar-period" if are_bars else ""
        raise FormatError(
            f"its rows would scatter into over {MAX_SPARSE_FILES:,} files of under {SPARSE_FILE_ROWS} rows, "
            f"which is the limit. Check its times with `ticklake inspect`. "
            f"If they are right, pass --force{coarser}."
        )

    def _is_undecided(self, start: PartitionStart) -> bool:
        matcher = self._matchers.get(start.partition)
        return matcher is not None and matcher.is_undecided

    def _pass_to_files(self) -> None:
        """Hand the waiting rows to their partitions' files, but for those that the lake has already."""
        for batch in self._waiting:
            for start, rows in self._partitioner.split(batch.rows, batch.numbers):
                if self._is_undecided(start):
                    matcher = self._matchers[start.partition]
                    matched_rows = matcher.compare(HashableRows(batch.table, rows), 0, len(rows))
                    if matched_rows:
                        self._files.discard(start)
                        rows = rows.slice(matched_rows)
                if len(rows):
                    self._files.add(start, rows)
        self._waiting = []
        self._waiting_bytes = 0

    def _stage(self) -> list[Segment]:
        by_table = defaultdict(list)
        for batch in self._waiting:
            by_table[batch.table].append(batch)
        segments = [
            segment for table, batches in by_table.items() for segment in self._stage_table(table, batches)
        ]
        # Daily files share their partitions. Each starts elsewhere, or three footers would describe them all.
        first_described = int(self._source_id[:8] or "0", 16)
        for offset in range(min(DESCRIPTION_COPIES, len(segments))):
            segments[(first_described + offset) % len(segments)].describes_source = True
        return segments

    def _stage_table(self, table: StoredTable, batches: list[_NumberedBatch]) -> list[Segment]:
        parts = [to_file_columns(table, batch.rows) for batch in batches]
        rows = parts[0] if len(parts) == 1 else pa.concat_batches(parts)
        days = np.concatenate([to_numpy(batch.rows["date"]) for batch in batches])
        numbers = np.concatenate([np.broadcast_to(batch.numbers, len(batch.rows)) for batch in batches])
        if (numbers[1:] < numbers[:-1]).any():
            order = np.argsort(numbers, kind="stable")
            rows = reordered(rows, order)
            days = days[order]
            numbers = numbers[order]
        if self._matchers:
            new_rows = self._find_new_rows(table, rows, numbers)
            if not len(new_rows):
                return []
            rows = rows.take(new_rows)
            days = days[new_rows]
            numbers = numbers[new_rows]

        starts, ends, partitions = self._runs(numbers)
        segments = measure_runs(table, rows, days, starts, partitions, self._source_id)
        hashes = HashableRows(table, rows).hash_runs(starts, ends)
        staged = StagedBatch(rows)
        for segment, start, rows_hash in zip(segments, starts, hashes, strict=True):
            segment.staged = staged
            segment.first_row = start
            segment.rows_hash = rows_hash
        return segments

    def _runs(self, numbers: Vector) -> tuple[list[int], list[int], list[Partition]]:
        """Return where each partition's rows start and end among sorted rows, and the partitions."""
        starts = [0, *(np.flatnonzero(numbers[1:] != numbers[:-1]) + 1).tolist()]
        partitions = [self._partitioner.partitions[number].partition for number in numbers[starts].tolist()]
        return starts, [*starts[1:], len(numbers)], partitions

    def _find_new_rows(self, table: StoredTable, rows: pa.RecordBatch, numbers: Vector) -> Vector:
        hashable = HashableRows(table, rows)
        is_new = np.ones(len(rows), bool)
        for start, end, partition in zip(*self._runs(numbers), strict=True):
            if partition in self._matchers:
                is_new[start : self._matchers[partition].compare(hashable, start, end)] = False
        return np.flatnonzero(is_new)

    def _count_rows_before(self, new_segments: list[Segment]) -> None:
        rows_so_far = {partition: matcher.reused_rows for partition, matcher in self._matchers.items()}
        for segment in new_segments:
            segment.rows_before = rows_so_far.get(segment.partition, 0)
            rows_so_far[segment.partition] = segment.rows_before + segment.rows
