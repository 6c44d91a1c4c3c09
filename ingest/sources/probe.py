"""Look whether a source's file is still where the lake last saw it.

A disk that is not mounted, or a server that cannot be reached, says nothing: its files have not gone.
"""

import os
from collections.abc import Iterable
from contextlib import suppress
from enum import Enum, auto
from functools import cache
from pathlib import Path
from urllib.parse import unquote

from ingest.common.errors import TicklakeError
from ingest.formats.inputs import FileTree, InputFile, ZipArchive
from ingest.lake.catalog.entries import SourceEntry, SourcePath
from ingest.sources.identity import HashedStream, fingerprint
from ingest.storage.location import Location, is_url


class PathState(Enum):
    SAME = auto()
    CHANGED = auto()
    GONE = auto()
    UNKNOWN = auto()


class SourceProbe:
    """Make one for each job, since it remembers what it has found."""

    def __init__(self, reachable: Iterable[Location] = ()) -> None:
        """Only the servers of `reachable` are asked, since the lake keeps no credentials for any other."""
        self._servers = [location for location in reachable if not location.is_local]
        self._archives: dict[str, ZipArchive] = {}
        self._digests: dict[str, str] = {}
        self._mount_of = cache(_mount_of)

    def mount(self, file: InputFile) -> str | None:
        """Return the mount point of the disk that a local file is on, unless that is the system's own."""
        outer = file.tree.source if isinstance(file.tree, ZipArchive) else file
        return self._mount_of(outer.folder) if file.tree.location.is_local else None

    def is_gone(self, path: SourcePath) -> bool:
        return self._find(path) is PathState.GONE

    def state(self, path: SourcePath, source: SourceEntry) -> PathState:
        """Tell whether one of a source's paths still has the bytes that were seen there."""
        file = self._find(path)
        if isinstance(file, PathState):
            return file
        if path.fingerprint is not None and path.fingerprint == fingerprint(file):
            return PathState.SAME
        if not (path.fingerprint or "").startswith(f"{file.size}/"):
            return PathState.CHANGED
        # A file with a new time and its old size is read, since it may only have been touched.
        same_digests = {path.plain_digest}
        if path.plain_digest == source.plain_digest:
            same_digests.add(source.digest)
        return PathState.SAME if self._digest(path.uri, file) in same_digests else PathState.CHANGED

    def _digest(self, uri: str, file: InputFile) -> str | None:
        if uri not in self._digests:
            with suppress(TicklakeError, OSError), file.open() as stream:
                self._digests[uri] = HashedStream(stream, file.size).digest()
        return self._digests.get(uri)

    def _find(self, path: SourcePath) -> InputFile | PathState:
        """Return the file at a path, or else why there is none."""
        outer_uri, _, member = path.uri.partition("!/")
        if not is_url(outer_uri):  # It is a data frame, or a source whose path was lost.
            return PathState.GONE
        try:
            location = self._locate(outer_uri)
            if location is None:
                return PathState.UNKNOWN
            info = location.info()
            if info is None:
                return PathState.GONE if _is_reachable(location, path.mount) else PathState.UNKNOWN
            file = FileTree(location).file(location.path, info)
            if not member:
                return file
            archive = self._archives.setdefault(outer_uri, ZipArchive(file))
            return archive.find_in_any_encoding(unquote(member)) or PathState.GONE
        except (TicklakeError, OSError):
            return PathState.UNKNOWN

    def _locate(self, uri: str) -> Location | None:
        if uri.startswith("file:"):
            return Location.of_uri(uri)
        return next(filter(None, (server.on_the_same_server(uri) for server in self._servers)), None)


def _mount_of(folder: str) -> str | None:
    real = Path(os.path.realpath(folder))
    below_the_root = (real, *real.parents)[:-1]
    return next((str(parent) for parent in below_the_root if os.path.ismount(parent)), None)


def _is_reachable(missing: Location, mount: str | None) -> bool:
    """Tell whether the disk or server that a missing file would be on is there."""
    if missing.is_local:
        nearest = next((parent for parent in Path(missing.path).parents if os.path.lexists(parent)), None)
        return nearest is not None and nearest.exists() and (mount is None or os.path.ismount(mount))
    # Some servers take a failed request for a missing file, so a folder above it must list something.
    above = missing.parent
    while above.path.strip("/") and above.parent != above and not above.names():
        above = above.parent
    if above.path.strip("/"):
        return True
    return not missing.store.is_object_store and bool(above.names())
