"""Replay one stream's order book, to learn the side of a removal and the best bid and ask."""

from typing import NamedTuple

import numpy as np

from ingest.common.arrays import Vector, empty
from ingest.formats.qsh import fields
from ingest.formats.qsh.compiled import inlined, kernel
from ingest.formats.qsh.fields import ASK_SIDE, BID_SIDE
from ingest.formats.qsh.layout import SIDE_OR_EXCLUDED, OrderFlag, StreamType

_BIDS, _ASKS = 0, 1
_KEY, _SIZE = 0, 1
# A top of the book is the bid's price and size, and then the ask's. A size of 0 is an empty side.
_TOP_VALUES = 4
_TOP_RECORD = 4  # the row after those in a matrix of tops, for the index of the record that made each


class _State(NamedTuple):
    """A book, as the kernels take it."""

    levels: Vector
    """By side, then _KEY or _SIZE, then level.

    A side is sorted by key, so that its best level is last: changes are mostly near it, and then move little.
    """
    counts: Vector
    """How many levels each side has."""
    top: Vector
    """The last top that was reported."""


class Tops(NamedTuple):
    """Changes of the best bid and ask."""

    values: Vector
    """A row each for the bid's price, the bid's size, the ask's price and the ask's size."""
    record_indices: Vector
    """The record that made each change."""


class Book:
    """The book of one Quotes or OrdLog stream, which lasts from one batch of records to the next."""

    def __init__(self, stream_type: StreamType) -> None:
        self._replay = _replay_quotes if stream_type == StreamType.QUOTES else _replay_order_log
        self._state = _State(
            levels=np.empty((2, 2, 0), np.int64),
            counts=np.zeros(2, np.int64),
            top=np.zeros(_TOP_VALUES, np.int64),
        )

    @property
    def level_count(self) -> int:
        return int(self._state.counts.sum())

    def replay(self, records: Vector, indices: Vector) -> Tops:
        """Apply the records at these indices, and return the tops that they make.

        Quotes records also get their SIDE and FORMER_SIDE filled in.
        """
        self._reserve(len(indices))
        tops = empty((_TOP_VALUES + 1) * len(indices), np.int64).reshape(_TOP_VALUES + 1, -1)
        top_count = self._replay(records, indices, self._state, tops)
        tops = tops[:, :top_count].copy()
        return Tops(tops[:_TOP_VALUES], tops[_TOP_RECORD])

    def key_by_price(self, records: Vector) -> int:
        """Turn levels that have a SIDE and a size into Quotes records, and return how many were locked.

        Quotes has one signed AMOUNT for a price. A price is locked when it has both a bid and an ask, and
        removing one of them must then show the other again.
        """
        self._reserve(records.shape[1])
        return _key_by_price(records, self._state)

    def _reserve(self, new_levels: int) -> None:
        """Make room for more levels on either side, since a kernel cannot allocate."""
        levels = self._state.levels
        used = int(self._state.counts.max())
        if used + new_levels > levels.shape[2]:
            grown = np.empty((2, 2, 2 * used + new_levels), np.int64)  # pages that are never touched are free
            grown[:, :, :used] = levels[:, :, :used]
            self._state = self._state._replace(levels=grown)


@kernel
def _replay_quotes(records: Vector, indices: Vector, book: _State, tops: Vector) -> int:
    top_count = 0
    for index in indices:
        price = records[fields.PRICE, index]
        amount = records[fields.AMOUNT, index]
        levels_left = records[fields.LEVELS_LEFT, index]
        side = former_side = 0
        if levels_left:
            # A level is keyed by price alone, so a new size replaces it even on the other side.
            old_bid_size = _set_size(book, _BIDS, price, max(-amount, 0))
            old_ask_size = _set_size(book, _ASKS, price, max(amount, 0))
            old_side = np.sign(old_ask_size) - np.sign(old_bid_size)
            side = np.sign(amount) if amount else old_side
            if old_side != side:
                former_side = old_side
        records[fields.SIDE, index] = side
        records[fields.FORMER_SIDE, index] = former_side
        if levels_left == 1:  # the end of a frame
            top_count = _report_top(book, tops, top_count, index)
    return top_count


@kernel
def _replay_order_log(records: Vector, indices: Vector, book: _State, tops: Vector) -> int:
    top_count = 0
    for position in range(len(indices)):
        index = indices[position]
        flags = records[fields.FLAGS, index]
        amount = records[fields.AMOUNT, index]
        if flags & OrderFlag.FLOW_START:
            book.counts[_BIDS] = 0
            book.counts[_ASKS] = 0
        side_flags = flags & SIDE_OR_EXCLUDED
        if side_flags in (OrderFlag.BUY.value, OrderFlag.SELL.value):
            side = _BIDS if side_flags == OrderFlag.BUY else _ASKS
            change = amount if flags & OrderFlag.ADD else -amount
            _add_size(book, side, records[fields.PRICE, index], change)
        if flags & OrderFlag.END_OF_TRANSACTION or (
            flags & OrderFlag.CANCELED_GROUP and _ends_group_cancel(records, indices, position)
        ):
            top_count = _report_top(book, tops, top_count, index)
    return top_count


@inlined
def _ends_group_cancel(records: Vector, indices: Vector, position: int) -> bool:
    """Tell whether a record of a group cancel is its last. Real logs seldom flag that as a transaction's end.

    The records of one group follow each other in the file, with one exchange time.
    """
    index = indices[position]
    if position + 1 == len(indices) or indices[position + 1] != index + 1:
        return True
    if not records[fields.FLAGS, index + 1] & OrderFlag.CANCELED_GROUP:
        return True
    return records[fields.EXCHANGE_TIME, index + 1] != records[fields.EXCHANGE_TIME, index]


@kernel
def _key_by_price(records: Vector, book: _State) -> int:
    locked_count = 0
    for index in range(records.shape[1]):
        price = records[fields.PRICE, index]
        size = records[fields.AMOUNT, index]
        side = records[fields.SIDE, index]
        if side:
            _set_size(book, _BIDS if side == BID_SIDE else _ASKS, price, size)
        _, bid_size = _find_level(book, _BIDS, price)
        _, ask_size = _find_level(book, _ASKS, price)
        if size:
            records[fields.AMOUNT, index] = side * size
        elif ask_size:
            records[fields.AMOUNT, index] = ASK_SIDE * ask_size
        else:
            records[fields.AMOUNT, index] = BID_SIDE * bid_size
        if bid_size and ask_size:
            locked_count += 1
    return locked_count


@inlined
def _report_top(book: _State, tops: Vector, top_count: int, record_index: int) -> int:
    """Append the top of the book to `tops` if it has changed, and return how many there are now."""
    has_changed = False
    for side in (_BIDS, _ASKS):
        price, size = _best_level(book, side)
        price_row = 2 * side
        size_row = price_row + 1
        has_changed |= book.top[price_row] != price or book.top[size_row] != size
        book.top[price_row] = price
        book.top[size_row] = size
    if not has_changed:
        return top_count
    for row in range(_TOP_VALUES):
        tops[row, top_count] = book.top[row]
    tops[_TOP_RECORD, top_count] = record_index
    return top_count + 1


@inlined
def _best_level(book: _State, side: int) -> tuple[int, int]:
    """Return the price and size of a side's best level, or zeros if it has none."""
    level = book.counts[side] - 1
    # A size is negative where a log has taken off more than it put on.
    while level >= 0 and book.levels[side, _SIZE, level] < 0:
        level -= 1
    if level < 0:
        return 0, 0
    return _sort_key(side, book.levels[side, _KEY, level]), book.levels[side, _SIZE, level]


@inlined
def _set_size(book: _State, side: int, price: int, size: int) -> int:
    """Set the size at a price, and return what it was."""
    level, old_size = _find_level(book, side, price)
    _store_level(book, side, level, price, old_size, size)
    return old_size


@inlined
def _add_size(book: _State, side: int, price: int, change: int) -> None:
    level, old_size = _find_level(book, side, price)
    _store_level(book, side, level, price, old_size, old_size + change)


@inlined
def _sort_key(side: int, price: int) -> int:
    """Return a key that is higher for a better price. The key of a key is the price again."""
    return price if side == _BIDS else ~price


@inlined
def _find_level(book: _State, side: int, price: int) -> tuple[int, int]:
    """Return where a price is or would go in a side, and its size, which is 0 if it is not there."""
    levels = book.levels[side]
    count = book.counts[side]
    key = _sort_key(side, price)
    # A binary search in a form that compiles without branches, which would be mispredicted.
    level = 0
    remaining = count
    while remaining > 1:
        half = remaining >> 1
        level += half if levels[_KEY, level + half - 1] < key else 0
        remaining -= half
    level += 1 if remaining and levels[_KEY, level] < key else 0
    size = levels[_SIZE, level] if level < count and levels[_KEY, level] == key else 0
    return level, size


@inlined
def _store_level(book: _State, side: int, level: int, price: int, old_size: int, size: int) -> None:
    """Remove, insert or overwrite the level that `_find_level` found. There is room for one more."""
    levels = book.levels[side]
    count = book.counts[side]
    if old_size and not size:
        for better in range(level + 1, count):
            _move_level(levels, better, better - 1)
        book.counts[side] = count - 1
    elif size:
        if not old_size:
            for better in range(count, level, -1):
                _move_level(levels, better - 1, better)
            book.counts[side] = count + 1
        levels[_KEY, level] = _sort_key(side, price)
        levels[_SIZE, level] = size


@inlined
def _move_level(levels: Vector, origin: int, destination: int) -> None:
    key = levels[_KEY, origin]
    size = levels[_SIZE, origin]
    levels[_KEY, destination] = key
    levels[_SIZE, destination] = size
