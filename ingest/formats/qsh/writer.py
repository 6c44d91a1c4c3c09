"""Write QSH version 4."""

from collections.abc import Iterable
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pyarrow as pa
from isal import igzip

from ingest.common.arrays import Vector, empty, to_numpy
from ingest.common.tables import Chunk
from ingest.formats.base import Json
from ingest.formats.qsh import header as headers
from ingest.formats.qsh import layout as f
from ingest.formats.qsh.tables import TABLES

NO_TEXT = np.zeros(0, np.uint8)
_BY_NAME = {table.stored.name: table for table in TABLES.values()}


def blank(count: int) -> Vector:
    """A matrix of records, all zero."""
    records = empty(f.FIELDS * count, np.int64).reshape(f.FIELDS, count)
    records.fill(0)
    return records


def write(header: Json, chunks: Iterable[Chunk], path: Path) -> None:
    write_records(header, map(_records, chunks), path)


def _records(chunk: Chunk) -> tuple[Vector, Vector]:
    """A chunk's tables as one matrix in `seq` order, and their text."""
    seq = np.concatenate([to_numpy(batch["seq"]) for batch in chunk.values()])
    records, texts, start = blank(len(seq)), [], 0
    for name, batch in chunk.items():
        table, own = _BY_NAME[name], records[:, start : start + len(batch)]
        start += len(batch)
        own[f.STREAM], own[f.RECEIVED] = to_numpy(batch["stream"]), to_numpy(batch["ts_recv"])
        for column, field in table.fields.items():
            values = to_numpy(batch[column])
            own[field] = values.view(np.int64) if values.dtype == np.float64 else values
        if table.has_exchange_time:
            own[f.TIME] = to_numpy(batch["ts"]) + to_numpy(batch["wall_offset_ms"]) + f.EPOCH_MS
        if table.has_text:
            own[f.TEXT_LENGTH] = np.diff(_ends(batch["text"]))
            texts.append(batch.select(["seq", "text"]))
    if len(chunk) > 1:
        records = np.take(records, np.argsort(seq, kind="stable"), axis=1)
    if not texts:
        return records, NO_TEXT
    text = pa.concat_batches(texts).sort_by("seq")["text"]
    return records, np.frombuffer(text.buffers()[2], np.uint8)[_ends(text)[0] :].copy()


def _ends(text: pa.Array) -> Vector:
    return np.frombuffer(text.buffers()[1], np.int32, len(text) + 1, 4 * text.offset)


def write_records(header: Json, batches: Iterable[tuple[Vector, Vector]], path: Path) -> None:
    from ingest.formats.qsh.encoding import MAX_RECORD_BYTES, encode  # numba is slow to import

    kinds = np.array([stream.kind for stream in headers.streams_of(header)], np.int64)
    states, cursor = np.zeros((len(kinds), f.FIELDS), np.int64), np.zeros(f.CURSOR_FIELDS, np.int64)
    cursor[f.CLOCK] = header["recorded_ticks"] // f.TICKS_PER_MS
    with (
        path.open("wb") as file,
        igzip.IGzipFile("", "wb", fileobj=file, mtime=0)
        if header.get("compress")
        else nullcontext(file) as out,
    ):
        out.write(headers.pack(header))
        for records, text in batches:
            if not ((records[f.STREAM] >= 0) & (records[f.STREAM] < len(kinds))).all():
                raise ValueError("a record's stream is not in the header")
            frames = np.empty(records.shape[1] * MAX_RECORD_BYTES + len(text), np.uint8)
            cursor[f.TEXT_END] = 0
            out.write(
                frames[: encode(np.ascontiguousarray(records), kinds, states, frames, text, cursor)].data
            )
