"""The CREATE statements for the views and macros that a query needs, over the lake as it is."""

import json
import re
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property

import pyarrow as pa

from ingest.common.scope import Scope
from ingest.common.storage import Location
from ingest.common.tables import StoredTable
from ingest.lake.catalog import Catalog
from ingest.lake.series import feeding
from ingest.lake.snapshot import rows_with, within
from ingest.query.definitions import (
    CATALOG_VIEWS,
    TABLE_MACROS,
    definitions,
    identifier,
    literal,
    market_views,
    words,
)
from ingest.query.scans import scan_files, sql_type


def union(view: str, scans: Mapping[str, str], native: bool = False) -> str:
    """A market view, from the scan of each stored table that feeds it."""
    known = definitions()
    columns = known.market[view]
    nulls = ", ".join(f"NULL::{kind} AS {identifier(name)}" for name, kind in columns.items())
    parts = [f"SELECT {nulls} WHERE false"]
    wanted = "|".join([*columns, *(["native_.*"] if native else [])])
    for table, scan in scans.items():
        part = _with(table, stored(table, scan), known.selects[f"{view}_from_{table}"])
        parts.append(f"SELECT COLUMNS('^(?:{wanted})$') FROM ({part})")
    typed = ", ".join(f"{identifier(name)}::{kind} AS {identifier(name)}" for name, kind in columns.items())
    return f"SELECT * REPLACE ({typed}) FROM (\n" + "\nUNION ALL BY NAME\n".join(parts) + ")"


def stored(table: str, scan: str) -> str:
    """A stored table's view: its scan, with any columns that its format's SQL adds."""
    select = definitions().selects.get(table)
    return _with("stored_rows", scan, select) if select else scan


def _with(name: str, relation: str, select: str) -> str:
    return f"WITH {name} AS NOT MATERIALIZED ({relation})\n{select}"


def macro(name: str) -> str:
    return f"CREATE OR REPLACE MACRO {name}{definitions().macros[name]}"


def as_values(rows: pa.Table) -> str:
    """A table spelled out in SQL, for a client that has no ticklake."""
    records = rows.to_pylist(maps_as_pydicts="strict")
    row = ", ".join(f"{identifier(field.name)} {sql_type(field.type)}" for field in rows.schema)
    return f"SELECT unnest({literal(json.dumps(records))}::JSON::STRUCT({row})[], max_depth := 2)"


class Views:
    def __init__(
        self,
        open_catalog: Callable[[], Catalog],
        tables: Mapping[str, StoredTable],
        lend: Callable[[pa.Table], str] = as_values,
    ) -> None:
        """`lend` gives a SELECT for a table in memory."""
        self._open_catalog, self.tables, self._lend = open_catalog, tables, lend
        self.read: dict[str, pa.Table] = {}
        """The files behind each market view that has been set up."""
        self.public = [*market_views(), *CATALOG_VIEWS, *TABLE_MACROS, *tables]

    @cached_property
    def catalog(self) -> Catalog:
        """Read once, and only for a query that names a view."""
        return self._open_catalog()

    def statements(self, needs: Mapping[str, Scope]) -> list[str]:
        """Define these names, each for at least its scope, after whatever they use."""
        scopes: dict[str, Scope] = {}

        def visit(name: str, scope: Scope) -> None:
            for used in self._uses(name):
                visit(used, scope)
            scopes[name] = scopes.get(name, scope) | scope

        for name, scope in needs.items():
            visit(name, scope)
        return [self._statement(name, scope) for name, scope in scopes.items()]

    def _uses(self, name: str) -> Iterable[str]:
        known = definitions()
        if name in known.macros:
            names = {*known.macros, *known.market, "_files"}
            return sorted(words(re.sub("'[^']*'", "", known.macros[name])) & names - {name})
        texts = [
            text for part, text in known.selects.items() if part == name or part.startswith(f"{name}_from_")
        ]
        return sorted(words(" ".join(texts)) & {macro for macro in known.macros if macro.startswith("_")})

    def _statement(self, name: str, scope: Scope) -> str:
        if name in definitions().macros:
            return macro(name)
        return f"CREATE OR REPLACE VIEW {name} AS\n{self.select(name, scope)}"

    def helpers(self, name: str) -> list[str]:
        """The statements that `select(name)` relies on."""
        return self.statements(dict.fromkeys(self._uses(name), Scope()))

    def files(self, name: str, scope: Scope) -> pa.Table:
        """The files behind a market view or a stored table."""
        files = self.catalog.snapshot.files
        if name in self.tables:
            return rows_with(within(files, scope), "table", [name])
        return feeding(files, self.tables, name, scope)

    def select(self, name: str, scope: Scope, native: bool = False) -> str:
        if name.startswith("_"):
            scope = scope.all_time
        if name in (*CATALOG_VIEWS, "_files"):
            return self._catalog_view(name, scope)
        files, root = self.files(name, scope), self.catalog.root
        if name in self.tables:
            return stored(name, scan_files(root, self.tables[name], files, scope))
        if not name.startswith("_"):
            self.read[name] = files
        scans = {
            table: scan_files(root, self.tables[table], rows_with(files, "table", [table]), scope)
            for table in sorted(files["table"].unique().to_pylist())
        }
        return union(name, scans, native)

    def _catalog_view(self, name: str, scope: Scope) -> str:
        snapshot, select = self.catalog.snapshot, definitions().selects[name]
        if name != "sources":
            return _with("catalog_files", self._lend(within(snapshot.files, scope)), select)
        sources = snapshot.sources
        if scope != Scope():
            sources = rows_with(sources, "source_id", within(snapshot.files, scope)["source_id"].to_pylist())
        return _with("catalog_sources", self._lend(sources), select)


def script(root: Location, tables: Mapping[str, StoredTable], scope: Scope) -> str:
    """Every view and macro, for a DuckDB client that has no ticklake."""
    catalog = Catalog(root)
    catalog.require()
    views = Views(lambda: catalog, tables)
    statements = ["SET TimeZone = 'UTC'", *views.statements(dict.fromkeys(views.public, scope))]
    head = "-- The views of a ticklake lake as it is now. Make them again after it changes or moves.\n"
    return head + "".join(f"\n{statement};\n" for statement in statements)
