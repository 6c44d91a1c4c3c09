"""Find the header of a text file that a select reads, whose names and layout may be any."""

from collections.abc import Sequence
from dataclasses import replace

from ingest.common.errors import FormatError
from ingest.formats.table.cells import PADDING
from ingest.formats.table.input.header import SEPARATORS, Header, StrayLine, find_header, is_value, split_line
from ingest.formats.table.names import NAMES, is_known, name_key

_NO_SEPARATOR = "\x1f"  # so that each line is one cell


def find_select_header(
    name: str, lines: list[str], stated_columns: Sequence[str] | None, *, uses_positions: bool
) -> Header:
    """Work out a file's header. A line that may be a row is never taken for one.

    A line with two names that we know is a header. Failing that, the first line is one if it has no number
    or date, or starts with the name of a time, unless the select calls the columns c1, c2 and so on.
    """
    try:
        header = find_header(name, lines, None)
    except FormatError:
        header = None
    if header is None or sum(map(is_known, header.written_names or ())) < 2:
        header = _from_first_line(name, lines, header, uses_positions)
    if not stated_columns:
        return header
    if len(stated_columns) != len(header.column_names):
        raise FormatError(
            f"{name}: it has {len(header.column_names)} columns, and --columns names {len(stated_columns)}"
        )
    return replace(header, column_names=list(stated_columns))


def _from_first_line(name: str, lines: list[str], usual: Header | None, uses_positions: bool) -> Header:
    """Start the table at its first full line. `usual` is the header as it would be with no select."""
    filled = [index for index, line in enumerate(lines) if line.strip(PADDING)]
    if not filled:
        raise FormatError(f"{name}: it is empty")
    start = filled[0]
    if usual:
        separator = usual.separator
        widths = {index: len(split_line(lines[index], separator)) for index in filled}
        start = next((index for index in filled if widths[index] >= len(usual.column_names)), start)
    else:
        separator = next((mark for mark in SEPARATORS if mark in lines[start]), _NO_SEPARATOR)
    title = StrayLine(filled[0] + 1, lines[filled[0]]) if start != filled[0] else None

    cells = split_line(lines[start], separator)
    starts_with_a_time = name_key(cells[0]) in (*NAMES["ts"], *NAMES["date"])
    if uses_positions or (any(map(is_value, cells)) and not starts_with_a_time):
        return Header(separator, [""] * len(cells), start, len(cells), stray_line=title)
    if usual and usual.written_names == cells:
        return replace(usual, stray_line=title)
    return Header(separator, cells, start + 1, len(cells), written_names=cells, stray_line=title)
