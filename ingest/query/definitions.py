"""The statements in sql/, by name. sql/market.sql says how they fit together."""

import re
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

_STATEMENT = re.compile(r"^CREATE (TYPE|VIEW|MACRO) (\w+)(.*?);$", re.MULTILINE | re.DOTALL)
CATALOG_VIEWS = ("sources", "instruments", "files")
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
    package = Path(__file__).parents[1]
    # The wheel has sql/ inside the package, and a checkout beside it.
    folder = package / "sql" if (package / "sql").is_dir() else package.parent / "sql"
    found = Definitions()
    for file in sorted(folder.glob("*.sql")):
        text = re.sub(r"\s*--.*", "", file.read_text(encoding="utf-8"))
        for kind, name, rest in _STATEMENT.findall(text):
            if kind == "TYPE":
                found.market[name] = dict(re.findall(r"(\w+) ([A-Z]+)\s*[,)]", rest))
            elif kind == "VIEW":
                found.selects[name] = rest.strip().removeprefix("AS").strip()
            else:
                found.macros[name] = rest
    common = found.market.pop("common")
    found.market = {name: common | columns for name, columns in found.market.items()}
    return found


@cache
def market_views() -> tuple[str, ...]:
    return tuple(name for name in definitions().market if not name.startswith("_"))


def parameters_of(macro: str) -> set[str]:
    return words(definitions().macros.get(macro, "").partition(") AS")[0])


def words(sql: str) -> set[str]:
    return set(re.findall(r"\w+", sql.lower()))


def literal(text: str) -> str:
    return "'" + text.replace("'", "''").replace("\0", "' || chr(0) || '") + "'"


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def nullable(value: object) -> str:
    return "NULL" if value is None else literal(str(value))
