"""Choose what to draw for an instrument, and fetch it."""

import datetime as dt
import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import pyarrow as pa

from ingest.common import timeframes
from ingest.common.errors import QueryError, TicklakeError, TicklakeWarning, UsageError
from ingest.common.publish import published
from ingest.common.scope import DAY_NS, MAX_NS, MIN_NS, Moment, Scope, day_of, moment_of, show_time
from ingest.common.storage import Location
from ingest.common.tables import BOOK
from ingest.formats.clock import zone
from ingest.lake.protection import protect
from ingest.lake.snapshot import within
from ingest.query.definitions import literal, nullable
from ingest.query.remarks import days_left_out
from ingest.query.session import Session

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
    at: Moment | None,
    force: bool,
) -> "Figure":
    image = out.name.lower().rpartition(".")[2] if out else "png"
    if image not in _IMAGES or kind not in ("candles", "book", "depth", "calendar"):
        raise UsageError("a chart is candles, book, depth or calendar, in a .png, .svg or .pdf file")
    try:
        from ingest.jobs.plot import drawing, heat
    except ImportError:
        raise TicklakeError(
            'plot needs matplotlib: install the `plot` extra, as with pip install ".[plot]"'
        ) from None
    if out:
        protect(session.site, out)
    shown = zone(grid.timezone or "UTC")
    symbol = min(scope.instruments or [""])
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
        with published(out, force=force) as path:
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
    what, finest, pieces = view, 0, f"FROM _{view}_as_candles()"
    series = session.views.files("bars", scope).select(["timeframe", "basis"]).to_pylist()
    traded = [timeframes.seconds(own["timeframe"]) or 0 for own in series if own["basis"] == "trade"]
    if is_traded := view == "trades" or bool(traded):  # then as ohlcv() has them, with all their history
        what = " and ".join(["trades"] * (view == "trades") + ["trade bars"] * bool(traded))
        finest = 0 if view == "trades" else min(traded)
        pieces = (
            "SELECT unix_ns, date FROM trades UNION ALL SELECT unix_ns, date FROM bars WHERE basis = 'trade'"
        )
    elif view == "bars":
        chosen = min(series, key=lambda own: (timeframes.seconds(own["timeframe"]) or 0, own["basis"]))
        what, finest = f"{chosen['basis']} bars", timeframes.seconds(chosen["timeframe"]) or 0
        pieces += f" WHERE timeframe = {literal(chosen['timeframe'])} AND basis = {literal(chosen['basis'])}"
    session.define({"_bars_for" if is_traded else f"_{view}_as_candles": scope, "_merged": scope})
    session.run([f"CREATE VIEW _drawn AS {pieces}"])
    ((first, last, days),) = session.rows(
        "SELECT min(unix_ns), max(unix_ns), count(DISTINCT date) FROM _drawn"
    )
    if first is None:
        raise QueryError(f"{symbol} has no prices then; see `ticklake ls`")
    width = _width(
        grid.timeframe, finest, min(last - first, days * DAY_NS * (2 if finest < timeframes.DAY else 10**4))
    )
    cut = ", ".join(map(nullable, (width, grid.timezone, grid.opens)))
    made = (
        f"_bars_for(NULL, true, {literal(width)}, NULL, {cut.partition(', ')[2]}, 'trades', false)"
        if is_traded
        else f"_merged('_drawn', {cut})"
    )
    bars = _table(session, f"FROM {made} ORDER BY unix_ns LIMIT {LIMIT_CANDLES + 1}")
    if is_traded and not all(timeframes.makes(own["timeframe"], width) for own in series):
        session.define({"_days_left_out": scope})
        for remark in days_left_out(session.rows, literal(width)):
            warnings.warn(remark, TicklakeWarning, stacklevel=4)
    if bars.num_rows > LIMIT_CANDLES:
        raise QueryError(
            f"that is over {LIMIT_CANDLES:,} candles: pass a wider --timeframe, or --start and --end"
        )
    return f"{symbol}: {width} candles of {'the mid price' if view == 'quotes' else what}", bars


def _width(given: str | None, finest: int, span_ns: int, most: int = MOST_CANDLES) -> str:
    def fits(width: str) -> bool:
        seconds = timeframes.seconds(width) or 0
        return seconds > 0 and (
            seconds >= finest if timeframes.months(width) else seconds % (finest or 1) == 0
        )

    if given is not None:
        if not fits(width := timeframes.normalise(given) or ""):
            raise UsageError(
                f"candles of {given!r} cannot be made of this data: write a width such as 5m or 1d"
            )
        return width
    usable = list(filter(fits, _WIDTHS)) or [timeframes.from_seconds(finest)]
    return next((w for w in usable if span_ns / 1e9 / (timeframes.seconds(w) or 1) <= most), usable[-1])


def _book_files(session: Session, symbol: str, scope: Scope) -> pa.Table:
    if not (files := session.views.files(BOOK, scope)).num_rows:
        raise QueryError(f"{symbol} has no depth or QSH order log to replay a book from")
    return files


def _depth(
    session: Session, symbol: str, scope: Scope, given: str | None
) -> tuple[str, pa.Table, pa.Table, int]:
    days: dict[int, int] = {}
    for file in _book_files(session, symbol, scope).to_pylist():
        first = max(file["first_recv_ns"], scope.first_ns or MIN_NS)
        last = min(file["last_recv_ns"], scope.last_ns or MAX_NS)
        days[file["first_day"]] = max(last - first, days.get(file["first_day"], 0))
    width = _width(given, 0, span := sum(days.values()), MOST_BOOKS)
    if span / 1e9 / (seconds := timeframes.seconds(width) or 1) > LIMIT_CANDLES:
        raise QueryError(
            f"that is over {LIMIT_CANDLES:,} books: pass a wider --timeframe, or --start and --end"
        )
    session.define({"books": scope, "_depth_trades": scope})
    books = _table(session, f"FROM books({literal(symbol)}, '{width}', levels := {2 * BOOK_LEVELS})")
    if not any(books[side].combine_chunks().values for side in ("bid_prices", "ask_prices")):
        raise QueryError(f"{symbol}'s book is empty at every {width} then; pass a narrower --timeframe")
    trades = _table(session, f"FROM _depth_trades({seconds * 10**6})")
    return f"{symbol}: the book every {width}, and its trades", books, trades, seconds


def _book(
    session: Session, symbol: str, scope: Scope, at: Moment | None, shown: dt.tzinfo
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
        session, f"FROM book({literal(symbol)}, '{moment_of(moment)}') WHERE level <= {BOOK_LEVELS}"
    )
    if not levels.num_rows:
        span = f"{show_time(first)} to {show_time(last)}"
        raise QueryError(f"{symbol}'s book is empty at {show_time(moment)}. Pass --at, within {span} UTC.")
    ahead = moment_of(moment).astimezone(shown).utcoffset() or dt.timedelta()
    return f"{symbol}: the book at {show_time(moment + int(ahead.total_seconds()) * 10**9)} {shown}", levels


def _days(session: Session, symbol: str, scope: Scope) -> dict[dt.date, Any]:
    """The rows of each day."""
    session.define({"bars": scope})
    counts = dict(session.rows("SELECT date, count(*) FROM bars GROUP BY date"))
    for file in within(session.views.catalog.snapshot.files, scope).to_pylist():
        if file["timeframe"] is None and not session.views.tables[file["table"]].derived:
            counts[day_of(file["first_day"])] = counts.get(day_of(file["first_day"]), 0) + file["rows"]
    if not counts:
        raise QueryError(f"the lake has nothing for {symbol} then; see `ticklake ls`")
    return counts
