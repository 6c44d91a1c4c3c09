"""Is a file still where the lake last saw it? A disk or server that cannot be reached does not say."""

import os
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Literal
from urllib.parse import unquote

from ingest.common.errors import TicklakeError
from ingest.formats.inputs import FileTree, InputFile, ZipArchive
from ingest.lake.entries import Place, SourceEntry
from ingest.sources import identity
from ingest.storage.location import Location, is_url

State = Literal["same", "changed", "gone", "unknown"]


class Whereabouts:
    """Make one for each job, since it remembers what it has found."""

    def __init__(self, reachable: Iterable[Location] = ()) -> None:
        """Only the servers of `reachable` are asked, since the lake keeps no credentials for any other."""
        self._reachable = [place for place in reachable if not place.is_local]
        self._archives: dict[str, ZipArchive] = {}
        self._digests: dict[str, str] = {}
        self._mounts = lru_cache(maxsize=None)(_mount_of)

    def mount(self, file: InputFile) -> str | None:
        """The disk that a local file is on, where that is not the system's own."""
        outer = file.tree.source if isinstance(file.tree, ZipArchive) else file
        return self._mounts(outer.folder) if file.tree.location.is_local else None

    def is_gone(self, place: Place) -> bool:
        return self._file(place) == "gone"

    def state(self, place: Place, of: SourceEntry) -> State:
        """A file with a new time and its old size is read, since it may only have been touched."""
        if not isinstance(file := self._file(place), InputFile):
            return file
        if (stamp := place.stamp or "").startswith(identity.file_stamp(file)):
            return "same"
        if not stamp.startswith(f"{file.size}/"):
            return "changed"
        if place.uri not in self._digests:
            with suppress(TicklakeError, OSError), file.open() as stream:
                self._digests[place.uri] = identity.HashedStream(stream, file.size).digest()
        is_current = place.plain_digest == of.plain_digest
        return (
            "same"
            if self._digests.get(place.uri) in (place.plain_digest, is_current and of.digest)
            else "changed"
        )

    def _file(self, place: Place) -> InputFile | Literal["gone", "unknown"]:
        outer, _, member = place.uri.partition("!/")
        if not is_url(outer):  # a data frame, or a source whose path was lost
            return "gone"
        with suppress(TicklakeError, OSError):
            if (location := self._locate(outer)) is None:
                return "unknown"
            if (info := location.info()) is None:
                return "gone" if _can_be_seen(location, place.mount) else "unknown"
            file: InputFile | None = FileTree(location).file(location.path, info)
            if member and file:
                file = self._archives.setdefault(outer, ZipArchive(file)).find_in_any_encoding(
                    unquote(member)
                )
            return file or "gone"
        return "unknown"

    def _locate(self, uri: str) -> Location | None:
        if uri.startswith("file:"):
            return Location.of_uri(uri)
        return next(filter(None, (known.on_the_same_server(uri) for known in self._reachable)), None)


def _mount_of(folder: str) -> str | None:
    real = Path(os.path.realpath(folder))
    return next((str(own) for own in (real, *real.parents)[:-1] if os.path.ismount(own)), None)


def _can_be_seen(missing: Location, mount: str | None) -> bool:
    """Whether the disk or server that the file would be on is there."""
    if not missing.is_local:  # some take a failed request for a missing file
        above = missing.parent
        while above.path.strip("/") and above.parent != above and not above.names():
            above = above.parent
        return bool(above.path.strip("/")) or (not missing.store.is_object_store and bool(above.names()))
    path = Path(missing.path)
    nearest = next((own for own in path.parents if os.path.lexists(own)), None)
    return nearest is not None and nearest.exists() and (mount is None or os.path.ismount(mount))
