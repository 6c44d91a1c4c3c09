"""uterus files spelled out from the specification, with none of ticklake's code."""

import lzma
import struct

from tests.support.helpers import MONDAY

NOON = MONDAY + 12 * 3600
COMPRESSED, STILL_OPEN = 8, 16  # the header's flags

# A symbol table's cells, by number, as (base, check). "AB" is index 1 and "AC" is 2: the root (cell 2) leads
# by A (34) to cell 37, and that by B and C to two tails.
CELLS = {2: (3, 0), 37: (3, 2), 38: (-1, 37), 39: (-2, 37)}
_CELL_COUNT = 40
_UNUSED_CELL = (-1, -1)


def table(cells=CELLS, tails=((1, b""), (2, b""))):
    """Return a symbol table. Each tail is (symbol index, the codes of the rest of its name)."""
    data = struct.pack(">II", 0xDAFCDAFC, _CELL_COUNT)
    for number in range(1, _CELL_COUNT):
        data += struct.pack(">ii", *cells.get(number, _UNUSED_CELL))
    data += struct.pack(">III", 0xDFFCDFFC, 0, len(tails))
    for index, codes in tails:
        data += struct.pack(">iiH", -1, index, len(codes)) + codes
    return data


def m30(mantissa, exponent=1):
    """Return the word for `mantissa * 10 ** (4 * exponent - 8)`."""
    return exponent << 30 | mantissa & 0x3FFF_FFFF


def tick(tick_type, *words, second=NOON, ms=0, index=1, order="<", old=False, wide=False):
    """Return a tick, of version 0.1 if it is `old`. Its words have 64 bits if it is `wide`."""
    if old:
        header = index << 48 | tick_type << 42 | ms << 32 | second
    else:
        header = second << 32 | ms << 22 | index << 6 | tick_type
    word_format = "Q" if wide else "I"
    return struct.pack(f"{order}Q{len(words)}{word_format}", header, *words)


def padded(data):
    return data + bytes(-len(data) % 16)


def xz_page(ticks, order="<"):
    stream = lzma.compress(ticks, preset=0)
    return padded(struct.pack(f"{order}I", len(stream)) + stream)


def ute(*pages, names=None, order="<", version=b"v0.2", xz=False, footer=False, flags=0):
    """Return a file with these pages of ticks. `names` is its symbol table."""
    if names is None:
        names = table()
    first_page_offset = 64 if xz else 4096
    body = b""
    footer_bytes = b""
    for page in pages:
        stored = xz_page(page, order) if xz else page
        if footer:
            offset = first_page_offset + len(body)
            footer_bytes += struct.pack(f"{order}QII", offset, len(stored), len(page) // 16)
        body += stored

    if xz:
        flags |= COMPRESSED
    mark = b"><" if order == "<" else b"<>"
    # The flags, the first page's offset, the table's size, the symbols, the pages and the footer's size
    numbers = struct.pack(f"{order}BxIIHxxII", flags, 0, len(names), 2, 0, len(footer_bytes))
    header = b"UTE+" + version + mark + numbers
    return header.ljust(first_page_offset, b"\0") + body + padded(names) + footer_bytes


def ticks_of(data):
    """Return the ticks of an uncompressed file of one page, which its footer lists."""
    offset, length, _units = struct.unpack("<QII", data[-16:])
    return data[offset : offset + length]


TRADE = tick(3, m30(1_259_200), m30(7, 2), ms=250)  # 7 at 125.92


def every_type(**tick_options):
    """Return a tick of each type that has a view. Their m30 words are 1, 2, 3 and so on."""
    numbers = [m30(number * 10_000) for number in range(1, 14)]
    ticks = []
    for tick_type in (1, 2, 3, 4, 5, 6, 12, 13, 14):
        ticks.append(tick(tick_type, *numbers[:2], **tick_options))
    for m62_type in (8, 9, 10, 11):
        ticks.append(tick(m62_type, 2 << 62 | 2**40 + m62_type, wide=True, **tick_options))
    for candle_type in range(17, 23):
        ticks.append(tick(candle_type, *numbers[:4], NOON - 1800, 99, **tick_options))
    snapshot = tick(28, *numbers[:6], **tick_options)
    bat_candle = tick(32, *numbers, 60, **tick_options)
    return b"".join([*ticks, snapshot, bat_candle])
