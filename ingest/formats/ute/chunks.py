"""Turn ticks into Arrow rows of the stored tables."""

import posixpath
from collections import Counter
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ingest.common.arrays import FEW_KEYS, Vector, arange, bitmap, label_array, to_arrow
from ingest.common.errors import FormatError
from ingest.common.tables import Chunk, StoredTable
from ingest.common.timeframes import DAY
from ingest.common.wording import counted, some_of
from ingest.common.zones import local_days
from ingest.formats.base import WOULD_MERGE, Source
from ingest.formats.ute import layout
from ingest.formats.ute.layout import HEADER_WORDS, UNIT_WORDS, WORD_BYTES, ByteOrder, TickType
from ingest.formats.ute.tables import CANDLE_COLUMNS, CANDLES, TICKS, TYPES_BY_VIEW, WORD_COLUMNS

Columns = dict[str, Any]
"""By name, a column's values: a numpy array, an Arrow array, or one value for every row."""

_MS_PER_SECOND = 1000
_IS_KNOWN = layout.IS_CANDLE | layout.type_lookup(*chain.from_iterable(TYPES_BY_VIEW.values()))
_HAS_64_BIT_PAYLOAD = layout.type_lookup(*layout.M62_TYPES, TickType.GENERIC_64)


class Units(NamedTuple):
    """A batch of a page's 16-byte units. Each array has an entry for each unit."""

    headers: Vector
    """The first half of each, as a tick's header of version 0.2, whether or not it is one."""
    types: Vector
    """The type in each of those."""
    words: Vector
    """The four 32-bit words of each."""
    starts_tick: Vector
    """Which are the first of a whole tick, and so neither filler nor the rest of a longer tick."""
    whole_count: int
    """How many come before a last tick that is not whole."""


class ChunkBuilder:
    """Builds a chunk from each batch of one file, which must come in order."""

    def __init__(self, source: Source, byte_order: ByteOrder, names: dict[int, str]) -> None:
        """`names` has the symbols by index. It gains the name that is made up for an index with none."""
        self._source = source
        self._byte_order = byte_order
        self._names = names
        self._names_in_use: set[str] = set()
        self._unknown_type_counts = Counter[int]()
        self._has_times_before_1970 = False
        self._first_seq = 0
        """A tick's `seq` is the number of units before it in the file's pages."""

    def build(self, units: Units) -> Chunk:
        """Return a batch's rows of each table that it has any of."""
        ms = layout.milliseconds_of(units.headers)
        is_tick = units.starts_tick & (ms != layout.PADDING)
        candle_starts = np.empty(0, np.int64)
        if units.types.max() >= layout.FIRST_CANDLE_TYPE:
            is_candle = is_tick & layout.IS_CANDLE.take(units.types) & (ms < layout.FIRST_MARKER)
            candle_starts = np.flatnonzero(is_candle)
            is_tick[candle_starts] = False

        chunk = {}
        if is_tick.any():
            tick_starts = arange(0, len(is_tick)) if is_tick.all() else np.flatnonzero(is_tick)
            chunk[TICKS.name] = self._tick_rows(units, tick_starts)
        if len(candle_starts):
            chunk[CANDLES.name] = self._candle_rows(units, candle_starts)
        self._first_seq += units.whole_count
        return chunk

    def warnings(self) -> list[str]:
        """Return the warnings about all the batches so far."""
        warnings = []
        if self._has_times_before_1970:
            warnings.append("some times are read as before 1970, but may mean after 2038")
        if self._unknown_type_counts:
            ticks = counted(self._unknown_type_counts.total(), "tick")
            types = some_of(map(str, sorted(self._unknown_type_counts)))
            warnings.append(f"{ticks} of unknown types ({types}) stored, but in no view")
        return warnings

    def _tick_rows(self, units: Units, starts: Vector) -> pa.RecordBatch:
        chosen = slice(None) if len(starts) == len(units.headers) else starts  # a slice copies nothing
        columns = self._header_columns(units.headers[chosen])
        types = columns["type"]
        self._count_unknown_types(types, columns["special_ms"])

        word1 = units.words[chosen, HEADER_WORDS]
        word2 = units.words[chosen, HEADER_WORDS + 1]
        if self._byte_order == ">":  # the table has the low half of a 64-bit payload first
            is_swapped = _HAS_64_BIT_PAYLOAD.take(types)
            word1, word2 = np.where(is_swapped, word2, word1), np.where(is_swapped, word1, word2)
        columns |= {"seq": starts + self._first_seq, "word1": word1, "word2": word2}
        columns |= _long_payload_columns(units, starts, types)
        return self._batch(TICKS, columns)

    def _candle_rows(self, units: Units, starts: Vector) -> pa.RecordBatch:
        """Return a row for each plain candle, and three for each BAT candle."""
        is_bat = layout.IS_BAT.take(units.types[starts])
        row_counts = np.where(is_bat, layout.BAT_PARTS, 1)
        first_rows = np.cumsum(row_counts) - row_counts

        # From here on, arrays have an entry for each row.
        bat_parts = np.arange(row_counts.sum()) - first_rows.repeat(row_counts)
        starts = starts.repeat(row_counts)
        is_bat = is_bat.repeat(row_counts)
        columns = self._header_columns(units.headers[starts])
        columns["seq"] = starts + bat_parts + self._first_seq
        payload_starts = UNIT_WORDS * starts + HEADER_WORDS
        positions = payload_starts[:, None] + layout.candle_word_positions(is_bat, bat_parts)
        columns |= zip(CANDLE_COLUMNS, units.words.ravel()[positions].T, strict=True)
        plain_bases = columns["type"].astype(int) - layout.FIRST_CANDLE_TYPE
        columns["basis"] = label_array(layout.CANDLE_BASES, np.where(is_bat, bat_parts, plain_bases))

        # A candle is stamped with its end, but a bar's `ts` is its start.
        end_ms = columns["ts"]
        start_ms = _candle_start_ms(columns["start_word"], end_ms)
        columns["ts"] = start_ms
        columns["stamp_offset_ms"] = columns["stamp_offset_ms"] + end_ms - start_ms
        names, codes = layout.candle_timeframes(start_ms // _MS_PER_SECOND, end_ms // _MS_PER_SECOND)
        columns["timeframe"] = label_array(names, codes)
        return self._batch(CANDLES, columns)

    def _batch(self, table: StoredTable, columns: Columns) -> pa.RecordBatch:
        date = local_days(columns["ts"], self._source.settings["timezone"], _MS_PER_SECOND)
        return table.batch(date=date, **columns)

    def _header_columns(self, headers: Vector) -> Columns:
        """Return the columns that ticks' headers give.

        `ts` is the stamp, cut to the whole second or day where special milliseconds say so.
        """
        seconds = layout.seconds_of(headers)
        ms = layout.milliseconds_of(headers)
        symbol_indexes = layout.symbol_indexes_of(headers)
        if seconds.min() < 0:
            self._has_times_before_1970 = True
        columns: Columns = {
            "type": layout.types_of(headers),
            "symbol_index": symbol_indexes,
            "instrument": self._instrument_column(symbol_indexes),
            "special_ms": 0,
            "stamp_offset_ms": 0,
        }
        if ms.max() >= layout.WHOLE_SECOND:
            is_special = ms >= layout.WHOLE_SECOND
            dropped_seconds = np.where(ms == layout.WHOLE_DAY, seconds % DAY, 0)
            columns["special_ms"] = np.where(is_special, ms, 0)
            columns["stamp_offset_ms"] = dropped_seconds * _MS_PER_SECOND
            seconds = seconds - dropped_seconds
            ms = np.where(is_special, 0, ms)
        columns["ts"] = seconds * _MS_PER_SECOND + ms
        return columns

    def _instrument_column(self, symbol_indexes: Vector) -> pa.Array | str:
        lowest = int(symbol_indexes.min())
        highest = int(symbol_indexes.max())
        if highest - lowest < FEW_KEYS:
            distinct = [index for index in range(lowest, highest + 1) if (symbol_indexes == index).any()]
        else:
            distinct = np.flatnonzero(np.bincount(symbol_indexes)).tolist()
        names = [self._name_of(index) for index in distinct]
        self._names_in_use.update(names)

        renamed = self._source.settings["instrument"]
        if renamed:
            if len(self._names_in_use) > 1:
                raise FormatError(f"{self._source.name}: {WOULD_MERGE}")
            return renamed
        if len(names) == 1:
            return names[0]
        if len(distinct) == highest - lowest + 1:  # with no gaps, the indexes serve as codes
            return label_array(names, symbol_indexes - lowest)
        codes_by_index = np.zeros(highest + 1, np.int32)
        codes_by_index[distinct] = np.arange(len(distinct))
        return label_array(names, codes_by_index.take(symbol_indexes))

    def _name_of(self, symbol_index: int) -> str:
        if symbol_index not in self._names:
            stem, _extension = posixpath.splitext(self._source.file.name.removesuffix(".gz"))
            self._names[symbol_index] = f"{stem}#{symbol_index}"
        return self._names[symbol_index]

    def _count_unknown_types(self, types: Vector, special_ms: Vector | int) -> None:
        if _IS_KNOWN[int(types.min()) : int(types.max()) + 1].all():
            return
        is_unknown = ~_IS_KNOWN.take(types) & (special_ms < layout.FIRST_MARKER)
        for tick_type, count in enumerate(np.bincount(types[is_unknown]).tolist()):
            if count:
                self._unknown_type_counts[tick_type] += count


def _candle_start_ms(start_words: Vector, end_ms: Vector) -> Vector:
    """Return candles' starts, from words that are either a length in seconds or a signed Unix time."""
    is_length = start_words < layout.MIN_CANDLE_START
    ms = start_words.astype(np.int32).astype(np.int64) * _MS_PER_SECOND
    return np.where(is_length, end_ms - ms, ms)


def _long_payload_columns(units: Units, starts: Vector, types: Vector) -> Columns:
    """Return the columns of the payload after its second word, which are null for a tick of one unit."""
    if types.max() < layout.TWO_UNITS_BIT:
        return {"word3": None, "word4": None, "more_words": None}
    words = units.words.ravel()
    payload_starts = UNIT_WORDS * starts + HEADER_WORDS
    unit_counts = layout.UNITS_BY_TYPE.take(types).astype(np.int64)
    validity = bitmap(unit_counts > 1)
    # These would be past the end only for a last tick of one unit, which is null anyway.
    word3 = words.take(payload_starts + 2, mode="clip")
    word4 = words.take(payload_starts + 3, mode="clip")

    more_starts = payload_starts + len(WORD_COLUMNS)
    more_counts = np.maximum(UNIT_WORDS * unit_counts - HEADER_WORDS - len(WORD_COLUMNS), 0)
    offsets = np.append(0, np.cumsum(more_counts))
    positions = np.arange(offsets[-1]) + (more_starts - offsets[:-1]).repeat(more_counts)
    more_words = words[positions].astype("<u4")
    buffers = [validity, pa.py_buffer((WORD_BYTES * offsets).astype(np.int32)), pa.py_buffer(more_words)]
    return {
        "word3": to_arrow(word3, pa.uint32(), validity),
        "word4": to_arrow(word4, pa.uint32(), validity),
        "more_words": pa.Array.from_buffers(pa.binary(), len(starts), buffers),
    }
