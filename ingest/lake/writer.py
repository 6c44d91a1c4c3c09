"""Cut a source's rows into partitions and write them, with bounded memory and few open files."""

import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from typing import IO, Any

import numpy as np
import pyarrow as pa

from ingest.common.arrays import Vector, groups, to_arrow, to_numpy
from ingest.common.storage import Location
from ingest.common.tables import Chunk, StoredTable
from ingest.lake import paths
from ingest.lake.datafile import DataFile, Partition
from ingest.lake.entries import FileEntry

FLUSH_BYTES = 16 << 20
MAX_OPEN_FILES = 16
MIN_SPILLED_GROUP = 4096
_KEYS = ("instrument", "timeframe", "basis")


class PartitionedWriter:
    """Rows gather up to FLUSH_BYTES, and each partition's then become a row group of its file.

    When all the open files are still in use, rows of further partitions wait in one temporary file, so that
    a partition gets one file (at most two) however the rows are spread.
    """

    def __init__(
        self,
        root: Location | None,
        tables: Mapping[str, StoredTable],
        source_id: str,
        run: str,
        bar_period: paths.Grain | None = None,
    ) -> None:
        self._root, self._tables, self._source_id, self._bar_period = root, tables, source_id, bar_period
        self._version = paths.source_version(source_id, run)
        self._pending: dict[Partition, list[pa.RecordBatch]] = defaultdict(list)
        self._pending_bytes = 0
        self._open: dict[Partition, DataFile] = {}
        self._closed: set[Partition] = set()
        self._entries: list[FileEntry] = []
        self._spill: IO[bytes] | None = None
        self._spilled: dict[Partition, list[tuple[int, int]]] = defaultdict(list)
        self._cleanup = ExitStack()
        self.has_written = False

    def __enter__(self) -> "PartitionedWriter":
        return self

    def __exit__(self, *error: object) -> None:
        for file in self._open.values():
            file.abandon()
        self._cleanup.close()

    def add(self, chunk: Chunk) -> None:
        for name, batch in chunk.items():
            if batch.num_rows:
                for partition, rows in self._split(self._tables[name], batch):
                    self._pending[partition].append(rows)
                self._pending_bytes += batch.get_total_buffer_size()
        if self._pending_bytes >= FLUSH_BYTES:
            self._flush()

    def finish(self, between_files: Callable[[], None] = lambda: None) -> list[FileEntry]:
        """`between_files` may raise, to stop."""
        rest = self._open.keys() | self._pending.keys() | self._spilled.keys()
        for partition in sorted(rest, key=lambda p: (p not in self._open, p[:2])):
            between_files()
            file = self._open.get(partition) or self._start(partition)
            group: list[pa.RecordBatch] = []
            for batches in self._unspill(partition):
                group += batches
                if sum(map(len, group)) >= MIN_SPILLED_GROUP:
                    file.write(group)
                    group = []
            if group := group + self._pending.pop(partition, []):
                file.write(group)
            self._close(partition)
        return self._entries

    def _split(self, table: StoredTable, batch: pa.RecordBatch) -> Iterator[tuple[Partition, pa.RecordBatch]]:
        columns = [batch.column(name) for name in _KEYS[: 3 if table.is_bars else 1] if name in table.names]
        days = to_numpy(batch.column("date"))
        series: list[tuple[tuple[Any, ...], Vector | None]]
        if all(len(column.dictionary) == 1 for column in columns):
            series = [(tuple(column[0].as_py() for column in columns), None)]
        else:
            codes = np.zeros(len(days), np.int64)
            for column in columns:
                codes = codes * len(column.dictionary) + to_numpy(column.indices)
            series = [(tuple(column[rows[0]].as_py() for column in columns), rows) for rows in groups(codes)]
        for names, rows in series:
            instrument, timeframe, basis = (*names, "trade")[:3] if table.is_bars else (names[0], None, None)
            grain = paths.grain_of(timeframe, self._bar_period) if timeframe else "day"
            own = batch if rows is None else _take(batch, rows)
            for first_day, part in _by_period(own, days if rows is None else days[rows], grain):
                folder = paths.folder(table.name, instrument, first_day, timeframe, grain)
                yield Partition(first_day, folder, table.name, instrument, timeframe, basis), part

    def _flush(self) -> None:
        for partition in sorted(self._pending, key=lambda p: (p.first_day, p not in self._open)):
            batches = self._pending.pop(partition)
            if partition in self._open:
                self._open[partition].write(batches)
            elif (
                partition not in self._closed
                and partition not in self._spilled
                and self._make_room(partition)
            ):
                self._start(partition).write(batches)
            else:
                self._to_spill(partition, batches)
        self._pending_bytes = 0

    def _make_room(self, wanted: Partition) -> bool:
        """Close the file that time has moved furthest past, if need be and there is one."""
        if len(self._open) >= MAX_OPEN_FILES:
            oldest = min(self._open, key=lambda partition: partition.first_day)
            if oldest.first_day < wanted.first_day:
                self._close(oldest)
        return len(self._open) < MAX_OPEN_FILES

    def _start(self, partition: Partition) -> DataFile:
        self.has_written = True
        path = f"{partition.folder}/{paths.data_file(self._version, len(self._entries) + len(self._open))}"
        file = DataFile(self._root, path, self._tables[partition.table], partition, self._source_id)
        self._open[partition] = file
        return file

    def _close(self, partition: Partition) -> None:
        self._entries.append(self._open[partition].close())
        del self._open[partition]
        self._closed.add(partition)

    def _to_spill(self, partition: Partition, batches: list[pa.RecordBatch]) -> None:
        if self._spill is None:
            self._spill = self._cleanup.enter_context(tempfile.TemporaryFile(prefix="ticklake-"))  # noqa: SIM115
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


def _take(batch: pa.RecordBatch, rows: Vector) -> pa.RecordBatch:
    if rows[-1] - rows[0] + 1 == len(rows):
        return batch.slice(rows[0], len(rows))
    return batch.take(to_arrow(rows, pa.int64()))


def _by_period(
    batch: pa.RecordBatch, days: Vector, grain: paths.Grain
) -> Iterator[tuple[int, pa.RecordBatch]]:
    first, last = paths.period_starts(np.array([days.min(), days.max()]), grain)
    if first == last:
        yield int(first), batch
        return
    starts = paths.period_starts(days, grain)
    for rows in groups(starts):
        yield int(starts[rows[0]]), _take(batch, rows)
