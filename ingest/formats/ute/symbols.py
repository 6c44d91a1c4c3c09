"""Parse and pack the symbol table, which is a big-endian double-array trie whose leaves end in tails.

The table is an array of cells and then a list of tails. A cell is two numbers, `base` and `check`:

- A name is spelled in codes. From the root, each code leads to the cell numbered `base + code`, whose `check`
  is the number of the cell before it.
- Where only one name goes on, `base` is negative, and is the number of a tail, counted from 1 and negated.
  The tail has the rest of the name's codes, and the symbol's index.
- Cell 0 is the magic number and the count of cells. Cell 1 starts the ring of unused cells.
"""

import struct
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ingest.common.errors import FormatError

CELLS_MAGIC = b"\xda\xfc\xda\xfc"
TAILS_MAGIC = b"\xdf\xfc\xdf\xfc"
MAX_TABLE_BYTES = 16 << 20
MAX_NAME_BYTES = 1024
MAX_INDEX = 0xFFFF

_CELL = struct.Struct(">ii")  # base, check
_TAILS_HEADER = struct.Struct(">4sII")  # magic, first free, count
_TAIL_HEADER = struct.Struct(">iiH")  # next free, symbol index, length
_TAIL_IN_USE = -1  # as its "next free"
_FREE_RING = 1
_ROOT = 2
_CODE_OFFSET = 31  # a character is its code plus this
_END_OF_NAME = b"\0"
_BAD_CELL = "the symbol table has a loop, or a cell out of range"

Damaged = Callable[[int, str], FormatError]
"""Makes the error for an offset within the table, and a cause."""


class _Cell(NamedTuple):
    base: int
    check: int


class _Entry(NamedTuple):
    """A symbol, with the codes of its name or, in a tail, of the rest of its name."""

    codes: bytes
    symbol_index: int


def parse(data: bytes, damaged: Damaged) -> dict[int, bytes]:
    """Return the symbols' names by index."""
    cell_count = int.from_bytes(data[len(CELLS_MAGIC) : _CELL.size], "big")
    tails_offset = cell_count * _CELL.size
    if cell_count <= _ROOT or tails_offset + _TAILS_HEADER.size > len(data):
        cause = f"the symbol table's count of cells, {cell_count:,}, does not fit its size"
        raise damaged(len(CELLS_MAGIC), cause)
    bases, checks = np.frombuffer(data, ">i4", 2 * cell_count).reshape(cell_count, 2).T.tolist()
    tails = _parse_tails(data, tails_offset, damaged)
    unvisited_children = defaultdict(list)
    for cell in range(_ROOT, cell_count):
        parent = checks[cell]
        if parent > 0:
            unvisited_children[parent].append(cell)

    names = {}
    stack = [(_ROOT, b"")]  # a cell, and the codes that lead to it
    while stack:
        cell, codes = stack.pop()
        base = bases[cell]
        if base < 0:
            entry = _entry_at_leaf(cell, codes, -base, tails, damaged)
            names[entry.symbol_index] = _decode_name(entry.codes)
            continue
        for child in reversed(unvisited_children.pop(cell, ())):
            code = child - base
            if child == _ROOT or not 0 <= code <= 0xFF or len(codes) > MAX_NAME_BYTES:
                raise damaged(child * _CELL.size, _BAD_CELL)
            stack.append((child, codes + bytes([code])))
    if unvisited_children:
        first_stray = min(min(children) for children in unvisited_children.values())
        raise damaged(first_stray * _CELL.size, _BAD_CELL)
    return names


def _entry_at_leaf(
    cell: int, codes: bytes, tail_number: int, tails: list[_Entry], damaged: Damaged
) -> _Entry:
    """Join the codes that lead to a leaf with those of its tail."""
    offset = cell * _CELL.size
    if tail_number > len(tails):
        raise damaged(offset, f"the symbol table's tail {tail_number:,} is out of range")
    tail = tails[tail_number - 1]
    entry = _Entry(codes + tail.codes, tail.symbol_index)
    if not 0 <= entry.symbol_index <= MAX_INDEX or len(entry.codes) > MAX_NAME_BYTES:
        raise damaged(offset, f"the symbol table's entry for index {entry.symbol_index:,} is out of range")
    return entry


def _parse_tails(data: bytes, offset: int, damaged: Damaged) -> list[_Entry]:
    magic, _first_free, count = _TAILS_HEADER.unpack_from(data, offset)
    if magic != TAILS_MAGIC:
        raise damaged(offset, "the symbol table's tails are not where its cells end")
    offset += _TAILS_HEADER.size
    runs_past_end = "a tail runs past the end of the symbol table"
    tails = []
    for _ in range(count):
        codes_start = offset + _TAIL_HEADER.size
        if codes_start > len(data):
            raise damaged(offset, runs_past_end)
        _next_free, symbol_index, length = _TAIL_HEADER.unpack_from(data, offset)
        codes_end = codes_start + length
        if codes_end > len(data):
            raise damaged(offset, runs_past_end)
        tails.append(_Entry(data[codes_start:codes_end], symbol_index))
        offset = codes_end
    return tails


def _decode_name(codes: bytes) -> bytes:
    codes, _, _ = codes.partition(_END_OF_NAME)
    return bytes((code + _CODE_OFFSET) & 0xFF for code in codes)


def _encode_name(name: bytes) -> bytes:
    return bytes((character - _CODE_OFFSET) & 0xFF for character in name) + _END_OF_NAME


def pack(indexes: Mapping[bytes, int]) -> bytes:
    """Return the symbol table for these names and their indexes."""
    entries = sorted(_Entry(_encode_name(name), index) for name, index in indexes.items())
    cells, tails = _build_trie(entries)
    cell_count = max(cells) + 1
    # Unused cells form a ring, negated, so that `ute` can add symbols later.
    unused = [cell for cell in range(_FREE_RING, cell_count) if cell not in cells]
    for position, cell in enumerate(unused):
        previous = unused[position - 1]
        following = unused[(position + 1) % len(unused)]
        cells[cell] = _Cell(-previous, -following)

    parts = [CELLS_MAGIC, cell_count.to_bytes(4, "big")]
    parts += [_CELL.pack(*cells[cell]) for cell in range(1, cell_count)]
    parts.append(_TAILS_HEADER.pack(TAILS_MAGIC, 0, len(tails)))
    parts += [
        _TAIL_HEADER.pack(_TAIL_IN_USE, tail.symbol_index, len(tail.codes)) + tail.codes for tail in tails
    ]
    return b"".join(parts)


class _Subtree(NamedTuple):
    """A cell that is yet to be built, and the entries whose first `depth` codes lead to it."""

    cell: int
    parent: int
    depth: int
    entries: list[_Entry]


def _build_trie(entries: list[_Entry]) -> tuple[dict[int, _Cell], list[_Entry]]:
    """Return the cells in use, by number, and the tails. A cell's children go after all the cells so far."""
    cells = {}
    tails = []
    next_cell = _ROOT + 1
    stack = [_Subtree(_ROOT, parent=0, depth=0, entries=entries)]
    while stack:
        cell, parent, depth, entries = stack.pop()
        if len(entries) == 1 and cell != _ROOT:
            (entry,) = entries
            tails.append(_Entry(entry.codes[depth : -len(_END_OF_NAME)], entry.symbol_index))
            cells[cell] = _Cell(-len(tails), parent)
            continue
        branches = defaultdict(list)
        for entry in entries:
            branches[entry.codes[depth]].append(entry)
        base = max(next_cell - min(branches, default=0), _ROOT + 1)
        cells[cell] = _Cell(base, parent)
        next_cell = base + max(branches, default=-1) + 1
        stack += [_Subtree(base + code, cell, depth + 1, branch) for code, branch in branches.items()]
    return cells, tails
