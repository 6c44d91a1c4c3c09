"""A lake's data files for DuckDB, which would ask a server about each again and again, and would not find
one that has been retired since it was listed."""

import datetime as dt
import re
from typing import Any

from fsspec.spec import AbstractBufferedFile, AbstractFileSystem

from ingest.lake import paths
from ingest.storage.location import Location

PROTOCOL = "ticklake"


def url(path: str, size: int) -> str:
    """With the size from the catalog, so that no request is needed for it."""
    return f"{PROTOCOL}://{size}/{path}"


class LakeFiles(AbstractFileSystem):  # type: ignore[misc]
    """Each read is one request for just those bytes. DuckDB itself gathers them into whole column chunks."""

    protocol = PROTOCOL

    def __init__(self, root: Location, **options: Any) -> None:
        super().__init__(**options)
        self.root = root

    def info(self, path: str, **options: Any) -> dict[str, Any]:
        if not (found := re.match(r"(\d+)/", name := self._strip_protocol(path))):
            raise FileNotFoundError(path)
        return {"name": name, "size": int(found[1]), "type": "file"}

    def modified(self, path: str) -> dt.datetime:
        return dt.datetime.fromtimestamp(0, dt.UTC)  # data files never change

    def _open(self, path: str, mode: str = "rb", **options: Any) -> AbstractBufferedFile:
        return _File(self, path, cache_type="none", size=self.info(path)["size"])


class _File(AbstractBufferedFile):  # type: ignore[misc]
    def _fetch_range(self, start: int, end: int) -> bytes:
        path, end = self.path.partition("/")[2], min(end, self.size)
        try:
            return (self.fs.root / path).read_range(start, end)
        except FileNotFoundError:
            return (self.fs.root / paths.shelved(path, "retired")).read_range(start, end)
