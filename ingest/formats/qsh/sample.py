"""Made-up QSH files: a stock's depth and deals, and a future's order log."""

from __future__ import annotations  # so that np.random is not imported at start-up

from pathlib import Path

import numpy as np

from ingest.common.arrays import Vector
from ingest.formats import samples
from ingest.formats.qsh import layout as f
from ingest.formats.qsh.layout import Deal, Flag
from ingest.formats.qsh.writer import NO_TEXT, blank, write_records

HOUR_MS = 3_600_000
OPENS = samples.FIRST_DAY * f.DAY_MS + 7 * HOUR_MS  # 10:00 in Moscow


def write_sample(folder: Path) -> None:
    random = np.random.default_rng(3)
    bids, times = samples.walk(random, 4000, 16_250), samples.times(random, 4000, OPENS, 9 * HOUR_MS)
    for name, code, records in (
        ("DEMO.2024-03-04.Quotes", "demo:DEMO::1:0.01", _depth(random, bids, times)),
        ("DEMO.2024-03-04.Deals", "demo:DEMO::1:0.01", _deals(random, bids, times)),
        ("DEMO-6.24.2024-03-04.OrdLog", "demo:DEMO-6.24::2:1", _order_log(random, bids, times)),
    ):
        header = {"application": "ticklake", "comment": "made up", "compress": True}
        header |= {"recorded_ticks": (OPENS + f.EPOCH_MS) * f.TICKS_PER_MS}
        header |= {"streams": [{"type": name.rpartition(".")[2], "code": code}]}
        records[f.TIME] = records[f.RECEIVED] + f.EPOCH_MS + 3 * HOUR_MS - 2
        write_records(header, [(records, NO_TEXT)], folder / f"{name}.qsh")


def _depth(random: np.random.Generator, bids: Vector, times: Vector) -> Vector:
    """Each frame drops the levels that the price has left behind, and sets five on each side."""
    offsets = np.arange(-4, 6)
    prices = np.concatenate([np.roll(bids, 1)[:, None] + offsets, bids[:, None] + offsets], axis=1)
    sizes = (
        samples.sizes(random, prices.size, 200).reshape(prices.shape)
        * np.r_[0 * offsets, np.sign(offsets - 0.5)]
    )
    dropped = (prices[:, :10] < prices[:, 10:11]) | (prices[:, :10] > prices[:, -1:])
    kept = np.concatenate([dropped & (np.arange(len(bids)) > 0)[:, None], np.ones_like(dropped)], axis=1)
    records = blank(int(kept.sum()))
    records[f.RECEIVED], records[f.PRICE], records[f.AMOUNT] = (
        times.repeat(kept.sum(axis=1)),
        prices[kept],
        sizes[kept],
    )
    records[f.LEVELS_LEFT] = np.cumsum(kept[:, ::-1], axis=1)[:, ::-1][kept]
    return records


def _deals(random: np.random.Generator, bids: Vector, times: Vector) -> Vector:
    records, buys = blank(len(bids)), random.integers(0, 2, len(bids))
    records[f.RECEIVED], records[f.PRICE] = times, bids + buys
    records[f.PRESENT] = np.where(buys, Deal.BUY, Deal.SELL)
    records[f.AMOUNT], records[f.DEAL_ID] = samples.sizes(random, len(bids)), 9_000_000 + np.arange(len(bids))
    return records


def _order_log(random: np.random.Generator, bids: Vector, times: Vector) -> Vector:
    """A round places two bids and two asks. As the next begins, one is taken and the rest cancelled."""
    sides, offsets = np.array([Flag.BUY, Flag.BUY, Flag.SELL, Flag.SELL]), np.array([-3, -1, 2, 4])
    rounds, last = np.arange(len(bids)), Flag.END_OF_TRANSACTION.value
    taken = random.integers(1, 3, len(bids))
    # A round's ten records: four adds, the taker's add, its fill and the resting order's, three cancels.
    orders = np.column_stack(
        [*np.tile(np.arange(4), (len(bids), 1)).T, taken, taken, taken, 0 * taken, 3 - taken, 0 * taken + 3]
    )
    is_taker = np.array([0, 0, 0, 0, 1, 1, 0, 0, 0, 0], bool)
    actions = np.array(
        [Flag.ADD | last] * 4 + [Flag.ADD, Flag.FILL, Flag.FILL | last] + [Flag.CANCELED | last] * 3
    )
    fields = {
        f.RECEIVED: np.where(np.arange(10) < 4, times[:, None], np.r_[times[1:], times[-1]][:, None]),
        f.FLAGS: actions | np.where(is_taker, sides[3 - orders], sides[orders]),
        f.ORDER_ID: 1000 + 5 * rounds[:, None] + np.where(is_taker, 4, orders),
        f.PRICE: bids[:, None] + offsets[orders],
        f.AMOUNT: samples.sizes(random, 4 * len(bids)).reshape(-1, 4)[rounds[:, None], orders],
        f.DEAL_ID: (7_000_000 + rounds).repeat(10),
    }
    records = blank(orders.size)
    for field, values in fields.items():
        records[field] = values.ravel()
    records[f.DEAL_PRICE] = records[f.PRICE]
    records[f.FLAGS, 0] |= Flag.FLOW_START
    return records[:, :-6]
