"""What FTP and SFTP share: a login, a single connection, and file names in any encoding."""

import os
import posixpath
import re
import threading
from collections.abc import Callable, Mapping
from typing import Any, BinaryIO, TypeVar
from urllib.parse import quote, unquote

import fsspec

from ingest.storage.stores.base import WholeFileStore, stores_by_process
from ingest.storage.stores.retries import with_retries

T = TypeVar("T")
KEEP_BYTES = "surrogateescape"
"""Servers name files in any encoding. Bytes that are no text are kept, as Python keeps them on a disk."""
_KEPT_BYTE = re.compile("[\udc80-\udcff]")


class ConnectionStore(WholeFileStore):
    """A server that is reached over one connection, which serves one request at a time.

    That also suits servers that allow few connections. Every use of the connection goes through `_request`.
    """

    def __init__(self, fs: fsspec.AbstractFileSystem) -> None:
        super().__init__(fs)
        self._connection_lock = threading.RLock()
        self._must_reconnect = False

    # What each protocol supplies

    @classmethod
    def _connect(cls, address: str, options: Mapping[str, Any]) -> fsspec.AbstractFileSystem:
        """Connect to the server at a URL that has neither a login nor a path."""
        raise NotImplementedError

    @classmethod
    def _is_wrong_login(cls, error: Exception) -> bool:
        """Tell whether an error from connecting means that the server refused the login."""
        raise NotImplementedError

    def _is_connection_lost(self, error: Exception) -> bool:
        """Tell whether an error means that the request should be made again on a new connection."""
        return isinstance(error, ConnectionError | TimeoutError | EOFError)

    def _reconnect(self) -> None:
        """Close the connection, and log in on a new one."""
        raise NotImplementedError

    def _retrieve(self, path: str, into: BinaryIO) -> None:
        """Write a whole file to a stream, in one try. It is called within a request."""
        raise NotImplementedError

    def _rename(self, path: str, to: str) -> None:
        """Rename a file into a folder that exists, replacing any file that is there."""
        raise NotImplementedError

    def _make_folder(self, path: str) -> None:
        """Make a folder whose parent exists."""
        raise NotImplementedError

    @property
    def _name_encoding(self) -> str:
        """The encoding of the server's file names."""
        return "utf-8"

    # URLs and paths

    @classmethod
    def locate(cls, url: str, options: Mapping[str, Any]) -> tuple[fsspec.AbstractFileSystem, str]:
        """Log in with the storage options, and return the server's file system and the URL's path there."""
        server_url, _path = _split_url(url)
        fs = cls._connect(server_url, options)
        store = stores_by_process(fs).setdefault(os.getpid(), cls(fs))
        return fs, store.path_of(url)

    @classmethod
    def plain_path(cls, written: str) -> str:
        return _escape_kept_bytes(unquote(written, errors=KEEP_BYTES))

    def path_of(self, url: str) -> str:
        """Return a URL's path. A name's % escapes are decoded, unless the server has that very name."""
        _server_url, written_path = _split_url(url)
        path = "/"
        for name in filter(None, written_path.split("/")):
            decoded = unquote(name, self._name_encoding, KEEP_BYTES)
            is_literal = decoded == name or self.exists(posixpath.join(path, name))
            path = posixpath.join(path, name if is_literal else decoded)
        return path

    def url_of(self, path: str) -> str:
        return super().url_of(_escape_kept_bytes(path))

    # Requests

    def _request(self, path: str, call: Callable[[], T]) -> T:
        """Make a call about a path, with the connection to itself. The call must not make another request.

        Servers drop an idle connection, so a lost one is made again and the call is repeated.
        """

        def attempt() -> T:
            if self._must_reconnect:
                self._reconnect()
            self._must_reconnect = True  # so it stays if Ctrl-C leaves a reply half read
            self.fs.dircache.clear()
            try:
                result = call()
            except Exception as error:
                self._must_reconnect = self._is_connection_lost(error)
                raise
            self._must_reconnect = False
            return result

        with self._connection_lock:
            return with_retries(attempt, self._is_connection_lost, path)

    def download(self, path: str, into: BinaryIO) -> None:
        def download_from_the_start() -> None:
            into.seek(0)
            into.truncate(0)
            self._retrieve(path, into)

        self._request(path, download_from_the_start)

    def move(self, path: str, to: str) -> None:
        self.info(path)  # raises FileNotFoundError, which a refused rename would not tell from other causes
        self._make_folders(posixpath.dirname(to))
        self._rename(path, to)

    def _make_folders(self, path: str) -> None:
        """Make a folder, and those above it that are missing."""
        if not self.exists(path):
            self._make_folders(posixpath.dirname(path))
            self._make_folder(path)


def _split_url(url: str) -> tuple[str, str]:
    """Split a URL into that of its server and a path. There is no query, so `?` and `#` are in the path."""
    scheme, _, rest = url.partition("://")
    server, _, path = rest.partition("/")
    return f"{scheme}://{server}", path


def _escape_kept_bytes(path: str) -> str:
    """Write the bytes of a path that are no text as % escapes, so that it can be shown and stored."""
    return _KEPT_BYTE.sub(lambda match: quote(match.group(), errors=KEEP_BYTES), path)
