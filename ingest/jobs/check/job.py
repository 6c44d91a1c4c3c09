"""The check job. It goes through the lake a part at a time, so a server's files are downloaded only once."""

import datetime as dt
import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial

import pyarrow as pa

from ingest.common.progress import Progress, ProgressMeter
from ingest.common.scope import DAY_NS, Scope
from ingest.common.trading_hours import TradingHours
from ingest.jobs.check import integrity, quality
from ingest.jobs.check.report import CheckReport, Finding
from ingest.jobs.cluster.client import connect_if_named
from ingest.jobs.cluster.versions import VersionReference
from ingest.lake.catalog.entry_tables import rows_with, within
from ingest.lake.errors import DamagedCatalogError
from ingest.lake.handle import LakeCache, LakeHandle
from ingest.query.session import Database, Session
from ingest.query.views.access import LocalCopies
from ingest.storage.location import Location

ROWS_AT_ONCE = 2_000_000
_LOOK_BACK_DAYS = 14
"""How far before the start of a check the previous close is looked for."""


@dataclass(frozen=True)
class _Part:
    """As much of a lake as is checked at once."""

    scope: Scope
    segments: pa.Table


@dataclass(frozen=True)
class _VerifiedFiles:
    bad: dict[str, Finding]
    """By path."""
    readable: Scope
    """The part's scope, limited to the sources whose files are all sound."""
    copies: LocalCopies | None


@dataclass(frozen=True)
class _PartReport:
    bytes: int
    bad_files: dict[str, Finding]
    """By path."""
    oddities: list[Finding]
    days_with_rows: pa.Table
    daily_closes: pa.Table


def check(
    lake: LakeHandle,
    scope: Scope,
    strict: bool,
    scheduler: str | None,
    progress: Progress | None,
    calendar: str | None = None,
) -> CheckReport:
    trading_hours = None if calendar is None else TradingHours.of(calendar=calendar)
    try:
        catalog = lake.open_catalog()
    except DamagedCatalogError as error:
        return CheckReport(0, [Finding("damaged catalog", detail=str(error))], [], strict)
    # Another writer may retire files while the check runs.
    version = replace(lake.version_in(catalog), may_be_superseded=True)
    snapshot = version.snapshot
    segments = snapshot.segments_in(scope)

    bad_files: dict[str, Finding] = {}
    oddities = [
        *quality.check_overlaps(snapshot, lake.tables, scope),
        *quality.check_partial_sources(snapshot, scope),
    ]
    meter = ProgressMeter(progress, _bytes_of(segments))
    pinned_lake = replace(lake, pinned=version, verify=False, cache=LakeCache())
    session = Session.on(pinned_lake, Database.FRUGAL)
    parts = _parts(scope, segments)
    with closing(session.connection), connect_if_named(scheduler) as cluster:
        history = quality.DailyHistory(session)
        if cluster:
            reports = cluster.map(
                partial(_check_on_worker, VersionReference.of(pinned_lake)), parts, lake.root
            )
        else:
            reports = (_check_part(session, part) for part in parts)
        for report in reports:
            bad_files |= report.bad_files
            oddities += report.oddities
            history.add_days(report.days_with_rows)
            history.add_closes(report.daily_closes)
            meter.advance(report.bytes)
        for closes in _closes_before(session, scope):
            history.add_closes(closes)
        oddities += history.find_missing_days(scope, trading_hours)
        oddities += history.find_price_jumps(scope)
    oddities.sort(key=lambda finding: (finding.kind, finding.instrument or "", finding.date or dt.date.min))

    problems = list(bad_files.values())
    if lake.as_of is None:
        problems += integrity.check_catalog_and_folders(catalog, lake.tables)
        problems += integrity.check_history(catalog, scope)
    return CheckReport(len(segments["path"].unique()), problems, oddities, strict)


def _check_on_worker(version: VersionReference, part: _Part) -> _PartReport:
    with version.opened() as lake:
        session = Session.on(lake, Database.FRUGAL)
        with closing(session.connection):
            return _check_part(session, part)


def _check_part(session: Session, part: _Part) -> _PartReport:
    """Verify a part's files, and look at the rows of the sources whose files are all sound."""
    with _verified(session, part) as files:
        days = quality.days_with_rows(session, files.readable, files.copies)
        closes = quality.daily_closes(session, files.readable, files.copies)
        oddities = quality.check_rows(session, files.readable, files.copies)
    return _PartReport(_bytes_of(part.segments), files.bad, oddities, days, closes)


def _closes_before(session: Session, scope: Scope) -> Iterator[pa.Table]:
    """Yield the closes of the days before a scope's start, by which a jump on its first day shows."""
    if scope.first_day is not None:
        before = replace(
            scope.all_time, first_day=scope.first_day - _LOOK_BACK_DAYS, last_day=scope.first_day - 1
        )
    elif scope.first_ns is not None:
        first_day = scope.first_ns // DAY_NS - _LOOK_BACK_DAYS
        before = replace(scope.all_time, first_day=first_day, last_ns=scope.first_ns - 1)
    else:
        return
    segments = session.planner.snapshot.segments_in(before)
    with_prices = [
        name for name, table in session.lake.tables.items() if table.is_bars or "trades" in table.views
    ]
    for part in _parts(before, rows_with(segments, "table", with_prices)):
        with _verified(session, part) as files:
            closes = quality.daily_closes(session, files.readable, files.copies)
        yield closes


@contextmanager
def _verified(session: Session, part: _Part) -> Iterator[_VerifiedFiles]:
    """Verify a part's files. Those on a server can be read from local copies until the block ends."""
    root = session.lake.root
    segments = part.segments
    with _folder_for_copies(root) as folder:
        bad_files = integrity.check_data_files(root, segments, folder)
        unreadable_sources = rows_with(segments, "path", bad_files)["source_id"].to_pylist()
        sources = frozenset(segments["source_id"].unique().to_pylist()).difference(unreadable_sources)
        copies = LocalCopies(folder, frozenset(segments["path"].to_pylist())) if folder else None
        yield _VerifiedFiles(bad_files, replace(part.scope, sources=sources), copies)


def _bytes_of(segments: pa.Table) -> int:
    return int(segments["bytes"].to_numpy().sum())


def _parts(scope: Scope, segments: pa.Table) -> Iterator[_Part]:
    for group in _groups(segments):
        yield _Part(replace(scope, instruments=group.instruments), within(segments, group))


def _groups(segments: pa.Table) -> Iterator[Scope]:
    """Cut a lake into several small instruments at a time, or some sources of a large one."""
    rows: dict[str, Counter[str]] = defaultdict(Counter)
    columns = segments.select(["instrument", "source_id", "rows"]).to_pydict().values()
    for instrument, source_id, count in zip(*columns, strict=True):
        rows[instrument][source_id] += count
    small = {
        instrument: counts.total() for instrument, counts in rows.items() if counts.total() <= ROWS_AT_ONCE
    }
    for instruments in _fill_groups(small):
        yield Scope(instruments)
    for instrument in (instrument for instrument in rows if instrument not in small):
        for source_ids in _fill_groups(rows[instrument]):
            yield Scope(frozenset([instrument]), sources=source_ids)


def _fill_groups(rows_by_name: dict[str, int]) -> Iterator[frozenset[str]]:
    group = []
    rows = 0
    for name, count in rows_by_name.items():
        group.append(name)
        rows += count
        if rows >= ROWS_AT_ONCE:
            yield frozenset(group)
            group = []
            rows = 0
    if group:
        yield frozenset(group)


@contextmanager
def _folder_for_copies(root: Location) -> Iterator[Location | None]:
    if root.is_local:
        yield None
    else:
        with tempfile.TemporaryDirectory(prefix="ticklake-") as folder:
            yield Location.of(folder)
