"""Which sources need any work, judged from the catalog and the listing alone."""

from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property

from ingest.formats.base import Source
from ingest.formats.inputs import InputFile
from ingest.jobs import identity
from ingest.jobs.ingest.report import SourceReport
from ingest.jobs.ingest.work import Task
from ingest.lake.entries import COPY
from ingest.lake.snapshot import Snapshot


class Planner:
    def __init__(self, snapshot: Snapshot) -> None:
        self._table = snapshot.paths
        self._rows = {source_id: row for row, source_id in enumerate(self._column("source_id"))}
        self._stamps, self._statuses = self._column("stamp"), self._column("status")
        self._formats, self._contents = self._column("format"), self._column("content")
        self._live = {
            content for content, status in zip(self._contents, self._statuses, strict=True) if status != COPY
        }

    def _column(self, name: str) -> list[str]:
        return self._table[name].to_pylist()

    def remembered(self, file: InputFile) -> str | None:
        """The format of a file that is as it was when it was ingested."""
        row = self._rows.get(identity.source_id(file.uri, "")) if self._rows else None
        if row is not None and (self._stamps[row] or "").startswith(identity.file_stamp(file)):
            return self._formats[row]
        return None

    @cached_property
    def _fingerprints(self) -> list[str]:
        return self._column("fingerprint")

    @cached_property
    def _by_size(self) -> dict[object, frozenset[str]]:
        found = defaultdict(set)
        for size, fingerprint, status in zip(
            self._column("bytes"), self._fingerprints, self._statuses, strict=True
        ):
            if status != COPY:
                found[size].add(fingerprint)
        return {size: frozenset(fingerprints) for size, fingerprints in found.items()}

    def plan(self, sources: Iterable[tuple[str, Source]]) -> tuple[list[Task], list[SourceReport]]:
        tasks, settled = [], []
        for source_id, source in sources:
            row, stamp = self._rows.get(source_id), identity.stamp(source)
            if row is not None and stamp and self._stamps[row] == stamp and self._contents[row] in self._live:
                is_copy = self._statuses[row] == COPY
                settled.append(
                    SourceReport(source.name, "copy" if is_copy else "unchanged", source_id, source.format)
                )
                continue
            known = self._by_size.get(source.file.size, frozenset())
            if row is not None and self._statuses[row] != COPY:
                known &= {self._fingerprints[row]}
            tasks.append(Task(source, source_id, stamp, known))
        return tasks, settled
