"""`ticklake shell`: run statements, typed or piped, on one database that is kept between them."""

import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING

import typer

from ingest.cli import exit_status, flags, show
from ingest.cli.commands.query import read_standard_input
from ingest.cli.progress import QueryProgressBar, watching_queries
from ingest.common.errors import TicklakeError

if TYPE_CHECKING:
    from ingest.query.workbench import Workbench

_GREETING = (
    "A semicolon ends a statement. Tab completes, Ctrl-C cancels, and Ctrl-D leaves. Try: SHOW TABLES;"
)


def shell(*, lake_flags: flags.QueryFlags, scope: flags.ScopeFlags, timezone: flags.ShownZone = None) -> None:
    """Type SQL at a prompt, with history and completion.

    It sees the lake as it was when it started, and keeps the tables and views that you create.

    \b
    Example:
      ticklake shell --instrument GAZP
    """
    with watching_queries():
        _run_statements(lake_flags.open()._workbench(**scope.passed, timezone=timezone))


def _run_statements(workbench: "Workbench") -> None:
    if sys.stdin.isatty():
        from ingest.cli.shell.prompt import typed_statements

        show.line(_GREETING)
        for statement in typed_statements(workbench):
            _run_statement(workbench, statement)
    else:
        for statement in _piped_statements():
            if not _run_statement(workbench, statement):
                raise typer.Exit(exit_status.FAILED)


def _piped_statements() -> Iterator[str]:
    """Yield the statements on standard input. The last needs no semicolon, and may be empty."""
    from ingest.query.planning.syntax import is_finished

    statement = ""
    for line in read_standard_input().splitlines(keepends=True):
        statement += line
        if is_finished(statement):
            yield statement
            statement = ""
    yield statement


def _run_statement(workbench: "Workbench", statement: str) -> bool:
    """Run a statement and print its result or its error. Returns whether it worked."""
    try:
        with QueryProgressBar("querying"):
            result, warnings = workbench.sql(statement)
        show.each_warning(warnings)
        if result:
            show.table(result, advice="COPY (...) TO 'all.csv' writes all.")
    except TicklakeError as error:
        show.error(str(error))
        return False
    except KeyboardInterrupt:
        show.note("cancelled")
        return False
    return True
