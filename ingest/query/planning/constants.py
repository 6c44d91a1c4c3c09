"""Work out the parts of a query that need no row: constant expressions, and conditions on a symbol alone.

DuckDB itself evaluates them, on a connection with the query's own settings, so they mean here just what they
will mean there. Whatever is not sure to come out the same when the query runs is left unknown.
"""

import datetime as dt
import json
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import duckdb

from ingest.common.scope import day_number
from ingest.query.planning import syntax
from ingest.query.planning.syntax import Node
from ingest.query.sql_text import identifier, literal

Parameters = Sequence[Any] | Mapping[str, Any] | None

# DuckDB's own list of stable functions leaves out all that depend on the time zone, even `+`.
_REPEATABLE_FUNCTION = re.compile(
    r"\W+|to_(\w+s|timestamp)|make_(date|time\w*)|epoch\w*|date_?(add|trunc|part)|time_bucket|timezone"
    r"|(try_)?str[pf]time|last_day|year|month|day|trunc|round|floor|ceil|abs|pow(er)?|least|greatest|nullif"
    r"|getvariable|list_(value|contains|has)|array_(contains|extract|slice)|contains|lower|upper|len(gth)?"
    r"|(starts|ends)_with|prefix|suffix|left|right|substr(ing)?|split_part|string_split|[lr]?trim|replace"
    r"|concat|instr|strpos|position|hash|regexp_(matches|full_match|extract|replace)|(not_)?i?like_escape"
)
_REPEATABLE_CLASSES = frozenset(
    {"CONSTANT", "PARAMETER", "CAST", "TYPE", "COLLATE", "OPERATOR", "COMPARISON", "BETWEEN", "CONJUNCTION"}
    | {"CASE", "FUNCTION"}
)
_CLOCKS = ("now", "today", "current_date", "current_timestamp")
_ISO_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")
_TIME_TYPE = re.compile(r"DATE|TIMESTAMP.*")
_WHOLE_NUMBER_TYPE = re.compile(r"BIGINT|HUGEINT|DECIMAL.*")


class ColumnType(NamedTuple):
    """A column that files are chosen by, as a whole number of its smallest steps."""

    sql_type: str
    exact_types: re.Pattern[str]
    """The types to which a comparison may cast the column without changing its values."""
    to_steps: str
    """SQL that turns `value`, of this type, into steps."""


DAYS = ColumnType("DATE", _TIME_TYPE, "value - DATE '1970-01-01'")
MICROSECONDS = ColumnType("TIMESTAMPTZ", _TIME_TYPE, "epoch_us(value)")
NANOSECONDS = ColumnType("BIGINT", _WHOLE_NUMBER_TYPE, "value")


class Steps(NamedTuple):
    """A constant as a number of a column's steps."""

    number: int
    is_exact: bool
    """False if the constant lies between two steps, as noon does between two dates."""
    rises: bool = False
    """Whether it follows the clock, as `now() - INTERVAL 1 DAY` does, and may be more when the query runs."""


class Constants:
    """The constants of one statement."""

    def __init__(
        self,
        connect: Callable[[], duckdb.DuckDBPyConnection],
        parameters: Parameters,
        has_default_settings: bool = True,
    ) -> None:
        """Without `has_default_settings`, even equal text is left to DuckDB, which may have a collation."""
        self._connect = connect
        self._parameters = _by_name(parameters)
        self.compares_text_exactly = has_default_settings or not self._has_collation()

    def _has_collation(self) -> bool:
        ((collation,),) = self._connect().execute("SELECT current_setting('default_collation')").fetchall()
        return bool(collation)

    @property
    def parameter_names(self) -> Collection[str]:
        return self._parameters.keys()

    def text(self, node: Node) -> str | None:
        """Return the value of a string constant, or of a parameter that is text."""
        value = self._parameter(node)
        return value if type(value) is str else syntax.text_of(node)

    def _parameter(self, node: Node) -> Any:
        return self._parameters.get(node["identifier"].lower()) if node["class"] == "PARAMETER" else None

    def value(self, node: Node, expression: str = "value") -> Any:
        """Return a constant's value, or that of some SQL in which `value` stands for it. None if unknown."""
        text = self.text(node)
        if text is not None and expression == "value":
            return text
        rows = None
        if _is_repeatable(node):
            rows = self._ask([node], f"SELECT TRY({expression}) FROM (SELECT TRY(", ") AS value)")
        return rows[0][0] if rows else None

    def steps(self, nodes: Sequence[Node], column: ColumnType) -> list[Steps] | None:
        """Return the constants that a column is compared with in one comparison, BETWEEN or IN.

        They are evaluated together, since DuckDB gives them and the column one type.
        """
        days = [self._plain_date(node) for node in nodes] if column is DAYS else [None]
        if None not in days:
            return [Steps(day_number(day), is_exact=True) for day in days if day]
        if not all(_is_repeatable(node) or _follows_the_clock(node) for node in nodes):
            return None
        rows = self._ask(
            nodes,
            f"SELECT typeof(bound), TRY({column.to_steps}), TRY(value = bound) "
            f"FROM (SELECT bound, TRY_CAST(bound AS {column.sql_type}) AS value FROM (SELECT unnest(TRY([",
            f", NULL::{column.sql_type}])) AS bound))",
        )
        steps = []
        for node, (type_name, number, is_exact) in zip(nodes, rows or (), strict=False):
            if number is None or is_exact is None or not column.exact_types.fullmatch(type_name):
                return None
            # A cast from nanoseconds may round, and so may the comparison.
            steps.append(Steps(number, is_exact and not type_name.endswith("_NS"), _follows_the_clock(node)))
        return steps or None

    def _plain_date(self, node: Node) -> dt.date | None:
        """Read the commonest constant without asking DuckDB."""
        if node["class"] == "CAST" and node.get("type_expr", {}).get("type_name", "").upper() == "DATE":
            node = node["child"]
        parameter = self._parameter(node)
        if type(parameter) is dt.date:
            return parameter
        text = self.text(node) or ""
        if _ISO_DATE.fullmatch(text):
            with suppress(ValueError):
                return dt.date.fromisoformat(text)
        return None

    def symbols_that_pass(
        self, condition: Node, table_name: str, symbols: Collection[str | None]
    ) -> list[str | None] | None:
        """Return the symbols for which a condition on `instrument` alone is true, or None if unknown."""
        listed = f"SELECT unnest({literal(json.dumps(list(symbols)))}::JSON::VARCHAR[]) AS instrument"
        # The list tells a condition that is NULL from one that fails.
        rows = self._ask(
            [condition],
            "SELECT instrument, outcome IS NULL AS fails FROM (SELECT instrument, TRY([(",
            f")::BOOLEAN]) AS outcome FROM ({listed}) AS {identifier(table_name)}) WHERE fails OR outcome[1]",
        )
        if rows is None or any(fails for _, fails in rows):
            return None
        return [symbol for symbol, _ in rows]

    def _ask(self, nodes: Sequence[Node], before: str, after: str) -> list[tuple[Any, ...]] | None:
        """Run a query that has some expressions in the middle. The user's own query reports any error.

        Whatever can fail on a value must be inside TRY, or that would abort the user's transaction.
        """
        try:
            names = {
                part["identifier"] for part in syntax.walk(list(nodes)) if part.get("class") == "PARAMETER"
            }
            parameters = {name: self._parameters[name.lower()] for name in names}
            connection = self._connect()
            expressions = syntax.spell_expressions(connection, nodes)
            return connection.execute(f"{before}{expressions}{after}", parameters).fetchall()
        except duckdb.InterruptException:
            raise
        except syntax.UNEXPECTED:
            return None


def _by_name(parameters: Parameters) -> dict[str, Any]:
    if not isinstance(parameters, Mapping | list | tuple):
        return {}
    pairs = parameters.items() if isinstance(parameters, Mapping) else enumerate(parameters, 1)
    values = {str(name).lower(): value for name, value in pairs}
    has_names_that_differ_only_in_case = len(values) < len(parameters)
    return {} if has_names_that_differ_only_in_case else values


def columns_in(expression: Node) -> list[Node] | None:
    """Return the column references of an expression, or None if its value depends on more than those."""
    columns = []
    for node in syntax.walk(expression):
        kind = node.get("class")
        if kind == "COLUMN_REF":
            columns.append(node)
        elif kind is not None and kind not in _REPEATABLE_CLASSES:
            return None
        elif kind == "FUNCTION":
            # In `a.lower()`, what looks like a schema is a column.
            is_a_method = node.get("schema", "") not in ("", "main")
            if is_a_method or not _REPEATABLE_FUNCTION.fullmatch(node["function_name"].lower()):
                return None
    return columns


def _is_repeatable(expression: Node) -> bool:
    return columns_in(expression) == []


def _follows_the_clock(expression: Node) -> bool:
    if expression["class"] == "COLUMN_REF":
        return ".".join(expression["column_names"]).lower() in _CLOCKS
    if expression["class"] != "FUNCTION":
        return False
    operands = [argument["expression"] for argument in expression.get("arguments", ())]
    if expression["function_name"] in ("+", "-") and len(operands) == 2:
        return _follows_the_clock(operands[0]) and _is_repeatable(operands[1])
    return expression["function_name"].lower() in _CLOCKS and not operands
