"""Choose what to draw for an instrument, and fetch it."""

import datetime as dt
import math
import warnings
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import pyarrow as pa

from ingest.common import timeframes
from ingest.common.errors import QueryError, TicklakeError, TicklakeWarning, UsageError
from ingest.common.scope import DAY_NS, MAX_NS, MIN_NS, DateOrTime, Scope, date_of, datetime_of, format_time
from ingest.common.tables import BOOK
from ingest.common.wording import some_of
from ingest.common.zones import zone
from ingest.lake.protection import protect
from ingest.lake.snapshot import within
from ingest.query.definitions import literal, nullable
from ingest.query.remarks import days_left_out
from ingest.query.session import Session
from ingest.storage.atomic_output import atomic_output
from ingest.storage.location import Location

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_CANDLES = 160
MOST_BOOKS = 900
LIMIT_CANDLES = 5000
BOOK_LEVELS = 25
_WIDTHS = ("1s", "5s", "15s", "1m", "5m", "15m", "30m", "1h", "4h", "1d", "1w", "1mo", "3mo", "12mo")
_IMAGES = ("png", "svg", "pdf")


class Grid(NamedTuple):
    """How candles are cut, as for ohlcv()."""

    timeframe: str | None
    timezone: str | None
    opens: dt.time | None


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
    image = out.name.lower().rpartition(".")[2] if out else "png"
    if image not in _IMAGES or kind not in ("candles", "book", "depth", "calendar"):
        raise UsageError("a chart is candles, book, depth or calendar, in a .png, .svg or .pdf file")
    if len(symbols := sorted(scope.instruments or ())) != 1:
        given = some_of(map(repr, symbols)) or "none"
        raise UsageError(f"a chart shows one instrument, and was given {given}. Call plot once for each.")
    try:
        from ingest.jobs.plot import drawing, heat
    except ImportError:
        raise TicklakeError(
            'plot needs matplotlib: install the `plot` extra, as with pip install ".[plot]"'
        ) from None
    if out:
        protect(session.site, out)
    shown, symbol = zone(grid.timezone or "UTC"), symbols[0]
    if not within(session.views.catalog.snapshot.files, scope).num_rows:
        raise QueryError(
            " ".join(session.remarks(scope)) or f"the lake has nothing for {symbol} then; see `ticklake ls`"
        )
    if kind == "candles":
        figure = drawing.candles(*_candles(session, symbol, scope, grid), shown)
    elif kind == "depth":
        figure = heat.depth(*_depth(session, symbol, scope, grid.timeframe), shown)
    elif kind == "book":
        figure = drawing.book(*_book(session, symbol, scope, at, shown))
    else:
        figure = drawing.calendar(f"{symbol}: days covered", _days(session, symbol, scope))
    if out:
        with atomic_output(out, force=force) as path:
            drawing.save(figure, path, image)
    return figure


def _table(session: Session, select: str) -> pa.Table:
    with session.explained():
        return session.select(select).to_arrow_table()


def _candles(session: Session, symbol: str, scope: Scope, grid: Grid) -> tuple[str, pa.Table]:
    """Of trades; else of the finest stored bars; else of quotes; else of whatever has a price."""
    view = next(
        (
            v
            for v in ("trades", "bars", "quotes", "orders", "depth")
            if session.views.files(v, scope).num_rows
        ),
        None,
    )
    if view is None:
        raise QueryError(f"{symbol} has no prices to draw; try --kind calendar")
    what, finest, pieces = view, timeframes.TICK, f"FROM _{view}_as_candles()"
    series = session.views.files("bars", scope).select(["timeframe", "basis"]).to_pylist()
    traded = [own["timeframe"] for own in series if own["basis"] == "trade"]
    if is_traded := view == "trades" or bool(traded):  # then as ohlcv() has them, with all their history
        what = " and ".join(["trades"] * (view == "trades") + ["trade bars"] * bool(traded))
        finest = finest if view == "trades" else min(traded, key=_seconds)
        pieces = (
            "SELECT unix_ns, date FROM trades UNION ALL SELECT unix_ns, date FROM bars WHERE basis = 'trade'"
        )
    elif view == "bars":
        chosen = min(series, key=lambda own: (_seconds(own["timeframe"]), own["basis"]))
        what, finest = f"{chosen['basis']} bars", chosen["timeframe"]
        pieces += f" WHERE timeframe = {literal(finest)} AND basis = {literal(chosen['basis'])}"
    session.define({"_bars_for" if is_traded else f"_{view}_as_candles": scope, "_merged": scope})
    session.run([f"CREATE VIEW _drawn AS {pieces}"])
    ((first, last, days, count),) = session.rows(
        "SELECT min(unix_ns), max(unix_ns), count(DISTINCT date), count(*) FROM _drawn"
    )
    if first is None:
        raise QueryError(f"{symbol} has no prices then; see `ticklake ls`")

    def cut(by: Grid) -> pa.Table:
        width, clock = nullable(by.timeframe), f"{nullable(by.timezone)}, {nullable(by.opens)}"
        made = (
            f"_bars_for(NULL, true, {width}, NULL, {clock}, 'trades', false)"
            if is_traded
            else f"_merged('_drawn', {width}, {clock})"
        )
        bars = _table(session, f"FROM {made} ORDER BY unix_ns LIMIT {LIMIT_CANDLES + 1}")
        if not bars.num_rows:
            raise QueryError(f"{symbol}'s {finest} bars make no {by.timeframe} candles; try --kind calendar")
        if bars.num_rows > LIMIT_CANDLES:
            raise QueryError(
                f"that is over {LIMIT_CANDLES:,} candles: pass a wider --timeframe, or --start and --end"
            )
        return bars

    if grid.timeframe is None:
        span_ns = min(last - first, days * DAY_NS * (2 if _seconds(finest) < timeframes.DAY else 10**4))
        are_few = count <= MOST_CANDLES and _seconds(finest) > 0  # then the bars are drawn as they are
        used, bars = _first_that_fits(cut, grid, _widths(finest, 0 if are_few else span_ns, MOST_CANDLES))
    else:
        bars = cut(used := grid._replace(timeframe=_asked(grid.timeframe, finest)))
    width = str(used.timeframe)
    if used[1:] != grid[1:] and width != finest:
        text = f"{symbol}'s stored bars do not fit {width} candles by that clock, so they are cut as in UTC"
        warnings.warn(text, TicklakeWarning, stacklevel=4)
    if is_traded and not all(timeframes.makes(own["timeframe"], width) for own in series):
        session.define({"_days_left_out": scope})
        for remark in days_left_out(session.rows, literal(width)):
            warnings.warn(remark, TicklakeWarning, stacklevel=4)
    return f"{symbol}: {width} candles of {'the mid price' if view == 'quotes' else what}", bars


def _first_that_fits(cut: Callable[[Grid], pa.Table], grid: Grid, widths: list[str]) -> tuple[Grid, pa.Table]:
    """Only cutting shows whether a stored bar lies across two candles. In UTC, none lies across two days."""
    clocks = dict.fromkeys([grid[1:], (None, None)])
    *tries, last = (Grid(width, *clock) for width in widths for clock in clocks)
    for own in tries:
        with suppress(QueryError):
            return own, cut(own)
    return last, cut(last)


def _seconds(timeframe: str) -> int:
    return timeframes.seconds(timeframe) or 0


def _asked(given: str, finest: str) -> str:
    seconds, least = _seconds(width := timeframes.normalise(given) or ""), _seconds(finest) or 1
    if seconds < least or (seconds % least and not timeframes.months(width)):
        raise UsageError(f"candles of {given!r} cannot be made of this data: write a width such as 5m or 1d")
    return width


def _widths(finest: str, span_ns: int, most: int) -> list[str]:
    """Those that the finest bars add up to, from the narrowest that gives at most so many intervals."""
    usable = set(_WIDTHS)
    if length := _seconds(finest):
        usable = {finest, *(width for width in usable if timeframes.makes(finest, width))}
        if not timeframes.months(finest) and not timeframes.makes(finest, _WIDTHS[-1]):  # as 5h or 3d bars
            days = math.lcm(length, timeframes.DAY)
            usable |= {timeframes.from_seconds(days * times) for times in (1, 5, 20, 100)}
    ordered = sorted(usable, key=_seconds)
    return [width for width in ordered if span_ns / 1e9 / _seconds(width) <= most] or ordered[-1:]


def _book_files(session: Session, symbol: str, scope: Scope) -> pa.Table:
    if not (files := session.views.files(BOOK, scope)).num_rows:
        raise QueryError(f"{symbol} has no depth or QSH order log to replay a book from")
    return files


def _depth(
    session: Session, symbol: str, scope: Scope, given: str | None
) -> tuple[str, pa.Table, pa.Table, float]:
    ends: dict[int, list[int]] = defaultdict(list)
    for file in _book_files(session, symbol, scope).to_pylist():
        first = max(file["first_recv_ns"], scope.first_ns or MIN_NS)
        if first <= (last := min(file["last_recv_ns"], scope.last_ns or MAX_NS)):
            ends[file["first_day"]] += [first, last]
    if not ends:
        raise QueryError(f"{symbol} has no book recorded then; see `ticklake ls`")
    session.define({"books": scope, "_depth_trades": scope})
    days = list(ends)
    traded = f"SELECT date - DATE '1970-01-01', min(us), max(us) FROM _booked_trades({days}) GROUP BY date"
    for day, first, last in session.rows(traded):
        ends[day] += [1000 * first, 1000 * last]
    span_ns = sum(max(own) - min(own) for own in ends.values())
    steps = {width: step for width, step in _steps(given, span_ns) if span_ns / 1000 / step <= LIMIT_CANDLES}
    if not steps:
        raise QueryError(
            f"that is over {LIMIT_CANDLES:,} books: pass a wider --timeframe, or --start and --end"
        )
    for width, step in steps.items():
        books = _table(session, f"FROM books({literal(symbol)}, '{width}', levels := {2 * BOOK_LEVELS})")
        if any(books[side].combine_chunks().values for side in ("bid_prices", "ask_prices")):
            trades = _table(session, f"FROM _depth_trades({days}, {step})")
            return f"{symbol}: the book every {width}, and its trades", books, trades, step / 10**6
    advice = "pass a narrower --timeframe" if given else "pass another --start and --end"
    if not books.num_rows:
        raise QueryError(
            f"{symbol}'s book is drawn at each whole {width}, and none falls in the time recorded; {advice}"
        )
    raise QueryError(f"{symbol}'s book is empty at every {width} then; {advice}")


def _steps(given: str | None, span_ns: int) -> list[tuple[str, int]]:
    """Intervals to try, with their microseconds. A short-lived book may show only at a narrower one."""
    if given is not None:
        return [(width := _asked(given, timeframes.TICK), _seconds(width) * 10**6)]
    widest = _seconds(_widths(timeframes.TICK, span_ns, MOST_BOOKS)[0])
    whole = [own for own in reversed(_WIDTHS) if _seconds(own) <= widest and not timeframes.months(own)]
    return [(own, _seconds(own) * 10**6) for own in whole] + [(f"{ms}ms", 1000 * ms) for ms in (100, 10, 1)]


def _book(
    session: Session, symbol: str, scope: Scope, at: DateOrTime | None, shown: dt.tzinfo
) -> tuple[str, pa.Table]:
    files = _book_files(session, symbol, scope)
    asked = Scope.of(None, None, at)
    moment = asked.last_ns if asked.last_day is None else (asked.last_day + 1) * DAY_NS - 1
    first, last = min(files["first_recv_ns"].to_pylist()), max(files["last_recv_ns"].to_pylist())
    session.define({"book": scope, "quotes": scope})
    if moment is None:  # the book is often emptied at the close
        two_sided = "SELECT epoch_ns(max(ts_recv)) FROM quotes WHERE bid_price < ask_price"
        moment = session.rows(two_sided)[0][0] or last
    moment -= moment % 1000
    levels = _table(
        session, f"FROM book({literal(symbol)}, '{datetime_of(moment)}') WHERE level <= {BOOK_LEVELS}"
    )
    if not levels.num_rows:
        span = f"{format_time(first)} to {format_time(last)}"
        raise QueryError(f"{symbol}'s book is empty at {format_time(moment)}. Pass --at, within {span} UTC.")
    ahead = datetime_of(moment).astimezone(shown).utcoffset() or dt.timedelta()
    return f"{symbol}: the book at {format_time(moment + int(ahead.total_seconds()) * 10**9)} {shown}", levels


def _days(session: Session, symbol: str, scope: Scope) -> dict[dt.date, Any]:
    """The rows of each day."""
    session.define({"bars": scope})
    counts = dict(session.rows("SELECT date, count(*) FROM bars GROUP BY date"))
    for file in within(session.views.catalog.snapshot.files, scope).to_pylist():
        if file["timeframe"] is None and not session.views.tables[file["table"]].derived:
            counts[date_of(file["first_day"])] = counts.get(date_of(file["first_day"]), 0) + file["rows"]
    if not counts:
        raise QueryError(f"the lake has nothing for {symbol} then; see `ticklake ls`")
    return counts
