"""List a lake's own folders, and say of each file that is not live what is known about it."""

import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import cast, get_args

from ingest.common.errors import StorageError
from ingest.lake import paths
from ingest.lake.catalog import Catalog
from ingest.lake.lease import EXPIRE_SECONDS, writers
from ingest.lake.log import Shelf


@dataclass
class Survey:
    sizes: dict[str, int]
    """Of every file in the table folders, the catalog and the history."""
    dead_markers: dict[str, str]
    own: list[str] = field(default_factory=list)
    """Written by the run that asks, and not committed."""
    of_dead_runs: list[str] = field(default_factory=list)
    unmoved: list[str] = field(default_factory=list)
    """Retired by a commit, but still in a table folder."""
    unlisted: list[str] = field(default_factory=list)
    """Data files that nothing explains, so that the catalog may be out of date."""
    displaced: list[str] = field(default_factory=list)
    """Live by the catalog, but retired on disk, which means the same."""
    forgotten: list[str] = field(default_factory=list)
    """In the history folder, and unknown to the catalog."""
    drafts: list[str] = field(default_factory=list)
    """Of catalog files, and the checkpoints of versions that have no tag any more."""
    foreign: list[str] = field(default_factory=list)


def survey(catalog: Catalog, table_names: Iterable[str], own_run: str | None = None) -> Survey:
    # In this order: a listed file's writer is then either still marked, or has made its last commit.
    root = catalog.root
    folders = {*table_names, paths.CATALOG, paths.HISTORY} & set(root.names())
    sizes = {
        f"{name}/{path}": size for name in sorted(folders) for path, size in (root / name).sizes().items()
    }
    alive, dead = writers(root)
    alive -= {own_run}
    catalog.refresh()
    found, history = Survey(sizes, dead), catalog.history
    live, retired = set(catalog.snapshot.files["path"].to_pylist()), history.retired
    dead_runs, tagged = {*dead, *history.dead}, set(map(paths.tagged, history.tags.values()))
    for path in sorted(sizes.keys() - live - tagged):
        original, shelf = paths.unshelved(path)
        if paths.DRAFT.fullmatch(path) or path.startswith(f"{paths.TAGGED}/"):
            found.drafts += [path] * (not alive or _is_old(catalog, path))
        elif path.startswith(f"{paths.HISTORY}/"):
            if shelf in get_args(Shelf) and paths.DATA_FILE.fullmatch(original) and original not in retired:
                if original not in live:
                    found.forgotten.append(path)
                elif original not in sizes:
                    found.displaced.append(original)
        elif not (named := paths.DATA_FILE.fullmatch(path)):
            found.foreign += [path] * path.endswith(".parquet")
        elif path in retired:
            found.unmoved.append(path)
        elif named["run"] == own_run:
            found.own.append(path)
        elif named["run"] in dead_runs:
            found.of_dead_runs.append(path)
        elif named["run"] not in alive:
            found.unlisted.append(path)
    # Another writer may have deleted them, and finished, since they were listed.
    found.unlisted = [path for path in found.unlisted if (root / path).info()]
    return found


def shelf_of(forgotten: str) -> Shelf:
    return cast(Shelf, paths.unshelved(forgotten)[1])


def _is_old(catalog: Catalog, path: str) -> bool:
    with suppress(OSError, StorageError):
        return time.time() - (catalog.root / path).modified() > EXPIRE_SECONDS
    return False


def needs_sweep(catalog: Catalog) -> bool:
    """Whether a run died: it leaves its marker, a torn commit or the draft of a catalog file."""
    listed = (
        f"{folder}/{name}"
        for folder in (paths.CATALOG, paths.LOG)
        for name in (catalog.root / folder).names()
    )
    return bool(catalog.torn or writers(catalog.root)[1] or any(map(paths.DRAFT.fullmatch, listed)))
