"""Read a security's data file: a first record with the count, then a record of 4-byte floats a bar."""

from collections.abc import Iterator
from typing import BinaryIO

import numpy as np
import pyarrow as pa

from ingest.common.arrays import LABEL, Vector
from ingest.common.tables import (
    DELTA,
    PLAIN,
    UTC_MS,
    Chunk,
    Column,
    PassThrough,
    StoredTable,
    every_row,
    leading_columns,
)
from ingest.common.timeframes import DAY
from ingest.common.wording import counted
from ingest.common.zones import to_utc
from ingest.formats.base import DecodedSource, ReadRequest, Source
from ingest.formats.inputs import read_at
from ingest.formats.metastock import floats
from ingest.formats.metastock.floats import WORD_BYTES
from ingest.formats.metastock.masters import CENTURY, timeframe_of

MAX_BARS = 65_534  # the count is 16 bits, and includes the record that holds it
PRICES = ("open", "high", "low", "close")
VALUES = (*PRICES, "volume", "open_interest")
# The years whose times fit in 64 bits of nanoseconds.
FIRST_YEAR = 1678
LAST_YEAR = 2261
_END_OF_DAY = 240_000  # as HHMMSS
_COUNT_BYTES = slice(2, 4)
# The settings that come from the masters, which the writer needs to list the security again.
_HEADER_SETTINGS = ("number", "symbol", "name", "period", "minutes", "columns", "codepage")
# The day, counted from 1970, on which each month of those years starts, and the one after the last.
_MONTH_STARTS = (
    np.arange(f"{FIRST_YEAR}-01", f"{LAST_YEAR + 1}-02", dtype="M8[M]").astype("M8[D]").view(np.int64)
)

BARS = StoredTable(
    "metastock_bars",
    "metastock",
    (
        *leading_columns(UTC_MS),
        Column("timeframe", LABEL),
        *(Column(name, pa.float64(), nullable=True) for name in VALUES),
        # As written, since a clock change can make `ts` ambiguous.
        Column("wall_date", pa.int32(), DELTA),
        Column("wall_time", pa.float64(), PLAIN, nullable=True),
    ),
    views={"bars": every_row},
    passes_through={"bars": PassThrough(("timeframe", *VALUES), {"basis": "trade"})},
)


def read(source: Source, stream: BinaryIO, wanted: ReadRequest) -> DecodedSource:
    """Read a whole data file, which is at most 2 MiB. Its bars are decoded when the chunk is asked for."""
    columns = source.settings["columns"]
    record_bytes = WORD_BYTES * len(columns)
    data = read_at(stream, 0, min(source.file.size, (MAX_BARS + 1) * record_bytes))
    header = {name: value for name, value in source.settings.items() if name in _HEADER_SETTINGS}
    decoded = DecodedSource(header)
    count = _count_bars(data, source.file.size, record_bytes, decoded)
    if count:
        words = np.frombuffer(data, "<u4", count=count * len(columns), offset=record_bytes)
        words_by_column = dict(zip(columns, words.reshape(count, -1).T, strict=True))
        decoded.chunks = _decode(source, words_by_column)
    return decoded


def _count_bars(data: bytes, file_size: int, record_bytes: int, decoded: DecodedSource) -> int:
    """Return how many bars to read: as many as the first record counts, if the file has them."""
    stated = max(int.from_bytes(data[_COUNT_BYTES], "little") - 1, 0)
    present = max(file_size // record_bytes - 1, 0)
    if stated > present or file_size < _COUNT_BYTES.stop:
        decoded.cut_short(file_size, f"kept {counted(present, 'whole bar')}; the file counts {stated:,}")
    elif stated < MAX_BARS < present:
        # A file is often longer than its count, so this warns only if the next record holds something.
        next_record = (stated + 1) * record_bytes
        if any(data[next_record : next_record + WORD_BYTES]):
            decoded.warnings.append(
                f"it counts {stated:,} bars but is {present:,} long: the count may have wrapped"
            )
    return min(stated, present)


def _decode(source: Source, words: dict[str, Vector]) -> Iterator[Chunk]:
    """Yield all the bars as one chunk."""
    settings = source.settings
    values = _decode_floats(words)
    dates = values["date"] + CENTURY
    times = values.get("time")
    wall_seconds = _day_numbers(source, dates) * DAY
    if times is not None:
        wall_seconds += _seconds_of_day(source, times)
    (instrument,) = source.instruments([settings["symbol"] or f"F{settings['number']}"])
    batch = BARS.batch(
        ts=to_utc(wall_seconds, settings["timezone"], 1) * 1000,
        date=wall_seconds // DAY,
        seq=np.arange(len(dates)),
        instrument=instrument,
        timeframe=timeframe_of(settings["period"], settings["minutes"]),
        wall_date=dates,
        wall_time=times,
        **{name: values.get(name) for name in VALUES},
    )
    yield {BARS.name: batch}


def _decode_floats(words: dict[str, Vector]) -> dict[str, Vector]:
    """Return prices as their shortest decimals, and all other columns as their exact values."""
    prices = [name for name in PRICES if name in words]
    exact_columns = [name for name in words if name not in PRICES]
    values: dict[str, Vector] = {}
    for names, decode in ((prices, floats.shortest), (exact_columns, floats.exact)):
        if names:
            # One call for several columns, since most files are short and a call has a fixed cost.
            stacked = np.array([words[name] for name in names])
            values |= zip(names, decode(stacked), strict=True)
    return values


def _day_numbers(source: Source, dates: Vector) -> Vector:
    """Return YYYYMMDD dates as days since 1970. An impossible date is damage."""
    # A date that is out of range, or has a fraction, differs from this.
    clamped = np.minimum(np.maximum(dates, FIRST_YEAR * 10_000), LAST_YEAR * 10_000 + 1231).astype(np.int32)
    year, month_and_day = np.divmod(clamped, 10_000)
    month, day = np.divmod(month_and_day, 100)
    next_month = (year - FIRST_YEAR) * 12 + month  # its index in _MONTH_STARTS
    days = _MONTH_STARTS.take(next_month - 1, mode="clip") + (day - 1)
    is_in_month = (day >= 1) & (days < _MONTH_STARTS.take(next_month, mode="clip"))
    is_valid = (clamped == dates) & (month >= 1) & (month <= 12) & is_in_month
    _require_valid(source, is_valid, "date", dates)
    return days


def _seconds_of_day(source: Source, times: Vector) -> Vector:
    """Return HHMMSS times as seconds. A fraction of a second stays in `wall_time` only."""
    hours, minutes_and_seconds = np.divmod(np.clip(times, 0, _END_OF_DAY).astype(np.int64), 10_000)
    minutes, seconds = np.divmod(minutes_and_seconds, 100)
    is_valid = (times >= 0) & (times <= _END_OF_DAY) & (minutes < 60) & (seconds < 60)
    _require_valid(source, is_valid, "time", times)
    return hours * 3600 + minutes * 60 + seconds


def _require_valid(source: Source, is_valid: Vector, column: str, values: Vector) -> None:
    """Raise an error at the offset of a column's first invalid value, if it has one."""
    if not is_valid.all():
        row = int(is_valid.argmin())
        columns = source.settings["columns"]
        offset = WORD_BYTES * ((row + 1) * len(columns) + columns.index(column))
        raise source.damaged(offset, f"impossible {column} {values[row]:.10g}")
