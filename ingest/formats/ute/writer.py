"""Write .ute: version 0.2, little-endian, with a symbol table and a footer."""

import lzma
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ingest.common.arrays import Vector, to_numpy
from ingest.common.tables import Chunk
from ingest.formats.base import Json
from ingest.formats.ute import layout as u
from ingest.formats.ute import symbols
from ingest.formats.ute.reader import BAT_WORDS
from ingest.formats.ute.tables import CANDLE_WORDS, CANDLES, TICKS

_XZ_PRESET = 1  # for speed


class Ticks(NamedTuple):
    headers: Vector
    words: Vector
    """A row for each tick, with 2, 6 or 14 columns: enough for the longest."""


def write(header: Json, chunks: Iterable[Chunk], path: Path) -> None:
    names = {int(index): name for index, name in header["symbols"].items()}
    write_ticks(names, _in_order(chunks), path, compress=header.get("compress", False))


def _in_order(chunks: Iterable[Chunk]) -> Iterator[Ticks]:
    held: list[pa.RecordBatch] = []  # the first rows of a BAT candle that a chunk's end has split
    for chunk in chunks:
        parts = [_ticks(chunk[TICKS.name])] if TICKS.name in chunk else []
        if CANDLES.name in chunk:
            rows = pa.concat_batches([*held, chunk[CANDLES.name]])
            whole = len(rows) - int(np.count_nonzero(u.IS_BAT[to_numpy(rows["type"])])) % 3
            parts.append(_candles(rows.slice(0, whole)))
            held = [rows.slice(whole)]
        if len(parts) == 1:
            yield parts[0][1]
            continue
        order, width = (
            np.argsort(np.concatenate([seq for seq, _ in parts])),
            max(t.words.shape[1] for _, t in parts),
        )
        words = np.concatenate([np.pad(t.words, ((0, 0), (0, width - t.words.shape[1]))) for _, t in parts])
        yield Ticks(np.concatenate([t.headers for _, t in parts])[order], words[order])


def _blank(batch: pa.RecordBatch) -> Ticks:
    second, ms = np.divmod(to_numpy(batch["ts"]) + to_numpy(batch["stamp_offset_ms"]), 1000)
    special, kinds = to_numpy(batch["special_ms"]), to_numpy(batch["type"])
    headers = u.tick_headers(second, np.where(special, special, ms), to_numpy(batch["symbol_index"]), kinds)
    return Ticks(headers, np.zeros((len(batch), 4 * int(u.UNITS.take(kinds).max(initial=1)) - 2), np.uint32))


def _ticks(batch: pa.RecordBatch) -> tuple[Vector, Ticks]:
    ticks = _blank(batch)
    for place in range(min(ticks.words.shape[1], 4)):
        ticks.words[:, place] = to_numpy(batch[f"word{place + 1}"])
    if ticks.words.shape[1] > 4:
        more = batch["more_words"]
        ends = np.frombuffer(more.buffers()[1], np.int32, len(more) + 1, 4 * more.offset) // 4
        filled = np.arange(ticks.words.shape[1] - 4) < np.diff(ends)[:, None]
        ticks.words[:, 4:][filled] = np.frombuffer(more.buffers()[2], "<u4", ends[-1])[ends[0] :]
    return to_numpy(batch["seq"]), ticks


def _candles(batch: pa.RecordBatch) -> tuple[Vector, Ticks]:
    ticks, is_bat = _blank(batch), u.IS_BAT[to_numpy(batch["type"])]
    part = np.where(is_bat, (np.cumsum(is_bat) - 1) % 3, 0)
    if len(batch):
        own = np.where(is_bat[:, None], BAT_WORDS[part], np.arange(len(CANDLE_WORDS)))
        values = np.column_stack([to_numpy(batch[f"{name}_word"]) for name in CANDLE_WORDS])
        ticks.words[(np.arange(len(batch)) - part)[:, None], own] = values
    return to_numpy(batch["seq"])[part == 0], Ticks(ticks.headers[part == 0], ticks.words[part == 0])


def write_ticks(
    names: Mapping[int, str], batches: Iterable[Ticks], path: Path, *, compress: bool = False
) -> None:
    """`names` is read last, so that it may grow while the batches are made."""
    cells, latest, is_ordered = [], np.zeros(1, np.uint64), True

    def watched() -> Iterator[Ticks]:
        nonlocal latest, is_ordered
        for ticks in batches:
            keys = np.concatenate([latest, ticks.headers])
            latest, is_ordered = keys[-1:], is_ordered and bool((keys[1:] >= keys[:-1]).all())
            yield ticks

    with path.open("wb") as out:
        out.write(bytes(u.PACKED_OFFSET if compress else u.PAYLOAD_OFFSET))
        for page in _pages(watched()):
            data = page
            if compress:
                packed = lzma.compress(page, preset=_XZ_PRESET)
                data = _padded(len(packed).to_bytes(4, "little") + packed)
            cells.append((out.tell(), len(data), len(page) // u.UNIT))
            out.write(data)
        if not cells:
            out.write(bytes(u.PAYLOAD_OFFSET - out.tell()))
        table = symbols.pack(
            {name.encode("utf-8", "backslashreplace"): index for index, name in names.items()}
        )
        footer = np.array(cells, u.FOOTER_CELL.newbyteorder("<")).tobytes()
        out.write(_padded(table) + footer)
        flags = u.ORDERED * is_ordered | u.COMPRESSED * (compress and bool(cells))
        header = np.zeros(1, u.HEADER.newbyteorder("<"))
        header[0] = (
            u.MAGIC,
            b"v0.2",
            b"><",
            flags,
            0,
            len(table),
            max(names, default=0),
            len(cells),
            len(footer),
        )
        out.seek(0)
        out.write(header.data.tobytes())


def _padded(data: bytes) -> bytes:
    return data + bytes(-len(data) % u.UNIT)


def _pages(batches: Iterable[Ticks]) -> Iterator[bytes]:
    """No tick crosses a page's end: filler takes its place."""
    page, room = bytearray(), u.PAGE_BYTES - u.PAYLOAD_OFFSET
    for headers, words in batches:
        units = u.UNITS.take(headers.astype(np.uint8) & 0x3F).astype(np.int64)
        rows = np.column_stack([headers.astype("<u8").view("<u4").reshape(-1, 2), words]).astype(
            "<u4", copy=False
        )
        data = (
            rows if words.shape[1] == 2 else rows[np.arange(rows.shape[1]) < 4 * units[:, None]]
        ).tobytes()
        edges, start = np.append(0, np.cumsum(units) * u.UNIT), 0
        while len(page) + len(data) - start > room:
            end = int(edges[np.searchsorted(edges, start + room - len(page), side="right") - 1])
            yield bytes(page + data[start:end]).ljust(room, b"\xff")
            page, room, start = bytearray(), u.PAGE_BYTES, end
        page += data[start:]
    if page:
        yield bytes(page)
