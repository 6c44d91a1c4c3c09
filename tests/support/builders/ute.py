"""uterus files spelled out from the specification, with none of ticklake's code."""

import lzma
import struct

from tests.support.helpers import (
    MONDAY,
)

NOON = MONDAY + 12 * 3600


CELLS = {2: (3, 0), 37: (3, 2), 38: (-1, 37), 39: (-2, 37)}


def table(cells=CELLS, tails=((1, b""), (2, b""))):
    listed = b"".join(struct.pack(">ii", *cells.get(cell, (-1, -1))) for cell in range(1, 40))
    ends = b"".join(struct.pack(">iiH", -1, index, len(rest)) + rest for index, rest in tails)
    return struct.pack(">II", 0xDAFCDAFC, 40) + listed + struct.pack(">III", 0xDFFCDFFC, 0, len(tails)) + ends


def m30(mantissa, exponent=1):
    return exponent << 30 | mantissa & 0x3FFF_FFFF


def tick(kind, *words, second=NOON, ms=0, index=1, order="<", old=False, wide=False):
    head = (
        index << 48 | kind << 42 | ms << 32 | second if old else second << 32 | ms << 22 | index << 6 | kind
    )
    return struct.pack(f"{order}Q{len(words)}{'Q' if wide else 'I'}", head, *words)


def padded(data):
    return data + bytes(-len(data) % 16)


def ute(*pages, names=None, order="<", version=b"v0.2", xz=False, footer=False, flags=0):
    names, body, cells = table() if names is None else names, b"", b""
    for page in pages:
        packed = lzma.compress(page, preset=0)
        stored = padded(struct.pack(f"{order}I", len(packed)) + packed) if xz else page
        cells += (
            struct.pack(f"{order}QII", (64 if xz else 4096) + len(body), len(stored), len(page) // 16)
            * footer
        )
        body += stored
    fields = (b"><" if order == "<" else b"<>", flags | 8 * xz, 0, len(names), 2, 0, len(cells))
    head = b"UTE+" + version + struct.pack(f"{order}2sBxIIHxxII", *fields)
    return head.ljust(64 if xz else 4096, b"\0") + body + padded(names) + cells


TRADE = tick(3, m30(1_259_200), m30(7, 2), ms=250)


def every_type(**how):
    prices = [m30(n * 10_000) for n in range(1, 15)]
    small = [tick(kind, *prices[:2], **how) for kind in (1, 2, 3, 4, 5, 6, 12, 13, 14)]
    wide = [tick(kind, 2 << 62 | 2**40 + kind, wide=True, **how) for kind in (8, 9, 10, 11)]
    candles = [tick(kind, *prices[:4], NOON - 1800, 99, **how) for kind in range(17, 23)]
    return b"".join(
        [*small, *wide, *candles, tick(28, *prices[:6], **how), tick(32, *prices[:13], 60, **how)]
    )
