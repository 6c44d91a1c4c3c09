"""The lake's contents at one commit: a checkpoint, and the changes since."""

from collections.abc import Collection
from functools import cached_property

import pyarrow as pa

from ingest.common.scope import Scope
from ingest.lake.entries import COPY, FileEntry, SourceEntry, file_entries, to_table
from ingest.lake.log import Change, Checkpoint


class Snapshot:
    def __init__(self, base: Checkpoint | None = None) -> None:
        self._base = base
        self._sources: dict[str, SourceEntry | None] = {}
        self._files: dict[str, list[FileEntry]] = {}

    def apply(self, change: Change) -> None:
        self._sources |= dict.fromkeys(change.dropped) | {entry.source_id: entry for entry in change.sources}
        for source_id in (*change.dropped, *(entry.source_id for entry in change.sources)):
            self._files[source_id] = []
        for file in change.files:
            self._files[file.source_id].append(file)
        for table in ("paths", "files"):
            vars(self).pop(table, None)

    @cached_property
    def paths(self) -> pa.Table:
        """Every remembered input: the sources, and the copies of them."""
        recent = to_table(SourceEntry, filter(None, self._sources.values()))
        return self._over(self._base.sources, recent) if self._base else recent

    @property
    def sources(self) -> pa.Table:
        return self.paths.filter(~_is_in("status", [COPY]))

    @cached_property
    def files(self) -> pa.Table:
        recent = to_table(FileEntry, (file for files in self._files.values() for file in files))
        return self._over(self._base.files, recent) if self._base else recent

    def _over(self, base: pa.Table, recent: pa.Table) -> pa.Table:
        if not self._sources:
            return base
        return pa.concat_tables([base.filter(~_is_in("source_id", self._sources)), recent])

    def entries(self, column: str, values: Collection[str]) -> list[SourceEntry]:
        """The sources and copies with one of these values in a column."""
        wanted = set(values)
        found = [entry for entry in self._sources.values() if entry and getattr(entry, column) in wanted]
        if self._base and wanted:
            older = rows_with(self._base.sources, column, wanted).to_pylist()
            found += [SourceEntry(**row) for row in older if row["source_id"] not in self._sources]
        return found

    def files_of(self, ids: Collection[str]) -> list[FileEntry]:
        found = [file for source_id in ids for file in self._files.get(source_id, ())]
        if self._base and (older := [source_id for source_id in ids if source_id not in self._files]):
            found += file_entries(rows_with(self._base.files, "source_id", older))
        return found


def _is_in(column: str, values: Collection[str | None]) -> "pa.compute.Expression":
    import pyarrow.compute as pc  # slow to import, and not every command needs it

    return pc.field(column).isin(pa.array(list(values), pa.string()))


def rows_with(table: pa.Table, column: str, values: Collection[str | None]) -> pa.Table:
    return table.filter(_is_in(column, values))


def within(files: pa.Table, scope: Scope) -> pa.Table:
    """The files that may have rows in a scope."""
    import pyarrow.compute as pc

    for column, values in (("instrument", scope.instruments), ("source_id", scope.sources)):
        if values is not None:
            files = rows_with(files, column, values)
    for column, compare, bound in (
        ("last_day", pc.greater_equal, scope.first_day),
        ("first_day", pc.less_equal, scope.last_day),
        ("last_ns", pc.greater_equal, scope.first_ns),
        ("first_ns", pc.less_equal, scope.last_ns),
    ):
        if bound is not None:
            files = files.filter(compare(files[column], bound))
    return files
