"""A result as a table for people. On a terminal it fits the window, and says what it left out."""

from __future__ import annotations

import shutil
import sys
import unicodedata
from typing import TYPE_CHECKING

from ingest.common.errors import counted
from ingest.common.text import printable

if TYPE_CHECKING:
    from ingest.query.result import Result

PIPED_ROWS = 1000
_GAP = "  "
_CUT_TO = 24  # text may be cut to this many characters to make room; numbers and times never are


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def _cell(text: str, width: int, right: bool) -> str:
    if _width(text) > width:
        text = text[: width - 1]
        while _width(text) >= width:
            text = text[:-1]
        text += "…"
    padding = " " * (width - _width(text))
    return padding + text if right else text + padding


def _fit(widths: list[int], is_text: list[bool], room: int) -> list[int]:
    """The widths of as many columns, from the left, as there is room for."""
    least = [min(width, _CUT_TO) if text else width for width, text in zip(widths, is_text, strict=True)]
    while len(least) > 1 and sum(least) + len(_GAP) * (len(least) - 1) > room:
        least.pop()
    for place in sorted(range(len(least)), key=lambda place: widths[place]):
        spare = room - sum(least) - len(_GAP) * (len(least) - 1)
        least[place] = min(widths[place], least[place] + max(spare, 0))
    return least


def print_table(result: Result, max_rows: int | None = None) -> None:
    window = shutil.get_terminal_size() if sys.stdout.isatty() else None
    limit = max_rows or (max(window.lines - 6, 10) if window else PIPED_ROWS)
    kinds, rows = result._preview(limit + 1)
    cells = [
        [printable("NULL" if value is None else value) for value in row]
        for row in [result.columns, *rows[:limit]]
    ]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    if window:
        widths = _fit(widths, [kind == "text" for kind in kinds], window.columns)
    cells.insert(1, ["─" * width for width in widths])
    for row in cells:
        shown = zip(row, widths, kinds, strict=False)
        print(_GAP.join(_cell(text, width, kind == "number") for text, width, kind in shown).rstrip())
    if hidden := result.columns[len(widths) :]:
        print(f"{counted(len(hidden), 'column')} left out for want of room: {printable(', '.join(hidden))}")
    if len(rows) > limit:
        print(f"Only the first {counted(limit, 'row')}: more were left out. --format csv gives all.")
    elif not rows:
        print("(no rows)")
