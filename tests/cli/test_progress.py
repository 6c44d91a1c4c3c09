"""Progress: what the library reports, and what a terminal shows."""

import re
import sys
from pathlib import Path

import pytest

from tests.cli.terminal import run_at_a_terminal
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import DAY, MONDAY, files_on_disk, ingested, put

LONG_QUERY = "SELECT count(*) AS odd FROM range(60000000) AS numbers(n) WHERE hash(n) > 0 AND n % 2 = 1"
ERASE_LINE = "\x1b[2K"
SHOW_CURSOR = "\x1b[?25h"


def command_with_delay(seconds, set_up=""):
    """Return the command with another delay before a bar appears, so that no test depends on the time."""
    program = f"""
import sys, rich.progress, ingest.cli.main, ingest.cli.progress
ingest.cli.progress.DELAY_SECONDS = {seconds}
ingest.cli.progress._REFRESH_SECONDS = 0.01
{set_up}
ingest.cli.main.main()
"""
    return [sys.executable, "-c", program]


def after_the_last_bar(shown):
    assert SHOW_CURSOR in shown
    return shown.rpartition(ERASE_LINE)[2].replace("\r\n", "\n")


@pytest.fixture
def lake():
    """A lake with two files in its one partition."""
    for day in range(2):
        lake = ingested(put(f"{day}.stchx", stchx(bars(50, MONDAY + day * DAY))))
    assert len(files_on_disk()) == 2
    return lake


@pytest.mark.parametrize("job", ["check", "repair", "compact"])
def test_a_job_reports_bytes_that_rise_to_the_size_of_its_files(lake, job):
    size = sum(Path("lake", path).stat().st_size for path in files_on_disk())
    reports = []
    getattr(lake, job)(progress=lambda done, total: reports.append((done, total)))
    assert reports == sorted(reports)
    assert (reports[0], reports[-1]) == ((0, size), (size, size))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("format", "ending"), [("table", "30000000\n"), ("csv", "odd\n30000000\n")], ids=["table", "csv"]
)
def test_a_long_query_shows_how_far_it_is_and_the_bar_goes_before_the_result(format, ending):
    shown = run_at_a_terminal("sql", LONG_QUERY, "--format", format, command=command_with_delay(0))
    assert re.search(r"querying .* [1-9]\d?%", shown)
    assert "odd" in after_the_last_bar(shown)
    assert ending in after_the_last_bar(shown)


@pytest.mark.slow
def test_the_shell_shows_progress(lake):
    command = command_with_delay(0, f"sys.stdin = open({str(put('script.sql', LONG_QUERY))!r})")
    shown = run_at_a_terminal("shell", command=command)
    assert re.search(r"querying .* [1-9]\d?%", shown)
    assert "30000000" in after_the_last_bar(shown)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "label", "summary"),
    [
        (["check"], "checking", "Integrity of 2 files: ok\n"),
        (["repair"], "repairing", "The lake is sound"),
        (["compact"], "compacting", "Merged 2 files"),
        (["export", "out.stchx"], "exporting", "Wrote 100 rows"),
    ],
)
def test_a_job_shows_a_bar_and_then_its_summary(lake, arguments, label, summary):
    shown = run_at_a_terminal(*arguments, command=command_with_delay(0))
    assert label in shown
    assert after_the_last_bar(shown).startswith(summary)


@pytest.mark.slow
def test_work_that_ends_before_the_delay_shows_no_bar():
    shown = run_at_a_terminal("sql", "SELECT 1 AS n", "--format", "csv", command=command_with_delay(600))
    assert shown == "n\r\n1\r\n"


def test_a_pipe_gets_no_bar(lake, ticklake, monkeypatch):
    monkeypatch.setattr("ingest.cli.progress.DELAY_SECONDS", 0)
    monkeypatch.setenv("FORCE_COLOR", "1")
    assert ticklake("check").err == ticklake("sql", "SELECT count(*) FROM bars").err == ""
