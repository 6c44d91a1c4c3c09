"""The check job. It goes through the lake a part at a time, so a server's files are downloaded only once."""

import datetime as dt
import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace

import pyarrow as pa

from ingest.common.scope import Scope
from ingest.jobs.check import integrity, quality
from ingest.jobs.check.report import CheckReport, Finding
from ingest.lake.catalog.entry_tables import rows_with, within
from ingest.lake.errors import DamagedCatalogError
from ingest.lake.handle import LakeCache, LakeHandle
from ingest.query.session import Database, Session
from ingest.query.views.access import LocalCopies
from ingest.storage.location import Location

ROWS_AT_ONCE = 2_000_000


def check(lake: LakeHandle, scope: Scope, strict: bool) -> CheckReport:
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
    session = Session.on(replace(lake, pinned=version, verify=False, cache=LakeCache()), Database.FRUGAL)
    with closing(session.connection):
        row_checks = quality.RowChecks(session, scope)
        for part in _parts(segments):
            part_segments = within(segments, part)
            with _folder_for_copies(lake.root) as copies:
                findings = integrity.check_data_files(lake.root, part_segments, copies)
                bad_files |= findings
                unreadable_sources = rows_with(part_segments, "path", findings)["source_id"].to_pylist()
                sources = frozenset(part_segments["source_id"].unique().to_pylist()).difference(
                    unreadable_sources
                )
                paths = frozenset(part_segments["path"].to_pylist())
                oddities += row_checks.check_part(
                    replace(scope, instruments=part.instruments, sources=sources),
                    LocalCopies(copies, paths) if copies else None,
                )
        oddities += row_checks.check_across_parts()
    oddities.sort(key=lambda finding: (finding.kind, finding.instrument or "", finding.date or dt.date.min))

    problems = list(bad_files.values())
    if lake.as_of is None:
        problems += integrity.check_catalog_and_folders(catalog, lake.tables)
        problems += integrity.check_history(catalog, scope)
    return CheckReport(len(segments["path"].unique()), problems, oddities, strict)


def _parts(segments: pa.Table) -> Iterator[Scope]:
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
