"""A QSH file's bytes, a block at a time, whether or not it is gzipped."""

from collections.abc import Iterator
from typing import BinaryIO

from isal import isal_zlib

from ingest.common.errors import FormatError
from ingest.formats.base import Source
from ingest.formats.inputs import EXPANDS_TOO_FAR, expands_too_far
from ingest.formats.qsh.header import MAGIC

GZIP = b"\x1f\x8b"
BLOCK_BYTES = 1 << 18
_GZIP_WINDOW = 31
_IsalError: type[Exception] = isal_zlib.error  # type: ignore[assignment]


def recognise(head: bytes) -> bool:
    if head.startswith(GZIP):
        try:
            head = isal_zlib.decompressobj(_GZIP_WINDOW).decompress(head, len(MAGIC))
        except _IsalError:
            return False
    return head.startswith(MAGIC)


class Unpacker:
    def __init__(self, source: Source, stream: BinaryIO) -> None:
        self._source, self._stream = source, stream
        self.is_gzipped = False
        self.is_cut = False
        """Whether the gzip stream ended early."""
        self.data = b""
        """What has been unpacked and not used up."""
        self.offset = 0
        """Of `data`, in the unpacked file."""
        self._blocks = self._unpack()

    def damaged(self, offset: int, cause: str) -> FormatError:
        return self._source.damaged(offset, cause + " (the offset is in the unzipped data)" * self.is_gzipped)

    def refill(self, used: int) -> bool:
        """Drop the bytes that were used and add a block. False at the end."""
        block = next(self._blocks, b"")
        self.data, self.offset = self.data[used:] + block, self.offset + used
        return bool(block)

    def take(self, size: int) -> bytes:
        while len(self.data) < size and self.refill(0):
            pass
        taken, self.data = self.data[:size], self.data[size:]
        self.offset += len(taken)
        return taken

    def _unpack(self) -> Iterator[bytes]:
        self._stream.seek(0)
        packed = self._stream.read(len(GZIP))
        self.is_gzipped = packed == GZIP
        if self.is_gzipped:
            yield from filter(None, self._inflate(packed))
        else:
            yield packed
            yield from iter(lambda: self._stream.read(BLOCK_BYTES), b"")

    def _inflate(self, packed: bytes) -> Iterator[bytes]:
        read, made = len(packed), 0
        while packed:  # gzip members may follow one another
            member = isal_zlib.decompressobj(_GZIP_WINDOW)
            while not member.eof:
                try:
                    block = member.decompress(packed, 4 * BLOCK_BYTES)
                except _IsalError as error:
                    if "checksum" in str(error):
                        raise self._source.damaged(
                            read, "the data before here fails its gzip checksum"
                        ) from None
                    raise self._source.damaged(
                        read - len(packed), "the gzip stream is corrupt after here"
                    ) from None
                if expands_too_far(read, made := made + len(block)):
                    raise self._source.damaged(read, f"the gzip stream {EXPANDS_TOO_FAR}")
                yield block
                packed = member.unused_data if member.eof else member.unconsumed_tail
                if not packed and not member.eof:
                    read += len(packed := self._stream.read(BLOCK_BYTES))
                    if not packed and not block:
                        self.is_cut = True
                        return
            while not (packed := packed.lstrip(b"\0")) and (packed := self._stream.read(BLOCK_BYTES)):
                read += len(packed)  # gzip allows zeros after a member
            if not packed.startswith(GZIP[: len(packed)]):
                raise self._source.damaged(read - len(packed), "other bytes follow the gzip stream")
