"""Plain web servers and their listing pages.

The aiohttp session is fsspec's, so the user's storage options apply. The requests are made here, because
fsspec hides what a server answered.
"""

import errno
import io
import posixpath
import re
import string
from collections.abc import Awaitable, Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from http import HTTPStatus
from typing import Any, BinaryIO, TypeVar
from urllib.parse import quote, urlsplit

import fsspec.asyn

from ingest.storage.stores.base import ByteRange, Info, WholeFileStore, file_info, folder_info
from ingest.storage.stores.retries import with_retries
from ingest.storage.stores.web_listing import children_on_page

T = TypeVar("T")
Response = Any
"""An aiohttp response. aiohttp is an extra, so it is imported only where it is used."""

MAX_FOLDER_DEPTH = 40
_LISTING_THREADS = 8
_CONNECT_TIMEOUT_SECONDS = 30
_READ_TIMEOUT_SECONDS = 60
_USER_QUERIES, _LINK_QUERIES = "user_queries", "link_queries"  # the storage options that `Web` adds
_PAGE_TYPES = ("text/html", "application/xhtml+xml")
_VERSION_HEADERS = ("ETag", "Last-Modified")

_MISSING_STATUSES = {HTTPStatus.NOT_FOUND, HTTPStatus.GONE}
_DENIED_STATUSES = {HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN}
_TRANSIENT_STATUSES = {
    HTTPStatus.REQUEST_TIMEOUT,
    HTTPStatus.TOO_MANY_REQUESTS,
    HTTPStatus.INTERNAL_SERVER_ERROR,
    HTTPStatus.BAD_GATEWAY,
    HTTPStatus.SERVICE_UNAVAILABLE,
    HTTPStatus.GATEWAY_TIMEOUT,
}
# A signed URL allows only GET, and some servers know no HEAD.
_HEAD_REFUSED_STATUSES = {
    HTTPStatus.BAD_REQUEST,
    HTTPStatus.FORBIDDEN,
    HTTPStatus.METHOD_NOT_ALLOWED,
    HTTPStatus.NOT_IMPLEMENTED,
}


class HttpError(OSError):
    """The server answered with a status that is neither a success nor "not found"."""

    def __init__(self, status: int, reason: str) -> None:
        super().__init__(f"the server answered {status} {reason}")
        self.status = status


class Web(WholeFileStore):
    """The store for `http://` and `https://`.

    A path is a URL without its query, since a path must end in the file's name and have children below it.
    The queries are kept by path in two more storage options, which travel with the file system to a cluster.
    So each URL that a user gives has a file system object of its own.
    """

    extra = "http"
    takes_exports = False

    # URLs and their queries

    @classmethod
    def locate(cls, url: str, options: Mapping[str, Any]) -> tuple[fsspec.AbstractFileSystem, str]:
        path = re.split("[?#]", url)[0].rstrip("/")
        suffix = url.removeprefix(path)
        user_queries = {path: suffix} if suffix.strip("/") else {}
        added_options = {_USER_QUERIES: user_queries, _LINK_QUERIES: {}, "skip_instance_cache": True}
        return super().locate(path, {**options, **added_options})

    @property
    def fs(self) -> fsspec.AbstractFileSystem:
        fs = super().fs
        # fsspec would hand options that it does not know to each of its own requests.
        for name in (_USER_QUERIES, _LINK_QUERIES):
            fs.kwargs.pop(name, None)
        return fs

    @property
    def _user_queries(self) -> dict[str, str]:
        """By path, all that follows it in the URL that the user gave, such as `/?signature=abc`."""
        return self._fs.storage_options.get(_USER_QUERIES, {})

    @property
    def _link_queries(self) -> dict[str, str]:
        """By path, the query that its link on a listing page has, with its `?`."""
        return self._fs.storage_options.setdefault(_LINK_QUERIES, {})

    def url_of(self, path: str) -> str:
        """Return a path's URL with the user's query, which may be all that tells two files apart."""
        return super().url_of(path) + self._user_queries.get(path, "")

    def _with_query(self, url: str) -> Any:
        """Return the URL object that aiohttp is to ask for, with the query that belongs to it."""
        address = self._shared_fs.encode_url(url)
        path = url.rstrip("/")
        suffix = self._user_queries.get(path) or self._link_queries.get(path)
        if not suffix:
            return address
        written = path + suffix if suffix.startswith("/") else url + suffix
        path_and_query = urlsplit(written)._replace(scheme="", netloc="", fragment="").geturl()
        # A signature holds only for the very characters that were signed, so aiohttp must not respell them.
        url_class = type(address)
        return address.join(url_class(quote(path_and_query, safe=string.punctuation), encoded=True))

    def _is_outside_signed_url(self, path: str) -> bool:
        """Tell whether the user's URL has a query, and this path is neither that URL's nor below it."""
        signed_paths = self._user_queries
        return bool(signed_paths) and not any(f"{path}/".startswith(f"{signed}/") for signed in signed_paths)

    # Requests

    @cached_property
    def _shared_fs(self) -> fsspec.AbstractFileSystem:
        """The file system that fsspec keeps for the user's options alone. All URLs share its connections."""
        options = self.fs.storage_options
        user_options = {name: options[name] for name in options if name not in (_USER_QUERIES, _LINK_QUERIES)}
        return type(self.fs)(**user_options)

    def _request(
        self,
        method: str,
        url: str,
        read_response: Callable[[Response], Awaitable[T]],
        byte_range: ByteRange | None = None,
    ) -> T:
        """Make a request, with retries, and return what `read_response` makes of a successful response."""
        options = self._request_options(byte_range)

        async def attempt() -> T:
            session = await self._shared_fs.set_session()
            address = self._with_query(url)
            async with session.request(method, address, auto_decompress=False, **options) as response:
                _raise_for_status(response)
                return await read_response(response)

        loop = self._shared_fs.loop
        return with_retries(lambda: fsspec.asyn.sync(loop, attempt), _is_transient, _path_to_log(url))

    def _request_options(self, byte_range: ByteRange | None) -> dict[str, Any]:
        """Return the user's options for aiohttp, with our headers and time-outs."""
        import aiohttp

        options = dict(self._shared_fs.kwargs)
        options["headers"] = {**options.get("headers", {}), "Accept-Encoding": "identity"}
        if byte_range is not None:
            options["headers"]["Range"] = f"bytes={byte_range.start}-{byte_range.end - 1}"
        if "timeout" not in self._shared_fs.client_kwargs:
            # aiohttp's default would end any download after five minutes.
            timeout = aiohttp.ClientTimeout(
                sock_connect=_CONNECT_TIMEOUT_SECONDS, sock_read=_READ_TIMEOUT_SECONDS
            )
            options.setdefault("timeout", timeout)
        return options

    # Listing

    def info(self, path: str) -> Info:
        if not urlsplit(path).netloc:  # it is above the server's root
            raise FileNotFoundError(path)
        try:
            return self._describe(path, url=path)
        except FileNotFoundError:
            if "." in posixpath.basename(path):
                raise
            return self._describe(path, url=f"{path}/")  # not every server redirects a folder to this
        except HttpError as error:
            # A signed link opens one file, and none beside it.
            if error.status in _DENIED_STATUSES and self._is_outside_signed_url(path):
                raise FileNotFoundError(errno.ENOENT, str(error)) from error
            raise

    def _describe(self, path: str, url: str) -> Info:
        """Describe a path from a HEAD of its URL or, if that is refused or gives no size, from a GET."""

        async def describe(response: Response) -> Info:
            if _is_listing_page(response):
                return folder_info(path)
            size = response.content_length
            if size is None and response.method == "GET":
                size = sum([len(block) async for block in response.content.iter_any()])
            versions = {name: response.headers[name] for name in _VERSION_HEADERS if name in response.headers}
            return file_info(path, size) | versions

        try:
            info = self._request("HEAD", url, describe)
            if info["size"] is not None:
                return info
        except HttpError as error:
            if error.status not in _HEAD_REFUSED_STATUSES:
                raise
        return self._request("GET", url, describe)

    def entries(self, folder: str) -> list[Info]:
        """Describe what a folder's listing page links to, and remember the links' queries."""

        async def read_page(response: Response) -> tuple[str, str]:
            return str(response.url), await response.text(errors="replace")

        if folder.count("/") > MAX_FOLDER_DEPTH:
            raise OSError(f"its folders go over {MAX_FOLDER_DEPTH} deep, as in a loop of links")
        page_url, page = self._request("GET", f"{folder}/", read_page)
        children = children_on_page(page, page_url)
        for child in children:
            path = f"{folder}/{child.name.rstrip('/')}"
            if child.query:
                self._link_queries[path] = f"?{child.query}"
            else:
                self._link_queries.pop(path, None)
        with ThreadPoolExecutor(_LISTING_THREADS) as pool:
            return list(pool.map(self._describe_child, [f"{folder}/{child.name}" for child in children]))

    def _describe_child(self, url: str) -> Info:
        if url.endswith("/"):
            return folder_info(url.removesuffix("/"))
        try:
            return self._describe(url, url)
        except Exception:  # it stays, to fail by name if it looks like data
            return file_info(url, size=0)

    # Reading

    def download(self, path: str, into: BinaryIO) -> None:
        into.truncate(self._save(path, into, byte_range=None).end)

    def fetch(self, path: str, start: int, end: int, into: BinaryIO) -> ByteRange:
        """Ask for these bytes only. A server with no ranges sends the whole file, which is then all kept."""
        return self._save(path, into, ByteRange(start, end))

    def _save(self, path: str, into: BinaryIO, byte_range: ByteRange | None) -> ByteRange:
        """Write the bytes that the server sends to their place in a local file, and return which they are."""

        async def save(response: Response) -> ByteRange:
            start = _first_byte_sent(response)
            into.seek(start)
            async for block in response.content.iter_any():
                into.write(block)
            return ByteRange(start, into.tell())

        return self._request("GET", path, save, byte_range)

    def read_range(self, path: str, start: int, end: int) -> bytes:
        """Ask for these bytes only. If the server sends the whole file, read no further than `end`."""
        length = end - start

        async def read_part(response: Response) -> bytes:
            bytes_to_skip = 0 if response.status == HTTPStatus.PARTIAL_CONTENT else start
            part = io.BytesIO()
            async for block in response.content.iter_any():
                part.write(block[bytes_to_skip:])
                bytes_to_skip = max(bytes_to_skip - len(block), 0)
                if part.tell() >= length:
                    break
            return part.getvalue()[:length]

        return self._request("GET", path, read_part, ByteRange(start, end))


def _raise_for_status(response: Response) -> None:
    if response.status in _MISSING_STATUSES:
        raise FileNotFoundError(errno.ENOENT, f"the server answered {response.status} {response.reason}")
    if response.status >= HTTPStatus.MULTIPLE_CHOICES:  # aiohttp has followed the redirects that it could
        raise HttpError(response.status, response.reason)


def _is_transient(error: Exception) -> bool:
    """Tell whether a request that failed with this error is worth making again."""
    import aiohttp

    if isinstance(error, HttpError):
        return error.status in _TRANSIENT_STATUSES
    if isinstance(error, aiohttp.ClientSSLError):
        return False
    return isinstance(error, aiohttp.ClientConnectionError | aiohttp.ClientPayloadError | TimeoutError)


def _is_listing_page(response: Response) -> bool:
    """Tell whether a response is a folder's page: HTML, at a URL that ends in no file's name."""
    has_folder_name = response.url.path.endswith("/") or "." not in response.url.name
    return response.content_type in _PAGE_TYPES and has_folder_name


def _first_byte_sent(response: Response) -> int:
    """Return where in the file a response's body starts."""
    content_range = re.match(r"bytes (?P<start>\d+)", response.headers.get("Content-Range", ""))
    if content_range and response.status == HTTPStatus.PARTIAL_CONTENT:
        return int(content_range["start"])
    return 0


def _path_to_log(url: str) -> str:
    """Return a URL's path alone. All before an `@` goes, since it may be a password with a `/` in it."""
    _scheme, _, rest = url.partition("://")
    _login, _, address = rest.rpartition("@")
    _server, _, path = address.partition("/")
    return f"/{path}"
