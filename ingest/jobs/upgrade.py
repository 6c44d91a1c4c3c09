"""Write the sources of format version 1 again from their own rows.

Their files then describe them, and have the derived rows that the first release left out. Each row keeps its
`source_id` and `seq`.
"""

import json
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ingest.common.errors import TicklakeError
from ingest.common.scope import EVERYTHING, Scope
from ingest.common.tables import Chunk
from ingest.formats import FORMATS, TABLES
from ingest.formats.base import ReadRequest, Source
from ingest.formats.inputs import FileTree
from ingest.lake.catalog.commits import Change
from ingest.lake.catalog.entries import NO_HEADER, Segment, SourceEntry
from ingest.lake.catalog.snapshot import Snapshot
from ingest.lake.files.file_reader import read_segment, with_path_columns
from ingest.lake.files.source_reader import read_source
from ingest.lake.files.source_writer import SourceWriter, WrittenSource
from ingest.lake.maintenance.compaction import FileRequest
from ingest.lake.transaction import Transaction
from ingest.storage.location import Location

COMMIT_SECONDS = 5.0
COMMIT_STAGED_BYTES = 64 << 20


class _Upgraded(NamedTuple):
    old_segments: list[Segment]
    written: WrittenSource


def first_format_sources(snapshot: Snapshot, scope: Scope = EVERYTHING) -> list[str]:
    """Return the ids of the sources to upgrade. Those whose description is lost have nothing to gain."""
    if not (snapshot.files["format_version"].to_numpy() == 1).any():
        return []
    segments = snapshot.segments_in(scope)
    source_ids = segments["source_id"].filter(segments["format_version"].to_numpy() == 1).unique().to_pylist()
    sources = snapshot.sources_by_id(source_ids)
    return sorted(source_id for source_id, source in sources.items() if source.header != NO_HEADER)


def upgrade_sources(transaction: Transaction, source_ids: Sequence[str]) -> int:
    """Return how many were upgraded. Each is committed whole, so this can be cut off and run again."""
    snapshot = transaction.catalog.snapshot
    sources = snapshot.sources_by_id(source_ids)
    segments = snapshot.segments_of_sources(source_ids)
    count = 0
    batch: list[_Upgraded] = []
    staged_bytes = 0
    last_commit = time.monotonic()
    for source_id in source_ids:
        try:
            written = _write_again(transaction, sources[source_id], segments[source_id])
        except TicklakeError as error:
            transaction.may_have_untracked_files = True
            transaction.warnings.append(f"{sources[source_id].name} stays as it was written: {error}")
            continue
        batch.append(_Upgraded(segments[source_id], written))
        staged_bytes += sum(staged.memory_bytes for staged in written.staged_batches)
        if staged_bytes >= COMMIT_STAGED_BYTES or time.monotonic() - last_commit >= COMMIT_SECONDS:
            count += _commit(transaction, batch)
            batch = []
            staged_bytes = 0
            last_commit = time.monotonic()
    return count + _commit(transaction, batch) if batch else count


def _commit(transaction: Transaction, batch: list[_Upgraded]) -> int:
    """Commit those of the sources that no other writer has replaced or removed meanwhile."""
    rewriter = transaction.new_rewriter()
    source_ids = [upgraded.written.entry.source_id for upgraded in batch]

    def decide() -> Change:
        snapshot = transaction.catalog.snapshot
        sources = snapshot.sources_by_id(source_ids)
        segments = snapshot.segments_of_sources(source_ids)
        change = Change()
        request = FileRequest()
        for old_segments, written in batch:
            new = written.entry
            if segments[new.source_id] == old_segments:
                upgraded = {"revision": new.revision, "stored_rows": new.stored_rows}
                change.sources.append(sources[new.source_id].replace(**upgraded))
                change.counts["replaced"] += 1
                request.added += written.new_segments
                request.dropped += old_segments
        request.sources = {source.source_id: source for source in change.sources}
        files = rewriter.rewrite(snapshot, request)
        change.segments = files.added
        change.ended_files = files.ended
        return change

    for _, written in batch:
        for file in filter(None, (segment.file for segment in written.new_segments)):
            transaction.track(file.path)
    count = len(transaction.commit(decide).sources)
    transaction.delete_uncommitted()
    return count


def _write_again(transaction: Transaction, source: SourceEntry, segments: list[Segment]) -> WrittenSource:
    root = transaction.root
    revision = FORMATS[source.format].revision
    is_read_as_today = revision == 1 or source.lost_files  # What lacks rows cannot become a whole file.
    chunks = _stored_chunks(root, segments) if is_read_as_today else _decoded_again(root, source, segments)
    if source.revision and not source.lost_files:
        source = source.replace(revision=revision)
    with SourceWriter(transaction.destination(may_scatter=True), TABLES, source.source_id) as writer:
        for chunk in chunks:
            writer.add(chunk)
        written = writer.finish(source)
    totals = ("rows", "first_ns", "last_ns", "instruments")
    if any(getattr(written.entry, name) != getattr(source, name) for name in totals):
        raise TicklakeError("its rows did not come out the same")
    return written


def _stored_chunks(root: Location, segments: list[Segment]) -> Iterator[Chunk]:
    for segment in sorted(segments, key=lambda segment: (segment.first_day, segment.first_seq)):
        table = TABLES[segment.partition.table]
        for rows in read_segment(root, segment):
            yield {table.name: with_path_columns(table, rows, segment)}


def _decoded_again(root: Location, source: SourceEntry, segments: list[Segment]) -> Iterator[Chunk]:
    """Where the reader has been corrected since, the rows become a native file and go through it again."""
    codec = FORMATS[source.format]
    assert codec.write is not None
    recorded = [segment for segment in segments if not TABLES[segment.partition.table].derived]
    with tempfile.TemporaryDirectory(prefix="ticklake-") as folder:
        path = Path(folder, "source")
        codec.write(json.loads(source.header), read_source(root, recorded), path)
        location = Location.of(path)
        file = FileTree(location).file(location.path, location.info() or {})
        request = ReadRequest(first_revision=source.first_revision)
        with location.open() as stream:
            yield from codec.read(
                Source(source.format, file, json.loads(source.settings)), stream, request
            ).chunks
