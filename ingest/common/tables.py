"""How a format describes its stored tables to the lake and to the views."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ingest.common.arrays import LABEL, Vector, dtype_of, label_array, to_arrow

Chunk = dict[str, pa.RecordBatch]
"""The rows of one part of a source, as a batch for each stored table's name, in `seq` order."""

# Parquet encodings. SPLIT stores each byte of a number apart, which suits small codes and ids that jump.
DELTA = "DELTA_BINARY_PACKED"
SPLIT = "BYTE_STREAM_SPLIT"
PLAIN = "PLAIN"
DICTIONARY = "DICTIONARY"

UTC_MS = pa.timestamp("ms", "UTC")
UTC_NS = pa.timestamp("ns", "UTC")

BOOK = "_book"
"""The private view from which book() replays."""

_MIN_ROWS_TO_CACHE = 1 << 12


class Column(NamedTuple):
    """A column of a stored table, and how Parquet encodes it."""

    name: str
    type: pa.DataType
    encoding: str = DICTIONARY
    nullable: bool = False


def leading_columns(time: pa.DataType, time_encoding: str = DELTA) -> tuple[Column, ...]:
    """Return the columns that every stored table starts with. They mean the same as in the market views."""
    return (
        Column("ts", time, time_encoding),
        Column("date", pa.date32(), DELTA),
        Column("instrument", LABEL),
        Column("seq", pa.int64(), DELTA),
    )


def every_row(batch: pa.RecordBatch) -> int:
    """Count a batch's rows, for a view in `StoredTable.views` that has a row for each stored row."""
    return batch.num_rows


@dataclass(frozen=True)
class PassThrough:
    """Says that a market view has one row for each stored row, and which of its columns need no SQL.

    The columns that every view starts with are among them. Times are cut to the view's microseconds.
    """

    columns: tuple[str, ...] = ()
    """Those that are the stored column of the same name."""
    constants: Mapping[str, str | None] = field(default_factory=dict)
    """Those that have one value, or are always NULL."""


@dataclass(frozen=True, eq=False)
class StoredTable:
    """A table in which the lake keeps one format's rows in that format's units, such as `qsh_deals`."""

    name: str
    format: str
    columns: tuple[Column, ...]
    views: Mapping[str, Callable[[pa.RecordBatch], int]]
    """For each view that the table feeds, a function that counts the rows that a batch gives that view."""
    passes_through: Mapping[str, PassThrough] = field(default_factory=dict)
    """By view, what can be read without DuckDB. It only saves time, and a test compares it with the SQL."""
    fallback_views: frozenset[str] = field(default_factory=frozenset)
    """The views that it feeds only where no other table has rows of the instrument."""
    constants: Callable[[str], Mapping[str, int]] | None = None
    """Gives further columns of the table's view from a source's header, as JSON. It must accept "{}"."""
    complete_since: Mapping[str, int] = field(default_factory=dict)
    """By view, the lake format version before which its files do not give all of that view's rows."""
    is_replayable: bool = True
    """False for a log that leaves some changes of the book out, so that the resting orders are not known."""
    derived: bool = False
    """Whether its rows are worked out from a source's records, so neither counted nor exported with them."""

    @cached_property
    def schema(self) -> pa.Schema:
        """The Arrow schema of the table's batches."""
        return pa.schema(pa.field(column.name, column.type, column.nullable) for column in self.columns)

    @cached_property
    def names(self) -> list[str]:
        """The names of the columns, in order."""
        return self.schema.names

    @property
    def is_bars(self) -> bool:
        """Whether the rows are bars, which are partitioned by timeframe and period instead of by day."""
        return "timeframe" in self.names

    @cached_property
    def path_columns(self) -> tuple[str, ...]:
        """The columns whose values are in a data file's path, and which the file therefore leaves out."""
        return ("timeframe", "instrument") if self.is_bars else ("date", "instrument")

    def batch(self, **values: Any) -> pa.RecordBatch:
        """Build a batch from a numpy array, an Arrow array or a constant for each column.

        `seq` must be an array, since it gives the number of rows.
        """
        rows = len(values["seq"])
        arrays = [_column_array(values[column.name], column.type, rows) for column in self.columns]
        return pa.RecordBatch.from_arrays(arrays, schema=self.schema)


def _column_array(value: Vector | pa.Array | str | float | None, kind: pa.DataType, rows: int) -> pa.Array:
    if isinstance(value, np.ndarray):
        return to_arrow(value, kind)
    if isinstance(value, pa.Array):
        return value
    if rows < _MIN_ROWS_TO_CACHE:
        return _constant_array(value, kind, rows)
    return _cached_constant_array(value, kind, rows)


def _constant_array(value: str | float | None, kind: pa.DataType, rows: int) -> pa.Array:
    if kind is LABEL:
        return label_array([None if value is None else str(value)], np.zeros(rows, np.int32))
    if value is None:
        return pa.nulls(rows, kind)
    return to_arrow(np.full(rows, value, dtype_of(kind)), kind)


# A file's batches are mostly of one length, so they can share their constant columns.
_cached_constant_array = lru_cache(maxsize=16)(_constant_array)
