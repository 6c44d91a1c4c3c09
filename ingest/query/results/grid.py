"""A result's first rows as a table for people. It fits the room that it has, and says what it left out."""

import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from html import escape

from ingest.common.lazy import cached_property
from ingest.common.text import printable
from ingest.common.wording import counted

_BOOKKEEPING = ("unix_ns", "source_id", "format", "seq", "ts_recv", "source_count", "file_count", "bytes")
_SAID_BY = {"date": "ts", "first_ts": "first_date", "last_ts": "last_date"}
_LABELS = ("basis", "timeframe", "instrument")  # which say little while they are the same in every row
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


@dataclass(frozen=True)
class Grid:
    names: list[str]
    kinds: list[str]
    rows: list[tuple[str | None, ...]]
    has_more: bool

    @cached_property
    def _cells(self) -> list[list[str]]:
        return [
            [printable("NULL" if own is None else own) for own in row] for row in [self.names, *self.rows]
        ]

    def _least_missed(self) -> list[int]:
        """The places of the columns, in the order in which they give way."""
        names, values = self.names, [{row[place] for row in self.rows} for place in range(len(self.names))]
        places = range(len(names))[::-1]
        return [
            *(place for name in _BOOKKEEPING for place in places if names[place] == name),
            *(place for place in places if values[place] == {None}),
            *(place for place in places if names[place] in _SAID_BY and _SAID_BY[names[place]] in names),
            *(
                place
                for name in _LABELS
                for place in places
                if names[place] == name and len(values[place]) == 1
            ),
            *places,
        ]

    def _fit(self, widths: list[int], room: int) -> dict[int, int]:
        """The width of each column that there is room for."""
        least = {
            n: min(width, _CUT_TO) if self.kinds[n] == "text" else width for n, width in enumerate(widths)
        }

        def spare() -> int:
            return room - sum(least.values()) - len(_GAP) * (len(least) - 1)

        for place in self._least_missed():
            if spare() < 0 and len(least) > 1:
                least.pop(place, None)
        for place in sorted(least, key=widths.__getitem__):
            least[place] = min(widths[place], least[place] + max(spare(), 0))
        return least

    def lines(self, room: int | None, advice: str) -> Iterator[str]:
        """`advice` says how to get all the rows."""
        if self.names == ["explain_key", "explain_value"]:
            yield from (printable(line) for _, plan in self.rows for line in (plan or "").splitlines())
            return
        head, *body = self._cells
        widths = [max(map(_width, column)) for column in zip(head, *body, strict=True)]
        shown = self._fit(widths, room) if room else dict(enumerate(widths))
        for row in (head, ["─" * shown.get(place, 0) for place in range(len(widths))], *body):
            cells = (
                _cell(row[place], width, self.kinds[place] == "number") for place, width in shown.items()
            )
            yield _GAP.join(cells).rstrip()
        if hidden := [name for place, name in enumerate(head) if place not in shown]:
            yield f"{counted(len(hidden), 'column')} left out for want of room: {', '.join(hidden)}"
        yield from self._ending(advice)

    def _ending(self, advice: str) -> list[str]:
        if self.has_more:
            return [f"Only the first {counted(len(self.rows), 'row')}: more were left out. {advice}"]
        return [] if self.rows else ["(no rows)"]

    def html(self, advice: str) -> str:
        sides = ["right" if kind == "number" else "left" for kind in self.kinds]

        def line(row: list[str], tag: str) -> str:
            style = 'style="text-align: {}; white-space: nowrap"'.format
            return "".join(
                f"<{tag} {style(side)}>{escape(own)}</{tag}>" for side, own in zip(sides, row, strict=True)
            )

        body = "".join(f"<tr>{line(row, 'td')}</tr>" for row in self._cells[1:])
        table = f"<table><thead><tr>{line(self._cells[0], 'th')}</tr></thead><tbody>{body}</tbody></table>"
        return table + "".join(f"<p>{text}</p>" for text in self._ending(advice))
