"""The sources, files and segments that were live at one version."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ingest.common.arrays import Vector
from ingest.common.lazy import cached_property
from ingest.common.scope import EVERYTHING, Scope
from ingest.lake.catalog.entries import Segment, SourceEntry, tie_break
from ingest.lake.catalog.entry_tables import (
    is_in,
    join_segments,
    reaches_into,
    rows_with,
    segments_from_table,
    sources_from_table,
    where,
)
from ingest.lake.catalog.state import CatalogState

# Up to so many segments, one table of them all is made, and an instrument's are a slice of it.
_FEW_SEGMENTS = 10_000
_FILE_ORDER = [(name, "ascending") for name in ("instrument", "table", "timeframe", "basis", "first_ns")]


class Arrival(NamedTuple):
    """Where a source stands among the others, when they overlap."""

    order: int
    """Higher for a source that came later."""
    hides_older: bool


class Snapshot:
    """Its tables of segments are in the order of their series and files, and of the rows in each file."""

    def __init__(self, state: CatalogState, version: int | None = None) -> None:
        self._state = state
        self.version = state.number if version is None else version

    @cached_property
    def sources(self) -> pa.Table:
        lives = self._state.sources
        return where(lives.entries, lives.is_in_version(self.version))

    def sources_with(self, column: str, values: Collection[str]) -> list[SourceEntry]:
        """Return the sources that have one of the values in a column."""
        lives = self._state.sources
        mask = lives.is_in_version(self.version) & is_in(lives.entries[column], values)
        return sources_from_table(where(lives.entries, mask))

    def sources_by_id(self, source_ids: Collection[str] | None = None) -> dict[str, SourceEntry]:
        """Return some sources, or all."""
        if source_ids is None:
            sources = sources_from_table(self.sources)
        else:
            sources = self.sources_with("source_id", source_ids)
        return {source.source_id: source for source in sources}

    @cached_property
    def sources_with_copies(self) -> list[SourceEntry]:
        import pyarrow.compute as pc

        has_copies = np.asarray(pc.list_value_length(self.sources["copies"])) > 0
        return sources_from_table(where(self.sources, has_copies))

    def arrivals(self) -> dict[str, Arrival]:
        """Return each source's arrival by its id, or nothing if no source hides another."""
        return self._arrivals

    @cached_property
    def _arrivals(self) -> dict[str, Arrival]:
        if not np.asarray(self.sources["hides"]).any():
            return {}
        columns = ["source_id", "hides", "arrived_ns", "tie_break", "last_ns", "fingerprint", "uri"]

        def age(row: dict[str, object]) -> tuple[object, ...]:
            among_equals = row["tie_break"] or tie_break(row["last_ns"], row["fingerprint"], row["uri"])  # type: ignore[arg-type]
            return row["arrived_ns"], among_equals, row["source_id"]

        oldest_first = sorted(self.sources.select(columns).to_pylist(), key=age)
        return {row["source_id"]: Arrival(order, row["hides"]) for order, row in enumerate(oldest_first)}

    @cached_property
    def _has_file(self) -> Vector:
        """Whether this version has each of the files that the catalog remembers."""
        return self._state.files.is_in_version(self.version)

    @cached_property
    def _all_files(self) -> pa.Table:
        return self._state.files.entries.drop_columns("segments")

    @cached_property
    def _all_segments(self) -> pa.ListArray:
        lists = self._state.files.entries["segments"]
        return lists.chunk(0) if lists.num_chunks == 1 else lists.combine_chunks()

    @cached_property
    def files(self) -> pa.Table:
        """A row for each file, without its segments."""
        return where(self._all_files, self._has_file)

    def files_with(self, column: str, values: Collection[str]) -> pa.Table:
        return where(self._all_files, self._has_file & is_in(self._all_files[column], values))

    @cached_property
    def retired_paths(self) -> set[str]:
        """The files of this version that had been retired when the catalog was read."""
        lives = self._state.files
        return set(lives.names(self._has_file & lives.is_ended))

    @cached_property
    def instruments(self) -> frozenset[str]:
        return frozenset(self.files["instrument"].unique().drop_null().to_pylist())

    @cached_property
    def segments(self) -> pa.Table:
        return self._select(self._has_file, EVERYTHING)

    def segments_of_instruments(self, instruments: Collection[str] | None) -> pa.Table:
        if instruments is None:
            return self.segments
        if len(self._all_segments.values) > _FEW_SEGMENTS:
            return self.segments_in(Scope(frozenset(instruments)))
        if len(instruments) != 1:
            return rows_with(self.segments, "instrument", instruments)
        (instrument,) = instruments
        start, count = self._instrument_slices.get(instrument, (0, 0))
        return self.segments.slice(start, count)

    @cached_property
    def _instrument_slices(self) -> dict[str, tuple[int, int]]:
        counts = self.segments["instrument"].value_counts()
        lengths = np.asarray(counts.field("counts"))
        starts = np.cumsum(lengths) - lengths
        slices = zip(starts.tolist(), lengths.tolist(), strict=True)
        return dict(zip(counts.field("values").to_pylist(), slices, strict=True))

    def segments_in(self, scope: Scope) -> pa.Table:
        """Return the segments that may have rows in a scope, without making a table of all."""
        has_file = self._has_file
        if scope.instruments is not None:
            has_file = has_file & is_in(self._all_files["instrument"], scope.instruments)
        return self._select(has_file, scope)

    def segments_of_sources(self, source_ids: Collection[str]) -> dict[str, list[Segment]]:
        by_source: dict[str, list[Segment]] = {source_id: [] for source_id in source_ids}
        if source_ids:
            for segment in segments_from_table(self.segments_in(Scope(sources=frozenset(source_ids)))):
                by_source[segment.source_id].append(segment)
        return by_source

    def segments_of_files(self, paths: Collection[str]) -> dict[str, list[Segment]]:
        by_path: dict[str, list[Segment]] = {}
        if paths:
            has_file = self._has_file & is_in(self._all_files["path"], paths)
            for segment in segments_from_table(self._select(has_file, EVERYTHING)):
                by_path.setdefault(segment.stored_in.path, []).append(segment)
        return by_path

    def _select(self, has_file: Vector, scope: Scope) -> pa.Table:
        """Return a table of the segments of some files that reach into a scope's times and sources."""
        import pyarrow.compute as pc

        segments = self._all_segments.values
        counts = np.diff(np.asarray(self._all_segments.offsets))
        file_of_segment = np.repeat(np.arange(len(counts)), counts)
        is_wanted = has_file[file_of_segment] & reaches_into(pa.Table.from_struct_array(segments), scope)
        if scope.sources is not None:
            is_wanted &= is_in(segments.field("source_id"), scope.sources)
        wanted = np.flatnonzero(is_wanted)

        is_needed_file = np.zeros(len(counts), bool)
        is_needed_file[file_of_segment[wanted]] = True
        files = where(self._all_files, is_needed_file)
        file_numbers = (np.cumsum(is_needed_file) - 1)[file_of_segment[wanted]]

        file_ranks = np.argsort(np.asarray(pc.sort_indices(files, _FILE_ORDER)))
        order = np.argsort(file_ranks[file_numbers], kind="stable")
        return join_segments(files, file_numbers[order], segments.take(wanted[order]))
