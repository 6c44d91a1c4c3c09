"""Write a large source's rows to a file for each partition, with bounded memory and few open files."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import pyarrow as pa

from ingest.common.tables import StoredTable
from ingest.common.threads import OrderedExecutor
from ingest.lake import paths
from ingest.lake.catalog.entries import Segment, SourceEntry
from ingest.lake.files.file_writer import DataFileWriter
from ingest.lake.files.footer import DESCRIPTION_COPIES, FooterMetadata
from ingest.lake.files.measuring import SegmentMeasurer
from ingest.lake.files.partitioning import PartitionStart
from ingest.lake.files.staging import SpillBuffer, SpillRef
from ingest.storage.location import Location

MAX_OPEN_FILES = 16
MIN_SPILLED_GROUP_ROWS = 4096
_LONG_HEADER = 4096
"""A header of more characters than this, as of many symbols, is repeated in few files."""


@dataclass(eq=False)
class _OpenFile:
    writer: DataFileWriter
    measurer: SegmentMeasurer
    describes_source: bool = False


class PartitionFiles:
    """Each flush makes a row group in the file of every partition that has new rows.

    When all the open files are still in use, rows of further partitions wait in a temporary file, so that a
    partition gets one file, or at most two, however the rows are spread. With `threads`, one flush is
    written, several files at a time, while the caller decodes the next.
    """

    def __init__(
        self,
        root: Location | None,
        tables: Mapping[str, StoredTable],
        source_id: str,
        run: str,
        written_ns: int,
        threads: int = 0,
    ) -> None:
        self._root = root
        self._tables = tables
        self._source_id = source_id
        self._written_ns = written_ns
        self._namer = paths.FileNamer(run)
        self._executor = OrderedExecutor(threads)
        self._pending: dict[PartitionStart, list[pa.RecordBatch]] = defaultdict(list)
        self._spill_buffer = SpillBuffer()
        self._spilled: dict[PartitionStart, list[SpillRef]] = defaultdict(list)
        self._files: list[_OpenFile] = []
        self._open: dict[PartitionStart, _OpenFile] = {}
        self._closed: set[PartitionStart] = set()

    @property
    def has_written(self) -> bool:
        return bool(self._files)

    def add(self, partition: PartitionStart, rows: pa.RecordBatch) -> None:
        self._pending[partition].append(rows)

    def discard(self, partition: PartitionStart) -> None:
        """Forget the rows of a partition that have been held back, since the lake has them already."""
        self._pending.pop(partition, None)
        self._spilled.pop(partition, None)
        if not self._spilled:
            self._spill_buffer.clear()

    def flush(self, is_held_back: Callable[[PartitionStart], bool]) -> None:
        """Get the pending rows out of memory. Those that are held back go to no data file yet."""
        self._executor.wait()
        for partition in sorted(self._pending, key=lambda start: (start.first_day, start not in self._open)):
            batches = self._pending.pop(partition)
            may_open = not (
                partition in self._closed or partition in self._spilled or is_held_back(partition)
            )
            if partition in self._open or (may_open and self._make_room(partition)):
                self._write(partition, batches)
            else:
                self._spilled[partition].append(self._spill_buffer.put(batches))

    def finish(self, source: SourceEntry, check_stop: Callable[[], None]) -> list[Segment]:
        """Write the rest, describe the source in the files that are closed now, and return the segments."""
        unfinished = self._open.keys() | self._pending.keys() | self._spilled.keys()
        in_turn = sorted(
            unfinished, key=lambda start: (start not in self._open, start.first_day, start.partition.folder)
        )
        for turn, partition in enumerate(in_turn):
            check_stop()
            self._write_the_rest(partition)
            is_described = turn < DESCRIPTION_COPIES or len(source.header) <= _LONG_HEADER
            self._close(partition, [source] if is_described else [])
            self._executor.wait(MAX_OPEN_FILES)
        self._executor.wait()
        return [
            replace(file.measurer.segment(), file=file.writer.entry, describes_source=file.describes_source)
            for file in self._files
        ]

    def abandon(self) -> None:
        """Let go of whatever is still open."""
        self._executor.close()
        for file in self._files:
            file.writer.abandon()
        self._spill_buffer.close()

    def _write_the_rest(self, partition: PartitionStart) -> None:
        group: list[pa.RecordBatch] = []
        for ref in self._spilled.pop(partition, ()):
            group += self._spill_buffer.get(ref)
            if sum(map(len, group)) >= MIN_SPILLED_GROUP_ROWS:
                self._executor.wait(MAX_OPEN_FILES)
                self._write(partition, group)
                group = []
        group += self._pending.pop(partition, [])
        if group:
            self._write(partition, group)

    def _make_room(self, wanted: PartitionStart) -> bool:
        """Close the file that time has moved furthest past, if need be, and say whether there is room."""
        if len(self._open) >= MAX_OPEN_FILES:
            oldest = min(self._open, key=lambda start: start.first_day)
            if oldest.first_day < wanted.first_day:
                self._close(oldest, [])
        return len(self._open) < MAX_OPEN_FILES

    def _write(self, start: PartitionStart, batches: list[pa.RecordBatch]) -> None:
        if start not in self._open:
            table = self._tables[start.partition.table]
            path = self._namer.new_path(start.partition.folder, self._source_id)
            measurer = SegmentMeasurer(table, start.partition, self._source_id, start.first_day)
            self._open[start] = _OpenFile(DataFileWriter(self._root, path, table), measurer)
            self._files.append(self._open[start])
        file = self._open[start]
        self._executor.run(file, partial(file.writer.write_row_group, batches))
        for batch in batches:
            file.measurer.add(batch)

    def _close(self, start: PartitionStart, described: list[SourceEntry]) -> None:
        file = self._open.pop(start)
        file.describes_source = bool(described)
        footer = FooterMetadata(
            start.partition.folder,
            start.partition.instrument,
            self._written_ns,
            is_decided=False,
            segments=[],
            sources=described,
        )
        self._executor.run(file, partial(file.writer.close, footer))
        self._closed.add(start)
