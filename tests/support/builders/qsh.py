"""QSH bytes spelled out from the specification, with none of ticklake's code."""

import struct

from tests.support.helpers import MONDAY

# Stream types
QUOTES, DEALS, OWN_ORDERS, OWN_TRADES, MESSAGES, AUX_INFO, ORD_LOG = range(0x10, 0x80, 0x10)

# OrdLog flags
REPL = 1
FLOW_START = 2
ADD = 4
FILL = 8
BUY = 16
SELL = 32
SNAPSHOT = 64
NON_SYSTEM = 512
END = 1024
MOVED = 4096
CANCELED = 8192
CANCELED_GROUP = 16384

# The bits of an OrdLog frame's first byte, which say which fields follow
LOG_TIME, LOG_ORDER_ID, LOG_PRICE, LOG_AMOUNT = 1, 2, 4, 8
LOG_REST, LOG_DEAL_ID, LOG_DEAL_PRICE, LOG_OPEN_INTEREST = 16, 32, 64, 128
LOG_ORDER_FIELDS = LOG_TIME | LOG_ORDER_ID | LOG_PRICE | LOG_AMOUNT
LOG_FILL_FIELDS = LOG_REST | LOG_DEAL_ID | LOG_DEAL_PRICE | LOG_OPEN_INTEREST

# The bits of a Deals frame's first byte
DEAL_BUY, DEAL_SELL, DEAL_TIME, DEAL_ID = 1, 2, 4, 8
DEAL_ORDER_ID, DEAL_PRICE, DEAL_VOLUME, DEAL_OPEN_INTEREST = 16, 32, 64, 128

HOUR_MS = 3_600_000
TICKS_PER_MS = 10_000
DOTNET_1970 = 62_135_596_800_000
START = MONDAY * 1000 + 7 * HOUR_MS  # the recording starts at 10:00 in Moscow
MOSCOW = DOTNET_1970 + 3 * HOUR_MS  # add to UTC milliseconds for the exchange's clock
GROWING_ESCAPE = 268_435_455
SBER = "Plaza2:SBER::7:0.01"


def uleb(number):
    if number < 0x80:
        return bytes([number])
    return bytes([number & 0x7F | 0x80]) + uleb(number >> 7)


def leb(number):
    if -64 <= number < 64:
        return bytes([number & 0x7F])
    return bytes([number & 0x7F | 0x80]) + leb(number >> 7)


def growing(change):
    if 0 <= change < GROWING_ESCAPE:
        return uleb(change)
    return uleb(GROWING_ESCAPE) + leb(change)


def string(text):
    data = text.encode() if isinstance(text, str) else text
    return uleb(len(data)) + data


def header(*streams, version=4, start=START, comment=""):
    """Return a file's header. Each stream is a type, or (type, instrument code)."""
    recorded_ticks = (start + DOTNET_1970) * TICKS_PER_MS + 1234  # not a whole millisecond
    data = b"QScalp History Data" + bytes([version]) + string("test") + string(comment)
    data += struct.pack("<qB", recorded_ticks, len(streams))
    for stream in streams:
        stream_type, code = stream if isinstance(stream, tuple) else (stream, SBER)
        data += bytes([stream_type])
        if stream_type != MESSAGES:
            data += string(code)
    return data


def quotes(*frames, code=SBER, start=START):
    """Return a Quotes file. Each frame is (ms since the last, [(price, volume), ...])."""
    data = header((QUOTES, code), start=start)
    last_price = 0
    for gap, levels in frames:
        data += growing(gap) + leb(len(levels))
        for price, volume in levels:
            data += leb(price - last_price) + leb(volume)
            last_price = price
    return data


def deals(*frames, code=SBER, start=START):
    """Return a Deals file. Each frame is (ms since the last, side, price, volume).

    The exchange stamps a deal 5 ms before its frame, and the ids count from 1.
    """
    data = header((DEALS, code), start=start)
    now = start
    last_time = last_price = 0
    for gap, side, price, volume in frames:
        now += gap
        time = now - 5 + MOSCOW
        data += growing(gap) + bytes([side | DEAL_TIME | DEAL_ID | DEAL_PRICE | DEAL_VOLUME])
        data += growing(time - last_time) + growing(1) + leb(price - last_price) + leb(volume)
        last_time = time
        last_price = price
    return data


def ordlog(*frames, code=SBER, start=START):
    """Return an OrdLog file. Each frame is (ms since the last, flags, order id, price, amount[, deal id])."""
    data = header((ORD_LOG, code), start=start)
    now = start
    last_time = last_added_id = last_price = last_deal_id = last_deal_price = 0
    for gap, flags, order_id, price, amount, *fill_fields in frames:
        now += gap
        time = now + MOSCOW
        present = LOG_ORDER_FIELDS
        if flags & FILL:
            present |= LOG_DEAL_ID | LOG_DEAL_PRICE
        data += growing(gap) + struct.pack("<BH", present, flags) + growing(time - last_time)
        if flags & ADD:
            data += growing(order_id - last_added_id)
            last_added_id = order_id
        else:
            data += leb(order_id - last_added_id)
        data += leb(price - last_price) + leb(amount)
        if flags & FILL:
            (deal_id,) = fill_fields
            data += growing(deal_id - last_deal_id) + leb(price - last_deal_price)
            last_deal_id = deal_id
            last_deal_price = price
        last_time = time
        last_price = price
    return data


def all_streams():
    """Return a file with two frames or so of each type, the last of them on the next day in Moscow."""
    types = (QUOTES, DEALS, OWN_ORDERS, OWN_TRADES, MESSAGES, AUX_INFO, ORD_LOG)
    now = growing(START + MOSCOW)

    def frame(gap, stream_type, *fields):
        return growing(gap) + bytes([types.index(stream_type)]) + b"".join(fields)

    add = struct.pack("<BH", LOG_ORDER_FIELDS, FLOW_START | ADD | BUY | END)
    fill = struct.pack("<BH", LOG_AMOUNT | LOG_FILL_FIELDS, FILL | BUY | END)
    aux_numbers = map(leb, (10, 20, 30, 12_592, 13_000, 12_000))
    frames = [
        frame(0, QUOTES, leb(2), leb(12_592), leb(5), leb(-2), leb(-7)),
        # A buy with every field, and a sale with none
        frame(1, DEALS, b"\xfd", now, growing(2**40), leb(-77), leb(12_592), leb(3), leb(900)),
        frame(0, DEALS, bytes([DEAL_SELL])),
        # An active, external order, and then all orders cancelled
        frame(1, OWN_ORDERS, bytes([2 | 4]), leb(-3), leb(12_500), leb(-2)),
        frame(0, OWN_ORDERS, bytes([1])),
        frame(1, OWN_TRADES, now, leb(55), leb(-3), leb(12_500), leb(4)),
        # A warning, in a frame whose time steps back
        frame(-2, MESSAGES, struct.pack("<qB", 638_451_432_000_000_001, 2), string('Заявка, "ok"')),
        # Every field, and then only the total of the asks
        frame(5, AUX_INFO, b"\xff", now, *aux_numbers, struct.pack("<dd", 1500.5, 0.25), string("Клиринг")),
        frame(0, AUX_INFO, bytes([2]), leb(-1)),
        frame(1, ORD_LOG, add, now, growing(500), leb(12_590), leb(9)),
        frame(0, ORD_LOG, fill, leb(4), leb(5), growing(70), leb(12_590), leb(44)),
        # No levels, and then the removal of the bid
        frame(0, QUOTES, leb(0)),
        frame(15 * HOUR_MS, QUOTES, leb(1), leb(0), leb(0)),
    ]
    streams = (*types[:-1], (ORD_LOG, "Plaza2:Si-6.24::8:1"))
    return header(*streams, comment="комментарий") + b"".join(frames)


# Version 3. A time or a price is a short offset from a base, or a long form that also moves the base.

_V3_TIME, _V3_PRICE, _V3_VOLUME = 4, 8, 16


def _v3_long_time(ms):
    return b"\xff\xff" + struct.pack("<q", ms * TICKS_PER_MS + 9999)


def _v3_long_price(ticks):
    return b"\x80" + struct.pack("<i", ticks)


def _v3_deal(frame_time, present, *, time=b"", price=b"", volume):
    return frame_time + bytes([present]) + time + price + volume


V3_DEALS = (
    header(DEALS, version=3)
    + _v3_deal(
        b"\x0a\x00",
        DEAL_BUY | _V3_TIME | _V3_PRICE | _V3_VOLUME,
        time=_v3_long_time(START + MOSCOW),
        price=_v3_long_price(14_000),
        volume=b"\x05",
    )
    + _v3_deal(
        b"\x14\x00",
        DEAL_SELL | _V3_TIME | _V3_PRICE | _V3_VOLUME,
        time=b"\x07\x00",
        price=b"\xfe",
        volume=b"\x41\x02",
    )
    + _v3_deal(
        _v3_long_time(START + DOTNET_1970 + 70_000),
        DEAL_SELL | _V3_PRICE | _V3_VOLUME,
        price=b"\x03",
        volume=b"\x61\x02\x03",
    )
    + _v3_deal(b"\x01\x00", _V3_VOLUME, volume=b"\x78\x04\x03\x02\x01")
)
V3_QUOTES = (
    header(QUOTES, version=3)
    + b"\x00\x00\x02"  # the frame's time, and two levels
    + (_v3_long_price(500) + b"\x09")  # an ask of 9
    + b"\xff\x86"  # one tick lower, a bid of 7
)
