"""Made-up QSH files for the demo: a stock's depth and deals, and a future's order log."""

from __future__ import annotations  # so that np.random is not imported at start-up

from pathlib import Path

import numpy as np

from ingest.common.arrays import Vector
from ingest.formats import samples
from ingest.formats.qsh import fields
from ingest.formats.qsh.header import Stream
from ingest.formats.qsh.layout import DAY_MS, TICKS_PER_MS, UNIX_EPOCH_MS, DealBit, OrderFlag, StreamType
from ingest.formats.qsh.writer import RecordsAndText, write_records

_HOUR_MS = 3_600_000
_MOSCOW_OFFSET_MS = 3 * _HOUR_MS
_SESSION_START_MS = samples.FIRST_DAY * DAY_MS + 10 * _HOUR_MS - _MOSCOW_OFFSET_MS
_SESSION_LENGTH_MS = 9 * _HOUR_MS
_LATENCY_MS = 2  # from the exchange to the recorder
_STOCK_CODE = "demo:DEMO::1:0.01"
_FUTURE_CODE = "demo:DEMO-6.24::2:1"

# The four orders that rest in each round of the order log: their sides, and their ticks from the bid.
_FAR_BID, _NEAR_BID, _NEAR_ASK, _FAR_ASK = range(4)
_RESTING_SIDES = np.array([OrderFlag.BUY, OrderFlag.BUY, OrderFlag.SELL, OrderFlag.SELL])
_RESTING_OFFSETS = np.array([-3, -1, 2, 4])
_RESTING_COUNT = 4


def write_sample(folder: Path) -> None:
    random = np.random.default_rng(3)
    bids = samples.walk(random, 4000, 16_250)
    times = samples.times(random, len(bids), _SESSION_START_MS, _SESSION_LENGTH_MS)
    depth = _depth(random, bids, times)
    deals = _deals(random, bids, times)
    order_log = _order_log(random, bids, times)
    _write(folder / "DEMO.2024-03-04.Quotes.qsh", Stream(StreamType.QUOTES, _STOCK_CODE), depth)
    _write(folder / "DEMO.2024-03-04.Deals.qsh", Stream(StreamType.DEALS, _STOCK_CODE), deals)
    _write(folder / "DEMO-6.24.2024-03-04.OrdLog.qsh", Stream(StreamType.ORD_LOG, _FUTURE_CODE), order_log)


def _write(path: Path, stream: Stream, records: Vector) -> None:
    header = {
        "application": "ticklake",
        "comment": "made up",
        "recorded_ticks": (_SESSION_START_MS + UNIX_EPOCH_MS) * TICKS_PER_MS,
        "streams": [stream.to_json()],
        "compress": True,
    }
    wall_times = records[fields.FRAME_TIME] + _MOSCOW_OFFSET_MS - _LATENCY_MS
    records[fields.EXCHANGE_TIME] = wall_times + UNIX_EPOCH_MS
    write_records(header, [RecordsAndText(records)], path)


def _depth(random: np.random.Generator, bids: Vector, times: Vector) -> Vector:
    """Return frames that each remove the levels that the price has left behind, and set five on each side."""
    offsets = np.arange(-4, 6)  # in ticks from the bid
    sides = np.where(offsets > 0, fields.ASK_SIDE, fields.BID_SIDE)

    # These have a row for each frame, and a column for each level that it might have.
    new_prices = bids[:, None] + offsets
    old_prices = np.roll(new_prices, 1, axis=0)
    is_removed = (old_prices < new_prices[:, :1]) | (old_prices > new_prices[:, -1:])
    is_removed[0] = False
    prices = np.hstack([old_prices, new_prices])
    signs = np.append(np.zeros_like(sides), sides)  # a removal's amount is 0
    amounts = samples.sizes(random, prices.size, 200).reshape(prices.shape) * signs
    is_written = np.hstack([is_removed, np.ones_like(is_removed)])
    levels_left = np.cumsum(is_written[:, ::-1], axis=1)[:, ::-1]

    records = fields.zeroed_records(int(is_written.sum()))
    records[fields.FRAME_TIME] = times.repeat(is_written.sum(axis=1))
    records[fields.PRICE] = prices[is_written]
    records[fields.AMOUNT] = amounts[is_written]
    records[fields.LEVELS_LEFT] = levels_left[is_written]
    return records


def _deals(random: np.random.Generator, bids: Vector, times: Vector) -> Vector:
    """Return sales at the bid, and purchases one tick above it."""
    count = len(bids)
    is_buy = random.integers(0, 2, count) == 1
    records = fields.zeroed_records(count)
    records[fields.FRAME_TIME] = times
    records[fields.PRESENT] = np.where(is_buy, DealBit.BUY, DealBit.SELL)
    records[fields.PRICE] = np.where(is_buy, bids + 1, bids)
    records[fields.AMOUNT] = samples.sizes(random, count)
    records[fields.DEAL_ID] = 9_000_000 + np.arange(count)
    return records


def _order_log(random: np.random.Generator, bids: Vector, times: Vector) -> Vector:
    """Return rounds that each place two bids and two asks.

    As the next round begins, a taker fills one of the nearer two, and the other three are cancelled.
    """
    rounds = np.arange(len(bids))
    taken = random.integers(_NEAR_BID, _NEAR_ASK + 1, len(rounds))
    not_taken = np.where(taken == _NEAR_BID, _NEAR_ASK, _NEAR_BID)
    sizes = samples.sizes(random, _RESTING_COUNT * len(rounds)).reshape(-1, _RESTING_COUNT)
    first_ids = 1000 + (_RESTING_COUNT + 1) * rounds
    end_times = np.append(times[1:], times[-1])

    def event(flags: int, when: Vector, order: Vector | int, *, by_taker: bool = False) -> Vector:
        """Return one record for each round, about a resting order or about the taker that meets it."""
        records = fields.zeroed_records(len(rounds))
        records[fields.FRAME_TIME] = when
        records[fields.FLAGS] = flags | _RESTING_SIDES[not_taken if by_taker else order]
        records[fields.ORDER_ID] = first_ids + (_RESTING_COUNT if by_taker else order)
        records[fields.PRICE] = records[fields.DEAL_PRICE] = bids + _RESTING_OFFSETS[order]
        records[fields.AMOUNT] = sizes[rounds, order]
        records[fields.DEAL_ID] = 7_000_000 + rounds
        return records

    ends = OrderFlag.END_OF_TRANSACTION
    opening = [event(OrderFlag.ADD | ends, times, order) for order in range(_RESTING_COUNT)]
    closing = [
        event(OrderFlag.ADD, end_times, taken, by_taker=True),
        event(OrderFlag.FILL, end_times, taken, by_taker=True),
        event(OrderFlag.FILL | ends, end_times, taken),
        event(OrderFlag.CANCELED | ends, end_times, _FAR_BID),
        event(OrderFlag.CANCELED | ends, end_times, not_taken),
        event(OrderFlag.CANCELED | ends, end_times, _FAR_ASK),
    ]
    log = np.stack([*opening, *closing], axis=-1).reshape(fields.COUNT, -1)
    log[fields.FLAGS, 0] |= OrderFlag.FLOW_START
    return log[:, : -len(closing)]  # the last round's orders stay in the book
