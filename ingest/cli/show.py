"""How things look. Results go to standard output, and all else to standard error."""

import json
import os
import re
import sys
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import asdict
from typing import Any

import typer

from ingest.common.errors import TicklakeWarning
from ingest.common.text import printable
from ingest.common.wording import some_of

SHOWN_OF_A_KIND = 3


def say(text: str) -> None:
    typer.echo(printable(text))


def note(text: str, label: str = "note", colour: str | None = None) -> None:
    typer.echo(f"{typer.style(label + ':', fg=colour, bold=True)} {printable(text)}", err=True)


def warning(text: str) -> None:
    note(text, "warning", "yellow")


def error(text: str) -> None:
    note(text, "error", "red")


def as_json(value: Any) -> None:
    typer.echo(json.dumps(value, indent=2, default=str))


def no_warnings() -> AbstractContextManager[None]:
    """For a call whose report has its warnings too."""
    return warnings.catch_warnings(action="ignore", category=TicklakeWarning)


def report(done: Any, dry_run: bool, is_json: bool) -> bool:
    """Show a report's warnings and, if JSON is wanted, all of it. Returns whether that is all."""
    for text in done.warnings:
        warning(text)
    if is_json:
        as_json(asdict(done) | {"dry_run": dry_run})
    return is_json


def some(lines: list[str], most: int = 20) -> None:
    for line in lines[:most]:
        say(line)
    if len(lines) > most:
        say(f"and {len(lines) - most:,} more (--json lists all)")


def sources(uris: dict[str, str], verb: str = "") -> None:
    some([f"{verb} {source_id}  {uri}".lstrip() for source_id, uri in uris.items()])


def size(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if count < 999.95:
            return f"{count:.{0 if unit == 'bytes' else 1}f} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"


def grouped(
    messages: Iterable[tuple[str, str]], show: Callable[[str], None], most: int = SHOWN_OF_A_KIND
) -> None:
    """Show (name, text) pairs, with all but the first few of a kind on one line."""
    kinds = defaultdict(list)
    for name, text in messages:
        kinds[re.sub(r"'[^']*'|\d[\d,]*", "", text)].append((name, text))
    for alike in kinds.values():
        shown = alike if len(alike) <= most + 1 else alike[:most]
        for name, text in shown:
            show(f"{name}: {text}")
        if rest := [os.path.basename(name) for name, _ in alike[len(shown) :]]:
            show(f"{len(rest):,} more like that: {some_of(dict.fromkeys(rest), 3)} (--json lists all)")


@contextmanager
def progress_bar() -> Iterator[Callable[[int, int], None] | None]:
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
    """End quietly, as `| head` expects."""
    try:
        yield
        sys.stdout.flush()
    except OSError as error:
        from ingest.storage.stores.platform import is_a_closed_pipe  # which loads fsspec

        if not is_a_closed_pipe(error):
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise typer.Exit from None
