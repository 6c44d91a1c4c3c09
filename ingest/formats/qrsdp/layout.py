"""The bytes of a .qrsdp file: a header, LZ4 chunks of events and an index, all little-endian."""

import struct
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ingest.common.arrays import to_numpy
from ingest.common.tables import (
    DELTA,
    PLAIN,
    SPLIT,
    UTC_NS,
    Column,
    PassThrough,
    StoredTable,
    every_row,
    leading_columns,
)

MAGIC = b"QRSDPLOG"
INDEX_MAGIC = b"QIDX"
HAS_INDEX = 1  # the only bit of `header_flags`
MAX_CHUNK_BYTES = 64 << 20  # the simulator's chunks are 104 KiB

HEADER = np.dtype(
    [
        ("magic", "S8"),
        ("version_major", "<u2"),
        ("version_minor", "<u2"),
        ("record_size", "<u4"),
        ("seed", "<u8"),
        ("p0_ticks", "<i4"),
        ("tick_size", "<u4"),
        ("session_seconds", "<u4"),
        ("levels_per_side", "<u4"),
        ("initial_spread_ticks", "<u4"),
        ("initial_depth", "<u4"),
        ("chunk_capacity", "<u4"),
        ("header_flags", "<u4"),
        ("market_open_ns", "<u8"),  # "reserved" in the specification; if set, ts_ns counts from midnight
    ]
)
HEADER_FIELDS = (HEADER.names or ())[1:]  # all but the magic
RECORD = np.dtype(
    [
        ("ts_ns", "<u8"),
        ("type", "u1"),
        ("side", "u1"),
        ("price_ticks", "<i4"),
        ("qty", "<u4"),
        ("order_id", "<u8"),
    ]
)
RECORD_FIELDS = RECORD.names or ()
CHUNK_HEADER = struct.Struct("<IIIIQQ")  # the fields of ChunkHeader
INDEX_ENTRY = struct.Struct("<QQQI4x")  # the fields of IndexEntry
INDEX_TAIL = struct.Struct("<I4sQ")  # chunk count, magic, the index's offset


class IndexEntry(NamedTuple):
    """What the index at the end of the file says of one chunk."""

    offset: int
    first_ts_ns: int
    last_ts_ns: int
    record_count: int


class ChunkHeader(NamedTuple):
    """What stands before each LZ4 block of records."""

    uncompressed_size: int
    compressed_size: int
    record_count: int
    flags: int
    first_ts_ns: int
    last_ts_ns: int

    def index_entry(self, offset: int) -> bytes:
        """Return the bytes that the index has for this chunk, if it is at this offset."""
        return INDEX_ENTRY.pack(offset, self.first_ts_ns, self.last_ts_ns, self.record_count)


def index_tail(index: bytes | bytearray, offset: int) -> bytes:
    """Return the last bytes of a file whose index has these entries and starts at this offset."""
    return INDEX_TAIL.pack(len(index) // INDEX_ENTRY.size, INDEX_MAGIC, offset)


class Event(IntEnum):
    ADD_BID = 0
    ADD_ASK = 1
    CANCEL_BID = 2
    CANCEL_ASK = 3
    EXECUTE_BUY = 4
    EXECUTE_SELL = 5


class Side(IntEnum):
    BID = 0
    ASK = 1
    NONE = 2


def _count_executions(batch: pa.RecordBatch) -> int:
    return int(np.count_nonzero(to_numpy(batch["type"]) >= Event.EXECUTE_BUY.value))


EVENTS = StoredTable(
    "qrsdp_events",
    "qrsdp",
    (
        *leading_columns(UTC_NS),
        Column("type", pa.uint8(), SPLIT),
        Column("side", pa.uint8(), DELTA),
        Column("price_ticks", pa.int32(), DELTA),
        Column("qty", pa.uint32(), SPLIT),
        Column("order_id", pa.uint64(), DELTA),
        Column("tick_size", pa.uint32(), PLAIN),
        Column("price_divisor", pa.int32(), PLAIN),
    ),
    views={"orders": every_row, "trades": _count_executions},
    passes_through={"orders": PassThrough(constants={"ts_recv": None})},
    fallback_views=frozenset({"trades"}),
    is_replayable=False,
)
