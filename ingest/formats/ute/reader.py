"""Read a .ute file: cut its pages into batches of units, and find the ticks in each batch."""

from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from ingest.common.arrays import Vector
from ingest.common.tables import Chunk
from ingest.formats.base import BATCH_ROWS, DecodedSource, ReadRequest, Source
from ingest.formats.ute import layout
from ingest.formats.ute.chunks import ChunkBuilder, Units
from ingest.formats.ute.container import Header, read_header, read_trailer
from ingest.formats.ute.layout import UNIT_BYTES, UNIT_WORDS, HeaderFlag
from ingest.formats.ute.pages import Page, PageReader
from ingest.formats.ute.symbols import CELLS_MAGIC

_MAX_TICK_UNITS = 4


def read(source: Source, stream: BinaryIO, request: ReadRequest) -> DecodedSource:
    """Read the header and the symbols now, and the pages as the result's chunks are asked for."""
    header = read_header(source, stream)
    trailer = read_trailer(source, stream, header)
    names = {
        index: name.decode("utf-8", "backslashreplace") for index, name in trailer.symbols.items() if name
    }
    decoded = DecodedSource(
        {
            "version": header.version,
            "byte_order": "big" if header.byte_order == ">" else "little",
            "flags": header.flags,
            "symbols": names,
        }
    )
    if trailer.cut:
        decoded.cut_short(trailer.cut.offset, trailer.cut.detail)
    elif header.flags & HeaderFlag.STILL_OPEN:
        decoded.cut_short(trailer.pages_end, "its writer has not closed it; kept the whole ticks")
    pages = PageReader(source, stream, header, trailer, decoded.warnings)
    decoded.chunks = _chunks(pages, ChunkBuilder(source, header.byte_order, names), decoded.warnings)
    return decoded


def _chunks(pages: PageReader, builder: ChunkBuilder, warnings: list[str]) -> Iterator[Chunk]:
    for page in pages:
        for units in _batches_of(page, pages):
            chunk = builder.build(units)
            if chunk:
                yield chunk
    warnings += builder.warnings()


def _batches_of(page: Page, pages: PageReader) -> Iterator[Units]:
    """Yield a page's units in batches. A tick that a batch's end splits starts the next batch."""
    source = pages.source
    is_cut = pages.trailer.is_cut_in_pages
    may_hold_symbol_table = is_cut or not pages.trailer.symbols
    if len(page.data) % UNIT_BYTES and not is_cut:
        raise source.damaged(page.offset, "the page is not a whole number of 16-byte units")
    start = 0
    page_end = len(page.data) - len(page.data) % UNIT_BYTES
    while start < page_end:
        end = min(start + BATCH_ROWS * UNIT_BYTES, page_end)
        data = memoryview(page.data)[start:end]
        units = _find_ticks(data, pages.header)
        if may_hold_symbol_table and _has_symbol_table(data, units):
            cause = "this page holds a symbol table, which is not where the header says"
            raise source.damaged(page.offset, cause)
        if not units.whole_count:
            if is_cut:
                return
            offset = page.offset if page.was_compressed else page.offset + start
            raise source.damaged(offset, "a tick runs past the end of its page")
        yield units
        start += units.whole_count * UNIT_BYTES


def _has_symbol_table(data: memoryview, units: Units) -> bool:
    first_words = np.frombuffer(data, "S4")[::UNIT_WORDS]
    return bool((first_words[units.starts_tick] == CELLS_MAGIC).any())


def _find_ticks(data: memoryview, file_header: Header) -> Units:
    """Work out which of some units start a whole tick. The first unit must not be inside one."""
    byte_order = file_header.byte_order
    words = np.frombuffer(data, f"{byte_order}u4").reshape(-1, UNIT_WORDS)
    headers = np.frombuffer(data, f"{byte_order}u8")[::2].astype(np.uint64)
    is_filler = headers + np.uint64(1) <= 1  # all zeros, or all ones, which wraps round to 0
    if file_header.version == "0.1":
        headers = layout.upgrade_headers(headers)
    types = layout.types_of(headers)
    starts_tick = ~is_filler
    whole_count = len(headers)

    has_long_ticks = (types * starts_tick).max() >= layout.TWO_UNITS_BIT
    if has_long_ticks:
        lengths = np.where(is_filler, 1, layout.UNITS_BY_TYPE.take(types))
        is_start = _tick_starts(lengths)
        last_start = len(is_start) - 1 - int(is_start[::-1].argmax())
        if last_start + int(lengths[last_start]) > len(headers):
            is_start[last_start] = False
            whole_count = last_start
        starts_tick &= is_start
    return Units(headers, types, words, starts_tick, whole_count)


def _tick_starts(lengths: Vector) -> Vector:
    """Return which units start a tick, given the length that each would have if it did."""
    long_starts = _long_tick_starts(lengths)
    long_lengths = lengths[long_starts]
    is_start = np.ones(len(lengths) + _MAX_TICK_UNITS - 1, bool)  # the last tick may run past the end
    for distance in range(1, _MAX_TICK_UNITS):
        is_start[long_starts[long_lengths > distance] + distance] = False
    return is_start[: len(lengths)]


def _long_tick_starts(lengths: Vector) -> Vector:
    """Return the units at which ticks of more than one unit start, with no Python loop over them.

    A payload can look like the header of a long tick, so each such unit is only a candidate. One that no
    earlier candidate could cover is real, and so is the first candidate after the end of a real one.
    Doubling that step each round (pointer jumping) finds them all in a few rounds.
    """
    candidates = np.flatnonzero(lengths > 1)
    ends = candidates + lengths[candidates]
    covered_up_to = np.maximum.accumulate(np.append(0, ends[:-1]))
    # Both arrays end in a sentinel, which is real and leads to itself.
    is_real = np.append(candidates >= covered_up_to, True)
    successors = np.append(np.searchsorted(candidates, ends), len(candidates))
    while True:
        reached = successors[is_real]
        if is_real[reached].all():
            return candidates[is_real[:-1]]
        is_real[reached] = True
        successors = successors[successors]
