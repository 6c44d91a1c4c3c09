"""What to export and how, and what came of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal, InvalidOperation
from typing import Any

from ingest.common.errors import UsageError
from ingest.common.scope import Scope
from ingest.common.short_repr import ShortRepr
from ingest.common.trading_hours import TradingHours
from ingest.common.wording import did_you_mean
from ingest.formats import FORMATS
from ingest.formats.base import Format
from ingest.formats.options import ReadOptions
from ingest.formats.ticks import MAX_DECIMALS
from ingest.query.bars.bounds import with_days_around
from ingest.query.bars.grids import timeframe_of
from ingest.storage.location import Location

_TARGETS = {name: known for name, known in FORMATS.items() if known.target}
_NOT_NATIVE = (
    "an export is a native file. For CSV, JSON or Parquet, use `ticklake sql QUERY --output FILE`, "
    "or Lake.sql(query).write(file)."
)


@dataclass(frozen=True, kw_only=True)
class WriteOptions:
    """How to write a native file. Each format takes the options that apply to it."""

    allow_loss: bool = False
    """Round values that the format cannot hold, and report them, instead of refusing."""
    tick_size: str | float | None = None
    """The price step for .qsh and .qrsdp. Default: the source's, else the largest that fits every price."""
    timezone: str | None = None
    """The zone in which days are cut, and that of the wall-clock times in .qsh and MetaStock."""
    codepage: str | None = None
    """The encoding of MetaStock names. Default: cp1252."""
    price_unit: str | float | None = None
    """The unit of a .qrsdp tick size. Default: 0.0001."""
    compress: bool = False
    """Gzip a .qsh file, or write xz pages in a .ute file."""

    def __post_init__(self) -> None:
        ReadOptions(timezone=self.timezone, codepage=self.codepage, price_unit=self.price_unit)
        tick_size(self)


def tick_size(options: WriteOptions) -> Decimal | None:
    if options.tick_size is None:
        return None
    try:
        size = Decimal(str(options.tick_size))
        if 0 < size < 10**6 and size == round(size, MAX_DECIMALS):
            return size
    except InvalidOperation:
        pass
    raise UsageError(
        f"tick size {options.tick_size!r} is not a positive number of up to {MAX_DECIMALS} decimals"
    )


@dataclass(frozen=True, repr=False)
class ExportReport(ShortRepr):
    """What an export wrote."""

    path: str
    format: str
    rows: int
    notes: list[str] = field(default_factory=list)
    losses: list[str] = field(default_factory=list)
    """The values that `allow_loss` let through, a line for each kind."""


@dataclass(frozen=True, kw_only=True)
class Request:
    out: Location
    format: str | None = None
    scope: Scope = field(default_factory=Scope)
    view: str | None = None
    timeframe: str | None = None
    hours: TradingHours = field(default_factory=TradingHours)
    """The sessions by which `timeframe` cuts bars."""
    basis: str | None = None
    query: str | None = None
    data: Any = None
    """Arrow data or a data frame, to write instead of the lake's rows."""
    prefixes: Mapping[str, str] = field(default_factory=dict)
    """By source id, what to take off the start of its symbols."""
    options: WriteOptions = field(default_factory=WriteOptions)
    read_options: ReadOptions = field(default_factory=ReadOptions)
    """For the files that the query names."""
    force: bool = False

    def __post_init__(self) -> None:
        if self.format is not None and self.format not in _TARGETS:
            if self.format in ("table", "csv", "parquet", "json"):
                raise UsageError(_NOT_NATIVE)
            hint = did_you_mean(self.format, _TARGETS) or f" There are: {', '.join(_TARGETS)}."
            raise UsageError(f"unknown format {self.format!r}.{hint}")
        if self.format and self.by_extension not in (None, FORMATS[self.format]):
            raise UsageError(f"{self.out.name} has another format's extension than --format {self.format}")
        if self.hours.has_sessions and not self.timeframe:
            raise UsageError(
                "--opens, --closes and --calendar say how bars are cut, so each needs --timeframe"
            )
        if self.hours.calendar:
            object.__setattr__(self, "options", replace(self.options, timezone=self.hours.zone))
        if self.timeframe is not None:
            timeframe = timeframe_of(self.timeframe)
            if timeframe is None:
                raise UsageError(f"{self.timeframe!r} is no timeframe: write 30s, 1m, 4h, 1d, 1w or 1mo")
            object.__setattr__(self, "timeframe", timeframe)

    @property
    def input_scope(self) -> Scope:
        """The rows that bars may be made of, since a session may have rows of other dates than its own."""
        return with_days_around(self.scope) if self.timeframe and self.hours.cuts_days else self.scope

    @property
    def by_extension(self) -> Format | None:
        name = self.out.name.lower()
        return next((known for known in _TARGETS.values() if name.endswith(known.extensions)), None)

    @property
    def target(self) -> Format | None:
        return FORMATS[self.format] if self.format else self.by_extension

    @property
    def needed_target(self) -> Format:
        if self.target is None and self.out.name.lower().endswith((".json", *FORMATS["table"].extensions)):
            raise UsageError(_NOT_NATIVE)
        if self.target is None:
            name = self.out.name
            raise UsageError(
                f"the name {name!r} does not say which format: pass --format {'|'.join(_TARGETS)}"
            )
        return self.target

    @property
    def is_folder(self) -> bool:
        return bool(self.target and self.target.exports.folder_files and not self.by_extension)

    @property
    def compress(self) -> bool:
        return self.options.compress or self.out.name.lower().endswith(".gz")
