"""A TOML job file. docs/job.md lists its keys."""

import datetime as dt
import os
import re
import tomllib
from dataclasses import dataclass, fields, replace
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from ingest.common.errors import UsageError
from ingest.common.wording import did_you_mean
from ingest.formats.options import ReadOptions
from ingest.jobs.ingest.rules import OnOverlap
from ingest.lake.paths import Grain
from ingest.sources.discovery import Input
from ingest.storage.location import Location, PathLike, is_url
from ingest.storage.stores import platform
from ingest.storage.text_files import read_text

_BACKSLASHES = "in double quotes a backslash starts an escape: write the path with / or in single quotes"
_RULES = ("jobs", "scheduler", "strict", "bar_period", "on_overlap", "keep_days")
Patterns = Annotated[list[str], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)]


class _Shared(BaseModel):
    """Keys that a source takes from the top of the file, unless it has its own."""

    model_config = ConfigDict(extra="forbid", strict=True)

    instrument: str | None = None
    timezone: str | None = None
    date: dt.date | str | None = None
    open_time: dt.time | str | None = None
    price_unit: str | float | None = None
    codepage: str | None = None
    prefix: str | None = None
    date_format: str | None = None
    decimal: str | None = None
    columns: list[str] | str | None = None
    view: str | None = None
    timeframe: str | None = None
    include: Patterns = []
    exclude: Patterns = []
    storage_options: dict[str, Any] | None = Field(default=None, repr=False)


class _Source(_Shared):
    path: str


class _File(_Shared):
    lake: str | None = None
    jobs: int | None = Field(None, ge=1)
    scheduler: str | None = None
    strict: bool = False
    bar_period: Grain | None = None
    on_overlap: OnOverlap | None = None
    keep_days: float | None = Field(None, ge=0)
    sources: list[
        Annotated[_Source, BeforeValidator(lambda v: {"path": v} if isinstance(v, str) else v)]
    ] = []


@dataclass(frozen=True)
class Job:
    """A job file's contents, with its paths made absolute."""

    lake: str | None
    inputs: list[Input]
    defaults: Input
    """The options at the top of the file, for paths that it does not list."""
    rules: dict[str, Any]
    """Keyword arguments for `Lake.ingest`."""

    def input_for(self, path: str) -> Input:
        """With the options of the innermost source that holds the path, else those at the top."""
        place = f"{Location.of(path, self.defaults.storage_options)}/"
        holding = [
            own for own in self.inputs if place.startswith(f"{Location.of(own.path, own.storage_options)}/")
        ]
        return replace(max(holding, key=lambda own: len(str(own.path)), default=self.defaults), path=path)


def load_job(path: PathLike) -> Job:
    place = Location.of(path)
    text = read_text(place)
    try:
        file = _File.model_validate(tomllib.loads(text))
        return Job(
            lake=None if file.lake is None else _resolve(place, file.lake),
            inputs=[_input(_resolve(place, source.path), file, source) for source in file.sources],
            defaults=_input("", file, _Shared()),
            rules={name: getattr(file, name) for name in _RULES},
        )
    except tomllib.TOMLDecodeError as error:
        advice = f"; {_BACKSLASHES}" if re.search(r"\\|hex value|Unicode scalar", str(error)) else ""
        raise UsageError(f"{place}: not valid TOML: {error}{advice}") from None
    except ValidationError as error:
        raise UsageError(f"{place}: {_explain(error)}") from None
    except UsageError as error:
        raise UsageError(f"{place}: {error}") from None


def _explain(error: ValidationError) -> str:
    """Never with the value, which may be secret. A misspelt key comes first: it explains a missing one."""
    first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
    in_source = first["loc"][0] == "sources" and len(first["loc"]) > 2
    key = str(first["loc"][2 if in_source else 0])
    where = f" in source {int(first['loc'][1]) + 1}" if in_source else ""
    if first["type"] == "extra_forbidden":
        if in_source and key in _File.model_fields:
            return f"the key {key!r}{where} belongs at the top of the file, before any [table]"
        known = (_Source if in_source else _File).model_fields
        hint = (
            did_you_mean(key, known)
            or did_you_mean(f"time{key}", known)
            or f" There are: {', '.join(known)}."
        )
        return f"unknown key {key!r}{where}.{hint}"
    return (
        f"the key {key!r}{where} is missing"
        if first["type"] == "missing"
        else f"{key!r}{where}: {first['msg']}"
    )


def _resolve(config: Location, path: str) -> str:
    if re.search(r"[\x00-\x1f]", path):
        raise UsageError(f"the path {path!r} has a control character; {_BACKSLASHES}")
    if is_url(path):
        return path
    if not platform.IS_WINDOWS and re.match(r"[A-Za-z]:[\\/]|\\\\", path):
        raise UsageError(f"{path} is a Windows path, and this is not Windows")
    path = os.path.expanduser(path.replace("\\", "/"))
    return path if os.path.isabs(path) else str(config.parent / path)


def _input(path: str, top: _Shared, own: _Shared) -> Input:
    values = top.model_dump() | own.model_dump(exclude_unset=True)
    options = ReadOptions(**{option.name: values[option.name] for option in fields(ReadOptions)})
    return Input(path, options, values["include"], top.exclude + own.exclude, values["storage_options"])
