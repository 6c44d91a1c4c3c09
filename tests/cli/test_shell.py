"""The shell, in a pseudo-terminal and in a pipe."""

import os
import subprocess
from pathlib import Path

import pexpect
import pytest

from ingest.query.planning.syntax import is_finished
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import COMMAND, ingested, put, quietly


def start_shell():
    variables = {"XDG_CONFIG_HOME": os.getcwd(), "TERM": "xterm", "PROMPT_TOOLKIT_NO_CPR": "1"}
    shell = pexpect.spawn(
        COMMAND[0], [*COMMAND[1:], "shell"], env=os.environ | variables, encoding="utf-8", timeout=60
    )
    shell.expect("ticklake>")
    return shell


def type_in(shell, *steps):
    """For each (keys, answer) pair, send the keys and wait for the answer."""
    for keys, answer in steps:
        shell.send(keys)
        shell.expect(answer)


@pytest.mark.slow
def test_lines_completion_cancelling_and_history():
    ingested(put("a.stchx", stchx(bars(3), b"GAZP")))
    shell = start_shell()
    type_in(
        shell,
        ("CREATE VIEW mine AS\r", r"\.\.\.>"),
        ("FROM stchx_\t", "bars"),
        (" WHERE instru\t", "ment"),
        (" = 'ga\t", "GAZP'"),
    )
    type_in(shell, (";\r", "ticklake>"), ("FROM nope;\r", "no view named"), ("", "ticklake>"))
    type_in(shell, ("BEGIN;\r", "ticklake>"), ("SELECT 'a'::INT;\r", "convert"), ("", "ticklake>"))
    type_in(shell, ("ROLLBACK;\r", "ticklake>"))
    type_in(shell, ("SELECT sum(hash(range)) FROM range(10000000000000);\r", "\n"))
    while shell.expect(["cancelled", pexpect.TIMEOUT], timeout=1):
        assert shell.isalive()
        shell.sendintr()
    type_in(
        shell,
        ("", "ticklake>"),
        ("SELECT sum(close) * 1000 FROM mine;\r", "36000"),
        ("", "ticklake>"),
        ("\x04", pexpect.EOF),
    )
    assert shell.wait() == 0
    assert Path("ticklake/history").stat().st_mode & 0o077 == 0
    again = start_shell()
    type_in(again, ("\x1b[A", "mine"), ("\x03", "ticklake>"), ("exit\r", pexpect.EOF))


@pytest.mark.slow
def test_piped_statements_share_a_database_warn_and_stop_at_an_error():
    quietly(ingested, [put(f"{n}.stchx", stchx(bars(3, price=n))) for n in (1, 2)])
    script = "CREATE TABLE t AS\nSELECT ';' AS a;\nSELECT count(*) * 111 FROM bars;\nFROM nope;\nSELECT 777;"
    ran = subprocess.run([*COMMAND, "shell"], input=script, capture_output=True, text=True)
    assert (ran.returncode, "666" in ran.stdout, "777" in ran.stdout) == (1, True, False)
    assert "sources overlap" in ran.stderr


@pytest.mark.parametrize(
    ("text", "ends"),
    [
        ("FROM a;", True),
        ("FROM a; -- it's done", True),
        ("SELECT ';", False),
        ("SELECT 'it''s';", True),
        ("FROM a -- ;", False),
    ],
)
def test_a_statement_ends_at_a_bare_semicolon(text, ends):
    assert is_finished(text) == ends
