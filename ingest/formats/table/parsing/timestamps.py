"""Work out the instant of each row from its date column, its clock column and their time zone."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ingest.common.arrays import Vector, to_arrow
from ingest.common.scope import DAY_NS, format_time
from ingest.common.tables import UTC_NS
from ingest.common.zones import local_days, to_wall
from ingest.formats.base import DecodedSource
from ingest.formats.options import ReadOptions
from ingest.formats.table.cells import (
    DIGITS,
    HOUR_NS,
    SECOND_NS,
    BadCell,
    as_text,
    byte_lengths,
    drop_missing,
    has_only,
    is_text,
    parsing_distinct,
    scatter,
    to_indices,
)
from ingest.formats.table.input.raw_table import LINE, RawTable
from ingest.formats.table.names import UNIT_SUFFIX, ZONE_ABBREVIATIONS, name_key
from ingest.formats.table.parsing import epochs
from ingest.formats.table.parsing.inference import Inference
from ingest.formats.table.parsing.time_patterns import format_has_clock
from ingest.formats.table.parsing.times import (
    ClockParser,
    DateParser,
    WrittenTimes,
    are_digit_dates,
    is_known_zone,
)


@dataclass(frozen=True)
class Timestamps:
    """The times of a block's rows."""

    written: WrittenTimes
    instants: Vector
    """Nanoseconds since 1970 in UTC."""

    def local_days(self, timezone: str | None) -> Vector:
        """Return the day of each instant in --timezone, or else in UTC."""
        return np.broadcast_to(local_days(self.instants, timezone or "UTC", SECOND_NS), len(self.instants))


class TimestampParser:
    """Parses one time for each row, from a column of dates or datetimes and perhaps one of times of day."""

    def __init__(
        self,
        table: RawTable,
        options: ReadOptions,
        decoded: DecodedSource,
        column: int,
        clock_column: int | None = None,
        check_column: int | None = None,
    ) -> None:
        """`check_column` has dates that the epochs in `column` must agree with."""
        self._table = table
        self._options = options
        self._decoded = decoded
        self.column = column
        self._check_column = check_column
        self._dates = DateParser(options.date_format)
        self._clocks = ClockParser()
        # A --date-format with a time of day is for both columns together.
        format_covers_clock = format_has_clock(options.date_format or "")
        self._joined_clock_column = clock_column if format_covers_clock else None
        self._clock_column = None if format_covers_clock else clock_column
        self._names = [table.column_names[index] for index in (clock_column, column) if index is not None]
        self._zone = zone_of_columns(self._names, options.timezone)
        self._has_warned_of_clock_change = False

    def inferences(self) -> list[Inference]:
        """Return what must see each block before `parse` does."""
        inferences = [Inference(self._observe_dates, lambda: self._dates.knows_day_order)]
        if self._clock_column is not None:
            inferences.append(Inference(self._observe_clocks, lambda: self._clocks.knows_width))
        return inferences

    def _observe_dates(self, block: pa.RecordBatch) -> bool:
        return self._table.parse(self._join_clock(block), self.column, self._dates.observe)

    def _observe_clocks(self, block: pa.RecordBatch) -> bool:
        assert self._clock_column is not None
        return self._table.parse(block, self._clock_column, self._clocks.observe)

    def _join_clock(self, block: pa.RecordBatch) -> pa.RecordBatch:
        """Append each time of day to its date, if --date-format describes the two together."""
        if self._joined_clock_column is None:
            return block
        dates = as_text(block.column(self.column))
        clocks = as_text(block.column(self._joined_clock_column))
        return block.set_column(
            self.column, str(self.column), pc.binary_join_element_wise(dates, clocks, " ")
        )

    def parse(self, block: pa.RecordBatch) -> Timestamps:
        """Parse a block in which every row must have a time."""
        dates = self._table.parse(self._join_clock(block), self.column, self._dates.parse)
        if self._check_column is not None and dates.is_epoch:
            self._check_against_dates(block, dates.wall, self._check_column)
        written = dates
        if self._clock_column is not None:
            written = self._table.parse(
                block, self._clock_column, lambda cells: dates.with_time_of_day(self._clocks.parse(cells))
            )
        if self._zone is None and not np.all(written.has_offset):
            raise self._table.missing_option_error(unclear_zone_cause(self._names), option="timezone")

        zone = self._zone or "UTC"
        timestamps = Timestamps(written, written.to_instants(zone))
        if zone != "UTC" and written.has_clock and not self._has_warned_of_clock_change:
            self._warn_of_clock_change(block, timestamps, zone)
        return timestamps

    def parse_optional(self, block: pa.RecordBatch) -> tuple[WrittenTimes | None, pa.Array]:
        """Parse a block in which times may be missing.

        Returns the times that are there, as written, and a column with a timestamp or null for every row.
        """
        _cells, rows = drop_missing(block.column(self.column))
        if not len(rows):
            return None, pa.nulls(len(block), UTC_NS)
        if len(rows) == len(block):
            timestamps = self.parse(block)
            return timestamps.written, to_arrow(timestamps.instants, UTC_NS)
        timestamps = self.parse(block.take(to_indices(rows)))
        return timestamps.written, scatter(timestamps.instants, rows, len(block), UTC_NS)

    def _check_against_dates(self, block: pa.RecordBatch, instants: Vector, date_column: int) -> None:
        disagrees = _disagree_with_dates(instants, block.column(date_column), self._options.date_format)
        if not disagrees.any():
            return
        row = int(disagrees.argmax())
        cause = (
            f"is {format_time(int(instants[row]))} as a count since 1970, which is not the date in column "
            f"{self._table.column_label(date_column)}. Say how it is written with --date-format, or skip one "
            "of the two with --columns."
        )
        raise self._table.cell_error(block, self.column, BadCell(row, cause))

    def _warn_of_clock_change(self, block: pa.RecordBatch, timestamps: Timestamps, zone: str) -> None:
        wall = timestamps.written.wall
        is_skipped = to_wall(timestamps.instants, zone, SECOND_NS) != wall
        is_repeated = to_wall(timestamps.instants + HOUR_NS, zone, SECOND_NS) == wall
        is_unsure = (is_skipped | is_repeated) & ~np.asarray(timestamps.written.has_offset)
        if is_unsure.any():
            self._has_warned_of_clock_change = True
            line = block[LINE][int(is_unsure.argmax())]
            self._decoded.warnings.append(
                f"{self._table.row_word} {line}: a clock change in {zone} "
                "skips or repeats this time; such times took the offset from before the change"
            )


def written_days(written: WrittenTimes, instant_days: Vector, has_timezone_option: bool) -> Vector:
    """Return the dates of daily bars, which keep the date that the file has.

    `instant_days` are the days of their instants, in --timezone if there is one.
    """
    if written.is_epoch:
        return instant_days
    # Midnight in Tokyo, written as 15:00Z, is still for --timezone to place.
    is_in_another_zone = written.has_offset & (written.wall % DAY_NS != 0) & has_timezone_option
    return np.where(is_in_another_zone, instant_days, written.wall // DAY_NS)


# The zone in a column's name, as in `Gmt time` and `Time (ET)`.


def zone_of_columns(column_names: Sequence[str], timezone_option: str | None) -> str | None:
    """Return the zone that the columns of one time name, or else --timezone, or else UTC.

    Returns None where a name such as `Time (EST)` shows that it is not UTC, and there is no --timezone.
    """
    for name in column_names:
        zone = _zone_in_name(name)
        if zone:
            return zone
    if timezone_option:
        return timezone_option
    return None if any(_ends_in_abbreviation(name) for name in column_names) else "UTC"


def unclear_zone_cause(column_names: Sequence[str]) -> str:
    """Return the message for columns to which `zone_of_columns` gives no zone."""
    name = next(name for name in column_names if _ends_in_abbreviation(name))
    return f"column {name!r} names a zone that is not plain. Give it with --timezone."


def _unit_suffix(name: str) -> str:
    match = UNIT_SUFFIX.search(name.strip())
    return match["unit"] if match else ""


def _ends_in_abbreviation(name: str) -> bool:
    return _unit_suffix(name).isupper()


def _zone_in_name(name: str) -> str | None:
    suffix = _unit_suffix(name)
    if suffix in ZONE_ABBREVIATIONS:
        return ZONE_ABBREVIATIONS[suffix]
    if "gmt" in name_key(name) or "utc" in name_key(name):
        return "UTC"
    offset = re.fullmatch(r"(?:UTC|GMT)(?P<hours>[-+]\d\d?)(?::00)?", suffix)
    zone = f"Etc/GMT{-int(offset['hours']):+}" if offset else suffix  # these names have the other sign
    return zone if "/" in zone and is_known_zone(zone) else None


# What a column of dates says about the digits beside it: are they epochs, or times of day?

_MAX_DAYS_APART = 4  # Friday evening can belong to Tuesday's trading day
_AMBIGUOUS_DATE_FORMATS = (
    *("%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y"),
    *("%d/%m/%y", "%m/%d/%y", "%y/%m/%d", "%d-%m-%y", "%m-%d-%y", "%y-%m-%d"),
    *("%d.%m.%y", "%m.%d.%y", "%y.%m.%d", "%d%m%y", "%m%d%y", "%y%m%d"),
    *("%d-%b-%y", "%d%m%Y", "%m%d%Y"),
)
_FINE_CLOCK_WIDTHS = (11, 12, 14, 15)  # HHMMSS and six or nine more digits, with or without a first zero


def is_fine_clock(cells: pa.Array, dates: pa.Array) -> bool:
    """Return whether cells are HHMMSS with microseconds or nanoseconds, and not epochs of 1973 to 1977."""
    if not (is_text(cells) or pa.types.is_integer(cells.type)):
        return False
    cells, rows = drop_missing(cells)
    cells = as_text(cells)
    if not len(cells) or not has_only(cells, DIGITS):
        return False
    if byte_lengths(cells).max() not in _FINE_CLOCK_WIDTHS:
        return False
    if are_digit_dates(cells) or epochs.are_short_year_datetimes(cells):
        return False
    try:
        first_instant = epochs.parse_epochs(cells[:1], epochs.UNIT_BY_SIZE)
    except BadCell:
        return True
    first_date = dates.slice(int(rows[0]), 1)
    return bool(_disagree_with_dates(first_instant, first_date, date_format=None).any())


def _disagree_with_dates(instants: Vector, dates: pa.Array, date_format: str | None) -> Vector:
    """Flag the rows whose date is not that of their instant, by the kindest reading of the dates."""
    no_rows = np.zeros(len(instants), bool)
    if pa.types.is_nested(dates.type):
        return no_rows
    with parsing_distinct(dates) as (distinct, codes):
        present_dates, present_codes = drop_missing(distinct)
    if not len(present_dates):
        return no_rows
    day_by_code = np.zeros(len(distinct), np.int64)
    is_present_by_code = np.zeros(len(distinct), bool)
    is_present_by_code[present_codes] = True

    fewest = no_rows
    for days in _possible_days(present_dates, date_format):
        # A block mostly covers one day, and then its rows need not be compared one by one.
        widest_gap = max(instants.max() // DAY_NS - days.min(), days.max() - instants.min() // DAY_NS)
        if widest_gap <= _MAX_DAYS_APART:
            return no_rows
        day_by_code[present_codes] = days
        gaps = np.abs(day_by_code.take(codes) - instants // DAY_NS)
        disagrees = (gaps > _MAX_DAYS_APART) & is_present_by_code.take(codes)
        if not disagrees.any():
            return no_rows
        if fewest is no_rows or disagrees.sum() < fewest.sum():
            fewest = disagrees
    return fewest


def _possible_days(dates: pa.Array, date_format: str | None) -> Iterator[Vector]:
    """Yield the days in each way that reads them all. The column is not kept, so any way will do."""
    formats: list[str | None] = [None]
    if date_format and "%" in date_format:
        formats.append(date_format)
    for candidate in (*formats, *_AMBIGUOUS_DATE_FORMATS):
        parser = DateParser(candidate)
        with suppress(BadCell, pa.ArrowException):
            parser.observe(dates)
            yield parser.parse(dates).wall // DAY_NS
