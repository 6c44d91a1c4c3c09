"""Turn a data frame into Arrow batches, and those into a Parquet file that is read like any other table."""

import datetime as dt
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ingest.common.errors import UsageError
from ingest.formats.base import BATCH_ROWS
from ingest.formats.table.cells import NS_PER_UNIT, is_missing, null_where, to_plain_type
from ingest.formats.table.names import NAMES, name_key

_UTC_SPELLINGS = re.compile(r"(Etc/)?(UTC|GMT)|Z|[-+]00:?00", re.IGNORECASE)
_NESTED_PLACEHOLDER = pa.list_(pa.int8())
"""Stands for any list or record. No view reads one, and some cannot be written."""
_MAX_DECIMAL_DIGITS = 38


def as_arrow(data: Any) -> pa.RecordBatchReader:
    """Return a frame as batches, with its nanoseconds and nothing that Parquet or DuckDB cannot hold."""
    with _reporting_bad_data():
        pandas = sys.modules.get("pandas")  # if it is not imported, the data is not its frame
        if pandas and isinstance(data, pandas.DataFrame):
            batches = _from_pandas(data, pandas).to_reader(BATCH_ROWS)
        elif hasattr(data, "__arrow_c_stream__"):
            batches = pa.RecordBatchReader.from_stream(data)
        else:
            raise UsageError(f"give Arrow data, or a pandas or Polars frame, not a {type(data).__name__}")
    if any(_is_nested(field.type) for field in batches.schema):
        return _with_nested_columns_emptied(batches)
    return batches


def spool(data: Any, path: Path) -> None:
    """Write a frame as Parquet. The same rows give the same bytes, whatever their chunks or types."""
    with _reporting_bad_data():
        batches = as_arrow(data)
        no_rows = pa.record_batch([pa.nulls(0, field.type) for field in batches.schema], batches.schema.names)
        schema = _canonical_batch(no_rows).schema
        with pq.ParquetWriter(path, schema, compression="lz4", use_dictionary=False) as writer:
            for batch in _in_equal_batches(map(_canonical_batch, batches)):
                writer.write_batch(batch)


@contextmanager
def _reporting_bad_data() -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OverflowError) as error:
        raise UsageError(f"the data cannot be read as a table: {'; '.join(map(str, error.args))}") from None


def _is_nested(arrow_type: pa.DataType) -> bool:
    return pa.types.is_nested(arrow_type) and not pa.types.is_run_end_encoded(arrow_type)


def _with_nested_columns_emptied(batches: pa.RecordBatchReader) -> pa.RecordBatchReader:
    schema = pa.schema(
        pa.field(field.name, _NESTED_PLACEHOLDER) if _is_nested(field.type) else field
        for field in batches.schema
    )

    def emptied(batch: pa.RecordBatch) -> pa.RecordBatch:
        columns = [
            pa.nulls(len(cells), _NESTED_PLACEHOLDER) if _is_nested(cells.type) else cells
            for cells in batch.columns
        ]
        return pa.RecordBatch.from_arrays(columns, schema=schema)

    return pa.RecordBatchReader.from_batches(schema, map(emptied, batches))


# One form for the same rows, so that a frame that is written again is known by its digest.


def _canonical_batch(batch: pa.RecordBatch) -> pa.RecordBatch:
    columns = [_canonical_column(to_plain_type(cells)) for cells in batch.columns]
    return pa.RecordBatch.from_arrays(columns, batch.schema.names)


def _canonical_column(cells: pa.Array) -> pa.Array:
    """Cast a column to the widest type of its kind."""
    arrow_type = cells.type
    if pa.types.is_floating(arrow_type):
        cells = null_where(cells, is_missing(cells))
        if pa.types.is_float64(arrow_type):
            return cells
        return cells.cast(pa.string()).cast(pa.float64())  # by way of text, a 32-bit 0.57 stays 0.57
    if pa.types.is_integer(arrow_type) and not pa.types.is_uint64(arrow_type):
        return cells.cast(pa.int64())
    if pa.types.is_timestamp(arrow_type):
        zone = "UTC" if _UTC_SPELLINGS.fullmatch(arrow_type.tz or "") else arrow_type.tz
        return _clamp_to_nanosecond_range(cells).cast(pa.timestamp("ns", zone))
    if pa.types.is_duration(arrow_type):
        return _clamp_to_nanosecond_range(cells).cast(pa.duration("ns"))
    if pa.types.is_decimal(arrow_type) and arrow_type.precision <= _MAX_DECIMAL_DIGITS:
        return cells.cast(pa.decimal128(_MAX_DECIMAL_DIGITS, arrow_type.scale))
    if pa.types.is_date(arrow_type):
        return cells.cast(pa.date32())
    if pa.types.is_time(arrow_type):
        return cells.cast(pa.time64("ns"))
    return cells


def _clamp_to_nanosecond_range(cells: pa.Array) -> pa.Array:
    """Move a far time, such as an expiry in 9999, to the range's edge. There it is refused only if read."""
    if cells.type.unit == "ns":
        return cells
    limit = (2**63 - 1) // NS_PER_UNIT[cells.type.unit]
    counts = pc.min_element_wise(cells.cast(pa.int64()), limit, skip_nulls=False)
    return pc.max_element_wise(counts, -limit, skip_nulls=False).cast(cells.type)


def _in_equal_batches(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Regroup rows so that each batch but the last has BATCH_ROWS."""
    pending: list[pa.RecordBatch] = []
    pending_rows = 0
    for batch in batches:
        while len(batch):
            part = batch.slice(0, BATCH_ROWS - pending_rows)
            batch = batch.slice(len(part))
            pending.append(part)
            pending_rows += len(part)
            if pending_rows == BATCH_ROWS:
                yield pa.concat_batches(pending)
                pending = []
                pending_rows = 0
    if pending:
        yield pa.concat_batches(pending)


# pandas keeps times and symbols in its index and in levels of column names, where Arrow has only columns.


def _from_pandas(frame: Any, pandas: Any) -> pa.Table:
    """Return a pandas frame as an Arrow table, with the levels of its index as the first columns."""
    if frame.columns.nlevels > 1:
        frame = _stack_tickers(frame, pandas)
    names = [str(name) for name in frame.columns]
    columns = [frame.iloc[:, position] for position in range(len(names))]
    for level in reversed(range(frame.index.nlevels)):
        name = _column_name_for_level(frame.index, level, names, pandas)
        if name:
            names.insert(0, name)
            columns.insert(0, frame.index.get_level_values(level))
    return pa.Table.from_arrays([_pandas_column_to_arrow(column, pandas) for column in columns], names)


def _stack_tickers(frame: Any, pandas: Any) -> Any:
    """Turn each ticker's columns into rows, in a frame like yfinance's with a level of tickers."""
    holds_symbols = [
        name_key(str(name)).removesuffix("s") in NAMES["instrument"] for name in frame.columns.names
    ]
    if len(holds_symbols) != 2 or holds_symbols.count(True) != 1:
        raise UsageError(
            "the frame's columns have several levels of names. If one of two holds symbols, name it 'symbol' "
            "with rename_axis(columns=...); otherwise give each column one name."
        )
    level = holds_symbols.index(True)
    symbols = list(frame.columns.get_level_values(level).unique())
    # reset_index() leaves its columns under an empty symbol.
    shared_columns = [frame.xs("", axis=1, level=level)] if "" in symbols else []
    frames_by_symbol = {
        symbol: pandas.concat([*shared_columns, frame.xs(symbol, axis=1, level=level)], axis=1)
        for symbol in symbols
        if symbol != ""
    }
    if not frames_by_symbol:
        return frame.droplevel(level, axis=1)
    return pandas.concat(frames_by_symbol, names=["instrument"])


def _column_name_for_level(index: Any, level: int, column_names: list[str], pandas: Any) -> str | None:
    """Return a name for a level of the index, or None for one that adds nothing, such as row numbers."""
    values = index.get_level_values(level)
    if values.name is not None:
        return None if str(values.name) in column_names else str(values.name)

    column_keys = {name_key(name) for name in column_names}
    is_time_index = isinstance(values, pandas.DatetimeIndex | pandas.PeriodIndex)
    if is_time_index or values.inferred_type in ("date", "datetime"):
        return "ts" if column_keys.isdisjoint(NAMES["ts"]) else "index"
    if not pandas.api.types.is_numeric_dtype(values):
        return f"__index_level_{level}__"  # times in text, or symbols: the reader sees which

    index_keys = {name_key(str(name)) for name in index.names}
    has_symbols = not (column_keys | index_keys).isdisjoint(NAMES["instrument"])
    is_outer_level = level < index.nlevels - 1
    if is_outer_level and not has_symbols and values.nunique() > 1:
        raise UsageError(
            f"level {level} of the frame's index has no name, and may be several symbols, which would be "
            "merged. Name it 'instrument' with rename_axis(), or drop it with droplevel()."
        )
    return None


def _pandas_column_to_arrow(column: Any, pandas: Any) -> pa.Array:
    """Convert a column. One of mixed types becomes text, so that it is refused only if it is read."""
    if isinstance(column.dtype, pandas.PeriodDtype):
        return pa.array(pandas.PeriodIndex(column).to_timestamp())
    column = pandas.Series(column, copy=False)
    with suppress(pa.ArrowException, OverflowError, TypeError, ValueError):
        cell_types = set(map(type, column.dropna())) if column.dtype == object else set()
        # Arrow would cut such objects to microseconds, or to days, and put all in the zone of the first.
        index_types = {dt.datetime: pandas.DatetimeIndex, dt.timedelta: pandas.TimedeltaIndex}
        for time_type, index_type in index_types.items():
            is_time = [issubclass(cell_type, time_type) for cell_type in cell_types]
            if any(is_time):
                return pa.array(index_type(column)) if all(is_time) else _pandas_column_to_text(column)
        return pa.array(column)
    return _pandas_column_to_text(column)


def _pandas_column_to_text(column: Any) -> pa.Array:
    return pa.array(column.astype(str).to_numpy(object), pa.string(), mask=column.isna().to_numpy())
