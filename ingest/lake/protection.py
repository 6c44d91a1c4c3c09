"""Not even --force writes over the lake's own files, or over a file that was ingested into it."""

import os
from collections.abc import Iterable

from ingest.common.errors import ExportError
from ingest.common.storage import Location
from ingest.lake.catalog import Catalog
from ingest.lake.paths import CATALOG


def _spellings(place: Location) -> set[str]:
    return {place.uri, Location.of(os.path.realpath(place.path)).uri if place.is_local else place.uri}


def protect(root: Location, table_names: Iterable[str], out: Location) -> None:
    targets = _spellings(out)
    inside = tuple(f"{own}/{name}/" for name in (CATALOG, *table_names) for own in _spellings(root))
    if any(f"{target}/".startswith(inside) for target in targets):
        raise ExportError(f"{out} is among the lake's own files. Write it somewhere else.")
    if out.info() is not None:
        starts = tuple(target + ending for target in targets for ending in ("/", "!"))
        if any(
            uri in targets or uri.startswith(starts)
            for uri in Catalog(root).snapshot.paths["uri"].to_pylist()
        ):
            raise ExportError(
                f"{out} is an input of this lake, and inputs are never changed. Choose another name."
            )
