"""A path on any file system, named without its credentials. What differs between them is in stores/."""

import os
import posixpath
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, BinaryIO
from urllib.parse import unquote, urlsplit

import fsspec
from fsspec.implementations.local import LocalFileSystem, make_path_posix

from ingest.common.errors import StorageError, UsageError
from ingest.storage import urls
from ingest.storage.stores import logins, platform, store_class_for, store_of
from ingest.storage.stores.base import Info, Store, draft_beside
from ingest.storage.urls import is_url, local_uri, redact

__all__ = ["Location", "PathLike", "StorageOptions", "is_url", "local_uri", "redact"]

PathLike = str | os.PathLike[str]
StorageOptions = Mapping[str, Any]

_SCHEME_BY_ALIAS = {"s3a": "s3", "ssh": "sftp"}


@dataclass(frozen=True, slots=True)
class Location:
    """A file or folder on any file system. Its path is never taken for a glob.

    The methods that touch the file system hand the work to its `Store`. They raise FileNotFoundError or
    FileExistsError, and for any other failure a StorageError that names the path.
    """

    _fs: fsspec.AbstractFileSystem
    path: str
    is_local: bool = field(init=False, compare=False)

    def __post_init__(self) -> None:
        # Asking for the store also lets a forked process tell that the file system is not its own.
        object.__setattr__(self, "is_local", store_of(self._fs).is_local)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle through the constructor, so that the receiving process gets a store too."""
        return Location, (self._fs, self.path)

    # Making locations

    @classmethod
    def of(cls, url: PathLike, options: StorageOptions | None = None) -> "Location":
        """Return the location of a path or URL that a user gave. For FTP and SFTP, this logs in."""
        text = os.fspath(url) if isinstance(url, os.PathLike) else url
        if not isinstance(text, str):
            raise UsageError(f"a path or URL is needed here, not {type(url).__name__}")
        scheme = urls.scheme_of(url)
        if scheme is None:
            urls.refuse_mistyped_url(text)
            return cls._of_local_path(text)
        if scheme == "file":
            path = LocalFileSystem._strip_protocol(text)
            if not os.path.exists(path):  # a file may have % in its very name
                path = unquote(path, errors="surrogateescape")
            return cls._of_local_path(path)
        return cls._of_remote_url(urls.parse(text), options or {})

    @classmethod
    def _of_local_path(cls, path: str) -> "Location":
        """Return the location of a path that may be relative, or start with `~`."""
        return cls(LocalFileSystem(), make_path_posix(os.path.abspath(os.path.expanduser(path))))

    @classmethod
    def _of_remote_url(cls, url: urls.Url, options: StorageOptions) -> "Location":
        """Return the location of a URL, on a file system that is set up with the user's options."""
        store_class = store_class_for(url.scheme)
        shown = redact(url.address)
        try:
            fs, path = logins.locate(store_class, url, store_class.default_options | dict(options))
        except UsageError:
            raise
        except ImportError as error:
            extra = store_class.extra
            advice = f"this needs ticklake's `{extra}` extra: pip install 'ticklake[{extra}]'"
            raise StorageError(f"{shown}: {advice if extra else error}") from error
        except Exception as error:
            login = {"password": url.password, "decoded password": unquote(url.password)}
            cause = _describe(error, {**options, "login": login})
            # A traceback would show the backend's own words, which may quote the password.
            raise StorageError(f"{shown}: {cause}") from (None if url.password else error)
        return cls(fs, path.rstrip("/") or path)

    @classmethod
    def of_uri(cls, uri: str) -> "Location":
        """Return the local file that has this `uri`."""
        host, _, path = unquote(uri.removeprefix("file://"), errors="surrogateescape").partition("/")
        starts_with_drive = platform.IS_WINDOWS and path[1:2] == ":"
        if host:
            path = f"//{host}/{path}"
        elif not starts_with_drive:
            path = f"/{path}"
        return cls(LocalFileSystem(), path)

    def on_the_same_server(self, uri: str) -> "Location | None":
        """Return the location of a URI, reached with this one's login. Return None if it is elsewhere."""
        theirs, ours = urlsplit(uri), urlsplit(self.uri)
        if (theirs.scheme, theirs.netloc) != (ours.scheme, ours.netloc):
            return None
        if "#" in uri:  # it had a query, of which only a hash is kept
            return None
        with self.guard():
            return Location(self._fs, self.store.path_of(uri))

    def at(self, path: str) -> "Location":
        """Return the location of another path on the same file system."""
        return Location(self._fs, path)

    def __truediv__(self, relative: str) -> "Location":
        """Return the location of a path below this folder."""
        return Location(self._fs, f"{self.path.rstrip('/')}/{relative}")

    @property
    def parent(self) -> "Location":
        """The folder that holds it."""
        return Location(self._fs, posixpath.dirname(self.path))

    def draft(self) -> "Location":
        """Return a hidden, unused name in the same folder, under which to prepare this file."""
        return Location(self._fs, draft_beside(self.path))

    # Naming

    def __str__(self) -> str:
        """Return what a message calls it: a local path, or a URL with no credential."""
        return self.path if self.is_local else self.uri

    @property
    def name(self) -> str:
        """The last part of the path."""
        return posixpath.basename(self.path)

    @property
    def uri(self) -> str:
        """An absolute URL with no credential in it, as the catalog stores it."""
        if self.is_local:
            return local_uri(self.path)
        scheme, _, rest = redact(self.store.url_of(self.path)).partition("://")
        return f"{scheme}://{self._host_and_port}{rest}"

    @staticmethod
    def plain_uri(url: str) -> str:
        """Return what `uri` would be for a URL, without asking its server."""
        parts = urlsplit(redact(url))
        server = parts.netloc.lower().removesuffix(f":{urls.DEFAULT_PORTS.get(parts.scheme)}")
        scheme = _SCHEME_BY_ALIAS.get(parts.scheme, parts.scheme)
        path = store_class_for(scheme).plain_path(parts.path)
        return parts._replace(scheme=scheme, netloc=server, path=path).geturl()

    def legacy_uri(self, uri: str) -> str:
        """Spell a URI on this file system as lake format version 1 did, with no place for a host."""
        if self.is_local:
            return uri if uri.startswith("file:///") else uri.replace("file://", "file:///", 1)
        return uri.replace(f"://{self._host_and_port}", "://", 1)

    @property
    def _host_and_port(self) -> str:
        """The server's part of the URI where the file system keeps that out of its paths, and else ""."""
        host = self._fs.storage_options.get("host")
        if not host:
            return ""
        if ":" in host:  # an IPv6 address
            host = f"[{host}]"
        port = self._fs.storage_options.get("port")
        scheme, _, _ = self._fs.unstrip_protocol("").partition(":")
        if port is None or port == urls.DEFAULT_PORTS.get(scheme):
            return host.lower()
        return f"{host.lower()}:{port}"

    # The file system and its errors

    @property
    def store(self) -> Store:
        """The store that does the work on this file system."""
        return store_of(self._fs)

    @property
    def fs(self) -> fsspec.AbstractFileSystem:
        """The fsspec file system, with connections that belong to this process."""
        return self.store.fs

    def cause(self, error: BaseException) -> str:
        """Say what went wrong, on one line and with no credential."""
        return _describe(error, self._fs.storage_options)

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Turn a backend's errors, of whatever class, into a StorageError that names this path."""
        try:
            yield
        except (FileNotFoundError, FileExistsError, StorageError):
            raise
        except Exception as error:
            raise StorageError(f"{self}: {self.cause(error)}") from error

    # Reading

    def info(self) -> Info | None:
        """Describe the file or folder, or return None if there is none."""
        with suppress(FileNotFoundError), self.guard(), suppress(NotADirectoryError):
            return self.store.info(self.path)
        return None

    def entries(self) -> list[Info]:
        """Describe what is directly in this folder, with links followed."""
        with self.guard():
            return self.store.entries(self.path)

    def names(self) -> list[str]:
        """Return the names of what is directly in this folder. A missing folder has none."""
        with suppress(FileNotFoundError), self.guard():
            return self.store.names(self.path)
        return []

    def sizes(self) -> dict[str, int]:
        """Return the size of every file below this folder, by relative path. A missing folder has none."""
        with suppress(FileNotFoundError), self.guard():
            return self.store.sizes(self.path)
        return {}

    def modified(self) -> float:
        """Return when the file was last written, in seconds since 1970."""
        with self.guard():
            return self.store.modified(self.path)

    def read(self) -> bytes:
        """Return the whole file."""
        with self.guard():
            return self.store.read(self.path)

    def read_range(self, start: int, end: int) -> bytes:
        """Return the file's bytes from `start` up to, but not including, `end`."""
        with self.guard():
            return self.store.read_range(self.path, start, end)

    def blocks(self) -> Iterator[bytes]:
        """Yield the whole file, a block at a time."""
        with self.guard():
            yield from self.store.blocks(self.path)

    def open(self) -> BinaryIO:
        """Open the file for reading and seeking."""
        with self.guard():
            return self.store.open(self.path)

    # Writing

    def create(self) -> BinaryIO:
        """Open the file for writing, making the folders on the way. Close it with `finish`."""
        with self.guard():
            return self.store.create(self.path)

    def finish(self, file: BinaryIO) -> None:
        """Close a file from `create`, and return once its bytes are safely stored."""
        with self.guard():
            self.store.finish(file)

    def write(self, data: bytes) -> None:
        """Write the file in place. A reader may see a part of it; `overwrite` prevents that."""
        with self.guard(), self.create() as file:
            file.write(data)
            self.finish(file)

    def overwrite(self, data: bytes) -> None:
        """Write the file so that a reader sees either the old bytes or the new."""
        with self.guard():
            self.store.overwrite(self.path, data)

    def write_new(self, data: bytes) -> bool:
        """Create the file, or raise FileExistsError. Return False if that could not be done atomically."""
        with self.guard():
            return self.store.write_new(self.path, data)

    def upload(self, local: PathLike, *, force: bool) -> None:
        """Copy a local file here, where it shows only once it is whole. Only `force` replaces a file."""
        with self.guard():
            self.store.upload(os.fspath(local), self.path, force)

    def sync(self) -> None:
        """Make the file's bytes, or the folder's entries, outlast a power cut."""
        with self.guard():
            self.store.sync(self.path)

    def copy_to(self, other: "Location") -> None:
        """Copy the file within its file system. The two may share their bytes, so change neither in place."""
        with self.guard():
            self.store.copy(self.path, other.path)

    def move_to(self, other: "Location") -> None:
        """Move the file within its file system. If that is cut off, it is at one of the places or at both."""
        with self.guard():
            self.store.move(self.path, other.path)

    def delete(self) -> None:
        """Delete the file, if it exists."""
        with suppress(FileNotFoundError), self.guard():
            self.store.delete(self.path)

    def delete_below(self, relative_paths: Sequence[str]) -> None:
        """Delete files below this folder in few requests. Only for a store that `deletes_in_bulk`."""
        with self.guard():
            self.store.delete_all([(self / path).path for path in relative_paths])

    def remove_if_empty(self) -> bool:
        """Remove the folder if it is empty. Return False, and raise nothing, if it could not be removed."""
        with suppress(Exception):
            self.store.remove_folder(self.path)
            return True
        return False


def _describe(error: BaseException, options: StorageOptions) -> str:
    """Say what went wrong on one line, without the credentials that are among the options or in a URL."""
    fallback = (
        "the server did not answer in time" if isinstance(error, TimeoutError) else type(error).__name__
    )
    text = getattr(error, "strerror", None) or str(error) or fallback
    for secret in urls.secret_values(options):
        text = text.replace(secret, "***")
    text = text.encode(errors="backslashreplace").decode()  # a name may have bytes that are no text
    return " ".join(redact(text).split())
