"""Read what surrounds a .ute file's pages: the header before them, and the symbol table and footer after."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import BinaryIO, NamedTuple

import numpy as np

from ingest.common.errors import FormatError
from ingest.formats.base import Source, field_offset
from ingest.formats.inputs import read_at
from ingest.formats.ute import layout, symbols
from ingest.formats.ute.layout import HEADER, UNIT_BYTES, ByteOrder, HeaderFlag


@dataclass(frozen=True)
class Header:
    version: str
    """0.1 or 0.2."""
    byte_order: ByteOrder
    flags: int
    payload_offset: int
    table_size: int
    footer_size: int

    @property
    def is_compressed(self) -> bool:
        return bool(self.flags & HeaderFlag.COMPRESSED)


class Cut(NamedTuple):
    """Where an incomplete file ends, and what to tell the user of it."""

    offset: int
    detail: str


@dataclass(frozen=True)
class Trailer:
    """What follows the pages, or as much of it as is left."""

    pages_end: int
    symbols: dict[int, bytes] = field(default_factory=dict)
    """Names by index."""
    footer: bytes = b""
    cut: Cut | None = None
    is_cut_in_pages: bool = False
    """Whether the cut may have gone through a page, so that the last tick or xz stream need not be whole."""


def read_header(source: Source, stream: BinaryIO) -> Header:
    if source.file.size < HEADER.itemsize:
        raise source.damaged(source.file.size, "the file ends inside its header")
    data = read_at(stream, 0, HEADER.itemsize)

    def damaged(name: str, cause: str) -> FormatError:
        return source.damaged(field_offset(HEADER, name), cause)

    def field_bytes(name: str) -> bytes:
        offset = field_offset(HEADER, name)
        return data[offset : offset + HEADER[name].itemsize]

    version = field_bytes("version").decode("latin-1")
    if version not in ("v0.1", "v0.2"):
        raise damaged("version", f"unknown version {version!r} (ticklake reads v0.1 and v0.2)")
    mark = field_bytes("byte_order_mark")
    byte_order = layout.BYTE_ORDERS.get(mark.rstrip(b"\0"))
    if byte_order is None:
        raise damaged("byte_order_mark", f"unknown byte order mark {mark!r}")

    fields = np.frombuffer(data, HEADER.newbyteorder(byte_order))[0]
    for name in ("payload_offset", "table_size", "footer_size"):
        if fields[name] > min(source.file.size, symbols.MAX_TABLE_BYTES):
            label = name.replace("_", " ")
            cause = f"the {label}, {fields[name]:,}, is larger than the file or the limit of 16 MiB"
            raise damaged(name, cause)
    payload_offset = int(fields["payload_offset"]) or layout.DEFAULT_PAYLOAD_OFFSET
    if payload_offset % UNIT_BYTES or payload_offset < HEADER.itemsize:
        raise damaged("payload_offset", f"pages cannot start at {payload_offset}")
    if fields["flags"] & HeaderFlag.COMPRESSED and is_xz_page(
        source, stream, layout.COMPRESSED_PAYLOAD_OFFSET
    ):
        payload_offset = layout.COMPRESSED_PAYLOAD_OFFSET
    return Header(
        version=version.removeprefix("v"),
        byte_order=byte_order,
        flags=int(fields["flags"]),
        payload_offset=payload_offset,
        table_size=int(fields["table_size"]),
        footer_size=int(fields["footer_size"]),
    )


def is_xz_page(source: Source, stream: BinaryIO, offset: int) -> bool:
    """Return whether a compressed page starts at this offset."""
    magic_offset = offset + layout.XZ_LENGTH_BYTES
    if magic_offset + len(layout.XZ_MAGIC) > source.file.size:
        return False
    return read_at(stream, magic_offset, len(layout.XZ_MAGIC)) == layout.XZ_MAGIC


def read_trailer(source: Source, stream: BinaryIO, header: Header) -> Trailer:
    """Read the symbol table and the footer, which are found by counting back from the end of the file."""
    file_size = source.file.size
    start = max(file_size - header.footer_size - header.table_size, 0)
    start -= start % UNIT_BYTES
    data = read_at(stream, start, file_size - start)
    footer = data[len(data) - header.footer_size :]

    expected_length = layout.round_up_to_unit(header.table_size) + header.footer_size
    has_expected_length = not header.footer_size or len(data) == expected_length
    if data.startswith(symbols.CELLS_MAGIC) and has_expected_length:
        names = symbols.parse(data[: header.table_size], _damaged_from(source, start))
        return Trailer(start, names, footer)
    if header.table_size:
        return _salvage_trailer(source, data, start)
    # With no symbol table to miss, only the file's size can show a cut.
    if file_size % UNIT_BYTES or file_size < header.payload_offset:
        return Trailer(start, cut=Cut(file_size, "kept the whole ticks"), is_cut_in_pages=True)
    return Trailer(start, footer=footer)


def _salvage_trailer(source: Source, data: bytes, start: int) -> Trailer:
    """Look through the last bytes of a cut file, whose table starts later than its size says, or is gone."""
    file_size = source.file.size
    names_lost = Cut(file_size, "kept the whole ticks, but the symbols' names are lost")
    table_offset = _find_symbol_table(data)
    if table_offset is None:
        if symbols.TAILS_MAGIC in data:
            raise source.damaged(start, "the symbol table does not start with its magic number")
        return Trailer(file_size, cut=names_lost, is_cut_in_pages=True)
    names = {}
    with suppress(FormatError):  # the cut went through the table
        names = symbols.parse(data[table_offset:], source.damaged)
    cut = Cut(file_size, "kept the whole ticks") if names else names_lost
    return Trailer(start + table_offset, names, cut=cut)


def _find_symbol_table(data: bytes) -> int | None:
    for offset in range(0, len(data), UNIT_BYTES):
        if data.startswith(symbols.CELLS_MAGIC, offset):
            return offset
    return None


def _damaged_from(source: Source, start: int) -> Callable[[int, str], FormatError]:
    """Return `source.damaged` for offsets that count from `start`."""
    return lambda offset, cause: source.damaged(start + offset, cause)
