"""Turn decoded records into Arrow rows of the stored tables, and derive the rows that a file only implies."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa

from ingest.common.arrays import Vector, arange, bitmap, group_indices, label_array, to_arrow
from ingest.common.tables import Chunk
from ingest.common.zones import local_days, to_utc
from ingest.formats.base import Source
from ingest.formats.qsh import fields
from ingest.formats.qsh.header import Stream
from ingest.formats.qsh.layout import (
    DAY_MS,
    MAX_BOOK_LEVELS,
    MS_PER_SECOND,
    UNIX_EPOCH_MS,
    OrderFlag,
    StreamType,
)
from ingest.formats.qsh.tables import STREAM_TABLES, TOP_COLUMNS, TOP_TABLES, TURNS_TABLE, StreamTable
from ingest.formats.unpacking import Unpacker

if TYPE_CHECKING:
    from ingest.formats.qsh.book import Book, Tops

Columns = dict[str, Any]
"""By name, a column's values: a numpy array, an Arrow array, or one value for every row."""

_BEFORE_ANY_TIME = -(2**62)
# No zone changes its clocks and changes them back within this time.
_WEEK_MS = 7 * DAY_MS


class DecodedBatch(NamedTuple):
    """What one run of a decoding kernel has made."""

    matrix: Vector
    """All of it, since the kernels are compiled for contiguous arrays."""
    record_count: int
    text: Vector
    """The records' strings, one after another."""

    @property
    def records(self) -> Vector:
        """The part of the matrix that is filled."""
        return self.matrix[:, : self.record_count]


class ChunkBuilder:
    """Builds a chunk from each batch of one file, which must come in order."""

    def __init__(
        self,
        source: Source,
        streams: list[Stream],
        unpacker: Unpacker,
        *,
        with_tops: bool,
        numbers_turns: bool,
    ) -> None:
        self._zone = source.settings["timezone"]
        self._unpacker = unpacker
        self._with_tops = with_tops
        # The first revision left no numbers for turns. In its sources a turn shares the `seq` of its record.
        self._numbers_per_turn = 1 if numbers_turns else 0

        # With one stream, the records' STREAM may be unset, and what depends on it is a constant.
        self._has_one_stream = len(streams) == 1
        self._stream_types = np.array([stream.type for stream in streams], np.int64)
        instruments = source.instruments([stream.ticker for stream in streams])
        self._instruments = list(dict.fromkeys(instruments))
        self._instrument_codes = np.array([self._instruments.index(name) for name in instruments])
        self._columns_by_stream = {
            "stream": np.arange(len(streams)),
            "step_units": np.array([stream.step.units for stream in streams]),
            "step_divisor": np.array([stream.step.divisor for stream in streams]),
        }

        self._next_seq = 0
        self._latest_frame_time = _BEFORE_ANY_TIME

    def build(self, batch: DecodedBatch) -> Chunk:
        """Return a batch's rows of each table. This uses the batch up."""
        tops_by_type = self._replay_books(batch)
        records = batch.records
        turns = self._find_turns(records)
        seq = self._number_records(batch.record_count, turns)
        lag = self._lag_behind_latest(records[fields.FRAME_TIME])
        in_order = lag is None

        chunk = {}
        if len(turns):
            chunk[TURNS_TABLE.name] = TURNS_TABLE.batch(
                seq=seq[turns] - self._numbers_per_turn,
                recv_lag_ms=0 if lag is None else lag[turns],
                price_ticks=records[fields.PRICE, turns],
                side=records[fields.FORMER_SIDE, turns],
                **self._frame_columns(StreamType.QUOTES, records[:, turns], in_order),
            )
        for stream_type, tops in tops_by_type.items():
            frames = records[: fields.EXCHANGE_TIME + 1, tops.record_indices]  # no later field is needed
            chunk[TOP_TABLES[stream_type].name] = TOP_TABLES[stream_type].batch(
                seq=seq[tops.record_indices],
                **dict(zip(TOP_COLUMNS, tops.values, strict=True)),
                **self._frame_columns(stream_type, frames, in_order),
            )
        # These come last, since `_frame_columns` may now overwrite the matrix itself and not a copy.
        for stream_type, indices in self._group_by_type(records):
            table = STREAM_TABLES[stream_type]
            table_records = records[:, indices]
            columns = self._frame_columns(stream_type, table_records, in_order)
            columns |= _field_columns(table, table_records)
            if table.has_text:
                columns["text"] = self._texts(batch).take(np.arange(batch.record_count)[indices])
            chunk[table.stored.name] = table.stored.batch(
                seq=seq[indices], recv_lag_ms=0 if lag is None else lag[indices], **columns
            )
        return chunk

    def _types_of(self, records: Vector) -> Vector:
        """Return each record's stream type, or one that broadcasts to all of them."""
        return self._stream_types if self._has_one_stream else self._stream_types[records[fields.STREAM]]

    def _group_by_type(self, records: Vector) -> Iterator[tuple[StreamType, Vector | slice]]:
        types = self._types_of(records)
        if self._has_one_stream:
            yield StreamType(types[0]), slice(None)
        else:
            for indices in group_indices(types):
                yield StreamType(types[indices[0]]), indices

    def _group_by_stream(self, records: Vector) -> Iterator[tuple[int, Vector]]:
        if self._has_one_stream:
            yield 0, np.arange(records.shape[1])
        else:
            for indices in group_indices(records[fields.STREAM]):
                yield int(records[fields.STREAM, indices[0]]), indices

    @cached_property
    def _books(self) -> dict[int, Book]:
        """By stream, a book for each that needs one. Quotes always does, for the side of a removal."""
        from ingest.formats.qsh.book import Book  # numba is slow to import, and a header needs none

        replayed_types = (StreamType.QUOTES, StreamType.ORD_LOG) if self._with_tops else (StreamType.QUOTES,)
        return {
            stream: Book(StreamType(stream_type))
            for stream, stream_type in enumerate(self._stream_types.tolist())
            if stream_type in replayed_types
        }

    def _replay_books(self, batch: DecodedBatch) -> dict[StreamType, Tops]:
        """Apply a batch to the books, and return the tops of each stream type, if they are wanted."""
        if not self._books:
            return {}
        tops_by_type = defaultdict(list)
        for stream, indices in self._group_by_stream(batch.records):
            if stream not in self._books:
                continue
            tops = self._books[stream].replay(batch.matrix, indices)
            if self._with_tops and len(tops.record_indices):
                tops_by_type[StreamType(self._stream_types[stream])].append(tops)
            self._check_book_limit()
        return {stream_type: _merge_tops(parts) for stream_type, parts in tops_by_type.items()}

    def _check_book_limit(self) -> None:
        if sum(book.level_count for book in self._books.values()) > MAX_BOOK_LEVELS:
            bytes_read = self._unpacker.offset + len(self._unpacker.data)
            cause = f"by here its books are over the limit of {MAX_BOOK_LEVELS:,} levels"
            raise self._unpacker.damaged(bytes_read, cause)

    def _find_turns(self, records: Vector) -> Vector:
        """Return the indices of the Quotes records whose level has gone over to the other side."""
        if StreamType.QUOTES not in self._stream_types:
            return np.empty(0, np.int64)
        is_level = self._types_of(records) == StreamType.QUOTES.value
        return np.flatnonzero(is_level & (records[fields.FORMER_SIDE] != 0))

    def _number_records(self, count: int, turns: Vector) -> Vector:
        """Return each record's `seq`, leaving a number before each turn for the removal that it implies."""
        seq = arange(self._next_seq, count)
        if len(turns) and self._numbers_per_turn:
            seq += np.cumsum(np.bincount(turns, minlength=count))
        self._next_seq += count + len(turns) * self._numbers_per_turn
        return seq

    def _lag_behind_latest(self, times: Vector) -> Vector | None:
        """Return how far each frame's time is behind the latest so far, or None if none is behind."""
        steps_back = times[0] < self._latest_frame_time or (times[1:] < times[:-1]).any()
        if not steps_back:
            self._latest_frame_time = int(times[-1])
            return None
        latest = np.maximum(np.maximum.accumulate(times), self._latest_frame_time)
        self._latest_frame_time = int(latest[-1])
        return latest - times

    def _frame_columns(self, stream_type: StreamType, records: Vector, in_order: bool) -> Columns:
        """Return the columns that follow from times and streams. This may overwrite EXCHANGE_TIME."""
        frame_times = records[fields.FRAME_TIME]
        columns: Columns = {
            "ts": frame_times,
            "ts_recv": frame_times,
            "date": local_days(frame_times, self._zone, MS_PER_SECOND, in_order),
        }
        if self._has_one_stream:
            columns["instrument"] = self._instruments[0]
            columns |= {name: int(values[0]) for name, values in self._columns_by_stream.items()}
        else:
            streams = records[fields.STREAM]
            columns["instrument"] = label_array(self._instruments, self._instrument_codes[streams])
            columns |= {name: values[streams] for name, values in self._columns_by_stream.items()}
        if STREAM_TABLES[stream_type].has_exchange_time:
            columns["ts"], columns["wall_offset_ms"] = _exchange_times_in_utc(
                records[fields.EXCHANGE_TIME], frame_times, self._zone
            )
        return columns

    def _texts(self, batch: DecodedBatch) -> pa.Array:
        """Return the text of every record, which is empty for those that have none."""
        types = self._types_of(batch.records)
        has_text = (types == StreamType.MESSAGES.value) | (types == StreamType.AUX_INFO.value)
        lengths = np.where(has_text, batch.records[fields.TEXT_LENGTH], 0)
        offsets = np.append(0, np.cumsum(lengths)).astype(np.int32)
        buffers = [None, pa.py_buffer(offsets), pa.py_buffer(batch.text)]
        return pa.Array.from_buffers(pa.string(), batch.record_count, buffers)


def _merge_tops(parts: list[Tops]) -> Tops:
    """Join the tops of several streams, in the order of their records."""
    from ingest.formats.qsh.book import Tops  # numba is slow to import

    if len(parts) == 1:
        return parts[0]
    values = np.concatenate([part.values for part in parts], axis=1)
    record_indices = np.concatenate([part.record_indices for part in parts])
    order = np.argsort(record_indices)
    return Tops(values[:, order], record_indices[order])


def _exchange_times_in_utc(times: Vector, frame_times: Vector, zone: str) -> tuple[Vector, Vector | int]:
    """Return exchange times in UTC, and what to add to each for the time as written, even in a clock change.

    An unset time becomes its frame's. `times` may be overwritten, to spare an allocation.
    """
    offset = _constant_utc_offset(times, zone)
    if offset is not None:
        return np.subtract(times, UNIX_EPOCH_MS + offset, out=times), offset
    is_set = times >= DAY_MS
    wall = times - UNIX_EPOCH_MS
    utc = to_utc(np.where(is_set, wall, frame_times), zone, MS_PER_SECOND)
    utc = np.where(is_set, utc, frame_times)
    return utc, wall - utc


def _constant_utc_offset(times: Vector, zone: str) -> int | None:
    """Return the offset from UTC of these exchange times, if all are set and surely have the same one."""
    earliest = int(times.min())
    latest = int(times.max())
    if earliest < DAY_MS or latest - earliest >= _WEEK_MS:
        return None
    wall = np.array([earliest, latest]) - UNIX_EPOCH_MS
    first_offset, last_offset = (wall - to_utc(wall, zone, MS_PER_SECOND)).tolist()
    return first_offset if first_offset == last_offset else None


def _field_columns(table: StreamTable, records: Vector) -> Columns:
    """Return the columns that are simply a field of the records."""
    # The only nullable columns are those of an order log that only a fill has.
    fill_bitmap = None
    if any(column.nullable for column in table.field_columns.values()):
        flags = records[fields.FLAGS].astype(np.uint16)  # narrow numbers are quicker to test
        fill_bitmap = bitmap((flags & OrderFlag.FILL.value) != 0)
    columns = {}
    for field, column in table.field_columns.items():
        values = records[field]
        if pa.types.is_floating(column.type):
            values = values.view(np.float64)
        columns[column.name] = to_arrow(values, column.type, fill_bitmap if column.nullable else None)
    return columns
