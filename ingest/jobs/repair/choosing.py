"""Choose for each source between what the catalog lists and the stray files.

A *version* here is one reading of a source, as a footer describes it, and not a version of the lake.

- What the catalog has whole always stands against a dead run's files.
- A later version is taken only if an ingest would have taken it, or a lost commit retired the present one.
- Files that have expired, and have come back with a backup, only make up for lost ones.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from ingest.common.scope import MAX_NS, date_of
from ingest.common.wording import counted, some_of
from ingest.formats import TABLES
from ingest.jobs.ingest.cross_checks import find_overlapping_newcomers
from ingest.jobs.repair.assembling import (
    UNDESCRIBED,
    Assembly,
    assemble,
    assemble_undescribed,
    versions_in_order,
)
from ingest.jobs.repair.report import RepairReport
from ingest.jobs.repair.strays import StrayFiles
from ingest.lake.catalog.catalog import Catalog
from ingest.lake.catalog.entries import (
    FORMAT_VERSION,
    NO_HEADER,
    UNKNOWN_FILE,
    Segment,
    SourceEntry,
    files_of,
)
from ingest.lake.catalog.entry_tables import sources_from_table, where
from ingest.lake.files.source_writer import WrittenSource
from ingest.sources.identity import content_of, make_source_id
from ingest.sources.loss_guard import SourceVersion, find_loss, share_no_time


@dataclass
class Choices:
    """The sources that a repair changes."""

    entries: dict[str, SourceEntry] = field(default_factory=dict)
    segments: dict[str, list[Segment]] = field(default_factory=dict)
    """All the segments that each of them is to have. Those of a removed source are none."""
    removed: list[str] = field(default_factory=list)


class SourceChooser:
    """Making one goes through all the sources concerned, and fills in `choices` and the report."""

    def __init__(
        self,
        catalog: Catalog,
        strays: StrayFiles,
        spares: Mapping[str, list[Segment]],
        unusable_files: Collection[str],
        displaced_files: Collection[str],
        report: RepairReport,
    ) -> None:
        """Choose, given what is wrong with the files that the catalog takes for live.

        `unusable_files` are missing or damaged. `displaced_files` are in the history folder, so a commit that
        is lost has retired them. `spares` has, by source id, segments that can stand in for lost ones.
        """
        self._catalog = catalog
        self._strays = strays
        self._spares = spares
        self._unusable = {*unusable_files, *displaced_files}
        self._displaced = set(displaced_files)
        self._report = report
        self.choices = Choices()
        self._hiding_sources: dict[tuple[str, str], list[SourceEntry]] = {}
        """The chosen sources that hide older ones, by their URI and key."""

        snapshot = catalog.snapshot
        with_faults = snapshot.segments_of_files(self._unusable).values()
        source_ids = {segment.source_id for segments in with_faults for segment in segments}
        source_ids |= {*strays.segments, *spares}
        self._entries = snapshot.sources_by_id(source_ids)
        self.listed = snapshot.segments_of_sources(self._entries)
        """The segments that the catalog has of each source concerned."""
        new_ids = sorted(
            source_ids - self._entries.keys(), key=lambda source_id: (self._first_seen(source_id), source_id)
        )
        self._live_contents, self._former_sources = self._known_contents() if new_ids else (set(), set())
        for source_id in sorted(self._entries):
            self._choose_for_known(self._entries[source_id])
        for source_id in new_ids:
            self._choose_for_new(source_id)

    def _first_seen(self, source_id: str) -> int:
        return min(stray.written_ns for stray in self._strays.segments[source_id])

    def _known_contents(self) -> tuple[set[object], set[object]]:
        """Return what identifies the live sources, and the ids and contents of those that have been."""
        lives = self._catalog.state.sources
        former = sources_from_table(where(lives.entries, lives.is_ended))
        live_contents: set[object] = set(map(_as_read, self._catalog.snapshot.sources_by_id().values()))
        return live_contents, {*map(_as_read, former), *(source.source_id for source in former)}

    def _choose_for_known(self, entry: SourceEntry) -> None:
        listed = self.listed[entry.source_id]
        sound = [segment for segment in listed if segment.stored_in.path not in self._unusable]
        displaced = [segment for segment in listed if segment.stored_in.path in self._displaced]
        strays = self._strays.segments.get(entry.source_id, [])
        if displaced and not sound and not strays:
            self.choices.removed.append(entry.source_id)
            self.choices.segments[entry.source_id] = []
            self._report.mended.append(f"removed {entry.name} again, as a commit that is lost had done")
            return

        versions = versions_in_order(self._strays.descriptions.get(entry.source_id, ()))
        earlier = [version for time_ns, version in versions.items() if time_ns < entry.ingested_ns]
        later = [version for time_ns, version in versions.items() if time_ns > entry.ingested_ns]
        lost_files = {file.checksum for file in files_of(listed) if file.path in self._unusable}
        lost_files.update(entry.lost_files)
        from_backups = [stray.segment for stray in strays if stray.segment.stored_in.checksum in lost_files]
        stored_rows = (
            sum(segment.rows for segment in listed) if entry.stored_rows is None else entry.stored_rows
        )
        spares = self._spares.get(entry.source_id, []) if lost_files else []
        present = assemble(
            entry.replace(stored_rows=stored_rows),
            strays,
            known=sound + from_backups,
            inherited=spares,
            takes_older_strays=UNKNOWN_FILE in entry.lost_files,
            displaced=displaced,
            until_ns=later[0].ingested_ns if later else MAX_NS,
        )

        chosen = self._choose_version(present, later, sound, displaced)
        is_described = entry.ingested_ns in versions
        if chosen is present and displaced and not is_described and not self._stands_in_place(present):
            restored = self._find_restored_version(earlier, sound)
            if restored is not None:
                self._replace_with(entry, restored)
                return
        if not present.segments and not versions and _has_first_format_files(listed):
            # The first release deleted what it replaced, and did not describe what it wrote in its place.
            chosen = self._assemble_undescribed(entry.source_id) or present

        if chosen is not None and chosen is not present:
            self._replace_with(entry, chosen)
        elif _places(present.segments) != _places(listed) or displaced:
            self._keep_what_is_left(entry, present, lost_files)
        self._keep_earlier_windows(entry, earlier)

    def _stands_in_place(self, assembly: Assembly) -> bool:
        """Tell whether a version is whole without any file that a commit has retired."""
        file_paths = (file.path for file in files_of(assembly.segments))
        return assembly.is_complete and self._displaced.isdisjoint(file_paths)

    def _find_restored_version(self, earlier: Sequence[SourceEntry], sound: list[Segment]) -> Assembly | None:
        """Return the earlier version that a lost commit went back to, if the table folders have all of it."""
        if not earlier:
            return None
        version = earlier[-1]
        restored = assemble(version, self._strays.segments[version.source_id], inherited=sound)
        is_committed = not self._is_of_a_dead_run(restored) and not self._has_expired(restored)
        return restored if restored.is_complete and is_committed else None

    def _replace_with(self, entry: SourceEntry, version: Assembly) -> None:
        """Put another version of a source in the place of the one in the catalog."""
        kept_fields = ["copies"]
        if version.entry.plain_digest == entry.plain_digest:
            kept_fields += ["uri", "mount", "hides", "arrived_ns", "tie_break"]
        self._take_in(version.entry.replace(**{name: getattr(entry, name) for name in kept_fields}), version)

    def _choose_for_new(self, source_id: str) -> None:
        versions = list(versions_in_order(self._strays.descriptions.get(source_id, ())).values())
        if versions:
            chosen = self._choose_version(None, versions, sound=[], displaced=[])
        else:
            chosen = self._assemble_undescribed(source_id)
        if chosen is None:
            return
        content = _as_read(chosen.entry)
        if chosen.entry.digest and content in self._live_contents:
            return  # It has come in again from another path, or was only ever a copy.
        if self._is_of_a_dead_run(chosen) and not self._would_be_ingested(chosen):
            return
        self._live_contents.add(content)
        hides = chosen.entry.hides or self._is_next_window_in_older_format(chosen)
        self._take_in(chosen.entry.replace(hides=hides), chosen)

    def _assemble_undescribed(self, source_id: str) -> Assembly | None:
        committed = [
            stray
            for stray in self._strays.segments.get(source_id, ())
            if not self._strays.is_of_a_dead_run(stray.segment)
            and not self._strays.has_expired(stray.segment)
        ]
        return assemble_undescribed(source_id, committed) if committed else None

    def _is_next_window_in_older_format(self, assembly: Assembly) -> bool:
        """Tell whether a source took `newest` over from the window before it. Old footers do not say."""
        if all(file.format_version == FORMAT_VERSION for file in files_of(assembly.segments)):
            return False
        entry = assembly.final_entry()
        windows = self._hiding_sources.get((entry.uri, entry.key), ())
        return any(not share_no_time(window, entry) for window in windows)

    def _choose_version(
        self,
        present: Assembly | None,
        later: Sequence[SourceEntry],
        sound: list[Segment],
        displaced: list[Segment],
    ) -> Assembly | None:
        """Go through a source's later versions in turn, as the ingests that wrote them did."""
        best = present
        ends = [version.ingested_ns for version in later[1:]] + [MAX_NS]
        for version, until_ns in zip(later, ends, strict=False):
            strays = self._strays.segments[version.source_id]
            candidate = assemble(version, strays, inherited=sound, displaced=displaced, until_ns=until_ns)
            if self._takes_over(candidate, best, was_superseded=bool(displaced)):
                best = candidate
        return best

    def _takes_over(self, candidate: Assembly, best: Assembly | None, was_superseded: bool) -> bool:
        if self._has_expired(candidate):
            return False  # It was removed, replaced or undone.
        may_be_uncommitted = self._is_of_a_dead_run(candidate)
        if best is None:
            return candidate.is_complete or not may_be_uncommitted
        if not candidate.is_complete:
            has_enough_rows = candidate.rows > best.rows if best.is_complete else candidate.rows >= best.rows
            return has_enough_rows and not may_be_uncommitted
        if was_superseded or (not best.is_complete and not may_be_uncommitted):
            return True  # A commit has retired files of the earlier version.
        if best.is_complete and may_be_uncommitted:
            return False
        return self._loss(best, candidate) is None

    def _loss(self, old: Assembly, new: Assembly) -> str | None:
        # An old version that lacks files is compared by its entry, which still says what it had.
        old_entry = old.final_entry() if old.is_complete or old.entry.last_ns is None else old.entry
        if new.entry.has_zero_run and not old_entry.has_zero_run:
            return "it has a stretch of zeros"
        new_version = SourceVersion(new.final_entry(), self._strays.readable(new.segments))
        return find_loss(
            self._catalog.root, SourceVersion(old_entry, self._strays.readable(old.segments)), new_version
        )

    def _is_of_a_dead_run(self, assembly: Assembly) -> bool:
        return any(map(self._strays.is_of_a_dead_run, assembly.segments))

    def _has_expired(self, assembly: Assembly) -> bool:
        return any(map(self._strays.has_expired, assembly.segments))

    def _would_be_ingested(self, assembly: Assembly) -> bool:
        """Tell whether a dead run's new source was never removed, and could not be refused for an overlap."""
        entry = assembly.entry
        if not self._former_sources.isdisjoint([entry.source_id, _as_read(entry)]):
            return False
        others = {
            source_id: WrittenSource(other, self.choices.segments[source_id])
            for source_id, other in self.choices.entries.items()
        }
        written = others | {entry.source_id: WrittenSource(entry, assembly.segments)}
        names = {source_id: source_id for source_id in written}
        overlapping = find_overlapping_newcomers(self._catalog.snapshot, written, self.choices.removed, names)
        return entry.source_id not in overlapping

    def _take_in(self, entry: SourceEntry, assembly: Assembly) -> None:
        self._set(replace(assembly, entry=entry).final_entry(), assembly.segments)
        self._report.recovered[entry.source_id] = entry.uri
        if not assembly.is_complete:
            self._report.lost.append(
                f"some rows of {entry.name}; {describe_rows(assembly.segments)} are left"
            )
        if entry.header == NO_HEADER and not entry.digest:
            self._report.lost.append(f"the path and header of source {entry.source_id}: {UNDESCRIBED}")

    def _set(self, entry: SourceEntry, segments: list[Segment]) -> None:
        self.choices.entries[entry.source_id] = entry
        self.choices.segments[entry.source_id] = segments
        if entry.hides:
            self._hiding_sources.setdefault((entry.uri, entry.key), []).append(entry)

    def _keep_what_is_left(self, entry: SourceEntry, present: Assembly, lost_files: set[str]) -> None:
        """Keep a source as the catalog has it, with the files that are sound or have come back."""
        files_in_use = files_of(present.segments)
        still_lost = lost_files - {file.checksum for file in files_in_use}
        fixed = replace(present, entry=present.entry.with_fixed_tie_break())
        self._set(fixed.final_entry(still_lost), present.segments)
        listed = self.listed[entry.source_id]
        listed_files = set(files_of(listed))
        self._report.mended.extend(
            f"took {file.path} back in" for file in files_in_use if file not in listed_files
        )
        kept = {segment.identity for segment in present.segments}
        missing = [segment for segment in listed if segment.identity not in kept]
        if missing and not present.is_complete:
            places = {
                f"{segment.partition.instrument or segment.partition.table} from {date_of(segment.first_day)}"
                for segment in missing
            }
            self._report.lost.append(
                f"{describe_rows(missing)} of {entry.name}, missing or damaged: "
                f"{some_of(sorted(places), 3)}. "
                "Ingesting it again brings them back."
            )

    def _keep_earlier_windows(self, entry: SourceEntry, earlier: Sequence[SourceEntry]) -> None:
        """A catalog that has lost commits can give the next stretch of a rolling window the last one's id."""
        strays = self._strays.segments.get(entry.source_id, [])
        present = Assembly(entry, self.listed[entry.source_id], is_complete=not entry.lost_files)
        for version in earlier:
            window = assemble(version, strays, takes_older_strays=False, until_ns=entry.ingested_ns)
            was_known = _as_read(version) in map(_as_read, self._former_entries(entry.source_id))
            was_let_go = was_known or self._has_expired(window)
            if not window.is_complete or was_let_go or self._is_of_a_dead_run(window):
                continue
            loss = self._loss(window, present)
            are_whole_files = all(segment.rows == segment.stored_in.rows for segment in window.segments)
            if loss and (version.hides or entry.hides) and are_whole_files:
                taken = {
                    *self._catalog.snapshot.sources["source_id"].to_pylist(),
                    *self._strays.segments,
                    *self.choices.entries,
                }
                source_id = make_source_id(version.uri, version.key, taken)
                segments = [replace(segment, source_id=source_id) for segment in window.segments]
                self._take_in(version.replace(source_id=source_id), replace(window, segments=segments))
            elif loss:
                self._report.lost.append(
                    f"another reading of {entry.source_id}: {describe_rows(window.segments)}, "
                    "which is retired. "
                    f"Of the reading that stands, {loss}"
                )

    def _former_entries(self, source_id: str) -> list[SourceEntry]:
        lives = self._catalog.state.sources
        return sources_from_table(where(lives.entries, lives.is_ended & lives.is_named([source_id])))


def _has_first_format_files(segments: Sequence[Segment]) -> bool:
    return any(file.format_version == 1 for file in files_of(segments))


def _as_read(source: SourceEntry) -> tuple[object, ...]:
    """Return what is equal for the same bytes that were read with the same options."""
    return content_of(source), source.settings


def _places(segments: Sequence[Segment]) -> set[tuple[str, int]]:
    """Return the file and the first row of each segment."""
    return {(segment.stored_in.path, segment.first_row) for segment in segments}


def describe_rows(segments: Sequence[Segment]) -> str:
    rows = sum(segment.rows for segment in segments if not TABLES[segment.partition.table].derived)
    return f"{counted(rows, 'row')} in {counted(len(files_of(segments)), 'file')}"
