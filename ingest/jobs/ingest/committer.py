"""Commit finished tasks in batches. Each batch is decided against the catalog as it is at that moment."""

import logging
import time
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

from ingest.common.scope import Scope
from ingest.formats import TABLES
from ingest.jobs.ingest import cross_checks
from ingest.jobs.ingest.decisions import Barrier, BatchDecisions, Retry
from ingest.jobs.ingest.options import IngestOptions
from ingest.jobs.ingest.report import IngestReport, SourceReport
from ingest.jobs.ingest.tasks import FinishedTask, TaskResult
from ingest.lake import paths
from ingest.lake.catalog.catalog import Catalog
from ingest.lake.catalog.commits import Change
from ingest.lake.catalog.entries import Partition, Segment
from ingest.lake.files.source_writer import Destination
from ingest.lake.files.staging import SpillBuffer
from ingest.lake.maintenance.compaction import BlockedError, FileRequest, FileRewriter, merge_all
from ingest.lake.transaction import Transaction
from ingest.sources.probe import SourceProbe

logger = logging.getLogger(__name__)

COMMIT_SECONDS = 5.0
"""The time between commits. After one that took over a second, it is longer in proportion."""
COMMIT_SOURCES = 5000
COMMIT_STAGED_BYTES = 64 << 20
_SEGMENT_BYTES = 600
"""About how much memory the Python objects of a segment take."""


class Committer:
    """With no transaction, as in a dry run, only the catalog in memory changes."""

    def __init__(
        self,
        catalog: Catalog,
        transaction: Transaction | None,
        destination: Destination,
        options: IngestOptions,
        probe: SourceProbe,
        report: IngestReport,
    ) -> None:
        self._catalog = catalog
        self._transaction = transaction
        self._destination = destination
        self._options = options
        self._probe = probe
        self._report = report
        self._finished: list[FinishedTask] = []
        self._refused: list[FinishedTask] = []
        self._staged_bytes = 0
        self._spill_buffer = SpillBuffer()
        self._last_commit_ended = time.monotonic()
        self._last_commit_seconds = 0.0
        self._arrival_ns = 0
        self._commits_by_partition = Counter[Partition]()
        """How many of this run's commits have added to each. The last commit joins their files."""
        self._namer = paths.FileNamer(destination.run)
        self.faulty_files: set[str] = set()
        self.retries: list[Retry] = []
        self.released_uris: set[str] = set()
        self._new_sources: dict[str, str] = {}
        self._named_instruments: set[str] = set()
        self._touched: Scope | None = None

    def close(self) -> None:
        self._spill_buffer.close()

    def add(self, finished: Iterable[FinishedTask]) -> None:
        for task, result in finished:
            if self._transaction and self._options.scheduler and not self._can_see_files(result):
                result = TaskResult(
                    error="a worker wrote its rows where the caller cannot see them, at "
                    f"{self._catalog.root}; "
                    "every worker must reach the same lake by that path",
                    left_files=True,
                )
            self._finished.append(FinishedTask(task, result))
            self._staged_bytes += sum(batch.memory_bytes for batch in result.staged_batches)
            self._staged_bytes += _SEGMENT_BYTES * len(result.new_segments)

    def _can_see_files(self, result: TaskResult) -> bool:
        """A worker's path to the lake may lead to another disk."""
        files = filter(None, (segment.file for segment in result.new_segments))
        return all(
            ((self._catalog.root / file.path).info() or {}).get("size") == file.bytes for file in files
        )

    def commit_if_due(self, copies_are_coming: bool) -> None:
        """Commit what has finished, if enough has.

        While files that may be copies are still being read, no known source changes. One of those may be its
        file under a new name, and the file at its path is then another source, not a replacement.
        """
        waited = time.monotonic() - self._last_commit_ended
        is_time = waited >= COMMIT_SECONDS * max(1.0, self._last_commit_seconds)
        has_many = len(self._finished) >= COMMIT_SOURCES and not copies_are_coming
        if not (is_time or has_many or self._staged_bytes >= COMMIT_STAGED_BYTES):
            return
        started = time.monotonic()
        waiting = [
            finished for finished in self._finished if copies_are_coming and finished.task.is_known_path
        ]
        ready = [
            finished for finished in self._finished if not (copies_are_coming and finished.task.is_known_path)
        ]
        if ready:
            self._commit(ready, is_last=False)
        self._finished = waiting
        self._staged_bytes = 0
        for _, result in (*waiting, *self._refused):
            for batch in result.staged_batches:
                batch.spill(self._spill_buffer)
        self._last_commit_ended = time.monotonic()
        self._last_commit_seconds = self._last_commit_ended - started

    def commit_the_rest(self) -> None:
        """Commit all that is left. Refused files are tried once more, since others may explain them now."""
        if self._finished or self._refused or max(self._commits_by_partition.values(), default=0) > 1:
            self._commit(self._finished + self._refused, is_last=True)
        self._finished = []
        self._refused = []
        self._staged_bytes = 0

    def _commit(self, batch: list[FinishedTask], is_last: bool) -> None:
        transaction = self._transaction
        if transaction:
            transaction.may_have_untracked_files |= any(result.left_files for _, result in batch)
            rewriter = transaction.new_rewriter(partial(merge_all, TABLES, self._options.jobs))
        else:
            rewriter = FileRewriter(self._destination, partial(merge_all, TABLES, 1), lambda path: None)
        attempts: list[BatchDecisions] = []

        def decide() -> Change:
            decisions, change = self._decide(batch, rewriter, is_last)
            attempts.append(decisions)
            return change

        if transaction:
            change = transaction.commit(decide)
        else:
            change = decide()
            self._catalog.pretend_commit(change)
        decisions = attempts[-1]
        held_back = [] if is_last else decisions.refused
        self._refused += held_back
        self._record(decisions, change, {task.source.name for task, _ in held_back})
        if transaction:
            self._delete_unused_files(transaction, batch, held_back)

    def _decide(
        self, batch: list[FinishedTask], rewriter: FileRewriter, is_last: bool
    ) -> tuple[BatchDecisions, Change]:
        """Decide the batch and write its files, again and again until no further file has to be kept out."""
        # The sources of one run arrive together, unless another writer's commit has come in between.
        if not self._arrival_ns or self._catalog.properties.run != self._destination.run:
            self._arrival_ns = self._catalog.next_time_ns()
        barriers: dict[str, Barrier] = {}
        while True:
            decisions = BatchDecisions(
                self._catalog,
                batch,
                self._options,
                self._probe,
                arrival_ns=self._arrival_ns,
                faulty_files=self.faulty_files,
                barriers=barriers,
            )
            overlapping = self._find_refused_overlaps(decisions)
            if overlapping:
                barriers |= {name: Barrier(cause, is_refusal=True) for name, cause in overlapping.items()}
                continue
            try:
                return decisions, self._make_change(decisions, rewriter, is_last)
            except BlockedError as error:
                for source_id, cause in error.causes.items():
                    barriers[decisions.names_by_source[source_id]] = Barrier(cause, is_refusal=False)

    def _find_refused_overlaps(self, decisions: BatchDecisions) -> dict[str, str]:
        if self._options.on_overlap != "fail":
            return {}
        pending = decisions.pending
        return cross_checks.find_overlapping_newcomers(
            self._catalog.snapshot, pending.written, pending.removed, decisions.names_by_source
        )

    def _make_change(self, decisions: BatchDecisions, rewriter: FileRewriter, is_last: bool) -> Change:
        pending = decisions.pending
        change = pending.change_of_sources()
        for source_id, written in pending.written.items():
            self._give_to_source(written.new_segments, source_id)
        written_twice = [
            partition for partition, commits in self._commits_by_partition.items() if commits > 1
        ]
        may_merge = self._transaction is not None and not self._catalog.properties.is_behind
        request = FileRequest(
            added=[segment for written in pending.written.values() for segment in written.new_segments],
            dropped=pending.dropped_segments(),
            sources={source.source_id: source for source in (*change.sources, *change.refreshed_sources)},
            merging="small files" if may_merge else "none",
            other_partitions=written_twice if is_last else (),
            merges_files_of_this_run=is_last,
        )
        files = rewriter.rewrite(self._catalog.snapshot, request)
        change.segments = files.added
        change.ended_files = files.ended
        change.lost_files = dict.fromkeys(self.faulty_files.intersection(files.ended), True)
        decisions.warnings += [(str(self._catalog.root), warning) for warning in files.warnings]
        return change

    def _give_to_source(self, segments: Sequence[Segment], source_id: str) -> None:
        """Segments and their files' names have the id that was expected, which may have become another."""
        root = self._catalog.root
        for segment in segments:
            if segment.source_id != source_id and segment.file is not None:
                path = self._namer.new_path(segment.partition.folder, source_id)
                if self._transaction:
                    (root / segment.file.path).move_to(root / path)
                segment.file = segment.file._replace(path=path)
            segment.source_id = source_id

    def _delete_unused_files(
        self, transaction: Transaction, batch: list[FinishedTask], held_back: list[FinishedTask]
    ) -> None:
        held_results = {id(result) for _, result in held_back}
        for _, result in batch:
            for segment in result.new_segments:
                if segment.file is not None and id(result) not in held_results:
                    transaction.track(segment.file.path)
        transaction.delete_uncommitted()

    def _record(self, decisions: BatchDecisions, change: Change, held_back: set[str]) -> None:
        """Add what a commit did to the report, and remember what the end of the run needs."""
        written = decisions.pending.written
        bytes_written = Counter[str]()
        for segment in change.segments:
            bytes_written[segment.source_id] += segment.bytes
        for report in decisions.reports:
            if report.outcome in ("ingested", "replaced"):
                self.add_report(replace(report, bytes=bytes_written[report.source_id or ""]))
            elif report.name not in held_back:
                self.add_report(report)
        self._report.warnings += decisions.warnings
        self._report.notes += decisions.notes
        self.retries += decisions.retries
        self.released_uris |= decisions.released_uris

        new_segments = [segment for source in written.values() for segment in source.new_segments]
        self._commits_by_partition.update({segment.partition for segment in new_segments})
        self._new_sources |= {source_id: decisions.names_by_source[source_id] for source_id in written}
        touched = cross_checks.scope_around(new_segments)
        if touched is not None:
            self._touched = touched | (self._touched or touched)
        for source in written.values():
            if source.entry.key and cross_checks.security_name(source.entry):
                self._named_instruments.update(source.entry.instruments)

    def add_report(self, report: SourceReport) -> None:
        log_source(report)
        self._report.sources.append(report)

    def compare_with_the_rest(self) -> None:
        """Warn where the run's new rows overlap others, or take the symbol of another security."""
        snapshot = self._catalog.snapshot
        if self._touched is not None:
            self._report.warnings += cross_checks.overlap_warnings(snapshot, self._new_sources, self._touched)
        if self._named_instruments:
            self._report.warnings += cross_checks.second_name_warnings(
                snapshot, self._new_sources, self._named_instruments
            )


def log_source(report: SourceReport) -> None:
    if report.error:
        logger.info("%s: failed: %s", report.name, report.error)
    elif report.outcome in ("ingested", "replaced"):
        logger.info("%s: %s, %d rows", report.name, report.outcome, report.rows)
    else:
        logger.info("%s: %s", report.name, report.outcome)
