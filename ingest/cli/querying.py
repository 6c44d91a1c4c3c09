"""The commands that only look: `sql`, `ls`, `views` and `inspect`."""

import io
import json
import shutil
import sys
import warnings
from dataclasses import asdict
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ingest.cli import groups, options, show
from ingest.cli.options import TextFormat
from ingest.common.errors import UsageError
from ingest.common.text import decode_text
from ingest.common.wording import counted, some_of

if TYPE_CHECKING:
    from ingest.query.result import Result

PIPED_ROWS = 1000


class ResultFormat(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"
    parquet = "parquet"


def sql(
    query: Annotated[
        str | None, Argument(metavar="QUERY", help="DuckDB SQL, or - for standard input.")
    ] = None,
    *,
    where: groups.WhereAndWhen,
    file: Annotated[str | None, Option(metavar="PATH", help="Read the query from a file.")] = None,
    format: Annotated[
        ResultFormat | None, Option(help="Default: by the output's extension, else a table.")
    ] = None,
    output: Annotated[
        str | None, Option("--output", "-o", metavar="PATH", help="Write to a file or URL.")
    ] = None,
    rows: groups.Rows,
    max_rows: Annotated[
        int | None, Option(min=1, metavar="N", help="Rows in a table. Default: what fits.")
    ] = None,
    spreadsheet_safe: Annotated[
        bool, Option("--spreadsheet-safe", help="In CSV, put ' before text that would run as a formula.")
    ] = False,
    verify: Annotated[
        bool, Option("--verify", help="First check the files it reads against their checksums.")
    ] = False,
    force: options.Overwrite = False,
) -> None:
    """Answer SQL over the lake's views.

    The views are bars, trades, quotes, depth, orders, stats, own_orders, own_trades and messages, with
    sources, instruments and files, and ohlcv(symbol, width), ohlcv_all(width),
    book(symbol, moment) and books(symbol, every).

    \b
    Examples:
      ticklake sql "SELECT instrument, count(*) FROM trades GROUP BY 1"
      ticklake sql "FROM ohlcv('GAZP', INTERVAL 5 MINUTES)" --output bars.csv
    """
    text = _query_text(query, file)
    kind: Any = format or ("csv" if spreadsheet_safe else None)
    if kind == "parquet" and output is None and sys.stdout.isatty():
        raise UsageError("Parquet is not for a terminal: name a file with --output")
    result = where.open().sql(text, **rows.given, verify=verify)
    if output is None:
        print_result(result, kind or "table", max_rows, spreadsheet_safe)
    else:
        result.write(
            output,
            kind,
            spreadsheet_safe=spreadsheet_safe,
            force=force,
            storage_options=where.storage_options,
        )


def standard_input() -> str:
    try:
        return decode_text(sys.stdin.buffer.read())
    except ValueError as error:
        raise UsageError(f"standard input: {error}") from None


def _query_text(query: str | None, file: str | None) -> str:
    from ingest.storage.location import Location
    from ingest.storage.text_files import read_text

    if (query is None) == (file is None):
        raise UsageError("give a query, or a file that has one with --file")
    if "-" in (query, file):
        query = standard_input()
    text = read_text(Location.of(file)) if query is None and file else query
    if not text or not text.strip():
        raise UsageError("the query is empty")
    return text


def print_result(
    result: "Result",
    kind: Any,
    max_rows: int | None = None,
    spreadsheet_safe: bool = False,
    advice: str = "--format csv gives all.",
) -> None:
    with show.until_the_pipe_closes():
        if kind == "table":
            window = shutil.get_terminal_size() if sys.stdout.isatty() else None
            grid = result._grid(max_rows or (max(window.lines - 6, 10) if window else PIPED_ROWS))
            print(*grid.lines(window.columns if window else None, advice), sep="\n")
        else:
            result.write(sys.stdout.buffer, kind, spreadsheet_safe=spreadsheet_safe)


def ls(
    pattern: Annotated[
        str | None, Argument(metavar="[PATTERN]", help="Part of a symbol or name, in any case. * and ? work.")
    ] = None,
    *,
    where: groups.WhereAndWhen,
    rows: groups.Rows,
    format: Annotated[
        TextFormat, Option(help="CSV and JSON also have each span's times.")
    ] = TextFormat.table,
    as_json: options.AsJson = False,
) -> None:
    """List what the lake holds: instrument, view, span, rows and bytes.

    \b
    Examples:
      ticklake ls
      ticklake ls mining
    """
    result = where.open().ls(pattern, **rows.given)
    if as_json or format != "table":
        print_result(result, "json" if as_json else format)
    else:
        brief = "instrument, concat_ws(' ', timeframe, view) AS view, first_date, last_date, rows, bytes"
        has_names = result.to_arrow()["name"].drop_null().length()
        shown = result._project(brief + ", coalesce(name, '') AS name" * bool(has_names))
        advice = "Give a PATTERN to search, or --format csv for all."
        print_result(shown, "table", None if sys.stdout.isatty() else sys.maxsize >> 2, advice=advice)


def views(
    *,
    where: groups.WhereAndWhen,
    rows: groups.Rows,
) -> None:
    """Print SQL that sets up the same views in any DuckDB client.

    It lists the lake's files as they are now, so make it again after an ingest.

    \b
    Example:
      ticklake views > views.sql && duckdb -init views.sql
    """
    script = where.open().views(**rows.given)
    with show.until_the_pipe_closes():
        print(script, end="")


def inspect(
    path: Annotated[
        str, Argument(metavar="FILE", help="A native file or a table, or a folder or .zip of one format.")
    ],
    *,
    rows: Annotated[int, Option(min=1, metavar="N", help="How many rows to show.")] = 5,
    reading: groups.Reading,
    as_json: options.Json = False,
) -> None:
    """Show a native file's header, instruments, span and first rows, with no lake.

    \b
    Example:
      ticklake inspect GAZP.2017-04-24.Deals.qsh
    """
    from ingest.api.native import open_file
    from ingest.common.scope import format_time

    with warnings.catch_warnings(record=True) as caught:
        native = open_file(path, reading.options())
    info = native.info()
    notices = [*(str(warning.message) for warning in caught), *info.warnings]
    show.grouped((text.partition(": ")[::2] for text in notices), show.warning)
    for note in info.notes:
        show.note(note)
    view = reading.view or max(info.views, key=info.views.__getitem__, default=None)
    with show.no_warnings():
        first = native.read(view, limit=rows)._project("* EXCLUDE (unix_ns, date, seq, source_id, format)")
    if as_json:
        first.write(text := io.BytesIO(), "json")
        shown = {"warnings": notices, "view": view, "first_rows": json.loads(text.getvalue())}
        show.as_json({"format": native.format} | asdict(info) | shown)
        return
    span = (
        "empty"
        if info.first_ns is None
        else f"{format_time(info.first_ns)} to {format_time(info.last_ns or 0)} UTC"
    )
    facts = {
        "format": native.format + " (cut short)" * info.partial,
        "instruments": some_of(info.instruments, 8) or "none",
        "span": span,
        "rows": ", ".join(f"{count:,} in {name}" for name, count in (info.views or info.rows).items())
        or "none",
    }
    for name, value in facts.items():
        show.say(f"{name + ':':<13}{value}")
    show.say("header:")
    for name, value in info.header.items():
        listed = value.items() if isinstance(value, dict) else value
        show.say(f"  {name}: {some_of(map(str, listed), 8) if isinstance(value, list | dict) else value}")
    if view:
        show.say("")
        show.say(f"{view}, first {counted(min(rows, info.views.get(view, 0)), 'row')}:")
        print_result(first, "table", rows)
