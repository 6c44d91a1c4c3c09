"""A queue of batches that moves to disk as it grows, for rows that wait until more of a file is seen."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Self

import pyarrow as pa

MEMORY_BYTES = 16 << 20


@dataclass(frozen=True)
class _SpilledBatch:
    """Where a batch is in the temporary file."""

    offset: int
    size: int


class SpillBuffer:
    """Keeps the first MEMORY_BYTES of batches in memory, and the rest in a temporary file."""

    def __init__(self) -> None:
        self._entries: list[pa.RecordBatch | _SpilledBatch] = []
        self._bytes_added = 0
        self._file: IO[bytes] | None = None
        self._file_end = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._file:
            self._file.close()

    def add(self, batch: pa.RecordBatch) -> None:
        self._bytes_added += batch.get_total_buffer_size()
        if self._bytes_added <= MEMORY_BYTES:
            self._entries.append(batch)
        else:
            self._entries.append(self._spill(batch))

    def batches(self, backwards: bool = False) -> Iterator[pa.RecordBatch]:
        """Yield the batches, and keep them. `backwards` reverses the batches, but not the rows in each."""
        entries = reversed(self._entries) if backwards else self._entries
        for entry in entries:
            yield self._load(entry) if isinstance(entry, _SpilledBatch) else entry

    def drain(self) -> Iterator[pa.RecordBatch]:
        """Yield the batches in order, and leave the buffer empty."""
        yield from self.batches()
        self._entries = []
        self._bytes_added = 0
        self._file_end = 0

    def _spill(self, batch: pa.RecordBatch) -> _SpilledBatch:
        if self._file is None:
            self._file = tempfile.TemporaryFile(prefix="ticklake-")  # noqa: SIM115
        sink = pa.BufferOutputStream()
        options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
        with pa.ipc.new_stream(sink, batch.schema, options=options) as stream:
            stream.write_batch(batch)
        self._file.seek(self._file_end)
        size = self._file.write(sink.getvalue())
        spilled = _SpilledBatch(self._file_end, size)
        self._file_end += size
        return spilled

    def _load(self, spilled: _SpilledBatch) -> pa.RecordBatch:
        assert self._file is not None
        self._file.seek(spilled.offset)
        return pa.ipc.open_stream(self._file.read(spilled.size)).read_next_batch()
