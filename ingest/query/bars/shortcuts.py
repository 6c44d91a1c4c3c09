"""Change a plan so that its bars are made in a quicker way, wherever that gives the same answer."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

import pyarrow as pa

from ingest.common.scope import Scope
from ingest.lake.catalog.entry_tables import rows_with
from ingest.query.bars.bounds import INPUT_MACROS
from ingest.query.bars.grids import MINUTE_NS, BarArguments, bar_calls, constant_arguments, grid_of
from ingest.query.bars.plain import plain_aggregate
from ingest.query.bars.summaries import summarise
from ingest.query.planning.constants import Constants
from ingest.query.planning.plan import QueryPlan, Rewrite, ViewPlan
from ingest.query.planning.selects import Select
from ingest.query.session import Session
from ingest.query.sql_text import with_table
from ingest.query.views.definitions import dependencies

logger = logging.getLogger(__name__)
Lender = Callable[[pa.Table], str]
"""It makes a table readable, and returns the SELECT that reads it."""
_KEEPS_EVERY_ROW = Rewrite("(rows_table) AS TABLE FROM query_table(rows_table)", ())


def with_shortcuts_for_query(
    session: Session, select: Select, plan: QueryPlan, constants: Constants, lend: Lender | None = None
) -> QueryPlan:
    """Return the plan to define for a user's query, which may call ohlcv() any number of times."""
    calls = bar_calls(select, plan)
    if not calls or not constants.compares_text_exactly:
        return plan
    if "ohlcv" in plan.asked and (plan.asked["ohlcv"] & plan.scope).instruments is None:
        return plan  # Its symbols are known only when it runs, and may be few of the lake's.
    all_arguments = []
    for call in calls:
        arguments = constant_arguments(call, constants)
        if arguments is None:
            return plan
        all_arguments.append(arguments)
    return with_shortcuts(session, plan, all_arguments, lend)


def with_shortcuts(
    session: Session, plan: QueryPlan, calls: Sequence[BarArguments], lend: Lender | None = None
) -> QueryPlan:
    """Return a plan whose macro `_ohlcv` serves only these calls. It may make and store minute summaries."""
    grids = list(filter(None, (grid_of(session.planner, call) for call in calls)))
    if len(grids) < len(calls):
        return plan
    wanted = Scope(plan.names["_ohlcv"].instruments)
    trades, bars = (plan.views.get(INPUT_MACROS[view], plan.views[view]) for view in ("trades", "bars"))
    trades = trades.narrowed(wanted)
    trade_bars = rows_with(bars.segments, "basis", ["trade"])
    rewrites = dict(plan.rewrites)
    kinds_of_record = len(trade_bars["timeframe"].unique()) + bool(trades.segments.num_rows)
    if kinds_of_record <= 1:  # There is nothing to choose between.
        rewrites["_uncovered_pieces"] = rewrites["_preferred_parts"] = _KEEPS_EVERY_ROW

    # Stored bars that are preferred may cover a part of a minute.
    splits_minutes = trade_bars.num_rows and any(call.prefer != "trades" for call in calls)
    keeps_minutes_whole = all(grid.keeps_minutes_whole for grid in grids) and not splits_minutes
    # Whoever has every file verified, as an export does, wants the answer from those files.
    if keeps_minutes_whole and not session.checks.is_required:
        adds_minutes_up = any(grid.width_ns > MINUTE_NS for grid in grids)
        summarised = _read_summaries(session, trades, adds_minutes_up, lend or session.lend)
        if summarised:
            rewrites["_trades_as_pieces"] = summarised

    # The plain aggregate takes all the rows of a view, so no other part of the query may have widened that.
    is_alone = len(calls) == 1 and plan.names["trades"] == plan.names["bars"] == plan.names["_ohlcv"]
    if is_alone and calls[0].source is None and calls[0].prefer in ("trades", "bars"):
        plain = plain_aggregate(grids[0], trades.segments, trade_bars)
        if plain:
            logger.debug("bars are made by a plain aggregate")
            rewrites["_ohlcv"] = plain
    return replace(plan, rewrites=rewrites)


def _read_summaries(
    session: Session, trades: ViewPlan, adds_minutes_up: bool, lend: Lender
) -> Rewrite | None:
    """Return what stands for the macro `_trades_as_pieces`, or None if no summary can be used."""
    summarised = summarise(session.planner, trades, adds_minutes_up)
    if summarised is None:
        return None
    select = (
        "SELECT unix_ns, date, instrument, seq, source_id, format, open, high, low, close, volume, "
        f"open_interest, 0::BIGINT AS seconds, 0::BIGINT AS preference FROM ({lend(summarised.pieces)})"
    )
    if not summarised.rest.segments.num_rows:
        return Rewrite(f"() AS TABLE {select}", ())
    select += " UNION ALL FROM _pieces_of_trades('other_trades')"
    select = with_table("other_trades", session.select_of(summarised.rest), select)
    return Rewrite(f"() AS TABLE {select}", ("_pieces_of_trades", *dependencies("trades")))
