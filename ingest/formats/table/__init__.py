"""Tables: CSV, TSV and other text, Parquet, and data frames. See docs/formats/table.md.

Arrow's CSV, Parquet and compute modules are slow to import, so the functions here load them when called.
"""

from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from ingest.common.scope import date_of
from ingest.formats import samples
from ingest.formats.base import DecodedSource, Format, ReadRequest, Source
from ingest.formats.table.options import describe
from ingest.formats.table.tables import TABLES

__all__ = ["FORMAT", "as_arrow", "spool", "timeframe_of"]


def spool(data: Any, path: Path) -> None:
    """Write a pandas or Polars frame, or Arrow data, as a table. The same rows give the same bytes."""
    from ingest.formats.table import frames

    frames.spool(data, path)


def as_arrow(data: Any) -> pa.RecordBatchReader:
    """A pandas or Polars frame, or Arrow data. DuckDB's own reading of a frame would cut nanoseconds."""
    from ingest.formats.table import frames

    return frames.as_arrow(data)


def timeframe_of(text: str) -> str | None:
    """As vendors write it, such as `D` or `5`."""
    from ingest.formats.table import words

    return words.timeframe_of(text)


def _read(source: Source, stream: BinaryIO, wanted: ReadRequest) -> DecodedSource:
    from ingest.formats.table import reader

    return reader.read(source, stream)


def _sample(folder: Path) -> None:
    days = [date_of(samples.FIRST_DAY + number) for number in range(84) if number % 7 < 5]
    bars = zip(days, *samples.candles(np.random.default_rng(6), len(days), 18_500, 60).values(), strict=True)
    lines = [
        f"{day},{o:.2f},{high:.2f},{low:.2f},{c:.2f},{volume:.0f}\n" for day, o, high, low, c, volume in bars
    ]
    (folder / "CORP.csv").write_text("Date,Open,High,Low,Close,Volume\n" + "".join(lines), newline="\n")


_ENDINGS = (".csv", ".txt", ".tsv", ".parquet")
FORMAT = Format(
    name="table",
    revision=1,
    extensions=(*_ENDINGS, *(f"{ending}.gz" for ending in _ENDINGS)),
    read_on_request=True,
    unpacks=True,
    tables=tuple(TABLES.values()),
    describe=describe,
    read=_read,
    sample=_sample,
)
