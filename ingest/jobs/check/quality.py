"""Look for oddities in the data. sql/quality.sql has the checks that read rows."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import pyarrow as pa

from ingest.common.scope import Scope, date_of
from ingest.common.tables import StoredTable
from ingest.jobs.check.report import Finding
from ingest.lake.catalog.entry_tables import sources_from_table, where
from ingest.lake.catalog.snapshot import Snapshot
from ingest.lake.overlaps.detection import find_overlaps
from ingest.lake.overlaps.visibility import Visibility
from ingest.query.session import Session
from ingest.query.views.access import LocalCopies
from ingest.query.views.scans import scope_filters

_WITHIN_A_SOURCE = (
    "time running backwards",
    "repeated bars",
    "high below low",
    "crossed books",
    "negative levels",
)


def check_overlaps(snapshot: Snapshot, tables: Mapping[str, StoredTable], scope: Scope) -> Iterator[Finding]:
    segments = snapshot.segments_of_instruments(scope.instruments)
    for overlap in find_overlaps(Visibility(tables, snapshot.arrivals), segments, scope):
        detail = f"{overlap.view} in sources {' and '.join(overlap.sources)}"
        yield Finding("overlapping sources", overlap.instrument, date_of(overlap.day), detail=detail)


def check_partial_sources(snapshot: Snapshot, scope: Scope) -> Iterator[Finding]:
    """Yield the last day of each instrument of each source that was cut short, or has lost files."""
    import pyarrow.compute as pc

    table = snapshot.sources
    is_partial = table["is_cut_short"].to_numpy() | (pc.list_value_length(table["lost_files"]).to_numpy() > 0)
    sources = {source.source_id: source for source in sources_from_table(where(table, is_partial))}
    segments = snapshot.segments_in(replace(scope, sources=frozenset(sources)))
    last_days: dict[tuple[str, str | None], int] = {}
    for row in segments.select(["source_id", "instrument", "last_day"]).sort_by("last_day").to_pylist():
        last_days[row["source_id"], row["instrument"]] = row["last_day"]
    for (source_id, instrument), day in last_days.items():
        yield Finding(
            "partial source", instrument, date_of(day), detail=f"{source_id} ({sources[source_id].uri})"
        )
    for source_id, source in sources.items():
        if not source.rows and scope == Scope():
            yield Finding("partial source", detail=f"{source_id} ({source.uri})")


def check_rows(session: Session, part: Scope, copies: LocalCopies | None) -> list[Finding]:
    """Run the checks that need no more than one source's rows, on a part of the lake."""
    return _run_checks(session, _WITHIN_A_SOURCE, part, copies)


def days_with_rows(session: Session, part: Scope, copies: LocalCopies | None) -> pa.Table:
    """Return the `instrument` and `date` of every day of a part's sources, whatever days it is limited to."""
    session.define(session.planner.plan_whole(["_days_with_rows"], part.all_time), copies)
    return session.table("FROM _days_with_rows()")


class MissingWeekdays:
    """Gathers the days that each part has rows on, and then finds the gaps between them."""

    def __init__(self, session: Session) -> None:
        self._session = session
        session.run(["CREATE TEMP TABLE _present (instrument VARCHAR, date DATE)"])

    def add(self, days: pa.Table) -> None:
        with self._session.translating_errors():
            self._session.connection.from_arrow(days).insert_into("_present")

    def find(self, scope: Scope) -> list[Finding]:
        return _run_checks(self._session, ("missing weekdays",), scope)


def _run_checks(
    session: Session, kinds: tuple[str, ...], scope: Scope, copies: LocalCopies | None = None
) -> list[Finding]:
    is_wanted_day = " AND ".join(scope_filters(Scope(None, scope.first_day, scope.last_day))) or "true"
    macros = {kind: "_" + kind.replace(" ", "_") for kind in kinds}
    session.define(session.planner.plan_whole(list(macros.values()), scope), copies)
    return [
        Finding(kind, *row)
        for kind, macro in macros.items()
        for row in session.rows(f"FROM {macro}() WHERE {is_wanted_day}")
    ]
