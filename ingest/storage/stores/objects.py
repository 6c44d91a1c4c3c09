"""Object stores: S3 and the servers that speak its protocol, GCS and Azure."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http import HTTPStatus
from typing import Any, ClassVar

import fsspec.asyn

from ingest.common.errors import TicklakeWarning
from ingest.storage.stores.base import BLOCK_BYTES, Store
from ingest.storage.stores.retries import with_retries

_MOST_DELETED_AT_ONCE = 1000


class ObjectStore(Store):
    """A store whose objects appear whole, so that it needs no drafts. A path starts with its bucket."""

    is_object_store = True

    def overwrite(self, path: str, data: bytes) -> None:
        with self._naming_a_missing_bucket(path):
            super().overwrite(path, data)

    def write_new(self, path: str, data: bytes) -> bool:
        return self._put_if_absent(path, lambda mode: self.fs.pipe_file(path, data, mode=mode))

    def upload(self, local: str, path: str, force: bool) -> None:
        if force:
            with self._naming_a_missing_bucket(path):
                self.fs.put_file(local, path, mode="overwrite")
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
                with_retries(lambda: put("create"), _is_rival_put_under_way, path)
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
        except FileNotFoundError as error:
            bucket, _, _key = path.partition("/")
            if self.exists(bucket):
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

    def read(self, path: str) -> bytes:
        return b"".join(self.blocks(path))

    def blocks(self, path: str) -> Iterator[bytes]:
        """Stream an object from one request. An open file would ask for its size, and then for each block."""
        bucket, key, _version = self.fs.split_path(path)
        body = self.fs.call_s3("get_object", Bucket=bucket, Key=key, **self.fs.req_kw)["Body"]
        try:
            yield from iter(lambda: fsspec.asyn.sync(self.fs.loop, body.read, BLOCK_BYTES), b"")
        finally:
            self.fs.loop.call_soon_threadsafe(body.close)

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
