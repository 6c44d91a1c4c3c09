"""The symbol table: a big-endian double-array trie, whose leaves end in tails."""

import struct
from collections import defaultdict
from collections.abc import Callable, Mapping

import numpy as np

from ingest.common.errors import FormatError

CELLS_MAGIC, TAILS_MAGIC = b"\xda\xfc\xda\xfc", b"\xdf\xfc\xdf\xfc"
MAX_TABLE_BYTES = 16 << 20
MAX_NAME_BYTES = 1024
MAX_INDEX = 0xFFFF
_CELL = struct.Struct(">ii")  # base, check
_TAILS = struct.Struct(">4sII")  # magic, first free, count
_TAIL = struct.Struct(">iiH")  # next free, symbol index, length
_FREE_LIST, _ROOT = 1, 2
_SHIFT = 31  # a character is its code plus this; code 0 ends a name


def parse(data: bytes, damaged: Callable[[int, str], FormatError]) -> dict[int, bytes]:
    """Names by index. `damaged` takes an offset within the table."""
    count = int.from_bytes(data[4:8])
    if count <= _ROOT or count * _CELL.size + _TAILS.size > len(data):
        raise damaged(4, f"the symbol table's count of cells, {count:,}, does not fit its size")
    base, check = np.frombuffer(data, ">i4", 2 * count).reshape(count, 2).T.tolist()
    tails = _tails(data, count * _CELL.size, damaged)
    children = defaultdict(list)
    for cell in range(_ROOT, count):
        if check[cell] > 0:
            children[check[cell]].append(cell)
    names, walk = {}, [(_ROOT, b"")]
    while walk:
        cell, codes = walk.pop()
        if base[cell] < 0:
            if -base[cell] > len(tails):
                raise damaged(cell * _CELL.size, f"the symbol table's tail {-base[cell]:,} is out of range")
            index, rest = tails[-base[cell] - 1]
            if not 0 <= index <= MAX_INDEX or len(codes + rest) > MAX_NAME_BYTES:
                raise damaged(
                    cell * _CELL.size, f"the symbol table's entry for index {index:,} is out of range"
                )
            names[index] = bytes((code + _SHIFT) & 0xFF for code in (codes + rest).partition(b"\0")[0])
            continue
        for child in reversed(children.pop(cell, ())):
            if child == _ROOT or not 0 <= child - base[cell] <= 0xFF or len(codes) > MAX_NAME_BYTES:
                raise damaged(child * _CELL.size, "the symbol table has a loop, or a cell out of range")
            walk.append((child, codes + bytes([child - base[cell]])))
    if children:
        stray = min(min(cells) for cells in children.values())
        raise damaged(stray * _CELL.size, "the symbol table has a loop, or a cell out of range")
    return names


def _tails(data: bytes, at: int, damaged: Callable[[int, str], FormatError]) -> list[tuple[int, bytes]]:
    magic, _, count = _TAILS.unpack_from(data, at)
    if magic != TAILS_MAGIC:
        raise damaged(at, "the symbol table's tails are not where its cells end")
    at, tails = at + _TAILS.size, []
    for _ in range(count):
        _, index, length = _TAIL.unpack(data[at : at + _TAIL.size].ljust(_TAIL.size))
        if at + _TAIL.size + length > len(data):
            raise damaged(at, "a tail runs past the end of the symbol table")
        tails.append((index, data[at + _TAIL.size : (at := at + _TAIL.size + length)]))
    return tails


def pack(indexes: Mapping[bytes, int]) -> bytes:
    entries = sorted(
        (bytes((byte - _SHIFT) & 0xFF for byte in name) + b"\0", index) for name, index in indexes.items()
    )
    cells: dict[int, tuple[int, int]] = {}
    tails, size = list[bytes](), _ROOT + 1
    walk = [(_ROOT, 0, 0, entries)]
    while walk:
        cell, parent, depth, below = walk.pop()
        if len(below) == 1 and cell != _ROOT:
            rest = below[0][0][depth:-1]
            tails.append(_TAIL.pack(-1, below[0][1], len(rest)) + rest)
            cells[cell] = -len(tails), parent
            continue
        branches = defaultdict(list)
        for entry in below:
            branches[entry[0][depth]].append(entry)
        base = max(size - min(branches, default=0), _ROOT + 1)
        cells[cell], size = (base, parent), base + max(branches, default=-1) + 1
        walk += [(base + code, cell, depth + 1, group) for code, group in branches.items()]
    # Unused cells form a ring, negated, so that `ute` can add symbols later.
    free = [cell for cell in range(_FREE_LIST, size) if cell not in cells]
    cells |= {cell: (-free[place - 1], -free[(place + 1) % len(free)]) for place, cell in enumerate(free)}
    listed = b"".join(_CELL.pack(*cells[cell]) for cell in range(1, size))
    return CELLS_MAGIC + size.to_bytes(4) + listed + _TAILS.pack(TAILS_MAGIC, 0, len(tails)) + b"".join(tails)
