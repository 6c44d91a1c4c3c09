"""Make a result fit what cannot take repeated column names, DuckDB's intervals or large ids beside NULLs."""

import json
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from ingest.common.errors import TicklakeWarning

if TYPE_CHECKING:
    import pandas

_MANY_ROWS = 1 << 15
_INTERVAL = np.dtype([("months", "<i4"), ("days", "<i4"), ("ns", "<i8")])

_NULLABLE = {pa.int64(): "Int64", pa.uint64(): "UInt64"}


def distinct_names(names: list[str]) -> list[str]:
    """Add `_1`, `_2` and so on to repeated names. A join may repeat one, and a reader would drop it."""
    taken: dict[str, str] = {}
    for name in names:
        candidates = (name if n == 0 else f"{name}_{n}" for n in range(len(names) + 1))
        free = next(candidate for candidate in candidates if candidate.lower() not in taken)
        taken[free.lower()] = free
    return list(taken.values())


def to_pandas(table: pa.Table) -> "pandas.DataFrame":
    """Return a frame whose integer columns with nulls are nullable, since floats would change large ids."""
    import pandas

    frame = table.to_pandas(use_threads=table.num_rows > _MANY_ROWS)
    for place, column in enumerate(table.columns):
        if pa.types.is_integer(column.type) and column.null_count:
            nullable = pandas.api.types.pandas_dtype(str(column.type).title().replace("Uint", "UInt"))
            frame.isetitem(place, nullable.__from_arrow__(column))
    return frame


def portable(batch: pa.RecordBatch) -> pa.RecordBatch:
    """Return a batch that any library can take: with distinct names, and durations for intervals."""
    return pa.record_batch(list(map(_with_durations, batch.columns)), distinct_names(batch.schema.names))


def no_rows(schema: pa.Schema) -> pa.RecordBatch:
    return pa.RecordBatch.from_pylist([], schema)


def _with_durations(array: pa.Array) -> pa.Array:
    """Turn the intervals in an array, however deeply they are nested, into durations."""
    kind = array.type
    if "month_day_nano_interval" not in str(kind):
        return array
    array = pa.concat_arrays([array])  # The copy starts at offset 0.
    nulls = array.is_null()
    if pa.types.is_struct(kind):
        return pa.StructArray.from_arrays(list(map(_with_durations, array.flatten())), kind.names, mask=nulls)
    if pa.types.is_map(kind):
        return pa.MapArray.from_arrays(
            array.offsets, *map(_with_durations, (array.keys, array.items)), mask=nulls
        )
    if pa.types.is_fixed_size_list(kind):
        return pa.FixedSizeListArray.from_arrays(_with_durations(array.values), kind.list_size, mask=nulls)
    if pa.types.is_nested(kind):
        return type(array).from_arrays(array.offsets, _with_durations(array.values), mask=nulls)
    parts = np.frombuffer(array.buffers()[1] or b"", _INTERVAL, len(array))
    mask = nulls.to_numpy(zero_copy_only=False)
    if parts["months"][~mask].any():
        warnings.warn(
            "an interval has months, which are taken as 30 days each", TicklakeWarning, stacklevel=2
        )
    days = 30 * parts["months"].astype(np.int64) + parts["days"]
    return pa.array(days * 86_400_000_000 + parts["ns"] // 1000, pa.duration("us"), mask=mask)


def stream(schema: pa.Schema, batches: Iterator[pa.RecordBatch]) -> pa.RecordBatchReader:
    """Return a reader that tells pandas to keep ids as integers. Beside a NULL it would round them."""
    ids = [field for field in schema if field.name.endswith("_id") and field.type in _NULLABLE]
    if not ids:
        return pa.RecordBatchReader.from_batches(schema, batches)
    columns = [
        {
            "name": field.name,
            "field_name": field.name,
            "pandas_type": str(field.type),
            "numpy_type": _NULLABLE[field.type],
            "metadata": None,
        }
        for field in ids
    ]
    metadata = {"pandas": json.dumps({"index_columns": [], "column_indexes": [], "columns": columns})}
    return pa.RecordBatchReader.from_batches(
        schema.with_metadata(metadata), (batch.replace_schema_metadata(metadata) for batch in batches)
    )
