"""Find the sources that a user means."""

from collections.abc import Iterable

from ingest.common.errors import LakeError, some_of
from ingest.common.storage import Location, PathLike, is_url, redact
from ingest.lake.entries import COPY, SourceEntry
from ingest.lake.snapshot import Snapshot

MIN_PREFIX = 4


def find_sources(snapshot: Snapshot, names: Iterable[PathLike]) -> list[SourceEntry]:
    """Each name is a source's id, the start of one, or the file, folder or archive that it came from."""
    known = snapshot.sources.select(["source_id", "uri"]).to_pydict()
    ids: list[str] = []
    for name in map(str, names):
        found = [own for own in known["source_id"] if len(name) >= MIN_PREFIX and own.startswith(name)]
        if len(found) > 1:
            raise LakeError(f"{name!r} starts several source ids: {some_of(found)}")
        if not found and name:
            uris = (
                {redact(name)}
                if is_url(name) and not name.startswith("file:")
                else {name, Location.of(name).uri}
            )
            inside = tuple(uri.rstrip("/") + ending for uri in uris for ending in ("/", "!/"))
            found = [
                own for own, uri in zip(*known.values(), strict=True) if uri in uris or uri.startswith(inside)
            ]
        if not found:
            raise LakeError(
                f"the lake has no source {redact(name)!r}. List them with: "
                'ticklake sql "SELECT source_id, uri FROM sources"'
            )
        ids += found
    return [entry for entry in snapshot.entries("source_id", ids) if entry.status != COPY]
