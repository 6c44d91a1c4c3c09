"""What the catalog records of each source, data file and segment. docs/catalog.md explains the fields."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ingest.common.tables import StoredTable
from ingest.lake.files.staging import StagedBatch

FORMAT_VERSION = 3
UNKNOWN_FILE = "?"
"""Stands in `SourceEntry.lost_files` for files that are known only by the rows that are missing."""
NO_HEADER = "{}"
"""The header of a source whose description was lost."""
FRAME_SCHEME = "frame:"
"""What the URI of a data frame starts with. Its name is its identity, so it is nobody's copy."""
RECOVERED_SCHEME = "recovered:"
"""Comes before the id in the URI of a source whose path a repair could not find out."""


@dataclass(frozen=True, kw_only=True)
class SourcePath:
    """A path at which a source's file was seen, and what was there."""

    uri: str
    fingerprint: str | None
    mount: str | None
    plain_digest: str
    settings: str


@dataclass(frozen=True, kw_only=True)
class SourceEntry:
    source_id: str
    uri: str
    """The source's main path."""
    key: str
    format: str
    bytes: int
    header: str
    settings: str
    revision: int
    first_revision: int | None = None
    """The revision of the reader that first read it. Its rows stay numbered as that one numbered them."""
    fingerprint: str | None
    digest: str
    unpacked_digest: str | None = None
    mount: str | None = None
    copies: list[SourcePath] = field(default_factory=list)

    rows: int = 0
    stored_rows: int | None = None
    """Its rows and those of its derived tables. Sources from older format versions do not have it."""
    first_ns: int | None = None
    last_ns: int | None = None
    instruments: list[str] = field(default_factory=list)

    warnings: list[str] = field(default_factory=list)
    is_cut_short: bool = False
    has_zero_run: bool = False
    lost_files: list[str] = field(default_factory=list)
    """The checksums of its data files that were found missing or damaged, by which a backup is known."""

    hides: bool = False
    """Whether it hides the rows of older sources that it overlaps."""
    ingested_ns: int = 0
    arrived_ns: int = 0
    """The time of the commit that first brought these bytes. Commit times only rise."""
    tie_break: str | None = None
    """Orders the sources that arrived together. It is fixed on arrival, so that a move changes nothing."""

    def replace(self, **changes: Any) -> "SourceEntry":
        """Do as `dataclasses.replace` does, which takes long enough to show in a folder of small files."""
        unknown = changes.keys() - vars(self).keys()
        if unknown:
            raise TypeError(f"a source has no {unknown}")
        changed = object.__new__(SourceEntry)
        vars(changed).update(vars(self), **changes)
        return changed

    @property
    def plain_digest(self) -> str:
        """The digest of its bytes with any gzip undone."""
        return self.unpacked_digest or self.digest

    @property
    def main_path(self) -> SourcePath:
        return SourcePath(
            uri=self.uri,
            fingerprint=self.fingerprint,
            mount=self.mount,
            plain_digest=self.plain_digest,
            settings=self.settings,
        )

    @property
    def is_partial(self) -> bool:
        return self.is_cut_short or bool(self.lost_files)

    @property
    def name(self) -> str:
        return f"{self.uri} ({self.key})" if self.key else self.uri

    def with_fixed_tie_break(self) -> "SourceEntry":
        if self.tie_break is not None:
            return self
        return self.replace(tie_break=tie_break(self.last_ns, self.fingerprint, self.uri))


def tie_break(last_ns: int | None, fingerprint: str | None, uri: str) -> str:
    """Return text that sorts last for the source that reaches furthest, and then for the last modified."""
    modified = (fingerprint or "").partition("/")[2]
    return f"{(last_ns or 0) + 2**63:020}/{modified}/{uri}"


class Series(NamedTuple):
    table: str
    instrument: str | None
    timeframe: str | None
    basis: str | None


class Partition(NamedTuple):
    """One series' rows of one day or period. Bars of several bases share a folder, but never a file."""

    folder: str
    table: str
    instrument: str | None
    timeframe: str | None
    basis: str | None

    @property
    def series(self) -> Series:
        return Series(self.table, self.instrument, self.timeframe, self.basis)


class FileEntry(NamedTuple):
    path: str
    bytes: int
    checksum: str
    rows: int
    format_version: int = FORMAT_VERSION


@dataclass(slots=True, kw_only=True)
class Segment:
    """Rows of one source that stand together in a data file, in `seq` order."""

    partition: Partition
    source_id: str
    rows: int
    first_day: int
    last_day: int
    first_ns: int
    last_ns: int
    first_recv_ns: int
    last_recv_ns: int
    first_seq: int
    last_seq: int
    views: dict[str, int]
    """How many rows it gives each view."""
    in_order: bool
    """Whether `ts` never falls."""
    rows_hash: int | None
    """Tells without reading the file whether new rows are the same. Older format versions lack it."""
    rows_before: int = 0
    """How many rows of its source and partition come before it, in other segments."""
    describes_source: bool = False
    """Whether its file's footer has the source's path and header."""
    file: FileEntry | None = None
    """None until the rows are written."""
    staged: StagedBatch | None = None
    """Where its rows wait, if they are not written until the commit."""
    first_row: int = 0
    """Where it starts in its file, or in its staged batch."""

    @property
    def stored_in(self) -> FileEntry:
        """The file of a segment that has been written."""
        assert self.file is not None
        return self.file

    @property
    def bytes(self) -> int:
        """Its share of the file's size."""
        file = self.stored_in
        start = file.bytes * self.first_row // file.rows
        return file.bytes * (self.first_row + self.rows) // file.rows - start

    @property
    def identity(self) -> tuple[object, ...]:
        """What stays the same when the segment is copied into another file."""
        return self.source_id, self.partition, self.first_seq, self.last_seq, self.rows


def files_of(segments: Iterable[Segment]) -> list[FileEntry]:
    """Return the files that hold some segments, each once."""
    return list(dict.fromkeys(segment.stored_in for segment in segments))


def with_totals(
    source: SourceEntry, segments: Iterable[Segment], tables: Mapping[str, StoredTable]
) -> SourceEntry:
    """Return a source's entry with the counts, times and instruments that follow from its segments."""
    segments = list(segments)
    recorded = [segment for segment in segments if not tables[segment.partition.table].derived]
    instruments = {segment.partition.instrument for segment in recorded}
    return source.replace(
        rows=sum(segment.rows for segment in recorded),
        stored_rows=sum(segment.rows for segment in segments),
        first_ns=min((segment.first_ns for segment in recorded), default=None),
        last_ns=max((segment.last_ns for segment in recorded), default=None),
        instruments=sorted(name for name in instruments if name is not None),
    )
