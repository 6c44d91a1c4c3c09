"""The sources that a batch of files may concern, as the decisions so far have left them."""

from collections import defaultdict
from collections.abc import Sequence

from ingest.formats.base import Source
from ingest.jobs.ingest.planning import free_source_ids
from ingest.jobs.ingest.tasks import FinishedTask, Task
from ingest.lake.catalog.commits import Change
from ingest.lake.catalog.entries import RECOVERED_SCHEME, Segment, SourceEntry
from ingest.lake.catalog.snapshot import Snapshot
from ingest.lake.files.source_writer import WrittenSource
from ingest.sources.identity import differ_only_in_bytes, make_source_id
from ingest.sources.loss_guard import SourceVersion


class PendingCommit:
    def __init__(self, snapshot: Snapshot, finished: Sequence[FinishedTask]) -> None:
        self._snapshot = snapshot
        self._sources: dict[str, SourceEntry] = {}
        # These give source ids. The inner dictionaries are sets that keep their order.
        self._at_path: dict[tuple[str, str], str] = {}
        self._by_digest: dict[str, dict[str, None]] = defaultdict(dict)
        self._by_digest_of_copy: dict[str, dict[str, None]] = defaultdict(dict)
        self._by_former_main_path: dict[str, list[str]] = defaultdict(list)
        self.written: dict[str, WrittenSource] = {}
        """The sources that get new rows, by id, in the order of the decisions."""
        self.removed: list[str] = []

        uris = {uri for task, _ in finished for uri in task.uris}
        digests = {
            digest for _, result in finished for digest in (result.digest, result.plain_digest) if digest
        }
        concerned = [
            *snapshot.sources_with("uri", uris),
            *snapshot.sources_with("digest", digests),
            *snapshot.sources_with("unpacked_digest", digests),
        ]
        for source in concerned:
            self._by_former_main_path[source.uri].append(source.source_id)
        for source in [
            *sorted(concerned, key=lambda source: source.arrived_ns),
            *snapshot.sources_with_copies,
        ]:
            self._index(source)
        self._committed = dict(self._sources)
        previous = filter(None, (self.source_at(task) for task, _ in finished))
        self._stored_segments = snapshot.segments_of_sources({source.source_id for source in previous})
        self._free_ids = free_source_ids(
            snapshot, [task.source for task, _ in finished if not task.is_known_path]
        )

    def _index(self, source: SourceEntry) -> None:
        source_id = source.source_id
        earlier = self._sources.get(source_id)
        if earlier is not None:
            for path in (earlier.main_path, *earlier.copies):
                if self._at_path.get((path.uri, source.key)) == source_id:
                    del self._at_path[path.uri, source.key]
            for copy in earlier.copies:
                self._by_digest_of_copy[copy.plain_digest].pop(source_id, None)
        self._sources[source_id] = source
        for copy in source.copies:
            self._at_path[copy.uri, source.key] = source_id
            self._by_digest_of_copy[copy.plain_digest][source_id] = None
        # A rolling window leaves several sources at one path, and the file there is the newest's.
        holder = self._sources.get(self._at_path.get((source.uri, source.key), ""))
        if holder is None or holder.arrived_ns <= source.arrived_ns:
            self._at_path[source.uri, source.key] = source_id
        for digest in (source.digest, source.plain_digest):
            self._by_digest[digest][source_id] = None

    def _existing(self, source_ids: Sequence[str] | dict[str, None]) -> list[SourceEntry]:
        return [self._sources[source_id] for source_id in source_ids if source_id in self._sources]

    def source_at(self, task: Task) -> SourceEntry | None:
        """Return the source that was last seen at a file's path."""
        for uri in task.uris:
            key = "" if uri.startswith(RECOVERED_SCHEME) else task.source.key
            if (uri, key) in self._at_path:
                return self._sources.get(self._at_path[uri, key])
        return None

    def is_displaced(self, source: SourceEntry) -> bool:
        """Tell whether the file at a source's main path is now another source's."""
        return self._at_path.get((source.uri, source.key), source.source_id) != source.source_id

    def under_former_symbol(self, source: SourceEntry) -> SourceEntry | None:
        """Return a security under another symbol that starts at the same time, and whose file this was."""
        for other in self._existing(self._by_former_main_path.get(source.uri, [])):
            if (other.uri, other.first_ns) == (source.uri, source.first_ns) and other.key != source.key:
                return other
        return None

    def with_earlier_bytes(self, entry: SourceEntry) -> SourceEntry | None:
        """Return the source that once had an entry's bytes, and has a copy that was left with them."""
        sources = self._existing(self._by_digest_of_copy.get(entry.plain_digest, {}))
        return next((source for source in sources if differ_only_in_bytes(entry, source)), None)

    def with_digest(self, digest: str) -> list[SourceEntry]:
        sources = self._existing(self._by_digest.get(digest, {}))
        return [source for source in sources if digest in (source.digest, source.plain_digest)]

    def stored_segments(self, source_id: str) -> list[Segment]:
        """Return the segments that a source has in the lake, before this commit."""
        if source_id not in self._stored_segments:
            self._stored_segments |= self._snapshot.segments_of_sources([source_id])
        return self._stored_segments[source_id]

    def version_of(self, source: SourceEntry) -> SourceVersion:
        written = self.written.get(source.source_id)
        return SourceVersion(source, written.segments if written else self.stored_segments(source.source_id))

    def free_id(self, source: Source) -> str:
        source_id = self._free_ids.get((source.file.uri, source.key))
        if source_id is None or source_id in self.written:
            taken = {*self._snapshot.sources["source_id"].to_pylist(), *self.written}
            source_id = make_source_id(source.file.uri, source.key, taken)
        return source_id

    def write(self, written: WrittenSource) -> None:
        self._index(written.entry)
        self.written[written.entry.source_id] = written

    def amend(self, source: SourceEntry, **changes: object) -> SourceEntry:
        """Change a source's entry, and leave its rows."""
        amended = source.replace(**changes)
        if amended != self._sources[source.source_id]:
            amended = source.with_fixed_tie_break().replace(**changes)
            self._index(amended)
        return amended

    def remove(self, source: SourceEntry) -> None:
        del self._sources[source.source_id]
        self.written.pop(source.source_id, None)
        if source.source_id in self._committed:
            self.removed.append(source.source_id)

    def dropped_segments(self) -> list[Segment]:
        """Return the stored segments that the commit takes out of the lake."""
        dropped = []
        for source_id in (*self.removed, *self.written):
            if source_id in self._committed:
                written = self.written.get(source_id)
                kept = {segment.identity for segment in written.reused_segments} if written else set()
                dropped += [
                    segment for segment in self.stored_segments(source_id) if segment.identity not in kept
                ]
        return dropped

    def change_of_sources(self) -> Change:
        """Return what the commit does to the sources' entries. Its files are yet to be added."""
        change = Change(removed_sources=list(self.removed))
        change.counts.update(["removed"] * len(self.removed))
        for source_id, source in self._sources.items():
            committed = self._committed.get(source_id)
            if source_id in self.written or committed is None:
                change.sources.append(source)
                change.counts["replaced" if committed else "added"] += 1
            elif (source.uri, source.hides) != (committed.uri, committed.hides):
                change.sources.append(source)
            elif source != committed:
                change.refreshed_sources.append(source)
        return change
