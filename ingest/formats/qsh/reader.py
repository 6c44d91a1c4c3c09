"""Read a QSH file: parse its header, and run a decoding kernel over its frames a batch at a time."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import BinaryIO

import numpy as np

from ingest.common.arrays import Vector
from ingest.common.wording import counted, some_of
from ingest.formats.base import BATCH_ROWS, DecodedSource, Json, ReadRequest, Source
from ingest.formats.qsh import fields
from ingest.formats.qsh.chunks import ChunkBuilder, DecodedBatch
from ingest.formats.qsh.cursor import Stop, new_cursor
from ingest.formats.qsh.header import TYPE_NAMES, Stream, parse, stream_types_of, streams_of
from ingest.formats.qsh.layout import MAX_FRAME_LEVELS, MAX_STRING_BYTES, OrderFlag, StreamType
from ingest.formats.unpacking import Unpacker

# Not a power of two, which would put a record's fields in one set of the processor's cache.
BATCH_RECORDS = 2 * BATCH_ROWS + 8

_DAMAGE = {
    Stop.OVERLONG_NUMBER: "an overlong number",
    Stop.BAD_STREAM: "a stream number out of range",
    Stop.BAD_LEVEL_COUNT: f"a count of levels that is negative or over the limit of {MAX_FRAME_LEVELS:,}",
    Stop.BAD_TIME: "a time outside the years 1678 to 2261",
    Stop.TEXT_TOO_LONG: f"text over the limit of {MAX_STRING_BYTES >> 20} MiB",
    Stop.TEXT_NOT_UTF8: "text that is not UTF-8",
}


def read(source: Source, stream: BinaryIO, request: ReadRequest) -> DecodedSource:
    """Read the header now, and the frames as the result's chunks are asked for."""
    unpacker = Unpacker(source, stream)
    decoded = DecodedSource(parse(unpacker))
    streams = streams_of(decoded.header)
    _warn_of_duplicate_streams(decoded, streams)
    builder = ChunkBuilder(
        source, streams, unpacker, with_tops=request.derived, numbers_turns=request.first_revision != 1
    )
    decoded.chunks = map(builder.build, _decode_batches(unpacker, decoded))
    return decoded


def _warn_of_duplicate_streams(decoded: DecodedSource, streams: list[Stream]) -> None:
    counts = Counter((stream.type, stream.ticker) for stream in streams if stream.ticker)
    duplicates = [
        f"{TYPE_NAMES[stream_type]} of {ticker!r}"
        for (stream_type, ticker), count in counts.items()
        if count > 1
    ]
    if duplicates:
        decoded.warnings.append(
            f"several streams are {some_of(duplicates)}, and the market views and book() mix them"
        )


def _decode_batches(unpacker: Unpacker, decoded: DecodedSource) -> Iterator[DecodedBatch]:
    """Yield all the file's records, and then note in `decoded` how the file ended."""
    decoder = _FrameDecoder(unpacker, decoded.header)
    capacity = BATCH_RECORDS
    record_total = 0
    while not decoder.is_at_end:
        batch = decoder.next_batch(capacity)
        if batch.record_count:
            yield batch
            record_total += batch.record_count
        else:
            capacity *= 4  # the next frame or group cancel has more records than there was room for

    decoded.unpacked_digest = unpacker.digest
    if unpacker.data or unpacker.inflater.is_cut:
        detail = f"kept the {counted(record_total, 'row')} of the whole frames"
        if unpacker.is_gzipped:
            detail += " of the unzipped data"
        decoded.cut_short(unpacker.offset, detail)


class _FrameDecoder:
    """Feeds a file's bytes to a decoding kernel, and keeps what the kernel needs between calls."""

    def __init__(self, unpacker: Unpacker, header: Json) -> None:
        self._unpacker = unpacker
        self._stream_types = stream_types_of(header)
        self._kernel = _choose_kernel(header["version"], self._stream_types)
        self._states = fields.initial_states(len(self._stream_types))
        self._cursor = new_cursor(header["recorded_ticks"])
        has_text = np.isin(self._stream_types, (StreamType.MESSAGES, StreamType.AUX_INFO)).any()
        self._text = np.empty(MAX_STRING_BYTES if has_text else 0, np.uint8)
        self._held_records = fields.zeroed_records(0)
        """Those that were decoded for the last batch, and open the next one."""
        self.is_at_end = False

    def next_batch(self, capacity: int) -> DecodedBatch:
        """Decode as many whole frames as fit in `capacity` records."""
        cursor = self._cursor
        cursor.record_count = self._held_records.shape[1]
        cursor.text_end = 0
        matrix = fields.empty_records(capacity)
        matrix[:, : cursor.record_count] = self._held_records
        stop = self._fill(matrix)
        if stop in _DAMAGE:
            frame_offset = self._unpacker.offset + int(cursor.position)
            raise self._unpacker.damaged(frame_offset, f"this frame has {_DAMAGE[stop]}")
        self.is_at_end = stop != Stop.OUTPUT_FULL
        records = matrix[:, : cursor.record_count]
        record_count = records.shape[1]
        if not self.is_at_end:
            # Only the next record shows where a group cancel ends, so the book must get both in one batch.
            record_count -= self._count_open_group_cancels(records)
        self._held_records = records[:, record_count:].copy()
        return DecodedBatch(matrix, record_count, self._text[: cursor.text_end].copy())

    def _count_open_group_cancels(self, records: Vector) -> int:
        """Return how many of the last records are of a group cancel that may go on."""
        if not self._is_open_group_cancel(records[:, -1:]).any():
            return 0
        other_records = np.flatnonzero(~self._is_open_group_cancel(records))
        start = int(other_records[-1]) + 1 if len(other_records) else 0
        count = records.shape[1] - start
        return count if count < MAX_FRAME_LEVELS else 0  # so that memory stays bounded

    def _is_open_group_cancel(self, records: Vector) -> Vector:
        types = self._stream_types
        if len(types) > 1:  # With one stream, the records' STREAM may be unset.
            types = types[records[fields.STREAM]]
        flags = records[fields.FLAGS] & (OrderFlag.CANCELED_GROUP | OrderFlag.END_OF_TRANSACTION)
        return (types == StreamType.ORD_LOG.value) & (flags == OrderFlag.CANCELED_GROUP.value)

    def _fill(self, matrix: Vector) -> Stop:
        """Run the kernel on block after block, until the matrix is full, or damage, or the file's end."""
        while True:
            data = np.frombuffer(self._unpacker.data, np.uint8)
            stop = self._kernel(data, self._stream_types, self._states, matrix, self._text, self._cursor)
            if stop != Stop.NEEDS_BYTES:
                return Stop(stop)
            used_bytes = int(self._cursor.position)
            self._cursor.position = 0
            if not self._unpacker.refill(used_bytes):
                return Stop.NEEDS_BYTES


def _choose_kernel(version: int, stream_types: Vector) -> Callable[..., int]:
    from ingest.formats.qsh import decoding, decoding_v3  # numba takes a third of a second to import

    if version == 3:
        return decoding_v3.decode
    if stream_types.tolist() == [StreamType.ORD_LOG]:
        return decoding.decode_order_log
    return decoding.decode
