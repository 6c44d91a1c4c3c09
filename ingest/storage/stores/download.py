"""A remote file that is read in parts, again and again, and of which no byte is downloaded twice."""

import io
import os
import tempfile
import threading
import weakref
from contextlib import suppress
from typing import Any

from ingest.storage.stores.base import Store

_BLOCK = 1 << 17
_MOST_BLOCKS = 64


class Download:
    """Its bytes wait in a temporary file, which is open only while it is read."""

    def __init__(self, store: Store, path: str, size: int) -> None:
        self._store, self._path, self.size = store, path, size
        handle, self._copy = tempfile.mkstemp(prefix="ticklake-")
        os.close(handle)
        weakref.finalize(self, _remove, self._copy)
        self._has = bytearray(-(-size // _BLOCK))
        self._lock, self._next, self._ahead = threading.Lock(), -1, 1

    def read(self, start: int, end: int) -> bytes:
        with self._lock, open(self._copy, "r+b") as copy:
            while (block := self._has.find(0, start // _BLOCK, -(-end // _BLOCK))) >= 0:
                self._ahead = min(4 * self._ahead, _MOST_BLOCKS) if block == self._next else 1
                self._next = min(
                    max(block + self._ahead, -(-end // _BLOCK)), block + _MOST_BLOCKS, len(self._has)
                )
                if (known := self._has.find(1, block, self._next)) >= 0:
                    self._next = known
                wanted = min(self._next * _BLOCK, self.size)
                first, last = self._store.fetch(self._path, block * _BLOCK, wanted, copy)
                if first > block * _BLOCK or not wanted <= last <= self.size:
                    raise OSError("it changed while it was being read; try again")
                filled = range(-(-first // _BLOCK), len(self._has) if last == self.size else last // _BLOCK)
                self._has[filled.start : filled.stop] = b"\1" * len(filled)
            copy.seek(start)
            return copy.read(end - start)

    def open(self) -> io.BufferedReader:
        return io.BufferedReader(_Reader(self))


def _remove(path: str) -> None:
    with suppress(OSError):
        os.remove(path)


class _Reader(io.RawIOBase):
    def __init__(self, download: Download) -> None:
        self._download, self._at = download, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if (at := offset + (0, self._at, self._download.size)[whence]) < 0:
            raise OSError("a seek before the start")
        self._at = at
        return at

    def readinto(self, buffer: Any) -> int:
        end = min(self._at + len(buffer), self._download.size)
        data = self._download.read(self._at, end) if end > self._at else b""
        buffer[: len(data)] = data
        self._at += len(data)
        return len(data)
