"""Version 4 frames to records. Compiled code checks no bounds, so every read goes through `byte`.

A read past the end gives 0 and a position past the end, as does every read after it. A frame's reader
therefore looks at its position once, at the end, and changes its stream's state only if the frame was
whole. That is what lets decoding stop and go on at any byte.
"""

from numba import uint64

from ingest.common.arrays import Vector
from ingest.formats.qsh import layout as f
from ingest.formats.qsh.compiled import kernel, step
from ingest.formats.qsh.layout import Aux, Deal, Flag, Kind, Log, Stop

Read = tuple[int, int]  # a value, and the position after it
BROKEN = 1 << 48  # a position this far out carries a Stop in the bits above


@step
def broken(why: Stop) -> int:
    return BROKEN * why.value


@step
def byte(data: Vector, at: int) -> Read:
    return (int(data[uint64(at)]) if at < len(data) else 0), at + 1


@step
def fixed(data: Vector, at: int, size: int) -> Read:
    value = 0
    for place in range(size):
        part, at = byte(data, at)
        value |= part << (8 * place)
    return value, at


@step
def _unsigned(data: Vector, at: int) -> Read:
    value = 0
    for shift in range(0, 35, 7):
        part, at = byte(data, at)
        value |= (part & 0x7F) << shift
        if part < 0x80:
            return value, at if value < 1 << 32 else broken(Stop.OVERLONG)
    return 0, broken(Stop.OVERLONG)


@step
def _signed(data: Vector, at: int) -> Read:
    value = 0
    for shift in range(0, 63, 7):
        part, at = byte(data, at)
        value |= (part & 0x7F) << shift
        if part < 0x80:
            return value - ((part & 0x40) << (shift + 1)), at
    part, at = byte(data, at)  # the tenth byte has only the sign to add
    return value | (part << 63), at if part in (0, 0x7F) else broken(Stop.OVERLONG)


@step
def _signed_if(present: int, data: Vector, at: int, previous: int) -> Read:
    return _signed(data, at) if present else (previous, at)


@step
def _relative(present: int, data: Vector, at: int, previous: int) -> Read:
    change, at = _signed_if(present, data, at, 0)
    return previous + change, at


@step
def _growing(present: int, data: Vector, at: int, previous: int) -> Read:
    if not present:
        return previous, at
    change, at = _unsigned(data, at)
    if change != f.GROWING_ESCAPE:
        return previous + change, at
    return _relative(True, data, at, previous)


@step
def checked_time(data: Vector, at: int, time: int, may_be_unset: bool) -> int:
    """An unset time is zero, or a time of day with no date."""
    fits = f.FIRST_MS <= time <= f.LAST_MS or (may_be_unset and 0 <= time < f.DAY_MS)
    return at if fits or at > len(data) else broken(Stop.BAD_TIME)


@step
def _exchange_time(present: int, data: Vector, at: int, previous: int) -> Read:
    if not present:
        return previous, at
    time, at = _growing(True, data, at, previous)
    return time, checked_time(data, at, time, True)


@step
def _is_utf8(text: Vector, at: int, end: int) -> bool:
    while at < end:
        lead = int(text[at])
        more = 0 if lead < 0x80 else 1 if lead < 0xE0 else 2 if lead < 0xF0 else 3
        if 0x80 <= lead < 0xC2 or lead > 0xF4 or at + more >= end:
            return False
        low = 0xA0 if lead == 0xE0 else 0x90 if lead == 0xF0 else 0x80
        high = 0x9F if lead == 0xED else 0x8F if lead == 0xF4 else 0xBF
        for place in range(at + 1, at + 1 + more):
            if not low <= text[place] <= high:
                return False
            low, high = 0x80, 0xBF
        at += 1 + more
    return True


@step
def _text(data: Vector, at: int, text: Vector, cursor: Vector) -> Read:
    """A frame's last field: copy it to the end of `text`, and return its length."""
    length, at = _unsigned(data, at)
    start = cursor[f.TEXT_END]
    if at <= len(data) and length > f.MAX_STRING_BYTES:
        return 0, broken(Stop.LONG_TEXT)
    if at + length > len(data):
        return 0, at + length
    if start + length > len(text):
        return 0, broken(Stop.FULL)
    for place in range(length):
        text[start + place] = data[at + place]
    if not _is_utf8(text, start, start + length):
        return 0, broken(Stop.BAD_TEXT)
    cursor[f.TEXT_END] = start + length
    return length, at + length


@step
def remember(state: Vector, record: Vector, fields: tuple[int, ...]) -> None:
    for field in fields:
        state[field] = record[field]


@step
def start_levels(data: Vector, at: int, count: int, out: Vector, row: int) -> int:
    """Check a Quotes frame's count, and lay down the record that stands for a frame with none."""
    out[f.LEVELS_LEFT, row] = out[f.PRICE, row] = out[f.AMOUNT, row] = 0
    if at > len(data):
        return at
    if not 0 <= count <= f.MAX_FRAME_LEVELS:
        return broken(Stop.BAD_COUNT)
    return at if row + count <= out.shape[1] else broken(Stop.FULL)


@step
def _quotes(data: Vector, at: int, state: Vector, out: Vector, row: int) -> Read:
    """Returns the number of records."""
    count, at = _signed(data, at)
    at, price = start_levels(data, at, count, out, row), state[f.PRICE]
    for level in range(count):
        if at > len(data):
            break
        price, at = _relative(True, data, at, price)
        out[f.AMOUNT, row + level], at = _signed(data, at)
        out[f.PRICE, row + level], out[f.LEVELS_LEFT, row + level] = price, count - level
    if at <= len(data):
        state[f.PRICE] = price
    return max(count, 1), at


@step
def _deal(data: Vector, at: int, state: Vector, new: Vector) -> int:
    present, at = byte(data, at)
    new[f.PRESENT] = present
    new[f.TIME], at = _exchange_time(present & Deal.TIME, data, at, state[f.TIME])
    new[f.DEAL_ID], at = _growing(present & Deal.ID, data, at, state[f.DEAL_ID])
    new[f.ORDER_ID], at = _relative(present & Deal.ORDER_ID, data, at, state[f.ORDER_ID])
    new[f.PRICE], at = _relative(present & Deal.PRICE, data, at, state[f.PRICE])
    new[f.AMOUNT], at = _signed_if(present & Deal.AMOUNT, data, at, state[f.AMOUNT])
    new[f.OPEN_INTEREST], at = _relative(present & Deal.OPEN_INTEREST, data, at, state[f.OPEN_INTEREST])
    if at <= len(data):
        remember(state, new, (f.TIME, f.DEAL_ID, f.ORDER_ID, f.PRICE, f.AMOUNT, f.OPEN_INTEREST))
    return at


@step
def _own_order(data: Vector, at: int, new: Vector) -> int:
    new[f.FLAGS], at = byte(data, at)
    for field in (f.ORDER_ID, f.PRICE, f.AMOUNT):
        new[field], at = _signed_if(not new[f.FLAGS] & f.ALL_CANCELLED, data, at, 0)
    return at


@step
def _own_trade(data: Vector, at: int, state: Vector, new: Vector) -> int:
    new[f.TIME], at = _exchange_time(True, data, at, state[f.TIME])
    for field in (f.DEAL_ID, f.ORDER_ID, f.PRICE):
        new[field], at = _relative(True, data, at, state[field])
    new[f.AMOUNT], at = _signed(data, at)
    if at <= len(data):
        remember(state, new, (f.TIME, f.DEAL_ID, f.ORDER_ID, f.PRICE))
    return at


@step
def _message(data: Vector, at: int, new: Vector, text: Vector, cursor: Vector) -> int:
    new[f.LOCAL_TICKS], at = fixed(data, at, 8)
    new[f.LEVEL], at = byte(data, at)
    new[f.TEXT_LENGTH], at = _text(data, at, text, cursor)
    return at


@step
def _aux_info(data: Vector, at: int, state: Vector, new: Vector, text: Vector, cursor: Vector) -> int:
    present, at = byte(data, at)
    new[f.PRESENT] = present
    new[f.TIME], at = _exchange_time(present & Aux.TIME, data, at, state[f.TIME])
    for bit, field in f.AUX_RELATIVE:
        new[field], at = _relative(present & bit, data, at, state[field])
    for field in (f.UPPER_LIMIT, f.LOWER_LIMIT):
        new[field], at = _signed_if(present & Aux.SESSION, data, at, state[field])
    for bit, field in f.AUX_DOUBLES:
        new[field], at = fixed(data, at, 8) if present & bit else (state[field], at)
    new[f.TEXT_LENGTH], at = _text(data, at, text, cursor) if present & Aux.TEXT else (0, at)
    if at <= len(data):
        for field in range(f.TIME, f.TEXT_LENGTH):
            state[field] = new[field]
    return at


@step
def _order(data: Vector, at: int, state: Vector, new: Vector) -> int:
    present, at = byte(data, at)
    flags, at = fixed(data, at, 2)
    time, at = _exchange_time(present & Log.TIME, data, at, state[f.TIME])
    # Only an Add moves the id that later ones are relative to, and that an absent one stands for.
    if flags & Flag.ADD:
        order_id, at = _growing(present & Log.ORDER_ID, data, at, state[f.ORDER_ID])
    else:
        order_id, at = _relative(present & Log.ORDER_ID, data, at, state[f.ORDER_ID])
    price, at = _relative(present & Log.PRICE, data, at, state[f.PRICE])
    amount, at = _signed_if(present & Log.AMOUNT, data, at, state[f.AMOUNT])
    new[f.IS_TRADE] = False
    if flags & Flag.FILL:
        at = _fill(data, at, present, flags, state, new)
    new[f.PRESENT], new[f.FLAGS], new[f.TIME] = present, flags, time
    new[f.ORDER_ID], new[f.PRICE], new[f.AMOUNT] = order_id, price, amount
    if at <= len(data):
        state[f.TIME], state[f.PRICE], state[f.AMOUNT] = time, price, amount
        if flags & Flag.ADD:
            state[f.ORDER_ID] = order_id
    return at


@step
def _fill(data: Vector, at: int, present: int, flags: int, state: Vector, new: Vector) -> int:
    new[f.REST], at = _signed_if(present & Log.REST, data, at, state[f.REST])
    new[f.DEAL_ID], at = _growing(present & Log.DEAL_ID, data, at, state[f.DEAL_ID])
    new[f.DEAL_PRICE], at = _relative(present & Log.DEAL_PRICE, data, at, state[f.DEAL_PRICE])
    new[f.OPEN_INTEREST], at = _relative(present & Log.OPEN_INTEREST, data, at, state[f.OPEN_INTEREST])
    if at <= len(data):
        remember(state, new, (f.REST, f.DEAL_ID, f.DEAL_PRICE, f.OPEN_INTEREST))
        # A trade is two fills with one deal id, and is the first of them.
        side = flags & f.SIDE_OR_EXCLUDED
        if side in (Flag.BUY.value, Flag.SELL.value) and new[f.DEAL_ID] > state[f.LAST_TRADE_ID]:
            new[f.IS_TRADE], state[f.LAST_TRADE_ID] = True, new[f.DEAL_ID]
    return at


@step
def stream_number(data: Vector, at: int, streams: int) -> Read:
    stream, at = byte(data, at) if streams > 1 else (0, at)
    return stream, at if stream < streams or at > len(data) else broken(Stop.BAD_STREAM)


@step
def label(out: Vector, row: int, count: int, stream: int, clock: int) -> None:
    for record in range(row, row + count):
        out[f.STREAM, uint64(record)], out[f.RECEIVED, uint64(record)] = stream, clock - f.EPOCH_MS


@kernel
def decode(data: Vector, kinds: Vector, states: Vector, out: Vector, text: Vector, cursor: Vector) -> int:
    """Decode whole frames from the cursor on, and return a Stop."""
    at, row, clock = cursor[f.POSITION], cursor[f.RECORD], cursor[f.CLOCK]
    stop = Stop.FULL.value
    while row < out.shape[1]:
        time, end = _growing(True, data, at, clock)
        stream, end = stream_number(data, checked_time(data, end, time, False), len(kinds))
        count = 1
        if end <= len(data):
            kind, state, new = kinds[uint64(stream)], states[uint64(stream)], out[:, uint64(row)]
            if kind == Kind.ORD_LOG:
                end = _order(data, end, state, new)
            elif kind == Kind.QUOTES:
                count, end = _quotes(data, end, state, out, row)
            elif kind == Kind.DEALS:
                end = _deal(data, end, state, new)
            elif kind == Kind.AUX_INFO:
                end = _aux_info(data, end, state, new, text, cursor)
            elif kind == Kind.OWN_ORDERS:
                end = _own_order(data, end, new)
            elif kind == Kind.OWN_TRADES:
                end = _own_trade(data, end, state, new)
            else:
                end = _message(data, end, new, text, cursor)
        if end > len(data):
            stop = end // BROKEN
            break
        label(out, row, count, stream, time)
        at, row, clock = end, row + count, time
    cursor[f.POSITION], cursor[f.RECORD], cursor[f.CLOCK] = at, row, clock
    return stop


@kernel
def decode_log(data: Vector, kinds: Vector, states: Vector, out: Vector, text: Vector, cursor: Vector) -> int:
    """`decode` for a lone OrdLog stream, as the largest files are: half again as fast. It sets no STREAM."""
    at, row, clock, state = cursor[f.POSITION], cursor[f.RECORD], cursor[f.CLOCK], states[0]
    stop = Stop.FULL.value
    while row < out.shape[1]:
        time, end = _growing(True, data, at, clock)
        end = _order(data, checked_time(data, end, time, False), state, out[:, uint64(row)])
        if end > len(data):
            stop = end // BROKEN
            break
        out[f.RECEIVED, uint64(row)] = time - f.EPOCH_MS
        at, row, clock = end, row + 1, time
    cursor[f.POSITION], cursor[f.RECORD], cursor[f.CLOCK] = at, row, clock
    return stop
