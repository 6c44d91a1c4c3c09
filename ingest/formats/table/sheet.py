"""A table before its cells are understood, whether it came from text or from Parquet."""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import TypeVar

import pyarrow as pa

from ingest.common.errors import FormatError
from ingest.common.text import printable
from ingest.formats.table.cells import NO_NUMBER, TWO_READINGS, BadCell

T = TypeVar("T")
LINE = "line"
COLUMNS_HINT = (
    "Give the view's name for each column, in order, with --columns, as in "
    "date,open,high,low,close,volume or ts,price,size; - skips one."
)
Blocks = Generator[pa.RecordBatch, None, None]
"""Each has the file's columns in order, and then LINE: where in the file each row is, from 1."""


class CellError(FormatError):
    is_at_open_end = False
    """Whether the cell may be bad only because the file was cut short in it."""


@dataclass
class Sheet:
    name: str
    names: list[str]
    """Of the columns: the header's, or the view's names where a layout or --columns gave them."""
    blocks: Blocks
    is_stated: bool = False
    """Whether `names` are the view's."""
    row_word: str = "line"
    decimal: str | None = None
    """The decimal mark, where the numbers leave it open."""
    commas_separate: bool = True
    """If so, a dot is taken for a decimal point until a number shows otherwise."""
    instrument: str | None = None
    """A symbol that the heading or a folder names."""
    hint: str = COLUMNS_HINT
    """How to say what the columns are."""
    open_line: int | None = None
    """The last line, once it is known to have no line end."""

    def refusal(self, cause: str) -> FormatError:
        return FormatError(f"{self.name}: {cause}")

    def label(self, column: int) -> str:
        return repr(self.names[column]) if self.names[column] else str(column + 1)

    def bad(self, block: pa.RecordBatch, column: int, row: int, cause: str) -> CellError:
        line, cell = block[LINE][row].as_py(), block.column(column).slice(row, 1)
        try:
            cell = cell.cast(pa.string())[0].as_py() or ""
        except pa.ArrowException:
            cell = f"a {cell.type}"
        where = f"{self.row_word} {line}, column {self.label(column)}"
        error = CellError(f"{self.name}: {where}: {shown(cell)} {cause}")
        is_last = line == self.open_line and column == len(self.names) - 1
        error.is_at_open_end = is_last and _may_be_a_start(cell, cause)
        return error

    def read(self, block: pa.RecordBatch, column: int, reader: Callable[[pa.Array], T]) -> T:
        try:
            return reader(block.column(column))
        except BadCell as bad:
            raise self.bad(block, column, bad.row, bad.cause) from None
        except pa.ArrowNotImplementedError:
            raise self.bad(block, column, 0, "is of a type that cannot be read") from None


def _may_be_a_start(cell: str, cause: str) -> bool:
    """A cell with two readings is whole, and no number starts with a word."""
    if cause.startswith(TWO_READINGS):
        return False
    return not cause.startswith(NO_NUMBER) or not any(map(str.isalpha, cell.rstrip("eE")))


def shown(cell: str, most: int = 80) -> str:
    return f"'{printable(cell[:most])}{'...' * (len(cell) > most)}'"
