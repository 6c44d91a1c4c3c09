"""The interface of a format: recognise files, describe their sources, read them and write them back."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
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

    def prefixed(self, prefix: str | None) -> "Source":
        return replace(self, settings=self.settings | {"prefix": prefix}) if prefix else self

    def damaged(self, offset: int, cause: str) -> FormatError:
        return FormatError(f"{self.name}: byte {offset}: {cause}")

    def instruments(self, own: Sequence[str | None]) -> list[str | None]:
        """The file's own instrument names, after the `instrument` option."""
        if (given := self.settings.get("instrument")) is None:
            return list(own)
        if len(set(own) - {None}) > 1:
            raise FormatError(f"{self.name}: {WOULD_MERGE}")
        return [name and given for name in own]


WOULD_MERGE = "the instrument option would merge several instruments into one; leave it out"


@dataclass(frozen=True, slots=True)
class Notice:
    """Something found among the inputs that is not a source."""

    kind: NoticeKind
    name: str
    cause: str = ""

    @classmethod
    def of(cls, kind: NoticeKind, name: str, error: Exception | str) -> "Notice":
        return cls(kind, name, str(error).removeprefix(f"{name}: "))


@dataclass(frozen=True)
class ReadRequest:
    """What a caller needs of a source. A reader may give more."""

    span: tuple[int, int] = (MIN_NS, MAX_NS)
    derived: bool = True

    @property
    def is_whole(self) -> bool:
        return self.span == (MIN_NS, MAX_NS)


@dataclass
class DecodedSource:
    """A source being read. All but `chunks` is final once they have run out."""

    header: Json
    """What the writer needs besides the rows to give the file back."""
    chunks: Iterable[Chunk] = ()
    warnings: list[str] = field(default_factory=list)
    partial: bool = False
    notes: list[str] = field(default_factory=list)
    """Worth saying, but nothing that --strict refuses."""
    unpacked_digest: str | None = None
    """Of the bytes inside, if the file is gzipped."""

    def cut_short(self, offset: int, detail: str) -> None:
        self.partial = True
        self.warnings.append(f"cut short at byte {offset}: {detail}")


@dataclass(frozen=True, kw_only=True)
class Format:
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
    """The sources in one folder's files of this format. Reads masters and manifests, but no data."""
    read: Callable[[Source, BinaryIO, ReadRequest], DecodedSource]
    read_on_request: bool = False
    """Known by its extensions alone, and read only where named, or matched by a glob or --include."""
    write: Callable[[Json, Iterable[Chunk], Path], None] | None = None
    """The reverse of `read`, from a header and chunks to a local file or folder."""
    target: Target | None = None
    """How rows of the market views become this format. A format that is only read has neither."""
    sample: Callable[[Path], None]
    """Write made-up data into a folder, for the demo."""

    @property
    def exports(self) -> Target:
        assert self.target, self.name
        return self.target


def describe_each_file(
    name: str, default_zone: str
) -> Callable[[Sequence[InputFile], ReadOptions], Iterator[Source | Notice]]:
    """`describe` for a format whose files stand alone."""

    def describe(files: Sequence[InputFile], options: ReadOptions) -> Iterator[Source | Notice]:
        resolved = {"instrument": options.instrument, "timezone": options.timezone or default_zone}
        settings = make_settings(name, options, resolved)
        return (Source(name, file, settings) for file in files)

    return describe


def field_offset(layout: np.dtype[Any], name: str) -> int:
    assert layout.fields is not None
    return layout.fields[name][1]
