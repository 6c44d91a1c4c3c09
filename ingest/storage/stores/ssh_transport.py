"""An SSH connection that checks the host key before it logs in, and never waits for ever.

This module imports paramiko, so it is itself imported only when a connection is made.
"""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import paramiko  # type: ignore[import-untyped]

from ingest.storage.stores.known_hosts import HostKey, HostKeyPolicy, KnownHost

# Without a handler, Python would print a traceback for each error that paramiko also raises.
logging.getLogger("paramiko").addHandler(logging.NullHandler())

_KEY_ALGORITHM_BY_SIGNATURE = {"rsa-sha2-256": "ssh-rsa", "rsa-sha2-512": "ssh-rsa"}


@dataclass(frozen=True)
class TransportFactory:
    """paramiko's `transport_factory`. As a storage option, it is pickled, and is in fsspec's cache key."""

    host: str
    port: int
    policy: HostKeyPolicy
    timeout: float

    def __call__(self, sock: Any, **options: Any) -> "_Transport":
        return _Transport(self, _ImpatientSocket(sock, self.timeout), **options)


class _ImpatientSocket:
    """A socket that gives up sending to a server that takes nothing. paramiko would try for ever."""

    def __init__(self, sock: Any, timeout: float) -> None:
        self._sock = sock
        self._timeout = timeout

    def __getattr__(self, name: str) -> Any:
        return getattr(self._sock, name)

    def send(self, data: bytes) -> int:
        deadline = time.monotonic() + self._timeout
        while True:
            try:
                return self._sock.send(data)
            except TimeoutError:  # paramiko sets a short one, to poll with
                if time.monotonic() > deadline:
                    self._sock.close()
                    raise ConnectionAbortedError("the server takes no more data") from None


class _Transport(paramiko.Transport):  # type: ignore[misc]
    def __init__(self, settings: TransportFactory, sock: Any, **options: Any) -> None:
        super().__init__(sock, **options)
        self._settings = settings
        self._has_timed_out = False
        # Ours must end first, since paramiko reports its own time-out of a login as a wrong password.
        self.banner_timeout = self.handshake_timeout = self.auth_timeout = 2 * settings.timeout

    def start_client(self, event: Any = None, timeout: float | None = None) -> None:
        """Exchange keys with the server, and hang up if its host key is not to be trusted."""
        settings = self._settings
        try:
            if settings.policy is HostKeyPolicy.IGNORE:
                self._exchange_keys()
                return
            known_host = KnownHost(settings.host, settings.port)
            self._prefer(known_host.algorithms)
            known_host.check(self._exchange_keys(), settings.policy)
        except BaseException:
            self.close()
            raise

    def _prefer(self, algorithms: set[str]) -> None:
        """Ask first for these kinds of key. A server has several, and we may know only one."""
        security = self.get_security_options()
        security.key_types = sorted(
            security.key_types, key=lambda name: _KEY_ALGORITHM_BY_SIGNATURE.get(name, name) not in algorithms
        )

    def _exchange_keys(self) -> HostKey:
        with self._time_limit():
            try:
                super().start_client()
            except paramiko.SSHException as error:
                # A busy server hangs up before its greeting, which is worth another try.
                if isinstance(error.__context__, EOFError | OSError):
                    raise ConnectionError("the server sent no SSH greeting") from error
                raise
            key = self.get_remote_server_key()
        return HostKey(key.get_name(), key.get_base64())

    def auth_password(self, *arguments: Any, **options: Any) -> Any:
        with self._time_limit():
            return super().auth_password(*arguments, **options)

    def auth_publickey(self, *arguments: Any, **options: Any) -> Any:
        with self._time_limit():
            return super().auth_publickey(*arguments, **options)

    def open_sftp_client(self) -> Any:
        with self._time_limit():
            client = super().open_sftp_client()
        client.get_channel().settimeout(self._settings.timeout)
        return client

    @contextmanager
    def _time_limit(self) -> Iterator[None]:
        """Close the connection if a step of the login takes too long, and raise TimeoutError."""
        timer = threading.Timer(self._settings.timeout, self._time_out)
        timer.daemon = True
        timer.start()
        try:
            yield
        except Exception as error:
            if self._has_timed_out:
                raise TimeoutError("the server did not answer in time") from error
            raise
        finally:
            timer.cancel()

    def _time_out(self) -> None:
        self._has_timed_out = True
        self.close()
