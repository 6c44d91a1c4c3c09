"""Give each row of a merged file its `source_id`.

A data file has no such column, since files of every age must have the same columns for other programs. A
file of one source is named for it. In a merged file, a row's number says which segment it is in.
"""

import weakref
from itertools import count

import duckdb
import numpy as np
import pyarrow as pa
from duckdb.func import FunctionNullHandling, PythonUDFType

from ingest.common.arrays import Vector, to_numpy
from ingest.common.lazy import cached_property

FUNCTION = "_source_of_row"
_ROW_BITS = 40
_LOOKUPS: "weakref.WeakValueDictionary[int, SourceLookup]" = weakref.WeakValueDictionary()
_NUMBERS = count()


class SourceLookup:
    """Finds sources among the segments of one scan. The scan works for as long as this is kept."""

    def __init__(self, segments: pa.Table) -> None:
        self._segments = segments.select(["path", "source_id", "first_row", "rows"])
        self.number = next(_NUMBERS)
        _LOOKUPS[self.number] = self

    def expression(self, file_stem: str, row_number: str) -> str:
        """Return SQL for the source of a row. It is NULL where the row is in none of the segments."""
        return f"{FUNCTION}({self.number}, {file_stem}, {row_number})"

    @cached_property
    def _index(self) -> tuple[dict[str, int], Vector, Vector, pa.Array]:
        """It is made only if a query needs `source_id`. A row's key is its file's number and its own."""
        files = self._segments["path"].combine_chunks().dictionary_encode()
        stems = (path.rpartition("/")[2].rpartition(".")[0] for path in files.dictionary.to_pylist())
        starts = (to_numpy(files.indices).astype(np.int64) << _ROW_BITS) + self._segments[
            "first_row"
        ].to_numpy()
        order = np.argsort(starts)
        ends = starts + self._segments["rows"].to_numpy()
        source_ids = self._segments["source_id"].combine_chunks().take(order)
        return {stem: number for number, stem in enumerate(stems)}, starts[order], ends[order], source_ids

    def find(self, file_stems: pa.Array, row_numbers: Vector) -> pa.Array:
        file_numbers, starts, ends, source_ids = self._index
        stems = file_stems.dictionary_encode()
        files = np.array([file_numbers[stem] for stem in stems.dictionary.to_pylist()], np.int64)
        keys = (files.take(to_numpy(stems.indices)) << _ROW_BITS) + row_numbers
        places = np.searchsorted(starts, keys, "right") - 1
        is_in_none = (places < 0) | (keys >= ends.take(places))
        return source_ids.take(pa.array(places, mask=is_in_none))


def _source_of_row(lookups: pa.ChunkedArray, file_stems: pa.ChunkedArray, rows: pa.ChunkedArray) -> pa.Array:
    return _LOOKUPS[lookups[0].as_py()].find(file_stems.combine_chunks(), rows.to_numpy())


def register_function(connection: duckdb.DuckDBPyConnection) -> None:
    """Define the function for a whole database, for as long as this connection to it is open."""
    connection.create_function(
        FUNCTION,
        _source_of_row,
        [duckdb.sqltype(name) for name in ("BIGINT", "VARCHAR", "BIGINT")],
        duckdb.sqltype("VARCHAR"),
        type=PythonUDFType.ARROW,
        null_handling=FunctionNullHandling.SPECIAL,
    )
