"""A table whose cells are not parsed yet. Text, Parquet and data frames all take this one form."""

from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import pyarrow as pa

from ingest.common.arrays import Vector, arange, to_arrow
from ingest.common.errors import FormatError, MissingOptionError
from ingest.common.text import printable
from ingest.formats.base import DecodedSource
from ingest.formats.table.cells import AmbiguousCell, BadCell, NotANumber, is_binary, to_plain_type

Parsed = TypeVar("Parsed")
LINE = "line"
"""The name of a block's last column, which says where in the file each row is, counting from 1."""
Blocks = Generator[pa.RecordBatch, None, None]
"""A block is a batch of unparsed rows. It has the file's columns, named by their positions, and then LINE."""
_COLUMNS_HINT = (
    "Give the view's name for each column, in order, with --columns, as in "
    "date,open,high,low,close,volume or ts,price,size; - skips one."
)
_MAX_QUOTED_LENGTH = 80
MAX_COLUMNS = 10_000


class CellError(FormatError):
    """One cell of a table cannot be read."""

    may_be_truncated = False
    """Whether the cell may be bad only because the file was cut short in it."""


class CellNeedsOptionError(CellError, MissingOptionError):
    """One cell of a table cannot be read until the user gives a read option."""


@dataclass
class RawTable:
    """A stream of blocks, with what the header says about them. It also words the errors about them."""

    name: str
    """The source's name, with which each error starts."""
    column_names: list[str]
    blocks: Blocks
    has_view_names: bool = False
    """Whether `column_names` are a view's, from --columns or a known layout, and not a header's."""
    row_word: str = "line"
    """What a message calls a row of this table."""
    usual_decimal_mark: str | None = None
    """The mark of the file's layout, for numbers that leave it open."""
    is_comma_separated: bool = True
    """If so, a dot is taken for a decimal point until a number shows otherwise."""
    instrument: str | None = None
    """The symbol of all rows, where the header or a folder names it."""
    columns_hint: str = _COLUMNS_HINT
    """The sentence that tells the user how to say what the columns are."""
    unterminated_line: int | None = None
    """The number of the last line, once it is known to have no line end."""

    def parse(self, block: pa.RecordBatch, column: int, parser: Callable[[pa.Array], Parsed]) -> Parsed:
        """Apply a parser to one column of a block. A cell that it refuses is raised as a CellError."""
        try:
            return parser(block.column(column))
        except BadCell as bad_cell:
            raise self.cell_error(block, column, bad_cell) from None
        except pa.ArrowException as error:
            if is_binary(block.column(column)):
                label = self.column_label(column)
                raise self.error(f"column {label} is binary, and cannot be read as text or numbers") from None
            if not isinstance(error, pa.ArrowNotImplementedError):
                raise
            raise self.cell_error(block, column, BadCell(0, "is of a type that cannot be read")) from None

    def column_label(self, column: int) -> str:
        """Return what a message calls a column: its name in quotes, or else its number from 1."""
        name = self.column_names[column]
        return repr(name) if name else str(column + 1)

    def error(self, cause: str) -> FormatError:
        return FormatError(f"{self.name}: {cause}")

    def missing_option_error(self, cause: str, option: str) -> MissingOptionError:
        return MissingOptionError(f"{self.name}: {cause}", option=option)

    def columns_error(self, cause: str) -> FormatError:
        """Return the error for columns whose meaning is not plain. It ends with how to name them."""
        cause = f"{cause}. {self.columns_hint}"
        if self.has_view_names:
            return self.error(cause)
        return self.missing_option_error(cause, option="columns")

    def cell_error(self, block: pa.RecordBatch, column: int, bad_cell: BadCell) -> CellError:
        """Return the error that names a bad cell's file, line and column, and quotes it."""
        line = block[LINE][bad_cell.row].as_py()
        cell = _cell_text(block.column(column), bad_cell.row)
        place = f"{self.row_word} {line}, column {self.column_label(column)}"
        message = f"{self.name}: {place}: {quoted(cell)} {bad_cell.cause}"
        error = CellNeedsOptionError(message, bad_cell.option) if bad_cell.option else CellError(message)
        ends_the_file = line == self.unterminated_line and column == len(self.column_names) - 1
        error.may_be_truncated = ends_the_file and _may_start_a_good_cell(cell, bad_cell)
        return error

    def raise_unless_truncated(self, error: CellError, decoded: DecodedSource) -> None:
        """Raise a cell's error, unless the file seems to be cut short in that cell. Then only warn."""
        if not (self.unterminated_line and error.may_be_truncated):
            raise error
        report_cut_line(decoded, self.unterminated_line)


def _cell_text(cells: pa.Array, row: int) -> str:
    try:
        return cells.slice(row, 1).cast(pa.string())[0].as_py() or ""
    except pa.ArrowException:
        return f"a {cells.type}"


def _may_start_a_good_cell(cell: str, bad_cell: BadCell) -> bool:
    """Return whether more characters could have made a bad cell good."""
    if isinstance(bad_cell, AmbiguousCell):
        return False  # a cell with two readings is whole
    if isinstance(bad_cell, NotANumber):
        # No number starts with a word, though one may be cut after the E of its exponent.
        return not any(character.isalpha() for character in cell.rstrip("eE"))
    return True


def check_width(name: str, column_count: int) -> None:
    """Refuse a table with more columns than the limit."""
    if column_count > MAX_COLUMNS:
        raise FormatError(f"{name}: it has {column_count:,} columns, and the limit is {MAX_COLUMNS:,}")


def report_cut_line(decoded: DecodedSource, line: int) -> None:
    decoded.partial = True
    decoded.warnings.append(f"cut short in line {line}; kept the lines before it")


def quoted(text: str) -> str:
    """Return a cell or a line as a message shows it: printable, in quotes, and not too long."""
    ellipsis = "..." if len(text) > _MAX_QUOTED_LENGTH else ""
    return f"'{printable(text[:_MAX_QUOTED_LENGTH])}{ellipsis}'"


def make_block(columns: Sequence[pa.Array], line_numbers: Vector) -> pa.RecordBatch:
    positions = [str(position) for position in range(len(columns))]
    return pa.RecordBatch.from_arrays([*columns, to_arrow(line_numbers, pa.int64())], [*positions, LINE])


def blocks_from_batches(batches: Iterable[pa.RecordBatch]) -> Blocks:
    """Turn any Arrow batches into blocks, and number their rows from 1."""
    next_row = 1
    for batch in batches:
        columns = [to_plain_type(cells) for cells in batch.columns]
        yield make_block(columns, arange(next_row, len(batch)))
        next_row += len(batch)
