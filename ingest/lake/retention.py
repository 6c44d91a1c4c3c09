"""Which files a change retires, and which retired files have been kept long enough."""

import time
from collections import Counter
from dataclasses import replace

from ingest.common.scope import DAY_NS
from ingest.lake import paths
from ingest.lake.catalog import Catalog
from ingest.lake.entries import NOT_COMMITTED
from ingest.lake.log import Change, Retired


def with_history(catalog: Catalog, change: Change) -> Change:
    """The change as the next commit, with the files that it retires and the counts for the log."""
    number, ids = catalog.next, {*change.dropped, *(entry.source_id for entry in change.sources)}
    if not ids and not change.amended:
        return change
    before = catalog.snapshot.by_id([*ids, *(entry.source_id for entry in change.amended)])
    settled = (
        {file.path for file in change.files} | {file.path for file in change.retired} | {*change.deleted}
    )
    retired = [
        Retired(file.path, file.bytes, before[file.source_id].since, number)
        for file in catalog.snapshot.files_of(ids & before.keys())
        if file.path not in settled
    ]
    # What a dead run made of these sources is now out of date, and a repair must not bring it back.
    retired += [
        file._replace(shelf="retired")
        for file in catalog.history.retired.values()
        if file.shelf == "aside" and paths.name_part(file.path, "source") in ids and file.path not in settled
    ]
    counts = Counter("replaced" if entry.source_id in before else "added" for entry in change.sources)
    counts["removed"] = len(before.keys() & change.dropped)
    counts["amended"] = sum(
        (entry.uri, entry.hides) != (old.uri, old.hides)
        for entry in change.amended
        if (old := before.get(entry.source_id))
    )
    return replace(
        change,
        sources=[own.but(since=number) if own.since == NOT_COMMITTED else own for own in change.sources],
        retired=change.retired + retired,
        counts=change.counts | dict(+counts),
    )


def due(catalog: Catalog, keep_days: float | None) -> list[Retired]:
    """None while the catalog may be out of date, since it may then be wrong about what is still wanted."""
    history = catalog.history
    before = time.time_ns() - (history.keep_days if keep_days is None else keep_days) * DAY_NS
    return [
        file
        for file in ([] if catalog.is_behind else history.retired.values())
        if (keep_days == 0 or file.time_ns <= before)
        and file.shelf != "damaged"
        and not any(file.since <= version < file.until for version in history.tags.values())
    ]


def expiry(files: list[Retired]) -> Change:
    spans = {(file.since, file.until - 1) for file in files if file.since < file.until}
    return Change(deleted=[file.path for file in files], gone=sorted(spans))
