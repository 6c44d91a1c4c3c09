"""A query that only picks columns, instruments and days of one view needs no query engine."""

from collections.abc import Callable
from dataclasses import dataclass

import pyarrow as pa

from ingest.common.scope import Scope
from ingest.query import pruning, syntax
from ingest.query.definitions import market_views
from ingest.query.ordering import entries
from ingest.query.session import Session

_FEW_FILES = 32
"""For more, DuckDB's threads make up for the time that it takes to start."""


@dataclass(frozen=True)
class Picked:
    columns: list[str]
    read: Callable[[], pa.Table]


def picked(session: Session, tree: syntax.Node, scope: Scope) -> Picked | None:
    node = tree["node"]
    if not session.root.is_local or not syntax.is_plain(node):  # a server is asked for only some columns
        return None
    view, asked = node["from_table"]["table_name"].lower(), pruning.exact_scope(node)
    if asked is None or (view not in market_views() and view not in session.views.tables):
        return None
    if (names := _columns(node["select_list"], session.schema(view).names)) is None:
        return None
    files = session.note_reading(view, scope & asked, asked)
    if files.num_rows > _FEW_FILES or (direct := session.direct(view, files, names, scope & asked)) is None:
        return None
    return Picked(names, lambda: pa.Table.from_batches(direct.batches(entries(files)), direct.schema))


def _columns(items: list[syntax.Node], known: list[str]) -> list[str] | None:
    """`*`, or some of the view's columns as it spells them."""
    if len(items) == 1 and items[0]["class"] == "STAR":
        changes = (
            value for key, value in items[0].items() if key not in ("class", "type") and "location" not in key
        )
        return None if any(changes) else known
    if any(
        item["class"] != "COLUMN_REF" or item["alias"] or len(item["column_names"]) != 1 for item in items
    ):
        return None
    names = [item["column_names"][0] for item in items]
    return names if set(names) <= set(known) and len(set(names)) == len(names) else None
