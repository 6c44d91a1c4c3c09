"""Operations on one column of cells, and the errors that point at a cell in it.

Every step of the reader uses these. They work on Arrow's buffers, so none has a Python loop over the rows.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ingest.common.arrays import Vector, bitmap, is_valid, to_arrow, to_numpy
from ingest.formats.table.names import MISSING_VALUES

PADDING = ' \t\n\0"\u00a0\u2007\u2009\u200b\u202f\u3000\ufeff'
"""The characters that are trimmed from both ends of a cell."""
DIGITS = b"0123456789"
NS_PER_UNIT = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
SECOND_NS = NS_PER_UNIT["s"]
HOUR_NS = 3600 * SECOND_NS


class BadCell(Exception):
    """A parser cannot read a cell. `RawTable.parse` adds the file, the line and the column."""

    def __init__(self, row: int, cause: str, option: str | None = None) -> None:
        self.row = row
        """The cell's position in the array that was parsed."""
        self.cause = cause
        """The end of a sentence that starts with the cell, such as "is not a date"."""
        self.option = option
        """The read option that the user must give for the cell to be read, if there is one."""


class AmbiguousCell(BadCell):
    """The cell is well formed, but could mean either of two things."""


class NotANumber(BadCell):
    """The cell should hold a number, and does not."""


def refuse_rows(
    is_bad: Vector, cause: str, error: type[BadCell] = BadCell, option: str | None = None
) -> None:
    """Raise `error` for the first row that is flagged, if any is."""
    if is_bad.any():
        raise error(int(is_bad.argmax()), cause, option)


@contextmanager
def parsing_subset(rows: Vector) -> Iterator[None]:
    """Make a BadCell that is raised for these rows of a column point at its row in the whole column."""
    try:
        yield
    except BadCell as bad_cell:
        bad_cell.row = int(rows[bad_cell.row])
        raise


@contextmanager
def parsing_distinct(cells: pa.Array) -> Iterator[tuple[pa.Array, Vector]]:
    """Give a column's distinct cells, so that each is parsed once, and each row's index into them.

    A BadCell that is raised for a distinct cell is made to point at the first row that has it.
    """
    if _is_constant(cells):
        distinct = cells[:1]
        codes = np.zeros(len(cells), np.int32)
    else:
        encoded = cells.dictionary_encode(null_encoding="encode")
        distinct = encoded.dictionary
        codes = to_numpy(encoded.indices)
    try:
        yield distinct, codes
    except BadCell as bad_cell:
        bad_cell.row = int((codes == bad_cell.row).argmax())
        raise


def _is_constant(cells: pa.Array) -> bool:
    """Return whether all cells are the same text.

    A block's dates, symbols and types mostly are, and to see that is far quicker than to hash them.
    """
    if not is_text(cells) or cells.null_count or not len(cells) or cells[0] != cells[-1]:
        return False
    lengths = byte_lengths(cells)
    width = lengths[0]
    if not (lengths == width).all():
        return False
    content = content_bytes(cells)
    return bool((content[width:] == content[: len(content) - width]).all())


# The bytes behind a text column.


def _buffer_offsets(cells: pa.Array) -> Vector:
    """Return where each cell starts in the column's data buffer, and where the last one ends."""
    _validity, offsets, _data = cells.buffers()
    return np.frombuffer(offsets, np.int32, count=len(cells) + 1, offset=4 * cells.offset)


def _content_offsets(cells: pa.Array) -> Vector:
    """Return where each cell starts in `content_bytes`, and where the last one ends."""
    offsets = _buffer_offsets(cells)
    return offsets - offsets[0] if offsets[0] else offsets


def content_bytes(cells: pa.Array) -> Vector:
    """Return the bytes of all cells, end to end, without copying them."""
    _validity, _offsets, data = cells.buffers()
    offsets = _buffer_offsets(cells)
    return np.frombuffer(data or b"", np.uint8)[offsets[0] : offsets[-1]]


def byte_lengths(cells: pa.Array) -> Vector:
    return np.diff(_buffer_offsets(cells))


def has_only(cells: pa.Array, characters: bytes) -> bool:
    """Return whether the cells are made of these ASCII characters alone."""
    return not content_bytes(cells).tobytes().translate(None, characters)


def translate_bytes(cells: pa.Array, translation: bytes) -> pa.Array:
    """Replace bytes by a table from `bytes.maketrans`. The result has no nulls."""
    content = content_bytes(cells).tobytes().translate(translation)
    buffers = [None, pa.py_buffer(_content_offsets(cells)), pa.py_buffer(content)]
    return pa.Array.from_buffers(pa.string(), len(cells), buffers)


# Cells as text.


def is_text(cells: pa.Array) -> bool:
    return pa.types.is_string(cells.type)


def is_binary(cells: pa.Array) -> bool:
    tests = (
        pa.types.is_binary,
        pa.types.is_large_binary,
        pa.types.is_fixed_size_binary,
        pa.types.is_binary_view,
    )
    return any(test(cells.type) for test in tests)


def as_text(cells: pa.Array) -> pa.Array:
    """Return cells of any type as text, with no padding, and with "" for null."""
    if not is_text(cells):
        cells = cells.cast(pa.string())
    if cells.null_count:
        cells = cells.fill_null("")
    return pc.utf8_trim(cells, PADDING) if _may_be_padded(cells) else cells


def _may_be_padded(cells: pa.Array) -> bool:
    """Look at the first and the last byte of each cell, which is quicker than to trim them."""
    # As signed bytes, all that is not ASCII is negative. So no padding is greater than a quote.
    content = content_bytes(cells).view(np.int8)
    if not len(content):
        return False
    offsets = _content_offsets(cells)
    first_bytes = offsets[:-1]
    last_bytes = offsets[1:] - 1
    return any(content.take(edge, mode="clip").min() <= ord('"') for edge in (first_bytes, last_bytes))


def trim_if_text(cells: pa.Array) -> pa.Array:
    return as_text(cells) if is_text(cells) else cells


def first_text(cells: pa.Array) -> str:
    """Return the first cell as text with no padding."""
    return as_text(cells[:1])[0].as_py()


def matches(cells: pa.Array, pattern: str) -> Vector:
    """Flag the text cells that match a regular expression from start to end."""
    return to_numpy(pc.match_substring_regex(cells, f"^(?:{pattern})$"))


def shape_of(cell: str) -> str:
    """Return a cell with each digit made 0, so that `9:30 AM` is `0:00 AM`."""
    return re.sub("[0-9]", "0", cell)


# Missing values.


def is_missing(cells: pa.Array) -> Vector:
    """Flag the cells that are null, NaN, or a word such as `N/A`. Text must have been through `as_text`."""
    if pa.types.is_floating(cells.type):
        return to_numpy(cells.is_null(nan_is_null=True))
    if not is_text(cells):
        return ~is_valid(cells)
    if not len(cells) or byte_lengths(cells).min() > max(map(len, MISSING_VALUES)):
        return np.zeros(len(cells), bool)
    return to_numpy(pc.is_in(pc.ascii_lower(cells), pa.array(MISSING_VALUES)))


def drop_missing(cells: pa.Array) -> tuple[pa.Array, Vector]:
    """Return the cells that hold something, trimmed, and the rows that they are in."""
    cells = trim_if_text(cells)
    is_present = ~is_missing(cells)
    if not is_present.all():
        cells = cells.filter(to_mask(is_present))
    return cells, np.flatnonzero(is_present)


def scatter(values: Vector, rows: Vector, length: int, arrow_type: pa.DataType) -> pa.Array:
    """Return a column with these values in these rows, and null elsewhere. It undoes `drop_missing`."""
    column = np.zeros(length, values.dtype)
    column[rows] = values
    is_present = np.zeros(length, bool)
    is_present[rows] = True
    return to_arrow(column, arrow_type, bitmap(is_present))


def null_where(cells: pa.Array, flags: Vector) -> pa.Array:
    """Return the cells with null in the flagged rows."""
    if not flags.any():
        return cells
    return pc.if_else(to_mask(flags), pa.scalar(None, cells.type), cells)


def empty_to_null(cells: pa.Array) -> pa.Array:
    """Return cells of any type as text with no padding, and with null for ""."""
    cells = as_text(cells)
    return null_where(cells, byte_lengths(cells) == 0)


# Arrow's types.


def to_mask(flags: Vector) -> pa.Array:
    return to_arrow(flags, pa.bool_())


def to_indices(rows: Vector) -> pa.Array:
    return to_arrow(rows, pa.int64())


def to_plain_type(cells: pa.Array) -> pa.Array:
    """Undo a column's encoding and give all text one type, whichever library made the column."""
    arrow_type = cells.type
    if pa.types.is_run_end_encoded(arrow_type):
        return to_plain_type(pc.run_end_decode(cells))
    if pa.types.is_dictionary(arrow_type):
        return to_plain_type(cells.dictionary).take(cells.indices)
    text_tests = (pa.types.is_large_string, pa.types.is_string_view, pa.types.is_null)
    if any(test(arrow_type) for test in text_tests):
        return cells.cast(pa.string())
    return cells
