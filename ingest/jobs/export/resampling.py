"""Bars for --timeframe: stored ones where they will do, and otherwise those that ohlcv() makes."""

from dataclasses import replace

import pyarrow as pa

from ingest.common import timeframes
from ingest.common.errors import ExportError
from ingest.common.scope import MAX_NS, MIN_NS, NOTHING, Scope
from ingest.common.trading_hours import TradingHours
from ingest.common.wording import some_of
from ingest.jobs.export.request import Request
from ingest.lake.catalog.entry_tables import rows_with, rows_without, within
from ingest.query.bars.bounds import notes_on_cut_bars, with_wanted_sessions, with_whole_bars
from ingest.query.bars.calendars import with_calendars
from ingest.query.bars.calls import with_sessions
from ingest.query.bars.days_left_out import days_left_out
from ingest.query.bars.grids import BarArguments
from ingest.query.bars.shortcuts import with_shortcuts
from ingest.query.planning.plan import QueryPlan
from ingest.query.session import Session

RESAMPLED = "_resampled"
"""The table that holds the bars that are made."""
_WHOLE_BARS = "_whole_bars"
"""The table that holds them as they would be if --start and --end cut none short."""
_SECOND_NS = 10**9
_LONGEST_CLOSURE_DAYS = 14


def instruments_of(segments: pa.Table) -> frozenset[str]:
    return frozenset(segments["instrument"].unique().to_pylist())


class Resampling:
    """Decides from the catalog which of a lake's bars are exported as stored, and makes the others."""

    instruments: frozenset[str]
    """Those whose trade bars are made."""
    used: dict[str, pa.Table]
    """By view, the segments that those bars are made of."""
    stored: pa.Table
    """The segments of bars that are exported as they are."""
    too_coarse: pa.Table
    """The segments of trade bars that cannot make the width."""

    def __init__(self, session: Session, request: Request) -> None:
        self._session = session
        self._request = request
        self._width = request.timeframe or ""
        can_be_made = request.basis in (None, "trade") and self._width != timeframes.TICK
        self._views_left_out = set()
        if request.view == "bars" or not can_be_made:
            self._views_left_out.add("trades")
        if request.view == "trades":
            self._views_left_out.add("bars")

        scope = request.input_scope if request.hours.has_sessions else request.scope
        trades = self._segments("trades", scope)
        bars = self._segments("bars", scope)
        if request.basis:
            bars = rows_with(bars, "basis", [request.basis])
        trade_bars = rows_with(bars, "basis", ["trade"])
        # With sessions, even bars of the very width have to be put on their grid.
        to_resample = trade_bars
        if not request.hours.has_sessions:
            to_resample = rows_without(trade_bars, "timeframe", [self._width])
        if not can_be_made:
            to_resample = to_resample.slice(0, 0)
        stored_timeframes = to_resample["timeframe"].unique().to_pylist()
        fitting = [timeframe for timeframe in stored_timeframes if timeframes.makes(timeframe, self._width)]

        self.too_coarse = rows_without(to_resample, "timeframe", fitting)
        self.instruments = instruments_of(trades) | instruments_of(
            rows_with(to_resample, "timeframe", fitting)
        )
        replaced_bars = rows_with(trade_bars, "instrument", self.instruments)
        self.used = {"trades": trades, "bars": rows_with(replaced_bars, "timeframe", [*fitting, self._width])}
        stored = rows_with(within(bars, request.scope), "timeframe", [self._width])
        stored = rows_without(stored, "path", replaced_bars["path"].to_pylist())
        self.stored = rows_without(stored, "instrument", instruments_of(trades))

    def _segments(self, view: str, scope: Scope) -> pa.Table:
        return self._session.planner.segments(view, NOTHING if view in self._views_left_out else scope)

    def refuse_missing_instruments(self) -> None:
        """Raise ExportError if an instrument would be left out altogether, since its bars are too coarse."""
        exported = self.instruments | instruments_of(self.stored)
        missing = rows_without(self.too_coarse, "instrument", exported)
        if missing.num_rows:
            raise ExportError(
                f"the bars of {missing['instrument'][0].as_py()} are {missing['timeframe'][0].as_py()}, "
                f"which cannot make {self._width} bars. Choose with --instrument, or another --timeframe."
            )

    def make(self) -> list[str]:
        """Fill the table RESAMPLED, and return the notes."""
        scope = self._request.scope
        has_bounds = scope != scope.all_time
        if has_bounds:
            width_ns = (timeframes.seconds(self._width) or 0) * _SECOND_NS
            self._fill(_WHOLE_BARS, with_whole_bars(scope, width_ns))
        self._fill(RESAMPLED, scope)

        notes = []
        if self.too_coarse.num_rows:
            instruments = self.instruments | instruments_of(self.too_coarse)
            plan = self._session.planner.plan_whole(
                ["_days_left_out"], replace(scope, instruments=instruments)
            )
            self._session.define(self._without_views_left_out(plan))
            notes += days_left_out(self._session, self._width)
        if self._request.hours.has_sessions:
            notes += self._notes_on_instruments_left_out()
        if has_bounds:
            columns = "instrument, unix_ns, open, high, low, close, volume"
            cut_bars = f"SELECT {columns} FROM {RESAMPLED} EXCEPT SELECT {columns} FROM {_WHOLE_BARS}"
            notes += _notes_on_cut_bars(self._session, cut_bars)
        return notes

    def _notes_on_instruments_left_out(self) -> list[str]:
        """Name the instruments that were asked for, or have rows on the dates, and have none in a session."""
        scope = self._request.scope
        expected = scope.instruments or frozenset().union(
            *(instruments_of(within(segments, scope)) for segments in self.used.values())
        )
        made = {symbol for (symbol,) in self._session.rows(f"SELECT DISTINCT instrument FROM {RESAMPLED}")}
        left_out = sorted((expected & self.instruments) - made)
        return (
            [f"the chosen sessions have no trades or trade bars of {some_of(left_out)}"] if left_out else []
        )

    def _fill(self, table: str, scope: Scope) -> None:
        """Create a table with the bars of the rows in a scope."""
        arguments = BarArguments.of(self._width, self._request.hours)
        planner = self._session.planner
        plan = planner.plan_whole(["_ohlcv"], replace(scope, instruments=self.instruments))
        plan = self._without_views_left_out(with_sessions(planner, plan, arguments))
        self._session.define(with_shortcuts(self._session, plan, [arguments]))
        self._session.run([f"CREATE TABLE {table} AS FROM {arguments.bars_sql(prefers_the_width=True)}"])

    def _without_views_left_out(self, plan: QueryPlan) -> QueryPlan:
        """Return a plan that sees nothing of the views that the export leaves out."""
        views = dict(plan.views)
        for name, view_plan in plan.views.items():
            if view_plan.view in self._views_left_out:
                views[name] = self._session.planner.plan_view(view_plan.view, NOTHING)
        return replace(plan, views=views)


def bars_of_trades(session: Session, request: Request, trades: str) -> tuple[str, list[str]]:
    """Return a SELECT of the bars of a query's trades, and the notes.

    A query sees nothing of a lake beyond --start and --end. So a bar counts as cut short if a trade just
    beyond them would have been in it.
    """
    hours = request.hours
    grid = BarArguments.of(request.timeframe, hours).grid_sql
    # A session is looked for near `date`, and a query may have put any day there.
    date = "ts::DATE" if hours.cuts_days else "date"
    plan = session.planner.plan_whole(["_pieces_of_trades", "_bars_of_pieces"])
    if hours.calendar:
        day = "ts::DATE - DATE '1970-01-01'"
        ((first_day, last_day),) = session.rows(f"SELECT min({day}), max({day}) FROM ({trades})")
        plan = with_calendars(plan, [hours.calendar], range(first_day or 0, (last_day or 0) + 1))
    session.define(with_wanted_sessions(plan, request.scope) if hours.cuts_days else plan)
    session.run(
        [
            f"CREATE VIEW _query_trades AS SELECT * REPLACE ({date} AS date) FROM ({trades})",
            "CREATE VIEW _pieces AS FROM _pieces_of_trades('_query_trades')",
        ]
    )
    bars = f"SELECT * FROM _bars_of_pieces('_pieces', {grid})"
    times_beyond = _times_just_beyond(request.scope, hours)
    if not times_beyond:
        return bars, []

    session.run([f"CREATE TABLE {RESAMPLED} AS {bars}"])
    session.define_macro("_wanted_sessions")  # From here on, that is all of them.
    session.run(
        [
            "CREATE VIEW _pieces_beyond AS "
            "SELECT piece.* REPLACE (time_ns AS unix_ns, _time(time_ns)::DATE AS date) "
            f"FROM (FROM _pieces LIMIT 1) AS piece, unnest({times_beyond}::BIGINT[]) AS beyond(time_ns)",
        ]
    )
    cut_bars = f"FROM {RESAMPLED} WHERE ts IN (SELECT ts FROM _bars_of_pieces('_pieces_beyond', {grid}))"
    return f"SELECT * FROM {RESAMPLED}", _notes_on_cut_bars(session, cut_bars)


def _times_just_beyond(scope: Scope, hours: TradingHours) -> list[int]:
    """Return the last instant of trading before a scope and the first after it, where it has such bounds."""
    times = []
    if scope.first_ns is not None:
        times.append(scope.first_ns - 1)
    if scope.last_ns is not None:
        times.append(scope.last_ns + 1)

    known = hours.known_days
    if scope.first_day is not None and scope.first_day - 1 in known:
        earlier = hours.sessions(max(scope.first_day - _LONGEST_CLOSURE_DAYS, known[0]), scope.first_day - 1)
        times += (earlier.closes_ns[-1:] - 1).tolist()
    if scope.last_day is not None and scope.last_day + 1 in known:
        later = hours.sessions(scope.last_day + 1, min(scope.last_day + _LONGEST_CLOSURE_DAYS, known[-1]))
        times += later.opens_ns[:1].tolist()
    return [time_ns for time_ns in times if MIN_NS < time_ns < MAX_NS]


def _notes_on_cut_bars(session: Session, cut_bars: str) -> list[str]:
    """Return a note if a SELECT of the bars that were cut short has any rows."""
    return notes_on_cut_bars(session.rows(f"SELECT unix_ns, instrument FROM ({cut_bars})"))
