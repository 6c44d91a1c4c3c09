"""Work out the removals that a table of depth leaves unsaid when a new snapshot replaces the book."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ingest.common.arrays import Vector, is_valid, label_array, to_numpy
from ingest.formats.table.cells import to_indices
from ingest.formats.table.mapping.order import RowPairer
from ingest.formats.table.tables import REMOVALS_TABLE

IS_SNAPSHOT = "is_snapshot"
"""An extra column of depth, which is not stored: whether a row is part of a snapshot."""
_SIDES = ("bid", "ask")
_NO_SNAPSHOT = -1


class _Levels(NamedTuple):
    """Levels of the books of any instruments."""

    instrument: Vector
    """As a RowPairer numbers it."""
    side: Vector
    """An index into _SIDES."""
    price: Vector

    def take(self, positions: Vector) -> "_Levels":
        return _Levels(*(values.take(positions) for values in self))


class SnapshotRemovals:
    """Follows the levels that rest in each instrument's book, which are all that it keeps between batches."""

    def __init__(self) -> None:
        self._pairer = RowPairer()
        self._resting = _Levels(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, np.float64))

    def of_batch(self, depth: pa.RecordBatch, is_snapshot: pa.Array) -> pa.RecordBatch:
        """Return the removals for the next batch of `table_depth`, in the order of their `seq`.

        Each has the times and the `seq` of the first row of the snapshot that causes it.
        """
        side_codes = np.array([_SIDES.index(side) for side in depth["side"].dictionary.to_pylist()])
        batch_levels = _Levels(
            self._pairer.number_series([depth["instrument"]]),
            side_codes.take(to_numpy(depth["side"].indices)),
            to_numpy(depth["price"]),
        )
        # The levels that rest already count as set just before the batch, in row -1.
        resting_count = len(self._resting.price)
        levels = _Levels(*map(np.concatenate, zip(self._resting, batch_levels, strict=True)))
        rows = np.concatenate([np.full(resting_count, -1), np.arange(len(depth))])
        has_size = np.concatenate([np.ones(resting_count, bool), to_numpy(depth["size"]) != 0])

        start_rows = self._find_starts(depth, is_snapshot)
        next_starts = _next_starts(levels.instrument, rows, start_rows, batch_levels.instrument)
        last_changes = _last_changes(levels, next_starts)
        lasting = last_changes[has_size.take(last_changes)]
        is_replaced = next_starts.take(lasting) != _NO_SNAPSHOT
        self._resting = levels.take(lasting[~is_replaced])

        replaced = lasting[is_replaced]
        removed = levels.take(replaced)
        first_rows = next_starts.take(replaced)
        # The first row gives its own level a size, and a removal with the same `seq` would tie with it.
        first_levels = batch_levels.take(first_rows)
        needed = np.flatnonzero((removed.side != first_levels.side) | (removed.price != first_levels.price))
        return _to_batch(removed.take(needed), depth.take(to_indices(first_rows.take(needed))))

    def _find_starts(self, depth: pa.RecordBatch, is_snapshot: pa.Array) -> Vector:
        """Return the rows that begin a snapshot, but for an instrument's very first row.

        A snapshot arrives all at once. So one that follows another is told from it by the time of arrival.
        """
        arrivals = np.where(is_valid(depth["ts_recv"]), to_numpy(depth["ts_recv"]), to_numpy(depth["ts"]))
        columns = [to_numpy(is_snapshot).astype(np.int64), arrivals, np.arange(len(depth))]
        pairs = self._pairer.pair([depth["instrument"]], columns)
        was_in_snapshot, previous_arrival, _previous_row = pairs.before
        is_in_snapshot, arrival, row = pairs.after
        goes_on = (was_in_snapshot == 1) & (arrival == previous_arrival)
        return row[(is_in_snapshot == 1) & ~goes_on]


def _next_starts(instruments: Vector, rows: Vector, start_rows: Vector, batch_instruments: Vector) -> Vector:
    """Return for each row the first later one that begins a snapshot of its instrument, or _NO_SNAPSHOT."""
    # A key sorts by instrument and then by row. The last key is beyond all instruments.
    stride = len(batch_instruments) + 1
    start_keys = np.sort(batch_instruments.take(start_rows) * stride + start_rows)
    start_keys = np.append(start_keys, np.iinfo(np.int64).max)
    next_keys = start_keys.take(np.searchsorted(start_keys, instruments * stride + rows, side="right"))
    next_instruments, next_rows = np.divmod(next_keys, stride)
    return np.where(next_instruments == instruments, next_rows, _NO_SNAPSHOT)


def _last_changes(levels: _Levels, next_starts: Vector) -> Vector:
    """Return the position of each level's last change before each snapshot, in the snapshots' order."""
    instrument_count = int(levels.instrument.max()) + 1
    book_sides = (next_starts * instrument_count + levels.instrument) * len(_SIDES) + levels.side
    order = np.lexsort((levels.price, book_sides))  # which is stable
    book_sides = book_sides.take(order)
    prices = levels.price.take(order)
    is_last = np.append((book_sides[1:] != book_sides[:-1]) | (prices[1:] != prices[:-1]), True)
    return order[is_last]


def _to_batch(removed: _Levels, first_rows: pa.RecordBatch) -> pa.RecordBatch:
    columns = dict(zip(first_rows.schema.names, first_rows.columns, strict=True))
    level_columns = {"side": label_array(_SIDES, removed.side), "price": removed.price, "size": 0.0}
    return REMOVALS_TABLE.batch(**columns | level_columns)
