"""Print what commands have to say. Results go to standard output, and all else to standard error."""

import json
import os
import re
import shutil
import stat
import sys
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, BinaryIO, cast

import typer

from ingest.cli.progress import ProgressBar, QueryProgressBar
from ingest.common.errors import TicklakeWarning
from ingest.common.text import printable
from ingest.common.wording import some_of

if TYPE_CHECKING:
    from ingest.query.results.result import Result

ALL_ROWS = sys.maxsize >> 2  # with room for the arithmetic that is done on a limit
_PIPED_ROWS = 1000
_FEWEST_ROWS = 10
_LINES_AROUND_A_TABLE = 6  # its heading, its footnotes and the next prompt
_LISTED_LINES = 20
_SIMILAR_MESSAGES = 3
_QUOTED_TEXT_OR_NUMBER = re.compile(r"'[^']*'|\d[\d,]*")


def line(text: str) -> None:
    typer.echo(printable(text))


def note(text: str) -> None:
    _labelled("note", text)


def warning(text: str) -> None:
    _labelled("warning", text, "yellow")


def error(text: str) -> None:
    _labelled("error", text, "red")


def _labelled(label: str, text: str, colour: str | None = None) -> None:
    styled_label = typer.style(f"{label}:", fg=colour, bold=True)
    typer.echo(f"{styled_label} {printable(text)}", err=True)


def as_json(value: Any) -> None:
    typer.echo(json.dumps(value, indent=2, default=str))


def report_as_json(report: Any, dry_run: bool) -> None:
    as_json(asdict(report) | {"dry_run": dry_run})


def each_warning(texts: Iterable[str]) -> None:
    for text in texts:
        warning(text)


def no_warnings() -> AbstractContextManager[None]:
    """Silence a call whose report has its warnings too, so that they are not shown twice."""
    return warnings.catch_warnings(action="ignore", category=TicklakeWarning)


def first_lines(lines: list[str]) -> None:
    """Print the first lines of a list, and how many more there are."""
    for text in lines[:_LISTED_LINES]:
        line(text)
    if len(lines) > _LISTED_LINES:
        line(f"and {len(lines) - _LISTED_LINES:,} more (--json lists all)")


def sources(uri_by_id: dict[str, str], verb: str = "") -> None:
    """Print the ids and URIs of the first sources, each after a verb such as `removed`."""
    first_lines([f"{verb} {source_id}  {uri}".lstrip() for source_id, uri in uri_by_id.items()])


def grouped(
    messages: Iterable[tuple[str, str]], print_message: Callable[[str], None], limit: int = _SIMILAR_MESSAGES
) -> None:
    """Print (file name, text) pairs. Where many differ only in names and numbers, most share one line."""
    messages_by_pattern = defaultdict(list)
    for name, text in messages:
        messages_by_pattern[_QUOTED_TEXT_OR_NUMBER.sub("", text)].append((name, text))
    for similar in messages_by_pattern.values():
        # A line that stands for one message would save nothing.
        shown = similar if len(similar) <= limit + 1 else similar[:limit]
        for name, text in shown:
            print_message(f"{name}: {text}")
        left_out = [os.path.basename(name) for name, _ in similar[len(shown) :]]
        if left_out:
            examples = some_of(dict.fromkeys(left_out), 3)
            print_message(f"{len(left_out):,} more like that: {examples} (--json lists all)")


def table(result: "Result", max_rows: int | None = None, advice: str = "--format csv gives all.") -> None:
    """Print a result as a table that fits the window. `advice` is added if rows are left out."""
    with until_the_pipe_closes():
        if sys.stdout.isatty():
            window = shutil.get_terminal_size()
            width = window.columns
            rows_that_fit = max(window.lines - _LINES_AROUND_A_TABLE, _FEWEST_ROWS)
        else:
            width = None
            rows_that_fit = _PIPED_ROWS
        with QueryProgressBar("querying"):
            grid = result._grid(max_rows or rows_that_fit)
        print(*grid.lines(width, advice), sep="\n")


def stream(result: "Result", format: Any, spreadsheet_safe: bool = False) -> None:
    """Print all of a result as CSV, JSON or Parquet, as its rows arrive."""
    with until_the_pipe_closes(), QueryProgressBar("querying") as bar:
        out = sys.stdout.buffer
        # What goes into a pipe may come out on the terminal too. Only beside a file can the bar stay.
        if sys.stderr.isatty() and not stat.S_ISREG(os.fstat(out.fileno()).st_mode):
            out = cast(BinaryIO, _OutputAfterBar(out, bar))
        result.write(out, format, spreadsheet_safe=spreadsheet_safe)


class _OutputAfterBar:
    """A binary file that takes a progress bar off the screen before anything is written."""

    def __init__(self, out: BinaryIO, bar: ProgressBar) -> None:
        self._out = out
        self._bar = bar

    def write(self, data: bytes) -> int:
        self._bar.stop()
        return self._out.write(data)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._out, name)


@contextmanager
def progress_bar() -> Iterator[Callable[[int, int], None] | None]:
    """Yield a function that moves a bar to (bytes done, bytes in all), or None if there is no terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress
    from rich.console import Console

    columns = (progress.BarColumn(), progress.DownloadColumn(), progress.TimeRemainingColumn())
    with progress.Progress("ingesting", *columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("", total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


@contextmanager
def until_the_pipe_closes() -> Iterator[None]:
    """End the command quietly if the reader of standard output goes away, as `| head` expects."""
    try:
        yield
        sys.stdout.flush()
    except OSError as write_error:
        from ingest.storage.stores.platform import is_a_closed_pipe  # which loads fsspec

        if not is_a_closed_pipe(write_error):
            raise
        # Python flushes standard output once more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise typer.Exit from None
