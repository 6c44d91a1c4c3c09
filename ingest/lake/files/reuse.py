"""Find which of a changed source's rows the lake already has, so that their files can stay.

A partition's new rows are compared with its stored segments, in `seq` order and by hash. The segments that
match, up to the first that does not, are reused. Only the rows after them need to be written.
"""

from collections import defaultdict
from collections.abc import Iterable

from ingest.common.tables import StoredTable
from ingest.lake.catalog.entries import Partition, Segment
from ingest.lake.errors import DataFileError
from ingest.lake.files.file_reader import read_segment
from ingest.lake.files.hashing import HashableRows, RowHasher, hash_batches
from ingest.storage.location import Location


class SegmentMatcher:
    """Compares one partition's new rows, as they come, with its stored segments."""

    def __init__(self, root: Location, table: StoredTable, stored: Iterable[Segment]) -> None:
        self._root = root
        self._table = table
        self._candidates = sorted(
            stored, key=lambda segment: (segment.first_seq, segment.last_seq), reverse=True
        )
        self._hasher = RowHasher()
        self._rows_hashed = 0
        self.reused: list[Segment] = []

    @property
    def is_undecided(self) -> bool:
        """Whether the rows since the last match may yet turn out to be a stored segment."""
        return bool(self._candidates)

    @property
    def reused_rows(self) -> int:
        return sum(segment.rows for segment in self.reused)

    def compare(self, rows: HashableRows, start: int, end: int) -> int:
        """Take the partition's next rows, and return where the last match among them ends.

        That is `start` if none does. Otherwise, all the partition's rows before that one are in the lake.
        """
        matched_until = position = start
        while self._candidates and position < end:
            candidate = self._candidates[-1]
            count = min(candidate.rows - self._rows_hashed, end - position)
            self._hasher.update(rows, position, position + count)
            self._rows_hashed += count
            position += count
            if self._rows_hashed < candidate.rows:
                break
            if self._hasher.digest() != self._stored_hash(candidate):
                self._candidates.clear()
                break
            self.reused.append(self._candidates.pop())
            self._hasher = RowHasher()
            self._rows_hashed = 0
            matched_until = position
        return matched_until

    def _stored_hash(self, segment: Segment) -> int | None:
        if segment.rows_hash is not None:
            return segment.rows_hash
        try:  # An older format version stored no hash.
            return hash_batches(self._table, read_segment(self._root, segment))
        except DataFileError:
            return None


def by_partition(segments: Iterable[Segment]) -> dict[Partition, list[Segment]]:
    groups = defaultdict(list)
    for segment in segments:
        groups[segment.partition].append(segment)
    return dict(groups)
