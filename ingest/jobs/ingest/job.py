"""The ingest job: find sources, have the changed ones read, and commit them as they finish."""

import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass

from ingest.common.scope import Scope
from ingest.common.storage import Location
from ingest.formats import TABLES
from ingest.formats.base import Notice, Source
from ingest.formats.inputs import close_archives
from ingest.jobs import identity
from ingest.jobs.discovery import Discovery, Input
from ingest.jobs.ingest import workers
from ingest.jobs.ingest.planning import Planner
from ingest.jobs.ingest.report import IngestReport, SourceReport
from ingest.jobs.ingest.verdicts import Verdicts, judge
from ingest.jobs.ingest.work import Destination, Done, Task, Watch
from ingest.lake.catalog import Catalog
from ingest.lake.log import Change
from ingest.lake.paths import Grain
from ingest.lake.series import Overlap, overlaps, public_views
from ingest.lake.transaction import Transaction, needs_sweep

COMMIT_SECONDS = 5.0
COMMIT_SOURCES = 5000
Progress = Callable[[int, int], None]
"""Called with the input bytes done so far, and all that there are to do."""


@dataclass(frozen=True, kw_only=True)
class Settings:
    jobs: int
    scheduler: str | None = None
    force: bool = False
    strict: bool = False
    dry_run: bool = False
    bar_period: Grain | None = None
    progress: Progress | None = None


def ingest(root: Location, inputs: Sequence[Input], settings: Settings) -> IngestReport:
    try:
        return _Job(root, settings).run(inputs)
    finally:
        close_archives()


class _Job:
    def __init__(self, root: Location, settings: Settings) -> None:
        self.settings = settings
        self.catalog = Catalog(root)
        self.report = IngestReport(dry_run=settings.dry_run, strict=settings.strict)
        self.sources: dict[str, Source] = {}
        self.transaction: Transaction | None = None
        self.pending: list[tuple[Task, Done]] = []
        self.touched: set[str] = set()

    def run(self, inputs: Sequence[Input]) -> IngestReport:
        planner = Planner(self.catalog.snapshot)
        for item in inputs:
            self._discover(item, planner)
        if not self.settings.dry_run:
            self.catalog.create(self.settings.bar_period, set(TABLES))
        tasks, settled = planner.plan(self.sources.items())
        self.report.sources += settled
        if tasks or needs_sweep(self.catalog):
            with nullcontext() if self.settings.dry_run else Transaction(self.catalog) as self.transaction:
                self._perform(tasks)
                self._perform(self._orphaned_copies())
            if self.transaction:
                self.report.warnings += [(str(self.catalog.root), text) for text in self.transaction.warnings]
            self._report_overlaps()
            self.report.sources.sort(key=lambda source: source.name)
        return self.report

    def _discover(self, item: Input, planner: Planner) -> None:
        discovery, is_empty = Discovery(item, self.catalog.root, planner.remembered), True
        for found in discovery:
            if isinstance(found, Source):
                first = self.sources.setdefault(identity.source_id(found.file.uri, found.key), found)
                if first.settings != found.settings:
                    self._note(
                        Notice("failure", found.name, "named twice with different options; the first is used")
                    )
            else:
                self._note(found)
            is_empty &= isinstance(found, Notice) and found.kind == "unrelated"
        if is_empty:
            self._note(Notice("warning", str(discovery.root), "no market data was found here"))

    def _note(self, notice: Notice) -> None:
        if notice.kind == "failure":
            self.report.sources.append(SourceReport(notice.name, "failed", error=notice.cause))
        elif notice.kind == "warning":
            self.report.warnings.append((notice.name, notice.cause))
        else:
            self.report.unrelated += 1

    def _orphaned_copies(self) -> list[Task]:
        """Copies whose original this run has replaced, and whose rows the lake therefore no longer has."""
        if not any(source.outcome == "replaced" for source in self.report.sources):
            return []
        copies = [s.source_id or "" for s in self.report.sources if s.outcome == "copy"]
        tasks, _ = Planner(self.catalog.snapshot).plan((name, self.sources[name]) for name in copies)
        again = {task.source_id for task in tasks}
        self.report.sources = [source for source in self.report.sources if source.source_id not in again]
        return tasks

    def _perform(self, tasks: list[Task]) -> None:
        if not tasks:
            return
        settings, transaction = self.settings, self.transaction
        root, run = (transaction.root, transaction.run) if transaction else (None, "0" * 12)
        to = Destination(root, run, self.catalog.bar_period or settings.bar_period, settings.strict)
        done, total, committed = 0, sum(task.source.file.size for task in tasks), time.monotonic()
        watch = Watch()
        if transaction and settings.scheduler:
            transaction.has_strays = transaction.has_stragglers = True
        try:
            with (
                workers.cluster(settings.scheduler)
                if settings.scheduler
                else workers.threads(settings.jobs, watch) as submit
            ):
                for finished in workers.results(submit, tasks, to, settings.jobs):
                    self.pending += finished
                    for task, _ in finished:
                        done += task.source.file.size
                        watch.reached.pop(task.source_id, None)
                    if settings.progress:
                        settings.progress(done + sum(watch.reached.copy().values()), total)
                    if len(self.pending) >= COMMIT_SOURCES or time.monotonic() - committed >= COMMIT_SECONDS:
                        self._commit()
                        committed = time.monotonic()
        except KeyboardInterrupt:
            self._commit()
            raise
        self._commit()
        if transaction:
            transaction.has_stragglers = False

    def _commit(self) -> None:
        if not self.pending:
            return
        # Of two copies, the first by name is the original.
        finished = sorted(self.pending, key=lambda pair: pair[0].source.file.path)
        verdicts = Verdicts()

        def decide() -> Change:
            nonlocal verdicts
            verdicts = judge(self.catalog.snapshot, finished, self.settings.force)
            return verdicts.change

        if self.transaction:
            self.transaction.has_strays |= any(done.left_files for _, done in finished)
            self.transaction.commit(decide, [file for _, done in finished for file in done.files])
        else:
            self.catalog.snapshot.apply(decide())
        self.pending = []
        self.report.sources += verdicts.reports
        self.report.warnings += verdicts.warnings
        self.touched |= {file.instrument for file in verdicts.change.files if file.instrument}

    def _report_overlaps(self) -> None:
        fresh = {s.source_id: s.name for s in self.report.sources if s.outcome in ("ingested", "replaced")}
        if not fresh:
            return
        snapshot = self.catalog.snapshot
        pairs: dict[frozenset[str], tuple[str, str, Overlap]] = {}
        for overlap in overlaps(snapshot.files, TABLES, public_views(TABLES), Scope(frozenset(self.touched))):
            other, own = sorted(overlap.sources, key=fresh.__contains__)
            if own in fresh:
                pairs.setdefault(frozenset(overlap.sources), (own, other, overlap))
        uris = {
            e.source_id: e.uri for e in snapshot.entries("source_id", [pair[1] for pair in pairs.values()])
        }
        for own, other, overlap in pairs.values():
            text = f"it overlaps {fresh.get(other) or uris[other]!r} in {overlap}; both are kept"
            self.report.warnings.append((fresh[own], text))
