"""A data frame or Arrow data as a Parquet file, which is then read like any other table."""

import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ingest.common.errors import UsageError
from ingest.formats.base import BATCH_ROWS
from ingest.formats.table.cells import is_missing, plain, without
from ingest.formats.table.epochs import UNITS
from ingest.formats.table.from_pandas import from_pandas

_UTC = re.compile(r"(Etc/)?(UTC|GMT)|Z|[-+]00:?00", re.IGNORECASE)
_NESTED = pa.list_(pa.int8())
"""Stands for any list or record. No view reads one, and some cannot be written."""


def spool(data: Any, path: Path) -> None:
    """The same rows give the same bytes, whatever their chunks, widths, time units or library."""
    with _explained():
        batches = as_arrow(data)
        schema = batches.schema
        empty = _canonical(pa.record_batch([pa.nulls(0, kind) for kind in schema.types], schema.names))
        with pq.ParquetWriter(path, empty.schema, compression="lz4", use_dictionary=False) as writer:
            for batch in _evened(map(_canonical, batches)):
                writer.write_batch(batch)


def as_arrow(data: Any) -> pa.RecordBatchReader:
    """With its nanoseconds, and with nothing in it that Parquet or DuckDB cannot hold."""
    with _explained():
        pandas = sys.modules.get("pandas")
        if pandas and isinstance(data, pandas.DataFrame):
            batches = from_pandas(data, pandas).to_reader(BATCH_ROWS)
        elif hasattr(data, "__arrow_c_stream__"):
            batches = pa.RecordBatchReader.from_stream(data)
        else:
            raise UsageError(f"give Arrow data, or a pandas or Polars frame, not a {type(data).__name__}")
    if not any(map(_is_nested, batches.schema.types)):
        return batches
    schema = pa.schema(pa.field(own.name, _NESTED) if _is_nested(own.type) else own for own in batches.schema)

    def emptied(batch: pa.RecordBatch) -> pa.RecordBatch:
        cells = [pa.nulls(len(own), _NESTED) if _is_nested(own.type) else own for own in batch.columns]
        return pa.RecordBatch.from_arrays(cells, schema=schema)

    return pa.RecordBatchReader.from_batches(schema, map(emptied, batches))


def _is_nested(kind: pa.DataType) -> bool:
    return pa.types.is_nested(kind) and not pa.types.is_run_end_encoded(kind)


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OverflowError) as error:
        raise UsageError(f"the data cannot be read as a table: {'; '.join(map(str, error.args))}") from None


def _canonical(batch: pa.RecordBatch) -> pa.RecordBatch:
    return pa.RecordBatch.from_arrays([_column(plain(cells)) for cells in batch.columns], batch.schema.names)


def _column(cells: pa.Array) -> pa.Array:
    kind, types = cells.type, pa.types
    if types.is_floating(kind):
        cells = without(cells, is_missing(cells))
        return cells if types.is_float64(kind) else cells.cast(pa.string()).cast(pa.float64())
    if types.is_integer(kind) and not types.is_uint64(kind):
        return cells.cast(pa.int64())
    if types.is_timestamp(kind):
        return _in_range(cells).cast(pa.timestamp("ns", "UTC" if _UTC.fullmatch(kind.tz or "") else kind.tz))
    if types.is_duration(kind):
        return _in_range(cells).cast(pa.duration("ns"))
    if types.is_decimal(kind) and kind.precision <= 38:
        return cells.cast(pa.decimal128(38, kind.scale))
    for test, usual in (
        (types.is_date, pa.date32()),
        (types.is_time, pa.time64("ns")),
    ):
        if test(kind):
            return cells.cast(usual)
    return cells


def _in_range(cells: pa.Array) -> pa.Array:
    """A far time, such as an expiry in 9999, goes to the edge. There it is refused only if it is read."""
    if cells.type.unit == "ns":
        return cells
    edge = (2**63 - 1) // UNITS[cells.type.unit]
    counts = pc.min_element_wise(cells.cast(pa.int64()), edge, skip_nulls=False)
    return pc.max_element_wise(counts, -edge, skip_nulls=False).cast(cells.type)


def _evened(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """All of one length, but for the last."""
    waiting: list[pa.RecordBatch] = []
    rows = 0
    for batch in batches:
        while len(batch):
            waiting.append(batch.slice(0, BATCH_ROWS - rows))
            batch, rows = batch.slice(len(waiting[-1])), rows + len(waiting[-1])
            if rows == BATCH_ROWS:
                yield pa.concat_batches(waiting)
                waiting, rows = [], 0
    if waiting:
        yield pa.concat_batches(waiting)
