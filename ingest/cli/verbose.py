"""`--verbose`: show the library's log on standard error."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from ingest.common.text import printable


@contextmanager
def log_to_stderr(verbosity: int) -> Iterator[None]:
    """Show the `ingest` logger while the block runs: from INFO at a verbosity of 1, and else from DEBUG."""
    logger = logging.getLogger("ingest")
    handler = _StderrHandler()
    previous_level = logger.level
    logger.setLevel(logging.INFO if verbosity == 1 else logging.DEBUG)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(previous_level)


class _StderrHandler(logging.Handler):
    """Writes each record as one line that is safe for a terminal."""

    def emit(self, record: logging.LogRecord) -> None:
        try:
            # The progress bar replaces sys.stderr, to print lines above itself. So the stream is not kept.
            sys.stderr.write(f"{record.levelname.lower()}: {printable(record.getMessage())}\n")
            sys.stderr.flush()
        except Exception:
            self.handleError(record)
