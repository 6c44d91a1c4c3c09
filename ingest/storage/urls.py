"""Recognise URLs, spell them one way, and keep their credentials out of what is shown or stored."""

import os
import re
from collections.abc import Iterator, Mapping
from typing import Any
from urllib.parse import quote

import xxhash

DEFAULT_PORTS = {"ftp": 21, "ftps": 21, "sftp": 22, "ssh": 22, "smb": 445}
"""By scheme, the port that a URI leaves out."""

# A scheme has at least two characters, so that a Windows drive is none.
_URL_START = re.compile(r"(?:[\w+.-]+::)*(?P<scheme>[A-Za-z][\w+.-]+)://")
_USER_INFO = re.compile(r"(?<=://)[^/\s]*@")
_WEB_URL_WITH_QUERY = re.compile(r"(?P<address>https?://[^\s?]*)\?(?P<query>[^\s'\"]*)")
_SECRET_OPTION_NAME = re.compile(r"key|secret|token|password|credential|auth", re.IGNORECASE)
_SHORTEST_SECRET = 4  # hiding shorter text would garble ordinary words


def scheme_of(text: str | os.PathLike[str]) -> str | None:
    """Return a URL's scheme, or None for a path. Of a chain such as `zip::http://`, it is the last."""
    match = _URL_START.match(text) if isinstance(text, str) else None
    return match["scheme"] if match else None


def is_url(text: str | os.PathLike[str]) -> bool:
    """Tell whether this is a URL. A `Path` never is."""
    return scheme_of(text) is not None


def is_chained(url: str) -> bool:
    """Tell whether a URL stacks file systems, as `zip::http://` does, which only fsspec understands."""
    return "::" in url.partition("://")[0]


def local_uri(path: str) -> str:
    """Return the `file:` URI of an absolute local path."""
    quoted = quote(os.fsencode(path.lstrip("/")), safe="/:")
    starts_with_host = path.startswith("//")  # a UNC path
    return f"file://{quoted}" if starts_with_host else f"file:///{quoted}"


def redact(text: str) -> str:
    """Take logins out of the URLs in a text. A web query may hold a signature, so it becomes a hash."""
    return _WEB_URL_WITH_QUERY.sub(_hash_query, _USER_INFO.sub("", text))


def _hash_query(url: re.Match[str]) -> str:
    return f"{url['address']}#{xxhash.xxh3_64_hexdigest(url['query'].encode())}"


def secret_values(options: Mapping[str, Any]) -> Iterator[str]:
    """Yield the storage options' values, at any depth, that their names mark as credentials."""
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from secret_values(value)
        elif isinstance(value, str) and len(value) >= _SHORTEST_SECRET and _SECRET_OPTION_NAME.search(name):
            yield value
