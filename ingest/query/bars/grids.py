"""What a call of ohlcv() asks for, as far as that is known before the query runs."""

import datetime as dt
from typing import NamedTuple

from ingest.common.errors import QueryError
from ingest.query.planning.constants import Constants
from ingest.query.planning.plan import QueryPlan
from ingest.query.planning.planner import Planner
from ingest.query.planning.selects import MacroCall, Select
from ingest.query.session import Database, Session
from ingest.query.sql_text import nullable

BAR_MACROS = ("ohlcv", "ohlcv_all")
MINUTE_NS = 60 * 10**9
_MOST_REMEMBERED = 256


class BarArguments(NamedTuple):
    """The arguments of ohlcv() besides its symbols, as text."""

    width: str | None
    timezone: str | None = None
    opens: str | None = None
    source: str | None = None
    prefer: str | None = "trades"

    @classmethod
    def of(cls, width: str | None, timezone: str | None, opens: dt.time | str | None) -> "BarArguments":
        """Return the arguments of an export or a chart."""
        return cls(width, timezone, None if opens is None else str(opens))


class BarGrid(NamedTuple):
    """How time is cut into bars. `_grid` in sql/timeframes.sql explains the fields."""

    width_name: str
    width_ns: int
    width_months: int
    width_days: int
    zone: str | None
    opens_on_a_minute: bool

    @property
    def keeps_minutes_whole(self) -> bool:
        return self.opens_on_a_minute and self.width_ns % MINUTE_NS == 0


def bar_calls(select: Select, plan: QueryPlan) -> list[MacroCall]:
    """Return a query's calls of the lake's ohlcv() and ohlcv_all()."""
    return [call for call in select.macro_calls if call.name in BAR_MACROS and call.name in plan.asked]


def constant_arguments(call: MacroCall, constants: Constants) -> BarArguments | None:
    """Return a call's arguments, or None if one is a column or is not what the macro takes."""
    values = {}
    for name, node in call.arguments.items():
        if name == "symbol":
            continue
        text = constants.text(node)
        # In a list, NULL differs from a value that is unknown.
        listed = [text] if text is not None else constants.value(node, "[value::VARCHAR]")
        if listed is None or name not in BarArguments._fields:
            return None
        values[name] = listed[0]
    return BarArguments(**values) if "width" in values else None


_GRIDS: dict[BarArguments, BarGrid] = {}


def grid_of(planner: Planner, arguments: BarArguments) -> BarGrid | None:
    """Ask DuckDB what some arguments mean. Return None if they are wrong, which the query itself will say."""
    grid = _GRIDS.get(arguments)
    if grid is not None:
        return grid
    session = Session(planner, Database.SHARED)
    session.define_names(["_grid", "_session_start"])
    asked = ", ".join(map(nullable, (arguments.width, arguments.timezone, arguments.opens)))
    try:
        (row,) = session.rows(
            "SELECT width_name, width_ns, width_months, width_days, zone, "
            f"_session_start(DATE '2000-01-01', zone, shift) % {MINUTE_NS} = 0 FROM _grid({asked})"
        )
    except QueryError:
        return None
    if len(_GRIDS) >= _MOST_REMEMBERED:
        _GRIDS.clear()
    grid = _GRIDS[arguments] = BarGrid(*row)
    return grid
