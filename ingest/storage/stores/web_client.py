"""Make one request to a web server, with time-outs, retries and a check of its certificate.

The aiohttp session is fsspec's, so the user's storage options apply. The requests are made here, because
fsspec hides what a server answered. aiohttp is an extra, so it is imported only where it is used.
"""

import errno
import os
import ssl
from collections.abc import Awaitable, Callable
from functools import lru_cache
from http import HTTPStatus
from typing import Any, TypeVar

import fsspec.asyn

from ingest.storage.stores.base import ByteRange
from ingest.storage.stores.retries import with_retries
from ingest.storage.stores.throttle import retry_after_seconds, throttle_for

T = TypeVar("T")
Response = Any
"""An aiohttp response."""
Address = Any
"""A URL as aiohttp takes it: a `yarl.URL`."""

_CONNECT_TIMEOUT_SECONDS = 30
_READ_TIMEOUT_SECONDS = 60
_MISSING_STATUSES = {HTTPStatus.NOT_FOUND, HTTPStatus.GONE}
_BUSY_STATUSES = {HTTPStatus.TOO_MANY_REQUESTS, HTTPStatus.SERVICE_UNAVAILABLE}
_TRANSIENT_STATUSES = {
    HTTPStatus.REQUEST_TIMEOUT,
    HTTPStatus.INTERNAL_SERVER_ERROR,
    HTTPStatus.BAD_GATEWAY,
    HTTPStatus.GATEWAY_TIMEOUT,
}


class HttpError(OSError):
    """The server answered with a status that is neither a success nor "not found"."""

    def __init__(self, status: int, reason: str, retry_after: float = 0) -> None:
        super().__init__(f"the server answered {status} {reason}")
        self.status = status
        self.retry_after = retry_after


class WebClient:
    """Sends requests through the session of an fsspec file system."""

    def __init__(self, fs: fsspec.AbstractFileSystem, ca_file: str | None, check_certificate: bool) -> None:
        self._fs = fs
        self._ca_file = ca_file
        self._check_certificate = check_certificate

    def request(
        self,
        method: str,
        address: Address,
        read_response: Callable[[Response], Awaitable[T]],
        byte_range: ByteRange | None = None,
    ) -> T:
        """Make a request, with retries, and return what `read_response` makes of a successful response."""
        import aiohttp

        options = self._request_options(byte_range)
        throttle = throttle_for(f"{address.host}:{address.port}")
        path = _path_to_log(str(address.with_query(None)))

        async def send() -> T:
            nonlocal address
            session = await self._fs.set_session()
            async with session.request(method, address, auto_decompress=False, **options) as response:
                if response.history and response.url.origin() == address.origin():
                    # A retry starts where the redirects led. A rate limit counts them too, and would
                    # let the redirect through and refuse its target every time.
                    address = address.join(response.url.relative())
                _raise_for_status(response)
                return await read_response(response)

        def send_in_turn() -> T:
            return throttle.run(lambda: fsspec.asyn.sync(self._fs.loop, send), _requested_wait, path)

        try:
            return with_retries(send_in_turn, _is_transient, path)
        except TimeoutError as error:  # fsspec's has no text
            raise TimeoutError("the server did not answer in time") from error
        except aiohttp.ClientConnectorCertificateError as error:
            reason = getattr(error.certificate_error, "verify_message", error.certificate_error)
            advice = "to trust a CA of your own, give the storage option `ca_file`"
            raise OSError(f"the server's certificate was refused ({reason}); {advice}") from error

    def _request_options(self, byte_range: ByteRange | None) -> dict[str, Any]:
        """Return the user's options for aiohttp, with our headers, time-outs and trusted CAs."""
        import aiohttp

        options = dict(self._fs.kwargs)
        options["headers"] = {**options.get("headers", {}), "Accept-Encoding": "identity"}
        if byte_range is not None:
            options["headers"]["Range"] = f"bytes={byte_range.start}-{byte_range.end - 1}"
        if not self._check_certificate:
            options["ssl"] = False
        elif self._ca_file:
            options["ssl"] = _context_that_trusts(os.path.abspath(os.path.expanduser(self._ca_file)))
        timeout = options.get("timeout") or self._fs.client_kwargs.get("timeout")
        if not isinstance(timeout, aiohttp.ClientTimeout):
            # Only silence is limited. aiohttp's default would end any download after five minutes.
            options["timeout"] = aiohttp.ClientTimeout(
                connect=timeout or _CONNECT_TIMEOUT_SECONDS, sock_read=timeout or _READ_TIMEOUT_SECONDS
            )
        return options


@lru_cache
def _context_that_trusts(ca_file: str) -> ssl.SSLContext:
    """Return the TLS settings for a CA file. aiohttp reuses a connection only with the very same object."""
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:  # a FileNotFoundError would be taken to be about the file on the server
        raise OSError(f"the `ca_file` {ca_file} cannot be read: {error.strerror}") from error


def _raise_for_status(response: Response) -> None:
    if response.status in _MISSING_STATUSES:
        raise FileNotFoundError(errno.ENOENT, f"the server answered {response.status} {response.reason}")
    if response.status >= HTTPStatus.MULTIPLE_CHOICES:  # aiohttp has followed the redirects that it could
        raise HttpError(response.status, response.reason, retry_after_seconds(response.headers))


def _requested_wait(error: Exception) -> float | None:
    """Return the seconds for which a busy server asks to be left alone, or None for any other error."""
    if isinstance(error, HttpError) and error.status in _BUSY_STATUSES:
        return error.retry_after
    return None


def _is_transient(error: Exception) -> bool:
    """Tell whether a request that failed with this error is worth making again."""
    import aiohttp

    if isinstance(error, HttpError):
        return error.status in _TRANSIENT_STATUSES
    if isinstance(error, aiohttp.ClientSSLError):
        return False
    return isinstance(error, aiohttp.ClientConnectionError | aiohttp.ClientPayloadError | TimeoutError)


def _path_to_log(url: str) -> str:
    """Return a URL's path alone. All before an `@` goes, since it may be a password with a `/` in it."""
    _scheme, _, rest = url.partition("://")
    _login, _, address = rest.rpartition("@")
    _server, _, path = address.partition("/")
    return f"/{path}"
