"""Which writers are running, so that nobody takes the files that they have not committed yet for orphans.

A writer leaves a marker in the lake for as long as it may have such files. On its own machine a lock tells
at once whether it is alive. From another, it is alive while it keeps renewing the marker.
"""

import re
import secrets
import socket
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import filelock
import xxhash

from ingest.common.errors import StorageError
from ingest.lake import paths
from ingest.storage.location import Location
from ingest.storage.stores.platform import native_path

RENEW_SECONDS = 60
EXPIRE_SECONDS = 3600
_MARKER = re.compile(r"(?P<run>[0-9a-f]{12})\.(?P<host>[0-9a-f]{16})")


class Marker(NamedTuple):
    run: str
    host: str

    @property
    def path(self) -> str:
        return f"{paths.WRITERS}/{self.run}.{self.host}"


class Writers(NamedTuple):
    alive: set[str]
    """The runs that are alive."""
    dead: list[Marker]


class Lease:
    """One run's marker and lock."""

    def __init__(self, root: Location) -> None:
        self.run = secrets.token_hex(6)
        self._root = root
        self._marker = Marker(self.run, _this_host())
        self._lock = filelock.FileLock(_lock_path(root, self.run))
        self._has_ended = threading.Event()
        self._renewer = threading.Thread(target=self._renew, daemon=True)

    def begin(self) -> None:
        self._renewer.start()
        with suppress(NotImplementedError, OSError):  # With no lock, renewal alone speaks for the writer.
            self._lock.acquire()
        (self._root / self._marker.path).write(b"")
        (self._root / paths.WRITERS).sync()

    def _renew(self) -> None:
        while not self._has_ended.wait(RENEW_SECONDS):
            with suppress(StorageError):
                (self._root / self._marker.path).write(b"")

    def end(self, *, is_tidy: bool) -> None:
        """Let go of the lock. Unless all is tidy the marker stays, and the next run clears up."""
        self._has_ended.set()
        self._renewer.join()
        self._lock.release()
        with suppress(OSError, StorageError):
            _lock_path(self._root, self.run).touch()  # The lock library may have removed it.
            if is_tidy:
                delete_marker(self._root, self._marker)


def list_writers(root: Location) -> Writers:
    writers = Writers(set(), [])
    for match in filter(None, map(_MARKER.fullmatch, (root / paths.WRITERS).names())):
        marker = Marker(match["run"], match["host"])
        with suppress(FileNotFoundError):  # It has just finished.
            if _is_alive(root, marker):
                writers.alive.add(marker.run)
            else:
                writers.dead.append(marker)
    return writers


def delete_marker(root: Location, marker: Marker) -> None:
    (root / marker.path).delete()
    with suppress(OSError):
        _lock_path(root, marker.run).unlink()


def _is_alive(root: Location, marker: Marker) -> bool:
    lock_path = _lock_path(root, marker.run)
    if marker.host == _this_host() and lock_path.exists():
        with suppress(NotImplementedError, OSError):
            return _is_locked(lock_path)
    return time.time() - (root / marker.path).modified() < EXPIRE_SECONDS


def _is_locked(lock_path: Path) -> bool:
    try:
        with filelock.FileLock(lock_path, timeout=0):
            pass
    except filelock.Timeout:
        return True
    lock_path.touch()  # The lock library may have removed it.
    return False


def _this_host() -> str:
    return xxhash.xxh3_64_hexdigest(socket.gethostname().encode())


def _lock_path(root: Location, run: str) -> Path:
    folder = (root / paths.WRITERS).path if root.is_local else tempfile.gettempdir()
    return Path(native_path(f"{folder}/ticklake-{run}.lock"))
