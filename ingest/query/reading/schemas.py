"""The Arrow schema that DuckDB gives a market view or a stored table. It is the same for every lake."""

from collections.abc import Sequence

import pyarrow as pa

from ingest.common.scope import NOTHING
from ingest.query.session import Database, Session
from ingest.query.sql_text import identifier

_SCHEMAS: dict[str, pa.Schema] = {}


def view_schema(session: Session, view: str, columns: Sequence[str] | None = None) -> pa.Schema:
    """Return the schema of a view, or of some of its columns."""
    if view not in _SCHEMAS:
        _SCHEMAS[view] = _ask_duckdb(session, view, "*")
    schema = _SCHEMAS[view]
    if not columns:
        return schema
    if set(columns) <= set(schema.names):
        return pa.schema(map(schema.field, columns))
    # DuckDB takes names in any letter case, and suggests one for a name that it does not know.
    return _ask_duckdb(session, view, ", ".join(map(identifier, columns)))


def _ask_duckdb(session: Session, view: str, columns: str) -> pa.Schema:
    aside = Session(session.planner, Database.SHARED)
    aside.define_macros_of(view)
    no_rows = aside.select_of(session.planner.plan_view(view, NOTHING))
    return aside.table(f"SELECT {columns} FROM ({no_rows})").schema
