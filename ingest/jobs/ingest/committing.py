"""Commit results as they come, in an order that lets each be judged knowing what it needs to."""

from collections.abc import Sequence
from dataclasses import replace

import pyarrow as pa

from ingest.common.scope import Scope
from ingest.formats import TABLES
from ingest.jobs.ingest.report import IngestReport
from ingest.jobs.ingest.rules import Rules
from ingest.jobs.ingest.verdicts import Result, Verdicts
from ingest.jobs.ingest.work import Done
from ingest.lake import paths
from ingest.lake.catalog import Catalog
from ingest.lake.entries import FileEntry, to_table
from ingest.lake.log import Change
from ingest.lake.overlaps import overlaps
from ingest.lake.series import Series
from ingest.lake.snapshot import rows_without, within
from ingest.lake.transaction import Transaction
from ingest.sources.whereabouts import Whereabouts


class Committer:
    def __init__(
        self,
        catalog: Catalog,
        transaction: Transaction | None,
        rules: Rules,
        whereabouts: Whereabouts,
        report: IngestReport,
    ) -> None:
        """With no transaction, as in a dry run, only the snapshot in memory changes."""
        self._catalog, self._transaction, self._report = catalog, transaction, report
        self._rules, self._whereabouts = rules, whereabouts
        self.pending: list[Result] = []
        self._refused: list[Result] = []
        self.touched: set[str] = set()
        """The instruments that have new rows."""
        self.released: set[str] = set()

    def add(self, finished: Sequence[Result]) -> None:
        on_a_cluster = self._transaction and self._rules.scheduler
        self.pending += [(task, self._as_seen(done) if on_a_cluster else done) for task, done in finished]

    def _as_seen(self, done: Done) -> Done:
        """A worker's path to the lake may lead to another disk."""
        for file in done.files:
            if ((self._catalog.root / file.path).info() or {}).get("size") != file.bytes:
                cause = f"a worker wrote its rows where the caller cannot see them, at {self._catalog.root}"
                return Done(
                    error=f"{cause}; every worker must reach the same lake by that path", left_files=True
                )
        return done

    def commit(self, *, is_last: bool = True, copies_are_coming: bool = False) -> None:
        """Until the last, a refusal may yet be explained. No source changes while copies are coming."""
        ready = [result for result in self.pending if not (copies_are_coming and result[0].is_known_place)]
        waiting = [result for result in self.pending if copies_are_coming and result[0].is_known_place]
        if not (ready := ready + self._refused * is_last):
            return
        verdicts: list[Verdicts] = []
        written: list[FileEntry] = []

        def decide() -> Change:
            verdicts[:] = [self._judge(ready)]
            held = {id(done) for _, done in verdicts[0].refused if not is_last}
            written[:] = [file for _, done in ready if id(done) not in held for file in done.files]
            for source_id, files in verdicts[0].ledger.written.items():
                self._name_for(source_id, files)
            return verdicts[0].ledger.change()

        if self._transaction:
            self._transaction.has_strays |= any(done.left_files for _, done in ready)
            change = self._transaction.commit(decide, written)
        else:
            self._catalog.snapshot.apply(change := decide())
        held = [] if is_last else verdicts[0].refused
        self.pending, self._refused = waiting, [] if is_last else self._refused + held
        unsaid = {task.source.name for task, _ in held}
        self._report.sources += [source for source in verdicts[0].reports if source.name not in unsaid]
        self._report.warnings += verdicts[0].warnings
        taken = {source.name for source in verdicts[0].reports if source.outcome in ("ingested", "replaced")}
        self._report.notes += [
            (t.source.name, note) for t, done in ready if t.source.name in taken for note in done.notes
        ]
        self.touched |= {file.instrument for file in change.files if file.instrument}
        self.released |= verdicts[0].released

    def _judge(self, ready: list[Result]) -> Verdicts:
        barred: dict[str, str] = {}
        while True:
            verdicts = Verdicts(self._catalog, ready, self._rules, self._whereabouts, barred)
            if self._rules.on_overlap != "fail" or not (more := self._overlapping(verdicts)):
                return verdicts
            barred |= more

    def _overlapping(self, verdicts: Verdicts) -> dict[str, str]:
        """By name, why each newcomer that overlaps a source before it is refused."""
        snapshot, written = self._catalog.snapshot, verdicts.ledger.written
        new = [replace(file, source_id=own) for own, files in written.items() for file in files]
        scope = Scope(frozenset(file.instrument for file in new if file.instrument))
        stay = rows_without(
            within(snapshot.files, scope), "source_id", [*written, *verdicts.ledger.change().dropped]
        )
        series = Series(pa.concat_tables([stay, to_table(FileEntry, new)]), TABLES, snapshot.ranks)
        names = {
            own.source_id: own.name for own in verdicts.reports if own.outcome in ("ingested", "replaced")
        }
        turns, barred = {own: turn for turn, own in enumerate(written)}, dict[str, str]()
        found = sorted(
            overlaps(series, Scope()), key=lambda own: max(turns.get(id, -1) for id in own.sources)
        )
        for overlap in found:
            first, second = sorted(overlap.sources, key=lambda own: turns.get(own, -1))
            if second in names and names.get(first) not in barred:
                other = names.get(first) or snapshot.by_id([first])[first].name
                barred.setdefault(
                    names[second], f"it overlaps {other!r} in {overlap} (refused by --on-overlap fail)"
                )
        return barred

    def _name_for(self, source_id: str, files: list[FileEntry]) -> None:
        """A file's name starts with its source's id, which may have turned out to be another."""
        if files and files[0].source_id != source_id:
            edition = paths.new_edition(source_id, paths.name_part(files[0].path, "run"))
            for file in files:
                path = paths.in_edition(file.path, edition)
                if self._transaction:
                    (self._catalog.root / file.path).move_to(self._catalog.root / path)
                file.path, file.source_id = path, source_id
