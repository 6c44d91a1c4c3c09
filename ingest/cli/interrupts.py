"""Make Ctrl-C stop a query. Python handles a signal only once DuckDB returns, which may be never."""

import signal
import socket
import sys
import threading
from functools import cache


def stop_queries_on_interrupt() -> None:
    """Have Python report each signal, as it arrives, to a thread that interrupts the running queries."""
    signal.set_wakeup_fd(_wakeup_socket().fileno())


@cache
def _wakeup_socket() -> socket.socket:
    """Start the watching thread, once, and return the socket that wakes it."""
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    threading.Thread(target=_watch_signals, args=(receiver,), daemon=True).start()
    return sender


def _watch_signals(receiver: socket.socket) -> None:
    while True:
        signal_numbers = receiver.recv(1)
        if not signal_numbers:
            return
        # If the module has not been loaded, no query is running.
        databases = sys.modules.get("ingest.query.engine.database")
        if signal.SIGINT in signal_numbers and databases:
            databases.interrupt_all()
