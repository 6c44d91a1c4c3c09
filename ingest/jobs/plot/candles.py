"""Choose what an instrument's candles are made of and how wide they are, and fetch them."""

from contextlib import suppress
from dataclasses import dataclass

import pyarrow as pa

from ingest.common import timeframes
from ingest.common.errors import QueryError
from ingest.common.scope import DAY_NS
from ingest.common.trading_hours import TradingHours
from ingest.jobs.plot.queries import BarSeries, ChartQueries
from ingest.jobs.plot.widths import MAX_INTERVALS, Grid, candidate_widths, parse_width, seconds_of

MAX_DEFAULT_CANDLES = 160
"""Unless the user gives a width, one is chosen that makes at most about this many candles."""
_PRICED_VIEWS = ("trades", "bars", "quotes", "orders", "depth")  # the most preferred first
# Candles leave no room for days with no data. So each day that has data counts for at most so many days of
# the span: hardly more than itself for intraday data, and any length for bars of a day or more.
_SPAN_DAYS_PER_INTRADAY_DAY = 2
_SPAN_DAYS_PER_LONG_BAR = 10**4


@dataclass(frozen=True)
class Candles:
    """The data of a candle chart."""

    title: str
    bars: pa.Table
    warnings: list[str]


@dataclass(frozen=True)
class _Prices:
    """The rows that candles are made of."""

    view: str
    description: str
    finest: str = timeframes.TICK
    """Their shortest timeframe."""
    is_traded: bool = False
    """Whether they are trades and trade bars, which ohlcv() joins so that all their history shows."""
    series: BarSeries | None = None
    """Which series it is, if they are bars of another basis."""


def fetch_candles(queries: ChartQueries, grid: Grid) -> Candles:
    """Fetch an instrument's candles. If the grid has no width, choose one that suits the data."""
    stored_series = queries.bar_series()
    prices = _choose_prices(queries, stored_series)
    if prices.is_traded:
        extent = queries.select_traded_prices()
    else:
        extent = queries.select_view_prices(prices.view, prices.series)
    if extent.first_ns is None or extent.last_ns is None:
        raise QueryError(f"{queries.symbol} has no prices then; see `ticklake ls`")
    if grid.timeframe is None:
        widths = _default_widths(prices.finest, extent.last_ns - extent.first_ns, extent.days, extent.rows)
        used_grid, bars = _fetch_first_that_fits(queries, prices, grid, widths)
    else:
        used_grid = grid._replace(timeframe=parse_width(grid.timeframe, prices.finest))
        bars = _fetch_bars(queries, prices, used_grid)

    width = str(used_grid.timeframe)
    warnings = []
    fell_back_to_utc = used_grid.hours != grid.hours
    if fell_back_to_utc and width != prices.finest:
        warnings.append(
            f"{queries.symbol}'s stored bars do not fit {width} candles by that clock, "
            "so they are cut as in UTC"
        )
    all_bars_fit = all(timeframes.makes(series.timeframe, width) for series in stored_series)
    if prices.is_traded and not all_bars_fit:
        warnings += queries.days_left_out(width)
    return Candles(f"{queries.symbol}: {width} candles of {prices.description}", bars, warnings)


def _choose_prices(queries: ChartQueries, stored_series: list[BarSeries]) -> _Prices:
    """Prefer trades and trade bars, then the finest other bars, then quotes, then whatever has a price."""
    view = next((view for view in _PRICED_VIEWS if queries.has_files(view)), None)
    if view is None:
        raise QueryError(f"{queries.symbol} has no prices to draw; try --kind calendar")
    finest_first = sorted(stored_series, key=lambda series: (seconds_of(series.timeframe), series.basis))
    trade_bars = [series for series in finest_first if series.basis == "trade"]
    if view == "trades":
        return _Prices(view, "trades and trade bars" if trade_bars else "trades", is_traded=True)
    if trade_bars:
        return _Prices(view, "trade bars", finest=trade_bars[0].timeframe, is_traded=True)
    if view == "bars":
        series = finest_first[0]
        return _Prices(view, f"{series.basis} bars", finest=series.timeframe, series=series)
    return _Prices(view, "the mid price" if view == "quotes" else view)


def _default_widths(finest: str, span_ns: int, days_with_data: int, rows: int) -> list[str]:
    """Return the widths to try when the user gives none, the narrowest first."""
    if seconds_of(finest) > 0 and rows <= MAX_DEFAULT_CANDLES:
        span_ns = 0  # so few bars are drawn as they are, however far apart
    elif seconds_of(finest) < timeframes.DAY:
        span_ns = min(span_ns, days_with_data * _SPAN_DAYS_PER_INTRADAY_DAY * DAY_NS)
    else:
        span_ns = min(span_ns, days_with_data * _SPAN_DAYS_PER_LONG_BAR * DAY_NS)
    return candidate_widths(finest, span_ns, MAX_DEFAULT_CANDLES)


def _fetch_first_that_fits(
    queries: ChartQueries, prices: _Prices, user_grid: Grid, widths: list[str]
) -> tuple[Grid, pa.Table]:
    """Try each width by the user's clock and then in UTC. Return the first grid that works, and its candles.

    Only making the candles shows whether a stored bar lies across two. In UTC, none lies across two days.
    Sessions that leave rows out are never given up, since the chart would show other prices.
    """
    hours = user_grid.hours
    grids = []
    for width in widths:
        grids.append(user_grid._replace(timeframe=width))
        if hours.cuts_days and hours.closes is None and hours.calendar is None:
            grids.append(Grid(width, TradingHours()))
    *earlier_grids, last_grid = grids
    for grid in earlier_grids:
        with suppress(QueryError):
            return grid, _fetch_bars(queries, prices, grid)
    return last_grid, _fetch_bars(queries, prices, last_grid)


def _fetch_bars(queries: ChartQueries, prices: _Prices, grid: Grid) -> pa.Table:
    """Return the candles on one grid. Raise QueryError if there are none, or too many."""
    if prices.is_traded:
        bars = queries.traded_candles(grid, limit=MAX_INTERVALS + 1)
    else:
        bars = queries.view_candles(grid, limit=MAX_INTERVALS + 1)
    if not bars.num_rows and grid.hours.cuts_days and timeframes.makes(prices.finest, str(grid.timeframe)):
        raise QueryError(f"{queries.symbol} has no prices in those sessions; see `ticklake ls`")
    if not bars.num_rows:
        raise QueryError(
            f"{queries.symbol}'s {prices.finest} bars make no {grid.timeframe} candles; try --kind calendar"
        )
    if bars.num_rows > MAX_INTERVALS:
        raise QueryError(
            f"that is over {MAX_INTERVALS:,} candles: pass a wider --timeframe, or --start and --end"
        )
    return bars
