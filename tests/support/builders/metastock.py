"""MetaStock folders spelled out from the specification, with none of ticklake's code."""

import struct

from tests.support.helpers import (
    put,
)

BAR = (1240304, 1.5, 2, 1, 1.75, 100, 7)  # date, open, high, low, close, volume, open interest


def mbf(number):
    (ieee,) = struct.unpack("<I", struct.pack("<f", number))
    return struct.pack(
        "<I", number and ((ieee >> 23 & 0xFF) + 2) << 24 | (ieee >> 31) << 23 | ieee & 0x7FFFFF
    )


def data(*bars, fields=7, count=None):
    head = struct.pack("<HH", 0, len(bars) + 1 if count is None else count).ljust(4 * fields, b"\0")
    return head + b"".join(mbf(number) if number else bytes(4) for bar in bars for number in bar)


def record(size, **at):
    raw = bytearray(size)
    for offset, field in at.items():
        field = bytes([field]) if isinstance(field, int) else field
        raw[int(offset[1:]) : int(offset[1:]) + len(field)] = field
    return bytes(raw)


def security(
    number=1, symbol=b"ABC", name=b"", period=b"D", minutes=0, bits=0x7F, long_name=b"", length=None
):
    """Its record in each master."""
    count, minutes = bits.bit_count(), struct.pack("<H", minutes)
    return {
        "MASTER": record(
            53,
            _0=number & 255,
            _3=length or 4 * count,
            _4=count,
            _7=name[:16],
            _33=period,
            _34=minutes,
            _36=symbol,
        ),
        "EMASTER": record(
            192,
            _2=number & 255,
            _6=count,
            _7=bits,
            _11=symbol,
            _32=name[:16],
            _60=period,
            _62=minutes,
            _139=long_name,
        ),
        "XMASTER": record(
            150, _1=symbol, _16=name, _62=period, _63=minutes, _65=struct.pack("<H", number), _70=bits
        ),
    }


def master(kind, *securities, folder="ms"):
    size, count = len(security()[kind]), struct.pack("<H", len(securities))
    head = record(size, _10=count) if kind == "XMASTER" else record(size, _0=count)
    return put(f"{folder}/{kind}", head + b"".join(own[kind] for own in securities))


def one(*bars, kinds=("MASTER",), folder="ms", **traits):
    for kind in kinds:
        master(kind, security(**traits), folder=folder)
    put(f"{folder}/F1.DAT", data(*bars, fields=traits.get("bits", 0x7F).bit_count()))
    return folder


def two(kinds=("MASTER", "EMASTER")):
    for kind in kinds:
        master(kind, security(), security(2, b"XYZ"))
    put("ms/F1.DAT", data(BAR))
    put("ms/F2.DAT", data(BAR))
