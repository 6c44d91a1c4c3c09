"""Records to version 4 frames: decoding.py in reverse.

A field is written if the record's own first byte says so, since writers differ in when they set a bit, and
also whenever it changed. So a record with no bits set gets the shortest frame.
"""

from numba import uint64

from ingest.common.arrays import Vector
from ingest.formats.qsh import layout as f
from ingest.formats.qsh.compiled import kernel, step
from ingest.formats.qsh.layout import Aux, Deal, Flag, Kind, Log

MAX_RECORD_BYTES = 160  # without text; the longest, AuxInfo, takes 112


@step
def _byte(out: Vector, at: int, value: int) -> int:
    if at < len(out):
        out[uint64(at)] = value & 0xFF
    return at + 1


@step
def _fixed(out: Vector, at: int, value: int, size: int) -> int:
    for place in range(size):
        at = _byte(out, at, value >> (8 * place))
    return at


@step
def _unsigned(out: Vector, at: int, value: int) -> int:
    while value >= 0x80:
        at, value = _byte(out, at, value | 0x80), value >> 7
    return _byte(out, at, value)


@step
def _signed(out: Vector, at: int, value: int) -> int:
    while not -0x40 <= value < 0x40:
        at, value = _byte(out, at, value | 0x80), value >> 7
    return _byte(out, at, value & 0x7F)


@step
def _growing(out: Vector, at: int, change: int) -> int:
    if 0 <= change < f.GROWING_ESCAPE:
        return _unsigned(out, at, change)
    return _signed(out, _unsigned(out, at, f.GROWING_ESCAPE), change)


PLAIN, RELATIVE, GROWING = range(3)
# A frame's optional fields, in order: (bit, field, encoding)
_DEAL = (
    (Deal.TIME.value, f.TIME, GROWING),
    (Deal.ID.value, f.DEAL_ID, GROWING),
    (Deal.ORDER_ID.value, f.ORDER_ID, RELATIVE),
    (Deal.PRICE.value, f.PRICE, RELATIVE),
    (Deal.AMOUNT.value, f.AMOUNT, PLAIN),
    (Deal.OPEN_INTEREST.value, f.OPEN_INTEREST, RELATIVE),
)
_OWN_TRADE = (
    (1, f.TIME, GROWING),
    (1, f.DEAL_ID, RELATIVE),
    (1, f.ORDER_ID, RELATIVE),
    (1, f.PRICE, RELATIVE),
)
_AUX = (
    (Aux.TIME.value, f.TIME, GROWING),
    *((bit, field, RELATIVE) for bit, field in f.AUX_RELATIVE),
    (Aux.SESSION.value, f.UPPER_LIMIT, PLAIN),
    (Aux.SESSION.value, f.LOWER_LIMIT, PLAIN),
)
_ORDER = (
    (Log.TIME.value, f.TIME, GROWING),
    (Log.ORDER_ID.value, f.ORDER_ID, GROWING),
    (Log.PRICE.value, f.PRICE, RELATIVE),
    (Log.AMOUNT.value, f.AMOUNT, PLAIN),
)
_FILL = (
    (Log.REST.value, f.REST, PLAIN),
    (Log.DEAL_ID.value, f.DEAL_ID, GROWING),
    (Log.DEAL_PRICE.value, f.DEAL_PRICE, RELATIVE),
    (Log.OPEN_INTEREST.value, f.OPEN_INTEREST, RELATIVE),
)
Fields = tuple[tuple[int, int, int], ...]


@step
def _changed(fields: Fields, state: Vector, new: Vector) -> int:
    present = 0
    for bit, field, _ in fields:
        present |= bit if new[field] != state[field] else 0
    return present


@step
def _fields(out: Vector, at: int, fields: Fields, present: int, state: Vector, new: Vector) -> int:
    for bit, field, encoding in fields:
        if present & bit:
            value = new[field] - (0 if encoding == PLAIN else state[field])
            at = _growing(out, at, value) if encoding == GROWING else _signed(out, at, value)
            state[field] = new[field]
    return at


@step
def _text(out: Vector, at: int, length: int, text: Vector, cursor: Vector) -> int:
    at, start = _unsigned(out, at, length), cursor[f.TEXT_END]
    for place in range(start, min(start + length, len(text))):
        at = _byte(out, at, text[place])
    cursor[f.TEXT_END] = start + length
    return at


@step
def _level(out: Vector, at: int, state: Vector, new: Vector, cursor: Vector) -> int:
    if not cursor[f.IN_FRAME]:
        at = _signed(out, at, new[f.LEVELS_LEFT])
    if new[f.LEVELS_LEFT]:
        at = _signed(out, _signed(out, at, new[f.PRICE] - state[f.PRICE]), new[f.AMOUNT])
        state[f.PRICE] = new[f.PRICE]
    cursor[f.IN_FRAME] = new[f.LEVELS_LEFT] > 1
    return at


@step
def _order(out: Vector, at: int, state: Vector, new: Vector) -> int:
    flags = new[f.FLAGS]
    present = new[f.PRESENT] | _changed(_ORDER, state, new)
    if flags & Flag.FILL:
        present |= _changed(_FILL, state, new)
    at = _fixed(out, _byte(out, at, present), flags, 2)
    if flags & Flag.ADD:
        at = _fields(out, at, _ORDER, present, state, new)
    else:  # the id is then signed, and does not move the state
        at = _fields(out, at, _ORDER[:1], present, state, new)
        if present & Log.ORDER_ID:
            at = _signed(out, at, new[f.ORDER_ID] - state[f.ORDER_ID])
        at = _fields(out, at, _ORDER[2:], present, state, new)
    return _fields(out, at, _FILL, present, state, new) if flags & Flag.FILL else at


@step
def _aux_info(out: Vector, at: int, state: Vector, new: Vector, text: Vector, cursor: Vector) -> int:
    present = new[f.PRESENT]
    at = _fields(out, _byte(out, at, present), _AUX, present, state, new)
    for bit, field in f.AUX_DOUBLES:
        if present & bit:
            at = _fixed(out, at, new[field], 8)
    return _text(out, at, new[f.TEXT_LENGTH], text, cursor) if present & Aux.TEXT else at


@kernel
def encode(records: Vector, kinds: Vector, states: Vector, out: Vector, text: Vector, cursor: Vector) -> int:
    """Encode every record, and return the bytes used. A frame's levels may go on in the next call."""
    at = 0
    for row in range(records.shape[1]):
        new = records[:, row]
        kind, state = kinds[new[f.STREAM]], states[new[f.STREAM]]
        if not cursor[f.IN_FRAME]:
            at = _growing(out, at, new[f.RECEIVED] + f.EPOCH_MS - cursor[f.CLOCK])
            cursor[f.CLOCK] = new[f.RECEIVED] + f.EPOCH_MS
            if len(kinds) > 1:
                at = _byte(out, at, new[f.STREAM])
        if kind == Kind.ORD_LOG:
            at = _order(out, at, state, new)
        elif kind == Kind.QUOTES:
            at = _level(out, at, state, new, cursor)
        elif kind == Kind.DEALS:
            present = new[f.PRESENT] | _changed(_DEAL, state, new)
            at = _fields(out, _byte(out, at, present), _DEAL, present, state, new)
        elif kind == Kind.AUX_INFO:
            at = _aux_info(out, at, state, new, text, cursor)
        elif kind == Kind.OWN_ORDERS:
            at = _byte(out, at, new[f.FLAGS])
            if not new[f.FLAGS] & f.ALL_CANCELLED:
                for field in (f.ORDER_ID, f.PRICE, f.AMOUNT):
                    at = _signed(out, at, new[field])
        elif kind == Kind.OWN_TRADES:
            at = _signed(out, _fields(out, at, _OWN_TRADE, 1, state, new), new[f.AMOUNT])
        else:
            at = _byte(out, _fixed(out, at, new[f.LOCAL_TICKS], 8), new[f.LEVEL])
            at = _text(out, at, new[f.TEXT_LENGTH], text, cursor)
    return at
