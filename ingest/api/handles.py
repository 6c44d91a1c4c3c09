"""Make the handle of a lake, with what the layers below need to know of the formats."""

from ingest.common.resources import Resources
from ingest.formats import FORMATS, TABLES
from ingest.lake.catalog.versions import VersionName
from ingest.lake.handle import LakeHandle
from ingest.storage.location import Location


def _is_companion(name: str) -> bool:
    return any(known.claims(name) for known in FORMATS.values())


def lake_handle(
    root: Location,
    as_of: VersionName | None = None,
    verify: bool | None = None,
    resources: Resources | None = None,
) -> LakeHandle:
    return LakeHandle(root, TABLES, _is_companion, as_of, verify, resources or Resources())


def no_lake() -> LakeHandle:
    """Return a handle for work that reads no lake."""
    return lake_handle(Location.of("."))
