"""Draw the charts of candles, a book and a calendar with matplotlib. No window is ever opened."""

import datetime as dt
import io
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import EngFormatter

from ingest.common import timeframes
from ingest.common.arrays import Vector
from ingest.common.text import printable
from ingest.common.trading_hours import TradingHours
from ingest.jobs.plot import timeline

GREEN = "#1f8a70"
RED = "#d1495b"
_PALE_GREEN = "#8fd0bf"
_PALE_RED = "#f6cfd3"
_PALE_GREY = "#eef0f2"

_CANDLE_WIDTH = 0.65  # of the distance between two candles
_MAX_DAYS_BY_MONTH = 900  # a longer calendar has a row for each year
_MONTH_NAMES = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


class _NotebookFigure(Figure):
    """A figure that a notebook shows, though pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        save(self, image, "png")
        return image.getvalue()


def new_figure(title: str, height: float = 6) -> Figure:
    """Return an empty figure with a title. The height is in inches."""
    figure = _NotebookFigure(figsize=(12, height), layout="constrained")
    figure.suptitle(printable(title), x=0.01, ha="left", fontweight="bold", parse_math=False)
    return figure


def save(figure: Figure, path: Path | io.BytesIO, image_format: str) -> None:
    """Write a figure as png, svg or pdf."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # a glyph that the font lacks
        figure.savefig(path, format=image_format, dpi=120)


def _style_axes(axes: Axes, y_label: str) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color=_PALE_GREY)
    axes.set_axisbelow(True)
    axes.set_ylabel(y_label)


def candles(title: str, bars: pa.Table, zone: dt.tzinfo) -> Figure:
    """Draw candles side by side, with no room for nights and weekends, and below them any volume."""
    opens, highs, lows, closes, volumes = (
        bars[name].to_numpy().astype(float) for name in ("open", "high", "low", "close", "volume")
    )
    positions = np.arange(bars.num_rows)
    colours = np.where(closes >= opens, GREEN, RED).tolist()
    has_volume = np.nansum(volumes) > 0
    figure = new_figure(title)
    heights = [3, 1] if has_volume else [3]
    panels = list(figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False).flat)

    price_axes = panels[0]
    price_axes.vlines(positions, lows, highs, colours, linewidth=0.9)
    price_axes.bar(
        positions,
        closes - opens,
        _CANDLE_WIDTH,
        bottom=opens,
        color=colours,
        edgecolor=colours,
        linewidth=0.7,
    )
    price_axes.use_sticky_edges = False  # or a candle's open could touch the frame
    price_axes.ticklabel_format(axis="y", useOffset=False, style="plain")
    _style_axes(price_axes, "price")
    if has_volume:
        volume_axes = panels[1]
        volume_axes.bar(positions, np.nan_to_num(volumes), _CANDLE_WIDTH, color=colours, alpha=0.6)
        volume_axes.yaxis.set_major_formatter(EngFormatter(sep=""))
        _style_axes(volume_axes, "volume")

    interval_seconds = timeframes.seconds(bars["timeframe"][0].as_py()) or 0
    if interval_seconds >= timeframes.DAY:
        times = [dt.datetime.combine(day, dt.time(), dt.UTC) for day in bars["date"].to_pylist()]
    else:
        times = [time.astimezone(zone) for time in bars["ts"].to_pylist()]
    panels[-1].set_xlim(-1, max(len(times), timeline.MIN_POSITIONS))
    timeline.draw(panels, times, interval_seconds, str(zone))
    return figure


def book(title: str, levels: pa.Table) -> Figure:
    """Draw a bar for each level of a book, over the running total of its side. The best levels come first."""
    sides, prices, sizes = (np.array(levels[name].to_pylist()) for name in ("side", "price", "size"))
    price_step = _price_step(prices)
    figure = new_figure(title)
    axes = figure.subplots()
    for side, colour, step_outwards in (("bid", GREEN, -price_step), ("ask", RED, price_step)):
        side_prices, side_sizes = prices[sides == side], sizes[sides == side]
        if not len(side_prices):
            continue
        label = f"best {side} {side_prices[0]:.12g}"
        axes.bar(side_prices, side_sizes, 0.8 * price_step, color=colour, edgecolor=colour, label=label)
        # The last total is drawn on for one more step, or it would have no width.
        totals = np.cumsum(side_sizes)
        edges = np.append(side_prices, side_prices[-1] + step_outwards)
        heights = np.append(totals, totals[-1])
        axes.fill_between(edges, heights, step="post", color=colour, alpha=0.15, linewidth=0)
    axes.ticklabel_format(axis="x", useOffset=False, style="plain")
    axes.set_xlabel("price")
    axes.legend(frameon=False, loc="upper center", ncols=2)
    _style_axes(axes, "size; shaded, the total from the best price")
    return figure


def _price_step(prices: Vector) -> float:
    """Return the least distance between two prices or, for a lone price, a width that will show."""
    distinct_prices = np.unique(prices)
    if len(distinct_prices) > 1:
        return np.diff(distinct_prices).min()
    return abs(prices[0]) / 1000 or 1


class _OpenDays(NamedTuple):
    """On which days the market was open, and the legend's words for those and for the others."""

    is_open: Vector
    open_label: str
    closed_label: str | None


def _open_days(days: Vector, has_data: Vector, hours: TradingHours) -> _OpenDays:
    """Go by the exchange's calendar, or else by the days of the week that have data."""
    if hours.calendar:
        numbers = days.astype(np.int64)
        is_open = np.isin(numbers, hours.trading_days(int(numbers[0]), int(numbers[-1])))
        return _OpenDays(is_open, f"{hours.calendar} trading day", "closed")
    week = timeline.trading_week(days[has_data])
    open_label = "trading day" if any(week[timeline.SATURDAY :]) else "weekday"
    return _OpenDays(np.is_busday(days, week), open_label, None if all(week) else "weekend")


def calendar(title: str, rows_by_day: Mapping[dt.date, int], hours: TradingHours) -> Figure:
    """Draw a cell for each day, in a line for each month or, for a long history, for each year.

    If `hours` has an exchange's calendar, only its trading days can be missing.
    """
    first_day, last_day = min(rows_by_day), max(rows_by_day)
    days = np.arange(np.datetime64(first_day), np.datetime64(last_day) + 1)
    counts = np.array([rows_by_day.get(day, 0) for day in days.tolist()], float)
    market = _open_days(days, counts > 0, hours)
    is_missing = (counts == 0) & market.is_open

    is_by_month = (last_day - first_day).days < _MAX_DAYS_BY_MONTH
    period_of_day = days.astype("datetime64[M]" if is_by_month else "datetime64[Y]")
    periods, line_of_day = np.unique(period_of_day, return_inverse=True)
    column_of_day = (days - period_of_day.astype("datetime64[D]")).astype(int)
    column_count = 31 if is_by_month else 366
    cells = np.ones((len(periods), column_count, 4))  # RGBA, and white where there is no day
    cells[line_of_day, column_of_day] = _day_colours(counts, is_missing)

    figure = new_figure(f"{title}, {first_day} to {last_day}", height=1.3 + 0.3 * len(periods))
    axes = figure.subplots()
    axes.pcolormesh(cells, edgecolors="white" if is_by_month else "none", linewidth=1.5)
    axes.hlines(np.arange(len(periods) + 1), 0, column_count, "white", linewidth=3)
    axes.invert_yaxis()
    axes.set_yticks(np.arange(len(periods)) + 0.5, periods.astype(str))
    if is_by_month:
        axes.set_xticks(np.arange(31) + 0.5, [str(day) for day in range(1, 32)])
    else:
        axes.set_xticks(np.arange(12) * 30.5 + 15, _MONTH_NAMES)  # the middle of each month
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    keys = _calendar_keys(len(rows_by_day), int(is_missing.sum()), market)
    figure.legend(handles=keys, loc="outside lower left", ncols=3, frameon=False)
    return figure


def _day_colours(counts: Vector, is_missing: Vector) -> Vector:
    """Return each day's RGBA: green by its rows. With none, red if the market was open and else grey."""
    greens = LinearSegmentedColormap.from_list("rows", [_PALE_GREEN, GREEN])
    without_data = np.where(is_missing[:, None], to_rgba(_PALE_RED), to_rgba(_PALE_GREY))
    return np.where(counts[:, None] > 0, greens(counts / counts.max()), without_data)


def _calendar_keys(days_with_data: int, days_missing: int, market: _OpenDays) -> list[Patch]:
    """Return the entries of a calendar's legend."""
    keys = [
        Patch(color=GREEN, label=f"with data, darker for more rows ({days_with_data:,})"),
        Patch(color=_PALE_RED, label=f"{market.open_label} with none ({days_missing:,})"),
    ]
    if market.closed_label:
        keys.append(Patch(color=_PALE_GREY, label=market.closed_label))
    return keys
