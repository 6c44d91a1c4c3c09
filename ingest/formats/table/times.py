"""A column of dates, times or both, in whatever form it has."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ingest.common.arrays import Vector, to_numpy
from ingest.common.errors import UsageError
from ingest.common.scope import DAY_NS, MAX_NS
from ingest.common.zones import to_utc, to_wall, zone
from ingest.formats.table import epochs, spelling
from ingest.formats.table.cells import BadCell, among, is_missing, is_text, mask, matches, raw, refuse, text
from ingest.formats.table.lookalikes import Lookalikes

SECOND = 10**9
_ISO = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(:\d\d(\.\d{1,9})?)?(Z?)")
_COMPACT = re.compile(r"(19|20)\d\d(0[1-9]|1[012])[0-3]\d([0-2]\d[0-5]\d([0-5]\d(\d{3})?)?)?")


@dataclass(frozen=True)
class Stamps:
    wall: Vector
    """Nanoseconds since 1970, or since midnight, on the clock of whoever wrote them."""
    offset: Vector | int = 0
    zoned: Vector | bool = False
    """Whether `offset` was stated."""
    has_clock: bool = True
    is_written: bool = True
    """Whether it names a day, which a count since 1970 does not."""

    def instants(self, zone: str) -> Vector:
        if np.all(self.zoned):
            return self.wall - self.offset
        local = self.wall if zone == "UTC" else to_utc(self.wall, zone, SECOND)
        return np.where(self.zoned, self.wall - self.offset, local) if np.any(self.zoned) else local

    def at(self, clock: "Stamps") -> "Stamps":
        """These days at those times."""
        own = self.wall % DAY_NS
        refuse((own != 0) & (own != clock.wall), "disagrees with the time in the date's column")
        stated = clock if np.any(clock.zoned) or not self.is_written else self
        return replace(stated, wall=self.wall - own + clock.wall, has_clock=True, is_written=True)


def tidy(cells: pa.Array) -> pa.Array:
    return text(cells) if is_text(cells) else cells


def present(cells: pa.Array) -> tuple[pa.Array, Vector]:
    """The cells that hold something, and their rows."""
    there = ~is_missing(cells := tidy(cells))
    return cells if there.all() else cells.filter(mask(there)), np.flatnonzero(there)


def is_clock(cells: pa.Array, beside_a_date: bool) -> bool:
    """Whether a column is times of day. Bare digits can be that only beside a date."""
    if pa.types.is_time(cells.type) or pa.types.is_duration(cells.type):
        return True
    if not (is_text(cells) or pa.types.is_integer(cells.type)) or not len(cells := present(cells)[0]):
        return False
    first = text(cells[:1])[0].as_py()
    if re.fullmatch(r"\d{1,6}(\.\d+)?|\d{7,9}", first):
        return beside_a_date
    return bool(spelling.match(spelling.shape_of(first), spelling.CLOCKS[:1]))


def is_compact(cells: pa.Array) -> bool:
    """Whether text is dates in digits, such as 202401150930."""
    return bool(_COMPACT.fullmatch(cells[0].as_py()) and matches(cells, _COMPACT.pattern).mean() > 0.9)


def kind_of(cells: pa.Array) -> str | None:
    """Whether a column starts with a `day` or a `moment`, as far as its first cell shows."""
    if pa.types.is_temporal(cells.type):
        return "day" if pa.types.is_date(cells.type) else "moment"
    if pa.types.is_nested(cells.type) or not len(cells := present(cells)[0]):
        return None
    first = text(cells[:1])[0].as_py()
    if re.fullmatch(r"\d{9,}([.,]\d+)?", first):
        return "moment"
    if found := spelling.match(spelling.shape_of(first), spelling.USUAL):
        return "moment" if "hour" in found.groupdict() else "day"
    if not first.isdigit() and (short := spelling.SHORT_YEAR.fullmatch(first)):
        return "moment" if short[2] else "day"
    return None


def check_date_format(date_format: str) -> None:
    if date_format not in (*epochs.UNITS, epochs.EXCEL):
        spelling.patterns_of(date_format)


def without_clock(date_format: str) -> str:
    return re.sub(r"[ T]*%-?[HIT].*", "", date_format)


class Dates:
    """Reads a column of dates, with or without times. `observe` must see cells before `read` does."""

    def __init__(self, date_format: str | None) -> None:
        self._format = date_format
        self._unit = date_format if date_format in (*epochs.UNITS, epochs.EXCEL) else None
        self._patterns = (
            spelling.patterns_of(date_format) if date_format and not self._unit else spelling.USUAL
        )
        self._is_begun = False
        self._day_first: bool | None = None
        self._has_slashes = False
        self._lookalikes = Lookalikes()
        self._may_be_digits = False

    @property
    def spells_clock(self) -> bool:
        return bool(re.search("%-?[HIT]", self._format or ""))

    @property
    def is_settled(self) -> bool:
        return self._day_first is not None

    def observe(self, cells: pa.Array) -> bool:
        """Whether any may have its day or its month first, while the file has not shown which."""
        if self._is_begun and not self._may_be_digits and (self.is_settled or not self._has_slashes):
            return False
        cells, rows = present(cells)
        if not len(cells) or pa.types.is_temporal(cells.type):
            return False
        with among(rows):
            if not self._is_begun:
                self._begin(cells)
            self._may_be_digits = self._may_be_digits and self._lookalikes.observe(_digits(cells))
            return self._has_slashes and self._weigh(cells)

    def _begin(self, cells: pa.Array) -> None:
        self._is_begun = True
        if self._format and (self._unit or self._fits(cells, self._patterns)):
            return
        spelled = _digits(cells)
        first = spelled[0].as_py()
        is_count = re.fullmatch(epochs.COUNT, first) and not re.fullmatch(r"\d{6}|\d{8}", first)
        if is_count and not is_compact(spelled):
            self._unit, self._may_be_digits = epochs.unit_of(cells), True
        elif self._format and self._fits(cells, spelling.USUAL[:3]):  # the format is another column's
            self._patterns = spelling.USUAL[:3]
        elif not self._format:
            self._has_slashes = is_text(cells) and bool(matches(cells, r"\D*\d\d?[-/]\d\d?[-/]\d{4}.*").any())

    @staticmethod
    def _fits(cells: pa.Array, patterns: tuple[str, ...]) -> bool:
        return bool(spelling.match(spelling.shape_of(_digits(cells[:1])[0].as_py()), patterns))

    def _weigh(self, cells: pa.Array) -> bool:
        days_first, months_first, differ = 0, 0, False
        for shape in spelling.shapes(cells, self._patterns):
            if shape.word("one"):
                one, other = shape.number("one"), shape.number("other")
                days_first += int((one > 12).sum())
                months_first += int((other > 12).sum())
                differ |= bool((one != other).any())
        if days_first or months_first:
            self._day_first = days_first > months_first
        return differ and not self.is_settled

    def read(self, cells: pa.Array) -> Stamps:
        refuse(is_missing(cells := tidy(cells)), "is not a time")
        if pa.types.is_temporal(cells.type):
            return _typed(cells)
        if self._unit == epochs.EXCEL:
            wall = epochs.from_excel(cells)
            return Stamps(wall, has_clock=bool((wall % DAY_NS).any()))
        if self._unit:
            return Stamps(epochs.since_1970(cells, self._unit), zoned=True, is_written=False)
        cells = _digits(cells)
        if self._patterns is spelling.USUAL and (stamps := _iso(cells)):
            return stamps
        return self._spelled(cells)

    def _spelled(self, cells: pa.Array) -> Stamps:
        wall, offset = np.zeros((2, len(cells)), np.int64)
        zoned, has_clock = np.zeros(len(cells), bool), False
        for shape in spelling.shapes(cells, self._patterns):
            with among(shape.rows):
                if shape.found is None:
                    raise BadCell(0, self._why_not(cells[int(shape.rows[0])].as_py()))
                if shape.word("one") and not self.is_settled:
                    refuse(shape.number("one") != shape.number("other"), DAY_OR_MONTH)
                wall[shape.rows] = own = shape.days(bool(self._day_first)) * DAY_NS + shape.clock()
                has_clock |= bool(shape.word("hour"))
                if shape.word("sign") or shape.word("utc") or shape.word("zone"):
                    offset[shape.rows], zoned[shape.rows] = _offset(shape, own), True
        return Stamps(wall, offset, zoned, has_clock)

    def _why_not(self, cell: str) -> str:
        if self._format:
            return f"does not fit --date-format {self._format}"
        if spelling.SHORT_YEAR.fullmatch(cell):
            return "has a two-digit year. Say how it is written with --date-format, such as %d/%m/%y."
        if re.fullmatch(r"\d{5}[.,]\d+", cell):
            return "is not plainly a time. If it is a spreadsheet's count of days, pass --date-format excel."
        return "is not a date or time (--date-format can say how it is written)"


DAY_OR_MONTH = "may have its day or its month first. Say which with --date-format %d/%m/%Y or %m/%d/%Y."


_WIDTHS = (4, 6, 9, 12, 15)  # HHMM, and HHMMSS with its milliseconds, microseconds or nanoseconds


class Clocks:
    """Reads a column of times of day."""

    def __init__(self) -> None:
        self._width = self._widest = 4
        self._has_minutes = False

    @property
    def is_settled(self) -> bool:
        return self._width > 4 and self._width >= self._widest

    def observe(self, cells: pa.Array) -> bool:
        """Whether they are so short that 930 may yet turn out to be 00:09:30, with its zeros lost."""
        if self.is_settled or pa.types.is_temporal(cells.type) or not len(cells := present(cells)[0]):
            return False
        if not (cells := _digits(cells))[0].as_py().isdigit():
            self._width = self._widest = 6
        else:
            widest = int(np.diff(raw(cells.filter(pc.ascii_is_decimal(cells)))[0]).max())
            self._has_minutes |= widest > 2
            self._widest = max(self._widest, widest)
            self._width = self._widest if self._widest in _WIDTHS else 6
        return not self.is_settled

    def read(self, cells: pa.Array) -> Stamps:
        refuse(is_missing(cells := tidy(cells)), "is not a time of day")
        if pa.types.is_temporal(cells.type):
            wall = to_numpy(cells).astype(np.int64) * epochs.UNITS[cells.type.unit]
            refuse((wall < 0) | (wall > DAY_NS), "is not a time of day")
            return Stamps(wall)
        cells = _digits(cells)
        if self._width == 4 and not self._has_minutes:
            cause = "may be an hour or a minute. Say how the date and time are written with --date-format."
            refuse(~matches(cells, "0+"), cause)
        if np.diff(raw(cells)[0]).min() < self._width:
            cells = pc.if_else(pc.ascii_is_decimal(cells), pc.ascii_lpad(cells, self._width, "0"), cells)
        wall, offset = np.zeros((2, len(cells)), np.int64)
        zoned = np.zeros(len(cells), bool)
        for shape in spelling.shapes(cells, spelling.CLOCKS):
            with among(shape.rows):
                is_wide = (
                    shape.found and shape.found.string.isdigit() and len(shape.found.string) > self._width
                )
                if shape.found is None or shape.word("zone") or is_wide:
                    raise BadCell(0, "is not a time of day")
                wall[shape.rows] = shape.clock()
                if shape.word("sign") or shape.word("utc"):
                    offset[shape.rows], zoned[shape.rows] = shape.offset(), True
        return Stamps(wall, offset, zoned)


def _digits(cells: pa.Array) -> pa.Array:
    """Numbers as text, with no exponent."""
    if pa.types.is_floating(cells.type):
        values = to_numpy(cells)
        refuse(~(np.abs(values) < 2.0**63), "is not a time")
        if (values == np.floor(values)).all() or np.abs(values).min() >= 10**8:
            cells = cells.cast(pa.int64(), safe=False)
    return cells if is_text(cells) else text(cells)


def _iso(cells: pa.Array) -> Stamps | None:
    """Arrow reads the commonest form five times as fast."""
    if found := _ISO.fullmatch(cells[0].as_py()):
        with suppress(pa.ArrowInvalid):
            if not found[3] or pc.all(pc.ends_with(cells, "Z")).as_py():
                wall = to_numpy(cells.cast(pa.timestamp("ns", "UTC" if found[3] else None)))
                if wall.min() >= -MAX_NS and wall.max() <= MAX_NS:
                    return Stamps(wall, zoned=bool(found[3]))
    return None


def _offset(shape: spelling.Shape, wall: Vector) -> Vector:
    if not (name := shape.word("zone")):
        return shape.offset()
    return wall - to_utc(wall, _known(name), SECOND)


def known_zone(name: str) -> bool:
    try:
        return bool(zone(name))
    except UsageError:
        return False


def _known(name: str) -> str:
    if not known_zone(name):
        raise BadCell(0, f"is in the unknown time zone {name!r}")
    return name


def _typed(cells: pa.Array) -> Stamps:
    kind = cells.type
    if not (pa.types.is_timestamp(kind) or pa.types.is_date(kind)):
        raise BadCell(0, "has no date")
    scale = DAY_NS if pa.types.is_date32(kind) else epochs.UNITS[getattr(kind, "unit", "ms")]
    counts = to_numpy(cells).astype(np.int64, copy=False)
    refuse((counts > MAX_NS // scale) | (counts < -(MAX_NS // scale)), "is not a time from 1678 to 2262")
    ns = counts * scale
    if not (name := getattr(kind, "tz", None)):
        return Stamps(ns, has_clock=not pa.types.is_date(kind))
    offset: Vector | int
    if fixed := re.fullmatch(r"([-+])(\d\d):?(\d\d)", name):
        offset = int(f"{fixed[1]}60") * (int(fixed[2]) * 60 + int(fixed[3])) * SECOND
    else:
        offset = to_wall(ns, _known(name), SECOND) - ns
    return Stamps(ns + offset, offset, True)
