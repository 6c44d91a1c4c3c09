"""Is the lake whole, and does its data look right?"""

import datetime as dt
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass, replace
from itertools import repeat
from typing import Any

from ingest.common.errors import TicklakeError
from ingest.common.scope import Scope, date_of
from ingest.common.short_repr import ShortRepr
from ingest.common.threads import cpu_count
from ingest.formats import TABLES
from ingest.lake import paths
from ingest.lake.catalog import BEHIND, Catalog, DamageError
from ingest.lake.datafile import checksum
from ingest.lake.entries import FileEntry, file_entries
from ingest.lake.keeper import Keeper
from ingest.lake.overlaps import overlaps
from ingest.lake.salvage import audit
from ingest.lake.series import Series
from ingest.lake.site import Site
from ingest.lake.snapshot import rows_with, within
from ingest.lake.survey import survey
from ingest.query.scans import scope_filters
from ingest.query.session import Session
from ingest.storage.location import Location

ROWS_AT_ONCE = 2_000_000
_WITHIN_A_SOURCE = (
    "time running backwards",
    "repeated bars",
    "high below low",
    "crossed books",
    "negative levels",
)


@dataclass(frozen=True)
class Finding:
    """One thing that `check` found."""

    kind: str
    instrument: str | None = None
    date: dt.date | None = None
    count: int = 1
    detail: str = ""


@dataclass(frozen=True, repr=False)
class CheckReport(ShortRepr):
    """The findings of a check. Only damage to the lake fails it, unless it was strict."""

    _totals = ("ok",)

    files: int
    integrity: list[Finding]
    quality: list[Finding]
    strict: bool = False

    @property
    def ok(self) -> bool:
        return not self.integrity and not (self.strict and self.quality)

    def to_dict(self) -> dict[str, Any]:
        def plain(findings: list[Finding]) -> list[dict[str, Any]]:
            return [asdict(finding) | {"date": finding.date and str(finding.date)} for finding in findings]

        return {
            "ok": self.ok,
            "files": self.files,
            "integrity": plain(self.integrity),
            "quality": plain(self.quality),
        }


def check(site: Site, scope: Scope, strict: bool) -> CheckReport:
    session = Session(replace(site, keeper=Keeper()), frugal=True)  # nothing that is remembered will do
    try:
        catalog = session.views.catalog
    except DamageError as error:
        return CheckReport(0, [Finding("damaged catalog", detail=str(error))], [], strict)
    files = file_entries(within(catalog.snapshot.files, scope))
    with closing(session.connection):
        found = list(_from_files(session, scope, files))
    integrity = [finding for finding in found if finding.kind.endswith(" file")]
    quality = [*_from_catalog(catalog, scope), *(own for own in found if not own.kind.endswith(" file"))]
    quality.sort(key=lambda finding: (finding.kind, finding.instrument or "", finding.date or dt.date.min))
    if site.as_of is None:
        integrity += _of_the_lake(catalog)
    return CheckReport(len(files), integrity, quality, strict)


def _fault(root: Location, file: FileEntry, copies: Location | None) -> Finding | None:
    def finding(kind: str, cause: str) -> Finding:
        mend = (
            "`ticklake ingest --force` of its original mends it; without that, `ticklake repair` "
            "keeps the rest"
        )
        return Finding(kind, file.instrument, date_of(file.first_day), detail=f"{file.path} {cause}; {mend}")

    try:
        return (
            None
            if checksum(root / file.path, copies and copies / file.path) == file.checksum
            else finding("damaged file", "fails its checksum")
        )
    except FileNotFoundError:
        return finding("missing file", "is missing")
    except TicklakeError as error:
        return Finding("unreadable file", file.instrument, date_of(file.first_day), detail=str(error))


def _of_the_lake(catalog: Catalog) -> Iterator[Finding]:
    """Where the catalog and the folders disagree."""
    found, log = survey(catalog, TABLES), audit(catalog)
    held = {paths.unshelved(path)[0] for path in found.sizes}
    vacuum, repair = "`ticklake vacuum` sets it aside", "run `ticklake repair`"
    kinds = {
        "torn commit": [f"{paths.commit(n)} is taken as never made; run its job again" for n in catalog.torn],
        "damaged catalog": [
            *(f"{paths.commit(number)} is {why}; {repair}" for number, why in log.bad.items()),
            *(
                f"{paths.checkpoint(n)} is damaged; {repair}"
                for n, is_sound in log.checkpoints.items()
                if not is_sound
            ),
        ],
        "outdated catalog": [BEHIND] * catalog.is_behind,
        "unlisted file": [f"{path} is not in the catalog, and is kept; {repair}" for path in found.unlisted],
        "leftover": [
            *(f"{path} is not live; {vacuum}" for path in (*found.unmoved, *found.of_dead_runs)),
            *(
                f"{path} is not needed; `ticklake vacuum` deletes it"
                for path in found.drafts
                if paths.DRAFT.fullmatch(path)
            ),
        ],
        "missing history": [
            f"the retired file {path} is missing; {repair}"
            for path in catalog.history.retired
            if path not in held
        ],
        "foreign file": [f"{path} is not ticklake's; move it out of the lake" for path in found.foreign],
    }
    return (Finding(kind, detail=detail) for kind, details in kinds.items() for detail in details)


def _from_catalog(catalog: Catalog, scope: Scope) -> Iterator[Finding]:
    snapshot = catalog.snapshot
    for overlap in overlaps(Series.of(snapshot, TABLES), scope):
        detail = f"{overlap.view} in sources {' and '.join(overlap.sources)}"
        yield Finding("overlapping sources", overlap.instrument, date_of(overlap.day), detail=detail)
    partial = {entry.source_id: entry for entry in snapshot.entries("status", ["partial"])}
    ends: dict[tuple[str, str | None], dt.date | None] = {}
    for file in file_entries(rows_with(within(snapshot.files, scope), "source_id", partial)):
        key = file.source_id, file.instrument
        ends[key] = max(date_of(file.last_day), ends.get(key) or dt.date.min)
    ends |= {(name, None): None for name, entry in partial.items() if not entry.rows and scope == Scope()}
    for (source_id, instrument), date in ends.items():
        yield Finding("partial source", instrument, date, detail=f"{source_id} ({partial[source_id].uri})")


def _from_files(session: Session, scope: Scope, files: list[FileEntry]) -> Iterator[Finding]:
    """Some sources at a time, so that a server's files are downloaded once and need little disk."""
    days = " AND ".join(scope_filters(replace(scope, first_ns=None, last_ns=None))) or "true"
    session.run(["CREATE TEMP TABLE _present (instrument VARCHAR, date DATE)"])
    with ThreadPoolExecutor(cpu_count() if session.root.is_local else 16) as pool:
        for group in _groups(files):
            with _for_copies(session.root) as copies:
                faults = list(pool.map(_fault, repeat(session.root), group, repeat(copies)))
                yield from filter(None, faults)
                damaged = {file.source_id for file, fault in zip(group, faults, strict=True) if fault}
                sound = replace(scope, sources=frozenset(file.source_id for file in group) - damaged)
                session.views.copies = (copies, {file.path for file in group}) if copies else None
                session.define({"_days_with_rows": sound.all_time})
                session.run(["INSERT INTO _present FROM _days_with_rows()"])
                yield from _run(session, _WITHIN_A_SOURCE, sound, days)
    yield from _run(session, ("missing weekdays",), scope, days)


def _run(session: Session, kinds: tuple[str, ...], scope: Scope, days: str) -> Iterator[Finding]:
    macros = {kind: "_" + kind.replace(" ", "_") for kind in kinds}
    session.define(dict.fromkeys(macros.values(), scope))
    for kind, macro in macros.items():
        yield from (Finding(kind, *row) for row in session.rows(f"FROM {macro}() WHERE {days}"))


def _groups(files: list[FileEntry]) -> Iterator[list[FileEntry]]:
    group, rows = list[FileEntry](), 0
    for file in sorted(files, key=lambda file: file.source_id):
        if rows >= ROWS_AT_ONCE and file.source_id != group[-1].source_id:
            yield group
            group, rows = [], 0
        group.append(file)
        rows += file.rows
    if group:
        yield group


@contextmanager
def _for_copies(root: Location) -> Iterator[Location | None]:
    if root.is_local:
        yield None
    else:
        with tempfile.TemporaryDirectory(prefix="ticklake-") as folder:
            yield Location.of(folder)
