"""FTP servers, with or without TLS. `ftp_client` speaks the protocol, and `ftp_listing` parses listings."""

import ftplib
import posixpath
import ssl
from collections.abc import Callable, Mapping
from typing import Any, BinaryIO, TypeVar
from urllib.parse import urlsplit

import fsspec

from ingest.storage.stores.base import Info, folder_info
from ingest.storage.stores.connection import ConnectionStore
from ingest.storage.stores.ftp_client import FtpClient, FtpFileSystem, FtpsFileSystem, UnlistableFolderError
from ingest.storage.stores.retries import with_retries

T = TypeVar("T")
_TRANSFER_BLOCK_BYTES = 1 << 16
_LOST_CONNECTION_ERRORS = (
    ConnectionError,
    TimeoutError,
    EOFError,
    ftplib.error_temp,
    ftplib.error_reply,
    ssl.SSLEOFError,
    ssl.SSLZeroReturnError,
)


def _is_transient(error: Exception) -> bool:
    return isinstance(error, _LOST_CONNECTION_ERRORS)


class Ftp(ConnectionStore):
    """The store for `ftp://` and `ftps://`.

    A server's 550 stands for both "not there" and "not allowed". A listing of the parent tells which it is.
    """

    # The connection

    @classmethod
    def _connect(cls, address: str, options: Mapping[str, Any]) -> fsspec.AbstractFileSystem:
        server = urlsplit(address)
        file_system_class = FtpsFileSystem if server.scheme == "ftps" else FtpFileSystem
        # As in fsspec, options may also stand under the scheme's name.
        flat_options = {**options, **options.get(server.scheme, {}), "host": server.hostname}
        if server.port:
            flat_options["port"] = server.port
        return with_retries(lambda: file_system_class(**flat_options), _is_transient, address)

    @property
    def _name_encoding(self) -> str:
        return self._fs.encoding

    @classmethod
    def _is_wrong_login(cls, error: Exception) -> bool:
        return isinstance(error, ftplib.error_perm)

    def _is_connection_lost(self, error: Exception) -> bool:
        return _is_transient(error)

    def _reconnect(self) -> None:
        try:
            self.fs._connect()
        except ftplib.error_perm as error:  # it must not be taken for a refusal of the path
            raise PermissionError(f"the server refused a new login: {error}") from error

    def _use_client(self, call: Callable[[FtpClient], T]) -> T:
        """Make a call with a client that is logged in. It is called within a request."""
        if self.fs.ftp.sock is None:
            self._reconnect()
        try:
            return call(self.fs.ftp)
        except (ftplib.error_perm, UnlistableFolderError):
            raise
        except Exception:
            self.fs.ftp.close()  # a reply may be left unread, which the next command would take for its own
            raise

    def _ask(self, path: str, call: Callable[[FtpClient], T]) -> T:
        """Make a request about a path."""
        return self._request(path, lambda: self._use_client(call))

    # Listing

    def info(self, path: str) -> Info:
        entry = self._find(path)
        if entry is None:
            raise FileNotFoundError(path)
        return self._with_time(entry)

    def exists(self, path: str) -> bool:
        return self._find(path) is not None

    def _find(self, path: str) -> Info | None:
        """Describe a file or folder, perhaps with no time. Return None if there is none."""
        if path == "/":
            return folder_info(path)
        parent, name = posixpath.split(path)
        try:
            siblings = self._ask(parent, lambda client: client.list_folder(parent))
        except UnlistableFolderError:
            return self._probe(path)
        except ftplib.error_perm:
            parent_entry = self._find(parent)
            if parent_entry is None or parent_entry["type"] != "directory":
                return None
            probed = self._probe(path)
            if probed is None:
                raise
            return probed
        listed = next((sibling for sibling in siblings if sibling["name"] == path), None)
        if listed is not None:
            return self._ask(path, lambda client: client.follow_link(listed))
        # Some servers never list a hidden file, such as the draft of an upload.
        return self._probe(path) if name.startswith(".") else None

    def _probe(self, path: str) -> Info | None:
        return self._ask(path, lambda client: client.probe(path))

    def _ask_about_existing(self, path: str, call: Callable[[FtpClient], T]) -> T:
        """Make a request. If it is refused because the path is not there, raise FileNotFoundError."""
        try:
            return self._ask(path, call)
        except ftplib.error_perm:
            self._require(path)
            raise

    def _require(self, path: str) -> None:
        if not self.exists(path):
            raise FileNotFoundError(path)

    def entries(self, folder: str) -> list[Info]:
        return [self._with_time(entry) for entry in self._list(folder)]

    def _with_time(self, entry: Info) -> Info:
        return self._ask(entry["name"], lambda client: client.with_time(entry))

    def names(self, folder: str) -> list[str]:
        return [posixpath.basename(entry["name"]) for entry in self._list(folder)]

    def _list(self, folder: str) -> list[Info]:
        """Describe what is in a folder, without asking for the time of each file."""
        return self._ask_about_existing(folder, lambda client: client.list_following_links(folder))

    # Reading

    def download(self, path: str, into: BinaryIO) -> None:
        try:
            super().download(path, into)
        except ftplib.error_perm:
            self._require(path)
            raise

    def _retrieve(self, path: str, into: BinaryIO) -> None:
        self._use_client(lambda client: client.retrbinary(f"RETR {path}", into.write, _TRANSFER_BLOCK_BYTES))

    def read_range(self, path: str, start: int, end: int) -> bytes:
        return self._ask_about_existing(path, lambda client: client.read_range(path, start, end))

    # Writing

    def _put_file(self, local: str, path: str) -> None:
        self._make_folders(posixpath.dirname(path))
        with open(local, "rb") as file:

            def send_from_the_start(client: FtpClient) -> None:
                file.seek(0)
                client.storbinary(f"STOR {path}", file, _TRANSFER_BLOCK_BYTES)

            self._ask(path, send_from_the_start)

    def _rename(self, path: str, to: str) -> None:
        try:
            self._ask(path, lambda client: client.rename(path, to))
        except ftplib.error_perm as error:
            # A server that forbids this mostly forbids deleting too, so the user must learn the draft's name.
            raise PermissionError(f"the server refused to rename {path}: {error}") from error

    def delete(self, path: str) -> None:
        self._ask_about_existing(path, lambda client: client.delete(path))

    def _make_folder(self, path: str) -> None:
        self._ask(path, lambda client: client.mkd(path))

    def remove_folder(self, path: str) -> None:
        self._ask(path, lambda client: client.rmd(path))
