"""The file header and its stream headers."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation

from ingest.common.errors import FormatError
from ingest.formats.base import Json
from ingest.formats.qsh.layout import MAX_STRING_BYTES, Kind
from ingest.formats.ticks import Step

MAGIC = b"QScalp History Data"
VOLUME_STEP = "VolumeStep:"
MAX_STREAMS = 255
NAMES = {kind: kind.name.title().replace("_", "") for kind in Kind}
KINDS = {name: kind for kind, name in NAMES.items()}


@dataclass(frozen=True)
class Stream:
    kind: Kind
    code: str | None
    """CONNECTOR:TICKER:AUXCODE:ID:STEP. A Messages stream has none."""

    @property
    def ticker(self) -> str | None:
        if self.code is None:
            return None
        parts = self.code.split(":")
        return ":".join(parts[1 : max(len(parts) - 3, 2)]) or self.code

    @property
    def step(self) -> Step:
        """Raises ValueError if the code has none."""
        if self.code is None:
            return Step(1, 1)
        if self.code.count(":") >= 2 and (step := _step(self.code.rpartition(":")[2])):
            return step
        raise ValueError(f"the instrument code {self.code[:80]!r} does not end in a price step")


def _step(text: str) -> Step | None:
    with suppress(InvalidOperation):
        size = Decimal(text.replace(",", "."))
        if Decimal("1e-18") <= size < 10**9 and (step := Step.of(size)).fits:
            return step
    return None


def volume_step(header: Json) -> Step:
    """What sizes and open interest count: 1, except in OsEngine's files."""
    is_osengine = header.get("application") == "OsEngine" and header["comment"].startswith(VOLUME_STEP)
    return (_step(header["comment"].removeprefix(VOLUME_STEP)) if is_osengine else None) or Step(1, 1)


def streams_of(header: Json) -> list[Stream]:
    return [Stream(KINDS[stream["type"]], stream["code"]) for stream in header["streams"]]


def parse(take: Callable[[int], bytes], damaged: Callable[[int, str], FormatError]) -> Json:
    """`take` gives the next bytes, or fewer at the end."""
    seen = bytearray()

    def read(size: int) -> bytes:
        seen.extend(data := take(size))
        if len(data) < size:
            raise damaged(len(seen), "the file ends inside its header")
        return data

    def string() -> str:
        start, length = len(seen), 0
        for shift in range(0, 35, 7):
            length |= ((part := read(1)[0]) & 0x7F) << shift
            if part < 0x80:
                break
        if part >= 0x80 or length > MAX_STRING_BYTES - len(seen):
            raise damaged(start, f"the header's text is over the limit of {MAX_STRING_BYTES >> 20} MiB")
        return read(length).decode("utf-8", "backslashreplace")

    read(len(MAGIC))
    if (version := read(1)[0]) not in (3, 4):
        raise damaged(len(MAGIC), f"unknown QSH version {version} (ticklake reads 3 and 4)")
    header: Json = {"version": version, "application": string(), "comment": string()}
    said = header["comment"] if header["application"] == "OsEngine" else ""
    if said.startswith(VOLUME_STEP) and not _step(said.removeprefix(VOLUME_STEP)):
        raise damaged(len(seen), f"the comment {said[:80]!r} does not end in a volume step")
    header |= {"recorded_ticks": int.from_bytes(read(8), "little", signed=True), "streams": []}
    for _ in range(read(1)[0]):
        start = len(seen)
        if (number := read(1)[0]) not in NAMES:
            raise damaged(start, f"unknown stream type {number:#04x}")
        kind = Kind(number)
        if version == 3 and kind not in (Kind.QUOTES, Kind.DEALS):
            raise damaged(start, f"of version 3 only Quotes and Deals are read, and this is {NAMES[kind]}")
        stream = Stream(kind, None if kind == Kind.MESSAGES else string())
        try:
            stream.step  # noqa: B018
        except ValueError as error:
            raise damaged(start, str(error)) from None
        header["streams"].append({"type": NAMES[kind], "code": stream.code})
    seen[len(MAGIC)] = 4
    if pack(header) != seen:  # as with text that is not UTF-8
        header["bytes"] = seen.hex()
    return header


def pack(header: Json) -> bytes:
    """As version 4."""
    if "bytes" in header:
        return bytes.fromhex(header["bytes"])
    data = MAGIC + b"\4" + _string(header["application"]) + _string(header["comment"])
    data += header["recorded_ticks"].to_bytes(8, "little", signed=True) + bytes([len(header["streams"])])
    return data + b"".join(
        bytes([s.kind]) + (b"" if s.code is None else _string(s.code)) for s in streams_of(header)
    )


def _string(text: str) -> bytes:
    data, prefix = text.encode(), bytearray()
    length = len(data)
    while length >= 0x80:
        prefix.append(length & 0x7F | 0x80)
        length >>= 7
    return bytes([*prefix, length]) + data
