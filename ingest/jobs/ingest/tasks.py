"""The work on one source: decode it into segments. It runs in a thread or on a cluster."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import BinaryIO, NamedTuple, cast

from ingest.common.errors import MissingOptionError, TicklakeError
from ingest.formats import FORMATS, TABLES
from ingest.formats.base import DecodedSource, ReadRequest, Source
from ingest.formats.inputs import InputFile
from ingest.formats.reading import read
from ingest.lake.catalog.entries import Segment, SourceEntry
from ingest.lake.files.day_counts import DayCounts
from ingest.lake.files.source_writer import Destination, SourceWriter, WrittenSource
from ingest.lake.files.staging import StagedBatch
from ingest.sources.identity import HashedStream, fingerprint

_CHANGED = "it changed while it was being read, so the lake is left as it was; ingest it again"


@dataclass(frozen=True, kw_only=True)
class Task:
    source: Source
    source_id: str
    """The id that it is expected to have. The commit decides, as it does for `hides`."""
    hides: bool = False
    first_revision: int | None = None
    strict: bool = False
    mount: str | None = None
    known_digests: frozenset[str] = frozenset()
    """The digests of bytes that the lake has read in this very way, and that need not be decoded again."""
    count_days_until_ns: int | None = None
    """The time up to which rows are counted by day, for the guard against loss. It is None for a new path."""
    reusable: Sequence[Segment] = ()
    """The source's stored segments. New rows that match them are not written."""
    may_be_a_copy: bool = False
    """Such files are read first: one may hold the bytes that a changed source is about to lose."""
    listed_as: str | None = None
    """The URI that the catalog has for this source, where that is not its file's."""
    threads: int = 0
    """How many further threads write while this one decodes."""

    @property
    def is_known_path(self) -> bool:
        """Whether the lake may have a source at this path, which the task would then change."""
        return self.count_days_until_ns is not None

    @cached_property
    def uris(self) -> tuple[str, ...]:
        """What the catalog may call the file's path. The first release left a server out of a URI."""
        file = self.source.file
        return (file.uri, file.legacy_uri, self.listed_as) if self.listed_as else (file.uri, file.legacy_uri)


@dataclass(kw_only=True)
class TaskResult:
    """It has an error, or the written source, or only a digest if the lake knew the bytes."""

    digest: str = ""
    fingerprint: str | None = None
    written: WrittenSource | None = None
    day_counts: DayCounts | None = None
    zero_run_at: int | None = None
    notes: list[str] = field(default_factory=list)
    error: str | None = None
    missing_option: str | None = None
    left_files: bool = False
    """Whether it failed after it had begun a data file."""

    @property
    def plain_digest(self) -> str:
        return self.written.entry.plain_digest if self.written else self.digest

    @property
    def new_segments(self) -> list[Segment]:
        return self.written.new_segments if self.written else []

    @property
    def staged_batches(self) -> set[StagedBatch]:
        return self.written.staged_batches if self.written else set()


class FinishedTask(NamedTuple):
    task: Task
    result: TaskResult


@dataclass
class TaskMonitor:
    """What a job shares with the tasks that run in its own process."""

    is_stopped: bool = False
    bytes_decoded: dict[str, int] = field(default_factory=dict)
    """By the name of each source that is being read."""

    def check_stop(self) -> None:
        if self.is_stopped:
            raise TicklakeError("interrupted")


def run_tasks(
    tasks: list[Task], destination: Destination, monitor: TaskMonitor | None = None
) -> list[TaskResult]:
    return [_run_task(task, destination, monitor or TaskMonitor()) for task in tasks]


def _run_task(task: Task, destination: Destination, monitor: TaskMonitor) -> TaskResult:
    source = task.source
    day_counts = None if task.count_days_until_ns is None else DayCounts(task.count_days_until_ns)
    writer = SourceWriter(
        destination,
        TABLES,
        task.source_id,
        reusable=task.reusable,
        day_counts=day_counts,
        threads=task.threads,
    )
    try:
        with writer:
            result = _read_source(task, writer, destination, monitor)
    except TicklakeError as error:
        cause = str(error).removeprefix(f"{source.name}: ")
        option = error.option if isinstance(error, MissingOptionError) else None
        return TaskResult(error=cause, missing_option=option, left_files=writer.has_written)
    except Exception as error:  # Whatever stops one source, the others go on.
        cause = f"{type(error).__name__}: {source.file.tree.location.cause(error)}"
        return TaskResult(error=cause, left_files=writer.has_written)
    result.day_counts = day_counts
    return result


def _read_source(
    task: Task, writer: SourceWriter, destination: Destination, monitor: TaskMonitor
) -> TaskResult:
    monitor.check_stop()
    source = _as_it_is_now(task.source)
    with source.file.open() as raw:
        stream = HashedStream(raw, source.file.size, FORMATS[source.format].zero_check_from)
        if task.known_digests and stream.digest() in task.known_digests:
            return TaskResult(digest=stream.digest(), fingerprint=fingerprint(source.file))
        with read(source, cast(BinaryIO, stream), ReadRequest(first_revision=task.first_revision)) as decoded:
            for chunk in decoded.chunks:
                monitor.check_stop()
                writer.add(chunk)
                monitor.bytes_decoded[source.name] = stream.tell()
        digest = stream.digest()
    _require_unchanged(source, digest)

    zero_run_at = None if decoded.unpacked_digest else stream.zero_run_at
    if zero_run_at is not None:
        decoded.warnings.append(
            f"byte {zero_run_at}: a stretch of zeros, as in a download that did not finish"
        )
    if task.strict and decoded.warnings:
        raise TicklakeError(f"{'; '.join(decoded.warnings)} (refused by --strict)")
    entry = _make_entry(task, source, decoded, digest, destination).replace(
        has_zero_run=zero_run_at is not None
    )
    return TaskResult(
        digest=digest,
        fingerprint=entry.fingerprint,
        written=writer.finish(entry, monitor.check_stop),
        zero_run_at=zero_run_at,
        notes=decoded.notes,
    )


def _as_it_is_now(source: Source) -> Source:
    """Return a source with its file's present size and time, since it may have been listed long ago."""
    if not source.file.tree.location.is_local:
        return source
    file = source.file.refreshed()
    if source.key and fingerprint(file) != fingerprint(source.file):
        raise TicklakeError(_CHANGED)  # What its master said may be out of date.
    return replace(source, file=file)


def _require_unchanged(source: Source, digest: str) -> None:
    """Fail unless the file still starts with the bytes that were read, as one does that was only added to."""
    before = source.file
    after = before.refreshed()
    if _change_marks(after) == _change_marks(before):
        return
    if source.key or after.size < before.size:
        raise TicklakeError(_CHANGED)
    with after.open() as raw:
        if HashedStream(raw, before.size).digest() != digest:
            raise TicklakeError(_CHANGED)


def _change_marks(file: InputFile) -> tuple[object, ...]:
    return file.size, file.version, file.touched


def _make_entry(
    task: Task, source: Source, decoded: DecodedSource, digest: str, destination: Destination
) -> SourceEntry:
    return SourceEntry(
        source_id=task.source_id,
        uri=source.file.uri,
        key=source.key,
        format=source.format,
        bytes=source.file.size,
        header=json.dumps(decoded.header),
        settings=json.dumps(source.settings),
        revision=FORMATS[source.format].revision,
        first_revision=task.first_revision or FORMATS[source.format].revision,
        fingerprint=fingerprint(source.file),
        digest=digest,
        unpacked_digest=decoded.unpacked_digest,
        mount=task.mount,
        warnings=decoded.warnings,
        is_cut_short=decoded.partial,
        hides=task.hides,
        ingested_ns=destination.started_ns,
        arrived_ns=destination.started_ns,
    )
