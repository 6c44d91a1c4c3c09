"""Hash a segment's rows, so that a changed source can be compared with the lake without reading the lake.

The hash depends only on the values of the rows, and not on how they are cut into batches or encoded. Each
column is hashed apart, as fixed-width values, and the hashes are added up. Catalogs store it, so a change
here has every partition written again the next time that its source changes.
"""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import xxhash

from ingest.common.arrays import Vector, is_valid, to_numpy
from ingest.common.tables import StoredTable
from ingest.lake.files.partitioning import file_schema

_HASH_RANGE = 2**63


class HashableRows:
    """A batch as arrays with one item for each row, of which any stretch can be hashed."""

    def __init__(self, table: StoredTable, batch: pa.RecordBatch) -> None:
        self.arrays: list[Vector] = []
        for field in file_schema(table):
            column = batch.column(field.name)
            self.arrays.append(_fixed_width(column))
            if field.nullable:
                self.arrays.append(is_valid(column))

    def hash_runs(self, starts: list[int], ends: list[int]) -> list[int]:
        """Return the hash of each of several stretches of rows."""
        totals = np.zeros(len(starts), np.uint64)
        for seed, array in enumerate(self.arrays):
            view = array.data
            hashes = [
                xxhash.xxh3_64_intdigest(view[start:end], seed)
                for start, end in zip(starts, ends, strict=True)
            ]
            totals += np.array(hashes, np.uint64)
        return (totals % np.uint64(_HASH_RANGE)).tolist()


class RowHasher:
    """Hashes rows that come in several batches."""

    def __init__(self) -> None:
        self._hashers: list[xxhash.xxh3_64] = []

    def update(self, rows: HashableRows, start: int = 0, end: int | None = None) -> None:
        if not self._hashers:
            self._hashers = [xxhash.xxh3_64(seed=seed) for seed in range(len(rows.arrays))]
        for hasher, array in zip(self._hashers, rows.arrays, strict=True):
            hasher.update(array.data[start:end])

    def digest(self) -> int:
        return sum(hasher.intdigest() for hasher in self._hashers) % _HASH_RANGE


def hash_batches(table: StoredTable, batches: Iterable[pa.RecordBatch]) -> int:
    hasher = RowHasher()
    for batch in batches:
        hasher.update(HashableRows(table, batch))
    return hasher.digest()


def _fixed_width(column: pa.Array) -> Vector:
    """Return a column's values with zeros for nulls, and with hashes in the place of text."""
    kind = column.type
    if pa.types.is_primitive(kind):
        return to_numpy(column)
    if pa.types.is_decimal(kind):
        words = kind.byte_width // 8
        values = np.frombuffer(column.buffers()[1], np.uint64).reshape(-1, words)
        values = values[column.offset : column.offset + len(column)]
        return values * is_valid(column)[:, np.newaxis] if column.null_count else values
    if column.null_count == len(column):
        return np.zeros(len(column), np.uint64)
    if not pa.types.is_dictionary(kind):
        column = column.dictionary_encode()
    texts = column.dictionary.cast(pa.binary()).to_pylist()
    text_hashes = np.array([0, *(xxhash.xxh3_64_intdigest(text or b"") for text in texts)], np.uint64)
    return text_hashes.take((to_numpy(column.indices) + 1) * is_valid(column))
