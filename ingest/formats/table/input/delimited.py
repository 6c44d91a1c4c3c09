"""Open CSV, TSV and the like as a raw table of text cells. No line is skipped unless it is plainly no row."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as pcsv

from ingest.common.arrays import Vector, arange, to_numpy
from ingest.common.wording import counted
from ingest.formats.base import DecodedSource
from ingest.formats.table.cells import PADDING, as_text, byte_lengths, content_bytes, shape_of, to_mask
from ingest.formats.table.input.header import (
    HEAD_LINES,
    SEPARATORS,
    Header,
    StrayLine,
    find_header,
    split_line,
)
from ingest.formats.table.input.lines import CUT_CHARACTER, Lines
from ingest.formats.table.input.raw_table import (
    LINE,
    MAX_COLUMNS,
    Blocks,
    RawTable,
    check_width,
    make_block,
    quoted,
    report_cut_line,
)
from ingest.formats.table.input.tickers import stack_tickers

_PROSE = re.compile(r"[^\W\d]+:? [^\W\d]+ [^\W\d].*")  # starts with three words
_MARKDOWN_FENCE = "```"
_EPOCH_MS_SHAPE = "0" * 13
_TAIL_BYTES = 1024


def open_delimited(
    name: str,
    line_runs: Iterator[Lines],
    stated_columns: Sequence[str] | None,
    decoded: DecodedSource,
    is_cut: Callable[[], bool],
    header_finder: Callable[[str, list[str], Sequence[str] | None], Header] = find_header,
) -> RawTable:
    """Read the header now, and the rows as blocks are asked for.

    `stated_columns` are from --columns. `is_cut` says, once the text has run out, whether there should have
    been more.
    """
    head = b""
    head_line_count = 0
    for lines in line_runs:
        head += lines.data
        head_line_count += lines.count
        if head_line_count > HEAD_LINES:
            break
    head_lines = head.split(b"\n", HEAD_LINES)
    _refuse_wide_lines(name, head_lines[:HEAD_LINES])
    header = header_finder(name, [line.decode() for line in head_lines[:HEAD_LINES]], stated_columns)
    decoded.header |= {"separator": header.separator, "columns": header.written_names or header.column_names}
    if header.stray_line:
        _warn_of_stray_line(decoded, header.stray_line)

    skipped = header.lines_before_rows
    first_rows = Lines(b"\n".join(head_lines[skipped:]), skipped + 1, head_line_count - skipped)

    def blocks() -> Blocks:
        yield from _RowSplitter(table, header, decoded, is_cut).blocks(chain([first_rows], line_runs))

    table = RawTable(
        name,
        header.column_names,
        blocks(),
        has_view_names=bool(stated_columns or header.layout),
        usual_decimal_mark=header.layout.decimal_mark if header.layout else None,
        is_comma_separated=header.separator == ",",
        instrument=header.instrument,
    )
    return stack_tickers(table, header.tickers) if header.tickers else table


def _refuse_wide_lines(name: str, head_lines: list[bytes]) -> None:
    """Refuse too many columns before the header is looked for, which takes long among so many."""
    for line in head_lines:
        for separator in SEPARATORS:
            if line.count(separator.encode()) >= MAX_COLUMNS:
                check_width(name, len(split_line(line.decode().rstrip(separator), separator)))


def _warn_of_stray_line(decoded: DecodedSource, line: StrayLine) -> None:
    decoded.warnings.append(f"line {line.number} is not a row, and was left out: {quoted(line.text)}")


class _RowSplitter:
    """Splits the lines below the header into blocks of cells, and accounts for each line that is no row."""

    def __init__(
        self, table: RawTable, header: Header, decoded: DecodedSource, is_cut: Callable[[], bool]
    ) -> None:
        self._table = table
        self._header = header
        self._decoded = decoded
        self._is_cut = is_cut
        self._positions = [str(position) for position in range(header.cells_per_row)]
        self._all_as_text = pcsv.ConvertOptions(
            column_types=dict.fromkeys(self._positions, pa.string()), check_utf8=False
        )
        self._has_rows = False
        self._footer: StrayLine | None = None
        """A line of prose, which is forgiven if no row follows it."""
        # How the rows so far end, by which a last line with no line end is judged.
        self._last_cell_may_be_empty = True
        self._last_cell_shape = ""

    def blocks(self, line_runs: Iterable[Lines]) -> Iterator[pa.RecordBatch]:
        next_line = 1
        for lines in line_runs:
            next_line = lines.first_number + lines.count
            last_line_start = lines.data.rfind(b"\n") + 1
            unterminated = lines.data[last_line_start:]
            if not unterminated:
                if lines.data:
                    yield from self._split(lines)
                continue

            # The file's last line has no line end, so the file may have been cut short.
            closes_a_quoted_cell = unterminated.count(b'"') % 2 == 1 and lines.data.count(b'"') % 2 == 0
            if closes_a_quoted_cell:
                yield from self._split(Lines(lines.data + b"\n", lines.first_number, lines.count))
                continue
            if last_line_start:
                yield from self._split(
                    Lines(lines.data[:last_line_start], lines.first_number, lines.count - 1)
                )
            last_line = next_line - 1
            if not self._seems_complete(unterminated):
                report_cut_line(self._decoded, last_line)
                return
            # It is a block of its own, so that it alone is lost if its last cell turns out to be cut.
            self._table.unterminated_line = last_line
            yield from self._split(Lines(unterminated + b"\n", last_line, 1))

        if self._is_cut():
            report_cut_line(self._decoded, next_line)
        if self._footer:
            _warn_of_stray_line(self._decoded, self._footer)

    def _seems_complete(self, unterminated: bytes) -> bool:
        """Return whether a last line with no line end is whole, as far as can be told without parsing it."""
        if self._is_cut() or unterminated.endswith(CUT_CHARACTER):
            return False
        line = unterminated.decode()
        if self._is_blank(line) or self._is_prose(line):
            return True
        cells = split_line(line, self._header.separator)
        if len(cells) < self._header.cells_per_row or line.count('"') % 2:
            return False
        if not cells[-1]:
            return line.endswith('"') or self._last_cell_may_be_empty
        return not self._is_start_of_a_time(cells[-1])

    def _is_start_of_a_time(self, last_cell: str) -> bool:
        """Return whether a cell is a shortened form of the time above it. It would parse as a wrong time."""
        usual_shape = self._last_cell_shape
        lost_part = usual_shape.removeprefix(shape_of(last_cell))
        is_shortened = 0 < len(lost_part) < len(usual_shape)
        return is_shortened and (":" in lost_part or usual_shape.startswith(_EPOCH_MS_SHAPE))

    def _is_blank(self, line: str) -> bool:
        return line.strip(PADDING + self._header.separator) in ("", _MARKDOWN_FENCE)

    def _is_prose(self, line: str) -> bool:
        """Return whether a line is a sentence below the rows, such as a vendor's notice."""
        first_cell, *other_cells = split_line(line, self._header.separator)
        return self._has_rows and not any(other_cells) and bool(_PROSE.fullmatch(first_cell))

    def _split(self, lines: Lines) -> Iterator[pa.RecordBatch]:
        """Yield whole lines as one block, unless none of them is a row."""
        columns, ragged_rows = self._read_csv(lines)
        row_count = len(columns[0])
        self._has_rows |= row_count > 0
        # A quote that is opened near the end, and never closed, does not change the count of rows.
        if ragged_rows or row_count != lines.count or b'"' in lines.data[-_TAIL_BYTES:]:
            line_numbers = self._account_for_lines(lines.first_number, columns, ragged_rows)
        else:
            line_numbers = arange(lines.first_number, row_count)
        if not row_count:
            return

        block = self._drop_blanks_and_headers(make_block(columns, line_numbers))
        if not len(block):
            return
        self._refuse_rows_below_footer(block)
        self._refuse_unnamed_cells(block)
        self._remember_last_cells(block)
        yield block.select([*self._positions[: len(self._header.column_names)], LINE])

    def _read_csv(self, lines: Lines) -> tuple[list[pa.Array], list[pcsv.InvalidRow]]:
        """Return the columns of the rows that have the right number of cells, and the rows that do not."""
        ragged_rows: list[pcsv.InvalidRow] = []

        def set_aside(row: pcsv.InvalidRow) -> str:
            ragged_rows.append(row)
            return "skip"

        rows = pcsv.read_csv(
            pa.BufferReader(lines.data),
            pcsv.ReadOptions(column_names=self._positions, use_threads=False, block_size=len(lines.data) + 1),
            pcsv.ParseOptions(
                delimiter=self._header.separator,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            self._all_as_text,
        )
        columns = [cells.chunk(0) if cells.num_chunks == 1 else cells.combine_chunks() for cells in rows]
        return columns, ragged_rows

    def _account_for_lines(
        self, first_line: int, columns: list[pa.Array], ragged_rows: list[pcsv.InvalidRow]
    ) -> Vector:
        """Return the line that each row starts on, where some lines are no rows or some cells have several.

        It refuses a ragged row that is not harmless, and a quote that has swallowed the rows below it.
        """
        is_regular = np.ones(len(columns[0]) + len(ragged_rows), bool)
        is_regular[[row.number - 1 for row in ragged_rows]] = False
        multiline_columns = [
            cells for cells in columns if len(cells) and (content_bytes(cells) == ord("\n")).any()
        ]
        line_counts = np.ones(len(is_regular), np.int64)
        line_counts[~is_regular] += np.array([row.text.count("\n") for row in ragged_rows], np.int64)
        for cells in multiline_columns:
            line_counts[is_regular] += to_numpy(pc.count_substring(cells, "\n"))
        start_lines = first_line + np.cumsum(line_counts) - line_counts

        for row in ragged_rows:
            self._skip_or_refuse(row, int(start_lines[row.number - 1]))
        line_numbers = start_lines[is_regular]
        for cells in multiline_columns:
            self._refuse_unclosed_quote(cells, line_numbers)
        return line_numbers

    def _skip_or_refuse(self, ragged_row: pcsv.InvalidRow, line: int) -> None:
        """Refuse a row with the wrong number of cells, unless it is blank, the header or the footer."""
        text = ragged_row.text
        if self._is_blank(text) or split_line(text, self._header.separator) == self._header.written_names:
            return
        if "\n" not in text and self._is_prose(text) and not self._footer:
            self._footer = StrayLine(line, text)
            return
        make_error = self._table.columns_error if self._header.has_wrong_length else self._table.error
        raise make_error(
            f"line {line} has {counted(ragged_row.actual_columns, 'cell')}, and the table has "
            f"{ragged_row.expected_columns} columns: {quoted(text)}"
        )

    def _refuse_unclosed_quote(self, cells: pa.Array, line_numbers: Vector) -> None:
        """Refuse a cell that has a line end and as many separators as a whole row."""
        separator_counts = to_numpy(pc.count_substring(cells, self._header.separator))
        is_multiline = to_numpy(pc.match_substring(cells, "\n"))
        holds_a_row = is_multiline & (separator_counts >= self._header.cells_per_row - 1)
        if holds_a_row.any():
            line = line_numbers[holds_a_row.argmax()]
            raise self._table.error(f"line {line} opens a quote that it does not close")

    def _drop_blanks_and_headers(self, block: pa.RecordBatch) -> pa.RecordBatch:
        """Drop rows of empty cells, and the header where it comes again because files were joined."""
        unwanted_rows = [[""] * self._header.cells_per_row]
        if self._header.written_names:
            unwanted_rows.append(self._header.written_names)
        first_cells = as_text(block.column(0))
        for unwanted in unwanted_rows:
            is_unwanted = to_numpy(pc.equal(first_cells, unwanted[0]))
            if not is_unwanted.any():
                continue
            for cells, unwanted_cell in zip(block.columns[1:-1], unwanted[1:], strict=False):
                is_unwanted = is_unwanted & to_numpy(pc.equal(as_text(cells), unwanted_cell))
            if is_unwanted.all():
                return block.slice(0, 0)
            if is_unwanted.any():
                kept = to_mask(~is_unwanted)
                block = block.filter(kept)
                first_cells = first_cells.filter(kept)
        return block

    def _refuse_rows_below_footer(self, block: pa.RecordBatch) -> None:
        footer = self._footer
        if footer and block[LINE][-1].as_py() > footer.number:
            raise self._table.error(f"line {footer.number} is not a row: {quoted(footer.text)}")

    def _refuse_unnamed_cells(self, block: pa.RecordBatch) -> None:
        """Refuse a value after the last named column, where only a separator at a line's end should be."""
        for cells in block.columns[len(self._header.column_names) : -1]:
            is_filled = to_numpy(pc.not_equal(as_text(cells), ""))
            if is_filled.any():
                line = block[LINE][int(is_filled.argmax())].as_py()
                raise self._table.error(f"line {line} has more cells than the table has columns")

    def _remember_last_cells(self, block: pa.RecordBatch) -> None:
        last_cells = block.column(self._header.cells_per_row - 1)
        self._last_cell_may_be_empty = not byte_lengths(last_cells).all()
        self._last_cell_shape = shape_of(last_cells[-1].as_py().strip(PADDING))
