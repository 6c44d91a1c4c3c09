"""Turn a plan into the SELECTs of its views, and the statements that create them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import pyarrow as pa

from ingest.common.scope import Scope
from ingest.lake.catalog.entry_tables import rows_with
from ingest.query.planning.plan import QueryPlan, ViewPlan
from ingest.query.planning.planner import Planner
from ingest.query.sql_text import identifier, with_table
from ingest.query.views.access import Access
from ingest.query.views.catalog_views import select_catalog_view
from ingest.query.views.definitions import CATALOG_VIEWS, definitions
from ingest.query.views.scans import Scan

_SCRIPT_HEAD = "-- The views of a ticklake lake as it is now. Make them again after it changes or moves.\n"


class Definition(NamedTuple):
    """One view or macro."""

    name: str
    kind: Literal["VIEW", "MACRO"]
    body: str
    """What follows the name in its CREATE statement."""

    def create(self, is_temporary: bool = False) -> str:
        return f"CREATE OR REPLACE {'TEMP ' if is_temporary else ''}{self.kind} {self.name}{self.body}"

    def drop(self, database: str) -> str:
        kind = "MACRO TABLE" if self.kind == "MACRO" and " AS TABLE" in self.body else self.kind
        return f"DROP {kind} IF EXISTS {database}.main.{self.name}"


def macro_definition(name: str) -> Definition:
    """Return a macro of sql/, which is the same for every lake."""
    return Definition(name, "MACRO", definitions().macros[name])


@dataclass(frozen=True)
class ViewWriter:
    """Writes the SQL for the plans of one version of a lake."""

    planner: Planner
    access: Access

    def definition(self, plan: QueryPlan, name: str) -> Definition:
        """Return what defines one of a plan's names."""
        if name in plan.rewrites:
            return Definition(name, "MACRO", plan.rewrites[name].body)
        if name in definitions().macros and name not in plan.views:
            return macro_definition(name)
        if name in plan.views:
            select = self.select(plan.views[name])
        else:
            select = select_catalog_view(self.planner, self.access, name, _scope_of_catalog_view(plan, name))
        if name.startswith("_"):  # As a view, SHOW TABLES would list it.
            return Definition(name, "MACRO", f"() AS TABLE\n{select}")
        return Definition(name, "VIEW", f" AS\n{select}")

    def select(self, plan: ViewPlan, native: bool = False) -> str:
        """Return the SELECT of all the columns of a view. With `native`, it has the `native_` ones too."""
        if plan.view in self.planner.tables:
            return stored_table_view(plan.view, self._scan(plan.view, plan.segments, plan.scope))
        scans = {
            table: self._scan(table, rows_with(plan.segments, "table", [table]), plan.scope)
            for table in sorted(plan.segments["table"].unique().to_pylist())
        }
        return market_view(plan.view, scans, native)

    def _scan(self, table_name: str, segments: pa.Table, scope: Scope) -> str:
        table = self.planner.tables[table_name]
        headers = {}
        if table.constants and segments.num_rows:
            source_ids = segments["source_id"].unique().to_pylist()
            sources = rows_with(self.planner.snapshot.sources, "source_id", source_ids)
            headers = dict(zip(sources["source_id"].to_pylist(), sources["header"].to_pylist(), strict=True))
        return Scan(self.access, self.planner.version, table, scope, headers).select(segments)

    def script(self, plan: QueryPlan) -> str:
        """Return the statements that create all of a plan's names, as the text of a file."""
        statements = [
            "SET TimeZone = 'UTC'",
            *(self.definition(plan, name).create() for name in plan.names_to_define()),
        ]
        return _SCRIPT_HEAD + "".join(f"\n{statement};\n" for statement in statements)


def _scope_of_catalog_view(plan: QueryPlan, name: str) -> Scope:
    if name in CATALOG_VIEWS:  # They sum over files, so leaving some out would change the rows that remain.
        return plan.scope
    return plan.scope & replace(plan.names[name], sources=None, formats=None)


def market_view(view: str, scans: Mapping[str, str], native: bool = False) -> str:
    """Return the SELECT of a market view, given the scan of each stored table that feeds it."""
    columns = definitions().market[view]
    nulls = ", ".join(f"NULL::{kind} AS {identifier(name)}" for name, kind in columns.items())
    parts = [f"SELECT {nulls} WHERE false"]
    kept_names = "|".join([*columns, "native_.*"] if native else columns)
    for table, scan in scans.items():
        select = definitions().selects[f"{view}_from_{table}"]
        part = with_table(table, stored_table_view(table, scan), select)
        parts.append(f"SELECT COLUMNS('^(?:{kept_names})$') FROM ({part})")
    typed = ", ".join(f"{identifier(name)}::{kind} AS {identifier(name)}" for name, kind in columns.items())
    return f"SELECT * REPLACE ({typed}) FROM (\n" + "\nUNION ALL BY NAME\n".join(parts) + ")"


def stored_table_view(table: str, scan: str) -> str:
    """Return a stored table's scan with any columns that its format's SQL adds."""
    select = definitions().selects.get(table)
    return with_table("stored_rows", scan, select) if select else scan
