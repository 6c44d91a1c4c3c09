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
from typing import Any, NamedTuple

from ingest.common.scope import EVERYTHING, Scope, day_number
from ingest.query.definitions import CATALOG_VIEWS, TABLE_MACROS, parameters_of
from ingest.query.syntax import Node, text_of, walk

_MIRRORED = {"LESSTHAN": "GREATERTHAN", "GREATERTHAN": "LESSTHAN"}
_NAMED = {"instrument": "instruments", "source_id": "sources", "format": "formats"}
# Table functions that cannot reach a view.
_SELF_CONTAINED = re.compile(
    r"range|generate_series|unnest|glob|json_each|read_(csv|json|ndjson|parquet)(_auto)?"
)


class Parsed(NamedTuple):
    tree: Node
    scopes: dict[str, Scope]
    """For each name that is read, a scope that holds every use of it."""
    has_all_parameters: bool
    """Whether each parameter that was given is now in the tree, and none is missing."""


def understood(
    statement: Node, names: Collection[str], parameters: Any = None, tables: Collection[str] = ()
) -> Parsed | None:
    """None if the query may read any of the names without saying so. `tables` are the user's own."""
    nodes = list(walk(statement))
    asked = {node["identifier"].lower() for node in nodes if node.get("class") == "PARAMETER"}
    given = _fill_in(nodes, parameters) if isinstance(parameters, Mapping | list | tuple) else set()
    own = {entry["key"].lower() for node in nodes for entry in node.get("cte_map", {}).get("map", ())}
    filtered = {
        id(table): scope for node in nodes for table, scope in _filtered_tables(node, set(names) - own)
    }
    found: dict[str, Scope] = {}
    for node in nodes:
        if node.get("type") == "BASE_TABLE":
            name, scope = node["table_name"].lower(), filtered.get(id(node), EVERYTHING)
            is_known = (
                name in own or name in tables or "." in name or name.startswith("_lent_")
            )  # a file's name has a dot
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
    return Parsed(statement, found, asked == given and bool(given or not parameters))


def exact_scope(node: Node) -> Scope | None:
    """The scope that has just the rows that a plain SELECT's WHERE leaves, if there is one."""
    condition = node.get("where_clause")
    parts = (
        []
        if not condition
        else condition["children"]
        if condition["type"] == "CONJUNCTION_AND"
        else [condition]
    )
    scopes = []
    for part in parts:
        values = (
            part["children"][1:] if part["type"] == "COMPARE_IN" else [part.get("lower"), part.get("upper")]
        )
        scope = _scope(part, [[]])
        is_list = part["type"] == "COMPARE_IN" and scope.instruments is not None
        is_range = part["type"] == "COMPARE_BETWEEN" and all(_day(own) is not None for own in values)
        is_simple = part["type"] in (
            "COMPARE_EQUAL",
            "COMPARE_LESSTHANOREQUALTO",
            "COMPARE_GREATERTHANOREQUALTO",
        )
        if scope == EVERYTHING or scope.sources or scope.formats or not (is_list or is_range or is_simple):
            return None
        scopes.append(scope)
    return reduce(and_, scopes, EVERYTHING)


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


def _fill_in(nodes: list[Node], parameters: Any) -> set[str]:
    """Put text and dates in the place of their parameters, as constants. Returns the names of all."""
    given = parameters.items() if isinstance(parameters, Mapping) else enumerate(parameters, 1)
    values = {str(name).lower(): value for name, value in given}
    if len(values) < len(parameters):  # names that differ only in case
        return set()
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
    return set(values)


def _filtered_tables(node: Node, views: set[str]) -> Iterator[tuple[Node, Scope]]:
    if node.get("type") != "SELECT_NODE" or not node.get("where_clause") or node.get("sample"):
        return
    for table in _filterable(node["from_table"]):
        name = (table["alias"] or table["table_name"]).lower()
        # In a join, a bare column name may belong to the other side.
        prefixes = [[name], []] if table is node["from_table"] else [[name]]
        yield table, _scope(node["where_clause"], prefixes)
    yield from _across_a_join(node["from_table"], node["where_clause"], views - {*CATALOG_VIEWS})


def _across_a_join(join: Node, condition: Node, views: set[str]) -> Iterator[tuple[Node, Scope]]:
    """What holds of the left table's instrument or date holds of the right's, where the join equates them."""
    if (
        join["type"] != "JOIN"
        or join["alias"]
        or join.get("sample")
        or join["ref_type"] not in ("REGULAR", "ASOF")
    ):
        return
    sides = [
        side
        for side in (join["left"], join["right"])
        if [*_filterable(side)] == [side] and side["table_name"].lower() in views
    ]
    if join["join_type"] not in ("INNER", "LEFT") or len(sides) < 2:
        return
    names = [(side["alias"] or side["table_name"]).lower() for side in sides]
    using = [name.lower() for name in join["using_columns"]]
    equal = set(using[:-1] if join["ref_type"] == "ASOF" else using)  # whose last is compared with >=
    on = join.get("condition") or {"type": ""}
    for part in on["children"] if on["type"] == "CONJUNCTION_AND" else [on]:
        if part["type"] == "COMPARE_EQUAL":
            pair = sorted(
                [name.lower() for name in part[side].get("column_names", ())] for side in ("left", "right")
            )
            equal |= {key for key in ("instrument", "date") if pair == sorted([name, key] for name in names)}
    # Both sides have these columns, so a bare name can only be one that the join is USING.
    left = _scope(condition, [[names[0]], []])
    right = _scope(condition, [[names[1]]]) if join["join_type"] == "INNER" else EVERYTHING
    both = left & right
    days = (both.first_day, both.last_day) if "date" in equal else (None, None)
    shared = Scope(both.instruments if "instrument" in equal else None, *days)
    yield sides[0], left & shared
    yield sides[1], shared & (right if join["ref_type"] == "REGULAR" else EVERYTHING)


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
