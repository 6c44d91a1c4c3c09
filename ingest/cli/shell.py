"""`ticklake shell`: a prompt for SQL, on one database that is kept."""

import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING

import typer

from ingest.cli import groups, show
from ingest.cli.querying import print_result, standard_input
from ingest.common.errors import TicklakeError

if TYPE_CHECKING:
    from ingest.query.workbench import Workbench

GREETING = "A semicolon ends a statement. Tab completes, Ctrl-C cancels, and Ctrl-D leaves. Try: SHOW TABLES;"


def shell(*, where: groups.WhereAndWhen, rows: groups.Rows) -> None:
    """Type SQL at a prompt, with history and completion.

    It sees the lake as it was when it started, and keeps the tables and views that you create.

    \b
    Example:
      ticklake shell --instrument GAZP
    """
    bench = where.open()._workbench(**rows.given)
    if sys.stdin.isatty():
        from ingest.cli.prompt import typed

        show.say(GREETING)
        for text in typed(bench):
            _run(bench, text)
    elif not all(_run(bench, text) for text in _piped()):
        raise typer.Exit(1)


def _piped() -> Iterator[str]:
    from ingest.query.syntax import is_finished

    text = ""
    for line in standard_input().splitlines(keepends=True):
        if is_finished(text := text + line):
            yield text
            text = ""
    yield text


def _run(bench: "Workbench", text: str) -> bool:
    """Whether it worked."""
    try:
        for remark in bench.remarks(text):
            show.warning(remark)
        if text.strip() and (result := bench.sql(text)):
            print_result(result, "table", advice="COPY (...) TO 'all.csv' writes all.")
    except TicklakeError as error:
        show.error(str(error))
        return False
    except KeyboardInterrupt:
        show.note("cancelled")
        return False
    return True
