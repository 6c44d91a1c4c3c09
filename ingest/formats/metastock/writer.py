"""Write a MetaStock folder: a data file for each security, and all three masters."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np
import pyarrow as pa

from ingest.common.arrays import Vector, to_numpy
from ingest.common.errors import ExportError
from ingest.common.tables import Chunk
from ingest.formats.base import Json
from ingest.formats.metastock import floats, masters
from ingest.formats.metastock.masters import CENTURY, FIELD_BITS, LAST_NUMBER, UNNUMBERED, Security, Span
from ingest.formats.metastock.reader import BARS, VALUES

_DOP_NAMES = {"volume": "VOL", "open_interest": "OI"}
_COUNT_SHIFT = 16  # the count is the high half of a data file's first word


def security_of(header: Json, encoding: str | None = None) -> Security:
    """Return the security from which a source's header was made, by default in the same code page.

    Only a security with no symbol keeps its number, since that is then its name.
    """
    encoding = encoding or header["codepage"]
    symbol = header["symbol"].encode(encoding, "replace")
    return Security(
        number=UNNUMBERED if symbol else header["number"],
        symbol=symbol,
        name=header["name"].encode(encoding, "replace"),
        period=header["period"],
        minutes=header["minutes"],
        columns=tuple(column for column in FIELD_BITS if column in header["columns"]),
    )


def write(header: Json, chunks: Iterable[Chunk], folder: Path) -> None:
    """Write back the security from which `read` made this header and these chunks, as a folder of one."""
    batches = [chunk[BARS.name] for chunk in chunks]
    bars = pa.concat_batches(batches) if batches else pa.RecordBatch.from_pylist([], BARS.schema)
    values = {name: to_numpy(bars[name]) for name in VALUES}
    values["date"] = to_numpy(bars["wall_date"])
    values["time"] = to_numpy(bars["wall_time"])
    write_folder([(security_of(header), values)], folder)


def write_folder(
    securities: Iterable[tuple[Security, Mapping[str, Vector]]], folder: Path, reserved: Collection[int] = ()
) -> None:
    """Write securities, each with its columns by name. Dates are YYYYMMDD, and times HHMMSS.

    An unnumbered security gets the next number that is not reserved.
    """
    free_numbers = (number for number in count(1) if number not in reserved)
    written = []
    for security, values in securities:
        number = next(free_numbers) if security.number == UNNUMBERED else security.number
        if number > LAST_NUMBER:
            raise ExportError(
                f"a MetaStock folder holds {LAST_NUMBER:,} securities. Choose with --instrument."
            )
        security = replace(security, number=number, span=_span_of(security, values))
        _write_data_file(security, values, folder)
        if security.columns != masters.implied_columns(len(security.columns), security.period):
            _write_dop_file(security, folder)
        written.append(security)
    written.sort(key=lambda security: security.number)
    for kind in masters.LAYOUTS:
        (folder / kind).write_bytes(masters.pack(kind, written))


def _span_of(security: Security, values: Mapping[str, Vector]) -> Span:
    dates = values["date"]
    if not len(dates):
        return security.span
    if "time" not in security.columns:
        return Span(dates[0], 0, dates[-1], 0)
    times = values["time"]
    return Span(dates[0], times[0], dates[-1], times[-1])


def _write_data_file(security: Security, values: Mapping[str, Vector], folder: Path) -> None:
    columns = [values[name] - CENTURY if name == "date" else values[name] for name in security.columns]
    record_count = len(values["date"]) + 1  # with the first, which holds the count
    words = np.zeros((record_count, len(columns)), "<u4")
    words[0, 0] = record_count << _COUNT_SHIFT
    words[1:] = floats.encode(np.array(columns, float)).T
    (folder / security.data_file).write_bytes(words.tobytes())


def _write_dop_file(security: Security, folder: Path) -> None:
    """List the columns of a security for which MASTER's count of them would mean others."""
    lines = [f'"{_DOP_NAMES.get(name, name.upper())}",0,0\r\n' for name in security.columns]
    (folder / f"F{security.number}.DOP").write_bytes("".join(lines).encode())
