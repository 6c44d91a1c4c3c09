"""Write one data file from several segments of a partition, which may be staged or in other files."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import reduce

import pyarrow as pa

from ingest.common.tables import StoredTable
from ingest.lake import paths
from ingest.lake.catalog.entries import Segment, SourceEntry
from ingest.lake.files.file_reader import RowRangeReader, open_verified
from ingest.lake.files.file_writer import DataFileWriter
from ingest.lake.files.footer import FooterMetadata
from ingest.lake.files.hashing import HashableRows, RowHasher
from ingest.lake.files.measuring import join_measurements
from ingest.lake.files.partitioning import file_schema
from ingest.lake.files.source_writer import Destination

ROW_GROUP_ROWS = 1 << 17
MOST_SORTED_ROWS = 1 << 18
"""Up to so many rows, segments are put in time order, for which all their files may be in memory at once."""


def merge_segments(
    destination: Destination,
    namer: paths.FileNamer,
    table: StoredTable,
    segments: Sequence[Segment],
    sources: Mapping[str, SourceEntry],
) -> list[Segment]:
    """Write segments to a new file, and return the segments that it has.

    Those that follow each other in their source become one. `sources` has at least the entries of the
    sources that the segments describe.
    """
    groups = _group_neighbours(_in_writing_order(segments))
    partition = segments[0].partition
    path = namer.new_path(partition.folder, groups[0][0].source_id if len(groups) == 1 else paths.MERGED)
    writer = DataFileWriter(None if destination.is_dry_run else destination.root, path, table)
    merged = [replace(reduce(join_measurements, group), staged=None) for group in groups]
    try:
        if not destination.is_dry_run:
            _copy_rows(destination, table, groups, merged, writer)
        described = dict.fromkeys(segment.source_id for segment in merged if segment.describes_source)
        footer = FooterMetadata(
            folder=partition.folder,
            instrument=partition.instrument,
            written_ns=destination.started_ns,
            is_decided=True,
            segments=[(segment.source_id, segment.rows) for segment in merged] if len(merged) > 1 else [],
            sources=[sources[source_id] for source_id in described],
        )
        writer.close(footer)
    finally:
        writer.abandon()

    file = writer.entry._replace(rows=sum(segment.rows for segment in merged))
    first_row = 0
    for segment in merged:
        segment.file = file
        segment.first_row = first_row
        first_row += segment.rows
    return merged


def _in_writing_order(segments: Sequence[Segment]) -> Sequence[Segment]:
    """Put each source's segments together, earliest source first. Many rows stay in their files' order."""
    if len(segments) == 1 or sum(segment.rows for segment in segments) > MOST_SORTED_ROWS:
        return segments
    source_starts: dict[str, int] = {}
    for segment in segments:
        source_starts[segment.source_id] = min(
            segment.first_ns, source_starts.get(segment.source_id, segment.first_ns)
        )
    return sorted(
        segments,
        key=lambda segment: (
            source_starts[segment.source_id],
            segment.source_id,
            segment.first_seq,
            segment.last_seq,
        ),
    )


def _group_neighbours(segments: Sequence[Segment]) -> list[list[Segment]]:
    groups: list[list[Segment]] = []
    for segment in segments:
        last = groups[-1][-1] if groups else None
        if (
            last
            and last.source_id == segment.source_id
            and last.rows_before + last.rows == segment.rows_before
        ):
            groups[-1].append(segment)
        else:
            groups.append([segment])
    return groups


def _copy_rows(
    destination: Destination,
    table: StoredTable,
    groups: list[list[Segment]],
    merged: list[Segment],
    writer: DataFileWriter,
) -> None:
    """Write each group's rows, and give a hash to those of the merged segments that lack one."""
    row_group: list[pa.RecordBatch] = []
    row_group_rows = 0
    with _SegmentSupply(destination, table, groups) as supply:
        for group, merged_segment in zip(groups, merged, strict=True):
            hasher = RowHasher() if merged_segment.rows_hash is None else None
            for rows in supply.read(group):
                if hasher is not None:
                    hasher.update(HashableRows(table, rows))
                row_group.append(rows)
                row_group_rows += len(rows)
                if row_group_rows >= ROW_GROUP_ROWS:
                    writer.write_row_group(_combined(row_group))
                    row_group = []
                    row_group_rows = 0
            if hasher is not None:
                merged_segment.rows_hash = hasher.digest()
    if row_group:
        writer.write_row_group(_combined(row_group))


def _combined(batches: list[pa.RecordBatch]) -> list[pa.RecordBatch]:
    """Join small batches, since Parquet's writer has a cost for each."""
    return batches if len(batches) == 1 else [pa.concat_batches(batches)]


class _SegmentSupply(ExitStack):
    """Reads segments, opening each of their files once and closing it after its last segment."""

    def __init__(self, destination: Destination, table: StoredTable, groups: list[list[Segment]]) -> None:
        super().__init__()
        self._root = destination.root
        self._schema = file_schema(table)
        self._segments_left = Counter(segment.file for group in groups for segment in group)
        self._open: dict[object, tuple[RowRangeReader, ExitStack]] = {}

    def read(self, segments: list[Segment]) -> Iterator[pa.RecordBatch]:
        for segment in segments:
            if segment.staged is not None:
                yield segment.staged.slice(segment.first_row, segment.rows)
            else:
                yield from self._read_stored(segment)

    def _read_stored(self, segment: Segment) -> Iterator[pa.RecordBatch]:
        file = segment.stored_in
        if file not in self._open:
            closer = self.enter_context(ExitStack())
            self._open[file] = RowRangeReader(closer.enter_context(open_verified(self._root, file))), closer
        reader, closer = self._open[file]
        yield from reader.read(segment.first_row, segment.first_row + segment.rows)
        self._segments_left[file] -= 1
        if not self._segments_left[file]:
            closer.close()
            del self._open[file]
