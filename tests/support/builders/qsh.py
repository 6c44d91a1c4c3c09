"""QSH bytes spelled out from the specification, with none of ticklake's code."""

import struct

from tests.support.helpers import MONDAY

QUOTES, DEALS, OWN_ORDERS, OWN_TRADES, MESSAGES, AUX_INFO, ORD_LOG = range(0x10, 0x80, 0x10)
REPL, FLOW_START, ADD, FILL, BUY, SELL, NON_SYSTEM, END, CANCELED = 1, 2, 4, 8, 16, 32, 512, 1024, 8192
DOTNET_1970 = 62_135_596_800_000
START = (MONDAY + 7 * 3600) * 1000  # the recording starts at 10:00 in Moscow
MOSCOW = DOTNET_1970 + 3 * 3_600_000  # add to UTC milliseconds for the exchange's clock


def uleb(number):
    return bytes([number]) if number < 0x80 else bytes([number & 0x7F | 0x80]) + uleb(number >> 7)


def leb(number):
    return bytes([number & 0x7F]) if -64 <= number < 64 else bytes([number & 0x7F | 0x80]) + leb(number >> 7)


def growing(change):
    return uleb(change) if 0 <= change < 268_435_455 else uleb(268_435_455) + leb(change)


def string(text):
    data = text.encode() if isinstance(text, str) else text
    return uleb(len(data)) + data


def header(*streams, version=4, start=START, comment=""):
    """Each stream is a type, or (type, instrument code)."""
    data = b"QScalp History Data" + bytes([version]) + string("test") + string(comment)
    data += struct.pack("<qB", (start + DOTNET_1970) * 10_000 + 1234, len(streams))
    for stream in streams:
        kind, code = stream if isinstance(stream, tuple) else (stream, "Plaza2:SBER::7:0.01")
        data += bytes([kind]) + (b"" if kind == MESSAGES else string(code))
    return data


def quotes(*frames, code="Plaza2:SBER::7:0.01", start=START):
    """Each frame is (ms since the last, [(price, volume), ...])."""
    data, last = header((QUOTES, code), start=start), 0
    for gap, levels in frames:
        data += growing(gap) + leb(len(levels))
        for price, volume in levels:
            data, last = data + leb(price - last) + leb(volume), price
    return data


def deals(*frames, code="Plaza2:SBER::7:0.01", start=START):
    """Each frame is (ms since the last, side, price, volume), stamped by the exchange 5 ms earlier."""
    data, now, clock, last = header((DEALS, code), start=start), start, 0, 0
    for gap, side, price, volume in frames:
        now += gap
        data += (
            growing(gap) + bytes([side | 4 | 8 | 32 | 64]) + growing(now - 5 + MOSCOW - clock) + growing(1)
        )
        data, clock, last = data + leb(price - last) + leb(volume), now - 5 + MOSCOW, price
    return data


def ordlog(*frames, code="Plaza2:SBER::7:0.01", start=START):
    """Each frame is (ms since the last, flags, order id, price, amount), and for a fill a deal id too."""
    data, now, clock, added, last, deal, dealt = header((ORD_LOG, code), start=start), start, 0, 0, 0, 0, 0
    for gap, flags, order_id, price, amount, *deal_id in frames:
        now += gap
        data += (
            growing(gap)
            + struct.pack("<BH", 0x6F if flags & FILL else 0x0F, flags)
            + growing(now + MOSCOW - clock)
        )
        data += (growing if flags & ADD else leb)(order_id - added) + leb(price - last) + leb(amount)
        if flags & FILL:
            data, deal, dealt = data + growing(deal_id[0] - deal) + leb(price - dealt), deal_id[0], price
        clock, last, added = now + MOSCOW, price, order_id if flags & ADD else added
    return data


def all_streams():
    """Two frames or so of each type, the last of them on the next day in Moscow."""
    now = growing(START + MOSCOW)
    frames = [
        (0, 0, leb(2) + leb(12_592) + leb(5) + leb(-2) + leb(-7)),
        (1, 1, bytes([0xFD]) + now + growing(2**40) + leb(-77) + leb(12_592) + leb(3) + leb(900)),
        (0, 1, bytes([2])),
        (1, 2, bytes([2 | 4]) + leb(-3) + leb(12_500) + leb(-2)),
        (0, 2, bytes([1])),
        (1, 3, now + leb(55) + leb(-3) + leb(12_500) + leb(4)),
        (-2, 4, struct.pack("<qB", 638_451_432_000_000_001, 2) + string("Заявка, \"ok\"")),
        (5, 5, bytes([0xFF]) + now + b"".join(map(leb, (10, 20, 30, 12_592, 13_000, 12_000)))
         + struct.pack("<dd", 1500.5, 0.25) + string("Клиринг")),
        (0, 5, bytes([2]) + leb(-1)),
        (1, 6, struct.pack("<BH", 0x0F, FLOW_START | ADD | BUY | END)
         + now + growing(500) + leb(12_590) + leb(9)),
        (0, 6, struct.pack("<BH", 0xF8, FILL | BUY | END)
         + leb(4) + leb(5) + growing(70) + leb(12_590) + leb(44)),
        (0, 0, leb(0)),
        (15 * 3_600_000, 0, leb(1) + leb(0) + leb(0)),
    ]  # fmt: skip
    streams = (QUOTES, DEALS, OWN_ORDERS, OWN_TRADES, MESSAGES, AUX_INFO, (ORD_LOG, "Plaza2:Si-6.24::8:1"))
    return header(*streams, comment="комментарий") + b"".join(
        growing(g) + bytes([n]) + body for g, n, body in frames
    )
