"""Prepare a plan for the calls of ohlcv() that it serves, and warn of the bars that its bounds cut short."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ingest.common.errors import QueryError, UsageError
from ingest.common.scope import Scope
from ingest.common.trading_hours import TradingHours
from ingest.query.bars.bounds import notes_on_cut_bars, with_whole_bars, with_whole_sessions
from ingest.query.bars.calendars import with_calendars
from ingest.query.bars.grids import BarArguments, BarGrid, bar_calls, constant_arguments, grid_of
from ingest.query.bars.shortcuts import with_shortcuts
from ingest.query.planning.constants import Constants
from ingest.query.planning.plan import QueryPlan
from ingest.query.planning.planner import Planner
from ingest.query.planning.selects import Select
from ingest.query.session import Database, Session


def with_sessions(planner: Planner, plan: QueryPlan, arguments: BarArguments) -> QueryPlan:
    """Return a plan that has the sessions which one call needs."""
    if not arguments.cuts_days:
        return plan
    return with_sessions_for_any_call(planner, plan, [arguments.calendar] if arguments.calendar else [])


def with_sessions_for_any_call(planner: Planner, plan: QueryPlan, calendars: Collection[str]) -> QueryPlan:
    """Return a plan for calls that may ask for any hours, or for one of these calendars."""
    return with_calendars(with_whole_sessions(planner, plan), calendars)


def with_sessions_for_query(
    planner: Planner, select: Select, plan: QueryPlan, constants: Constants
) -> QueryPlan:
    """Return a plan that has the sessions which a user's query needs. Wrong hours raise QueryError."""
    calls = bar_calls(select, plan)
    all_arguments = [constant_arguments(call, constants) for call in calls]
    if all(arguments and not arguments.cuts_days for arguments in all_arguments):
        return plan
    nodes = [call.arguments["calendar"] for call in calls if "calendar" in call.arguments]
    calendars = {constants.value(node, "value::VARCHAR") for node in nodes} - {None}
    try:
        for arguments in filter(None, all_arguments):
            if grid_of(planner, arguments) is None:  # DuckDB's own error would have no suggestion.
                TradingHours.of(arguments.timezone, arguments.opens, arguments.closes)
        return with_sessions_for_any_call(planner, plan, calendars)
    except UsageError as error:
        raise QueryError(str(error)) from None


def cut_bars_of_query(planner: Planner, select: Select, plan: QueryPlan, constants: Constants) -> list[str]:
    """Return a warning for each call with constant arguments that has a bar cut short by a time."""
    if plan.scope.first_ns is None and plan.scope.last_ns is None:
        return []
    warnings = []
    for call in bar_calls(select, plan):
        arguments = constant_arguments(call, constants)
        if arguments:
            warnings += cut_bars(planner, plan.scope & Scope(plan.asked[call.name].instruments), arguments)
    return list(dict.fromkeys(warnings))


def cut_bars(planner: Planner, scope: Scope, arguments: BarArguments) -> list[str]:
    """Make the bars around each of a scope's times with and without that bound, and warn if they differ."""
    grid = grid_of(planner, arguments)
    if grid is None:
        return []
    cut = set()
    for bound_ns, beyond in _bounds_within_bars(scope, grid):
        near = with_whole_bars(Scope(first_ns=bound_ns, last_ns=bound_ns), grid.width_ns)
        whole = replace(scope, first_ns=near.first_ns, last_ns=near.last_ns)
        left_out = whole.all_time & near & beyond
        if not any(planner.segments(view, left_out).num_rows for view in ("trades", "bars")):
            continue
        with suppress(QueryError):  # If the fault is within the bounds, the query itself reports it.
            changed = _bars(planner, whole & scope, arguments) - _bars(planner, whole, arguments)
            cut |= {(time_ns, symbol) for time_ns, symbol, _values in changed}
    return notes_on_cut_bars(cut)


def _bounds_within_bars(scope: Scope, grid: BarGrid) -> Iterator[tuple[int, Scope]]:
    """Yield each time that bounds a scope, with what lies beyond it, unless it is plainly between bars."""
    counts_from_1970 = grid.zone is None and grid.width_days == 0
    if scope.first_ns is not None and not (counts_from_1970 and scope.first_ns % grid.width_ns == 0):
        yield scope.first_ns, Scope(last_ns=scope.first_ns - 1)
    if scope.last_ns is not None and not (counts_from_1970 and (scope.last_ns + 1) % grid.width_ns == 0):
        yield scope.last_ns, Scope(first_ns=scope.last_ns + 1)


def _bars(planner: Planner, scope: Scope, arguments: BarArguments) -> set[tuple[Any, ...]]:
    session = Session(planner, Database.SHARED)
    plan = with_sessions(planner, planner.plan_whole(["_ohlcv"], scope), arguments)
    session.define(with_shortcuts(session, plan, [arguments]))
    # As text, NaN equals itself. A sum's last digit depends on the order of adding.
    values = "[open, high, low, close]::VARCHAR || coalesce(printf('%.12g', volume), '')"
    return set(session.rows(f"SELECT unix_ns, instrument, {values} FROM {arguments.bars_sql()}"))
