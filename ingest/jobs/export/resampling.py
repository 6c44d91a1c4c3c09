"""Bars for --timeframe: stored ones where they will do, and otherwise those that ohlcv() makes."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from ingest.common import timeframes
from ingest.common.errors import ExportError
from ingest.common.scope import DAY_NS, MAX_NS, MIN_NS, NOTHING, Scope
from ingest.common.wording import counted
from ingest.common.zones import to_utc
from ingest.jobs.export.request import Request
from ingest.lake.catalog.entry_tables import rows_with, rows_without
from ingest.query.bars.days_left_out import days_left_out
from ingest.query.bars.grids import BarArguments
from ingest.query.bars.shortcuts import with_shortcuts
from ingest.query.planning.plan import QueryPlan
from ingest.query.session import Session
from ingest.query.sql_text import nullable

RESAMPLED = "_resampled"
"""The table that holds the bars that are made."""
_WHOLE_BARS = "_whole_bars"
"""The table that holds them as they would be if --start and --end cut none short."""
_SECOND_NS = 10**9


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

        trades = self._segments("trades")
        bars = self._segments("bars")
        if request.basis:
            bars = rows_with(bars, "basis", [request.basis])
        trade_bars = rows_with(bars, "basis", ["trade"])
        # With an opening, even bars of the very width have to be put on its grid.
        to_resample = trade_bars if request.opens else rows_without(trade_bars, "timeframe", [self._width])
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
        stored = rows_with(bars, "timeframe", [self._width])
        stored = rows_without(stored, "path", replaced_bars["path"].to_pylist())
        self.stored = rows_without(stored, "instrument", instruments_of(trades))

    def _segments(self, view: str) -> pa.Table:
        scope = NOTHING if view in self._views_left_out else self._request.scope
        return self._session.planner.segments(view, scope)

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
            self._fill(_WHOLE_BARS, _with_whole_bars(scope, self._width))
        self._fill(RESAMPLED, scope)

        notes = []
        if self.too_coarse.num_rows:
            instruments = self.instruments | instruments_of(self.too_coarse)
            self._session.define(self._plan("_days_left_out", replace(scope, instruments=instruments)))
            notes += days_left_out(self._session, self._width)
        if has_bounds:
            columns = "instrument, ts, open, high, low, close, volume"
            cut_bars = f"SELECT {columns} FROM {RESAMPLED} EXCEPT SELECT {columns} FROM {_WHOLE_BARS}"
            notes += _notes_on_cut_bars(self._session, cut_bars)
        return notes

    def _fill(self, table: str, scope: Scope) -> None:
        """Create a table with the bars of the rows in a scope."""
        arguments = BarArguments.of(self._width, self._request.options.timezone, self._request.opens)
        plan = self._plan("_ohlcv", replace(scope, instruments=self.instruments))
        self._session.define(with_shortcuts(self._session, plan, [arguments]))
        bars = (
            f"_ohlcv(asked_symbols := NULL, is_for_all := true, asked_width := {nullable(arguments.width)}, "
            f"asked_zone := {nullable(arguments.timezone)}, asked_opens := {nullable(arguments.opens)}, "
            "asked_source := NULL, asked_prefer := 'trades', prefers_the_width := true)"
        )
        self._session.run([f"CREATE TABLE {table} AS FROM {bars}"])

    def _plan(self, macro: str, scope: Scope) -> QueryPlan:
        """Plan a macro so that it sees nothing of the views that the export leaves out."""
        planner = self._session.planner
        plan = planner.plan_whole([macro], scope)
        empty_views = {view: planner.plan_view(view, NOTHING) for view in self._views_left_out}
        return replace(plan, views={**plan.views, **empty_views})


def _with_whole_bars(scope: Scope, width: str) -> Scope:
    """Widen a scope enough to hold the whole of each bar that it has a part of."""
    seconds = timeframes.seconds(width) or 0
    # A month counts as 30 days and may have 31, and a session may lie two days from a row's `date`.
    days = seconds * 31 // 30 // timeframes.DAY + 2
    reach_ns = seconds * _SECOND_NS if seconds < timeframes.DAY else days * DAY_NS

    def moved(bound: int | None, step: int) -> int | None:
        return None if bound is None else bound + step

    return replace(
        scope,
        first_day=moved(scope.first_day, -days),
        last_day=moved(scope.last_day, days),
        first_ns=moved(scope.first_ns, -reach_ns),
        last_ns=moved(scope.last_ns, reach_ns),
    )


def bars_of_trades(session: Session, request: Request, trades: str) -> tuple[str, list[str]]:
    """Return a SELECT of the bars of a query's trades, and the notes.

    A query sees nothing of a lake beyond --start and --end. So a bar counts as cut short if a trade just
    beyond them would have been in it.
    """
    zone = request.options.timezone
    grid = ", ".join(map(nullable, (request.timeframe, zone, request.opens)))
    # A session is looked for near `date`, and a query may have put any day there.
    date = "ts::DATE" if zone or request.opens else "date"
    session.define_names(["_pieces_of_trades", "_bars_of_pieces"])
    session.run(
        [
            f"CREATE VIEW _query_trades AS SELECT * REPLACE ({date} AS date) FROM ({trades})",
            "CREATE VIEW _pieces AS FROM _pieces_of_trades('_query_trades')",
        ]
    )
    bars = f"SELECT * FROM _bars_of_pieces('_pieces', {grid})"
    times_beyond = _times_just_beyond(request.scope, zone or "UTC")
    if not times_beyond:
        return bars, []

    session.run(
        [
            f"CREATE TABLE {RESAMPLED} AS {bars}",
            "CREATE VIEW _pieces_beyond AS "
            "SELECT piece.* REPLACE (time_ns AS unix_ns, _time(time_ns)::DATE AS date) "
            f"FROM (FROM _pieces LIMIT 1) AS piece, unnest({times_beyond}::BIGINT[]) AS beyond(time_ns)",
        ]
    )
    cut_bars = f"FROM {RESAMPLED} WHERE ts IN (SELECT ts FROM _bars_of_pieces('_pieces_beyond', {grid}))"
    return f"SELECT * FROM {RESAMPLED}", _notes_on_cut_bars(session, cut_bars)


def _times_just_beyond(scope: Scope, zone: str) -> list[int]:
    """Return the last instant before a scope and the first after it, where it has such bounds."""

    def midnight(day: int) -> int:
        wall_ns = min(max(day * DAY_NS, MIN_NS), MAX_NS)
        return int(to_utc(np.array([wall_ns]), zone, _SECOND_NS)[0])

    first_ns = scope.first_ns if scope.first_day is None else midnight(scope.first_day)
    last_ns = scope.last_ns if scope.last_day is None else midnight(scope.last_day + 1) - 1
    times = []
    if first_ns is not None:
        times.append(first_ns - 1)
    if last_ns is not None:
        times.append(last_ns + 1)
    return [time_ns for time_ns in times if MIN_NS < time_ns < MAX_NS]


def _notes_on_cut_bars(session: Session, cut_bars: str) -> list[str]:
    """Return a note if a SELECT of the bars that were cut short has any rows."""
    ((count, symbol, first_time),) = session.rows(
        f"SELECT count(*), arg_min(instrument, ts), min(ts)::TIMESTAMP::VARCHAR FROM ({cut_bars})"
    )
    if not count:
        return []
    return [
        f"--start or --end cuts {counted(count, 'bar')} short, such as that of {symbol} from {first_time} UTC"
    ]
