"""Look for oddities in the data. sql/quality.sql has the checks that read rows."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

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


class RowChecks:
    """Runs the checks that read rows, on one part of the lake after another."""

    def __init__(self, session: Session, scope: Scope) -> None:
        self._session = session
        self._scope = scope
        days = replace(scope, first_ns=None, last_ns=None)
        self._is_wanted_day = " AND ".join(scope_filters(days)) or "true"
        session.run(["CREATE TEMP TABLE _present (instrument VARCHAR, date DATE)"])

    def check_part(self, part: Scope, copies: LocalCopies | None) -> Iterator[Finding]:
        self._session.define(self._session.planner.plan_whole(["_days_with_rows"], part.all_time), copies)
        self._session.run(["INSERT INTO _present FROM _days_with_rows()"])
        return self._run(_WITHIN_A_SOURCE, part, copies)

    def check_across_parts(self) -> Iterator[Finding]:
        return self._run(("missing weekdays",), self._scope)

    def _run(
        self, kinds: tuple[str, ...], scope: Scope, copies: LocalCopies | None = None
    ) -> Iterator[Finding]:
        macros = {kind: "_" + kind.replace(" ", "_") for kind in kinds}
        self._session.define(self._session.planner.plan_whole(list(macros.values()), scope), copies)
        for kind, macro in macros.items():
            for row in self._session.rows(f"FROM {macro}() WHERE {self._is_wanted_day}"):
                yield Finding(kind, *row)
