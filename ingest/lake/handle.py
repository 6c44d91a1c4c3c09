"""A lake as the jobs and queries are handed it, and one version of it to read."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from ingest.common.errors import LakeError, UsageError
from ingest.common.resources import Resources
from ingest.common.tables import StoredTable
from ingest.lake import paths
from ingest.lake.catalog.catalog import Catalog
from ingest.lake.catalog.log import LogFile
from ingest.lake.catalog.settings import LakeSettings
from ingest.lake.catalog.snapshot import Snapshot
from ingest.lake.catalog.versions import VersionName, resolve_version
from ingest.lake.errors import DamagedCatalogError
from ingest.lake.files.decoded_files import DecodedFiles
from ingest.storage.location import Location

T = TypeVar("T")


@dataclass(frozen=True)
class LakeVersion:
    """One version of one lake. Whatever is read through it is of that version, or fails."""

    root: Location
    lake_id: str | None
    snapshot: Snapshot
    warnings: tuple[str, ...] = ()
    """Why what the catalog says may not be all."""
    may_be_superseded: bool = False
    """Whether any of its files may have been retired since the catalog was read."""

    def require_same_lake(self) -> None:
        """Fail if the lake has been deleted, or another has been made in its place."""
        require_lake_id(self.root, self.lake_id)


def require_lake_id(root: Location, lake_id: str | None) -> None:
    """Fail unless the lake with this id is at a path. A lake of an older format version has no id."""
    if lake_id is None:
        return
    for path in (paths.SETTINGS, paths.SETTINGS_COPY):
        try:
            settings = LakeSettings.read(root, path)
        except DamagedCatalogError:
            continue
        if settings is not None and settings.lake_id == lake_id:
            return
    raise LakeError(f"the lake at {root} has been deleted, or made again, since this was asked of it")


class _CachedVersion(NamedTuple):
    as_of: VersionName | None
    version: LakeVersion
    watched_paths: list[str]
    details: list[object]


class LakeCache:
    """What a lake keeps between calls. It needs no lock: at worst two threads make the same thing."""

    def __init__(self) -> None:
        self._version: _CachedVersion | None = None
        self._per_process: dict[tuple[int, object], Any] = {}
        self.verified_files: set[str] = set()
        """The paths of data files that have passed their checksums."""

    @property
    def decoded_files(self) -> DecodedFiles:
        """A forked process starts with none, since it may have inherited their lock while that was held."""
        return self.for_this_process(DecodedFiles, DecodedFiles)

    def for_this_process(self, key: object, make: Callable[[], T]) -> T:
        """Return a kept thing, such as a database engine. A forked process makes its own."""
        process_key = os.getpid(), key
        if process_key not in self._per_process:
            self._per_process.setdefault(process_key, make())
        return self._per_process[process_key]

    def cached_version(self, root: Location, as_of: VersionName | None) -> LakeVersion | None:
        """Return the version that was read last, if nothing has happened to the catalog since."""
        cached = self._version
        if cached and cached.as_of == as_of and cached.details == _details(root, cached.watched_paths):
            return cached.version
        return None

    def keep_version(self, catalog: Catalog, as_of: VersionName | None, version: LakeVersion) -> None:
        # These change with a new commit, and when the catalog is lost, damaged at its end, or swapped.
        number = catalog.state.number
        watched = [LogFile(number + 1, "commit").path(), LogFile(number, "commit").path()]
        if catalog.root.is_local:
            watched += [paths.SETTINGS, paths.LOG, paths.LOG_COPY]
        details = _details(catalog.root, watched)
        has_next_commit, has_last_commit = (detail is not None for detail in details[:2])
        is_settled = has_last_commit and not has_next_commit and not catalog.warnings
        self._version = _CachedVersion(as_of, version, watched, details) if is_settled else None


def _details(root: Location, watched_paths: list[str]) -> list[object]:
    return [(root / path).info() for path in watched_paths]


@dataclass(frozen=True)
class LakeHandle:
    root: Location
    tables: Mapping[str, StoredTable]
    is_companion: Callable[[str], bool]
    """Tells whether a file with this lower-case name is needed to read the inputs near it, as a master is."""
    as_of: VersionName | None = None
    verify: bool | None = None
    """Whether queries verify their files. With None they do if that is quick."""
    resources: Resources = field(default_factory=Resources)
    pinned: LakeVersion | None = None
    """The version to read, whatever has been committed since."""
    cache: LakeCache = field(default_factory=LakeCache, compare=False, repr=False)

    def open_catalog(self, needs_history: bool = True) -> Catalog:
        """Read the catalog as it is now, whatever version the handle stands for."""
        catalog = Catalog(self.root, needs_history=needs_history)
        catalog.require_lake(self.tables)
        return catalog

    def version_to_read(self) -> LakeVersion:
        version = self.pinned or self.cache.cached_version(self.root, self.as_of)
        if version is None:
            catalog = self.open_catalog(needs_history=self.as_of is not None)
            version = self.version_in(catalog)
            self.cache.keep_version(catalog, self.as_of, version)
        return version

    def version_in(self, catalog: Catalog) -> LakeVersion:
        """Return the version that this handle stands for, from a catalog that is open."""
        snapshot = catalog.snapshot
        if self.as_of is not None:
            snapshot = Snapshot(catalog.state, resolve_version(catalog, self.as_of))
        lake_id = catalog.settings.lake_id if catalog.settings else None
        return LakeVersion(self.root, lake_id, snapshot, tuple(catalog.warnings))

    def require_writable(self) -> None:
        if self.as_of is not None:
            raise UsageError(f"a lake opened as of {self.as_of} can only be read; open it without `as_of`")
