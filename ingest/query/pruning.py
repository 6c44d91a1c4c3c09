"""Read off a query which instruments and days it can touch, so that its views list only those files.

This is only ever a short cut: the query still applies its own filters, and whatever is not understood here
gets the whole lake.
"""

import datetime as dt
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from operator import and_, or_
from typing import Any

from ingest.common.scope import EVERYTHING, Scope, day_number
from ingest.query.definitions import TABLE_MACROS, parameters_of
from ingest.query.syntax import Node, text_of, walk

_MIRRORED = {"LESSTHAN": "GREATERTHAN", "GREATERTHAN": "LESSTHAN"}
_NAMED = {"instrument": "instruments", "source_id": "sources", "format": "formats"}
# Table functions that cannot reach a view.
_SELF_CONTAINED = re.compile(
    r"range|generate_series|unnest|glob|json_each|read_(csv|json|ndjson|parquet)(_auto)?"
)


def scopes(statement: Node, names: Collection[str], parameters: Any = None) -> dict[str, Scope] | None:
    """For each of the names that is read, a scope that holds every use of it. None if that cannot be told."""
    nodes = list(walk(statement))
    if isinstance(parameters, Mapping | list | tuple):
        _fill_in(nodes, parameters)
    filtered = {id(table): scope for node in nodes for table, scope in _filtered_tables(node)}
    own = {entry["key"].lower() for node in nodes for entry in node.get("cte_map", {}).get("map", ())}
    found: dict[str, Scope] = {}
    for node in nodes:
        if node.get("type") == "BASE_TABLE":
            name, scope = node["table_name"].lower(), filtered.get(id(node), EVERYTHING)
            is_known = name in own or "." in name or name.startswith("_lent_")  # a file's name has a dot
            is_known = (is_known or name in names) and node["schema_name"].lower() in ("", "main", "memory")
        elif node.get("type") == "TABLE_FUNCTION":
            name = node["function"]["function_name"].lower()
            scope = _of_a_call(name, node["function"].get("arguments", []))
            is_known = name in TABLE_MACROS or bool(_SELF_CONTAINED.fullmatch(name))
        else:
            name, is_known = "", node.get("type") != "SHOW_REF" or bool(node.get("query"))
        if not is_known:
            return None
        if name in names:
            found[name] = found.get(name, scope) | scope
    return found


def only_describes(statement: Node) -> bool:
    return statement["node"].get("from_table", {}).get("show_type") == "DESCRIBE"


def widths(statement: Node) -> Iterator[Node]:
    """The width in each call of ohlcv() and ohlcv_all()."""
    for call in (node["function"] for node in walk(statement) if node.get("type") == "TABLE_FUNCTION"):
        if (place := {"ohlcv": 1, "ohlcv_all": 0}.get(call["function_name"].lower())) is not None:
            given = _arguments(call["arguments"])
            yield from filter(None, [given.get(place) or given.get("width")])


def _arguments(arguments: list[Node]) -> dict[int | str, Node]:
    return {own["name"].lower() or place: own["expression"] for place, own in enumerate(arguments)}


def _of_a_call(name: str, arguments: list[Node]) -> Scope:
    given = {key: text_of(own) for key, own in _arguments(arguments).items()}
    symbol = given.get(0, given.get("symbol")) if "symbol" in parameters_of(name) else None
    source = given.get("source")
    return Scope(
        None if symbol is None else frozenset([symbol]),
        sources=None if source is None else frozenset([source]),
    )


def _fill_in(nodes: list[Node], parameters: Any) -> None:
    """Put text and dates in the place of their parameters, as constants."""
    given = parameters.items() if isinstance(parameters, Mapping) else enumerate(parameters, 1)
    values = {str(name).lower(): value for name, value in given}
    if len(values) < len(parameters):  # names that differ only in case
        return
    for node in nodes:
        value = values.get(node["identifier"].lower()) if node.get("class") == "PARAMETER" else None
        if type(value) is dt.timedelta:
            value = f"{value // dt.timedelta(microseconds=1)} microseconds"
        constant = {
            "class": "CONSTANT",
            "type": "VALUE_CONSTANT",
            "literal": {"kind": "STRING", "text": str(value)},
        }
        if type(value) is str:
            del node["identifier"]
            node |= constant
        elif type(value) is dt.date:
            node |= {"class": "CAST", "type_expr": {"type_name": "DATE"}, "child": constant}


def _filtered_tables(node: Node) -> Iterator[tuple[Node, Scope]]:
    if node.get("type") != "SELECT_NODE" or not node.get("where_clause") or node.get("sample"):
        return
    for table in _filterable(node["from_table"]):
        name = (table["alias"] or table["table_name"]).lower()
        # In a join, a bare column name may belong to the other side.
        prefixes = [[name], []] if table is node["from_table"] else [[name]]
        yield table, _scope(node["where_clause"], prefixes)


def _filterable(table: Node) -> Iterator[Node]:
    """The tables whose rows can be filtered before the join with the same result as after it."""
    if table.get("sample") or table.get("column_name_alias"):
        return
    if table["type"] == "BASE_TABLE":
        yield table
    elif table["type"] == "JOIN" and not table["alias"] and table["ref_type"] in ("REGULAR", "CROSS", "ASOF"):
        if table["join_type"] in ("INNER", "LEFT"):
            yield from _filterable(table["left"])
        if table["join_type"] == "INNER" and table["ref_type"] != "ASOF":
            yield from _filterable(table["right"])


def _scope(condition: Node, prefixes: list[list[str]]) -> Scope:
    def column(node: Node) -> str | None:
        *prefix, name = [part.lower() for part in node.get("column_names", [""])]
        return name if node["class"] == "COLUMN_REF" and prefix in prefixes else None

    kind = condition["type"]
    if kind in ("CONJUNCTION_AND", "CONJUNCTION_OR"):
        parts = (_scope(child, prefixes) for child in condition["children"])
        return reduce(and_ if kind == "CONJUNCTION_AND" else or_, parts)
    if kind == "COMPARE_IN":
        subject, *values = condition["children"]
        return reduce(or_, (_compare(column(subject), "EQUAL", value) for value in values))
    if kind == "COMPARE_BETWEEN":
        name = column(condition["input"])
        return _compare(name, "GREATERTHAN", condition["lower"]) & _compare(
            name, "LESSTHAN", condition["upper"]
        )
    if condition["class"] == "COMPARISON":
        test = kind.removeprefix("COMPARE_").removesuffix("OREQUALTO")
        left, right = condition["left"], condition["right"]
        return _compare(column(left), test, right) & _compare(column(right), _MIRRORED.get(test, test), left)
    return EVERYTHING


def _compare(column: str | None, test: str, value: Node) -> Scope:
    if column in _NAMED and test == "EQUAL" and (text := text_of(value)) is not None:
        return replace(EVERYTHING, **{_NAMED[column]: frozenset([text])})  # type: ignore[arg-type]
    if column == "date" and test in ("EQUAL", *_MIRRORED) and (day := _day(value)) is not None:
        return Scope(None, None if test == "LESSTHAN" else day, None if test == "GREATERTHAN" else day)
    return EVERYTHING


def _day(node: Node) -> int | None:
    if node["class"] == "CAST" and node.get("type_expr", {}).get("type_name", "").upper() == "DATE":
        node = node["child"]
    if re.fullmatch(r"[0-9]{4}-[0-9]{2}-[0-9]{2}", text := text_of(node) or ""):
        with suppress(ValueError):
            return day_number(dt.date.fromisoformat(text))
    return None
