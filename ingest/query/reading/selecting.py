"""A query that only picks columns, instruments and times of one view needs no query engine."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import pyarrow as pa

from ingest.query.planning import syntax
from ingest.query.planning.conditions import ConditionReader, FilteredTable
from ingest.query.planning.plan import QueryPlan, ViewPlan
from ingest.query.planning.selects import Select
from ingest.query.reading.arrow_reader import ArrowReader, can_read
from ingest.query.reading.runs import PlannedFile, planned_files
from ingest.query.reading.schemas import view_schema
from ingest.query.reading.small_files import SMALL_REQUEST_ROWS, is_small
from ingest.query.session import Session

_FEW_SEGMENTS = 32
"""For more, DuckDB's threads make up for the time that it takes to start, unless the files are remembered."""
_MOST_SEGMENTS = 4096


@dataclass(frozen=True)
class ArrowRead:
    """The names of a query's columns, and what reads all its rows."""

    columns: list[str]
    read: Callable[[], pa.Table]


def plan_arrow_read(
    session: Session, select: Select, plan: QueryPlan, reader: ConditionReader
) -> ArrowRead | None:
    """Return a quicker way to a query's whole answer, if there is one."""
    view_plan = None
    with suppress(*syntax.UNEXPECTED):
        view_plan = _as_view_plan(session, select, plan, reader)
    if view_plan is None or view_plan.segments.num_rows > _MOST_SEGMENTS:
        return None
    lake = session.lake
    files = planned_files(view_plan)
    schema = view_schema(session, view_plan.view, view_plan.columns)
    if not can_read(lake.tables, files, schema.names):
        return None
    is_small_request = sum(file.first.file_rows for file in files) <= SMALL_REQUEST_ROWS
    if not _is_quicker(session, files, is_small_request):
        return None
    verifies = session.checks.is_required or lake.verify is not False
    # Whoever asks to verify means the files as they are now.
    remembers = is_small_request and not session.checks.is_required

    def read() -> pa.Table:
        arrow_reader = ArrowReader(lake, schema, view_plan.scope, verifies=verifies, remembers=remembers)
        return pa.Table.from_batches(arrow_reader.batches(files), schema)

    return ArrowRead(schema.names, read)


def _is_quicker(session: Session, files: list[PlannedFile], is_small_request: bool) -> bool:
    lake = session.lake
    can_be_remembered = is_small_request and all(map(is_small, files))
    if not lake.root.is_local:  # Of a large file, DuckDB asks a server for only the wanted columns.
        return can_be_remembered
    if sum(len(file.segments) for file in files) <= _FEW_SEGMENTS:
        return True
    # Decoding many files here pays only if they are asked for again. Those that were read have been verified.
    were_read = lake.verify is False or all(file.first.path in lake.cache.verified_files for file in files)
    return can_be_remembered and were_read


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
