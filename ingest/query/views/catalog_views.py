"""The SELECTs of the views that open no data file. sql/catalog.sql and sql/book.sql have their columns."""

import pyarrow as pa

from ingest.common.scope import DAY_NS, EVERYTHING, MAX_NS, MIN_NS, Scope
from ingest.common.tables import BOOK
from ingest.lake.catalog.entry_tables import rows_with, within
from ingest.lake.overlaps.book_sources import choose_book_sources
from ingest.query.planning.planner import Planner
from ingest.query.sql_text import with_table, words
from ingest.query.views.access import Access
from ingest.query.views.definitions import definitions

_ALL_TIME = Scope(None, MIN_NS // DAY_NS, MAX_NS // DAY_NS, MIN_NS, MAX_NS)


def select_catalog_view(planner: Planner, access: Access, name: str, scope: Scope) -> str:
    select = definitions().selects[name]
    snapshot = planner.snapshot

    def lend_what_is_named(rows: pa.Table) -> str:
        named = words(definitions().selects[name])
        return access.lend(rows.select([column for column in rows.column_names if column in named]))

    if name == "_wanted":
        return with_table("catalog_wanted", _select_bounds(scope), select)
    if name == "_replays":
        replays = choose_book_sources(planner.segments(BOOK, scope.all_time), snapshot.arrivals())
        return with_table("catalog_replays", access.lend(replays), select)

    of_instruments = snapshot.segments_of_instruments(scope.instruments)
    if name == "_files":
        return with_table("catalog_files", access.lend(within(of_instruments, scope.all_time)), select)
    segments = within(of_instruments, scope)
    if name == "files":
        if scope != EVERYTHING:  # A file is listed whole, whichever of its segments are in the scope.
            segments = rows_with(of_instruments, "path", segments["path"].to_pylist())
        return with_table("catalog_files", lend_what_is_named(segments), select)

    lent_sources = lend_what_is_named(_sources_of(snapshot.sources, segments, scope))
    if name == "instruments":
        select = f"FROM ({with_table('catalog_files', lend_what_is_named(segments), select)})"
    return with_table("catalog_sources", lent_sources, select)


def _sources_of(sources: pa.Table, segments: pa.Table, scope: Scope) -> pa.Table:
    if scope == EVERYTHING:  # This includes the sources that have no rows.
        return sources
    return rows_with(sources, "source_id", segments["source_id"].unique().to_pylist())


def _select_bounds(scope: Scope) -> str:
    bounds = scope & _ALL_TIME
    start_us = -(-(bounds.first_ns or 0) // 1000)  # This rounds up.
    end_us = (bounds.last_ns or 0) // 1000
    return (
        f"SELECT {start_us} AS start_us, {end_us} AS end_us, "
        f"{bounds.first_day} AS start_day, {bounds.last_day} AS end_day"
    )
