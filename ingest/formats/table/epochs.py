"""Times that are counts: since 1970, or a spreadsheet's days."""

from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ingest.common.arrays import Vector, to_numpy
from ingest.common.scope import DAY_NS, MAX_NS
from ingest.formats.table.cells import has_only, is_text, matches, refuse
from ingest.formats.table.numbers import DIGITS, numbers

UNITS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
EXCEL = "excel"
BY_SIZE = "by size"
"""From 1973 to 2262, no count in one unit is a count in another. Vendors do change units within a file."""
_EDGES = np.array([10**8, 10**10, 10**11, 10**13, 10**14, 10**16, 10**17])
_SCALES = np.array([0, 10**9, 0, 10**6, 0, 10**3, 0, 1])
_EXCEL_1970 = 25_569
COUNT = r"-?\d{1,19}(?:[.,]\d{1,9})?"
_HINT = "--date-format can say what it is: s, ms, us or ns since 1970, excel, or a format such as %y%m%d"


def _parts(cells: pa.Array) -> tuple[Vector, Vector | None]:
    """Whole units, and billionths of one."""
    if pa.types.is_floating(cells.type):
        values = to_numpy(cells).astype(np.float64)
        exact = 2.0 ** (24 if cells.type == pa.float32() else 53)
        refuse(~(np.abs(values) <= exact), "is a float that has lost digits of the time")
        whole = np.floor(values)
        digits = np.where(np.abs(values) < 10**10, 6, 3)  # all that a double has left
        fraction = np.rint((values - whole) * 10.0**digits).astype(np.int64) * 10 ** (9 - digits)
        return whole.astype(np.int64), fraction
    with suppress(pa.ArrowInvalid):
        if pa.types.is_integer(cells.type) or (is_text(cells) and has_only(cells, DIGITS)):
            return to_numpy(cells.cast(pa.int64())), None
    cells = cells.cast(pa.string())
    refuse(~matches(cells, COUNT), "is not a count of time, as others in its column are")
    parts = pc.extract_regex(cells, r"^-?(?P<whole>\d+)[.,]?(?P<fraction>\d*)$")
    whole = to_numpy(parts.field("whole").cast(pa.uint64()))
    refuse(whole > MAX_NS, "is after 2262")
    sign = np.where(to_numpy(pc.starts_with(cells, "-")), -1, 1)
    fraction = to_numpy(pc.ascii_rpad(parts.field("fraction"), 9, "0").cast(pa.int64()))
    return whole.astype(np.int64) * sign, fraction * sign


def unit_by_size(count: int) -> str | None:
    scale = _SCALES[np.searchsorted(_EDGES, count, "right")]
    return next((unit for unit, size in UNITS.items() if size == scale), None)


def unit_of(cells: pa.Array) -> str:
    """BY_SIZE, unless the times go back so far that only the largest tells the unit."""
    whole, _ = _parts(cells)
    usual = _SCALES[np.searchsorted(_EDGES, np.abs(whole), "right")]
    refuse(np.full(len(whole), not usual.any()), f"is not plainly a time; {_HINT}")
    # Counts of 100 ns from the year 1 or 1601, as Windows has them, would pass for the 1970s to 1990.
    is_ticks = whole.min() >= 10**17 and whole.max() < 65 * 10**16
    refuse(
        np.array([is_ticks]),
        "may be nanoseconds since 1970 or .NET ticks; if the first, pass --date-format ns",
    )
    small = (whole < 0) | (usual == 0)
    # A stray 0 is a bad cell, and not a day in 1970.
    if len(np.unique(whole[small & (whole != 0)])) < 2:
        return BY_SIZE
    scale = usual[usual > 0].min()
    return next(unit for unit, size in UNITS.items() if size == scale)


def since_1970(cells: pa.Array, unit: str) -> Vector:
    whole, fraction = _parts(cells)
    scale: Vector | int
    if unit != BY_SIZE:
        scale = UNITS[unit]
    else:
        low, high = np.searchsorted(_EDGES, [whole.min(), whole.max()], "right")
        scale = _SCALES[low if low == high else np.searchsorted(_EDGES, whole, "right")]
        refuse(np.broadcast_to(scale == 0, whole.shape), f"is not plainly a time; {_HINT}")
    refuse((whole > MAX_NS // scale) | (whole < -(MAX_NS // scale)), "is not a time from 1678 to 2262")
    return whole * scale if fraction is None else whole * scale + fraction * scale // 10**9


def from_excel(cells: pa.Array) -> Vector:
    """To the millisecond, which is all that a spreadsheet keeps."""
    pointed = pc.replace_substring(cells, ",", ".") if is_text(cells) else cells
    days = to_numpy(numbers(pointed, "."))
    refuse((days < 61) | (days > 130_000), "is not a spreadsheet's date")  # it has a 29 February 1900
    return np.rint((days - _EXCEL_1970) * (DAY_NS // 10**6)).astype(np.int64) * 10**6
