"""The work on one source: read it and write its data files. It runs in a thread or on a cluster."""

import json
import time
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import BinaryIO, cast

from ingest.common.errors import TicklakeError
from ingest.common.scope import MAX_NS
from ingest.formats import FORMATS, TABLES
from ingest.formats.base import DecodedSource, ReadRequest, Source
from ingest.formats.inputs import InputFile
from ingest.formats.reading import read
from ingest.lake.coverage import Coverage
from ingest.lake.entries import NOT_COMMITTED, FileEntry, SourceEntry, totals
from ingest.lake.paths import Grain
from ingest.lake.writer import PartitionedWriter
from ingest.sources import identity
from ingest.storage.location import Location

_CHANGED = "it changed while it was being read, so the lake is left as it was; ingest it again"


@dataclass(frozen=True)
class Task:
    source: Source
    source_id: str
    """The id that it is expected to have. The commit decides."""
    stamp: str | None
    mount: str | None = None
    known: frozenset[str] = frozenset()
    """Digests of bytes that the lake has read in this very way, and that need not be decoded again."""
    is_known_place: bool = False
    known_until_ns: int = MAX_NS
    """Where the rows end that the lake has from this place."""
    may_be_a_copy: bool = False
    threads: int = 0
    """How many further threads write while this one decodes."""
    listed_as: str | None = None
    """The URI that the catalog has for this source, where the plan found it under another."""

    @cached_property
    def uris(self) -> tuple[str, ...]:
        """What the catalog may call its place. The first release left a server out of a URI."""
        return self.source.file.uri, self.source.file.legacy_uri, *filter(None, [self.listed_as])


@dataclass(frozen=True)
class Destination:
    root: Location | None
    """None in a dry run."""
    run: str
    bar_period: Grain | None
    strict: bool
    force: bool
    hides: bool
    started_ns: int


@dataclass
class Done:
    """A task's result: an error, or an entry with its files, or only a digest that was known."""

    digest: str = ""
    entry: SourceEntry | None = None
    files: list[FileEntry] = field(default_factory=list)
    coverage: Coverage | None = None
    hole: int | None = None
    notes: list[str] = field(default_factory=list)
    error: str | None = None
    left_files: bool = False

    @property
    def plain_digest(self) -> str:
        return self.entry.plain_digest if self.entry else self.digest


@dataclass
class Watch:
    """What a job shares with the tasks that run in its own process."""

    stopped: bool = False
    reached: dict[str, int] = field(default_factory=dict)
    """By a source's name, how many of its bytes have been decoded."""

    def check(self) -> None:
        if self.stopped:
            raise TicklakeError("interrupted")


def perform_all(tasks: list[Task], to: Destination, watch: Watch | None = None) -> list[Done]:
    return [_perform(task, to, watch or Watch()) for task in tasks]


def _perform(task: Task, to: Destination, watch: Watch) -> Done:
    source = task.source
    writer = PartitionedWriter(to.root, TABLES, task.source_id, to.run, to.bar_period, task.threads)
    writer.coverage = Coverage(task.known_until_ns) if task.is_known_place else None
    writer.may_scatter = to.force
    try:
        with writer:
            return _read(task, writer, to, watch)
    except TicklakeError as error:
        cause = str(error).removeprefix(f"{source.name}: ")
    except Exception as error:  # whatever stops one source, the others go on
        cause = f"{type(error).__name__}: {source.file.tree.location.cause(error)}"
    return Done(error=cause, left_files=writer.has_written)


def _read(task: Task, writer: PartitionedWriter, to: Destination, watch: Watch) -> Done:
    watch.check()
    before = task.source.file.refreshed() if task.source.file.tree.location.is_local else task.source.file
    if identity.file_stamp(before) != identity.file_stamp(task.source.file):  # since it was listed
        if task.source.key:  # what its master said may be out of date too
            raise TicklakeError(_CHANGED)
        source = replace(task.source, file=before)
        task = replace(task, source=source, stamp=identity.stamp(source))
    source = task.source
    with source.file.open() as raw:
        stream = identity.HashedStream(raw, source.file.size, FORMATS[source.format].zero_check_from)
        if task.known and stream.digest() in task.known:
            return Done(stream.digest())
        with read(source, cast(BinaryIO, stream), ReadRequest()) as reading:
            writer.source = _entry(task, reading, "", to).but(status="partial")
            for chunk in reading.chunks:
                watch.check()
                writer.add(chunk)
                watch.reached[source.name] = stream.tell()
        digest = stream.digest()
    _require_one_version(before, digest, source)
    if (hole := None if reading.unpacked_digest else stream.hole) is not None:
        reading.warnings.append(f"byte {hole}: a stretch of zeros, as in a download that did not finish")
    if to.strict and reading.warnings:
        raise TicklakeError(f"{'; '.join(reading.warnings)} (refused by --strict)")
    writer.source = entry = _entry(task, reading, digest, to)
    files = writer.finish(watch.check)
    return Done(digest, entry.but(**totals(files, TABLES)), files, writer.coverage, hole, reading.notes)


def _require_one_version(before: InputFile, digest: str, source: Source) -> None:
    """A file that was only added to meanwhile still starts with the bytes that were read."""
    after = before.refreshed()
    if (after.size, after.version, after.touched) != (before.size, before.version, before.touched):
        with after.open() as raw:
            if (
                source.key
                or after.size < before.size
                or identity.HashedStream(raw, before.size).digest() != digest
            ):
                raise TicklakeError(_CHANGED)


def _entry(task: Task, reading: DecodedSource, digest: str, to: Destination) -> SourceEntry:
    source = task.source
    return SourceEntry(
        source_id=task.source_id,
        uri=source.file.uri,
        key=source.key,
        format=source.format,
        status="partial" if reading.partial else "complete",
        bytes=source.file.size,
        warnings=reading.warnings,
        header=json.dumps(reading.header),
        settings=json.dumps(source.settings),
        stamp=task.stamp,
        mount=task.mount,
        digest=digest,
        unpacked_digest=reading.unpacked_digest,
        revision=FORMATS[source.format].revision if digest else 0,
        hides=to.hides,
        arrived_ns=to.started_ns,
        ingested_ns=time.time_ns(),
        since=NOT_COMMITTED,
        **totals([], TABLES),
    )
