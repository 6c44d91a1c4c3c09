"""Write a QSH file of version 4, from stored rows or from records."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from isal import igzip

from ingest.common.arrays import Vector, to_numpy
from ingest.common.tables import Chunk
from ingest.formats.base import Json
from ingest.formats.qsh import fields
from ingest.formats.qsh.cursor import new_cursor
from ingest.formats.qsh.header import pack, stream_types_of
from ingest.formats.qsh.layout import UNIX_EPOCH_MS
from ingest.formats.qsh.tables import STREAM_TABLES, StreamTable

_TABLES_BY_NAME = {table.stored.name: table for table in STREAM_TABLES.values()}


class RecordsAndText(NamedTuple):
    """A batch for the encoder."""

    records: Vector
    text: Vector = np.zeros(0, np.uint8)
    """The records' strings, one after another."""


def write(header: Json, chunks: Iterable[Chunk], path: Path) -> None:
    """Write the rows of one source as the file that they were read from."""
    write_records(header, map(_to_records, chunks), path)


def write_records(header: Json, batches: Iterable[RecordsAndText], path: Path) -> None:
    """Write a header and the frames of some records, gzipped if the header has `compress`."""
    from ingest.formats.qsh.encoding import MAX_RECORD_BYTES, encode  # numba is slow to import

    stream_types = stream_types_of(header)
    states = fields.initial_states(len(stream_types))
    cursor = new_cursor(header["recorded_ticks"])
    with _open_output(path, compress=header.get("compress", False)) as out:
        out.write(pack(header))
        for records, text in batches:
            # The kernel indexes by stream number, and checks no bounds.
            streams = records[fields.STREAM]
            if ((streams < 0) | (streams >= len(stream_types))).any():
                raise ValueError("a record's stream is not in the header")
            frames = np.empty(records.shape[1] * MAX_RECORD_BYTES + len(text), np.uint8)
            cursor.text_end = 0
            size = encode(np.ascontiguousarray(records), stream_types, states, frames, text, cursor)
            out.write(frames[:size].data)


@contextmanager
def _open_output(path: Path, *, compress: bool) -> Iterator[BufferedIOBase]:
    with path.open("wb") as file:
        if not compress:
            yield file
            return
        # With no name and no time in the gzip header, the same rows always give the same bytes.
        with igzip.IGzipFile("", "wb", fileobj=file, mtime=0) as gzipped:
            yield gzipped


def _to_records(chunk: Chunk) -> RecordsAndText:
    """Return the rows of all a chunk's tables as one matrix, in `seq` order."""
    seq = np.concatenate([to_numpy(batch["seq"]) for batch in chunk.values()])
    records = fields.zeroed_records(len(seq))
    text_batches = []
    start = 0
    for name, batch in chunk.items():
        table = _TABLES_BY_NAME[name]
        _fill_records(records[:, start : start + len(batch)], table, batch)
        start += len(batch)
        if table.has_text:
            text_batches.append(batch.select(["seq", "text"]))
    if len(chunk) > 1:
        records = np.take(records, np.argsort(seq, kind="stable"), axis=1)
    if not text_batches:
        return RecordsAndText(records)
    strings = pa.concat_batches(text_batches).sort_by("seq")["text"]
    return RecordsAndText(records, _string_bytes(strings))


def _fill_records(records: Vector, table: StreamTable, batch: pa.RecordBatch) -> None:
    records[fields.STREAM] = to_numpy(batch["stream"])
    records[fields.FRAME_TIME] = to_numpy(batch["ts_recv"])
    for field, column in table.field_columns.items():
        values = to_numpy(batch[column.name])
        records[field] = values.view(np.int64) if values.dtype == np.float64 else values
    if table.has_exchange_time:
        wall_times = to_numpy(batch["ts"]) + to_numpy(batch["wall_offset_ms"])
        records[fields.EXCHANGE_TIME] = wall_times + UNIX_EPOCH_MS
    if table.has_text:
        records[fields.TEXT_LENGTH] = np.diff(_string_offsets(batch["text"]))


def _string_offsets(strings: pa.Array) -> Vector:
    """Return where each string starts in the array's data, and where the last one ends."""
    _validity, offsets, _data = strings.buffers()
    return np.frombuffer(offsets, np.int32, count=len(strings) + 1, offset=4 * strings.offset)


def _string_bytes(strings: pa.Array) -> Vector:
    """Return a copy of the array's data, from its first string on."""
    _validity, _offsets, data = strings.buffers()
    start = _string_offsets(strings)[0]
    return np.frombuffer(data, np.uint8)[start:].copy()
