"""Prices as whole numbers of a decimal step."""

import math
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from ingest.common.arrays import Vector, group_indices
from ingest.common.errors import LossError
from ingest.formats.target import Rows, Selection

MAX_DECIMALS = 12
EXACT = 2**53  # every integer up to here is a double


@dataclass(frozen=True)
class Step:
    """A tick size: units / divisor, where the divisor is a power of ten."""

    units: int
    divisor: int

    @classmethod
    def of(cls, size: Decimal) -> "Step":
        decimals = max(0, -int(size.normalize().as_tuple().exponent))
        return cls(int(size.scaleb(decimals)), 10**decimals)

    @property
    def fits(self) -> bool:
        """Whether both numbers can be stored, and divided, exactly."""
        return self.units <= EXACT and self.divisor <= 10**18

    @property
    def size(self) -> Decimal:
        return Decimal(self.units) / self.divisor

    def common(self, other: "Step") -> "Step":
        """The largest step of which both are multiples."""
        divisor = max(self.divisor, other.divisor)
        units = (step.units * (divisor // step.divisor) for step in (self, other))
        return Step(math.gcd(*units), divisor)


def _exact_step(prices: Vector) -> Step | None:
    for decimals in range(MAX_DECIMALS + 1):
        scaled = np.rint(prices * 10.0**decimals)
        if (np.abs(scaled) <= EXACT).all() and (scaled / 10.0**decimals == prices).all():
            return Step(int(np.gcd.reduce(scaled.astype(np.int64))), 10**decimals)
    return None


def steps(selection: Selection, finest: Step | None = None) -> dict[str, Step]:
    """Each instrument's tick size: the option, else its sources', else the largest that fits every price.

    A target with a `finest` step gets that where nothing coarser fits, and then reports the rounding.
    """
    found: dict[str, Step] = {}
    for rows in selection.scan(["instrument", "price", "native_step_units", "native_step_divisor"]):
        names, codes = rows.distinct("instrument")
        for places in group_indices(codes):
            name, step = names[codes[places[0]]], _step_of(selection, rows.take(places), finest)
            found[name] = step.common(found.get(name, step))
    return {name: step if step.units else Step(1, 1) for name, step in found.items()}


def _step_of(selection: Selection, rows: Rows, finest: Step | None) -> Step:
    if selection.tick_size is not None:
        return Step.of(selection.tick_size)
    known = rows.has("native_step_units")
    prices = rows["price"][~known].astype(np.float64)
    step = _exact_step(prices[np.isfinite(prices)]) or finest
    if step is None:
        odd = next((price for price in prices.tolist() if round(price, MAX_DECIMALS) != price), prices.max())
        raise LossError(
            f"price: no tick size of up to {MAX_DECIMALS} decimals fits {rows.value('instrument')}'s "
            f"prices, such as {odd}. Give one with --tick-size, and round to it with --allow-loss."
        )
    pairs = np.column_stack([rows["native_step_units"][known], rows["native_step_divisor"][known]])
    for units, divisor in np.unique(pairs, axis=0).tolist():
        step = step.common(Step(units, divisor))
    return step


def to_ticks(
    selection: Selection, rows: Rows, column: str, units: Vector | int, divisor: Vector | int, limit: int
) -> Vector:
    prices = rows[column].astype(np.float64, copy=False)
    with np.errstate(all="ignore"):
        ticks = np.rint(prices * divisor / units)
        fits = (np.abs(ticks) <= limit) & (np.abs(ticks * units) <= EXACT)
        moved = fits & (ticks * units / divisor != prices)
    selection.losses.refuse(rows, ~fits, column, "too large for the format at this tick size")
    selection.losses.change(rows, moved, column, "off the tick grid, and so rounded")
    return np.where(fits, ticks, 0).astype(np.int64)
