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
_BOOKKEEPING = ("unix_ns", "source_id", "format", "seq", "ts_recv")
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


def _fit(names: list[str], widths: list[int], kinds: list[str], room: int) -> dict[int, int]:
    """The width of each column that there is room for. Bookkeeping goes first, and then the rightmost."""
    least = {
        place: min(width, _CUT_TO) if kinds[place] == "text" else width for place, width in enumerate(widths)
    }

    def spare() -> int:
        return room - sum(least.values()) - len(_GAP) * (len(least) - 1)

    first_to_go = [place for name in _BOOKKEEPING for place in least if names[place] == name]
    for place in [*first_to_go, *reversed(least)]:
        if spare() < 0 and len(least) > 1:
            least.pop(place, None)
    for place in sorted(least, key=widths.__getitem__):
        least[place] = min(widths[place], least[place] + max(spare(), 0))
    return least


def print_table(result: Result, max_rows: int | None = None) -> None:
    window = shutil.get_terminal_size() if sys.stdout.isatty() else None
    limit = max_rows or (max(window.lines - 6, 10) if window else PIPED_ROWS)
    kinds, rows = result._preview(limit + 1)
    if result.columns == ["explain_key", "explain_value"]:
        print("\n".join(printable(line) for _, plan in rows for line in (plan or "").splitlines()))
        return
    cells = [
        [printable("NULL" if value is None else value) for value in row]
        for row in [result.columns, *rows[:limit]]
    ]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    shown = _fit(result.columns, widths, kinds, window.columns) if window else dict(enumerate(widths))
    cells.insert(1, ["─" * shown.get(place, 0) for place in range(len(widths))])
    for row in cells:
        print(
            _GAP.join(
                _cell(row[place], width, kinds[place] == "number") for place, width in shown.items()
            ).rstrip()
        )
    if hidden := [name for place, name in enumerate(result.columns) if place not in shown]:
        print(f"{counted(len(hidden), 'column')} left out for want of room: {printable(', '.join(hidden))}")
    if len(rows) > limit:
        print(f"Only the first {counted(limit, 'row')}: more were left out. --format csv gives all.")
    elif not rows:
        print("(no rows)")
