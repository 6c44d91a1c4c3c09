"""Check a request for a chart, fetch its data, draw it and save it."""

import warnings
from typing import TYPE_CHECKING

from ingest.common.errors import QueryError, TicklakeError, TicklakeWarning, UsageError
from ingest.common.scope import DateOrTime, Scope
from ingest.common.wording import some_of
from ingest.common.zones import zone
from ingest.jobs.plot.books import fetch_book, fetch_depth
from ingest.jobs.plot.candles import fetch_candles
from ingest.jobs.plot.queries import ChartQueries
from ingest.jobs.plot.widths import Grid
from ingest.lake.protection import refuse_precious_output
from ingest.query.session import Session
from ingest.storage.atomic_output import atomic_output
from ingest.storage.location import Location

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Grid", "plot"]

_KINDS = ("candles", "book", "depth", "calendar")
_IMAGE_FORMATS = ("png", "svg", "pdf")


def plot(
    session: Session,
    kind: str,
    scope: Scope,
    out: Location | None,
    *,
    grid: Grid,
    at: DateOrTime | None,
    force: bool,
) -> "Figure":
    """Draw one kind of chart of the scope's instrument, and save it at `out` if that is given."""
    image_format = _image_format(out)
    if image_format not in _IMAGE_FORMATS or kind not in _KINDS:
        raise UsageError("a chart is candles, book, depth or calendar, in a .png, .svg or .pdf file")
    symbol = _only_symbol(scope)
    try:
        from ingest.jobs.plot import drawing, heat
    except ImportError:
        raise TicklakeError(
            'plot needs matplotlib: install the `plot` extra, as with pip install ".[plot]"'
        ) from None
    if out:
        refuse_precious_output(session.lake, out)
    display_zone = zone(grid.hours.zone)
    queries = ChartQueries(
        session, symbol, scope, chooses_sessions=kind == "candles" and grid.hours.cuts_days
    )
    nothing_there = f"the lake has nothing for {symbol} then; see `ticklake ls`"
    if not queries.has_any_files():
        raise QueryError(" ".join(queries.scope_warnings()) or nothing_there)

    if kind == "candles":
        candles = fetch_candles(queries, grid)
        for warning in candles.warnings:
            warnings.warn(warning, TicklakeWarning, stacklevel=3)
        figure = drawing.candles(candles.title, candles.bars, display_zone)
    elif kind == "depth":
        depth = fetch_depth(queries, grid.timeframe)
        figure = heat.depth(depth.title, depth.books, depth.trades, depth.interval_seconds, display_zone)
    elif kind == "book":
        book = fetch_book(queries, at, display_zone)
        figure = drawing.book(book.title, book.levels)
    else:
        rows_by_day = queries.rows_by_day()
        if not rows_by_day:
            raise QueryError(nothing_there)
        figure = drawing.calendar(f"{symbol}: days covered", rows_by_day, grid.hours)

    if out:
        with atomic_output(out, force=force) as path:
            drawing.save(figure, path, image_format)
    return figure


def _image_format(out: Location | None) -> str:
    if out is None:
        return "png"
    _stem, _, extension = out.name.lower().rpartition(".")
    return extension


def _only_symbol(scope: Scope) -> str:
    symbols = sorted(scope.instruments or ())
    if len(symbols) != 1:
        listed = some_of(map(repr, symbols)) or "none"
        raise UsageError(f"a chart shows one instrument, and was given {listed}. Call plot once for each.")
    return symbols[0]
