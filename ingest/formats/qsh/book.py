"""Replay one stream's book, for the side of a removal and for the best bid and ask."""

import numpy as np

from ingest.common.arrays import Vector, empty
from ingest.formats.qsh import layout as f
from ingest.formats.qsh.compiled import kernel, step
from ingest.formats.qsh.layout import Flag

# A side is two rows of `levels`, keys and sizes, sorted so that the best level is last: changes are mostly
# near it, and then move little. An ask's key is its price complemented.
BID, ASK = 0, 1
KEY, SIZE = 0, 1
# The rows of `tops` are the bid's price and size, the ask's, and then this one. A size of 0 is an empty side.
AT_RECORD = 4


@step
def _find(side: Vector, count: int, key: int) -> int:
    """The first place whose key is not less."""
    place = 0
    while count > 1:
        half = count >> 1
        place += half if side[KEY, place + half - 1] < key else 0
        count -= half
    return place + (1 if count and side[KEY, place] < key else 0)


@step
def _change(levels: Vector, counts: Vector, which: int, price: int, size: int, add: bool) -> int:
    """Set a level's size, or add to it, and return what it was. The caller has left room for one more."""
    side, count, key = levels[which], counts[which], price if which == BID else ~price
    place = _find(side, count, key)
    before = side[SIZE, place] if place < count and side[KEY, place] == key else 0
    size += before if add else 0
    if before and not size:
        for later in range(place + 1, count):
            side[KEY, later - 1], side[SIZE, later - 1] = side[KEY, later], side[SIZE, later]
        counts[which] -= 1
    elif size:
        if not before:
            for later in range(count, place, -1):
                side[KEY, later], side[SIZE, later] = side[KEY, later - 1], side[SIZE, later - 1]
            counts[which] += 1
        side[KEY, place], side[SIZE, place] = key, size
    return before


@step
def _note_top(levels: Vector, counts: Vector, last: Vector, tops: Vector, found: int, record: int) -> int:
    """Add the top of the book to `tops` if it differs from `last`, and return how many there are now."""
    differs = False
    for which in (BID, ASK):
        place, price, size = counts[which] - 1, 0, 0
        while place >= 0 and levels[which, SIZE, place] < 0:
            place -= 1
        if place >= 0:
            key, size = levels[which, KEY, place], levels[which, SIZE, place]
            price = key if which == BID else ~key
        differs |= last[2 * which] != price or last[2 * which + 1] != size
        last[2 * which], last[2 * which + 1] = price, size
    if differs:
        for field in range(AT_RECORD):
            tops[field, found] = last[field]
        tops[AT_RECORD, found] = record
    return found + differs


@kernel
def _replay_depth(
    records: Vector, rows: Vector, levels: Vector, counts: Vector, last: Vector, tops: Vector
) -> int:
    found = 0
    for row in rows:
        price, amount, left = records[f.PRICE, row], records[f.AMOUNT, row], records[f.LEVELS_LEFT, row]
        side = turned = 0
        if left:  # a level is keyed by price alone, so a new size replaces it even on the other side
            was_bid = _change(levels, counts, BID, price, max(-amount, 0), False)
            was_ask = _change(levels, counts, ASK, price, max(amount, 0), False)
            side = np.sign(amount) if amount else np.sign(was_ask) - np.sign(was_bid)
            turned = -side if (amount > 0 and was_bid) or (amount < 0 and was_ask) else 0
        records[f.SIDE, row], records[f.TURNED, row] = side, turned
        if left == 1:
            found = _note_top(levels, counts, last, tops, found, row)
    return found


@kernel
def _replay_log(
    records: Vector, rows: Vector, levels: Vector, counts: Vector, last: Vector, tops: Vector
) -> int:
    found = 0
    for row in rows:
        flags, amount = records[f.FLAGS, row], records[f.AMOUNT, row]
        if flags & Flag.FLOW_START:
            counts[BID] = counts[ASK] = 0
        side = flags & f.SIDE_OR_EXCLUDED
        if side in (Flag.BUY.value, Flag.SELL.value):
            which, change = BID if side == Flag.BUY else ASK, amount if flags & Flag.ADD else -amount
            _change(levels, counts, which, records[f.PRICE, row], change, True)
        if flags & Flag.END_OF_TRANSACTION:
            found = _note_top(levels, counts, last, tops, found, row)
    return found


@kernel
def _key_by_price(records: Vector, rows: Vector, levels: Vector, counts: Vector) -> int:
    """Levels come with a SIDE and a size, and leave with the AMOUNT that Quotes has for their price."""
    locked = 0
    for row in rows:
        price, size, side = records[f.PRICE, row], records[f.AMOUNT, row], records[f.SIDE, row]
        if side:
            _change(levels, counts, BID if side < 0 else ASK, price, size, False)
        bid, ask = _change(levels, counts, BID, price, 0, True), _change(levels, counts, ASK, price, 0, True)
        records[f.AMOUNT, row] = side * size if size else ask if ask else -bid
        locked += 1 if bid and ask else 0
    return locked


class Book:
    def __init__(self, kind: int) -> None:
        self._replay = _replay_depth if kind == f.Kind.QUOTES else _replay_log
        self._levels = np.empty((2, 2, 0), np.int64)
        self._counts, self._last = np.zeros(2, np.int64), np.zeros(AT_RECORD, np.int64)

    def __len__(self) -> int:
        return int(self._counts.sum())

    def _make_room(self, more: int) -> None:
        if (held := int(self._counts.max())) + more > self._levels.shape[2]:
            grown = np.empty((2, 2, 2 * held + more), np.int64)  # pages that are never touched are free
            grown[:, :, :held] = self._levels[:, :, :held]
            self._levels = grown

    def key_by_price(self, records: Vector) -> int:
        """So that removing one side of a locked price shows the other again. Returns how many were locked."""
        self._make_room(records.shape[1])
        return _key_by_price(records, np.arange(records.shape[1]), self._levels, self._counts)

    def replay(self, records: Vector, rows: Vector) -> Vector:
        """Apply these columns of `records`, fill in SIDE and TURNED, and return the tops that they make."""
        self._make_room(len(rows))
        tops = empty((AT_RECORD + 1) * len(rows), np.int64).reshape(AT_RECORD + 1, -1)
        return tops[:, : self._replay(records, rows, self._levels, self._counts, self._last, tops)].copy()
