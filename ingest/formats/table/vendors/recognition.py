"""Recognise a vendor's header, or a layout with no header, with no flag. The data is in recognised.toml."""

import re
import tomllib
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field
from importlib.resources import files


@dataclass(frozen=True)
class Vendor:
    """The conventions of a vendor whose files are known by their header."""

    required_keys: str
    """The name keys that are all in its header, with spaces between them."""
    renames: Mapping[str, str] = field(default_factory=dict)
    """The view's name for a column, by the vendor's name exactly as it is spelled."""
    absent_keys: str = ""
    """Name keys that show a header to be another's."""
    decimal_mark: str | None = None
    """The mark to take where the numbers leave it open."""
    blank_is_unchanged: bool = False
    """Whether a quote lists only the side that has changed."""
    whole_price_exponent: int = 0
    """A price with no decimal mark is a count of this power of ten."""
    a_means_sell: bool = False
    """Whether sides A and B are the aggressors of trades, where the columns would also fit depth."""

    def fits(self, name_keys: Set[str]) -> bool:
        return name_keys >= set(self.required_keys.split()) and name_keys.isdisjoint(self.absent_keys.split())


NO_VENDOR = Vendor(required_keys="")

# The kinds of cell by which a file with no header is known.
CELL_PATTERNS = {
    "date": r"\d{8}|\d{1,4}[-/.]\d\d?[-/.]\d{1,4}",
    "clock": r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[AP]M)?",
    "datetime": r"(\d{8}|\d{1,4}[-/.]\d\d?[-/.]\d{1,4})([ T]+\d[\d:.]+( ?[AP]M)?\S*)?|\d{12}|\d{14}",
    "dotted_date": r"\d{4}\.\d\d\.\d\d( \d\d:\d\d(:\d\d)?)?",
    "timeframe": r"[DWMQ]",
    "clock_digits": r"\d{3,6}",
    "to_seconds": r"\d{8} \d{6}",  # 20240115 093000, and below with its fraction
    "to_ms": r"\d{8} \d{9}",
    "to_100ns": r"\d{8} \d{6} \d{7}",
    "midnight": r"\d{8} 00:00",
    "to_minutes": r"\d{8} \d\d:\d\d",
    "epoch": r"\d{10}|\d{13}|\d{16}|\d{19}",
    "num": r"[-+]?[$€£]?\d[\d.,]*([eE][-+]?\d+)?",
    "int": r"\d+",
    "long_int": r"\d{4,}",
    "bool": r"true|false",
    "symbol": r".*[A-Z].*",
    "any": r".*",
}


def has_cell_kinds(row: Sequence[str], cell_kinds: str) -> bool:
    """Return whether a row has one cell of each kind, in order. The kinds are keys of CELL_PATTERNS."""
    patterns = [CELL_PATTERNS[kind] for kind in cell_kinds.split()]
    if len(patterns) != len(row):
        return False
    return all(
        re.fullmatch(pattern, cell, re.IGNORECASE) for pattern, cell in zip(patterns, row, strict=True)
    )


@dataclass(frozen=True)
class Layout:
    """The columns of a file with no header, which is known by the look of its first row."""

    cell_kinds: str
    """A key of CELL_PATTERNS for each cell, with spaces between them."""
    columns: str
    """The view's name for each column, or - for one that is not read."""
    decimal_mark: str | None = None
    """The mark to take where the numbers leave it open."""

    def fits(self, row: list[str]) -> bool:
        return has_cell_kinds(row, self.cell_kinds)


_RECOGNISED = tomllib.loads((files(__package__) / "recognised.toml").read_text(encoding="utf-8"))
VENDORS = {name: Vendor(**keys) for name, keys in _RECOGNISED["headers"].items()}
LAYOUTS = {name: Layout(**keys) for name, keys in _RECOGNISED["rows"].items()}


def find_vendor(name_keys: Set[str]) -> Vendor:
    """Return the first vendor that a header fits, or else NO_VENDOR."""
    return next((vendor for vendor in VENDORS.values() if vendor.fits(name_keys)), NO_VENDOR)
