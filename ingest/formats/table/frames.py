"""A data frame or Arrow data as a Parquet file, which is then read like any other table."""

import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ingest.common.errors import UsageError
from ingest.formats.base import BATCH_ROWS
from ingest.formats.table.cells import is_missing, plain, without
from ingest.formats.table.names import NAMES, key

_UTC = re.compile(r"(Etc/)?(UTC|GMT)|Z|[-+]00:?00", re.IGNORECASE)


def spool(data: Any, path: Path) -> None:
    """The same rows give the same bytes, whatever their chunks, widths, time units or library."""
    try:
        batches = _batches(data)
        schema = batches.schema
        empty = _canonical(pa.record_batch([pa.nulls(0, kind) for kind in schema.types], schema.names))
        with pq.ParquetWriter(path, empty.schema, compression="lz4", use_dictionary=False) as writer:
            for batch in _evened(map(_canonical, batches)):
                writer.write_batch(batch)
    except (pa.ArrowException, OverflowError) as error:
        raise UsageError(f"the data cannot be read as a table: {'; '.join(map(str, error.args))}") from None


def _batches(data: Any) -> pa.RecordBatchReader:
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(data, pandas.DataFrame):
        return _from_pandas(data, pandas).to_reader(BATCH_ROWS)
    if hasattr(data, "__arrow_c_stream__"):
        return pa.RecordBatchReader.from_stream(data)
    raise UsageError(f"give Arrow data, or a pandas or Polars frame, not a {type(data).__name__}")


def _from_pandas(frame: Any, pandas: Any) -> pa.Table:
    names = [str(name) for name in frame.columns]
    columns = [frame.iloc[:, number] for number in range(len(names))]
    for level in reversed(range(frame.index.nlevels)):
        index = frame.index.get_level_values(level)
        is_time = (
            isinstance(index, pandas.DatetimeIndex | pandas.PeriodIndex) or index.inferred_type == "date"
        )
        if index.name is None and is_time:
            has_time = any(key(name) in NAMES["ts"] for name in names)
            names, columns = ["index" if has_time else "ts", *names], [index, *columns]
        elif index.name is not None and str(index.name) not in names:
            names, columns = [str(index.name), *names], [index, *columns]
    arrays = [
        pa.array(pandas.PeriodIndex(own).to_timestamp() if isinstance(own.dtype, pandas.PeriodDtype) else own)
        for own in columns
    ]
    return pa.Table.from_arrays(arrays, names)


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
        return cells.cast(pa.timestamp("ns", "UTC" if _UTC.fullmatch(kind.tz or "") else kind.tz))
    if types.is_decimal(kind) and kind.precision <= 38:
        return cells.cast(pa.decimal128(38, kind.scale))
    for test, usual in (
        (types.is_date, pa.date32()),
        (types.is_time, pa.time64("ns")),
        (types.is_duration, pa.duration("ns")),
    ):
        if test(kind):
            return cells.cast(usual)
    return cells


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
