"""Cut a source's rows into partitions and write them, with bounded memory and few open files."""

import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import IO

import numpy as np
import pyarrow as pa

from ingest.common.arrays import split_by, to_numpy
from ingest.common.errors import FormatError
from ingest.common.tables import Chunk, StoredTable
from ingest.common.threads import OrderedExecutor
from ingest.lake import paths
from ingest.lake.coverage import Coverage
from ingest.lake.datafile import DataFile, Partition
from ingest.lake.entries import FileEntry, SourceEntry
from ingest.lake.label import Label
from ingest.storage.location import Location

FLUSH_BYTES = 16 << 20
MAX_OPEN_FILES = 16
MIN_SPILLED_GROUP = 4096
# A source may make this many files beyond one for each series, and more only if they are not nearly empty.
MAX_SPARSE_FILES = 5000
SPARSE_ROWS = 10
_KEYS = ("instrument", "timeframe", "basis")


class PartitionedWriter:
    """Rows gather up to FLUSH_BYTES, and each partition's then become a row group of its file.

    When all the open files are still in use, rows of further partitions wait in one temporary file, so that
    a partition gets one file (at most two) however the rows are spread. With `threads`, one flush is
    written, several files at a time, while the caller decodes the next.
    """

    def __init__(
        self,
        root: Location | None,
        tables: Mapping[str, StoredTable],
        source_id: str,
        run: str,
        bar_period: paths.Grain | None = None,
        threads: int = 0,
    ) -> None:
        self._root, self._tables, self._source_id, self._bar_period = root, tables, source_id, bar_period
        self.source: SourceEntry | None = None
        """What is known of the source so far, for the labels of its files."""
        self.coverage: Coverage | None = None
        self.may_scatter = False
        self._edition = paths.new_edition(source_id, run)
        self._partitions: set[Partition] = set()
        self._series: set[tuple[str | None, ...]] = set()
        self._rows = 0
        self._pending: dict[Partition, list[pa.RecordBatch]] = defaultdict(list)
        self._pending_bytes = 0
        self._files: list[DataFile] = []
        self._open: dict[Partition, DataFile] = {}
        self._closed: set[Partition] = set()
        self._spill: IO[bytes] | None = None
        self._spilled: dict[Partition, list[tuple[int, int]]] = defaultdict(list)
        self._lanes = OrderedExecutor(threads)

    @property
    def has_written(self) -> bool:
        return bool(self._files)

    def __enter__(self) -> "PartitionedWriter":
        return self

    def __exit__(self, *error: object) -> None:
        self._lanes.close()
        for file in self._files:
            file.abandon()
        if self._spill:
            self._spill.close()

    def add(self, chunk: Chunk) -> None:
        for name, batch in chunk.items():
            if batch.num_rows:
                self._rows += batch.num_rows
                for partition, rows in partitioned(self._tables[name], batch, self._bar_period):
                    self._pending[partition].append(rows)
                    if partition not in self._partitions:
                        self._admit(partition)
                    if self.coverage:
                        self.coverage.add(partition, rows)
                self._pending_bytes += batch.get_total_buffer_size()
        if self._pending_bytes >= FLUSH_BYTES:
            self._flush()

    def _admit(self, partition: Partition) -> None:
        self._partitions.add(partition)
        self._series.add(partition[2:])
        files = len(self._partitions) - len(self._series)
        is_asked_for = self.may_scatter or (partition.timeframe and self._bar_period)
        if files > MAX_SPARSE_FILES and self._rows < SPARSE_ROWS * files and not is_asked_for:
            coarser = ", or use a new lake with a longer --bar-period" * bool(partition.timeframe)
            raise FormatError(
                f"its rows would scatter into over {MAX_SPARSE_FILES:,} files of under "
                f"{SPARSE_ROWS} rows, which "
                "is the limit. Check its times with `ticklake inspect`. If they are right, pass "
                f"--force{coarser}."
            )

    def finish(self, between_files: Callable[[], None] = lambda: None) -> list[FileEntry]:
        """`between_files` may raise, to stop."""
        rest = self._open.keys() | self._pending.keys() | self._spilled.keys()
        files = len(self._files) + len(rest - self._open.keys())
        for place, partition in enumerate(sorted(rest, key=lambda p: (p not in self._open, p[:2]))):
            between_files()
            group: list[pa.RecordBatch] = []
            for batches in self._unspill(partition):
                group += batches
                if sum(map(len, group)) >= MIN_SPILLED_GROUP:
                    self._lanes.wait(MAX_OPEN_FILES)
                    self._write(partition, group)
                    group = []
            if group := group + self._pending.pop(partition, []):
                self._write(partition, group)
            self._close(partition, files, place)
            self._lanes.wait(MAX_OPEN_FILES)
        self._lanes.wait()
        return [file.entry for file in self._files]

    def _flush(self) -> None:
        self._lanes.wait()
        for partition in sorted(self._pending, key=lambda p: (p.first_day, p not in self._open)):
            is_new = partition not in self._closed and partition not in self._spilled
            has_file = partition in self._open or (is_new and self._make_room(partition))
            (self._write if has_file else self._to_spill)(partition, self._pending.pop(partition))
        self._pending_bytes = 0

    def _make_room(self, wanted: Partition) -> bool:
        """Close the file that time has moved furthest past, if need be and there is one."""
        if len(self._open) >= MAX_OPEN_FILES:
            oldest = min(self._open, key=lambda partition: partition.first_day)
            if oldest.first_day < wanted.first_day:
                self._close(oldest)
        return len(self._open) < MAX_OPEN_FILES

    def _write(self, partition: Partition, batches: list[pa.RecordBatch]) -> None:
        if (file := self._open.get(partition)) is None:
            path = paths.data_file(partition.folder, self._edition, len(self._files))
            file = DataFile(self._root, path, self._tables[partition.table], partition, self._source_id)
            self._open[partition] = file
            self._files.append(file)
        self._lanes.run(file, partial(file.write, batches))
        file.measure(batches)

    def _close(self, partition: Partition, files: int | None = None, place: int = 0) -> None:
        file = self._open.pop(partition)
        label = Label.of(partition.instrument, self.source, files, place) if self.source else None
        self._lanes.run(file, partial(file.close, label))
        self._closed.add(partition)

    def _to_spill(self, partition: Partition, batches: list[pa.RecordBatch]) -> None:
        if self._spill is None:
            self._spill = tempfile.TemporaryFile(prefix="ticklake-")  # noqa: SIM115
        sink = pa.BufferOutputStream()
        options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
        with pa.ipc.new_stream(sink, batches[0].schema, options=options) as stream:
            stream.write_table(pa.Table.from_batches(batches).combine_chunks())
        self._spilled[partition].append((self._spill.tell(), self._spill.write(sink.getvalue())))

    def _unspill(self, partition: Partition) -> Iterator[list[pa.RecordBatch]]:
        for offset, size in self._spilled.pop(partition, ()):
            assert self._spill is not None
            self._spill.seek(offset)
            yield list(pa.ipc.open_stream(self._spill.read(size)))


def partitioned(
    table: StoredTable, batch: pa.RecordBatch, bar_period: paths.Grain | None
) -> Iterator[tuple[Partition, pa.RecordBatch]]:
    names = [name for name in _KEYS[: 3 if table.is_bars else 1] if name in table.names]
    for series in _by_labels(batch, names):
        instrument, timeframe, basis = (*(series.column(name)[0].as_py() for name in names), None, None)[:3]
        basis = (basis or "trade") if table.is_bars else None
        grain = paths.grain_of(timeframe, bar_period) if timeframe else "day"
        for first_day, part in _by_period(series, grain):
            folder = paths.folder(table.name, instrument, first_day, timeframe, grain)
            yield Partition(first_day, folder, table.name, instrument, timeframe, basis), part


def _by_labels(batch: pa.RecordBatch, names: list[str]) -> list[pa.RecordBatch]:
    columns = [column for name in names if len((column := batch.column(name)).dictionary) > 1]
    if not columns:
        return [batch]
    codes = to_numpy(columns[0].indices)
    for column in columns[1:]:
        codes = codes.astype(np.int64) * len(column.dictionary) + to_numpy(column.indices)
    return split_by(batch, codes)


def _by_period(batch: pa.RecordBatch, grain: paths.Grain) -> Iterator[tuple[int, pa.RecordBatch]]:
    days = to_numpy(batch.column("date"))
    earliest, latest = int(days.min()), int(days.max())
    first, last = paths.period_starts(np.array([earliest, latest]), grain)
    if first == last:
        yield int(first), batch
        return
    starts = paths.period_starts(np.arange(earliest, latest + 1), grain)
    for part in split_by(batch, starts.take(days - earliest)):
        yield int(starts[to_numpy(part.column("date"))[0] - earliest]), part
