"""The sources that a batch of results may concern, as the verdicts so far have left them."""

from collections import defaultdict
from collections.abc import Sequence

from ingest.formats.base import Source
from ingest.jobs.ingest.losses import Edition
from ingest.jobs.ingest.work import Done, Task
from ingest.lake.entries import FileEntry, SourceEntry
from ingest.lake.log import Change
from ingest.lake.snapshot import Snapshot
from ingest.sources import identity


class Ledger:
    def __init__(self, snapshot: Snapshot, finished: Sequence[tuple[Task, Done]]) -> None:
        self._snapshot = snapshot
        self._entries: dict[str, SourceEntry] = {}
        self._places: dict[tuple[str, str], str] = {}
        self._digests: dict[str, dict[str, None]] = defaultdict(dict)
        self._copied: dict[str, dict[str, None]] = defaultdict(dict)
        self._written: dict[str, list[FileEntry]] = {}
        self._amended: set[str] = set()
        self._dropped: list[str] = []
        uris = {uri for task, _ in finished for uri in task.uris}
        digests = {own for _, d in finished for own in (d.digest, d.plain_digest) if own}
        found = [
            *snapshot.entries("uri", uris),
            *snapshot.entries("digest", digests),
            *snapshot.entries("unpacked_digest", digests),
        ]
        self._homes: dict[str, list[SourceEntry]] = defaultdict(list)
        for entry in found:
            self._homes[entry.uri].append(entry)
        for entry in [*sorted(found, key=lambda entry: entry.arrived_ns), *snapshot.with_copies()]:
            self._put(entry)
        here = {old.source_id for task, _ in finished if (old := self.at(task))}
        self._stored = snapshot.files_by_source(here)
        self._taken = set(snapshot.sources["source_id"].to_pylist())

    def _put(self, entry: SourceEntry) -> None:
        own, before = entry.source_id, self._entries.get(entry.source_id)
        for place in (before.home, *before.copies) if before else ():
            if self._places.get((place.uri, entry.key)) == own:
                del self._places[place.uri, entry.key]
        self._entries[own] = entry
        self._places |= {(copy.uri, entry.key): own for copy in entry.copies}
        holder = self._entries.get(self._places.get((entry.uri, entry.key), ""))
        if holder is None or holder.arrived_ns <= entry.arrived_ns:
            self._places[entry.uri, entry.key] = own
        for digest in (entry.digest, entry.plain_digest):
            self._digests[digest][own] = None
        for copy in before.copies if before else ():
            self._copied[copy.plain_digest].pop(own, None)
        for copy in entry.copies:
            self._copied[copy.plain_digest][own] = None

    def at(self, task: Task) -> SourceEntry | None:
        """The source that was last seen at a file's place."""
        keys = [(uri, "" if uri.startswith(identity.RECOVERED) else task.source.key) for uri in task.uris]
        found = map(self._places.get, keys)
        return self._entries.get(next(filter(None, found), ""))

    def has_lost_its_home(self, entry: SourceEntry) -> bool:
        """Whether the file there is now another source's."""
        return self._places.get((entry.uri, entry.key), entry.source_id) != entry.source_id

    def displaced_by(self, entry: SourceEntry) -> SourceEntry | None:
        """A security under another symbol that starts at the same time, and whose file this was."""
        before = (self._entries.get(own.source_id) for own in self._homes.get(entry.uri, ()))
        alike = (own for own in before if own and (own.uri, own.first_ns) == (entry.uri, entry.first_ns))
        return next((own for own in alike if own.key != entry.key), None)

    def with_stale_copy(self, entry: SourceEntry) -> SourceEntry | None:
        """The source that had these bytes before, and has a copy that was left with them."""
        kin = (self._entries.get(own) for own in self._copied.get(entry.plain_digest, ()))
        return next((own for own in kin if own and identity.is_an_edition(entry, own)), None)

    def with_digest(self, digest: str) -> list[SourceEntry]:
        found = filter(None, map(self._entries.get, self._digests.get(digest, ())))
        return [entry for entry in found if digest in (entry.digest, entry.plain_digest)]

    def edition(self, entry: SourceEntry) -> Edition:
        own = entry.source_id
        if own not in self._written and own not in self._stored:
            self._stored[own] = self._snapshot.files_of([own])
        return Edition(entry, self._written[own] if own in self._written else self._stored[own])

    def free_id(self, source: Source) -> str:
        return identity.source_id(source.file.uri, source.key, self._taken)

    def write(self, entry: SourceEntry, files: list[FileEntry]) -> None:
        self._put(entry)
        self._written[entry.source_id] = files
        self._taken.add(entry.source_id)

    def amend(self, entry: SourceEntry, **changes: object) -> SourceEntry:
        if (amended := entry.but(**changes)) != self._entries[entry.source_id]:
            self._put(amended)
            self._amended.add(entry.source_id)
        return amended

    def drop(self, entry: SourceEntry) -> None:
        del self._entries[entry.source_id]
        self._written.pop(entry.source_id, None)
        self._dropped.append(entry.source_id)

    @property
    def written(self) -> dict[str, list[FileEntry]]:
        """The new files of each source, which may still be named for another."""
        return self._written

    def change(self) -> Change:
        amended = sorted((self._amended & self._entries.keys()) - self._written.keys())
        return Change(
            sources=[self._entries[own] for own in self._written],
            files=[file for files in self._written.values() for file in files],
            amended=[self._entries[own] for own in amended],
            dropped=self._dropped,
        )
