"""Open DuckDB. That takes longer than a small query does, so a lake keeps one database for those."""

import os
import secrets
import tempfile
import threading
import weakref
from contextlib import suppress
from typing import Any

import duckdb

from ingest.common.errors import UsageError
from ingest.common.progress import QUERIES_ARE_WATCHED
from ingest.common.resources import Resources
from ingest.common.threads import cpu_count
from ingest.lake.handle import LakeHandle
from ingest.query.engine import source_ids
from ingest.query.engine.lake_files import LakeFiles

Connection = duckdb.DuckDBPyConnection
FRUGAL_MEMORY = "200MB"
FRUGAL_THREADS = 2

_OPEN: "weakref.WeakKeyDictionary[object, Connection]" = weakref.WeakKeyDictionary()
"""The connections on which queries may be running, by their owners."""
_INHERITED: list[Connection] = []
"""Those of a parent process, whose threads are not here. Closing one would wait for them for ever."""


def frugal(resources: Resources) -> Resources:
    """Return limits under which a long stream keeps to flat memory, unless the user has set others."""
    return Resources(
        memory_limit=resources.memory_limit or FRUGAL_MEMORY,
        threads=resources.threads or min(cpu_count(), FRUGAL_THREADS),
    )


def open_database(lake: LakeHandle, resources: Resources, files: LakeFiles | None = None) -> Connection:
    """Open a new database in memory. What does not fit its memory limit spills to the temporary folder."""
    config: dict[str, Any] = {
        "autoinstall_known_extensions": False,
        "autoload_known_extensions": False,
        "python_enable_replacements": False,
        "enable_external_file_cache": False,
        "temp_directory": os.path.join(tempfile.gettempdir(), f"ticklake-{secrets.token_hex(8)}"),
    }
    if resources.memory_limit is not None:
        config["memory_limit"] = resources.memory_limit
    if resources.threads is not None:
        config["threads"] = resources.threads
    try:
        connection = duckdb.connect(config=config)
    except duckdb.OutOfMemoryException as error:
        raise UsageError(f"a memory limit of {resources.memory_limit} is too small to start with") from error
    connection.execute("SET GLOBAL TimeZone = 'UTC'; SET enable_progress_bar = false")
    _measure_progress_if_watched(connection)
    source_ids.register_function(connection)
    if not lake.root.is_local:
        connection.register_filesystem(lake.root.fs)
        files = files or LakeFiles(lake.root, skip_instance_cache=True)
    if files is not None:
        connection.register_filesystem(files)
    return connection


def _measure_progress_if_watched(connection: Connection) -> None:
    """Make `query_progress()` work, with nothing printed. A cursor does not inherit these settings."""
    if QUERIES_ARE_WATCHED.is_set():
        connection.execute("SET enable_progress_bar_print = false; SET enable_progress_bar = true")


def close_with(owner: object, connection: Connection) -> "weakref.finalize[Any, Any]":
    """Close a connection, which also removes its temporary files, when its owner goes."""
    _OPEN[owner] = connection
    return weakref.finalize(owner, _close, connection, os.getpid())


def _close(connection: Connection, pid: int) -> None:
    if pid == os.getpid():
        connection.close()
    else:
        _INHERITED.append(connection)


def open_connections() -> list[Connection]:
    """Return the connections of this process on which a query may be running. Any thread may ask."""
    return list(_OPEN.copy().values())


def interrupt_all() -> None:
    """Make every running query raise KeyboardInterrupt. Any thread may call it."""
    for connection in open_connections():
        with suppress(duckdb.Error):  # It is closed.
            connection.interrupt()


class SharedDatabase:
    """The database that a lake keeps. Only planned SELECTs run here, each with temporary views."""

    def __init__(self, lake: LakeHandle) -> None:
        self._database = open_database(lake, lake.resources)
        close_with(self, self._database)
        self._lock = threading.Lock()
        self._macros: set[str] = set()

    @classmethod
    def of(cls, lake: LakeHandle) -> "SharedDatabase":
        return lake.cache.for_this_process(cls, lambda: cls(lake))

    def cursor(self) -> Connection:
        with self._lock:
            cursor = self._database.cursor()
        _measure_progress_if_watched(cursor)
        return cursor

    def define_macro(self, cursor: Connection, name: str, statement: str) -> None:
        """Define a macro once for all cursors, since it finds the views of whoever calls it."""
        with self._lock:
            if name not in self._macros:
                cursor.execute(statement)
                self._macros.add(name)
