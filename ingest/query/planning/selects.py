"""One parsed SELECT: the tables, table functions and parameters that it names."""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import duckdb

from ingest.query.planning import syntax
from ingest.query.planning.syntax import Node
from ingest.query.views.definitions import TABLE_MACROS

MOST_REMEMBERED = 256
# Table functions that cannot reach a view.
_SELF_CONTAINED = frozenset(
    {"range", "generate_series", "unnest", "glob", "json_each", "read_parquet"}
    | {f"read_{kind}{ending}" for kind in ("csv", "json", "ndjson") for ending in ("", "_auto")}
)
_POSITIONAL_ARGUMENTS = {
    "book": ("symbol", "moment"),
    "books": ("symbol", "every"),
    "ohlcv": ("symbol", "width"),
    "ohlcv_all": ("width",),
}


class MacroCall(NamedTuple):
    """A call of one of ticklake's table macros, such as ohlcv()."""

    name: str
    arguments: dict[str, Node]
    """By name. A further argument that is given by position has its number, as text."""
    table: Node
    """Its place in the FROM clause."""


@dataclass(frozen=True, eq=False)
class Select:
    """The tree is shared between calls, so nothing may change it."""

    tree: Node

    @cached_property
    def _nodes(self) -> list[Node]:
        return list(syntax.walk(self.tree))

    def _of_type(self, kind: str) -> list[Node]:
        return [node for node in self._nodes if node.get("type") == kind]

    @cached_property
    def tables(self) -> list[Node]:
        return self._of_type("BASE_TABLE")

    @cached_property
    def filtered_selects(self) -> list[Node]:
        """The SELECTs in it whose WHERE sees every row. A sample is drawn before that."""
        selects = self._of_type("SELECT_NODE")
        return [node for node in selects if node.get("where_clause") and not node.get("sample")]

    @cached_property
    def macro_calls(self) -> list[MacroCall]:
        calls = []
        for table in self._of_type("TABLE_FUNCTION"):
            name = table["function"]["function_name"].lower()
            if name in TABLE_MACROS:
                calls.append(MacroCall(name, _named_arguments(name, table["function"]), table))
        return calls

    @cached_property
    def cte_names(self) -> set[str]:
        entries = (entry for node in self._nodes for entry in node.get("cte_map", {}).get("map", ()))
        return {entry["key"].lower() for entry in entries}

    @cached_property
    def function_names(self) -> set[str]:
        return {node["function_name"].lower() for node in self._nodes if "function_name" in node}

    @cached_property
    def parameter_names(self) -> set[str]:
        return {node["identifier"].lower() for node in self._of_type("VALUE_PARAMETER")}

    @cached_property
    def names_the_database(self) -> bool:
        """Whether a table is named as in `memory.main.trades`, which a temporary view does not answer to."""
        return any("memory" in _qualifiers(table) for table in self.tables)

    @property
    def only_describes(self) -> bool:
        return self.tree["node"].get("from_table", {}).get("show_type") == "DESCRIBE"

    @cached_property
    def _has_only_plain_tables(self) -> bool:
        functions = {table["function"]["function_name"].lower() for table in self._of_type("TABLE_FUNCTION")}
        return (
            functions <= _SELF_CONTAINED.union(TABLE_MACROS)
            and all(node.get("query") for node in self._of_type("SHOW_REF"))
            and all(_qualifiers(table) <= {"", "main", "memory"} for table in self.tables)
        )

    def says_what_it_reads(self, table_names: Collection[str], opaque_names: Collection[str] = ()) -> bool:
        """Tell whether it can reach a view of the lake only by naming it.

        `table_names` are those of the lake's views and of the user's tables. Any other may be a view of the
        user's, which may read anything. `opaque_names` are the user's views and macros. Such a name counts
        even if a CTE has it too, since a CTE covers only a part of the query.
        """
        names = {table["table_name"].lower() for table in self.tables}
        if not self._has_only_plain_tables or not (names | self.function_names).isdisjoint(opaque_names):
            return False
        # A file's name has a dot.
        return all(name in table_names or name in self.cte_names or "." in name for name in names)


def _qualifiers(table: Node) -> set[str]:
    return {table["schema_name"].lower(), table.get("catalog_name", "").lower()}


def _named_arguments(macro: str, function: Node) -> dict[str, Node]:
    positional = dict(enumerate(_POSITIONAL_ARGUMENTS[macro]))
    return {
        argument["name"].lower() or positional.get(place, str(place)): argument["expression"]
        for place, argument in enumerate(function.get("arguments", ()))
    }


_PARSED: dict[str, Select | None] = {}


def parse_select(connect: Callable[[], duckdb.DuckDBPyConnection], query: str) -> Select | None:
    """Return None unless a query is one SELECT. It connects only for a query that it has not seen lately."""
    with suppress(KeyError):
        return _PARSED[query]
    try:
        trees = syntax.parse(connect(), query)
    except syntax.UNEXPECTED:
        return None
    if len(_PARSED) >= MOST_REMEMBERED:
        _PARSED.clear()
    select = _PARSED[query] = Select(trees[0]) if len(trees) == 1 else None
    return select
