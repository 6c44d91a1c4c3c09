"""Send one version of a lake to workers by its number. Each of them reads the catalog for itself."""

import secrets
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache

import xxhash

from ingest.common.errors import LakeError
from ingest.common.resources import Resources
from ingest.formats import TABLES
from ingest.lake.catalog.snapshot import Snapshot
from ingest.lake.handle import LakeCache, LakeHandle, LakeVersion, require_lake_id
from ingest.storage.location import Location

_KEPT_LAKES = 2
_OPENING = threading.Lock()
"""It keeps a worker's threads from all reading the same catalog at once."""


@dataclass(frozen=True)
class VersionReference:
    """All that another process needs to read one version of a lake, with the same options and limits."""

    root: Location
    is_companion: Callable[[str], bool]
    verify: bool | None
    resources: Resources
    lake_id: str | None
    number: int
    files_hash: str
    """It tells the version from another with its number, as in a lake that was put back from a backup."""
    token: str
    """It is the same in all copies of this reference, which so share what their process has read."""

    @classmethod
    def of(cls, lake: LakeHandle) -> "VersionReference":
        version = lake.version_to_read()
        return cls(
            root=lake.root,
            is_companion=lake.is_companion,
            verify=lake.verify,
            resources=lake.resources,
            lake_id=version.lake_id,
            number=version.snapshot.version,
            files_hash=_hash_of_files(version.snapshot),
            token=secrets.token_hex(16),
        )

    @contextmanager
    def opened(self) -> Iterator[LakeHandle]:
        """Yield a handle that reads this version, or raise LakeError if it is no longer there."""
        try:
            with _OPENING:
                lake = self._open()
            yield lake
        except LakeError as error:
            # Its subclasses take other arguments than their message, so they would not survive pickling.
            raise LakeError(str(error)) from None

    def _open(self) -> LakeHandle:
        kept = _kept_lake(self.token)
        lake = LakeHandle(
            self.root, TABLES, self.is_companion, self.number, self.verify, self.resources, cache=kept.cache
        )
        try:
            version = lake.version_to_read()
        except LakeError:
            self._require_same_lake()
            raise
        if version is not kept.confirmed_version:
            self._require_same_lake()
            if _hash_of_files(version.snapshot) != self.files_hash:
                raise LakeError(
                    f"version {self.number} of {self.root} no longer has the files that it had: "
                    "it has expired, or the lake has been made again"
                )
            kept.confirmed_version = version
        return replace(lake, pinned=replace(version, may_be_superseded=True))

    def _require_same_lake(self) -> None:
        try:
            require_lake_id(self.root, self.lake_id)
        except LakeError as error:
            raise LakeError(f"{error}, or a worker finds something else at that path") from None


@dataclass
class _KeptLake:
    cache: LakeCache
    confirmed_version: LakeVersion | None = None


@lru_cache(_KEPT_LAKES)
def _kept_lake(token: str) -> _KeptLake:
    return _KeptLake(LakeCache())


def _hash_of_files(snapshot: Snapshot) -> str:
    return xxhash.xxh3_64_hexdigest("\n".join(sorted(snapshot.files["path"].to_pylist())).encode())
