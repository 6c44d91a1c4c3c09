"""Show on a terminal how far long work has got. A bar appears only after a while, and leaves no trace."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from ingest.common.progress import QUERIES_ARE_WATCHED

DELAY_SECONDS = 1.0
_REFRESH_SECONDS = 0.1


class ProgressBar:
    """A context manager. Nothing may be printed to standard output until it has ended, or is stopped."""

    def __init__(self, label: str) -> None:
        self._label = label
        self._percent: float | None = None
        self._is_stopped = threading.Event()
        self._thread = threading.Thread(target=self._draw_until_stopped, daemon=True)

    def __enter__(self) -> "ProgressBar":
        if sys.stderr.isatty():
            self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()

    def update(self, done: int, total: int) -> None:
        self._percent = 100 * done / total if total else None

    def stop(self) -> None:
        """Take the bar off the screen for good."""
        self._is_stopped.set()
        if self._thread.is_alive():
            self._thread.join()

    def _percent_done(self) -> float | None:
        """Return None while that is not known."""
        return self._percent

    def _draw_until_stopped(self) -> None:
        started = time.monotonic()
        if self._is_stopped.wait(DELAY_SECONDS):
            return
        from rich import progress
        from rich.console import Console

        # Warnings are printed above the bar. Standard output has the result, and is left alone.
        display = progress.Progress(
            self._label,
            progress.BarColumn(),
            "{task.fields[status]}",
            console=Console(stderr=True),
            transient=True,
            auto_refresh=False,
            redirect_stdout=False,
        )
        if not display.console.is_interactive:
            return
        with display:
            while not self._is_stopped.is_set():
                percent = self._percent_done()
                minutes, seconds = divmod(int(time.monotonic() - started), 60)
                elapsed = f"{minutes}:{seconds:02}"
                # A task cannot go back to having no total, so each picture has a new one.
                for task in display.task_ids:
                    display.remove_task(task)
                if percent is None:
                    display.add_task("", total=None, status=elapsed)
                else:
                    display.add_task(
                        "", total=100, completed=int(percent), status=f"{int(percent)}% {elapsed}"
                    )
                self._is_stopped.wait(_REFRESH_SECONDS)


class QueryProgressBar(ProgressBar):
    """It follows whichever query is running, on a connection that was opened in `watching_queries`."""

    def _percent_done(self) -> float | None:
        # If the module has not been loaded to its end, no query is running.
        open_connections = getattr(sys.modules.get("ingest.query.engine.database"), "open_connections", None)
        if open_connections is None:
            return None
        import duckdb

        percents = []
        for connection in open_connections():
            with suppress(duckdb.Error):  # It is closed.
                percents.append(connection.query_progress())
        # An idle connection says -1.
        return min((percent for percent in percents if percent >= 0), default=None)


@contextmanager
def watching_queries() -> Iterator[None]:
    """Have DuckDB measure the progress of queries, if there is a terminal to show it on."""
    if sys.stderr.isatty():
        QUERIES_ARE_WATCHED.set()
    try:
        yield
    finally:
        QUERIES_ARE_WATCHED.clear()
