"""Zero-copy passage between numpy and Arrow, cheap enough to use on batches of a single row."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import numpy.typing as npt
import pyarrow as pa

Vector = npt.NDArray[Any]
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


def bitmap(mask: Vector) -> pa.Buffer:
    return pa.py_buffer(np.packbits(mask, bitorder="little"))


def to_arrow(values: Vector, kind: pa.DataType, valid: pa.Buffer | None = None) -> pa.Array:
    """Wrap numbers as a fixed-width Arrow type; times are counts of the type's own unit."""
    data = np.ascontiguousarray(values, dtype_of(kind))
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


def labels(names: Sequence[str | None], codes: Vector) -> pa.Array:
    """The text column whose row i is `names[codes[i]]`."""
    indices = to_arrow(codes, pa.int32())
    return pa.DictionaryArray.from_arrays(indices, _strings(tuple(names)), safe=False)


@lru_cache(maxsize=16)
def _strings(names: tuple[str | None, ...]) -> pa.Array:
    return pa.array(names, pa.string())


def groups(keys: Vector) -> list[Vector]:
    """The row numbers of each distinct key, in key order and then in row order."""
    order = np.argsort(keys, kind="stable")
    ranked = keys[order]
    return np.split(order, np.flatnonzero(ranked[1:] != ranked[:-1]) + 1) if len(keys) else []
