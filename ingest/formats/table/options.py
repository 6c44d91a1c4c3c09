"""The reading options that apply to a table."""

import re
from collections.abc import Iterator, Sequence
from urllib.parse import unquote

from ingest.common import timeframes
from ingest.common.errors import UsageError
from ingest.common.wording import did_you_mean
from ingest.formats.base import Source
from ingest.formats.inputs import InputFile
from ingest.formats.options import ReadOptions
from ingest.formats.table import names
from ingest.formats.table.tables import TABLES

_OPTIONS = ("instrument", "timezone", "codepage", "date_format", "decimal", "columns", "view", "timeframe")
_ENDING = re.compile(r"(\.(csv|txt|tsv|parquet))?(\.gz)?\Z", re.IGNORECASE)


def describe(files: Sequence[InputFile], options: ReadOptions) -> Iterator[Source]:
    check_options(options)
    settings = {name: getattr(options, name) for name in _OPTIONS}
    for file in files:
        yield Source(
            "table", file, settings | {"name": _ENDING.sub("", file.name) or file.name} | _folder(file)
        )


def _folder(file: InputFile) -> dict[str, list[str]]:
    """The nearest folder such as `symbol=AAPL`, which is how Hive and its like leave a column out."""
    for part in reversed(file.path.split("/")[:-1]):
        name, _, symbol = part.partition("=")
        if name.lower() in names.FOLDERS and symbol not in ("", "__HIVE_DEFAULT_PARTITION__"):
            return {"folder": [name, unquote(symbol)]}
    return {}


def options_of(source: Source) -> ReadOptions:
    return ReadOptions(**{name: source.settings[name] for name in _OPTIONS})


def check_options(options: ReadOptions) -> None:
    """Raise a UsageError for a table option that no file could satisfy."""
    if options.decimal not in (None, ".", ","):
        raise UsageError(f"the decimal mark is . or , and not {options.decimal!r}")
    if options.view not in (None, *TABLES):
        raise UsageError(f"a table can be {', '.join(TABLES)}, and not {options.view!r}")
    if options.timeframe is not None and not timeframes.normalise(options.timeframe):
        raise UsageError(
            f"the timeframe {options.timeframe!r} is not written like 30s, 5m, 4h, 1d, 1w or 1mo"
        )
    if options.date_format is not None:
        from ingest.formats.table.times import check_date_format

        check_date_format(options.date_format)
    known = [*names.NAMES, "unix_ns", "time"]
    given = [name for name in options.columns or () if name not in names.SKIPPED]
    for name in given:
        if not names.is_known(name) or len(name) == 1:
            hint = did_you_mean(name, known) or f" There are: {', '.join(known)}."
            raise UsageError(f"no view has the column {name!r}; write - to skip one.{hint}")
        if given.count(name) > 1:
            raise UsageError(f"the column {name!r} is named twice")
