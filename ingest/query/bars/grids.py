"""What a call of ohlcv() asks for, as far as that is known before the query runs."""

from typing import NamedTuple

import duckdb

from ingest.common import timeframes
from ingest.common.errors import QueryError
from ingest.common.trading_hours import TradingHours
from ingest.query.planning.constants import Constants
from ingest.query.planning.plan import QueryPlan
from ingest.query.planning.planner import Planner
from ingest.query.planning.selects import MacroCall, Select
from ingest.query.session import Database, Session
from ingest.query.sql_text import literal, nullable
from ingest.query.views.definitions import dependencies
from ingest.query.views.statements import macro_definition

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
    closes: str | None = None
    calendar: str | None = None

    @classmethod
    def of(cls, width: str | None, hours: TradingHours) -> "BarArguments":
        """Return the arguments of an export or a chart."""
        opens, closes = (None if time is None else str(time) for time in (hours.opens, hours.closes))
        return cls(width, hours.timezone, opens, closes=closes, calendar=hours.calendar)

    @property
    def cuts_days(self) -> bool:
        """Whether days are sessions. If not, a row's day is its `date`."""
        return any(value is not None for value in (self.timezone, self.opens, self.closes, self.calendar))

    @property
    def grid_sql(self) -> str:
        """The arguments of the macro `_grid`, which are also the last of `_bars_of_pieces`."""
        return ", ".join(map(nullable, (self.width, self.timezone, self.opens, self.closes, self.calendar)))

    def bars_sql(self, prefers_the_width: bool = False) -> str:
        """Return a call that gives the bars of every instrument in the views."""
        texts = ", ".join(map(nullable, (self.width, self.source, self.timezone, self.opens, self.prefer)))
        sessions = f"{nullable(self.closes)}, {nullable(self.calendar)}"
        return f"_ohlcv(NULL, true, {texts}, {prefers_the_width}, {sessions})"


class BarGrid(NamedTuple):
    """How time is cut into bars. `_grid` in sql/timeframes.sql explains the fields."""

    width_name: str
    width_ns: int
    width_months: int
    width_days: int
    zone: str | None
    has_hours_on_the_minute: bool

    @property
    def keeps_minutes_whole(self) -> bool:
        return self.has_hours_on_the_minute and self.width_ns % MINUTE_NS == 0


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
    asked = arguments
    if arguments.calendar is not None:  # Its sessions and breaks are whole minutes, like the days of UTC.
        asked = BarArguments(arguments.width, timezone="UTC")
    try:
        (row,) = session.rows(
            "SELECT width_name, width_ns, width_months, width_days, zone, "
            f"_session_start(DATE '2000-01-01', zone, shift) % {MINUTE_NS} = 0 "
            f"AND coalesce(epoch(closing_shift) % 60 = 0, true) FROM _grid({asked.grid_sql})"
        )
    except QueryError:
        return None
    if len(_GRIDS) >= _MOST_REMEMBERED:
        _GRIDS.clear()
    grid = _GRIDS[arguments] = BarGrid(*row)
    return grid


def timeframe_of(text: str) -> str | None:
    """Return the timeframe that ohlcv() takes a width for, or None if it is none or has parts of a second."""
    timeframe = timeframes.normalise(text)
    if timeframe is not None:
        return timeframe
    with duckdb.connect() as connection:  # It may be an interval, such as `90 minutes`.

        def define(macro: str) -> None:
            for used in dependencies(macro):
                define(used)
            connection.execute(macro_definition(macro).create())

        define("_width")
        try:
            ((name, *_lengths),) = connection.execute(f"FROM _width({literal(text)})").fetchall()
        except duckdb.Error:
            return None
    return timeframes.normalise(name)
