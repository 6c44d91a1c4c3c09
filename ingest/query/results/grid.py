"""A result's first rows as a table for people. It fits the room that it has, and says what it left out."""

import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from html import escape

from ingest.common.lazy import cached_property
from ingest.common.text import printable
from ingest.common.wording import counted

_BOOKKEEPING = ("unix_ns", "source_id", "format", "seq", "ts_recv", "source_count", "file_count", "bytes")
_REPEATS = {"date": "ts", "first_ts": "first_date", "last_ts": "last_date"}
"""Columns that say little beside another."""
_LABELS = ("basis", "timeframe", "instrument")
"""Columns that say little while they are the same in every row."""
_EXPLAIN_COLUMNS = ["explain_key", "explain_value"]
_GAP = "  "
_NARROWEST_TEXT = 24
"""Text may be cut to this many characters to make room. Numbers and times never are."""


@dataclass(frozen=True)
class Grid:
    names: list[str]
    kinds: list[str]
    """For each column, "number", "time" or "text"."""
    rows: list[tuple[str | None, ...]]
    has_more: bool

    @cached_property
    def _cells(self) -> list[list[str]]:
        """The heading and the rows, as text that is safe to show."""
        return [
            [printable("NULL" if cell is None else cell) for cell in row] for row in [self.names, *self.rows]
        ]

    def lines(self, room: int | None, advice: str) -> Iterator[str]:
        """Yield the table's lines, at most `room` wide. `advice` says how to get all the rows."""
        if self.names == _EXPLAIN_COLUMNS:
            for _, plan in self.rows:
                yield from map(printable, (plan or "").splitlines())
            return
        heading, *body = self._cells
        full_widths = [max(map(_width, column)) for column in zip(heading, *body, strict=True)]
        widths = self._fit(full_widths, room) if room else dict(enumerate(full_widths))
        rule = ["─" * widths.get(place, 0) for place in range(len(heading))]
        for row in (heading, rule, *body):
            cells = [
                _pad(row[place], width, self.kinds[place] == "number") for place, width in widths.items()
            ]
            yield _GAP.join(cells).rstrip()
        left_out = [name for place, name in enumerate(heading) if place not in widths]
        if left_out:
            yield f"{counted(len(left_out), 'column')} left out for want of room: {', '.join(left_out)}"
        yield from self._closing_lines(advice)

    def html(self, advice: str) -> str:
        heading, *body = self._cells
        head = self._html_row(heading, "th")
        rows = "".join(self._html_row(row, "td") for row in body)
        closing = "".join(f"<p>{line}</p>" for line in self._closing_lines(advice))
        return f"<table><thead>{head}</thead><tbody>{rows}</tbody></table>{closing}"

    def _html_row(self, row: list[str], tag: str) -> str:
        cells = []
        for kind, text in zip(self.kinds, row, strict=True):
            side = "right" if kind == "number" else "left"
            cells.append(f'<{tag} style="text-align: {side}; white-space: nowrap">{escape(text)}</{tag}>')
        return f"<tr>{''.join(cells)}</tr>"

    def _closing_lines(self, advice: str) -> list[str]:
        if self.has_more:
            return [f"Only the first {counted(len(self.rows), 'row')}: more were left out. {advice}"]
        return [] if self.rows else ["(no rows)"]

    def _fit(self, full_widths: list[int], room: int) -> dict[int, int]:
        """Return the width of each column that there is room for, by its place."""
        widths = {
            place: min(width, _NARROWEST_TEXT) if self.kinds[place] == "text" else width
            for place, width in enumerate(full_widths)
        }

        def spare_room() -> int:
            return room - sum(widths.values()) - len(_GAP) * (len(widths) - 1)

        for place in self._least_missed_first():
            if spare_room() < 0 and len(widths) > 1:
                widths.pop(place, None)
        # What room is left goes back to the text that was cut, shortest first.
        for place in sorted(widths, key=full_widths.__getitem__):
            widths[place] = min(full_widths[place], widths[place] + max(spare_room(), 0))
        return widths

    def _least_missed_first(self) -> list[int]:
        """Return the places of the columns in the order in which they give way. A place may come twice."""
        names = self.names
        from_the_right = range(len(names))[::-1]
        values = [{row[place] for row in self.rows} for place in range(len(names))]

        def places_of(wanted: tuple[str, ...]) -> list[int]:
            return [place for name in wanted for place in from_the_right if names[place] == name]

        empty = [place for place in from_the_right if values[place] == {None}]
        repeated = [place for place in from_the_right if _REPEATS.get(names[place]) in names]
        constant_labels = [place for place in places_of(_LABELS) if len(values[place]) == 1]
        return [*places_of(_BOOKKEEPING), *empty, *repeated, *constant_labels, *from_the_right]


def _width(text: str) -> int:
    """Return how many of a terminal's cells some text takes."""
    if text.isascii():
        return len(text)
    spacing = (character for character in text if not unicodedata.combining(character))
    return sum(2 if unicodedata.east_asian_width(character) in "WF" else 1 for character in spacing)


def _pad(text: str, width: int, to_the_right: bool) -> str:
    """Cut or pad text to a width."""
    if _width(text) > width:
        text = text[: width - 1]
        while _width(text) >= width:
            text = text[:-1]
        text += "…"
    padding = " " * (width - _width(text))
    return padding + text if to_the_right else text + padding
