"""`bars` as a MetaStock folder: a security for each instrument and timeframe."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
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
    INTRADAY,
    PERIODS,
    SYMBOL_BYTES,
    Security,
    implied_columns,
)
from ingest.formats.metastock.reader import MAX_BARS, PRICES, VALUES
from ingest.formats.metastock.writer import security_of, write_folder
from ingest.formats.options import text_encoding
from ingest.formats.target import Rows, Selection, series_runs


def convert(selection: Selection, folder: Path) -> None:
    reserved = {header["number"] for header in selection.headers.values() if not header["symbol"]}

    def securities() -> Iterator[tuple[Security, dict[str, Vector]]]:
        unused = set(reserved)
        for series, runs in groupby(series_runs(selection), key=lambda run: run[0]):
            rows = _gather((rows for _, rows in runs), *series)
            security = _security(selection, rows, series[0], series[1], unused)
            values = {name: _values(selection, rows, name) for name in VALUES if name in security.columns}
            clock = _clock(selection, rows, "time" in security.columns)
            if series[1] != timeframes.TICK:  # a source's own repeats are passed on
                repeats = np.append(False, (np.diff(clock["date"]) == 0) & (np.diff(clock["time"]) == 0))
                selection.losses.refuse(
                    rows, repeats & ~rows.has("source_id"), "ts", "repeated in one series"
                )
            yield security, values | clock

    write_folder(securities(), folder, reserved)


def _gather(runs: Iterator[Rows], instrument: str, timeframe: str) -> Rows:
    held, count = [], 0
    for rows in runs:
        if count <= MAX_BARS:
            held.append(rows.batch)
        count += len(rows)
    rows = Rows(held[0] if len(held) == 1 else pa.concat_batches(held))
    if count > MAX_BARS:
        raise ExportError(
            f"{instrument} has {count:,} {timeframe} bars, and a MetaStock security holds {MAX_BARS:,}, "
            f"which reach to {format_time(rows.value('unix_ns', MAX_BARS - 1))}. "
            "Narrow the export with --start and --end, or pass a wider --timeframe."
        )
    return rows


def _security(
    selection: Selection, rows: Rows, instrument: str, timeframe: str, unused: set[int]
) -> Security:
    native = (
        selection.headers.get(rows.value("source_id", len(rows) - 1))
        if rows.has("native_date").all()
        else None
    )
    encoding = text_encoding(selection.codepage or (native and native["codepage"]) or None)
    filled = {name for name in VALUES if rows.has(name).any()}
    if native and filled <= set(native["columns"]):
        security = security_of(native, encoding)
        if security.number in unused and instrument == f"F{security.number}":
            unused.remove(security.number)
            return security
    else:
        period, minutes = _period(timeframe)
        layouts = (
            implied_columns(count, period) for count in range(4 if timeframe == timeframes.TICK else 5, 9)
        )
        # Readers that go by MASTER alone know only these layouts, and would mistake the columns of any other.
        security = Security(0, b"", b"", period, minutes, next(c for c in layouts if filled <= set(c)))
    written = (
        instrument.replace("\0", "?").encode(encoding, "replace")[:SYMBOL_BYTES].decode(encoding, "ignore")
    )
    cause = f"not in the code page {encoding} (see --codepage), or over {SYMBOL_BYTES} bytes"
    symbol = selection.symbol(instrument, written.rstrip(" "), cause).encode(encoding)
    return replace(security, number=0, symbol=symbol, name=security.name if native else symbol)


def _period(timeframe: str) -> tuple[str, int]:
    if period := next((letter for letter, own in PERIODS.items() if own == timeframe), None):
        return period, 0
    seconds = timeframes.seconds(timeframe)
    if seconds is None or seconds % 60 or seconds >= DAY:
        raise ExportError(
            f"MetaStock has no {timeframe} bars: only whole minutes below a day, and "
            f"{', '.join(PERIODS.values())}. Choose with --timeframe."
        )
    return INTRADAY, seconds // 60


def _values(selection: Selection, rows: Rows, column: str) -> Vector:
    values = selection.required(rows, column)
    fits = np.abs(values) <= floats.LARGEST
    selection.losses.refuse(rows, ~fits, column, "beyond the range of a 32-bit float")
    values = np.where(fits, values, 0)
    read_back = (floats.shortest if column in PRICES else floats.exact)(floats.encode(values))
    selection.losses.change(rows, read_back != values, column, "rounded to a 32-bit float")
    return values


def _clock(selection: Selection, rows: Rows, has_time: bool) -> dict[str, Vector]:
    """Dates as YYYYMMDD and times as HHMMSS."""
    if rows.has("native_date").all() and (selection.keeps_wall_times or not has_time):
        return {"date": rows["native_date"], "time": rows["native_time"]}
    zone, days, seconds = selection.zone, rows["date"].astype(np.int64), np.zeros(len(rows), np.int64)
    if has_time:
        utc = selection.whole_times(rows, 10**9, "seconds")
        days, seconds = np.divmod(wall := to_wall(utc, zone, 1), DAY)
        selection.losses.change(rows, to_utc(wall, zone, 1) != utc, "ts", f"in an hour that {zone} repeats")
    months = days.astype("M8[D]").astype("M8[M]")
    years, month = np.divmod(months.view(np.int64), 12)
    day = days - months.astype("M8[D]").view(np.int64)
    return {
        "date": (1970 + years) * 10_000 + (month + 1) * 100 + day + 1,
        "time": seconds // 3600 * 10_000 + seconds // 60 % 60 * 100 + seconds % 60,
    }
