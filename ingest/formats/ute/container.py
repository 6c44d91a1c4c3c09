"""Find a .ute file's symbols and pages."""

import lzma
from collections.abc import Iterator
from contextlib import suppress
from typing import BinaryIO

import numpy as np

from ingest.common.errors import FormatError
from ingest.formats.base import DecodedSource, Source, field_offset
from ingest.formats.inputs import EXPANDS_TOO_FAR, expands_too_far, read_at
from ingest.formats.ute import layout as u
from ingest.formats.ute import symbols

_XZ_MEMORY = 128 << 20  # `xz -9` needs 65 MiB


def _aligned(offset: int) -> int:
    return -(-offset // u.UNIT) * u.UNIT


class Container:
    def __init__(self, source: Source, stream: BinaryIO) -> None:
        self._source, self._stream, self._size = source, stream, source.file.size
        if self._size < u.HEADER.itemsize:
            raise source.damaged(self._size, "the file ends inside its header")
        head = read_at(stream, 0, u.HEADER.itemsize)
        if (version := head[4:8].decode("latin-1")) not in ("v0.1", "v0.2"):
            raise source.damaged(4, f"unknown version {version!r} (ticklake reads v0.1 and v0.2)")
        if (order := u.BYTE_ORDERS.get(head[8:10].rstrip(b"\0"))) is None:
            raise source.damaged(8, f"unknown byte order mark {head[8:10]!r}")
        self.order, self.version = order, version[1:]
        fields = np.frombuffer(head, u.HEADER.newbyteorder(order))[0]
        self._flags = int(fields["flags"])
        self.reading = DecodedSource(
            {"version": self.version, "byte_order": "big" if order == ">" else "little", "flags": self._flags}
        )
        for name in ("payload_offset", "table_size", "footer_size"):
            if fields[name] > min(self._size, symbols.MAX_TABLE_BYTES):
                what = f"the {name.replace('_', ' ')}, {fields[name]:,},"
                cause = f"{what} is larger than the file or the limit of 16 MiB"
                raise source.damaged(field_offset(u.HEADER, name), cause)
        self._start = int(fields["payload_offset"]) or u.PAYLOAD_OFFSET
        if self._start % u.UNIT or self._start < u.HEADER.itemsize:
            raise source.damaged(
                field_offset(u.HEADER, "payload_offset"), f"pages cannot start at {self._start}"
            )
        if self._flags & u.COMPRESSED and self._is_packed(u.PACKED_OFFSET):
            self._start = u.PACKED_OFFSET
        self.names: dict[int, bytes] = {}
        self.is_cut = False
        self._end, self._footer = self._read_tail(int(fields["table_size"]), int(fields["footer_size"]))
        if self._flags & u.STILL_OPEN and not self.reading.partial:
            self.reading.cut_short(self._end, "its writer has not closed it; kept the whole ticks")

    def _read_tail(self, table_size: int, footer_size: int) -> tuple[int, bytes]:
        """Read the names, and return where the pages end, and the footer."""
        start = max(self._size - footer_size - table_size, 0) // u.UNIT * u.UNIT
        tail = read_at(self._stream, start, self._size - start)
        if tail.startswith(symbols.CELLS_MAGIC) and (
            not footer_size or len(tail) == _aligned(table_size) + footer_size
        ):
            self.names = symbols.parse(
                tail[:table_size], lambda at, cause: self._source.damaged(start + at, cause)
            )
            return start, tail[len(tail) - footer_size :]
        if not table_size:
            self.is_cut = self._size % u.UNIT != 0 or self._size < self._start
            if self.is_cut:
                self.reading.cut_short(self._size, "kept the whole ticks")
            return start, b"" if self.is_cut else tail[len(tail) - footer_size :]
        # In a file that was cut, the table starts later than its size says, or is gone.
        found = next(
            (at for at in range(0, len(tail), u.UNIT) if tail.startswith(symbols.CELLS_MAGIC, at)), None
        )
        if found is None and symbols.TAILS_MAGIC in tail:
            raise self._source.damaged(start, "the symbol table does not start with its magic number")
        self.is_cut = found is None
        with suppress(FormatError):
            self.names = {} if found is None else symbols.parse(tail[found:], self._source.damaged)
        lost = "" if self.names else ", but the symbols' names are lost"
        self.reading.cut_short(self._size, f"kept the whole ticks{lost}")
        return self._size if found is None else start + found, b""

    def _is_packed(self, offset: int) -> bool:
        return offset + 10 <= self._size and read_at(self._stream, offset + 4, 6) == u.XZ_MAGIC

    def pages(self) -> Iterator[tuple[int, bytes, bool]]:
        """Each page's offset, its ticks, and whether it was compressed."""
        made = 0
        for offset, length in self._listed() if self._footer else self._walked():
            data = read_at(self._stream, offset, length)
            if is_packed := data[4:10] == u.XZ_MAGIC:
                data = self._unpack(offset, data)
            elif self._flags & u.COMPRESSED and (offset + length) % u.PAGE_BYTES and length != u.PAGE_BYTES:
                if self.is_cut:
                    return
                if b"YZ" in data[-u.UNIT - 2 :]:  # how xz ends: `ute` itself may leave a page uncompressed
                    raise self._source.damaged(offset + 4, "a compressed page does not start as xz does")
            if expands_too_far(offset + length, made := made + len(data)):
                raise self._source.damaged(offset, f"by this page the file {EXPANDS_TOO_FAR}")
            yield offset, data, is_packed

    def _listed(self) -> Iterator[tuple[int, int]]:
        cells = np.frombuffer(
            self._footer, u.FOOTER_CELL.newbyteorder(self.order), len(self._footer) // u.UNIT
        )
        reached = u.HEADER.itemsize
        for place, (offset, length, _) in enumerate(cells.tolist()):
            if offset == length == 0:  # room for a further page
                continue
            if (
                offset < reached
                or offset + length > _aligned(self._end)
                or offset % u.UNIT
                or length > u.MAX_PAGE_BYTES
            ):
                where = self._size - len(self._footer) + place * u.UNIT
                raise self._source.damaged(
                    where, "the footer lists a page that is out of range or over 16 MiB"
                )
            self._check_gap(max(reached, self._start), offset)
            yield offset, length
            reached = offset + length
        self._check_gap(max(reached, self._start), self._end)

    def _check_gap(self, start: int, end: int) -> None:
        start = _aligned(start)
        if start < end and read_at(self._stream, start, min(end - start, u.PAGE_BYTES)).strip(b"\0\xff"):
            self.reading.warnings.append(
                f"byte {start}: the footer leaves out {end - start:,} bytes, which are not read"
            )

    def _walked(self) -> Iterator[tuple[int, int]]:
        offset = self._start
        while offset < self._end:
            length = u.PAGE_BYTES - offset % u.PAGE_BYTES
            if self._is_packed(offset):
                length = _aligned(4 + self._packed_length(offset, read_at(self._stream, offset, 4)))
            elif self._flags & u.COMPRESSED and offset > self._start:
                length = u.PAGE_BYTES
            yield offset, min(length, self._end - offset)
            offset += length

    def _packed_length(self, offset: int, data: bytes) -> int:
        """Big-endian files have it either way round, and only one way is a possible length."""
        length = int.from_bytes(data[:4], "big" if self.order == ">" else "little")
        if length > u.MAX_PAGE_BYTES and self.order == ">":
            length = int.from_bytes(data[:4], "little")
        if length > u.MAX_PAGE_BYTES:
            raise self._source.damaged(offset, f"a page of {length:,} bytes is over the limit of 16 MiB")
        return length

    def _unpack(self, offset: int, data: bytes) -> bytes:
        decoder = lzma.LZMADecompressor(lzma.FORMAT_XZ, _XZ_MEMORY)
        try:
            ticks = decoder.decompress(data[4:], u.MAX_PAGE_BYTES + 1)
        except lzma.LZMAError as error:
            raise self._source.damaged(offset, f"the page's xz data cannot be read: {error}") from None
        if len(ticks) > u.MAX_PAGE_BYTES:
            raise self._source.damaged(offset, "the page expands past the limit of 16 MiB")
        if not decoder.eof and not (self.is_cut and offset + len(data) == self._size):
            raise self._source.damaged(offset, "the page ends inside its xz data")
        if len(decoder.unused_data) >= u.UNIT and decoder.unused_data.strip(b"\0\xff"):
            raise self._source.damaged(offset, "the page is longer than its xz data")
        return ticks
