"""Give a source's rows back in their original order, merged from all its tables and partitions."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa

from ingest.common.arrays import reordered, to_numpy
from ingest.common.tables import Chunk, StoredTable
from ingest.lake.catalog.entries import Segment
from ingest.lake.files.file_reader import read_segment
from ingest.lake.files.hashing import HashableRows, RowHasher
from ingest.storage.location import Location

CHUNK_SEQS = 1 << 17
"""How many values of `seq` one chunk covers."""


class _SegmentCursor:
    """Goes through one segment, holding one row group at a time."""

    def __init__(self, root: Location, segment: Segment) -> None:
        self.segment = segment
        self.rows_left = segment.rows
        self.next_seq = segment.first_seq
        """No row that is left has a lower `seq`."""
        self._batches = read_segment(root, segment)
        self._held: pa.RecordBatch | None = None

    def take_before(self, end_seq: int) -> Iterator[pa.RecordBatch]:
        while self.rows_left and self.next_seq < end_seq:
            rows = self._held or next(self._batches)
            seq = to_numpy(rows["seq"])
            count = int(np.searchsorted(seq, end_seq))
            self.rows_left -= count
            self._held = rows.slice(count) if count < len(seq) else None
            self.next_seq = int(seq[min(count, len(seq) - 1)])
            if count:
                yield rows.slice(0, count)


def read_source(root: Location, segments: Sequence[Segment]) -> Iterator[Chunk]:
    """Yield the rows of one source's segments, without the columns that the files' folders spell."""
    waiting = sorted(segments, key=lambda segment: (segment.first_seq, segment.last_seq), reverse=True)
    active: list[_SegmentCursor] = []
    while waiting or active:
        next_seqs = [cursor.next_seq for cursor in active] + [segment.first_seq for segment in waiting[-1:]]
        end_seq = min(next_seqs) + CHUNK_SEQS
        while waiting and waiting[-1].first_seq < end_seq:
            active.append(_SegmentCursor(root, waiting.pop()))
        batches_by_table: dict[str, list[pa.RecordBatch]] = defaultdict(list)
        for cursor in active:
            batches_by_table[cursor.segment.partition.table] += cursor.take_before(end_seq)
        active = [cursor for cursor in active if cursor.rows_left]
        chunk = {table: _in_seq_order(batches) for table, batches in batches_by_table.items() if batches}
        if chunk:
            yield chunk


def _in_seq_order(batches: list[pa.RecordBatch]) -> pa.RecordBatch:
    rows = batches[0] if len(batches) == 1 else pa.concat_batches(batches)
    seq = to_numpy(rows["seq"])
    if (seq[1:] > seq[:-1]).all():
        return rows
    return reordered(rows, np.argsort(seq, kind="stable"))


def begins_with(
    root: Location, tables: Mapping[str, StoredTable], longer: Sequence[Segment], start: Sequence[Segment]
) -> bool:
    """Tell whether one source's rows are another's, and then perhaps more."""
    last_seq = max((segment.last_seq for segment in start), default=-1)

    def hash_first_rows(segments: Sequence[Segment]) -> dict[str, int]:
        needed = [
            segment
            for segment in segments
            if segment.first_seq <= last_seq and not tables[segment.partition.table].derived
        ]
        hashers: dict[str, RowHasher] = defaultdict(RowHasher)
        for chunk in read_source(root, needed):
            for name, rows in chunk.items():
                count = int(np.searchsorted(to_numpy(rows["seq"]), last_seq, "right"))
                hashers[name].update(HashableRows(tables[name], rows), 0, count)
        return {name: hasher.digest() for name, hasher in hashers.items()}

    return hash_first_rows(longer) == hash_first_rows(start)
