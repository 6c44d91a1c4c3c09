"""Rows that must wait until the whole file has been seen."""

import tempfile
from collections.abc import Iterator
from typing import IO

import pyarrow as pa

MEMORY_BYTES = 16 << 20


class Held:
    """The first few batches wait in memory, and the rest in a temporary file."""

    def __init__(self) -> None:
        self._parts: list[pa.RecordBatch | tuple[int, int]] = []
        self._bytes = self._end = 0
        self._file: IO[bytes] | None = None

    def __enter__(self) -> "Held":
        return self

    def __exit__(self, *error: object) -> None:
        if self._file:
            self._file.close()

    def add(self, batch: pa.RecordBatch) -> None:
        self._bytes += batch.get_total_buffer_size()
        if self._bytes <= MEMORY_BYTES:
            self._parts.append(batch)
            return
        self._file = self._file or tempfile.TemporaryFile(prefix="ticklake-")  # noqa: SIM115
        sink = pa.BufferOutputStream()
        options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
        with pa.ipc.new_stream(sink, batch.schema, options=options) as stream:
            stream.write_batch(batch)
        self._file.seek(self._end)
        self._parts.append((self._end, size := self._file.write(sink.getvalue())))
        self._end += size

    def batches(self, backwards: bool = False) -> Iterator[pa.RecordBatch]:
        for part in reversed(self._parts) if backwards else self._parts:
            if isinstance(part, tuple):
                assert self._file is not None
                self._file.seek(part[0])
                yield pa.ipc.open_stream(self._file.read(part[1])).read_next_batch()
            else:
                yield part

    def release(self) -> Iterator[pa.RecordBatch]:
        """The batches in order, after which it is empty."""
        yield from self.batches()
        self._parts, self._bytes, self._end = [], 0, 0
