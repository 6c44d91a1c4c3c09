"""FTP and SFTP. One connection serves one request at a time, which also suits servers that allow few."""

import ftplib
import posixpath
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, BinaryIO, ClassVar, TypeVar

import fsspec

from ingest.common.stores.base import Info, WholeFiles, retrying

T = TypeVar("T")


class _Connection(WholeFiles):
    def __init__(self, fs: fsspec.AbstractFileSystem) -> None:
        super().__init__(fs)
        self._lock, self._is_broken = threading.RLock(), False

    def _is_lost(self, error: Exception) -> bool:
        return isinstance(error, ConnectionError | TimeoutError | EOFError)

    def _reconnect(self) -> None:
        self.fs._connect()

    def _in_turn(self, call: Callable[[], T]) -> T:
        """Servers drop an idle connection, so a lost one is made again."""

        def attempt() -> T:
            if self._is_broken:
                self._reconnect()
            self._is_broken = True  # as it stays after an interrupt
            self.fs.dircache.clear()
            try:
                done = call()
            except Exception as error:
                self._is_broken = self._is_lost(error)
                raise
            self._is_broken = False
            return done

        with self._lock:
            return retrying(attempt, self._is_lost)

    def _retrieve(self, path: str, into: BinaryIO) -> None:
        raise NotImplementedError

    def download(self, path: str, into: BinaryIO) -> None:
        def afresh() -> None:
            into.truncate(into.seek(0))
            self._retrieve(path, into)

        self._in_turn(afresh)

    def _rename(self, path: str, to: str) -> None:
        self.fs.ftp.rename(path, to)

    def _make_folder(self, path: str) -> None:
        if not self.exists(path):
            self._make_folder(posixpath.dirname(path))
            self._in_turn(lambda: self.fs.mkdir(path, create_parents=False))

    def move(self, path: str, to: str) -> None:
        self.info(path)
        self._make_folder(posixpath.dirname(to))
        self._in_turn(lambda: self._rename(path, to))

    def remove_folder(self, path: str) -> None:
        self._in_turn(lambda: self.fs.rmdir(path))


class Ftp(_Connection):
    def _is_lost(self, error: Exception) -> bool:
        return super()._is_lost(error) or isinstance(error, ftplib.error_temp | ftplib.error_reply)

    def _reconnect(self) -> None:
        self.fs.ftp.close()
        super()._reconnect()
        if self.fs.tls is True:
            self.fs.ftp.prot_p()

    def _listed(self, folder: str) -> list[Info]:
        self.fs.ftp.voidcmd("NOOP")  # fsspec would take a server's "goodbye" for a missing folder
        return self.fs.ls(folder, detail=True)

    def info(self, path: str) -> Info:
        if path == "/":
            return {"name": path, "type": "directory", "size": 0}
        with suppress(ftplib.error_perm):
            for found in self._in_turn(lambda: self._listed(posixpath.dirname(path))):
                if found["name"] == path:
                    return self._followed(found)
        raise FileNotFoundError(path)

    def entries(self, folder: str) -> list[Info]:
        try:
            listed = self._in_turn(lambda: self._listed(folder))
        except (ftplib.error_perm, FileNotFoundError):
            listed = []
        if not listed and self.info(folder):  # fsspec gives nothing for a folder that is refused, too
            self._in_turn(lambda: self.fs.ftp.retrlines(f"LIST {folder}", lambda line: None))
        return list(map(self._followed, listed))

    def _followed(self, info: Info) -> Info:
        if info["type"] in ("file", "directory"):
            return info
        try:
            size = self._in_turn(lambda: (self.fs.ftp.voidcmd("TYPE I"), self.fs.ftp.size(info["name"]))[1])
        except ftplib.error_perm:
            return info | {"type": "directory"}
        return {"name": info["name"], "type": "file", "size": size}  # its time is only the link's

    def _retrieve(self, path: str, into: BinaryIO) -> None:
        self.fs.ftp.retrbinary(f"RETR {path}", into.write, 1 << 16)

    def read_range(self, path: str, start: int, end: int) -> bytes:
        def part() -> bytes:
            self.fs.ftp.voidcmd("TYPE I")
            with (
                self.fs.ftp.transfercmd(f"RETR {path}", start or None) as channel,
                channel.makefile("rb") as file,
            ):
                data = file.read(end - start)
            with suppress(ftplib.error_temp, ftplib.error_perm):  # it says that the transfer was cut off
                self.fs.ftp.voidresp()
            return data

        return self._in_turn(part)

    def download(self, path: str, into: BinaryIO) -> None:
        try:
            super().download(path, into)
        except ftplib.error_perm:  # 550 stands for both "not there" and "not allowed"
            self.info(path)
            raise

    def _put(self, local: str, path: str) -> None:
        self._make_folder(posixpath.dirname(path))
        with open(local, "rb") as file:
            self._in_turn(lambda: (file.seek(0), self.fs.ftp.storbinary(f"STOR {path}", file)))

    def delete(self, path: str) -> None:
        self.info(path)
        self._in_turn(lambda: self.fs.ftp.delete(path))


class Sftp(_Connection):
    extra = "sftp"
    options: ClassVar[dict[str, Any]] = {"timeout": 30}

    def _is_lost(self, error: Exception) -> bool:
        is_refused = "Authentication" in type(error).__name__
        return not is_refused and (super()._is_lost(error) or self.fs.ftp.sock.closed)

    def _reconnect(self) -> None:
        self.fs.client.close()
        super()._reconnect()

    def info(self, path: str) -> Info:
        return self._in_turn(lambda: self.fs._decode_stat(self.fs.ftp.stat(path)) | {"name": path})

    def entries(self, folder: str) -> list[Info]:
        listed = self._in_turn(lambda: self.fs.ftp.listdir_attr(folder))
        return [self._followed(self.fs._decode_stat(found, folder)) for found in listed]

    def _followed(self, info: Info) -> Info:
        with suppress(FileNotFoundError):
            return self.info(info["name"]) if info["type"] == "link" else info
        return {"name": info["name"], "type": "file", "size": 0}

    def _retrieve(self, path: str, into: BinaryIO) -> None:
        self.fs.ftp.getfo(path, into)

    def read_range(self, path: str, start: int, end: int) -> bytes:
        def part() -> bytes:
            with self.fs.ftp.open(path, "rb") as file:
                file.seek(start)
                return file.read(end - start)

        return self._in_turn(part)

    def _put(self, local: str, path: str) -> None:
        self._make_folder(posixpath.dirname(path))
        self._in_turn(lambda: self.fs.ftp.put(local, path))

    def _rename(self, path: str, to: str) -> None:
        (self.fs.ftp.posix_rename if self.exists(to) else self.fs.ftp.rename)(path, to)

    def delete(self, path: str) -> None:
        self._in_turn(lambda: self.fs.ftp.remove(path))
