"""The charts of candles, a book and a calendar, with matplotlib. No window is ever opened."""

import datetime as dt
import io
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pyarrow as pa
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import EngFormatter

from ingest.common import timeframes
from ingest.common.text import printable
from ingest.jobs.plot import timeline

UP, DOWN, QUIET, MISSING = "#1f8a70", "#d1495b", "#eef0f2", "#f6cfd3"
_MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec"


class _Picture(Figure):
    def _repr_png_(self) -> bytes:
        """So that a notebook shows it, though pyplot does not know of it."""
        save(self, data := io.BytesIO(), "png")
        return data.getvalue()


def new_figure(title: str, height: float = 6) -> Figure:
    figure = _Picture(figsize=(12, height), layout="constrained")
    figure.suptitle(printable(title), x=0.01, ha="left", fontweight="bold", parse_math=False)
    return figure


def _plain(axes: Axes, label: str) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color=QUIET)
    axes.set_axisbelow(True)
    axes.set_ylabel(label)


def save(figure: Figure, path: Path | io.BytesIO, image: str) -> None:
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # a glyph that the font lacks
        figure.savefig(path, format=image, dpi=120)


def candles(title: str, bars: pa.Table, zone: dt.tzinfo) -> Figure:
    """Side by side, with no room for nights and weekends."""
    opens, highs, lows, closes, volumes = (
        bars[name].to_numpy().astype(float) for name in ("open", "high", "low", "close", "volume")
    )
    figure, has_volume = new_figure(title), bool(np.nansum(volumes) > 0)
    panels = figure.subplots(
        1 + has_volume, sharex=True, height_ratios=[3, 1][: 1 + has_volume], squeeze=False
    )[:, 0]
    places, colours = np.arange(len(opens)), np.where(closes >= opens, UP, DOWN).tolist()
    panels[0].vlines(places, lows, highs, colours, linewidth=0.9)
    panels[0].bar(places, closes - opens, 0.65, opens, color=colours, edgecolor=colours, linewidth=0.7)
    panels[0].use_sticky_edges = False
    panels[0].ticklabel_format(axis="y", useOffset=False, style="plain")
    _plain(panels[0], "price")
    if has_volume:
        panels[1].bar(places, np.nan_to_num(volumes), 0.65, color=colours, alpha=0.6)
        panels[1].yaxis.set_major_formatter(EngFormatter(sep=""))
        _plain(panels[1], "volume")
    seconds = timeframes.seconds(bars["timeframe"][0].as_py()) or 0
    times = [time.astimezone(zone) for time in bars["ts"].to_pylist()]
    if seconds >= timeframes.DAY:
        times = [dt.datetime.combine(day, dt.time(), dt.UTC) for day in bars["date"].to_pylist()]
    panels[-1].set_xlim(-1, max(len(times), timeline.FEWEST_PLACES))
    timeline.draw(list(panels), times, seconds, str(zone))
    return figure


def book(title: str, levels: pa.Table) -> Figure:
    figure = new_figure(title)
    axes = figure.subplots()
    sides, prices, sizes = (np.array(levels[name].to_pylist()) for name in ("side", "price", "size"))
    step = np.diff(np.unique(prices)).min() if len(set(prices)) > 1 else abs(prices[0]) / 1000 or 1
    for side, colour in (("bid", UP), ("ask", DOWN)):
        if (own := sides == side).any():
            axes.bar(
                prices[own],
                sizes[own],
                0.8 * step,
                color=colour,
                edgecolor=colour,
                label=f"best {side} {prices[own][0]:.12g}",
            )
            edges, totals = (
                np.append(prices[own], prices[own][-1] + (step if side == "ask" else -step)),
                np.cumsum(sizes[own]),
            )
            axes.fill_between(
                edges, np.append(totals, totals[-1]), step="post", color=colour, alpha=0.15, linewidth=0
            )
    axes.ticklabel_format(axis="x", useOffset=False, style="plain")
    axes.set_xlabel("price")
    axes.legend(frameon=False, loc="upper center", ncols=2)
    _plain(axes, "size; shaded, the total from the best price")
    return figure


def calendar(title: str, counts: Mapping[dt.date, int]) -> Figure:
    """A row for each month or, for a long history, for each year."""
    first, last = min(counts), max(counts)
    days = np.arange(np.datetime64(first), np.datetime64(last) + 1)
    by_month = (last - first).days < 900
    periods = days.astype("M8[M]" if by_month else "M8[Y]")
    names, rows = np.unique(periods, return_inverse=True)
    columns = (days - periods.astype("M8[D]")).astype(int)
    values = np.array([counts.get(day, 0) for day in days.tolist()], float)
    week = timeline.trading_week(days[values > 0])
    missing = (values == 0) & np.is_busday(days, week)
    shades = LinearSegmentedColormap.from_list("rows", ["#8fd0bf", UP])
    picture = np.ones((len(names), 31 if by_month else 366, 4))
    picture[rows, columns] = np.where(
        values[:, None] > 0,
        shades(values / values.max()),
        np.where(missing[:, None], to_rgba(MISSING), to_rgba(QUIET)),
    )
    figure = new_figure(f"{title}, {first} to {last}", 1.3 + 0.3 * len(names))
    axes = figure.subplots()
    axes.pcolormesh(picture, edgecolors="white" if by_month else "none", linewidth=1.5)
    axes.hlines(np.arange(len(names) + 1), 0, picture.shape[1], "white", linewidth=3)
    axes.invert_yaxis()
    axes.set_yticks(np.arange(len(names)) + 0.5, names.astype(str))
    if by_month:
        axes.set_xticks(np.arange(31) + 0.5, [str(day) for day in range(1, 32)])
    else:
        axes.set_xticks(np.arange(12) * 30.5 + 15, _MONTHS.split())
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    keys = {
        f"with data, darker for more rows ({len(counts):,})": UP,
        f"{'trading day' if any(week[5:]) else 'weekday'} with none ({int(missing.sum()):,})": MISSING,
    } | ({} if all(week) else {"weekend": QUIET})
    figure.legend(
        handles=[Patch(color=c, label=text) for text, c in keys.items()],
        loc="outside lower left",
        ncols=3,
        frameon=False,
    )
    return figure
