"""Read QSH: drive the kernels over the file, and turn their records into Arrow."""

from collections import Counter
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from ingest.common.arrays import Vector, arange, bitmap, empty, group_indices, label_array, to_arrow, to_numpy
from ingest.common.tables import Chunk
from ingest.common.wording import counted, some_of
from ingest.common.zones import local_days, to_utc
from ingest.formats.base import BATCH_ROWS, DecodedSource, ReadRequest, Source
from ingest.formats.qsh import header as headers
from ingest.formats.qsh import layout as f
from ingest.formats.qsh.layout import Kind, Stop
from ingest.formats.qsh.tables import TABLES, TOP_FIELDS, TOPS, TURNS, StreamTable
from ingest.formats.unpacking import Unpacker

# Of a batch. Not a power of two, which would put a record's fields in one set of the processor's cache.
CAPACITY = 2 * BATCH_ROWS + 8
_DOUBLE = pa.float64()
_CAUSES = {
    Stop.OVERLONG: "an overlong number",
    Stop.BAD_STREAM: "a stream number out of range",
    Stop.BAD_COUNT: f"a count of levels that is negative or over the limit of {f.MAX_FRAME_LEVELS:,}",
    Stop.BAD_TIME: "a time outside the years 1678 to 2261",
    Stop.LONG_TEXT: f"text over the limit of {f.MAX_STRING_BYTES >> 20} MiB",
    Stop.BAD_TEXT: "text that is not UTF-8",
}


def read(source: Source, stream: BinaryIO, wanted: ReadRequest) -> DecodedSource:
    unpacker = Unpacker(source, stream)
    reading = DecodedSource(headers.parse(unpacker.take, unpacker.damaged))
    streams = headers.streams_of(reading.header)
    if twins := [key for key, n in Counter((s.kind, s.ticker) for s in streams if s.ticker).items() if n > 1]:
        listed = some_of(f"{headers.NAMES[kind]} of {ticker!r}" for kind, ticker in twins)
        reading.warnings.append(f"several streams are {listed}, and the market views and book() mix them")
    builder = _Builder(source, streams, unpacker, wanted.derived)
    reading.chunks = (builder.chunk(*decoded) for decoded in _decode(unpacker, reading, builder.kinds))
    return reading


def _decode(
    unpacker: Unpacker, reading: DecodedSource, kinds: Vector
) -> Iterator[tuple[Vector, int, Vector]]:
    """Matrices of records, each with the number of columns that are filled, and their text."""
    from ingest.formats.qsh import decoding, decoding_v3  # numba takes a third of a second to import

    decode = decoding.decode_log if kinds.tolist() == [Kind.ORD_LOG] else decoding.decode
    decode = decode if reading.header["version"] == 4 else decoding_v3.decode
    states, cursor = np.zeros((len(kinds), f.FIELDS), np.int64), np.zeros(f.CURSOR_FIELDS, np.int64)
    cursor[f.CLOCK] = reading.header["recorded_ticks"] // f.TICKS_PER_MS
    text = np.empty(
        f.MAX_STRING_BYTES if np.isin(kinds, (Kind.MESSAGES, Kind.AUX_INFO)).any() else 0, np.uint8
    )
    capacity, total, stop = CAPACITY, 0, Stop.FULL
    while stop == Stop.FULL:
        records = empty(f.FIELDS * capacity, np.int64).reshape(f.FIELDS, capacity)
        cursor[f.RECORD] = cursor[f.TEXT_END] = 0
        while True:
            stop = Stop(decode(np.frombuffer(unpacker.data, np.uint8), kinds, states, records, text, cursor))
            if stop != Stop.NEEDS_BYTES:
                break
            used, cursor[f.POSITION] = int(cursor[f.POSITION]), 0
            if not unpacker.refill(used):
                break
        if stop in _CAUSES and (unpacker.data or len(kinds)):
            raise unpacker.damaged(
                unpacker.offset + int(cursor[f.POSITION]), f"this frame has {_CAUSES[stop]}"
            )
        if count := int(cursor[f.RECORD]):
            yield records, count, text[: cursor[f.TEXT_END]].copy()
            total += count
        else:
            capacity *= 4  # for a frame with more levels than that
    reading.unpacked_digest = unpacker.digest
    if unpacker.data or unpacker.inflater.is_cut:
        where = " of the unzipped data" * unpacker.is_gzipped
        reading.cut_short(unpacker.offset, f"kept the {counted(total, 'row')} of the whole frames{where}")


class _Builder:
    def __init__(
        self, source: Source, streams: list[headers.Stream], unpacker: Unpacker, derived: bool
    ) -> None:
        self.kinds = np.array([stream.kind for stream in streams], np.int64)
        self._zone, self._unpacker, self._derived = source.settings["timezone"], unpacker, derived
        names = source.instruments([stream.ticker for stream in streams])
        self._names = list(dict.fromkeys(names))
        self._by_stream = {
            "instrument": np.array([self._names.index(name) for name in names]),
            "stream": np.arange(len(streams)),
            "step_units": np.array([stream.step.units for stream in streams]),
            "step_divisor": np.array([stream.step.divisor for stream in streams]),
        }
        self._books: dict[int, Any] = {}
        self._seq, self._latest = 0, -(2**62)

    def chunk(self, matrix: Vector, count: int, text: Vector) -> Chunk:
        tops = self._replay(matrix, count)
        records = matrix[:, :count]
        seq = arange(self._seq, count)
        self._seq += count
        lag, chunk = self._lag(records[f.RECEIVED]), {}
        if Kind.QUOTES in self.kinds:
            is_level = len(self.kinds) == 1 or self.kinds[records[f.STREAM]] == Kind.QUOTES.value
            if len(turns := np.flatnonzero(turned := (records[f.TURNED] != 0) & is_level)):
                seq, self._seq = seq + np.cumsum(turned), self._seq + len(turns)  # each removal comes first
                own, behind = records[:, turns], 0 if lag is None else lag[turns]
                values = self._common(TABLES[Kind.QUOTES], own, lag is None) | {"recv_lag_ms": behind}
                chunk[TURNS.name] = TURNS.batch(
                    seq=seq[turns] - 1, price_ticks=own[f.PRICE], side=own[f.TURNED], **values
                )
        for kind, top in tops.items():
            values = self._common(TABLES[kind], records[: f.TIME + 1, top[-1]], lag is None) | dict(
                zip(TOP_FIELDS, top, strict=False)
            )
            chunk[TOPS[kind].name] = TOPS[kind].batch(seq=seq[top[-1]], **values)
        single = len(self.kinds) == 1
        kinds = self.kinds if single else self.kinds[records[f.STREAM]]
        for rows in [slice(None)] if single else group_indices(kinds):
            kind = Kind(kinds[rows][0])
            table, own = TABLES[kind], records[:, rows]
            values = self._common(table, own, lag is None) | _fields(table, own)
            if table.has_text:
                values["text"] = _strings(records, kinds, text).take(np.arange(count)[rows])
            chunk[table.stored.name] = table.stored.batch(
                seq=seq[rows], recv_lag_ms=0 if lag is None else lag[rows], **values
            )
        return chunk

    def _lag(self, received: Vector) -> Vector | None:
        """How far each frame's time is behind the latest so far. None if the clock never steps back."""
        lag = None
        if received[0] < self._latest or (received[1:] < received[:-1]).any():
            lag = np.maximum(np.maximum.accumulate(received), self._latest) - received
        self._latest = int(received[-1] + (0 if lag is None else lag[-1]))
        return lag

    def _common(self, table: StreamTable, records: Vector, in_order: bool) -> dict[str, Any]:
        received = records[f.RECEIVED]
        date = local_days(received, self._zone, 1000, in_order)
        values: dict[str, Any] = {"ts": received, "ts_recv": received, "date": date}
        if len(self.kinds) == 1:
            values |= {name: int(of[0]) for name, of in self._by_stream.items()} | {
                "instrument": self._names[0]
            }
        else:
            values |= {name: of[records[f.STREAM]] for name, of in self._by_stream.items()}
            values["instrument"] = label_array(self._names, values["instrument"])
        if table.has_exchange_time:
            values["ts"], values["wall_offset_ms"] = self._exchange_times(records[f.TIME], received)
        return values

    def _exchange_times(self, clock: Vector, received: Vector) -> tuple[Vector, Vector | int]:
        """UTC, and what to add to it for the time as written, even in a clock change. Uses up `clock`."""
        first, last = int(clock.min()), int(clock.max())
        if first >= f.DAY_MS and last - first < 7 * f.DAY_MS:
            ends = np.array([first, last]) - f.EPOCH_MS
            early, late = (ends - to_utc(ends, self._zone, 1000)).tolist()
            if early == late:
                return np.subtract(clock, f.EPOCH_MS + early, out=clock), early
        is_set, wall = clock >= f.DAY_MS, clock - f.EPOCH_MS
        ts = np.where(is_set, to_utc(np.where(is_set, wall, received), self._zone, 1000), received)
        return ts, wall - ts

    def _replay(self, matrix: Vector, count: int) -> dict[Kind, Vector]:
        """Run the books. Depth needs its book in any case, for the side of a removal."""
        wanted = (Kind.QUOTES, Kind.ORD_LOG) if self._derived else (Kind.QUOTES,)
        if not any(kind in wanted for kind in self.kinds.tolist()):
            return {}
        from ingest.formats.qsh.book import Book

        tops: dict[Kind, list[Vector]] = {}
        for rows in [np.arange(count)] if len(self.kinds) == 1 else group_indices(matrix[f.STREAM, :count]):
            stream = 0 if len(self.kinds) == 1 else int(matrix[f.STREAM, rows[0]])
            if (kind := Kind(self.kinds[stream])) in wanted:
                book = self._books.setdefault(stream, Book(kind))
                if (top := book.replay(matrix, rows)).size and self._derived:
                    tops.setdefault(kind, []).append(top)
                if sum(map(len, self._books.values())) > f.MAX_BOOK_LEVELS:
                    cause = f"by here its books are over the limit of {f.MAX_BOOK_LEVELS:,} levels"
                    raise self._unpacker.damaged(self._unpacker.offset + len(self._unpacker.data), cause)
        merged = {kind: np.concatenate(parts, axis=1) for kind, parts in tops.items()}
        return {
            kind: top if len(tops[kind]) == 1 else top[:, np.argsort(top[-1])] for kind, top in merged.items()
        }


def _fields(table: StreamTable, records: Vector) -> dict[str, Any]:
    values: dict[str, Any] = {name: records[field] for name, field in table.fields.items()}
    fills = None
    for column in table.stored.columns:
        if column.nullable:
            fills = bitmap(to_numpy(values["flags"]) & f.Flag.FILL.value != 0) if fills is None else fills
            values[column.name] = to_arrow(values[column.name], column.type, fills)
        elif column.name in table.fields:
            bits = values[column.name]
            values[column.name] = to_arrow(
                bits.view(np.float64) if column.type is _DOUBLE else bits, column.type
            )
    return values


def _strings(records: Vector, kinds: Vector, text: Vector) -> pa.Array:
    """The text of every record; empty for those that have none."""
    has_text = (kinds == Kind.MESSAGES.value) | (kinds == Kind.AUX_INFO.value)
    ends = np.concatenate([[0], np.cumsum(records[f.TEXT_LENGTH] * has_text)]).astype(np.int32)
    return pa.Array.from_buffers(pa.string(), len(ends) - 1, [None, pa.py_buffer(ends), pa.py_buffer(text)])
