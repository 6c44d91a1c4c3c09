"""Where Windows and macOS differ from Linux."""

import errno
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import TypeVar

from ingest.storage.stores.base import retrying

T = TypeVar("T")
IS_WINDOWS = sys.platform == "win32"
_LONGEST_PLAIN_PATH = 247  # for a folder; a file's may have 259 characters
_INVALID_NAME = 123
_HELD_OPEN = (5, 32, 33)  # access denied, sharing violation, lock violation
_NO_HARD_LINKS = {
    errno.EPERM,
    errno.EACCES,
    errno.ENOTSUP,
    errno.EOPNOTSUPP,
    errno.ENOSYS,
    errno.EINVAL,
    errno.EXDEV,
    errno.EMLINK,
}
_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.ENOTTY)  # as on some network mounts


def native_path(path: str, room: int = 0) -> str:
    """An absolute path as the system takes it at any length. `room` is for names that will be added to it."""
    if not IS_WINDOWS or len(path) + room <= _LONGEST_PLAIN_PATH:
        return path
    spelled = path.replace("/", "\\")
    if spelled.startswith("\\\\?\\"):
        return spelled
    return f"\\\\?\\UNC{spelled[1:]}" if spelled.startswith("\\\\") else f"\\\\?\\{spelled}"


def is_absent(error: OSError) -> bool:
    """Windows calls a name with `*` or `?` invalid, where others do not find it."""
    return isinstance(error, FileNotFoundError | NotADirectoryError) or _winerror(error) == _INVALID_NAME


def lacks_hard_links(error: OSError) -> bool:
    return error.errno in _NO_HARD_LINKS


def is_a_closed_pipe(error: OSError) -> bool:
    return isinstance(error, BrokenPipeError) or (IS_WINDOWS and error.errno == errno.EINVAL)


def retry_while_locked(call: Callable[[], T]) -> T:
    """On Windows a virus scanner holds each new file open for a moment, and it cannot be moved or deleted."""
    return retrying(call, lambda error: _winerror(error) in _HELD_OPEN)


def _winerror(error: Exception) -> int | None:
    return getattr(error, "winerror", None)


def sync(handle: int) -> None:
    """On macOS, fsync leaves the bytes in the drive's cache."""
    if not IS_WINDOWS and (full := getattr(fcntl := import_module("fcntl"), "F_FULLFSYNC", None)):
        with suppress(OSError):  # not every file system has it
            fcntl.fcntl(handle, full)
            return
    os.fsync(handle)


def sync_path(path: str) -> None:
    if IS_WINDOWS and os.path.isdir(path):  # which cannot be opened
        return
    handle = retry_while_locked(lambda: os.open(path, os.O_RDWR if IS_WINDOWS else os.O_RDONLY))
    try:
        sync(handle)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise
    finally:
        os.close(handle)


def open_files_allowed(wanted: int) -> int:
    """Raise this process's limit towards that, which on macOS starts at 256."""
    if IS_WINDOWS:
        return min(wanted, 8192)  # the C runtime's
    resource = import_module("resource")
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= wanted:
        return wanted
    with suppress(ValueError, OSError):
        raised = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
        resource.setrlimit(resource.RLIMIT_NOFILE, (raised, hard))
        return raised
    return soft
