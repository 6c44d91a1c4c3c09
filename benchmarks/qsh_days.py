"""QSH files for many days, put together from bytes, since thousands of exports would take too long."""

import datetime as dt
import struct
from pathlib import Path

from isal import igzip

_SIGNATURE = b"QScalp History Data\x04"
_RECORDED_AT = struct.Struct("<q")  # in .NET ticks
_TICKS_PER_MS = 10_000
_DAY_MS = 86_400_000
_NOON_MS = _DAY_MS // 2
_MOSCOW_OFFSET_MS = 3 * 3_600_000
_GROWING_ESCAPE = b"\xff\xff\xff\x7f"  # A signed number of any size follows.
_NO_TIME_PASSES = b"\0"

_DEALS_STREAM, _ORDER_LOG_STREAM = 0x20, 0x70
# The bits of a frame's first byte, which say which fields follow
_DEAL_BUY, _DEAL_TIME, _DEAL_ID, _DEAL_PRICE, _DEAL_VOLUME = 1, 4, 8, 32, 64
_LOG_TIME, _LOG_ORDER_ID, _LOG_PRICE, _LOG_AMOUNT, _LOG_DEAL_ID, _LOG_DEAL_PRICE = 1, 2, 4, 8, 32, 64
# An order log's flags
_ADD, _FILL, _BUY, _SELL, _END_OF_TRANSACTION = 4, 8, 16, 32, 1024


def write_day_with_one_trade(folder: Path, symbol: str, date: dt.date) -> None:
    """Write a Deals file and an order log, which both record that one lot was bought at noon."""
    noon_ms = (date - dt.date.min).days * _DAY_MS + _NOON_MS
    exchange_time = _GROWING_ESCAPE + _signed(noon_ms + _MOSCOW_OFFSET_MS)
    price = _signed(50)
    one_lot = next_id = _signed(1)

    deal_fields = _DEAL_BUY | _DEAL_TIME | _DEAL_ID | _DEAL_PRICE | _DEAL_VOLUME
    deal = _NO_TIME_PASSES + bytes([deal_fields]) + exchange_time + next_id + price + one_lot

    order_fields = _LOG_TIME | _LOG_ORDER_ID | _LOG_PRICE | _LOG_AMOUNT
    order_log = [
        _log_frame(order_fields, _ADD | _SELL | _END_OF_TRANSACTION, exchange_time, next_id, price, one_lot),
        _log_frame(_LOG_ORDER_ID, _ADD | _BUY, next_id),
        _log_frame(_LOG_DEAL_ID | _LOG_DEAL_PRICE, _FILL | _BUY, next_id, price),
        _log_frame(_LOG_ORDER_ID, _FILL | _SELL | _END_OF_TRANSACTION, _signed(-1)),
    ]

    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{symbol}.{date}.Deals.qsh").write_bytes(_header(_DEALS_STREAM, symbol, noon_ms) + deal)
    (folder / f"{symbol}.{date}.OrdLog.qsh").write_bytes(
        _header(_ORDER_LOG_STREAM, symbol, noon_ms) + b"".join(order_log)
    )


def write_on_following_days(quotes_file: Path, folder: Path, day_count: int) -> None:
    """Write a gzipped Quotes file once for each day. Its times all count from the one in its header."""
    data = bytearray(igzip.decompress(quotes_file.read_bytes()))
    # Two short strings come first, each after its length: the recording program and a comment.
    comment_offset = len(_SIGNATURE) + 1 + data[len(_SIGNATURE)]
    time_offset = comment_offset + 1 + data[comment_offset]
    (first_day_ticks,) = _RECORDED_AT.unpack_from(data, time_offset)
    for day in range(day_count):
        _RECORDED_AT.pack_into(data, time_offset, first_day_ticks + day * _DAY_MS * _TICKS_PER_MS)
        (folder / f"{day}.Quotes.qsh").write_bytes(data)


def _header(stream_type: int, symbol: str, recorded_ms: int) -> bytes:
    no_program = no_comment = _short_string("")
    stream_count = 1
    return (
        _SIGNATURE
        + no_program
        + no_comment
        + _RECORDED_AT.pack(recorded_ms * _TICKS_PER_MS)
        + bytes([stream_count, stream_type])
        + _short_string(f"Plaza2:{symbol}::1:1")
    )


def _log_frame(present_fields: int, flags: int, *fields: bytes) -> bytes:
    return _NO_TIME_PASSES + struct.pack("<BH", present_fields, flags) + b"".join(fields)


def _short_string(text: str) -> bytes:
    return bytes([len(text)]) + text.encode("ascii")


def _signed(number: int) -> bytes:
    """Return a number in signed LEB128. From 0 to 63, that is also its unsigned form."""
    encoded = bytearray()
    while not -64 <= number < 64:
        encoded.append(number & 0x7F | 0x80)
        number >>= 7
    encoded.append(number & 0x7F)
    return bytes(encoded)
