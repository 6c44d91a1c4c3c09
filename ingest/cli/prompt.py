"""The shell's prompt, with prompt_toolkit."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import typer
from prompt_toolkit import PromptSession
from prompt_toolkit.completion import CompleteEvent, Completer, Completion
from prompt_toolkit.document import Document
from prompt_toolkit.history import FileHistory, History, InMemoryHistory
from prompt_toolkit.key_binding import KeyBindings, KeyPressEvent

from ingest.cli.interrupts import stop_queries_on_interrupt
from ingest.common.errors import QueryError
from ingest.common.text import printable
from ingest.query.definitions import TABLE_MACROS, words
from ingest.query.syntax import is_finished
from ingest.query.workbench import Workbench

_LEAVE = re.compile(r"\s*(exit|quit|\.exit|\.quit|\\q)\s*;?\s*", re.IGNORECASE)


class Names(Completer):
    """Instruments inside quotes. Elsewhere views, and the columns of those that the statement names."""

    def __init__(self, bench: Workbench) -> None:
        self._session = bench.session
        self._instruments = sorted(bench.session.views.catalog.snapshot.instruments)
        self.columns: dict[str, list[str]] = {}

    def refresh(self) -> None:
        listed = "SELECT table_name, list(column_name) FROM duckdb_columns() WHERE NOT internal AND "
        with suppress(QueryError):  # as in a transaction that has failed
            self.columns = dict(self._session.rows(f"{listed} schema_name = 'main' GROUP BY 1"))

    def get_completions(self, document: Document, complete_event: CompleteEvent) -> Iterator[Completion]:
        before = document.text_before_cursor
        if before.count("'") % 2:
            typed = before.rpartition("'")[2]
            for name in self._instruments:
                if name.lower().startswith(typed.lower()) and name == printable(name):
                    yield Completion(name.replace("'", "''") + "'", -len(typed), display=name)
            return
        typed = re.split(r"\W", before)[-1]
        named = self.columns.keys() & words(document.text) or self.columns
        columns = {column for view in named for column in self.columns[view]}
        if re.search(r"\b(from|join|describe)\s+\w*$", before, re.IGNORECASE):
            columns = set()
        for name in dict.fromkeys([*sorted(columns), *sorted([*self.columns, *TABLE_MACROS])]):
            if name.lower().startswith(typed.lower()):
                yield Completion(name, -len(typed))


def _history() -> History:
    with suppress(OSError):
        (path := Path(typer.get_app_dir("ticklake"), "history")).parent.mkdir(parents=True, exist_ok=True)
        path.touch(0o600)
        return FileHistory(path)
    return InMemoryHistory()


def typed(bench: Workbench) -> Iterator[str]:
    """Each statement, until the user leaves."""
    keys, names = KeyBindings(), Names(bench)

    @keys.add("enter")
    def run_or_go_on(event: KeyPressEvent) -> None:
        text = event.current_buffer.text
        if is_finished(text) or not text.strip() or _LEAVE.fullmatch(text):
            event.current_buffer.validate_and_handle()
        else:
            event.current_buffer.newline()

    session: PromptSession[str] = PromptSession(
        "ticklake> ",
        history=_history(),
        completer=names,
        complete_while_typing=False,
        multiline=True,
        prompt_continuation="     ...> ",
        key_bindings=keys,
    )
    while True:
        try:
            names.refresh()
            text = session.prompt()
        except KeyboardInterrupt:
            continue
        except EOFError:
            return
        if _LEAVE.fullmatch(text):
            return
        stop_queries_on_interrupt()  # the prompt's event loop has taken signals over
        yield text
