"""Read statements from a terminal, with history and completion."""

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
from ingest.query.planning.syntax import is_finished
from ingest.query.sql_text import words
from ingest.query.views.definitions import TABLE_MACROS
from ingest.query.workbench import Workbench

_EXIT_COMMAND = re.compile(r"\s*(exit|quit|\.exit|\.quit|\\q)\s*;?\s*", re.IGNORECASE)
_AT_A_VIEW_NAME = re.compile(r"\b(from|join|describe)\s+\w*$", re.IGNORECASE)
_OWNER_ONLY = 0o600  # a statement may hold a secret


def typed_statements(workbench: Workbench) -> Iterator[str]:
    """Yield each statement that the user types, until they leave."""
    completer = _SqlCompleter(workbench)
    key_bindings = KeyBindings()
    key_bindings.add("enter")(_submit_or_add_line)
    session: PromptSession[str] = PromptSession(
        "ticklake> ",
        history=_open_history(),
        completer=completer,
        complete_while_typing=False,
        multiline=True,
        prompt_continuation="     ...> ",
        key_bindings=key_bindings,
    )
    while True:
        try:
            completer.refresh()
            statement = session.prompt()
        except KeyboardInterrupt:
            continue
        except EOFError:
            return
        if _EXIT_COMMAND.fullmatch(statement):
            return
        stop_queries_on_interrupt()  # the prompt's event loop has taken signals over
        yield statement


def _submit_or_add_line(event: KeyPressEvent) -> None:
    text = event.current_buffer.text
    if is_finished(text) or not text.strip() or _EXIT_COMMAND.fullmatch(text):
        event.current_buffer.validate_and_handle()
    else:
        event.current_buffer.newline()


def _open_history() -> History:
    """Return the history file among the user's settings or, if it cannot be written, one in memory."""
    try:
        path = Path(typer.get_app_dir("ticklake"), "history")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch(_OWNER_ONLY)
    except OSError:
        return InMemoryHistory()
    return FileHistory(path)


class _SqlCompleter(Completer):
    """Completes instruments inside quotes. Elsewhere it completes views, and their columns."""

    def __init__(self, workbench: Workbench) -> None:
        self._workbench = workbench
        self._instruments = workbench.instruments()
        self._columns_by_view: dict[str, list[str]] = {}

    def refresh(self) -> None:
        """List the views again, since the last statement may have made or dropped one."""
        with suppress(QueryError):  # as in a transaction that has failed
            self._columns_by_view = self._workbench.columns_by_table()

    def get_completions(self, document: Document, complete_event: CompleteEvent) -> Iterator[Completion]:
        is_inside_quotes = document.text_before_cursor.count("'") % 2 == 1
        return self._complete_instrument(document) if is_inside_quotes else self._complete_name(document)

    def _complete_instrument(self, document: Document) -> Iterator[Completion]:
        _, _, typed = document.text_before_cursor.rpartition("'")
        for symbol in self._instruments:
            if symbol.lower().startswith(typed.lower()) and symbol == printable(symbol):
                yield Completion(symbol.replace("'", "''") + "'", -len(typed), display=symbol)

    def _complete_name(self, document: Document) -> Iterator[Completion]:
        typed = re.split(r"\W", document.text_before_cursor)[-1]
        names = sorted([*self._columns_by_view, *TABLE_MACROS])
        if not _AT_A_VIEW_NAME.search(document.text_before_cursor):
            names = self._columns_for(document.text) + names
        for name in dict.fromkeys(names):
            if name.lower().startswith(typed.lower()):
                yield Completion(name, -len(typed))

    def _columns_for(self, statement: str) -> list[str]:
        """Return the columns of the views that a statement names, or of all views if it names none."""
        views = self._columns_by_view.keys() & words(statement) or self._columns_by_view.keys()
        return sorted({column for view in views for column in self._columns_by_view[view]})
