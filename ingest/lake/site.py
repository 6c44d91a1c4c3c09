"""A lake as the jobs are handed it: where it is, which tables it may have, and which version is meant."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from ingest.common.errors import UsageError
from ingest.common.tables import StoredTable
from ingest.lake import versions
from ingest.lake.catalog import Catalog
from ingest.lake.keeper import Keeper
from ingest.storage.location import Location


@dataclass(frozen=True)
class Site:
    root: Location
    tables: Mapping[str, StoredTable]
    is_companion: Callable[[str], bool]
    """Whether a file with this lower-case name is needed to read the inputs near it, as a master is."""
    as_of: versions.Version | None = None
    keeper: Keeper = field(default_factory=Keeper, compare=False, repr=False)

    def latest(self) -> Catalog:
        catalog = Catalog(self.root)
        catalog.require(self.tables)
        return catalog

    def to_read(self) -> Catalog:
        """It is shared with other calls and threads, so it must not be changed."""
        return self.keeper.catalog(self.as_of, self._opened_as_of)

    def _opened_as_of(self) -> Catalog:
        catalog = self.latest()
        if self.as_of is not None:
            catalog.snapshot = versions.snapshot_at(catalog, versions.resolve(catalog, self.as_of))
        return catalog

    def to_change(self) -> "Site":
        if self.as_of is not None:
            raise UsageError(f"a lake opened as of {self.as_of} can only be read; open it without `as_of`")
        return self
