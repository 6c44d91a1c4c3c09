"""MetaStock folders spelled out from the specification, with none of ticklake's code."""

import struct

from tests.support.helpers import put

BAR = (1240304, 1.5, 2, 1, 1.75, 100, 7)  # date, open, high, low, close, volume, open interest


def mbf(number):
    """Return a number as a Microsoft Binary Format float, made from its IEEE bits."""
    if number == 0:
        return bytes(4)
    (ieee,) = struct.unpack("<I", struct.pack("<f", number))
    sign = ieee >> 31
    exponent = (ieee >> 23 & 0xFF) + 2
    mantissa = ieee & 0x7FFFFF
    return struct.pack("<I", exponent << 24 | sign << 23 | mantissa)


def data(*bars, fields=7, count=None):
    """Return a data file. Its count includes its first record."""
    head = struct.pack("<HH", 0, len(bars) + 1 if count is None else count).ljust(4 * fields, b"\0")
    return head + b"".join(mbf(number) for bar in bars for number in bar)


def record(size, **fields):
    """Return zeros with fields at some offsets: `_7=b"AB"` puts two bytes at 7, and `_3=28` one at 3."""
    raw = bytearray(size)
    for keyword, value in fields.items():
        offset = int(keyword.removeprefix("_"))
        field = bytes([value]) if isinstance(value, int) else value
        raw[offset : offset + len(field)] = field
    return bytes(raw)


def security(
    number=1, symbol=b"ABC", name=b"", period=b"D", minutes=0, bits=0x7F, long_name=b"", length=None
):
    """Return a security's record for each kind of master."""
    count = bits.bit_count()
    minutes = struct.pack("<H", minutes)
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
    """Write a master that lists these securities, and return its path."""
    size = len(security()[kind])
    count = struct.pack("<H", len(securities))
    head = record(size, _10=count) if kind == "XMASTER" else record(size, _0=count)
    return put(f"{folder}/{kind}", head + b"".join(records[kind] for records in securities))


def one(*bars, kinds=("MASTER",), folder="ms", **traits):
    """Write a folder with one security, whose traits are the arguments of `security`, and return it."""
    for kind in kinds:
        master(kind, security(**traits), folder=folder)
    put(f"{folder}/F1.DAT", data(*bars, fields=traits.get("bits", 0x7F).bit_count()))
    return folder


def two(kinds=("MASTER", "EMASTER")):
    """Write the folder `ms` with the securities ABC and XYZ, of one bar each."""
    for kind in kinds:
        master(kind, security(), security(2, b"XYZ"))
    put("ms/F1.DAT", data(BAR))
    put("ms/F2.DAT", data(BAR))


def folder_of(symbols, bars):
    """Write the folder `ms` with a MASTER, and the same bars for each of these symbols, and return it."""
    records = [security(number, symbol)["MASTER"] for number, symbol in enumerate(symbols, 1)]
    put("ms/MASTER", record(53, _0=len(records), _2=len(records)) + b"".join(records))
    for number in range(1, len(symbols) + 1):
        put(f"ms/F{number}.DAT", data(*bars))
    return "ms"
