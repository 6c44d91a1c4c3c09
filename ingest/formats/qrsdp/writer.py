"""Write .qrsdp."""

from collections.abc import Iterable, Iterator
from itertools import chain, repeat
from pathlib import Path

import numpy as np
import pyarrow as pa

from ingest.common.arrays import Vector, to_numpy
from ingest.common.tables import Chunk
from ingest.formats.base import Json
from ingest.formats.qrsdp.layout import (
    CHUNK_HEADER,
    EVENTS,
    HAS_INDEX,
    HEADER,
    HEADER_FIELDS,
    MAGIC,
    RECORD,
    ChunkHeader,
    index_tail,
)

NEW_HEADER = dict.fromkeys(HEADER_FIELDS, 0) | {
    "version_major": 1,
    "record_size": RECORD.itemsize,
    "chunk_capacity": 4096,
    "header_flags": HAS_INDEX,
}


def pack(**columns: Vector) -> Vector:
    records = np.empty(len(columns["ts_ns"]), RECORD)
    for name, values in columns.items():
        records[name] = values
    return records


def write(header: Json, chunks: Iterable[Chunk], path: Path) -> None:
    def records(batch: pa.RecordBatch) -> Vector:
        fields = {name: to_numpy(batch[name]) for name in (RECORD.names or ())[1:]}
        return pack(ts_ns=to_numpy(batch["ts"]) - header["origin_ns"], **fields)

    write_records(header, (records(chunk[EVENTS.name]) for chunk in chunks), path)


def write_records(header: Json, batches: Iterable[Vector], path: Path) -> None:
    """The header is written last, so that it may be completed while the batches are made."""
    # This gives the simulator's own bytes; lz4.block.compress does not, below 64 KiB.
    codec = pa.Codec("lz4_raw")
    runs = (repeat(count, times) for count, times in header.get("chunk_sizes", ()))
    index = bytearray()
    with path.open("wb") as out:
        out.seek(HEADER.itemsize)
        for records in _cut(batches, chain(*runs, repeat(header["chunk_capacity"]))):
            payload = codec.compress(records.view(np.uint8))
            times = records["ts_ns"]
            chunk = ChunkHeader(records.nbytes, len(payload), len(records), 0, int(times[0]), int(times[-1]))
            index += chunk.index_entry(out.tell())
            out.write(CHUNK_HEADER.pack(*chunk))
            out.write(payload)
        if header.get("indexed", True):
            out.write(index + index_tail(index, out.tell()))
        out.seek(0)
        out.write(np.array((MAGIC, *(header[name] for name in HEADER_FIELDS)), HEADER).tobytes())


def _cut(batches: Iterable[Vector], sizes: Iterator[int]) -> Iterator[Vector]:
    held: list[Vector] = []
    missing = next(sizes)
    for records in batches:
        while len(records) >= missing:
            yield np.concatenate([*held, records[:missing]]) if held else records[:missing]
            held, records, missing = [], records[missing:], next(sizes)
        if len(records):
            held.append(records)
            missing -= len(records)
    if held:
        yield np.concatenate(held)
