"""Rows that have no file yet. A small source's rows wait for the commit, to share files with others."""

import tempfile
import threading
from collections.abc import Sequence
from typing import IO, NamedTuple

import pyarrow as pa


class SpillRef(NamedTuple):
    offset: int
    size: int


class SpillBuffer:
    """Keeps batches in one temporary file. Any thread may use it."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._size = 0
        self._lock = threading.Lock()

    def put(self, batches: Sequence[pa.RecordBatch]) -> SpillRef:
        sink = pa.BufferOutputStream()
        options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
        with pa.ipc.new_stream(sink, batches[0].schema, options=options) as stream:
            stream.write_table(pa.Table.from_batches(batches).combine_chunks())
        with self._lock:
            if self._file is None:
                self._file = tempfile.TemporaryFile(prefix="ticklake-")  # noqa: SIM115
            offset = self._file.seek(self._size)
            size = self._file.write(sink.getvalue())
            self._size += size
        return SpillRef(offset, size)

    def get(self, ref: SpillRef) -> list[pa.RecordBatch]:
        assert self._file is not None
        with self._lock:
            self._file.seek(ref.offset)
            data = self._file.read(ref.size)
        return list(pa.ipc.open_stream(data))

    def clear(self) -> None:
        """Forget all the batches, so that their room is used again."""
        self._size = 0

    def close(self) -> None:
        if self._file is not None:
            self._file.close()


class StagedBatch:
    """One source's new rows of one table, sorted by partition, with the columns of a data file."""

    def __init__(self, rows: pa.RecordBatch) -> None:
        # This copies them. A few rows may be a view of a decoder's large buffer, which they would keep alive.
        self._rows: pa.RecordBatch | None = pa.concat_batches([rows])
        self._spilled: tuple[SpillBuffer, SpillRef] | None = None

    @property
    def memory_bytes(self) -> int:
        return 0 if self._rows is None else self._rows.get_total_buffer_size()

    def spill(self, buffer: SpillBuffer) -> None:
        """Move the rows out of memory, for a source that has to wait."""
        if self._rows is not None:
            self._spilled = buffer, buffer.put([self._rows])
            self._rows = None

    def slice(self, start: int, count: int) -> pa.RecordBatch:
        if self._rows is None:
            assert self._spilled is not None
            buffer, ref = self._spilled
            self._rows = pa.concat_batches(buffer.get(ref))
        return self._rows.slice(start, count)
