"""Not even --force writes over a lake's own files or an input, by whatever link or spelling it is named."""

import os
import posixpath
from collections.abc import Iterator
from contextlib import suppress

from ingest.common.errors import ExportError
from ingest.lake import paths
from ingest.lake.catalog.catalog import Catalog
from ingest.lake.handle import LakeHandle
from ingest.storage.location import Location


def refuse_precious_output(lake: LakeHandle, out: Location) -> None:
    """Refuse to write among the files of a lake, or over an input of this one."""
    refuse_output_in_a_lake(lake, out)
    if out.info() is not None and _holds_an_input(lake, out):
        raise ExportError(
            f"{out} is an input of this lake, and inputs are never changed. Choose another name."
        )


def refuse_output_in_a_lake(lake: LakeHandle, out: Location) -> None:
    """Refuse to write among the files of any lake, even where one of this lake's folders is a link."""
    folder_names = {paths.CATALOG, paths.HISTORY, paths.CACHE, *lake.tables}
    real_folders = set()
    if lake.root.is_local == out.is_local and (lake.root / paths.CATALOG).names():
        real_folders = {_with_links_followed(lake.root / name).uri for name in folder_names}
    for location in {out, _with_links_followed(out)}:
        while location.parent != location and location.name:
            is_in_any_lake = (
                location.name.lower() in folder_names and (location.parent / paths.SETTINGS).info()
            )
            if is_in_any_lake or location.uri in real_folders:
                raise ExportError(f"{out} is among the lake's own files. Write it somewhere else.")
            location = location.parent


def _with_links_followed(location: Location) -> Location:
    if location.is_local:
        return Location.of(os.path.realpath(location.path))
    return location.at(posixpath.normpath(location.path))


def _holds_an_input(lake: LakeHandle, out: Location) -> bool:
    """Tell whether a file, or any file in a folder, is a source, a copy of one, or a master or manifest."""
    snapshot = Catalog(lake.root, needs_history=False).snapshot
    source_uris = set(snapshot.sources["uri"].to_pylist())
    source_uris |= {copy.uri for source in snapshot.sources_with_copies for copy in source.copies}
    input_uris = {uri.partition("!/")[0] for uri in source_uris}  # A member of an archive stands for it.
    input_folders = set(map(posixpath.dirname, input_uris))
    input_folders |= set(map(posixpath.dirname, input_folders))  # A manifest may be above its sessions.
    files = [out, *(out / name for name in out.sizes() if name)]
    if out.is_local:
        inputs = set(map(_file_identity, _local_inputs(lake, input_uris, input_folders))) - {None}
        return any(_file_identity(file.path) in inputs for file in files)
    uris = {uri for file in files for uri in (file.uri, file.legacy_uri(file.uri))}
    companions = {uri for uri in uris if lake.is_companion(posixpath.basename(uri).lower())}
    return bool(uris & input_uris or set(map(posixpath.dirname, companions)) & input_folders)


def _local_inputs(lake: LakeHandle, input_uris: set[str], input_folders: set[str]) -> Iterator[str]:
    yield from (Location.of_uri(uri).path for uri in input_uris if uri.startswith("file:"))
    for folder in (Location.of_uri(uri).path for uri in input_folders if uri.startswith("file://")):
        with suppress(OSError):
            companions = (name for name in os.listdir(folder) if lake.is_companion(name.lower()))
            yield from (os.path.join(folder, name) for name in companions)


def _file_identity(path: str) -> tuple[int, int] | str | None:
    """Return what is the same through links, and in any letter case where the disk takes that."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    if status.st_ino:
        return status.st_dev, status.st_ino
    return os.path.normcase(os.path.realpath(path))
