"""A lake, with what the layers below need to know of the formats."""

from ingest.formats import FORMATS, TABLES
from ingest.lake.site import Site
from ingest.lake.versions import Version
from ingest.storage.location import Location


def _is_companion(name: str) -> bool:
    return any(known.claims(name) for known in FORMATS.values())


def site_at(root: Location, as_of: Version | None = None) -> Site:
    return Site(root, TABLES, _is_companion, as_of)


def no_site() -> Site:
    """For work that needs no lake."""
    return site_at(Location.of("."))
