"""Parse times that are counts: epochs, which count from 1970, and a spreadsheet's days."""

import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ingest.common.arrays import Vector, to_numpy
from ingest.common.scope import DAY_NS, MAX_NS
from ingest.formats.table.cells import (
    DIGITS,
    NS_PER_UNIT,
    SECOND_NS,
    AmbiguousCell,
    BadCell,
    has_only,
    is_text,
    matches,
    refuse_rows,
)
from ingest.formats.table.parsing.numbers import largest_exact_integer, parse_numbers

COUNT_PATTERN = r"-?\d{1,19}(?:[.,]\d{1,9})?"
EXCEL = "excel"
"""The --date-format of a spreadsheet's days."""
UNIT_BY_SIZE = "by size"
"""Stands for a unit where each count's size tells its own. Vendors do change units within a file."""

# From 1973 to 2262, no count in one unit is a count in another. The edges divide counts into bands, and each
# band has the nanoseconds of its unit, or 0 if a count of that size is no time in those years.
_BAND_EDGES = np.array([10**8, 10**10, 10**11, 10**13, 10**14, 10**16, 10**17])
_BAND_UNIT_NS = np.array([0, 10**9, 0, 10**6, 0, 10**3, 0, 1])
_UNIT_NAMES = {ns: unit for unit, ns in NS_PER_UNIT.items()}
# Counts of 100 ns from the year 1 or 1601, as Windows has them, would pass for the 1970s to 1990.
_WINDOWS_TICKS = range(10**17, 65 * 10**16)
_EXCEL_DAY_OF_1970 = 25_569
_FIRST_EXCEL_DAY = 61  # earlier ones are off by one, since spreadsheets have a 29 February 1900
_LAST_EXCEL_DAY = 130_000
_NOT_PLAINLY_A_TIME = (
    "is not plainly a time; "
    "--date-format can say what it is: s, ms, us or ns since 1970, excel, or a format such as %y%m%d"
)


def infer_unit(cells: pa.Array) -> str:
    """Return UNIT_BY_SIZE, unless the times go back so far that only the largest tells the unit of all."""
    counts, _billionths = _split_counts(cells)
    unit_ns = _BAND_UNIT_NS[_size_band(np.abs(counts))]
    if not unit_ns.any():
        raise BadCell(0, _NOT_PLAINLY_A_TIME, option="date_format")
    if int(counts.min()) in _WINDOWS_TICKS and int(counts.max()) in _WINDOWS_TICKS:
        cause = "may be nanoseconds since 1970 or .NET ticks; if the first, pass --date-format ns"
        raise AmbiguousCell(0, cause, option="date_format")
    is_early = (counts < 0) | (unit_ns == 0)
    # A stray 0 is a bad cell, and not a day in 1970.
    if len(np.unique(counts[is_early & (counts != 0)])) < 2:
        return UNIT_BY_SIZE
    return _UNIT_NAMES[int(unit_ns[unit_ns > 0].min())]


def parse_epochs(cells: pa.Array, unit: str) -> Vector:
    """Return counts since 1970 as nanoseconds. `unit` is a key of NS_PER_UNIT, or UNIT_BY_SIZE."""
    counts, billionths = _split_counts(cells)
    unit_ns = _unit_ns_by_size(counts) if unit == UNIT_BY_SIZE else NS_PER_UNIT[unit]
    ns = counts_to_ns(counts, unit_ns)
    if billionths is None:
        return ns
    return ns + billionths * unit_ns // 10**9


def counts_to_ns(counts: Vector, unit_ns: Vector | int) -> Vector:
    """Multiply counts by their unit, and refuse any that 64 bits of nanoseconds cannot hold."""
    limit = MAX_NS // unit_ns
    refuse_rows((counts > limit) | (counts < -limit), "is not a time from 1678 to 2262")
    return counts * unit_ns


def parse_excel_days(cells: pa.Array) -> Vector:
    """Return a spreadsheet's days as nanoseconds since 1970, to the millisecond, which is all it keeps."""
    if is_text(cells):
        cells = pc.replace_substring(cells, ",", ".")
    days = to_numpy(parse_numbers(cells, "."))
    refuse_rows((days < _FIRST_EXCEL_DAY) | (days > _LAST_EXCEL_DAY), "is not a spreadsheet's date")
    ms_per_day = DAY_NS // NS_PER_UNIT["ms"]
    return np.rint((days - _EXCEL_DAY_OF_1970) * ms_per_day).astype(np.int64) * NS_PER_UNIT["ms"]


def _size_band(counts: Vector | int) -> Vector:
    return np.asarray(np.searchsorted(_BAND_EDGES, counts, "right"))


def _unit_ns_by_size(counts: Vector) -> Vector:
    """Return the nanoseconds in each count's unit, or one number where all counts have the same."""
    band = _size_band(counts.min())
    if band != _size_band(counts.max()):
        band = _size_band(counts)
    unit_ns = _BAND_UNIT_NS[band]
    refuse_rows(np.broadcast_to(unit_ns == 0, counts.shape), _NOT_PLAINLY_A_TIME)
    return unit_ns


def _split_counts(cells: pa.Array) -> tuple[Vector, Vector | None]:
    """Return each count's whole units, and its billionths of a unit unless all are plainly whole."""
    if pa.types.is_floating(cells.type):
        return _split_floats(cells)
    with suppress(pa.ArrowInvalid):
        if pa.types.is_integer(cells.type) or (is_text(cells) and has_only(cells, DIGITS)):
            return to_numpy(cells.cast(pa.int64())), None

    cells = cells.cast(pa.string())
    refuse_rows(~matches(cells, COUNT_PATTERN), "is not a count of time, as others in its column are")
    parts = pc.extract_regex(cells, r"^-?(?P<whole>\d+)[.,]?(?P<fraction>\d*)$")
    whole = to_numpy(parts.field("whole").cast(pa.uint64()))
    refuse_rows(whole > MAX_NS, "is after 2262")
    billionths = to_numpy(pc.ascii_rpad(parts.field("fraction"), 9, "0").cast(pa.int64()))
    sign = np.where(to_numpy(pc.starts_with(cells, "-")), -1, 1)
    return whole.astype(np.int64) * sign, billionths * sign


def _split_floats(cells: pa.Array) -> tuple[Vector, Vector]:
    values = to_numpy(cells).astype(np.float64)
    is_exact = np.abs(values) <= largest_exact_integer(cells.type)
    refuse_rows(~is_exact, "is a float that has lost digits of the time")
    whole = np.floor(values)
    decimals = np.where(np.abs(values) < 10**10, 6, 3)  # all that a double has left
    billionths = np.rint((values - whole) * 10.0**decimals).astype(np.int64) * 10 ** (9 - decimals)
    return whole.astype(np.int64), billionths


# Dates and times in digits that would pass for epochs, as 2401160930 does for one in 2046.


@dataclass(frozen=True)
class _DigitFormat:
    """A way to write a time in digits alone."""

    pattern: str
    advice: str
    """What to tell a user whose times are written so."""
    step_per_day: int = 0
    """How much the number grows from one day to the next, if it starts with its date."""
    is_always_ambiguous: bool = False


_SHORT_YEAR = r"\d\d?"  # a number has lost any zero at its start
_YEAR = r"(?:19|20)\d\d"
_MONTH = r"(?:0[1-9]|1[012])"
_DAY = r"(?:0[1-9]|[12]\d|3[01])"
_HOUR = r"(?:[01]\d|2[0-3])"
_MINUTE = _SECOND = r"[0-5]\d"
_YYMMDDHHMM = _SHORT_YEAR + _MONTH + _DAY + _HOUR + _MINUTE
_SHORT_YEAR_FORMATS = (
    _DigitFormat(_YYMMDDHHMM, "or %y%m%d%H%M", step_per_day=10**4),
    _DigitFormat(_YYMMDDHHMM + _SECOND, "or %y%m%d%H%M%S", step_per_day=10**6),
    _DigitFormat(_YYMMDDHHMM + _SECOND + r"\d{3}", "or %y%m%d%H%M%S%f", step_per_day=10**9),
)
_DIGIT_FORMATS = (
    _DigitFormat(_YEAR + _MONTH + _DAY + _HOUR, "or %Y%m%d%H", is_always_ambiguous=True),
    *_SHORT_YEAR_FORMATS,
    _DigitFormat(_DAY + _MONTH + _YEAR + _HOUR + _MINUTE, "or %d%m%Y%H%M"),
    _DigitFormat(_MONTH + _DAY + _YEAR + _HOUR + _MINUTE, "or %m%d%Y%H%M"),
    _DigitFormat(_HOUR + _MINUTE + _SECOND + r"(?:\d{3}){1,3}", "or else give the table a column of dates"),
)
_USUAL_EPOCH_SECONDS = range(315_532_800, 1_893_456_000)  # 1980 to 2030
# Epochs hardly ever end in a valid time on this many days, or this many times running.
_DAYS_BEYOND_CHANCE = 3
_COUNTS_BEYOND_CHANCE = 12


def are_short_year_datetimes(cells: pa.Array) -> bool:
    """Return whether all text cells could be a date with a two-digit year and a time, such as 2401160930."""
    return any(matches(cells, digit_format.pattern).all() for digit_format in _SHORT_YEAR_FORMATS)


class DigitDateCheck:
    """Refuses a column of epochs that may be dates in digits, and watches it for as long as it may.

    By chance a few ordinary epochs fit such a format. So it refuses only if they would be of unusual years,
    or are too many.
    """

    def __init__(self) -> None:
        self._formats = list(_DIGIT_FORMATS)
        """Those that every cell so far has fitted."""
        self._distinct_counts: Vector = np.zeros(0, np.int64)

    @property
    def has_passed(self) -> bool:
        return not self._formats

    def observe(self, cells: pa.Array) -> None:
        """Look at the column's next cells, which are text."""
        first_cell = cells[0].as_py()
        self._formats = [
            digit_format
            for digit_format in self._formats
            if re.fullmatch(digit_format.pattern, first_cell) and matches(cells, digit_format.pattern).all()
        ]
        if self.has_passed:
            return
        self._distinct_counts = np.union1d(self._distinct_counts, to_numpy(cells.cast(pa.int64())))
        largest = int(self._distinct_counts[-1])
        unit_ns = int(_BAND_UNIT_NS[_size_band(largest)])
        if not unit_ns:
            return
        is_unusual_year = largest * unit_ns // SECOND_NS not in _USUAL_EPOCH_SECONDS
        if is_unusual_year or any(self._is_beyond_chance(digit_format) for digit_format in self._formats):
            advice = ", ".join(digit_format.advice for digit_format in self._formats)
            unit = _UNIT_NAMES[unit_ns]
            cause = f"may be a count since 1970 or a time in digits. Pass --date-format {unit}, {advice}."
            raise AmbiguousCell(0, cause, option="date_format")

    def _is_beyond_chance(self, digit_format: _DigitFormat) -> bool:
        """Return whether too many counts fit a format for them to be epochs."""
        if digit_format.is_always_ambiguous:
            return True
        are_many = len(self._distinct_counts) >= _COUNTS_BEYOND_CHANCE
        if not digit_format.step_per_day:
            return are_many
        # Counts within one minute fit or fail together, so only those that are spread out are evidence.
        step_per_hour = digit_format.step_per_day // 100
        day_count = len(np.unique(self._distinct_counts // digit_format.step_per_day))
        hour_count = len(np.unique(self._distinct_counts // step_per_hour))
        return day_count >= _DAYS_BEYOND_CHANCE or (hour_count > 1 and are_many)
