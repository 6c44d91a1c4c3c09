"""MASTER, EMASTER and XMASTER: the lists of a folder's securities, read and written by one layout each."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ingest.common import timeframes
from ingest.common.arrays import Vector
from ingest.formats.metastock import floats

# In the order of a data record, each with its bit.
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
LAST_IN_MASTER = 255
CENTURY = 19_000_000  # a float date is YYYYMMDD less this
SYMBOL_BYTES = 14


def _layout(size: int, **fields: tuple[int, str]) -> np.dtype[Any]:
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
# The first record of each
_HEADS = {
    "MASTER": _layout(53, count=(0, "<u2"), last_number=(2, "<u2")),
    "EMASTER": _layout(192, count=(0, "<u2"), last_number=(2, "<u2")),
    "XMASTER": _layout(
        150, magic=(0, "S4"), count=(10, "<u2"), count_again=(14, "<u2"), next_number=(18, "<u2"),
    ),
}
# fmt: on


@dataclass(frozen=True)
class Security:
    number: int
    symbol: bytes
    name: bytes
    period: str
    minutes: int
    columns: tuple[str, ...]
    span: tuple[int, float, int, float] = (CENTURY + 101, 0, CENTURY + 101, 0)
    """First date and time, last date and time. Only written: a reader trusts the data file."""

    @property
    def data_file(self) -> str:
        return f"F{self.number}.{'DAT' if self.number <= LAST_IN_MASTER else 'MWD'}"


def timeframe_of(period: str, minutes: int) -> str:
    return PERIODS.get(period) or timeframes.from_seconds(60 * minutes)


def _columns(bits: int) -> tuple[str, ...]:
    return tuple(name for name, bit in FIELD_BITS.items() if bits & bit)


def implied_columns(count: int, period: str) -> tuple[str, ...]:
    """What MASTER means by a count of fields. Four in an intraday security are tick data."""
    if period != INTRADAY:
        return _columns((1 << count) - 1)
    return (
        ("date", "time", "close", "volume")
        if count == 4
        else _columns((1 << count - 1) - 1 | FIELD_BITS["time"])
    )


@dataclass
class Listing:
    """What one master says."""

    securities: dict[int, Security] = field(default_factory=dict)
    bad: dict[int, tuple[bytes, str]] = field(default_factory=dict)
    """By file number, the symbol of a record that cannot be used, and why."""
    broken: str | None = None


def _text(raw: bytes) -> bytes:
    return raw.partition(b"\0")[0].rstrip(b" ")


def parse(kind: str, data: bytes) -> Listing:
    layout, listing = LAYOUTS[kind], Listing()
    whole = len(data) // layout.itemsize - 1
    if whole < 0:
        return Listing(broken=f"byte {len(data)}: it ends inside its first record")
    count = int(np.frombuffer(data, _HEADS[kind], 1)["count"][0])
    if count > whole:
        listing.broken = f"byte {len(data)}: it counts {count:,} securities but ends after {whole:,}"
    for place, values in enumerate(
        np.frombuffer(data, layout, min(count, whole), layout.itemsize).tolist(), 1
    ):
        record = dict(zip(layout.names or (), values, strict=True))
        number, symbol = record["number"], _text(record["symbol"])
        try:
            security = _security(record)
            if listing.securities.setdefault(number, security) != security or number in listing.bad:
                raise ValueError("another security has the same file number")
        except ValueError as error:
            listing.securities.pop(number, None)
            listing.bad[number] = symbol, f"byte {place * layout.itemsize} of {kind}: {error}"
    if listing.bad and not listing.securities:
        listing.broken = listing.broken or next(iter(listing.bad.values()))[1].replace(f" of {kind}", "")
    return listing


def _security(record: dict[str, Any]) -> Security:
    period = record["period"].decode("latin-1")
    if period not in (INTRADAY, *PERIODS):
        raise ValueError(f"unknown period {period!r}")
    count = record.get("field_count") or record.get("field_bits", 0).bit_count()
    if not 2 <= count <= len(FIELD_BITS):
        raise ValueError(f"a record cannot have {count} fields")
    columns = _columns(record.get("field_bits", 0)) or implied_columns(count, period)
    if len(columns) != count or "date" not in columns:
        raise ValueError(f"the field bits {record['field_bits']:#04x} do not fit {count} fields with a date")
    if not record["number"]:
        raise ValueError("the file number is 0")
    name = _text(record.get("long_name", b"")) or _text(record["name"])
    minutes = record["minutes"] if period == INTRADAY else 0
    return Security(record["number"], _text(record["symbol"]), name, period, minutes, columns)


def pack(kind: str, everything: Sequence[Security]) -> bytes:
    own = [s for s in everything if (s.number > LAST_IN_MASTER) == (kind == "XMASTER")]
    first_date, first_time, last_date, last_time = np.array([s.span for s in own], float).reshape(-1, 4).T
    values: dict[str, Any] = {
        "number": [s.number for s in own],
        "symbol": [s.symbol.ljust(SYMBOL_BYTES if kind == "MASTER" else 0) for s in own],
        "name": [s.name.ljust(16 if kind == "MASTER" else 0) for s in own],
        "long_name": [s.name if len(s.name) > 16 else b"" for s in own],
        "period": [s.period for s in own],
        "minutes": [s.minutes for s in own],
        "field_count": [len(s.columns) for s in own],
        "record_length": [4 * len(s.columns) for s in own],
        "field_bits": [sum(map(FIELD_BITS.__getitem__, s.columns)) for s in own],
        "first_date": _date(kind, first_date),
        "last_date": _date(kind, last_date),
        "first_time": first_time,
        "last_time": last_time,
        "first_date_long": first_date,
        "collection_date": first_date,
        "count": len(own),
        "count_again": len(own),
        "last_number": max((s.number for s in own), default=0),
        "next_number": min(max((s.number for s in own), default=LAST_IN_MASTER) + 1, 0xFFFF),
        # What MetaStock itself writes
        "file_type": 101,
        "flags": b"  ",
        "version": b"66",
        "record_type": 1,
        "magic": b"\x5d\xfeXM",
    }
    parts = np.zeros(1, _HEADS[kind]), np.zeros(len(own), LAYOUTS[kind])
    for part in parts:
        for name in part.dtype.names or ():
            part[name] = values[name]
    return b"".join(part.data.tobytes() for part in parts)


def _date(kind: str, dates: Vector) -> Vector:
    if kind == "XMASTER":
        return dates
    return floats.encode(dates - CENTURY) if kind == "MASTER" else dates - CENTURY
