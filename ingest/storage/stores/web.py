"""The files and folders of a plain web server. `web_client` makes the requests."""

import errno
import io
import posixpath
import re
import string
from collections.abc import Awaitable, Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cached_property
from http import HTTPStatus
from typing import Any, BinaryIO, TypeVar
from urllib.parse import quote, urlsplit

import fsspec

from ingest.storage.stores.base import ByteRange, Info, WholeFileStore, file_info, folder_info
from ingest.storage.stores.web_client import Address, HttpError, Response, WebClient
from ingest.storage.stores.web_listing import children_on_page

T = TypeVar("T")

MAX_FOLDER_DEPTH = 40
_LISTING_THREADS = 8
_PAGE_TYPES = ("text/html", "application/xhtml+xml")
_VERSION_HEADERS = ("ETag", "Last-Modified")

# The storage options that are ticklake's, and that neither fsspec nor aiohttp knows.
_CA_FILE = "ca_file"
_CHECK_CERTIFICATE = "check_certificate"
_USER_QUERIES = "user_queries"
_USER_FOLDER = "user_folder"
_LINK_QUERIES = "link_queries"
_LISTING_ERRORS = "listing_errors"
_ADDED_OPTIONS = (_CA_FILE, _CHECK_CERTIFICATE, _USER_QUERIES, _USER_FOLDER, _LINK_QUERIES, _LISTING_ERRORS)

_DENIED_STATUSES = {HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN}
# A signed URL allows only GET, and some servers know no HEAD.
_HEAD_REFUSED_STATUSES = {
    HTTPStatus.BAD_REQUEST,
    HTTPStatus.FORBIDDEN,
    HTTPStatus.METHOD_NOT_ALLOWED,
    HTTPStatus.NOT_IMPLEMENTED,
}


class Web(WholeFileStore):
    """The store for `http://` and `https://`.

    A path is a URL without its query, since a path must end in the file's name and have children below it.
    What else is known of a path, such as its query, is kept in storage options, which travel with the file
    system to a cluster. So each URL that a user gives has a file system object of its own.
    """

    extra = "http"
    takes_exports = False

    # URLs and their queries

    @classmethod
    def locate(cls, url: str, options: Mapping[str, Any]) -> tuple[fsspec.AbstractFileSystem, str]:
        path = re.split("[?#]", url)[0].rstrip("/")
        suffix = url.removeprefix(path)
        added_options = {
            _USER_QUERIES: {path: suffix} if suffix.strip("/") else {},
            _USER_FOLDER: path if suffix.startswith("/") else None,
            _LINK_QUERIES: {},
            _LISTING_ERRORS: {},
            "skip_instance_cache": True,
        }
        return super().locate(path, {**options, **added_options})

    @property
    def fs(self) -> fsspec.AbstractFileSystem:
        fs = super().fs
        # fsspec would hand options that it does not know to each of its own requests.
        for name in _ADDED_OPTIONS:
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

    @property
    def _listing_errors(self) -> dict[str, str]:
        """By path, why a file that a listing page links to could not be described."""
        return self._fs.storage_options.setdefault(_LISTING_ERRORS, {})

    def url_of(self, path: str) -> str:
        """Return a path's URL with the user's query, which may be all that tells two files apart."""
        return super().url_of(path) + self._user_queries.get(path, "")

    def _with_query(self, url: str) -> Address:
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
        user_options = {name: options[name] for name in options if name not in _ADDED_OPTIONS}
        return type(self.fs)(**user_options)

    def _request(
        self,
        method: str,
        url: str,
        read_response: Callable[[Response], Awaitable[T]],
        byte_range: ByteRange | None = None,
    ) -> T:
        """Ask for a URL with its query, and return what `read_response` makes of a successful response."""
        options = self._fs.storage_options
        client = WebClient(self._shared_fs, options.get(_CA_FILE), options.get(_CHECK_CERTIFICATE, True))
        return client.request(method, self._with_query(url), read_response, byte_range)

    # Listing

    def info(self, path: str) -> Info:
        if not urlsplit(path).netloc:  # it is above the server's root
            raise FileNotFoundError(path)
        *first_urls, last_url = self._urls_to_try(path)
        try:
            for url in first_urls:
                with suppress(FileNotFoundError):
                    return self._describe(path, url)
            return self._describe(path, last_url)
        except HttpError as error:
            # A signed link opens one file, and none beside it.
            if error.status in _DENIED_STATUSES and self._is_outside_signed_url(path):
                raise FileNotFoundError(errno.ENOENT, str(error)) from error
            raise

    def _urls_to_try(self, path: str) -> list[str]:
        """Return the URLs that a path may have, the likeliest first. A folder's ends in a slash."""
        if path == self._fs.storage_options.get(_USER_FOLDER):
            return [f"{path}/", path]
        if "." in posixpath.basename(path):
            return [path]
        return [path, f"{path}/"]  # not every server redirects a folder to the second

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

        self._listing_errors.pop(path, None)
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
        """Describe what a link leads to. A file that the server refuses must not fail its whole folder."""
        if url.endswith("/"):
            return folder_info(url.removesuffix("/"))
        try:
            return self._describe(url, url)
        except Exception as error:  # it stays, to fail with this error if it looks like data
            self._listing_errors[url] = getattr(error, "strerror", None) or str(error) or type(error).__name__
            return file_info(url, size=0)

    def raise_listing_error(self, path: str) -> None:
        if path in self._listing_errors:
            raise OSError(self._listing_errors[path])

    # Reading

    def download(self, path: str, into: BinaryIO) -> None:
        self.raise_listing_error(path)
        saved = self._save(path, into, byte_range=None)
        into.truncate(saved.end)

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
