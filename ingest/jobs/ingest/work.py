"""The work on one source: read it and write its data files. It runs in a thread or on a cluster."""

import json
import time
from dataclasses import dataclass, field
from typing import BinaryIO, cast

from ingest.common.errors import TicklakeError
from ingest.common.storage import Location
from ingest.formats import FORMATS, TABLES
from ingest.formats.base import Reading, Source, Wanted
from ingest.jobs import identity
from ingest.lake.entries import FileEntry, SourceEntry
from ingest.lake.paths import Grain
from ingest.lake.writer import PartitionedWriter


@dataclass(frozen=True)
class Task:
    source: Source
    source_id: str
    stamp: str | None
    known: frozenset[str]
    """Fingerprints that the source may turn out to have, in which case it need not be decoded."""
    threads: int = 0
    """How many further threads write while this one decodes."""


@dataclass(frozen=True)
class Destination:
    root: Location | None
    """None in a dry run."""
    run: str
    bar_period: Grain | None
    strict: bool


@dataclass
class Done:
    """A task's result: an error, or an entry with its files, or only a fingerprint that was known."""

    fingerprint: str = ""
    entry: SourceEntry | None = None
    files: list[FileEntry] = field(default_factory=list)
    error: str | None = None
    left_files: bool = False


@dataclass
class Watch:
    """What a job shares with the tasks that run in its own process."""

    stopped: bool = False
    reached: dict[str, int] = field(default_factory=dict)
    """By source id, how many of its bytes have been decoded."""

    def check(self) -> None:
        if self.stopped:
            raise TicklakeError("interrupted")


def perform_all(tasks: list[Task], to: Destination, watch: Watch | None = None) -> list[Done]:
    return [_perform(task, to, watch or Watch()) for task in tasks]


def _perform(task: Task, to: Destination, watch: Watch) -> Done:
    source = task.source
    writer = PartitionedWriter(to.root, TABLES, task.source_id, to.run, to.bar_period, task.threads)
    try:
        with writer:
            return _read(task, writer, to.strict, watch)
    except TicklakeError as error:
        cause = str(error).removeprefix(f"{source.name}: ")
    except Exception as error:  # whatever stops one source, the others go on
        cause = f"{type(error).__name__}: {source.file.tree.location.cause(error)}"
    return Done(error=cause, left_files=writer.has_written)


def _read(task: Task, writer: PartitionedWriter, strict: bool, watch: Watch) -> Done:
    source = task.source
    watch.check()
    with source.file.open() as raw:
        stream = identity.HashedStream(raw, source.file.size)
        if task.known and (fingerprint := identity.fingerprint(source, stream.digest())) in task.known:
            return Done(fingerprint)
        reading = FORMATS[source.format].read(source, cast(BinaryIO, stream), Wanted())
        for chunk in reading.chunks:
            watch.check()
            writer.add(chunk)
            watch.reached[task.source_id] = stream.tell()
        digest = stream.digest()
    if strict and reading.warnings:
        raise TicklakeError(f"{'; '.join(reading.warnings)} (refused by --strict)")
    files = writer.finish(watch.check)
    entry = _entry(task, reading, digest, files)
    return Done(entry.fingerprint, entry, files)


def _entry(task: Task, reading: Reading, digest: str, files: list[FileEntry]) -> SourceEntry:
    source = task.source
    recorded = [file for file in files if not TABLES[file.table].derived]
    return SourceEntry(
        source_id=task.source_id,
        uri=source.file.uri,
        key=source.key,
        format=source.format,
        status="partial" if reading.partial else "complete",
        rows=sum(file.rows for file in recorded),
        bytes=source.file.size,
        first_ns=min((file.first_ns for file in recorded), default=None),
        last_ns=max((file.last_ns for file in recorded), default=None),
        instruments=sorted({file.instrument for file in recorded if file.instrument is not None}),
        warnings=reading.warnings,
        header=json.dumps(reading.header),
        settings=json.dumps(source.settings),
        stamp=task.stamp,
        digest=digest,
        fingerprint=identity.fingerprint(source, digest),
        content=identity.content(source, digest, files),
        ingested_ns=time.time_ns(),
    )
