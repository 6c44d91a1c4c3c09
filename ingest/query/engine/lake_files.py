"""A lake's data files as a file system for DuckDB.

By itself, DuckDB would ask a server about each file again and again, and would not find one that has been
retired since it was listed.
"""

import datetime as dt
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from fsspec.spec import AbstractBufferedFile, AbstractFileSystem

from ingest.lake.catalog.entries import FileEntry
from ingest.lake.errors import MissingFileError
from ingest.lake.files.verification import possible_paths, verify
from ingest.storage.location import Location

PROTOCOL = "ticklake"
_FILE_NAME = re.compile(r"(?P<size>\d+)-(?P<checksum>[0-9a-f]*)/(?P<path>.+)")
_LIST_PATTERN = re.compile(r"list-(?P<number>\d+)/\*")

FileLister = Callable[[int | None], Sequence[str]]
"""Gives the names of some files: the first few, or with None all."""


def file_name(file: FileEntry, verifies: bool = False) -> str:
    """Name a file with its size, so that no request is needed for that. A checksum has it verified."""
    return f"{file.bytes}-{file.checksum if verifies else ''}/{file.path}"


def url(name: str) -> str:
    return f"{PROTOCOL}://{name}"


class LakeFiles(AbstractFileSystem):  # type: ignore[misc]
    """Each read is one request for just those bytes. DuckDB itself gathers them into whole column chunks."""

    protocol = PROTOCOL

    def __init__(self, root: Location, **options: Any) -> None:
        super().__init__(**options)
        self.root = root
        self._verified: set[str] = set()
        self._listers: list[FileLister] = []
        self._most_listed: int | None = None

    def add_list(self, lister: FileLister) -> str:
        """Return a glob that stands for a list of files, so that a view's SQL need not spell them out."""
        self._listers.append(lister)
        return url(f"list-{len(self._listers) - 1}/*")

    @contextmanager
    def listing_only_first_files(self) -> Iterator[None]:
        """Creating a view takes only its columns from its files. DuckDB lists them again for each query."""
        self._most_listed = 1
        try:
            yield
        finally:
            self._most_listed = None

    def glob(self, path: str, **options: Any) -> Sequence[str]:
        name = self._strip_protocol(path)
        match = _LIST_PATTERN.fullmatch(name)
        return self._listers[int(match["number"])](self._most_listed) if match else [name]

    def unstrip_protocol(self, name: str) -> str:
        return url(name)

    def _entry(self, name: str) -> FileEntry:
        match = _FILE_NAME.fullmatch(self._strip_protocol(name))
        if match is None:
            raise FileNotFoundError(name)
        return FileEntry(match["path"], int(match["size"]), match["checksum"], rows=0)

    def info(self, path: str, **options: Any) -> dict[str, Any]:
        return {"name": self._strip_protocol(path), "size": self._entry(path).bytes, "type": "file"}

    def modified(self, path: str) -> dt.datetime:
        return dt.datetime.fromtimestamp(0, dt.UTC)  # Data files never change.

    def _open(self, path: str, mode: str = "rb", **options: Any) -> AbstractBufferedFile:
        file = self._entry(path)
        if file.checksum and file.path not in self._verified:
            verify(self.root, file)
            self._verified.add(file.path)
        return _LakeFile(self, path, cache_type="none", size=file.bytes)


class _LakeFile(AbstractBufferedFile):  # type: ignore[misc]
    def _fetch_range(self, start: int, end: int) -> bytes:
        path = self.path.partition("/")[2]
        for candidate in possible_paths(path):
            with suppress(FileNotFoundError):
                return (self.fs.root / candidate).read_range(start, min(end, self.size))
        raise MissingFileError(path)
