"""Recognise URLs, spell them one way, and keep their credentials out of what is shown or stored."""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import quote

import xxhash

from ingest.common.errors import UsageError

DEFAULT_PORTS = {"ftp": 21, "ftps": 21, "sftp": 22, "ssh": 22, "smb": 445}
"""By scheme, the port that a URI leaves out."""

# A scheme has at least two characters, so that a Windows drive is none.
_URL_START = re.compile(r"(?:[\w+.-]+::)*(?P<scheme>[A-Za-z][\w+.-]+)://")
_NEXT_IN_CHAIN = re.compile(r"::(?=(?:[\w+.-]+::)*[A-Za-z][\w+.-]+://)")
_SCHEMES_WITHOUT_SERVER = ("file", "memory", "zip", "tar")
_END_OF_SERVER = re.compile(r"[/?#]|\Z")
_HOST_AND_PORT = re.compile(r"(\[[^\]]*\]|[^:]*)(:\d*)?")
_NUMERIC_HOST_AND_PORT = re.compile(r"(\[[\da-fA-F:.]+\]|\d+(\.\d+){3}|localhost)(:\d+)?")
_MISTYPED_URL_WITH_PASSWORD = re.compile(r"\s*[A-Za-z][\w+.-]+:[/\\]+[^/\\]*:.*@", re.DOTALL)
_USER_INFO = re.compile(r"(?<=://)(?:[^/\s:?]*:[^/?\n]*|[^/\s?]*)@")  # a password may have spaces
_WEB_URL_WITH_QUERY = re.compile(r"(?P<address>https?://[^\s?]*)\?(?P<query>[^\s'\"]*)")
_SECRET_OPTION_NAME = re.compile(
    r"key(?!_policy)|secret|token|password|credential|auth|connection_string", re.IGNORECASE
)
_SHORTEST_SECRET = 4  # hiding shorter text would garble ordinary words


@dataclass(frozen=True)
class Url:
    """A URL whose login is set apart. Only `address` may be shown or stored."""

    scheme: str
    address: str
    """The URL without its login."""
    login: str = field(repr=False)
    """`user:password` as it was written, or ""."""
    written: str = field(repr=False)

    @property
    def username(self) -> str:
        username, _, _ = self.login.partition(":")
        return username

    @property
    def password(self) -> str:
        _, _, password = self.login.partition(":")
        return password


def parse(url: str) -> Url:
    """Set a URL's login apart. Raise a UsageError, which quotes none of it, if its end is unclear."""
    addresses = []
    login = ""
    for link in _NEXT_IN_CHAIN.split(url):
        prefix, separator, rest = link.partition("://")
        scheme = prefix.rpartition("::")[-1]
        if separator and scheme not in _SCHEMES_WITHOUT_SERVER:
            login, rest = _split_login(scheme, rest)
        addresses.append(prefix + separator + rest)
    return Url(scheme_of(url) or "", "::".join(addresses), login, url)


def _split_login(scheme: str, rest: str) -> tuple[str, str]:
    """Split what follows `://` into the login, and all from the host on."""
    authority = _END_OF_SERVER.split(rest, maxsplit=1)[0]
    after_server = rest.removeprefix(authority)
    login, _, server = authority.rpartition("@")
    # In `me:12/34@host` and `me:a@b/c@host`, the last @ may end a password as well as be part of a name.
    may_be_password = "@" in after_server and ":" in rest.partition("/")[0]
    is_plainly_a_server = ":" not in login and _NUMERIC_HOST_AND_PORT.fullmatch(server)
    if (may_be_password and not is_plainly_a_server) or not _HOST_AND_PORT.fullmatch(server):
        raise UsageError(
            f"it is unclear where the password ends in this {scheme}:// URL, which is therefore not shown. "
            f"Write it as {scheme}://user:password@host:port/path, in quotes. In a password, write / as %2F, "
            "? as %3F, # as %23 and @ as %40. In a path, write @ as %40."
        )
    return login, server + after_server


def refuse_mistyped_url(path: str) -> None:
    """Raise a UsageError for a path such as `ftp:/me:password@host`, which messages would otherwise quote."""
    if _MISTYPED_URL_WITH_PASSWORD.match(path) and not os.path.lexists(path):
        raise UsageError(
            "a path looks like a URL with a password, and is therefore not shown. A URL starts as in "
            "ftp://user:password@host, and in Python it is a str, not a Path."
        )


def without_credentials(name: str) -> str:
    """Return a URL or path that a user gave as it may be shown, even if it is malformed."""
    try:
        if is_url(name):
            return _WEB_URL_WITH_QUERY.sub(_hash_query, parse(name).address)
        refuse_mistyped_url(name)
    except UsageError:
        return f"{name.partition(':')[0]}://***"
    return name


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
