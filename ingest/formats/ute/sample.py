"""A made-up .ute file for the demo: two days of bids, asks and trades in two currency pairs."""

from pathlib import Path

import numpy as np

from ingest.formats import samples
from ingest.formats.ute.decimals import M30, encode_decimals
from ingest.formats.ute.layout import TickType, tick_headers
from ingest.formats.ute.writer import Ticks, write_ticks

_DAY_MS = 86_400_000
_TICK_COUNT = 12_000
_EURUSD, _GBPUSD = 1, 2  # symbol indexes
_POINTS_PER_DOLLAR = 100_000
_HALF_SPREAD_POINTS = 4


def write_sample(folder: Path) -> None:
    random = np.random.default_rng(5)
    times = samples.times(random, _TICK_COUNT, samples.FIRST_DAY * _DAY_MS, 2 * _DAY_MS)
    symbol_indexes = random.integers(_EURUSD, _GBPUSD + 1, _TICK_COUNT)
    types = random.choice([TickType.BID, TickType.ASK, TickType.TRADE], _TICK_COUNT, p=[0.45, 0.45, 0.1])

    euro_mids = samples.walk(random, _TICK_COUNT, 108_400)
    pound_mids = samples.walk(random, _TICK_COUNT, 126_600)
    points = np.where(symbol_indexes == _EURUSD, euro_mids, pound_mids)
    points[types == TickType.BID] -= _HALF_SPREAD_POINTS
    points[types == TickType.ASK] += _HALF_SPREAD_POINTS
    prices = encode_decimals(points / _POINTS_PER_DOLLAR, M30)
    sizes = encode_decimals(samples.sizes(random, _TICK_COUNT) * 1000.0, M30)

    seconds, ms = np.divmod(times, 1000)
    headers = tick_headers(seconds, ms, symbol_indexes, types)
    payloads = np.column_stack([prices.words, sizes.words]).astype(np.uint32)
    write_ticks({_EURUSD: "EURUSD", _GBPUSD: "GBPUSD"}, [Ticks(headers, payloads)], folder / "fx.ute")
