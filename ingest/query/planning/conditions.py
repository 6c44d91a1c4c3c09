"""Turn a WHERE clause into the scope of the rows that can pass it. What is not understood sets no limit."""

from collections.abc import Callable, Collection
from functools import partial, reduce
from operator import and_, or_
from typing import NamedTuple

from ingest.common.scope import DAY_NS, EVERYTHING, MAX_NS, MIN_NS, Scope
from ingest.query.planning.constants import DAYS, MICROSECONDS, NANOSECONDS, Constants, Steps, columns_in
from ingest.query.planning.syntax import Node

_OPERATORS = {
    "COMPARE_EQUAL": "=",
    "COMPARE_LESSTHAN": "<",
    "COMPARE_LESSTHANOREQUALTO": "<=",
    "COMPARE_GREATERTHAN": ">",
    "COMPARE_GREATERTHANOREQUALTO": ">=",
}
_MIRRORED = {"=": "=", "<": ">", "<=": ">=", ">": "<", ">=": "<="}
_DAY_OF_TS = "ts::DATE"
_TIME_COLUMNS = {"date": DAYS, _DAY_OF_TS: DAYS, "ts": MICROSECONDS, "unix_ns": NANOSECONDS}
_CLOCK_SLACK = {DAYS: 1, MICROSECONDS: DAY_NS // 1000, NANOSECONDS: DAY_NS}
"""The clock may be set back between planning a query and running it."""


class Limit(NamedTuple):
    """What a condition leaves of a table."""

    scope: Scope
    is_exact: bool = False
    """Whether every row in the scope passes, so that the scope can stand in for the condition."""


NO_LIMIT = Limit(EVERYTHING)


class FilteredTable(NamedTuple):
    """How a WHERE clause names the columns of one table."""

    name: str
    takes_bare_names: bool
    """Whether a column name with no table before it means this table's."""

    def column(self, node: Node) -> str | None:
        """Return the name of the table's column that a node is, if it is one."""
        if node["class"] == "CAST" and node.get("type_expr", {}).get("type_name", "").upper() == "DATE":
            return _DAY_OF_TS if self.column(node["child"]) == "ts" else None
        if node["class"] != "COLUMN_REF":
            return None
        *qualifiers, name = (part.lower() for part in node["column_names"])
        is_ours = qualifiers == [self.name] or (self.takes_bare_names and not qualifiers)
        return name if is_ours and name != _DAY_OF_TS else None


class ConditionReader:
    """Finds what the conditions of one statement leave of each table."""

    def __init__(self, constants: Constants, symbols: Callable[[], Collection[str | None]]) -> None:
        """`symbols` gives every instrument of the lake, with None if some rows have none."""
        self.constants = constants
        self._symbols = symbols

    def limit(self, condition: Node | None, table: FilteredTable) -> Limit:
        """Return a scope that holds every row of a table that can pass a condition."""
        if not condition:
            return Limit(EVERYTHING, is_exact=True)
        kind = condition["type"]
        if kind == "CONJUNCTION_AND":
            return _all_of([self.limit(part, table) for part in condition["children"]])
        if kind == "CONJUNCTION_OR":
            limit = _any_of([self.limit(part, table) for part in condition["children"]])
        else:
            limit = self._limit_of_a_comparison(condition, table)
        return self._try_each_symbol(condition, table) if limit == NO_LIMIT else limit

    def _limit_of_a_comparison(self, condition: Node, table: FilteredTable) -> Limit:
        kind = condition["type"]
        if kind == "COMPARE_IN":
            subject, *values = condition["children"]
            return _any_of(self._compare(table.column(subject), ["="] * len(values), values))
        if kind == "COMPARE_BETWEEN":
            bounds = [condition["lower"], condition["upper"]]
            return _all_of(self._compare(table.column(condition["input"]), [">=", "<="], bounds))
        if kind not in _OPERATORS:
            return NO_LIMIT
        left, operator, right = condition["left"], _OPERATORS[kind], condition["right"]
        if table.column(left) is None:
            left, operator, right = right, _MIRRORED[operator], left
        return _all_of(self._compare(table.column(left), [operator], [right]))

    def _try_each_symbol(self, condition: Node, table: FilteredTable) -> Limit:
        """Evaluate a condition on `instrument` alone, such as LIKE, for each instrument of the lake."""
        columns = columns_in(condition)
        if not columns or any(table.column(column) != "instrument" for column in columns):
            return NO_LIMIT
        passing = self.constants.symbols_that_pass(condition, table.name, self._symbols())
        if passing is None or None in passing:  # A scope cannot ask for the rows with no instrument.
            return NO_LIMIT
        return Limit(Scope(frozenset(map(str, passing))), is_exact=True)

    def _compare(self, column: str | None, operators: list[str], values: list[Node]) -> list[Limit]:
        """Return the limit of each comparison of a column with a value."""
        if column in _TIME_COLUMNS:
            all_steps = self.constants.steps(values, _TIME_COLUMNS[column]) or []
            return list(map(partial(_time_limit, column), operators, all_steps)) or [NO_LIMIT]
        if set(operators) != {"="} or not self.constants.compares_text_exactly:
            return [NO_LIMIT]
        return [_text_limit(column, self.constants.text(value)) for value in values]


def _text_limit(column: str | None, text: str | None) -> Limit:
    if text is None:
        return NO_LIMIT
    if column == "instrument":
        return Limit(Scope(frozenset([text])), is_exact=True)
    if column == "source_id":
        return Limit(Scope(sources=frozenset([text])))
    if column == "format":
        return Limit(Scope(formats=frozenset([text])))
    return NO_LIMIT


def _time_limit(column: str, operator: str, steps: Steps) -> Limit:
    if steps.rises:
        if "<" in operator:
            return NO_LIMIT
        operator = ">="
        steps = Steps(steps.number - _CLOCK_SLACK[_TIME_COLUMNS[column]], is_exact=False)
    first, last = _steps_that_pass(operator, steps)
    if column == "date":
        return Limit(Scope(first_day=first, last_day=last), steps.is_exact)
    if column == _DAY_OF_TS:  # The connection's zone may be up to a day from UTC.
        return Limit(_time_scope(first, last, step_ns=DAY_NS, margin_ns=DAY_NS))
    scope = _time_scope(first, last, step_ns=1000 if column == "ts" else 1)
    is_out_of_range = bool({scope.first_ns, scope.last_ns} & {MIN_NS, MAX_NS})
    return Limit(scope, steps.is_exact and not is_out_of_range)


def _steps_that_pass(operator: str, steps: Steps) -> tuple[int | None, int | None]:
    """Return the first and the last value of a column that may pass a comparison."""
    if not steps.is_exact:
        first, last = steps.number - 1, steps.number + 1
    else:
        first = steps.number + 1 if operator == ">" else steps.number
        last = steps.number - 1 if operator == "<" else steps.number
    return None if "<" in operator else first, None if ">" in operator else last


def _time_scope(first: int | None, last: int | None, step_ns: int, margin_ns: int = 0) -> Scope:
    def within_range(ns: int) -> int:
        return min(max(ns, MIN_NS), MAX_NS)

    return Scope(
        first_ns=None if first is None else within_range(first * step_ns - margin_ns),
        last_ns=None if last is None else within_range((last + 1) * step_ns - 1 + margin_ns),
    )


def _all_of(limits: list[Limit]) -> Limit:
    return Limit(reduce(and_, (limit.scope for limit in limits)), all(limit.is_exact for limit in limits))


def _any_of(limits: list[Limit]) -> Limit:
    if len(limits) == 1:
        return limits[0]
    symbol_sets = [limit.scope.instruments for limit in limits]
    if all(limit == Limit(Scope(limit.scope.instruments), is_exact=True) for limit in limits) and (
        None not in symbol_sets
    ):
        return Limit(Scope(frozenset().union(*filter(None, symbol_sets))), is_exact=True)
    # The scope of several ranges also holds the rows between them.
    return Limit(reduce(or_, (limit.scope for limit in limits)))
