"""Pass numbers between numpy and Arrow without copying, cheaply enough for batches of a single row."""

from collections.abc import Sequence
from functools import cache, lru_cache
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import numpy.typing as npt
import pyarrow as pa

Vector = npt.NDArray[Any]
"""A numpy array of one dimension."""
LABEL = pa.dictionary(pa.int32(), pa.string())
"""The type of a text column with few distinct values, such as `instrument`."""
FEW_KEYS = 4
"""Up to this many keys, a pass over the rows for each is quicker than sorting or counting them."""

_LARGE_ROWS = 1 << 14  # from here on, malloc would map fresh pages
_CACHED_RANGE_ROWS = 1 << 18
_DTYPE_BY_TYPE_ID: dict[int, np.dtype[Any]] = {}


def dtype_of(kind: pa.DataType) -> np.dtype[Any]:
    """Return the numpy type that holds the values of a fixed-width Arrow type. Times are integers."""
    # The key is the id, since hashing the type itself would spell it out each time.
    if kind.id not in _DTYPE_BY_TYPE_ID:
        _DTYPE_BY_TYPE_ID[kind.id] = _choose_dtype(kind)
    return _DTYPE_BY_TYPE_ID[kind.id]


def _choose_dtype(kind: pa.DataType) -> np.dtype[Any]:
    if pa.types.is_boolean(kind):
        return np.dtype(bool)
    if pa.types.is_floating(kind):
        return np.dtype(f"float{kind.bit_width}")
    if pa.types.is_unsigned_integer(kind):
        return np.dtype(f"uint{kind.bit_width}")
    return np.dtype(f"int{kind.bit_width}")


def empty(count: int, dtype: npt.DTypeLike) -> Vector:
    """Allocate an array as np.empty does, but from Arrow's memory pool.

    The pool reuses pages that malloc would hand back to the system and fault in again.
    """
    return np.frombuffer(pa.allocate_buffer(count * np.dtype(dtype).itemsize), dtype)


def contiguous(values: Vector, dtype: npt.DTypeLike) -> Vector:
    """Return the values as a contiguous array of this type, copying them only if that is needed."""
    if values.size < _LARGE_ROWS or (values.dtype == dtype and values.flags.c_contiguous):
        return np.ascontiguousarray(values, dtype)
    copy = empty(len(values), dtype)
    np.copyto(copy, values, casting="unsafe")
    return copy


def arange(start: int, count: int) -> Vector:
    """Return `count` consecutive integers from `start`. An array of a batch's size is in Arrow's pool."""
    if not _LARGE_ROWS <= count <= _CACHED_RANGE_ROWS:
        return np.arange(start, start + count)
    return np.add(_range_from_zero()[:count], start, out=empty(count, np.int64))


@cache
def _range_from_zero() -> Vector:
    return np.arange(_CACHED_RANGE_ROWS)


def bitmap(mask: Vector) -> pa.Buffer:
    """Pack booleans into bits, as Arrow stores boolean values and marks nulls."""
    return pa.py_buffer(np.packbits(mask, bitorder="little"))


def to_arrow(values: Vector, kind: pa.DataType, valid: pa.Buffer | None = None) -> pa.Array:
    """Wrap numbers as an array of a fixed-width Arrow type. Times are counts of the type's unit.

    `valid` is a `bitmap` of the rows that are not null.
    """
    data = contiguous(values, dtype_of(kind))
    buffer = bitmap(data) if data.dtype == bool else pa.py_buffer(data)
    return pa.Array.from_buffers(kind, len(values), [valid, buffer])


def to_numpy(array: pa.Array) -> Vector:
    """Return the numbers of a fixed-width Arrow array, with 0 for null."""
    dtype = dtype_of(array.type)
    if array.null_count == len(array):
        return np.zeros(len(array), dtype)
    _validity, data = array.buffers()[:2]
    if dtype.kind == "b":
        values = _unpack_bits(array, data)
    else:
        values = np.frombuffer(data, dtype, len(array), array.offset * dtype.itemsize)
    if array.null_count:
        return np.where(is_valid(array), values, dtype.type(0))
    return values


def is_valid(array: pa.Array) -> Vector:
    """Return a mask of the rows that are not null."""
    if array.null_count in (0, len(array)):
        return np.full(len(array), array.null_count == 0)
    validity, *_data = array.buffers()
    return _unpack_bits(array, validity)


def _unpack_bits(array: pa.Array, buffer: pa.Buffer) -> Vector:
    """Read one of an array's bitmaps as booleans. A slice may start in the middle of a byte."""
    first_byte, first_bit = divmod(array.offset, 8)
    packed = np.frombuffer(buffer, np.uint8)[first_byte:]
    bits = np.unpackbits(packed, count=first_bit + len(array), bitorder="little")
    return bits[first_bit:].view(bool)


def label_array(names: Sequence[str | None], codes: Vector) -> pa.Array:
    """Return the text column whose row i is `names[codes[i]]`."""
    indices = to_arrow(codes, pa.int32())
    return pa.DictionaryArray.from_arrays(indices, _string_array(tuple(names)), safe=False)


@lru_cache(maxsize=16)
def _string_array(names: tuple[str | None, ...]) -> pa.Array:
    return pa.array(names, pa.string())


def group_indices(keys: Vector) -> list[Vector]:
    """Return the row numbers of each distinct key, in key order and then in row order."""
    if not len(keys):
        return []
    order, edges = _sort_into_groups(keys)
    if order is None:
        order = np.arange(len(keys))
    return np.split(order, edges[1:-1])


def split_by(batch: pa.RecordBatch, keys: Vector) -> list[pa.RecordBatch]:
    """Split a batch into one for each distinct key, in key order. Rows of one key keep their order."""
    order, edges = _sort_into_groups(keys)
    if order is not None:
        batch = reordered(batch, order)
    return [batch.slice(start, end - start) for start, end in pairwise(edges)]


def _sort_into_groups(keys: Vector) -> tuple[Vector | None, list[int]]:
    """Return the stable order that sorts the keys, and the edges of each key's rows in that order.

    The order is None if the keys are sorted already.
    """
    is_unsorted = (keys[1:] < keys[:-1]).any()
    if not is_unsorted:
        return None, _group_edges(keys)
    lowest, highest = int(keys.min()), int(keys.max())
    if highest - lowest < FEW_KEYS:
        rows_by_key = [np.flatnonzero(keys == key) for key in range(lowest, highest + 1)]
        groups = [rows for rows in rows_by_key if len(rows)]
        return np.concatenate(groups), [0, *accumulate(map(len, groups))]
    if highest - lowest < 1 << 16:
        keys = (keys - lowest).astype(np.uint16)  # numpy then sorts by radix
    order = np.argsort(keys, kind="stable")
    return order, _group_edges(keys.take(order))


def _group_edges(sorted_keys: Vector) -> list[int]:
    """Return the row at which each key starts, and then the number of rows."""
    changes = np.flatnonzero(sorted_keys[1:] != sorted_keys[:-1]) + 1
    return [0, *changes.tolist(), len(sorted_keys)]


def reordered(batch: pa.RecordBatch, order: Vector) -> pa.RecordBatch:
    """Return a batch's rows in another order, which must name every row once."""
    columns = [_reorder_column(array, order) for array in batch.columns]
    return pa.RecordBatch.from_arrays(columns, schema=batch.schema)


def _reorder_column(array: pa.Array, order: Vector) -> pa.Array:
    """Reorder one column. One that is the same throughout, as many are, is returned as it is."""
    # This is not a closure: one that calls itself would keep `order` alive until the garbage collector ran.
    if array.null_count == len(array):
        return array
    if array.type == LABEL:
        indices = _reorder_column(array.indices, order)
        return pa.DictionaryArray.from_arrays(indices, array.dictionary, safe=False)
    if array.null_count or not pa.types.is_primitive(array.type) or pa.types.is_boolean(array.type):
        return array.take(to_arrow(order, pa.int64()))
    # As bits, NaN equals itself and 0.0 differs from -0.0.
    bits = to_numpy(array).view(f"u{array.type.byte_width}")
    if bits[0] == bits[-1] and (bits == bits[0]).all():
        return array
    # In its default mode, np.take would write to a buffer first and then copy that.
    moved = np.take(bits, order, out=empty(len(order), bits.dtype), mode="wrap")
    return pa.Array.from_buffers(array.type, len(order), [None, pa.py_buffer(moved)])
