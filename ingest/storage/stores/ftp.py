"""FTP servers. fsspec logs in and parses listings; the other commands go straight to its ftplib client."""

import codecs
import ftplib
import posixpath
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, BinaryIO

import fsspec

from ingest.storage.stores.base import Info, file_info, folder_info
from ingest.storage.stores.connection import KEEP_BYTES, ConnectionStore

_TRANSFER_BLOCK_BYTES = 1 << 16
_BINARY_MODE = "TYPE I"
_LOSSLESS_CODEC_PREFIX = "ticklake_keeping_"


def _find_lossless_codec(name: str) -> codecs.CodecInfo | None:
    """For an encoding's name after our prefix, return a codec that also keeps the bytes that are no text.

    This is needed because ftplib takes the name of an encoding, but no rule for errors.
    """
    if not name.startswith(_LOSSLESS_CODEC_PREFIX):
        return None
    codec = codecs.lookup(name.removeprefix(_LOSSLESS_CODEC_PREFIX))
    return codecs.CodecInfo(
        encode=lambda text, errors="": codec.encode(text, KEEP_BYTES),
        decode=lambda data, errors="": codec.decode(data, KEEP_BYTES),
        incrementalencoder=lambda errors="": codec.incrementalencoder(KEEP_BYTES),
        incrementaldecoder=lambda errors="": codec.incrementaldecoder(KEEP_BYTES),
        name=name,
    )


codecs.register(_find_lossless_codec)


class Ftp(ConnectionStore):
    """The store for `ftp://`. ftplib raises `error_temp` for a 4xx reply, and `error_perm` for a 5xx one."""

    @property
    def _client(self) -> Any:
        """The ftplib client of the present connection."""
        return self.fs.ftp

    # The connection

    @classmethod
    def locate(cls, url: str, options: Mapping[str, Any]) -> tuple[fsspec.AbstractFileSystem, str]:
        # fsspec passes an `encoding` on only from among the options that are under the scheme's name.
        flat_options = {**options, **options.get("ftp", {})}
        encoding = codecs.lookup(flat_options.pop("encoding", "utf-8")).name
        return super().locate(url, flat_options | {"ftp": {"encoding": _LOSSLESS_CODEC_PREFIX + encoding}})

    @property
    def _name_encoding(self) -> str:
        return self._fs.storage_options.get("encoding", "utf-8").removeprefix(_LOSSLESS_CODEC_PREFIX)

    @classmethod
    def _is_wrong_login(cls, error: Exception) -> bool:
        return isinstance(error, ftplib.error_perm)

    def _is_connection_lost(self, error: Exception) -> bool:
        return super()._is_connection_lost(error) or isinstance(error, ftplib.error_temp | ftplib.error_reply)

    def _reconnect(self) -> None:
        self._client.close()
        self.fs._connect()
        if self.fs.tls is True:
            self._client.prot_p()  # encrypt the transfers too

    # Listing

    def info(self, path: str) -> Info:
        """Describe a file or folder from the listing of its parent."""
        if path == "/":
            return folder_info(path)
        with suppress(ftplib.error_perm):
            for entry in self._list(posixpath.dirname(path)):
                if entry["name"] == path:
                    return self._follow_link(entry)
        raise FileNotFoundError(path)

    def entries(self, folder: str) -> list[Info]:
        try:
            entries = self._list(folder)
        except (ftplib.error_perm, FileNotFoundError):
            entries = []
        if not entries:
            # fsspec lists nothing for a folder that is missing or refused, too. These raise if it is.
            self.info(folder)
            self._request(folder, lambda: self._client.retrlines(f"LIST {folder}", lambda line: None))
        return [self._follow_link(entry) for entry in entries]

    def _list(self, folder: str) -> list[Info]:
        """Return a folder's entries as the server lists them."""

        def list_folder() -> list[Info]:
            self._client.voidcmd("NOOP")  # fsspec would take a server's "goodbye" for a missing folder
            return self.fs.ls(folder, detail=True)

        return self._request(folder, list_folder)

    def _follow_link(self, entry: Info) -> Info:
        """Describe what a link leads to: a file if the server gives a size for it, and else a folder."""
        if entry["type"] in ("file", "directory"):
            return entry
        path = entry["name"]

        def ask_size() -> int | None:
            self._client.voidcmd(_BINARY_MODE)
            return self._client.size(path)

        try:
            size = self._request(path, ask_size)
        except ftplib.error_perm:
            return entry | {"type": "directory"}
        return file_info(path, size)  # with no time, since the listed one is only the link's

    # Reading

    def download(self, path: str, into: BinaryIO) -> None:
        try:
            super().download(path, into)
        except ftplib.error_perm:  # 550 stands for both "not there" and "not allowed"
            self.info(path)  # raises FileNotFoundError if it is the former
            raise

    def _retrieve(self, path: str, into: BinaryIO) -> None:
        self._client.retrbinary(f"RETR {path}", into.write, _TRANSFER_BLOCK_BYTES)

    def read_range(self, path: str, start: int, end: int) -> bytes:
        """Start a transfer at `start`, and cut it off at `end`."""

        def read_and_hang_up() -> bytes:
            self._client.voidcmd(_BINARY_MODE)
            data_socket = self._client.transfercmd(f"RETR {path}", rest=start or None)
            with data_socket, data_socket.makefile("rb") as stream:
                data = stream.read(end - start)
            with suppress(ftplib.error_temp, ftplib.error_perm):  # it says that the transfer was cut off
                self._client.voidresp()
            return data

        return self._request(path, read_and_hang_up)

    # Writing

    def _put_file(self, local: str, path: str) -> None:
        self._make_folders(posixpath.dirname(path))
        with open(local, "rb") as file:

            def send_from_the_start() -> None:
                file.seek(0)
                self._client.storbinary(f"STOR {path}", file)

            self._request(path, send_from_the_start)

    def _rename(self, path: str, to: str) -> None:
        self._request(path, lambda: self._client.rename(path, to))

    def delete(self, path: str) -> None:
        self.info(path)  # raises FileNotFoundError, which a 550 would not tell from a refusal
        self._request(path, lambda: self._client.delete(path))

    def _make_folder(self, path: str) -> None:
        self._request(path, lambda: self.fs.mkdir(path, create_parents=False))

    def remove_folder(self, path: str) -> None:
        self._request(path, lambda: self.fs.rmdir(path))
