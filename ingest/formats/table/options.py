"""Check the read options that apply to a table, and store them in its settings."""

from collections.abc import Iterator, Sequence
from typing import Any
from urllib.parse import unquote

from ingest.common import timeframes
from ingest.common.errors import FormatError, UsageError
from ingest.common.wording import did_you_mean
from ingest.formats.base import Notice, Source
from ingest.formats.inputs import InputFile, ZipArchive
from ingest.formats.options import ReadOptions, make_settings, stored_options
from ingest.formats.table import names
from ingest.formats.table.name_pattern import check_pattern, match_path, without_extension
from ingest.formats.table.tables import BAR_PRICES, TABLES

# Lakes have these keys even where the option is not set. The list is closed: a later option is stored only
# when it is set, so that it makes no table be read again.
_ALWAYS_STORED = (
    "instrument", "timezone", "codepage", "date_format", "decimal", "columns", "view", "timeframe",
)  # fmt: skip
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


def describe(files: Sequence[InputFile], options: ReadOptions) -> Iterator[Source | Notice]:
    """Yield a source for each file. Its name and folder are among its settings: they may give its symbol."""
    check_options(options)
    always_stored = {name: getattr(options, name) for name in _ALWAYS_STORED}
    for file in files:
        resolved = always_stored | {"name": without_extension(file.name) or file.name}
        symbol_folder = _symbol_folder(file)
        if symbol_folder:
            resolved["folder"] = symbol_folder
        try:
            resolved |= _path_settings(file, options)
        except FormatError as error:
            yield Notice.of("failure", str(file), error)
            continue
        yield Source("table", file, make_settings("table", options, resolved))


def _path_settings(file: InputFile, options: ReadOptions) -> dict[str, Any]:
    """Return what a name pattern and a select take from a file's path, since that decides its rows too."""
    settings: dict[str, Any] = {}
    if options.name_pattern:
        settings["path_fields"] = match_path(options.name_pattern, full_path(file))
    if options.select:
        from ingest.formats.table.input.select import path_seen_by

        filename = path_seen_by(options.select, full_path(file))
        if filename:
            settings["filename"] = filename
    return settings


def full_path(file: InputFile) -> str:
    """Return a file's absolute path, a URL with no credential, or a frame's name."""
    if isinstance(file.tree, ZipArchive):
        return f"{full_path(file.tree.source)}!/{file.path}"
    if file.uri.startswith("file:"):
        return file.path
    return unquote(str(file))


def _symbol_folder(file: InputFile) -> list[str] | None:
    """Return the column's name and the symbol of the nearest folder such as `symbol=AAPL`.

    That is how Hive and its like leave a column out of the files.
    """
    for folder in reversed(file.path.split("/")[:-1]):
        column, _, symbol = folder.partition("=")
        if column.lower() in names.FOLDERS and symbol not in ("", _HIVE_NULL):
            return [column, unquote(symbol)]
    return None


def options_of(source: Source) -> ReadOptions:
    """Return the read options with which a table was described."""
    return stored_options("table", source.settings)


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
        from ingest.formats.table.parsing.times import check_date_format

        check_date_format(options.date_format)
    if options.basis not in (None, *names.BASES):
        raise UsageError(f"the basis is one of {', '.join(names.BASES)}, and not {options.basis!r}")
    if options.name_pattern:
        check_pattern(options.name_pattern)
    if options.select:
        from ingest.formats.table.input.select import check_select

        check_select(options.select)
    else:
        _check_column_names(options.columns or ())  # a select may call them anything


def _check_column_names(columns: Sequence[str]) -> None:
    bid_ask_prices = [f"{basis}_{price}" for basis in ("bid", "ask") for price in BAR_PRICES]
    known = [*names.NAMES, "unix_ns", "time", *bid_ask_prices]
    kept = [name for name in columns if name not in names.SKIPPED]
    for name in kept:
        if not (names.is_known(name) or name in bid_ask_prices) or len(name) == 1:
            hint = did_you_mean(name, known) or f" There are: {', '.join(known)}."
            raise UsageError(f"no view has the column {name!r}; write - to skip one.{hint}")
        if kept.count(name) > 1:
            raise UsageError(f"the column {name!r} is named twice")
