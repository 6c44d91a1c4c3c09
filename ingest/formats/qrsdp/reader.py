"""Read .qrsdp. It has no checksum and most flipped bits still decompress, so every invariant is checked."""

import datetime as dt
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from itertools import accumulate, groupby
from typing import BinaryIO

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
    ChunkHeader,
    Event,
    Side,
    index_tail,
)

# An index starts with the first chunk's offset. No chunk header does: its compressed size would be 0.
_INDEX_START = HEADER.itemsize.to_bytes(8, "little")
Block = tuple[int, ChunkHeader, bytes]  # a chunk's offset, header and records


def read(source: Source, stream: BinaryIO, wanted: ReadRequest) -> DecodedSource:
    header = _header(source, stream)
    header["origin_ns"] = _origin(source, header)
    reading = DecodedSource(header)
    reading.chunks = _Session(source, stream, reading).chunks(wanted)
    return reading


def _header(source: Source, stream: BinaryIO) -> Json:
    if source.file.size < HEADER.itemsize:
        raise source.damaged(source.file.size, "the file ends inside its header")
    fields = np.frombuffer(read_at(stream, 0, HEADER.itemsize), HEADER)[0]
    header = {name: int(fields[name]) for name in HEADER_FIELDS}
    for name, is_wrong, rule in (
        ("version_major", header["version_major"] != 1, "ticklake reads version 1"),
        ("record_size", header["record_size"] != RECORD.itemsize, f"it must be {RECORD.itemsize}"),
        ("tick_size", header["tick_size"] == 0, "every price would be 0"),
        ("chunk_capacity", header["chunk_capacity"] == 0, "it must be at least 1"),
        # A later minor version may add flags.
        ("header_flags", header["header_flags"] > HAS_INDEX and not header["version_minor"], "unknown flags"),
    ):
        if is_wrong:
            raise source.damaged(field_offset(HEADER, name), f"{name} is {header[name]}: {rule}")
    return header


def _origin(source: Source, header: Json) -> int:
    """The instant from which ts_ns counts."""
    if source.settings["date"] is None:
        raise FormatError(f"{source.name}: neither a manifest nor its name gives its date; pass --date")
    wall = day_number(dt.date.fromisoformat(source.settings["date"])) * DAY_NS
    if not header["market_open_ns"] and source.settings["open_time"]:
        at = dt.time.fromisoformat(source.settings["open_time"])
        wall += ((at.hour * 60 + at.minute) * 60 + at.second) * 10**9 + at.microsecond * 1000
    if not MIN_NS < wall < MAX_NS:
        raise FormatError(f"{source.name}: its date, {source.settings['date']}, is outside 1678 to 2261")
    return int(to_utc(np.array([wall]), source.settings["timezone"], 10**9)[0])


class _Session:
    def __init__(self, source: Source, stream: BinaryIO, reading: DecodedSource) -> None:
        self.source, self.stream, self.reading = source, stream, reading
        self.header, self.size = reading.header, source.file.size
        self.last_ts = 0
        self.seq = 0

    def chunks(self, wanted: ReadRequest) -> Iterator[Chunk]:
        index = None if wanted.is_whole else self._stored_index()
        group: list[Block] = []
        rows = 0
        for block in self._scan() if index is None else self._look_up(index, wanted.span):
            group.append(block)
            if (rows := rows + block[1].record_count) >= BATCH_ROWS:
                yield self._decode(group)
                group, rows = [], 0
        if group:
            yield self._decode(group)

    def _index_offset(self) -> int | None:
        """Where the file's tail says that the index starts, if it has a tail."""
        if self.size < HEADER.itemsize + INDEX_TAIL.size:
            return None
        at = self.size - INDEX_TAIL.size
        count, magic, offset = INDEX_TAIL.unpack(read_at(self.stream, at, INDEX_TAIL.size))
        return offset if magic == INDEX_MAGIC and offset + count * INDEX_ENTRY.size == at else None

    def _stored_index(self) -> list[tuple[int, int, int, int]] | None:
        if (offset := self._index_offset()) is None:
            return None
        index = list(
            INDEX_ENTRY.iter_unpack(read_at(self.stream, offset, self.size - INDEX_TAIL.size - offset))
        )
        times = [time for _, first, last, _ in index for time in (first, last)]
        if times != sorted(times):
            raise self.source.damaged(offset, "the index is not in time order")
        return index

    def _look_up(self, index: list[tuple[int, int, int, int]], span: tuple[int, int]) -> Iterator[Block]:
        first, last = (bound - self.header["origin_ns"] for bound in span)
        start = bisect_left(index, first, key=lambda entry: entry[2])
        stop = bisect_right(index, last, key=lambda entry: entry[1])
        self.seq = sum(entry[3] for entry in index[:start])
        # A chunk either side shows that the index was right to leave out what lies beyond.
        self.seq -= index[start - 1][3] if start else 0
        for entry in index[max(start - 1, 0) : stop + 1]:
            offset = entry[0]
            block = self._chunk(offset, self._head(offset)) if offset < self.size else None
            if block is None or block[1].index_entry(offset) != INDEX_ENTRY.pack(*entry):
                raise self.source.damaged(offset, "the index does not match the chunk here")
            yield block

    def _head(self, offset: int) -> bytes:
        return read_at(self.stream, offset, min(CHUNK_HEADER.size, self.size - offset))

    def _scan(self) -> Iterator[Block]:
        offset, index, counts = HEADER.itemsize, bytearray(), []
        while True:
            head = self._head(offset)
            at_index = head.startswith(_INDEX_START if index else index_tail(b"", offset))
            if at_index or (block := self._chunk(offset, head)) is None:
                break
            yield block
            index += block[1].index_entry(offset)
            counts.append(block[1].record_count)
            offset += CHUNK_HEADER.size + block[1].compressed_size
        self.header["chunk_sizes"] = [[count, len(list(run))] for count, run in groupby(counts)]
        self.header["indexed"] = at_index or bool(self.header["header_flags"] & HAS_INDEX)
        kept = f"kept {counted(sum(counts), 'event')}"
        if at_index:
            self._check_index(offset, bytes(index) + index_tail(index, offset), kept)
        elif offset < self.size and self._index_offset() is not None:
            raise self.source.damaged(offset + 4, "the chunk's size is larger than the rest of the file")
        elif offset < self.size or self.header["indexed"] or index:
            self.reading.cut_short(offset, f"it has no index, as when a writer dies; {kept}")

    def _check_index(self, offset: int, expected: bytes, kept: str) -> None:
        found = read_at(self.stream, offset, min(self.size - offset, len(expected) + 1))
        if not expected.startswith(found):
            same = next((i for i, (a, b) in enumerate(zip(found, expected, strict=False)) if a != b), None)
            if same is None:
                raise self.source.damaged(offset + len(expected), "more bytes follow the index")
            raise self.source.damaged(offset + same, "the index does not match the chunks")
        if len(found) < len(expected):
            self.reading.cut_short(self.size, f"only the index is incomplete; {kept}")
        elif not self.header["header_flags"] & HAS_INDEX:
            self.reading.warnings.append(f"its writer died before setting the index flag; {kept}")

    def _chunk(self, offset: int, head: bytes) -> Block | None:
        """The chunk whose header this is, or None if the file ends inside it."""
        if len(head) < CHUNK_HEADER.size:
            return None
        chunk = ChunkHeader(*CHUNK_HEADER.unpack(head))
        if cause := self._fault(chunk):
            raise self.source.damaged(offset, f"bad chunk header: {cause}")
        if offset + CHUNK_HEADER.size + chunk.compressed_size > self.size:
            return None
        self.last_ts = chunk.last_ts_ns
        payload = read_at(self.stream, offset + CHUNK_HEADER.size, chunk.compressed_size)
        return offset, chunk, self._inflate(offset, chunk, payload)

    def _fault(self, chunk: ChunkHeader) -> str | None:
        size, count = chunk.uncompressed_size, chunk.record_count
        if size > MAX_CHUNK_BYTES:
            return f"a size of {size:,} bytes is over the limit of {MAX_CHUNK_BYTES >> 20} MiB"
        if not 0 < count <= self.header["chunk_capacity"]:
            return f"{count:,} records, where a chunk holds 1 to {self.header['chunk_capacity']:,}"
        if size != count * RECORD.itemsize:
            return f"a size of {size:,} bytes does not fit {count:,} records"
        if not 0 < chunk.compressed_size <= size + size // 255 + 16:  # LZ4's worst case
            return f"{size:,} bytes cannot have a compressed size of {chunk.compressed_size:,}"
        if chunk.flags:
            return f"unknown flags {chunk.flags:#x}"
        if not self.last_ts <= chunk.first_ts_ns <= chunk.last_ts_ns:
            return "time runs backwards"
        if chunk.last_ts_ns + max(self.header["origin_ns"], 0) > MAX_NS:
            return "its time is after the year 2262"
        return None

    def _inflate(self, offset: int, chunk: ChunkHeader, payload: bytes) -> bytes:
        try:
            raw = lz4.block.decompress(payload, uncompressed_size=chunk.uncompressed_size)
        except lz4.block.LZ4BlockError:
            raise self.source.damaged(offset, "the chunk's LZ4 data is corrupt") from None
        if len(raw) != chunk.uncompressed_size:
            raise self.source.damaged(offset, "the chunk holds fewer bytes than its header says")
        times = (int.from_bytes(raw[at : at + 8], "little") for at in (0, len(raw) - RECORD.itemsize))
        if tuple(times) != (chunk.first_ts_ns, chunk.last_ts_ns):
            raise self.source.damaged(offset, "the chunk's first or last time differs from its header's")
        return raw

    def _decode(self, group: list[Block]) -> Chunk:
        raws = [np.frombuffer(raw, np.uint8) for _, _, raw in group]
        records = np.concatenate(raws, out=empty(sum(map(len, raws)), np.uint8)).view(RECORD)
        columns = {name: contiguous(records[name], RECORD[name]) for name in RECORD.names or ()}
        times = columns.pop("ts_ns")
        self._require(group, times[1:] >= times[:-1], "time runs backwards")
        self._require(group, columns["type"] <= max(Event).value, "an event has an unknown type")
        self._require(group, columns["side"] <= max(Side).value, "an event has an unknown side")
        ts = np.add(times.view(np.int64), self.header["origin_ns"], out=times.view(np.int64))
        settings, first, self.seq = self.source.settings, self.seq, self.seq + len(ts)
        batch = EVENTS.batch(
            ts=ts,
            date=local_days(ts, settings["timezone"], 10**9, in_order=True),
            instrument=settings["instrument"],
            seq=arange(first, len(ts)),
            tick_size=self.header["tick_size"],
            price_divisor=settings["price_divisor"],
            **columns,
        )
        return {EVENTS.name: batch}

    def _require(self, group: list[Block], holds: Vector, cause: str) -> None:
        if not holds.all():
            ends = list(accumulate(chunk.record_count for _, chunk, _ in group))
            raise self.source.damaged(group[bisect_right(ends, holds.argmin())][0], f"{cause} in this chunk")
