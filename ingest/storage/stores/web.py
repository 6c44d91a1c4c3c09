"""Plain web folders. The session, and so the user's options, are fsspec's; it hides a server's answers."""

import io
import posixpath
import re
import string
from collections import defaultdict
from collections.abc import Awaitable, Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from html.parser import HTMLParser
from typing import Any, BinaryIO, TypeVar
from urllib.parse import quote, unquote, urljoin, urlsplit

import fsspec.asyn

from ingest.storage.stores.base import Info, WholeFiles, retrying

T = TypeVar("T")
MOST_LEVELS = 40
_OWN_OPTIONS = ("given", "linked")
_PASSING = (408, 429, 500, 502, 503, 504)


class Refusal(OSError):
    def __init__(self, status: int, reason: str) -> None:
        super().__init__(f"the server answered {status} {reason}")
        self.status = status


def _is_passing(error: Exception) -> bool:
    import aiohttp

    if isinstance(error, Refusal):
        return error.status in _PASSING
    lost = (aiohttp.ClientConnectionError, aiohttp.ClientPayloadError, TimeoutError)
    return isinstance(error, lost) and not isinstance(error, aiohttp.ClientSSLError)


class _Links(HTMLParser):
    def __init__(self, page: str) -> None:
        super().__init__()
        self.found: list[str] = []
        self.feed(page)

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        self.found += [value for name, value in attrs if (tag, name) == ("a", "href") and value]


class Web(WholeFiles):
    """A query is no part of a path, which must end in the file's name and have children below it.

    So each URL that a user gives has a file system object of its own, with two more options, which travel
    with it to a cluster. Both give, by path, what follows that in its URL: `given` for the user's URL, and
    `linked` for those that listing pages have.
    """

    extra = "http"
    takes_exports = False

    @classmethod
    def locate(cls, url: str, options: Mapping[str, Any]) -> tuple[fsspec.AbstractFileSystem, str]:
        path = re.split("[?#]", url)[0].rstrip("/")
        given = {path: rest} if (rest := url.removeprefix(path)).strip("/") else {}
        return super().locate(path, {**options, "given": given, "linked": {}, "skip_instance_cache": True})

    @property
    def fs(self) -> fsspec.AbstractFileSystem:
        """fsspec would hand options that it does not know to each of its own requests."""
        fs = super().fs
        for name in _OWN_OPTIONS:
            fs.kwargs.pop(name, None)
        return fs

    @property
    def _given(self) -> dict[str, str]:
        return self._fs.storage_options.get("given", {})

    @property
    def _linked(self) -> dict[str, str]:
        return self._fs.storage_options.setdefault("linked", {})

    @cached_property
    def _client(self) -> fsspec.AbstractFileSystem:
        """The one that fsspec keeps for the user's own options, so that all URLs share its connections."""
        options = self.fs.storage_options
        return type(self.fs)(**{name: options[name] for name in options if name not in _OWN_OPTIONS})

    def url_of(self, path: str) -> str:
        """A query that the user gave may be all that tells two files apart."""
        return super().url_of(path) + self._given.get(path, "")

    def _address(self, url: str) -> Any:
        """With its query, if it has one. A signature holds only for the very characters that were signed."""
        address, path = self._client.encode_url(url), url.rstrip("/")
        if not (rest := self._given.get(path) or self._linked.get(path)):
            return address
        written = urlsplit((path if rest.startswith("/") else url) + rest)
        target = quote(written._replace(scheme="", netloc="", fragment="").geturl(), string.punctuation)
        return address.join(type(address)(target, encoded=True))

    def _ask(self, method: str, url: str, use: Callable[[Any], Awaitable[T]], **headers: str) -> T:
        import aiohttp

        options = dict((client := self._client).kwargs)
        options["headers"] = {**options.get("headers", {}), "Accept-Encoding": "identity", **headers}
        if "timeout" not in client.client_kwargs:  # aiohttp's own ends any download after five minutes
            options.setdefault("timeout", aiohttp.ClientTimeout(sock_connect=30, sock_read=60))

        async def request() -> T:
            session = await client.set_session()
            address = self._address(url)
            async with session.request(method, address, auto_decompress=False, **options) as answer:
                if answer.status in (404, 410):
                    raise FileNotFoundError(2, f"the server answered {answer.status} {answer.reason}")
                if answer.status >= 300:
                    raise Refusal(answer.status, answer.reason)
                return await use(answer)

        return retrying(lambda: fsspec.asyn.sync(client.loop, request), _is_passing)

    def info(self, path: str) -> Info:
        if not urlsplit(path).netloc:
            raise FileNotFoundError(path)
        try:
            return self._described(path, path)
        except FileNotFoundError:
            if "." in posixpath.basename(path):
                raise
            return self._described(path, f"{path}/")  # not every server redirects to it
        except Refusal as error:
            is_outside = self._given and not any(f"{path}/".startswith(f"{own}/") for own in self._given)
            if is_outside and error.status in (401, 403):  # a signed link opens one file, and none beside it
                raise FileNotFoundError(2, str(error)) from error
            raise

    def _described(self, path: str, url: str) -> Info:
        async def describe(answer: Any) -> Info:
            is_a_page = answer.content_type in ("text/html", "application/xhtml+xml")
            if is_a_page and (answer.url.path.endswith("/") or "." not in answer.url.name):
                return {"name": path, "type": "directory", "size": 0}
            size = answer.content_length
            if size is None and answer.method == "GET":
                size = sum([len(block) async for block in answer.content.iter_any()])
            versions = {
                name: answer.headers[name] for name in ("ETag", "Last-Modified") if name in answer.headers
            }
            return {"name": path, "type": "file", "size": size, **versions}

        try:
            if (found := self._ask("HEAD", url, describe))["size"] is not None:
                return found
        except Refusal as error:  # a signed URL allows only GET, and some servers know no HEAD
            if error.status not in (400, 403, 405, 501):
                raise
        return self._ask("GET", url, describe)

    def entries(self, folder: str) -> list[Info]:
        async def links(answer: Any) -> tuple[str, str]:
            return str(answer.url), await answer.text(errors="replace")

        if folder.count("/") > MOST_LEVELS:
            raise OSError(f"its folders go over {MOST_LEVELS} deep, as in a loop of links")
        url, page = self._ask("GET", f"{folder}/", links)
        names = defaultdict(set)
        for name, query in filter(None, (_directly_below(url, link) for link in _Links(page).found)):
            names[name].add(query)
        for name, (query, *others) in names.items():  # where its links differ, none of their queries is used
            self._linked.pop(path := f"{folder}/{name.rstrip('/')}", None)
            if query and not others:
                self._linked[path] = f"?{query}"
        with ThreadPoolExecutor(8) as pool:
            return list(pool.map(lambda name: self._entry(f"{folder}/{name}"), names))

    def _entry(self, url: str) -> Info:
        if url.endswith("/"):
            return {"name": url[:-1], "type": "directory", "size": 0}
        try:
            return self._described(url, url)
        except Exception:  # it stays, to fail by name if it looks like data
            return {"name": url, "type": "file", "size": 0}

    def fetch(self, path: str, start: int, end: int | None, into: BinaryIO) -> tuple[int, int]:
        async def save(answer: Any) -> tuple[int, int]:
            part = re.match(r"bytes (\d+)", answer.headers.get("Content-Range", ""))
            into.seek(first := int(part[1]) if part and answer.status == 206 else 0)
            async for block in answer.content.iter_any():
                into.write(block)
            return first, into.tell()

        return self._ask("GET", path, save, **({} if end is None else {"Range": f"bytes={start}-{end - 1}"}))

    def download(self, path: str, into: BinaryIO) -> None:
        into.truncate(self.fetch(path, 0, None, into)[1])

    def read_range(self, path: str, start: int, end: int) -> bytes:
        async def cut(answer: Any) -> bytes:
            skip, kept = 0 if answer.status == 206 else start, io.BytesIO()
            async for block in answer.content.iter_any():
                kept.write(block[skip:])
                skip = max(skip - len(block), 0)
                if kept.tell() >= end - start:
                    break
            return kept.getvalue()[: end - start]

        return self._ask("GET", path, cut, Range=f"bytes={start}-{end - 1}")


def _directly_below(folder: str, link: str) -> tuple[str, str] | None:
    """The name of what a link leads to or into, with `/` after a folder's, and the query that is for it.

    None if it leads elsewhere.
    """
    try:
        base, to = urlsplit(folder), urlsplit(urljoin(folder, link))
        if (to.hostname, to.port) != (base.hostname, base.port):
            return None
    except ValueError:
        return None
    above = unquote(base.path.rpartition("/")[0], errors="surrogateescape") + "/"
    path = unquote(to.path, errors="surrogateescape")
    name, slash, deeper = path.removeprefix(above).partition("/")
    if not path.startswith(above) or name in ("", ".", "..") or "\\" in name:
        return None
    name = re.sub("[%?#\udc80-\udcff]", lambda own: quote(own[0], errors="surrogateescape"), name)
    return name + slash, "" if deeper else to.query
