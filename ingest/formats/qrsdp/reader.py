"""Read .qrsdp. It has no checksum and most flipped bits still decompress, so every invariant is checked."""

import datetime as dt
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from itertools import accumulate, groupby
from typing import BinaryIO, NamedTuple

import lz4.block
import numpy as np

from ingest.common.arrays import Vector, arange, contiguous, empty
from ingest.common.errors import FormatError
from ingest.common.scope import DAY_NS, MAX_NS, MIN_NS, day_number
from ingest.common.tables import Chunk
from ingest.common.wording import counted
from ingest.common.zones import local_days, to_utc
from ingest.formats.base import BATCH_ROWS, DecodedSource, Json, ReadRequest, Source, field_offset
from ingest.formats.inputs import read_at
from ingest.formats.qrsdp.layout import (
    CHUNK_HEADER,
    EVENTS,
    HAS_INDEX,
    HEADER,
    HEADER_FIELDS,
    INDEX_ENTRY,
    INDEX_MAGIC,
    INDEX_TAIL,
    MAX_CHUNK_BYTES,
    RECORD,
    RECORD_FIELDS,
    ChunkHeader,
    Event,
    IndexEntry,
    Side,
    index_tail,
)

# An index starts with the first chunk's offset. No chunk header does: its compressed size would be 0.
_INDEX_START = HEADER.itemsize.to_bytes(8, "little")
_COMPRESSED_SIZE_OFFSET = 4  # in a chunk's header
_TIME_BYTES = RECORD["ts_ns"].itemsize


class _Block(NamedTuple):
    """One of the file's LZ4 chunks, decompressed. Several of them make one batch."""

    offset: int
    header: ChunkHeader
    records: bytes


def read(source: Source, stream: BinaryIO, wanted: ReadRequest) -> DecodedSource:
    """Start to read a session. If only a span is wanted, the file's index says which chunks to read."""
    header = _read_header(source, stream)
    header["origin_ns"] = _origin_ns(source, header)
    decoded = DecodedSource(header)
    decoded.chunks = _SessionReader(source, stream, decoded).chunks(wanted)
    return decoded


def _read_header(source: Source, stream: BinaryIO) -> Json:
    if source.file.size < HEADER.itemsize:
        raise source.damaged(source.file.size, "the file ends inside its header")
    (fields,) = np.frombuffer(read_at(stream, 0, HEADER.itemsize), HEADER)
    header = {name: int(fields[name]) for name in HEADER_FIELDS}

    def bad_field(name: str, rule: str) -> FormatError:
        return source.damaged(field_offset(HEADER, name), f"{name} is {header[name]}: {rule}")

    if header["version_major"] != 1:
        raise bad_field("version_major", "ticklake reads version 1")
    if header["record_size"] != RECORD.itemsize:
        raise bad_field("record_size", f"it must be {RECORD.itemsize}")
    if header["tick_size"] == 0:
        raise bad_field("tick_size", "every price would be 0")
    if header["chunk_capacity"] == 0:
        raise bad_field("chunk_capacity", "it must be at least 1")
    # A later minor version may add flags.
    if header["header_flags"] & ~HAS_INDEX and header["version_minor"] == 0:
        raise bad_field("header_flags", "unknown flags")
    return header


def _origin_ns(source: Source, header: Json) -> int:
    """Return the instant from which the records' times count: the session's midnight, or its open."""
    date = source.settings["date"]
    if date is None:
        raise FormatError(f"{source.name}: neither a manifest nor its name gives its date; pass --date")
    wall_ns = day_number(dt.date.fromisoformat(date)) * DAY_NS
    if not header["market_open_ns"] and source.settings["open_time"]:
        opens = dt.time.fromisoformat(source.settings["open_time"])
        wall_ns += (opens.hour * 3600 + opens.minute * 60 + opens.second) * 10**9 + opens.microsecond * 1000
    if not MIN_NS < wall_ns < MAX_NS:
        raise FormatError(f"{source.name}: its date, {date}, is outside 1678 to 2261")
    (utc_ns,) = to_utc(np.array([wall_ns]), source.settings["timezone"], 10**9)
    return int(utc_ns)


class _SessionReader:
    """Reads one file's chunks in order, and checks each against those before it."""

    def __init__(self, source: Source, stream: BinaryIO, decoded: DecodedSource) -> None:
        self._source = source
        self._stream = stream
        self._decoded = decoded
        self._header = decoded.header
        self._size = source.file.size
        self._last_ts_ns = 0
        self._next_seq = 0

    def chunks(self, wanted: ReadRequest) -> Iterator[Chunk]:
        index = None if wanted.is_whole else self._read_index()
        blocks = self._all_blocks() if index is None else self._blocks_in_span(index, wanted.span)
        pending: list[_Block] = []
        pending_rows = 0
        for block in blocks:
            pending.append(block)
            pending_rows += block.header.record_count
            if pending_rows >= BATCH_ROWS:
                yield self._decode(pending)
                pending = []
                pending_rows = 0
        if pending:
            yield self._decode(pending)

    # Reading a span, through the index

    def _index_offset(self) -> int | None:
        """Return where the file's tail says that the index starts, if it has a sound tail."""
        tail_offset = self._size - INDEX_TAIL.size
        if tail_offset < HEADER.itemsize:
            return None
        count, magic, offset = INDEX_TAIL.unpack(read_at(self._stream, tail_offset, INDEX_TAIL.size))
        is_sound = magic == INDEX_MAGIC and offset + count * INDEX_ENTRY.size == tail_offset
        return offset if is_sound else None

    def _read_index(self) -> list[IndexEntry] | None:
        offset = self._index_offset()
        if offset is None:
            return None
        data = read_at(self._stream, offset, self._size - INDEX_TAIL.size - offset)
        index = [IndexEntry(*fields) for fields in INDEX_ENTRY.iter_unpack(data)]
        times = [time for entry in index for time in (entry.first_ts_ns, entry.last_ts_ns)]
        if times != sorted(times):
            raise self._source.damaged(offset, "the index is not in time order")
        return index

    def _blocks_in_span(self, index: list[IndexEntry], span: tuple[int, int]) -> Iterator[_Block]:
        first_ts_ns, last_ts_ns = (bound - self._header["origin_ns"] for bound in span)
        start = bisect_left(index, first_ts_ns, key=lambda entry: entry.last_ts_ns)
        stop = bisect_right(index, last_ts_ns, key=lambda entry: entry.first_ts_ns)
        # A chunk either side shows that the index was right to leave out what lies beyond.
        start = max(start - 1, 0)
        stop += 1
        self._next_seq = sum(entry.record_count for entry in index[:start])
        for entry in index[start:stop]:
            block = None
            if entry.offset < self._size:
                block = self._read_block(entry.offset, self._read_chunk_header_bytes(entry.offset))
            if block is None or block.header.index_entry(entry.offset) != INDEX_ENTRY.pack(*entry):
                raise self._source.damaged(entry.offset, "the index does not match the chunk here")
            yield block

    # Reading the whole file

    def _all_blocks(self) -> Iterator[_Block]:
        """Yield every chunk, and then check what follows the last."""
        offset = HEADER.itemsize
        expected_index = bytearray()
        record_counts: list[int] = []
        while True:
            next_bytes = self._read_chunk_header_bytes(offset)
            # The index of a file with no chunks is only a tail.
            is_at_index = next_bytes.startswith(_INDEX_START if record_counts else index_tail(b"", offset))
            block = None if is_at_index else self._read_block(offset, next_bytes)
            if block is None:
                break
            yield block
            expected_index += block.header.index_entry(offset)
            record_counts.append(block.header.record_count)
            offset += CHUNK_HEADER.size + block.header.compressed_size

        # With these two, the writer gives the same bytes back.
        self._header["chunk_sizes"] = [[count, len(list(run))] for count, run in groupby(record_counts)]
        self._header["indexed"] = is_at_index or bool(self._header["header_flags"] & HAS_INDEX)

        kept = f"kept {counted(sum(record_counts), 'event')}"
        has_more_bytes = offset < self._size
        if is_at_index:
            self._check_index(offset, bytes(expected_index) + index_tail(expected_index, offset), kept)
        elif has_more_bytes and self._index_offset() is not None:
            # The file has its tail, so it was not cut.
            cause = "the chunk's size is larger than the rest of the file"
            raise self._source.damaged(offset + _COMPRESSED_SIZE_OFFSET, cause)
        elif has_more_bytes or self._header["indexed"] or record_counts:
            self._decoded.cut_short(offset, f"it has no index, as when a writer dies; {kept}")

    def _check_index(self, offset: int, expected: bytes, kept: str) -> None:
        """Compare the rest of the file with the index that its chunks should have."""
        actual = read_at(self._stream, offset, min(self._size - offset, len(expected) + 1))
        if not expected.startswith(actual):
            for position, (actual_byte, expected_byte) in enumerate(zip(actual, expected, strict=False)):
                if actual_byte != expected_byte:
                    raise self._source.damaged(offset + position, "the index does not match the chunks")
            raise self._source.damaged(offset + len(expected), "more bytes follow the index")
        if len(actual) < len(expected):
            self._decoded.cut_short(self._size, f"only the index is incomplete; {kept}")
        elif not self._header["header_flags"] & HAS_INDEX:
            self._decoded.warnings.append(f"its writer died before setting the index flag; {kept}")

    # Reading one chunk

    def _read_chunk_header_bytes(self, offset: int) -> bytes:
        """Return the bytes of a chunk's header, or fewer at the end of the file."""
        return read_at(self._stream, offset, min(CHUNK_HEADER.size, self._size - offset))

    def _read_block(self, offset: int, header_bytes: bytes) -> _Block | None:
        """Return the chunk that has this header, or None if the file ends inside it."""
        if len(header_bytes) < CHUNK_HEADER.size:
            return None
        chunk = ChunkHeader(*CHUNK_HEADER.unpack(header_bytes))
        fault = self._chunk_header_fault(chunk)
        if fault:
            raise self._source.damaged(offset, f"bad chunk header: {fault}")
        payload_offset = offset + CHUNK_HEADER.size
        if payload_offset + chunk.compressed_size > self._size:
            return None
        self._last_ts_ns = chunk.last_ts_ns
        payload = read_at(self._stream, payload_offset, chunk.compressed_size)
        return _Block(offset, chunk, self._decompress(offset, chunk, payload))

    def _chunk_header_fault(self, chunk: ChunkHeader) -> str | None:
        """Return what is wrong with a chunk's header, if anything."""
        size = chunk.uncompressed_size
        count = chunk.record_count
        if size > MAX_CHUNK_BYTES:
            return f"a size of {size:,} bytes is over the limit of {MAX_CHUNK_BYTES >> 20} MiB"
        if not 0 < count <= self._header["chunk_capacity"]:
            return f"{count:,} records, where a chunk holds 1 to {self._header['chunk_capacity']:,}"
        if size != count * RECORD.itemsize:
            return f"a size of {size:,} bytes does not fit {count:,} records"
        if not 0 < chunk.compressed_size <= size + size // 255 + 16:  # LZ4's worst case
            return f"{size:,} bytes cannot have a compressed size of {chunk.compressed_size:,}"
        if chunk.flags:
            return f"unknown flags {chunk.flags:#x}"
        if not self._last_ts_ns <= chunk.first_ts_ns <= chunk.last_ts_ns:
            return "time runs backwards"
        if chunk.last_ts_ns + max(self._header["origin_ns"], 0) > MAX_NS:
            return "its time is after the year 2262"
        return None

    def _decompress(self, offset: int, chunk: ChunkHeader, payload: bytes) -> bytes:
        try:
            records = lz4.block.decompress(payload, uncompressed_size=chunk.uncompressed_size)
        except lz4.block.LZ4BlockError:
            raise self._source.damaged(offset, "the chunk's LZ4 data is corrupt") from None
        if len(records) != chunk.uncompressed_size:
            raise self._source.damaged(offset, "the chunk holds fewer bytes than its header says")
        last_record = records[-RECORD.itemsize :]
        if _time_of(records) != chunk.first_ts_ns or _time_of(last_record) != chunk.last_ts_ns:
            raise self._source.damaged(offset, "the chunk's first or last time differs from its header's")
        return records

    # Making a batch

    def _decode(self, blocks: list[_Block]) -> Chunk:
        parts = [np.frombuffer(block.records, np.uint8) for block in blocks]
        records = np.concatenate(parts, out=empty(sum(map(len, parts)), np.uint8)).view(RECORD)
        columns = {name: contiguous(records[name], RECORD[name]) for name in RECORD_FIELDS}
        times = columns.pop("ts_ns")
        self._require_valid(blocks, times[1:] >= times[:-1], "time runs backwards")
        self._require_valid(blocks, columns["type"] <= max(Event).value, "an event has an unknown type")
        self._require_valid(blocks, columns["side"] <= max(Side).value, "an event has an unknown side")
        unix_ns = times.view(np.int64)
        unix_ns += self._header["origin_ns"]  # in place, to save a copy

        settings = self._source.settings
        batch = EVENTS.batch(
            ts=unix_ns,
            date=local_days(unix_ns, settings["timezone"], 10**9, in_order=True),
            instrument=settings["instrument"],
            seq=arange(self._next_seq, len(records)),
            tick_size=self._header["tick_size"],
            price_divisor=settings["price_divisor"],
            **columns,
        )
        self._next_seq += len(records)
        return {EVENTS.name: batch}

    def _require_valid(self, blocks: list[_Block], is_valid: Vector, cause: str) -> None:
        """Raise an error at the offset of the chunk that has the first invalid record, if there is one."""
        if not is_valid.all():
            block_ends = list(accumulate(block.header.record_count for block in blocks))
            block = blocks[bisect_right(block_ends, is_valid.argmin())]
            raise self._source.damaged(block.offset, f"{cause} in this chunk")


def _time_of(record: bytes) -> int:
    return int.from_bytes(record[:_TIME_BYTES], "little")
