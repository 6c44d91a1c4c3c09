"""MASTER, EMASTER and XMASTER: the lists of a folder's securities, read and written by one layout each."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ingest.common import timeframes
from ingest.common.arrays import Vector
from ingest.formats.metastock import floats

# The fields that a data record may have, in their order, each with its bit in a master's `field_bits`.
FIELD_BITS = {
    "date": 1,
    "time": 128,
    "open": 32,
    "high": 2,
    "low": 4,
    "close": 8,
    "volume": 16,
    "open_interest": 64,
}
PERIODS = {"D": "1d", "W": "1w", "M": "1mo", "Q": "3mo", "Y": "12mo"}
INTRADAY = "I"
LAST_IN_MASTER = 255  # higher file numbers are in XMASTER
LAST_NUMBER = 0xFFFF
UNNUMBERED = 0
CENTURY = 19_000_000  # a float date is YYYYMMDD less this
SYMBOL_BYTES = 14
SHORT_NAME_BYTES = 16
TICK_COLUMNS = ("date", "time", "close", "volume")


def _layout(size: int, **fields: tuple[int, str]) -> np.dtype[Any]:
    """Return the layout of a record of `size` bytes, from each field's offset and type."""
    offsets, formats = zip(*fields.values(), strict=True)
    return np.dtype({"names": list(fields), "formats": formats, "offsets": offsets, "itemsize": size})


# fmt: off
LAYOUTS = {
    "MASTER": _layout(
        53, number=(0, "u1"), file_type=(1, "<u2"), record_length=(3, "u1"), field_count=(4, "u1"),
        name=(7, "S16"), first_date=(25, "<u4"), last_date=(29, "<u4"), period=(33, "S1"),
        minutes=(34, "<u2"), symbol=(36, "S14"), flags=(50, "S2"),
    ),
    "EMASTER": _layout(
        192, version=(0, "S2"), number=(2, "u1"), field_count=(6, "u1"), field_bits=(7, "u1"),
        flags=(9, "S1"), symbol=(11, "S14"), name=(32, "S16"), period=(60, "S1"), minutes=(62, "<u2"),
        first_date=(64, "<f4"), first_time=(68, "<f4"), last_date=(72, "<f4"), last_time=(76, "<f4"),
        first_date_long=(126, "<i4"), long_name=(139, "S52"),
    ),
    "XMASTER": _layout(
        150, record_type=(0, "u1"), symbol=(1, "S14"), name=(16, "S45"), period=(62, "S1"),
        minutes=(63, "<u2"), number=(65, "<u2"), field_bits=(70, "u1"), collection_date=(104, "<i4"),
        first_date=(108, "<i4"), last_date=(116, "<i4"),
    ),
}
# The first record of each master, which counts the others.
_HEADER_LAYOUTS = {
    "MASTER": _layout(53, count=(0, "<u2"), last_number=(2, "<u2")),
    "EMASTER": _layout(192, count=(0, "<u2"), last_number=(2, "<u2")),
    "XMASTER": _layout(
        150, magic=(0, "S4"), count=(10, "<u2"), count_again=(14, "<u2"), next_number=(18, "<u2"),
    ),
}
# fmt: on


class Span(NamedTuple):
    """A security's first and last bar, as YYYYMMDD and HHMMSS."""

    first_date: int
    first_time: float
    last_date: int
    last_time: float


_NO_BARS = Span(19000101, 0, 19000101, 0)


@dataclass(frozen=True)
class Security:
    """One record of a master. Its texts are in a code page that the folder does not name."""

    number: int
    """The n of its data file, F<n>.DAT."""
    symbol: bytes
    name: bytes
    period: str
    """INTRADAY, or one of PERIODS."""
    minutes: int
    """The width of intraday bars, or 0 for ticks."""
    columns: tuple[str, ...]
    span: Span = _NO_BARS
    """This is only written: a reader trusts the data file."""

    @property
    def data_file(self) -> str:
        extension = "DAT" if self.number <= LAST_IN_MASTER else "MWD"
        return f"F{self.number}.{extension}"


@dataclass(frozen=True)
class BadRecord:
    """A record of a master that cannot be used."""

    symbol: bytes
    master: str
    offset: int
    cause: str

    def __str__(self) -> str:
        return f"byte {self.offset} of {self.master}: {self.cause}"


@dataclass
class Listing:
    """What one master says, by file number."""

    securities: dict[int, Security] = field(default_factory=dict)
    bad_records: dict[int, BadRecord] = field(default_factory=dict)
    damage: str | None = None
    """What is wrong with the master as a whole, if anything."""


def timeframe_of(period: str, minutes: int) -> str:
    """Return a security's timeframe in ticklake's spelling."""
    return PERIODS.get(period) or timeframes.from_seconds(60 * minutes)


def implied_columns(count: int, period: str) -> tuple[str, ...]:
    """Return the columns that MASTER means by a count of fields: those with the lowest bits.

    An intraday security always has a time, and four fields in one are tick data.
    """
    if period != INTRADAY:
        return _columns_of(_lowest_bits(count))
    if count == len(TICK_COLUMNS):
        return TICK_COLUMNS
    return _columns_of(_lowest_bits(count - 1) | FIELD_BITS["time"])


def _lowest_bits(count: int) -> int:
    return (1 << count) - 1


def _columns_of(field_bits: int) -> tuple[str, ...]:
    return tuple(name for name, bit in FIELD_BITS.items() if field_bits & bit)


def parse(kind: str, data: bytes) -> Listing:
    """Return all that can be read of a master. `kind` is MASTER, EMASTER or XMASTER."""
    layout = LAYOUTS[kind]
    if len(data) < layout.itemsize:
        return Listing(damage=f"byte {len(data)}: it ends inside its first record")
    (header,) = np.frombuffer(data, _HEADER_LAYOUTS[kind], count=1)
    count = int(header["count"])
    present = len(data) // layout.itemsize - 1
    listing = Listing()
    if count > present:
        listing.damage = f"byte {len(data)}: it counts {count:,} securities but ends after {present:,}"

    records = np.frombuffer(data, layout, count=min(count, present), offset=layout.itemsize)
    for position, values in enumerate(records.tolist(), start=1):
        record = dict(zip(layout.names or (), values, strict=True))
        number = record["number"]
        try:
            security = _parse_record(record)
            first_with_number = listing.securities.setdefault(number, security)
            if first_with_number != security or number in listing.bad_records:
                raise ValueError("another security has the same file number")
        except ValueError as error:
            listing.securities.pop(number, None)
            offset = position * layout.itemsize
            listing.bad_records[number] = BadRecord(_trim(record["symbol"]), kind, offset, str(error))

    if listing.bad_records and not listing.securities and not listing.damage:
        first_bad = next(iter(listing.bad_records.values()))
        listing.damage = f"byte {first_bad.offset}: {first_bad.cause}"
    return listing


def _trim(text: bytes) -> bytes:
    """Return a field's text, without the junk after a NUL or the spaces that pad it."""
    before_nul, _, _ = text.partition(b"\0")
    return before_nul.rstrip(b" ")


def _parse_record(record: dict[str, Any]) -> Security:
    """Return the security of a record of any master, or raise a ValueError that says what is wrong."""
    period = record["period"].decode("latin-1")
    if period not in (INTRADAY, *PERIODS):
        raise ValueError(f"unknown period {period!r}")
    # MASTER has only the count, and XMASTER only the bits.
    field_bits = record.get("field_bits", 0)
    count = record.get("field_count") or field_bits.bit_count()
    if not 2 <= count <= len(FIELD_BITS):
        raise ValueError(f"a record cannot have {count} fields")
    columns = _columns_of(field_bits) or implied_columns(count, period)
    if len(columns) != count or "date" not in columns:
        raise ValueError(f"the field bits {field_bits:#04x} do not fit {count} fields with a date")
    if not record["number"]:
        raise ValueError("the file number is 0")
    name = _trim(record.get("long_name", b"")) or _trim(record["name"])
    minutes = record["minutes"] if period == INTRADAY else 0
    return Security(record["number"], _trim(record["symbol"]), name, period, minutes, columns)


def pack(kind: str, securities: Sequence[Security]) -> bytes:
    """Return the bytes of a master, which lists those of a folder's securities whose numbers belong in it."""
    if kind == "XMASTER":
        listed = [security for security in securities if security.number > LAST_IN_MASTER]
    else:
        listed = [security for security in securities if security.number <= LAST_IN_MASTER]
    header = _fill(_HEADER_LAYOUTS[kind], 1, _header_values(listed))
    records = _fill(LAYOUTS[kind], len(listed), _record_values(kind, listed))
    return header + records


def _fill(layout: np.dtype[Any], count: int, values: dict[str, Any]) -> bytes:
    """Return `count` records, with those of the values for which the layout has a field."""
    records = np.zeros(count, layout)
    for name in layout.names or ():
        records[name] = values[name]
    return records.data.tobytes()


def _header_values(securities: Sequence[Security]) -> dict[str, Any]:
    numbers = [security.number for security in securities]
    return {
        "count": len(numbers),
        "count_again": len(numbers),
        "last_number": max(numbers, default=0),
        "next_number": min(max(numbers, default=LAST_IN_MASTER) + 1, LAST_NUMBER),
        "magic": b"\x5d\xfeXM",  # as MetaStock itself writes
    }


def _record_values(kind: str, securities: Sequence[Security]) -> dict[str, Any]:
    symbols = [security.symbol for security in securities]
    names = [security.name for security in securities]
    long_names = [name if len(name) > SHORT_NAME_BYTES else b"" for name in names]
    if kind == "MASTER":  # the others pad with NULs
        symbols = [symbol.ljust(SYMBOL_BYTES) for symbol in symbols]
        names = [name.ljust(SHORT_NAME_BYTES) for name in names]
    spans = np.array([security.span for security in securities], float).reshape(-1, len(Span._fields))
    first_dates, first_times, last_dates, last_times = spans.T
    return {
        "number": [security.number for security in securities],
        "symbol": symbols,
        "name": names,
        "long_name": long_names,
        "period": [security.period for security in securities],
        "minutes": [security.minutes for security in securities],
        "field_count": [len(security.columns) for security in securities],
        "record_length": [floats.WORD_BYTES * len(security.columns) for security in securities],
        "field_bits": [sum(FIELD_BITS[name] for name in security.columns) for security in securities],
        "first_date": _encode_dates(kind, first_dates),
        "last_date": _encode_dates(kind, last_dates),
        "first_time": first_times,
        "last_time": last_times,
        "first_date_long": first_dates,
        "collection_date": first_dates,
        # What MetaStock itself writes
        "file_type": 101,
        "flags": b"  ",
        "version": b"66",
        "record_type": 1,
    }


def _encode_dates(kind: str, dates: Vector) -> Vector:
    """Return dates as a master has them: Microsoft floats, IEEE floats or, in XMASTER, integers."""
    if kind == "MASTER":
        return floats.encode(dates - CENTURY)
    if kind == "EMASTER":
        return dates - CENTURY
    return dates
