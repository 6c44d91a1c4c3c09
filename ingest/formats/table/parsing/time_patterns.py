"""Match dates and times of day in text, and read their fields.

A cell's shape is its text with each digit made 0, such as `00/00/0000 0:00 PM`, and a column has few shapes.
Each shape is matched once, and its fields are then read from all the cells of that shape together. So in the
patterns here, `0` stands for any digit.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyarrow as pa

from ingest.common.arrays import Vector, group_indices, to_numpy
from ingest.common.errors import UsageError
from ingest.common.scope import DAY_NS
from ingest.formats.table.cells import (
    SECOND_NS,
    content_bytes,
    refuse_rows,
    shape_of,
    to_indices,
    translate_bytes,
)

Patterns = tuple[str, ...]
"""Regular expressions for shapes. The first that matches is taken."""

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_SHORT_MONTHS = [month[:3] for month in _MONTHS]
_FIRST_YEAR = 1678  # 64 bits of nanoseconds reach no further
_LAST_YEAR = 2261
_MONTH_START_DAYS = (
    np.arange(f"{_FIRST_YEAR}-01", f"{_LAST_YEAR + 1}-02", dtype="M8[M]").astype("M8[D]").view(np.int64)
)
_FIRST_SHORT_YEAR = 1969  # two digits mean 1969 to 2068, as POSIX has it
_NS_DIGITS = 9
_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"0" * 9)

_YEAR = "(?P<year>0000)"
_MONTH_NAME = "(?P<month_name>" + "|".join([*_MONTHS, "sept", *_SHORT_MONTHS]) + r")\.?"
_ORDINAL_DAY = r"(?P<day>00?)(?:st|nd|rd|th)?"
_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*"
_AM_OR_PM = r"(?P<am_or_pm>[ap])\.?m\.?"
_OFFSET = r"(?P<offset_sign>[-+])(?P<offset_hour>00?)(?::?(?P<offset_minute>00))?"
_ZONE = rf"(?:(?P<utc>Z|UTC|GMT)|(?:UTC|GMT)?{_OFFSET}|(?P<zone_name>[a-z]+/[a-z_/-]+))"

COLON_CLOCK = (
    rf"(?P<hour>00?):(?P<minute>00)(?::(?P<second>00)(?:[.,](?P<fraction>0+)|:(?P<millisecond>000))?)?"
    rf"(?:\s*{_AM_OR_PM})?\s*{_ZONE}?"
)
_DIGIT_CLOCK = rf"(?P<hour>00)(?P<minute>00)(?:(?P<second>00)(?:[. ]?(?P<fraction>0{{3,}}))?)?\s*{_ZONE}?"
CLOCKS: Patterns = (COLON_CLOCK, _DIGIT_CLOCK)

_YEAR_FIRST_DATE = rf"{_YEAR}(?P<gap>[-/.])(?P<month>00?)(?P=gap)(?P<day>00?)"
_DIGIT_DATE = rf"{_YEAR}(?P<month>00)(?P<day>00)"
_OTHER_DATES = (
    rf"{_YEAR}年(?P<month>00?)月(?P<day>00?)日",
    rf"(?P<day>00?)\.(?P<month>00?)\.{_YEAR}",
    # Either of `left` and `right` may be the day, and the other is the month.
    rf"(?P<left>00?)(?P<gap>[-/])(?P<right>00?)(?P=gap){_YEAR}",
    rf"{_ORDINAL_DAY}[-/. ]*{_MONTH_NAME}[-/, ]*{_YEAR}",
    rf"{_MONTH_NAME}[-/ ]*{_ORDINAL_DAY}[-/, ]+{_YEAR}",
    rf"{_YEAR}[-/. ]{_MONTH_NAME}[-/ ]{_ORDINAL_DAY}",
)
_BETWEEN_DATE_AND_CLOCK = r"(?:T|D|,?\s+|[-_])"


def _with_optional_clock(date: str) -> Patterns:
    return (date, *(date + _BETWEEN_DATE_AND_CLOCK + clock for clock in CLOCKS))


def _with_optional_weekday_and_clock(*dates: str) -> Patterns:
    return tuple(pattern for date in dates for pattern in _with_optional_clock(rf"(?:{_WEEKDAY},? )?{date}"))


YEAR_FIRST_DATES = _with_optional_weekday_and_clock(_YEAR_FIRST_DATE)
USUAL_DATES = (
    *_with_optional_weekday_and_clock(_YEAR_FIRST_DATE, _DIGIT_DATE, *_OTHER_DATES),
    _DIGIT_DATE + _DIGIT_CLOCK,
)
"""The dates, with or without a time, that are read with no --date-format."""
SHORT_YEAR_DATE = re.compile(
    r"(\d\d?[-/.]\d\d?[-/.]\d\d?|\d\d?\W*[a-z]{3,}\W*\d\d|[a-z]{3,}\W*\d\d?\W+\d\d|\d{6})(?P<clock>[ T].*)?",
    re.IGNORECASE,
)
"""Matches a cell, and not a shape, whose year has two digits. Only --date-format can say where they are."""


# --date-format.

_DIRECTIVES = {
    "%Y": _YEAR,
    "%y": "(?P<short_year>00)",
    "%m": "(?P<month>00?)",
    "%d": "(?P<day>00?)",
    "%b": _MONTH_NAME,
    "%B": _MONTH_NAME,
    "%a": _WEEKDAY,
    "%A": _WEEKDAY,
    "%H": "(?P<hour>00?)",
    "%I": "(?P<hour>00?)",
    "%M": "(?P<minute>00)",
    "%S": "(?P<second>00)",
    "%f": "(?P<fraction>0+)",
    "%p": _AM_OR_PM,
    "%z": _ZONE,
}
_HOUR_DIRECTIVES = {"%H", "%I"}


def patterns_for_format(date_format: str) -> Patterns:
    """Translate a format in the manner of strptime. One with no time may be followed by any usual time."""
    expanded = date_format.replace("%F", "%Y-%m-%d").replace("%T", "%H:%M:%S").replace("%-", "%")
    tokens = re.findall(r"%.|\s+|.", expanded)
    directives = [token for token in tokens if len(token) == 2 and token.startswith("%")]
    if not _spell_one_time(directives):
        raise UsageError(
            f"the date format {date_format!r} is not understood. Write a year, a month and a day as in "
            f"%d/%m/%Y, with any of {' '.join(_DIRECTIVES)}; or s, ms, us or ns "
            "for times since 1970; or excel."
        )
    pattern = ""
    for token, next_token in zip(tokens, [*tokens[1:], ""], strict=True):
        if token not in _DIRECTIVES:
            pattern += r"\s+" if token.isspace() else re.escape(token)
            continue
        field = _DIRECTIVES[token]
        # Fields that touch cannot do without their zeros, but for an hour that comes first: 93000.
        follows_digits = pattern.endswith("0)")
        precedes_a_field = next_token.startswith("%") and token not in _HOUR_DIRECTIVES
        if (follows_digits or precedes_a_field) and token != "%z":
            field = field.replace("00?)", "00)", 1)
        pattern += field
    if _HOUR_DIRECTIVES.isdisjoint(directives):
        return _with_optional_clock(pattern)
    return (pattern,)


def _spell_one_time(directives: list[str]) -> bool:
    """Return whether directives are all known, name no field twice, and leave out none that is needed."""
    if not all(directive in _DIRECTIVES for directive in directives):
        return False
    if len({_DIRECTIVES[directive] for directive in directives}) < len(directives):
        return False
    needed = [{"%Y", "%y"}, {"%m", "%b", "%B"}, {"%d"}]
    if "%I" in directives:
        needed.append({"%p"})
    return all(not choices.isdisjoint(directives) for choices in needed)


def format_has_clock(date_format: str) -> bool:
    return bool(re.search("%-?[HIT]", date_format))


def format_without_clock(date_format: str) -> str:
    return re.sub(r"[ T]*%-?[HIT].*", "", date_format)


# Reading cells.


def match_cell(cell: str, patterns: Patterns) -> re.Match[str] | None:
    return _match_shape(shape_of(cell), patterns)


@lru_cache(maxsize=4096)
def _match_shape(shape: str, patterns: Patterns) -> re.Match[str] | None:
    for pattern in patterns:
        match = re.fullmatch(pattern, shape, re.IGNORECASE)
        if match:
            return match
    return None


@dataclass(frozen=True)
class ShapeGroup:
    """The cells of a column that differ only in their digits, and so have each field in the same place."""

    rows: Vector
    match: re.Match[str] | None
    """How their shape matched, or None if it fits no pattern."""
    cell_bytes: Vector
    """A matrix with a row for each cell."""

    def text(self, field: str) -> str:
        """Return a field's part of the shape, or "" if these cells have no such field."""
        if self.match is None:
            return ""
        return self.match.groupdict().get(field) or ""

    def has(self, field: str) -> bool:
        return bool(self.text(field))

    def number(self, field: str, skip_digits: int = 0) -> Vector:
        """Return the value of up to nine digits of a field in each cell, or zeros if there is none."""
        values = np.zeros(len(self.rows), np.int32)
        digit_count = len(self.text(field)[skip_digits : skip_digits + _NS_DIGITS])
        if self.match is None or not digit_count:
            return values
        before_field = self.match.string[: self.match.start(field)]
        start = len(before_field.encode()) + skip_digits
        for position in range(start, start + digit_count):
            values *= 10
            values += self.cell_bytes[:, position] & 0x0F  # an ASCII digit's low bits are its value
        return values

    def days(self, day_first: bool) -> Vector:
        """Return each cell's date in days since 1970. `day_first` is for dates such as 01/02/2024."""
        if self.has("short_year"):
            year = _FIRST_SHORT_YEAR + (self.number("short_year") - _FIRST_SHORT_YEAR) % 100
        else:
            year = self.number("year")
        if not self.has("left"):
            day, month = self.number("day"), self.number("month")
        elif day_first:
            day, month = self.number("left"), self.number("right")
        else:
            day, month = self.number("right"), self.number("left")
        if self.has("month_name"):
            month += 1 + _SHORT_MONTHS.index(self.text("month_name").lower()[:3])

        cause = "is not a date (--date-format can say how it is written)"
        refuse_rows(
            (year < _FIRST_YEAR) | (year > _LAST_YEAR) | (month < 1) | (month > 12) | (day < 1), cause
        )
        month_index = (year - _FIRST_YEAR) * 12 + month - 1
        days = _MONTH_START_DAYS.take(month_index) + (day - 1)
        refuse_rows(days >= _MONTH_START_DAYS.take(month_index + 1), cause)
        return days

    def time_of_day(self) -> Vector:
        """Return each cell's nanoseconds since midnight."""
        hour = self.number("hour")
        minute = self.number("minute")
        second = self.number("second")
        if self.has("am_or_pm"):
            is_pm = self.text("am_or_pm").lower() == "p"
            refuse_rows((hour > 12) | ((hour == 0) & is_pm), "is not a time of day")
            hour = hour % 12 + (12 if is_pm else 0)
        ns = ((hour * 60 + minute) * 60 + second).astype(np.int64) * SECOND_NS

        fraction = "millisecond" if self.has("millisecond") else "fraction"
        if self.has(fraction):
            missing_digits = max(_NS_DIGITS - len(self.text(fraction)), 0)
            ns += self.number(fraction) * 10**missing_digits
            refuse_rows(self.number(fraction, skip_digits=_NS_DIGITS) > 0, "is finer than a nanosecond")
        refuse_rows((minute > 59) | (second > 59) | (ns > DAY_NS), "is not a time of day")
        return ns

    @property
    def has_utc_offset(self) -> bool:
        return self.has("offset_sign") or self.has("utc")

    def utc_offset(self) -> Vector:
        """Return how many nanoseconds each cell says that it is ahead of UTC."""
        hour = self.number("offset_hour")
        minute = self.number("offset_minute")
        refuse_rows((hour > 14) | (minute > 59), "has an offset that no zone has")
        sign = -1 if self.text("offset_sign") == "-" else 1
        return (hour * 60 + minute).astype(np.int64) * (sign * 60 * SECOND_NS)


def group_by_shape(cells: pa.Array, patterns: Patterns) -> Iterator[ShapeGroup]:
    """Yield a group for each shape of a text column, in the order in which the shapes first appear."""
    shapes = translate_bytes(cells, _DIGITS_TO_ZERO).dictionary_encode()
    for shape, rows in zip(shapes.dictionary, group_indices(to_numpy(shapes.indices)), strict=True):
        group_cells = cells if len(rows) == len(cells) else cells.take(to_indices(rows))
        content = content_bytes(group_cells)
        cell_bytes = content.reshape(len(rows), len(content) // len(rows))
        yield ShapeGroup(rows, _match_shape(shape.as_py(), patterns), cell_bytes)
