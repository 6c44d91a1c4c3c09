"""Dates and times in digits that would pass for counts since 1970, as 2401160930 does for one in 2046."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ingest.common.arrays import Vector, to_numpy
from ingest.formats.table import epochs
from ingest.formats.table.cells import BadCell, matches

# A number has lost any zero at its start.
_YY, _MONTH, _DAY = r"\d\d?", "(?:0[1-9]|1[012])", r"(?:0[1-9]|[12]\d|3[01])"
_YEAR, _HOUR, _SIXTY = r"(?:19|20)\d\d", r"(?:[01]\d|2[0-3])", r"[0-5]\d"
_TO_THE_MINUTE = _YY + _MONTH + _DAY + _HOUR + _SIXTY
_USUAL_SECONDS = (315_532_800, 1_893_456_000)  # 1980 to 2030
_FEW = 3
_MANY = 12
"""Counts that end in a valid minute or second this many times running hardly ever occur."""


@dataclass(frozen=True)
class _Form:
    pattern: str
    advice: str
    day: int = 0
    """How much the number grows in a day."""
    is_always_doubtful: bool = False


SHORT_DATES = (
    _Form(_TO_THE_MINUTE, "or %y%m%d%H%M", 10**4),
    _Form(_TO_THE_MINUTE + _SIXTY, "or %y%m%d%H%M%S", 10**6),
    _Form(_TO_THE_MINUTE + _SIXTY + r"\d{3}", "or %y%m%d%H%M%S%f", 10**9),
)
_FORMS = (
    _Form(_YEAR + _MONTH + _DAY + _HOUR, "or %Y%m%d%H", is_always_doubtful=True),
    *SHORT_DATES,
    _Form(_DAY + _MONTH + _YEAR + _HOUR + _SIXTY, "or %d%m%Y%H%M"),
    _Form(_MONTH + _DAY + _YEAR + _HOUR + _SIXTY, "or %m%d%Y%H%M"),
    _Form(_HOUR + _SIXTY + _SIXTY + r"(?:\d{3}){1,3}", "or else give the table a column of dates"),
)


class Lookalikes:
    """Follows a column of counts for as long as all its cells fit such a form too.

    By chance a few ordinary counts do. So it refuses only if they would be of unusual years, or are too many.
    """

    def __init__(self) -> None:
        self._forms = list(_FORMS)
        self._seen: Vector = np.zeros(0, np.int64)

    def observe(self, cells: pa.Array) -> bool:
        """Whether some form still fits. `cells` are text."""
        first = cells[0].as_py()
        self._forms = [
            form
            for form in self._forms
            if re.fullmatch(form.pattern, first) and matches(cells, form.pattern).all()
        ]
        if not self._forms:
            return False
        self._seen = np.union1d(self._seen, to_numpy(cells.cast(pa.int64())))
        unit = epochs.unit_by_size(int(self._seen[-1]))
        are_likely = any(form.is_always_doubtful or self._are_many(form) for form in self._forms)
        if unit and (are_likely or self._is_unusual(unit)):
            advice = ", ".join(form.advice for form in self._forms)
            cause = f"may be a count since 1970 or a time in digits. Pass --date-format {unit}, {advice}."
            raise BadCell(0, cause)
        return True

    def _is_unusual(self, unit: str) -> bool:
        seconds = int(self._seen[-1]) * epochs.UNITS[unit] // 10**9
        return not _USUAL_SECONDS[0] <= seconds < _USUAL_SECONDS[1]

    def _are_many(self, form: _Form) -> bool:
        """Counts within one minute fit or fail together, so only those that are spread out are evidence."""
        if not form.day:
            return len(self._seen) >= _MANY
        days, hours = (len(np.unique(self._seen // size)) for size in (form.day, form.day // 100))
        return days >= _FEW or (hours > 1 and len(self._seen) >= _MANY)
