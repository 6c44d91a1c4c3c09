"""Sort a stream of any length in bounded memory. What does not fit waits in the temporary folder.

Rows are sorted a load at a time, and spilled in small blocks. The spills are then merged: the blocks' first
keys tell where to cut all of them so that about one load lies between two cuts.

DuckDB's ORDER BY would do too, but under a small memory limit it takes twice the time and twice the memory.
"""

import os
import tempfile
from bisect import bisect_left
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import chain, islice
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ingest.common.arrays import Vector, reordered, to_numpy
from ingest.common.errors import StorageError
from ingest.common.threads import prefetch

LOAD_ROWS = 1 << 17
"""About so many rows are sorted at once."""
MOST_SPILLS = 64
"""So many spills are merged at once. A block of each is in memory, and together those make one load."""

UNCOMPRESSED_BYTES = 512 << 20
"""Only a spill file that has passed this size is compressed, since that takes a quarter of a sort's time."""

_CODEC = "lz4"
_Key = tuple[tuple[bool, Any], ...]


def sort_batches(
    batches: Iterable[pa.RecordBatch], keys: Sequence[str], works_ahead: bool = False, is_wide: bool = False
) -> Iterator[pa.RecordBatch]:
    """Yield the rows in the order of some columns, with NULL last. Rows that tie keep their order.

    With `works_ahead`, a second thread prepares the next load of a stream that spills. With `is_wide`, for
    rows of dozens of columns, a load has half as many.
    """
    load_rows = max(LOAD_ROWS // 2, 1) if is_wide else LOAD_ROWS
    loads = (_sorted(load, keys) for load in _loads(batches, load_rows))
    first_loads = deque(islice(loads, 2))
    if len(first_loads) < 2:
        yield from first_loads
        return
    with _temporary_file() as file:
        spill_file = _SpillFile(
            file, first_loads[0].schema, keys, block_rows=max(load_rows // MOST_SPILLS, 1)
        )
        spills = spill_file.write(chain(_emptying(first_loads), prefetch(loads, 1) if works_ahead else loads))
        while len(spills) > MOST_SPILLS:
            groups = [spills[start : start + MOST_SPILLS] for start in range(0, len(spills), MOST_SPILLS)]
            spills = spill_file.write(_sorted(load, keys) for group in groups for load in _merge(group))
        last_merge = _merge(spills)
        with closing(prefetch(last_merge, 1) if works_ahead else last_merge) as merged_loads:
            for load in merged_loads:
                yield _sorted(load, keys)


def _emptying(loads: deque[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Yield the loads, and keep none of them in memory."""
    while loads:
        yield loads.popleft()


@contextmanager
def _temporary_file() -> Iterator[IO[bytes]]:
    """Open a file that goes when it is closed, or when the process dies."""
    with _naming_the_folder():
        file = tempfile.TemporaryFile(prefix="ticklake-", buffering=0)  # noqa: SIM115
    with file:
        yield file


@contextmanager
def _naming_the_folder() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StorageError(
            f"{tempfile.gettempdir()}: {error.strerror}, while sorting there. TMPDIR chooses another folder"
        ) from error


def _loads(batches: Iterable[pa.RecordBatch], load_rows: int) -> Iterator[list[pa.RecordBatch]]:
    load: list[pa.RecordBatch] = []
    room = load_rows
    for batch in batches:
        start = 0
        while start < len(batch):
            load.append(batch.slice(start, room))
            start += len(load[-1])
            room -= len(load[-1])
            if not room:
                yield load
                load = []
                room = load_rows
    if load:
        yield load


def _sorted(batches: list[pa.RecordBatch], keys: Sequence[str]) -> pa.RecordBatch:
    rows = pa.concat_batches(batches)
    batches.clear()
    order = _sorting_order(rows.select(keys))
    is_sorted = (order[1:] > order[:-1]).all()
    return rows if is_sorted else reordered(rows, order)


def _sorting_order(keys: pa.RecordBatch) -> Vector:
    ascending = [(name, "ascending") for name in keys.schema.names]
    leading = keys.column(0)
    if not _is_plain_number(leading):
        return to_numpy(pc.sort_indices(keys, ascending))
    # numpy merges stretches that are in order already, which Arrow does not. So Arrow only decides the ties.
    times = to_numpy(leading)
    order = np.argsort(times, kind="stable")
    in_order = times[order]
    equals_the_next = in_order[:-1] == in_order[1:]
    is_tied = np.append(equals_the_next, False) | np.append(False, equals_the_next)
    tied_rows = order[is_tied]
    order[is_tied] = tied_rows[to_numpy(pc.sort_indices(keys.take(tied_rows), ascending))]
    return order


def _is_plain_number(column: pa.Array) -> bool:
    return column.type == pa.int64() and not column.null_count


def _count_before(columns: Sequence[pa.Array], cut: _Key) -> int:
    """Count the rows whose keys are below a cut, given the key columns of sorted rows."""
    start = 0
    end = len(columns[0])
    is_null, leading_value = cut[0]
    if _is_plain_number(columns[0]) and not is_null:  # Only the rows that tie there need their whole keys.
        times = to_numpy(columns[0])
        start = int(times.searchsorted(leading_value, "left"))
        end = int(times.searchsorted(leading_value, "right"))
    return bisect_left(range(end), cut, start, key=lambda row: _key_at(columns, row))


def _key_at(columns: Sequence[pa.Array], row: int) -> _Key:
    """Return a row's key as Python values that compare as Arrow sorts them."""
    values = (column[row].as_py() for column in columns)
    return tuple((value is None, value) for value in values)


class _Block(NamedTuple):
    """Some sorted rows in the spill file."""

    first_key: _Key
    offset: int
    stored_bytes: int
    plain_bytes: int | None
    """None if it is not compressed."""


class _SpillFile:
    def __init__(self, file: IO[bytes], schema: pa.Schema, keys: Sequence[str], block_rows: int) -> None:
        self._file = file
        self._schema = schema
        self._keys = keys
        self._block_rows = block_rows

    def key_columns(self, rows: pa.RecordBatch) -> list[pa.Array]:
        return [rows.column(name) for name in self._keys]

    def write(self, loads: Iterable[pa.RecordBatch]) -> "list[_Spill]":
        """Spill some sorted loads. One that starts after the end of the one before continues its spill."""
        spills: list[_Spill] = []
        last_key: _Key | None = None
        for load in loads:
            columns = self.key_columns(load)
            if last_key is None or _key_at(columns, 0) < last_key:
                spills.append(_Spill(self))
            for start in range(0, len(load), self._block_rows):
                block = self._write_block(load.slice(start, self._block_rows), _key_at(columns, start))
                spills[-1].blocks.append(block)
            last_key = _key_at(columns, len(load) - 1)
        return spills

    def _write_block(self, rows: pa.RecordBatch, first_key: _Key) -> _Block:
        plain = rows.serialize()
        with _naming_the_folder():
            offset = self._file.seek(0, os.SEEK_END)
            is_compressed = offset >= UNCOMPRESSED_BYTES
            stored = pa.compress(plain, _CODEC) if is_compressed else plain
            unwritten = memoryview(stored)
            while unwritten:
                unwritten = unwritten[self._file.write(unwritten) :]
        return _Block(first_key, offset, stored.size, plain.size if is_compressed else None)

    def read(self, block: _Block) -> pa.RecordBatch:
        with _naming_the_folder():
            self._file.seek(block.offset)
            stored = self._file.read(block.stored_bytes)
        plain = stored if block.plain_bytes is None else pa.decompress(stored, block.plain_bytes, _CODEC)
        return pa.ipc.read_record_batch(plain, self._schema)


class _Spill:
    """Sorted rows in the spill file, which are taken from the front."""

    def __init__(self, file: _SpillFile) -> None:
        self._file = file
        self.blocks: deque[_Block] = deque()
        self._rest_of_a_block: pa.RecordBatch | None = None

    def take_before(self, cut: _Key | None) -> list[pa.RecordBatch]:
        """Remove and return the rows whose keys are below a cut, or with None all."""
        taken = [] if self._rest_of_a_block is None else [self._rest_of_a_block]
        self._rest_of_a_block = None
        while self.blocks and (cut is None or self.blocks[0].first_key < cut):
            taken.append(self._file.read(self.blocks.popleft()))
        if cut is None or not taken:
            return taken
        last = taken.pop()
        count = _count_before(self._file.key_columns(last), cut)
        if count:
            taken.append(last.slice(0, count))
        if count < len(last):
            self._rest_of_a_block = last.slice(count)
        return taken


def _merge(spills: Sequence[_Spill]) -> Generator[list[pa.RecordBatch], None, None]:
    """Yield the spills' rows as loads that follow each other. Each load has yet to be sorted."""
    first_keys = sorted(block.first_key for spill in spills for block in spill.blocks)
    cuts = first_keys[MOST_SPILLS::MOST_SPILLS]
    for cut in [*cuts, None]:
        load = [rows for spill in spills for rows in spill.take_before(cut)]
        if load:
            yield load
