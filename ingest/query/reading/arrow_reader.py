"""Read a view's columns without DuckDB, where its stored tables declare that it only passes them on."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ingest.common.arrays import Vector, bitmap, empty, is_valid, to_arrow, to_numpy
from ingest.common.scope import Scope, date_of
from ingest.common.tables import StoredTable
from ingest.lake.files.measuring import NS_PER_UNIT
from ingest.lake.handle import LakeHandle
from ingest.query.reading.decoding import SegmentDecoder, StoredRows
from ingest.query.reading.runs import PlannedFile

_COMMON_COLUMNS = ("ts", "unix_ns", "date", "instrument", "seq", "source_id", "format")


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


class _Bounds(NamedTuple):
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
        self._decoder = SegmentDecoder(lake, scope, verifies=verifies, remembers=remembers)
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

        for rows in self._decoder.decode(files, stored, is_cut=bool(limits)):
            columns = [
                self._repeated(name, constants[name], kind, len(rows.batch))
                if name in constants
                else self._column(rows, table, name, kind)
                for name, kind in zip(names, types, strict=True)
            ]
            batch = pa.RecordBatch.from_arrays(columns, schema=self._schema)
            yield batch.filter(self._within(limits, rows, table)) if limits else batch

    def _column(self, rows: StoredRows, table: StoredTable, name: str, kind: pa.DataType) -> pa.Array:
        if name == "unix_ns":
            return _in_unit(rows.batch.column("ts"), "ns", pa.int64())
        if name == "source_id" or name in table.path_columns:
            return self._column_from_catalog(rows, name, kind)
        column = rows.batch.column(name)
        if column.type == kind:
            return column
        return _in_unit(column, kind.unit, kind) if pa.types.is_timestamp(kind) else column.cast(kind)

    def _column_from_catalog(self, rows: StoredRows, name: str, kind: pa.DataType) -> pa.Array:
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

    def _within(self, limits: list[_Bounds], rows: StoredRows, table: StoredTable) -> Vector:
        mask = np.ones(len(rows.batch), bool)
        for limit in limits:
            kind = pa.date32() if limit.column == "date" else pa.int64()
            values = to_numpy(self._column(rows, table, limit.column, kind))
            if limit.lowest is not None:
                mask &= values >= limit.lowest
            if limit.highest is not None:
                mask &= values <= limit.highest
        return mask


def _limits_that_cut(scope: Scope, files: list[PlannedFile]) -> list[_Bounds]:
    """Return those of a scope's limits that some row of the files may be outside."""
    segments = [segment for file in files for segment in file.segments]
    times = _Bounds("unix_ns", scope.first_ns, scope.last_ns)
    days = _Bounds("date", scope.first_day, scope.last_day)
    limits = []
    if any(_cuts(times, segment.first_ns, segment.last_ns) for segment in segments):
        limits.append(times)
    if any(_cuts(days, segment.first_day, segment.last_day) for segment in segments):
        limits.append(days)
    return limits


def _cuts(limit: _Bounds, first: int, last: int) -> bool:
    starts_before = limit.lowest is not None and first < limit.lowest
    return starts_before or (limit.highest is not None and last > limit.highest)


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
