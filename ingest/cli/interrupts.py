"""Make Ctrl-C stop a query. Python handles a signal only once DuckDB returns, which may be never."""

import signal
import socket
import sys
import threading
from functools import cache


def stop_queries_on_interrupt() -> None:
    signal.set_wakeup_fd(_watched().fileno())


@cache
def _watched() -> socket.socket:
    ours, theirs = socket.socketpair()
    theirs.setblocking(False)

    def watch() -> None:
        while number := ours.recv(1):
            if number[0] == signal.SIGINT and (sessions := sys.modules.get("ingest.query.session")):
                sessions.interrupt_all()

    threading.Thread(target=watch, daemon=True).start()
    return theirs
