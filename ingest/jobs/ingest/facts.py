"""Gather the facts from which `classify_change` decides what a file means. Nothing here changes anything."""

import json
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

from ingest.formats import FORMATS, TABLES
from ingest.formats.options import same_settings
from ingest.jobs.ingest.options import IngestOptions
from ingest.jobs.ingest.pending import PendingCommit
from ingest.jobs.ingest.tasks import FinishedTask, Task, TaskResult
from ingest.lake.catalog.entries import SourceEntry, SourcePath
from ingest.lake.errors import DataFileError
from ingest.lake.files.source_reader import begins_with
from ingest.sources import loss_guard
from ingest.sources.changes import Facts, PathRole, Twin
from ingest.sources.identity import content_of, path_settings, series_and_span
from ingest.sources.loss_guard import SourceVersion
from ingest.sources.probe import PathState, SourceProbe
from ingest.storage.location import Location


@dataclass
class Situation:
    """The facts about one file, with the entries and words that applying the decision needs."""

    task: Task
    result: TaskResult
    facts: Facts
    entry: SourceEntry
    """The entry that the file would have as a source of its own."""
    previous: SourceEntry | None = None
    twin: SourceEntry | None = None
    later_version: SourceEntry | None = None
    """The source whose earlier bytes the file has."""
    other_paths: list[SourcePath] = field(default_factory=list)
    """Where else the previous source's bytes still are."""
    loss: str | None = None


@dataclass(frozen=True)
class FactFinder:
    root: Location
    pending: PendingCommit
    options: IngestOptions
    probe: SourceProbe
    faulty_files: Collection[str]
    contents_in_batch: Collection[tuple[str, str]]
    """The key and plain digest of every file that is being committed."""

    def examine(self, finished: FinishedTask) -> Situation | None:
        """Return None for a file that was not decoded, if the source with its bytes has gone meanwhile."""
        task, result = finished
        previous = self.pending.source_at(task)
        role = PathRole.NONE
        if previous is not None:
            role = PathRole.MAIN if previous.uri in task.uris else PathRole.COPY
        facts = Facts(path_role=role, force=self.options.force)
        if previous is not None and _is_noted_stale_copy(previous, task, result):
            facts = replace(facts, has_earlier_bytes=True)
            return Situation(task, result, facts, previous, previous, later_version=previous)

        entry = result.written.entry if result.written else self._entry_of_known_bytes(task, result, previous)
        if entry is None:
            return None
        situation = Situation(
            task, result, facts, entry, previous, self._find_twin(finished, entry, previous)
        )
        if situation.twin is not None:
            self._examine_twin(situation, situation.twin)
        elif previous is None:
            situation.later_version = self.pending.with_earlier_bytes(entry)
            if situation.later_version is not None:
                situation.facts = replace(facts, has_earlier_bytes=True)
        if previous is not None and situation.facts.twin is not Twin.PREVIOUS:
            self._examine_previous(situation, previous)
        return situation

    def _entry_of_known_bytes(
        self, task: Task, result: TaskResult, previous: SourceEntry | None
    ) -> SourceEntry | None:
        """Return the entry that a file would have had, which was not decoded since the lake has its bytes."""
        source = task.source
        with_these_bytes = [
            entry
            for entry in self.pending.with_digest(result.digest)
            if (entry.format, entry.key) == (source.format, source.key)
        ]
        read_alike = [
            entry
            for entry in with_these_bytes
            if entry.revision == FORMATS[source.format].revision
            and same_settings(json.loads(entry.settings), source.settings)
        ]
        candidates = read_alike or [entry for entry in with_these_bytes if entry is previous]
        if not candidates:
            return None
        return candidates[0].replace(
            uri=source.file.uri, fingerprint=result.fingerprint, mount=task.mount, copies=[]
        )

    def _find_twin(
        self, finished: FinishedTask, entry: SourceEntry, previous: SourceEntry | None
    ) -> SourceEntry | None:
        """Return the source that has a file's content. An empty file is nobody's copy."""
        task, result = finished
        has_previous_bytes = previous is not None and previous.plain_digest == entry.plain_digest
        if (
            previous
            and has_previous_bytes
            and (previous.instruments == entry.instruments or previous.lost_files)
        ):
            return previous
        with_same_bytes = self.pending.with_digest(entry.plain_digest) if entry.rows else []
        others = [
            source
            for source in with_same_bytes
            if source is not previous
            and content_of(source) == content_of(entry)
            and not self._path_gives_other_rows(source, entry, result)
        ]
        for source in others:
            if source.instruments == entry.instruments:
                return source
        if previous is not None:
            # The same file under another symbol is the same source.
            return previous if has_previous_bytes and previous.uri in task.uris else None
        # So is a file that has moved and has another symbol, if nothing is left at its old paths.
        anywhere = (PathState.SAME, PathState.CHANGED, PathState.UNKNOWN)
        return next((source for source in others if not self._other_paths(source, task, anywhere)), None)

    def _path_gives_other_rows(self, source: SourceEntry, entry: SourceEntry, result: TaskResult) -> bool:
        """Return whether a source's bytes give other times or series under this path."""
        source_settings = path_settings(source)
        entry_settings = path_settings(entry)
        if not source_settings or not entry_settings or source_settings == entry_settings:
            return False
        if result.written is None:
            return True  # It was not decoded, since another source has its very settings.
        stored_segments = self.pending.version_of(source).segments
        return series_and_span(stored_segments) != series_and_span(result.written.segments)

    def _other_paths(self, source: SourceEntry, task: Task, states: Sequence[PathState]) -> list[SourcePath]:
        """Return the other paths that had a source's present bytes, and are in one of the states."""
        return [
            path
            for path in (source.main_path, *source.copies)
            if path.uri not in task.uris
            and path.plain_digest == source.plain_digest
            and self.probe.state(path, source) in states
        ]

    def _examine_twin(self, situation: Situation, twin: SourceEntry) -> None:
        entry = situation.entry
        was_decoded = situation.result.written is not None
        is_main_path = twin.uri in situation.task.uris
        has_lost_its_file = not is_main_path and (
            self.pending.is_displaced(twin) or self.probe.is_gone(twin.main_path)
        )
        situation.facts = replace(
            situation.facts,
            twin=Twin.PREVIOUS if twin is situation.previous else Twin.ANOTHER,
            is_twins_main_path=is_main_path,
            twin_has_lost_its_file=has_lost_its_file,
            settings_differ=was_decoded
            and not same_settings(json.loads(twin.settings), json.loads(entry.settings)),
            twin_needs_mending=was_decoded and self._needs_mending(twin, entry),
        )
        if situation.facts.settings_differ:
            situation.loss = loss_guard.find_loss(
                self.root, self.pending.version_of(twin), _new_version(situation)
            )
            situation.facts = replace(situation.facts, options_lose_rows=situation.loss is not None)

    def _needs_mending(self, source: SourceEntry, entry: SourceEntry) -> bool:
        if source.revision != entry.revision or source.lost_files:
            return True
        if not self.faulty_files or source.source_id in self.pending.written:
            return False
        segments = self.pending.stored_segments(source.source_id)
        return any(segment.stored_in.path in self.faulty_files for segment in segments)

    def _examine_previous(self, situation: Situation, previous: SourceEntry) -> None:
        """Compare the previous source with the rows that its path holds now."""
        old = self.pending.version_of(previous)
        new = self.pending.version_of(situation.twin) if situation.twin else _new_version(situation)
        other_paths = self._other_paths(previous, situation.task, (PathState.SAME, PathState.UNKNOWN))
        loss = loss_guard.find_loss(self.root, old, new)
        is_changed_copy = (
            bool(other_paths) and situation.facts.path_role is PathRole.COPY and not situation.twin
        )
        has_other_bytes = previous.plain_digest != new.entry.plain_digest
        situation.other_paths = other_paths
        situation.loss = loss or situation.loss
        situation.facts = replace(
            situation.facts,
            previous_is_elsewhere=bool(other_paths),
            previous_was_renamed=has_other_bytes
            and (previous.key, previous.plain_digest) in self.contents_in_batch,
            previous_hides=self.options.hides(previous.hides),
            loses_rows=loss is not None,
            has_rolled_on=loss is not None and loss_guard.has_rolled_on(self.root, old, new),
            shares_no_time=loss_guard.share_no_time(previous, new.entry),
            is_start_of_previous=is_changed_copy and self._begins_with(old, new),
            extends_previous=is_changed_copy and self._begins_with(new, old),
        )

    def _begins_with(self, longer: SourceVersion, start: SourceVersion) -> bool:
        if (
            not set(start.entry.instruments) <= set(longer.entry.instruments)
            or start.entry.rows > longer.entry.rows
        ):
            return False
        try:
            return begins_with(self.root, TABLES, longer.segments, start.segments)
        except DataFileError:
            # A dry run has written no file to compare, and can only say what is likely.
            has_same_start = start.entry.first_ns == longer.entry.first_ns
            return self.options.dry_run and has_same_start and start.entry.rows < longer.entry.rows


def _is_noted_stale_copy(source: SourceEntry, task: Task, result: TaskResult) -> bool:
    """Tell whether a file is a copy that still has the bytes from before its source was replaced."""
    noted = (copy.plain_digest for copy in source.copies if copy.uri == task.source.file.uri)
    return result.plain_digest != source.plain_digest and result.plain_digest in noted


def _new_version(situation: Situation) -> SourceVersion:
    result = situation.result
    segments = result.written.segments if result.written else []
    return SourceVersion(situation.entry, segments, result.day_counts, result.zero_run_at)
