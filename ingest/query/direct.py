"""Read columns straight from the files where a view only passes them on, as its own SQL shows."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ingest.common.arrays import empty, to_arrow, to_numpy
from ingest.common.scope import Scope, day_of
from ingest.common.storage import Location
from ingest.common.tables import StoredTable
from ingest.lake.datafile import NS_PER_UNIT, verified
from ingest.query import syntax
from ingest.query.definitions import definitions
from ingest.query.engine import Connection

FIELDS = (
    "path",
    "checksum",
    "bytes",
    "source_id",
    "table",
    "instrument",
    "timeframe",
    "first_day",
    "last_day",
    "first_ns",
    "last_ns",
    "rows",
    "in_order",
)
File = dict[str, Any]
"""Those fields of a file's entry."""
_OF_THE_FILE = ("instrument", "timeframe", "date", "source_id", "format")
_THREADED_ROWS = 1 << 15


@dataclass(frozen=True)
class Constant:
    value: str | None


Origins = dict[str, str | Constant]
"""For each column that can be read directly, the stored column that it is, or its one value."""


def origins(connection: Connection, view: str, table: StoredTable, schema: pa.Schema) -> Origins:
    selects = definitions().selects
    found: Origins | None = {name: name for name in ("unix_ns", "source_id", "format", *table.names)}
    computed = set(table.constants("{}")) if table.constants else set()
    for select in filter(None, (selects.get(table.name), selects.get(f"{view}_from_{table.name}"))):
        (statement,) = syntax.parse(connection, select)
        found = found and _through(statement["node"], found, computed)
    if not found:
        return {}
    absent = {name: Constant(None) for name in schema.names if name not in computed}
    return {
        name: origin
        for name, origin in (absent | found).items()
        if name in schema.names and _has_type(table, origin, schema.field(name).type)
    }


def _through(node: syntax.Node, before: Origins, computed: set[str]) -> Origins | None:
    """What is left of them after a SELECT, whose other columns join `computed`.

    None if it changes the rows.
    """
    if node.get("where_clause") or not syntax.is_plain(node):
        return None
    after: Origins = {}
    for item in node["select_list"]:
        if item["class"] == "STAR":
            after |= {name: origin for name, origin in before.items() if name not in item["exclude_list"]}
        named = (
            [(own["key"], own["value"]) for own in item["replace_list"]]
            if item["class"] == "STAR"
            else [(item["alias"], item)]
        )
        for name, value in named:
            column = value["column_names"][-1] if value["class"] == "COLUMN_REF" else ""
            text = syntax.text_of(value)
            if origin := before.get(column) or (None if text is None else Constant(text)):
                after[name or column] = origin
            else:
                after.pop(name or column, None)
                computed.add(name or column)
    return after


def _has_type(table: StoredTable, origin: str | Constant, kind: pa.DataType) -> bool:
    if isinstance(origin, Constant):
        return origin.value is None or kind == pa.string()
    if origin in ("ts", "unix_ns", *_OF_THE_FILE):
        return True
    own = table.schema.field(origin).type
    return (
        own == kind
        or (pa.types.is_dictionary(own) and kind == pa.string())
        or own == pa.timestamp("ms", "UTC")
    )


@dataclass(frozen=True)
class Direct:
    root: Location
    tables: Mapping[str, StoredTable]
    origins: Mapping[str, Origins]
    """By table."""
    schema: pa.Schema
    scope: Scope

    def batches(self, file: File) -> Iterator[pa.RecordBatch]:
        """A file's rows in the scope, in `seq` order, once its checksum is verified."""
        table, scope = self.tables[file["table"]], self.scope
        origins = [self.origins[table.name][name] for name in self.schema.names]
        limits = [
            (name, low, high)
            for name, low, high, first, last in (
                ("unix_ns", scope.first_ns, scope.last_ns, file["first_ns"], file["last_ns"]),
                ("date", scope.first_day, scope.last_day, file["first_day"], file["last_day"]),
            )
            if (low is not None and first < low) or (high is not None and last > high)
        ]
        wanted = {"ts" if own == "unix_ns" else own for own in (*origins, *(limit[0] for limit in limits))}
        stored = [name for name in table.names if name in wanted and name not in table.path_columns] or [
            "seq"
        ]
        with verified(self.root, file["path"], file["checksum"], file["bytes"]) as parquet:
            for group in range(parquet.num_row_groups):
                if not limits or _may_have(parquet, group, scope):
                    rows = parquet.read_row_group(group, stored, use_threads=file["rows"] > _THREADED_ROWS)
                    for batch in rows.to_batches():
                        for name, low, high in limits:
                            values = to_numpy(_column(batch, file, table, name, None))
                            batch = batch.filter(
                                (low is None or values >= low) & (high is None or values <= high)
                            )
                        columns = [
                            _column(batch, file, table, *own)
                            for own in zip(origins, self.schema.types, strict=True)
                        ]
                        yield pa.RecordBatch.from_arrays(columns, schema=self.schema)

    def read(self, files: Sequence[File]) -> list[pa.RecordBatch]:
        return [batch for file in files for batch in self.batches(file)]


def _may_have(parquet: pq.ParquetFile, group: int, scope: Scope) -> bool:
    """By the row group's statistics of `ts`, which is every table's first column."""
    times, scale = (
        parquet.metadata.row_group(group).column(0).statistics,
        NS_PER_UNIT[parquet.schema_arrow[0].type.unit],
    )
    first, last = times.min_raw * scale, times.max_raw * scale
    return (scope.first_ns is None or last >= scope.first_ns) and (
        scope.last_ns is None or first <= scope.last_ns
    )


def _column(
    batch: pa.RecordBatch, file: File, table: StoredTable, origin: str | Constant, kind: Any
) -> pa.Array:
    if isinstance(origin, Constant):
        return _repeated(origin.value, kind, len(batch))
    if origin in ("ts", "unix_ns"):
        times = batch["ts"]
        values, scale = to_numpy(times), NS_PER_UNIT[times.type.unit]
        if origin == "unix_ns":
            return to_arrow(values if scale == 1 else values * scale, pa.int64())
        out = empty(len(values), np.int64)
        cut = (
            np.floor_divide(values, 1000, out=out)
            if scale == 1
            else np.multiply(values, scale // 1000, out=out)
        )
        return to_arrow(cut, kind)
    if origin in _OF_THE_FILE and (origin != "date" or not table.is_bars):
        value = (
            table.format
            if origin == "format"
            else day_of(file["first_day"])
            if origin == "date"
            else file[origin]
        )
        return _repeated(value, kind, len(batch))
    column = batch[origin]
    return column if kind is None or column.type == kind else column.cast(kind)


def _repeated(value: object, kind: pa.DataType, count: int) -> pa.Array:
    return _constant(value, kind, 1 << count.bit_length()).slice(0, count)


@lru_cache(maxsize=8)
def _constant(value: object, kind: pa.DataType, count: int) -> pa.Array:
    return pa.nulls(count, kind) if value is None else pa.repeat(pa.scalar(value, kind), count)
