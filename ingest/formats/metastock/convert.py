"""Export `bars` as a MetaStock folder: a security for each instrument and timeframe."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from ingest.common import timeframes
from ingest.common.arrays import Vector
from ingest.common.errors import ExportError
from ingest.common.scope import format_time
from ingest.common.timeframes import DAY
from ingest.common.zones import to_utc, to_wall
from ingest.formats.metastock import floats
from ingest.formats.metastock.masters import (
    FIELD_BITS,
    INTRADAY,
    PERIODS,
    SYMBOL_BYTES,
    TICK_COLUMNS,
    UNNUMBERED,
    Security,
    implied_columns,
)
from ingest.formats.metastock.reader import MAX_BARS, PRICES, VALUES
from ingest.formats.metastock.writer import security_of, write_folder
from ingest.formats.options import text_encoding
from ingest.formats.target import BarSeries, Rows, Selection, each_bar_series

_FEWEST_BAR_FIELDS = 5


def convert(selection: Selection, folder: Path) -> None:
    # A security with no symbol is named for its number, so no other may take that.
    reserved = {header["number"] for header in selection.headers.values() if not header["symbol"]}
    write_folder(_securities(selection, unclaimed_numbers=set(reserved)), folder, reserved)


def _securities(
    selection: Selection, unclaimed_numbers: set[int]
) -> Iterator[tuple[Security, dict[str, Vector]]]:
    """Yield a security for each series, with its columns by name."""
    for series, batches in each_bar_series(selection):
        rows = _concatenate(series, batches)
        security = _make_security(selection, series, rows, unclaimed_numbers)
        values = {name: _float_column(selection, rows, name) for name in VALUES if name in security.columns}
        dates, times = _dates_and_times(selection, rows, has_time="time" in security.columns)
        if series.timeframe != timeframes.TICK:
            is_repeated = np.append(False, (np.diff(dates) == 0) & (np.diff(times) == 0))
            # A source's own repeats are passed on.
            selection.losses.refuse(
                rows, is_repeated & ~rows.has("source_id"), "ts", "repeated in one series"
            )
        yield security, values | {"date": dates, "time": times}


def _concatenate(series: BarSeries, batches: Iterator[Rows]) -> Rows:
    """Return a series as one batch. One that is too long for a security is only counted, and refused."""
    kept = []
    count = 0
    for rows in batches:
        if count <= MAX_BARS:
            kept.append(rows.batch)
        count += len(rows)
    rows = Rows(kept[0] if len(kept) == 1 else pa.concat_batches(kept))
    if count > MAX_BARS:
        raise ExportError(
            f"{series.instrument} has {count:,} {series.timeframe} bars, and a MetaStock security holds "
            f"{MAX_BARS:,}, which reach to {format_time(rows.value('unix_ns', MAX_BARS - 1))}. "
            "Narrow the export with --start and --end, or pass a wider --timeframe."
        )
    return rows


def _make_security(
    selection: Selection, series: BarSeries, rows: Rows, unclaimed_numbers: set[int]
) -> Security:
    """Return the master record of a series. Bars that all came from MetaStock keep their name and layout."""
    source_header = None
    if rows.has("native_date").all():
        source_header = selection.headers.get(rows.value("source_id", len(rows) - 1))
    source_codepage = source_header["codepage"] if source_header else None
    encoding = text_encoding(selection.codepage or source_codepage)
    filled_columns = {name for name in VALUES if rows.has(name).any()}

    if source_header and filled_columns <= set(source_header["columns"]):
        security = security_of(source_header, encoding)
        if security.number in unclaimed_numbers and series.instrument == f"F{security.number}":
            unclaimed_numbers.remove(security.number)
            return security
    else:
        security = _new_security(series.timeframe, filled_columns)
    symbol = _encode_symbol(selection, series.instrument, encoding)
    return replace(
        security, number=UNNUMBERED, symbol=symbol, name=security.name if source_header else symbol
    )


def _new_security(timeframe: str, filled_columns: set[str]) -> Security:
    """Return a nameless security with the smallest of the usual layouts that has these columns.

    Readers that go by MASTER alone know only the usual layouts, and would mistake the columns of any other.
    """
    period, minutes = _period_and_minutes(timeframe)
    fewest_fields = len(TICK_COLUMNS) if timeframe == timeframes.TICK else _FEWEST_BAR_FIELDS
    layouts = (implied_columns(count, period) for count in range(fewest_fields, len(FIELD_BITS) + 1))
    columns = next(layout for layout in layouts if filled_columns <= set(layout))
    return Security(UNNUMBERED, symbol=b"", name=b"", period=period, minutes=minutes, columns=columns)


def _encode_symbol(selection: Selection, instrument: str, encoding: str) -> bytes:
    """Return as much of a symbol as a master can hold. Any change counts as a loss."""
    encoded = instrument.replace("\0", "?").encode(encoding, "replace")
    # The cut may fall inside a character, and a reader drops trailing spaces.
    read_back = encoded[:SYMBOL_BYTES].decode(encoding, "ignore").rstrip(" ")
    cause = f"not in the code page {encoding} (see --codepage), or over {SYMBOL_BYTES} bytes"
    return selection.symbol(instrument, read_back, cause).encode(encoding)


def _period_and_minutes(timeframe: str) -> tuple[str, int]:
    for period, period_timeframe in PERIODS.items():
        if period_timeframe == timeframe:
            return period, 0
    seconds = timeframes.seconds(timeframe)
    if seconds is None or seconds % 60 or seconds >= DAY:
        raise ExportError(
            f"MetaStock has no {timeframe} bars: only whole minutes below a day, and "
            f"{', '.join(PERIODS.values())}. Choose with --timeframe."
        )
    return INTRADAY, seconds // 60


def _float_column(selection: Selection, rows: Rows, column: str) -> Vector:
    """Return a column to be written. A value that the reader would not give back counts as a loss."""
    values = selection.required(rows, column)
    fits = np.abs(values) <= floats.LARGEST
    selection.losses.refuse(rows, ~fits, column, "beyond the range of a 32-bit float")
    values = np.where(fits, values, 0)
    decode = floats.shortest if column in PRICES else floats.exact
    read_back = decode(floats.encode(values))
    selection.losses.change(rows, read_back != values, column, "rounded to a 32-bit float")
    return values


def _dates_and_times(selection: Selection, rows: Rows, has_time: bool) -> tuple[Vector, Vector]:
    """Return the bars' dates as YYYYMMDD, and their wall-clock times as HHMMSS."""
    if rows.has("native_date").all() and (selection.keeps_wall_times or not has_time):
        return rows["native_date"], rows["native_time"]
    if not has_time:
        return _as_yyyymmdd(rows["date"].astype(np.int64)), np.zeros(len(rows), np.int64)
    zone = selection.zone
    utc_seconds = selection.whole_times(rows, 10**9, "seconds")
    wall_seconds = to_wall(utc_seconds, zone, 1)
    is_ambiguous = to_utc(wall_seconds, zone, 1) != utc_seconds
    selection.losses.change(rows, is_ambiguous, "ts", f"in an hour that {zone} repeats")
    days, seconds = np.divmod(wall_seconds, DAY)
    return _as_yyyymmdd(days), _as_hhmmss(seconds)


def _as_yyyymmdd(days: Vector) -> Vector:
    months = days.astype("M8[D]").astype("M8[M]")
    years_since_1970, month_index = np.divmod(months.view(np.int64), 12)
    day_index = days - months.astype("M8[D]").view(np.int64)
    return (1970 + years_since_1970) * 10_000 + (month_index + 1) * 100 + day_index + 1


def _as_hhmmss(seconds: Vector) -> Vector:
    return seconds // 3600 * 10_000 + seconds // 60 % 60 * 100 + seconds % 60
