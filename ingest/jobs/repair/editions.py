"""What the files on disk say. An edition is one reading of a source, whose files' names start alike."""

from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace

from ingest.common.threads import cpu_count
from ingest.common.wording import counted
from ingest.formats import TABLES
from ingest.lake import paths
from ingest.lake.datafile import DamagedFileError
from ingest.lake.entries import NOT_COMMITTED, FileEntry, SourceEntry, source_entry, totals
from ingest.lake.inspection import inspected
from ingest.lake.label import Label
from ingest.sources.identity import RECOVERED
from ingest.storage.location import Location

INCOMPLETE = "some of its data files were lost or damaged; ingest it again to have their rows back"
UNDESCRIBED = "its rows were recovered, but not its header, so it can be exported only as a selection"


@dataclass
class Found:
    """An edition, as far as its sound files go."""

    source_id: str
    files: list[FileEntry] = field(default_factory=list)
    labels: list[Label] = field(default_factory=list)
    at: dict[str, str] = field(default_factory=dict)
    """Where each file is now, by the path that it has when it is live."""

    @property
    def label(self) -> Label | None:
        """The one that says most."""
        return max(self.labels, key=lambda own: (bool(own.files), len(own.source["header"])), default=None)

    @property
    def is_whole(self) -> bool:
        return self.label is not None and self.label.files == len(self.files)

    @property
    def written_ns(self) -> int:
        """0 for format version 1, which is older than any other."""
        return self.label.source["ingested_ns"] if self.label else 0

    def entry(self) -> SourceEntry:
        sums = totals(self.files, TABLES) | {"source_id": self.source_id, "since": NOT_COMMITTED}
        if self.label is None:
            unknown = dict.fromkeys(("key", "digest"), "") | dict.fromkeys(("header", "settings"), "{}")
            said = {"uri": RECOVERED + self.source_id, "format": TABLES[self.files[0].table].format}
            rest = {
                "status": "complete",
                "warnings": [UNDESCRIBED],
                "stamp": None,
                "bytes": 0,
                "ingested_ns": 0,
            }
            return source_entry(unknown | said | rest | sums | {"revision": 0})
        entry = source_entry(self.label.source | sums)
        return entry if self.is_whole else incomplete(entry, self.files)


def incomplete(entry: SourceEntry, files: list[FileEntry]) -> SourceEntry:
    """With no stamp or revision, so that the next ingest reads it again."""
    warnings = [*(text for text in entry.warnings if text != INCOMPLETE), INCOMPLETE]
    return replace(
        entry, status="partial", warnings=warnings, stamp=None, revision=0, **totals(files, TABLES)
    )


def inspect_all(root: Location, places: list[str]) -> tuple[dict[str, Found], list[str]]:
    """The editions of some files, by name, and the files that cannot be read."""

    def one(at: str) -> tuple[FileEntry, Label | None] | None:
        try:
            return inspected(root, TABLES[paths.unshelved(at)[0].partition("/")[0]], at)
        except DamagedFileError:
            return None

    editions: dict[str, Found] = {}
    numbers, unreadable = defaultdict[str, set[str]](set), []
    with ThreadPoolExecutor(cpu_count() if root.is_local else 16) as pool:
        for at, outcome in zip(places, pool.map(one, places), strict=True):
            name, number = (paths.name_part(paths.unshelved(at)[0], part) for part in ("edition", "number"))
            if outcome is None or number in numbers[name]:  # or it is another's copy, in a folder beside it
                unreadable.append(at)
                continue
            numbers[name].add(number)
            own = editions.setdefault(name, Found(outcome[0].source_id))
            own.files.append(outcome[0])
            own.labels += filter(None, [outcome[1]])
            own.at[outcome[0].path] = at
    return editions, unreadable


def described(files: list[FileEntry]) -> str:
    return f"{counted(totals(files, TABLES)['rows'], 'row')} in {counted(len(files), 'file')}"
