"""Two securities that go by one symbol, as when two exchanges' data meet in a lake."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping

from ingest.common.scope import Scope
from ingest.lake.entries import SourceEntry
from ingest.lake.snapshot import Snapshot, within


def security_name(entry: SourceEntry) -> str | None:
    """None where the source has none, or only repeats the symbol."""
    header = json.loads(entry.header)
    return name if (name := header.get("name")) and name != header.get("symbol") else None


def second_names(snapshot: Snapshot, fresh: Mapping[str, str], scope: Scope) -> Iterator[tuple[str, str]]:
    """A warning for each of the `fresh` sources, named by id, whose symbol another security has."""
    files = within(snapshot.files, scope).select(["instrument", "source_id"]).to_pydict()
    sharing = defaultdict(set)
    for instrument, source_id in zip(*files.values(), strict=True):
        sharing[instrument].add(source_id)
    shared = {instrument: ids for instrument, ids in sharing.items() if len(ids) > 1}
    names = {
        own: security_name(entry) for own, entry in snapshot.by_id(set().union(*shared.values())).items()
    }
    for instrument, ids in shared.items():
        seen: list[str] = []
        for own in sorted(ids, key=lambda own: (own in fresh, fresh.get(own))):
            if (name := names[own]) and not any(_alike(name, other) for other in seen):
                if seen and own in fresh:
                    both = f"{instrument!r} is {name!r} here, but {seen[0]!r} in another source"
                    yield fresh[own], f"{both}; --prefix keeps two securities apart"
                seen.append(name)


def _alike(one: str, other: str) -> bool:
    """Masters cut names at different lengths."""
    shorter, longer = sorted(
        ("".join(filter(str.isalnum, name.casefold())) for name in (one, other)), key=len
    )
    return longer.startswith(shorter)
