"""The catalog's entries as Arrow tables, which is how they are stored, and how queries choose among them."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import fields
from itertools import accumulate
from operator import attrgetter
from typing import Any

import numpy as np
import pyarrow as pa

from ingest.common.arrays import Vector
from ingest.common.scope import Scope
from ingest.lake.catalog.entries import FileEntry, Partition, Segment, SourceEntry, SourcePath

_ARROW_TYPES = {
    bool: pa.bool_(),
    str: pa.string(),
    str | None: pa.string(),
    int: pa.int64(),
    int | None: pa.int64(),
    list[str]: pa.list_(pa.string()),
    list[SourcePath]: pa.list_(pa.struct([(field.name, pa.string()) for field in fields(SourcePath)])),
    dict[str, int]: pa.map_(pa.string(), pa.int64()),
}
SOURCES = pa.schema((name, _ARROW_TYPES[hint]) for name, hint in SourceEntry.__annotations__.items())
SEGMENT = pa.struct(
    (name, _ARROW_TYPES[hint])
    for name, hint in Segment.__annotations__.items()
    if name not in ("partition", "file", "staged")
)
FILES = pa.schema(
    [
        *((name, _ARROW_TYPES[hint]) for name, hint in FileEntry.__annotations__.items()),
        *((name, pa.string()) for name in Partition._fields),
        ("first_ns", pa.int64()),
        ("segments", pa.list_(SEGMENT)),
    ]
)
# A segments table has a row for each segment, with these columns of its file under these names.
_FILE_COLUMNS = {
    "path": "path",
    "file_bytes": "bytes",
    "checksum": "checksum",
    "file_rows": "rows",
    "format_version": "format_version",
    **{name: name for name in Partition._fields},
}


def sources_to_table(sources: Iterable[SourceEntry]) -> pa.Table:
    rows = []
    for source in sources:
        row = vars(source)
        if source.copies:
            row = row | {"copies": [vars(copy) for copy in source.copies]}
        rows.append(row)
    return pa.Table.from_pylist(rows, SOURCES)


def source_from_row(row: Mapping[str, Any]) -> SourceEntry:
    copies = [SourcePath(**copy) for copy in row.get("copies", ())]
    return SourceEntry(**{**row, "copies": copies})


def sources_from_table(table: pa.Table) -> list[SourceEntry]:
    return [source_from_row(row) for row in table.to_pylist()]


def files_to_table(segments: Iterable[Segment]) -> pa.Table:
    """Return a row for each file, given all the segments of each."""
    by_file: dict[FileEntry, list[Segment]] = {}
    for segment in segments:
        by_file.setdefault(segment.stored_in, []).append(segment)
    in_file_order = [segment for group in by_file.values() for segment in group]
    segment_columns = [
        pa.array(list(map(attrgetter(field.name), in_file_order)), field.type) for field in SEGMENT
    ]
    offsets = pa.array([0, *accumulate(map(len, by_file.values()))], pa.int32())
    partitions = [group[0].partition for group in by_file.values()]
    columns = {name: [getattr(file, name) for file in by_file] for name in FileEntry._fields}
    columns |= {name: [getattr(partition, name) for partition in partitions] for name in Partition._fields}
    columns["first_ns"] = [min(segment.first_ns for segment in group) for group in by_file.values()]
    columns["segments"] = pa.ListArray.from_arrays(
        offsets, pa.StructArray.from_arrays(segment_columns, fields=list(SEGMENT))
    )
    return pa.Table.from_pydict(columns, FILES)


def file_entries(files: pa.Table) -> list[FileEntry]:
    """Return the entries of a files table."""
    return list(map(FileEntry, *files.select(FileEntry._fields).to_pydict().values()))


def partitions_of(table: pa.Table) -> list[Partition]:
    """Return the partition of each row of a files table or a segments table."""
    return list(map(Partition, *table.select(Partition._fields).to_pydict().values()))


def join_segments(files: pa.Table, file_numbers: Vector, segments: pa.StructArray) -> pa.Table:
    """Return a segments table, given for each segment the row of `files` that it belongs to."""
    file_columns = files.select(list(_FILE_COLUMNS.values())).rename_columns(list(_FILE_COLUMNS))
    columns = dict(zip(_FILE_COLUMNS, file_columns.take(file_numbers).columns, strict=True))
    columns |= dict(zip(SEGMENT.names, segments.flatten(), strict=True))
    file_bytes, file_rows, first_row, rows = (
        np.asarray(columns[name]) for name in ("file_bytes", "file_rows", "first_row", "rows")
    )
    # A whole file needs no product, which might not fit 64 bits.
    shares = file_bytes * (first_row + rows) // file_rows - file_bytes * first_row // file_rows
    columns["bytes"] = np.where(rows == file_rows, file_bytes, shares)
    return pa.table(columns)


def segments_to_table(segments: Sequence[Segment]) -> pa.Table:
    """Return a segments table of segments that need not have been written."""
    columns = {
        field.name: pa.array(list(map(attrgetter(field.name), segments)), field.type) for field in SEGMENT
    }
    for name in Partition._fields:
        columns[name] = pa.array([getattr(segment.partition, name) for segment in segments], pa.string())
    return pa.table(columns)


def files_holding(segments: pa.Table) -> list[FileEntry]:
    """Return the files that hold the rows of a segments table, each once."""
    if not (segments["rows"].equals(segments["file_rows"])):
        file_numbers = segments["path"].combine_chunks().dictionary_encode().indices
        segments = segments.take(np.unique(file_numbers, return_index=True)[1])
    return list(_file_of_each(segments))


def _file_of_each(segments: pa.Table) -> Iterable[FileEntry]:
    columns = segments.select(["path", "file_bytes", "checksum", "file_rows", "format_version"])
    return map(FileEntry, *columns.to_pydict().values())


def segments_from_table(table: pa.Table) -> list[Segment]:
    files = _file_of_each(table) if "path" in table.column_names else [None] * table.num_rows
    segments = []
    for row, partition, file in zip(
        table.select(SEGMENT.names).to_pylist(), partitions_of(table), files, strict=True
    ):
        row["views"] = dict(row["views"])
        segments.append(Segment(partition=partition, file=file, **row))
    return segments


def is_in(column: pa.ChunkedArray | pa.Array, values: Collection[str | None]) -> Vector:
    """Return for each row of a text column whether it has one of the values."""
    import pyarrow.compute as pc  # It is slow to import, and not every command needs it.

    if not values or not len(column):
        return np.zeros(len(column), bool)
    return np.asarray(pc.is_in(column, pa.array(list(values), pa.string())))


def where(table: pa.Table, mask: Vector) -> pa.Table:
    """Filter a table. That costs something for each column, and mostly all the rows are kept or none."""
    if mask.all():
        return table
    return table.filter(mask) if mask.any() else table.slice(0, 0)


def rows_with(table: pa.Table, column: str, values: Collection[str | None]) -> pa.Table:
    return where(table, is_in(table[column], values))


def rows_without(table: pa.Table, column: str, values: Collection[str | None]) -> pa.Table:
    return where(table, ~is_in(table[column], values))


def reaches_into(segments: pa.Table, scope: Scope) -> Vector:
    """Return for each segment whether its days and times meet a scope's."""
    mask = np.ones(segments.num_rows, bool)
    for column, lowest in (("last_day", scope.first_day), ("last_ns", scope.first_ns)):
        if lowest is not None:
            mask &= np.asarray(segments[column]) >= lowest
    for column, highest in (("first_day", scope.last_day), ("first_ns", scope.last_ns)):
        if highest is not None:
            mask &= np.asarray(segments[column]) <= highest
    return mask


def within(segments: pa.Table, scope: Scope) -> pa.Table:
    """Return the segments that may have rows in a scope."""
    mask = reaches_into(segments, scope)
    for column, values in (("instrument", scope.instruments), ("source_id", scope.sources)):
        if values is not None:
            mask &= is_in(segments[column], values)
    return where(segments, mask)
