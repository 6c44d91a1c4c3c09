"""Text with separators as a sheet of text cells. No line is passed over unless it is plainly no row."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as pcsv

from ingest.common.arrays import Vector, arange, to_arrow, to_numpy
from ingest.common.wording import counted
from ingest.formats.base import DecodedSource
from ingest.formats.table.cells import PADDING, mask, raw, text, truth
from ingest.formats.table.heading import HEAD_LINES, Heading, find_heading, split
from ingest.formats.table.lines import CUT_CHARACTER, Lines
from ingest.formats.table.sheet import LINE, Blocks, Sheet, shown
from ingest.formats.table.spelling import shape_of

_PROSE = re.compile(r"[^\W\d]+:? [^\W\d]+ [^\W\d].*")


def open_text(
    name: str,
    stretches: Iterator[Lines],
    columns: Sequence[str] | None,
    reading: DecodedSource,
    is_cut: Callable[[], bool],
) -> Sheet:
    """`is_cut` says, once the text has run out, whether there should have been more."""
    data, total = b"", 0
    while total <= HEAD_LINES and (lines := next(stretches, None)):
        data, total = data + lines.data, total + lines.total
    head = data.split(b"\n", HEAD_LINES)
    heading = find_heading(name, [line.decode() for line in head[:HEAD_LINES]], columns)
    first = Lines(b"\n".join(head[heading.skip :]), heading.skip + 1, total - heading.skip)
    reading.header |= {"separator": heading.separator, "columns": heading.header or heading.names}
    if heading.wordy:
        _left_out(reading, *heading.wordy)

    def blocks() -> Blocks:
        yield from _Parser(sheet, heading, reading, is_cut).blocks(chain([first], stretches))

    sheet = Sheet(
        name,
        heading.names,
        blocks(),
        is_stated=bool(columns or heading.layout),
        decimal=heading.layout.decimal if heading.layout else None,
        commas_separate=heading.separator == ",",
        instrument=heading.instrument,
    )
    return sheet


def _left_out(reading: DecodedSource, line: int, words: str) -> None:
    reading.warnings.append(f"line {line} is not a row, and was left out: {shown(words)}")


def cut_last_line(reading: DecodedSource, line: int) -> None:
    reading.partial = True
    reading.warnings.append(f"cut short in line {line}; kept the lines before it")


class _Parser:
    def __init__(
        self, sheet: Sheet, heading: Heading, reading: DecodedSource, is_cut: Callable[[], bool]
    ) -> None:
        self._sheet, self._heading, self._reading, self._is_cut = sheet, heading, reading, is_cut
        self._columns = [str(number) for number in range(heading.width)]
        self._types = pcsv.ConvertOptions(
            column_types=dict.fromkeys(self._columns, pa.string()), check_utf8=False
        )
        self._footer: tuple[int, str] | None = None
        self._last_cell_may_be_empty = True
        self._last_shape = ""
        self._has_rows = False

    def blocks(self, stretches: Iterable[Lines]) -> Iterator[pa.RecordBatch]:
        end = 1
        for lines in stretches:
            whole = lines.data.rfind(b"\n") + 1
            end, rest = lines.first + lines.total, lines.data[whole:]
            if rest.count(b'"') % 2 and lines.data.count(b'"') % 2 == 0:  # it ends a quoted cell
                yield from self._parse(Lines(lines.data + b"\n", lines.first, lines.total))
                continue
            if whole:
                yield from self._parse(Lines(lines.data[:whole], lines.first, lines.total - bool(rest)))
            if rest and self._is_whole(rest):
                self._sheet.open_line = end - 1
                yield from self._parse(Lines(rest + b"\n", end - 1, 1))
            elif rest:
                cut_last_line(self._reading, end - 1)
                return
        if self._is_cut():
            cut_last_line(self._reading, end)
        if self._footer:
            _left_out(self._reading, *self._footer)

    def _is_whole(self, last: bytes) -> bool:
        """As far as can be told, for a line with no line end."""
        line = last.decode()
        if self._is_cut() or last.endswith(CUT_CHARACTER):
            return False
        if self._is_blank(line) or self._is_prose(line):
            return True
        cells = split(line, self._heading.separator)
        if len(cells) < self._heading.width or line.count('"') % 2:
            return False
        if not cells[-1]:
            return line.endswith('"') or self._last_cell_may_be_empty
        # The start of a time can be a time too.
        lost = self._last_shape.removeprefix(shape_of(cells[-1]))
        is_start = 0 < len(lost) < len(self._last_shape)
        return not (is_start and (":" in lost or self._last_shape.startswith("0" * 13)))

    def _is_blank(self, line: str) -> bool:
        return line.strip(PADDING + self._heading.separator) in ("", "```")

    def _is_prose(self, line: str) -> bool:
        first, *others = split(line, self._heading.separator)
        return not any(others) and bool(_PROSE.fullmatch(first)) and self._has_rows

    def _parse(self, lines: Lines) -> Iterator[pa.RecordBatch]:
        ragged: list[Any] = []

        def set_aside(row: Any) -> str:
            ragged.append(row)
            return "skip"

        table = pcsv.read_csv(
            pa.BufferReader(lines.data),
            pcsv.ReadOptions(column_names=self._columns, use_threads=False, block_size=len(lines.data) + 1),
            pcsv.ParseOptions(
                delimiter=self._heading.separator,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            self._types,
        )
        cells = [column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in table]
        numbers = arange(lines.first, len(table))
        self._has_rows |= len(table) > 0
        if ragged or len(table) != lines.total or b'"' in lines.data[-1024:]:
            numbers = self._line_numbers(lines, cells, ragged)
        block = pa.RecordBatch.from_arrays([*cells, to_arrow(numbers, pa.int64())], [*self._columns, LINE])
        if len(block) and len(block := self._only_rows(block)):
            self._check(block)
            yield block.select([*self._columns[: len(self._heading.names)], LINE])

    def _line_numbers(self, lines: Lines, cells: list[pa.Array], ragged: list[Any]) -> Vector:
        """Where some lines are no rows, or some cells have several lines."""
        is_row = np.ones(len(cells[0]) + len(ragged), bool)
        is_row[[row.number - 1 for row in ragged]] = False
        heights = np.ones(len(is_row), np.int64)
        heights[~is_row] += np.array([row.text.count("\n") for row in ragged], np.int64)
        tall = [column for column in cells if len(column) and (raw(column)[1] == ord("\n")).any()]
        for column in tall:
            heights[is_row] += to_numpy(pc.count_substring(column, "\n"))
        numbers = lines.first + np.cumsum(heights) - heights
        for row in ragged:
            self._pass_over(int(numbers[row.number - 1]), row)
        for column in tall:
            separators = to_numpy(pc.count_substring(column, self._heading.separator))
            swallows = truth(pc.match_substring(column, "\n")) & (separators >= self._heading.width - 1)
            if swallows.any():
                line = numbers[is_row][swallows.argmax()]
                raise self._sheet.refusal(f"line {line} opens a quote that it does not close")
        return numbers[is_row]

    def _pass_over(self, line: int, row: Any) -> None:
        if self._is_blank(row.text):
            return
        if "\n" not in row.text and self._is_prose(row.text) and not self._footer:
            self._footer = line, row.text
            return
        raise self._sheet.refusal(
            f"line {line} has {counted(row.actual_columns, 'cell')}, and the table has "
            f"{row.expected_columns} columns: {shown(row.text)}"
        )

    def _only_rows(self, block: pa.RecordBatch) -> pa.RecordBatch:
        """Without blank rows, or the header again where files were joined."""
        first = text(block.column(0))
        for cells in ([""] * self._heading.width, self._heading.header or []):
            if not cells or not (same := truth(pc.equal(first, cells[0]))).any():
                continue
            for column, cell in zip(block.columns[1:-1], cells[1:], strict=False):
                same = same & truth(pc.equal(text(column), cell))
            if same.all():
                return block.slice(0, 0)
            if same.any():
                block, first = block.filter(mask(~same)), first.filter(mask(~same))
        return block

    def _check(self, block: pa.RecordBatch) -> None:
        if self._footer and block[LINE][-1].as_py() > self._footer[0]:
            raise self._sheet.refusal(f"line {self._footer[0]} is not a row: {shown(self._footer[1])}")
        for column in block.columns[len(self._heading.names) : -1]:
            if (extra := truth(pc.not_equal(text(column), ""))).any():
                line = block[LINE][int(extra.argmax())].as_py()
                raise self._sheet.refusal(f"line {line} has more cells than the table has columns")
        last = block.column(self._heading.width - 1)
        self._last_cell_may_be_empty = not np.diff(raw(last)[0]).all()
        self._last_shape = shape_of(last[-1].as_py().strip(PADDING))
