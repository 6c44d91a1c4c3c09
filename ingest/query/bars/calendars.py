"""Write the sessions of exchange calendars into SQL, which cannot work them out."""

import json
from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ingest.common.scope import MAX_NS, date_of
from ingest.common.trading_hours import TradingHours
from ingest.query.planning.plan import QueryPlan, Rewrite
from ingest.query.sql_text import literal, nullable

_DAYS_BEFORE = 370
"""A bar of a year is stamped with its first session, however late its rows begin."""
_DAYS_AFTER = 20
"""Enough to find the opening after any holidays."""
_SECOND_NS = 10**9


def with_calendars(plan: QueryPlan, names: Collection[str], days: range | None = None) -> QueryPlan:
    """Return a plan whose bars can use these calendars, on some days or else on those of its files."""
    if not names or "_sessions" not in plan.names:
        return plan
    by_spelling = {name.upper(): TradingHours.of(calendar=name) for name in sorted(names)}
    by_name = {str(hours.calendar): hours for hours in by_spelling.values()}
    by_spelling |= {name.upper(): hours for name, hours in by_name.items()}
    if days is None:
        days = days_of(view.segments for view in plan.views.values())
    calendars = " UNION ALL ".join(_select_calendar(*pair) for pair in by_spelling.items())
    sessions = " UNION ALL ".join(_select_sessions(hours, days) for hours in by_name.values())
    rewrites = {
        "_calendars": Rewrite(f"() AS TABLE {calendars}", ()),
        "_sessions": Rewrite(f"() AS TABLE {sessions}", ("_listed_sessions",)),
    }
    return replace(plan, rewrites={**plan.rewrites, **rewrites})


def days_of(tables: Iterable[pa.Table]) -> range:
    """Return the days from the first to the last of some tables of segments."""
    all_segments = [segments for segments in tables if segments.num_rows]
    if not all_segments:
        return range(0)
    first_day = min(segments["first_day"].to_numpy().min() for segments in all_segments)
    last_day = max(segments["last_day"].to_numpy().max() for segments in all_segments)
    return range(int(first_day), int(last_day) + 1)


def _select_calendar(spelling: str, hours: TradingHours) -> str:
    opening, close = map(nullable, hours.usual_hours)
    return (
        f"SELECT {literal(spelling)} AS spelling, {nullable(hours.calendar)} AS exchange, "
        f"{literal(hours.zone)} AS calendar_zone, "
        f"{opening}::TIME AS usual_opening, {close}::TIME AS usual_close"
    )


def _select_sessions(hours: TradingHours, days: range) -> str:
    """List each day that the calendar has rules for. The query refuses a row of any other."""
    known = hours.known_days
    first_day = min(max(days.start - _DAYS_BEFORE, known[0]), known[-1])
    last_day = max(min(days.stop + _DAYS_AFTER, known[-1]), first_day)
    sessions = hours.sessions(first_day, last_day)
    every_day = np.arange(first_day, last_day + 1)
    next_session = np.searchsorted(sessions.day, every_day)
    next_opens_ns = np.append(sessions.opens_ns, MAX_NS)[next_session]
    is_trading_day = np.isin(every_day, sessions.day)
    lists = []
    for times_ns in (sessions.opens_ns, sessions.break_starts_ns, sessions.break_ends_ns, sessions.closes_ns):
        daily_ns = next_opens_ns.copy()
        daily_ns[is_trading_day] = times_ns
        lists.append(f"'{json.dumps((daily_ns // _SECOND_NS).tolist())}'::BIGINT[]")
    return (
        f"FROM _listed_sessions({nullable(hours.calendar)}, DATE '{date_of(first_day)}', {', '.join(lists)})"
    )
