"""Decode version 4 frames to records. primitives.py says how reads are guarded.

Each stream type has a function that reads the body of one frame into `record` and returns the position after
it. It updates the stream's `state` only if the frame was whole.
"""

from numba import uint64  # an unsigned index spares numba its check for a negative one

from ingest.common.arrays import Vector
from ingest.formats.qsh import fields
from ingest.formats.qsh.compiled import inlined, kernel
from ingest.formats.qsh.cursor import Cursor, Stop
from ingest.formats.qsh.layout import (
    ALL_CANCELLED,
    MAX_FRAME_LEVELS,
    SIDE_OR_EXCLUDED,
    UNIX_EPOCH_MS,
    AuxBit,
    DealBit,
    OrderFlag,
    OrdLogBit,
    StreamType,
)
from ingest.formats.qsh.primitives import (
    ValueAndPosition,
    check_exchange_time,
    check_frame_time,
    in_bounds,
    read_absolute,
    read_byte,
    read_fixed,
    read_growing,
    read_relative,
    read_signed,
    read_text,
    stop_position,
    stop_reason,
)

# The fields that a frame leaves in its stream's state.
_DEAL_STATE = (
    fields.EXCHANGE_TIME,
    fields.DEAL_ID,
    fields.ORDER_ID,
    fields.PRICE,
    fields.AMOUNT,
    fields.OPEN_INTEREST,
)
_OWN_TRADE_STATE = (fields.EXCHANGE_TIME, fields.DEAL_ID, fields.ORDER_ID, fields.PRICE)
_FILL_STATE = (fields.REST, fields.DEAL_ID, fields.DEAL_PRICE, fields.OPEN_INTEREST)
_AUX_INFO_STATE = (
    fields.EXCHANGE_TIME,
    fields.ASK_TOTAL,
    fields.BID_TOTAL,
    fields.OPEN_INTEREST,
    fields.PRICE,
    fields.UPPER_LIMIT,
    fields.LOWER_LIMIT,
    fields.MARGIN,
    fields.RATE,
)


@kernel
def decode(
    data: Vector, stream_types: Vector, states: Vector, records: Vector, text: Vector, cursor: Cursor
) -> int:
    """Decode whole frames from the cursor on, into `records` and `text`, and return a Stop."""
    frame_start = cursor.position
    index = cursor.record_count
    clock = cursor.clock
    stop = Stop.OUTPUT_FULL.value
    while index < records.shape[1]:
        time, pos = _read_frame_time(data, frame_start, clock)
        stream, pos = read_stream_number(data, pos, len(stream_types))
        count = 1
        if in_bounds(data, pos):
            stream_type = stream_types[uint64(stream)]
            state = states[uint64(stream)]
            record = records[:, uint64(index)]
            if stream_type == StreamType.ORD_LOG:
                pos = _read_order(data, pos, state, record)
            elif stream_type == StreamType.QUOTES:
                count, pos = _read_quotes(data, pos, state, records, index)
            elif stream_type == StreamType.DEALS:
                pos = _read_deal(data, pos, state, record)
            elif stream_type == StreamType.AUX_INFO:
                pos = _read_aux_info(data, pos, state, record, text, cursor)
            elif stream_type == StreamType.OWN_ORDERS:
                pos = _read_own_order(data, pos, record)
            elif stream_type == StreamType.OWN_TRADES:
                pos = _read_own_trade(data, pos, state, record)
            else:
                pos = _read_message(data, pos, record, text, cursor)
        if not in_bounds(data, pos):
            stop = stop_reason(pos)
            break
        set_stream_and_time(records, index, count, stream, time)
        frame_start = pos
        index += count
        clock = time
    cursor.position = frame_start
    cursor.record_count = index
    cursor.clock = clock
    return stop


@kernel
def decode_order_log(
    data: Vector, stream_types: Vector, states: Vector, records: Vector, text: Vector, cursor: Cursor
) -> int:
    """Do as `decode` for a file whose only stream is an OrdLog, as in the largest files.

    This is half again as fast. It does not set STREAM.
    """
    frame_start = cursor.position
    index = cursor.record_count
    clock = cursor.clock
    state = states[0]
    stop = Stop.OUTPUT_FULL.value
    while index < records.shape[1]:
        time, pos = _read_frame_time(data, frame_start, clock)
        pos = _read_order(data, pos, state, records[:, uint64(index)])
        if not in_bounds(data, pos):
            stop = stop_reason(pos)
            break
        records[fields.FRAME_TIME, uint64(index)] = time - UNIX_EPOCH_MS
        frame_start = pos
        index += 1
        clock = time
    cursor.position = frame_start
    cursor.record_count = index
    cursor.clock = clock
    return stop


# What frames of several types, or of both versions, have in common


@inlined
def _read_frame_time(data: Vector, pos: int, previous: int) -> ValueAndPosition:
    time, pos = read_growing(data, pos, previous, True)
    return time, check_frame_time(data, pos, time)


@inlined
def _read_exchange_time(data: Vector, pos: int, state: Vector, is_present: int) -> ValueAndPosition:
    previous = state[fields.EXCHANGE_TIME]
    if not is_present:
        return previous, pos
    time, pos = read_growing(data, pos, previous, True)
    return time, check_exchange_time(data, pos, time)


@inlined
def read_stream_number(data: Vector, pos: int, stream_count: int) -> ValueAndPosition:
    """Read a frame's stream number, which a file of one stream leaves out."""
    stream = 0
    if stream_count > 1:
        stream, pos = read_byte(data, pos)
    if stream >= stream_count and in_bounds(data, pos):
        pos = stop_position(Stop.BAD_STREAM)
    return stream, pos


@inlined
def set_stream_and_time(records: Vector, first: int, count: int, stream: int, time: int) -> None:
    """Give the `count` records of one frame its stream number and its time."""
    for index in range(first, first + count):
        records[fields.STREAM, uint64(index)] = stream
        records[fields.FRAME_TIME, uint64(index)] = time - UNIX_EPOCH_MS


@inlined
def update_state(state: Vector, record: Vector, kept_fields: tuple[int, ...]) -> None:
    for field in kept_fields:
        state[field] = record[field]


@inlined
def begin_levels(data: Vector, pos: int, level_count: int, records: Vector, first: int) -> int:
    """Return `pos`, or a stop position if a Quotes frame's count is impossible or there is no room for it.

    This also lays down the record that stands for a frame with no levels. A first level overwrites it.
    """
    records[fields.LEVELS_LEFT, first] = 0
    records[fields.PRICE, first] = 0
    records[fields.AMOUNT, first] = 0
    if not in_bounds(data, pos):
        return pos
    if not 0 <= level_count <= MAX_FRAME_LEVELS:
        return stop_position(Stop.BAD_LEVEL_COUNT)
    if first + level_count > records.shape[1]:
        return stop_position(Stop.OUTPUT_FULL)
    return pos


# The body of each type of frame


@inlined
def _read_quotes(data: Vector, pos: int, state: Vector, records: Vector, first: int) -> ValueAndPosition:
    """Read a record for each level, from `first` on, and return the number of records."""
    level_count, pos = read_signed(data, pos)
    pos = begin_levels(data, pos, level_count, records, first)
    price = state[fields.PRICE]
    for level in range(level_count):
        if not in_bounds(data, pos):
            break
        price, pos = read_relative(data, pos, price, True)
        amount, pos = read_signed(data, pos)
        records[fields.PRICE, first + level] = price
        records[fields.AMOUNT, first + level] = amount
        records[fields.LEVELS_LEFT, first + level] = level_count - level
    if in_bounds(data, pos):
        state[fields.PRICE] = price
    return max(level_count, 1), pos


@inlined
def _read_deal(data: Vector, pos: int, state: Vector, record: Vector) -> int:
    present, pos = read_byte(data, pos)
    record[fields.PRESENT] = present
    record[fields.EXCHANGE_TIME], pos = _read_exchange_time(data, pos, state, present & DealBit.TIME)
    record[fields.DEAL_ID], pos = read_growing(data, pos, state[fields.DEAL_ID], present & DealBit.DEAL_ID)
    record[fields.ORDER_ID], pos = read_relative(
        data, pos, state[fields.ORDER_ID], present & DealBit.ORDER_ID
    )
    record[fields.PRICE], pos = read_relative(data, pos, state[fields.PRICE], present & DealBit.PRICE)
    record[fields.AMOUNT], pos = read_absolute(data, pos, state[fields.AMOUNT], present & DealBit.AMOUNT)
    record[fields.OPEN_INTEREST], pos = read_relative(
        data, pos, state[fields.OPEN_INTEREST], present & DealBit.OPEN_INTEREST
    )
    if in_bounds(data, pos):
        update_state(state, record, _DEAL_STATE)
    return pos


@inlined
def _read_own_order(data: Vector, pos: int, record: Vector) -> int:
    flags, pos = read_byte(data, pos)
    record[fields.FLAGS] = flags
    has_fields = not flags & ALL_CANCELLED
    for field in (fields.ORDER_ID, fields.PRICE, fields.AMOUNT):
        record[field], pos = read_absolute(data, pos, 0, has_fields)
    return pos


@inlined
def _read_own_trade(data: Vector, pos: int, state: Vector, record: Vector) -> int:
    record[fields.EXCHANGE_TIME], pos = _read_exchange_time(data, pos, state, True)
    for field in (fields.DEAL_ID, fields.ORDER_ID, fields.PRICE):
        record[field], pos = read_relative(data, pos, state[field], True)
    record[fields.AMOUNT], pos = read_signed(data, pos)
    if in_bounds(data, pos):
        update_state(state, record, _OWN_TRADE_STATE)
    return pos


@inlined
def _read_message(data: Vector, pos: int, record: Vector, text: Vector, cursor: Cursor) -> int:
    record[fields.LOCAL_TICKS], pos = read_fixed(data, pos, 8)
    record[fields.MESSAGE_LEVEL], pos = read_byte(data, pos)
    record[fields.TEXT_LENGTH], pos = read_text(data, pos, text, cursor)
    return pos


@inlined
def _read_aux_info(
    data: Vector, pos: int, state: Vector, record: Vector, text: Vector, cursor: Cursor
) -> int:
    present, pos = read_byte(data, pos)
    record[fields.PRESENT] = present
    record[fields.EXCHANGE_TIME], pos = _read_exchange_time(data, pos, state, present & AuxBit.TIME)
    for bit, field in fields.AUX_RELATIVE:
        record[field], pos = read_relative(data, pos, state[field], present & bit)
    for field in (fields.UPPER_LIMIT, fields.LOWER_LIMIT):
        record[field], pos = read_absolute(data, pos, state[field], present & AuxBit.SESSION)
    for bit, field in fields.AUX_DOUBLES:
        if present & bit:
            record[field], pos = read_fixed(data, pos, 8)
        else:
            record[field] = state[field]
    if present & AuxBit.TEXT:
        record[fields.TEXT_LENGTH], pos = read_text(data, pos, text, cursor)
    else:
        record[fields.TEXT_LENGTH] = 0
    if in_bounds(data, pos):
        update_state(state, record, _AUX_INFO_STATE)
    return pos


@inlined
def _read_order(data: Vector, pos: int, state: Vector, record: Vector) -> int:
    present, pos = read_byte(data, pos)
    flags, pos = read_fixed(data, pos, 2)
    time, pos = _read_exchange_time(data, pos, state, present & OrdLogBit.TIME)
    # Only an Add moves the id that later ones are relative to, and that an absent one stands for.
    if flags & OrderFlag.ADD:
        order_id, pos = read_growing(data, pos, state[fields.ORDER_ID], present & OrdLogBit.ORDER_ID)
    else:
        order_id, pos = read_relative(data, pos, state[fields.ORDER_ID], present & OrdLogBit.ORDER_ID)
    price, pos = read_relative(data, pos, state[fields.PRICE], present & OrdLogBit.PRICE)
    amount, pos = read_absolute(data, pos, state[fields.AMOUNT], present & OrdLogBit.AMOUNT)
    record[fields.IS_TRADE] = False
    if flags & OrderFlag.FILL:
        pos = _read_fill(data, pos, present, flags, state, record)

    record[fields.PRESENT] = present
    record[fields.FLAGS] = flags
    record[fields.EXCHANGE_TIME] = time
    record[fields.ORDER_ID] = order_id
    record[fields.PRICE] = price
    record[fields.AMOUNT] = amount
    if in_bounds(data, pos):
        state[fields.EXCHANGE_TIME] = time
        state[fields.PRICE] = price
        state[fields.AMOUNT] = amount
        if flags & OrderFlag.ADD:
            state[fields.ORDER_ID] = order_id
    return pos


@inlined
def _read_fill(data: Vector, pos: int, present: int, flags: int, state: Vector, record: Vector) -> int:
    """Read the further fields that end the frame of a fill, and decide whether the fill is a trade."""
    record[fields.REST], pos = read_absolute(data, pos, state[fields.REST], present & OrdLogBit.REST)
    record[fields.DEAL_ID], pos = read_growing(data, pos, state[fields.DEAL_ID], present & OrdLogBit.DEAL_ID)
    record[fields.DEAL_PRICE], pos = read_relative(
        data, pos, state[fields.DEAL_PRICE], present & OrdLogBit.DEAL_PRICE
    )
    record[fields.OPEN_INTEREST], pos = read_relative(
        data, pos, state[fields.OPEN_INTEREST], present & OrdLogBit.OPEN_INTEREST
    )
    if in_bounds(data, pos):
        update_state(state, record, _FILL_STATE)
        # A trade is two fills with one deal id, and is the first of them.
        is_ordinary = (flags & SIDE_OR_EXCLUDED) in (OrderFlag.BUY.value, OrderFlag.SELL.value)
        if is_ordinary and record[fields.DEAL_ID] > state[fields.LAST_TRADE_ID]:
            record[fields.IS_TRADE] = True
            state[fields.LAST_TRADE_ID] = record[fields.DEAL_ID]
    return pos
