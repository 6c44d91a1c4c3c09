"""Read .ute pages into Arrow, a whole stretch of ticks at a time."""

import posixpath
from collections import Counter
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from ingest.common.arrays import FEW_KEYS, Vector, arange, bitmap, label_array, to_arrow
from ingest.common.errors import FormatError
from ingest.common.tables import Chunk
from ingest.common.timeframes import DAY
from ingest.common.wording import counted, some_of
from ingest.common.zones import local_days
from ingest.formats.base import BATCH_ROWS, WOULD_MERGE, DecodedSource, ReadRequest, Source
from ingest.formats.ute import layout as u
from ingest.formats.ute.container import Container
from ingest.formats.ute.symbols import CELLS_MAGIC
from ingest.formats.ute.tables import CANDLE_WORDS, CANDLES, TICKS, VIEW_TYPES

_IS_KNOWN = u.IS_CANDLE | u.of_types(*(kind for types in VIEW_TYPES.values() for kind in types))
_HAS_U64 = u.of_types(*u.M62_TYPES, u.Type.GENERIC_64)
# Where a BAT candle has each of CANDLE_WORDS, for its bid, ask and trade rows. Only trades have a volume.
BAT_WORDS = np.array([[1, 2, 0, 3, 13, 12], [5, 6, 4, 7, 13, 12], [9, 10, 8, 11, 13, 12]])


def read(source: Source, stream: BinaryIO, wanted: ReadRequest) -> DecodedSource:
    container = Container(source, stream)
    container.reading.chunks = _Decoder(source, container).chunks()
    return container.reading


def _tick_starts(units: Vector) -> Vector:
    """Which units start a tick, given the length that each would have if it did.

    A payload can look like the header of a long tick. One that no earlier long tick could cover is real,
    and so is the next long one after a real one; doubling that step finds them all in a few rounds.
    """
    long = np.flatnonzero(units > 1)
    ends = long + units[long]
    real = np.append(long >= np.maximum.accumulate(np.append(0, ends[:-1])), False)
    following = np.append(np.searchsorted(long, ends), len(long))
    real[-1] = True
    while not real[reached := following[real]].all():
        real[reached] = True
        following = following[following]
    starts = np.ones(len(units) + 3, bool)
    for step in (1, 2, 3):
        starts[long[real[:-1] & (units[long] > step)] + step] = False
    return starts[: len(units)]


class _Decoder:
    def __init__(self, source: Source, container: Container) -> None:
        self._source, self._container = source, container
        self._names = {
            index: name.decode("utf-8", "backslashreplace") for index, name in container.names.items() if name
        }
        container.reading.header["symbols"] = self._names
        self._used: set[str] = set()
        self._unknown = Counter[int]()
        self._is_before_1970 = False
        self._seq = 0

    def chunks(self) -> Iterator[Chunk]:
        container = self._container
        for offset, data, is_packed in container.pages():
            at, total = 0, len(data) // u.UNIT
            if len(data) % u.UNIT and not container.is_cut:
                raise self._source.damaged(offset, "the page is not a whole number of 16-byte units")
            while at < total:
                count = min(BATCH_ROWS, total - at)
                chunk, used = self._decode(memoryview(data)[at * u.UNIT : (at + count) * u.UNIT], offset)
                if not used and not container.is_cut:
                    where = offset + (0 if is_packed else at * u.UNIT)
                    raise self._source.damaged(where, "a tick runs past the end of its page")
                if chunk:
                    yield chunk
                at, self._seq = at + (used or count), self._seq + used
        if self._is_before_1970:
            container.reading.warnings.append("some times are read as before 1970, but may mean after 2038")
        if self._unknown:
            kinds = some_of(map(str, sorted(self._unknown)))
            container.reading.warnings.append(
                f"{counted(self._unknown.total(), 'tick')} of unknown types ({kinds}) stored, but in no view"
            )

    def _decode(self, data: memoryview, offset: int) -> tuple[Chunk, int]:
        """The whole ticks in some units, and how many units they take."""
        order = self._container.order
        headers = np.frombuffer(data, f"{order}u8")[::2].astype(np.uint64)
        is_filler = headers + np.uint64(1) <= 1
        if self._container.version == "0.1":  # from the top: index 16, type 6, ms 10, seconds 32
            headers = u.tick_headers(
                headers & 0xFFFF_FFFF, headers >> 32 & 0x3FF, headers >> 48, headers >> 42 & 0x3F
            )
        kinds, used = headers.astype(np.uint8) & 0x3F, len(headers)
        keep = ~is_filler
        if (kinds * keep).max() >= u.DOUBLE:
            units = np.where(is_filler, 1, u.UNITS.take(kinds))
            starts = _tick_starts(units)
            last = len(starts) - 1 - int(starts[::-1].argmax())
            if last + int(units[last]) > used:
                used, starts[last] = last, False
            keep &= starts
        words = np.frombuffer(data, f"{order}u4").reshape(-1, 4)
        if (self._container.is_cut or not self._container.names) and (
            np.frombuffer(data, "S4")[::4][keep] == CELLS_MAGIC
        ).any():
            raise self._source.damaged(
                offset, "this page holds a symbol table, which is not where the header says"
            )
        ms = (headers.astype(np.uint32) >> 22).astype(np.uint16)
        keep &= ms != u.PADDING
        chunk, candles = {}, np.empty(0, np.int64)
        if kinds.max() >= u.DOUBLE:
            candles = np.flatnonzero(keep & u.IS_CANDLE.take(kinds) & (ms < u.FIRST_MARKER))
            keep[candles] = False
        if keep.any():
            places = arange(0, len(keep)) if keep.all() else np.flatnonzero(keep)
            chunk[TICKS.name] = self._ticks(headers, words, places)
        if len(candles):
            chunk[CANDLES.name] = self._candles(headers, words, candles)
        return chunk, used

    def _header_fields(self, headers: Vector) -> dict[str, Any]:
        """`ts` is the stamp, as far as its special milliseconds say that it means anything."""
        low, seconds = headers.astype(np.uint32), headers.view(np.int64) >> 32
        ms, index = low >> 22, (low >> 6).astype(np.uint16)
        self._is_before_1970 |= bool(seconds.min() < 0)
        values: dict[str, Any] = {"special_ms": 0, "stamp_offset_ms": 0}
        if ms.max() >= u.WHOLE_SECOND:
            is_special, dropped = ms >= u.WHOLE_SECOND, np.where(ms == u.WHOLE_DAY, seconds % DAY, 0)
            values = {"special_ms": ms * is_special, "stamp_offset_ms": dropped * 1000}
            seconds, ms = seconds - dropped, ms * ~is_special
        kinds = low.astype(np.uint8) & 0x3F
        return values | {
            "ts": seconds * 1000 + ms,
            "type": kinds,
            "symbol_index": index,
            "instrument": self._instruments(index),
        }

    def _instruments(self, index: Vector) -> Any:
        low, high = int(index.min()), int(index.max())
        if high - low < FEW_KEYS:
            present = [own for own in range(low, high + 1) if (index == own).any()]
        else:
            present = np.flatnonzero(np.bincount(index)).tolist()
        stem = posixpath.splitext(self._source.file.name.removesuffix(".gz"))[0]
        names = [self._names.setdefault(own, f"{stem}#{own}") for own in present]
        self._used.update(names)
        if given := self._source.settings["instrument"]:
            if len(self._used) > 1:
                raise FormatError(f"{self._source.name}: {WOULD_MERGE}")
            return given
        if low == high:
            return names[0]
        if len(present) == high - low + 1:
            return label_array(names, index - low)
        codes = np.zeros(high + 1, np.int32)
        codes[present] = np.arange(len(present))
        return label_array(names, codes.take(index))

    def _batch(self, table: Any, values: dict[str, Any]) -> pa.RecordBatch:
        return table.batch(date=local_days(values["ts"], self._source.settings["timezone"], 1000), **values)

    def _ticks(self, headers: Vector, words: Vector, places: Vector) -> pa.RecordBatch:
        rows = slice(None) if len(places) == len(headers) else places
        values: dict[str, Any] = dict.fromkeys(("word3", "word4", "more_words"))
        values |= self._header_fields(headers[rows])
        kinds, first, second = values["type"], words[rows, 2], words[rows, 3]
        if self._container.order == ">":  # the low half of a 64-bit payload comes first here
            swapped = _HAS_U64.take(kinds)
            first, second = np.where(swapped, second, first), np.where(swapped, first, second)
        if not _IS_KNOWN[int(kinds.min()) : int(kinds.max()) + 1].all():
            counts = np.bincount(kinds[~_IS_KNOWN.take(kinds) & (values["special_ms"] < u.FIRST_MARKER)])
            self._unknown.update({kind: count for kind, count in enumerate(counts.tolist()) if count})
        if kinds.max() >= u.DOUBLE:
            values |= _long_payloads(words, places, u.UNITS.take(kinds))
        return self._batch(TICKS, values | {"word1": first, "word2": second, "seq": places + self._seq})

    def _candles(self, headers: Vector, words: Vector, places: Vector) -> pa.RecordBatch:
        """A candle is stamped with its end, and a BAT candle is three rows."""
        kinds = headers[places].astype(np.uint8) & 0x3F
        repeats = np.where(u.IS_BAT.take(kinds), 3, 1)
        part = np.arange(repeats.sum()) - (np.cumsum(repeats) - repeats).repeat(repeats)
        places, is_bat = places.repeat(repeats), (repeats > 1).repeat(repeats)
        values = self._header_fields(headers[places])
        own = np.where(is_bat[:, None], BAT_WORDS[part], np.arange(len(CANDLE_WORDS)))
        values |= zip(
            (f"{name}_word" for name in CANDLE_WORDS),
            words.ravel()[4 * places[:, None] + 2 + own].T,
            strict=True,
        )
        end, start = values["ts"], values["start_word"].astype(np.int64)
        ts = np.where(
            start < u.MAX_LENGTH_AS_START, end - start * 1000, start.astype(np.int32).astype(np.int64) * 1000
        )
        return self._batch(
            CANDLES,
            values
            | {
                "ts": ts,
                "seq": places + part + self._seq,
                "stamp_offset_ms": values["stamp_offset_ms"] + end - ts,
                "timeframe": label_array(*u.candle_timeframes(ts // 1000, end // 1000)),
                "basis": label_array(
                    u.BASES, np.where(is_bat, part, values["type"].astype(int) - u.DOUBLE - 1)
                ),
            },
        )


def _long_payloads(words: Vector, places: Vector, units: Vector) -> dict[str, pa.Array]:
    """The words after a tick's second; null where it has none."""
    flat, valid = words.ravel(), bitmap(units > 1)
    columns = {
        name: to_arrow(flat.take(4 * places + word, mode="clip"), pa.uint32(), valid)
        for name, word in (("word3", 4), ("word4", 5))
    }
    lengths = np.maximum(4 * units.astype(np.int64) - 6, 0)
    ends = np.append(0, np.cumsum(lengths))
    more = flat[np.arange(ends[-1]) + (4 * places + 6 - ends[:-1]).repeat(lengths)].astype("<u4")
    buffers = [valid, pa.py_buffer((4 * ends).astype(np.int32)), pa.py_buffer(more)]
    return columns | {"more_words": pa.Array.from_buffers(pa.binary(), len(places), buffers)}
