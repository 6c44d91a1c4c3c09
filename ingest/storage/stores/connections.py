"""FTP and SFTP. One connection serves one request at a time, which also suits servers that allow few."""

import codecs
import ftplib
import os
import posixpath
import re
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any, BinaryIO, ClassVar, TypeVar
from urllib.parse import quote, unquote, urlsplit

import fsspec

from ingest.storage.stores.base import Info, WholeFiles, retrying, stores_of

T = TypeVar("T")
_KEEP = "surrogateescape"
"""Servers name files in any encoding. Bytes that are no text are kept, as Python keeps them on a disk."""
_KEEPING = "ticklake_keeping_"


def _keeping_codec(name: str) -> codecs.CodecInfo | None:
    """ftplib takes the name of an encoding, but no rule for errors."""
    if not name.startswith(_KEEPING):
        return None
    plain = codecs.lookup(name.removeprefix(_KEEPING))
    return codecs.CodecInfo(
        lambda text, errors="": plain.encode(text, _KEEP),
        lambda data, errors="": plain.decode(data, _KEEP),
        incrementalencoder=lambda errors="": plain.incrementalencoder(_KEEP),
        incrementaldecoder=lambda errors="": plain.incrementaldecoder(_KEEP),
        name=name,
    )


codecs.register(_keeping_codec)


def _as_text(path: str) -> str:
    return re.sub("[\udc80-\udcff]", lambda byte: quote(byte[0], errors=_KEEP), path)


def _split(url: str) -> tuple[str, str]:
    """The server and the path. There is no query, so `?` and `#` belong to the path."""
    scheme, _, rest = url.partition("://")
    server, _, path = rest.partition("/")
    return f"{scheme}://{server}", path


def _is_a_wrong_login(error: Exception) -> bool:
    return isinstance(error, ftplib.error_perm) or "Authentication" in type(error).__name__


class _Connection(WholeFiles):
    def __init__(self, fs: fsspec.AbstractFileSystem) -> None:
        super().__init__(fs)
        self._lock, self._is_broken = threading.RLock(), False

    @classmethod
    def locate(cls, url: str, options: Mapping[str, Any]) -> tuple[fsspec.AbstractFileSystem, str]:
        """A login's % escapes are decoded. If the server refuses that, the % may be the password's own."""
        parts = urlsplit(_split(url)[0])
        server = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}"
        written = {name: own for name in ("username", "password") if (own := getattr(parts, name))}
        if twice := [name for name, own in written.items() if options.get(name, own) != own]:
            raise ValueError(f"the URL and the storage options each give a different {twice[0]}")
        decoded = {name: unquote(own, errors=_KEEP) for name, own in written.items()}
        try:
            fs, _ = super().locate(server, {**options, **decoded})
        except Exception as error:
            if decoded == written or not _is_a_wrong_login(error):
                raise
            fs, _ = super().locate(server, {**options, **written})
        return fs, stores_of(fs).setdefault(os.getpid(), cls(fs)).path_of(url)

    @classmethod
    def plain_path(cls, written: str) -> str:
        return _as_text(unquote(written, errors=_KEEP))

    def path_of(self, url: str) -> str:
        """A name's % escapes are decoded, unless the server has that very name."""
        path = "/"
        for name in filter(None, _split(url)[1].split("/")):
            decoded = unquote(name, self._encoding, _KEEP)
            is_literal = decoded == name or self.exists(posixpath.join(path, name))
            path = posixpath.join(path, name if is_literal else decoded)
        return path

    def url_of(self, path: str) -> str:
        return super().url_of(_as_text(path))

    @property
    def _encoding(self) -> str:
        return self._fs.storage_options.get("encoding", "utf-8").removeprefix(_KEEPING)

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
        def refreshed() -> None:
            into.truncate(into.seek(0))
            self._retrieve(path, into)

        self._in_turn(refreshed)

    def _rename(self, path: str, to: str) -> None:
        self.fs.ftp.rename(path, to)

    def _make_one_folder(self, path: str) -> None:
        self.fs.mkdir(path, create_parents=False)

    def _make_folder(self, path: str) -> None:
        if not self.exists(path):
            self._make_folder(posixpath.dirname(path))
            self._in_turn(lambda: self._make_one_folder(path))

    def move(self, path: str, to: str) -> None:
        self.info(path)
        self._make_folder(posixpath.dirname(to))
        self._in_turn(lambda: self._rename(path, to))

    def remove_folder(self, path: str) -> None:
        self._in_turn(lambda: self.fs.rmdir(path))


class Ftp(_Connection):
    @classmethod
    def locate(cls, url: str, options: Mapping[str, Any]) -> tuple[fsspec.AbstractFileSystem, str]:
        """fsspec passes an `encoding` on only from among the options that are under the scheme's name."""
        own = {**options, **options.get("ftp", {})}
        encoding = codecs.lookup(own.pop("encoding", "utf-8")).name
        return super().locate(url, own | {"ftp": {"encoding": _KEEPING + encoding}})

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
        return not _is_a_wrong_login(error) and (super()._is_lost(error) or self.fs.ftp.sock.closed)

    def _reconnect(self) -> None:
        self.fs.client.close()
        super()._reconnect()

    def info(self, path: str) -> Info:
        return self._in_turn(lambda: self.fs._decode_stat(self.fs.ftp.stat(_bytes(path))) | {"name": path})

    def entries(self, folder: str) -> list[Info]:
        listed = self._in_turn(lambda: list(self._listed(folder)))
        return list(map(self._followed, listed))

    def _listed(self, folder: str) -> Iterator[Info]:
        """paramiko's own listing fails as a whole if one name is not UTF-8."""
        from paramiko import SFTPAttributes, sftp  # type: ignore[import-untyped]

        ask = self.fs.ftp._request
        handle = ask(sftp.CMD_OPENDIR, _bytes(folder))[1].get_binary()
        while True:
            try:
                answer = ask(sftp.CMD_READDIR, handle)[1]
            except EOFError:  # the end of the folder
                break
            for _ in range(answer.get_int()):
                name, _as_ls_shows_it = answer.get_binary().decode(errors=_KEEP), answer.get_binary()
                found = self.fs._decode_stat(SFTPAttributes._from_msg(answer))
                if name not in (".", ".."):
                    yield found | {"name": posixpath.join(folder, name)}
        ask(sftp.CMD_CLOSE, handle)

    def _followed(self, info: Info) -> Info:
        with suppress(FileNotFoundError):
            return self.info(info["name"]) if info["type"] == "link" else info
        return {"name": info["name"], "type": "file", "size": 0}

    def _retrieve(self, path: str, into: BinaryIO) -> None:
        self.fs.ftp.getfo(_bytes(path), into)

    def read_range(self, path: str, start: int, end: int) -> bytes:
        def part() -> bytes:
            with self.fs.ftp.open(_bytes(path), "rb") as file:
                file.seek(start)
                return file.read(end - start)

        return self._in_turn(part)

    def _put(self, local: str, path: str) -> None:
        self._make_folder(posixpath.dirname(path))
        self._in_turn(lambda: self.fs.ftp.put(local, _bytes(path)))

    def _rename(self, path: str, to: str) -> None:
        (self.fs.ftp.posix_rename if self.exists(to) else self.fs.ftp.rename)(_bytes(path), _bytes(to))

    def _make_one_folder(self, path: str) -> None:
        self.fs.ftp.mkdir(_bytes(path))

    def remove_folder(self, path: str) -> None:
        self._in_turn(lambda: self.fs.ftp.rmdir(_bytes(path)))

    def delete(self, path: str) -> None:
        self._in_turn(lambda: self.fs.ftp.remove(_bytes(path)))


def _bytes(path: str) -> bytes:
    return path.encode(errors=_KEEP)
