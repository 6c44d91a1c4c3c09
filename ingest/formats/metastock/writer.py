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
from ingest.formats.metastock.masters import CENTURY, FIELD_BITS, Security
from ingest.formats.metastock.reader import BARS, VALUES

MAX_SECURITIES = 65_535
_DOP_NAMES = {"volume": "VOL", "open_interest": "OI"}


def security_of(header: Json, encoding: str | None = None) -> Security:
    """As it was read. Only one with no symbol keeps its number, which is its name."""
    symbol, name = (
        header[key].encode(encoding or header["codepage"], "replace") for key in ("symbol", "name")
    )
    columns = tuple(column for column in FIELD_BITS if column in header["columns"])
    return Security(
        0 if symbol else header["number"], symbol, name, header["period"], header["minutes"], columns
    )


def write(header: Json, chunks: Iterable[Chunk], folder: Path) -> None:
    batches = [chunk[BARS.name] for chunk in chunks]
    names = {"date": "wall_date", "time": "wall_time"} | {name: name for name in VALUES}
    rows = pa.concat_batches(batches) if batches else pa.RecordBatch.from_pylist([], BARS.schema)
    write_folder(
        [(security_of(header), {own: to_numpy(rows[stored]) for own, stored in names.items()})], folder
    )


def write_folder(
    securities: Iterable[tuple[Security, Mapping[str, Vector]]], folder: Path, reserved: Collection[int] = ()
) -> None:
    """Dates are YYYYMMDD. A security numbered 0 gets the next number that is not reserved."""
    free, written = (number for number in count(1) if number not in reserved), []
    for security, values in securities:
        own = replace(security, number=security.number or next(free))
        if own.number > MAX_SECURITIES:
            raise ExportError(
                f"a MetaStock folder holds {MAX_SECURITIES:,} securities. Choose with --instrument."
            )
        if len(dates := values["date"]):
            times = values["time"] if "time" in own.columns else (0, 0)
            own = replace(own, span=(dates[0], times[0], dates[-1], times[-1]))
        words = np.zeros((len(dates) + 1, len(own.columns)), "<u4")
        words[0, 0] = len(words) << 16
        columns = [dates - CENTURY if name == "date" else values[name] for name in own.columns]
        words[1:] = floats.encode(np.array(columns, float)).T
        (folder / own.data_file).write_bytes(words.tobytes())
        if own.columns != masters.implied_columns(len(own.columns), own.period):
            lines = (f'"{_DOP_NAMES.get(name, name.upper())}",0,0\r\n' for name in own.columns)
            (folder / f"F{own.number}.DOP").write_bytes("".join(lines).encode())
        written.append(own)
    written.sort(key=lambda security: security.number)
    for kind in masters.LAYOUTS:
        (folder / kind).write_bytes(masters.pack(kind, written))
