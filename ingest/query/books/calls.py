"""Do better than the plain macros of sql/book.sql for a query whose calls have constant arguments."""

import glob
import shutil
from collections.abc import Collection
from dataclasses import replace

from ingest.common.scope import DAY_NS, Scope
from ingest.common.tables import BOOK
from ingest.lake.catalog.entry_tables import within
from ingest.lake.overlaps.book_sources import choose_book_sources
from ingest.query.books.replaying import BooksRequest, write_books
from ingest.query.planning.constants import Constants
from ingest.query.planning.plan import QueryPlan
from ingest.query.planning.planner import Planner
from ingest.query.planning.selects import MacroCall, Select
from ingest.query.session import Session
from ingest.query.sql_text import literal
from ingest.query.views.statements import Definition

_LEVELS_BY_POSITION = "2"
_DAY_US = DAY_NS // 1000
# book() reads up to two days after its moment's date, and that date is in the connection's time zone.
_DAYS_AFTER_A_MOMENT = 3


def with_only_the_files_of_book(
    planner: Planner, select: Select, plan: QueryPlan, constants: Constants
) -> QueryPlan:
    """Return a plan in which book() has only the sources that it replays, up to the days of its moments."""
    calls = _calls_of("book", select)
    if not calls or "book" not in plan.asked or "books" in plan.asked:
        return plan
    records = plan.views[BOOK]
    turns = choose_book_sources(records.segments, planner.snapshot.arrivals()).to_pylist()
    sources = set()
    days = []
    for call in calls:
        if "moment" not in call.arguments:
            return plan
        moment_us = constants.value(call.arguments["moment"], "epoch_us(value::TIMESTAMPTZ)")
        if moment_us is None:
            return plan
        days.append(moment_us // _DAY_US + _DAYS_AFTER_A_MOMENT)
        for turn in turns:
            if turn["from_us"] <= moment_us < turn["until_us"]:
                sources.add(turn["source_id"])
    needed = within(records.segments, Scope(last_day=max(days), sources=frozenset(sources)))
    return replace(plan, views={**plan.views, BOOK: records.of_segments(needed)})


def books_of_query(
    session: Session, select: Select, plan: QueryPlan, constants: Constants
) -> Definition | None:
    """Replay a query's calls of books(), and return a books() that only reads the rows of those calls.

    Return None where the plain macro is needed, or is as good.
    """
    if "books" not in plan.asked or not constants.compares_text_exactly:
        return None
    requests = []
    for call in _calls_of("books", select):
        request = _request_of(call, constants)
        if request is None:
            return None
        requests.append(request)
    return books_of_requests(session, plan, dict.fromkeys(requests))


def books_of_requests(
    session: Session, plan: QueryPlan, requests: Collection[BooksRequest]
) -> Definition | None:
    """Replay some calls now, and return a books() that reads their rows, or None if that does not pay.

    The rows last until the session's next such call.
    """
    if not any(_is_worth_replaying(session, plan, request.symbol) for request in requests):
        return None
    folder = session.temporary_folder / "books"
    shutil.rmtree(folder, ignore_errors=True)
    cases = []
    for number, request in enumerate(requests):
        files = write_books(session, plan, request, folder / str(number))
        # DuckDB takes each path for a glob.
        paths = ", ".join(literal(glob.escape(str(file))) for file in files)
        cases.append(
            f"WHEN symbol::VARCHAR = {literal(request.symbol)} AND every::VARCHAR = {literal(request.every)} "
            f"AND levels::BIGINT = {request.levels} THEN [{paths}]"
        )
    rows = f"FROM read_parquet(CASE {' '.join(cases)} END, hive_partitioning = false)"
    default_levels = BooksRequest._field_defaults["levels"]
    return Definition("books", "MACRO", f"(symbol, every, levels := {default_levels}) AS TABLE {rows}")


def _calls_of(macro: str, select: Select) -> list[MacroCall]:
    return [call for call in select.macro_calls if call.name == macro]


def _request_of(call: MacroCall, constants: Constants) -> BooksRequest | None:
    """Return a call's arguments, or None unless they are the right ones and all constant."""
    values = {}
    for name, argument in call.arguments.items():
        field = "levels" if name == _LEVELS_BY_POSITION else name
        values[field] = constants.value(argument, "value::BIGINT" if field == "levels" else "value::VARCHAR")
    if None in values.values() or not {"symbol", "every"} <= values.keys() <= set(BooksRequest._fields):
        return None
    return BooksRequest(**values)


def _is_worth_replaying(session: Session, plan: QueryPlan, symbol: str) -> bool:
    """For a single day the plain macro is quicker, but it may not keep to a memory limit."""
    segments = within(plan.views[BOOK].segments, Scope(frozenset([symbol])))
    day_count = len(segments["first_day"].unique())
    return day_count > 1 or (day_count == 1 and session.lake.resources.memory_limit is not None)
