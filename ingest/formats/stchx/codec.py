""".stchx bytes: a 64-byte header and fixed 48-byte bars, all big-endian."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pyarrow as pa

from ingest.common import timeframes
from ingest.common.arrays import LABEL, Vector, arange, to_numpy
from ingest.common.scope import MAX_NS
from ingest.common.tables import UTC_MS, Chunk, Column, StoredTable, every_row, leading_columns
from ingest.common.wording import counted
from ingest.common.zones import local_days
from ingest.formats.base import BATCH_ROWS, DecodedSource, Json, ReadRequest, Source, field_offset
from ingest.formats.inputs import read_at

MAGIC = b"STCHXBF1"
MAX_BARS = 2**32
VALUES = ("open", "high", "low", "close", "volume")
RECORD = np.dtype([("second", ">u8"), *((name, ">f8") for name in VALUES)])
HEADER = np.dtype(
    [
        ("magic", "S8"),
        ("version", ">u2"),
        ("header_length", ">u2"),
        ("record_length", ">u2"),
        ("timestamp_format", "u1"),
        ("value_format", "u1"),
        ("count", ">u8"),
        ("symbol", "S16"),
        ("timeframe", "S4"),
        ("reserved", "S20"),
    ]
)
_FIXED = {"version": 1, "header_length": 64, "record_length": 48, "timestamp_format": 1, "value_format": 1}
_TEXTS = ("symbol", "timeframe", "reserved")  # kept byte for byte, as Latin-1

BARS = StoredTable(
    "stchx_bars",
    "stchx",
    (*leading_columns(UTC_MS), Column("timeframe", LABEL), *(Column(name, pa.float64()) for name in VALUES)),
    views={"bars": every_row},
)


def read(source: Source, stream: BinaryIO, wanted: ReadRequest) -> DecodedSource:
    if source.file.size < HEADER.itemsize:
        raise source.damaged(source.file.size, "the file ends inside its header")
    header = np.frombuffer(read_at(stream, 0, HEADER.itemsize), HEADER)[0]
    for name, value in _FIXED.items():
        if header[name] != value:
            cause = f"unknown {name.replace('_', ' ')} {header[name]} (ticklake reads {value})"
            raise source.damaged(field_offset(HEADER, name), cause)
    promised = int(header["count"])
    if promised > MAX_BARS:
        cause = f"a count of {promised:,} bars is over the limit of {MAX_BARS:,}"
        raise source.damaged(field_offset(HEADER, "count"), cause)
    reading = DecodedSource({name: header[name].decode("latin-1") for name in _TEXTS})
    count, spare = divmod(source.file.size - HEADER.itemsize, RECORD.itemsize)
    if spare or count < promised:
        reading.cut_short(
            source.file.size, f"kept {counted(count, 'whole bar')}; the header counts {promised:,}"
        )
    elif count > promised:
        reading.warnings.append(
            f"the header counts {promised:,} bars but the file has {count:,}; kept them all"
        )
    spelled = _text(header["timeframe"])
    timeframe = timeframes.normalise(spelled)
    if timeframe is None:
        timeframe = spelled or "unknown"
        reading.warnings.append(f"the timeframe {spelled!r} is not understood; kept as it is")
    (instrument,) = source.instruments([_text(header["symbol"]) or source.file.name])
    rows = _search(stream, count, wanted)
    reading.chunks = _chunks(source, stream, reading, rows, count, instrument=instrument, timeframe=timeframe)
    return reading


def _text(field: bytes) -> str:
    return field.partition(b"\0")[0].decode("utf-8", "backslashreplace")


def _offset(row: int) -> int:
    return HEADER.itemsize + row * RECORD.itemsize


def _search(stream: BinaryIO, count: int, wanted: ReadRequest) -> range:
    def time_at(row: int) -> int:
        return int.from_bytes(read_at(stream, _offset(row), 8)) * 10**9

    if wanted.is_whole:
        return range(count)
    first, last = wanted.span
    return range(bisect_left(range(count), first, key=time_at), bisect_right(range(count), last, key=time_at))


def _chunks(
    source: Source, stream: BinaryIO, reading: DecodedSource, rows: range, count: int, **constants: str | None
) -> Iterator[Chunk]:
    previous, warned = -1, False
    for start in rows[::BATCH_ROWS]:
        size = min(BATCH_ROWS, rows.stop - start)
        records = np.frombuffer(read_at(stream, _offset(start), size * RECORD.itemsize), RECORD)
        stamps = records["second"].astype(np.uint64)
        if (late := stamps > MAX_NS // 10**9).any():
            row = int(late.argmax())
            raise source.damaged(
                _offset(start + row), f"the time {stamps[row]} is not in seconds before 2262"
            )
        seconds = stamps.view(np.int64)
        steps = np.diff(seconds, prepend=previous)
        if len(rows) < count and (steps < 0).any():
            where = _offset(start + int((steps < 0).argmax()))
            raise source.damaged(where, "time runs backwards, so a range cannot be searched for; read it all")
        if not warned and (warned := bool((steps <= 0).any())):
            where = _offset(start + int((steps <= 0).argmax()))
            reading.warnings.append(f"byte {where}: time repeats or runs backwards; kept every bar")
        previous = int(seconds[-1])
        yield {
            BARS.name: BARS.batch(
                ts=seconds * 1000,
                date=local_days(seconds, source.settings["timezone"], 1),
                seq=arange(start, size),
                **constants,
                **{name: records[name] for name in VALUES},
            )
        }


def pack(seconds: Vector, values: Iterable[Vector]) -> Vector:
    records = np.empty(len(seconds), RECORD)
    records["second"] = seconds
    for name, column in zip(VALUES, values, strict=True):
        records[name] = column
    return records


def write_records(header: Json, batches: Iterable[Vector], path: Path) -> None:
    with path.open("wb") as out:
        out.seek(HEADER.itemsize)
        count = sum(out.write(records.data) for records in batches) // RECORD.itemsize
        out.seek(0)
        texts = (header[name].encode("latin-1") for name in _TEXTS)
        out.write(np.array((MAGIC, *_FIXED.values(), count, *texts), HEADER).tobytes())


def write(header: Json, chunks: Iterable[Chunk], path: Path) -> None:
    batches = (chunk[BARS.name] for chunk in chunks)
    records = (pack(to_numpy(b["ts"]) // 1000, (to_numpy(b[name]) for name in VALUES)) for b in batches)
    write_records(header, records, path)
