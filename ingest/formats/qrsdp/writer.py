"""Write .qrsdp."""

from collections.abc import Iterable, Iterator
from itertools import repeat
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
    RECORD_FIELDS,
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
    """Return records made of a column for each of their fields."""
    records = np.empty(len(columns["ts_ns"]), RECORD)
    for name, values in columns.items():
        records[name] = values
    return records


def write(header: Json, chunks: Iterable[Chunk], path: Path) -> None:
    """Write back the file from which `read` made this header and these chunks."""

    def to_records(batch: pa.RecordBatch) -> Vector:
        columns = {name: to_numpy(batch[name]) for name in RECORD_FIELDS if name != "ts_ns"}
        return pack(ts_ns=to_numpy(batch["ts"]) - header["origin_ns"], **columns)

    write_records(header, (to_records(chunk[EVENTS.name]) for chunk in chunks), path)


def write_records(header: Json, batches: Iterable[Vector], path: Path) -> None:
    """Write a file of these records. The header is written last, so it may be completed meanwhile."""
    # This gives the simulator's own bytes; lz4.block.compress does not, below 64 KiB.
    codec = pa.Codec("lz4_raw")
    index = bytearray()
    with path.open("wb") as out:
        out.seek(HEADER.itemsize)
        for records in _cut_into_chunks(batches, _chunk_sizes(header)):
            payload = codec.compress(records.view(np.uint8))
            times = records["ts_ns"]
            chunk = ChunkHeader(
                uncompressed_size=records.nbytes,
                compressed_size=len(payload),
                record_count=len(records),
                flags=0,
                first_ts_ns=int(times[0]),
                last_ts_ns=int(times[-1]),
            )
            index += chunk.index_entry(out.tell())
            out.write(CHUNK_HEADER.pack(*chunk))
            out.write(payload)
        if header.get("indexed", True):
            out.write(index + index_tail(index, out.tell()))
        out.seek(0)
        out.write(np.array((MAGIC, *(header[name] for name in HEADER_FIELDS)), HEADER).tobytes())


def _chunk_sizes(header: Json) -> Iterator[int]:
    """Yield each chunk's count of records: as in the file that was read, if any, and then full chunks."""
    for record_count, chunk_count in header.get("chunk_sizes", ()):
        yield from repeat(record_count, chunk_count)
    yield from repeat(header["chunk_capacity"])


def _cut_into_chunks(batches: Iterable[Vector], sizes: Iterator[int]) -> Iterator[Vector]:
    """Yield the same records in arrays of these sizes. The last may be shorter."""
    pending: list[Vector] = []
    still_needed = next(sizes)
    for records in batches:
        while len(records) >= still_needed:
            last_part = records[:still_needed]
            yield np.concatenate([*pending, last_part]) if pending else last_part
            records = records[still_needed:]
            pending = []
            still_needed = next(sizes)
        if len(records):
            pending.append(records)
            still_needed -= len(records)
    if pending:
        yield np.concatenate(pending)
