"""Find which rows of each view a SELECT can touch, so that the view need list only their files.

This is only ever a short cut. The query still applies its own conditions, and whatever is not understood here
gets the whole lake.
"""

from collections.abc import Collection, Iterator
from contextlib import suppress

from ingest.common.scope import EVERYTHING, NOTHING, Scope
from ingest.query.planning import syntax
from ingest.query.planning.conditions import ConditionReader, FilteredTable
from ingest.query.planning.constants import Constants
from ingest.query.planning.selects import MacroCall, Select
from ingest.query.planning.syntax import Node
from ingest.query.views.definitions import CATALOG_VIEWS

_SHARED_COLUMNS = ("instrument", "date")


def scopes_read(select: Select, lake_names: Collection[str], reader: ConditionReader) -> dict[str, Scope]:
    """Return each of the lake's names that a SELECT reads, with a scope that holds every use of it."""
    limits: dict[int, Scope] = {}
    for node in select.filtered_selects:
        with suppress(*syntax.UNEXPECTED):
            limits |= _limits_of_one_select(select, node, lake_names, reader)

    uses = [(table["table_name"].lower(), limits.get(id(table), EVERYTHING)) for table in select.tables]
    for call in select.macro_calls:
        # A macro works on each instrument apart, but may need rows of other times than it gives.
        instruments = limits.get(id(call.table), EVERYTHING).instruments
        uses.append((call.name, _scope_of_arguments(call, reader.constants) & Scope(instruments)))

    scopes: dict[str, Scope] = {}
    for name, scope in uses:
        if name in lake_names:
            scopes[name] = scopes.get(name, scope) | scope
    return dict.fromkeys(scopes, NOTHING) if select.only_describes else scopes


def _scope_of_arguments(call: MacroCall, constants: Constants) -> Scope:
    source = constants.text(call.arguments["source"]) if "source" in call.arguments else None
    scope = Scope(sources=None if source is None else frozenset([source]))
    if "symbol" not in call.arguments or not constants.compares_text_exactly:
        return scope
    value = constants.value(call.arguments["symbol"])
    symbols = value if isinstance(value, list) else [value]
    return scope & Scope(frozenset(symbols)) if all(isinstance(symbol, str) for symbol in symbols) else scope


def _limits_of_one_select(
    select: Select, node: Node, lake_names: Collection[str], reader: ConditionReader
) -> dict[int, Scope]:
    """Return what one SELECT's WHERE leaves of each of its tables, by the id of the table's node."""

    def is_view_of_rows(table: Node) -> bool:
        name = table.get("table_name", "").lower()
        return name in lake_names and name not in select.cte_names and name not in CATALOG_VIEWS

    def gives_bars(table: Node) -> bool:
        return any(call.table is table and call.name.startswith("ohlcv") for call in select.macro_calls)

    from_clause = node["from_table"]
    limits = {}
    for table in _filterable_tables(from_clause):
        if is_view_of_rows(table) or gives_bars(table):
            # A bare name is the first table's, or else is ambiguous, or is a column that the join equates.
            filtered = FilteredTable(_name_in_query(table), table is _first_table(from_clause))
            limits[id(table)] = reader.limit(node["where_clause"], filtered).scope

    joins_two_views = _is_join_of_two_tables(from_clause) and all(map(is_view_of_rows, _sides(from_clause)))
    # With a collation, an instrument also joins those that are spelled otherwise.
    if joins_two_views and reader.constants.compares_text_exactly:
        left, right = map(id, _sides(from_clause))
        both = limits[left] & limits.get(right, EVERYTHING)
        shared = _scope_of_columns(both, _equated_columns(from_clause))
        limits[left] &= shared
        limits[right] = limits.get(right, EVERYTHING) & shared
    return limits


def _name_in_query(table: Node) -> str:
    return (table["alias"] or table.get("table_name") or table["function"]["function_name"]).lower()


def _first_table(table: Node) -> Node:
    return _first_table(table["left"]) if table["type"] == "JOIN" else table


def _sides(join: Node) -> tuple[Node, Node]:
    return join["left"], join["right"]


def _filterable_tables(table: Node) -> Iterator[Node]:
    """Yield the tables whose rows can be filtered before the joins with the same result as after them."""
    if table.get("sample") or table.get("column_name_alias"):
        return
    is_unnumbered_call = table.get("with_ordinality") == "WITHOUT_ORDINALITY"
    if table["type"] == "BASE_TABLE" or is_unnumbered_call:
        yield table
    elif table["type"] == "JOIN" and not table["alias"] and table["ref_type"] in ("REGULAR", "CROSS", "ASOF"):
        if table["join_type"] in ("INNER", "LEFT", "SEMI", "ANTI"):
            yield from _filterable_tables(table["left"])
        # An ASOF join would find another row if the nearest were left out.
        if table["join_type"] == "INNER" and table["ref_type"] != "ASOF":
            yield from _filterable_tables(table["right"])


def _is_join_of_two_tables(join: Node) -> bool:
    return (
        join["type"] == "JOIN"
        and not (join["alias"] or join.get("sample"))
        and join["ref_type"] in ("REGULAR", "ASOF")
        and join["join_type"] in ("INNER", "LEFT")
        and all(side["type"] == "BASE_TABLE" and list(_filterable_tables(side)) for side in _sides(join))
    )


def _equated_columns(join: Node) -> set[str]:
    """Return the columns that have the same value on both sides of every pair of joined rows."""
    using = [name.lower() for name in join["using_columns"]]
    equated = set(using[:-1] if join["ref_type"] == "ASOF" else using)  # ASOF compares the last with >=.
    table_names = [_name_in_query(side) for side in _sides(join)]
    for part in syntax.conjuncts(join.get("condition")):
        if part["type"] == "COMPARE_EQUAL":
            operands = sorted(list(map(str.lower, side.get("column_names", ()))) for side in _sides(part))
            for column in _SHARED_COLUMNS:
                if operands == sorted([table_name, column] for table_name in table_names):
                    equated.add(column)
    return equated


def _scope_of_columns(scope: Scope, columns: Collection[str]) -> Scope:
    """Keep only those of a scope's limits that are on some columns."""
    instruments = scope.instruments if "instrument" in columns else None
    if "date" in columns:
        return Scope(instruments, scope.first_day, scope.last_day)
    return Scope(instruments)
