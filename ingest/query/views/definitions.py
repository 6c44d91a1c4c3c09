"""The statements in sql/, by name, and what each relies on. sql/market.sql says how they fit together."""

import re
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from ingest.query.sql_text import words

_STATEMENT = re.compile(r"^CREATE (TYPE|VIEW|MACRO) (\w+)(.*?);$", re.MULTILINE | re.DOTALL)
_COMMENT = re.compile(r"\s*--(?![a-z]).*")  # but not a --flag in a message
_COLUMN = re.compile(r"(\w+) ([A-Z]+)\s*[,)]")
_STRING = re.compile("'[^']*'")

CATALOG_VIEWS = ("sources", "instruments", "files")
PRIVATE_CATALOG_VIEWS = ("_files", "_replays", "_wanted")
TABLE_MACROS = ("book", "books", "ohlcv", "ohlcv_all")


@dataclass
class Definitions:
    market: dict[str, dict[str, str]] = field(default_factory=dict)
    """Each market view's columns and their types."""
    selects: dict[str, str] = field(default_factory=dict)
    """The SELECT of each CREATE VIEW."""
    macros: dict[str, str] = field(default_factory=dict)
    """What follows the name in each CREATE MACRO."""


@cache
def definitions() -> Definitions:
    package = Path(__file__).parents[2]
    # The wheel has sql/ inside the package, and a checkout beside it.
    folder = package / "sql" if (package / "sql").is_dir() else package.parent / "sql"
    known = Definitions()
    for file in sorted(folder.glob("*.sql")):
        text = _COMMENT.sub("", file.read_text(encoding="utf-8"))
        for kind, name, rest in _STATEMENT.findall(text):
            if kind == "TYPE":
                known.market[name] = dict(_COLUMN.findall(rest))
            elif kind == "VIEW":
                known.selects[name] = rest.strip().removeprefix("AS").strip()
            else:
                known.macros[name] = rest
    common_columns = known.market.pop("common")
    known.market = {name: common_columns | columns for name, columns in known.market.items()}
    return known


@cache
def market_views() -> tuple[str, ...]:
    """Return the names of the market views that users see."""
    return tuple(name for name in definitions().market if not name.startswith("_"))


@cache
def dependencies(name: str) -> tuple[str, ...]:
    """Return the views and macros that the definition of a name uses directly."""
    known = definitions()
    if name in known.macros:
        usable = {*known.macros, *known.market, *PRIVATE_CATALOG_VIEWS} - {name}
        return tuple(sorted(words(_STRING.sub("", known.macros[name])) & usable))
    parts = [text for part, text in known.selects.items() if part == name or part.startswith(f"{name}_from_")]
    private_macros = {macro for macro in known.macros if macro.startswith("_")}
    return tuple(sorted(words(" ".join(parts)) & private_macros))
