"""SFTP servers. fsspec logs in; the requests go straight to its paramiko client, with paths as bytes."""

import posixpath
from collections.abc import Iterator, Mapping
from typing import Any, BinaryIO, ClassVar
from urllib.parse import urlsplit

import fsspec

from ingest.storage.stores.base import Info, Store, file_info
from ingest.storage.stores.connection import KEEP_BYTES, ConnectionStore
from ingest.storage.stores.known_hosts import HostKeyError, HostKeyPolicy
from ingest.storage.stores.retries import with_retries
from ingest.storage.urls import DEFAULT_PORTS

_FSSPEC_POLICIES = ("auto_add", "warning")


class Sftp(ConnectionStore):
    """The store for `sftp://` and `ssh://`. paramiko is an extra, so it is imported only where it is used."""

    extra = "sftp"
    default_options: ClassVar[dict[str, Any]] = {"timeout": 30}

    @property
    def _client(self) -> Any:
        """The paramiko SFTP client of the present connection."""
        return self.fs.ftp

    # The connection

    @classmethod
    def _connect(cls, address: str, options: Mapping[str, Any]) -> fsspec.AbstractFileSystem:
        """Log in over a transport that checks the host key, and that times out."""
        from ingest.storage.stores.ssh_transport import TransportFactory

        server = urlsplit(address)
        options = dict(options)
        options |= options.pop(server.scheme, {})  # fsspec also takes options from under the scheme's name
        policy = _take_host_key_policy(options)
        port = server.port or int(options.get("port", DEFAULT_PORTS["sftp"]))
        timeout = options.get("timeout") or cls.default_options["timeout"]
        options["transport_factory"] = TransportFactory(server.hostname or "", port, policy, timeout)
        fs, _ = with_retries(lambda: Store.locate(address, options), _is_transient, address)
        return fs

    @classmethod
    def _is_wrong_login(cls, error: Exception) -> bool:
        import paramiko  # type: ignore[import-untyped]

        return isinstance(error, paramiko.AuthenticationException)

    def _is_connection_lost(self, error: Exception) -> bool:
        if self._is_wrong_login(error) or isinstance(error, HostKeyError):
            return False
        return super()._is_connection_lost(error) or bool(self._client.sock.closed)

    def _reconnect(self) -> None:
        self.fs.client.close()
        self.fs._connect()

    # Listing

    def info(self, path: str) -> Info:
        attributes = self._request(path, lambda: self._client.stat(_encode(path)))
        return self._describe(path, attributes)

    def entries(self, folder: str) -> list[Info]:
        entries = self._request(folder, lambda: list(self._read_folder(folder)))
        return [self._follow_link(entry) for entry in entries]

    def _describe(self, path: str, attributes: Any) -> Info:
        """Turn paramiko's attributes of a file into fsspec's description."""
        return self.fs._decode_stat(attributes) | {"name": path}

    def _read_folder(self, folder: str) -> Iterator[Info]:
        """List a folder packet by packet, since paramiko's listing fails if any name is not UTF-8."""
        from paramiko import SFTPAttributes, sftp

        send = self._client._request
        _reply_type, reply = send(sftp.CMD_OPENDIR, _encode(folder))
        handle = reply.get_binary()
        while True:
            try:
                _reply_type, reply = send(sftp.CMD_READDIR, handle)
            except EOFError:  # the end of the folder
                break
            # A reply has a count, and then for each entry its name, a line as from `ls -l`, and attributes.
            for _ in range(reply.get_int()):
                name = reply.get_binary().decode(errors=KEEP_BYTES)
                _ls_line = reply.get_binary()
                attributes = SFTPAttributes._from_msg(reply)
                if name not in (".", ".."):
                    yield self._describe(posixpath.join(folder, name), attributes)
        send(sftp.CMD_CLOSE, handle)

    def _follow_link(self, entry: Info) -> Info:
        """Describe what a link leads to. A broken one stays, to fail by name if it looks like data."""
        if entry["type"] != "link":
            return entry
        try:
            return self.info(entry["name"])
        except FileNotFoundError:
            return file_info(entry["name"], size=0)

    # Reading

    def _retrieve(self, path: str, into: BinaryIO) -> None:
        self._client.getfo(_encode(path), into)

    def read_range(self, path: str, start: int, end: int) -> bytes:
        def seek_and_read() -> bytes:
            with self._client.open(_encode(path), "rb") as file:
                file.seek(start)
                return file.read(end - start)

        return self._request(path, seek_and_read)

    # Writing

    def _put_file(self, local: str, path: str) -> None:
        self._make_folders(posixpath.dirname(path))
        self._request(path, lambda: self._client.put(local, _encode(path)))

    def _rename(self, path: str, to: str) -> None:
        # SFTP's rename replaces no file. The one that does is an extension, which not every server has.
        if self.exists(to):
            self._request(path, lambda: self._client.posix_rename(_encode(path), _encode(to)))
        else:
            self._request(path, lambda: self._client.rename(_encode(path), _encode(to)))

    def delete(self, path: str) -> None:
        self._request(path, lambda: self._client.remove(_encode(path)))

    def _make_folder(self, path: str) -> None:
        self._request(path, lambda: self._client.mkdir(_encode(path)))

    def remove_folder(self, path: str) -> None:
        self._request(path, lambda: self._client.rmdir(_encode(path)))


def _is_transient(error: Exception) -> bool:
    """Tell whether a login that failed with this error is worth trying again."""
    return isinstance(error, ConnectionError | TimeoutError | EOFError)


def _take_host_key_policy(options: dict[str, Any]) -> HostKeyPolicy:
    """Take our policy out of the storage options. One of paramiko's stays in them, and decides alone."""
    policy = options.pop("host_key_policy", None) or HostKeyPolicy.ACCEPT_NEW
    if not isinstance(policy, str) or policy in _FSSPEC_POLICIES:
        options["host_key_policy"] = policy
        return HostKeyPolicy.IGNORE
    if policy not in list(HostKeyPolicy):
        raise ValueError(f"host_key_policy is {policy!r}, and must be one of: {', '.join(HostKeyPolicy)}")
    return HostKeyPolicy(policy)


def _encode(path: str) -> bytes:
    """Return a path as the bytes that the server knows it by."""
    return path.encode(errors=KEEP_BYTES)
