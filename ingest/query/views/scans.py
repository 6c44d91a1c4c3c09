"""The SELECT that reads a stored table from some of its segments."""

import json
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace

import pyarrow as pa

from ingest.common.scope import DAY_NS, EVERYTHING, Scope, date_of
from ingest.common.tables import UTC_NS, StoredTable
from ingest.lake import paths
from ingest.lake.handle import LakeVersion
from ingest.lake.overlaps.extents import Clock
from ingest.lake.overlaps.visibility import HIDDEN
from ingest.query.sql_text import identifier, literal, nullable
from ingest.query.views.access import Access
from ingest.query.views.sql_types import sql_type

Headers = Mapping[str, str]
"""By source id, as JSON. Only a table with constants needs them."""

_COMMON_COLUMNS = ("ts", "unix_ns", "date", "instrument", "seq", "source_id", "format")
_FOLDER_TYPES = {"instrument": "VARCHAR", "timeframe": "VARCHAR", "date": "DATE"}
_FOLDER_PLACES = {"instrument": -2, "date": -3, "timeframe": -4}
_FILE_STEM = "parse_filename(f.filename, true)"
_SOURCE_IN_THE_NAME = "left(parse_filename(f.filename), 16)"
_TIME_ON_CLOCK = {
    Clock.HAPPENED: "r.unix_ns",
    Clock.RECEIVED: "coalesce(epoch_ns(r.ts_recv), r.unix_ns)",
    Clock.DATE: f"(r.date - DATE '1970-01-01') * {DAY_NS}",
}
_EXACT_IN_A_DOUBLE_NS = 2**32 * 10**9  # Until 2106, seconds as a double keep their microseconds.


@dataclass(frozen=True)
class Scan:
    """Writes the SELECTs of one stored table, for the rows in a scope."""

    access: Access
    version: LakeVersion
    table: StoredTable
    scope: Scope
    headers: Headers

    def select(self, segments: pa.Table) -> str:
        """Return the SELECT of the rows of some segments that no other source hides."""
        if HIDDEN not in segments.column_names:
            return self._select_all_rows(segments)
        hidden_ranges = segments[HIDDEN].to_pylist()
        plain = segments.drop_columns(HIDDEN)
        whole = plain.filter([not ranges for ranges in hidden_ranges])
        if whole.num_rows == plain.num_rows:
            return self._select_all_rows(whole)
        partly_hidden = self._select_around_hidden_rows(segments.filter(list(map(bool, hidden_ranges))))
        return (
            f"{self._select_all_rows(whole)} UNION ALL {partly_hidden}" if whole.num_rows else partly_hidden
        )

    def _select_all_rows(self, segments: pa.Table) -> str:
        if not segments.num_rows:
            return _select_no_rows(self.table)
        relation, columns = self._read_parquet(segments)
        first_ns = segments["first_ns"].to_numpy().min()
        last_ns = segments["last_ns"].to_numpy().max()
        columns |= _ts_in_microseconds(self.table, bool(first_ns >= 0 and last_ns < _EXACT_IN_A_DOUBLE_NS))
        conditions = scope_filters(_limits_that_cut(self.scope, segments))

        columns["source_id"] = _SOURCE_IN_THE_NAME
        in_merged_files = segments.filter(segments["rows"].to_numpy() < segments["file_rows"].to_numpy())
        if in_merged_files.num_rows:
            lookup = self.access.look_up_sources(in_merged_files)
            if lookup is None:
                relation = _join_segments(relation, in_merged_files)
            source_of_row = (
                lookup.expression(_FILE_STEM, "f.file_row_number") if lookup else "f._source_of_row"
            )
            columns["source_id"] = (
                f"CASE WHEN starts_with({_FILE_STEM}, '{paths.MERGED}') THEN {source_of_row} "
                f"ELSE {_SOURCE_IN_THE_NAME} END"
            )
            if not _fill_their_files(in_merged_files):
                conditions.append("source_id IS NOT NULL")

        select = _select_columns(self.table, relation, columns, self.headers)
        return f"SELECT * FROM ({select}) WHERE {' AND '.join(conditions)}" if conditions else select

    def _read_parquet(self, segments: pa.Table) -> tuple[str, dict[str, str]]:
        """Return the call that reads the files, and the expressions of any columns that it lacks."""
        files = self.access.list_files(self.version, segments)
        symbols = segments["instrument"].unique().to_pylist()
        unspelled = [symbol for symbol in symbols if symbol is None or "~" in paths.folder_value(symbol)]
        # DuckDB's own reading of the folders is faster, but would also believe a `key=value` above the lake.
        if unspelled or files.has_key_above:
            columns = _columns_from_folders(self.table, unspelled)
            hive = "hive_partitioning = false"
        else:
            columns = {}
            types = ", ".join(f"{key}: '{_FOLDER_TYPES[key]}'" for key in self.table.path_columns)
            hive = f"hive_types = {{{types}}}, hive_types_autocast = false"
        # Statistics leave NaN out, and without can_have_nan DuckDB trusts them.
        return f"read_parquet({files.sql}, {hive}, can_have_nan = true)", columns

    def _select_around_hidden_rows(self, segments: pa.Table) -> str:
        keys = [
            "source_id",
            *(name for name in ("instrument", "timeframe", "basis") if name in self.table.names),
        ]
        ranges_by_clock = defaultdict(set)
        for segment in segments.select([*keys, HIDDEN]).to_pylist():
            series = ", ".join(literal(segment[key]) for key in keys)
            for hidden in segment[HIDDEN]:
                ranges_by_clock[hidden["clock"]].add(f"({series}, {hidden['first_ns']}, {hidden['last_ns']})")
        same_series = " AND ".join(f"r.{key} = h.{key}" for key in keys)
        select = self._select_all_rows(segments.drop_columns(HIDDEN))
        for clock, ranges in sorted(ranges_by_clock.items()):
            select = (
                f"SELECT * FROM ({select}) AS r ANTI JOIN "
                f"(VALUES {', '.join(sorted(ranges))}) AS h({', '.join(keys)}, first_ns, last_ns) "
                f"ON {same_series} AND {_TIME_ON_CLOCK[Clock(clock)]} BETWEEN h.first_ns AND h.last_ns"
            )
        return select


def scan_stream(table: StoredTable, relation: str, headers: Headers) -> str:
    """Return the SELECT of batches straight from a reader, which have every column, and a `source_id`."""
    columns = {name: f"f.{name}::VARCHAR" for name in ("instrument", "timeframe", "basis", "source_id")}
    return _select_columns(table, relation, columns | _ts_in_microseconds(table, False), headers)


def scope_filters(scope: Scope) -> list[str]:
    """Return a scope's days and times as conditions. Its instruments and sources only choose segments."""
    filters = []
    for test, day in (("date >=", scope.first_day), ("date <=", scope.last_day)):
        if day is not None:
            filters.append(f"{test} DATE '{date_of(day)}'")
    for test, time_ns in (("unix_ns >=", scope.first_ns), ("unix_ns <=", scope.last_ns)):
        if time_ns is not None:
            filters.append(f"{test} {time_ns}")
    return filters


def _limits_that_cut(scope: Scope, segments: pa.Table) -> Scope:
    """Leave out those of a scope's limits that all the rows of some segments keep anyway."""
    if scope == EVERYTHING:
        return scope
    for name in ("first_day", "first_ns"):
        if getattr(scope, name) is not None and segments[name].to_numpy().min() >= getattr(scope, name):
            scope = replace(scope, **{name: None})
    for name in ("last_day", "last_ns"):
        if getattr(scope, name) is not None and segments[name].to_numpy().max() <= getattr(scope, name):
            scope = replace(scope, **{name: None})
    return scope


def _fill_their_files(segments: pa.Table) -> bool:
    """Tell whether some segments are all that their files have."""
    rows_by_file = dict(zip(segments["path"].to_pylist(), segments["file_rows"].to_pylist(), strict=True))
    return segments["rows"].to_numpy().sum() == sum(rows_by_file.values())


def _select_no_rows(table: StoredTable) -> str:
    nulls = ", ".join(f"NULL::{sql_type(field.type)} AS {identifier(field.name)}" for field in table.schema)
    columns = {"source_id": "NULL::VARCHAR", "ts": "NULL::TIMESTAMPTZ"}
    return _select_columns(table, f"(SELECT {nulls} WHERE false)", columns, {})


def _select_columns(table: StoredTable, relation: str, columns: Mapping[str, str], headers: Headers) -> str:
    """Return the table's columns of a relation. `columns` has the expressions of those that it lacks."""
    constants = _columns_from_headers(table, headers, columns["source_id"])
    expressions = {"unix_ns": "epoch_ns(f.ts)", "format": literal(table.format), **columns, **constants}
    listed = []
    for name in dict.fromkeys([*_COMMON_COLUMNS, *table.names, *constants]):
        expression = expressions.get(name, f"f.{identifier(name)}")
        listed.append(f"{expression} AS {identifier(name)}")
    return f"SELECT {', '.join(listed)} FROM {relation} AS f"


def _columns_from_headers(table: StoredTable, headers: Headers, source_id: str) -> dict[str, str]:
    """Return the expressions of the columns that have one value for each source."""
    if table.constants is None:
        return {}
    by_source = {source: table.constants(header) for source, header in headers.items()}
    columns = {}
    for name, usual in table.constants("{}").items():
        cases = "".join(
            f" WHEN '{source}' THEN {values[name]}"
            for source, values in by_source.items()
            if values[name] != usual
        )
        columns[name] = f"CASE {source_id}{cases} ELSE {usual} END::BIGINT" if cases else f"{usual}::BIGINT"
    return columns


def _ts_in_microseconds(table: StoredTable, fits_a_double: bool) -> dict[str, str]:
    """Return `ts` cut to microseconds, where it is stored finer. A cast would round.

    With either of these, a filter on the result still skips row groups. The first is six times as fast.
    """
    if table.schema.field("ts").type != UTC_NS:
        return {}
    if fits_a_double:
        return {"ts": "to_timestamp(epoch_ns(f.ts) // 1000 / 1e6)"}
    return {"ts": "date_trunc('microsecond', f.ts)"}


def _columns_from_folders(table: StoredTable, unspelled: list[str | None]) -> dict[str, str]:
    """Return the partition columns from each path, with the symbols that a folder does not spell."""

    def folder_value(key: str) -> str:
        return f"substr(parse_path(f.filename)[{_FOLDER_PLACES[key]}], {len(key) + 2})"

    columns = {key: f"url_decode({folder_value(key)})::{_FOLDER_TYPES[key]}" for key in table.path_columns}
    if unspelled:
        cases = " ".join(
            f"WHEN {literal(paths.folder_value(symbol))} THEN {nullable(symbol)}" for symbol in unspelled
        )
        columns["instrument"] = f"CASE {folder_value('instrument')} {cases} ELSE {columns['instrument']} END"
    return columns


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
