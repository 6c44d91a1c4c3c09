"""The hashes that say whether two sources are the same. docs/lake.md defines them."""

import json
from functools import lru_cache
from typing import Any, BinaryIO

import xxhash

from ingest.formats import FORMATS
from ingest.formats.base import Source
from ingest.formats.inputs import InputFile, read_at
from ingest.lake.entries import FileEntry

_BLOCK = 1 << 20
_canonical = json.JSONEncoder(sort_keys=True).encode


def _hash(*parts: Any) -> str:
    return xxhash.xxh3_128_hexdigest(_canonical(parts).encode())


def source_id(uri: str, key: str) -> str:
    return xxhash.xxh3_64_hexdigest(f"{uri}\0{key}".encode())


def file_stamp(file: InputFile) -> str:
    return f"{file.size}/{file.version}/"


def stamp(source: Source) -> str | None:
    """What can be compared without reading data."""
    reading = _reading(source.format, FORMATS[source.format].revision, repr(source.settings))
    return source.file.version and file_stamp(source.file) + reading


@lru_cache(maxsize=16)
def _reading(*parts: object) -> str:
    """Thousands of files are mostly read in one way."""
    return _hash(*parts)


def fingerprint(source: Source, digest: str) -> str:
    return _hash(source.format, FORMATS[source.format].revision, source.settings, digest)


def content(source: Source, digest: str, files: list[FileEntry]) -> str:
    """Equal for copies: the same bytes, read as the same instruments and times."""
    spans = {_canonical([f.instrument, f.timeframe, f.first_ns, f.last_ns]) for f in files}
    return _hash(source.format, digest, sorted(spans) or source.settings)


class HashedStream:
    """Hashes a file as a reader goes through it, so that it is not read a second time for that."""

    def __init__(self, stream: BinaryIO, size: int) -> None:
        self._stream, self._size = stream, size
        self._hash = xxhash.xxh3_128()
        self._position = self._hashed = 0

    def seek(self, offset: int) -> None:
        self._position = offset

    def tell(self) -> int:
        return self._position

    def read(self, size: int) -> bytes:
        start = min(self._position, self._size)
        self._catch_up(start)
        data = read_at(self._stream, start, min(size, self._size - start))
        self._position = start + len(data)
        if self._position > self._hashed:
            self._hash.update(memoryview(data)[self._hashed - start :])
            self._hashed = self._position
        return data

    def _catch_up(self, end: int) -> None:
        while self._hashed < end:
            size = min(_BLOCK, end - self._hashed)
            self._hash.update(read_at(self._stream, self._hashed, size))
            self._hashed += size

    def digest(self) -> str:
        self._catch_up(self._size)
        return self._hash.hexdigest()
