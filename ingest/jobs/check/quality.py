"""Look for oddities in the data. sql/quality.sql has the checks that read rows."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ingest.common.scope import DAY_NS, Scope, date_of, day_number
from ingest.common.tables import StoredTable
from ingest.common.trading_hours import TradingHours
from ingest.jobs.check.report import Finding
from ingest.lake.catalog.entry_tables import rows_with, sources_from_table, where
from ingest.lake.catalog.snapshot import Snapshot
from ingest.lake.overlaps.detection import find_overlaps
from ingest.lake.overlaps.visibility import Visibility
from ingest.query.session import Session
from ingest.query.views.access import LocalCopies
from ingest.query.views.scans import scope_filters

_WITHIN_A_SOURCE = (
    "time running backwards",
    "repeated bars",
    "repeated trades",
    "high below low",
    "crossed books",
    "negative levels",
)
_CREATE_HISTORY = (
    "CREATE TEMP TABLE _present (instrument VARCHAR, date DATE)",
    "CREATE TEMP TABLE _expected (date DATE)",
    "CREATE TEMP TABLE _closes (instrument VARCHAR, series VARCHAR, date DATE, source_id VARCHAR, "
    "first_ns BIGINT, last_ns BIGINT, close DOUBLE)",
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


def daily_closes(session: Session, part: Scope, copies: LocalCopies | None) -> pa.Table:
    """Return each day's close in each series and source of a part, without the rows that others hide."""
    plan = session.planner.plan_whole(["_daily_closes"], replace(part, sources=None))
    views = {
        name: view.of_segments(rows_with(view.segments, "source_id", part.sources or ()))
        for name, view in plan.views.items()
    }
    session.define(replace(plan, views=views), copies)
    return session.table("FROM _daily_closes()")


class DailyHistory:
    """Gathers the days and closes of each part, for the checks that go across sources."""

    def __init__(self, session: Session) -> None:
        self._session = session
        session.run(_CREATE_HISTORY)

    def add_days(self, days: pa.Table) -> None:
        self._insert("_present", days)

    def add_closes(self, closes: pa.Table) -> None:
        self._insert("_closes", closes)

    def find_missing_days(self, scope: Scope, calendar: TradingHours | None) -> list[Finding]:
        """Return the runs of a calendar's trading days, or else of weekdays, that have no rows."""
        ((first_date, last_date),) = self._session.rows("SELECT min(date), max(date) FROM _present")
        if first_date is None:
            return []
        present = Scope(first_day=day_number(first_date), last_day=day_number(last_date))
        wanted = present & _days_of(scope)
        assert wanted.first_day is not None and wanted.last_day is not None
        if wanted.first_day > wanted.last_day:
            return []
        if calendar is None:
            kind = "missing weekdays"
            days = np.arange(wanted.first_day, wanted.last_day + 1)
            days = days[np.is_busday(days.astype("datetime64[D]"))]
        else:
            kind = "missing trading days"
            days = calendar.trading_days(wanted.first_day, wanted.last_day)
        self._insert("_expected", pa.table({"date": pa.array(days.astype(np.int32), pa.date32())}))
        self._session.define_names(["_missing_days"])
        return [Finding(kind, *row) for row in self._session.rows("FROM _missing_days()")]

    def find_price_jumps(self, scope: Scope) -> list[Finding]:
        return _run_checks(self._session, ("price jump",), _days_of(scope))

    def _insert(self, table: str, rows: pa.Table) -> None:
        with self._session.translating_errors():
            self._session.connection.from_arrow(rows).insert_into(table)


def _days_of(scope: Scope) -> Scope:
    """Return the days of a scope, with a time standing for its day in UTC."""
    days_of_times = Scope(
        first_day=None if scope.first_ns is None else scope.first_ns // DAY_NS,
        last_day=None if scope.last_ns is None else scope.last_ns // DAY_NS,
    )
    return Scope(first_day=scope.first_day, last_day=scope.last_day) & days_of_times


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
