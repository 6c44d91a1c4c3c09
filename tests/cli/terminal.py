"""Run the command in a pseudo-terminal."""

import os
import struct
import subprocess
from contextlib import suppress

import pytest

from tests.support.helpers import COMMAND

NO_PROGRESS_BAR = {"TERM": "dumb"}
"""On a busy machine any command may take long enough to show one."""


def run_at_a_terminal(*arguments, command=COMMAND, columns=60, lines=20, **variables):
    """Return all that the command sends to a terminal of this size, with these environment variables."""
    fcntl, pty, termios = map(pytest.importorskip, ("fcntl", "pty", "termios"))
    screen, terminal = pty.openpty()
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("HHHH", lines, columns, 0, 0))
    environment = {name: value for name, value in os.environ.items() if name not in ("COLUMNS", "LINES")}
    environment |= {"TERM": "xterm"} | variables
    process = subprocess.Popen([*command, *arguments], stdout=terminal, stderr=terminal, env=environment)
    os.close(terminal)
    shown = b""
    with suppress(OSError):  # which is how Linux says that the other end has closed
        for block in iter(lambda: os.read(screen, 4096), b""):
            shown += block
    process.wait()
    os.close(screen)
    return shown.decode()
