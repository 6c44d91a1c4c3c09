"""The book's depth over time as a heat map, with the trades on it."""

import datetime as dt

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from ingest.common.arrays import Vector
from ingest.jobs.plot import timeline
from ingest.jobs.plot.drawing import DOWN, UP, new_figure

MOST_ROWS = 200


def _flat(books: pa.Table, what: str) -> Vector:
    return np.concatenate([pc.list_flatten(books[f"{side}_{what}"]).to_numpy() for side in ("bid", "ask")])


def _near_the_market(books: pa.Table, prices: Vector, tick: float) -> tuple[float, float]:
    """Far orders, and the wide spreads of a thin session, would squash the rest."""
    best = [pc.list_flatten(pc.list_slice(books[f"{side}_prices"], 0, 1)) for side in ("bid", "ask")]
    low, high = np.percentile(np.concatenate(best), [10, 90], method="nearest")
    margin = tick * max(round((high - low) / tick / 2), 15)
    return max(low - margin, prices.min()), min(high + margin, prices.max())


def _moments(books: pa.Table, trades: pa.Table, seconds: float) -> Vector:
    """Those of the books, and all from each day's first trade to its last."""
    step = np.timedelta64(round(seconds * 10**6), "us")
    days = trades.group_by("date").aggregate([("ts", "min"), ("ts", "max")])
    ends = zip(days["ts_min"].to_numpy(), days["ts_max"].to_numpy(), strict=True)
    traded = [np.arange(first, last + step, step) for first, last in ends]
    return np.unique(np.concatenate([books["ts"].to_numpy(), *traded]))


def depth(title: str, books: pa.Table, trades: pa.Table, seconds: float, zone: dt.tzinfo) -> Figure:
    """Each trade has the `ts` at which its interval ends, whether or not there is a book then."""
    moments = _moments(books, trades, seconds)
    booked = np.searchsorted(moments, books["ts"].to_numpy())
    prices, sizes = _flat(books, "prices"), _flat(books, "sizes")
    places = np.concatenate(
        [pc.list_parent_indices(books[f"{side}_prices"]).to_numpy() for side in ("bid", "ask")]
    )
    tick = np.diff(np.unique(prices)).min() if np.ptp(prices) else 1.0
    low, high = _near_the_market(books, prices, tick)
    if trades.num_rows:
        low, high = min(low, pc.min(trades["price"]).as_py()), max(high, pc.max(trades["price"]).as_py())
    step = tick * max(np.ceil((high - low) / tick / MOST_ROWS), 1)
    rows, columns = np.arange(low - tick / 2, high + step, step), np.arange(booked[0], booked[-1] + 2) - 0.5
    resting = np.histogram2d(prices, booked[places], [rows, columns], weights=sizes)[0]
    figure = new_figure(title)
    axes = figure.subplots()
    scale = PowerNorm(0.6, 0, np.percentile(resting[resting > 0], 98))
    picture = axes.pcolormesh(columns, rows, resting, cmap="Blues", norm=scale, rasterized=True)
    figure.colorbar(picture, label="size resting", extend="max", pad=0.01, aspect=35)
    slots = np.searchsorted(moments, trades["ts"].to_numpy())
    sides, volumes = np.array(trades["side"].to_pylist(), object), trades["size"].to_numpy()
    for side, colour in (("buy", UP), ("sell", DOWN), ("unknown side", "#555555")):
        if (own := sides == side).any():
            areas = 1.5 + 90 * volumes[own] / (volumes.max() or 1)
            marks = axes.scatter(
                slots[own], trades["price"].to_numpy()[own], areas, colour, alpha=0.7, linewidths=0
            )
            marks.set_label(side)
    if axes.get_legend_handles_labels()[0]:
        legend = figure.legend(loc="outside upper right", ncols=3, frameon=False)
        for handle in legend.legend_handles:
            handle.set_sizes([30])  # type: ignore[union-attr]
    axes.ticklabel_format(axis="y", useOffset=False, style="plain")
    axes.set_ylabel("price")
    axes.set_xlim(-0.5, len(moments) - 0.5)
    times = [time.replace(tzinfo=dt.UTC).astimezone(zone) for time in moments.tolist()]
    timeline.draw([axes], times, seconds, str(zone))
    return figure
