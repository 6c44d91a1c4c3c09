"""Object stores: S3 and the servers that speak its protocol, GCS and Azure."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import fsspec.asyn

from ingest.common.errors import TicklakeWarning
from ingest.storage.stores.base import BLOCK_BYTES, Store, retrying


def _status(error: BaseException | None) -> int | None:
    """The HTTP status behind an error. Servers differ in the body, by which s3fs goes."""
    while error is not None:
        if isinstance(response := getattr(error, "response", None), dict):
            return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
        if isinstance(status := getattr(error, "status_code", None) or getattr(error, "code", None), int):
            return status
        error = error.__cause__
    return None


class ObjectStore(Store):
    is_object_store = True

    @contextmanager
    def _in_its_bucket(self, path: str) -> Iterator[None]:
        """A write makes the folders that it needs, but not the bucket."""
        try:
            yield
        except FileNotFoundError as error:
            if self.exists(bucket := path.partition("/")[0]):
                raise
            raise OSError(f"the bucket {bucket!r} does not exist; create it first") from error

    def overwrite(self, path: str, data: bytes) -> None:
        with self._in_its_bucket(path):
            super().overwrite(path, data)

    def write_new(self, path: str, data: bytes) -> bool:
        return self._if_absent(path, lambda mode: self.fs.pipe_file(path, data, mode=mode))

    def upload(self, local: str, path: str, force: bool) -> None:
        if force:
            with self._in_its_bucket(path):
                self.fs.put_file(local, path, mode="overwrite")
            return
        try:
            if not self._if_absent(path, lambda mode: self.fs.put_file(local, path, mode=mode)):
                text = (
                    f"the server has no conditional put, so {path} was written after a look that it is free"
                )
                warnings.warn(text, TicklakeWarning, stacklevel=2)
        except FileExistsError:  # a request that is retried after a lost reply collides with its first try
            with open(local, "rb") as own:
                if any(own.read(len(block)) != block for block in self.blocks(path)) or own.read(1):
                    raise

    def _if_absent(self, path: str, put: Callable[[str], object]) -> bool:
        try:
            with self._in_its_bucket(path):
                retrying(lambda: put("create"), lambda error: _status(error) == 409)  # a rival's is under way
        except FileExistsError:
            raise
        except Exception as error:
            if _status(error) == 412 or (_status(error) == 501 and self.exists(path)):
                raise FileExistsError(path) from error
            if _status(error) != 501:
                raise
            put("overwrite")
            return False
        return True


class S3(ObjectStore):
    extra = "s3"
    options: ClassVar[dict[str, Any]] = {
        "use_listings_cache": False,
        "fixed_upload_size": True,
    }  # as R2 needs

    def read(self, path: str) -> bytes:
        return b"".join(self.blocks(path))

    def blocks(self, path: str) -> Iterator[bytes]:
        """An open file would ask for its size, and then for each block."""
        bucket, key, _ = self.fs.split_path(path)
        body = self.fs.call_s3("get_object", Bucket=bucket, Key=key, **self.fs.req_kw)["Body"]
        try:
            yield from iter(lambda: fsspec.asyn.sync(self.fs.loop, body.read, BLOCK_BYTES), b"")
        finally:
            self.fs.loop.call_soon_threadsafe(body.close)
