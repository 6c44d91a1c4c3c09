"""What says whether two sources are the same: ids, fingerprints and digests."""

import json
from collections.abc import Container, Sequence
from itertools import count
from typing import BinaryIO, NamedTuple

import numpy as np
import xxhash

from ingest.formats.inputs import InputFile, read_at
from ingest.lake.catalog.entries import FRAME_SCHEME, Segment, SourceEntry

_BLOCK_BYTES = 1 << 20
_ZERO_RUN_WORDS = 16


def make_source_id(uri: str, key: str, taken: Container[str] = ()) -> str:
    """Return an id from where a source is first found. One that has moved away may still have that id."""
    names = (f"{uri}\0{key}" + "\0" * attempt for attempt in count())
    ids = (xxhash.xxh3_64_hexdigest(name.encode()) for name in names)
    return next(source_id for source_id in ids if source_id not in taken)


def fingerprint(file: InputFile) -> str | None:
    """Return what tells, with no reading, that a file has not changed. Not every file has such a thing."""
    return None if file.version is None else f"{file.size}/{file.version}"


class Content(NamedTuple):
    """It is equal for the same events, whatever the packing and the options."""

    format: str
    key: str
    plain_digest: str
    session_date: str | None
    """A .qrsdp session's date is not in its bytes."""


def content_of(source: SourceEntry) -> Content:
    key = source.uri if source.uri.startswith(FRAME_SCHEME) else source.key
    return Content(source.format, key, source.plain_digest, json.loads(source.settings).get("date"))


def path_settings(source: SourceEntry) -> dict[str, object]:
    """Return what a table's name pattern or select took from its path."""
    settings = json.loads(source.settings)
    return {key: settings[key] for key in ("path_fields", "filename") if key in settings}


def series_and_span(segments: Sequence[Segment]) -> tuple[object, ...]:
    """Return what tells two readings of the same bytes apart, besides their symbols."""
    kinds = {(segment.partition.timeframe, segment.partition.basis) for segment in segments}
    first_ns = min((segment.first_ns for segment in segments), default=None)
    last_ns = max((segment.last_ns for segment in segments), default=None)
    return kinds, first_ns, last_ns


def differ_only_in_bytes(first: SourceEntry, second: SourceEntry) -> bool:
    """Tell whether two entries could be versions of one source."""
    is_alike = content_of(first)._replace(plain_digest=second.plain_digest) == content_of(second)
    return is_alike and not set(first.instruments).isdisjoint(second.instruments)


class HashedStream:
    """Hashes a file as a reader goes through it, so that it is not read a second time for that."""

    def __init__(self, stream: BinaryIO, size: int, zero_check_from: int | None = None) -> None:
        """From the offset `zero_check_from` on, it also looks for a run of zeros."""
        self._stream = stream
        self._size = size
        self._zero_check_from = zero_check_from
        self._hash = xxhash.xxh3_128()
        self._position = 0
        self._hashed_until = 0
        self.zero_run_at: int | None = None
        """An offset inside the first run of zeros."""

    def seek(self, offset: int) -> None:
        self._position = offset

    def tell(self) -> int:
        return self._position

    def read(self, size: int) -> bytes:
        start = min(self._position, self._size)
        self._hash_until(start)
        data = read_at(self._stream, start, min(size, self._size - start))
        self._position = start + len(data)
        if self._position > self._hashed_until:
            self._hash_next(memoryview(data)[self._hashed_until - start :])
        return data

    def digest(self) -> str:
        self._hash_until(self._size)
        return self._hash.hexdigest()

    def _hash_until(self, end: int) -> None:
        """Hash the bytes that the reader has skipped."""
        while self._hashed_until < end:
            size = min(_BLOCK_BYTES, end - self._hashed_until)
            self._hash_next(memoryview(read_at(self._stream, self._hashed_until, size)))

    def _hash_next(self, data: memoryview) -> None:
        self._hash.update(data)
        if self._zero_check_from is not None and self.zero_run_at is None:
            skipped = max(self._zero_check_from - self._hashed_until, 0)
            offset = _find_zero_run(data[skipped:])
            if offset is not None:
                self.zero_run_at = self._hashed_until + skipped + offset
        self._hashed_until += len(data)


def _find_zero_run(data: memoryview) -> int | None:
    """Find any run of 264 zero bytes. It looks at one word in 16, and closer only between two zeros."""
    words = np.frombuffer(data, np.uint64, len(data) // 8)
    is_zero = words[::_ZERO_RUN_WORDS] == 0
    starts = _ZERO_RUN_WORDS * np.flatnonzero(is_zero[:-1] & is_zero[1:])
    for step in range(1, _ZERO_RUN_WORDS):
        if not len(starts):
            break
        starts = starts[words[starts + step] == 0]
    return 8 * int(starts[0]) if len(starts) else None
