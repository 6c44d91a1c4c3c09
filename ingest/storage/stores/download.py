"""A remote file that is read in parts, again and again, and of which no byte is downloaded twice."""

import io
import os
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO

from ingest.common.errors import StorageError
from ingest.storage.location import Location
from ingest.storage.stores.base import Store

_BLOCK_BYTES = 1 << 17
_MAX_BLOCKS_PER_REQUEST = 64
_READ_AHEAD_GROWTH = 4
_MISSING, _PRESENT = b"\0", b"\1"


class Download:
    """Caches a remote file's blocks in a temporary file, which is open only while it is read."""

    def __init__(self, store: Store, path: str, size: int) -> None:
        self.size = size
        self._store = store
        self._path = path
        descriptor, self._cache_path = tempfile.mkstemp(prefix="ticklake-")
        os.close(descriptor)
        weakref.finalize(self, _remove_quietly, self._cache_path)
        self._block_states = bytearray(_MISSING * _blocks_to_cover(size))
        self._lock = threading.Lock()
        self._end_of_last_request = -1  # in blocks
        self._read_ahead_blocks = 1

    def open(self) -> io.BufferedReader:
        """Return a stream over the file, with a position of its own."""
        with self._naming_errors():
            self._store.raise_listing_error(self._path)
        return io.BufferedReader(_Stream(self))

    @contextmanager
    def _naming_errors(self) -> Iterator[None]:
        """Turn any failure into a StorageError. zipfile would take an OSError for a damaged archive."""
        try:
            yield
        except StorageError:
            raise
        except Exception as error:
            location = Location(self._store.fs, self._path)
            raise StorageError(f"{location}: {location.cause(error)}") from error

    def read(self, start: int, end: int) -> bytes:
        """Return these bytes of the file, after downloading those that are not here yet."""
        start_block, end_block = start // _BLOCK_BYTES, _blocks_to_cover(end)
        with self._naming_errors(), self._lock, open(self._cache_path, "r+b") as cache:
            while True:
                first_missing = self._block_states.find(_MISSING, start_block, end_block)
                if first_missing < 0:
                    break
                self._fetch_blocks(first_missing, self._plan_request(first_missing, end_block), cache)
            cache.seek(start)
            return cache.read(end - start)

    def _plan_request(self, start_block: int, needed_end_block: int) -> int:
        """Return the block before which a request ends. Reading straight on makes each request longer."""
        if start_block == self._end_of_last_request:
            grown = _READ_AHEAD_GROWTH * self._read_ahead_blocks
            self._read_ahead_blocks = min(grown, _MAX_BLOCKS_PER_REQUEST)
        else:
            self._read_ahead_blocks = 1
        end_block = max(start_block + self._read_ahead_blocks, needed_end_block)
        end_block = min(end_block, start_block + _MAX_BLOCKS_PER_REQUEST, len(self._block_states))
        first_present = self._block_states.find(_PRESENT, start_block, end_block)
        if first_present >= 0:
            end_block = first_present
        self._end_of_last_request = end_block
        return end_block

    def _fetch_blocks(self, start_block: int, end_block: int, cache: BinaryIO) -> None:
        """Download some blocks, and note all that arrived. A server with no ranges sends the whole file."""
        start = start_block * _BLOCK_BYTES
        end = min(end_block * _BLOCK_BYTES, self.size)
        copied = self._store.fetch(self._path, start, end, cache)
        if copied.start > start or not end <= copied.end <= self.size:
            raise OSError("it changed while it was being read; try again")
        # Only whole blocks count, but the file's last block is whole though it is short.
        first_whole = _blocks_to_cover(copied.start)
        end_of_whole = len(self._block_states) if copied.end == self.size else copied.end // _BLOCK_BYTES
        self._block_states[first_whole:end_of_whole] = _PRESENT * (end_of_whole - first_whole)


def _blocks_to_cover(size: int) -> int:
    """Return the number of blocks that hold so many bytes."""
    return (size + _BLOCK_BYTES - 1) // _BLOCK_BYTES


def _remove_quietly(path: str) -> None:
    with suppress(OSError):
        os.remove(path)


class _Stream(io.RawIOBase):
    """A file object over a `Download`."""

    def __init__(self, download: Download) -> None:
        self._download = download
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._download.size}
        position = origins[whence] + offset
        if position < 0:
            raise OSError("a seek before the start")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        end = min(self._position + len(buffer), self._download.size)
        if end <= self._position:
            return 0
        data = self._download.read(self._position, end)
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)
