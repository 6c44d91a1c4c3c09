"""A source's rows back in their original order, merged from all its tables and partitions."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, nullcontext

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ingest.common.arrays import reordered, to_numpy
from ingest.common.tables import Chunk
from ingest.lake.datafile import checksums, opened, verified, verify
from ingest.lake.entries import FileEntry
from ingest.storage.location import Location

WINDOW = 1 << 17  # values of seq in one chunk


class _Cursor:
    """Holds one row group at a time, and no open file but the download of a remote one."""

    def __init__(self, root: Location, entry: FileEntry) -> None:
        self.root, self.entry = root, entry
        self.next_seq: int | None = entry.first_seq
        self._rows: pa.RecordBatch | None = None
        self._group = 0
        self._held = ExitStack()
        self._file: pq.ParquetFile | None = None

    def before(self, end: int) -> Iterator[pa.RecordBatch]:
        while self.next_seq is not None and self.next_seq < end:
            rows = self._rows or self._read_group()
            seq = to_numpy(rows["seq"])
            count = int(np.searchsorted(seq, end))
            if count < len(seq):
                self._rows, self.next_seq = rows.slice(count), int(seq[count])
            else:
                self._rows, self.next_seq = None, int(seq[-1]) + 1 if seq[-1] < self.entry.last_seq else None
            if count:
                yield rows.slice(0, count)

    def _read_group(self) -> pa.RecordBatch:
        entry = self.entry
        if not self._group and self.root.is_local:
            verify(self.root, checksums([entry]))
        elif not self._group:
            self._file = self._held.enter_context(
                verified(self.root, entry.path, entry.checksum, entry.bytes)
            )
        with nullcontext(self._file) if self._file else opened(self.root, entry.path) as file:
            rows = file.read_row_group(self._group)
        self._group += 1
        return rows.combine_chunks().to_batches()[0]


def read_source(root: Location, files: list[FileEntry]) -> Iterator[Chunk]:
    """The batches leave out the columns that the files' folders spell."""
    waiting = sorted((_Cursor(root, file) for file in files), key=lambda cursor: -cursor.entry.first_seq)
    active: list[_Cursor] = []
    while waiting or active:
        end = min(cursor.next_seq or 0 for cursor in active + waiting[-1:]) + WINDOW
        while waiting and waiting[-1].entry.first_seq < end:
            active.append(waiting.pop())
        pieces: dict[str, list[pa.RecordBatch]] = defaultdict(list)
        for cursor in active:
            pieces[cursor.entry.table] += cursor.before(end)
        active = [cursor for cursor in active if cursor.next_seq is not None]
        if chunk := {table: _merge(batches) for table, batches in pieces.items() if batches}:
            yield chunk


def begins_with(root: Location, files: list[FileEntry], start: list[FileEntry]) -> bool:
    """Whether one source's rows are another's, and then perhaps more."""
    longer = read_source(root, files)
    for chunk in read_source(root, start):
        other = next(longer, {})
        if not all(name in other and other[name][: len(rows)].equals(rows) for name, rows in chunk.items()):
            return False
    return True


def _merge(batches: list[pa.RecordBatch]) -> pa.RecordBatch:
    rows = batches[0] if len(batches) == 1 else pa.concat_batches(batches)
    seq = to_numpy(rows["seq"])
    return rows if (seq[1:] > seq[:-1]).all() else reordered(rows, np.argsort(seq, kind="stable"))
