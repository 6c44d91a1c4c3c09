"""All that a chart asks of the lake. No other module of this package queries a session."""

import datetime as dt
from typing import NamedTuple

import pyarrow as pa

from ingest.common.scope import Scope, date_of, datetime_of
from ingest.common.tables import BOOK
from ingest.jobs.plot.widths import Grid
from ingest.lake.catalog.entry_tables import within
from ingest.query.bars.bounds import with_days_around, with_wanted_sessions
from ingest.query.bars.calendars import days_of, with_calendars
from ingest.query.bars.calls import with_sessions
from ingest.query.bars.days_left_out import days_left_out
from ingest.query.bars.grids import BarArguments
from ingest.query.bars.shortcuts import with_shortcuts
from ingest.query.books.calls import books_of_requests
from ingest.query.books.replaying import BooksRequest
from ingest.query.planning.plan import QueryPlan
from ingest.query.planning.plan_warnings import plan_warnings
from ingest.query.session import Session
from ingest.query.sql_text import literal


class BarSeries(NamedTuple):
    """A series of stored bars."""

    timeframe: str
    basis: str


class PriceExtent(NamedTuple):
    """How much there is to make candles of. The times are None if there is nothing."""

    first_ns: int | None
    last_ns: int | None
    days: int
    rows: int


class DaySpan(NamedTuple):
    """The first and the last time of something on one day."""

    day: int
    first_ns: int
    last_ns: int


class ChartQueries:
    """The queries for one chart of one instrument. The macros that they call are in sql/."""

    def __init__(self, session: Session, symbol: str, scope: Scope, chooses_sessions: bool = False) -> None:
        """With `chooses_sessions`, the scope's dates are those of sessions, which may have rows of others."""
        self.symbol = symbol
        self.scope = with_days_around(scope) if chooses_sessions else scope
        self._asked_scope = scope
        self._session = session

    # From the catalog

    def has_any_files(self) -> bool:
        """Tell whether any table has a data file in the scope."""
        return self._all_files().num_rows > 0

    def has_files(self, view: str) -> bool:
        """Tell whether a market view has a data file in the scope."""
        return self._session.planner.segments(view, self.scope).num_rows > 0

    def scope_warnings(self) -> list[str]:
        """Return what is wrong with the scope, such as a symbol that the lake does not know."""
        return plan_warnings(self._session.planner, [QueryPlan(self.scope)])

    def bar_series(self) -> list[BarSeries]:
        """Return the series of stored bars in the scope."""
        files = self._session.planner.segments("bars", self.scope).select(BarSeries._fields)
        return list(dict.fromkeys(BarSeries(**file) for file in files.to_pylist()))

    def book_spans(self) -> list[DaySpan]:
        """Return the times of receipt that each data file covers, of those from which a book is replayed."""
        files = self._session.planner.segments(BOOK, self.scope).to_pylist()
        return [DaySpan(file["first_day"], file["first_recv_ns"], file["last_recv_ns"]) for file in files]

    def _all_files(self) -> pa.Table:
        return within(self._session.planner.snapshot.segments, self.scope)

    # For candles

    def select_traded_prices(self) -> PriceExtent:
        """Choose trades and trade bars to make `traded_candles` of, and return their extent."""
        self._define("trades", "bars")
        return self._select_prices(
            "SELECT unix_ns, date FROM trades UNION ALL SELECT unix_ns, date FROM bars WHERE basis = 'trade'"
        )

    def select_view_prices(self, view: str, series: BarSeries | None) -> PriceExtent:
        """Choose a view, or one series of `bars`, to make `view_candles` of, and return its extent."""
        self._define(f"_{view}_as_pieces")
        select = f"FROM _{view}_as_pieces()"
        if series:
            select += f" WHERE timeframe = {literal(series.timeframe)} AND basis = {literal(series.basis)}"
        return self._select_prices(select)

    def _select_prices(self, select: str) -> PriceExtent:
        self._session.run([f"CREATE VIEW _drawn AS {select}"])
        (extent,) = self._session.rows(
            "SELECT min(unix_ns), max(unix_ns), count(DISTINCT date), count(*) FROM _drawn"
        )
        return PriceExtent(*extent)

    def traded_candles(self, grid: Grid, limit: int) -> pa.Table:
        """Return the first candles of trades and trade bars, as ohlcv() makes them."""
        arguments = BarArguments.of(grid.timeframe, grid.hours)
        planner = self._session.planner
        plan = with_sessions(planner, planner.plan_whole(["_ohlcv"], self._asked_scope), arguments)
        self._session.define(with_shortcuts(self._session, plan, [arguments]))
        return self._session.table(f"FROM {arguments.bars_sql()} ORDER BY unix_ns LIMIT {limit}")

    def view_candles(self, grid: Grid, limit: int) -> pa.Table:
        """Return the first candles of what `select_view_prices` chose."""
        plan = self._session.planner.plan_whole(["_bars_of_pieces"], self.scope)
        if grid.hours.calendar:
            plan = with_calendars(plan, [grid.hours.calendar], days_of([self._all_files()]))
        self._session.define(with_wanted_sessions(plan, self._asked_scope))
        grid_sql = BarArguments.of(grid.timeframe, grid.hours).grid_sql
        return self._session.table(
            f"FROM _bars_of_pieces('_drawn', {grid_sql}) ORDER BY unix_ns LIMIT {limit}"
        )

    def days_left_out(self, width: str) -> list[str]:
        """Return warnings about the days whose stored bars cannot make candles of this width."""
        self._session.define_names(["_days_left_out"], self._asked_scope)
        return days_left_out(self._session, width)

    # For the book at one time

    def prepare_book(self) -> None:
        """Set up what `last_two_sided_quote_ns` and `book` need."""
        self._define("book", "quotes")

    def last_two_sided_quote_ns(self) -> int | None:
        """Return when the last quote with a bid below its ask was received."""
        ((time_ns,),) = self._session.rows(
            "SELECT epoch_ns(max(ts_recv)) FROM quotes WHERE bid_price < ask_price"
        )
        return time_ns

    def book(self, time_ns: int, levels: int) -> pa.Table:
        """Return the best levels of each side of the book at one time."""
        return self._session.table(
            f"FROM book({literal(self.symbol)}, '{datetime_of(time_ns)}') WHERE level <= {levels}"
        )

    # For depth over time

    def prepare_depth(self) -> None:
        """Set up what `trade_spans` and `trades_by_interval` need."""
        self._define("_trades_by_interval")

    def trade_spans(self, days: list[int]) -> list[DaySpan]:
        """Return the times of the first and the last trade, for each of these days that has any."""
        rows = self._session.rows(
            "SELECT date - DATE '1970-01-01', min(received_us), max(received_us) "
            f"FROM _trades_on_days({days}) GROUP BY date"
        )
        return [DaySpan(day, 1000 * first_us, 1000 * last_us) for day, first_us, last_us in rows]

    def books(self, width: str, levels: int) -> pa.Table:
        """Return the book at each whole multiple of a width."""
        plan = self._session.planner.plan_whole(["books"], self.scope)
        self._session.define(plan)
        request = BooksRequest(self.symbol, width, levels)
        self._session.override(books_of_requests(self._session, plan, [request]))
        return self._session.table(f"FROM books({literal(self.symbol)}, '{width}', levels := {levels})")

    def trades_by_interval(self, days: list[int], interval_us: int) -> pa.Table:
        """Return each side's mean price and total size in each interval of these days."""
        return self._session.table(f"FROM _trades_by_interval({days}, {interval_us})")

    # For a calendar

    def rows_by_day(self) -> dict[dt.date, int]:
        """Count each day's rows. A file of bars covers many days; for the rest the catalog has the count."""
        self._define("bars")
        counts = dict(self._session.rows("SELECT date, count(*) FROM bars GROUP BY date"))
        for file in self._all_files().to_pylist():
            if file["timeframe"] is None and not self._session.planner.tables[file["table"]].derived:
                day = date_of(file["first_day"])
                counts[day] = counts.get(day, 0) + file["rows"]
        return counts

    def _define(self, *names: str) -> None:
        """Set up these views and macros over the scope's files."""
        self._session.define_names(names, self.scope)
