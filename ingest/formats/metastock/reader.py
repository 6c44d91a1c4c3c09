"""One security's data file: a first record with the count, then a record of 4-byte floats for each bar."""

from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from ingest.common.arrays import LABEL, Vector
from ingest.common.tables import DELTA, PLAIN, UTC_MS, Chunk, Column, StoredTable, every_row, leading_columns
from ingest.common.timeframes import DAY
from ingest.common.wording import counted
from ingest.common.zones import to_utc
from ingest.formats.base import DecodedSource, ReadRequest, Source
from ingest.formats.inputs import read_at
from ingest.formats.metastock import floats
from ingest.formats.metastock.masters import CENTURY, timeframe_of

MAX_BARS = 65_534  # the count is 16 bits, and includes the record that holds it
PRICES = ("open", "high", "low", "close")
VALUES = (*PRICES, "volume", "open_interest")
FIRST_YEAR, LAST_YEAR = 1678, 2261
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
)


def read(source: Source, stream: BinaryIO, wanted: ReadRequest) -> DecodedSource:
    settings, size = source.settings, source.file.size
    reading = DecodedSource(
        {name: value for name, value in settings.items() if name not in ("instrument", "timezone", "prefix")}
    )
    width = 4 * len(settings["columns"])
    data = read_at(stream, 0, min(size, (MAX_BARS + 1) * width))
    promised, whole = max(int.from_bytes(data[2:4], "little") - 1, 0), max(size // width - 1, 0)
    if promised > whole or size < 4:
        reading.cut_short(size, f"kept {counted(whole, 'whole bar')}; the file counts {promised:,}")
    elif whole > MAX_BARS and promised < MAX_BARS and any(data[(promised + 1) * width :][:4]):
        reading.warnings.append(
            f"it counts {promised:,} bars but is {whole:,} long: the count may have wrapped"
        )
    if count := min(promised, whole):
        words = np.frombuffer(data, "<u4", count * width // 4, width).reshape(count, -1)
        reading.chunks = _chunks(source, dict(zip(settings["columns"], words.T, strict=True)))
    return reading


def _chunks(source: Source, words: dict[str, Vector]) -> Iterator[Chunk]:
    settings = source.settings
    values: dict[str, Any] = dict.fromkeys(VALUES)
    prices = [name for name in PRICES if name in words]
    others = [name for name in words if name not in PRICES]
    if prices:
        values |= zip(prices, floats.shortest(np.array([words[name] for name in prices])), strict=True)
    values |= zip(others, floats.exact(np.array([words[name] for name in others])), strict=True)
    dates, times = values["date"] + CENTURY, values.get("time")
    wall = _days(source, dates) * DAY + (0 if times is None else _seconds(source, times))
    (instrument,) = source.instruments([settings["symbol"] or f"F{settings['number']}"])
    values |= {
        "ts": to_utc(wall, settings["timezone"], 1) * 1000,
        "date": wall // DAY,
        "seq": np.arange(len(wall)),
    }
    timeframe = timeframe_of(settings["period"], settings["minutes"])
    yield {
        BARS.name: BARS.batch(
            **values, instrument=instrument, timeframe=timeframe, wall_date=dates, wall_time=times
        )
    }


def _require(source: Source, valid: Vector, column: str, values: Vector) -> None:
    if not valid.all():
        row, columns = int(valid.argmin()), source.settings["columns"]
        offset = 4 * ((row + 1) * len(columns) + columns.index(column))
        raise source.damaged(offset, f"impossible {column} {values[row]:.10g}")


def _days(source: Source, dates: Vector) -> Vector:
    whole = np.minimum(np.maximum(dates, FIRST_YEAR * 10_000), LAST_YEAR * 10_000 + 1231).astype(np.int32)
    year, month_and_day = np.divmod(whole, 10_000)
    month, day = np.divmod(month_and_day, 100)
    months = (year - FIRST_YEAR) * 12 + month
    days = _MONTH_STARTS.take(months - 1, mode="clip") + (day - 1)
    in_month = (day >= 1) & (days < _MONTH_STARTS.take(months, mode="clip"))
    _require(source, (whole == dates) & (month >= 1) & (month <= 12) & in_month, "date", dates)
    return days


def _seconds(source: Source, times: Vector) -> Vector:
    """24:00:00 is the end of the day. A fraction of a second stays in `wall_time` only."""
    hours, rest = np.divmod(np.clip(times, 0, 240_000).astype(np.int64), 10_000)
    minutes, seconds = np.divmod(rest, 100)
    _require(source, (times >= 0) & (times <= 240_000) & (minutes < 60) & (seconds < 60), "time", times)
    return hours * 3600 + minutes * 60 + seconds
