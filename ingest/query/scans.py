"""The SELECT that reads a stored table from a list of its files."""

import json
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import pyarrow as pa

from ingest.common.scope import Scope, date_of
from ingest.common.tables import UTC_NS, StoredTable
from ingest.lake import paths
from ingest.lake.catalog.entry_tables import files_holding
from ingest.lake.overlaps.visibility import HIDDEN
from ingest.query import remote
from ingest.query.definitions import identifier, literal
from ingest.query.source_ids import SourceLookup
from ingest.storage.location import Location

_TYPES = {
    "bool": "BOOLEAN",
    "int8": "TINYINT",
    "uint8": "UTINYINT",
    "uint16": "USMALLINT",
    "int32": "INTEGER",
    "uint32": "UINTEGER",
    "int64": "BIGINT",
    "uint64": "UBIGINT",
    "double": "DOUBLE",
    "decimal128": "DECIMAL(38, 0)",
    "string": "VARCHAR",
    "dictionary": "VARCHAR",
    "binary": "BLOB",
    "date32": "DATE",
    "list": "VARCHAR[]",
    "map": "MAP(VARCHAR, BIGINT)",
    "timestamp": "TIMESTAMPTZ",
}
Headers = Mapping[str, str]
"""By source id, as JSON. Only a table with constants needs them."""
_FOLDER_TYPES = {"instrument": "VARCHAR", "timeframe": "VARCHAR", "date": "DATE"}
_FILE_STEM = "parse_filename(f.filename, true)"
_NAMED_SOURCE = "left(parse_filename(f.filename), 16)"
_EXACT_IN_A_DOUBLE_NS = 2**32 * 10**9  # until 2106, seconds as a double keep their microseconds


def sql_type(kind: pa.DataType) -> str:
    if pa.types.is_timestamp(kind) and kind.tz is None:
        return "TIMESTAMP"
    if kind == UTC_NS:
        return "TIMESTAMPTZ_NS"
    return _TYPES[re.split(r"\W", str(kind))[0]]


def _select(
    table: StoredTable, relation: str, columns: Mapping[str, str], scope: Scope, headers: Headers
) -> str:
    """`columns` has the expression of each column that is not simply the relation's."""
    constants = _constants(table, headers, columns["source_id"])
    names = dict.fromkeys(
        ["ts", "unix_ns", "date", "instrument", "seq", "source_id", "format", *table.names, *constants]
    )
    values = {"unix_ns": "epoch_ns(f.ts)", "format": literal(table.format), **columns, **constants}
    listed = ", ".join(f"{values.get(name, f'f.{identifier(name)}')} AS {identifier(name)}" for name in names)
    select, limits = f"SELECT {listed} FROM {relation} AS f", scope_filters(scope)
    return f"SELECT * FROM ({select}) WHERE {' AND '.join(limits)}" if limits else select


def _constants(table: StoredTable, headers: Headers, source_id: str) -> dict[str, str]:
    if table.constants is None:
        return {}
    usual, own = table.constants("{}"), {name: table.constants(header) for name, header in headers.items()}
    columns = {}
    for name, value in usual.items():
        cases = "".join(
            f" WHEN '{source}' THEN {its[name]}" for source, its in own.items() if its[name] != value
        )
        columns[name] = f"CASE {source_id}{cases} ELSE {value} END::BIGINT" if cases else f"{value}::BIGINT"
    return columns


def scope_filters(scope: Scope) -> list[str]:
    """A scope's days and times as conditions. Its instruments and sources are a matter of choosing files."""
    bounds = (
        ("date >=", scope.first_day, _date),
        ("date <=", scope.last_day, _date),
        ("unix_ns >=", scope.first_ns, str),
        ("unix_ns <=", scope.last_ns, str),
    )
    return [f"{test} {show(bound)}" for test, bound, show in bounds if bound is not None]


def _date(day: int) -> str:
    return f"DATE '{date_of(day)}'"


def _microseconds(table: StoredTable, fits_a_double: bool) -> dict[str, str]:
    """`ts` cut to microseconds; a cast would round.

    With either of these, a filter on the result still skips row groups. The first is six times as fast.
    """
    if table.schema.field("ts").type != UTC_NS:
        return {}
    if fits_a_double:
        return {"ts": "to_timestamp(epoch_ns(f.ts) // 1000 / 1e6)"}
    return {"ts": "date_trunc('microsecond', f.ts)"}


def _from_folders(table: StoredTable, unspelled: list[str | None]) -> dict[str, str]:
    """The partition columns, from the end of each path. The catalog supplies names that it does not spell."""

    def folder(key: str) -> str:
        place = {"instrument": -2, "date": -3, "timeframe": -4}[key]
        return f"substr(parse_path(f.filename)[{place}], {len(key) + 2})"

    columns = {key: f"url_decode({folder(key)})::{_FOLDER_TYPES[key]}" for key in table.path_columns}
    if unspelled:
        cases = " ".join(
            f"WHEN {literal(paths.folder_value(name))} THEN {'NULL' if name is None else literal(name)}"
            for name in unspelled
        )
        columns["instrument"] = f"CASE {folder('instrument')} {cases} ELSE {columns['instrument']} END"
    return columns


class FileAccess(NamedTuple):
    """How DuckDB gets at data files."""

    root: Location | None
    """With None, the files are those of query/remote.py."""
    verifies_on_open: bool
    look_up_sources: Callable[[pa.Table], SourceLookup] | None
    """With None, the sources of merged files are found in plain SQL."""


def scan_files(
    access: FileAccess, table: StoredTable, files: pa.Table, scope: Scope, headers: Headers
) -> str:
    """Return the SELECT that reads some segments."""
    if HIDDEN in files.column_names:
        return _scan_around_hidden_rows(access, table, files, scope, headers)
    if not files.num_rows:
        nulls = ", ".join(f"NULL::{sql_type(f.type)} AS {identifier(f.name)}" for f in table.schema)
        return _select(
            table,
            f"(SELECT {nulls} WHERE false)",
            {"source_id": "NULL::VARCHAR", "ts": "NULL::TIMESTAMPTZ"},
            scope,
            {},
        )
    root, entries = access.root, files_holding(files)
    if root is None:
        base = ""
        urls = [
            remote.url(file.path, file.bytes, file.checksum if access.verifies_on_open else "")
            for file in entries
        ]
    else:
        base = root.path if root.is_local else root.fs.unstrip_protocol(root.path)
        base = re.sub(r"[*?\[]", r"[\g<0>]", base.rstrip("/"))
        urls = [f"{base}/{file.path}" for file in entries]
    listed = ",\n".join(map(literal, urls))
    names = files["instrument"].unique().to_pylist()
    unspelled = [name for name in names if name is None or "~" in paths.folder_value(name)]
    # DuckDB's own reading of the folders is faster, but would also believe a `key=value` above the lake.
    if unspelled or "=" in base:
        columns, hive = _from_folders(table, unspelled), "hive_partitioning = false"
    else:
        types = ", ".join(f"{key}: '{_FOLDER_TYPES[key]}'" for key in table.path_columns)
        columns, hive = {}, f"hive_types = {{{types}}}, hive_types_autocast = false"
    # Statistics leave NaN out, and without can_have_nan DuckDB trusts them.
    relation = f"read_parquet([\n{listed}], {hive}, can_have_nan = true)"
    first, last = files["first_ns"].to_numpy().min(), files["last_ns"].to_numpy().max()
    columns |= _microseconds(table, bool(first >= 0 and last < _EXACT_IN_A_DOUBLE_NS))
    columns["source_id"] = _NAMED_SOURCE
    in_merged_files = files.filter(files["rows"].to_numpy() < files["file_rows"].to_numpy())
    if in_merged_files.num_rows:
        if access.look_up_sources is None:
            relation, of_the_row = _join_segments(relation, in_merged_files), "f._source_of_row"
        else:
            of_the_row = access.look_up_sources(in_merged_files).expression(_FILE_STEM, "f.file_row_number")
        columns["source_id"] = (
            f"CASE WHEN starts_with({_FILE_STEM}, '{paths.MERGED}') THEN {of_the_row} "
            f"ELSE {_NAMED_SOURCE} END"
        )
    select = _select(table, relation, columns, scope, headers)
    reads_whole_files = files["rows"].to_numpy().sum() == sum(file.rows for file in entries)
    return select if reads_whole_files else f"SELECT * FROM ({select}) WHERE source_id IS NOT NULL"


def _join_segments(relation: str, segments: pa.Table) -> str:
    """Give each row of a merged file the source of its segment, in SQL that needs nothing from ticklake."""
    rows = segments.select(["path", "source_id", "first_row", "rows"]).to_pylist()
    listed = [row | {"path": row["path"].rpartition("/")[2].rpartition(".")[0]} for row in rows]
    row_type = "STRUCT(path VARCHAR, source_id VARCHAR, first_row BIGINT, rows BIGINT)"
    return (
        "(SELECT f.*, CASE WHEN f._row < s.first_row + s.rows THEN s.source_id END AS _source_of_row "
        f"FROM (SELECT *, filename, file_row_number AS _row FROM {relation}) AS f ASOF LEFT JOIN "
        f"(SELECT unnest({literal(json.dumps(listed))}::JSON::{row_type}[], max_depth := 2)) AS s "
        f"ON {_FILE_STEM} = s.path AND f._row >= s.first_row)"
    )


def _scan_around_hidden_rows(
    access: FileAccess, table: StoredTable, files: pa.Table, scope: Scope, headers: Headers
) -> str:
    cuts = files[HIDDEN].to_pylist()
    whole, cut = (
        files.drop_columns(HIDDEN).filter([bool(own) == side for own in cuts]) for side in (False, True)
    )
    parts = [scan_files(access, table, whole, scope, headers)] if whole.num_rows or not cut.num_rows else []
    if cut.num_rows:
        keys = [
            name
            for name in ("source_id", "instrument", "timeframe", "basis")
            if name in {"source_id", *table.names}
        ]
        stretches = {
            f"({', '.join([*(literal(file[key]) for key in keys), *map(str, own.values())])})"
            for file, cut_of_file in zip(files.select(keys).to_pylist(), cuts, strict=True)
            for own in cut_of_file
        }
        arrival = "coalesce(epoch_ns(r.ts_recv), r.unix_ns)" if "ts_recv" in table.names else "r.unix_ns"
        parts.append(
            f"SELECT * FROM ({scan_files(access, table, cut, scope, headers)}) AS r ANTI JOIN "
            f"(VALUES {', '.join(sorted(stretches))}) AS h({', '.join(keys)}, first_ns, last_ns, by_arrival) "
            f"ON {' AND '.join(f'r.{key} = h.{key}' for key in keys)} "
            f"AND CASE WHEN h.by_arrival THEN {arrival} ELSE r.unix_ns END BETWEEN h.first_ns AND h.last_ns"
        )
    return " UNION ALL ".join(parts)


def scan_stream(table: StoredTable, relation: str, headers: Headers) -> str:
    """The same for batches straight from a reader, which have every column, and a `source_id`."""
    columns = {name: f"f.{name}::VARCHAR" for name in ("instrument", "timeframe", "basis", "source_id")}
    return _select(table, relation, columns | _microseconds(table, False), Scope(), headers)
