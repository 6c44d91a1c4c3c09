"""Decode version 3 frames, Quotes and Deals only, to the same records as version 4's.

A time or a price is a short offset from a base, or an escape and then the whole value, which becomes the new
base. primitives.py says how reads are guarded.
"""

from ingest.common.arrays import Vector
from ingest.formats.qsh import fields
from ingest.formats.qsh.compiled import inlined, kernel
from ingest.formats.qsh.cursor import Cursor, Stop
from ingest.formats.qsh.decoding import begin_levels, read_stream_number, set_stream_and_time, update_state
from ingest.formats.qsh.layout import TICKS_PER_MS, DealBit, StreamType
from ingest.formats.qsh.primitives import (
    ValueAndPosition,
    check_exchange_time,
    check_frame_time,
    in_bounds,
    read_byte,
    read_fixed,
    stop_position,
    stop_reason,
)

ValueBaseAndPosition = tuple[int, int, int]

_TIME_ESCAPE = 0xFFFF
_PRICE_ESCAPE = 0x80
# A Deals frame's first byte has the side as in version 4, and these bits.
_HAS_TIME = 4
_HAS_PRICE = 8
_HAS_AMOUNT = 16
_DEAL_STATE = (fields.EXCHANGE_TIME, fields.TIME_BASE, fields.PRICE, fields.PRICE_BASE, fields.AMOUNT)


@kernel
def decode(
    data: Vector, stream_types: Vector, states: Vector, records: Vector, text: Vector, cursor: Cursor
) -> int:
    """Decode whole frames from the cursor on, and return a Stop. The cursor's clock is the times' base."""
    while cursor.record_count < records.shape[1]:
        index = cursor.record_count
        time, time_base, pos = _read_time(data, cursor.position, cursor.clock)
        pos = check_frame_time(data, pos, time)
        stream, pos = read_stream_number(data, pos, len(stream_types))
        count = 1
        if in_bounds(data, pos):
            if stream_types[stream] == StreamType.QUOTES:
                count, pos = _read_quotes(data, pos, states[stream], records, index)
            else:
                pos = _read_deal(data, pos, states[stream], records[:, index])
        if not in_bounds(data, pos):
            return stop_reason(pos)
        set_stream_and_time(records, index, count, stream, time)
        cursor.position = pos
        cursor.record_count = index + count
        cursor.clock = time_base
    return Stop.OUTPUT_FULL.value


@inlined
def _read_quotes(data: Vector, pos: int, state: Vector, records: Vector, first: int) -> ValueAndPosition:
    """Read a record for each level, from `first` on, and return the number of records."""
    level_count, pos = _read_packed(data, pos)
    pos = begin_levels(data, pos, level_count, records, first)
    price_base = state[fields.PRICE_BASE]
    for level in range(level_count):
        if not in_bounds(data, pos):
            break
        records[fields.PRICE, first + level], price_base, pos = _read_price(data, pos, price_base)
        records[fields.AMOUNT, first + level], pos = _read_packed(data, pos)
        records[fields.LEVELS_LEFT, first + level] = level_count - level
    if in_bounds(data, pos):
        state[fields.PRICE_BASE] = price_base
    return max(level_count, 1), pos


@inlined
def _read_deal(data: Vector, pos: int, state: Vector, record: Vector) -> int:
    present, pos = read_byte(data, pos)
    for field in range(fields.COUNT):  # what the frame leaves out carries over
        record[field] = state[field]
    record[fields.PRESENT] = present & DealBit.SIDE_MASK
    if present & _HAS_TIME:
        time, record[fields.TIME_BASE], pos = _read_time(data, pos, state[fields.TIME_BASE])
        record[fields.EXCHANGE_TIME] = time
        pos = check_exchange_time(data, pos, time)
    if present & _HAS_PRICE:
        price, record[fields.PRICE_BASE], pos = _read_price(data, pos, state[fields.PRICE_BASE])
        record[fields.PRICE] = price
    if present & _HAS_AMOUNT:
        record[fields.AMOUNT], pos = _read_packed(data, pos)
    if in_bounds(data, pos):
        update_state(state, record, _DEAL_STATE)
    return pos


@inlined
def _read_time(data: Vector, pos: int, base: int) -> ValueBaseAndPosition:
    """Read two bytes of milliseconds after the base, or the escape and eight bytes of .NET ticks."""
    offset, pos = read_fixed(data, pos, 2)
    if offset != _TIME_ESCAPE:
        return base + offset, base, pos
    ticks, pos = read_fixed(data, pos, 8)
    time = ticks // TICKS_PER_MS
    return time, time, pos


@inlined
def _read_price(data: Vector, pos: int, base: int) -> ValueBaseAndPosition:
    """Read one signed byte of ticks from the base, or the escape and a signed price of four bytes."""
    offset, pos = read_byte(data, pos)
    if offset != _PRICE_ESCAPE:
        return base + _as_signed(offset, 8), base, pos
    price_bits, pos = read_fixed(data, pos, 4)
    price = _as_signed(price_bits, 32)
    return price, price, pos


@inlined
def _as_signed(value: int, bits: int) -> int:
    sign_bit = value & (1 << (bits - 1))
    return value - 2 * sign_bit


@inlined
def _read_packed(data: Vector, pos: int) -> ValueAndPosition:
    """Read a number of one to five bytes.

    In the first byte, bit 7 complements the result, the run of ones below it counts the further bytes, and
    the rest is the number's high bits.
    """
    first_byte, pos = read_byte(data, pos)
    further_bytes = 0
    while first_byte & (0x40 >> further_bytes):
        further_bytes += 1
    if further_bytes > 4:
        return 0, stop_position(Stop.OVERLONG_NUMBER)
    value, pos = read_fixed(data, pos, further_bytes)
    high_bits = first_byte & (0x7F >> further_bytes)
    value |= high_bits << (8 * further_bytes)
    if first_byte & 0x80:
        value = ~value
    return value, pos
