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
        """By source id, as is the next."""
        self.descriptions: dict[str, list[SourceEntry]] = defaultdict(list)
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
