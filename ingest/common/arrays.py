"""Zero-copy passage between numpy and Arrow, cheap enough to use on batches of a single row."""

from collections.abc import Sequence
from functools import cache, lru_cache
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import numpy.typing as npt
import pyarrow as pa

Vector = npt.NDArray[Any]
_LARGE = 1 << 14  # rows, from which malloc would map fresh pages
FEW_KEYS = 4  # up to which a pass over the rows for each key is quicker than sorting or counting them
LABEL = pa.dictionary(pa.int32(), pa.string())


_DTYPES: dict[int, np.dtype[Any]] = {}


def dtype_of(kind: pa.DataType) -> np.dtype[Any]:
    if kind.id not in _DTYPES:  # hashing the type itself would spell it out each time
        letter = "f" if pa.types.is_floating(kind) else "u" if pa.types.is_unsigned_integer(kind) else "i"
        _DTYPES[kind.id] = np.dtype(bool if pa.types.is_boolean(kind) else f"{letter}{kind.bit_width // 8}")
    return _DTYPES[kind.id]


def empty(count: int, dtype: npt.DTypeLike) -> Vector:
    """Like np.empty, from Arrow's pool, which reuses pages that malloc would hand back and fault in again."""
    return np.frombuffer(pa.allocate_buffer(count * np.dtype(dtype).itemsize), dtype)


def contiguous(values: Vector, dtype: npt.DTypeLike) -> Vector:
    if values.size < _LARGE or (values.dtype == dtype and values.flags.c_contiguous):
        return np.ascontiguousarray(values, dtype)
    np.copyto(copy := empty(len(values), dtype), values, casting="unsafe")
    return copy


def arange(start: int, count: int) -> Vector:
    """np.arange, in Arrow's pool."""
    if not _LARGE <= count <= len(_iota()):
        return np.arange(start, start + count)
    return np.add(_iota()[:count], start, out=empty(count, np.int64))


@cache
def _iota() -> Vector:
    return np.arange(1 << 18)


def bitmap(mask: Vector) -> pa.Buffer:
    return pa.py_buffer(np.packbits(mask, bitorder="little"))


def to_arrow(values: Vector, kind: pa.DataType, valid: pa.Buffer | None = None) -> pa.Array:
    """Wrap numbers as a fixed-width Arrow type; times are counts of the type's own unit."""
    data = contiguous(values, dtype_of(kind))
    return pa.Array.from_buffers(
        kind, len(values), [valid, (bitmap if data.dtype == bool else pa.py_buffer)(data)]
    )


def to_numpy(array: pa.Array) -> Vector:
    """The numbers of a fixed-width array, with 0 for null."""
    dtype = dtype_of(array.type)
    if not len(array) or array.null_count == len(array):
        return np.zeros(len(array), dtype)
    if dtype.kind == "b":
        values = _bits(array, array.buffers()[1])
    else:
        values = np.frombuffer(array.buffers()[1], dtype, len(array), array.offset * dtype.itemsize)
    return np.where(is_valid(array), values, dtype.type(0)) if array.null_count else values


def is_valid(array: pa.Array) -> Vector:
    if array.null_count in (0, len(array)):
        return np.full(len(array), not array.null_count)
    return _bits(array, array.buffers()[0])


def _bits(array: pa.Array, buffer: pa.Buffer) -> Vector:
    start, skip = divmod(array.offset, 8)
    packed = np.frombuffer(buffer, np.uint8)[start:]
    return np.unpackbits(packed, count=skip + len(array), bitorder="little")[skip:].view(bool)


def label_array(names: Sequence[str | None], codes: Vector) -> pa.Array:
    """The text column whose row i is `names[codes[i]]`."""
    indices = to_arrow(codes, pa.int32())
    return pa.DictionaryArray.from_arrays(indices, _strings(tuple(names)), safe=False)


@lru_cache(maxsize=16)
def _strings(names: tuple[str | None, ...]) -> pa.Array:
    return pa.array(names, pa.string())


def _grouped(keys: Vector) -> tuple[Vector | None, list[int]]:
    """The stable order of some keys, or None if they are in it, and the edges of each key's run."""
    order = None
    if (keys[1:] < keys[:-1]).any():
        low, high = int(keys.min()), int(keys.max())
        if high - low < FEW_KEYS:
            runs = [run for key in range(low, high + 1) if len(run := np.flatnonzero(keys == key))]
            return np.concatenate(runs), [0, *accumulate(map(len, runs))]
        keys = (keys - low).astype(np.uint16) if high - low < 1 << 16 else keys  # numpy then sorts by radix
        keys = keys.take(order := np.argsort(keys, kind="stable"))
    return order, [0, *(np.flatnonzero(keys[1:] != keys[:-1]) + 1).tolist(), len(keys)]


def group_indices(keys: Vector) -> list[Vector]:
    """The row numbers of each distinct key, in key order and then in row order."""
    order, edges = _grouped(keys)
    return np.split(np.arange(len(keys)) if order is None else order, edges[1:-1]) if len(keys) else []


def split_by(batch: pa.RecordBatch, keys: Vector) -> list[pa.RecordBatch]:
    """The same for the rows themselves."""
    order, edges = _grouped(keys)
    batch = batch if order is None else reordered(batch, order)
    return [batch.slice(start, end - start) for start, end in pairwise(edges)]


def reordered(batch: pa.RecordBatch, order: Vector) -> pa.RecordBatch:
    """All the rows in another order. Columns that are the same throughout, as many are, need no work."""
    return pa.RecordBatch.from_arrays([_taken(array, order) for array in batch.columns], schema=batch.schema)


def _taken(array: pa.Array, order: Vector) -> pa.Array:
    """Not a closure: one that calls itself would keep `order` alive until the garbage collector ran."""
    if array.null_count == len(array):
        return array
    if array.type == LABEL:
        return pa.DictionaryArray.from_arrays(_taken(array.indices, order), array.dictionary, safe=False)
    if array.null_count or not pa.types.is_primitive(array.type) or pa.types.is_boolean(array.type):
        return array.take(to_arrow(order, pa.int64()))
    bits = to_numpy(array).view(f"u{array.type.byte_width}")
    if bits[0] == bits[-1] and (bits == bits[0]).all():
        return array
    taken = np.take(bits, order, out=empty(len(order), bits.dtype), mode="wrap")
    return pa.Array.from_buffers(array.type, len(order), [None, pa.py_buffer(taken)])
