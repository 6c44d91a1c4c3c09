"""Find where a text file's rows start, what separates their cells, and what the columns are called."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ingest.common.errors import FormatError
from ingest.formats.table.cells import PADDING
from ingest.formats.table.names import LAYOUTS, Layout, is_known
from ingest.formats.table.sheet import shown

HEAD_LINES = 200
_MOST_ROWS_IN_A_TITLE = 20  # lines of dates and numbers, such as a summary
_SEPARATORS = "\t;|,"  # a comma is the likeliest to be there for another reason
_VALUE = re.compile(r"[-+(−]?[$€£¥]? ?\.?\d[\d\s.,:/'TZeE+-]*\)?|.*\d\d[-/ ,]+\d{4}.*|\d+[- ]\w{3}[- ]\d+.*")
_NUMBER = re.compile(r"[-+]?\d+([.,]\d+)?")
_UNIT = re.compile(r"\W*|[(\[].*[)\]]|[A-Z]{3}|(?i:shares|contracts|lots|units|[ymdhs/:. -]{5,})")


@dataclass(frozen=True)
class Heading:
    separator: str
    names: list[str]
    skip: int
    """The lines before the first row."""
    width: int
    """The cells in a row. Any beyond `names` are empty."""
    header: list[str] | None = None
    layout: Layout | None = None
    instrument: str | None = None
    wordy: tuple[int, str] | None = None
    """A line below the header that has no digits, and is not plainly a row of units."""


def split(line: str, separator: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=separator), [])
    except csv.Error:
        cells = [line]
    return [cell.strip(PADDING) for cell in cells]


def _filled(cells: list[str]) -> list[str]:
    """Without the empty cells that a separator at the end of a line makes."""
    return cells[: max((n + 1 for n, cell in enumerate(cells) if cell), default=0)]


def _values(cells: list[str]) -> int:
    return sum(bool(_VALUE.fullmatch(cell)) for cell in cells)


def _is_row(cells: list[str]) -> bool:
    return _values(cells) >= 2 or (_values(cells) == 1 and "null" in cells)


def find_heading(name: str, lines: list[str], columns: Sequence[str] | None) -> Heading:
    separators, start = _SEPARATORS, 0
    if lines and (told := re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0].strip(" "), re.IGNORECASE)):
        separators, start = told[1], 1
    if not any(line.strip(PADDING) for line in lines[start:]):
        raise FormatError(f"{name}: it is empty")
    heading = _by_names(lines, start, separators) or _by_rows(lines, start, separators)
    if heading is None:
        first = next(line for line in lines[start:] if line.strip(PADDING))
        raise FormatError(
            f"{name}: no table was found, with commas, semicolons or tabs between its cells; "
            f"it starts with {shown(first)}"
        )
    rows = [cells for line in lines[heading.skip :] if any(cells := split(line, heading.separator))]
    if columns:
        most = max(len(heading.names), len(rows[0]) if rows and not heading.header else 0)
        if not len(_filled(heading.names or rows[0])) <= len(columns) <= most:
            found = len(heading.names or rows[0])
            raise FormatError(f"{name}: it has {found} columns, and --columns names {len(columns)}")
        heading = replace(heading, names=list(columns))
    elif not heading.header and (layout := _layout(rows)):
        heading = replace(heading, names=layout.columns.split(), layout=layout)
    elif not heading.header:
        heading = replace(heading, names=[""] * len(rows[0]))
    # A header and its rows may differ in whether they end with a separator.
    named = len(_filled(heading.names))
    width = len(rows[0]) if rows and len(rows[0]) >= named else len(heading.names)
    if rows and len(_filled(rows[0])) > len(heading.names):
        width = len(heading.names)
    return replace(heading, names=heading.names[:width], width=width)


def _by_names(lines: list[str], start: int, separators: str) -> Heading | None:
    """The line with the most names that we know, of those above the first row."""
    known, number, separator, rows = 0, start, separators[0], 0
    for place in range(start, len(lines)):
        ways = {own: split(lines[place], own) for own in separators if own in lines[place]}
        if any(map(_is_row, ways.values())):
            if known >= 4 or (rows := rows + 1) > _MOST_ROWS_IN_A_TITLE:
                break
            continue
        for own, cells in ways.items():
            if (count := sum(map(is_known, cells))) > known:
                known, number, separator = count, place, own
    header = split(lines[number], separator)
    above = (split(line, separator) for line in lines[start:number])
    if known < 2 or any(_is_row(cells) and len(_filled(cells)) >= len(_filled(header)) for cells in above):
        return None
    heading = Heading(separator, header, number + 1, len(header), header)
    below = [split(line, separator) for line in lines[number + 1 : number + 3]]
    if len(below) == 2 and below[0][:1] == ["Ticker"] and len(_filled(below[1])) == 1:
        # pandas writes yfinance's two levels of names, and then the name of the index.
        symbols = set(_filled(below[0])[1:])
        symbol = symbols.pop() if len(symbols) == 1 else None
        return replace(heading, names=[below[1][0], *header[1:]], skip=number + 3, instrument=symbol)
    if below and len(below[0]) == len(header) and not re.search(r"\d", "".join(below[0])):
        is_units = below[0] == header or all(map(_UNIT.fullmatch, below[0]))
        return replace(heading, skip=number + 2, wordy=None if is_units else (number + 2, lines[number + 1]))
    return heading


def _by_rows(lines: list[str], start: int, separators: str) -> Heading | None:
    """The first line of values, and the line of words above it if there is one."""
    for number in range(start, len(lines)):
        fitting = [separator for separator in separators if _is_row(split(lines[number], separator))]
        if not fitting:
            continue
        separator = fitting[0]
        width = len(_filled(row := split(lines[number], separator)))
        above = (cells for line in reversed(lines[start:number]) if any(cells := split(line, separator)))
        header = next(above, [])
        if sum(map(bool, header)) >= max(2, width - 1):
            return Heading(separator, header, number, len(header), header)
        return Heading(separator, [], number, len(row))
    return None


def _layout(rows: list[list[str]]) -> Layout | None:
    for layout in LAYOUTS.values():
        if layout.fits(_filled(rows[0])) and _is_plausible(layout, rows):
            return layout
    return None


def _is_plausible(layout: Layout, rows: list[list[str]]) -> bool:
    """Only their values tell prices in our order from prices in another, or from a trade and its quote."""
    columns = layout.columns.split()
    first = columns.index(next(name for name in columns if name in ("open", "price", "bid_price")))
    fours = [row[first : first + 4] for row in rows]
    numbers = [
        [float(cell.replace(",", ".")) for cell in four]
        for four in fours
        if len(four) == 4 and all(map(_NUMBER.fullmatch, four))
    ]
    bars = sum(low <= min(one, other) and high >= max(one, other) for one, high, low, other in numbers)
    are_bars = bool(numbers) and bars >= 0.9 * len(numbers)
    if "open" in columns:
        return are_bars
    if columns[first:] == ["price", "-", "-", "size"]:
        return not are_bars and sum(bid <= ask for _, bid, ask, _ in numbers) >= 0.9 * len(numbers)
    return True
