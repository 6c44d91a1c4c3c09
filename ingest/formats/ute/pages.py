"""Find a .ute file's pages, and decompress those that are xz."""

import lzma
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO, NamedTuple

import numpy as np

from ingest.formats.base import Source
from ingest.formats.inputs import EXPANDS_TOO_FAR, expands_too_far, read_at
from ingest.formats.ute.container import Header, Trailer, is_xz_page
from ingest.formats.ute.layout import (
    FOOTER_ENTRY,
    HEADER,
    MAX_PAGE_BYTES,
    PAGE_BYTES,
    UNIT_BYTES,
    XZ_LENGTH_BYTES,
    XZ_MAGIC,
    round_up_to_unit,
)

_XZ_MEMORY_LIMIT = 128 << 20  # `xz -9` needs 65 MiB
_XZ_END_MAGIC = b"YZ"
_FILLER_BYTES = b"\0\xff"


class Page(NamedTuple):
    offset: int
    """Where it starts in the file."""
    data: bytes
    """Its ticks, after any decompression."""
    was_compressed: bool


class _Extent(NamedTuple):
    offset: int
    length: int


@dataclass(frozen=True)
class PageReader:
    """Iterates over a file's pages."""

    source: Source
    stream: BinaryIO
    header: Header
    trailer: Trailer
    warnings: list[str]
    """The list that warnings are added to."""

    def __iter__(self) -> Iterator[Page]:
        extents = self._extents_from_footer() if self.trailer.footer else self._extents_by_walking()
        unpacked_bytes = 0
        for offset, length in extents:
            data = read_at(self.stream, offset, length)
            is_compressed = data.startswith(XZ_MAGIC, XZ_LENGTH_BYTES)
            is_full = length == PAGE_BYTES or (offset + length) % PAGE_BYTES == 0
            if is_compressed:
                data = self._decompress(offset, data)
            elif self.header.is_compressed and not is_full:
                if self.trailer.is_cut_in_pages:  # this may be the first bytes of a compressed page
                    return
                # `ute` itself may leave a page uncompressed, so only one that ends as xz does is damaged.
                if _XZ_END_MAGIC in data[-UNIT_BYTES - len(_XZ_END_MAGIC) :]:
                    cause = "a compressed page does not start as xz does"
                    raise self.source.damaged(offset + XZ_LENGTH_BYTES, cause)
            unpacked_bytes += len(data)
            if expands_too_far(offset + length, unpacked_bytes):
                raise self.source.damaged(offset, f"by this page the file {EXPANDS_TOO_FAR}")
            yield Page(offset, data, is_compressed)

    def _extents_from_footer(self) -> Iterator[_Extent]:
        footer = self.trailer.footer
        footer_offset = self.source.file.size - len(footer)
        entry_type = FOOTER_ENTRY.newbyteorder(self.header.byte_order)
        entries = np.frombuffer(footer, entry_type, count=len(footer) // entry_type.itemsize)
        pages_limit = round_up_to_unit(self.trailer.pages_end)
        previous_end = HEADER.itemsize
        for number, (offset, length, _units) in enumerate(entries.tolist()):
            if offset == length == 0:  # room for a further page
                continue
            is_in_range = previous_end <= offset and offset + length <= pages_limit
            if not is_in_range or offset % UNIT_BYTES or length > MAX_PAGE_BYTES:
                cause = "the footer lists a page that is out of range or over 16 MiB"
                raise self.source.damaged(footer_offset + number * entry_type.itemsize, cause)
            self._warn_of_unlisted_bytes(previous_end, offset)
            yield _Extent(offset, length)
            previous_end = offset + length
        self._warn_of_unlisted_bytes(previous_end, self.trailer.pages_end)

    def _warn_of_unlisted_bytes(self, start: int, end: int) -> None:
        """Warn if a gap between the pages that the footer lists starts with anything but filler."""
        start = round_up_to_unit(max(start, self.header.payload_offset))
        length = end - start
        if length > 0 and read_at(self.stream, start, min(length, PAGE_BYTES)).strip(_FILLER_BYTES):
            self.warnings.append(f"byte {start}: the footer leaves out {length:,} bytes, which are not read")

    def _extents_by_walking(self) -> Iterator[_Extent]:
        """Find the pages of a file with no footer, each from the length of the one before."""
        offset = self.header.payload_offset
        while offset < self.trailer.pages_end:
            if is_xz_page(self.source, self.stream, offset):
                length = round_up_to_unit(XZ_LENGTH_BYTES + self._xz_length(offset))
            elif self.header.is_compressed and offset > self.header.payload_offset:
                length = PAGE_BYTES
            else:
                length = PAGE_BYTES - offset % PAGE_BYTES
            yield _Extent(offset, min(length, self.trailer.pages_end - offset))
            offset += length

    def _xz_length(self, offset: int) -> int:
        """Read the length that starts a compressed page."""
        data = read_at(self.stream, offset, XZ_LENGTH_BYTES)
        # Big-endian files have it either way round, and only one way is a possible length.
        if self.header.byte_order == ">":
            length = int.from_bytes(data, "big")
            if length <= MAX_PAGE_BYTES:
                return length
        length = int.from_bytes(data, "little")
        if length > MAX_PAGE_BYTES:
            raise self.source.damaged(offset, f"a page of {length:,} bytes is over the limit of 16 MiB")
        return length

    def _decompress(self, offset: int, page: bytes) -> bytes:
        decompressor = lzma.LZMADecompressor(lzma.FORMAT_XZ, _XZ_MEMORY_LIMIT)
        try:
            ticks = decompressor.decompress(page[XZ_LENGTH_BYTES:], MAX_PAGE_BYTES + 1)
        except lzma.LZMAError as error:
            raise self.source.damaged(offset, f"the page's xz data cannot be read: {error}") from None
        if len(ticks) > MAX_PAGE_BYTES:
            raise self.source.damaged(offset, "the page expands past the limit of 16 MiB")
        ends_at_the_cut = self.trailer.is_cut_in_pages and offset + len(page) == self.source.file.size
        if not decompressor.eof and not ends_at_the_cut:
            raise self.source.damaged(offset, "the page ends inside its xz data")
        padding = decompressor.unused_data
        if len(padding) >= UNIT_BYTES and padding.strip(_FILLER_BYTES):
            raise self.source.damaged(offset, "the page is longer than its xz data")
        return ticks
