"""Make Ctrl-C stop a query. Python handles a signal only once DuckDB returns, which may be never."""

import signal
import socket
import sys
import threading


def stop_queries_on_interrupt() -> None:
    ours, theirs = socket.socketpair()
    theirs.setblocking(False)
    signal.set_wakeup_fd(theirs.fileno())

    def watch(*ends: socket.socket) -> None:
        while number := ends[0].recv(1):
            if number[0] == signal.SIGINT and (sessions := sys.modules.get("ingest.query.session")):
                sessions.interrupt_all()

    threading.Thread(target=watch, args=(ours, theirs), daemon=True).start()
