"""Read the numbers and text that frames are made of, inside a kernel.

Each `read_` function takes the bytes and a position, and returns a value and the position after it.

Compiled code checks no bounds, so every read goes through `read_byte`. A read past the end gives 0 and a
position past the end, as does every read after it. Damage is reported in the same way, by a position far
past the end that says what is wrong (`stop_position`). So the reader of a frame need not check each field.
It looks at its position once, at the end, and changes its stream's state only if that is `in_bounds`. That
is what lets decoding stop and go on at any byte.

numba bakes these into its cache but watches only a kernel's own file: after a change here, delete the cache.
"""

from numba import uint64  # an unsigned index spares numba its check for a negative one

from ingest.common.arrays import Vector
from ingest.formats.qsh.compiled import inlined
from ingest.formats.qsh.cursor import Cursor, Stop
from ingest.formats.qsh.layout import (
    DAY_MS,
    EARLIEST_MS,
    GROWING_ESCAPE,
    LATEST_MS,
    LEB_BITS,
    LEB_CONTINUES,
    LEB_SIGN,
    MAX_STRING_BYTES,
)

ValueAndPosition = tuple[int, int]
_STOP_UNIT = 1 << 48  # far more than any buffer's length


@inlined
def in_bounds(data: Vector, pos: int) -> bool:
    """Return whether every read that led to this position found its bytes, and found them sound."""
    return pos <= len(data)


@inlined
def stop_position(reason: Stop) -> int:
    """Return a position that is out of bounds, and from which `stop_reason` gets the reason back."""
    return _STOP_UNIT * reason.value


@inlined
def stop_reason(pos: int) -> int:
    """Return the Stop of a position that is out of bounds. Just past the end, that is NEEDS_BYTES."""
    return pos // _STOP_UNIT


@inlined
def read_byte(data: Vector, pos: int) -> ValueAndPosition:
    value = int(data[uint64(pos)]) if pos < len(data) else 0
    return value, pos + 1


@inlined
def read_fixed(data: Vector, pos: int, size: int) -> ValueAndPosition:
    """Read a little-endian number of `size` bytes."""
    value = 0
    for index in range(size):
        byte, pos = read_byte(data, pos)
        value |= byte << (8 * index)
    return value, pos


@inlined
def read_unsigned(data: Vector, pos: int) -> ValueAndPosition:
    """Read an unsigned LEB128 number of up to 32 bits."""
    value = 0
    for shift in range(0, 35, 7):
        byte, pos = read_byte(data, pos)
        value |= (byte & LEB_BITS) << shift
        if byte < LEB_CONTINUES:
            if value >= 1 << 32:
                pos = stop_position(Stop.OVERLONG_NUMBER)
            return value, pos
    return 0, stop_position(Stop.OVERLONG_NUMBER)


@inlined
def read_signed(data: Vector, pos: int) -> ValueAndPosition:
    """Read a signed LEB128 number of up to 64 bits."""
    value = 0
    for shift in range(0, 63, 7):
        byte, pos = read_byte(data, pos)
        value |= (byte & LEB_BITS) << shift
        if byte < LEB_CONTINUES:
            sign_extension = (byte & LEB_SIGN) << (shift + 1)
            return value - sign_extension, pos
    sign_byte, pos = read_byte(data, pos)  # the tenth byte has only the sign to add
    if sign_byte not in (0, LEB_BITS):
        pos = stop_position(Stop.OVERLONG_NUMBER)
    return value | (sign_byte << 63), pos


@inlined
def read_absolute(data: Vector, pos: int, previous: int, is_present: int) -> ValueAndPosition:
    """Read a field that is written as it is. An absent one keeps its previous value."""
    if not is_present:
        return previous, pos
    return read_signed(data, pos)


@inlined
def read_relative(data: Vector, pos: int, previous: int, is_present: int) -> ValueAndPosition:
    """Read a field that is written as a signed difference. An absent one keeps its previous value."""
    change, pos = read_absolute(data, pos, 0, is_present)
    return previous + change, pos


@inlined
def read_growing(data: Vector, pos: int, previous: int, is_present: int) -> ValueAndPosition:
    """Read a field that mostly grows, as an unsigned difference. An absent one keeps its previous value."""
    if not is_present:
        return previous, pos
    change, pos = read_unsigned(data, pos)
    if change != GROWING_ESCAPE:
        return previous + change, pos
    return read_relative(data, pos, previous, True)


@inlined
def check_frame_time(data: Vector, pos: int, time: int) -> int:
    """Return `pos`, or a stop position if the time that was just read is impossible."""
    if EARLIEST_MS <= time <= LATEST_MS or not in_bounds(data, pos):
        return pos
    return stop_position(Stop.BAD_TIME)


@inlined
def check_exchange_time(data: Vector, pos: int, time: int) -> int:
    """Do as `check_frame_time`, but allow an unset time, which is zero or a time of day with no date."""
    if 0 <= time < DAY_MS:
        return pos
    return check_frame_time(data, pos, time)


@inlined
def read_text(data: Vector, pos: int, text: Vector, cursor: Cursor) -> ValueAndPosition:
    """Append a string to `text`, and return its length.

    A string is always its frame's last field, so the frame is whole if the string is.
    """
    length, pos = read_unsigned(data, pos)
    start = cursor.text_end
    end = start + length
    if in_bounds(data, pos) and length > MAX_STRING_BYTES:
        return 0, stop_position(Stop.TEXT_TOO_LONG)
    if not in_bounds(data, pos + length):
        return 0, pos + length
    if end > len(text):
        return 0, stop_position(Stop.OUTPUT_FULL)
    for index in range(length):
        text[start + index] = data[pos + index]
    if not _is_utf8(text, start, end):
        return 0, stop_position(Stop.TEXT_NOT_UTF8)
    cursor.text_end = end
    return length, pos + length


@inlined
def _is_utf8(text: Vector, pos: int, end: int) -> bool:
    """Return whether `text[pos:end]` is well formed, by the table in section 4 of RFC 3629."""
    while pos < end:
        lead = int(text[pos])
        length = _utf8_length(lead)
        if length == 0 or pos + length > end:
            return False
        lowest, highest = _utf8_second_byte_range(lead)
        for index in range(pos + 1, pos + length):
            if not lowest <= text[index] <= highest:
                return False
            lowest, highest = 0x80, 0xBF
        pos += length
    return True


@inlined
def _utf8_length(lead: int) -> int:
    """Return the length of a character that starts with this byte, or 0 if none can."""
    if lead < 0x80:
        return 1
    if lead < 0xC2 or lead > 0xF4:
        return 0
    if lead < 0xE0:
        return 2
    return 3 if lead < 0xF0 else 4


@inlined
def _utf8_second_byte_range(lead: int) -> tuple[int, int]:
    if lead == 0xE0:  # lower would be an overlong form
        return 0xA0, 0xBF
    if lead == 0xED:  # higher would be a surrogate
        return 0x80, 0x9F
    if lead == 0xF0:  # lower would be an overlong form
        return 0x90, 0xBF
    if lead == 0xF4:  # higher would be past U+10FFFF
        return 0x80, 0x8F
    return 0x80, 0xBF
