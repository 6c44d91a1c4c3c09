"""Tables: CSV, TSV and other text, Parquet, and data frames. See docs/formats/table.md.

A table is read in three steps, each with a folder, and `reader` runs them:

- `input` opens text, Parquet or a frame as blocks of unparsed cells.
- `parsing` turns a column of cells into numbers, times or words.
- `mapping` decides which view the table is and what each column means, and makes the view's rows.

What we know of vendors is data, in `names` and `vendors`. `typed_table` reads a file for a query to use,
and `query_result` passes what a query gives, or a frame to export, through `reader`.

Arrow's CSV, Parquet and compute modules are slow to import, so the functions here load them when called.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from ingest.common.scope import date_of
from ingest.formats import samples
from ingest.formats.base import DecodedSource, Format, Notice, ReadRequest, Source
from ingest.formats.inputs import InputFile
from ingest.formats.options import ReadOptions
from ingest.formats.table.options import describe
from ingest.formats.table.tables import REMOVALS_TABLE, TABLES

__all__ = ["FORMAT", "as_arrow", "spool"]


def spool(data: Any, path: Path) -> None:
    """Write a pandas or Polars frame, or Arrow data, as a table. The same rows give the same bytes."""
    from ingest.formats.table.input import frames

    frames.spool(data, path)


def as_arrow(data: Any) -> pa.RecordBatchReader:
    """Return a pandas or Polars frame, or Arrow data, as batches. DuckDB's own way would cut nanoseconds."""
    from ingest.formats.table.input import frames

    return frames.as_arrow(data)


def _describe(files: Sequence[InputFile], options: ReadOptions) -> Iterator[Source | Notice]:
    if not options.vendor:
        return describe(files, options)
    from ingest.formats.table.vendors.applying import describe_with_vendor

    return describe_with_vendor(files, options, options.vendor)


def _read(source: Source, stream: BinaryIO, request: ReadRequest) -> DecodedSource:
    from ingest.formats.table import reader

    return reader.read(source, stream)


def _write_sample(folder: Path) -> None:
    """Write twelve weeks of made-up daily bars."""
    weekdays = [date_of(samples.FIRST_DAY + offset) for offset in range(12 * 7) if offset % 7 < 5]
    candles = samples.candles(np.random.default_rng(6), len(weekdays), 18_500, 60)
    lines = [
        f"{day},{open_:.2f},{high:.2f},{low:.2f},{close:.2f},{volume:.0f}\n"
        for day, open_, high, low, close, volume in zip(weekdays, *candles.values(), strict=True)
    ]
    (folder / "CORP.csv").write_text("Date,Open,High,Low,Close,Volume\n" + "".join(lines), newline="\n")


_EXTENSIONS = (".csv", ".txt", ".tsv", ".parquet")
FORMAT = Format(
    name="table",
    revision=2,
    extensions=(*_EXTENSIONS, *(f"{extension}.gz" for extension in _EXTENSIONS)),
    read_on_request=True,
    unpacks=True,
    tables=(*TABLES.values(), REMOVALS_TABLE),
    describe=_describe,
    read=_read,
    sample=_write_sample,
)
