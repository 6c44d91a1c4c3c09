"""Choose the width of a chart's intervals, so that the data can fill them and they are not too many."""

import math
from typing import NamedTuple

from ingest.common import timeframes
from ingest.common.errors import UsageError
from ingest.common.trading_hours import TradingHours
from ingest.query.bars.grids import timeframe_of

MAX_INTERVALS = 5000
"""A chart with more candles or books than this is refused."""
ROUND_WIDTHS = ("1s", "5s", "15s", "1m", "5m", "15m", "30m", "1h", "4h", "1d", "1w", "1mo", "3mo", "12mo")


class Grid(NamedTuple):
    """How time is cut into candles, as for ohlcv(): their width, and the sessions."""

    timeframe: str | None
    hours: TradingHours


def seconds_of(timeframe: str) -> int:
    """Return a timeframe's length, which is 0 for ticks and for what is no timeframe."""
    return timeframes.seconds(timeframe) or 0


def parse_width(text: str, finest: str) -> str:
    """Normalise the user's width. Refuse one that data of the `finest` timeframe does not add up to."""
    width = timeframe_of(text) or ""
    finest_seconds = seconds_of(finest) or 1
    is_multiple = seconds_of(width) % finest_seconds == 0 or timeframes.months(width) > 0
    if seconds_of(width) < finest_seconds or not is_multiple:
        raise UsageError(f"candles of {text!r} cannot be made of this data: write a width such as 5m or 1d")
    return width


def candidate_widths(finest: str, span_ns: int, max_intervals: int) -> list[str]:
    """Return the widths that cut a span into at most so many intervals, the narrowest first.

    If even the widest gives more, it is returned alone.
    """
    widths = sorted(_widths_made_of(finest), key=seconds_of)
    wide_enough = [width for width in widths if span_ns / 1e9 / seconds_of(width) <= max_intervals]
    return wide_enough or widths[-1:]


def _widths_made_of(finest: str) -> set[str]:
    """Return the widths worth drawing that data of this timeframe adds up to."""
    if not seconds_of(finest):
        return set(ROUND_WIDTHS)
    widths = {finest, *(width for width in ROUND_WIDTHS if timeframes.makes(finest, width))}
    if not timeframes.months(finest) and not timeframes.makes(finest, "12mo"):
        # Bars such as 5h or 3d fit no month, so a long history needs widths of whole days that they do fit.
        whole_days_seconds = math.lcm(seconds_of(finest), timeframes.DAY)
        widths |= {timeframes.from_seconds(whole_days_seconds * factor) for factor in (1, 5, 20, 100)}
    return widths
