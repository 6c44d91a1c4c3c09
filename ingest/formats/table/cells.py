"""Columns of cells as a file has them, and the bytes behind them."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ingest.common.arrays import Vector, is_valid, to_arrow, to_numpy
from ingest.formats.table.names import NOTHING

PADDING = ' \t\n\0"\u00a0\u2007\u2009\u200b\u202f\u3000\ufeff'
NO_NUMBER = "is not a number"
TWO_READINGS = "may"
"""How the cause starts for a cell that could mean either of two things."""


class BadCell(Exception):
    """Raised by what reads a column. The sheet knows which line and column that is."""

    def __init__(self, row: int, cause: str) -> None:
        self.row, self.cause = row, cause


def refuse(bad: Vector, cause: str) -> None:
    if bad.any():
        raise BadCell(int(bad.argmax()), cause)


@contextmanager
def among(rows: Vector) -> Iterator[None]:
    """For reading only these rows of a column."""
    try:
        yield
    except BadCell as bad:
        raise BadCell(int(rows[bad.row]), bad.cause) from None


@contextmanager
def distinct(cells: pa.Array) -> Iterator[tuple[pa.Array, Vector]]:
    """For reading each different cell once: those cells, and which of them each row has."""
    if _is_constant(cells):
        values, codes = cells[:1], np.zeros(len(cells), np.int32)
    else:
        encoded = cells.dictionary_encode(null_encoding="encode")
        values, codes = encoded.dictionary, to_numpy(encoded.indices)
    try:
        yield values, codes
    except BadCell as bad:
        raise BadCell(int((codes == bad.row).argmax()), bad.cause) from None


def _is_constant(cells: pa.Array) -> bool:
    """As a block's dates, symbols and types mostly are. To see that is far quicker than to hash them."""
    if not is_text(cells) or cells.null_count or not len(cells) or cells[0] != cells[-1]:
        return False
    starts, content = raw(cells)
    width = starts[1]
    return bool(
        (np.diff(starts) == width).all() and (content[width:] == content[: len(content) - width]).all()
    )


def is_text(cells: pa.Array) -> bool:
    return pa.types.is_string(cells.type)


def raw(cells: pa.Array) -> tuple[Vector, Vector]:
    """Where each cell of a text column starts, with one more for the end, and the bytes of them all."""
    _, offsets, data = cells.buffers()
    starts = np.frombuffer(offsets, np.int32, len(cells) + 1, 4 * cells.offset)
    content = np.frombuffer(data or b"", np.uint8)[starts[0] : starts[-1]]
    return (starts - starts[0] if starts[0] else starts), content


def translated(cells: pa.Array, table: bytes) -> pa.Array:
    starts, content = raw(cells)
    buffers = [None, pa.py_buffer(starts), pa.py_buffer(content.tobytes().translate(table))]
    return pa.Array.from_buffers(pa.string(), len(cells), buffers)


def has_only(cells: pa.Array, characters: bytes) -> bool:
    return not raw(cells)[1].tobytes().translate(None, characters)


def text(cells: pa.Array) -> pa.Array:
    """Cells of any type as text, with no padding and no nulls."""
    cells = cells if is_text(cells) else cells.cast(pa.string())
    cells = cells.fill_null("") if cells.null_count else cells
    starts, content = raw(cells)
    if len(content):
        for edge in (starts[:-1], starts[1:] - 1):
            # As signed bytes, all that is not ASCII counts as small too.
            if content.view(np.int8).take(edge, mode="clip").min() <= ord('"'):
                return pc.utf8_trim(cells, PADDING)
    return cells


def truth(flags: pa.Array) -> Vector:
    return to_numpy(flags)


def matches(cells: pa.Array, pattern: str) -> Vector:
    return truth(pc.match_substring_regex(cells, f"^(?:{pattern})$"))


def is_missing(cells: pa.Array) -> Vector:
    """Which numbers or times are not there. Text must have been through `text`."""
    if pa.types.is_floating(cells.type):
        return truth(cells.is_null(nan_is_null=True))
    if not is_text(cells):
        return ~is_valid(cells)
    lengths = np.diff(raw(cells)[0])
    if not len(cells) or lengths.min() > max(map(len, NOTHING)):
        return np.zeros(len(cells), bool)
    return truth(pc.is_in(pc.ascii_lower(cells), pa.array(NOTHING)))


def mask(flags: Vector) -> pa.Array:
    return to_arrow(flags, pa.bool_())


def without(cells: pa.Array, missing: Vector) -> pa.Array:
    """With nulls in these rows."""
    return pc.if_else(mask(missing), pa.scalar(None, cells.type), cells) if missing.any() else cells


def plain(cells: pa.Array) -> pa.Array:
    """One type for each kind of thing, whichever library made the column."""
    kind = cells.type
    if pa.types.is_run_end_encoded(kind):
        return plain(pc.run_end_decode(cells))
    if pa.types.is_dictionary(kind):
        return plain(cells.dictionary).take(cells.indices)
    texts = (pa.types.is_large_string, pa.types.is_string_view, pa.types.is_null)
    return cells.cast(pa.string()) if any(test(kind) for test in texts) else cells
