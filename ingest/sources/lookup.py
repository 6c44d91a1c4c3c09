"""Find the sources that a user means."""

import os
from collections.abc import Iterable
from contextlib import suppress

from ingest.common.errors import LakeError, TicklakeError
from ingest.common.wording import some_of
from ingest.lake.entries import SourceEntry
from ingest.lake.snapshot import Snapshot
from ingest.sources.identity import FRAME
from ingest.storage.location import Location, PathLike, is_url, redact

MIN_PREFIX = 4


def find_sources(snapshot: Snapshot, names: Iterable[PathLike], by_copies: bool = True) -> list[SourceEntry]:
    """Each name is a source's id, the start of one, or the file, folder or archive that it came from."""
    known = (
        snapshot.sources.select(["source_id", "uri", "key", "arrived_ns"]).sort_by("arrived_ns").to_pylist()
    )
    ids: list[str] = []
    for name in map(str, names):
        found = [
            row["source_id"] for row in known if len(name) >= MIN_PREFIX and row["source_id"].startswith(name)
        ]
        if len(found) > 1:
            raise LakeError(f"{name!r} starts several source ids: {some_of(found)}")
        if not found and name:
            uris = {FRAME + name, *_spellings(name)}
            inside = tuple(uri.rstrip("/") + ending for uri in uris if "://" in uri for ending in ("/", "!/"))
            # A rolling window leaves several sources at one place, and the file there is the newest's.
            found = [*{row["key"]: row["source_id"] for row in known if row["uri"] in uris}.values()]
            found += [row["source_id"] for row in known if row["uri"].startswith(inside)]
            copied = [
                entry
                for entry in ([] if found and not by_copies else snapshot.with_copies())
                for copy in entry.copies
                if (copy.uri in uris or copy.uri.startswith(inside))
                and copy.plain_digest == entry.plain_digest
            ]
            if copied and not by_copies:
                raise LakeError(f"{redact(name)!r} is only a copy of {copied[0].name}. Name that, or its id.")
            found += [entry.source_id for entry in copied]
        if not found:
            raise LakeError(
                f"the lake has no source {redact(name)!r}. List them with: "
                'ticklake sql "SELECT source_id, uri FROM sources"'
            )
        ids += found
    return snapshot.entries("source_id", ids)


def _spellings(name: str) -> set[str]:
    if is_url(name) and not name.startswith("file:"):
        with suppress(ValueError):
            return {redact(name), Location.plain_uri(name)}
        return {redact(name)}
    with suppress(TicklakeError):
        place = Location.of(name)
        return {
            name,
            place.uri,
            place.legacy_uri(place.uri),
            Location.of(os.path.realpath(place.path)).uri,
        }
    return {name}
