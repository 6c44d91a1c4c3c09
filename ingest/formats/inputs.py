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
# Flag bits of a .zip's member.
_ENCRYPTED = 0x1
_UTF8_NAME = 0x800
_SKIP_BYTES = 1 << 20
# The names under which file systems list something that changes with a file's content, the best first.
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
_DOS_PAGES = {
    "cp1250": "cp852",
    "cp1251": "cp866",
    "cp1252": "cp437",
    "cp1253": "cp737",
    "cp1254": "cp857",
    "cp1255": "cp862",
    "cp1256": "cp720",
    "cp1257": "cp775",
}
_ZIP_DEFAULT_ENCODING = "cp437"


def expands_too_far(packed: int, unpacked: int) -> bool:
    """Return whether these sizes, in bytes, are those of a decompression bomb."""
    return unpacked > max(FREE_EXPANSION_BYTES, packed * MAX_EXPANSION)


@dataclass(slots=True, eq=False)
class InputFile:
    """A file on a file system, or a member of a .zip, as it was when it was listed."""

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
        """The URI as lake format version 1 spelled it."""
        path = self.tree.with_no_codepage(self.path) if isinstance(self.tree, ZipArchive) else self.path
        uri = self.uri if path == self.path else self.tree.uri(path)
        return self.tree.location.legacy_uri(uri)

    def refreshed(self) -> "InputFile":
        """Return the file with its present size and version.

        A member of an archive stays as it was listed, since its CRC is checked. So does a file that is
        downloaded in one piece.
        """
        if isinstance(self.tree, ZipArchive) or not self.tree.location.store.supports_ranges:
            return self
        info = self.tree.at(self.path).info()
        if info is None:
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
        """Open the file. An OSError inside the block becomes a StorageError that names it."""
        try:
            with self.tree.open(self.path) as stream:
                if self.is_downloaded and _size_of(stream) != self.size:
                    raise OSError("it is not of the size that its server listed; try again")
                yield stream
        except OSError as error:
            raise StorageError(f"{self}: {self.tree.location.cause(error)}") from error

    def head(self, size: int) -> bytes:
        """Return the file's first bytes, by which its format is recognised."""
        if self.size and isinstance(self.tree, FileTree) and not self.tree.location.is_local:
            with suppress(FileNotFoundError):  # opening it would fetch a whole block
                return self.tree.at(self.path).read_range(0, min(size, self.size))
        with self.open() as stream:
            return stream.read(size)

    def read(self) -> bytes:
        """Return all of a small file, such as a master or a manifest."""
        if self.size > MAX_SIDE_FILE_BYTES:
            raise FormatError(f"{self}: larger than the limit of {MAX_SIDE_FILE_BYTES >> 20} MiB")
        with self.open() as stream:
            return stream.read(self.size)


@dataclass(eq=False)
class FileTree:
    """The files of one file system. Listings are remembered, so make a new one for each job."""

    location: Location
    _listings: dict[str, dict[str, InputFile]] = field(default_factory=dict)
    _subfolders: dict[str, list[str]] = field(default_factory=dict)
    memo: dict[Any, Any] = field(default_factory=dict)
    """A cache in which a format may keep what it has parsed, such as manifests."""

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave the listings behind when a file is sent to a worker."""
        return FileTree, (self.location,)

    def at(self, path: str) -> Location:
        return self.location.at(path)

    @cached_property
    def _working_folder(self) -> str:
        return os.getcwd().replace(os.sep, "/") + "/"

    def show(self, path: str) -> str:
        """Return a path as messages show it."""
        return path.removeprefix(self._working_folder) if self.location.is_local else self.uri(path)

    def uri(self, path: str) -> str:
        return local_uri(path) if self.location.is_local else self.at(path).uri

    def open(self, path: str) -> BinaryIO:
        return self.at(path).open()

    def file(self, path: str, info: dict[str, Any]) -> InputFile:
        """Return the file that an fsspec listing or `info` describes."""
        version = next((str(info[name]) for name in _VERSION_FIELDS if name in info), None)
        created = info.get("created")
        if isinstance(created, dt.datetime) and version == str(created):
            version = str(created.timestamp())  # as the same file system's listings have it
        if info.get("size") is None:
            raise StorageError(f"{self.show(path)}: its size is not known; download it first")
        return InputFile(self, path, info["size"], version)

    def find(self, path: str) -> InputFile | None:
        """Return the file at a path, if any. Letter case is ignored once its folder has been listed."""
        folder, name = posixpath.split(path)
        if folder in self._listings:
            return _find_in_any_case(self._listings[folder], name)
        info = self.at(path).info() if folder else None
        return self.file(path, info) if info and info["type"] == "file" else None

    def files(self, folder: str) -> dict[str, InputFile]:
        """Return the files directly in a folder, by name."""
        if folder not in self._listings:
            self._list(folder)
        return self._listings[folder]

    def subfolders(self, folder: str) -> list[str]:
        """Return the paths of the folders directly in a folder."""
        if folder not in self._listings:
            self._list(folder)
        return self._subfolders[folder]

    def _list(self, folder: str) -> None:
        files = {}
        subfolders = []
        for info in self.at(folder).entries():
            path = info["name"].rstrip("/")
            if path == folder:  # some stores list a folder inside itself
                continue
            if info["type"] == "directory":
                subfolders.append(path)
            elif info["type"] == "file":
                file = self.file(path, info)
                files[file.name] = file
        self._subfolders[folder] = sorted(subfolders)
        self._listings[folder] = dict(sorted(files.items()))


@dataclass(eq=False)
class ZipArchive:
    """The members of a .zip, read in place. A member's name is never used as a path on disk."""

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
        """The encoding of the members' names that are not marked as UTF-8."""
        codepage = codecs.lookup(self.codepage or _ZIP_DEFAULT_ENCODING).name
        return _DOS_PAGES.get(codepage, codepage)

    @cached_property
    def _download(self) -> Download:
        return Download(self.location.store, self.source.path, self.source.size)

    def stream(self) -> BinaryIO:
        """Open the archive itself."""
        return self.source.tree.open(self.source.path) if self.location.is_local else self._download.open()

    def with_no_codepage(self, path: str) -> str:
        """Return a member's path as it would be read without the `codepage` option."""
        if path.isascii() or _open_zip(self).members[path].flag_bits & _UTF8_NAME:
            return path
        return path.encode(self.encoding).decode(_ZIP_DEFAULT_ENCODING)

    def show(self, path: str) -> str:
        return f"{self._display_name}!/{path}"

    @cached_property
    def _display_name(self) -> str:
        return str(self.source)

    @cached_property
    def _uri(self) -> str:
        return self.source.uri

    def uri(self, path: str) -> str:
        return f"{self._uri}!/{quote(path)}"

    def open(self, path: str) -> BinaryIO:
        opened = _open_zip(self)
        member = opened.members[path]
        if member.flag_bits & _ENCRYPTED:
            raise FormatError(f"{self.show(path)}: it is encrypted; unpack the archive first")
        # Python puts no bound on what one read of a bzip2 or LZMA member expands to.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise FormatError(f"{self.show(path)}: only deflate is read in a .zip; unpack the archive first")
        if expands_too_far(member.compress_size, member.file_size):
            raise FormatError(f"{self.show(path)}: it {EXPANDS_TOO_FAR}")
        try:
            return cast(
                BinaryIO, _MemberStream(opened.zip_file.open(member), member.file_size, self.show(path))
            )
        except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
            raise _damaged_archive(self.show(path), error) from error

    @cached_property
    def folders(self) -> dict[str, dict[str, InputFile]]:
        """Every member, by its folder and then its name."""
        folders: dict[str, dict[str, InputFile]] = {}
        for path, member in sorted(_open_zip(self).members.items()):
            file = InputFile(self, path, member.file_size, f"{member.CRC:x}")
            folders.setdefault(file.folder, {})[file.name] = file
        return folders

    def files(self, folder: str) -> dict[str, InputFile]:
        return self.folders.get(folder, {})

    def find(self, path: str) -> InputFile | None:
        folder, name = posixpath.split(path)
        return _find_in_any_case(self.files(folder), name)

    def find_in_any_encoding(self, path: str) -> InputFile | None:
        """Return the member whose name was read with a code page that is no longer known."""
        spellings = [path]
        for encoding in (*_DOS_PAGES.values(), "utf-8"):
            spellings.append(path.encode(encoding, "replace").decode(_ZIP_DEFAULT_ENCODING))
        for spelling in spellings:
            file = self.find(spelling)
            if file:
                return file
        return None


def _damaged_archive(name: str, error: Exception) -> FormatError:
    return FormatError(f"{name}: the archive is damaged: {str(error) or 'it ends early'}")


class _MemberStream(io.BufferedIOBase):
    """A member's bytes, checked against its size. Python lets one end before the size that is listed."""

    def __init__(self, stream: IO[bytes], size: int, name: str) -> None:
        self._stream = stream
        self._size = size
        self._name = name

    def read(self, size: int | None = -1) -> bytes:
        remaining = self._size - self._stream.tell()
        expected = remaining if size is None or size < 0 else min(size, remaining)
        try:
            data = self._stream.read(expected)
            if len(data) < expected:
                raise EOFError
        except (zipfile.BadZipFile, zlib.error, EOFError) as error:
            raise _damaged_archive(self._name, error) from error
        return data

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        """Move by reading, so that what is passed over is checked too."""
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self.tell(), os.SEEK_END: self._size}
        position = min(max(origins[whence] + offset, 0), self._size)
        if position < self.tell():
            self._stream.seek(0)
        while self.tell() < position:
            self.read(min(position - self.tell(), _SKIP_BYTES))
        return position

    def tell(self) -> int:
        return self._stream.tell()

    def close(self) -> None:
        self._stream.close()
        super().close()


def _find_in_any_case(files: dict[str, InputFile], name: str) -> InputFile | None:
    if name in files:
        return files[name]
    return next((file for file in files.values() if file.name.lower() == name.lower()), None)


def _size_of(stream: BinaryIO) -> int:
    size = stream.seek(0, os.SEEK_END)
    stream.seek(0)
    return size


@dataclass(frozen=True)
class _OpenZip:
    zip_file: zipfile.ZipFile
    members: dict[str, zipfile.ZipInfo]
    """By path, with forward slashes. Folders are left out."""


@lru_cache(maxsize=8)
def _open_zip(archive: ZipArchive) -> _OpenZip:
    """Open an archive and check its directory.

    Through the cache, thousands of members share one reading of it, and few archives are open at once.
    """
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
    return _OpenZip(opened, members)


def close_archives() -> None:
    """Let go of the archives that are kept open, which closes them."""
    _open_zip.cache_clear()


def read_at(stream: BinaryIO, offset: int, size: int) -> bytes:
    """Return exactly `size` bytes from an offset. The file's listed size must have promised them."""
    stream.seek(offset)
    data = stream.read(size)
    if len(data) != size:
        raise OSError("it shrank while it was being read; try again")
    return data
