"""A path on any file system, named without its credentials. What differs between them is in stores/."""

import os
import posixpath
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, BinaryIO
from urllib.parse import quote, unquote, urlsplit

import fsspec
import xxhash
from fsspec.implementations.local import LocalFileSystem, make_path_posix

from ingest.common.errors import StorageError, UsageError
from ingest.storage.stores import kind_of, platform, store_of
from ingest.storage.stores.base import Info, Store, draft_beside
from ingest.storage.stores.objects import S3

PathLike = str | os.PathLike[str]
StorageOptions = Mapping[str, Any]

_URL = re.compile(r"(?:[\w+.-]+::)*([A-Za-z][\w+.-]+)://")
_USER_INFO = re.compile(r"(?<=://)[^/\s]*@")
_WEB_QUERY = re.compile(r"(https?://[^\s?]*)\?([^\s'\"]*)")
_SECRET_OPTION = re.compile(r"key|secret|token|password|credential|auth", re.IGNORECASE)
_USUAL_PORTS = {"ftp": 21, "sftp": 22, "ssh": 22, "smb": 445}


def is_url(text: PathLike) -> bool:
    return isinstance(text, str) and _URL.match(text) is not None


def redact(text: str) -> str:
    """Take passwords out of the URLs in `text`. A web query may hold a signature, so it becomes a hash."""
    text = _USER_INFO.sub("", text)
    return _WEB_QUERY.sub(lambda url: f"{url[1]}#{xxhash.xxh3_64_hexdigest(url[2].encode())}", text)


def _secrets(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif isinstance(value, str) and len(value) > 3 and _SECRET_OPTION.search(name):
            yield value


def local_uri(path: str) -> str:
    is_shared = path.startswith("//")  # a UNC path, which starts with its host
    return f"file://{'' if is_shared else '/'}" + quote(os.fsencode(path.lstrip("/")), safe="/:")


@dataclass(frozen=True, slots=True)
class Location:
    """A path that is never taken for a glob.

    Its methods are those of its Store. They raise FileNotFoundError or FileExistsError,
    and StorageError for all else.
    """

    _fs: fsspec.AbstractFileSystem
    path: str
    is_local: bool = field(init=False, compare=False)

    def __post_init__(self) -> None:
        # Asking for the store also lets a forked process tell that the file system is not its own.
        object.__setattr__(self, "is_local", store_of(self._fs).is_local)

    def __reduce__(self) -> tuple[Any, ...]:
        return Location, (self._fs, self.path)

    @classmethod
    def of(cls, url: PathLike, options: StorageOptions | None = None) -> "Location":
        if not isinstance(text := os.fspath(url) if isinstance(url, os.PathLike) else url, str):
            raise UsageError(f"a path or URL is needed here, not {type(url).__name__}")
        scheme = _URL.match(text) if is_url(url) else None
        if scheme is None or scheme[1] == "file":
            if scheme and not os.path.exists(text := LocalFileSystem._strip_protocol(text)):
                text = unquote(text, errors="surrogateescape")
            return cls(LocalFileSystem(), make_path_posix(os.path.abspath(os.path.expanduser(text))))
        kind = kind_of(scheme[1])
        if kind is S3 and re.match(r"\w+://[^/]*[:@]", text):
            raise UsageError("an S3 URL cannot hold credentials: use AWS_* variables or storage options")
        try:
            is_chained = scheme.start(1) > 0  # as `zip::http://` is, which only fsspec understands
            fs, path = (Store if is_chained else kind).locate(text, kind.options | dict(options or {}))
        except ImportError as error:
            advice = f"this needs ticklake's `{kind.extra}` extra: pip install 'ticklake[{kind.extra}]'"
            raise StorageError(f"{redact(text)}: {advice if kind.extra else error}") from error
        except Exception as error:
            raise StorageError(redact(f"{text}: {error}")) from error
        return cls(fs, path.rstrip("/") or path)

    @classmethod
    def of_uri(cls, uri: str) -> "Location":
        """The reverse of `uri`, for a local file."""
        host, _, path = unquote(uri.removeprefix("file://"), errors="surrogateescape").partition("/")
        has_drive = platform.IS_WINDOWS and path[1:2] == ":"
        return cls(LocalFileSystem(), f"//{host}/{path}" if host else path if has_drive else f"/{path}")

    @staticmethod
    def plain_uri(url: str) -> str:
        """What `uri` would be for a URL, without asking its server."""
        parts = urlsplit(redact(url))
        server = parts.netloc.lower().removesuffix(f":{_USUAL_PORTS.get(parts.scheme)}")
        scheme = {"s3a": "s3", "ssh": "sftp"}.get(parts.scheme, parts.scheme)
        path = kind_of(scheme).plain_path(parts.path)
        return parts._replace(scheme=scheme, netloc=server, path=path).geturl()

    def on_the_same_server(self, uri: str) -> "Location | None":
        """The place that a URI names, if it is reached in the same way as this one."""
        if urlsplit(uri)[:2] != urlsplit(self.uri)[:2] or "#" in uri:  # a query's signature is not kept
            return None
        with self.guard():
            return Location(self._fs, self.store.path_of(uri))

    def at(self, path: str) -> "Location":
        """Another path on the same file system."""
        return Location(self._fs, path)

    def __truediv__(self, relative: str) -> "Location":
        return Location(self._fs, f"{self.path.rstrip('/')}/{relative}")

    def __str__(self) -> str:
        return self.path if self.is_local else self.uri

    @property
    def store(self) -> Store:
        return store_of(self._fs)

    @property
    def fs(self) -> fsspec.AbstractFileSystem:
        return self.store.fs

    @property
    def name(self) -> str:
        return posixpath.basename(self.path)

    @property
    def parent(self) -> "Location":
        return Location(self._fs, posixpath.dirname(self.path))

    @property
    def uri(self) -> str:
        """An absolute URL with no credential in it."""
        if self.is_local:
            return local_uri(self.path)
        scheme, _, rest = redact(self.store.url_of(self.path)).partition("://")
        return f"{scheme}://{self._server}{rest}"

    @property
    def _server(self) -> str:
        """The host and port, where the file system keeps them out of its paths."""
        options = self._fs.storage_options
        if not (host := options.get("host")):
            return ""
        port = options.get("port")
        is_usual = port is None or port == _USUAL_PORTS.get(self._fs.unstrip_protocol("").partition(":")[0])
        return (f"[{host}]" if ":" in host else host).lower() + ("" if is_usual else f":{port}")

    def legacy_uri(self, uri: str) -> str:
        """A URI on this file system as lake format version 1 had it: with no place for a host."""
        if self.is_local:
            return uri if uri.startswith("file:///") else uri.replace("file://", "file:///", 1)
        return uri.replace(f"://{self._server}", "://", 1)

    def cause(self, error: BaseException) -> str:
        """What went wrong, on one line and with no credential."""
        text = getattr(error, "strerror", None) or str(error) or type(error).__name__
        for secret in _secrets(self._fs.storage_options):
            text = text.replace(secret, "***")
        return " ".join(redact(text.encode(errors="backslashreplace").decode()).split())

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Name this path in whatever the file system raises; backends have error classes of their own."""
        try:
            yield
        except (FileNotFoundError, FileExistsError, StorageError):
            raise
        except Exception as error:
            raise StorageError(f"{self}: {self.cause(error)}") from error

    def info(self) -> Info | None:
        with suppress(FileNotFoundError), self.guard(), suppress(NotADirectoryError):
            return self.store.info(self.path)
        return None

    def entries(self) -> list[Info]:
        with self.guard():
            return self.store.entries(self.path)

    def names(self) -> list[str]:
        """What is directly in this folder; nothing if there is no such folder."""
        with suppress(FileNotFoundError), self.guard():
            return self.store.names(self.path)
        return []

    def sizes(self) -> dict[str, int]:
        """The size of every file below this folder, by relative path."""
        with suppress(FileNotFoundError), self.guard():
            return self.store.sizes(self.path)
        return {}

    def modified(self) -> float:
        with self.guard():
            return self.store.modified(self.path)

    def read(self) -> bytes:
        with self.guard():
            return self.store.read(self.path)

    def read_range(self, start: int, end: int) -> bytes:
        with self.guard():
            return self.store.read_range(self.path, start, end)

    def blocks(self) -> Iterator[bytes]:
        with self.guard():
            yield from self.store.blocks(self.path)

    def open(self) -> BinaryIO:
        with self.guard():
            return self.store.open(self.path)

    def create(self) -> BinaryIO:
        with self.guard():
            return self.store.create(self.path)

    def finish(self, file: BinaryIO) -> None:
        with self.guard():
            self.store.finish(file)

    def write(self, data: bytes) -> None:
        with self.guard(), self.create() as file:
            file.write(data)
            self.finish(file)

    def sync(self) -> None:
        with self.guard():
            self.store.sync(self.path)

    def delete(self) -> None:
        with suppress(FileNotFoundError), self.guard():
            self.store.delete(self.path)

    def remove_if_empty(self) -> bool:
        with suppress(Exception):
            self.store.remove_folder(self.path)
            return True
        return False

    def overwrite(self, data: bytes) -> None:
        with self.guard():
            self.store.overwrite(self.path, data)

    def write_new(self, data: bytes) -> bool:
        with self.guard():
            return self.store.write_new(self.path, data)

    def upload(self, local: PathLike, *, force: bool) -> None:
        with self.guard():
            self.store.upload(os.fspath(local), self.path, force)

    def copy_to(self, other: "Location") -> None:
        with self.guard():
            self.store.copy(self.path, other.path)

    def move_to(self, other: "Location") -> None:
        with self.guard():
            self.store.move(self.path, other.path)

    def draft(self) -> "Location":
        return Location(self._fs, draft_beside(self.path))
