"""The interface of a format: recognise files, describe their sources, read them and write them back."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, Literal

import numpy as np

from ingest.common.errors import FormatError
from ingest.common.scope import MAX_NS, MIN_NS
from ingest.common.tables import Chunk, StoredTable
from ingest.formats.inputs import InputFile
from ingest.formats.options import ReadOptions, make_settings
from ingest.formats.target import Target

Json = dict[str, Any]
NoticeKind = Literal["failure", "warning", "unrelated"]
BATCH_ROWS = 1 << 16
WOULD_MERGE = "the instrument option would merge several instruments into one; leave it out"


@dataclass(frozen=True, slots=True)
class Source:
    """One file, or one security of a MetaStock folder."""

    format: str
    file: InputFile
    settings: Json
    """All besides the file's bytes that decides its rows. When it changes, the source is read again."""
    key: str = ""
    """What identifies the source besides its file's URI."""

    @property
    def name(self) -> str:
        return f"{self.file} ({self.key})" if self.key else str(self.file)

    def damaged(self, offset: int, cause: str) -> FormatError:
        """Return the error for damage at an offset in the file, for the caller to raise."""
        return FormatError(f"{self.name}: byte {offset}: {cause}")

    def instruments(self, symbols: Sequence[str | None]) -> list[str | None]:
        """Return the file's symbols, renamed by the `instrument` option. A missing symbol stays missing."""
        new_symbol = self.settings.get("instrument")
        if new_symbol is None:
            return list(symbols)
        if len(set(symbols) - {None}) > 1:
            raise FormatError(f"{self.name}: {WOULD_MERGE}")
        return [new_symbol if symbol else symbol for symbol in symbols]


@dataclass(frozen=True, slots=True)
class Notice:
    """A failure, a warning or an unrelated file, met while the inputs were listed."""

    kind: NoticeKind
    name: str
    cause: str = ""

    @classmethod
    def of(cls, kind: NoticeKind, name: str, error: Exception | str) -> "Notice":
        """Return a notice of an error, whose message may already start with the name."""
        return cls(kind, name, str(error).removeprefix(f"{name}: "))


@dataclass(frozen=True)
class ReadRequest:
    """What a caller needs of a source. A reader may give more."""

    span: tuple[int, int] = (MIN_NS, MAX_NS)
    """The first and last time that are needed, in nanoseconds since 1970."""
    derived: bool = True
    """Whether tables that are worked out from the records, such as the top of a book, are needed."""
    first_revision: int | None = None
    """The reader's revision when a lake first read the source. Users join on `seq`, so it stays as then."""

    @property
    def is_whole(self) -> bool:
        return self.span == (MIN_NS, MAX_NS)


@dataclass
class DecodedSource:
    """A source that is being read. Its other fields are final only once `chunks` has run out."""

    header: Json
    """What the writer needs besides the rows to give the file back."""
    chunks: Iterable[Chunk] = ()
    warnings: list[str] = field(default_factory=list)
    partial: bool = False
    """Whether the file was cut short, so that only its first records are given."""
    notes: list[str] = field(default_factory=list)
    """Things worth knowing, which --strict does not refuse."""
    unpacked_digest: str | None = None
    """The digest of the bytes inside, if the file is gzipped."""

    def cut_short(self, offset: int, detail: str) -> None:
        """Mark the source as partial, with a warning that says where it ends."""
        self.partial = True
        self.warnings.append(f"cut short at byte {offset}: {detail}")


@dataclass(frozen=True, kw_only=True)
class Format:
    """All that the rest of ticklake knows of one format."""

    name: str
    revision: int
    """Rises when a fix to the reader changes rows, so that the next ingest reads its sources again."""
    extensions: tuple[str, ...]
    """A file with one of these that is not of this format is a failure, not an unrelated file."""
    tables: tuple[StoredTable, ...]
    recognise: Callable[[bytes], bool] = lambda head: False
    """Whether a file that starts with these bytes, once any gzip is undone, is of this format."""
    unpacks: bool = False
    """Whether its reader undoes gzip itself, as it goes. Any other is given the unpacked file."""
    zero_check_from: int | None = None
    """For a reader that would take zeros for records: the offset from which a run of them is a hole."""
    claims: Callable[[str], bool] = lambda name: False
    """Whether a lower-case file name belongs to this format, for files with no magic number."""
    describe: Callable[[Sequence[InputFile], ReadOptions], Iterator[Source | Notice]]
    """Yields the sources among one folder's files of this format. It reads side files, but no data."""
    read: Callable[[Source, BinaryIO, ReadRequest], DecodedSource]
    """Reads a source's header at once, and its records as the chunks are asked for."""
    read_on_request: bool = False
    """Whether it is known by extension alone, and read only if named or matched by a glob or --include."""
    write: Callable[[Json, Iterable[Chunk], Path], None] | None = None
    """The reverse of `read`, from a header and chunks to a local file or folder."""
    target: Target | None = None
    """How rows of the market views become this format. A format that is only read has neither."""
    sample: Callable[[Path], None]
    """Write made-up data into a folder, for the demo."""

    @property
    def exports(self) -> Target:
        """The target of a format that is known to have one."""
        assert self.target, self.name
        return self.target


def describe_each_file(
    name: str, default_zone: str
) -> Callable[[Sequence[InputFile], ReadOptions], Iterator[Source | Notice]]:
    """Return the `describe` function of a format whose files stand alone."""

    def describe(files: Sequence[InputFile], options: ReadOptions) -> Iterator[Source | Notice]:
        resolved = {"instrument": options.instrument, "timezone": options.timezone or default_zone}
        settings = make_settings(name, options, resolved)
        return (Source(name, file, settings) for file in files)

    return describe


def field_offset(layout: np.dtype[Any], name: str) -> int:
    """Return the offset of a field in a byte layout."""
    assert layout.fields is not None
    return layout.fields[name][1]
