"""Flags that several commands share, each declared once.

A single flag is an annotated type. A group of flags is a class, which a command takes as one parameter.
"""

import os
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields
from enum import StrEnum
from functools import cached_property, wraps
from inspect import Parameter, Signature, isclass, signature
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from ingest.common.read_options import READ_OPTIONS, ReadOptions

if TYPE_CHECKING:
    from ingest.api.lake import Lake
    from ingest.cli.config import Job
    from ingest.jobs.export.request import WriteOptions


def text_flag(metavar: str, help: str) -> Any:
    """Return the Typer declaration of a flag that takes a value."""
    return Option(metavar=metavar, help=help)


class TextFormat(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


JsonReport = Annotated[bool, Option("--json", help="Print the full report as JSON.")]
JsonFormat = Annotated[bool, Option("--json", help="Short for --format json.")]
Scheduler = Annotated[str | None, text_flag("ADDRESS", "Do the work on this Dask cluster.")]
DryRun = Annotated[bool, Option("--dry-run", help="Say what would happen, and change nothing.")]
Overwrite = Annotated[bool, Option("--force", help="Replace the output if it exists.")]
Include = Annotated[list[str] | None, text_flag("PATTERN", "Only files that match. May be repeated.")]
Timezone = Annotated[str | None, text_flag(READ_OPTIONS["timezone"].metavar, READ_OPTIONS["timezone"].help)]
ShownZone = Annotated[
    str | None,
    text_flag("ZONE", "Show times in this zone. A time that you give with no offset is still UTC."),
]
Opens = Annotated[str | None, text_flag("HH:MM", "When each day opens in --timezone. Bars count from then.")]
Closes = Annotated[str | None, text_flag("HH:MM", "When each day closes. Bars leave out later rows.")]
Calendar = Annotated[str | None, text_flag("NAME", "An exchange's sessions and holidays, such as XNYS.")]


def only_passed(**values: Any) -> dict[str, Any]:
    """Return the flags that the user passed, which are those that are not None."""
    return {name: value for name, value in values.items() if value is not None}


@dataclass(frozen=True)
class FlagGroup:
    """Flags that go together. Each field of a subclass is one flag."""

    @classmethod
    def parameters(cls, command_name: str) -> list[Parameter]:
        """Return the flags that the group gives a command. The class takes their values as keywords."""
        return [_parameter(field.name, field.type, field.default) for field in fields(cls)]

    @property
    def passed(self) -> dict[str, Any]:
        """The flags that the user passed, as keyword arguments."""
        return only_passed(**asdict(self))


@dataclass(frozen=True)
class LakeFlags(FlagGroup):
    """Which lake a command is about."""

    lake: Annotated[
        str | None,
        text_flag("PATH", "Folder or URL. Default: $TICKLAKE_LAKE, then the config's, then ./lake."),
    ] = None
    config: Annotated[str | None, text_flag("FILE", "A TOML job. Flags override it.")] = None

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
        return self._open_version(None)

    def _open_version(self, as_of: str | None, **options: Any) -> "Lake":
        from ingest.api.lake import Lake

        url = self.lake or os.environ.get("TICKLAKE_LAKE") or (self.job.lake if self.job else None)
        options = (self.job.query_arguments if self.job else {}) | only_passed(**options)
        return Lake(url, storage_options=self.storage_options, as_of=as_of, **options)


@dataclass(frozen=True)
class LakeVersionFlags(LakeFlags):
    """Which lake a command is about, and which version of it."""

    as_of: Annotated[str | None, text_flag("WHEN", "The lake as it was at this version, time or tag.")] = None

    def open(self) -> "Lake":
        return self._open_version(self.as_of)


@dataclass(frozen=True)
class EngineFlags(LakeVersionFlags):
    """Which version of which lake is read, and with how much of the machine."""

    memory_limit: Annotated[
        str | None, text_flag("SIZE", "Such as 4GB. What does not fit spills to the temporary folder.")
    ] = None
    threads: Annotated[int | None, Option(min=1, metavar="N", help="Default: one for each core.")] = None

    def open(self) -> "Lake":
        return self._open_version(self.as_of, memory_limit=self.memory_limit, threads=self.threads)


@dataclass(frozen=True)
class QueryFlags(EngineFlags):
    """The same, for a command that takes the user's SQL."""

    verify: Annotated[
        bool | None,
        Option(
            "--verify/--no-verify",
            help="Check the files that it reads against their checksums. Default: if local and under 256 MB.",
        ),
    ] = None

    def open(self) -> "Lake":
        return self._open_version(
            self.as_of, verify=self.verify, memory_limit=self.memory_limit, threads=self.threads
        )


@dataclass(frozen=True)
class SpanFlags(FlagGroup):
    """The days or times that a command is about."""

    start: Annotated[
        str | None, text_flag("WHEN", "From this date (2024-03-01) or UTC time (2024-03-01T09:30).")
    ] = None
    end: Annotated[str | None, text_flag("WHEN", "Up to this date or time, inclusive.")] = None


@dataclass(frozen=True)
class ScopeFlags(SpanFlags):
    """The instruments, days and times that a command is about."""

    instrument: Annotated[
        list[str] | None, text_flag("SYMBOL", "Only this instrument. * and ? work. May be repeated.")
    ] = None


class ReadFlags(FlagGroup):
    """The read options. Their declarations say which of them each command takes."""

    def __init__(self, **values: str | None) -> None:
        self._values = values

    @classmethod
    def parameters(cls, command_name: str) -> list[Parameter]:
        return [
            _parameter(option.name, Annotated[str | None, text_flag(option.metavar, option.help)], None)
            for option in READ_OPTIONS.values()
            if command_name in option.commands
        ]

    @property
    def passed(self) -> dict[str, Any]:
        return only_passed(**self._values)

    def get(self, name: str) -> str | None:
        """Return one flag's value, as it was typed."""
        return self._values[name]

    def read_options(self, **overrides: Any) -> ReadOptions:
        return ReadOptions(**self.passed | overrides)


@dataclass(frozen=True)
class WriteFlags(FlagGroup):
    """How `export` and `convert` write their result."""

    format: Annotated[
        str | None, text_flag("NAME", "stchx, qrsdp, qsh, ute or metastock. Default: by OUT's extension.")
    ] = None
    opens: Opens = None
    closes: Closes = None
    calendar: Calendar = None
    basis: Annotated[str | None, text_flag("NAME", "Only bars of this basis: trade, bid, ask...")] = None
    allow_loss: Annotated[bool, Option("--allow-loss", help="Round what does not fit, and report it.")] = (
        False
    )
    tick_size: Annotated[
        str | None, text_flag("STEP", "The price step. Default: the source's, else worked out.")
    ] = None
    compress: Annotated[bool, Option("--compress", help="Gzip a .qsh file; use xz pages in a .ute file.")] = (
        False
    )

    def write_options(self, read_flags: ReadFlags, timezone: str | None = None) -> "WriteOptions":
        """Return the options of the result. The zone, code page and price unit serve for reading too."""
        from ingest.jobs.export.request import WriteOptions

        return WriteOptions(
            allow_loss=self.allow_loss,
            tick_size=self.tick_size,
            compress=self.compress,
            timezone=timezone or read_flags.get("timezone"),
            codepage=read_flags.get("codepage"),
            price_unit=read_flags.get("price_unit"),
        )


def expand_flag_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Return the command as Typer must see it: with each group's flags in the place of its parameter."""
    parameters: list[Parameter] = []
    groups: dict[str, tuple[type[FlagGroup], list[Parameter]]] = {}
    for parameter in signature(command).parameters.values():
        if isclass(parameter.annotation) and issubclass(parameter.annotation, FlagGroup):
            group_flags = parameter.annotation.parameters(command.__name__)
            groups[parameter.name] = parameter.annotation, group_flags
            parameters += group_flags
        else:
            parameters.append(parameter.replace(kind=Parameter.KEYWORD_ONLY))

    @wraps(command)
    def call_with_groups(**values: Any) -> None:
        arguments = {}
        for name, (group, flags) in groups.items():
            arguments[name] = group(**{flag.name: values.pop(flag.name) for flag in flags})
        command(**values, **arguments)

    call_with_groups.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    call_with_groups.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return call_with_groups


def _parameter(name: str, annotation: Any, default: Any) -> Parameter:
    return Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)
