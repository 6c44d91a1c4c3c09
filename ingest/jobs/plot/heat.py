"""Draw the book's depth over time as a heat map, with the trades on it."""

import datetime as dt

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from ingest.common.arrays import Vector
from ingest.jobs.plot import timeline
from ingest.jobs.plot.drawing import GREEN, RED, new_figure

_MAX_PRICE_BINS = 200
_MIN_MARGIN_TICKS = 15
_BOOK_SIDES = ("bid", "ask")
_COLOUR_BY_TRADE_SIDE = {"buy": GREEN, "sell": RED, "unknown side": "#555555"}


def depth(title: str, books: pa.Table, trades: pa.Table, interval_seconds: float, zone: dt.tzinfo) -> Figure:
    """Draw the size that rests at each price in each book, and a mark for each interval's trades.

    A row of `trades` has the `ts` at which its interval ends, whether or not there is a book then.
    """
    column_times = _column_times(books, trades, interval_seconds)
    figure = new_figure(title)
    axes = figure.subplots()
    _draw_resting_sizes(figure, axes, books, trades, column_times)
    _draw_trades(figure, axes, trades, column_times)
    axes.ticklabel_format(axis="y", useOffset=False, style="plain")
    axes.set_ylabel("price")
    axes.set_xlim(-0.5, len(column_times) - 0.5)
    zoned_times = [time.replace(tzinfo=dt.UTC).astimezone(zone) for time in column_times.tolist()]
    timeline.draw([axes], zoned_times, interval_seconds, str(zone))
    return figure


def _column_times(books: pa.Table, trades: pa.Table, interval_seconds: float) -> Vector:
    """Return the columns' times: those of the books, and all from each day's first trade to its last."""
    interval = np.timedelta64(round(interval_seconds * 10**6), "us")
    days = trades.group_by("date").aggregate([("ts", "min"), ("ts", "max")])
    times = [books["ts"].to_numpy()]
    for first, last in zip(days["ts_min"].to_numpy(), days["ts_max"].to_numpy(), strict=True):
        times.append(np.arange(first, last + interval, interval))
    return np.unique(np.concatenate(times))


def _draw_resting_sizes(
    figure: Figure, axes: Axes, books: pa.Table, trades: pa.Table, column_times: Vector
) -> None:
    """Draw the heat map itself, and its colour bar."""
    # These three have an entry for each level of each book.
    prices = np.concatenate([pc.list_flatten(books[f"{side}_prices"]).to_numpy() for side in _BOOK_SIDES])
    sizes = np.concatenate([pc.list_flatten(books[f"{side}_sizes"]).to_numpy() for side in _BOOK_SIDES])
    book_of_level = np.concatenate(
        [pc.list_parent_indices(books[f"{side}_prices"]).to_numpy() for side in _BOOK_SIDES]
    )
    column_of_book = np.searchsorted(column_times, books["ts"].to_numpy())
    column_edges = np.arange(column_of_book[0], column_of_book[-1] + 2) - 0.5
    price_edges = _price_edges(books, trades, prices)
    resting, _, _ = np.histogram2d(
        prices, column_of_book[book_of_level], bins=[price_edges, column_edges], weights=sizes
    )
    # The scale ends below the few largest sizes, beside which all the others would look pale.
    scale = PowerNorm(gamma=0.6, vmin=0, vmax=np.percentile(resting[resting > 0], 98))
    mesh = axes.pcolormesh(column_edges, price_edges, resting, cmap="Blues", norm=scale, rasterized=True)
    figure.colorbar(mesh, label="size resting", extend="max", pad=0.01, aspect=35)


def _price_edges(books: pa.Table, trades: pa.Table, level_prices: Vector) -> Vector:
    """Return the edges of bins of whole ticks, which cover every trade and the levels near the market."""
    tick = np.diff(np.unique(level_prices)).min() if np.ptp(level_prices) else 1.0
    # Far orders, and the wide spreads of a thin session, would squash the rest.
    best_prices = [pc.list_flatten(pc.list_slice(books[f"{side}_prices"], 0, 1)) for side in _BOOK_SIDES]
    usual_low, usual_high = np.percentile(np.concatenate(best_prices), [10, 90], method="nearest")
    margin = tick * max(round((usual_high - usual_low) / tick / 2), _MIN_MARGIN_TICKS)
    low = max(usual_low - margin, level_prices.min())
    high = min(usual_high + margin, level_prices.max())
    if trades.num_rows:
        low = min(low, pc.min(trades["price"]).as_py())
        high = max(high, pc.max(trades["price"]).as_py())
    bin_height = tick * max(np.ceil((high - low) / tick / _MAX_PRICE_BINS), 1)
    return np.arange(low - tick / 2, high + bin_height, bin_height)


def _draw_trades(figure: Figure, axes: Axes, trades: pa.Table, column_times: Vector) -> None:
    """Draw a mark for each side's trades in each interval, with an area that grows with their size."""
    if not trades.num_rows:
        return
    columns = np.searchsorted(column_times, trades["ts"].to_numpy())
    sides = np.array(trades["side"].to_pylist(), object)
    prices = trades["price"].to_numpy()
    sizes = trades["size"].to_numpy()
    areas = 1.5 + 90 * sizes / (sizes.max() or 1)
    for side, colour in _COLOUR_BY_TRADE_SIDE.items():
        rows = sides == side
        if rows.any():
            axes.scatter(
                columns[rows], prices[rows], areas[rows], colour, alpha=0.7, linewidths=0, label=side
            )
    legend = figure.legend(loc="outside upper right", ncols=3, frameon=False)
    for key in legend.legend_handles:
        key.set_sizes([30])  # type: ignore[union-attr]
