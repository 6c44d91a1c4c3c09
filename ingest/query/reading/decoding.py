"""Decode the stored columns of planned segments, for the Arrow reader."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ingest.common.scope import Scope
from ingest.lake.errors import DamagedFileError
from ingest.lake.files.file_reader import open_unverified, open_verified
from ingest.lake.files.measuring import NS_PER_UNIT
from ingest.lake.files.verification import locate
from ingest.lake.handle import LakeHandle
from ingest.query.reading.runs import PlannedFile, PlannedSegment
from ingest.query.reading.small_files import entry_of, is_small, read_small_files

_MANY_ROWS = 1 << 15
_FILES_AT_ONCE = 32
"""So many small files are asked for together, which on a server saves waiting for each."""


class StoredRows(NamedTuple):
    """Stored columns, with the segments that they come from in turn, and how many rows from each."""

    batch: pa.RecordBatch
    segments: list[PlannedSegment]
    counts: list[int]
    may_be_remembered: bool = False


@dataclass(frozen=True)
class SegmentDecoder:
    lake: LakeHandle
    scope: Scope
    verifies: bool
    """Whether a file that fails its checksum is refused."""
    remembers: bool
    """Whether small files are taken from the lake's memory, and put there."""

    def decode(self, files: list[PlannedFile], columns: list[str], is_cut: bool) -> Iterator[StoredRows]:
        """Yield the rows of one stored table's segments, a file after another.

        `is_cut` says that some rows may be outside the scope. Only whole row groups of those are left out.
        """
        return _gathered(self._decode_files(files, columns, is_cut))

    def _decode_files(
        self, files: list[PlannedFile], columns: list[str], is_cut: bool
    ) -> Iterator[StoredRows]:
        for are_small, alike in groupby(files, is_small):
            group = list(alike)
            for start in range(0, len(group), _FILES_AT_ONCE):
                together = group[start : start + _FILES_AT_ONCE]
                batches = self._decode_small(together, columns) if are_small else None
                if batches is None:
                    for file in together:
                        yield from self._decode_row_groups(file, columns, is_cut)
                    continue
                for file, batch in zip(together, batches, strict=True):
                    yield _rows_of_segments(batch, 0, file.segments, may_be_remembered=self.remembers)

    def _decode_small(self, files: list[PlannedFile], columns: list[str]) -> list[pa.RecordBatch] | None:
        """Return None if one fails its checksum, and the user wants it read all the same."""
        try:
            return read_small_files(self.lake, files, columns, self.remembers)
        except DamagedFileError:
            if self.verifies:
                raise
            return None

    def _decode_row_groups(self, file: PlannedFile, columns: list[str], is_cut: bool) -> Iterator[StoredRows]:
        root = self.lake.root
        if self.verifies:
            opened = open_verified(root, entry_of(file))
        else:
            opened = open_unverified(root, locate(root, file.first.path))
        with opened as parquet:
            group_start = 0
            for group in range(parquet.num_row_groups):
                if not is_cut or _may_reach_into(parquet, group, self.scope):
                    rows = parquet.read_row_group(group, columns, use_threads=file.rows > _MANY_ROWS)
                    batch_start = group_start
                    for batch in rows.to_batches():
                        yield _rows_of_segments(batch, batch_start, file.segments)
                        batch_start += len(batch)
                group_start += parquet.metadata.row_group(group).num_rows


def _may_reach_into(parquet: pq.ParquetFile, group: int, scope: Scope) -> bool:
    """Judge a row group by its statistics of `ts`, which is every table's first column."""
    times = parquet.metadata.row_group(group).column(0).statistics
    scale = NS_PER_UNIT[parquet.schema_arrow[0].type.unit]
    ends_before = scope.first_ns is not None and times.max_raw * scale < scope.first_ns
    starts_after = scope.last_ns is not None and times.min_raw * scale > scope.last_ns
    return not ends_before and not starts_after


def _rows_of_segments(
    batch: pa.RecordBatch, batch_start: int, segments: list[PlannedSegment], may_be_remembered: bool = False
) -> StoredRows:
    """Keep the rows that are in some of a file's segments, of a batch that starts at a row of that file."""
    batch_rows = len(batch)
    kept = []
    ranges = []
    for segment in segments:
        start = max(segment.first_row - batch_start, 0)
        end = min(segment.first_row + segment.rows - batch_start, batch_rows)
        if start < end:
            kept.append(segment)
            ranges.append(range(start, end))
    counts = list(map(len, ranges))
    if not kept:
        batch = batch.slice(0, 0)
    elif sum(counts) < batch_rows:
        batch = batch.take(np.concatenate([np.arange(rows.start, rows.stop) for rows in ranges]))
    return StoredRows(batch, kept, counts, may_be_remembered)


def _gathered(pieces: Iterable[StoredRows]) -> Iterator[StoredRows]:
    """Join small pieces, since Python's share of the work is the same for any number of rows."""
    waiting: list[StoredRows] = []
    row_count = 0
    for piece in pieces:
        if piece.segments:
            waiting.append(piece)
            row_count += len(piece.batch)
        if row_count >= _MANY_ROWS:
            yield _joined(waiting)
            waiting = []
            row_count = 0
    if waiting:
        yield _joined(waiting)


def _joined(pieces: list[StoredRows]) -> StoredRows:
    """Return the pieces as one. Joining copies, so that no user can write to what the lake remembers."""
    if len(pieces) == 1 and not pieces[0].may_be_remembered:
        return pieces[0]
    batches = [piece.batch for piece in pieces]
    if not all(batch.schema.equals(batches[0].schema) for batch in batches):
        # Only a large file's batches say which columns cannot be NULL.
        batches = [pa.RecordBatch.from_arrays(batch.columns, batch.schema.names) for batch in batches]
    return StoredRows(
        pa.concat_batches(batches),
        [segment for piece in pieces for segment in piece.segments],
        [count for piece in pieces for count in piece.counts],
    )
