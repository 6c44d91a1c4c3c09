"""Warn of the days whose only bars cannot make the width that was asked for."""

from collections.abc import Collection

from ingest.common import timeframes
from ingest.common.wording import counted
from ingest.lake.catalog.entry_tables import rows_with
from ingest.query.bars.grids import BarArguments, bar_calls, grid_of
from ingest.query.planning.constants import Constants
from ingest.query.planning.plan import QueryPlan
from ingest.query.planning.selects import Select
from ingest.query.session import Session
from ingest.query.sql_text import literal


def days_left_out_of_query(
    session: Session, select: Select, plan: QueryPlan, constants: Constants
) -> list[str]:
    """Return the warnings about each ohlcv() and ohlcv_all() of a query whose views are defined."""
    calls = bar_calls(select, plan)
    if not calls:
        return []
    stored = rows_with(plan.views["bars"].segments, "basis", ["trade"])["timeframe"].unique().to_pylist()
    warnings = []
    for call in calls if stored else ():
        width = (
            constants.value(call.arguments["width"], "value::VARCHAR") if "width" in call.arguments else None
        )
        if width is None:  # It is a column, or the query is about to fail.
            continue
        grid = grid_of(session.planner, BarArguments(width))
        if grid and not all(timeframes.makes(timeframe, grid.width_name) for timeframe in stored):
            session.define_macro("_days_left_out")
            warnings += days_left_out(session, width, plan.asked[call.name].instruments)
    return warnings


def days_left_out(session: Session, width: str, instruments: Collection[str] | None = None) -> list[str]:
    """Return at most one warning. `_days_left_out` must be defined, with the views that it reads."""
    rows = session.rows(
        f"SELECT *, _timeframe(_as_width({literal(width)})) FROM _days_left_out({literal(width)})"
    )
    rows = [row for row in rows if instruments is None or row[0] in instruments]
    if not rows:
        return []
    name, days, first_date, timeframe, wanted = rows[0]
    others = f", and so are days of {counted(len(rows) - 1, 'other instrument')}" if len(rows) > 1 else ""
    verb = "is" if days == 1 else "are"
    return [
        f"{counted(days, 'day')} of {name!r} from {first_date} {verb} left out{others}: "
        f"{timeframe} bars cannot make {wanted} bars"
    ]
