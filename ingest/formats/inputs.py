"""Input files, on a file system or inside a .zip, and the folders around them."""

import codecs
import datetime as dt
import io
import os
import posixpath
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import IO, Any, BinaryIO, cast
from urllib.parse import quote

from ingest.common.errors import FormatError, StorageError
from ingest.storage.location import Location, local_uri
from ingest.storage.stores.download import Download

# Market data packs 2 to 20 times. Deflate cannot pass 1,032, so a limit near that would stop nothing.
MAX_EXPANSION = 200
FREE_EXPANSION_BYTES = 64 << 20
EXPANDS_TOO_FAR = f"expands to more than {MAX_EXPANSION} times its size, which is the limit"
MAX_SIDE_FILE_BYTES = 64 << 20  # masters and manifests, which are read whole
_UTF8_NAME = 0x800
_VERSION_FIELDS = (
    "ETag",
    "etag",
    "mtime",
    "LastModified",
    "updated",
    "last_modified",
    "created",
    "Last-Modified",
    "modify",
)
# Windows names a zip's members in the DOS code page that goes with its own.
_DOS_PAGES = {f"cp{1250 + n}": f"cp{dos}" for n, dos in enumerate((852, 866, 437, 737, 857, 862, 720, 775))}


def expands_too_far(packed: int, unpacked: int) -> bool:
    return unpacked > max(FREE_EXPANSION_BYTES, packed * MAX_EXPANSION)


@dataclass(slots=True, eq=False)
class InputFile:
    tree: "FileTree | ZipArchive"
    path: str
    size: int
    version: str | None
    """Changes when the content does: a modification time, ETag or CRC. None if there is no such thing."""
    named: bool = False
    """Whether the user named this very file, not a folder or pattern that holds it."""
    touched: object = None
    """Changes with any write, even one that puts the modification time back. Only local files have it."""
    _uri: str = ""

    def __str__(self) -> str:
        return self.tree.show(self.path)

    @property
    def uri(self) -> str:
        self._uri = self._uri or self.tree.uri(self.path)
        return self._uri

    @property
    def legacy_uri(self) -> str:
        """As lake format version 1 spelled it."""
        path = self.tree.with_no_codepage(self.path) if isinstance(self.tree, ZipArchive) else self.path
        return self.tree.location.legacy_uri(self.uri if path == self.path else self.tree.uri(path))

    def refreshed(self) -> "InputFile":
        """As it is now. A member of an archive stays as it was listed, since its CRC is checked.

        So does a file that is downloaded in one piece.
        """
        if isinstance(self.tree, ZipArchive) or not self.tree.location.store.supports_ranges:
            return self
        if (info := self.tree.at(self.path).info()) is None:
            raise StorageError(f"{self}: it is gone")
        return replace(self.tree.file(self.path, info), named=self.named, touched=info.get("touched"))

    @property
    def is_downloaded(self) -> bool:
        """Whether opening it fetches all of it."""
        return isinstance(self.tree, FileTree) and not self.tree.location.store.supports_ranges

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def folder(self) -> str:
        return posixpath.dirname(self.path)

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        try:
            with self.tree.open(self.path) as stream:
                if self.is_downloaded and (stream.seek(0, os.SEEK_END), stream.seek(0))[0] != self.size:
                    raise OSError("it is not of the size that its server listed; try again")
                yield stream
        except OSError as error:
            raise StorageError(f"{self}: {self.tree.location.cause(error)}") from error

    def head(self, size: int) -> bytes:
        if self.size and isinstance(self.tree, FileTree) and not self.tree.location.is_local:
            with suppress(FileNotFoundError):  # opening it would fetch a whole block
                return self.tree.at(self.path).read_range(0, min(size, self.size))
        with self.open() as stream:
            return stream.read(size)

    def read(self) -> bytes:
        if self.size > MAX_SIDE_FILE_BYTES:
            raise FormatError(f"{self}: larger than the limit of {MAX_SIDE_FILE_BYTES >> 20} MiB")
        with self.open() as stream:
            return stream.read(self.size)


@dataclass(eq=False)
class FileTree:
    """The files of one file system. Listings are remembered, so make a new one for each job."""

    location: Location
    _listed: dict[str, dict[str, InputFile]] = field(default_factory=dict)
    _subfolders: dict[str, list[str]] = field(default_factory=dict)
    memo: dict[Any, Any] = field(default_factory=dict)
    """For a format to remember what it has parsed."""

    def __reduce__(self) -> tuple[Any, ...]:
        return FileTree, (self.location,)

    def at(self, path: str) -> Location:
        return self.location.at(path)

    @cached_property
    def _here(self) -> str:
        return os.getcwd().replace(os.sep, "/") + "/"

    def show(self, path: str) -> str:
        return path.removeprefix(self._here) if self.location.is_local else self.uri(path)

    def uri(self, path: str) -> str:
        return local_uri(path) if self.location.is_local else self.at(path).uri

    def open(self, path: str) -> BinaryIO:
        return self.at(path).open()

    def file(self, path: str, info: dict[str, Any]) -> InputFile:
        version = next((str(info[name]) for name in _VERSION_FIELDS if name in info), None)
        if isinstance(created := info.get("created"), dt.datetime) and version == str(created):
            version = str(created.timestamp())  # as the same file system's listings have it
        if info.get("size") is None:
            raise StorageError(f"{self.show(path)}: its size is not known; download it first")
        return InputFile(self, path, info["size"], version)

    def find(self, path: str) -> InputFile | None:
        """The file at a path; in any letter case if its folder has been listed."""
        folder, name = posixpath.split(path)
        if folder in self._listed:
            return _in_any_case(self._listed[folder], name)
        info = self.at(path).info() if folder else None
        return self.file(path, info) if info and info["type"] == "file" else None

    def files(self, folder: str) -> dict[str, InputFile]:
        """The files directly in a folder, by name."""
        if folder not in self._listed:
            files, subfolders = {}, []
            for info in self.at(folder).entries():
                path = info["name"].rstrip("/")
                if info["type"] == "directory" and path != folder:
                    subfolders.append(path)
                elif info["type"] == "file" and path != folder:
                    files[path.rpartition("/")[2]] = self.file(path, info)
            self._listed[folder], self._subfolders[folder] = dict(sorted(files.items())), sorted(subfolders)
        return self._listed[folder]

    def subfolders(self, folder: str) -> list[str]:
        self.files(folder)
        return self._subfolders[folder]


@dataclass(eq=False)
class ZipArchive:
    """The members of a .zip, read in place. A member's name is only ever a label."""

    source: InputFile
    codepage: str | None = None
    memo: dict[Any, Any] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        return ZipArchive, (self.source, self.codepage)

    @property
    def location(self) -> Location:
        return self.source.tree.location

    @property
    def encoding(self) -> str:
        """Of the names that are not marked as UTF-8."""
        own = codecs.lookup(self.codepage or "cp437").name
        return _DOS_PAGES.get(own, own)

    @cached_property
    def _download(self) -> Download:
        return Download(self.location.store, self.source.path, self.source.size)

    def stream(self) -> BinaryIO:
        return self.source.tree.open(self.source.path) if self.location.is_local else self._download.open()

    def with_no_codepage(self, path: str) -> str:
        if path.isascii() or _open_zip(self)[1][path].flag_bits & _UTF8_NAME:
            return path
        return path.encode(self.encoding).decode("cp437")

    def show(self, path: str) -> str:
        return f"{self._shown}!/{path}"

    @cached_property
    def _shown(self) -> str:
        return str(self.source)

    @cached_property
    def _uri(self) -> str:
        return self.source.uri

    def uri(self, path: str) -> str:
        return f"{self._uri}!/{quote(path)}"

    def open(self, path: str) -> BinaryIO:
        archive, members = _open_zip(self)
        member = members[path]
        if member.flag_bits & 1:
            raise FormatError(f"{self.show(path)}: it is encrypted; unpack the archive first")
        # Python puts no bound on what one read of a bzip2 or LZMA member expands to.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise FormatError(f"{self.show(path)}: only deflate is read in a .zip; unpack the archive first")
        if expands_too_far(member.compress_size, member.file_size):
            raise FormatError(f"{self.show(path)}: it {EXPANDS_TOO_FAR}")
        try:
            return cast(BinaryIO, _Member(archive.open(member), member.file_size, self.show(path)))
        except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
            raise _damaged(self.show(path), error) from error

    @cached_property
    def folders(self) -> dict[str, dict[str, InputFile]]:
        folders: dict[str, dict[str, InputFile]] = {}
        for path, member in sorted(_open_zip(self)[1].items()):
            file = InputFile(self, path, member.file_size, f"{member.CRC:x}")
            folders.setdefault(file.folder, {})[file.name] = file
        return folders

    def files(self, folder: str) -> dict[str, InputFile]:
        return self.folders.get(folder, {})

    def find(self, path: str) -> InputFile | None:
        folder, name = posixpath.split(path)
        return _in_any_case(self.files(folder), name)

    def find_in_any_encoding(self, path: str) -> InputFile | None:
        """For a name that was read with a code page that is not known any more."""
        spellings = (path.encode(own, "replace").decode("cp437") for own in (*_DOS_PAGES.values(), "utf-8"))
        return next(filter(None, map(self.find, (path, *spellings))), None)


def _damaged(name: str, error: Exception) -> FormatError:
    return FormatError(f"{name}: the archive is damaged: {str(error) or 'it ends early'}")


class _Member(io.BufferedIOBase):
    """Python lets a member end before the size that the archive's directory gives it."""

    def __init__(self, stream: IO[bytes], size: int, name: str) -> None:
        self._stream, self._size, self._name = stream, size, name

    def read(self, size: int | None = -1) -> bytes:
        left = self._size - self._stream.tell()
        try:
            data = self._stream.read(wanted := left if size is None or size < 0 else min(size, left))
            if len(data) < wanted:
                raise EOFError
        except (zipfile.BadZipFile, zlib.error, EOFError) as error:
            raise _damaged(self._name, error) from error
        return data

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        wanted = min(max(offset + (0, self.tell(), self._size)[whence], 0), self._size)
        if wanted < self.tell():
            self._stream.seek(0)
        while self.tell() < wanted:
            self.read(min(wanted - self.tell(), 1 << 20))
        return wanted

    def tell(self) -> int:
        return self._stream.tell()

    def close(self) -> None:
        self._stream.close()
        super().close()


def _in_any_case(files: dict[str, InputFile], name: str) -> InputFile | None:
    if name in files:
        return files[name]
    return next((file for other, file in files.items() if other.lower() == name.lower()), None)


@lru_cache(maxsize=8)
def _open_zip(archive: ZipArchive) -> tuple[zipfile.ZipFile, dict[str, zipfile.ZipInfo]]:
    """Thousands of members share one reading of the directory, and few archives are open at once."""
    source = archive.source
    try:
        opened = zipfile.ZipFile(archive.stream(), metadata_encoding=archive.encoding)
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise FormatError(f"{source}: not a whole .zip archive: {error}") from error
    except StorageError:
        raise
    except Exception as error:  # each backend has its own
        raise StorageError(f"{source}: {archive.location.cause(error)}") from error
    listed = [member for member in opened.infolist() if not member.filename.endswith(("/", "\\"))]
    members = {member.filename.replace("\\", "/"): member for member in listed}
    if len(members) < len(listed):
        raise FormatError(f"{source}: two members have the same name; unpack the archive first")
    if expands_too_far(source.size, sum(member.file_size for member in listed)):
        raise FormatError(f"{source}: the archive {EXPANDS_TOO_FAR}")
    return opened, members


def close_archives() -> None:
    _open_zip.cache_clear()


def read_at(stream: BinaryIO, offset: int, size: int) -> bytes:
    """Exactly these bytes, which the file's listed size has promised."""
    stream.seek(offset)
    data = stream.read(size)
    if len(data) != size:
        raise OSError("it shrank while it was being read; try again")
    return data
