"""Plausible made-up market data, the same on every run."""

from __future__ import annotations  # so that np.random is not imported at start-up

import datetime as dt

import numpy as np

from ingest.common.arrays import Vector
from ingest.common.scope import day_number

FIRST_DAY = day_number(dt.date(2024, 3, 4))  # a Monday
_PRICES_IN_A_BAR = 8


def walk(random: np.random.Generator, count: int, start: int, pace: float = 0.6) -> Vector:
    """Return prices in ticks that wander by about `pace` ticks a step, and never reach zero."""
    log_returns = random.normal(0, pace / start, count)
    prices = start * np.exp(np.cumsum(log_returns))
    return np.rint(prices).astype(np.int64) + 1


def times(random: np.random.Generator, count: int, start: int, length: int) -> Vector:
    """Return sorted times in a session that is busier at its open and close."""
    return start + np.sort(random.beta(0.8, 0.8, count) * length).astype(np.int64)


def sizes(random: np.random.Generator, count: int, usual: int = 10) -> Vector:
    """Return sizes of orders or trades, from 1 up, whose mean is `usual`."""
    return random.geometric(1 / usual, count)


def candles(random: np.random.Generator, count: int, start: int, pace: float) -> dict[str, Vector]:
    """Return the columns of bars: open, high, low and close with two decimals, and volume."""
    path = walk(random, count * _PRICES_IN_A_BAR, start, pace).reshape(count, _PRICES_IN_A_BAR) / 100
    prices = {"open": path[:, 0], "high": path.max(axis=1), "low": path.min(axis=1), "close": path[:, -1]}
    return prices | {"volume": sizes(random, count, 500) * 10.0}
