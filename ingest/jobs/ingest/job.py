"""The ingest job: find sources, have the changed ones read, and commit them as they finish.

A file that has grown goes through these steps:

1. `sources.discovery` lists it, and `planning` makes it a task, since its fingerprint has changed.
2. `workers` runs the task. `tasks` decodes the whole file into `lake.files.source_writer`, which leaves out
   the rows that match stored segments.
3. `committer` collects finished tasks. For each, `facts` compares it with the catalog, `sources.changes` says
   what that means, and `decisions` applies it to the `pending` commit.
4. `lake.maintenance.compaction` writes the staged rows and merges small files, and `lake.transaction`
   commits. If another writer has committed first, steps 3 and 4 are done again.
"""

from collections.abc import Iterable, Sequence
from contextlib import closing, nullcontext

from ingest.formats import TABLES
from ingest.formats.base import Notice, Source
from ingest.formats.inputs import close_archives
from ingest.jobs.ingest import workers
from ingest.jobs.ingest.committer import Committer, log_source
from ingest.jobs.ingest.decisions import Retry
from ingest.jobs.ingest.options import IngestOptions
from ingest.jobs.ingest.planning import IngestPlan, IngestPlanner, remembered_formats
from ingest.jobs.ingest.report import IngestReport, SourceReport
from ingest.jobs.ingest.tasks import Task, TaskMonitor
from ingest.lake import paths
from ingest.lake.catalog.catalog import BEHIND, Catalog
from ingest.lake.catalog.commits import Change
from ingest.lake.catalog.state import DEFAULT_KEEP_DAYS
from ingest.lake.files.inspection import sources_named_in
from ingest.lake.files.source_writer import Destination
from ingest.lake.maintenance.expiry import plan_expiry
from ingest.lake.maintenance.survey import has_dead_runs, survey_lake
from ingest.lake.transaction import Transaction
from ingest.sources.discovery import Discovery, Input
from ingest.sources.probe import SourceProbe
from ingest.storage.location import Location

_MAY_BE_UNSEEN = "the lake may have rows of it that the catalog does not list; run `ticklake repair` first"


def ingest(root: Location, inputs: Sequence[Input | Source], options: IngestOptions) -> IngestReport:
    try:
        return _IngestJob(root, inputs, options).run()
    finally:
        close_archives()


class _IngestJob:
    def __init__(self, root: Location, inputs: Sequence[Input | Source], options: IngestOptions) -> None:
        self._inputs = [item for item in inputs if isinstance(item, Input)]
        self._options = options
        self._catalog = Catalog(root)
        self._probe = SourceProbe(Location.of(item.path, item.storage_options) for item in self._inputs)
        self._report = IngestReport(dry_run=options.dry_run, strict=options.strict)
        self._sources = {(item.file.uri, item.key): item for item in inputs if isinstance(item, Source)}

    def run(self) -> IngestReport:
        for item in self._inputs:
            self._discover(item)
        if not self._options.dry_run:
            self._catalog.create(self._options.bar_period, TABLES)
        plan = self._plan(list(self._sources.values()))
        for report in plan.unchanged:
            self._add_report(report)
        if plan.tasks or plan.amendments or self._has_chores():
            self._carry_out(plan)
            self._report.sources.sort(key=lambda source: source.name)
        if self._catalog.properties.is_behind:
            self._warn_of_the_lake([BEHIND])
        return self._report

    def _discover(self, item: Input) -> None:
        root = Location.of(item.path, item.storage_options)
        if self._options.force:
            discovery = Discovery(item, self._catalog.root)
        else:
            discovery = Discovery(item, self._catalog.root, remembered_formats(self._catalog.snapshot, root))
        has_market_data = False
        for found in discovery:
            if isinstance(found, Source):
                self._add_source(found)
            else:
                self._add_notice(found)
            has_market_data |= isinstance(found, Source) or found.kind != "unrelated"
        if not has_market_data:
            self._add_notice(Notice("warning", str(root), "no market data was found here"))

    def _add_source(self, source: Source) -> None:
        first = self._sources.setdefault((source.file.uri, source.key), source)
        if first.settings != source.settings:
            self._add_notice(
                Notice("failure", source.name, "named twice with different options; the first is used")
            )

    def _add_notice(self, notice: Notice) -> None:
        if notice.kind == "failure":
            self._add_report(SourceReport(notice.name, "failed", error=notice.cause))
        elif notice.kind == "warning":
            self._report.warnings.append((notice.name, notice.cause))
        else:
            self._report.unrelated += 1

    def _add_report(self, report: SourceReport) -> None:
        log_source(report)
        self._report.sources.append(report)

    def _warn_of_the_lake(self, warnings: Iterable[str]) -> None:
        self._report.warnings += [(str(self._catalog.root), warning) for warning in warnings]

    def _plan(self, sources: Sequence[Source], may_reuse: bool = True) -> IngestPlan:
        return IngestPlanner(self._catalog, self._options, self._probe).plan(sources, may_reuse)

    def _change_of_keep_days(self) -> Change:
        """A longer time than usual is remembered, so that a run with no config does not cut it short."""
        if self._options.keep_days is None:
            return Change()
        days = max(self._options.keep_days, DEFAULT_KEEP_DAYS)
        return Change() if days == self._catalog.properties.keep_days else Change(keep_days=days)

    def _has_chores(self) -> bool:
        """Tell whether a run with nothing to read must write all the same."""
        if self._options.dry_run:
            return False
        changes = (self._change_of_keep_days(), plan_expiry(self._catalog, self._options.keep_days).change)
        has_changes = not all(change.is_empty for change in changes)
        return has_changes or self._catalog.has_uncopied_files or has_dead_runs(self._catalog)

    def _carry_out(self, plan: IngestPlan) -> None:
        options = self._options
        with (
            nullcontext() if options.dry_run else Transaction(self._catalog, TABLES, "ingest") as transaction
        ):
            destination = Destination(
                root=self._catalog.root,
                run=transaction.run if transaction else paths.DRY_RUN,
                started_ns=self._catalog.next_time_ns(),
                bar_period=self._catalog.bar_period or options.bar_period,
                is_dry_run=options.dry_run,
                may_scatter=options.force,
            )
            committer = Committer(self._catalog, transaction, destination, options, self._probe, self._report)
            with closing(committer):
                self._perform(plan, destination, committer, transaction)
                self._perform_follow_ups(destination, committer, transaction)
            if transaction:
                if not self._change_of_keep_days().is_empty:
                    transaction.commit(self._change_of_keep_days)
                transaction.expire(options.keep_days)
        if transaction:
            self._warn_of_the_lake(transaction.warnings)
        committer.compare_with_the_rest()

    def _perform_follow_ups(
        self, destination: Destination, committer: Committer, transaction: Transaction | None
    ) -> None:
        """Read the files that the commits so far have called for."""

        def read_again(retries: list[Retry], may_reuse: bool) -> None:
            if retries:
                plan = self._plan([retry.task.source for retry in retries], may_reuse)
                for report in plan.unchanged:
                    self._add_report(report)
                self._perform(plan, destination, committer, transaction)

        # A file whose stored rows changed meanwhile is compared with them once more, and then written whole.
        to_compare_again = [retry for retry in committer.retries if retry.may_reuse]
        committer.retries = [retry for retry in committer.retries if not retry.may_reuse]
        read_again(to_compare_again, may_reuse=True)
        read_again(list(committer.retries), may_reuse=False)

        released = [source for (uri, _), source in self._sources.items() if uri in committer.released_uris]
        if released:
            plan = self._plan(released, may_reuse=False)
            names = {task.source.name for task in plan.tasks}
            self._report.sources[:] = [source for source in self._report.sources if source.name not in names]
            self._perform(plan, destination, committer, transaction)

    def _perform(
        self,
        plan: IngestPlan,
        destination: Destination,
        committer: Committer,
        transaction: Transaction | None,
    ) -> None:
        if not plan.tasks and not plan.amendments:
            return
        committer.faulty_files |= plan.faulty_files
        committer.add(plan.amendments)
        tasks = self._without_unseen_sources(plan.tasks, destination.run)
        if tasks and transaction and self._options.scheduler:
            transaction.may_have_untracked_files = transaction.may_have_running_workers = True
        try:
            if tasks:
                self._read(tasks, destination, committer)
        except KeyboardInterrupt:
            committer.commit_the_rest()
            raise
        committer.commit_the_rest()
        if transaction:
            transaction.may_have_running_workers = False

    def _without_unseen_sources(self, tasks: list[Task], run: str) -> list[Task]:
        """While the catalog is behind, fail the tasks that might replace or double rows that it lacks."""
        if not self._catalog.properties.is_behind:
            return tasks
        survey = survey_lake(self._catalog, TABLES, run)
        unseen = sources_named_in(self._catalog.root, [*survey.unlisted, *survey.displaced])
        safe_tasks = []
        for task in tasks:
            if unseen.isdisjoint([task.source_id, *task.uris]):
                safe_tasks.append(task)
            else:
                source = task.source
                self._add_report(
                    SourceReport(
                        source.name, "failed", None, source.format, error=_MAY_BE_UNSEEN, refused=True
                    )
                )
        return safe_tasks

    def _read(self, tasks: list[Task], destination: Destination, committer: Committer) -> None:
        options = self._options
        copies_first = sorted(tasks, key=lambda task: not task.may_be_a_copy)
        copies_left = sum(task.may_be_a_copy for task in tasks)
        total_bytes = sum(task.source.file.size for task in tasks)
        finished_bytes = 0
        monitor = TaskMonitor()
        if options.scheduler:
            pool = workers.cluster_workers(options.scheduler)
        else:
            pool = workers.local_workers(options.jobs, monitor)
        with pool as running:
            for finished in workers.run_on(running, copies_first, destination, options.jobs):
                committer.add(finished)
                for task, _ in finished:
                    finished_bytes += task.source.file.size
                    copies_left -= task.may_be_a_copy
                    monitor.bytes_decoded.pop(task.source.name, None)
                if options.progress:
                    options.progress(finished_bytes + sum(monitor.bytes_decoded.copy().values()), total_bytes)
                committer.commit_if_due(copies_are_coming=copies_left > 0)
