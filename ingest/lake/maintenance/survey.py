"""List a lake's own folders, and say what is known about each file that is not where the catalog has it."""

import posixpath
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field

from ingest.common.errors import StorageError
from ingest.lake import paths
from ingest.lake.catalog import writers
from ingest.lake.catalog.catalog import Catalog
from ingest.lake.catalog.writers import Writers, list_writers


@dataclass
class Survey:
    sizes: dict[str, int]
    """The size of every file in the table folders, the catalog and the history."""
    writers: Writers
    """All but the run that asks."""
    uncommitted: list[str] = field(default_factory=list)
    """Files that the run that asks has written and not committed."""
    orphans: list[str] = field(default_factory=list)
    """Files that a dead run left in the table folders."""
    unmoved: list[str] = field(default_factory=list)
    """Files that a commit has retired, but that are still in a table folder."""
    unlisted: list[str] = field(default_factory=list)
    """Data files that nothing explains, so that the catalog may be out of date."""
    displaced: list[str] = field(default_factory=list)
    """Files that are live by the catalog but retired on disk, which means the same."""
    forgotten: list[str] = field(default_factory=list)
    """Files in the history folder that the catalog does not know."""
    drafts: list[str] = field(default_factory=list)
    """Unfinished catalog files that no writer needs."""
    foreign: list[str] = field(default_factory=list)
    """Parquet files in the table folders that are not the lake's, such as a sync tool's copies."""

    @property
    def suggests_lost_commits(self) -> bool:
        return bool(self.unlisted or self.displaced)


def survey_lake(catalog: Catalog, table_names: Iterable[str], asking_run: str | None = None) -> Survey:
    """Compare the lake's folders with its catalog, which is refreshed on the way."""
    # The order matters. The writer of a listed file is then either still marked, or has made its last commit.
    root = catalog.root
    sizes: dict[str, int] = {}
    for folder in sorted({*table_names, paths.CATALOG, paths.HISTORY} & set(root.names())):
        sizes |= {f"{folder}/{path}": size for path, size in (root / folder).sizes().items()}
    others = list_writers(root)
    others.alive.discard(asking_run or "")
    catalog.refresh()

    survey = Survey(sizes, others)
    files = catalog.state.files
    live = set(files.names(files.is_live))
    retired = set(files.names(files.is_ended))
    known_names = set(map(posixpath.basename, live | retired))
    dead_runs = {*(marker.run for marker in others.dead), *catalog.properties.dead_runs}
    for path in sorted(sizes.keys() - live - catalog.properties.orphans.keys()):
        live_path = paths.live_path(path)
        name = paths.parse_data_file(live_path)
        is_copy = (
            live_path not in live
            and live_path not in retired
            and posixpath.basename(live_path) in known_names
        )
        if paths.DRAFT.fullmatch(path):
            if not others.alive or _is_old(catalog, path):
                survey.drafts.append(path)
        elif path.startswith((f"{paths.HISTORY}/", f"{paths.CATALOG}/")):
            is_data = name is not None and path.endswith((".retired", ".aside")) and not is_copy
            if is_data and live_path in live and live_path not in sizes:
                survey.displaced.append(live_path)
            elif is_data and live_path not in live and live_path not in retired:
                survey.forgotten.append(path)
        elif not path.endswith(".parquet"):
            continue
        elif name is None or is_copy:
            survey.foreign.append(path)
        elif path in retired:
            survey.unmoved.append(path)
        elif name.run == asking_run:
            survey.uncommitted.append(path)
        elif name.run in dead_runs:
            survey.orphans.append(path)
        elif name.run not in others.alive:
            survey.unlisted.append(path)

    # Another writer may have deleted or moved these, and finished, since they were listed.
    survey.unlisted = [path for path in survey.unlisted if (root / path).info()]
    survey.forgotten = [path for path in survey.forgotten if (root / path).info()]
    return survey


def _is_old(catalog: Catalog, path: str) -> bool:
    with suppress(OSError, StorageError):
        return time.time() - (catalog.root / path).modified() > writers.EXPIRE_SECONDS
    return False


def has_dead_runs(catalog: Catalog) -> bool:
    """Tell whether a run died. It leaves its marker, a torn commit or the draft of a catalog file."""
    if catalog.torn or catalog.listing.has_drafts or list_writers(catalog.root).dead:
        return True
    return any(
        paths.DRAFT.fullmatch(f"{paths.CATALOG}/{name}") for name in (catalog.root / paths.CATALOG).names()
    )
