"""What ticklake asks of a file system, and how a plain fsspec one does it."""

import os
import posixpath
import secrets
import tempfile
import threading
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, BinaryIO, ClassVar, NamedTuple, cast

import fsspec

Info = dict[str, Any]
"""Describes a file or folder as fsspec does.

It has `name`, which is the whole path; `type`, "file" or "directory"; `size`; and whatever tells one version
of a file from the next.
"""
BLOCK_BYTES = 1 << 20
# An object store buffers this much of each open file. S3 allows 10,000 parts, so files of 80 GB.
_PART_BYTES = 8 << 20
_INHERITED_FILE_SYSTEMS: list[fsspec.AbstractFileSystem] = []
"""Kept after a fork, because collecting one would close connections that the parent process still uses."""


class ByteRange(NamedTuple):
    """The bytes of a file from `start` up to, but not including, `end`."""

    start: int
    end: int


def file_info(path: str, size: int | None) -> Info:
    """Describe a file of which no more than the size is known."""
    return {"name": path, "type": "file", "size": size}


def folder_info(path: str) -> Info:
    """Describe a folder."""
    return {"name": path, "type": "directory", "size": 0}


def draft_beside(path: str) -> str:
    """Return a hidden, unused name in the same folder as a path."""
    return posixpath.join(posixpath.dirname(path), f".ticklake-{secrets.token_hex(8)}.tmp")


def stores_by_process(fs: fsspec.AbstractFileSystem) -> dict[int, "Store"]:
    """Return the stores of a file system object by process id. They are kept on that object."""
    return vars(fs).setdefault("_ticklake", {})


class Store:
    """The operations on one file system, done through fsspec. A subclass overrides what its kind needs.

    Any thread may call any method, and no answer comes from a cache. What is not there raises
    FileNotFoundError, and a name that is taken FileExistsError. Any other failure raises whatever the backend
    does.
    """

    extra: ClassVar[str | None] = None
    """The extra of ticklake that installs the backend."""
    default_options: ClassVar[dict[str, Any]] = {}
    """The storage options that hold unless the user gives others."""
    is_local = False
    is_object_store = False
    """Whether an object appears whole, and can be created on condition that it is absent."""
    supports_ranges = True
    """If not, `open` downloads all of one version of a file, so nothing is opened just for a look."""
    deletes_in_bulk = False
    """Whether `delete_all` takes fewer requests than there are files."""
    holds_lakes = True
    takes_exports = True

    def __init__(self, fs: fsspec.AbstractFileSystem) -> None:
        self._fs = fs
        self._is_inherited = any(process_id != os.getpid() for process_id in list(stores_by_process(fs)))
        self._renewal_lock = threading.Lock()

    @property
    def fs(self) -> fsspec.AbstractFileSystem:
        """The file system to send requests through. `_fs` will do only for spelling paths."""
        if self._is_inherited:
            with self._renewal_lock:
                if self._is_inherited:
                    self._renew_file_system()
        return self._fs

    def _renew_file_system(self) -> None:
        """Replace the parent's file system, since connections and event loops do not outlive a fork."""
        inherited = self._fs
        _INHERITED_FILE_SYSTEMS.append(inherited)
        self._fs = type(inherited)(
            *inherited.storage_args, **inherited.storage_options, skip_instance_cache=True
        )
        stores_by_process(self._fs)[os.getpid()] = self
        self._is_inherited = False

    # URLs and paths

    @classmethod
    def locate(cls, url: str, options: Mapping[str, Any]) -> tuple[fsspec.AbstractFileSystem, str]:
        """Return the file system that a URL is on, and a path whose last part is the file's name."""
        return fsspec.core.url_to_fs(url, **options)

    @classmethod
    def plain_path(cls, written: str) -> str:
        """Spell a URL's path as `url_of` most likely would, without asking the server."""
        return written

    def path_of(self, url: str) -> str:
        """Return the path of a URL on this server."""
        return self._fs._strip_protocol(url)

    def url_of(self, path: str) -> str:
        """Return a path's URL. It may hold credentials, and lacks the host if the file system keeps that."""
        return self._fs.unstrip_protocol(path)

    # Listing

    def _clear_cache(self, path: str) -> None:
        """Drop the listings that fsspec remembers, since other writers may have changed the lake."""
        self.fs.invalidate_cache(path)
        self.fs.dircache.clear()

    def info(self, path: str) -> Info:
        """Describe a file or folder."""
        self._clear_cache(path)
        return self.fs.info(path)

    def exists(self, path: str) -> bool:
        """Tell whether there is a file or folder at a path."""
        with suppress(FileNotFoundError):
            return bool(self.info(path))
        return False

    def entries(self, folder: str) -> list[Info]:
        """Describe what is directly in a folder, with links followed."""
        self._clear_cache(folder)
        return self.fs.ls(folder, detail=True)

    def raise_listing_error(self, path: str) -> None:
        """Raise the error, if any, that kept `entries` from learning a file's size, which it gave as 0."""

    def names(self, folder: str) -> list[str]:
        """Return the names of what is directly in a folder."""
        paths = (entry["name"].rstrip("/") for entry in self.entries(folder))
        return [posixpath.basename(path) for path in paths if path != folder]

    def sizes(self, folder: str) -> dict[str, int]:
        """Return the size of every file below a folder, by relative path."""
        self._clear_cache(folder)
        info_by_path = self.fs.find(folder, detail=True)
        return {path[len(folder) :].lstrip("/"): info["size"] for path, info in info_by_path.items()}

    def modified(self, path: str) -> float:
        """Return when a file was last written, in seconds since 1970."""
        self._clear_cache(path)
        return self.fs.modified(path).timestamp()

    # Reading

    def read(self, path: str) -> bytes:
        """Return a whole file."""
        return self.fs.cat_file(path)

    def read_range(self, path: str, start: int, end: int) -> bytes:
        """Return a file's bytes from `start` up to, but not including, `end`."""
        return self.fs.cat_file(path, start=start, end=end)

    def blocks(self, path: str) -> Iterator[bytes]:
        """Yield a whole file a block at a time, with as few requests as may be."""
        with self.open(path) as stream:
            yield from iter(lambda: stream.read(BLOCK_BYTES), b"")

    def open(self, path: str) -> BinaryIO:
        """Open a file for reading and seeking."""
        return self.fs.open(path, "rb", block_size=_PART_BYTES)

    def fetch(self, path: str, start: int, end: int, into: BinaryIO) -> ByteRange:
        """Copy at least these bytes to the same place in a local file, and return which were copied."""
        into.seek(start)
        length = into.write(self.read_range(path, start, end))
        return ByteRange(start, start + length)

    # Writing

    def create(self, path: str) -> BinaryIO:
        """Open a file for writing, making the folders on the way. Close it with `finish`."""
        return self.fs.open(path, "wb", block_size=_PART_BYTES)

    def finish(self, file: BinaryIO) -> None:
        """Close a file from `create`, and return once its bytes are safely stored."""
        file.close()

    def sync(self, path: str) -> None:
        """Make a file's bytes, or a folder's entries, outlast a power cut. A server sees to that itself."""

    def overwrite(self, path: str, data: bytes) -> None:
        """Write a file so that a reader sees either the old bytes or the new."""
        self.fs.pipe_file(path, data)

    def write_new(self, path: str, data: bytes) -> bool:
        """Create a whole file if its name is free. Return False if that could not be done atomically."""
        self._clear_cache(path)
        self.fs.pipe_file(path, data, mode="create")
        return self.is_object_store

    def upload(self, local: str, path: str, force: bool) -> None:
        """Copy a local file to a path, where it shows only once it is whole. Only `force` replaces a file."""
        if not force and self.exists(path):
            raise FileExistsError(path)
        draft = draft_beside(path)
        try:
            self._put_file(local, draft)
            self.move(draft, path)
        except BaseException:
            with suppress(Exception):
                self.delete(draft)
            raise

    def _put_file(self, local: str, path: str) -> None:
        """Copy a local file straight to a path, making the folders on the way."""
        self.fs.makedirs(posixpath.dirname(path), exist_ok=True)
        self.fs.put_file(local, path)

    def copy(self, path: str, to: str) -> None:
        """Copy a file that is never changed in place, so that the two may share their bytes."""
        self.fs.cp_file(path, to)

    def move(self, path: str, to: str) -> None:
        """Move a file. If that is cut off, the file is at one of the two places, or at both."""
        self.copy(path, to)
        with suppress(FileNotFoundError):
            self.delete(path)

    def delete(self, path: str) -> None:
        """Delete a file."""
        self.fs.rm_file(path)

    def delete_all(self, paths: list[str]) -> None:
        """Delete files, of which some may not exist."""
        for path in paths:
            with suppress(FileNotFoundError):
                self.delete(path)

    def remove_folder(self, path: str) -> None:
        """Remove a folder, which must be empty. Where folders are only prefixes, there is nothing to do."""


class WholeFileStore(Store):
    """A server that is asked for one folder, or one whole file, at a time: the web, FTP and SFTP."""

    supports_ranges = False
    holds_lakes = False

    def download(self, path: str, into: BinaryIO) -> None:
        """Replace all that a local file holds with a whole remote file, and leave its position at the end."""
        raise NotImplementedError

    def open(self, path: str) -> BinaryIO:
        """Download a file into a temporary one, and return that."""
        file = cast(BinaryIO, tempfile.TemporaryFile(prefix="ticklake-"))  # noqa: SIM115
        try:
            self.download(path, file)
            file.seek(0)
        except BaseException:
            file.close()
            raise
        return file

    def fetch(self, path: str, start: int, end: int, into: BinaryIO) -> ByteRange:
        """Copy the whole file, whichever bytes were asked for."""
        self.download(path, into)
        return ByteRange(0, into.tell())

    def read(self, path: str) -> bytes:
        return b"".join(self.blocks(path))

    def sizes(self, folder: str) -> dict[str, int]:
        """List each folder in turn. If the path is a file, its relative path is "", as fsspec has it."""
        info = self.info(folder)
        if info["type"] != "directory":
            return {"": info["size"]}
        sizes = {}
        for entry in self.entries(folder):
            name = posixpath.basename(entry["name"])
            if entry["type"] == "directory":
                for relative, size in self.sizes(entry["name"]).items():
                    sizes[f"{name}/{relative}".rstrip("/")] = size
            else:
                sizes[name] = entry["size"]
        return sizes
