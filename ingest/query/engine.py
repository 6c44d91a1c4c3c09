"""DuckDB, opened once for a lake. Opening it takes longer than a small query does."""

import os
import secrets
import tempfile
import threading
import weakref
from typing import Any

import duckdb

from ingest.common.threads import cpu_count
from ingest.query import source_ids
from ingest.query.remote import LakeFiles
from ingest.storage.location import Location

Connection = duckdb.DuckDBPyConnection
_INHERITED: list[Connection] = []
"""Those of a parent process, whose threads are not here. Closing one would wait for them for ever."""


def connect(root: Location, *, frugal: bool = False, by_python: bool = False) -> Connection:
    """A database of its own. A frugal one sorts on disk beyond a small memory limit.

    `by_python` lets it read even a local lake through remote.py.
    """
    config: dict[str, Any] = {
        "autoinstall_known_extensions": False,
        "autoload_known_extensions": False,
        "python_enable_replacements": False,
        "enable_external_file_cache": False,
        "temp_directory": os.path.join(tempfile.gettempdir(), f"ticklake-{secrets.token_hex(8)}"),
    }
    if frugal:
        config |= {"threads": min(cpu_count(), 2), "memory_limit": "200MB"}
    connection = duckdb.connect(config=config)
    connection.execute("SET GLOBAL TimeZone = 'UTC'; SET enable_progress_bar = false")
    source_ids.register_function(connection)
    if not root.is_local:
        connection.register_filesystem(root.fs)
    if by_python or not root.is_local:
        connection.register_filesystem(LakeFiles(root, skip_instance_cache=True))
    return connection


def close_with(owner: object, connection: Connection) -> "weakref.finalize[Any, Any]":
    """Which also removes its temporary files."""
    return weakref.finalize(owner, _close, connection, os.getpid())


def _close(connection: Connection, pid: int) -> None:
    if pid == os.getpid():
        connection.close()
    else:
        _INHERITED.append(connection)


class Engine:
    """Only ticklake's own SELECTs, and those that it has understood, run here. Each has temporary views."""

    def __init__(self, root: Location) -> None:
        self._database = connect(root)
        close_with(self, self._database)
        self._lock = threading.Lock()
        self._macros: set[str] = set()

    def cursor(self) -> Connection:
        with self._lock:
            return self._database.cursor()

    def define_macro(self, cursor: Connection, name: str, statement: str) -> None:
        """Once, since a macro finds the views of whoever calls it."""
        with self._lock:
            if name not in self._macros:
                cursor.execute(statement)
                self._macros.add(name)
