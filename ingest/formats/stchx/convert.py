"""`bars` as one .stchx file, or as a folder laid out as Stochastix expects."""

from collections.abc import Iterable, Iterator
from itertools import groupby
from pathlib import Path

import numpy as np

from ingest.common import timeframes
from ingest.common.arrays import Vector
from ingest.common.errors import ExportError
from ingest.formats.base import Json
from ingest.formats.stchx.codec import VALUES, pack, write_records
from ingest.formats.target import Rows, Selection, folder_name, peek, series_runs


def convert(selection: Selection, path: Path) -> None:
    folders: dict[str, str] = {}
    for number, (series, runs) in enumerate(groupby(series_runs(selection), key=lambda run: run[0])):
        if number and not selection.folder:
            raise ExportError(
                "a .stchx file holds one series, and the selection has several. Narrow it with "
                "--instrument and --timeframe, or name a folder and pass --format stchx."
            )
        first, rest = peek(rows for _, rows in runs)
        header, file = _header(selection, first, *series), path
        if selection.folder:
            symbol = header["symbol"].partition("\0")[0].replace("/", "_").upper()
            file = path / folder_name(symbol, folders, series[0], ":") / f"{_spelling(series[1])}.stchx"
            file.parent.mkdir(parents=True, exist_ok=True)
        write_records(header, _records(selection, rest), file)


def _spelling(timeframe: str) -> str:
    """Stochastix's."""
    spelled = timeframe.replace("mo", "M")
    if len(spelled) > 4 or not timeframes.seconds(timeframe):
        raise ExportError(
            f"a .stchx header cannot hold the timeframe {timeframe!r}. Choose with --timeframe."
        )
    return spelled


def _header(selection: Selection, rows: Rows, instrument: str, timeframe: str) -> Json:
    symbol = selection.ascii_symbol(instrument, 16)
    native = selection.headers.get(rows.value("source_id"))
    if native and timeframes.normalise(native["timeframe"].partition("\0")[0]) == timeframe:
        return native | {"symbol": symbol}
    return {"symbol": symbol, "timeframe": _spelling(timeframe), "reserved": ""}


def _records(selection: Selection, runs: Iterable[Rows]) -> Iterator[Vector]:
    previous = -(2**62)
    for rows in runs:
        seconds = selection.whole_times(rows, 10**9, "seconds")
        selection.losses.refuse(rows, seconds < 0, "ts", "before 1970")
        selection.losses.refuse(rows, np.diff(seconds, prepend=previous) == 0, "ts", "repeated in one series")
        previous = int(seconds[-1])
        yield pack(seconds, (selection.required(rows, name) for name in VALUES))
