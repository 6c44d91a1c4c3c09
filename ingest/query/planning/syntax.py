"""A query as DuckDB parses it. Such trees differ between its releases, so expect any key to be absent."""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

import duckdb

from ingest.query.sql_text import literal

Node = dict[str, Any]
UNEXPECTED = (duckdb.Error, KeyError, TypeError, RecursionError)
"""What a tree of another shape raises."""

_QUOTE_OR_COMMENT = re.compile(r"""'[^']*'|"[^"]*"|\$\$.*?\$\$|--[^\n]*|/\*.*?\*/""", re.DOTALL)
_OPENING_MARK = re.compile(r"""['"]|/\*|\$\$""")
_LEADING_COMMENTS = r"(?:\s+|--[^\n]*\n|/\*.*?\*/)*+"
_NAME = r"""(?:[\w.]|"[^"]*")+"""
# Statements that read nothing but through one SELECT. DuckDB gives no tree for them.
_AROUND_A_SELECT = [
    re.compile(_LEADING_COMMENTS + pattern, re.IGNORECASE | re.DOTALL)
    for pattern in (
        rf"CREATE\s+(?:OR\s+REPLACE\s+)?(?:TEMP\w*\s+)?TABLE\s+(?:IF\s+NOT\s+EXISTS\s+)?{_NAME}\s+AS\b(.*)",
        rf"INSERT\s+INTO\s+{_NAME}\s+(?:BY\s+NAME\s+)?(.*)",
        r"COPY\s*\((.*)\)\s*TO\s+'[^']*'\s*(?:\([\w\s,']*\))?\s*",
        r"EXPLAIN\s+(?:ANALYZE\s+)?(.*)",
    )
]


def parse(connection: duckdb.DuckDBPyConnection, query: str) -> list[Node]:
    """Return the trees of a query's statements, or none unless they are all SELECTs."""
    ((text,),) = connection.execute(f"SELECT json_serialize_sql({literal(query)})").fetchall()
    return json.loads(text).get("statements", [])


def select_within(statement: str) -> str:
    """Return the SELECT of a CREATE TABLE, INSERT, COPY or EXPLAIN, and any other statement as it is."""
    for pattern in _AROUND_A_SELECT:
        match = pattern.fullmatch(statement)
        if match:
            return match[1]
    return statement


def is_plain(node: Node) -> bool:
    """Tell whether a node is a SELECT of one table, with no clause but WHERE."""
    table = node.get("from_table", {})
    other_clauses = ("modifiers", "group_expressions", "group_sets", "having", "qualify", "sample")
    return (
        node["type"] == "SELECT_NODE"
        and table["type"] == "BASE_TABLE"
        and not any(table.get(key) for key in ("sample", "column_name_alias", "at_clause", "catalog_name"))
        and not any(node.get(key) for key in other_clauses)
        and not node["cte_map"].get("map")
        and node["aggregate_handling"] == "STANDARD_HANDLING"
    )


def spell(connection: duckdb.DuckDBPyConnection, statement: Node) -> str:
    """Turn a statement's tree back into SQL."""
    tree = literal(json.dumps({"statements": [statement]}))
    ((text,),) = connection.execute(f"SELECT json_deserialize_sql({tree})").fetchall()
    return text


def spell_expressions(connection: duckdb.DuckDBPyConnection, expressions: Sequence[Node]) -> str:
    """Turn the trees of some expressions back into SQL, with commas between."""
    select = {
        "type": "SELECT_NODE",
        "cte_map": {"map": []},
        "select_list": [expression | {"alias": ""} for expression in expressions],
        "from_table": {"type": "EMPTY"},
        "aggregate_handling": "STANDARD_HANDLING",
    }
    return spell(connection, {"node": select}).removeprefix("SELECT ")


def walk(tree: Any) -> Iterator[Node]:
    """Yield every node of a tree, or of a list of trees."""
    pending = [tree]
    while pending:
        item = pending.pop()
        if isinstance(item, dict):
            yield item
            pending += item.values()
        elif isinstance(item, list):
            pending += item


def text_of(node: Node) -> str | None:
    """Return the value of a string constant, and None for any other node."""
    constant = node.get("literal", {}) if node.get("class") == "CONSTANT" else {}
    return constant["text"] if constant.get("kind") == "STRING" else None


def conjuncts(condition: Node | None) -> list[Node]:
    """Return the conditions that AND joins."""
    if not condition:
        return []
    return condition["children"] if condition["type"] == "CONJUNCTION_AND" else [condition]


def is_finished(text: str) -> bool:
    """Tell whether SQL ends with a semicolon that is in no quote or comment."""
    bare = _QUOTE_OR_COMMENT.sub(" ", text)
    return bare.rstrip().endswith(";") and not _OPENING_MARK.search(bare)


def without_its_end(text: str) -> str:
    """Cut off the closing semicolon. DuckDB pastes a query into others, and trips on what follows it."""
    if ";" not in text:
        return text
    encoded = text.encode(errors="surrogatepass")  # A token's place is counted in bytes.
    end = len(encoded)
    for place, kind in reversed(duckdb.tokenize(text)):
        if encoded[place : place + 1] == b";":
            end = place
        elif kind != duckdb.token_type.comment:
            break
    return encoded[:end].decode(errors="surrogatepass")
