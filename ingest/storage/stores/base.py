"""What ticklake asks of a file system, and how a plain fsspec one does it."""

import os
import posixpath
import secrets
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any, BinaryIO, ClassVar, TypeVar, cast

import fsspec

T = TypeVar("T")
Info = dict[str, Any]
"""`name`, `type` ("file" or "directory"), `size`, and whatever tells one version of a file from the next."""
BLOCK_BYTES = 1 << 20
PAUSES = (0.25, 0.5, 1.0, 2.0)
"""Seconds between tries."""
# An object store buffers this much of each open file. S3 allows 10,000 parts, so files of 80 GB.
_PART_BYTES = 8 << 20
_INHERITED: list[fsspec.AbstractFileSystem] = []
"""Kept, because collecting one would close connections that the parent process still uses."""


def retrying(call: Callable[[], T], is_passing: Callable[[Exception], object]) -> T:
    for pause in PAUSES:
        try:
            return call()
        except Exception as error:
            if not is_passing(error):
                raise
        time.sleep(pause)
    return call()


def draft_beside(path: str) -> str:
    """A hidden, unused name."""
    return posixpath.join(posixpath.dirname(path), f".ticklake-{secrets.token_hex(8)}.tmp")


def stores_of(fs: fsspec.AbstractFileSystem) -> dict[int, "Store"]:
    """By process id. The first is of the process that made the file system."""
    return vars(fs).setdefault("_ticklake", {})


class Store:
    """Any thread may call any method, and no answer is a remembered one.

    What is not there raises FileNotFoundError, and a name that is taken FileExistsError. Any other failure
    raises whatever the backend does.
    """

    extra: ClassVar[str | None] = None
    """ticklake's extra that installs what it needs."""
    options: ClassVar[dict[str, Any]] = {}
    """For its fsspec class, unless the user gives others."""
    is_local = False
    is_object_store = False
    """Where an object appears whole, and can be created only if absent."""
    supports_ranges = True
    """If not, `open` downloads all of one version of a file, so nothing is opened just for a look."""
    holds_lakes = True
    takes_exports = True

    def __init__(self, fs: fsspec.AbstractFileSystem) -> None:
        self._fs, self._renewal = fs, threading.Lock()
        self._is_inherited = bool(stores_of(fs).keys() - {os.getpid()})

    @property
    def fs(self) -> fsspec.AbstractFileSystem:
        """For this process: connections and event loops do not outlive a fork."""
        if self._is_inherited:
            with self._renewal:
                if self._is_inherited:
                    _INHERITED.append(old := self._fs)
                    self._fs = type(old)(*old.storage_args, **old.storage_options, skip_instance_cache=True)
                    stores_of(self._fs)[os.getpid()] = self
                    self._is_inherited = False
        return self._fs

    @classmethod
    def locate(cls, url: str, options: Mapping[str, Any]) -> tuple[fsspec.AbstractFileSystem, str]:
        """The file system that a URL is on, and a path whose last part is the file's name."""
        return fsspec.core.url_to_fs(url, **options)

    @classmethod
    def plain_path(cls, written: str) -> str:
        """A URL's path as `url_of` would most likely spell it, without asking the server."""
        return written

    def path_of(self, url: str) -> str:
        """Of a URL on this server."""
        return self._fs._strip_protocol(url)

    def url_of(self, path: str) -> str:
        """It may hold credentials, and lacks the host where the file system keeps that apart."""
        return self._fs.unstrip_protocol(path)

    def _forget(self, path: str) -> None:
        """Other writers change a lake, so a remembered listing would be wrong."""
        self.fs.invalidate_cache(path)
        self.fs.dircache.clear()

    def info(self, path: str) -> Info:
        self._forget(path)
        return self.fs.info(path)

    def entries(self, folder: str) -> list[Info]:
        """What is directly in a folder, with links followed."""
        self._forget(folder)
        return self.fs.ls(folder, detail=True)

    def names(self, folder: str) -> list[str]:
        paths = (info["name"].rstrip("/") for info in self.entries(folder))
        return [posixpath.basename(path) for path in paths if path != folder]

    def sizes(self, folder: str) -> dict[str, int]:
        """Of every file below a folder, by relative path."""
        self._forget(folder)
        found = self.fs.find(folder, detail=True)
        return {path[len(folder) :].lstrip("/"): info["size"] for path, info in found.items()}

    def modified(self, path: str) -> float:
        self._forget(path)
        return self.fs.modified(path).timestamp()

    def read(self, path: str) -> bytes:
        return self.fs.cat_file(path)

    def read_range(self, path: str, start: int, end: int) -> bytes:
        return self.fs.cat_file(path, start=start, end=end)

    def blocks(self, path: str) -> Iterator[bytes]:
        """All of a file, in as few requests as may be."""
        with self.open(path) as stream:
            yield from iter(lambda: stream.read(BLOCK_BYTES), b"")

    def open(self, path: str) -> BinaryIO:
        """To read and seek in."""
        return self.fs.open(path, "rb", block_size=_PART_BYTES)

    def fetch(self, path: str, start: int, end: int, into: BinaryIO) -> tuple[int, int]:
        """Copy at least these bytes to the same place in a local file, and say which were copied."""
        into.seek(start)
        return start, start + into.write(self.read_range(path, start, end))

    def create(self, path: str) -> BinaryIO:
        """Open for writing, making the folders on the way. End with `finish`."""
        return self.fs.open(path, "wb", block_size=_PART_BYTES)

    def finish(self, file: BinaryIO) -> None:
        """Close a file from `create`, with its bytes safe."""
        file.close()

    def sync(self, path: str) -> None:
        """Make a file's bytes, or a folder's entries, outlast a power cut."""

    def overwrite(self, path: str, data: bytes) -> None:
        """So that a reader sees the old bytes or the new."""
        self.fs.pipe_file(path, data)

    def write_new(self, path: str, data: bytes) -> bool:
        """Create a file, whole, if its name is free. False if that could not be done in one step."""
        self._forget(path)
        self.fs.pipe_file(path, data, mode="create")
        return self.is_object_store

    def upload(self, local: str, path: str, force: bool) -> None:
        """A local file, which shows only once it is whole."""
        if not force and self.exists(path):
            raise FileExistsError(path)
        draft = draft_beside(path)
        try:
            self._put(local, draft)
            self.move(draft, path)
        except BaseException:
            with suppress(Exception):
                self.delete(draft)
            raise

    def _put(self, local: str, path: str) -> None:
        self.fs.makedirs(posixpath.dirname(path), exist_ok=True)
        self.fs.put_file(local, path)

    def copy(self, path: str, to: str) -> None:
        """Of a file that is never changed."""
        self.fs.cp_file(path, to)

    def move(self, path: str, to: str) -> None:
        """If it is cut off, the file is at one of the two places, or at both."""
        self.copy(path, to)
        with suppress(FileNotFoundError):
            self.delete(path)

    def delete(self, path: str) -> None:
        self.fs.rm_file(path)

    def remove_folder(self, path: str) -> None:
        """Fails unless it is empty. Where folders are only prefixes, there is nothing to do."""

    def exists(self, path: str) -> bool:
        with suppress(FileNotFoundError):
            return bool(self.info(path))
        return False


class WholeFiles(Store):
    """A server that is asked for one folder, or one whole file, at a time."""

    supports_ranges = holds_lakes = False

    def download(self, path: str, into: BinaryIO) -> None:
        """From the start of `into`, which then has just the file."""
        raise NotImplementedError

    def open(self, path: str) -> BinaryIO:
        file = cast(BinaryIO, tempfile.TemporaryFile(prefix="ticklake-"))  # noqa: SIM115
        try:
            self.download(path, file)
            file.seek(0)
        except BaseException:
            file.close()
            raise
        return file

    def fetch(self, path: str, start: int, end: int, into: BinaryIO) -> tuple[int, int]:
        self.download(path, into)
        return 0, into.tell()

    def read(self, path: str) -> bytes:
        return b"".join(self.blocks(path))

    def sizes(self, folder: str) -> dict[str, int]:
        if (own := self.info(folder))["type"] != "directory":
            return {"": own["size"]}
        found: dict[str, int] = {}
        for info in self.entries(folder):
            below = self.sizes(info["name"]) if info["type"] == "directory" else {"": info["size"]}
            name = posixpath.basename(info["name"])
            found |= {f"{name}/{path}".rstrip("/"): size for path, size in below.items()}
        return found
