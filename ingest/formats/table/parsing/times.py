"""Parse one column of dates, of times of day, or of both, in whatever form it has."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ingest.common.arrays import Vector, to_numpy
from ingest.common.errors import UsageError
from ingest.common.scope import DAY_NS, MAX_NS
from ingest.common.zones import to_utc, to_wall, zone
from ingest.formats.table.cells import (
    NS_PER_UNIT,
    SECOND_NS,
    AmbiguousCell,
    BadCell,
    as_text,
    byte_lengths,
    drop_missing,
    first_text,
    is_missing,
    is_text,
    matches,
    parsing_subset,
    refuse_rows,
    trim_if_text,
)
from ingest.formats.table.parsing import epochs
from ingest.formats.table.parsing.time_patterns import (
    CLOCKS,
    COLON_CLOCK,
    SHORT_YEAR_DATE,
    USUAL_DATES,
    YEAR_FIRST_DATES,
    Patterns,
    ShapeGroup,
    group_by_shape,
    match_cell,
    patterns_for_format,
)

_COUNT_FORMATS = (*NS_PER_UNIT, epochs.EXCEL)
"""The values of --date-format that name the unit of a count."""
_ISO_DATETIME = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(:\d\d(\.\d{1,9})?)?(?P<utc>Z?)")
_DIGIT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[012])[0-3]\d([0-2]\d[0-5]\d([0-5]\d(\d{3})?)?)?")
_DAY_AND_MONTH_IN_EITHER_ORDER = r"\D*\d\d?[-/]\d\d?[-/]\d{4}.*"
_FIXED_OFFSET = re.compile(r"(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)")
_THREE_FIELDS = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*(?P<after_weekday>,? ))?"
    r"(?:\d\d?|[a-z]+)(?P<first_gap>\W*)(?:\d\d?|[a-z]+)(?P<second_gap>\W*)\d",
    re.IGNORECASE,
)
_FULL_YEAR_ORDERS = ("%d %m %Y", "%m %d %Y")
_SHORT_YEAR_ORDERS = ("%d %m %y", "%m %d %y", "%y %m %d", "%d %b %y", "%b %d %y", "%y %b %d")
_HHMM = 4
_HHMMSS = 6
_CLOCK_WIDTHS = (_HHMM, _HHMMSS, _HHMMSS + 3, _HHMMSS + 6, _HHMMSS + 9)  # to the ms, the us and the ns


@dataclass(frozen=True)
class WrittenTimes:
    """Times as a column has them, before any time zone is assumed."""

    wall: Vector
    """Nanoseconds since 1970, or since midnight, on the clock of whoever wrote them."""
    offset: Vector | int = 0
    """How far that clock is ahead of UTC, for the rows that say so."""
    has_offset: Vector | bool = False
    has_clock: bool = True
    """Whether they have a time of day, and are not only dates."""
    is_epoch: bool = False
    """Whether they are counts since 1970, which name an instant but no calendar day."""

    def to_instants(self, zone_name: str) -> Vector:
        """Return nanoseconds since 1970 in UTC. Times with no offset are taken to be in the zone."""
        if np.all(self.has_offset):
            return self.wall - self.offset
        in_zone = self.wall if zone_name == "UTC" else to_utc(self.wall, zone_name, SECOND_NS)
        if not np.any(self.has_offset):
            return in_zone
        return np.where(self.has_offset, self.wall - self.offset, in_zone)

    def with_time_of_day(self, clock: "WrittenTimes") -> "WrittenTimes":
        """Return these dates at the times of day that another column has."""
        time_in_date = self.wall % DAY_NS
        disagrees = (time_in_date != 0) & (time_in_date != clock.wall)
        refuse_rows(disagrees, "disagrees with the time in the date's column")
        # An epoch that stands for a date says nothing about the zone of the clock.
        offset_source = clock if np.any(clock.has_offset) or self.is_epoch else self
        wall = self.wall - time_in_date + clock.wall
        return replace(offset_source, wall=wall, has_clock=True, is_epoch=False)


def check_date_format(date_format: str) -> None:
    """Raise a UsageError for a --date-format that is not understood."""
    if date_format not in _COUNT_FORMATS:
        patterns_for_format(date_format)


def is_known_zone(name: str) -> bool:
    try:
        zone(name)
    except UsageError:
        return False
    return True


# What a column looks like, for choosing the columns that hold the time.


class TimeKind(Enum):
    DATE = auto()
    DATETIME = auto()


def time_kind(cells: pa.Array) -> TimeKind | None:
    """Return whether a column has dates, dates with times, or neither, as far as its first cell shows."""
    if pa.types.is_temporal(cells.type):
        return TimeKind.DATE if pa.types.is_date(cells.type) else TimeKind.DATETIME
    if pa.types.is_nested(cells.type):
        return None
    cells, _rows = drop_missing(cells)
    if not len(cells):
        return None
    first_cell = first_text(cells)
    if re.fullmatch(r"\d{9,}([.,]\d+)?", first_cell):  # an epoch, or a date and a time in digits
        return TimeKind.DATETIME
    usual_date = match_cell(first_cell, USUAL_DATES)
    if usual_date:
        return TimeKind.DATETIME if "hour" in usual_date.groupdict() else TimeKind.DATE
    short_year_date = SHORT_YEAR_DATE.fullmatch(first_cell)
    if short_year_date and not first_cell.isdigit():
        return TimeKind.DATETIME if short_year_date["clock"] else TimeKind.DATE
    return None


def is_clock(cells: pa.Array, is_beside_a_date: bool) -> bool:
    """Return whether a column has times of day. Bare digits can be that only beside a date."""
    if pa.types.is_time(cells.type) or pa.types.is_duration(cells.type):
        return True
    if not (is_text(cells) or pa.types.is_integer(cells.type)):
        return False
    cells, _rows = drop_missing(cells)
    if not len(cells):
        return False
    first_cell = first_text(cells)
    if re.fullmatch(r"\d{1,6}(\.\d+)?|\d{7,9}", first_cell):
        return is_beside_a_date
    return bool(match_cell(first_cell, (COLON_CLOCK,)))


def are_digit_dates(cells: pa.Array) -> bool:
    """Return whether text cells are dates in digits with a full year, such as 20240115 or 202401150930."""
    return bool(_DIGIT_DATE.fullmatch(cells[0].as_py()) and matches(cells, _DIGIT_DATE.pattern).mean() > 0.9)


# Dates, with or without a time of day.


class DateParser:
    """Parses one column of dates or datetimes. `observe` must see each block before `parse` does."""

    def __init__(self, date_format: str | None) -> None:
        self._date_format = date_format
        self._count_unit: str | None = None
        """The unit of the cells if they are counts. Otherwise they are matched against `_patterns`."""
        self._patterns = USUAL_DATES
        if date_format in _COUNT_FORMATS:
            self._count_unit = date_format
        elif date_format:
            self._patterns = patterns_for_format(date_format)
        self._has_chosen_form = False
        self._digit_date_check: epochs.DigitDateCheck | None = None
        """Watches cells that were taken for epochs with no word from the user."""
        self._needs_day_order = False
        """Whether the dates are such as 01/02/2024."""
        self._day_first: bool | None = None

    @property
    def knows_day_order(self) -> bool:
        return self._day_first is not None

    def observe(self, cells: pa.Array) -> bool:
        """Learn from cells, and return whether some must wait until the order of day and month is known."""
        seeks_day_order = self._needs_day_order and not self.knows_day_order
        if self._has_chosen_form and not self._digit_date_check and not seeks_day_order:
            return False
        cells, rows = drop_missing(cells)
        if not len(cells) or pa.types.is_temporal(cells.type):
            return False
        with parsing_subset(rows):
            if not self._has_chosen_form:
                self._choose_form(cells)
            if self._digit_date_check:
                self._digit_date_check.observe(_numbers_as_text(cells))
                if self._digit_date_check.has_passed:
                    self._digit_date_check = None
            return self._needs_day_order and self._infer_day_order(cells)

    def _choose_form(self, cells: pa.Array) -> None:
        """Decide from the column's first cells whether it has epochs, and if not, which patterns to use."""
        self._has_chosen_form = True
        if self._date_format and (self._count_unit or _first_cell_fits(cells, self._patterns)):
            return
        if _look_like_epochs(_numbers_as_text(cells)):
            self._count_unit = epochs.infer_unit(cells)
            self._digit_date_check = epochs.DigitDateCheck()
        elif self._date_format:
            if _first_cell_fits(cells, YEAR_FIRST_DATES):  # then the format is another column's
                self._patterns = YEAR_FIRST_DATES
        elif is_text(cells):
            self._needs_day_order = bool(matches(cells, _DAY_AND_MONTH_IN_EITHER_ORDER).any())

    def _infer_day_order(self, cells: pa.Array) -> bool:
        """Look for a number above 12, and return whether the order still matters and is still open."""
        day_first_count = 0
        month_first_count = 0
        order_matters = False
        for group in group_by_shape(cells, self._patterns):
            if group.has("left"):
                left = group.number("left")
                right = group.number("right")
                day_first_count += int((left > 12).sum())
                month_first_count += int((right > 12).sum())
                order_matters |= bool((left != right).any())
        if day_first_count or month_first_count:
            self._day_first = day_first_count > month_first_count
        return order_matters and not self.knows_day_order

    def parse(self, cells: pa.Array) -> WrittenTimes:
        cells = trim_if_text(cells)
        refuse_rows(is_missing(cells), "is not a time")
        if pa.types.is_temporal(cells.type):
            return _from_arrow_times(cells)
        if self._count_unit == epochs.EXCEL:
            wall = epochs.parse_excel_days(cells)
            return WrittenTimes(wall, has_clock=bool((wall % DAY_NS).any()))
        if self._count_unit:
            return WrittenTimes(epochs.parse_epochs(cells, self._count_unit), has_offset=True, is_epoch=True)
        cells = _numbers_as_text(cells)
        iso_times = _try_iso(cells) if self._patterns is USUAL_DATES else None
        return iso_times or self._parse_by_shape(cells)

    def _parse_by_shape(self, cells: pa.Array) -> WrittenTimes:
        wall = np.zeros(len(cells), np.int64)
        offset = np.zeros(len(cells), np.int64)
        has_offset = np.zeros(len(cells), bool)
        has_clock = False
        for group in group_by_shape(cells, self._patterns):
            with parsing_subset(group.rows):
                if group.match is None:
                    raise self._explain_mismatch(cells[int(group.rows[0])].as_py(), cells)
                if group.has("left") and not self.knows_day_order:
                    _refuse_open_day_order(group, cells)
                group_wall = group.days(day_first=bool(self._day_first)) * DAY_NS + group.time_of_day()
                wall[group.rows] = group_wall
                has_clock |= group.has("hour")
                if group.has_utc_offset or group.has("zone_name"):
                    offset[group.rows] = _stated_offset(group, group_wall)
                    has_offset[group.rows] = True
        return WrittenTimes(wall, offset, has_offset, has_clock)

    def _explain_mismatch(self, cell: str, cells: pa.Array) -> BadCell:
        """Return the error for the first cell of a group that fits no pattern. It is one of `cells`."""
        if self._date_format:
            return BadCell(0, f"does not fit --date-format {self._date_format}")
        if SHORT_YEAR_DATE.fullmatch(cell):
            formats = _suggest_formats(cell, cells, _SHORT_YEAR_ORDERS)
            example = f", such as {formats}" if formats else ""
            cause = f"has a two-digit year. Say how it is written with --date-format{example}."
            return BadCell(0, cause, option="date_format")
        if re.fullmatch(r"\d{5}[.,]\d+", cell):
            cause = "is not plainly a time. If it is a spreadsheet's count of days, pass --date-format excel."
            return BadCell(0, cause, option="date_format")
        return BadCell(0, "is not a date or time (--date-format can say how it is written)")


def _first_cell_fits(cells: pa.Array, patterns: Patterns) -> bool:
    return bool(match_cell(_numbers_as_text(cells[:1])[0].as_py(), patterns))


def _look_like_epochs(cells: pa.Array) -> bool:
    first_cell = cells[0].as_py()
    if not re.fullmatch(epochs.COUNT_PATTERN, first_cell):
        return False
    has_length_of_a_date = re.fullmatch(r"\d{6}|\d{8}", first_cell)
    return not has_length_of_a_date and not are_digit_dates(cells)


def _refuse_open_day_order(group: ShapeGroup, cells: pa.Array) -> None:
    """Refuse a date that depends on the order of day and month. 02/02/2024 does not."""
    is_open = group.number("left") != group.number("right")
    if not is_open.any():
        return
    first_cell = cells.slice(int(group.rows[0]), 1)
    formats = _suggest_formats(first_cell[0].as_py(), first_cell, _FULL_YEAR_ORDERS)
    cause = f"may have its day or its month first. Say which with --date-format {formats}".rstrip() + "."
    refuse_rows(is_open, cause, AmbiguousCell, option="date_format")


def _suggest_formats(cell: str, cells: pa.Array, field_orders: Sequence[str]) -> str:
    """Return the values of --date-format that have a cell's punctuation and read all the cells, as words."""
    date = _THREE_FIELDS.match(cell)
    if not date:
        return ""
    weekday = "%a" + date["after_weekday"] if date["after_weekday"] else ""
    formats = []
    for order in field_orders:
        first, second, third = order.split()
        date_format = weekday + first + date["first_gap"] + second + date["second_gap"] + third
        with suppress(BadCell, UsageError):
            DateParser(date_format).parse(cells)
            formats.append(f'"{date_format}"' if " " in date_format else date_format)
    return " or ".join(formats)


def _numbers_as_text(cells: pa.Array) -> pa.Array:
    """Return cells as text, in which a float has no exponent. Text is returned as it is."""
    if pa.types.is_floating(cells.type):
        values = to_numpy(cells)
        refuse_rows(~(np.abs(values) < 2.0**63), "is not a time")
        are_whole = (values == np.floor(values)).all()
        if are_whole or np.abs(values).min() >= 10**8:  # or as large as epochs
            cells = cells.cast(pa.int64(), safe=False)
    return cells if is_text(cells) else as_text(cells)


def _try_iso(cells: pa.Array) -> WrittenTimes | None:
    """Parse ISO 8601, the commonest form, with Arrow, which is five times as fast. Else return None."""
    first_match = _ISO_DATETIME.fullmatch(cells[0].as_py())
    if not first_match:
        return None
    is_utc = bool(first_match["utc"])
    if is_utc and not pc.all(pc.ends_with(cells, "Z")).as_py():
        return None
    with suppress(pa.ArrowInvalid):
        wall = to_numpy(cells.cast(pa.timestamp("ns", "UTC" if is_utc else None)))
        if wall.min() >= -MAX_NS and wall.max() <= MAX_NS:
            return WrittenTimes(wall, has_offset=is_utc)
    return None


def _stated_offset(group: ShapeGroup, wall: Vector) -> Vector:
    """Return the offset from UTC of cells that end with one, or with the name of a zone."""
    if not group.has("zone_name"):
        return group.utc_offset()
    zone_name = group.text("zone_name")
    _refuse_unknown_zone(zone_name)
    return wall - to_utc(wall, zone_name, SECOND_NS)


def _refuse_unknown_zone(name: str) -> None:
    if not is_known_zone(name):
        raise BadCell(0, f"is in the unknown time zone {name!r}")


def _from_arrow_times(cells: pa.Array) -> WrittenTimes:
    """Read a column that has one of Arrow's date or timestamp types."""
    arrow_type = cells.type
    if not (pa.types.is_timestamp(arrow_type) or pa.types.is_date(arrow_type)):
        raise BadCell(0, "has no date")
    counts = to_numpy(cells).astype(np.int64, copy=False)
    if pa.types.is_date(arrow_type):
        unit_ns = DAY_NS if pa.types.is_date32(arrow_type) else NS_PER_UNIT["ms"]
        return WrittenTimes(epochs.counts_to_ns(counts, unit_ns), has_clock=False)
    ns = epochs.counts_to_ns(counts, NS_PER_UNIT[arrow_type.unit])
    if not arrow_type.tz:
        return WrittenTimes(ns)
    offset = _offset_of_arrow_zone(arrow_type.tz, ns)
    return WrittenTimes(ns + offset, offset, has_offset=True)


def _offset_of_arrow_zone(zone_name: str, instants: Vector) -> Vector | int:
    """Return the offset from UTC of a timestamp type's zone, which is a name or such as `+05:30`."""
    fixed = _FIXED_OFFSET.fullmatch(zone_name)
    if fixed:
        sign = -1 if fixed["sign"] == "-" else 1
        return sign * (int(fixed["hours"]) * 60 + int(fixed["minutes"])) * 60 * SECOND_NS
    _refuse_unknown_zone(zone_name)
    return to_wall(instants, zone_name, SECOND_NS) - instants


# Times of day.


class ClockParser:
    """Parses one column of times of day. `observe` must see each block before `parse` does.

    A time in digits has often lost its first zeros, so 930 may be 09:30 or 00:09:30. The widest cell tells.
    """

    def __init__(self) -> None:
        self._width = _HHMM
        """How many digits a time has with all its zeros."""
        self._widest_cell = _HHMM
        self._has_minutes = False
        """Whether some cell has more than two digits."""

    @property
    def knows_width(self) -> bool:
        return self._width > _HHMM and self._width >= self._widest_cell

    def observe(self, cells: pa.Array) -> bool:
        """Learn from cells, and return whether they must wait because a later one may be wider."""
        if self.knows_width or pa.types.is_temporal(cells.type):
            return False
        cells, _rows = drop_missing(cells)
        if not len(cells):
            return False
        cells = _numbers_as_text(cells)
        if cells[0].as_py().isdigit():
            widest = int(byte_lengths(cells.filter(pc.ascii_is_decimal(cells))).max())
            self._has_minutes |= widest > 2
            self._widest_cell = max(self._widest_cell, widest)
            self._width = self._widest_cell if self._widest_cell in _CLOCK_WIDTHS else _HHMMSS
        else:
            self._width = self._widest_cell = _HHMMSS
        return not self.knows_width

    def parse(self, cells: pa.Array) -> WrittenTimes:
        cells = trim_if_text(cells)
        refuse_rows(is_missing(cells), "is not a time of day")
        if pa.types.is_temporal(cells.type):
            wall = to_numpy(cells).astype(np.int64) * NS_PER_UNIT[cells.type.unit]
            refuse_rows((wall < 0) | (wall > DAY_NS), "is not a time of day")
            return WrittenTimes(wall)
        cells = _numbers_as_text(cells)
        if self._width == _HHMM and not self._has_minutes:
            cause = "may be an hour or a minute. Say how the date and time are written with --date-format."
            refuse_rows(~matches(cells, "0+"), cause, AmbiguousCell, option="date_format")
        if byte_lengths(cells).min() < self._width:
            cells = pc.if_else(pc.ascii_is_decimal(cells), pc.ascii_lpad(cells, self._width, "0"), cells)
        return self._parse_by_shape(cells)

    def _parse_by_shape(self, cells: pa.Array) -> WrittenTimes:
        wall = np.zeros(len(cells), np.int64)
        offset = np.zeros(len(cells), np.int64)
        has_offset = np.zeros(len(cells), bool)
        for group in group_by_shape(cells, CLOCKS):
            with parsing_subset(group.rows):
                # With no date, the name of a zone does not tell an offset.
                if group.match is None or group.has("zone_name") or self._is_too_wide(group.match.string):
                    raise BadCell(0, "is not a time of day")
                wall[group.rows] = group.time_of_day()
                if group.has_utc_offset:
                    offset[group.rows] = group.utc_offset()
                    has_offset[group.rows] = True
        return WrittenTimes(wall, offset, has_offset)

    def _is_too_wide(self, shape: str) -> bool:
        return shape.isdigit() and len(shape) > self._width
