"""Work out which retired files, old entries and orphans have been kept long enough."""

import time
from typing import NamedTuple

from ingest.common.arrays import Vector
from ingest.common.scope import DAY_NS
from ingest.lake import paths
from ingest.lake.catalog.catalog import Catalog
from ingest.lake.catalog.commits import Change
from ingest.lake.catalog.lives import Lives
from ingest.lake.catalog.state import merge_ranges
from ingest.lake.catalog.versions import version_at


class Expiry(NamedTuple):
    change: Change
    files: dict[str, int]
    """The size of each file to delete once the change is committed, by its path in the history folder."""


def plan_expiry(catalog: Catalog, keep_days: float | None) -> Expiry:
    """Return what is due. With None for `keep_days`, the lake's own setting applies."""
    state = catalog.state
    properties = state.properties
    if properties.is_behind:  # The catalog may then be wrong about what is still wanted.
        return Expiry(Change(), {})
    keep_days = properties.keep_days if keep_days is None else keep_days
    cutoff_ns = float("inf") if keep_days == 0 else time.time_ns() - keep_days * DAY_NS
    last_old_version = state.number if keep_days == 0 else version_at(catalog, cutoff_ns) or 0

    def is_due(lives: Lives) -> Vector:
        is_old = lives.is_ended & (lives.ended_in <= last_old_version)
        return is_old & ~lives.is_in_any(properties.tags.values())

    # A long run merges files that it wrote itself. No version in the log has those, so they go at once.
    named_versions = [*state.log["version"].to_pylist(), *properties.tags.values()]
    due_files = is_due(state.files) | (state.files.is_ended & ~state.files.is_in_any(named_versions))
    due_sources = is_due(state.sources)
    due_orphans = {
        path: orphan for path, orphan in properties.orphans.items() if orphan.found_ns <= cutoff_ns
    }

    change = Change(orphans=dict.fromkeys(due_orphans))
    sizes = {path: orphan.bytes for path, orphan in due_orphans.items()}
    if due_files.any():
        change.expired_files = state.files.names(due_files)
        file_sizes = state.files.entries["bytes"].filter(due_files).to_pylist()
        sizes |= dict(zip(map(paths.in_history, change.expired_files), file_sizes, strict=True))
    if due_sources.any():
        added_in = state.sources.added_in[due_sources].tolist()
        change.expired_sources = list(zip(state.sources.names(due_sources), added_in, strict=True))
    change.expired_versions = merge_ranges(
        [*_version_ranges(state.files, due_files), *_version_ranges(state.sources, due_sources)]
    )
    return Expiry(change, sizes)


def _version_ranges(lives: Lives, mask: Vector) -> set[tuple[int, int]]:
    """Return the first and last version of each of some lives."""
    return set(zip(lives.added_in[mask].tolist(), (lives.ended_in[mask] - 1).tolist(), strict=True))
