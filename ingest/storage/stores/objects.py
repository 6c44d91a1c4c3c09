"""Object stores: S3 and the servers that speak its protocol, GCS and Azure.

Each backend's library repeats a request that gets no answer, or a server's error. An answer that is cut off
on its way is asked for again here.
"""

import asyncio
import math
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from http import HTTPStatus
from typing import Any, ClassVar, TypeVar

import fsspec.asyn

from ingest.common.errors import TicklakeWarning
from ingest.storage.stores.base import BLOCK_BYTES, Info, Store
from ingest.storage.stores.retries import with_retries
from ingest.storage.stores.throttle import (
    MAX_WAIT_SECONDS,
    ServerBusyError,
    retry_after_seconds,
    throttle_for,
)

T = TypeVar("T")
_BUSY_STATUSES = {HTTPStatus.TOO_MANY_REQUESTS, HTTPStatus.SERVICE_UNAVAILABLE}
_MOST_DELETED_AT_ONCE = 1000
_RANGE_BYTES = 8 << 20
_COPY_POLL_SECONDS = 0.5
_LONGEST_COPY_SECONDS = 3600
_CHANGED = "it changed while it was being read; try again"


class ObjectStore(Store):
    """A store whose objects appear whole, so that it needs no drafts. A path starts with its bucket."""

    is_object_store = True

    def _request(self, path: str, call: Callable[..., T], *arguments: Any, **keywords: Any) -> T:
        """Make a call about a path. Repeat it if it is cut off. A busy server slows all threads."""
        bucket, _, _key = path.partition("/")
        throttle = throttle_for(self.url_of(bucket))

        def call_in_turn() -> T:
            return throttle.run(lambda: call(*arguments, **keywords), _requested_wait, path)

        return with_retries(call_in_turn, self._is_cut_off, path)

    def info(self, path: str) -> Info:
        return self._request(path, super().info, path)

    def entries(self, folder: str) -> list[Info]:
        return self._request(folder, super().entries, folder)

    def sizes(self, folder: str) -> dict[str, int]:
        self._clear_cache(folder)
        info_by_path = self._request(folder, self.fs.find, folder, detail=True)
        return {
            path[len(folder) :].lstrip("/"): info["size"]
            for path, info in info_by_path.items()
            if info["type"] != "directory"  # SeaweedFS keeps an emptied folder, which s3fs then finds
        }

    def read(self, path: str) -> bytes:
        return self._request(path, self.fs.cat_file, path)

    def read_range(self, path: str, start: int, end: int) -> bytes:
        return self._request(path, self.fs.cat_file, path, start=start, end=end)

    def blocks(self, path: str) -> Iterator[bytes]:
        """Yield an object a range at a time, each after a look that the object is still the same."""
        info = self.info(path)
        for start in range(0, info["size"], _RANGE_BYTES):
            block = self.read_range(path, start, min(start + _RANGE_BYTES, info["size"]))
            if _version_of(self.info(path)) != _version_of(info):
                raise OSError(_CHANGED)
            yield block

    def _is_cut_off(self, error: Exception) -> bool:
        """Tell whether an error means that an answer broke off or stalled."""
        import aiohttp  # every backend is built on it

        return isinstance(error, aiohttp.ClientPayloadError | aiohttp.ClientConnectionError | TimeoutError)

    def overwrite(self, path: str, data: bytes) -> None:
        with self._naming_a_missing_bucket(path):
            self._request(path, super().overwrite, path, data)

    def copy(self, path: str, to: str) -> None:
        self._request(path, super().copy, path, to)

    def delete(self, path: str) -> None:
        self._request(path, super().delete, path)

    def write_new(self, path: str, data: bytes) -> bool:
        return self._put_if_absent(path, lambda mode: self.fs.pipe_file(path, data, mode=mode))

    def upload(self, local: str, path: str, force: bool) -> None:
        if force:
            with self._naming_a_missing_bucket(path):
                self._request(path, self.fs.put_file, local, path, mode="overwrite")
            return
        try:
            is_atomic = self._put_if_absent(path, lambda mode: self.fs.put_file(local, path, mode=mode))
        except FileExistsError:
            # A request that is retried after a lost reply collides with its own first attempt.
            if self._has_same_bytes(path, local):
                return
            raise
        if not is_atomic:
            warnings.warn(
                f"the server has no conditional put, so {path} was written after a look that it is free",
                TicklakeWarning,
                stacklevel=2,
            )

    def _put_if_absent(self, path: str, put: Callable[[str], object]) -> bool:
        """Create an object with a conditional put. `put` sends it, given fsspec's `mode`.

        If the server has no conditional put, look first, then write, and return False.
        """
        try:
            with self._naming_a_missing_bucket(path):
                with_retries(lambda: self._request(path, put, "create"), _is_rival_put_under_way, path)
        except FileExistsError:
            raise
        except Exception as error:
            status = _http_status(error)
            if status == HTTPStatus.PRECONDITION_FAILED:
                raise FileExistsError(path) from error
            if status != HTTPStatus.NOT_IMPLEMENTED:
                raise
            if self.exists(path):
                raise FileExistsError(path) from error
            put("overwrite")
            return False
        return True

    def _has_same_bytes(self, path: str, local: str) -> bool:
        """Tell whether an object holds exactly what a local file does."""
        with open(local, "rb") as file:
            starts_alike = all(file.read(len(block)) == block for block in self.blocks(path))
            return starts_alike and not file.read(1)

    @contextmanager
    def _naming_a_missing_bucket(self, path: str) -> Iterator[None]:
        """Say so if a write fails for lack of its bucket. A write makes folders, but never a bucket."""
        try:
            yield
        except Exception as error:
            is_missing = isinstance(error, FileNotFoundError) or _http_status(error) == HTTPStatus.NOT_FOUND
            bucket, _, _key = path.partition("/")
            if not is_missing or self.exists(bucket):
                raise
            raise OSError(f"the bucket {bucket!r} does not exist; create it first") from error


class S3(ObjectStore):
    """The store for `s3://`, through s3fs."""

    extra = "s3"
    deletes_in_bulk = True
    default_options: ClassVar[dict[str, Any]] = {
        "use_listings_cache": False,
        "fixed_upload_size": True,  # R2 needs an upload's parts to be of one size
    }

    def __init__(self, fs: fsspec.AbstractFileSystem) -> None:
        super().__init__(fs)
        self._retry_after = _S3RetryAfter()

    @property
    def fs(self) -> fsspec.AbstractFileSystem:
        fs = super().fs
        self._retry_after.attach_once(fs)
        return fs

    def _request(self, path: str, call: Callable[..., T], *arguments: Any, **keywords: Any) -> T:
        """Make a call once. s3fs already repeats one that is cut off, or that is told to slow down."""
        return call(*arguments, **keywords)

    def read(self, path: str) -> bytes:
        return b"".join(self.blocks(path))

    def blocks(self, path: str) -> Iterator[bytes]:
        """Stream an object from one request. An open file would ask for its size, and then for each block."""
        with closing(_S3Download(self.fs, path)) as download:
            yield from iter(download.read_block, b"")

    def copy(self, path: str, to: str) -> None:
        """Copy an object in one request. s3fs would first ask for its size, which matters only past 5 GB."""
        bucket, key, _version = self.fs.split_path(path)
        new_bucket, new_key, _version = self.fs.split_path(to)
        try:
            source = {"Bucket": bucket, "Key": key}
            self.fs.call_s3("copy_object", Bucket=new_bucket, Key=new_key, CopySource=source)
        except OSError as error:
            if _http_status(error) != HTTPStatus.BAD_REQUEST:
                raise
            super().copy(path, to)

    def delete_all(self, paths: list[str]) -> None:
        for start in range(0, len(paths), _MOST_DELETED_AT_ONCE):
            locations = [self.fs.split_path(path) for path in paths[start : start + _MOST_DELETED_AT_ONCE]]
            objects = [{"Key": key} for _bucket, key, _version in locations]
            request = {"Bucket": locations[0][0], "Delete": {"Objects": objects, "Quiet": True}}
            try:
                has_failed = bool(self.fs.call_s3("delete_objects", **request).get("Errors"))
            except OSError:  # Some servers lack this request, or want another checksum with it.
                has_failed = True
            if has_failed:
                super().delete_all(paths[start : start + _MOST_DELETED_AT_ONCE])

    def remove_folder(self, path: str) -> None:
        """Remove an emptied draft folder, which a server with real folders, such as SeaweedFS, would keep.

        Any other folder is left to the server, since another writer may be about to fill it.
        """
        if "/.ticklake-" in path and self.exists(path) and not self.sizes(path):
            bucket, key, _version = self.fs.split_path(path)
            self.fs.call_s3("delete_object", Bucket=bucket, Key=f"{key}/")


class _S3RetryAfter:
    """Holds back all requests of an S3 client, botocore's retries too, as long as `Retry-After` says."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._is_attached = False
        self._ends_at = -math.inf

    def attach_once(self, fs: fsspec.AbstractFileSystem) -> None:
        """Start to watch a file system's requests. This makes its client, so it waits for the first use."""
        with self._lock:
            if not self._is_attached:
                fs.s3.meta.events.register("before-send.s3", self._wait)
                fs.s3.meta.events.register("response-received.s3", self._note_answer)
                self._is_attached = True

    def _note_answer(self, response_dict: dict[str, Any] | None, **_event: Any) -> None:
        if response_dict and response_dict["status_code"] in _BUSY_STATUSES:
            wait = retry_after_seconds(response_dict["headers"])
            self._ends_at = max(self._ends_at, time.monotonic() + wait)

    async def _wait(self, **_event: Any) -> None:
        while time.monotonic() < self._ends_at:
            wait = self._ends_at - time.monotonic()
            if wait > MAX_WAIT_SECONDS:
                raise ServerBusyError(f"the server is busy, and asks for a wait of {wait:.0f} s")
            await asyncio.sleep(wait)


class _S3Download:
    """Reads one version of an object from start to end. If the answer is cut off, it asks for the rest."""

    def __init__(self, fs: fsspec.AbstractFileSystem, path: str) -> None:
        self._fs = fs
        self._path = path
        self._position = 0
        self._size: int | None = None
        self._etag: str | None = None
        self._body: Any = None

    def read_block(self) -> bytes:
        """Return the next bytes, or none at the end. Each block has its own retries."""
        return with_retries(self._read_once, lambda error: isinstance(error, _CutOffError), self._path)

    def close(self) -> None:
        """Give up the answer that is being read."""
        if self._body is not None:
            self._fs.loop.call_soon_threadsafe(self._body.close)
            self._body = None

    def _read_once(self) -> bytes:
        import aiohttp
        from botocore.exceptions import HTTPClientError, IncompleteReadError

        if self._body is None:
            if self._position == self._size:
                return b""
            self._request_the_rest()
        try:
            block = fsspec.asyn.sync(self._fs.loop, self._body.read, BLOCK_BYTES)
        except (aiohttp.ClientError, HTTPClientError, IncompleteReadError, OSError) as error:
            self.close()
            raise _CutOffError(f"the connection was lost after {self._position:,} bytes") from error
        self._position += len(block)
        return block

    def _request_the_rest(self) -> None:
        bucket, key, _version = self._fs.split_path(self._path)
        request = {"Bucket": bucket, "Key": key, **self._fs.req_kw}
        if self._position:
            request["Range"] = f"bytes={self._position}-"
        try:
            answer = self._fs.call_s3("get_object", **request)
        except OSError as error:
            if _http_status(error) == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                raise OSError(_CHANGED) from error
            raise
        self._body = answer["Body"]
        # The ETags are compared here, since not every server honours If-Match.
        if not self._position:
            self._size = answer.get("ContentLength")
            self._etag = answer.get("ETag")
        elif not self._etag or not answer.get("ContentRange", "").startswith(f"bytes {self._position}-"):
            raise OSError("the connection was lost, and the server cannot resume a download; try again")
        elif answer.get("ETag") != self._etag:
            raise OSError(_CHANGED)


class _CutOffError(ConnectionError):
    """An answer began, and then broke off or stalled."""


class Gcs(ObjectStore):
    """The store for `gs://`, through gcsfs."""

    extra = "gcs"
    # gcsfs would wait for ever. These seconds are for a whole request, which may upload 50 MB.
    default_options: ClassVar[dict[str, Any]] = {"requests_timeout": 300}


class Azure(ObjectStore):
    """The store for `abfs://` and `az://`, through adlfs."""

    extra = "azure"

    def sizes(self, folder: str) -> dict[str, int]:
        info = self.info(folder)
        if info["type"] != "directory":  # adlfs would find only its name, without the details
            return {"": info["size"]}
        return super().sizes(folder)

    def copy(self, path: str, to: str) -> None:
        """Copy a blob, and wait until that is done. Azure may go on copying after it has answered."""
        super().copy(path, to)
        container, name, _version = self.fs.split_path(to)
        blob = self.fs.service_client.get_blob_client(container, name)
        deadline = time.monotonic() + _LONGEST_COPY_SECONDS
        while True:
            status = fsspec.asyn.sync(self.fs.loop, blob.get_blob_properties).copy.status
            if status in (None, "success"):
                return
            if status != "pending" or time.monotonic() > deadline:
                raise OSError(f"it was not copied to {to}: the server gives the copy's status as {status}")
            time.sleep(_COPY_POLL_SECONDS)

    def _is_cut_off(self, error: Exception) -> bool:
        from azure.core.exceptions import AzureError

        if isinstance(error, AzureError):  # it wraps aiohttp's error
            cause = error.inner_exception
            return isinstance(cause, Exception) and self._is_cut_off(cause)
        return super()._is_cut_off(error)


def _version_of(info: Info) -> tuple[object, ...]:
    """Return what tells one version of an object from the next, on Azure and GCS."""
    return info["size"], info.get("etag"), info.get("generation")


def _requested_wait(error: Exception) -> float | None:
    """Return the seconds for which a busy Azure or GCS asks to be left alone, or None for another error."""
    if _http_status(error) not in _BUSY_STATUSES:
        return None
    response = getattr(error, "response", None)  # gcsfs keeps none
    return retry_after_seconds(getattr(response, "headers", {}))


def _is_rival_put_under_way(error: Exception) -> bool:
    return _http_status(error) == HTTPStatus.CONFLICT


def _http_status(error: BaseException | None) -> int | None:
    """Return the HTTP status behind an error or its causes, if there is one.

    The error's class would not do: s3fs chooses it by the reply's body, in which servers differ.
    """
    while error is not None:
        response = getattr(error, "response", None)
        if isinstance(response, dict):  # botocore
            return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
        status = getattr(error, "status_code", None) or getattr(error, "code", None)  # Azure, GCS
        if isinstance(status, int):
            return status
        error = error.__cause__
    return None
