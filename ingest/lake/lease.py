"""Which writers are running, so that nobody deletes the files that they have not committed yet.

A writer leaves a marker in the lake for as long as it may have stray files. On its own machine a lock tells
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

import filelock
import xxhash

from ingest.common.errors import StorageError
from ingest.lake import paths
from ingest.storage.location import Location
from ingest.storage.stores.platform import native_path

RENEW_SECONDS = 60
EXPIRE_SECONDS = 3600
_MARKER = re.compile(r"(?P<run>[0-9a-f]{12})\.(?P<host>[0-9a-f]{16})")


def _host() -> str:
    return xxhash.xxh3_64_hexdigest(socket.gethostname().encode())


def _lock_path(root: Location, run: str) -> Path:
    folder = (root / paths.WRITERS).path if root.is_local else tempfile.gettempdir()
    return Path(native_path(f"{folder}/ticklake-{run}.lock"))


class Lease:
    def __init__(self, root: Location) -> None:
        self.run = secrets.token_hex(6)
        self._root = root
        self._marker = root / f"{paths.WRITERS}/{self.run}.{_host()}"
        self._lock = filelock.FileLock(_lock_path(root, self.run))
        self._ended = threading.Event()
        self._renewer = threading.Thread(target=self._renew, daemon=True)

    def begin(self) -> None:
        self._renewer.start()
        with suppress(NotImplementedError, OSError):  # with no lock, renewal alone speaks for the writer
            self._lock.acquire()
        self._marker.write(b"")
        self._marker.parent.sync()

    def _renew(self) -> None:
        while not self._ended.wait(RENEW_SECONDS):
            with suppress(StorageError):
                self._marker.write(b"")

    def end(self, *, tidy: bool) -> None:
        """Unless all is tidy the marker stays, and the next run cleans up."""
        self._ended.set()
        self._renewer.join()
        self._lock.release()
        with suppress(OSError, StorageError):
            _lock_path(self._root, self.run).touch()  # the lock library may have removed it
            if tidy:
                forget(self._root, self._marker.name)


def writers(root: Location) -> tuple[set[str], dict[str, str]]:
    """The runs that are alive, and the marker of each that is not."""
    alive, dead = set(), {}
    for found in filter(None, map(_MARKER.fullmatch, (root / paths.WRITERS).names())):
        with suppress(FileNotFoundError):  # it has just finished
            if _is_alive(root, found):
                alive.add(found["run"])
            else:
                dead[found["run"]] = found[0]
    return alive, dead


def _is_alive(root: Location, marker: re.Match[str]) -> bool:
    lock = _lock_path(root, marker["run"])
    if marker["host"] == _host() and lock.exists():
        with suppress(NotImplementedError, OSError):
            try:
                with filelock.FileLock(lock, timeout=0):
                    pass
            except filelock.Timeout:
                return True
            lock.touch()
            return False
    return time.time() - (root / f"{paths.WRITERS}/{marker[0]}").modified() < EXPIRE_SECONDS


def forget(root: Location, marker: str) -> None:
    (root / f"{paths.WRITERS}/{marker}").delete()
    with suppress(OSError):
        _lock_path(root, marker.partition(".")[0]).unlink()
