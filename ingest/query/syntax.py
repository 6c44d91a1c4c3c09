"""A query as DuckDB parses it. Such trees differ between its releases, so expect any key to be absent."""

import json
import re
from collections.abc import Iterator
from typing import Any

import duckdb

from ingest.query.definitions import literal

Node = dict[str, Any]
UNEXPECTED = (duckdb.Error, KeyError, TypeError, RecursionError)
"""What a tree of another shape raises."""


def parse(connection: duckdb.DuckDBPyConnection, query: str) -> list[Node]:
    """Its statements, or none unless they are all SELECTs."""
    return json.loads(serialised(connection, query)).get("statements", [])


def serialised(connection: duckdb.DuckDBPyConnection, query: str) -> str:
    return connection.execute(f"SELECT json_serialize_sql({literal(query)})").fetchall()[0][0]


def is_plain(node: Node) -> bool:
    """Whether it is a SELECT of one table, with no clause but WHERE."""
    table = node.get("from_table", {})
    return (
        node["type"] == "SELECT_NODE"
        and table["type"] == "BASE_TABLE"
        and not any(table.get(key) for key in ("sample", "column_name_alias", "at_clause", "catalog_name"))
        and not any(
            node.get(key)
            for key in ("modifiers", "group_expressions", "group_sets", "having", "qualify", "sample")
        )
        and not node["cte_map"].get("map")
        and node["aggregate_handling"] == "STANDARD_HANDLING"
    )


def spell(connection: duckdb.DuckDBPyConnection, statement: Node) -> str:
    tree = literal(json.dumps({"statements": [statement]}))
    return connection.execute(f"SELECT json_deserialize_sql({tree})").fetchall()[0][0]


def spell_expression(connection: duckdb.DuckDBPyConnection, expression: Node) -> str:
    (statement,) = parse(connection, "SELECT 1")
    statement["node"]["select_list"] = [expression | {"alias": ""}]
    return spell(connection, statement).removeprefix("SELECT ")


def walk(node: Any) -> Iterator[Node]:
    pending = [node]
    while pending:
        node = pending.pop()
        if isinstance(node, dict):
            yield node
            pending += node.values()
        elif isinstance(node, list):
            pending += node


def text_of(node: Node) -> str | None:
    """The value of a string constant."""
    constant = node.get("literal", {}) if node.get("class") == "CONSTANT" else {}
    return constant["text"] if constant.get("kind") == "STRING" else None


def is_finished(text: str) -> bool:
    """Whether it ends with a semicolon that is in no quote or comment."""
    bare = re.sub(r"""'[^']*'|"[^"]*"|\$\$.*?\$\$|--[^\n]*|/\*.*?\*/""", " ", text, flags=re.DOTALL)
    return bare.rstrip().endswith(";") and not re.search(r"""['"]|/\*|\$\$""", bare)


def without_its_end(text: str) -> str:
    """Up to the closing semicolon. DuckDB pastes a query's text into others, and trips on a comment there."""
    spelled = text.encode(errors="surrogatepass")
    end = len(spelled)
    for place, kind in reversed(duckdb.tokenize(text)) if ";" in text else ():
        if spelled[place : place + 1] == b";":
            end = place
        elif kind != duckdb.token_type.comment:
            break
    return spelled[:end].decode(errors="surrogatepass")
