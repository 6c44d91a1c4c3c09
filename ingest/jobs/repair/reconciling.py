"""Work out the commit that makes the catalog agree with the data files."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

from ingest.common.progress import Progress, ProgressMeter
from ingest.common.wording import counted
from ingest.formats import TABLES
from ingest.jobs.repair.choosing import Choices, SourceChooser, describe_rows
from ingest.jobs.repair.report import RepairReport
from ingest.jobs.repair.strays import StrayFiles, find_spare_segments
from ingest.lake import paths
from ingest.lake.catalog.catalog import Catalog
from ingest.lake.catalog.commits import Change
from ingest.lake.catalog.entries import FileEntry, Segment
from ingest.lake.catalog.entry_tables import file_entries, where
from ingest.lake.files.verification import Fault, fault_of, locate, map_files
from ingest.lake.maintenance.compaction import FileRequest
from ingest.lake.maintenance.survey import survey_lake
from ingest.lake.transaction import Transaction

_FILES_PER_STEP = 128
"""Progress is reported each time that so many files have been verified."""
_ASSUMED = (
    "{sources} had to be taken from the data files alone. It is assumed that each is at the path, and "
    "under the --on-overlap rule, that it had when it was last read, that they arrived in that order, and "
    "that they have no copies. Exclude any backup with a file's earlier bytes from the next ingest."
)
_NO_HISTORY = (
    "the lake's earlier versions, its tags and its keep_days, since both copies of the catalog are gone"
)


class Reconciliation:
    """With no transaction, as in a dry run, it only fills in the report.

    It is right only if no other commit comes before its own, and is made again if one does.
    """

    def __init__(
        self,
        catalog: Catalog,
        transaction: Transaction | None,
        checked: dict[str, Fault | None],
        progress: Progress | None,
    ) -> None:
        """`checked` remembers the files that earlier attempts have verified."""
        self._catalog = catalog
        self._root = catalog.root
        self._transaction = transaction
        self._progress = progress
        self.change = Change()
        self.report = RepairReport()
        self._moves: dict[str, str] = {}
        """Where files go once the commit is made, by where they are."""

        self._survey = survey_lake(catalog, TABLES, transaction.run if transaction else None)
        files = catalog.state.files
        self._live_files = {file.path: file for file in file_entries(where(files.entries, files.is_live))}
        retired_files = file_entries(where(files.entries, files.is_ended))
        self._faults = self._find_faults([*self._live_files.values(), *retired_files], checked)
        unusable = self._live_files.keys() & self._faults.keys()
        lost_checksums = {self._live_files[path].checksum for path in unusable}
        lost_checksums.update(catalog.snapshot.sources["lost_files"].combine_chunks().flatten().to_pylist())

        self._strays = StrayFiles(catalog, self._survey, lost_checksums)
        displaced = set(self._survey.displaced) - unusable
        # A merged file's parts are still in the history folder, or have come back with a backup.
        sound_retired = {file.path for file in retired_files} - self._faults.keys()
        spares = find_spare_segments(catalog.state, sound_retired if lost_checksums else ())
        chooser = SourceChooser(catalog, self._strays, spares, unusable, displaced, self.report)
        self._change_sources(chooser.choices)
        self._change_files(chooser.choices, chooser.listed, {*unusable, *displaced})
        self._note_lost_files(unusable, retired_files)
        self._note_state_of_the_log()

    def _find_faults(self, files: list[FileEntry], checked: dict[str, Fault | None]) -> dict[str, Fault]:
        unchecked = [file for file in files if file.path not in checked or checked[file.path]]
        meter = ProgressMeter(self._progress, sum(file.bytes for file in unchecked))
        faults: list[Fault | None] = []
        for start in range(0, len(unchecked), _FILES_PER_STEP):
            step = unchecked[start : start + _FILES_PER_STEP]
            faults += map_files(self._root, lambda file: fault_of(self._root, file), step)
            meter.advance(sum(file.bytes for file in step))
        checked.update(zip((file.path for file in unchecked), faults, strict=True))
        return {file.path: fault for file, fault in zip(unchecked, faults, strict=True) if fault}

    def _change_sources(self, choices: Choices) -> None:
        known = self._catalog.snapshot.sources_by_id(choices.entries)
        self.change.sources = list(choices.entries.values())
        self.change.removed_sources = choices.removed
        self.change.counts.update(
            "replaced" if source_id in known else "added" for source_id in choices.entries
        )
        self.change.counts.update(["removed"] * len(choices.removed))
        if self.report.recovered:
            self.report.warnings.append(
                _ASSUMED.format(sources=counted(len(self.report.recovered), "source"))
            )
            if not self._catalog.state.number and self._catalog.settings is None:
                self.report.lost.append(_NO_HISTORY)

    def _change_files(
        self, choices: Choices, listed: dict[str, list[Segment]], absent_files: set[str]
    ) -> None:
        chosen = [segment for segments in choices.segments.values() for segment in segments]
        in_place = {
            (segment.stored_in.path, segment.first_row)
            for segment in chosen
            if segment.stored_in.path in self._live_files and segment.stored_in.path not in absent_files
        }
        dropped = [
            segment
            for source_id in choices.segments
            for segment in listed.get(source_id, ())
            if (segment.stored_in.path, segment.first_row) not in in_place
        ]
        incoming: dict[FileEntry, list[Segment]] = defaultdict(list)
        for segment in chosen:
            if (segment.stored_in.path, segment.first_row) not in in_place:
                incoming[segment.stored_in].append(segment)
        adopted = {file.path for file, segments in incoming.items() if self._can_stay(file, segments)}
        self._set_aside_unlisted(adopted, {file.path for file in incoming})
        if self._transaction is None:
            return
        namer = paths.FileNamer(self._transaction.run)
        added = []
        for file, segments in incoming.items():
            segments.sort(key=lambda segment: segment.first_row)
            added += (
                segments if file.path in adopted else self._copy_in(self._transaction, namer, file, segments)
            )
        request = FileRequest(added=added, dropped=dropped, sources=choices.entries, merging="none")
        files = self._transaction.new_rewriter().rewrite(self._catalog.snapshot, request)
        self.change.segments = files.added
        self.change.ended_files = files.ended

    def _can_stay(self, file: FileEntry, segments: list[Segment]) -> bool:
        """Tell whether a stray file can become live as it is, and where it is."""
        is_in_its_folder = file.path in self._survey.unlisted or file.path in self._survey.orphans
        is_whole = sum(segment.rows for segment in segments) == file.rows
        named_for = paths.data_file_name(file.path).source
        return is_in_its_folder and is_whole and named_for in (paths.MERGED, segments[0].source_id)

    def _copy_in(
        self, transaction: Transaction, namer: paths.FileNamer, file: FileEntry, segments: list[Segment]
    ) -> list[Segment]:
        """Copy a file to a new name in its folder, since no path is live twice."""
        stray = self._strays.files.get(file.path)
        found_at = stray.found_at if stray else locate(self._root, file.path)
        is_merged = paths.data_file_name(file.path).source == paths.MERGED
        path = namer.new_path(
            paths.folder_of(file.path), paths.MERGED if is_merged else segments[0].source_id
        )
        transaction.track(path)
        (self._root / found_at).copy_to(self._root / path)
        return [replace(segment, file=file._replace(path=path)) for segment in segments]

    def _set_aside_unlisted(self, adopted: set[str], in_use: set[str]) -> None:
        unused = []
        for path in self._survey.unlisted:
            if path in self._strays.unreadable:
                self._moves[path] = paths.in_history(path, "damaged")
                self.report.lost.append(f"{path}, which cannot be read and is kept in {paths.HISTORY}")
            elif path in self._strays.files and path not in adopted:
                self._moves[path] = paths.in_history(path)
                self.change.orphans[paths.in_history(path)] = self._survey.sizes[path]
                if path not in in_use:
                    unused += self._strays.files[path].segments
        expired = [segment for segment in unused if self._strays.has_expired(segment)]
        superseded = [segment for segment in unused if not self._strays.has_expired(segment)]
        if expired:
            self.report.mended.append(f"retired {describe_rows(expired)} again, which had expired")
        if superseded:
            self.report.mended.append(
                f"retired {describe_rows(superseded)}, of which the lake has a better version"
            )

    def _note_lost_files(self, unusable: Iterable[str], retired_files: list[FileEntry]) -> None:
        """Record which files no version can be read with any more, and which have come back."""
        was_lost = set(self._catalog.properties.lost_files)
        retired_paths = {file.path for file in retired_files}
        newly_lost = (retired_paths & self._faults.keys()) - was_lost
        are_back = (retired_paths & was_lost) - self._faults.keys()
        self.change.lost_files = dict.fromkeys([*unusable, *newly_lost], True) | dict.fromkeys(
            are_back, False
        )
        for path in (*unusable, *newly_lost):
            if self._faults[path] == "damaged":
                self._moves[path] = self._moves[paths.in_history(path)] = paths.in_history(path, "damaged")
        if newly_lost:
            self.report.lost.append(
                f"{counted(len(newly_lost), 'retired file')}, and the versions that had them"
            )
        if are_back:
            self.report.mended.append(
                f"found {counted(len(are_back), 'retired file')} again that had been lost"
            )

    def _note_state_of_the_log(self) -> None:
        catalog = self._catalog
        if catalog.lost_commits:
            self.change.expired_versions = [(catalog.state.number + 1, catalog.lost_commits[-1])]
        if catalog.properties.is_behind:
            self.change.is_behind = False
            self.report.mended.append("brought the catalog up to date")
        if self.change.makes_a_version:
            # A writer that only looks dead must not go on to commit the same files.
            dead_runs = {marker.run for marker in self._survey.writers.dead}
            self.change.dead_runs = sorted(dead_runs.difference(catalog.properties.dead_runs))

    def move_files(self) -> None:
        """Move what the commit has left out, once it is made."""
        assert self._transaction is not None
        for path, new_path in self._moves.items():
            self._transaction.move(path, new_path)
