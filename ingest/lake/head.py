"""A note, outside the catalog, of how far the catalog had got. It tells when commits have been lost."""

import json
from contextlib import suppress
from dataclasses import dataclass, field

from ingest.common.errors import StorageError
from ingest.lake import paths
from ingest.lake.log import sealed, unsealed_json
from ingest.storage.location import Location


@dataclass(frozen=True)
class Head:
    commit: int = 0
    bar_period: paths.Grain | None = None
    tags: dict[str, int] = field(default_factory=dict)

    @classmethod
    def read(cls, root: Location) -> "Head":
        """One that is missing, or is just being written, says nothing."""
        with suppress(FileNotFoundError):
            return cls(**unsealed_json((root / paths.HEAD).read()) or {})
        return cls()

    def write(self, root: Location) -> None:
        """Only after the commit, so it may be behind the catalog but is never ahead of it."""
        with suppress(StorageError):
            (root / paths.HEAD).write(sealed(json.dumps(vars(self)).encode()))
