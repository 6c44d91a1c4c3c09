"""Open a source as a raw table, whether it is text or Parquet, and gzipped or not."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from itertools import chain
from typing import IO, BinaryIO

from ingest.common.errors import FormatError
from ingest.common.threads import prefetch
from ingest.formats.base import DecodedSource, Source
from ingest.formats.inputs import ZipArchive
from ingest.formats.table.input.delimited import open_delimited
from ingest.formats.table.input.header import find_header
from ingest.formats.table.input.lines import BLOCK_BYTES, read_lines
from ingest.formats.table.input.parquet import PARQUET_MAGIC, SeekableFile, open_parquet
from ingest.formats.table.input.raw_table import RawTable
from ingest.formats.table.input.select import selected, uses_positions
from ingest.formats.table.input.select_header import find_select_header
from ingest.formats.unpacking import Unpacker

_SPREADSHEET_MAGICS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # .xlsx, which is a zip, and .xls


@contextmanager
def open_table(source: Source, stream: BinaryIO, decoded: DecodedSource) -> Iterator[RawTable]:
    """Open a source by what its first bytes show it to be. Its header and warnings go to `decoded`."""
    settings = source.settings
    unpacker = Unpacker(source, stream)
    magic = unpacker.take(len(PARQUET_MAGIC))
    if magic in _SPREADSHEET_MAGICS:
        raise FormatError(f"{source.name}: it is a spreadsheet or an archive, not text; save it as CSV")
    if magic != PARQUET_MAGIC and ".parquet" in source.file.name.lower():
        raise source.damaged(0, f"not a Parquet file: it starts with {repr(magic).removeprefix('b')}")
    pieces = chain([magic], _remaining_bytes(unpacker))

    select = settings.get("select")
    file_columns = settings["columns"]
    result_columns = None
    header_finder = find_header
    if select:
        header_finder = partial(find_select_header, uses_positions=uses_positions(select))
        if uses_positions(select):
            # The select has its names for the file's columns, so --columns can only be about its result.
            file_columns, result_columns = None, file_columns

    with ExitStack() as stack:
        if magic == PARQUET_MAGIC:
            file: IO[bytes] | SeekableFile
            if unpacker.is_gzipped or isinstance(source.file.tree, ZipArchive):
                # Parquet is read from its end, and a compressed stream cannot seek there.
                file = stack.enter_context(tempfile.TemporaryFile(prefix="ticklake-"))
                file.writelines(pieces)
            else:
                file = SeekableFile(stream, source.file.size)
            table = open_parquet(source.name, file, file_columns, decoded)
        else:
            lines = read_lines(source.name, pieces, settings["codepage"])
            table = open_delimited(
                source.name, lines, file_columns, decoded, lambda: unpacker.inflater.is_cut, header_finder
            )
        if "folder" in settings and not table.instrument:
            _column_name, table.instrument = settings["folder"]
        if source.file.size > BLOCK_BYTES:
            table.blocks = prefetch(table.blocks)
        stack.enter_context(closing(table.blocks))
        if select:
            table = stack.enter_context(selected(table, select, settings.get("filename"), result_columns))
            if source.file.size > BLOCK_BYTES:
                table.blocks = prefetch(table.blocks)
            stack.enter_context(closing(table.blocks))
        yield table
    decoded.unpacked_digest = unpacker.digest


def _remaining_bytes(unpacker: Unpacker) -> Iterator[bytes]:
    yield unpacker.data
    while unpacker.refill(len(unpacker.data)):
        yield unpacker.data
