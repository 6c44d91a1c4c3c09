"""Read a view's columns without DuckDB, where its stored tables declare that it only passes them on."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ingest.common.arrays import Vector, bitmap, empty, is_valid, to_arrow, to_numpy
from ingest.common.scope import Scope, date_of
from ingest.common.tables import StoredTable
from ingest.lake.errors import DamagedFileError
from ingest.lake.files.file_reader import open_unverified, open_verified
from ingest.lake.files.measuring import NS_PER_UNIT
from ingest.lake.files.verification import locate
from ingest.lake.handle import LakeHandle
from ingest.query.reading.runs import PlannedFile, PlannedSegment
from ingest.query.reading.small_files import entry_of, is_small, read_small_files

_COMMON_COLUMNS = ("ts", "unix_ns", "date", "instrument", "seq", "source_id", "format")
_MANY_ROWS = 1 << 15
_FILES_AT_ONCE = 32
"""So many small files are asked for together, which on a server saves waiting for each."""


@cache
def passed_columns(table: StoredTable, view: str) -> frozenset[str]:
    """Return those columns of a market view, or of a stored table's own view, that need no SQL."""
    if view == table.name:
        return frozenset([*_COMMON_COLUMNS, *table.names])
    if view not in table.passes_through:
        return frozenset()
    declared = table.passes_through[view]
    return frozenset([*_COMMON_COLUMNS, *declared.columns, *declared.constants])


def can_read(tables: Mapping[str, StoredTable], files: Sequence[PlannedFile], columns: Sequence[str]) -> bool:
    """Tell whether an ArrowReader can give some columns of the view that reads some files."""
    if any(segment.has_hidden_rows for file in files for segment in file.segments):
        return False
    feeds = {(file.first.table, file.view) for file in files}
    return all(passed_columns(tables[table], view).issuperset(columns) for table, view in feeds)


class _StoredRows(NamedTuple):
    """Stored columns, with the segments that they come from in turn, and how many rows from each."""

    batch: pa.RecordBatch
    segments: list[PlannedSegment]
    counts: list[int]
    may_be_remembered: bool = False


class _Limit(NamedTuple):
    """The inclusive bounds that a scope puts on a column."""

    column: str
    lowest: int | None
    highest: int | None


class ArrowReader:
    """Gives the columns of a schema for the rows in a scope, as the view's SQL would."""

    def __init__(
        self, lake: LakeHandle, schema: pa.Schema, scope: Scope, *, verifies: bool, remembers: bool
    ) -> None:
        self._lake = lake
        self._schema = schema
        self._scope = scope
        self._verifies = verifies
        self._remembers = remembers
        self._constant_arrays: dict[str, tuple[object, pa.Array]] = {}

    def batches(self, files: Sequence[PlannedFile]) -> Iterator[pa.RecordBatch]:
        """Yield the rows of one view's files, a file after another."""
        for table_name, same_table in groupby(files, lambda file: file.first.table):
            yield from filter(len, self._read_table(self._lake.tables[table_name], list(same_table)))

    def _read_table(self, table: StoredTable, files: list[PlannedFile]) -> Iterator[pa.RecordBatch]:
        declared = table.passes_through.get(files[0].view)
        constants = {"format": table.format, **(declared.constants if declared else {})}
        limits = _limits_that_cut(self._scope, files)
        names = self._schema.names
        types = self._schema.types
        needed = {
            "ts" if name == "unix_ns" else name for name in [*names, *(limit.column for limit in limits)]
        }
        needed.difference_update(constants, table.path_columns)
        # With no column at all, the rows could not be counted.
        stored = [name for name in table.names if name in needed] or ["seq"]

        for rows in _gathered(self._decode(files, stored, is_cut=bool(limits))):
            columns = [
                self._repeated(name, constants[name], kind, len(rows.batch))
                if name in constants
                else self._column(rows, table, name, kind)
                for name, kind in zip(names, types, strict=True)
            ]
            batch = pa.RecordBatch.from_arrays(columns, schema=self._schema)
            yield batch.filter(self._within(limits, rows, table)) if limits else batch

    # Decoding

    def _decode(self, files: list[PlannedFile], columns: list[str], is_cut: bool) -> Iterator[_StoredRows]:
        for are_small, alike in groupby(files, is_small):
            group = list(alike)
            for start in range(0, len(group), _FILES_AT_ONCE):
                some = group[start : start + _FILES_AT_ONCE]
                batches = self._decode_small(some, columns) if are_small else None
                if batches is None:
                    for file in some:
                        yield from self._decode_row_groups(file, columns, is_cut)
                    continue
                for file, batch in zip(some, batches, strict=True):
                    yield _rows_of_segments(batch, 0, file.segments, may_be_remembered=self._remembers)

    def _decode_small(self, files: list[PlannedFile], columns: list[str]) -> list[pa.RecordBatch] | None:
        """Return None if one fails its checksum, and the user wants it read all the same."""
        try:
            return read_small_files(self._lake, files, columns, self._remembers)
        except DamagedFileError:
            if self._verifies:
                raise
            return None

    def _decode_row_groups(
        self, file: PlannedFile, columns: list[str], is_cut: bool
    ) -> Iterator[_StoredRows]:
        root = self._lake.root
        if self._verifies:
            opened = open_verified(root, entry_of(file))
        else:
            opened = open_unverified(root, locate(root, file.first.path))
        with opened as parquet:
            group_start = 0
            for group in range(parquet.num_row_groups):
                if not is_cut or _may_reach_into(parquet, group, self._scope):
                    rows = parquet.read_row_group(group, columns, use_threads=file.rows > _MANY_ROWS)
                    batch_start = group_start
                    for batch in rows.to_batches():
                        yield _rows_of_segments(batch, batch_start, file.segments)
                        batch_start += len(batch)
                group_start += parquet.metadata.row_group(group).num_rows

    # Making the view's columns

    def _column(self, rows: _StoredRows, table: StoredTable, name: str, kind: pa.DataType) -> pa.Array:
        if name == "unix_ns":
            return _in_unit(rows.batch.column("ts"), "ns", pa.int64())
        if name == "source_id" or name in table.path_columns:
            return self._column_from_catalog(rows, name, kind)
        column = rows.batch.column(name)
        if column.type == kind:
            return column
        return _in_unit(column, kind.unit, kind) if pa.types.is_timestamp(kind) else column.cast(kind)

    def _column_from_catalog(self, rows: _StoredRows, name: str, kind: pa.DataType) -> pa.Array:
        values: list[object]
        if name == "date":
            values = [date_of(segment.first_day) for segment in rows.segments]
        else:
            values = [getattr(segment, name) for segment in rows.segments]
        if len(set(values)) == 1:
            return self._repeated(name, values[0], kind, len(rows.batch))
        return pa.array(values, kind).take(np.repeat(np.arange(len(values)), rows.counts))

    def _repeated(self, name: str, value: object, kind: pa.DataType, count: int) -> pa.Array:
        """Return a column with one value. The batches of a large file share it."""
        last_value, array = self._constant_arrays.get(name, (None, None))
        if array is None or last_value != value or len(array) < count:
            array = pa.nulls(count, kind) if value is None else pa.repeat(pa.scalar(value, kind), count)
            self._constant_arrays[name] = value, array
        return array.slice(0, count)

    def _within(self, limits: list[_Limit], rows: _StoredRows, table: StoredTable) -> Vector:
        mask = np.ones(len(rows.batch), bool)
        for limit in limits:
            kind = pa.date32() if limit.column == "date" else pa.int64()
            values = to_numpy(self._column(rows, table, limit.column, kind))
            if limit.lowest is not None:
                mask &= values >= limit.lowest
            if limit.highest is not None:
                mask &= values <= limit.highest
        return mask


def _limits_that_cut(scope: Scope, files: list[PlannedFile]) -> list[_Limit]:
    """Return those of a scope's limits that some row of the files may be outside."""
    segments = [segment for file in files for segment in file.segments]
    times = _Limit("unix_ns", scope.first_ns, scope.last_ns)
    days = _Limit("date", scope.first_day, scope.last_day)
    limits = []
    if any(_cuts(times, segment.first_ns, segment.last_ns) for segment in segments):
        limits.append(times)
    if any(_cuts(days, segment.first_day, segment.last_day) for segment in segments):
        limits.append(days)
    return limits


def _cuts(limit: _Limit, first: int, last: int) -> bool:
    starts_before = limit.lowest is not None and first < limit.lowest
    return starts_before or (limit.highest is not None and last > limit.highest)


def _may_reach_into(parquet: pq.ParquetFile, group: int, scope: Scope) -> bool:
    """Judge a row group by its statistics of `ts`, which is every table's first column."""
    times = parquet.metadata.row_group(group).column(0).statistics
    scale = NS_PER_UNIT[parquet.schema_arrow[0].type.unit]
    ends_before = scope.first_ns is not None and times.max_raw * scale < scope.first_ns
    starts_after = scope.last_ns is not None and times.min_raw * scale > scope.last_ns
    return not ends_before and not starts_after


def _rows_of_segments(
    batch: pa.RecordBatch, batch_start: int, segments: list[PlannedSegment], may_be_remembered: bool = False
) -> _StoredRows:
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
    return _StoredRows(batch, kept, counts, may_be_remembered)


def _gathered(pieces: Iterable[_StoredRows]) -> Iterator[_StoredRows]:
    """Join small pieces, since Python's share of the work is the same for any number of rows."""
    waiting: list[_StoredRows] = []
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


def _joined(pieces: list[_StoredRows]) -> _StoredRows:
    """Return the pieces as one. Joining copies, so that no user can write to what the lake remembers."""
    if len(pieces) == 1 and not pieces[0].may_be_remembered:
        return pieces[0]
    batches = [piece.batch for piece in pieces]
    if not all(batch.schema.equals(batches[0].schema) for batch in batches):
        # Only a large file's batches say which columns cannot be NULL.
        batches = [pa.RecordBatch.from_arrays(batch.columns, batch.schema.names) for batch in batches]
    return _StoredRows(
        pa.concat_batches(batches),
        [segment for piece in pieces for segment in piece.segments],
        [count for piece in pieces for count in piece.counts],
    )


def _in_unit(times: pa.Array, unit: str, kind: pa.DataType) -> pa.Array:
    """Return times as counts of another unit. They are cut, as in the views, where a cast would round."""
    counts = to_numpy(times)
    stored_ns = NS_PER_UNIT[times.type.unit]
    wanted_ns = NS_PER_UNIT[unit]
    if stored_ns < wanted_ns:
        counts = np.floor_divide(counts, wanted_ns // stored_ns, out=empty(len(counts), np.int64))
    elif stored_ns > wanted_ns:
        counts = np.multiply(counts, stored_ns // wanted_ns, out=empty(len(counts), np.int64))
    return to_arrow(counts, kind, bitmap(is_valid(times)) if times.null_count else None)
