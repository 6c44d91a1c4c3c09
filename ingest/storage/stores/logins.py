"""Hand the login of a URL to its store as storage options, so that no path holds it."""

import base64
from collections.abc import Mapping
from typing import Any
from urllib.parse import unquote

import fsspec

from ingest.common.errors import UsageError
from ingest.storage.stores.base import Store
from ingest.storage.stores.connection import KEEP_BYTES, ConnectionStore
from ingest.storage.stores.objects import S3, ObjectStore
from ingest.storage.stores.retries import log_retry
from ingest.storage.stores.web import Web
from ingest.storage.urls import Url, is_chained

FileSystemAndPath = tuple[fsspec.AbstractFileSystem, str]


def locate(store_class: type[Store], url: Url, options: Mapping[str, Any]) -> FileSystemAndPath:
    """Return the file system that a URL is on, set up with the URL's login, and the path there."""
    if url.login and issubclass(store_class, S3):
        raise UsageError("an S3 URL cannot hold credentials: use AWS_* variables or storage options")
    if url.password and issubclass(store_class, ObjectStore):
        raise _takes_no_password(url)
    if is_chained(url.written):
        return _locate_with_fsspec(Store, url, options)
    if not url.login:
        return store_class.locate(url.address, options)
    if issubclass(store_class, Web):
        return store_class.locate(url.address, _with_basic_authentication(url, options))
    if issubclass(store_class, ConnectionStore):
        return _log_in(store_class, url, options)
    return _locate_with_fsspec(store_class, url, options)


def _with_basic_authentication(url: Url, options: Mapping[str, Any]) -> dict[str, Any]:
    """Add the login to the headers. aiohttp drops that header on a redirect to another server."""
    headers = options.get("headers") or options.get(url.scheme, {}).get("headers") or {}
    if any(name.lower() == "authorization" for name in headers):
        raise ValueError("the URL and the storage options each give a login")
    login = unquote(f"{url.username}:{url.password}", errors=KEEP_BYTES).encode(errors=KEEP_BYTES)
    return {**options, "headers": {**headers, "Authorization": f"Basic {base64.b64encode(login).decode()}"}}


def _log_in(store_class: type[ConnectionStore], url: Url, options: Mapping[str, Any]) -> FileSystemAndPath:
    """Connect with the URL's login, with its % escapes decoded.

    If the server refuses that, the % may be a part of the password, so the login is tried as written.
    """
    login = {"username": url.username, "password": url.password}
    written = {name: text for name, text in login.items() if text}
    for name, text in written.items():
        if options.get(name, text) != text:
            raise ValueError(f"the URL and the storage options each give a different {name}")
    decoded = {name: unquote(text, errors=KEEP_BYTES) for name, text in written.items()}
    try:
        return store_class.locate(url.address, {**options, **decoded})
    except Exception as error:
        if decoded == written or not store_class._is_wrong_login(error):
            raise
        log_retry(url.address, error)
    return store_class.locate(url.address, {**options, **written})


def _locate_with_fsspec(store_class: type[Store], url: Url, options: Mapping[str, Any]) -> FileSystemAndPath:
    """Give the whole URL to fsspec, since only the backend knows what its login means."""
    if "::" in url.login:  # fsspec would cut the URL there
        raise UsageError(f"a login in a {url.scheme}:// URL cannot hold `::`: use storage options")
    fs, path = store_class.locate(url.written, options)
    if url.password and path.lstrip("/").startswith(url.login):  # the backend took it for a folder
        raise _takes_no_password(url)
    return fs, path


def _takes_no_password(url: Url) -> UsageError:
    return UsageError(f"a {url.scheme}:// URL cannot hold credentials: use storage options")
