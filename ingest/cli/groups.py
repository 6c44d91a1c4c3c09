"""Flags that several commands share, each declared once. A command takes a whole group as one parameter."""

import inspect
import os
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields
from functools import cached_property, wraps
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

if TYPE_CHECKING:
    from ingest.api.lake import Lake
    from ingest.cli.config import Job
    from ingest.formats.options import ReadOptions
    from ingest.jobs.export.request import WriteOptions

Text = str | None


@dataclass(frozen=True)
class Group:
    @property
    def given(self) -> dict[str, Any]:
        """The flags that were passed, as keyword arguments."""
        return {name: value for name, value in asdict(self).items() if value is not None}


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """The command as Typer must see it: with each group's flags in the place of its parameter."""
    groups, flags = {}, []
    for own in inspect.signature(command).parameters.values():
        if inspect.isclass(own.annotation) and issubclass(own.annotation, Group):
            groups[own.name] = kind = own.annotation
            flags += [own.replace(name=f.name, default=f.default, annotation=f.type) for f in fields(kind)]
        else:
            flags.append(own)

    @wraps(command)
    def call(**values: Any) -> None:
        made = {
            name: kind(**{f.name: values.pop(f.name) for f in fields(kind)}) for name, kind in groups.items()
        }
        command(**values, **made)

    call.__signature__ = inspect.Signature([own.replace(kind=own.KEYWORD_ONLY) for own in flags])  # type: ignore[attr-defined]
    call.__annotations__ = {own.name: own.annotation for own in flags}
    return call


@dataclass(frozen=True)
class Where(Group):
    lake: Annotated[
        Text,
        Option(
            metavar="PATH", help="Folder or URL. Default: $TICKLAKE_LAKE, then the config's, then ./lake."
        ),
    ] = None
    config: Annotated[Text, Option(metavar="FILE", help="A TOML job. Flags override it.")] = None

    @cached_property
    def job(self) -> "Job | None":
        if self.config is None:
            return None
        from ingest.cli.config import load_job

        return load_job(self.config)

    @property
    def storage_options(self) -> Any:
        return self.job.defaults.storage_options if self.job else None

    def open(self) -> "Lake":
        from ingest.api.lake import Lake

        url = self.lake or os.environ.get("TICKLAKE_LAKE") or (self.job.lake if self.job else None)
        return Lake(url, storage_options=self.storage_options, as_of=getattr(self, "as_of", None))


@dataclass(frozen=True)
class WhereAndWhen(Where):
    as_of: Annotated[
        Text, Option(metavar="WHEN", help="The lake as it was at this version, time or tag.")
    ] = None


@dataclass(frozen=True)
class Span(Group):
    start: Annotated[
        Text, Option(metavar="WHEN", help="From this date (2024-03-01) or UTC time (2024-03-01T09:30).")
    ] = None
    end: Annotated[Text, Option(metavar="WHEN", help="Up to this date or time, inclusive.")] = None


@dataclass(frozen=True)
class Rows(Span):
    instrument: Annotated[
        list[str] | None, Option(metavar="SYMBOL", help="Only this instrument. May be repeated.")
    ] = None


Timezone = Annotated[
    Text,
    Option(
        metavar="ZONE",
        help="The zone of days and wall-clock times. Default: Europe/Moscow for QSH, else UTC.",
    ),
]
Opens = Annotated[
    Text, Option(metavar="HH:MM", help="When each day opens in --timezone. Bars count from then.")
]


@dataclass(frozen=True)
class Spelling(Group):
    """How a file writes things.

    An export takes these too, for its result and for the files that a query reads.
    """

    timezone: Timezone = None
    price_unit: Annotated[
        Text, Option(metavar="UNIT", help="The unit of a .qrsdp tick size. Default: 0.0001.")
    ] = None
    codepage: Annotated[
        Text, Option(metavar="NAME", help="The encoding of MetaStock names (cp1252) or of a table (UTF-8).")
    ] = None
    date_format: Annotated[
        Text, Option(metavar="FORMAT", help="How a table writes dates: %d/%m/%y, s, ms, us, ns or excel.")
    ] = None
    decimal: Annotated[Text, Option(metavar="MARK", help="A table's decimal mark: . or ,")] = None
    columns: Annotated[
        Text, Option(metavar="NAMES", help="The view's names for a table's columns, in order. - skips one.")
    ] = None

    def options(self, **others: Any) -> "ReadOptions":
        from ingest.formats.options import ReadOptions

        return ReadOptions(**self.given | others)


@dataclass(frozen=True)
class Reading(Spelling):
    """All that a source may not say about itself."""

    instrument: Annotated[
        Text, Option(metavar="SYMBOL", help="Use this name instead of the source's own.")
    ] = None
    prefix: Annotated[
        Text, Option(metavar="TEXT", help="Put this before each symbol, to keep two vendors apart.")
    ] = None
    date: Annotated[
        Text, Option(metavar="DATE", help="The day of a .qrsdp file that has none in its name.")
    ] = None
    open_time: Annotated[
        Text,
        Option(metavar="HH:MM", help="When the session opened, for .qrsdp times that count from the open."),
    ] = None
    view: Annotated[
        Text, Option(metavar="NAME", help="What the rows are: bars, trades, quotes, depth or orders.")
    ] = None
    timeframe: Annotated[Text, Option(metavar="WIDTH", help="The width of the bars, such as 5m or 1d.")] = (
        None
    )


@dataclass(frozen=True)
class Writing(Group):
    format: Annotated[
        Text, Option(metavar="NAME", help="stchx, qrsdp, qsh, ute or metastock. Default: by OUT's extension.")
    ] = None
    opens: Opens = None
    basis: Annotated[Text, Option(metavar="NAME", help="Only bars of this basis: trade, bid, ask...")] = None
    allow_loss: Annotated[bool, Option("--allow-loss", help="Round what does not fit, and report it.")] = (
        False
    )
    tick_size: Annotated[
        Text, Option(metavar="STEP", help="The price step. Default: the source's, else worked out.")
    ] = None
    compress: Annotated[bool, Option("--compress", help="Gzip a .qsh file; use xz pages in a .ute file.")] = (
        False
    )

    def options(self, spelling: Spelling, timezone: Text = None) -> "WriteOptions":
        from ingest.jobs.export.request import WriteOptions

        return WriteOptions(
            allow_loss=self.allow_loss,
            tick_size=self.tick_size,
            compress=self.compress,
            timezone=timezone or spelling.timezone,
            codepage=spelling.codepage,
            price_unit=spelling.price_unit,
        )

    @property
    def choices(self) -> dict[str, Any]:
        return {"format": self.format, "opens": self.opens, "basis": self.basis}
