"""The ingest job: find sources, have the changed ones read, and commit them as they finish."""

import time
from collections.abc import Iterable, Sequence
from contextlib import nullcontext

from ingest.common.scope import Scope
from ingest.formats import TABLES
from ingest.formats.base import Notice, Source
from ingest.formats.inputs import close_archives
from ingest.jobs.ingest import workers
from ingest.jobs.ingest.committing import Committer
from ingest.jobs.ingest.names import second_names
from ingest.jobs.ingest.planning import Plan, Planner
from ingest.jobs.ingest.report import IngestReport, SourceReport
from ingest.jobs.ingest.rules import Rules
from ingest.jobs.ingest.work import Destination, Watch
from ingest.lake import paths, retention
from ingest.lake.catalog import BEHIND, Catalog
from ingest.lake.history import KEEP_DAYS
from ingest.lake.log import Change
from ingest.lake.overlaps import ADVICE, Overlap, overlaps
from ingest.lake.series import Series
from ingest.lake.survey import needs_sweep
from ingest.lake.transaction import Transaction
from ingest.sources.discovery import Discovery, Input
from ingest.sources.whereabouts import Whereabouts
from ingest.storage.location import Location

COMMIT_SECONDS = 5.0
COMMIT_SOURCES = 5000


def ingest(root: Location, inputs: Sequence[Input | Source], rules: Rules) -> IngestReport:
    try:
        return _Job(root, inputs, rules).run()
    finally:
        close_archives()


class _Job:
    def __init__(self, root: Location, inputs: Sequence[Input | Source], rules: Rules) -> None:
        self.inputs = [item for item in inputs if isinstance(item, Input)]
        self.rules, self.started_ns = rules, time.time_ns()
        self.catalog = Catalog(root)
        self.whereabouts = Whereabouts(Location.of(item.path, item.storage_options) for item in self.inputs)
        self.report = IngestReport(dry_run=rules.dry_run, strict=rules.strict)
        self.sources = {(own.file.uri, own.key): own for own in inputs if isinstance(own, Source)}

    def run(self) -> IngestReport:
        catalog, rules = self.catalog, self.rules
        if catalog.snapshot.old_copies():
            self._take_over_old_copies()
        planner = Planner(catalog.snapshot, rules, self.whereabouts)
        for item in self.inputs:
            self._discover(item, planner)
        if not rules.dry_run:
            catalog.create(rules.bar_period, TABLES)
        plan = planner.plan(self.sources.values())
        self.report.sources += plan.settled
        if plan.tasks or plan.confirmed or (not rules.dry_run and self._has_chores()):
            self._carry_out(plan)
            self.report.sources.sort(key=lambda source: source.name)
        self._warn_of_the_lake([BEHIND] * catalog.is_behind)
        return self.report

    def _take_over_old_copies(self) -> None:
        if self.rules.dry_run:
            self.catalog.snapshot.apply(self.catalog.snapshot.old_copies())
            return
        with Transaction(self.catalog, TABLES, "ingest") as transaction:
            transaction.commit(lambda: self.catalog.snapshot.old_copies())

    def _keep_days(self) -> Change:
        """A longer time is remembered, so that a run with no config does not cut it short."""
        history, days = self.catalog.history, max(self.rules.keep_days or 0, KEEP_DAYS)
        return Change(
            state={} if self.rules.keep_days is None or days == history.keep_days else {"keep_days": days}
        )

    def _has_chores(self) -> bool:
        return bool(
            self._keep_days()
            or retention.due(self.catalog, self.rules.keep_days)
            or needs_sweep(self.catalog)
        )

    def _carry_out(self, plan: Plan) -> None:
        rules = self.rules
        with nullcontext() if rules.dry_run else Transaction(self.catalog, TABLES, "ingest") as transaction:
            committer = Committer(self.catalog, transaction, rules, self.whereabouts, self.report)
            self._perform(plan, committer, transaction)
            if released := [source for (uri, _), source in self.sources.items() if uri in committer.released]:
                again = Planner(self.catalog.snapshot, rules, self.whereabouts).plan(released)
                names = {task.source.name for task in again.tasks}
                self.report.sources = [source for source in self.report.sources if source.name not in names]
                self._perform(again, committer, transaction)
            if transaction:
                if self._keep_days():
                    transaction.commit(self._keep_days)
                transaction.expire(rules.keep_days)
        self._warn_of_the_lake(transaction.warnings if transaction else [])
        self._compare_with_the_rest(Scope(frozenset(committer.touched)))

    def _warn_of_the_lake(self, warnings: Iterable[str]) -> None:
        self.report.warnings += [(str(self.catalog.root), text) for text in warnings]

    def _discover(self, item: Input, planner: Planner) -> None:
        discovery, is_empty = Discovery(item, self.catalog.root, planner.remembered), True
        for found in discovery:
            if isinstance(found, Source):
                first = self.sources.setdefault((found.file.uri, found.key), found)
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

    def _perform(self, plan: Plan, committer: Committer, transaction: Transaction | None) -> None:
        committer.add(plan.confirmed)
        try:
            if plan.tasks:
                self._read(plan, committer, transaction)
        except KeyboardInterrupt:
            committer.commit()
            raise
        committer.commit()
        if transaction:
            transaction.has_stragglers = False

    def _read(self, plan: Plan, committer: Committer, transaction: Transaction | None) -> None:
        rules, tasks = self.rules, sorted(plan.tasks, key=lambda task: not task.may_be_a_copy)
        root, run = (transaction.root, transaction.run) if transaction else (None, paths.DRY_RUN)
        bar_period = self.catalog.bar_period or rules.bar_period
        to = Destination(root, run, bar_period, rules.strict, rules.force, rules.hides, self.started_ns)
        done, total, committed = 0, sum(task.source.file.size for task in tasks), time.monotonic()
        watch, copies = Watch(), sum(task.may_be_a_copy for task in tasks)
        if transaction and rules.scheduler:
            transaction.has_strays = transaction.has_stragglers = True
        with (
            workers.cluster(rules.scheduler)
            if rules.scheduler
            else workers.threads(rules.jobs, watch) as submit
        ):
            for finished in workers.results(submit, tasks, to, rules.jobs):
                committer.add(finished)
                for task, _ in finished:
                    done, copies = done + task.source.file.size, copies - task.may_be_a_copy
                    watch.reached.pop(task.source.name, None)
                if rules.progress:
                    rules.progress(done + sum(watch.reached.copy().values()), total)
                is_full = len(committer.pending) >= COMMIT_SOURCES and not copies
                if is_full or time.monotonic() - committed >= COMMIT_SECONDS:
                    committer.commit(is_last=False, copies_are_coming=copies > 0)
                    committed = time.monotonic()

    def _compare_with_the_rest(self, scope: Scope) -> None:
        fresh = {
            s.source_id or "": s.name for s in self.report.sources if s.outcome in ("ingested", "replaced")
        }
        if not fresh:
            return
        snapshot = self.catalog.snapshot
        pairs: dict[frozenset[str], tuple[str, str, Overlap]] = {}
        for overlap in overlaps(Series.of(snapshot, TABLES), scope):
            other, own = sorted(overlap.sources, key=fresh.__contains__)
            if own in fresh:
                pairs.setdefault(frozenset(overlap.sources), (own, other, overlap))
        others = snapshot.by_id([pair[1] for pair in pairs.values()])
        for own, other, overlap in pairs.values():
            text = (
                f"it overlaps {fresh.get(other) or others[other].uri!r} in {overlap}; both are kept. {ADVICE}"
            )
            self.report.warnings.append((fresh[own], text))
        self.report.warnings += second_names(snapshot, fresh, scope)
