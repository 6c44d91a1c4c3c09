"""The commands that read a lake: `sql`, `ls` and `views`."""

import sys
from enum import StrEnum
from typing import Annotated, Any

from typer import Argument, Option

from ingest.cli import flags, show
from ingest.cli.flags import TextFormat, text_flag
from ingest.cli.progress import QueryProgressBar, watching_queries
from ingest.common.errors import UsageError
from ingest.common.text import decode_text

_LS_COLUMNS = "instrument, concat_ws(' ', timeframe, view) AS view, first_date, last_date, rows, bytes"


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
    lake_flags: flags.QueryFlags,
    file: Annotated[str | None, text_flag("PATH", "Read the query from a file.")] = None,
    format: Annotated[
        ResultFormat | None, Option(help="Default: by the output's extension, else a table.")
    ] = None,
    output: Annotated[
        str | None, Option("--output", "-o", metavar="PATH", help="Write to a file or URL.")
    ] = None,
    scope: flags.ScopeFlags,
    timezone: flags.ShownZone = None,
    max_rows: Annotated[
        int | None, Option(min=1, metavar="N", help="Rows in a table. Default: what fits.")
    ] = None,
    spreadsheet_safe: Annotated[
        bool, Option("--spreadsheet-safe", help="In CSV, put ' before text that would run as a formula.")
    ] = False,
    force: flags.Overwrite = False,
    explain: Annotated[
        bool, Option("--explain", help="Say how many files of each view it would read, and do not run it.")
    ] = False,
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
    if explain:
        for line in lake_flags.open().explain(text, **scope.passed).splitlines():
            show.line(line)
        return
    result_format: Any = format or ("csv" if spreadsheet_safe else None)
    if result_format == "parquet" and output is None and sys.stdout.isatty():
        raise UsageError("Parquet is not for a terminal: name a file with --output")
    with watching_queries():
        with QueryProgressBar("querying"):
            result = lake_flags.open().sql(text, **scope.passed, timezone=timezone)
            if output is not None:
                result.write(
                    output,
                    result_format,
                    spreadsheet_safe=spreadsheet_safe,
                    force=force,
                    storage_options=lake_flags.storage_options,
                )
                return
        if result_format in (None, "table"):
            show.table(result, max_rows)
        else:
            show.stream(result, result_format, spreadsheet_safe)


def read_standard_input() -> str:
    """Return all of standard input, which may be UTF-8, UTF-16 or UTF-32."""
    try:
        return decode_text(sys.stdin.buffer.read())
    except ValueError as error:
        raise UsageError(f"standard input: {error}") from None


def _query_text(query: str | None, file: str | None) -> str:
    """Return the SQL from the argument, from --file or from standard input."""
    from ingest.storage.location import Location
    from ingest.storage.text_files import read_text

    if (query is None) == (file is None):
        raise UsageError("give a query, or a file that has one with --file")
    if "-" in (query, file):
        text = read_standard_input()
    elif file:
        text = read_text(Location.of(file))
    else:
        text = query or ""
    if not text.strip():
        raise UsageError("the query is empty")
    return text


def ls(
    pattern: Annotated[
        str | None, Argument(metavar="[PATTERN]", help="Part of a symbol or name, in any case. * and ? work.")
    ] = None,
    *,
    lake_flags: flags.LakeVersionFlags,
    scope: flags.ScopeFlags,
    format: Annotated[
        TextFormat, Option(help="CSV and JSON also have each span's times.")
    ] = TextFormat.table,
    as_json: flags.JsonFormat = False,
) -> None:
    """List what the lake holds: instrument, view, span, rows and bytes.

    \b
    Examples:
      ticklake ls
      ticklake ls mining
    """
    result = lake_flags.open().ls(pattern, **scope.passed)
    if as_json:
        format = TextFormat.json
    if format != TextFormat.table:
        show.stream(result, format)
        return
    columns = _LS_COLUMNS
    names = result.to_arrow()["name"]
    if names.null_count < len(names):
        columns += ", coalesce(name, '') AS name"
    max_rows = None if sys.stdout.isatty() else show.ALL_ROWS
    show.table(result._project(columns), max_rows, "Give a PATTERN to search, or --format csv for all.")


def views(
    *, lake_flags: flags.LakeVersionFlags, scope: flags.ScopeFlags, calendar: flags.Calendar = None
) -> None:
    """Print SQL that sets up the same views in any DuckDB client.

    It lists the lake's files as they are now, so make it again after an ingest.

    \b
    Example:
      ticklake views > views.sql && duckdb -init views.sql
    """
    script = lake_flags.open().views(**scope.passed, calendar=calendar)
    with show.until_the_pipe_closes():
        print(script, end="")
