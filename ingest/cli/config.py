"""Read a TOML job file. docs/job.md lists its keys."""

import operator
import os
import re
import tomllib
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import reduce
from typing import TYPE_CHECKING, Annotated, Any, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, create_model

from ingest.common.errors import UsageError
from ingest.common.read_options import READ_OPTIONS, ReadOption, ReadOptions, is_vendor_path
from ingest.common.resources import Resources
from ingest.common.wording import did_you_mean
from ingest.jobs.ingest.options import OnOverlap
from ingest.lake.paths import BarPeriod
from ingest.sources.discovery import Input
from ingest.storage.location import Location, PathLike, is_url
from ingest.storage.stores import platform
from ingest.storage.text_files import read_text
from ingest.storage.urls import refuse_mistyped_url, without_credentials

_BACKSLASH_ADVICE = "in double quotes a backslash starts an escape: write the path with / or in single quotes"
# tomllib has one type of error, so only its text tells that an escape was the cause.
_BAD_ESCAPE = re.compile(r"\\|hex value|Unicode scalar")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f]")
_WINDOWS_PATH = re.compile(r"[A-Za-z]:[\\/]|\\\\")
_INGEST_KEYS = ("jobs", "scheduler", "strict", "bar_period", "on_overlap", "keep_days")


def _toml_type(option: ReadOption) -> Any:
    """Return the type of a read option's key. TOML's only sequence is a list."""
    choices = [list[str] if choice == Sequence[str] else choice for choice in get_args(option.value_type)]
    return reduce(operator.or_, choices)


def _pattern_list(value: object) -> object:
    return [value] if isinstance(value, str) else value


def _source_table(value: object) -> object:
    return {"path": value} if isinstance(value, str) else value


if TYPE_CHECKING:
    _ReadOptionKeys = BaseModel
else:
    _ReadOptionKeys = create_model(
        "_ReadOptionKeys", **{name: (_toml_type(option), None) for name, option in READ_OPTIONS.items()}
    )


class _SharedKeys(_ReadOptionKeys):
    """The keys that a source takes from the top of the file, unless it sets them itself."""

    model_config = ConfigDict(extra="forbid", strict=True)

    include: Annotated[list[str], BeforeValidator(_pattern_list)] = Field(default_factory=list)
    exclude: Annotated[list[str], BeforeValidator(_pattern_list)] = Field(default_factory=list)
    storage_options: dict[str, Any] | None = Field(default=None, repr=False)


class SourceKeys(_SharedKeys):
    """The keys of a [[sources]] table."""

    path: str


class TopKeys(_SharedKeys):
    """The keys at the top of the file."""

    lake: str | None = None
    jobs: int | None = Field(None, ge=1)
    scheduler: str | None = None
    strict: bool = False
    bar_period: BarPeriod | None = None
    on_overlap: OnOverlap | None = None
    keep_days: float | None = Field(None, ge=0)
    memory_limit: str | int | None = None
    threads: int | None = Field(None, ge=1)
    sources: list[Annotated[SourceKeys, BeforeValidator(_source_table)]] = Field(default_factory=list)


@dataclass(frozen=True)
class Job:
    """A job file's contents, with its paths made absolute."""

    lake: str | None
    inputs: list[Input]
    defaults: Input
    """The options at the top of the file, for paths that it does not list."""
    ingest_arguments: dict[str, Any]
    """Keyword arguments for `Lake.ingest`."""
    query_arguments: dict[str, Any]
    """Keyword arguments for `Lake` itself."""

    def input_for(self, path: str) -> Input:
        """Return the path with the options of the innermost source that holds it, else those at the top."""
        location = f"{Location.of(path, self.defaults.storage_options)}/"
        parents = [
            listed
            for listed in self.inputs
            if location.startswith(f"{Location.of(listed.path, listed.storage_options)}/")
        ]
        innermost = max(parents, key=lambda parent: len(str(parent.path)), default=self.defaults)
        return replace(innermost, path=path)


def load_job(path: PathLike) -> Job:
    """Read and check a job file. Any fault in it is a UsageError that names the file."""
    config = Location.of(path)
    text = read_text(config)
    try:
        top = TopKeys.model_validate(tomllib.loads(text))
        return Job(
            lake=None if top.lake is None else _absolute_path(config, top.lake),
            inputs=[
                _make_input(config, _absolute_path(config, source.path), top, source)
                for source in top.sources
            ],
            defaults=_make_input(config, "", top, _SharedKeys()),
            ingest_arguments={name: getattr(top, name) for name in _INGEST_KEYS},
            query_arguments=asdict(Resources.of(top.memory_limit, top.threads)),
        )
    except tomllib.TOMLDecodeError as error:
        advice = f"; {_BACKSLASH_ADVICE}" if _BAD_ESCAPE.search(str(error)) else ""
        raise UsageError(f"{config}: not valid TOML: {error}{advice}") from None
    except ValidationError as error:
        raise UsageError(f"{config}: {_explain(error)}") from None
    except UsageError as error:
        raise UsageError(f"{config}: {error}") from None


def _explain(error: ValidationError) -> str:
    """Describe the first fault in the keys. The value is never shown, since it may be secret."""
    faults = error.errors()
    # A misspelt key comes first: it explains a missing one.
    unknown_keys = [fault for fault in faults if fault["type"] == "extra_forbidden"]
    fault = (unknown_keys or faults)[0]
    match fault["loc"]:
        case ("sources", source_index, source_key, *_):
            key = str(source_key)
            where = f" in source {int(source_index) + 1}"
        case _:
            key = str(fault["loc"][0])
            where = ""

    if fault["type"] == "missing":
        return f"the key {key!r}{where} is missing"
    if not unknown_keys:
        return f"{key!r}{where}: {fault['msg']}"
    if where and key in TopKeys.model_fields:
        return f"the key {key!r}{where} belongs at the top of the file, before any [table]"
    known = (SourceKeys if where else TopKeys).model_fields
    # People write `zone` for `timezone`, and `frame` for `timeframe`.
    hint = did_you_mean(key, known) or did_you_mean(f"time{key}", known) or f" There are: {', '.join(known)}."
    return f"unknown key {key!r}{where}.{hint}"


def _absolute_path(config: Location, path: str) -> str:
    """Resolve a path against the folder of the job file."""
    if _CONTROL_CHARACTER.search(path):
        shown = without_credentials(path)
        raise UsageError(f"the path {shown!r} has a control character; {_BACKSLASH_ADVICE}")
    if is_url(path):
        return path
    refuse_mistyped_url(path)
    if not platform.IS_WINDOWS and _WINDOWS_PATH.match(path):
        raise UsageError(f"{path} is a Windows path, and this is not Windows")
    path = os.path.expanduser(path.replace("\\", "/"))
    return path if os.path.isabs(path) else str(config.parent / path)


def _make_input(config: Location, path: str, top: _SharedKeys, source: _SharedKeys) -> Input:
    """Combine a source's keys with those at the top. The source's win, but both `exclude` lists apply."""
    values = top.model_dump() | source.model_dump(exclude_unset=True)
    if values["vendor"] and is_vendor_path(values["vendor"]):
        values["vendor"] = _absolute_path(config, values["vendor"])
    options = ReadOptions(**{name: values[name] for name in READ_OPTIONS})
    return Input(path, options, values["include"], top.exclude + source.exclude, values["storage_options"])
