"""The lengths of bars, spelled as the views have them: 30s, 1m, 4h, 1d, 1w, 1mo."""

import re

DAY = 86_400
"""The seconds in a day."""
TICK = "tick"
"""The timeframe that has one bar for each trade."""

_SECONDS_BY_UNIT = {"w": 7 * DAY, "d": DAY, "h": 3600, "m": 60, "s": 1}  # the longest first
_MONTHS_BY_UNIT = {"mo": 1, "y": 12}
_UNIT_ALIASES = {"min": "m", "mn": "mo"}
_COUNT_THEN_UNIT = re.compile(r"(?P<count>[0-9]{1,10})(?P<unit>[A-Za-z]+)")
_UNIT_THEN_COUNT = re.compile(r"(?P<unit>[A-Za-z]+)(?P<count>[0-9]{1,10})")


def from_seconds(seconds: int) -> str:
    """Spell a length in the longest unit that divides it, such as `90m` for 5400. Zero is `tick`."""
    if seconds == 0:
        return TICK
    unit = next(unit for unit, length in _SECONDS_BY_UNIT.items() if seconds % length == 0)
    return f"{seconds // _SECONDS_BY_UNIT[unit]}{unit}"


def normalise(text: str) -> str | None:
    """Return the views' spelling of a timeframe such as `60m`, `H1` or `MN1`, or None if it is none."""
    if text == TICK:
        return text
    match = _COUNT_THEN_UNIT.fullmatch(text) or _UNIT_THEN_COUNT.fullmatch(text)
    if match is None:
        return None
    count = int(match["count"])
    if count == 0:
        return None
    unit = match["unit"].lower()
    unit = _UNIT_ALIASES.get(unit, unit)
    if text == match["count"] + "M":  # Stochastix's `1M` is a month, while `M1` is a minute
        unit = "mo"
    if unit in _MONTHS_BY_UNIT:
        return f"{count * _MONTHS_BY_UNIT[unit]}mo"
    if unit in _SECONDS_BY_UNIT:
        return from_seconds(count * _SECONDS_BY_UNIT[unit])
    return None


def months(timeframe: str) -> int:
    """Return the months in a calendar timeframe such as `3mo`, and 0 for any other."""
    return int(timeframe.removesuffix("mo")) if re.fullmatch(r"[0-9]+mo", timeframe) else 0


def seconds(timeframe: str) -> int | None:
    """Return a timeframe's length, with a month as 30 days. Return None unless it is normalised."""
    if normalise(timeframe) != timeframe:
        return None
    if timeframe == TICK:
        return 0
    if months(timeframe):
        return months(timeframe) * 30 * DAY
    count, unit = timeframe[:-1], timeframe[-1]
    return int(count) * _SECONDS_BY_UNIT[unit]


def makes(stored: str, wanted: str) -> bool:
    """Tell whether bars of one timeframe add up to bars of another. sql/timeframes.sql has this rule."""
    stored_seconds = seconds(stored)
    if not stored_seconds:
        return stored == TICK
    if months(stored):
        return months(wanted) > 0 and months(wanted) % months(stored) == 0
    if months(wanted):  # months differ in length, but each is made of whole days
        return DAY % stored_seconds == 0
    wanted_seconds = seconds(wanted) or 1
    return wanted_seconds % stored_seconds == 0
