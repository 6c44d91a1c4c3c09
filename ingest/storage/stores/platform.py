"""Where Windows and macOS differ from Linux."""

import errno
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import TypeVar

from ingest.storage.stores.retries import with_retries

T = TypeVar("T")
IS_WINDOWS = sys.platform == "win32"

_LONGEST_PLAIN_PATH = 247  # on Windows, for a folder; a file's may have 259 characters
_LONG_PATH_PREFIX = "\\\\?\\"
_WINDOWS_MAX_OPEN_FILES = 8192  # the C runtime's limit

# Windows' error codes, by their names there.
_ERROR_ACCESS_DENIED = 5
_ERROR_SHARING_VIOLATION = 32
_ERROR_LOCK_VIOLATION = 33
_ERROR_INVALID_NAME = 123

_NO_HARD_LINK_ERRNOS = {
    errno.EPERM,
    errno.EACCES,
    errno.ENOTSUP,
    errno.EOPNOTSUPP,
    errno.ENOSYS,
    errno.EINVAL,
    errno.EXDEV,
    errno.EMLINK,
}
_CANNOT_SYNC_ERRNOS = {errno.EINVAL, errno.ENOTSUP, errno.ENOTTY}  # as on some network mounts


def native_path(path: str, room: int = 0) -> str:
    """Spell an absolute path so that the system takes it at any length.

    `room` is the number of characters that will be added to it, as the names in a folder are.
    """
    if not IS_WINDOWS or len(path) + room <= _LONGEST_PLAIN_PATH:
        return path
    path = path.replace("/", "\\")
    if path.startswith(_LONG_PATH_PREFIX):
        return path
    if path.startswith("\\\\"):  # \\host\share becomes \\?\UNC\host\share
        return f"{_LONG_PATH_PREFIX}UNC{path[1:]}"
    return _LONG_PATH_PREFIX + path


def is_absent(error: OSError) -> bool:
    """Tell whether an error means that nothing is at a path. Windows calls a name with `*` or `?` invalid."""
    if isinstance(error, FileNotFoundError | NotADirectoryError):
        return True
    return _windows_code(error) == _ERROR_INVALID_NAME


def lacks_hard_links(error: OSError) -> bool:
    """Tell whether an error from `os.link` means that no hard link can be made there."""
    return error.errno in _NO_HARD_LINK_ERRNOS


def is_a_closed_pipe(error: OSError) -> bool:
    """Tell whether an error from writing means that the reader has gone, as `head` does."""
    return isinstance(error, BrokenPipeError) or (IS_WINDOWS and error.errno == errno.EINVAL)


def retry_while_locked(call: Callable[[], T], path: str) -> T:
    """Make a call about a local path, and repeat it while another program holds the file open.

    On Windows a virus scanner holds each new file for a moment, during which it cannot be moved or deleted.
    """
    return with_retries(call, _is_held_open, path)


def _is_held_open(error: Exception) -> bool:
    return _windows_code(error) in (_ERROR_ACCESS_DENIED, _ERROR_SHARING_VIOLATION, _ERROR_LOCK_VIOLATION)


def _windows_code(error: Exception) -> int | None:
    return getattr(error, "winerror", None)


def sync(descriptor: int) -> None:
    """Make an open file's bytes outlast a power cut. On macOS, fsync leaves them in the drive's cache."""
    if not IS_WINDOWS:
        fcntl = import_module("fcntl")
        if hasattr(fcntl, "F_FULLFSYNC"):
            with suppress(OSError):  # not every file system has it
                fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
                return
    os.fsync(descriptor)


def sync_path(path: str) -> None:
    """Make a file's bytes, or a folder's entries, outlast a power cut, where the file system can."""
    if IS_WINDOWS and os.path.isdir(path):  # Windows cannot open a folder
        return
    flags = os.O_RDWR if IS_WINDOWS else os.O_RDONLY
    descriptor = retry_while_locked(lambda: os.open(path, flags), path)
    try:
        sync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC_ERRNOS:
            raise
    finally:
        os.close(descriptor)


def open_files_allowed(wanted: int) -> int:
    """Return how many of the wanted files this process may open, after raising its limit if need be.

    On macOS the limit starts at 256.
    """
    if IS_WINDOWS:
        return min(wanted, _WINDOWS_MAX_OPEN_FILES)
    resource = import_module("resource")
    soft_limit, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft_limit == resource.RLIM_INFINITY or soft_limit >= wanted:
        return wanted
    new_limit = wanted if hard_limit == resource.RLIM_INFINITY else min(wanted, hard_limit)
    try:
        resource.setrlimit(resource.RLIMIT_NOFILE, (new_limit, hard_limit))
    except (ValueError, OSError):
        return soft_limit
    return new_limit
