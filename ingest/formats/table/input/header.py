"""Find where a text file's rows start, what separates their cells, and what the columns are called."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ingest.common.errors import FormatError
from ingest.formats.table.cells import PADDING
from ingest.formats.table.input.raw_table import quoted
from ingest.formats.table.names import is_known, name_key
from ingest.formats.table.tables import BAR_PRICES
from ingest.formats.table.vendors.recognition import LAYOUTS, Layout

HEAD_LINES = 200
"""How many lines of a file are searched for its header."""
SEPARATORS = "\t;|,"  # the comma is last, since it is the likeliest to be there for another reason
_EXCEL_SEPARATOR_LINE = re.compile(r'"?sep=(?P<separator>.)"?[,;\t]*', re.IGNORECASE)
_NUMBER_OR_DATE = re.compile(
    r"[-+(−]?[$€£¥]? ?\.?\d[\d\s.,:/'TZeE+-]*\)?"  # a number, or a date or time in digits
    r"|.*\d\d[-/ ,]+\d{4}.*"  # Jan 15, 2024
    r"|\d+[- ]\w{3}[- ]\d+.*"  # 15-Jan-24
)
_PLAIN_NUMBER = re.compile(r"[-+]?\d+([.,]\d+)?")
_UNIT = re.compile(r"\W*|[(\[].*[)\]]|[A-Z]{3}|(?i:shares|contracts|lots|units|[ymdhs/:. -]{5,})")
_MAX_ROWS_IN_A_TITLE = 20  # lines of dates and numbers above the header, such as a summary
_KNOWN_NAMES_IN_A_LIKELY_HEADER = 2
_KNOWN_NAMES_IN_A_SURE_HEADER = 4
_PLAUSIBLE_SHARE = 0.9  # of the first rows, whose prices must suit a layout


@dataclass(frozen=True)
class StrayLine:
    """A line of words beside the rows, which is left out with a warning."""

    number: int
    text: str


@dataclass(frozen=True)
class Header:
    """What the top of a text file says about its rows. A file with no header line has one too."""

    separator: str
    column_names: list[str]
    lines_before_rows: int
    cells_per_row: int
    """Any cells beyond `column_names` are empty."""
    written_names: list[str] | None = None
    """The cells of the header line, if the file has one."""
    layout: Layout | None = None
    """The known layout that gave the names, in a file with no header line."""
    instrument: str | None = None
    tickers: list[str] | None = None
    """The symbol of each column after the first, where a second header line names several."""
    has_wrong_length: bool = False
    """Whether the first rows agree on a number of cells that is not the header's."""
    stray_line: StrayLine | None = None
    """A line just below the header that has no digits, and is not plainly a row of units."""


def find_header(name: str, lines: list[str], stated_columns: Sequence[str] | None) -> Header:
    """Work out a file's header from its first lines. `stated_columns` are from --columns."""
    header = _locate(name, lines)
    split_lines = (split_line(line, header.separator) for line in lines[header.lines_before_rows :])
    rows = [cells for cells in split_lines if any(cells)]
    if stated_columns:
        _check_column_count(name, header, rows, len(stated_columns))
        header = replace(header, column_names=list(stated_columns), tickers=None)
    elif not header.written_names:
        layout = _find_layout(rows)
        column_names = layout.columns.split() if layout else [""] * len(rows[0])
        header = replace(header, column_names=column_names, layout=layout)
    width = _cells_per_row(header.column_names, rows)
    row_widths = {len(cells) for cells in rows if _looks_like_a_row(cells)}
    return replace(
        header,
        column_names=header.column_names[:width],
        cells_per_row=width,
        has_wrong_length=len(row_widths) == 1 and width not in row_widths,
    )


def split_line(line: str, separator: str) -> list[str]:
    """Return a line's cells, without their quotes and padding."""
    try:
        cells = next(csv.reader([line], delimiter=separator), [])
    except csv.Error:
        cells = [line]
    return [cell.strip(PADDING) for cell in cells]


def _without_empty_end(cells: list[str]) -> list[str]:
    """Drop the empty cells that separators at the end of a line make."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _filled_width(cells: list[str]) -> int:
    return len(_without_empty_end(cells))


def is_value(cell: str) -> bool:
    """Return whether a cell is a number, a date or a time."""
    return bool(_NUMBER_OR_DATE.fullmatch(cell))


def _looks_like_a_row(cells: list[str]) -> bool:
    value_count = sum(1 for cell in cells if _NUMBER_OR_DATE.fullmatch(cell))
    return value_count >= 2 or (value_count == 1 and "null" in cells)


def _check_column_count(name: str, header: Header, rows: list[list[str]], stated_count: int) -> None:
    """Refuse --columns unless it covers the first row or the header, but for empty cells at their end."""
    lines = [cells for cells in (*rows[:1], header.column_names) if cells]
    if not any(_filled_width(cells) <= stated_count <= len(cells) for cells in lines):
        raise FormatError(f"{name}: it has {len(lines[0])} columns, and --columns names {stated_count}")


def _cells_per_row(column_names: list[str], rows: list[list[str]]) -> int:
    """Return how many cells each row must have."""
    if not rows:
        return len(column_names)
    # A header and its rows may differ in whether they end with a separator.
    first_row = rows[0]
    fills_each_name = len(first_row) >= _filled_width(column_names)
    has_unnamed_values = _filled_width(first_row) > len(column_names)
    return len(first_row) if fills_each_name and not has_unnamed_values else len(column_names)


# Where the table starts.


def _locate(name: str, lines: list[str]) -> Header:
    """Find the separator and the header line, below any title."""
    separators = SEPARATORS
    start = 0
    separator_line = _EXCEL_SEPARATOR_LINE.fullmatch(lines[0].strip(" ")) if lines else None
    if separator_line:
        separators = separator_line["separator"]
        start = 1
    first_text = next((line for line in lines[start:] if line.strip(PADDING)), None)
    if first_text is None:
        raise FormatError(f"{name}: it is empty")
    header = (
        _locate_two_levels(lines, start, separators)
        or _locate_by_known_names(lines, start, separators)
        or _locate_by_first_row(lines, start, separators)
    )
    if header is None:
        raise FormatError(
            f"{name}: no table was found, with commas, semicolons or tabs between its cells; "
            f"it starts with {quoted(first_text)}"
        )
    return header


def _locate_two_levels(lines: list[str], start: int, separators: str) -> Header | None:
    """Find the lines of prices' names and of tickers that pandas writes for yfinance, in either order."""
    for index in range(start, min(start + _MAX_ROWS_IN_A_TITLE, len(lines) - 2)):
        for separator in separators:
            if separator not in lines[index]:
                continue
            upper, lower, below = (split_line(line, separator) for line in lines[index : index + 3])
            if not upper or len(upper) != len(lower):
                continue
            # The name of the index, if it has one, gets a line to itself.
            has_index_line = _filled_width(below) == 1 and is_known(below[0])
            for names, tickers in ((upper, lower), (lower, upper)):
                if not _are_two_levels(names, tickers, has_index_line):
                    continue
                symbols = _without_empty_end(tickers)[1:]
                has_several = len(set(symbols)) > 1
                return Header(
                    separator,
                    [below[0] if has_index_line else "", *names[1:]],
                    lines_before_rows=index + (3 if has_index_line else 2),
                    cells_per_row=len(names),
                    written_names=names,
                    instrument=None if has_several else symbols[0],
                    tickers=symbols if has_several else None,
                )
    return None


def _are_two_levels(names: list[str], tickers: list[str], has_index_line: bool) -> bool:
    symbols = _without_empty_end(tickers)[1:]
    if not symbols or not all(symbols):
        return False
    if tickers[0] == "Ticker":
        return has_index_line or names[0] == "Price"
    # Older versions give the levels no names. One price's name is no proof, since LOW and OPEN are tickers.
    return has_index_line and not tickers[0] and set(map(name_key, names)) >= set(BAR_PRICES)


def _locate_by_known_names(lines: list[str], start: int, separators: str) -> Header | None:
    """Take the line with the most column names that we know, of those above the first row."""
    best_count = 0
    best_index = start
    best_separator = separators[0]
    rows_passed = 0
    for index, line in enumerate(lines[start:], start):
        splits = {separator: split_line(line, separator) for separator in separators if separator in line}
        if any(_looks_like_a_row(cells) for cells in splits.values()):
            rows_passed += 1
            if best_count >= _KNOWN_NAMES_IN_A_SURE_HEADER or rows_passed > _MAX_ROWS_IN_A_TITLE:
                break
            continue
        for separator, cells in splits.items():
            known_count = sum(is_known(cell) for cell in cells)
            if known_count > best_count:
                best_count, best_index, best_separator = known_count, index, separator
    if best_count < _KNOWN_NAMES_IN_A_LIKELY_HEADER:
        return None

    names = split_line(lines[best_index], best_separator)
    for line in lines[start:best_index]:
        cells = split_line(line, best_separator)
        if _looks_like_a_row(cells) and _filled_width(cells) >= _filled_width(names):
            return None  # that is no title, so the table starts above these names
    header = Header(
        best_separator, names, lines_before_rows=best_index + 1, cells_per_row=len(names), written_names=names
    )
    return _with_line_of_units(header, lines)


def _with_line_of_units(header: Header, lines: list[str]) -> Header:
    """Extend a header over a line below it that is no row, such as a line of units."""
    next_index = header.lines_before_rows
    if next_index >= len(lines):
        return header
    next_cells = split_line(lines[next_index], header.separator)
    if len(next_cells) != len(header.column_names) or re.search(r"\d", "".join(next_cells)):
        return header
    is_harmless = next_cells == header.column_names or all(_UNIT.fullmatch(cell) for cell in next_cells)
    stray_line = None if is_harmless else StrayLine(next_index + 1, lines[next_index])
    return replace(header, lines_before_rows=next_index + 1, stray_line=stray_line)


def _locate_by_first_row(lines: list[str], start: int, separators: str) -> Header | None:
    """Take the first line of values for the first row, and any full line above it for the header."""
    for index, line in enumerate(lines[start:], start):
        for separator in separators:
            row = split_line(line, separator)
            if not _looks_like_a_row(row):
                continue
            lines_above = (split_line(above, separator) for above in reversed(lines[start:index]))
            names = next((cells for cells in lines_above if any(cells)), [])
            name_count = sum(1 for name in names if name)
            if name_count >= max(2, _filled_width(row) - 1):  # an index may have no name
                return Header(
                    separator, names, lines_before_rows=index, cells_per_row=len(names), written_names=names
                )
            return Header(separator, [], lines_before_rows=index, cells_per_row=len(row))
    return None


# Files with no header line.


def _find_layout(rows: list[list[str]]) -> Layout | None:
    first_row = _without_empty_end(rows[0])
    for layout in LAYOUTS.values():
        if layout.fits(first_row) and _prices_suit(layout, rows):
            return layout
    return None


def _prices_suit(layout: Layout, rows: list[list[str]]) -> bool:
    """Return whether the prices relate to each other as the layout says.

    Only their values tell a bar's prices in our order from those in another, or from a trade and its quote.
    """
    columns = layout.columns.split()
    first_price = next(index for index, name in enumerate(columns) if name in ("open", "price", "bid_price"))
    samples = []
    for row in rows:
        cells = row[first_price : first_price + 4]
        if len(cells) == 4 and all(_PLAIN_NUMBER.fullmatch(cell) for cell in cells):
            samples.append([float(cell.replace(",", ".")) for cell in cells])
    enough = _PLAUSIBLE_SHARE * len(samples)

    bar_count = sum(
        low <= min(open_, close) and high >= max(open_, close) for open_, high, low, close in samples
    )
    are_bars = bool(samples) and bar_count >= enough
    if "open" in columns:
        return are_bars
    if columns[first_price:] == ["price", "-", "-", "size"]:
        quote_count = sum(bid <= ask for _price, bid, ask, _size in samples)
        return not are_bars and quote_count >= enough
    return True
