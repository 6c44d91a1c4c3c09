"""The interface of a format: recognise files, describe their sources, read them and write them back."""

import codecs
import datetime as dt
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import Any, BinaryIO, Literal

import numpy as np

from ingest.common.errors import FormatError, UsageError
from ingest.common.scope import MAX_NS, MIN_NS
from ingest.common.tables import Chunk, StoredTable
from ingest.formats.clock import zone
from ingest.formats.conversion import Target
from ingest.formats.inputs import InputFile

Json = dict[str, Any]
NoticeKind = Literal["failure", "warning", "unrelated"]
BATCH_ROWS = 1 << 16


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What a file does not say about itself. Each format takes the options that apply to it."""

    instrument: str | None = None
    """A name to use instead of the source's own. Refused where it would merge several instruments."""
    timezone: str | None = None
    """The IANA zone of the source's days and wall-clock times. Default: Europe/Moscow for QSH, else UTC."""
    date: dt.date | str | None = None
    """The session date of a .qrsdp file with none in its manifest or name."""
    open_time: dt.time | str | None = None
    """When a .qrsdp session opened, for files whose times count from the open."""
    price_unit: str | float | None = None
    """The unit of a .qrsdp tick size, a power of ten. Default: 0.0001."""
    codepage: str | None = None
    """The encoding of MetaStock names (default: cp1252) or of a text table (default: UTF-8)."""
    date_format: str | None = None
    """How a table writes dates: `%d/%m/%y` and the like, `s`, `ms`, `us` or `ns` since 1970, or `excel`."""
    decimal: str | None = None
    """A table's decimal mark, `.` or `,`."""
    columns: Sequence[str] | str | None = None
    """The view's name for each of a table's columns, in order. `-` skips one."""
    view: str | None = None
    """Which of bars, trades, quotes, depth and orders a table is."""
    timeframe: str | None = None
    """The timeframe of a table's bars, where no column has it."""
    prefix: str | None = None
    """Text to put before each symbol, to keep two exchanges or vendors apart."""

    def __post_init__(self) -> None:
        if self.instrument == "":
            raise UsageError("instrument cannot be empty")
        if self.columns is not None:
            listed = self.columns.split(",") if isinstance(self.columns, str) else self.columns
            object.__setattr__(self, "columns", tuple(name.strip() for name in listed))
        zone(self.timezone or "UTC")
        text_encoding(self.codepage)
        price_divisor(self.price_unit)
        for name, kind, example in (("date", dt.date, "2024-03-01"), ("open_time", dt.time, "09:30")):
            if (value := getattr(self, name)) is not None:
                try:
                    object.__setattr__(self, name, kind.fromisoformat(str(value)))
                except ValueError:
                    raise UsageError(f"{name} {str(value)!r} is not written like {example}") from None


def text_encoding(codepage: str | None) -> str:
    try:
        name = codecs.lookup(codepage or "cp1252").name
        if "A".encode(name) == b"A":
            return name
    except LookupError:
        pass
    raise UsageError(f"unknown code page {codepage!r}: use one such as cp1252 or cp1251")


def price_divisor(unit: str | float | None) -> int:
    try:
        return next(10**n for n in range(10) if Decimal(str("1e-4" if unit is None else unit)) * 10**n == 1)
    except (InvalidOperation, StopIteration):
        raise UsageError(f"price unit {unit!r} is not a power of ten from 1 to 0.000000001") from None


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
class Wanted:
    """What a caller needs of a source. A reader may give more."""

    span: tuple[int, int] = (MIN_NS, MAX_NS)
    derived: bool = True

    @property
    def is_whole(self) -> bool:
        return self.span == (MIN_NS, MAX_NS)


@dataclass
class Reading:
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
    holes_from: int | None = None
    """For a reader that would take zeros for records: the offset from which a run of them is a hole."""
    claims: Callable[[str], bool] = lambda name: False
    """Whether a lower-case file name belongs to this format, for files with no magic number."""
    describe: Callable[[Sequence[InputFile], ReadOptions], Iterator[Source | Notice]]
    """The sources in one folder's files of this format. Reads masters and manifests, but no data."""
    read: Callable[[Source, BinaryIO, Wanted], Reading]
    on_request: bool = False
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


def each_file(
    name: str, default_zone: str
) -> Callable[[Sequence[InputFile], ReadOptions], Iterator[Source | Notice]]:
    """`describe` for a format whose files stand alone."""

    def describe(files: Sequence[InputFile], options: ReadOptions) -> Iterator[Source | Notice]:
        settings = {"instrument": options.instrument, "timezone": options.timezone or default_zone}
        return (Source(name, file, settings) for file in files)

    return describe


def field_offset(layout: np.dtype[Any], name: str) -> int:
    assert layout.fields is not None
    return layout.fields[name][1]
