"""A path on any fsspec file system, with the durable and atomic operations that the promises need."""

import errno
import os
import posixpath
import re
import secrets
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, BinaryIO, TypeVar
from urllib.parse import quote, unquote, urlsplit

import fsspec
import xxhash
from fsspec.implementations.local import LocalFileSystem, make_path_posix

from ingest.common.errors import StorageError, UsageError

T = TypeVar("T")
PathLike = str | os.PathLike[str]
StorageOptions = Mapping[str, Any]

_URL = re.compile(r"(?:[\w+.-]+::)*([A-Za-z][\w+.-]+)://")
_USER_INFO = re.compile(r"(?<=://)[^/\s]*@")
_WEB_QUERY = re.compile(r"(https?://[^\s?]*)\?([^\s'\"]*)")
_SECRET_OPTION = re.compile(r"key|secret|token|password|credential|auth", re.IGNORECASE)
_NO_HARD_LINKS = {errno.EPERM, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS, errno.EINVAL, errno.EXDEV}
_USUAL_PORTS = {"ftp": 21, "sftp": 22, "ssh": 22, "smb": 445}
# An object store buffers this much of each open file. S3 allows 10,000 parts, so files of 80 GB.
_BLOCK_BYTES = 8 << 20


def is_url(text: PathLike) -> bool:
    return isinstance(text, str) and _URL.match(text) is not None


def redact(text: str) -> str:
    """Take passwords out of the URLs in `text`. A web query may hold a signature, so it becomes a hash."""
    text = _USER_INFO.sub("", text)
    return _WEB_QUERY.sub(lambda url: f"{url[1]}#{xxhash.xxh3_64_hexdigest(url[2].encode())}", text)


def _local_sizes(folder: str, above: str = "") -> Iterator[tuple[str, int]]:
    """fsspec passes over a folder that it cannot list, whose files would then look missing."""
    with suppress(FileNotFoundError), os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir(follow_symlinks=False):
                yield from _local_sizes(entry.path, f"{above}{entry.name}/")
            else:
                with suppress(FileNotFoundError):
                    yield above + entry.name, entry.stat().st_size


def _secrets(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif isinstance(value, str) and len(value) > 3 and _SECRET_OPTION.search(name):
            yield value


@dataclass(frozen=True, slots=True)
class Location:
    """A path that is never taken for a glob.

    Methods raise FileNotFoundError or FileExistsError for those two cases, and StorageError for all else.
    """

    fs: fsspec.AbstractFileSystem
    path: str

    @classmethod
    def of(cls, url: PathLike, options: StorageOptions | None = None) -> "Location":
        text = os.fspath(url)
        scheme = _URL.match(text) if is_url(url) else None
        if scheme is None or scheme[1] == "file":
            if scheme and not os.path.exists(text := LocalFileSystem._strip_protocol(text)):
                text = unquote(text, errors="surrogateescape")
            return cls(LocalFileSystem(), make_path_posix(os.path.abspath(os.path.expanduser(text))))
        options = dict(options or {})
        if scheme[1] in ("s3", "s3a"):
            if re.match(r"\w+://[^/]*[:@]", text):
                raise UsageError("an S3 URL cannot hold credentials: use AWS_* variables or storage options")
            # Other writers change the lake, so a remembered listing would be wrong.
            options["use_listings_cache"] = False
        try:
            fs, path = fsspec.core.url_to_fs(text, **options)
        except ImportError as error:
            advice = "install ticklake's `s3` extra, or s3fs" if scheme[1] == "s3" else error
            raise StorageError(f"{redact(text)}: {advice}") from error
        except Exception as error:
            raise StorageError(redact(f"{text}: {error}")) from error
        return cls(fs, path.rstrip("/") or path)

    @classmethod
    def of_uri(cls, uri: str) -> "Location":
        """The reverse of `uri`, for a local file."""
        host, _, path = unquote(uri.removeprefix("file://"), errors="surrogateescape").partition("/")
        has_drive = os.name == "nt" and path[1:2] == ":"
        return cls(LocalFileSystem(), f"//{host}/{path}" if host else path if has_drive else f"/{path}")

    @staticmethod
    def plain_uri(url: str) -> str:
        """What `uri` would be for a URL, without asking its server."""
        parts = urlsplit(redact(url))
        server = parts.netloc.lower().removesuffix(f":{_USUAL_PORTS.get(parts.scheme)}")
        return parts._replace(
            scheme={"s3a": "s3", "ssh": "sftp"}.get(parts.scheme, parts.scheme), netloc=server
        ).geturl()

    def on_the_same_server(self, uri: str) -> "Location | None":
        """The place that a URI names, if it is reached in the same way as this one."""
        if urlsplit(uri)[:2] != urlsplit(self.uri)[:2] or "#" in uri:  # a query's signature is not kept
            return None
        return Location(self.fs, self.fs._strip_protocol(uri))

    def __truediv__(self, relative: str) -> "Location":
        return Location(self.fs, f"{self.path.rstrip('/')}/{relative}")

    def __str__(self) -> str:
        return self.path if self.is_local else self.uri

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def is_object_store(self) -> bool:
        """Where an object appears whole, and can be created only if absent."""
        return bool({"s3", "gs", "abfs"} & set(self.fs.protocol))

    @property
    def name(self) -> str:
        return posixpath.basename(self.path)

    @property
    def parent(self) -> "Location":
        return Location(self.fs, posixpath.dirname(self.path))

    @property
    def uri(self) -> str:
        """An absolute URL with no credential in it."""
        if self.is_local:
            is_shared = self.path.startswith("//")  # a UNC path, which starts with its host
            return f"file://{'' if is_shared else '/'}" + quote(os.fsencode(self.path.lstrip("/")), safe="/:")
        scheme, _, rest = redact(self.fs.unstrip_protocol(self.path)).partition("://")
        return f"{scheme}://{self._server}{rest}"

    @property
    def _server(self) -> str:
        """The host and port, where the file system keeps them out of its paths."""
        options = self.fs.storage_options
        if not (host := options.get("host")):
            return ""
        port = options.get("port")
        is_usual = port is None or port == _USUAL_PORTS.get(self.fs.unstrip_protocol("").partition(":")[0])
        return (f"[{host}]" if ":" in host else host).lower() + ("" if is_usual else f":{port}")

    def as_first_spelled(self, uri: str) -> str:
        """A URI on this file system as lake format version 1 had it: with no place for a host."""
        if self.is_local:
            return uri if uri.startswith("file:///") else uri.replace("file://", "file:///", 1)
        return uri.replace(f"://{self._server}", "://", 1)

    def cause(self, error: BaseException) -> str:
        """What went wrong, on one line and with no credential."""
        text = getattr(error, "strerror", None) or str(error) or type(error).__name__
        for secret in _secrets(self.fs.storage_options):
            text = text.replace(secret, "***")
        return " ".join(redact(text).split())

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Name this path in whatever the file system raises; backends have error classes of their own."""
        try:
            yield
        except (FileNotFoundError, FileExistsError, StorageError):
            raise
        except Exception as error:
            raise StorageError(f"{self}: {self.cause(error)}") from error

    def info(self) -> dict[str, Any] | None:
        with suppress(FileNotFoundError), self.guard(), suppress(NotADirectoryError):
            return self.fs.info(self.path)
        return None

    def fresh_info(self) -> dict[str, Any] | None:
        """With nothing remembered. For a local file, `touched` is when its inode last changed."""
        if not self.is_local:
            self.fs.invalidate_cache(self.parent.path)
            return self.info()
        with suppress(FileNotFoundError), self.guard():
            found = os.stat(self.path)
            return {
                "size": found.st_size,
                "mtime": found.st_mtime,
                "touched": (found.st_ino, found.st_ctime_ns),
            }
        return None

    def names(self) -> list[str]:
        """What is directly in this folder; nothing if there is no such folder."""
        with suppress(FileNotFoundError), self.guard():
            paths = [path.rstrip("/") for path in self.fs.ls(self.path, detail=False)]
            return [posixpath.basename(path) for path in paths if path != self.path]
        return []

    def sizes(self) -> dict[str, int]:
        """The size of every file below this folder, by relative path."""
        with self.guard():
            if self.is_local:
                with suppress(NotADirectoryError):
                    return dict(_local_sizes(self.path))
                return {}
            found = self.fs.find(self.path, detail=True)
        return {path[len(self.path) :].lstrip("/"): info["size"] for path, info in found.items()}

    def read(self) -> bytes:
        with self.guard():
            if self.is_local:
                with open(self.path, "rb", buffering=0) as file:
                    return file.read()
            return self.fs.cat_file(self.path)

    def read_range(self, start: int, end: int) -> bytes:
        with self.guard():
            return self.fs.cat_file(self.path, start=start, end=end)

    def blocks(self) -> Iterator[bytes]:
        """All of a file, in as few requests as its file system allows."""
        with self.guard():
            if "s3" in self.fs.protocol:  # whose files would ask for their size, and then for each block
                bucket, key, _ = self.fs.split_path(self.path)
                body = self.fs.call_s3("get_object", Bucket=bucket, Key=key, **self.fs.req_kw)["Body"]
                try:
                    yield from iter(lambda: fsspec.asyn.sync(self.fs.loop, body.read, 1 << 20), b"")
                finally:
                    self.fs.loop.call_soon_threadsafe(body.close)
            else:
                with self.open() as stream:
                    yield from iter(lambda: stream.read(1 << 20), b"")

    def open(self) -> BinaryIO:
        with self.guard():
            if self.is_local:
                return self.fs.open(self.path, "rb")
            return self.fs.open(self.path, "rb", block_size=_BLOCK_BYTES)

    def create(self) -> BinaryIO:
        """Open for writing, making the folders on the way. End with `finish`."""
        if self.is_local:
            return self._into_its_folder(lambda: self.fs.open(self.path, "wb"))
        with self.guard():
            return self.fs.open(self.path, "wb", block_size=_BLOCK_BYTES)

    def finish(self, file: BinaryIO) -> None:
        """Close a file from `create`, with its bytes on disk."""
        with self.guard(), file:
            if self.is_local:
                file.flush()
                os.fsync(file.fileno())

    def write(self, data: bytes) -> None:
        with self.guard(), self.create() as file:
            file.write(data)
            self.finish(file)

    def sync(self) -> None:
        """Put a local file's bytes, or a local folder's entries, on disk."""
        if not self.is_local or (os.name == "nt" and os.path.isdir(self.path)):
            return
        with self.guard():
            handle = os.open(self.path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
            try:
                os.fsync(handle)
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some network mounts cannot
                    raise
            finally:
                os.close(handle)

    def delete(self) -> None:
        with suppress(FileNotFoundError), self.guard():
            self.fs.rm_file(self.path)

    def overwrite(self, data: bytes) -> None:
        """So that a reader sees the old bytes or the new."""
        if not self.is_local:
            with self.guard():
                self.fs.pipe_file(self.path, data)
            return
        draft = self.draft()
        try:
            draft.write(data)
            draft.move_to(self)
        finally:
            draft.delete()
        self.parent.sync()

    def _into_its_folder(self, make: Callable[[], T], source: "Location | None" = None) -> T:
        """Another writer may remove an empty folder between our making it and our using it."""
        for _ in range(8):
            with suppress(FileNotFoundError, FileExistsError), self.guard():
                self.fs.makedirs(self.parent.path, exist_ok=True)
                return make()
            if source and source.info() is None:
                raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), source.path)
        raise StorageError(f"{self}: its folder cannot be made")

    def copy_to(self, other: "Location") -> None:
        """Within one file system, of a file that is never changed: a hard link will do."""

        def link_or_copy() -> None:
            if not other.link_from(self):
                shutil.copyfile(self.path, other.path)
                other.sync()

        if self.is_local:
            other._into_its_folder(link_or_copy, self)
        else:
            with self.guard():
                self.fs.cp_file(self.path, other.path)

    def move_to(self, other: "Location") -> None:
        """Within one file system. If it is cut off, the file is at one of the two places, or at both."""
        if self.is_local and other._into_its_folder(lambda: self._renamed(other), self):
            return
        if self.is_local:  # what a move that was cut off left there
            other.delete()
        self.copy_to(other)
        other.parent.sync()
        self.delete()

    def _renamed(self, other: "Location") -> bool:
        try:
            os.replace(self.path, other.path)
        except OSError as error:
            if error.errno != errno.EXDEV:  # a table's folder may be a link to another disk
                raise
            return False
        return True

    def draft(self) -> "Location":
        """A hidden, unused name beside this one."""
        return self.parent / f".ticklake-{secrets.token_hex(8)}.tmp"

    def link_from(self, draft: "Location") -> bool:
        """Give a local draft this name too, only if it is free. False where there are no hard links."""
        with self.guard():
            try:
                os.link(draft.path, self.path)
            except OSError as error:
                if error.errno not in _NO_HARD_LINKS:
                    raise
                return False
        return True

    def write_new(self, data: bytes) -> bool:
        """Create the file, whole, or raise FileExistsError. False if that could not be done in one step."""
        if not self.is_local:
            with self.guard():
                self.fs.pipe_file(self.path, data, mode="create")
            return self.is_object_store
        draft = self.draft()
        try:
            draft.write(data)
            if not (atomic := self.link_from(draft)):
                with self.guard(), self.fs.open(self.path, "xb") as file:
                    file.write(data)
                    self.finish(file)
        finally:
            draft.delete()
        self.parent.sync()
        return atomic
