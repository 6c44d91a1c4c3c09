"""What says whether two sources are the same. docs/lake.md defines the fields."""

import json
from collections.abc import Container
from dataclasses import replace
from functools import lru_cache
from itertools import count
from typing import BinaryIO

import numpy as np
import xxhash

from ingest.formats import FORMATS
from ingest.formats.base import Source
from ingest.formats.inputs import InputFile, read_at
from ingest.lake.entries import SourceEntry

FRAME = "frame:"
"""What the URI of a data frame starts with. Its name is its identity, so it is nobody's copy."""
RECOVERED = "recovered:"
"""Before its id, the URI of a source whose path `repair` could not find out."""
_BLOCK = 1 << 20
_HOLE_WORDS = 16
_canonical = json.JSONEncoder(sort_keys=True).encode


def source_id(uri: str, key: str, taken: Container[str] = ()) -> str:
    """From where a source is first found. One that has moved away may still have that place's id."""
    names = (f"{uri}\0{key}" + "\0" * attempt for attempt in count())
    return next(own for name in names if (own := xxhash.xxh3_64_hexdigest(name.encode())) not in taken)


def file_stamp(file: InputFile) -> str:
    return f"{file.size}/{file.version}/"


def stamp(source: Source) -> str | None:
    """What can be compared without reading data."""
    reading = _reading(source.format, FORMATS[source.format].revision, repr(source.settings))
    return source.file.version and file_stamp(source.file) + reading


@lru_cache(maxsize=16)
def _reading(*parts: object) -> str:
    """Thousands of files are mostly read in one way."""
    return xxhash.xxh3_128_hexdigest(_canonical(parts).encode())


def content(entry: SourceEntry) -> tuple[object, ...]:
    """Equal for the same events, whatever the packing and options. A session's date is not in its bytes."""
    key = entry.uri if entry.uri.startswith(FRAME) else entry.key
    return entry.format, key, entry.plain_digest, json.loads(entry.settings).get("date")


def is_an_edition(entry: SourceEntry, of: SourceEntry) -> bool:
    """Whether they are alike in all but their bytes."""
    is_alike = content(replace(entry, digest=of.plain_digest, unpacked_digest=None)) == content(of)
    return is_alike and bool(set(entry.instruments) & set(of.instruments))


class HashedStream:
    """Hashes a file as a reader goes through it, so that it is not read a second time for that."""

    def __init__(self, stream: BinaryIO, size: int, zero_check_from: int | None = None) -> None:
        """From the offset `zero_check_from` on, it also looks for a run of zeros."""
        self._stream, self._size, self._holes_from = stream, size, zero_check_from
        self._hash = xxhash.xxh3_128()
        self._position = self._hashed = 0
        self.hole: int | None = None
        """An offset inside the first run."""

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
            self._take(memoryview(data)[self._hashed - start :])
        return data

    def _catch_up(self, end: int) -> None:
        while self._hashed < end:
            self._take(memoryview(read_at(self._stream, self._hashed, min(_BLOCK, end - self._hashed))))

    def _take(self, data: memoryview) -> None:
        self._hash.update(data)
        if self._holes_from is not None and self.hole is None:
            skip = max(self._holes_from - self._hashed, 0)
            if (found := _zeros_in(data[skip:])) is not None:
                self.hole = self._hashed + skip + found
        self._hashed += len(data)

    def digest(self) -> str:
        self._catch_up(self._size)
        return self._hash.hexdigest()


def _zeros_in(data: memoryview) -> int | None:
    """Looks at one word in 16, and closer only between two that are zero. It finds any run of 264 bytes."""
    words = np.frombuffer(data, np.uint64, len(data) // 8)
    is_zero = words[::_HOLE_WORDS] == 0
    starts = _HOLE_WORDS * np.flatnonzero(is_zero[:-1] & is_zero[1:])
    for step in range(1, _HOLE_WORDS if len(starts) else 0):
        starts = starts[words[starts + step] == 0]
    return 8 * int(starts[0]) if len(starts) else None
