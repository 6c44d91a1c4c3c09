"""All that the catalog knows after one commit. It never changes: a commit gives a new one."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import reduce
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from ingest.common.lazy import cached_property
from ingest.lake.catalog import container
from ingest.lake.catalog.commits import Commit, LogRow
from ingest.lake.catalog.container import Container
from ingest.lake.catalog.entry_tables import FILES, SOURCES, rows_without
from ingest.lake.catalog.lives import Lives

T = TypeVar("T")
DEFAULT_KEEP_DAYS = 7
LOG_ROWS = pa.schema(
    (name, pa.string() if name in ("run", "command") else pa.int64()) for name in LogRow._fields
)


class Orphan(NamedTuple):
    """A file in the history folder that no version has, and when it was found."""

    bytes: int
    found_ns: int


@dataclass(frozen=True)
class Properties:
    """The small facts of a lake, which every command reads."""

    number: int = 0
    """The number of the last commit. The next two fields are that commit's too."""
    run: str | None = None
    time_ns: int = 0
    tags: dict[str, int] = field(default_factory=dict)
    expired_versions: list[tuple[int, int]] = field(default_factory=list)
    orphans: dict[str, Orphan] = field(default_factory=dict)
    lost_files: list[str] = field(default_factory=list)
    """The paths of the retired files that were found missing or damaged."""
    dead_runs: list[str] = field(default_factory=list)
    keep_days: float = DEFAULT_KEEP_DAYS
    is_behind: bool = False
    """Whether the lake was seen to have data files that the catalog lacks, and has not been repaired."""

    def is_kept(self, version: int) -> bool:
        """Tell whether the catalog still has all of a version's entries."""
        return version in self.tags.values() or not self.has_expired(version)

    def has_expired(self, version: int) -> bool:
        return any(first <= version <= last for first, last in self.expired_versions)

    def after(self, commit: Commit) -> "Properties":
        change = commit.change
        found = {
            path: None if size is None else Orphan(size, commit.time_ns)
            for path, size in change.orphans.items()
        }
        is_lost = dict.fromkeys(self.lost_files, True) | change.lost_files
        still_lost = {path for path, lost in is_lost.items() if lost}.difference(change.expired_files)
        return Properties(
            number=commit.number,
            run=commit.run,
            time_ns=max(commit.time_ns, self.time_ns),
            tags=_updated(self.tags, change.tags),
            expired_versions=merge_ranges([*self.expired_versions, *change.expired_versions]),
            orphans=_updated(self.orphans, found),
            lost_files=sorted(still_lost),
            dead_runs=self.dead_runs + change.dead_runs,
            keep_days=self.keep_days if change.keep_days is None else change.keep_days,
            is_behind=self.is_behind if change.is_behind is None else change.is_behind,
        )


def _updated(values: Mapping[str, T], updates: Mapping[str, T | None]) -> dict[str, T]:
    """Apply updates to a dictionary, where None deletes a key."""
    return {key: value for key, value in {**values, **updates}.items() if value is not None}


def merge_ranges(ranges: Iterable[tuple[int, int]]) -> list[tuple[int, int]]:
    """Join the ranges of versions that overlap or touch, and drop the empty ones."""
    merged: list[tuple[int, int]] = []
    for first, last in sorted((first, last) for first, last in ranges if first <= last):
        if merged and first <= merged[-1][1] + 1:
            first, earlier_last = merged.pop()
            last = max(last, earlier_last)
        merged.append((first, last))
    return merged


@dataclass(frozen=True)
class _Replay(Generic[T]):
    """A large part of the state, which is decoded and brought up to date only if something needs it."""

    load: Callable[[], T]
    apply: Callable[[T, Commit], T]
    commits: tuple[Commit, ...] = ()

    @cached_property
    def value(self) -> T:
        return reduce(self.apply, self.commits, self.load())

    def after(self, commit: Commit) -> "_Replay[T]":
        if "value" not in vars(self):
            return replace(self, commits=(*self.commits, commit))
        value = self.value
        return _Replay(lambda: value, self.apply, (commit,))


def _apply_to_sources(sources: Lives, commit: Commit) -> Lives:
    ended = [*commit.change.removed_sources, *commit.sources["source_id"].to_pylist()]
    sources = sources.end(ended, commit.number).add(commit.sources, commit.number)
    sources = sources.overwrite(commit.refreshed_sources)
    expired = {(source_id, added_in) for source_id, added_in in commit.change.expired_sources}
    if not expired:
        return sources
    is_expired = sources.is_ended
    candidates = zip(sources.names(is_expired), sources.added_in[is_expired].tolist(), strict=True)
    is_expired[np.flatnonzero(is_expired)] = [candidate in expired for candidate in candidates]
    return sources.forget(is_expired)


def _apply_to_files(files: Lives, commit: Commit) -> Lives:
    files = files.end(commit.change.ended_files, commit.number).add(commit.files, commit.number)
    return files.forget(files.is_named(commit.change.expired_files))


def _apply_to_log(log: pa.Table, commit: Commit) -> pa.Table:
    if commit.log_row is None:
        return log
    row = pa.Table.from_pylist([commit.log_row._asdict()], LOG_ROWS)
    return pa.concat_tables([rows_without(log, "run", [commit.log_row.run]), row])


@dataclass(frozen=True)
class CatalogState:
    properties: Properties
    _sources: _Replay[Lives]
    _files: _Replay[Lives]
    _log: _Replay[pa.Table]

    @classmethod
    def of(
        cls,
        properties: Properties,
        sources: Callable[[], Lives],
        files: Callable[[], Lives],
        log: Callable[[], pa.Table],
    ) -> "CatalogState":
        """Make a state from functions that load its large parts."""
        return cls(
            properties,
            _Replay(sources, _apply_to_sources),
            _Replay(files, _apply_to_files),
            _Replay(log, _apply_to_log),
        )

    @classmethod
    def empty(cls) -> "CatalogState":
        return cls.of(
            Properties(),
            lambda: Lives.empty("source_id", SOURCES),
            lambda: Lives.empty("path", FILES),
            LOG_ROWS.empty_table,
        )

    @property
    def number(self) -> int:
        return self.properties.number

    @property
    def sources(self) -> Lives:
        return self._sources.value

    @property
    def files(self) -> Lives:
        return self._files.value

    @property
    def log(self) -> pa.Table:
        """A LogRow for each run that changed the lake, oldest first."""
        return self._log.value

    def can_apply(self, commit: Commit) -> bool:
        runs = (commit.parent_run, self.properties.run)
        return commit.parent == self.number and (None in runs or commit.parent_run == self.properties.run)

    def after(self, commit: Commit) -> "CatalogState":
        return CatalogState(
            self.properties.after(commit),
            self._sources.after(commit),
            self._files.after(commit),
            self._log.after(commit),
        )

    def to_checkpoint(self) -> bytes:
        tables = {"sources": self.sources.to_table(), "files": self.files.to_table(), "log": self.log}
        return container.encode({}, {"properties": asdict(self.properties), **tables})

    @classmethod
    def from_checkpoint(cls, data: bytes) -> "CatalogState | None":
        """Return None for bytes that are damaged, or of an older format version."""
        stored = Container.decode(data)
        if stored is None:
            return None

        def lives(part: str, key: str, schema: pa.Schema) -> Lives:
            table = stored.table(part, schema)
            return Lives.from_table(key, table) if table.num_rows else Lives.empty(key, schema)

        values = stored.json("properties")
        values["orphans"] = {path: Orphan(*orphan) for path, orphan in values["orphans"].items()}
        values["expired_versions"] = merge_ranges(values["expired_versions"])
        return cls.of(
            Properties(**values),
            lambda: lives("sources", "source_id", SOURCES),
            lambda: lives("files", "path", FILES),
            lambda: stored.table("log", LOG_ROWS),
        )
