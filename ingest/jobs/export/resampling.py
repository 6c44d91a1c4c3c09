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
from ingest.query.session import Session
from ingest.query.sql_text import literal, nullable

RESAMPLED = "_resampled"


def instruments_of(files: pa.Table) -> frozenset[str]:
    return frozenset(files["instrument"].unique().to_pylist())


def _cut_short(session: Session, bars: str) -> list[str]:
    ((count, name, when),) = session.rows(
        f"SELECT count(*), arg_min(instrument, ts), min(ts)::TIMESTAMP::VARCHAR FROM ({bars})"
    )
    cut = f"--start or --end cuts {counted(count, 'bar')} short, such as that of {name} from {when} UTC"
    return [cut] * bool(count)


def bars_of_trades(session: Session, request: Request, trades: str) -> tuple[str, list[str]]:
    """For the trades of a query: a SELECT of their bars, and the notes.

    A query sees nothing of a lake beyond --start and --end. So a bar counts as cut if a trade just beyond
    them would have been in it.
    """
    zone = request.options.timezone
    day = "ts::DATE" if zone or request.opens else "date"  # a query's may be any
    grid = ", ".join(map(nullable, (request.timeframe, zone, request.opens)))
    session.define_names(["_merged"])
    session.run([f"CREATE OR REPLACE VIEW trades AS {trades}"])
    session.define_macro("_trades_as_candles")
    session.run([f"CREATE VIEW _pieces AS SELECT * REPLACE ({day} AS date) FROM _trades_as_candles()"])
    bars = f"SELECT * FROM _merged('_pieces', {grid})"
    if not (beyond := _just_beyond(request.scope, zone or "UTC")):
        return bars, []
    moved = "ns AS unix_ns, _time(ns) AS ts, _time(ns)::DATE AS date"
    session.run(
        [
            f"CREATE TABLE {RESAMPLED} AS {bars}",
            f"CREATE VIEW _beyond AS SELECT p.* REPLACE ({moved}) "
            f"FROM (FROM _pieces LIMIT 1) AS p, unnest({beyond}::BIGINT[]) AS b(ns)",
        ]
    )
    cut = f"FROM {RESAMPLED} WHERE ts IN (SELECT ts FROM _merged('_beyond', {grid}))"
    return f"SELECT * FROM {RESAMPLED}", _cut_short(session, cut)


def _just_beyond(scope: Scope, zone: str) -> list[int]:
    """The last instant before the scope and the first after it, where it has such bounds."""

    def midnight(day: int) -> int:
        return int(to_utc(np.array([min(max(day * DAY_NS, MIN_NS), MAX_NS)]), zone, 10**9)[0])

    first = scope.first_ns if scope.first_day is None else midnight(scope.first_day)
    last = scope.last_ns if scope.last_day is None else midnight(scope.last_day + 1) - 1
    bounds = [bound + step for bound, step in ((first, -1), (last, 1)) if bound is not None]
    return [bound for bound in bounds if MIN_NS < bound < MAX_NS]


class Resampling:
    def __init__(self, session: Session, request: Request) -> None:
        self._session, self._request, views = session, request, session.planner
        self._width, scope = request.timeframe or "", request.scope
        can_be_made = request.basis in (None, "trade") and self._width != timeframes.TICK
        self._takes = {"trades": can_be_made and request.view != "bars", "bars": request.view != "trades"}
        trades, bars = (
            views.segments(view, scope if takes else NOTHING) for view, takes in self._takes.items()
        )
        bars = rows_with(bars, "basis", [request.basis]) if request.basis else bars
        stored, of_trades = rows_with(bars, "timeframe", [self._width]), rows_with(bars, "basis", ["trade"])
        others = of_trades if request.opens else rows_without(of_trades, "timeframe", [self._width])
        fitting = [
            own for own in others["timeframe"].unique().to_pylist() if timeframes.makes(own, self._width)
        ]
        made = instruments_of(trades) | instruments_of(rows_with(others, "timeframe", fitting))
        self.instruments = made if can_be_made else frozenset()
        """Those whose trade bars are made."""
        self.unfit = rows_without(others, "timeframe", fitting) if can_be_made else others.slice(0, 0)
        is_made = rows_with(of_trades, "instrument", self.instruments)
        self.stored = rows_without(
            rows_without(stored, "path", is_made["path"].to_pylist()), "instrument", instruments_of(trades)
        )
        self.used = {"trades": trades, "bars": rows_with(is_made, "timeframe", [*fitting, self._width])}

    def refuse_the_unfit(self) -> None:
        """Those that would otherwise be missing from the export altogether."""
        served = self.instruments | instruments_of(self.stored)
        for file in rows_without(self.unfit, "instrument", served).to_pylist():
            raise ExportError(
                f"the bars of {file['instrument']} are {file['timeframe']}, which cannot make "
                f"{self._width} bars. "
                "Choose with --instrument, or another --timeframe."
            )

    def make(self) -> list[str]:
        """Fill RESAMPLED, and return the notes."""
        session, scope, notes = self._session, self._request.scope, []
        if scope != scope.all_time:
            self._fill("_uncut", self._widened(scope))
        self._fill(RESAMPLED, scope)
        if self.unfit.num_rows:
            self._define(scope, self.instruments | instruments_of(self.unfit), "_days_left_out")
            notes += days_left_out(session, self._width)
        if scope != scope.all_time:
            values = "instrument, ts, open, high, low, close, volume"
            differing = f"SELECT {values} FROM {RESAMPLED} EXCEPT SELECT {values} FROM _uncut"
            notes += _cut_short(session, differing)
        return notes

    def _widened(self, scope: Scope) -> Scope:
        """Enough to hold the whole of each bar that the scope has a part of."""
        seconds = timeframes.seconds(self._width) or 0
        days = seconds * 31 // 30 // timeframes.DAY + 2
        reach = seconds * 10**9 if seconds < timeframes.DAY else days * DAY_NS
        steps = {"first_day": -days, "last_day": days, "first_ns": -reach, "last_ns": reach}
        return replace(
            scope,
            **{name: own + step for name, step in steps.items() if (own := getattr(scope, name)) is not None},
        )

    def _define(self, scope: Scope, instruments: frozenset[str], name: str) -> None:
        planner = self._session.planner
        plan = planner.plan_whole([name], replace(scope, instruments=instruments))
        left_out = {
            view: planner.plan_view(view, NOTHING) for view, takes in self._takes.items() if not takes
        }
        self._session.define(replace(plan, views={**plan.views, **left_out}))

    def _fill(self, table: str, scope: Scope) -> None:
        self._define(scope, self.instruments, "_bars_for")
        grid = f"{nullable(self._request.options.timezone)}, {nullable(self._request.opens)}"
        made = f"_bars_for(NULL, true, {literal(self._width)}, NULL, {grid}, 'trades', true)"
        self._session.run([f"CREATE TABLE {table} AS FROM {made}"])
