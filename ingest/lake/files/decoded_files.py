"""The small data files that a lake remembers. Data files never change, so no commit outdates them."""

import threading
from collections import OrderedDict
from typing import NamedTuple

import pyarrow as pa

MOST_BYTES = 128 << 20
_BYTES_PER_ARRAY = 512  # about what Python and Arrow need for an array besides its values


class DecodedFile(NamedTuple):
    checksum: str
    fingerprint: tuple[int, int] | None
    """A local file's size and modification time, which show damage that came later."""
    content: bytes
    """The whole file, from which further columns can be decoded without asking for it again."""
    columns: dict[str, pa.Array]


class _Entry(NamedTuple):
    file: DecodedFile
    size: int


class DecodedFiles:
    """Holds at most MOST_BYTES, and forgets first what was used longest ago. Threads may share it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._entries: OrderedDict[str, _Entry] = OrderedDict()
        self.bytes_held = 0

    def get(self, path: str, checksum: str, fingerprint: tuple[int, int] | None) -> DecodedFile | None:
        """Return the file at a path, if it is remembered and is still the same."""
        with self._lock:
            entry = self._entries.get(path)
            if entry is None or entry.file.checksum != checksum or entry.file.fingerprint != fingerprint:
                return None
            self._entries.move_to_end(path)
            return entry.file

    def put(self, path: str, file: DecodedFile) -> None:
        array_sizes = (array.get_total_buffer_size() + _BYTES_PER_ARRAY for array in file.columns.values())
        entry = _Entry(file, len(file.content) + sum(array_sizes))
        with self._lock:
            if path in self._entries:
                self.bytes_held -= self._entries.pop(path).size
            self._entries[path] = entry
            self.bytes_held += entry.size
            while self.bytes_held > MOST_BYTES:
                _, oldest = self._entries.popitem(last=False)
                self.bytes_held -= oldest.size
