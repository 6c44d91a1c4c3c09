""".stchx files spelled out from the specification, with none of ticklake's code."""

import struct

from tests.support.helpers import MONDAY


def stchx(bars, symbol=b"ABC", timeframe=b"1m", count=None, version=1):
    """Return a file's bytes. Each bar is (second, open, high, low, close, volume)."""
    count = len(bars) if count is None else count
    header = struct.pack(">8sHHHBBQ16s4s20x", b"STCHXBF1", version, 64, 48, 1, 1, count, symbol, timeframe)
    return header + b"".join(struct.pack(">Q5d", *bar) for bar in bars)


def bars(count, start=MONDAY, step=60, price=10.0):
    """Return bars that are `step` seconds apart, and whose prices rise by 1 each."""
    return [
        (start + n * step, price + n, price + n + 2, price + n - 1, price + n + 1, 100.0)
        for n in range(count)
    ]


def flat_bars(steps, price=1, step=60):
    """Return a bar at each of these numbers of steps from MONDAY. All have one price, and a volume of 1."""
    return [(MONDAY + n * step, price, price, price, price, 1) for n in steps]
