"""Put one source together from the files that are left of it, where the catalog does not say how.

A changed source keeps the files of its unchanged partitions, so one version's rows may be in files of several
ages. A footer says when its file was written, and a source's description says how many rows it has in all.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from ingest.common.scope import MAX_NS
from ingest.formats import TABLES
from ingest.lake.catalog.entries import (
    NO_HEADER,
    RECOVERED_SCHEME,
    UNKNOWN_FILE,
    Partition,
    Segment,
    SourceEntry,
    with_totals,
)

UNDESCRIBED = "its rows were recovered, but not its header, so it can be exported only as a selection"


class StraySegment(NamedTuple):
    """A segment of a file that is not live."""

    segment: Segment
    written_ns: int
    is_decided: bool
    """Whether a commit wrote its file. One that a worker wrote may have been refused."""


@dataclass(frozen=True)
class Assembly:
    """A source's entry, with the segments that were found for it."""

    entry: SourceEntry
    segments: list[Segment]
    is_complete: bool

    @property
    def rows(self) -> int:
        return sum(segment.rows for segment in self.segments)

    def final_entry(self, lost_files: Iterable[str] = ()) -> SourceEntry:
        """Return the entry for the catalog. One that lacks rows remembers how many it should have."""
        entry = with_totals(self.entry, self.segments, TABLES)
        if self.is_complete:
            return entry.replace(lost_files=[])
        return entry.replace(
            stored_rows=self.entry.stored_rows, lost_files=sorted(lost_files) or [UNKNOWN_FILE]
        )


class _Collector:
    """Collects segments of one source, leaving out any with rows that it has already."""

    def __init__(self, entry: SourceEntry) -> None:
        self._entry = entry
        self._by_partition: dict[Partition, list[Segment]] = defaultdict(list)
        self._stored_rows = 0
        self._recorded_rows = 0

    @property
    def is_complete(self) -> bool:
        if self._entry.stored_rows is None:
            return self._recorded_rows == self._entry.rows
        return self._stored_rows == self._entry.stored_rows

    def add(self, segments: Iterable[Segment]) -> None:
        for segment in segments:
            taken = self._by_partition[segment.partition]
            if not any(
                segment.first_seq <= other.last_seq and other.first_seq <= segment.last_seq for other in taken
            ):
                taken.append(segment)
                self._stored_rows += segment.rows
                self._recorded_rows += 0 if TABLES[segment.partition.table].derived else segment.rows

    def add_if_needed(self, segments: Iterable[Segment]) -> None:
        if not self.is_complete:
            self.add(segments)

    def assembly(self) -> Assembly:
        segments = []
        for taken in self._by_partition.values():
            rows_before = 0
            for segment in sorted(taken, key=lambda segment: segment.first_seq):
                segments.append(replace(segment, rows_before=rows_before))
                # With rows missing, two segments may not be neighbours, and a merge must not make them one.
                rows_before += segment.rows if self.is_complete else segment.rows + 1
        return Assembly(self._entry, segments, self.is_complete)


def assemble(
    entry: SourceEntry,
    strays: Sequence[StraySegment],
    *,
    known: Sequence[Segment] = (),
    inherited: Sequence[Segment] = (),
    takes_older_strays: bool = True,
    displaced: Sequence[Segment] = (),
    until_ns: int = MAX_NS,
) -> Assembly:
    """Collect the segments of one version of a source.

    `known` segments are surely its. Next come the strays that were written from its time until `until_ns`,
    when the next version came. Then come those that it may have reused: the `inherited` segments, which the
    catalog has, and older strays. Last come the `displaced` ones, since some commit has retired those.
    """
    written_for_it = []
    older = []
    for stray in sorted(strays, key=lambda stray: stray.written_ns):
        if stray.written_ns < entry.ingested_ns:
            older.append(stray.segment)
        elif stray.written_ns == entry.ingested_ns or (stray.is_decided and stray.written_ns < until_ns):
            written_for_it.append(stray.segment)
    collector = _Collector(entry)
    collector.add(known)
    collector.add_if_needed(segment for segment in written_for_it if not _is_after_the_end(entry, segment))
    older = older[::-1] if takes_older_strays else []
    collector.add_if_needed(
        segment for segment in (*inherited, *older, *displaced) if not _is_after_the_end(entry, segment)
    )
    return collector.assembly()


def _is_after_the_end(entry: SourceEntry, segment: Segment) -> bool:
    """Tell whether a segment must be of a later version, which was never described or never committed."""
    if entry.last_ns is None or entry.lost_files or TABLES[segment.partition.table].derived:
        return False
    return segment.last_ns > entry.last_ns


def assemble_undescribed(source_id: str, strays: Sequence[StraySegment]) -> Assembly:
    """Collect a source of which no footer gives the path and header, as none of format version 1 does."""
    entry = SourceEntry(
        source_id=source_id,
        uri=RECOVERED_SCHEME + source_id,
        key="",
        format=TABLES[strays[0].segment.partition.table].format,
        bytes=0,
        header=NO_HEADER,
        settings="{}",
        revision=0,  # The next ingest reads it again.
        fingerprint=None,
        digest="",
        warnings=[UNDESCRIBED],
    )
    collector = _Collector(entry)
    newest_first = sorted(strays, key=lambda stray: (stray.written_ns, stray.segment.rows), reverse=True)
    collector.add(stray.segment for stray in newest_first)
    return replace(collector.assembly(), is_complete=True)


def versions_in_order(descriptions: Iterable[SourceEntry]) -> Mapping[int, SourceEntry]:
    """Return one description of each version of a source, by its time, oldest first. A later one stands."""
    versions = {source.ingested_ns: source for source in descriptions}
    return dict(sorted(versions.items()))
