"""How long work says how far it has got."""

import threading
from collections.abc import Callable

Progress = Callable[[int, int], None]
"""It is called now and then, on the caller's thread, with the bytes that are done and the bytes in all."""

QUERIES_ARE_WATCHED = threading.Event()
"""While it is set, new DuckDB connections measure their queries' progress, which takes a little time."""


class ProgressMeter:
    """Adds up the bytes that are done, and passes the sum on."""

    def __init__(self, progress: Progress | None, total_bytes: int) -> None:
        self._progress = progress
        self._total_bytes = total_bytes
        self._done_bytes = 0
        self.advance(0)

    def advance(self, done_bytes: int) -> None:
        # Work that has to be done again, after another writer's commit, is not in the total.
        self._done_bytes = min(self._done_bytes + done_bytes, self._total_bytes)
        if self._progress:
            self._progress(self._done_bytes, self._total_bytes)

    def finish(self) -> None:
        self.advance(self._total_bytes)
