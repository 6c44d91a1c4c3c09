"""Prices as whole numbers of a decimal step, for the exports to formats that store them so."""

import math
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from ingest.common.arrays import Vector, group_indices
from ingest.common.errors import LossError
from ingest.formats.target import Rows, Selection

MAX_DECIMALS = 12
MAX_EXACT_INTEGER = 2**53  # every integer up to here is a double
_MAX_DIVISOR = 10**18  # the largest power of ten in an int64


@dataclass(frozen=True)
class Step:
    """A tick size of `units / divisor`, where the divisor is a power of ten."""

    units: int
    divisor: int

    @classmethod
    def of(cls, size: Decimal) -> "Step":
        """Return the step of this size that has the smallest divisor."""
        exponent = int(size.normalize().as_tuple().exponent)
        decimals = max(0, -exponent)
        return cls(int(size.scaleb(decimals)), 10**decimals)

    @property
    def fits(self) -> bool:
        """Whether both numbers can be stored, and divided, exactly."""
        return self.units <= MAX_EXACT_INTEGER and self.divisor <= _MAX_DIVISOR

    @property
    def size(self) -> Decimal:
        return Decimal(self.units) / self.divisor


UNIT_STEP = Step(1, 1)


def steps(selection: Selection, finest: Step | None = None) -> dict[str, Step]:
    """Return each instrument's tick size: the option, else its sources', else the largest that fits.

    A target with a `finest` step gets that where nothing coarser fits, and then reports the rounding.
    """
    by_instrument: dict[str, Step] = {}
    for rows in selection.scan(["instrument", "price", "native_step_units", "native_step_divisor"]):
        instruments, codes = rows.distinct("instrument")
        for indices in group_indices(codes):
            instrument = instruments[codes[indices[0]]]
            step = _step_of_rows(selection, rows.take(indices), finest)
            by_instrument[instrument] = _common_step(step, by_instrument.get(instrument, step))
    # A step has no units where every price is 0, and any step fits those.
    return {instrument: step if step.units else UNIT_STEP for instrument, step in by_instrument.items()}


def _step_of_rows(selection: Selection, rows: Rows, finest: Step | None) -> Step:
    """Return the tick size for some rows of one instrument."""
    if selection.tick_size is not None:
        return Step.of(selection.tick_size)
    has_source_step = rows.has("native_step_units")
    prices = rows["price"][~has_source_step].astype(np.float64)
    step = _largest_exact_step(prices[np.isfinite(prices)]) or finest
    if step is None:
        too_fine = (price for price in prices.tolist() if round(price, MAX_DECIMALS) != price)
        example = next(too_fine, prices.max())
        raise LossError(
            f"price: no tick size of up to {MAX_DECIMALS} decimals fits {rows.value('instrument')}'s "
            f"prices, such as {example}. Give one with --tick-size, and round to it with --allow-loss."
        )
    source_steps = np.column_stack([rows["native_step_units"], rows["native_step_divisor"]])[has_source_step]
    for units, divisor in np.unique(source_steps, axis=0).tolist():
        step = _common_step(step, Step(units, divisor))
    return step


def _largest_exact_step(prices: Vector) -> Step | None:
    """Return the largest step of which every price is a multiple, or None if it needs too many decimals."""
    for decimals in range(MAX_DECIMALS + 1):
        scale = 10.0**decimals
        scaled = np.rint(prices * scale)
        if (np.abs(scaled) <= MAX_EXACT_INTEGER).all() and (scaled / scale == prices).all():
            return Step(int(np.gcd.reduce(scaled.astype(np.int64))), 10**decimals)
    return None


def _common_step(first: Step, second: Step) -> Step:
    """Return the largest step of which both are multiples."""
    divisor = max(first.divisor, second.divisor)
    first_units = first.units * (divisor // first.divisor)
    second_units = second.units * (divisor // second.divisor)
    return Step(math.gcd(first_units, second_units), divisor)


def to_ticks(
    selection: Selection, rows: Rows, column: str, units: Vector | int, divisor: Vector | int, limit: int
) -> Vector:
    """Return a column of prices as counts of the step `units / divisor`.

    A price that has to be rounded is reported as a loss, and one of more than `limit` ticks is refused.
    """
    prices = rows[column].astype(np.float64, copy=False)
    with np.errstate(all="ignore"):
        ticks = np.rint(prices * divisor / units)
        fits = (np.abs(ticks) <= limit) & (np.abs(ticks * units) <= MAX_EXACT_INTEGER)
        is_rounded = fits & (ticks * units / divisor != prices)
    selection.losses.refuse(rows, ~fits, column, "too large for the format at this tick size")
    selection.losses.change(rows, is_rounded, column, "off the tick grid, and so rounded")
    return np.where(fits, ticks, 0).astype(np.int64)
