"""A change to a lake, and the commit that records it."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import pyarrow as pa

from ingest.lake.catalog import container
from ingest.lake.catalog.container import Container
from ingest.lake.catalog.entries import Segment, SourceEntry
from ingest.lake.catalog.entry_tables import FILES, SOURCES, files_to_table, sources_to_table

_ENTRY_FIELDS = ("sources", "refreshed_sources", "segments")


class LogRow(NamedTuple):
    """A run that changed the lake, as `ticklake log` shows it. Its version is that of its last change."""

    run: str
    version: int
    time_ns: int
    command: str
    added: int | None
    replaced: int | None
    removed: int | None


@dataclass
class Change:
    """What one commit does. docs/catalog.md explains the fields."""

    sources: list[SourceEntry] = field(default_factory=list)
    """New entries. Each ends the live entry with its id, if there is one."""
    refreshed_sources: list[SourceEntry] = field(default_factory=list)
    """Entries that differ from the live ones in nothing that a query sees, and so make no new version."""
    removed_sources: list[str] = field(default_factory=list)
    segments: list[Segment] = field(default_factory=list)
    """All the segments of the files that it adds."""
    ended_files: list[str] = field(default_factory=list)

    expired_files: list[str] = field(default_factory=list)
    expired_sources: list[tuple[str, int]] = field(default_factory=list)
    """The id of each entry that is forgotten, and the version that added it."""
    expired_versions: list[tuple[int, int]] = field(default_factory=list)
    """The first and last of each range of versions that can no longer be read."""

    tags: dict[str, int | None] = field(default_factory=dict)
    """Versions by name. None deletes a tag."""
    orphans: dict[str, int | None] = field(default_factory=dict)
    """The sizes of files in the history folder that no version has. None forgets one."""
    lost_files: dict[str, bool] = field(default_factory=dict)
    """Whether each of some retired files is now known to be missing or damaged."""
    dead_runs: list[str] = field(default_factory=list)
    """Runs that are taken for dead, and may commit no more."""
    keep_days: float | None = None
    is_behind: bool | None = None
    counts: Counter[str] = field(default_factory=Counter)
    """How many sources were added, replaced and removed, for the log."""

    @property
    def makes_a_version(self) -> bool:
        return bool(self.sources or self.removed_sources or self.segments or self.ended_files)

    @property
    def is_empty(self) -> bool:
        return self == Change()


@dataclass(frozen=True, kw_only=True)
class Commit:
    number: int
    parent: int
    """The commit that it follows. Any numbers in between were torn or lost."""
    parent_run: str | None
    """The run that made the parent, by which a commit of another line of history is told."""
    run: str
    time_ns: int
    log_row: LogRow | None
    change: Change
    """All of the change but its entries, which are in the tables."""
    sources: pa.Table
    refreshed_sources: pa.Table
    files: pa.Table

    def encode(self) -> bytes:
        header = {name: getattr(self, name) for name in ("parent", "parent_run", "run", "time_ns", "log_row")}
        details = {
            name: value
            for name, value in vars(self.change).items()
            if name not in (*_ENTRY_FIELDS, "counts") and value not in (None, [], {})
        }
        parts = {"sources": self.sources, "refreshed_sources": self.refreshed_sources, "files": self.files}
        return container.encode(header, {"change": details, **parts})

    @classmethod
    def decode(cls, number: int, data: bytes) -> "Commit | None":
        """Return None for bytes that are damaged, or of an older format version."""
        stored = Container.decode(data)
        if stored is None:
            return None
        log_row = stored.header["log_row"]
        return cls(
            number=number,
            parent=stored.header["parent"],
            parent_run=stored.header["parent_run"],
            run=stored.header["run"],
            time_ns=stored.header["time_ns"],
            log_row=LogRow(*log_row) if log_row else None,
            change=Change(**stored.json("change")),
            sources=stored.table("sources", SOURCES),
            refreshed_sources=stored.table("refreshed_sources", SOURCES),
            files=stored.table("files", FILES),
        )


def entry_tables_of(change: Change) -> dict[str, pa.Table]:
    """Return a change's entries as the tables of its commit."""
    return {
        "sources": sources_to_table(change.sources),
        "refreshed_sources": sources_to_table(change.refreshed_sources),
        "files": files_to_table(change.segments),
    }
