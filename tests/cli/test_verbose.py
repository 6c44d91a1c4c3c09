"""`ticklake --verbose COMMAND` shows the library's log."""

import logging
import sys

import pytest

from ingest import Lake
from tests.cli.terminal import run_at_a_terminal
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import put

INGEST_THAT_LOGS = """
import logging, ingest
from ingest.cli.main import main

def log_and_ingest(*args, ingest=ingest.Lake.ingest, **kwargs):
    logging.getLogger("ingest.test").info("[red]a line")
    return ingest(*args, **kwargs)

ingest.Lake.ingest = log_and_ingest
main()
"""


@pytest.fixture
def sql_that_logs(monkeypatch):
    """Make `Lake.sql` log a line at each level, whatever the library itself logs."""
    real_sql = Lake.sql

    def log_and_answer(*args, **kwargs):
        logging.getLogger("ingest.test").info("marker %s", "\x1b[2J\n")
        logging.getLogger("ingest.test").debug("marker in detail")
        logging.getLogger("another_library").info("marker of another library")
        return real_sql(*args, **kwargs)

    monkeypatch.setattr(Lake, "sql", log_and_answer)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ([], []),
        (["--verbose"], [r"info: marker \x1b[2J\n"]),
        (["--verbose", "--verbose"], [r"info: marker \x1b[2J\n", "debug: marker in detail"]),
        (["-vv"], [r"info: marker \x1b[2J\n", "debug: marker in detail"]),
    ],
)
def test_the_log_goes_to_standard_error_with_control_codes_spelled_out(
    ticklake, sql_that_logs, flags, expected
):
    ran = ticklake(*flags, "sql", "SELECT 1 AS n", "--format", "csv")
    assert [line for line in ran.err.splitlines() if "marker" in line] == expected
    assert ran.out == "n\n1\n"


@pytest.mark.parametrize(("query", "status"), [("SELECT 1", 0), ("SELEC 1", 1)])
def test_the_logger_is_left_as_it_was(ticklake, query, status):
    logger = logging.getLogger("ingest")
    before = (logger.level, list(logger.handlers))
    ticklake("--verbose", "sql", query, status=status)
    assert (logger.level, logger.handlers) == before


@pytest.mark.slow
def test_a_log_line_is_not_mixed_with_the_progress_bar():
    put("a.stchx", stchx(bars(2)))
    shown = run_at_a_terminal("-v", "ingest", "a.stchx", command=[sys.executable, "-c", INGEST_THAT_LOGS])
    erase_line = "\x1b[2K"
    assert "ingesting" in shown
    assert f"{erase_line}info: [red]a line\r\n" in shown
