"""Run the steps of books() a day at a time, so that memory does not grow with the days.

The steps are the macros of sql/book.sql. Here they run on one batch after another, and the levels that rest
at the end of a batch are carried over to the next. Each batch's rows go to a temporary Parquet file.
"""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ingest.common.scope import Scope
from ingest.common.tables import BOOK
from ingest.lake.overlaps.book_sources import NEVER_US
from ingest.query.planning.plan import QueryPlan
from ingest.query.session import Session
from ingest.query.sql_text import literal

# A batch is at most about one busy day. Quiet days share one, since each costs some time to set up.
MOST_SLOTS = 40_000
MOST_RECORDS = 500_000
# DuckDB cannot spill the lists of the best levels, so a batch of deep books has fewer slots.
_MOST_LISTED_LEVELS = 200_000
_FEWEST_SLOTS = 1000


class BooksRequest(NamedTuple):
    """The arguments of one call of books()."""

    symbol: str
    every: str
    levels: int = 10


class _Day(NamedTuple):
    """A row of `_book_days`, or a part of one."""

    first_slot: int
    slot_count: int
    first_tick: int
    record_count: int

    @property
    def last_slot(self) -> int:
        return self.first_slot + self.slot_count - 1


def write_books(session: Session, plan: QueryPlan, request: BooksRequest, folder: Path) -> list[Path]:
    """Write the rows of one call to a new folder, and return the files in order. There is at least one."""
    folder.mkdir(parents=True)
    worker = session.with_a_private_database()
    with closing(worker.connection):
        _outline_the_replay(worker, plan, request)
        days = worker.rows(f"SELECT {', '.join(_Day._fields)} FROM _days ORDER BY first_slot")
        files: list[Path] = []
        last_slot_done = None
        for batch in _batches([_Day(*day) for day in days], _most_slots(request.levels)):
            files.append(folder / f"{len(files)}.parquet")
            _advance(worker, plan, request.symbol, batch, last_slot_done)
            worker.run([_copy_rows("_batch", files[-1])])
            last_slot_done = batch[-1].last_slot
        if not files:
            files.append(folder / "empty.parquet")
            worker.run([_copy_rows("_days", files[-1])])
        return files


def _outline_the_replay(worker: Session, plan: QueryPlan, request: BooksRequest) -> None:
    """Make the small tables that hold for all days, in one pass over the records."""
    of_the_symbol = Scope(frozenset([request.symbol]))
    steps = worker.planner.plan({"books": of_the_symbol, "_book_carried_over": of_the_symbol}, plan.scope)
    worker.define(steps)
    worker.run(
        [
            f"CREATE TABLE _request AS SELECT {literal(request.symbol)} AS name, "
            f"_book_step({literal(request.every)}) AS step, {request.levels}::BIGINT AS level_count",
            "CREATE VIEW _records AS FROM _book_records('_request')",
            "CREATE TABLE _outline AS FROM _book_outline('_records')",
            "CREATE TABLE _days AS FROM _book_days('_outline')",
            "CREATE TABLE _eras AS FROM _book_eras('_request', '_outline', '_days')",
            "CREATE TABLE _changes AS FROM _book_changes('_records', '_eras') LIMIT 0",
        ]
    )


def _most_slots(levels: int) -> int:
    slots_that_fit = _MOST_LISTED_LEVELS // max(levels, 1)
    return min(MOST_SLOTS, max(slots_that_fit, _FEWEST_SLOTS))


def _batches(days: Sequence[_Day], most_slots: int) -> Iterator[list[_Day]]:
    """Yield the days in order, with quiet ones put together."""
    batch: list[_Day] = []
    slot_count = 0
    record_count = 0
    for day in _with_long_days_cut(days, most_slots):
        slot_count += day.slot_count
        record_count += day.record_count
        if batch and (slot_count > most_slots or record_count > MOST_RECORDS):
            yield batch
            batch = []
            slot_count = day.slot_count
            record_count = day.record_count
        batch.append(day)
    if batch:
        yield batch


def _with_long_days_cut(days: Sequence[_Day], most_slots: int) -> Iterator[_Day]:
    for day in days:
        for offset in range(0, day.slot_count, most_slots):
            slot_count = min(most_slots, day.slot_count - offset)
            yield _Day(day.first_slot + offset, slot_count, day.first_tick + offset, day.record_count)


def _advance(
    worker: Session, plan: QueryPlan, symbol: str, batch: Sequence[_Day], last_slot_done: int | None
) -> None:
    """Make `_batch` of some days, and `_changes` of the levels carried over and the records since."""
    ((step,),) = worker.rows("SELECT step FROM _request")
    after_us = -NEVER_US if last_slot_done is None else last_slot_done * step
    last_us = batch[-1].last_slot * step
    first_slot = batch[0].first_slot

    records = plan.views[BOOK].narrowed(_scope_of_records(worker, symbol, after_us, last_us, first_slot))
    worker.define(replace(plan, names={BOOK: records.scope}, views={BOOK: records}))
    days = ", ".join(
        f"({day.first_slot}, {day.last_slot}, {day.slot_count}, {day.first_tick})" for day in batch
    )
    worker.run(
        [
            "CREATE OR REPLACE TABLE _batch AS SELECT COLUMNS(*)::BIGINT "
            f"FROM (VALUES {days}) AS days(first_slot, last_slot, slot_count, first_tick)",
            "CREATE OR REPLACE TABLE _changes AS "
            f"WITH _new AS (FROM _records WHERE epoch_us(received) BETWEEN {after_us + 1} AND {last_us}) "
            f"FROM _book_carried_over('_changes') WHERE until_slot > {first_slot} "
            "UNION ALL BY NAME FROM _book_changes('_new', '_eras')",
        ]
    )


def _scope_of_records(worker: Session, symbol: str, after_us: int, last_us: int, first_slot: int) -> Scope:
    """Return the sources and days with records received in some time, of the eras that are not over yet."""
    ((sources, first_day, last_day),) = worker.rows(
        "SELECT list(DISTINCT source_id), min(date) - DATE '1970-01-01', max(date) - DATE '1970-01-01' "
        f"FROM _outline WHERE last_us > {after_us} AND first_us <= {last_us} "
        f"AND source_id IN (SELECT source_id FROM _eras WHERE until_slot > {first_slot})"
    )
    return Scope(frozenset([symbol]), first_day, last_day, sources=frozenset(sources or ()))


def _copy_rows(days_table: str, file: Path) -> str:
    return (
        f"COPY (WITH _spans AS (FROM _book_spans('_changes', '{days_table}')) "
        f"FROM _book_rows('_request', '_spans', '{days_table}')) TO {literal(str(file))}"
    )
