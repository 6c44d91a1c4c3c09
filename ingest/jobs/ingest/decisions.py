"""Decide what each file of a batch means, and apply that to the pending commit."""

import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ingest.common.wording import some_of
from ingest.formats.options import changed_options
from ingest.jobs.ingest.cross_checks import security_name
from ingest.jobs.ingest.facts import FactFinder, Situation
from ingest.jobs.ingest.options import IngestOptions
from ingest.jobs.ingest.pending import PendingCommit
from ingest.jobs.ingest.report import Outcome, SourceReport
from ingest.jobs.ingest.tasks import FinishedTask, Task
from ingest.lake.catalog.catalog import Catalog
from ingest.lake.catalog.entries import Segment, SourceEntry, SourcePath
from ingest.lake.files.source_writer import WrittenSource
from ingest.sources.changes import Action, Decision, PathRole, Previous, classify_change
from ingest.sources.probe import SourceProbe

_ROLLING_ADVICE = " If it is a rolling window, --on-overlap newest keeps both as one history."
_ACTIONS_WITH_ROWS = (Action.NEW, Action.READ_AGAIN, Action.GROWN, Action.REPLACED)


class Barrier(NamedTuple):
    """Why a file's rows may not come in, whatever it means."""

    cause: str
    is_refusal: bool


class Retry(NamedTuple):
    """A file that must be read again, since the stored rows that it meant to keep are not its to keep."""

    task: Task
    may_reuse: bool


class BatchDecisions:
    """Making one goes through the whole batch. It changes only `pending`, and nothing on disk."""

    def __init__(
        self,
        catalog: Catalog,
        batch: Sequence[FinishedTask],
        options: IngestOptions,
        probe: SourceProbe,
        *,
        arrival_ns: int,
        faulty_files: Collection[str],
        barriers: Mapping[str, Barrier],
    ) -> None:
        """`barriers` are by the names of files."""
        self._options = options
        self._probe = probe
        self._arrival_ns = arrival_ns
        self._barriers = barriers
        self.pending = PendingCommit(catalog.snapshot, batch)
        self.reports: list[SourceReport] = []
        self.warnings: list[tuple[str, str]] = []
        self.notes: list[tuple[str, str]] = []
        self.refused: list[FinishedTask] = []
        """Another file of the run may yet explain these, as when one is renamed and begun anew."""
        self.retries: list[Retry] = []
        self.released_uris: set[str] = set()
        """Copies whose rows the lake no longer has, and that may now be sources of their own."""
        self.names_by_source: dict[str, str] = {}
        """The name of the file that has changed the rows of each source."""

        contents = {(task.source.key, result.plain_digest) for task, result in batch}
        finder = FactFinder(catalog.root, self.pending, options, probe, faulty_files, contents)
        for finished in sorted(batch, key=self._turn):
            self._decide(finder, finished)

    def _turn(self, finished: FinishedTask) -> tuple[object, ...]:
        """What the lake has comes before what changes it, a main path before its copies, and then by name."""
        task, result = finished
        previous = self.pending.source_at(task)
        has_new_bytes = not self.pending.with_digest(result.plain_digest)
        is_main_path = previous is not None and previous.uri in task.uris
        return has_new_bytes, not is_main_path, previous is None, task.source.file.path

    def _decide(self, finder: FactFinder, finished: FinishedTask) -> None:
        task, result = finished
        if result.error is not None:
            self._report(task, "failed", error=result.error, missing_option=result.missing_option)
            return
        situation = finder.examine(finished)
        if situation is None:
            self._report(task, "failed", error="its source changed in the lake meanwhile; ingest it again")
            return
        decision = classify_change(situation.facts)
        barrier = self._barriers.get(task.source.name)
        if barrier and (decision.action in _ACTIONS_WITH_ROWS or decision.previous is Previous.REMOVED):
            self._report(task, "failed", error=barrier.cause, refused=barrier.is_refusal)
        elif decision.action not in _ACTIONS_WITH_ROWS or self._can_reuse(situation, decision):
            self._apply_to_previous(situation, decision.previous)
            self._apply(situation, decision.action)

    def _can_reuse(self, situation: Situation, decision: Decision) -> bool:
        """Tell whether the stored segments that a task left out are still its source's."""
        written = situation.result.written
        if written is None or not written.reused_segments:
            return True
        target = situation.twin if decision.action is Action.READ_AGAIN else situation.previous
        source_id = situation.task.source_id
        if decision.action is Action.NEW or target is None or target.source_id != source_id:
            self.retries.append(Retry(situation.task, may_reuse=False))
            return False
        stored = {segment.identity: segment for segment in self.pending.stored_segments(source_id)}
        are_stored = all(
            _has_same_rows(segment, stored.get(segment.identity)) for segment in written.reused_segments
        )
        if source_id in self.pending.written or not are_stored:
            self.retries.append(Retry(situation.task, may_reuse=True))
            return False
        return True

    def _apply_to_previous(self, situation: Situation, fate: Previous) -> None:
        previous = situation.previous
        if previous is None or fate is Previous.UNAFFECTED:
            return
        task = situation.task
        if fate is Previous.REMOVED:
            assert situation.twin is not None
            self.pending.remove(previous)
            self.names_by_source[previous.source_id] = task.source.name
            self._warn(task, f"it is now the same as {situation.twin.name}, so its earlier rows were removed")
            return
        main_path = previous.main_path
        if situation.facts.path_role is PathRole.MAIN and situation.other_paths:
            main_path = situation.other_paths[0]
        copies = [copy for copy in _without_task_path(previous.copies, task) if copy != main_path]
        self.pending.amend(previous, **_as_main_path(main_path), copies=copies)

    def _apply(self, situation: Situation, action: Action) -> None:
        task = situation.task
        previous = situation.previous
        twin = situation.twin
        if action is Action.NEW:
            self._add_source(situation)
        elif action is Action.REFUSED:
            self.refused.append(FinishedTask(task, situation.result))
            advice = _ROLLING_ADVICE if situation.facts.has_rolled_on and twin is None else ""
            error = f"{situation.loss}. The lake keeps the earlier rows; --force replaces them.{advice}"
            self._report(task, "failed", error=error, refused=True)
        elif action is Action.STALE_COPY:
            assert situation.later_version is not None
            if previous is None:
                name = situation.later_version.name
                self._warn(task, f"it has the earlier bytes of {name}, and is not counted while it stays so")
            self._note_copy(situation, situation.later_version, situation.result.plain_digest)
        elif twin is not None:
            self._apply_to_twin(situation, twin, action)
        elif action is Action.SHORTER_COPY:
            assert previous is not None
            self._warn(task, f"it has only the first rows of {previous.name}, and is not counted again")
            self._note_copy(situation, previous, situation.entry.plain_digest)
        else:
            assert previous is not None
            self._replace_source(situation, previous)

    def _apply_to_twin(self, situation: Situation, twin: SourceEntry, action: Action) -> None:
        task = situation.task
        facts = situation.facts
        if facts.is_twins_main_path or facts.twin_has_lost_its_file:
            copies = _without_task_path(twin.copies, task)
            twin = self.pending.amend(twin, **_as_main_path(situation.entry.main_path), copies=copies)
        if action is Action.READ_AGAIN:
            # The same bytes keep their paths, and their place among the sources that they overlap.
            twin = twin.with_fixed_tie_break()
            kept = {name: getattr(twin, name) for name in ("copies", "arrived_ns", "tie_break")}
            self._store(situation, situation.entry.replace(**kept, **_as_main_path(twin.main_path)), twin)
        elif action is Action.COPY:
            self._note_copy(situation, twin, twin.plain_digest)
            changes = _describe_other_options(twin, situation.entry)
            if changes:
                self._warn(
                    task, f"it is a copy of {twin.name}, whose options stand. Ingest that, if {changes}"
                )
        else:
            self.pending.amend(twin, hides=self._options.hides(twin.hides))
            self._report(task, "unchanged" if action is Action.UNCHANGED else "moved", twin.source_id)

    def _note_copy(self, situation: Situation, source: SourceEntry, plain_digest: str) -> None:
        task = situation.task
        path = SourcePath(
            uri=task.source.file.uri,
            fingerprint=situation.result.fingerprint,
            mount=task.mount,
            plain_digest=plain_digest,
            settings=json.dumps(task.source.settings),
        )
        copies = sorted([*_without_task_path(source.copies, task), path], key=lambda copy: copy.uri)
        self.pending.amend(source, copies=copies, hides=self._options.hides(source.hides))
        self._report(task, "copy", source.source_id)

    def _add_source(self, situation: Situation) -> None:
        task = situation.task
        is_next_window = situation.facts.has_rolled_on and situation.facts.previous_hides
        source_id = self.pending.free_id(task.source)
        entry = self._arriving(situation.entry).replace(
            source_id=source_id, hides=self._options.hides(is_next_window)
        )
        self._store(situation, entry, None)
        former = self.pending.under_former_symbol(entry)
        if former is not None:
            self._warn(
                task,
                f"this file was {former.key} before, whose rows stay too. If that is only its old symbol, "
                f"run `ticklake remove {former.source_id}`",
            )

    def _replace_source(self, situation: Situation, previous: SourceEntry) -> None:
        task = situation.task
        # A copy that has rows which the source now loses is let go, so that it can bring them back.
        released = situation.other_paths if situation.facts.loses_rows else []
        other_paths = _without_task_path([previous.main_path, *previous.copies], task)
        copies = [path for path in other_paths if path not in released and not self._probe.is_gone(path)]
        self._store(situation, self._arriving(situation.entry).replace(copies=copies), previous)
        self.released_uris |= {path.uri for path in released}
        if situation.other_paths:
            fate = (
                "whose rows come back when it is ingested"
                if released
                else "which is not counted while it stays so"
            )
            names = some_of(path.uri for path in situation.other_paths)
            self._warn(task, f"its earlier bytes are still in a copy, {fate}: {names}")
        old_name = security_name(previous)
        new_name = security_name(situation.entry)
        if old_name and new_name and new_name != old_name:
            self._warn(task, f"its security is now named {new_name!r}, not {old_name!r}")

    def _arriving(self, entry: SourceEntry) -> SourceEntry:
        return entry.replace(arrived_ns=self._arrival_ns, tie_break=None).with_fixed_tie_break()

    def _store(self, situation: Situation, entry: SourceEntry, replaced: SourceEntry | None) -> None:
        """Give the lake a file's rows, as a new source or in the place of another's."""
        task = situation.task
        if replaced is not None:
            entry = entry.replace(source_id=replaced.source_id, hides=self._options.hides(replaced.hides))
        written = situation.result.written or WrittenSource(entry)  # An empty file may not have been decoded.
        self.pending.write(replace(written, entry=entry))
        self.names_by_source[entry.source_id] = task.source.name
        self.warnings += [(task.source.name, warning) for warning in entry.warnings]
        self.notes += [(task.source.name, note) for note in situation.result.notes]
        changes = _describe_other_options(replaced, entry) if replaced else ""
        if changes:
            self._warn(task, f"its rows were replaced, and {changes}")
        outcome: Outcome = "replaced" if replaced else "ingested"
        self._report(task, outcome, entry.source_id, partial=entry.is_partial, rows=entry.rows)

    def _report(self, task: Task, outcome: Outcome, source_id: str | None = None, **details: Any) -> None:
        source = task.source
        self.reports.append(
            SourceReport(source.name, outcome, source_id or task.source_id, source.format, **details)
        )

    def _warn(self, task: Task, warning: str) -> None:
        self.warnings.append((task.source.name, warning))


def _has_same_rows(segment: Segment, stored: Segment | None) -> bool:
    """Tell whether a segment is still in the lake, though perhaps merged into another file."""
    if stored is None:
        return False
    return stored.file == segment.file or (
        segment.rows_hash is not None and stored.rows_hash == segment.rows_hash
    )


def _as_main_path(path: SourcePath) -> dict[str, Any]:
    return {"uri": path.uri, "fingerprint": path.fingerprint, "mount": path.mount}


def _without_task_path(paths: Sequence[SourcePath], task: Task) -> list[SourcePath]:
    return [path for path in paths if path.uri not in task.uris]


def _describe_other_options(old: SourceEntry, new: SourceEntry) -> str:
    """Say how the options differ. A forgotten --timezone would otherwise move every time without a word."""
    before = json.loads(old.settings)
    now = json.loads(new.settings)
    changed = changed_options(before, now) if before and old.settings != new.settings else []
    is_renamed = (
        old.plain_digest == new.plain_digest and old.instruments != new.instruments and not old.lost_files
    )
    if is_renamed and not changed:
        return f"its instrument is now {some_of(new.instruments)}, not {some_of(old.instruments)}"
    return ", ".join(f"its {name} is now {now.get(name)!r}, not {before.get(name)!r}" for name in changed)
