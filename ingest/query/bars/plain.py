"""Tell from the catalog where one GROUP BY gives the bars that the general way does, and write it.

That takes one kind of record, so that there is nothing to choose between, and segments that follow one
another in time. Volumes must also be added up as the general way adds them, which is first by part and then
by bar: so either each bar is one part, or each part is one stored bar.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ingest.common import timeframes
from ingest.common.arrays import Vector, to_numpy
from ingest.query.bars.grids import BarGrid
from ingest.query.planning.plan import Rewrite
from ingest.query.sql_text import literal, nullable
from ingest.query.views.definitions import definitions

_QUARTER_HOUR_NS = 15 * 60 * 10**9
"""Every zone's midnight is on a quarter of an hour, so a bar that divides one has one `date`."""


class _Neighbours(NamedTuple):
    """Each pair of segments of one instrument that follow one another, by their row numbers."""

    earlier: Vector
    later: Vector


def plain_aggregate(grid: BarGrid, trades: pa.Table, trade_bars: pa.Table) -> Rewrite | None:
    """Return what can stand for the macro `_ohlcv` over these segments, or None if nothing can."""
    piece_seconds = _seconds_of_the_one_kind(grid, trades, trade_bars)
    if piece_seconds is None or grid.zone is not None:
        return None
    segments = trades if trades.num_rows else trade_bars
    neighbours = _neighbours(segments)
    if not _are_apart(segments, neighbours, "first_ns", "last_ns"):
        return None
    has_one_segment_a_bar = _has_one_segment_a_bar(grid, segments, neighbours)
    has_one_date_a_bar = (
        bool(trades.num_rows) or grid.width_days == 1 or _QUARTER_HOUR_NS % grid.width_ns == 0
    )
    has_one_piece_a_part = piece_seconds == timeframes.DAY or piece_seconds * 10**9 == grid.width_ns
    if not (has_one_piece_a_part or (has_one_segment_a_bar and has_one_date_a_bar)):
        return None

    is_in_seq_order = has_one_segment_a_bar and bool(segments["in_order"].to_numpy().all())
    return _rewrite(grid, piece_seconds, is_in_seq_order, segments["instrument"].unique().to_pylist())


def _rewrite(grid: BarGrid, piece_seconds: int, is_in_seq_order: bool, symbols: list[str | None]) -> Rewrite:
    """Write a macro with the parameters of `_ohlcv`, of which it needs only those that choose symbols."""
    parameters = definitions().macros["_ohlcv"].partition(" AS TABLE")[0]
    if piece_seconds == 0:
        used, pieces = "_trades_as_pieces", "FROM main._trades_as_pieces()"
    else:
        used, pieces = "bars", "FROM main.bars WHERE basis = 'trade'"
    if len(symbols) == 1:  # DuckDB does not hash a constant.
        pieces = f"SELECT * REPLACE (({nullable(symbols[0])})::VARCHAR AS instrument) FROM ({pieces})"
    piece_order = "seq" if is_in_seq_order else "_place(unix_ns, seq)"
    widths = f"{literal(grid.width_name)}, {grid.width_ns}, {grid.width_months}, {grid.width_days}"
    bars = f"_plain_bars('plain_pieces', {piece_seconds}, {piece_order}, {is_in_seq_order}, {widths})"
    select = (
        f"WITH plain_pieces AS NOT MATERIALIZED ({pieces}), plain_bars AS (FROM {bars}) "
        "FROM _bars_of_symbols('plain_bars', asked_symbols, is_for_all)"
    )
    return Rewrite(f"{parameters} AS TABLE {select}", (used, "_place", "_plain_bars", "_bars_of_symbols"))


def _seconds_of_the_one_kind(grid: BarGrid, trades: pa.Table, trade_bars: pa.Table) -> int | None:
    """Return how long each record lasts, if all are trades, or all the same bars of up to a day that fit."""
    stored = trade_bars["timeframe"].unique().to_pylist()
    if trades.num_rows:
        return None if stored else 0
    if len(stored) != 1 or timeframes.seconds(grid.width_name) is None:
        return None
    seconds = timeframes.seconds(stored[0])
    if seconds and seconds <= timeframes.DAY and timeframes.makes(stored[0], grid.width_name):
        return seconds
    return None


def _neighbours(segments: pa.Table) -> _Neighbours:
    instruments = to_numpy(segments["instrument"].combine_chunks().dictionary_encode("encode").indices)
    order = np.lexsort((segments["first_ns"].to_numpy(), instruments))
    is_same_instrument = instruments[order[:-1]] == instruments[order[1:]]
    return _Neighbours(order[:-1][is_same_instrument], order[1:][is_same_instrument])


def _are_apart(segments: pa.Table, neighbours: _Neighbours, first: str, last: str, step: int = 1) -> bool:
    """Tell whether each segment starts in a later step than the one before it ends in, by two columns."""
    ends = segments[last].to_numpy()[neighbours.earlier] // step
    starts = segments[first].to_numpy()[neighbours.later] // step
    return bool((ends < starts).all())


def _has_one_segment_a_bar(grid: BarGrid, segments: pa.Table, neighbours: _Neighbours) -> bool:
    if grid.width_days == 0:
        return _are_apart(segments, neighbours, "first_ns", "last_ns", grid.width_ns)
    return grid.width_days == 1 and _are_apart(segments, neighbours, "first_day", "last_day")
