"""Random recordings of a book, and a model that replays them one change at a time."""

from typing import NamedTuple

from tests.support.builders.qsh import ADD, BUY, CANCELED, END, FLOW_START, SELL, ordlog, quotes
from tests.support.helpers import rows

CODE = "x:A::1:1"
"""The instrument A, with a price step of 1."""


class Change(NamedTuple):
    ms: int
    level_key: object
    side: str
    price: float
    size: float
    is_added: bool = False
    """Whether the size is added to the level's, as in an order log, or replaces it."""
    restarts: bool = False


class Level(NamedTuple):
    side: str
    price: float
    size: float


def random_depth(chance, start):
    """Return a QSH file of depth, and its changes."""
    frames = []
    changes = []
    now = start
    for _ in range(25):
        gap = chance.choice([0, 300, 700, 1000, 2500])
        now += gap
        levels = [
            (chance.randint(95, 104), chance.choice([0, 0, -3, -1, 2, 4]))
            for _ in range(chance.randint(1, 3))
        ]
        frames.append((gap, levels))
        for price, volume in levels:
            changes.append(Change(now, price, "ask" if volume > 0 else "bid", price, abs(volume)))
    return quotes(*frames, code=CODE, start=start), changes


def random_log(chance, start):
    """Return a QSH order log, and its changes."""
    frames = []
    changes = []
    resting = {}
    now = start
    for number in range(1, 41):
        gap = chance.choice([0, 300, 1000, 1500])
        now += gap
        restarts = chance.random() < 0.05
        if restarts:
            resting.clear()
        if resting and chance.random() < 0.4:
            action = CANCELED
            order = chance.choice(sorted(resting))
            side_flag, price, amount_left = resting.pop(order)
            amount = chance.randint(1, amount_left)
            if amount < amount_left:
                resting[order] = side_flag, price, amount_left - amount
        else:
            action = ADD
            order = number
            side_flag = chance.choice([BUY, SELL])
            price = 100 + (1 if side_flag == SELL else -1) * chance.randint(1, 4)
            amount = 3
            resting[order] = side_flag, price, amount
        flags = action | side_flag | END
        if restarts:
            flags |= FLOW_START
        frames.append((gap, flags, order, price, amount))
        side = "bid" if side_flag == BUY else "ask"
        size = amount if action == ADD else -amount
        changes.append(Change(now, (side, price), side, price, size, is_added=True, restarts=restarts))
    return ordlog(*frames, code=CODE, start=start), changes


def modelled_book(sources, ms):
    """Return the bids and then the asks, best first, of the last source to have begun."""
    begun = [changes for changes in sources if changes[0].ms <= ms]
    levels = {}
    for change in max(begun, key=lambda changes: changes[0].ms, default=[]):
        if change.ms > ms:
            continue
        if change.restarts:
            levels.clear()
        size = change.size
        if change.is_added and change.level_key in levels:
            size += levels[change.level_key].size
        levels[change.level_key] = Level(change.side, change.price, size)
    resting = sorted(level for level in levels.values() if level.size > 0)
    bids = [level for level in reversed(resting) if level.side == "bid"]
    asks = [level for level in resting if level.side == "ask"]
    return bids + asks


def books_of(lake, every_ms=1000, levels=99, **narrowing):
    """Return what books() gives for A, by millisecond, in the shape that `modelled_book` has."""
    call = f"books('A', '{every_ms} ms', levels := {levels})"
    query = f"SELECT epoch_ms(ts), bid_prices, bid_sizes, ask_prices, ask_sizes FROM {call}"
    books = {}
    for ms, bid_prices, bid_sizes, ask_prices, ask_sizes in rows(lake, query, **narrowing):
        bids = [Level("bid", *level) for level in zip(bid_prices, bid_sizes, strict=True)]
        asks = [Level("ask", *level) for level in zip(ask_prices, ask_sizes, strict=True)]
        books[ms] = bids + asks
    return books
