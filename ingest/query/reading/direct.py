"""Read columns straight from the files where a view only passes them on, as its own SQL shows."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ingest.common.arrays import empty, to_arrow, to_numpy
from ingest.common.scope import Scope, date_of
from ingest.common.tables import StoredTable
from ingest.lake.catalog.entries import FileEntry
from ingest.lake.files.file_reader import open_unverified, open_verified
from ingest.lake.files.measuring import NS_PER_UNIT
from ingest.lake.files.verification import locate
from ingest.lake.overlaps.visibility import HIDDEN
from ingest.query.engine.database import Connection, SharedDatabase
from ingest.query.planning import syntax
from ingest.query.planning.plan import ViewPlan
from ingest.query.reading.schemas import view_schema
from ingest.query.session import Session
from ingest.query.views.definitions import definitions
from ingest.storage.location import Location

FIELDS = (
    "path",
    "checksum",
    "file_bytes",
    "file_rows",
    "first_row",
    "source_id",
    "basis",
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
"""Those fields of the segments that are read of one file, taken together, and a list of the `segments`."""
_OF_THE_FILE = ("instrument", "timeframe", "date", "source_id", "format")
_MANY_ROWS = 1 << 15


class _Rows(NamedTuple):
    """Stored columns, with the segments that they are from in turn, and how many rows from each."""

    batch: pa.RecordBatch
    files: list[File]
    counts: list[int]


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


_ORIGINS: dict[tuple[str, str], Origins] = {}


def arrow_reader(session: Session, plan: ViewPlan) -> "Direct | None":
    """Return what reads a plan's columns without DuckDB, if its view only passes them on."""
    if HIDDEN in plan.segments.column_names:
        return None
    tables = session.planner.tables
    schema = view_schema(session, plan.view, plan.columns)
    by_table = {}
    for table in set(plan.segments["table"].to_pylist()):
        if (plan.view, table) not in _ORIGINS:
            cursor = SharedDatabase.of(session.lake).cursor()
            _ORIGINS[plan.view, table] = origins(
                cursor, plan.view, tables[table], view_schema(session, plan.view)
            )
        by_table[table] = _ORIGINS[plan.view, table]
    if not all(known.keys() >= set(schema.names) for known in by_table.values()):
        return None
    verifies = session.checks.is_required or session.lake.verify is not False
    return Direct(session.lake.root, tables, by_table, schema, plan.scope, verifies)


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
    verifies: bool

    def batches(self, files: Sequence[File]) -> Iterator[pa.RecordBatch]:
        """The rows in the scope, a file after another and in `seq` order, once its checksum is verified."""
        for name, same_table in groupby(files, itemgetter("table")):
            yield from filter(len, self._of_a_table(self.tables[name], list(same_table)))

    def _of_a_table(self, table: StoredTable, files: list[File]) -> Iterator[pa.RecordBatch]:
        scope, origins = self.scope, [self.origins[table.name][name] for name in self.schema.names]
        limits = [
            (name, low, high)
            for name, unit, low, high in (
                ("unix_ns", "ns", scope.first_ns, scope.last_ns),
                ("date", "day", scope.first_day, scope.last_day),
            )
            if (low is not None and any(file[f"first_{unit}"] < low for file in files))
            or (high is not None and any(file[f"last_{unit}"] > high for file in files))
        ]
        wanted = {"ts" if own == "unix_ns" else own for own in (*origins, *(limit[0] for limit in limits))}
        stored = [name for name in table.names if name in wanted and name not in table.path_columns]
        for rows in _gathered(self._decoded(files, stored or ["seq"], bool(limits))):
            columns = [_column(rows, table, *own) for own in zip(origins, self.schema.types, strict=True)]
            batch, masks = pa.RecordBatch.from_arrays(columns, schema=self.schema), list[Any]()
            for name, low, high in limits:
                values = to_numpy(_column(rows, table, name, pa.date32()))
                masks.append((low is None or values >= low) & (high is None or values <= high))
            yield batch.filter(np.logical_and.reduce(masks)) if masks else batch

    def _decoded(self, files: list[File], columns: list[str], is_cut: bool) -> Iterator[_Rows]:
        for file in files:
            entry = FileEntry(file["path"], file["file_bytes"], file["checksum"], file["file_rows"])
            if self.verifies:
                opened = open_verified(self.root, entry)
            else:
                opened = open_unverified(self.root, locate(self.root, entry.path))
            with opened as parquet:
                start = 0
                for group in range(parquet.num_row_groups):
                    end = start + parquet.metadata.row_group(group).num_rows
                    if not is_cut or _may_have(parquet, group, self.scope):
                        rows = parquet.read_row_group(group, columns, use_threads=file["rows"] > _MANY_ROWS)
                        for batch in rows.to_batches():
                            yield from _of_the_segments(batch, start, file["segments"])
                            start += len(batch)
                    start = end


def _of_the_segments(batch: pa.RecordBatch, start: int, segments: list[File]) -> Iterator[_Rows]:
    """Keep the rows of a batch that are in some of its file's segments."""
    kept, places = [], []
    for segment in segments:
        first = max(segment["first_row"] - start, 0)
        end = min(segment["first_row"] + segment["rows"] - start, len(batch))
        if first < end:
            kept.append(segment)
            places.append(range(first, end))
    counts = list(map(len, places))
    if kept and sum(counts) < len(batch):
        batch = batch.take(np.concatenate([np.arange(rows.start, rows.stop) for rows in places]))
    if kept:
        yield _Rows(batch, kept, counts)


def _gathered(pieces: Iterator[_Rows]) -> Iterator[_Rows]:
    """Small ones are joined, since Python's share of the work is the same for any number of rows."""

    def joined(some: list[_Rows]) -> _Rows:
        batches = [own.batch for own in some]
        batch = pa.concat_batches(batches) if len(some) > 1 else batches[0]
        return _Rows(
            batch, [file for own in some for file in own.files], [n for own in some for n in own.counts]
        )

    held, count = list[_Rows](), 0
    for piece in pieces:
        held.append(piece)
        if (count := count + len(piece.batch)) >= _MANY_ROWS:
            yield joined(held)
            held, count = [], 0
    if held:
        yield joined(held)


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


def _column(rows: _Rows, table: StoredTable, origin: str | Constant, kind: pa.DataType) -> pa.Array:
    batch = rows.batch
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
        said = [
            table.format
            if origin == "format"
            else date_of(file["first_day"])
            if origin == "date"
            else file[origin]
            for file in rows.files
        ]
        if len(set(said)) == 1:
            return _repeated(said[0], kind, len(batch))
        return pa.array(said, kind).take(np.repeat(np.arange(len(said)), rows.counts))
    column = batch[origin]
    return column if column.type == kind else column.cast(kind)


def _repeated(value: object, kind: pa.DataType, count: int) -> pa.Array:
    return _constant(value, kind, 1 << count.bit_length()).slice(0, count)


@lru_cache(maxsize=8)
def _constant(value: object, kind: pa.DataType, count: int) -> pa.Array:
    return pa.nulls(count, kind) if value is None else pa.repeat(pa.scalar(value, kind), count)
