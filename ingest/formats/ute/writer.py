"""Write a .ute file: version 0.2, little-endian, with a symbol table and a footer."""

import lzma
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ingest.common.arrays import Vector, to_numpy
from ingest.common.tables import Chunk
from ingest.formats.base import Json
from ingest.formats.ute import layout, symbols
from ingest.formats.ute.layout import HEADER_WORDS, UNIT_BYTES, UNIT_WORDS, WORD_BYTES, HeaderFlag
from ingest.formats.ute.tables import CANDLE_COLUMNS, CANDLES, TICKS, WORD_COLUMNS

_XZ_PRESET = 1  # for speed
_FILLER_BYTE = b"\xff"


class Ticks(NamedTuple):
    """A batch of ticks to write."""

    headers: Vector
    payloads: Vector
    """A row of words for each tick, with 2, 6 or 14 columns: enough for the longest."""


class _NumberedTicks(NamedTuple):
    seq: Vector
    ticks: Ticks


def write(header: Json, chunks: Iterable[Chunk], path: Path) -> None:
    """Write the rows of one source as the ticks that they were read from."""
    names = {int(index): name for index, name in header["symbols"].items()}
    write_ticks(names, _to_ticks(chunks), path, compress=header.get("compress", False))


# From stored rows to ticks


def _to_ticks(chunks: Iterable[Chunk]) -> Iterator[Ticks]:
    held_rows: list[pa.RecordBatch] = []  # the first rows of a BAT candle that a chunk's end has split
    for chunk in chunks:
        parts = []
        if TICKS.name in chunk:
            parts.append(_from_tick_rows(chunk[TICKS.name]))
        if CANDLES.name in chunk:
            rows = pa.concat_batches([*held_rows, chunk[CANDLES.name]])
            bat_row_count = int(np.count_nonzero(layout.IS_BAT[to_numpy(rows["type"])]))
            whole_count = len(rows) - bat_row_count % layout.BAT_PARTS
            parts.append(_from_candle_rows(rows.slice(0, whole_count)))
            held_rows = [rows.slice(whole_count)]
        yield _merge_by_seq(parts)


def _merge_by_seq(parts: list[_NumberedTicks]) -> Ticks:
    if len(parts) == 1:
        return parts[0].ticks
    order = np.argsort(np.concatenate([part.seq for part in parts]))
    width = max(part.ticks.payloads.shape[1] for part in parts)
    headers = np.concatenate([part.ticks.headers for part in parts])
    payloads = np.concatenate([_widen(part.ticks.payloads, width) for part in parts])
    return Ticks(headers[order], payloads[order])


def _widen(payloads: Vector, width: int) -> Vector:
    return np.pad(payloads, ((0, 0), (0, width - payloads.shape[1])))


def _with_zero_payloads(rows: pa.RecordBatch) -> Ticks:
    """Return a tick for each row, with its header filled in."""
    stamps = to_numpy(rows["ts"]) + to_numpy(rows["stamp_offset_ms"])
    seconds, ms = np.divmod(stamps, 1000)
    special_ms = to_numpy(rows["special_ms"])
    ms = np.where(special_ms, special_ms, ms)
    types = to_numpy(rows["type"])
    headers = layout.tick_headers(seconds, ms, to_numpy(rows["symbol_index"]), types)
    most_units = int(layout.UNITS_BY_TYPE.take(types).max(initial=1))
    return Ticks(headers, np.zeros((len(rows), UNIT_WORDS * most_units - HEADER_WORDS), np.uint32))


def _from_tick_rows(rows: pa.RecordBatch) -> _NumberedTicks:
    ticks = _with_zero_payloads(rows)
    width = ticks.payloads.shape[1]
    for position, column in enumerate(WORD_COLUMNS[:width]):
        ticks.payloads[:, position] = to_numpy(rows[column])
    if width > len(WORD_COLUMNS):
        _unpack_more_words(rows["more_words"], ticks.payloads[:, len(WORD_COLUMNS) :])
    return _NumberedTicks(to_numpy(rows["seq"]), ticks)


def _unpack_more_words(more_words: pa.Array, out: Vector) -> None:
    """Copy each row's words, of which it may have none, to the start of its row of `out`."""
    _validity, offsets_buffer, data_buffer = more_words.buffers()
    byte_offsets = np.frombuffer(offsets_buffer, np.int32, len(more_words) + 1, offset=4 * more_words.offset)
    offsets = byte_offsets // WORD_BYTES
    words = np.frombuffer(data_buffer, "<u4", count=offsets[-1])[offsets[0] :]
    is_filled = np.arange(out.shape[1]) < np.diff(offsets)[:, None]
    out[is_filled] = words


def _from_candle_rows(rows: pa.RecordBatch) -> _NumberedTicks:
    """Return a tick for each plain candle, and one for the three rows of each BAT candle."""
    headers, payloads = _with_zero_payloads(rows)
    is_bat = layout.IS_BAT[to_numpy(rows["type"])]
    bat_parts = np.where(is_bat, (np.cumsum(is_bat) - 1) % layout.BAT_PARTS, 0)
    if len(rows):
        # Each row's words go into the payload of its candle's first row.
        first_rows = np.arange(len(rows)) - bat_parts
        words = np.column_stack([to_numpy(rows[column]) for column in CANDLE_COLUMNS])
        payloads[first_rows[:, None], layout.candle_word_positions(is_bat, bat_parts)] = words
    is_first = bat_parts == 0
    return _NumberedTicks(to_numpy(rows["seq"])[is_first], Ticks(headers[is_first], payloads[is_first]))


# From ticks to a file


def write_ticks(
    names: Mapping[int, str], batches: Iterable[Ticks], path: Path, *, compress: bool = False
) -> None:
    """Write a file of these ticks. `names` is read last, so that it may grow while the batches are made."""
    order_watcher = _OrderWatcher()
    footer_entries = []
    with path.open("wb") as out:
        # The header is written last, over these zeros.
        out.write(bytes(layout.COMPRESSED_PAYLOAD_OFFSET if compress else layout.DEFAULT_PAYLOAD_OFFSET))
        for page in _pages(order_watcher.watch(batches)):
            stored_page = _compress_page(page) if compress else page
            footer_entries.append((out.tell(), len(stored_page), len(page) // UNIT_BYTES))
            out.write(stored_page)
        if not footer_entries:  # a file with no pages has the uncompressed layout
            out.write(bytes(layout.DEFAULT_PAYLOAD_OFFSET - out.tell()))

        indexes = {name.encode("utf-8", "backslashreplace"): index for index, name in names.items()}
        symbol_table = symbols.pack(indexes)
        footer = np.array(footer_entries, layout.FOOTER_ENTRY.newbyteorder("<")).tobytes()
        out.write(_pad_to_unit(symbol_table) + footer)

        flags = 0
        if order_watcher.is_ordered:
            flags |= HeaderFlag.ORDERED
        if compress and footer_entries:
            flags |= HeaderFlag.COMPRESSED
        out.seek(0)
        out.write(
            _pack_header(
                flags=flags,
                table_size=len(symbol_table),
                symbol_count=max(names, default=0),
                page_count=len(footer_entries),
                footer_size=len(footer),
            )
        )


class _OrderWatcher:
    """Learns, as ticks go by, whether they are in uterus's order, which is that of their headers."""

    def __init__(self) -> None:
        self.is_ordered = True

    def watch(self, batches: Iterable[Ticks]) -> Iterator[Ticks]:
        last_header = np.zeros(1, np.uint64)
        for ticks in batches:
            headers = np.concatenate([last_header, ticks.headers])
            if self.is_ordered and (headers[1:] < headers[:-1]).any():
                self.is_ordered = False
            last_header = headers[-1:]
            yield ticks


def _pack_header(**numbers: int) -> bytes:
    header = np.zeros(1, layout.HEADER.newbyteorder("<"))
    header["magic"] = layout.MAGIC
    header["version"] = b"v0.2"
    header["byte_order_mark"] = b"><"
    for name, number in numbers.items():
        header[name] = number
    return header.data.tobytes()


def _compress_page(page: bytes) -> bytes:
    xz_stream = lzma.compress(page, preset=_XZ_PRESET)
    return _pad_to_unit(len(xz_stream).to_bytes(layout.XZ_LENGTH_BYTES, "little") + xz_stream)


def _pad_to_unit(data: bytes) -> bytes:
    return data.ljust(layout.round_up_to_unit(len(data)), b"\0")


def _pages(batches: Iterable[Ticks]) -> Iterator[bytes]:
    """Yield the bytes of each page. No tick crosses a page's end: filler takes its place."""
    page = bytearray()
    page_size = layout.PAGE_BYTES - layout.DEFAULT_PAYLOAD_OFFSET  # the first page makes room for the header
    for ticks in batches:
        unit_counts = layout.UNITS_BY_TYPE.take(layout.types_of(ticks.headers)).astype(np.int64)
        data = _tick_bytes(ticks, unit_counts)
        tick_offsets = np.append(0, np.cumsum(unit_counts) * UNIT_BYTES)
        start = 0
        while len(page) + len(data) - start > page_size:
            limit = start + page_size - len(page)
            end = int(tick_offsets[np.searchsorted(tick_offsets, limit, side="right") - 1])
            yield bytes(page + data[start:end]).ljust(page_size, _FILLER_BYTE)
            page = bytearray()
            page_size = layout.PAGE_BYTES
            start = end
        page += data[start:]
    if page:
        yield bytes(page)


def _tick_bytes(ticks: Ticks, unit_counts: Vector) -> bytes:
    """Return the ticks one after another, each cut to its own length."""
    header_words = ticks.headers.astype("<u8").view("<u4").reshape(-1, HEADER_WORDS)
    words = np.column_stack([header_words, ticks.payloads]).astype("<u4", copy=False)
    if words.shape[1] == UNIT_WORDS:
        return words.tobytes()
    is_in_tick = np.arange(words.shape[1]) < UNIT_WORDS * unit_counts[:, None]
    return words[is_in_tick].tobytes()
