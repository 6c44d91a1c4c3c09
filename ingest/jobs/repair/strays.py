"""The data files that a repair may take in: those that are on disk but not live."""

import posixpath
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace

from ingest.formats import TABLES
from ingest.jobs.repair.assembling import StraySegment
from ingest.lake import paths
from ingest.lake.catalog.catalog import Catalog
from ingest.lake.catalog.entries import Segment, SourceEntry
from ingest.lake.catalog.snapshot import Snapshot
from ingest.lake.catalog.state import CatalogState
from ingest.lake.errors import DataFileError
from ingest.lake.files.inspection import InspectedFile, StrayCopyError, inspect_files
from ingest.lake.files.verification import locate
from ingest.lake.maintenance.survey import Survey


class StrayFiles:
    """The unlisted files, the orphans of dead runs, and lost files that have come back from a backup."""

    def __init__(self, catalog: Catalog, survey: Survey, lost_checksums: Collection[str]) -> None:
        root = catalog.root
        known_orphans = (path for path in catalog.properties.orphans if path in survey.sizes)
        set_aside = [path for path in (*known_orphans, *survey.forgotten) if path.endswith(".aside")]
        self._of_dead_runs = set(map(paths.live_path, (*survey.orphans, *set_aside)))
        self._expired_runs = _runs_with_expired_versions(catalog.state)
        files = catalog.state.files
        may_be_back = files.is_ended & files.is_with("checksum", lost_checksums)
        retired = [locate(root, path) for path in files.names(may_be_back)]
        candidates = [*survey.unlisted, *survey.orphans, *set_aside, *retired]
        # Of two files with one name, the one with the shorter path is not the sync tool's copy.
        inspected, errors = inspect_files(root, TABLES, sorted(candidates, key=len))

        self.files: dict[str, InspectedFile] = {}
        """By the path that each has while it is live."""
        names = set()
        for file in inspected:
            name = posixpath.basename(file.entry.path)
            is_other_bytes = file.found_at in retired and file.entry.checksum not in lost_checksums
            if name not in names and not is_other_bytes:
                names.add(name)
                self.files[file.entry.path] = file
        self.unreadable: dict[str, DataFileError] = {
            path: error
            for path, error in errors.items()
            if path in survey.unlisted
            and not (isinstance(error, StrayCopyError) and posixpath.basename(path) in names)
        }
        """The unlisted files that cannot be read. Those of dead runs were simply never finished."""

        self.segments: dict[str, list[StraySegment]] = defaultdict(list)
        """By source id."""
        self.descriptions: dict[str, list[SourceEntry]] = defaultdict(list)
        """What the footers say of each source, by its id, in the order in which they were written."""
        for file in sorted(self.files.values(), key=lambda file: file.written_ns):
            for segment in file.segments:
                self.segments[segment.source_id].append(
                    StraySegment(segment, file.written_ns, file.is_decided)
                )
            for source in file.sources:
                self.descriptions[source.source_id].append(source)

    def readable(self, segments: Sequence[Segment]) -> list[Segment]:
        """Return segments with the paths at which their files can be read now."""
        return [
            replace(
                segment, file=segment.stored_in._replace(path=self.files[segment.stored_in.path].found_at)
            )
            if segment.stored_in.path in self.files
            else segment
            for segment in segments
        ]

    def is_of_a_dead_run(self, segment: Segment) -> bool:
        """Tell whether a segment may never have been committed. An unlisted one's run finished, so it was."""
        return segment.stored_in.path in self._of_dead_runs

    def has_expired(self, segment: Segment) -> bool:
        """Tell whether a segment's file was retired and deleted, and has only come back with a backup."""
        path = segment.stored_in.path
        return path in self.files and paths.data_file_name(path).run in self._expired_runs


def _runs_with_expired_versions(state: CatalogState) -> set[str]:
    """Return the runs that may have written files which the catalog has let go of and forgotten.

    The log keeps a row for every run. A file of such a run is not unlisted for want of a commit.
    """
    runs = state.log["run"].to_pylist()
    versions = state.log["version"].to_pylist()
    return {run for run, version in zip(runs, versions, strict=True) if state.properties.has_expired(version)}


def find_spare_segments(state: CatalogState, retired_paths: Collection[str]) -> dict[str, list[Segment]]:
    """Return, by source id, the segments of some retired files whose rows are still those of a live source.

    Such a file was retired only by a merge, or for the sake of another source. So it can stand in for the
    file that took its place, if that is lost.
    """
    files = state.files
    is_wanted = files.is_ended & files.is_named(retired_paths)
    paths_by_last_version = defaultdict(list)
    for path, ended_in in zip(files.names(is_wanted), files.ended_in[is_wanted].tolist(), strict=True):
        paths_by_last_version[ended_in - 1].append(path)

    spares = defaultdict(list)
    for version, file_paths in paths_by_last_version.items():
        snapshot = Snapshot(state, version)
        segments = [segment for group in snapshot.segments_of_files(file_paths).values() for segment in group]
        source_ids = {segment.source_id for segment in segments}
        readings_then = set(map(_reading_of, snapshot.sources_by_id(source_ids).values()))
        sources_now = Snapshot(state).sources_by_id(source_ids).values()
        unchanged = {source.source_id for source in sources_now if _reading_of(source) in readings_then}
        for segment in segments:
            if segment.source_id in unchanged:
                spares[segment.source_id].append(segment)
    # Of a merged segment and its parts, the merged one comes first, since some of the parts may be gone.
    return {
        source_id: sorted(segments, key=lambda segment: segment.rows, reverse=True)
        for source_id, segments in spares.items()
    }


def _reading_of(source: SourceEntry) -> tuple[object, ...]:
    """Return what changes whenever a source's rows are read or written anew."""
    return source.source_id, source.ingested_ns, source.digest, source.revision
