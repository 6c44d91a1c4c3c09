"""Flags that several commands share, each declared once. A command takes a whole group as one parameter."""

import inspect
import os
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields, make_dataclass
from functools import cached_property, wraps
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from ingest.common.read_options import READ_OPTIONS, ReadOptions

if TYPE_CHECKING:
    from ingest.api.lake import Lake
    from ingest.cli.config import Job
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


def _read_flags(command: str) -> list[Any]:
    return [
        (name, Annotated[Text, Option(metavar=option.metavar, help=option.help)], None)
        for name, option in READ_OPTIONS.items()
        if command in option.commands
    ]


class _ReadFlags(Group):
    def options(self, **others: Any) -> ReadOptions:
        return ReadOptions(**self.given | others)


if TYPE_CHECKING:
    Spelling = Any
    Reading = Any
else:
    Spelling = make_dataclass("Spelling", _read_flags("export"), bases=(_ReadFlags,), frozen=True)
    Reading = make_dataclass("Reading", _read_flags("ingest"), bases=(_ReadFlags,), frozen=True)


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
