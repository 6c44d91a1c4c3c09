"""Fetch an instrument's order book: at one time, or at regular intervals with the trades between them."""

import datetime as dt
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa

from ingest.common import timeframes
from ingest.common.errors import QueryError
from ingest.common.scope import DAY_NS, MAX_NS, MIN_NS, DateOrTime, Scope, datetime_of, format_time
from ingest.jobs.plot.queries import ChartQueries, DaySpan
from ingest.jobs.plot.widths import MAX_INTERVALS, ROUND_WIDTHS, candidate_widths, parse_width, seconds_of

BOOK_LEVELS = 25
DEPTH_LEVELS = 50
MAX_DEFAULT_BOOKS = 900
"""Unless the user gives an interval, one is chosen that makes at most about this many books."""


@dataclass(frozen=True)
class Book:
    """The data of a chart of the book at one time."""

    title: str
    levels: pa.Table


@dataclass(frozen=True)
class Depth:
    """The data of a heat map of the book over time."""

    title: str
    books: pa.Table
    trades: pa.Table
    interval_seconds: float


class _Interval(NamedTuple):
    """The time from one book of a heat map to the next."""

    width: str
    microseconds: int


def fetch_book(queries: ChartQueries, at: DateOrTime | None, display_zone: dt.tzinfo) -> Book:
    """Fetch the book at a time, or at the end of a date in UTC. By default, fetch the last with two sides."""
    spans = _recorded_spans(queries)
    first_ns = min(span.first_ns for span in spans)
    last_ns = max(span.last_ns for span in spans)
    until = Scope.of(None, None, at)
    time_ns = until.last_ns if until.last_day is None else (until.last_day + 1) * DAY_NS - 1
    queries.prepare_book()
    if time_ns is None:  # the very last book would not do, since it is often emptied at the close
        time_ns = queries.last_two_sided_quote_ns() or last_ns
    time_ns -= time_ns % 1000  # book() takes microseconds
    levels = queries.book(time_ns, BOOK_LEVELS)
    if not levels.num_rows:
        raise QueryError(
            f"{queries.symbol}'s book is empty at {format_time(time_ns)}. "
            f"Pass --at, within {format_time(first_ns)} to {format_time(last_ns)} UTC."
        )
    offset = datetime_of(time_ns).astimezone(display_zone).utcoffset() or dt.timedelta()
    wall_time = format_time(time_ns + int(offset.total_seconds()) * 10**9)
    return Book(f"{queries.symbol}: the book at {wall_time} {display_zone}", levels)


def fetch_depth(queries: ChartQueries, timeframe: str | None) -> Depth:
    """Fetch the book at regular intervals, and the trades in each. With no timeframe, choose the interval."""
    symbol = queries.symbol
    book_spans = _cut_to_scope(_recorded_spans(queries), queries.scope)
    if not book_spans:
        raise QueryError(f"{symbol} has no book recorded then; see `ticklake ls`")
    days = list(dict.fromkeys(span.day for span in book_spans))
    queries.prepare_depth()
    span_ns = _total_length_ns(book_spans + queries.trade_spans(days))
    intervals = [
        interval
        for interval in _intervals_to_try(timeframe, span_ns)
        if span_ns / 1000 / interval.microseconds <= MAX_INTERVALS
    ]
    if not intervals:
        raise QueryError(
            f"that is over {MAX_INTERVALS:,} books: pass a wider --timeframe, or --start and --end"
        )
    for width, microseconds in intervals:
        books = queries.books(width, DEPTH_LEVELS)
        if _has_any_level(books):
            trades = queries.trades_by_interval(days, microseconds)
            title = f"{symbol}: the book every {width}, and its trades"
            return Depth(title, books, trades, microseconds / 10**6)
    # The message is about the last interval that was tried, which is the narrowest.
    advice = "pass a narrower --timeframe" if timeframe else "pass another --start and --end"
    if not books.num_rows:
        raise QueryError(
            f"{symbol}'s book is drawn at each whole {width}, and none falls in the time recorded; {advice}"
        )
    raise QueryError(f"{symbol}'s book is empty at every {width} then; {advice}")


def _recorded_spans(queries: ChartQueries) -> list[DaySpan]:
    """Return the times for which a book was recorded. Raise QueryError if there are none."""
    spans = queries.book_spans()
    if not spans:
        raise QueryError(f"{queries.symbol} has no depth or QSH order log to replay a book from")
    return spans


def _cut_to_scope(spans: list[DaySpan], scope: Scope) -> list[DaySpan]:
    """Return the parts of the spans that lie within the scope's times."""
    parts = []
    for span in spans:
        first_ns = max(span.first_ns, scope.first_ns or MIN_NS)
        last_ns = min(span.last_ns, scope.last_ns or MAX_NS)
        if first_ns <= last_ns:
            parts.append(DaySpan(span.day, first_ns, last_ns))
    return parts


def _total_length_ns(spans: list[DaySpan]) -> int:
    """Add up each day's time from its first span's start to its last one's end. Nights do not count."""
    times_by_day: dict[int, list[int]] = defaultdict(list)
    for span in spans:
        times_by_day[span.day] += [span.first_ns, span.last_ns]
    return sum(max(times) - min(times) for times in times_by_day.values())


def _intervals_to_try(timeframe: str | None, span_ns: int) -> list[_Interval]:
    """Return the user's interval, or else one that suits the span and then ever narrower ones.

    A book that lasts only a short time may show at none but a narrow one.
    """
    if timeframe is not None:
        width = parse_width(timeframe, timeframes.TICK)
        return [_Interval(width, seconds_of(width) * 10**6)]
    suitable_width = candidate_widths(timeframes.TICK, span_ns, MAX_DEFAULT_BOOKS)[0]
    intervals = [
        _Interval(width, seconds_of(width) * 10**6)
        for width in reversed(ROUND_WIDTHS)
        if seconds_of(width) <= seconds_of(suitable_width) and not timeframes.months(width)
    ]
    return intervals + [_Interval(f"{milliseconds}ms", 1000 * milliseconds) for milliseconds in (100, 10, 1)]


def _has_any_level(books: pa.Table) -> bool:
    return any(len(books[column].combine_chunks().values) > 0 for column in ("bid_prices", "ask_prices"))
