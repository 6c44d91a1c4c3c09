"""The options with which a source is read."""

import codecs
import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation

from ingest.common.errors import UsageError
from ingest.common.zones import zone


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What a file does not say about itself. Each format takes the options that apply to it."""

    instrument: str | None = None
    """A name to use instead of the source's own. Refused where it would merge several instruments."""
    timezone: str | None = None
    """The IANA zone of the source's days and wall-clock times. Default: Europe/Moscow for QSH, else UTC."""
    date: dt.date | str | None = None
    """The session date of a .qrsdp file with none in its manifest or name."""
    open_time: dt.time | str | None = None
    """When a .qrsdp session opened, for files whose times count from the open."""
    price_unit: str | float | None = None
    """The unit of a .qrsdp tick size, a power of ten. Default: 0.0001."""
    codepage: str | None = None
    """The encoding of MetaStock names (default: cp1252) or of a text table (default: UTF-8)."""
    date_format: str | None = None
    """How a table writes dates: `%d/%m/%y` and the like, `s`, `ms`, `us` or `ns` since 1970, or `excel`."""
    decimal: str | None = None
    """A table's decimal mark, `.` or `,`."""
    columns: Sequence[str] | str | None = None
    """The view's name for each of a table's columns, in order. `-` skips one."""
    view: str | None = None
    """Which of bars, trades, quotes, depth and orders a table is."""
    timeframe: str | None = None
    """The timeframe of a table's bars, where no column has it."""
    prefix: str | None = None
    """Text to put before each symbol, to keep two exchanges or vendors apart."""

    def __post_init__(self) -> None:
        if self.instrument == "":
            raise UsageError("instrument cannot be empty")
        if self.columns is not None:
            listed = self.columns.split(",") if isinstance(self.columns, str) else self.columns
            object.__setattr__(self, "columns", tuple(name.strip() for name in listed))
        zone(self.timezone or "UTC")
        text_encoding(self.codepage)
        price_divisor(self.price_unit)
        for name, kind, example in (("date", dt.date, "2024-03-01"), ("open_time", dt.time, "09:30")):
            if (value := getattr(self, name)) is not None:
                try:
                    object.__setattr__(self, name, kind.fromisoformat(str(value)))
                except ValueError:
                    raise UsageError(f"{name} {str(value)!r} is not written like {example}") from None


def text_encoding(codepage: str | None) -> str:
    try:
        name = codecs.lookup(codepage or "cp1252").name
        if "A".encode(name) == b"A":
            return name
    except LookupError:
        pass
    raise UsageError(f"unknown code page {codepage!r}: use one such as cp1252 or cp1251")


def price_divisor(unit: str | float | None) -> int:
    try:
        return next(10**n for n in range(10) if Decimal(str("1e-4" if unit is None else unit)) * 10**n == 1)
    except (InvalidOperation, StopIteration):
        raise UsageError(f"price unit {unit!r} is not a power of ten from 1 to 0.000000001") from None
