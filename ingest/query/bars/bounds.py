"""What `start` and `end` mean for bars: a date chooses whole sessions, and a time may cut a bar short."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from ingest.common import timeframes
from ingest.common.scope import DAY_NS, MAX_NS, MIN_NS, Scope, date_of, format_time
from ingest.common.wording import counted
from ingest.query.planning.plan import QueryPlan, Rewrite
from ingest.query.planning.planner import Planner
from ingest.query.sql_text import nullable

INPUT_MACROS = {"trades": "_input_trades", "bars": "_input_bars"}
"""By view, the macro through which ohlcv() reads it."""
_SESSION_REACH_DAYS = 2
"""How far a row's session may be from its `date`, whatever the two zones."""


def with_days_around(scope: Scope, days: int = _SESSION_REACH_DAYS) -> Scope:
    """Widen a scope's dates, by default enough to hold every row of their sessions."""
    first_day = None if scope.first_day is None else scope.first_day - days
    last_day = None if scope.last_day is None else scope.last_day + days
    return replace(scope, first_day=first_day, last_day=last_day)


def with_whole_bars(scope: Scope, width_ns: int) -> Scope:
    """Widen a scope enough to hold the whole of each bar that it has a part of."""
    # A month counts as 30 days and may have 31.
    days = width_ns * 31 // 30 // DAY_NS + _SESSION_REACH_DAYS
    reach_ns = width_ns if width_ns < timeframes.DAY * 10**9 else days * DAY_NS
    first_ns = None if scope.first_ns is None else max(scope.first_ns - reach_ns, MIN_NS)
    last_ns = None if scope.last_ns is None else min(scope.last_ns + reach_ns, MAX_NS)
    return replace(with_days_around(scope, days), first_ns=first_ns, last_ns=last_ns)


def with_wanted_sessions(plan: QueryPlan, scope: Scope) -> QueryPlan:
    """Return a plan whose bars are only those of the sessions on a scope's dates."""
    first, last = (
        nullable(None if day is None else date_of(day)) for day in (scope.first_day, scope.last_day)
    )
    select = f"SELECT {first}::DATE AS first_wanted_day, {last}::DATE AS last_wanted_day"
    return replace(plan, rewrites={**plan.rewrites, "_wanted_sessions": Rewrite(f"() AS TABLE {select}", ())})


def with_whole_sessions(planner: Planner, plan: QueryPlan) -> QueryPlan:
    """Return a plan whose dates choose the sessions of its bars. Its views are still narrowed by `date`."""
    wider = with_days_around(plan.scope)
    if wider == plan.scope or "_ohlcv" not in plan.names:
        return plan
    wider &= Scope(plan.names["_ohlcv"].instruments)
    inputs = {macro: planner.plan_view(view, wider) for view, macro in INPUT_MACROS.items()}
    return with_wanted_sessions(replace(plan, views={**plan.views, **inputs}), plan.scope)


def notes_on_cut_bars(bars: Collection[tuple[Any, ...]]) -> list[str]:
    """Return a note if any bars were cut short. Each is given as its time and its instrument."""
    if not bars:
        return []
    time_ns, symbol = min(bars, key=lambda bar: (bar[0], bar[1] or ""))
    return [
        f"--start or --end cuts {counted(len(bars), 'bar')} short, "
        f"such as that of {symbol} from {format_time(time_ns)} UTC"
    ]
