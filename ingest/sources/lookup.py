"""Find the sources that a user means by an id, a name or a path."""

import os
from collections.abc import Collection, Iterable
from contextlib import suppress

from ingest.common.errors import LakeError, TicklakeError
from ingest.common.wording import some_of
from ingest.lake.catalog.entries import FRAME_SCHEME, SourceEntry
from ingest.lake.catalog.snapshot import Snapshot
from ingest.storage.location import Location, PathLike, is_url, redact
from ingest.storage.urls import without_credentials

MIN_ID_PREFIX = 4


def find_sources(
    snapshot: Snapshot, names: Iterable[PathLike], by_copies: bool = True, former_uris: Collection[str] = ()
) -> list[SourceEntry]:
    """Return the sources that each of some names means.

    A name is a source's id, a data frame's name, or the file, folder or archive that sources came from. Only
    if it is none of those, it is the start of an id. `former_uris` are those of removed sources, whose names
    must not come to mean the start of an id.
    """
    finder = _SourceFinder(snapshot, by_copies, former_uris)
    source_ids = [source_id for name in names for source_id in finder.find(str(name))]
    return snapshot.sources_with("source_id", source_ids)


class _PathPattern:
    """The URIs that a path or URL means: the file itself, or all inside the folder or archive."""

    def __init__(self, name: str) -> None:
        self.uris = _spellings(name) if name else set()
        folders = (uri.rstrip("/") for uri in self.uris if "://" in uri)
        self.prefixes = tuple(folder + separator for folder in folders for separator in ("/", "!/"))

    def matches(self, uri: str) -> bool:
        return uri in self.uris or uri.startswith(self.prefixes)


class _SourceFinder:
    def __init__(self, snapshot: Snapshot, by_copies: bool, former_uris: Collection[str]) -> None:
        self._snapshot = snapshot
        self._by_copies = by_copies
        self._former_uris = former_uris
        columns = snapshot.sources.select(["source_id", "uri", "key", "arrived_ns"])
        self._oldest_first = columns.sort_by("arrived_ns").to_pylist()

    def find(self, name: str) -> list[str]:
        pattern = _PathPattern(name)
        readings = {
            "an id": [row["source_id"] for row in self._oldest_first if row["source_id"] == name],
            "a data frame's name": self._newest_at({FRAME_SCHEME + name}),
            "a path": self._at_path(name, pattern),
        }
        matches = {reading: source_ids for reading, source_ids in readings.items() if source_ids}
        if len(matches) > 1:
            both = " and ".join(f"{reading} ({some_of(ids, 2)})" for reading, ids in matches.items())
            raise LakeError(
                f"{without_credentials(name)!r} is {both}. "
                "Name the source by its `uri` or id from the `sources` view."
            )
        source_ids = next(iter(matches.values()), None) or self._with_id_prefix(name, pattern)
        if not source_ids:
            raise LakeError(
                f"the lake has no source {without_credentials(name)!r}. List them with: "
                'ticklake sql "SELECT source_id, uri FROM sources"'
            )
        return source_ids

    def _newest_at(self, uris: Collection[str]) -> list[str]:
        """A rolling window leaves several sources at one path, and the file there is the newest's."""
        by_key = {row["key"]: row["source_id"] for row in self._oldest_first if row["uri"] in uris}
        return list(by_key.values())

    def _at_path(self, name: str, pattern: _PathPattern) -> list[str]:
        source_ids = self._newest_at(pattern.uris)
        source_ids += [
            row["source_id"] for row in self._oldest_first if row["uri"].startswith(pattern.prefixes)
        ]
        if source_ids and not self._by_copies:
            return source_ids
        copied = [
            source
            for source in self._snapshot.sources_with_copies
            if any(
                pattern.matches(copy.uri) and copy.plain_digest == source.plain_digest
                for copy in source.copies
            )
        ]
        if copied and not self._by_copies:
            shown = without_credentials(name)
            raise LakeError(f"{shown!r} is only a copy of {copied[0].name}. Name that, or its id.")
        return source_ids + [source.source_id for source in copied]

    def _with_id_prefix(self, name: str, pattern: _PathPattern) -> list[str]:
        if len(name) < MIN_ID_PREFIX:
            return []
        source_ids = [row["source_id"] for row in self._oldest_first if row["source_id"].startswith(name)]
        if len(source_ids) > 1:
            raise LakeError(f"{name!r} starts several source ids: {some_of(source_ids)}")
        was_a_name = any(uri == FRAME_SCHEME + name or pattern.matches(uri) for uri in self._former_uris)
        if source_ids and (was_a_name or os.path.lexists(name)):
            raise LakeError(
                f"{name!r} is a name or path that has no source in the lake, and also the start of the id "
                f"{source_ids[0]}. Give the whole id if you mean that source."
            )
        return source_ids


def _spellings(name: str) -> set[str]:
    """Return the URIs under which the catalog may have a path or URL."""
    if is_url(name) and not name.startswith("file:"):
        with suppress(ValueError):
            return {name, redact(name), Location.plain_uri(name)}
        return {redact(name)}
    with suppress(TicklakeError):
        location = Location.of(name)
        real = Location.of(os.path.realpath(location.path))
        return {name, location.uri, location.legacy_uri(location.uri), real.uri}
    return {name}
