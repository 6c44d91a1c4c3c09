"""One connection to an FTP server, with or without TLS, and the fsspec file system that holds it."""

import codecs
import ftplib
import os
import socket
import ssl
from contextlib import suppress
from pathlib import PurePosixPath
from typing import Any

from fsspec.implementations.ftp import FTPFileSystem

from ingest.storage.stores.base import Info, file_info, folder_info
from ingest.storage.stores.connection import KEEP_BYTES
from ingest.storage.stores.ftp_listing import LINK, parse_list_line, parse_mlsd_entry

_BINARY_MODE = "TYPE I"
_IMPLICIT_TLS_PORT = 990
_IMPLICIT_TLS_OPTIONS = ("implicit", "tls", "sslv23", "tlsv1", "tlsv1_1", "tlsv1_2")
"""The values of the option `tls` that ask for TLS from the first byte. All but the first are fsspec's."""
_UNKNOWN_COMMAND_CODES = ("500", "502")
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


class UnlistableFolderError(PermissionError):
    """The server lets us enter a folder, but does not show what is in it."""


class FtpClient(ftplib.FTP):
    """An ftplib client that also lists folders and describes files. Every path is absolute.

    ftplib raises `error_temp` for a 4xx reply, and `error_perm` for a 5xx one. Its time-out holds for the
    control connection and for each data connection.
    """

    _has_mlsd = True
    _has_mdtm = True

    def list_folder(self, folder: str) -> list[Info]:
        """Describe what is in a folder as the server lists it, hidden files too. Links are not followed."""
        if self._has_mlsd:
            try:
                entries = [parse_mlsd_entry(folder, name, facts) for name, facts in self.mlsd(folder)]
                return list(filter(None, entries))
            except ftplib.error_perm as error:  # only the command may be refused, so LIST is tried anyway
                self._has_mlsd = not _is_unknown_command(error)
        # As an argument of LIST, the name would be taken for a pattern, and a missing folder be listed empty.
        self.cwd(folder)
        lines = self._list_with_hidden_files()
        if not lines:
            reply = self.retrlines("LIST", lines.append)
            # vsftpd reports success for a folder that it may not read. In any other it lists at least ".".
            if not lines and self._lists_dot_entries():
                raise UnlistableFolderError(f"the server does not list this folder: {reply}")
        return list(filter(None, (parse_list_line(folder, line) for line in lines)))

    def _list_with_hidden_files(self) -> list[str]:
        """Return the lines of the working folder. There are none if the server takes `-a` for a name."""
        lines: list[str] = []
        try:
            self.retrlines("LIST -a", lines.append)
        except ftplib.error_perm:
            return []
        return lines

    def _lists_dot_entries(self) -> bool:
        self.cwd("/")
        return any(line.endswith(" .") for line in self._list_with_hidden_files())

    def list_following_links(self, folder: str) -> list[Info]:
        """Describe what is in a folder. A link back to a folder on its own path is left out: it is a loop."""
        entries = []
        for listed in self.list_folder(folder):
            entry = self.follow_link(listed)
            is_link_to_folder = listed["type"] == LINK and entry["type"] == "directory"
            if not (is_link_to_folder and self._leads_back(entry["name"])):
                entries.append(entry)
        return entries

    def follow_link(self, entry: Info) -> Info:
        """Describe what an entry leads to. A broken link counts as a folder, which then fails by name."""
        if entry["type"] != LINK:
            return entry
        return self.probe(entry["name"]) or folder_info(entry["name"])

    def _leads_back(self, link: str) -> bool:
        target = self._real_folder(link)
        parents = PurePosixPath(link).parents
        return target is not None and any(self._real_folder(str(parent)) == target for parent in parents)

    def _real_folder(self, path: str) -> str | None:
        """Return the server's own name for a folder, or None if the path cannot be entered."""
        with suppress(ftplib.error_perm):
            self.cwd(path)
            return self.pwd()
        return None

    def probe(self, path: str) -> Info | None:
        """Describe a path with no listing: it is a file if it has a size, a folder if it can be entered."""
        with suppress(ftplib.error_perm):
            self.voidcmd(_BINARY_MODE)
            return file_info(path, self.size(path))
        return None if self._real_folder(path) is None else folder_info(path)

    def with_time(self, entry: Info) -> Info:
        """Give a file the most exact `modify` time that there is. Unless MLSD gave it, that is a request."""
        if entry["type"] != "file" or "modify" in entry:
            return entry
        if self._has_mdtm:
            try:
                _code, _, time = self.voidcmd(f"MDTM {entry['name']}").partition(" ")
                return entry | {"modify": time.strip()}
            except ftplib.error_perm as error:
                self._has_mdtm = not _is_unknown_command(error)
        return entry | {"modify": entry["listed_time"]} if "listed_time" in entry else entry

    def read_range(self, path: str, start: int, end: int) -> bytes:
        """Start a transfer at `start`, and cut it off at `end`. With TLS, that may close the client."""
        self.voidcmd(_BINARY_MODE)
        data_socket = self.transfercmd(f"RETR {path}", rest=start or None)
        with data_socket, data_socket.makefile("rb") as stream:
            data = stream.read(end - start)
            is_cut_off = bool(stream.read(1))
            if isinstance(data_socket, ssl.SSLSocket):
                if is_cut_off:  # a TLS session that was broken off may not be used again
                    self.close()
                    return data
                data_socket.unwrap()
        try:
            self.voidresp()
        except (ftplib.error_temp, ftplib.error_perm):
            if not is_cut_off:
                raise
        return data


def _is_unknown_command(error: ftplib.error_perm) -> bool:
    """Tell by a reply's code, which is all that ftplib's error holds, that the server lacks a command."""
    return str(error).startswith(_UNKNOWN_COMMAND_CODES)


class TlsClient(FtpClient, ftplib.FTP_TLS):
    """A client that asks for TLS before it logs in, and encrypts its transfers too."""

    def login(self, *arguments: Any, **options: Any) -> str:
        reply = super().login(*arguments, **options)
        self.prot_p()
        return reply

    def ntransfercmd(self, cmd: str, rest: int | str | None = None) -> tuple[socket.socket, int | None]:
        """Open a data connection in the control connection's TLS session, as vsftpd and ProFTPD require."""
        assert isinstance(self.sock, ssl.SSLSocket)
        plain_socket, size = ftplib.FTP.ntransfercmd(self, cmd, rest)
        session = self.sock.session
        return self.context.wrap_socket(plain_socket, server_hostname=self.host, session=session), size


class ImplicitTlsClient(TlsClient):
    """A client that speaks TLS from the first byte."""

    def connect(self, host: str = "", port: int = 0, *_: Any, **__: Any) -> str:
        self.host, self.port = host, port
        plain_socket = socket.create_connection((host, port), self.timeout)
        self.af = plain_socket.family
        self.sock = self.context.wrap_socket(plain_socket, server_hostname=host)
        self.file = self.sock.makefile("r", encoding=self.encoding)
        self.welcome = self.getresp()
        return self.welcome


def _tls_context(ca_file: str | None, check_certificate: bool) -> ssl.SSLContext:
    """Return a context that trusts the CAs in a file, or else those of the system."""
    if not isinstance(check_certificate, bool):
        raise ValueError(f"`check_certificate` must be true or false, not {check_certificate!r}")
    try:
        context = ssl.create_default_context(cafile=os.path.expanduser(ca_file) if ca_file else None)
    except OSError as error:
        raise OSError(f"the `ca_file` {ca_file} cannot be read: {error.strerror}") from error
    if not check_certificate:
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
    return context


class FtpFileSystem(FTPFileSystem):  # type: ignore[misc]
    """fsspec's FTP file system with our client, so that TLS and listings do not depend on its version."""

    ftp: FtpClient

    def __init__(
        self, host: str, ca_file: str | None = None, check_certificate: bool = True, **options: Any
    ) -> None:
        self.ftp = FtpClient()  # fsspec closes it in the end, even if no connection was ever made
        self._ca_file = ca_file
        self._check_certificate = check_certificate
        super().__init__(host, **options)

    def _connect(self) -> None:
        """Close the connection, if any, and log in on a new one."""
        self.ftp.close()
        self.ftp = self._make_client()
        try:
            self.ftp.connect(self.host, self.port)
            self.ftp.login(*self.cred)
        except BaseException as error:
            self.ftp.close()
            if isinstance(error, ssl.SSLCertVerificationError):
                raise OSError(
                    f"the server's certificate is not trusted: {error.verify_message}. "
                    "To trust a CA of your own, give the storage option `ca_file`."
                ) from error
            raise

    def _make_client(self) -> FtpClient:
        encoding = _LOSSLESS_CODEC_PREFIX + codecs.lookup(self.encoding).name
        if not self.tls and self.protocol == "ftp":
            return FtpClient(timeout=self.timeout, encoding=encoding)
        if isinstance(self.tls, str) and self.tls not in _IMPLICIT_TLS_OPTIONS:
            raise ValueError(f'`tls` must be true, false or "implicit", not {self.tls!r}')
        is_implicit = isinstance(self.tls, str) or self.port == _IMPLICIT_TLS_PORT
        client_class = ImplicitTlsClient if is_implicit else TlsClient
        context = _tls_context(self._ca_file, self._check_certificate)
        return client_class(context=context, timeout=self.timeout, encoding=encoding)

    def ls(self, path: str, detail: bool = True, **_: Any) -> list[Info] | list[str]:
        """List a folder for fsspec's `glob`, which expects an OSError where there is none to list."""
        try:
            entries = self.ftp.list_following_links(self._strip_protocol(path))
        except ftplib.error_perm as error:
            raise OSError(str(error)) from error
        return entries if detail else sorted(entry["name"] for entry in entries)


class FtpsFileSystem(FtpFileSystem):
    """The file system for `ftps://`, which uses TLS whatever the options say."""

    protocol = "ftps"
