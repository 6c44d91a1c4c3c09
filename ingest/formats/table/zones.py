"""The zone that a column's name says, as `Gmt time` and `Time (ET)` do."""

import re
from collections.abc import Sequence

from ingest.formats.table.names import UNIT, ZONES, key
from ingest.formats.table.times import known_zone


def _unit(name: str) -> str:
    return found[1] if (found := UNIT.search(name.strip())) else ""


def _named(name: str) -> str | None:
    unit = _unit(name)
    if unit in ZONES or "gmt" in key(name) or "utc" in key(name):
        return ZONES.get(unit, "UTC")
    if hours := re.fullmatch(r"(?:UTC|GMT)([-+]\d\d?)(?::00)?", unit):
        unit = f"Etc/GMT{-int(hours[1]):+}"  # these names have the other sign
    return unit if "/" in unit and known_zone(unit) else None


def zone_of(names: Sequence[str], given: str | None) -> str | None:
    """For the columns of one time. None if one is such as `Time (EST)`, and no zone is given."""
    named = next(filter(None, map(_named, names)), None)
    return named or given or (None if any(_unit(name).isupper() for name in names) else "UTC")


def unplain_zone(names: Sequence[str]) -> str:
    name = next(name for name in names if _unit(name).isupper())
    return f"column {name!r} names a zone that is not plain. Give it with --timezone."
