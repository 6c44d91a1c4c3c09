"""Bar lengths, spelled as the views have them: 30s, 1m, 4h, 1d, 1w, 1mo."""

import re

DAY = 86_400
TICK = "tick"  # one bar for each trade
_FIXED = {"w": 7 * DAY, "d": DAY, "h": 3600, "m": 60, "s": 1}
_UNITS = {"min": "m", "mn": "mo"}


def from_seconds(seconds: int) -> str:
    if seconds == 0:
        return TICK
    return next(f"{seconds // size}{unit}" for unit, size in _FIXED.items() if seconds % size == 0)


def normalise(text: str) -> str | None:
    """Read `60m`, `H1`, `MN1` or `1M` (a month, as Stochastix has it). None if it is no timeframe."""
    if text == TICK:
        return text
    if found := re.fullmatch(r"([0-9]{1,10})([A-Za-z]+)", text):
        count, unit = int(found[1]), "mo" if found[2] == "M" else found[2].lower()
    elif found := re.fullmatch(r"([A-Za-z]+)([0-9]{1,10})", text):
        count, unit = int(found[2]), found[1].lower()
    else:
        return None
    unit = _UNITS.get(unit, unit)
    if count and unit in ("mo", "y"):
        return f"{count * (12 if unit == 'y' else 1)}mo"
    return from_seconds(count * _FIXED[unit]) if count and unit in _FIXED else None


def months(timeframe: str) -> int:
    """The months in a calendar timeframe, else 0."""
    return int(timeframe[:-2]) if re.fullmatch(r"[0-9]+mo", timeframe) else 0


def makes(stored: str, wanted: str) -> bool:
    """Whether bars of one timeframe add up to bars of another. sql/ohlcv.sql has the same rule."""
    if not (length := seconds(stored)):
        return stored == TICK
    if months(stored):
        return bool(months(wanted)) and months(wanted) % months(stored) == 0
    return (DAY if months(wanted) else seconds(wanted) or 1) % length == 0


def seconds(timeframe: str) -> int | None:
    """The length, with a month as 30 days. None if it is not a normalised timeframe."""
    if normalise(timeframe) != timeframe:
        return None
    if timeframe == TICK:
        return 0
    return months(timeframe) * 30 * DAY or int(timeframe[:-1]) * _FIXED[timeframe[-1]]
