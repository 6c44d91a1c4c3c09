"""Version 3 frames, Quotes and Deals only, to the same records. decoding.py says how reads are guarded."""

from ingest.common.arrays import Vector
from ingest.formats.qsh import layout as f
from ingest.formats.qsh.compiled import kernel, step
from ingest.formats.qsh.decoding import (
    BROKEN,
    Read,
    broken,
    byte,
    checked_time,
    fixed,
    label,
    remember,
    start_levels,
    stream_number,
)
from ingest.formats.qsh.layout import Deal, Kind, Stop

Based = tuple[int, int, int]  # a value, the base from now on, and the position after it
HAS_TIME, HAS_PRICE, HAS_AMOUNT = 4, 8, 16


@step
def _time(data: Vector, at: int, base: int) -> Based:
    after, at = fixed(data, at, 2)
    if after != 0xFFFF:
        return base + after, base, at
    ticks, at = fixed(data, at, 8)
    return ticks // f.TICKS_PER_MS, ticks // f.TICKS_PER_MS, at


@step
def _price(data: Vector, at: int, base: int) -> Based:
    change, at = byte(data, at)
    if change != 0x80:
        return base + change - ((change & 0x80) << 1), base, at
    price, at = fixed(data, at, 4)
    price -= (price & 0x8000_0000) << 1
    return price, price, at


@step
def _packed(data: Vector, at: int) -> Read:
    """Bit 7 complements the result, the ones below it count further bytes, and the rest is high bits."""
    first, at = byte(data, at)
    more = 0
    while first & (0x40 >> more):
        more += 1
    if more > 4:
        return 0, broken(Stop.OVERLONG)
    value, at = fixed(data, at, more)
    value |= (first & (0x7F >> more)) << (8 * more)
    return ~value if first & 0x80 else value, at


@step
def _quotes(data: Vector, at: int, state: Vector, out: Vector, row: int) -> Read:
    count, at = _packed(data, at)
    at, base = start_levels(data, at, count, out, row), state[f.PRICE_BASE]
    for level in range(count):
        if at > len(data):
            break
        out[f.PRICE, row + level], base, at = _price(data, at, base)
        out[f.AMOUNT, row + level], at = _packed(data, at)
        out[f.LEVELS_LEFT, row + level] = count - level
    if at <= len(data):
        state[f.PRICE_BASE] = base
    return max(count, 1), at


@step
def _deal(data: Vector, at: int, state: Vector, new: Vector) -> int:
    present, at = byte(data, at)
    for field in range(f.FIELDS):
        new[field] = state[field]
    new[f.PRESENT] = present & Deal.SIDE
    if present & HAS_TIME:
        new[f.TIME], new[f.TIME_BASE], at = _time(data, at, state[f.TIME_BASE])
        at = checked_time(data, at, new[f.TIME], True)
    if present & HAS_PRICE:
        new[f.PRICE], new[f.PRICE_BASE], at = _price(data, at, state[f.PRICE_BASE])
    if present & HAS_AMOUNT:
        new[f.AMOUNT], at = _packed(data, at)
    if at <= len(data):
        remember(state, new, (f.TIME, f.TIME_BASE, f.PRICE, f.PRICE_BASE, f.AMOUNT))
    return at


@kernel
def decode(data: Vector, kinds: Vector, states: Vector, out: Vector, text: Vector, cursor: Vector) -> int:
    """As in version 4, but the cursor's clock is the base of frame times."""
    while cursor[f.RECORD] < out.shape[1]:
        row = cursor[f.RECORD]
        time, base, end = _time(data, cursor[f.POSITION], cursor[f.CLOCK])
        stream, end = stream_number(data, checked_time(data, end, time, False), len(kinds))
        count = 1
        if end <= len(data) and kinds[stream] == Kind.QUOTES:
            count, end = _quotes(data, end, states[stream], out, row)
        elif end <= len(data):
            end = _deal(data, end, states[stream], out[:, row])
        if end > len(data):
            return end // BROKEN
        label(out, row, count, stream, time)
        cursor[f.POSITION], cursor[f.RECORD], cursor[f.CLOCK] = end, row + count, base
    return Stop.FULL.value
