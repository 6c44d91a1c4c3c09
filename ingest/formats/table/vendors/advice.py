"""Name --vendor where a file is plainly a vendor's, and is read without its conventions."""

import tomllib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from importlib.resources import files

import pyarrow as pa

from ingest.common.errors import FormatError
from ingest.formats.base import DecodedSource, Source
from ingest.formats.table.cells import as_text, is_text
from ingest.formats.table.input.raw_table import Blocks, RawTable
from ingest.formats.table.vendors.presets import Signature, header_key


@dataclass(frozen=True, kw_only=True)
class _Telltale(Signature):
    """An entry of telltales.toml."""

    vendor: str
    convention: str
    settled_by: Sequence[str] = ()
    """The read options with which a user has said it another way."""
    column: str | None = None
    """If set, nothing differs while each cell of this column is `harmless_cell`."""
    harmless_cell: str | None = None

    @property
    def advice(self) -> str:
        return f"looks like a file of {self.vendor}, whose {self.convention}. Pass --vendor {self.vendor}"

    def matters(self, header: list[str], block: pa.RecordBatch) -> bool:
        if self.column is None:
            return True
        cells = block.column([header_key(name) for name in header].index(header_key(self.column)))
        return as_text(cells.unique()).to_pylist() != [self.harmless_cell]


@cache
def _telltales() -> list[_Telltale]:
    text = (files(__package__) / "telltales.toml").read_text(encoding="utf-8")
    return [_Telltale(**keys) for keys in tomllib.loads(text)["telltales"]]


def header_of(table: RawTable) -> list[str]:
    """Return the names that the file itself gives its columns, if those are the ones in use."""
    return table.column_names if any(table.column_names) and not table.has_view_names else []


def first_row_of(block: pa.RecordBatch) -> list[str]:
    """Return the cells of a block's first row, or none if they are not text."""
    columns = block.slice(0, 1).columns[:-1]
    if not len(block) or not all(map(is_text, columns)):
        return []
    return [as_text(cells)[0].as_py() or "" for cells in columns]


@contextmanager
def advising(source: Source, table: RawTable, decoded: DecodedSource) -> Iterator[None]:
    """Watch a table's blocks while it is read. The advice is a warning, or ends the error if it fails."""
    header = header_of(table)
    advice: str | None = None

    def watched(blocks: Blocks) -> Blocks:
        nonlocal advice
        telltale = None
        for number, block in enumerate(blocks):
            if number == 0:
                telltale = _find_telltale(source, header, [] if header else first_row_of(block))
            if telltale and not advice and telltale.matters(header, block):
                advice = telltale.advice
            yield block

    if not source.settings.get("vendor") and not source.settings.get("select"):
        table.blocks = watched(table.blocks)
    try:
        yield
    except FormatError as error:
        if advice:
            error.args = (f"{str(error).rstrip('.')}. It {advice}.", *error.args[1:])
        raise
    if advice:
        decoded.warnings.append(f"it {advice}")


def _find_telltale(source: Source, header: list[str], first_row: list[str]) -> _Telltale | None:
    for telltale in _telltales():
        is_settled = any(source.settings.get(option) for option in telltale.settled_by)
        if not is_settled and telltale.fits(source.settings["name"], header, first_row):
            return telltale
    return None
