"""Encode records as version 4 frames, which is decoding.py in reverse.

Each `_write_` function takes the output and a position, and returns the position after what it wrote.

A field is written if the record's own first byte says so, since writers differ in when they set a bit, and
also whenever it changed. So a record with no bits set gets the shortest frame.
"""

from typing import NamedTuple

from numba import uint64  # an unsigned index spares numba its check for a negative one

from ingest.common.arrays import Vector
from ingest.formats.qsh import fields
from ingest.formats.qsh.compiled import inlined, kernel
from ingest.formats.qsh.cursor import Cursor
from ingest.formats.qsh.layout import (
    ALL_CANCELLED,
    GROWING_ESCAPE,
    LEB_BITS,
    LEB_CONTINUES,
    LEB_SIGN,
    UNIX_EPOCH_MS,
    AuxBit,
    DealBit,
    OrderFlag,
    OrdLogBit,
    StreamType,
)

MAX_RECORD_BYTES = 160  # without text; the longest, AuxInfo, takes 112

# How a field is written. primitives.py has a reader for each.
_ABSOLUTE, _RELATIVE, _GROWING = range(3)


class _Slot(NamedTuple):
    """A place in a frame, which holds a field if the frame's first byte has the bit."""

    bit: int
    field: int
    encoding: int


_Slots = tuple[_Slot, ...]

_DEAL_SLOTS = (
    _Slot(DealBit.TIME.value, fields.EXCHANGE_TIME, _GROWING),
    _Slot(DealBit.DEAL_ID.value, fields.DEAL_ID, _GROWING),
    _Slot(DealBit.ORDER_ID.value, fields.ORDER_ID, _RELATIVE),
    _Slot(DealBit.PRICE.value, fields.PRICE, _RELATIVE),
    _Slot(DealBit.AMOUNT.value, fields.AMOUNT, _ABSOLUTE),
    _Slot(DealBit.OPEN_INTEREST.value, fields.OPEN_INTEREST, _RELATIVE),
)
_ALWAYS = 1  # an OwnTrades frame has no first byte, and every field
_OWN_TRADE_SLOTS = (
    _Slot(_ALWAYS, fields.EXCHANGE_TIME, _GROWING),
    _Slot(_ALWAYS, fields.DEAL_ID, _RELATIVE),
    _Slot(_ALWAYS, fields.ORDER_ID, _RELATIVE),
    _Slot(_ALWAYS, fields.PRICE, _RELATIVE),
    _Slot(_ALWAYS, fields.AMOUNT, _ABSOLUTE),
)
_AUX_INFO_SLOTS = (
    _Slot(AuxBit.TIME.value, fields.EXCHANGE_TIME, _GROWING),
    *(_Slot(bit, field, _RELATIVE) for bit, field in fields.AUX_RELATIVE),
    _Slot(AuxBit.SESSION.value, fields.UPPER_LIMIT, _ABSOLUTE),
    _Slot(AuxBit.SESSION.value, fields.LOWER_LIMIT, _ABSOLUTE),
)
_BEFORE_ORDER_ID = (_Slot(OrdLogBit.TIME.value, fields.EXCHANGE_TIME, _GROWING),)
_AFTER_ORDER_ID = (
    _Slot(OrdLogBit.PRICE.value, fields.PRICE, _RELATIVE),
    _Slot(OrdLogBit.AMOUNT.value, fields.AMOUNT, _ABSOLUTE),
)
_ORDER_SLOTS = (
    *_BEFORE_ORDER_ID,
    _Slot(OrdLogBit.ORDER_ID.value, fields.ORDER_ID, _GROWING),
    *_AFTER_ORDER_ID,
)
_FILL_SLOTS = (
    _Slot(OrdLogBit.REST.value, fields.REST, _ABSOLUTE),
    _Slot(OrdLogBit.DEAL_ID.value, fields.DEAL_ID, _GROWING),
    _Slot(OrdLogBit.DEAL_PRICE.value, fields.DEAL_PRICE, _RELATIVE),
    _Slot(OrdLogBit.OPEN_INTEREST.value, fields.OPEN_INTEREST, _RELATIVE),
)


@kernel
def encode(
    records: Vector, stream_types: Vector, states: Vector, out: Vector, text: Vector, cursor: Cursor
) -> int:
    """Encode every record into `out`, and return the bytes used. A frame may go on in the next call."""
    pos = 0
    for index in range(records.shape[1]):
        record = records[:, index]
        stream = record[fields.STREAM]
        stream_type = stream_types[stream]
        state = states[stream]
        if not cursor.in_frame:
            time = record[fields.FRAME_TIME] + UNIX_EPOCH_MS
            pos = _write_growing(out, pos, time - cursor.clock)
            cursor.clock = time
            if len(stream_types) > 1:
                pos = _write_byte(out, pos, stream)
        if stream_type == StreamType.ORD_LOG:
            pos = _write_order(out, pos, state, record)
        elif stream_type == StreamType.QUOTES:
            pos = _write_level(out, pos, state, record, cursor)
        elif stream_type == StreamType.DEALS:
            pos = _write_deal(out, pos, state, record)
        elif stream_type == StreamType.AUX_INFO:
            pos = _write_aux_info(out, pos, state, record, text, cursor)
        elif stream_type == StreamType.OWN_ORDERS:
            pos = _write_own_order(out, pos, record)
        elif stream_type == StreamType.OWN_TRADES:
            pos = _write_slots(out, pos, _OWN_TRADE_SLOTS, _ALWAYS, state, record)
        else:
            pos = _write_message(out, pos, record, text, cursor)
    return pos


# The body of each type of frame


@inlined
def _write_level(out: Vector, pos: int, state: Vector, record: Vector, cursor: Cursor) -> int:
    """Write one level of a Quotes frame, after the count of levels if it is the first."""
    levels_left = record[fields.LEVELS_LEFT]
    if not cursor.in_frame:
        pos = _write_signed(out, pos, levels_left)
    if levels_left:
        pos = _write_signed(out, pos, record[fields.PRICE] - state[fields.PRICE])
        pos = _write_signed(out, pos, record[fields.AMOUNT])
        state[fields.PRICE] = record[fields.PRICE]
    cursor.in_frame = levels_left > 1
    return pos


@inlined
def _write_deal(out: Vector, pos: int, state: Vector, record: Vector) -> int:
    present = record[fields.PRESENT] | _changed_bits(_DEAL_SLOTS, state, record)
    pos = _write_byte(out, pos, present)
    return _write_slots(out, pos, _DEAL_SLOTS, present, state, record)


@inlined
def _write_own_order(out: Vector, pos: int, record: Vector) -> int:
    flags = record[fields.FLAGS]
    pos = _write_byte(out, pos, flags)
    if not flags & ALL_CANCELLED:
        for field in (fields.ORDER_ID, fields.PRICE, fields.AMOUNT):
            pos = _write_signed(out, pos, record[field])
    return pos


@inlined
def _write_message(out: Vector, pos: int, record: Vector, text: Vector, cursor: Cursor) -> int:
    pos = _write_fixed(out, pos, record[fields.LOCAL_TICKS], 8)
    pos = _write_byte(out, pos, record[fields.MESSAGE_LEVEL])
    return _write_text(out, pos, record[fields.TEXT_LENGTH], text, cursor)


@inlined
def _write_aux_info(
    out: Vector, pos: int, state: Vector, record: Vector, text: Vector, cursor: Cursor
) -> int:
    present = record[fields.PRESENT]
    pos = _write_byte(out, pos, present)
    pos = _write_slots(out, pos, _AUX_INFO_SLOTS, present, state, record)
    for bit, field in fields.AUX_DOUBLES:
        if present & bit:
            pos = _write_fixed(out, pos, record[field], 8)
    if present & AuxBit.TEXT:
        pos = _write_text(out, pos, record[fields.TEXT_LENGTH], text, cursor)
    return pos


@inlined
def _write_order(out: Vector, pos: int, state: Vector, record: Vector) -> int:
    flags = record[fields.FLAGS]
    present = record[fields.PRESENT] | _changed_bits(_ORDER_SLOTS, state, record)
    if flags & OrderFlag.FILL:
        present |= _changed_bits(_FILL_SLOTS, state, record)
    pos = _write_byte(out, pos, present)
    pos = _write_fixed(out, pos, flags, 2)
    if flags & OrderFlag.ADD:
        pos = _write_slots(out, pos, _ORDER_SLOTS, present, state, record)
    else:  # the id is then a signed difference, and does not move the state
        pos = _write_slots(out, pos, _BEFORE_ORDER_ID, present, state, record)
        if present & OrdLogBit.ORDER_ID:
            pos = _write_signed(out, pos, record[fields.ORDER_ID] - state[fields.ORDER_ID])
        pos = _write_slots(out, pos, _AFTER_ORDER_ID, present, state, record)
    if flags & OrderFlag.FILL:
        pos = _write_slots(out, pos, _FILL_SLOTS, present, state, record)
    return pos


# Optional fields


@inlined
def _changed_bits(slots: _Slots, state: Vector, record: Vector) -> int:
    """Return the bits of the slots whose field differs from the stream's last value."""
    bits = 0
    for slot in slots:
        if record[slot.field] != state[slot.field]:
            bits |= slot.bit
    return bits


@inlined
def _write_slots(out: Vector, pos: int, slots: _Slots, present: int, state: Vector, record: Vector) -> int:
    """Write the fields whose bits are in `present`, and keep them in the stream's state."""
    for slot in slots:
        if present & slot.bit:
            value = record[slot.field]
            base = 0 if slot.encoding == _ABSOLUTE else state[slot.field]
            if slot.encoding == _GROWING:
                pos = _write_growing(out, pos, value - base)
            else:
                pos = _write_signed(out, pos, value - base)
            state[slot.field] = value
    return pos


# Numbers and text


@inlined
def _write_byte(out: Vector, pos: int, value: int) -> int:
    """Write a value's lowest byte. Compiled code checks no bounds, so every write goes through here."""
    if pos < len(out):
        out[uint64(pos)] = value & 0xFF
    return pos + 1


@inlined
def _write_fixed(out: Vector, pos: int, value: int, size: int) -> int:
    for index in range(size):
        pos = _write_byte(out, pos, value >> (8 * index))
    return pos


@inlined
def _write_unsigned(out: Vector, pos: int, value: int) -> int:
    while value > LEB_BITS:
        pos = _write_byte(out, pos, value | LEB_CONTINUES)
        value >>= 7
    return _write_byte(out, pos, value)


@inlined
def _write_signed(out: Vector, pos: int, value: int) -> int:
    while not -LEB_SIGN <= value < LEB_SIGN:
        pos = _write_byte(out, pos, value | LEB_CONTINUES)
        value >>= 7
    return _write_byte(out, pos, value & LEB_BITS)


@inlined
def _write_growing(out: Vector, pos: int, change: int) -> int:
    if 0 <= change < GROWING_ESCAPE:
        return _write_unsigned(out, pos, change)
    pos = _write_unsigned(out, pos, GROWING_ESCAPE)
    return _write_signed(out, pos, change)


@inlined
def _write_text(out: Vector, pos: int, length: int, text: Vector, cursor: Cursor) -> int:
    """Write the next `length` bytes of `text` as a string."""
    pos = _write_unsigned(out, pos, length)
    start = cursor.text_end
    for index in range(start, min(start + length, len(text))):
        pos = _write_byte(out, pos, text[index])
    cursor.text_end = start + length
    return pos
