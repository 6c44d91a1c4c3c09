"""Every read option, declared once.

A field of `ReadOptions` is also a flag, a config key and a key of a source's stored settings. This module
imports neither numpy nor Arrow, because `ticklake --help` needs it.
"""

import codecs
import datetime as dt
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from decimal import Decimal, InvalidOperation
from os import fspath
from typing import Annotated, Any, get_args

from ingest.common.errors import UsageError

EVERY_FORMAT = None
SOURCE_COMMANDS = ("ingest", "inspect", "convert")
# An export takes the options that say how a file writes things, for the files that its query reads.
SOURCE_COMMANDS_AND_EXPORT = (*SOURCE_COMMANDS, "export")

_DEFAULT_PRICE_UNIT = "1e-4"
_MOST_PRICE_DECIMALS = 9


@dataclass(frozen=True, kw_only=True)
class ReadOption:
    """The declaration of one read option. An option that the user leaves out is None."""

    formats: tuple[str, ...] | None
    """The formats that it applies to. The sources of other formats do not store it."""
    metavar: str
    help: str
    commands: tuple[str, ...] = SOURCE_COMMANDS
    """The commands that have it as a flag."""
    parse: Callable[[Any], Any] | None = None
    """Returns the user's value in its usual form, or raises a UsageError. It must accept its own result."""
    stored_as: str | None = None
    """Its key in a source's settings, where a format stores something that is worked out from it."""
    name: str = ""
    """Filled in from the field, as is `value_type`."""
    value_type: Any = None

    @property
    def settings_key(self) -> str:
        return self.stored_as or self.name

    def applies_to(self, format_name: str) -> bool:
        return self.formats is EVERY_FORMAT or format_name in self.formats


def text_encoding(codepage: str | None) -> str:
    """Return Python's name for a code page, which must write ASCII as ASCII. The default is cp1252."""
    try:
        name = codecs.lookup(codepage or "cp1252").name
        if "A".encode(name) == b"A":
            return name
    except LookupError:
        pass
    raise UsageError(f"unknown code page {codepage!r}: use one such as cp1252 or cp1251")


def price_divisor(unit: str | float | None) -> int:
    """Return how many price units make 1: for the default unit of 0.0001, that is 10,000."""
    try:
        exact_unit = Decimal(str(_DEFAULT_PRICE_UNIT if unit is None else unit))
        for decimals in range(_MOST_PRICE_DECIMALS + 1):
            if exact_unit * 10**decimals == 1:
                return 10**decimals
    except InvalidOperation:
        pass
    raise UsageError(f"price unit {unit!r} is not a power of ten from 1 to 0.000000001")


def is_vendor_path(vendor: str) -> bool:
    """Return whether --vendor names a user's file, and not a vendor that ships with the package."""
    return any(mark in vendor for mark in "./\\")


def _parse_instrument(symbol: str) -> str:
    if symbol == "":
        raise UsageError("instrument cannot be empty")
    return symbol


def _parse_timezone(name: str) -> str:
    from ingest.common.zones import zone  # loads numpy

    zone(name or "UTC")
    return name


def _parse_date(value: dt.date | str) -> dt.date:
    try:
        return dt.date.fromisoformat(str(value))
    except ValueError:
        raise UsageError(f"date {str(value)!r} is not written like 2024-03-01") from None


def _parse_open_time(value: dt.time | str) -> dt.time:
    try:
        return dt.time.fromisoformat(str(value))
    except ValueError:
        raise UsageError(f"open_time {str(value)!r} is not written like 09:30") from None


def _parse_price_unit(unit: str | float) -> str | float:
    price_divisor(unit)
    return unit


def _parse_codepage(codepage: str) -> str:
    text_encoding(codepage)
    return codepage


def _parse_names(names: Sequence[str] | str) -> tuple[str, ...]:
    if isinstance(names, str):
        names = names.split(",")
    return tuple(name.strip() for name in names)


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What a file does not say about itself. Each format takes the options that apply to it."""

    instrument: Annotated[
        str | None,
        ReadOption(
            formats=EVERY_FORMAT,
            metavar="SYMBOL",
            help="Use this name instead of the source's own.",
            parse=_parse_instrument,
        ),
    ] = None
    """Refused where it would merge several instruments."""

    prefix: Annotated[
        str | None,
        ReadOption(
            formats=EVERY_FORMAT,
            metavar="TEXT",
            help="Put this before each symbol, to keep two vendors apart.",
        ),
    ] = None

    timezone: Annotated[
        str | None,
        ReadOption(
            formats=EVERY_FORMAT,
            metavar="ZONE",
            help="The zone of days and wall-clock times. Default: Europe/Moscow for QSH, else UTC.",
            commands=SOURCE_COMMANDS_AND_EXPORT,
            parse=_parse_timezone,
        ),
    ] = None
    """An IANA name, such as America/New_York."""

    date: Annotated[
        dt.date | str | None,
        ReadOption(
            formats=("qrsdp",),
            metavar="DATE",
            help="The day of a .qrsdp file that has none in its name.",
            parse=_parse_date,
        ),
    ] = None
    """A date in the file's manifest or name comes first."""

    open_time: Annotated[
        dt.time | str | None,
        ReadOption(
            formats=("qrsdp",),
            metavar="HH:MM",
            help="When the session opened, for .qrsdp times that count from the open.",
            parse=_parse_open_time,
        ),
    ] = None

    price_unit: Annotated[
        str | float | None,
        ReadOption(
            formats=("qrsdp",),
            metavar="UNIT",
            help="The unit of a .qrsdp tick size. Default: 0.0001.",
            commands=SOURCE_COMMANDS_AND_EXPORT,
            parse=_parse_price_unit,
            stored_as="price_divisor",
        ),
    ] = None
    """A power of ten."""

    codepage: Annotated[
        str | None,
        ReadOption(
            formats=("metastock", "table"),
            metavar="NAME",
            help="The encoding of MetaStock names (cp1252) or of a table (UTF-8).",
            commands=SOURCE_COMMANDS_AND_EXPORT,
            parse=_parse_codepage,
        ),
    ] = None

    date_format: Annotated[
        str | None,
        ReadOption(
            formats=("table",),
            metavar="FORMAT",
            help="How a table writes dates: %d/%m/%y, s, ms, us, ns or excel.",
            commands=SOURCE_COMMANDS_AND_EXPORT,
        ),
    ] = None
    """`s`, `ms`, `us` and `ns` count from 1970."""

    decimal: Annotated[
        str | None,
        ReadOption(
            formats=("table",),
            metavar="MARK",
            help="A table's decimal mark: . or ,",
            commands=SOURCE_COMMANDS_AND_EXPORT,
        ),
    ] = None

    columns: Annotated[
        Sequence[str] | str | None,
        ReadOption(
            formats=("table",),
            metavar="NAMES",
            help="The view's names for a table's columns, in order. - skips one.",
            commands=SOURCE_COMMANDS_AND_EXPORT,
            parse=_parse_names,
        ),
    ] = None

    view: Annotated[
        str | None,
        ReadOption(
            formats=("table",),
            metavar="NAME",
            help="What the rows are: bars, trades, quotes, depth or orders.",
        ),
    ] = None

    timeframe: Annotated[
        str | None,
        ReadOption(
            formats=("table",),
            metavar="WIDTH",
            help="The width of the bars, such as 5m or 1d.",
        ),
    ] = None
    """For a table in which no column has it."""

    basis: Annotated[
        str | None,
        ReadOption(
            formats=("table",),
            metavar="NAME",
            help="What a table's bars are made of: trade, bid, ask...",
            commands=("ingest", "inspect"),  # convert has a --basis already, which stands in for it
            parse=str.lower,
        ),
    ] = None

    name_pattern: Annotated[
        str | None,
        ReadOption(
            formats=("table",),
            metavar="PATTERN",
            help="What a table's path says, as in '{instrument}-{timeframe}-*'.",
        ),
    ] = None
    """Its fields are `instrument`, `timeframe`, `basis` and `date`."""

    select: Annotated[
        str | None,
        ReadOption(
            formats=("table",),
            metavar="SQL",
            help="Read the result of this SELECT over each table, which it calls file.",
        ),
    ] = None

    vendor: Annotated[
        str | None,
        ReadOption(
            formats=("table",),
            metavar="NAME",
            help="Saved options for a vendor's tables: a name from `ticklake vendors`, or your .toml file.",
            parse=fspath,
        ),
    ] = None
    """The other options override it."""

    def __post_init__(self) -> None:
        for option in READ_OPTIONS.values():
            value = getattr(self, option.name)
            if value is not None and option.parse:
                object.__setattr__(self, option.name, option.parse(value))


def _declarations() -> dict[str, ReadOption]:
    declarations = {}
    for field in fields(ReadOptions):
        value_type, option = get_args(field.type)
        declarations[field.name] = replace(option, name=field.name, value_type=value_type)
    return declarations


READ_OPTIONS = _declarations()
"""Each option's declaration, by its name."""
