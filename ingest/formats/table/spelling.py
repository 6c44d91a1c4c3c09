"""Dates and times of day in text.

A column has few shapes, such as `00/00/0000 0:00 PM`. Each shape is matched once, and its fields are then
read from all the cells of that shape together.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyarrow as pa

from ingest.common.arrays import Vector, group_indices, to_arrow, to_numpy
from ingest.common.errors import UsageError
from ingest.common.scope import DAY_NS
from ingest.formats.table.cells import raw, refuse, translated

MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
_NAME = "(?P<name>" + "|".join([*MONTHS, "sept", *(month[:3] for month in MONTHS)]) + r")\.?"
_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*"
_OFFSET = r"(?P<sign>[-+])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?"
_ZONE = rf"(?:(?P<utc>Z|UTC|GMT)|(?:UTC|GMT)?{_OFFSET}|(?P<zone>[a-z]+/[a-z_/-]+))"
_HALF = r"(?P<half>[ap])\.?m\.?"
CLOCKS = (
    rf"(?P<hour>00?):(?P<minute>00)(?::(?P<second>00)(?:[.,](?P<fraction>0+)|:(?P<milli>000))?)?"
    rf"(?:\s*{_HALF})?\s*{_ZONE}?",
    rf"(?P<hour>00)(?P<minute>00)(?:(?P<second>00)(?:[. ]?(?P<fraction>0{{3,}}))?)?\s*{_ZONE}?",
)
_DAY, _YEAR = r"(?P<day>00?)(?:st|nd|rd|th)?", "(?P<year>0000)"
_DATES = (
    rf"{_YEAR}(?P<gap>[-/.])(?P<month>00?)(?P=gap)(?P<day>00?)",
    rf"{_YEAR}(?P<month>00)(?P<day>00)",
    rf"{_YEAR}年(?P<month>00?)月(?P<day>00?)日",
    rf"(?P<day>00?)\.(?P<month>00?)\.{_YEAR}",
    rf"(?P<one>00?)(?P<gap>[-/])(?P<other>00?)(?P=gap){_YEAR}",
    rf"{_DAY}[-/. ]*{_NAME}[-/, ]*{_YEAR}",
    rf"{_NAME}[-/ ]*{_DAY}[-/, ]+{_YEAR}",
    rf"{_YEAR}[-/. ]{_NAME}[-/ ]{_DAY}",
)
SHORT_YEAR = re.compile(
    r"(\d\d?[-/.]\d\d?[-/.]\d\d?|\d\d?\W*[a-z]{3,}\W*\d\d|[a-z]{3,}\W*\d\d?\W+\d\d|\d{6})([ T].*)?", re.I
)
_DIRECTIVES = {
    "Y": _YEAR,
    "y": "(?P<short_year>00)",
    "m": "(?P<month>00?)",
    "d": "(?P<day>00?)",
    "b": _NAME,
    "B": _NAME,
    "a": _WEEKDAY,
    "A": _WEEKDAY,
    "H": "(?P<hour>00?)",
    "I": "(?P<hour>00?)",
    "M": "(?P<minute>00)",
    "S": "(?P<second>00)",
    "f": "(?P<fraction>0+)",
    "p": _HALF,
    "z": _ZONE,
}


def _with_clocks(date: str, gap: str) -> tuple[str, ...]:
    return (date, *(date + gap + clock for clock in CLOCKS))


_GAP = r"(?:T|D|,?\s+|[-_])"
USUAL = (
    *(pattern for date in _DATES for pattern in _with_clocks(rf"(?:{_WEEKDAY},? )?{date}", _GAP)),
    _DATES[1] + CLOCKS[1],
)


def patterns_of(date_format: str) -> tuple[str, ...]:
    """For a format in the manner of strptime. One with no time of day may be followed by any usual one."""
    spelled = date_format.replace("%F", "%Y-%m-%d").replace("%T", "%H:%M:%S").replace("%-", "%")
    parts = re.findall(r"%.|\s+|.", spelled)
    letters = [part[1] for part in parts if len(part) == 2 and part[0] == "%"]
    fields = [_DIRECTIVES.get(letter, "") for letter in letters]
    needs = ("Yy", "mbB", "d", *(["p"] if "I" in letters else []))
    if not all(fields) or len(set(fields)) < len(fields) or not all(set(n) & set(letters) for n in needs):
        raise UsageError(
            f"the date format {date_format!r} is not understood. Write a year, a month and a day as in "
            f"%d/%m/%Y, with any of {' '.join('%' + letter for letter in _DIRECTIVES)}; or s, ms, us or ns "
            "for times since 1970; or excel."
        )
    pattern = ""
    for part, following in zip(parts, [*parts[1:], ""], strict=True):
        if len(part) == 2 and part[0] == "%":
            # Fields that touch cannot do without their zeros, but for the first: 93000.
            touches = pattern.endswith("0)") or (following[:1] == "%" and part not in ("%H", "%I"))
            pattern += _DIRECTIVES[part[1]].replace("00?)", "00)", touches and part != "%z")
        else:
            pattern += r"\s+" if part.isspace() else re.escape(part)
    return (pattern,) if {"H", "I"} & set(letters) else _with_clocks(pattern, _GAP)


@lru_cache(maxsize=4096)
def match(shape: str, patterns: tuple[str, ...]) -> re.Match[str] | None:
    return next(filter(None, (re.fullmatch(pattern, shape, re.IGNORECASE) for pattern in patterns)), None)


def shape_of(cell: str) -> str:
    return re.sub("[0-9]", "0", cell)


@dataclass(frozen=True)
class Shape:
    """The cells of a column that differ only in their digits."""

    rows: Vector
    found: re.Match[str] | None
    letters: Vector
    """A row of bytes for each cell."""

    def word(self, field: str) -> str:
        return (self.found and self.found.groupdict().get(field)) or ""

    def number(self, field: str, skip: int = 0, most: int = 9) -> Vector:
        """Zeros if there is no such field."""
        total = np.zeros(len(self.rows), np.int32)
        if self.found and (digits := len(self.word(field)[skip : skip + most])):
            start = len(self.found.string[: self.found.start(field)].encode()) + skip
            for place in range(start, start + digits):
                total *= 10
                total += self.letters[:, place] & 15
        return total

    def days(self, day_first: bool) -> Vector:
        """Since 1970."""
        year = self.number("year")
        if self.word("short_year"):
            year = (self.number("short_year") + 31) % 100 + 1969  # 1969 to 2068, as POSIX has it
        fields = ("one", "other") if day_first else ("other", "one")
        day, month = map(self.number, fields if self.word("one") else ("day", "month"))
        if name := self.word("name").lower():
            month += 1 + [known[:3] for known in MONTHS].index(name[:3])
        cause = "is not a date (--date-format can say how it is written)"
        refuse((year < 1678) | (year > 2261) | (month < 1) | (month > 12) | (day < 1), cause)
        months = (year - 1678) * 12 + month - 1
        days = _MONTH_STARTS.take(months) + (day - 1)
        refuse(days >= _MONTH_STARTS.take(months + 1), cause)
        return days

    def clock(self) -> Vector:
        """Nanoseconds since midnight."""
        hour, minute, second = map(self.number, ("hour", "minute", "second"))
        if half := self.word("half").lower():
            refuse((hour > 12) | ((hour == 0) & (half == "p")), "is not a time of day")
            hour = hour % 12 + 12 * (half == "p")
        field = "milli" if self.word("milli") else "fraction"
        ns = ((hour * 60 + minute) * 60 + second).astype(np.int64) * 10**9
        if digits := len(self.word(field)):
            ns += self.number(field) * 10 ** max(9 - digits, 0)
            refuse(self.number(field, skip=9) > 0, "is finer than a nanosecond")
        refuse((minute > 59) | (second > 59) | (ns > DAY_NS), "is not a time of day")
        return ns

    def offset(self) -> Vector:
        """Nanoseconds ahead of UTC."""
        hour, minute = self.number("zone_hour"), self.number("zone_minute")
        refuse((hour > 14) | (minute > 59), "has an offset that no zone has")
        return (hour * 60 + minute).astype(np.int64) * (-60 if self.word("sign") == "-" else 60) * 10**9


_MONTH_STARTS = np.arange("1678-01", "2262-02", dtype="M8[M]").astype("M8[D]").view(np.int64)


def shapes(cells: pa.Array, patterns: tuple[str, ...]) -> Iterator[Shape]:
    """In the order in which they first appear."""
    encoded = translated(cells, _ZEROS).dictionary_encode()
    for shape, rows in zip(encoded.dictionary, group_indices(to_numpy(encoded.indices)), strict=True):
        own = cells if len(rows) == len(cells) else cells.take(to_arrow(rows, pa.int64()))
        content = raw(own)[1]
        letters = content.reshape(len(rows), len(content) // len(rows))
        yield Shape(rows, match(shape.as_py(), patterns), letters)
