"""A query that only picks columns, instruments and times of one view needs no query engine."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import pyarrow as pa

from ingest.query.planning import syntax
from ingest.query.planning.conditions import ConditionReader, FilteredTable
from ingest.query.planning.plan import QueryPlan, ViewPlan
from ingest.query.planning.selects import Select
from ingest.query.reading.direct import arrow_reader
from ingest.query.reading.ordering import entries
from ingest.query.reading.schemas import view_schema
from ingest.query.session import Session

_FEW_SEGMENTS = 32
"""For more, DuckDB's threads make up for the time that it takes to start."""


@dataclass(frozen=True)
class ArrowRead:
    columns: list[str]
    read: Callable[[], pa.Table]


def plan_arrow_read(
    session: Session, select: Select, plan: QueryPlan, reader: ConditionReader
) -> ArrowRead | None:
    """Return a quicker way to a query's whole answer, if there is one."""
    view_plan = None
    if session.lake.root.is_local:  # DuckDB asks a server for only the columns that are wanted.
        with suppress(*syntax.UNEXPECTED):
            view_plan = _as_view_plan(session, select, plan, reader)
    if view_plan is None or view_plan.segments.num_rows > _FEW_SEGMENTS:
        return None
    direct = arrow_reader(session, view_plan)
    if direct is None:
        return None
    files = entries(view_plan.segments)
    return ArrowRead(direct.schema.names, lambda: pa.Table.from_batches(direct.batches(files), direct.schema))


def _as_view_plan(
    session: Session, select: Select, plan: QueryPlan, reader: ConditionReader
) -> ViewPlan | None:
    """Return the plan that gives exactly a query's rows and columns, if the query is that simple."""
    node = select.tree["node"]
    has_its_parameters = select.parameter_names == set(reader.constants.parameter_names)
    if not has_its_parameters or not syntax.is_plain(node):
        return None
    table = node["from_table"]
    view = table["table_name"].lower()
    if view not in plan.views:
        return None
    limit = reader.limit(node.get("where_clause"), FilteredTable((table["alias"] or view).lower(), True))
    columns = _plain_columns(node["select_list"], view_schema(session, view).names)
    if columns is None or not limit.is_exact:
        return None
    return replace(plan.views[view], scope=plan.scope & limit.scope, columns=tuple(columns))


def _plain_columns(items: list[syntax.Node], view_columns: list[str]) -> list[str] | None:
    """Return the names in a select list that is `*`, or some of the view's columns as it spells them."""
    if len(items) == 1 and items[0]["class"] == "STAR":
        changes = (
            value for key, value in items[0].items() if key not in ("class", "type") and "location" not in key
        )
        return None if any(changes) else view_columns
    if any(
        item["class"] != "COLUMN_REF" or item["alias"] or len(item["column_names"]) != 1 for item in items
    ):
        return None
    names = [item["column_names"][0] for item in items]
    return names if set(names) <= set(view_columns) and len(set(names)) == len(names) else None
