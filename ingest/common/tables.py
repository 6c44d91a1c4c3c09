"""How a format describes its stored tables to the lake and to the views."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ingest.common.arrays import LABEL, Vector, dtype_of, label_array, to_arrow

Chunk = dict[str, pa.RecordBatch]
"""One stretch of a source: its rows of each table, in `seq` order."""

# Parquet encodings. SPLIT stores each byte of a number apart, which suits small codes and ids that jump.
DELTA = "DELTA_BINARY_PACKED"
SPLIT = "BYTE_STREAM_SPLIT"
PLAIN = "PLAIN"
DICTIONARY = "DICTIONARY"

UTC_MS = pa.timestamp("ms", "UTC")
UTC_NS = pa.timestamp("ns", "UTC")

BOOK = "_book"
"""The private view from which book() replays."""


class Column(NamedTuple):
    name: str
    type: pa.DataType
    encoding: str = DICTIONARY
    nullable: bool = False


def leading_columns(time: pa.DataType, time_encoding: str = DELTA) -> tuple[Column, ...]:
    """What every stored table starts with. They mean the same as in the market views."""
    return (
        Column("ts", time, time_encoding),
        Column("date", pa.date32(), DELTA),
        Column("instrument", LABEL),
        Column("seq", pa.int64(), DELTA),
    )


def every_row(batch: pa.RecordBatch) -> int:
    return batch.num_rows


@dataclass(frozen=True, eq=False)
class StoredTable:
    name: str
    format: str
    columns: tuple[Column, ...]
    views: Mapping[str, Callable[[pa.RecordBatch], int]]
    """For each view that the table feeds, how many of its rows a batch makes."""
    fallback_views: frozenset[str] = field(default_factory=frozenset)
    """Views that it feeds only where no other table has rows of the instrument."""
    constants: Callable[[str], Mapping[str, int]] | None = None
    """Further columns of its view, which follow from a source's header, given as JSON. It must take "{}"."""
    complete_since: Mapping[str, int] = field(default_factory=dict)
    """By view, the lake format version before which its files do not give all of that view's rows."""
    is_replayable: bool = True
    """False for a log that leaves some changes of the book out, so that what rests cannot be told."""
    derived: bool = False
    """Worked out from the source's records, so neither counted nor exported with them."""

    @cached_property
    def schema(self) -> pa.Schema:
        return pa.schema(pa.field(c.name, c.type, c.nullable) for c in self.columns)

    @cached_property
    def names(self) -> list[str]:
        return self.schema.names

    @property
    def is_bars(self) -> bool:
        return "timeframe" in self.names

    @cached_property
    def path_columns(self) -> tuple[str, ...]:
        """The columns that a file's folders spell, and that the file therefore leaves out."""
        return ("timeframe", "instrument") if self.is_bars else ("date", "instrument")

    def batch(self, **values: Any) -> pa.RecordBatch:
        """Build rows from numpy arrays, Arrow arrays and constants. `seq` must be an array."""
        rows = len(values["seq"])
        arrays = [_array(values[column.name], column.type, rows) for column in self.columns]
        return pa.RecordBatch.from_arrays(arrays, schema=self.schema)


def _array(value: Vector | pa.Array | str | float | None, kind: pa.DataType, rows: int) -> pa.Array:
    if isinstance(value, np.ndarray):
        return to_arrow(value, kind)
    if isinstance(value, pa.Array):
        return value
    return (_constant if rows < 1 << 12 else _remembered_constant)(value, kind, rows)


def _constant(value: str | float | None, kind: pa.DataType, rows: int) -> pa.Array:
    if kind is LABEL:
        return label_array([None if value is None else str(value)], np.zeros(rows, np.int32))
    return pa.nulls(rows, kind) if value is None else to_arrow(np.full(rows, value, dtype_of(kind)), kind)


_remembered_constant = lru_cache(maxsize=16)(_constant)  # a file's batches are mostly of one length
