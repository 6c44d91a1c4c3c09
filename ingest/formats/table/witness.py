"""What a column of dates says about the digits beside it: a count since 1970, or a time of day."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pyarrow as pa

from ingest.common.arrays import Vector
from ingest.common.scope import DAY_NS
from ingest.formats.table import epochs, times
from ingest.formats.table.cells import BadCell, distinct, has_only, is_text, matches, raw, text
from ingest.formats.table.lookalikes import SHORT_DATES
from ingest.formats.table.numbers import DIGITS

_MOST_DAYS_APART = 4  # Friday evening can belong to Tuesday's trading day
_FORMATS = (
    *(form.replace("/", gap) for gap in "/-" for form in ("%d/%m/%Y", "%m/%d/%Y")),
    *(form.replace("/", gap) for gap in ("/", "-", ".", "") for form in ("%d/%m/%y", "%m/%d/%y", "%y/%m/%d")),
    *("%d-%b-%y", "%d%m%Y", "%m%d%Y"),
)


def _readings(dates: pa.Array, date_format: str | None) -> Iterator[Vector]:
    """The days, in each way that reads them all. The column is not kept, so it need not be plain which."""
    given = [date_format] if date_format and "%" in date_format else []
    for own in (None, *given, *_FORMATS):
        with suppress(BadCell, pa.ArrowException):
            (reader := times.Dates(own)).observe(dates)
            yield reader.read(dates).wall // DAY_NS


def contradicted(instants: Vector, dates: pa.Array, date_format: str | None = None) -> Vector:
    """The rows whose date is not that of their instant, by the kindest reading of the dates."""
    fewest = np.zeros(len(instants), bool)
    if pa.types.is_nested(dates.type):
        return fewest
    with distinct(dates) as (values, codes):
        there, places = times.present(values)
    days, is_dated = np.zeros(len(values), np.int64), np.zeros(len(values), bool)
    is_dated[places] = True
    for reading in _readings(there, date_format) if len(there) else ():
        spread = max(instants.max() // DAY_NS - reading.min(), reading.max() - instants.min() // DAY_NS)
        if spread <= _MOST_DAYS_APART:
            return np.zeros(len(instants), bool)
        days[places] = reading
        wrong = (np.abs(days.take(codes) - instants // DAY_NS) > _MOST_DAYS_APART) & is_dated.take(codes)
        if not wrong.any():
            return wrong
        fewest = wrong if not fewest.any() or wrong.sum() < fewest.sum() else fewest
    return fewest


def is_fine_clock(cells: pa.Array, dates: pa.Array) -> bool:
    """Whether cells are HHMMSS with six or nine more digits. As counts they would be of 1973 to 1977."""
    if not (is_text(cells) or pa.types.is_integer(cells.type)):
        return False
    cells, rows = times.present(cells)
    if not len(cells) or not has_only(cells := text(cells), DIGITS):
        return False
    if np.diff(raw(cells)[0]).max() not in (11, 12, 14, 15) or times.is_compact(cells):
        return False
    if any(matches(cells, form.pattern).all() for form in SHORT_DATES):
        return False
    try:
        instant = epochs.since_1970(cells[:1], epochs.BY_SIZE)
    except BadCell:
        return True
    return bool(contradicted(instant, dates.slice(int(rows[0]), 1)).any())
