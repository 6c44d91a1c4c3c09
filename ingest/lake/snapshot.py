"""The lake's contents at one commit: a checkpoint, and the changes since."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from ingest.common.arrays import Vector
from ingest.common.lazy import cached_property
from ingest.common.scope import Scope
from ingest.lake.entries import FileEntry, SourceEntry, file_entries, source_entry, to_table
from ingest.lake.log import Change, Checkpoint

OLD_COPY = "copy"
"""The status with which format version 1 kept each copy as an entry of its own."""


class Snapshot:
    def __init__(self, base: Checkpoint | None = None) -> None:
        self._base = base
        self._sources: dict[str, SourceEntry | None] = {}
        self._files: dict[str, list[FileEntry]] = {}

    def apply(self, change: Change) -> None:
        self._sources |= dict.fromkeys(change.dropped)
        self._sources |= {entry.source_id: entry for entry in (*change.amended, *change.sources)}
        for source_id in (*change.dropped, *(entry.source_id for entry in change.sources)):
            self._files[source_id] = []
        for file in change.files:
            self._files[file.source_id].append(file)
        for table in ("recorded", "sources", "files", "_ranks", "_by_instrument"):
            vars(self).pop(table, None)

    @cached_property
    def recorded(self) -> pa.Table:
        """The sources, and any copies that are still recorded in the old way."""
        recent = to_table(SourceEntry, filter(None, self._sources.values()))
        return _over(self._base.sources, self._sources, recent) if self._base else recent

    @cached_property
    def sources(self) -> pa.Table:
        return rows_without(self.recorded, "status", [OLD_COPY])

    @cached_property
    def files(self) -> pa.Table:
        recent = to_table(FileEntry, (file for files in self._files.values() for file in files))
        return _over(self._base.files, self._files, recent) if self._base else recent

    @cached_property
    def _by_instrument(self) -> tuple[Vector, dict[str, tuple[int, int]]]:
        names = self.files["instrument"].combine_chunks().dictionary_encode()
        codes = names.indices.fill_null(len(names.dictionary)).to_numpy()
        ends = np.cumsum(np.bincount(codes, minlength=len(names.dictionary))).tolist()
        spans = dict(zip(names.dictionary.to_pylist(), zip([0, *ends], ends, strict=False), strict=False))
        return np.argsort(codes, kind="stable"), spans

    @property
    def instruments(self) -> Collection[str]:
        return self._by_instrument[1].keys()

    def of(self, instruments: Collection[str] | None) -> pa.Table:
        """Some instruments' files, found without going through them all."""
        if instruments is None:
            return self.files
        order, spans = self._by_instrument
        places = np.sort(
            np.concatenate([order[:0], *(order[slice(*spans[own])] for own in instruments if own in spans)])
        )
        if len(places) and places[-1] - places[0] == len(places) - 1:
            return self.files.slice(places[0], len(places))
        return self.files.take(places)

    def with_paths(self, paths: pa.Array) -> "Snapshot":
        """The same, with its files elsewhere."""
        base = Checkpoint(0, [])
        base.sources, base.files = self.recorded, self.files.set_column(0, "path", paths)
        return Snapshot(base)

    def entries(self, column: str, values: Collection[str]) -> list[SourceEntry]:
        """The sources with one of these values in a column."""
        return [entry for entry in self._recorded_with(column, values) if entry.status != OLD_COPY]

    def _recorded_with(self, column: str, values: Collection[str]) -> list[SourceEntry]:
        wanted = set(values)
        found = [entry for entry in self._sources.values() if entry and getattr(entry, column) in wanted]
        if self._base and wanted:
            older = rows_with(self._base.sources, column, wanted).to_pylist()
            found += [source_entry(row) for row in older if row["source_id"] not in self._sources]
        return found

    def with_copies(self) -> list[SourceEntry]:
        import pyarrow.compute as pc

        has_some = pc.greater(pc.list_value_length(self.sources["copies"]), 0)
        return list(map(source_entry, self.sources.filter(has_some).to_pylist()))

    def old_copies(self) -> Change:
        """The change that turns copies recorded in the old way into places of their sources."""
        copies = self._recorded_with("status", [OLD_COPY])
        originals = {
            _as_read(entry): entry for entry in self.entries("digest", {copy.digest for copy in copies})
        }
        amended = {}
        for copy in copies:
            if entry := originals.get(_as_read(copy)):
                amended[entry.source_id] = replace(entry, copies=[*entry.copies, copy.home])
                originals[_as_read(copy)] = amended[entry.source_id]
        return Change(amended=list(amended.values()), dropped=[copy.source_id for copy in copies])

    def ranks(self) -> dict[str, tuple[int, bool]]:
        """By id, each source's place by age, and whether it hides older ones. Empty if none does."""
        return self._ranks

    @cached_property
    def _ranks(self) -> dict[str, tuple[int, bool]]:
        if not self.sources["hides"].to_numpy().any():
            return {}
        # Of those that arrived together, the one that reaches furthest, and then the one modified last.
        names = ("arrived_ns", "ingested_ns", "last_ns", "stamp", "uri", "source_id", "hides")
        keys: list[tuple[Any, ...]] = sorted(
            (arrived or ingested, last or 0, (stamp or "").partition("/")[2], *rest)
            for arrived, ingested, last, stamp, *rest in zip(
                *self.sources.select(names).to_pydict().values(), strict=True
            )
        )
        return {key[-2]: (rank, key[-1]) for rank, key in enumerate(keys)}

    def by_id(self, ids: Collection[str] | None = None) -> dict[str, SourceEntry]:
        """Some sources, or all."""
        ids = self.sources["source_id"].to_pylist() if ids is None else ids
        return {entry.source_id: entry for entry in self.entries("source_id", ids)}

    def files_of(self, ids: Collection[str]) -> list[FileEntry]:
        found = [file for source_id in ids for file in self._files.get(source_id, ())]
        if self._base and (older := [source_id for source_id in ids if source_id not in self._files]):
            found += file_entries(rows_with(self._base.files, "source_id", older))
        return found

    def files_by_source(self, ids: Collection[str]) -> dict[str, list[FileEntry]]:
        found: dict[str, list[FileEntry]] = {source_id: [] for source_id in ids}
        for file in self.files_of(found):
            found[file.source_id].append(file)
        return found


def _as_read(entry: SourceEntry) -> tuple[object, ...]:
    return entry.digest, entry.key, entry.first_ns, *entry.instruments


def _over(base: pa.Table, changed: Collection[str], recent: pa.Table) -> pa.Table:
    return pa.concat_tables([rows_without(base, "source_id", changed), recent]) if changed else base


def _is_in(table: pa.Table, column: str, values: Collection[str | None]) -> pa.ChunkedArray:
    import pyarrow.compute as pc  # slow to import, and not every command needs it

    return pc.is_in(table[column], pa.array(list(values), pa.string()))


def where(table: pa.Table, mask: pa.ChunkedArray) -> pa.Table:
    """Filtering costs something for each column, and mostly keeps all the rows or none."""
    kept = sum(chunk.true_count for chunk in mask.chunks)
    return table if kept == table.num_rows else table.filter(mask) if kept else table.slice(0, 0)


def rows_with(table: pa.Table, column: str, values: Collection[str | None]) -> pa.Table:
    return where(table, _is_in(table, column, values)) if values else table.slice(0, 0)


def rows_without(table: pa.Table, column: str, values: Collection[str | None]) -> pa.Table:
    import pyarrow.compute as pc

    return where(table, pc.invert(_is_in(table, column, values)))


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
            files = where(files, compare(files[column], bound))
    return files
