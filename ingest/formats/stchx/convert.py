"""Export `bars` as one .stchx file, or as a folder laid out as Stochastix expects."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from ingest.common import timeframes
from ingest.common.arrays import Vector
from ingest.common.errors import ExportError
from ingest.formats.base import Json
from ingest.formats.stchx.codec import HEADER, VALUES, pack, write_records
from ingest.formats.target import BarSeries, Rows, Selection, each_bar_series, folder_name, peek

_BEFORE_ANY_TIME = -(2**62)


def convert(selection: Selection, path: Path) -> None:
    """Write the only series to the file `path`, or each series to `path`/SYMBOL/TIMEFRAME.stchx."""
    taken_folders: dict[str, str] = {}
    for number, (series, batches) in enumerate(each_bar_series(selection)):
        if number > 0 and not selection.folder:
            raise ExportError(
                "a .stchx file holds one series, and the selection has several. Narrow it with "
                "--instrument and --timeframe, or name a folder and pass --format stchx."
            )
        first_rows, batches = peek(batches)
        header = _make_header(selection, series, first_rows)
        file = path
        if selection.folder:
            stochastix_name = header["symbol"].replace("/", "_").upper()
            folder = path / folder_name(stochastix_name, taken_folders, series.instrument, posix_only=":")
            file = folder / f"{_stochastix_timeframe(series.timeframe)}.stchx"
            folder.mkdir(parents=True, exist_ok=True)
        write_records(header, _make_records(selection, batches), file)


def _stochastix_timeframe(timeframe: str) -> str:
    """Return a timeframe as Stochastix spells it, where a month is `1M`."""
    spelling = timeframe.replace("mo", "M")
    if len(spelling) > HEADER["timeframe"].itemsize or not timeframes.seconds(timeframe):
        raise ExportError(
            f"a .stchx header cannot hold the timeframe {timeframe!r}. Choose with --timeframe."
        )
    return spelling


def _make_header(selection: Selection, series: BarSeries, first_rows: Rows) -> Json:
    """Return a series' header. Bars from a .stchx file keep its spelling and its reserved bytes."""
    symbol = selection.ascii_symbol(series.instrument, HEADER["symbol"].itemsize)
    source_header = selection.headers.get(first_rows.value("source_id"))
    if source_header:
        spelling, _, _ = source_header["timeframe"].partition("\0")
        if timeframes.normalise(spelling) == series.timeframe:
            return source_header | {"symbol": symbol}
    return {"symbol": symbol, "timeframe": _stochastix_timeframe(series.timeframe), "reserved": ""}


def _make_records(selection: Selection, batches: Iterable[Rows]) -> Iterator[Vector]:
    previous_second = _BEFORE_ANY_TIME
    for rows in batches:
        seconds = selection.whole_times(rows, 10**9, "seconds")
        is_repeated = np.diff(seconds, prepend=previous_second) == 0
        selection.losses.refuse(rows, seconds < 0, "ts", "before 1970")
        selection.losses.refuse(rows, is_repeated, "ts", "repeated in one series")
        previous_second = int(seconds[-1])
        yield pack(seconds, (selection.required(rows, name) for name in VALUES))
