"""Read and write .stchx: a 64-byte header and fixed 48-byte bars, all big-endian."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pyarrow as pa

from ingest.common import timeframes
from ingest.common.arrays import LABEL, Vector, arange, to_numpy
from ingest.common.scope import MAX_NS
from ingest.common.tables import UTC_MS, Chunk, Column, PassThrough, StoredTable, every_row, leading_columns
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
# Fields that have the same value in every file, in the header's order.
_FIXED_FIELDS = {
    "version": 1,
    "header_length": 64,
    "record_length": 48,
    "timestamp_format": 1,
    "value_format": 1,
}
_TEXT_FIELDS = ("symbol", "timeframe", "reserved")  # kept byte for byte, as Latin-1
_SECOND_NS = 10**9

BARS = StoredTable(
    "stchx_bars",
    "stchx",
    (*leading_columns(UTC_MS), Column("timeframe", LABEL), *(Column(name, pa.float64()) for name in VALUES)),
    views={"bars": every_row},
    passes_through={"bars": PassThrough(("timeframe", *VALUES), {"basis": "trade", "open_interest": None})},
)


def read(source: Source, stream: BinaryIO, wanted: ReadRequest) -> DecodedSource:
    """Start to read the bars in the wanted span. The file's size, not its header, says how many there are."""
    header = _read_header(source, stream)
    decoded = DecodedSource({name: header[name].decode("latin-1") for name in _TEXT_FIELDS})
    bar_count = _count_bars(source, int(header["count"]), decoded)
    timeframe = _timeframe(_decode_text(header["timeframe"]), decoded)
    (instrument,) = source.instruments([_decode_text(header["symbol"]) or source.file.name])
    rows = _find_rows(stream, bar_count, wanted)

    def chunks() -> Iterator[Chunk]:
        is_whole_file = len(rows) == bar_count
        for first_row, seconds, records in _read_records(source, stream, rows, is_whole_file, decoded):
            batch = BARS.batch(
                ts=seconds * 1000,
                date=local_days(seconds, source.settings["timezone"], 1),
                seq=arange(first_row, len(records)),
                instrument=instrument,
                timeframe=timeframe,
                **{name: records[name] for name in VALUES},
            )
            yield {BARS.name: batch}

    decoded.chunks = chunks()
    return decoded


def _read_header(source: Source, stream: BinaryIO) -> np.void:
    if source.file.size < HEADER.itemsize:
        raise source.damaged(source.file.size, "the file ends inside its header")
    (header,) = np.frombuffer(read_at(stream, 0, HEADER.itemsize), HEADER)
    for name, expected in _FIXED_FIELDS.items():
        if header[name] != expected:
            cause = f"unknown {name.replace('_', ' ')} {header[name]} (ticklake reads {expected})"
            raise source.damaged(field_offset(HEADER, name), cause)
    if header["count"] > MAX_BARS:
        cause = f"a count of {int(header['count']):,} bars is over the limit of {MAX_BARS:,}"
        raise source.damaged(field_offset(HEADER, "count"), cause)
    return header


def _count_bars(source: Source, header_count: int, decoded: DecodedSource) -> int:
    """Return how many whole bars the file has, and warn if the header counts otherwise."""
    count, spare_bytes = divmod(source.file.size - HEADER.itemsize, RECORD.itemsize)
    if spare_bytes or count < header_count:
        detail = f"kept {counted(count, 'whole bar')}; the header counts {header_count:,}"
        decoded.cut_short(source.file.size, detail)
    elif count > header_count:  # Stochastix updates the count last
        decoded.warnings.append(
            f"the header counts {header_count:,} bars but the file has {count:,}; kept them all"
        )
    return count


def _timeframe(spelling: str, decoded: DecodedSource) -> str:
    """Return the header's timeframe in ticklake's spelling or, with a warning, as it is."""
    timeframe = timeframes.normalise(spelling)
    if timeframe is None:
        decoded.warnings.append(f"the timeframe {spelling!r} is not understood; kept as it is")
        return spelling or "unknown"
    return timeframe


def _decode_text(field: bytes) -> str:
    text, _, _ = field.partition(b"\0")
    return text.decode("utf-8", "backslashreplace")


def _row_offset(row: int) -> int:
    return HEADER.itemsize + row * RECORD.itemsize


def _find_rows(stream: BinaryIO, bar_count: int, wanted: ReadRequest) -> range:
    """Return the rows in the wanted span, by binary search."""

    def time_ns(row: int) -> int:
        return int.from_bytes(read_at(stream, _row_offset(row), RECORD["second"].itemsize)) * _SECOND_NS

    all_rows = range(bar_count)
    if wanted.is_whole:
        return all_rows
    first_ns, last_ns = wanted.span
    return range(bisect_left(all_rows, first_ns, key=time_ns), bisect_right(all_rows, last_ns, key=time_ns))


def _read_records(
    source: Source, stream: BinaryIO, rows: range, is_whole_file: bool, decoded: DecodedSource
) -> Iterator[tuple[int, Vector, Vector]]:
    """Yield the first row, the times in seconds and the records of each batch, and check the times' order."""
    previous_second = -1
    has_warned = False
    for first_row in rows[::BATCH_ROWS]:
        count = min(BATCH_ROWS, rows.stop - first_row)
        records = np.frombuffer(read_at(stream, _row_offset(first_row), count * RECORD.itemsize), RECORD)
        seconds = _checked_seconds(source, records, first_row)
        steps = np.diff(seconds, prepend=previous_second)
        if not is_whole_file and (steps < 0).any():
            offset = _row_offset(first_row + int((steps < 0).argmax()))
            cause = "time runs backwards, so a range cannot be searched for; read it all"
            raise source.damaged(offset, cause)
        if not has_warned and (steps <= 0).any():
            offset = _row_offset(first_row + int((steps <= 0).argmax()))
            decoded.warnings.append(f"byte {offset}: time repeats or runs backwards; kept every bar")
            has_warned = True
        previous_second = int(seconds[-1])
        yield first_row, seconds, records


def _checked_seconds(source: Source, records: Vector, first_row: int) -> Vector:
    """Return the records' times as signed integers. One that is too late is most likely in milliseconds."""
    seconds = records["second"].astype(np.uint64)
    is_too_late = seconds > MAX_NS // _SECOND_NS
    if is_too_late.any():
        row = int(is_too_late.argmax())
        cause = f"the time {seconds[row]} is not in seconds before 2262"
        raise source.damaged(_row_offset(first_row + row), cause)
    return seconds.view(np.int64)


def pack(seconds: Vector, values: Iterable[Vector]) -> Vector:
    """Return records made of times and of columns in the order of VALUES."""
    records = np.empty(len(seconds), RECORD)
    records["second"] = seconds
    for name, column in zip(VALUES, values, strict=True):
        records[name] = column
    return records


def write_records(header: Json, batches: Iterable[Vector], path: Path) -> None:
    """Write a file of these records. The header is written last, once their count is known."""
    count = 0
    with path.open("wb") as out:
        out.seek(HEADER.itemsize)
        for records in batches:
            out.write(records.data)
            count += len(records)
        texts = [header[name].encode("latin-1") for name in _TEXT_FIELDS]
        out.seek(0)
        out.write(np.array((MAGIC, *_FIXED_FIELDS.values(), count, *texts), HEADER).tobytes())


def write(header: Json, chunks: Iterable[Chunk], path: Path) -> None:
    """Write back the file from which `read` made this header and these chunks."""

    def to_records(batch: pa.RecordBatch) -> Vector:
        seconds = to_numpy(batch["ts"]) // 1000
        return pack(seconds, (to_numpy(batch[name]) for name in VALUES))

    write_records(header, (to_records(chunk[BARS.name]) for chunk in chunks), path)
