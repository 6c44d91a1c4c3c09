"""Read the rows of data files and of their segments."""

import tempfile
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import accumulate
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import xxhash

from ingest.common.arrays import label_array
from ingest.common.errors import StorageError
from ingest.common.tables import StoredTable
from ingest.lake.catalog.entries import FileEntry, Segment
from ingest.lake.errors import DamagedFileError, MissingFileError
from ingest.lake.files.verification import locate, possible_paths, verify
from ingest.storage.location import Location

IN_MEMORY_BYTES = 8 << 20
"""A file up to this size is fetched whole, once, both to verify it and to decode it."""


@contextmanager
def open_unverified(root: Location, path: str) -> Iterator[pq.ParquetFile]:
    """Open a data file. A damaged footer makes PyArrow raise almost anything, here or in the caller."""
    location = root / path
    try:
        with location.open() as stream:
            yield pq.ParquetFile(stream, page_checksum_verification=True)
    except FileNotFoundError:
        raise MissingFileError(path) from None
    except (OSError, pa.ArrowException, LookupError, ValueError, TypeError, OverflowError) as error:
        if getattr(error, "errno", None):
            raise StorageError(f"{location}: {location.cause(error)}") from error
        raise DamagedFileError(location, location.cause(error)) from error


@contextmanager
def open_verified(root: Location, file: FileEntry) -> Iterator[pq.ParquetFile]:
    """Open a data file that passes its checksum, even if it has been retired meanwhile."""
    if file.bytes <= IN_MEMORY_BYTES:
        yield pq.ParquetFile(pa.BufferReader(read_verified(root, file)), pre_buffer=False)
    elif root.is_local:
        with open_unverified(root, verify(root, file)) as parquet:
            yield parquet
    else:
        with tempfile.TemporaryFile(prefix="ticklake-") as download:
            _fetch(root, file, download)
            yield pq.ParquetFile(download, pre_buffer=False)


def read_verified(root: Location, file: FileEntry) -> bytes:
    """Return the whole of a data file that passes its checksum, even if it has been retired meanwhile."""
    return _fetch(root, file, None)


def _fetch(root: Location, file: FileEntry, download: IO[bytes] | None) -> bytes:
    """Verify a file while copying it into `download`, or else return its bytes."""
    for path in possible_paths(file.path):
        with suppress(FileNotFoundError):
            data = b"" if download else (root / path).read()
            digest = xxhash.xxh3_64(data)
            if download:
                for block in (root / path).blocks():
                    digest.update(block)
                    download.write(block)
            if digest.hexdigest() != file.checksum:
                raise DamagedFileError(root / path, "it fails its checksum")
            return data
    raise MissingFileError(file.path)


class RowRangeReader:
    """Reads stretches of rows from an open file, and keeps the last row group that it decoded."""

    def __init__(self, parquet: pq.ParquetFile, columns: Sequence[str] | None = None) -> None:
        self._parquet = parquet
        self._columns = columns
        sizes = (parquet.metadata.row_group(group).num_rows for group in range(parquet.num_row_groups))
        self._group_starts = [0, *accumulate(sizes)]
        self._decoded: tuple[int, pa.RecordBatch] | None = None

    def read_some(self, start: int, end: int) -> pa.RecordBatch:
        """Return the rows from `start` up to `end`, or up to the end of their row group."""
        group = bisect_right(self._group_starts, start) - 1
        if self._decoded is None or self._decoded[0] != group:
            rows = self._parquet.read_row_group(group, self._columns, use_threads=False)
            self._decoded = group, rows.combine_chunks().to_batches()[0]
        return self._decoded[1].slice(start - self._group_starts[group], end - start)

    def read(self, start: int, end: int) -> Iterator[pa.RecordBatch]:
        while start < end:
            rows = self.read_some(start, end)
            start += len(rows)
            yield rows


def read_segment(
    root: Location, segment: Segment, columns: Sequence[str] | None = None
) -> Iterator[pa.RecordBatch]:
    """Yield a segment's rows. Between batches no local file stays open, so thousands may be read in turn."""
    if segment.staged is not None:
        rows = segment.staged.slice(segment.first_row, segment.rows)
        yield rows if columns is None else rows.select(columns)
        return
    file = segment.stored_in
    start = segment.first_row
    end = start + segment.rows
    if not root.is_local:
        with open_verified(root, file) as parquet:
            yield from RowRangeReader(parquet, columns).read(start, end)
        return
    path = verify(root, file)
    while start < end:
        with open_unverified(root, locate(root, path)) as parquet:
            rows = RowRangeReader(parquet, columns).read_some(start, end)
        start += len(rows)
        yield rows


def with_path_columns(table: StoredTable, rows: pa.RecordBatch, segment: Segment) -> pa.RecordBatch:
    """Return some of a segment's rows as they were before they were written."""
    columns = {name: rows[name].cast(table.schema.field(name).type) for name in rows.schema.names}
    same_for_all = np.zeros(len(rows), np.int32)
    from_path = {
        "instrument": label_array([segment.partition.instrument], same_for_all),
        "timeframe": label_array([segment.partition.timeframe], same_for_all),
        "date": segment.first_day,
    }
    return table.batch(**columns | {name: from_path[name] for name in table.path_columns})
