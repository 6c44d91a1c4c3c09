"""Not even --force writes over a lake's own files or an input, by whatever link or spelling it is named."""

import os
import posixpath
from collections.abc import Iterator
from contextlib import suppress

from ingest.common.errors import ExportError
from ingest.lake import paths
from ingest.lake.catalog import Catalog
from ingest.lake.site import Site
from ingest.storage.location import Location


def protect(site: Site, out: Location) -> None:
    protect_lakes(site, out)
    if out.info() is None:
        return
    snapshot = Catalog(site.root).snapshot
    uris = {
        *snapshot.recorded["uri"].to_pylist(),
        *(c.uri for own in snapshot.with_copies() for c in own.copies),
    }
    inputs = {uri.partition("!/")[0] for uri in uris}
    folders = {posixpath.dirname(uri) for uri in inputs}
    folders |= set(map(posixpath.dirname, folders))  # a manifest may be above its sessions
    files = [out, *(out / name for name in out.sizes() if name)]
    if out.is_local:
        taken = {own for place in _local_inputs(site, inputs, folders) if (own := _inode(place))}
        is_input = any(_inode(file.path) in taken for file in files)
    else:
        uris = {uri for file in files for uri in (file.uri, file.legacy_uri(file.uri))}
        companions = {uri for uri in uris if site.is_companion(posixpath.basename(uri).lower())}
        is_input = bool(uris & inputs or set(map(posixpath.dirname, companions)) & folders)
    if is_input:
        raise ExportError(
            f"{out} is an input of this lake, and inputs are never changed. Choose another name."
        )


def protect_lakes(site: Site, out: Location) -> None:
    """This lake, even where a folder of it is a link, and any other."""
    own = {paths.CATALOG, paths.HISTORY, *site.tables}
    is_a_lake = site.root.is_local == out.is_local and (site.root / paths.CATALOG).names()
    folders = {_real(site.root / name).uri for name in own} if is_a_lake else set()
    for place in {out, _real(out)}:
        while place.parent != place and place.name:
            is_of_a_lake = place.name.lower() in own and (place.parent / paths.SETTINGS).info()
            if place.uri in folders or is_of_a_lake:
                raise ExportError(f"{out} is among the lake's own files. Write it somewhere else.")
            place = place.parent


def _real(place: Location) -> Location:
    if place.is_local:
        return Location.of(os.path.realpath(place.path))
    return Location(place.fs, posixpath.normpath(place.path))


def _local_inputs(site: Site, inputs: set[str], folders: set[str]) -> Iterator[str]:
    yield from (Location.of_uri(uri).path for uri in inputs if uri.startswith("file:"))
    for folder in (Location.of_uri(uri).path for uri in folders if uri.startswith("file://")):
        with suppress(OSError):
            yield from (
                os.path.join(folder, name) for name in os.listdir(folder) if site.is_companion(name.lower())
            )


def _inode(path: str) -> tuple[int, int] | str | None:
    """The same through links, and in any letter case where the disk takes that."""
    with suppress(OSError):
        found = os.stat(path)
        return (found.st_dev, found.st_ino) if found.st_ino else os.path.normcase(os.path.realpath(path))
    return None
