"""Parse and pack the file header, which lists the streams.

A parsed header is JSON, since the catalog stores it. Its keys are `version`, `application`, `comment`,
`recorded_ticks` and `streams`, and also `bytes` if those would not give the same bytes back.
"""

from dataclasses import dataclass
from decimal import Decimal, InvalidOperation

import numpy as np

from ingest.common.arrays import Vector
from ingest.formats.base import Json
from ingest.formats.qsh.layout import LEB_BITS, LEB_CONTINUES, MAX_STRING_BYTES, StreamType
from ingest.formats.ticks import UNIT_STEP, Step
from ingest.formats.unpacking import Unpacker

MAGIC = b"QScalp History Data"
VOLUME_STEP_PREFIX = "VolumeStep:"
# The specification's names, such as "OrdLog".
TYPE_NAMES = {stream_type: stream_type.name.title().replace("_", "") for stream_type in StreamType}
_TYPES_BY_NAME = {name: stream_type for stream_type, name in TYPE_NAMES.items()}
_VERSION_OFFSET = len(MAGIC)
_WRITTEN_VERSION = 4
_PARTS_AFTER_TICKER = 3


@dataclass(frozen=True)
class Stream:
    """One stream of a file, as the header lists it."""

    type: StreamType
    code: str | None
    """CONNECTOR:TICKER:AUXCODE:ID:STEP. A Messages stream has none."""

    @property
    def ticker(self) -> str | None:
        """The code's ticker, which may have colons of its own, or the whole code if it has no ticker."""
        if self.code is None:
            return None
        parts = self.code.split(":")
        ticker_end = max(len(parts) - _PARTS_AFTER_TICKER, 2)
        return ":".join(parts[1:ticker_end]) or self.code

    @property
    def step(self) -> Step:
        """The price step. `parse` refuses a stream whose code has none."""
        step = UNIT_STEP if self.code is None else price_step(self.code)
        assert step is not None, self.code
        return step

    def to_json(self) -> Json:
        return {"type": TYPE_NAMES[self.type], "code": self.code}


def streams_of(header: Json) -> list[Stream]:
    return [Stream(_TYPES_BY_NAME[stream["type"]], stream["code"]) for stream in header["streams"]]


def stream_types_of(header: Json) -> Vector:
    """Return each stream's type, as the kernels take them."""
    return np.array([stream.type for stream in streams_of(header)], np.int64)


def price_step(code: str) -> Step | None:
    """Return the step that an instrument code ends in, if it ends in one."""
    parts = code.split(":")
    return _parse_step(parts[-1]) if len(parts) >= 3 else None


def volume_step(header: Json) -> Step:
    """Return the step that sizes and open interest count, which is 1 except in OsEngine's files."""
    if not _declares_volume_step(header):
        return UNIT_STEP
    return _declared_volume_step(header) or UNIT_STEP


def _declares_volume_step(header: Json) -> bool:
    return header.get("application") == "OsEngine" and header["comment"].startswith(VOLUME_STEP_PREFIX)


def _declared_volume_step(header: Json) -> Step | None:
    return _parse_step(header["comment"].removeprefix(VOLUME_STEP_PREFIX))


def _parse_step(text: str) -> Step | None:
    """Return the step that a number with a decimal point or comma spells, or None if it is no usable step."""
    try:
        size = Decimal(text.replace(",", "."))
        is_in_range = Decimal("1e-18") <= size < 10**9  # comparing a NaN raises, too
    except InvalidOperation:
        return None
    if not is_in_range:
        return None
    step = Step.of(size)
    return step if step.fits else None


def parse(unpacker: Unpacker) -> Json:
    """Read the header from the start of a file, and leave the unpacker at the first frame."""
    reader = _HeaderReader(unpacker)
    reader.read(len(MAGIC))
    version = reader.read_byte()
    if version not in (3, 4):
        raise unpacker.damaged(_VERSION_OFFSET, f"unknown QSH version {version} (ticklake reads 3 and 4)")

    header: Json = {"version": version}
    header["application"] = reader.read_string()
    header["comment"] = reader.read_string()
    if _declares_volume_step(header) and _declared_volume_step(header) is None:
        cause = f"the comment {header['comment'][:80]!r} does not end in a volume step"
        raise unpacker.damaged(reader.offset, cause)
    header["recorded_ticks"] = int.from_bytes(reader.read(8), "little", signed=True)
    stream_count = reader.read_byte()
    header["streams"] = [reader.read_stream(version).to_json() for _ in range(stream_count)]

    original = reader.bytes_read
    original[_VERSION_OFFSET] = _WRITTEN_VERSION
    if pack(header) != original:  # as with text that is not UTF-8
        header["bytes"] = original.hex()
    return header


class _HeaderReader:
    """Reads the parts of a header in turn, and keeps the bytes that they came from."""

    def __init__(self, unpacker: Unpacker) -> None:
        self._unpacker = unpacker
        self.bytes_read = bytearray()

    @property
    def offset(self) -> int:
        return len(self.bytes_read)

    def read(self, size: int) -> bytes:
        data = self._unpacker.take(size)
        self.bytes_read += data
        if len(data) < size:
            raise self._unpacker.damaged(self.offset, "the file ends inside its header")
        return data

    def read_byte(self) -> int:
        return self.read(1)[0]

    def read_string(self) -> str:
        """Read a .NET string, which is its length in at most five bytes of LEB128, and then UTF-8."""
        start = self.offset
        length = 0
        for shift in range(0, 35, 7):
            byte = self.read_byte()
            length |= (byte & LEB_BITS) << shift
            if byte < LEB_CONTINUES:
                break
        if byte >= LEB_CONTINUES or self.offset + length > MAX_STRING_BYTES:
            cause = f"the header's text is over the limit of {MAX_STRING_BYTES >> 20} MiB"
            raise self._unpacker.damaged(start, cause)
        return self.read(length).decode("utf-8", "backslashreplace")

    def read_stream(self, version: int) -> Stream:
        start = self.offset
        type_byte = self.read_byte()
        if type_byte not in TYPE_NAMES:
            raise self._unpacker.damaged(start, f"unknown stream type {type_byte:#04x}")
        stream_type = StreamType(type_byte)
        if version == 3 and stream_type not in (StreamType.QUOTES, StreamType.DEALS):
            cause = f"of version 3 only Quotes and Deals are read, and this is {TYPE_NAMES[stream_type]}"
            raise self._unpacker.damaged(start, cause)
        if stream_type == StreamType.MESSAGES:
            return Stream(stream_type, None)
        code = self.read_string()
        if price_step(code) is None:
            cause = f"the instrument code {code[:80]!r} does not end in a price step"
            raise self._unpacker.damaged(start, cause)
        return Stream(stream_type, code)


def pack(header: Json) -> bytes:
    """Return a header's bytes, as version 4 whichever version it was read from."""
    if "bytes" in header:
        return bytes.fromhex(header["bytes"])
    data = bytearray(MAGIC)
    data.append(_WRITTEN_VERSION)
    data += _pack_string(header["application"])
    data += _pack_string(header["comment"])
    data += header["recorded_ticks"].to_bytes(8, "little", signed=True)
    data.append(len(header["streams"]))
    for stream in streams_of(header):
        data.append(stream.type)
        if stream.code is not None:
            data += _pack_string(stream.code)
    return bytes(data)


def _pack_string(text: str) -> bytes:
    encoded = text.encode()
    length = len(encoded)
    prefix = bytearray()
    while length > LEB_BITS:
        prefix.append(length & LEB_BITS | LEB_CONTINUES)
        length >>= 7
    prefix.append(length)
    return bytes(prefix) + encoded
