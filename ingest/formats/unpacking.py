"""A file's bytes, a block at a time, whether or not it is gzipped."""

from typing import BinaryIO

from ingest.common.errors import FormatError
from ingest.formats.base import Source
from ingest.formats.gzipped import BLOCK_BYTES, Inflater, is_gzipped


class Unpacker:
    def __init__(self, source: Source, stream: BinaryIO) -> None:
        self._source, self.is_gzipped = source, is_gzipped(stream)
        self.inflater = Inflater(source, stream)
        self.data = b""
        """What has been unpacked and not used up."""
        self.offset = 0
        """Of `data`, in the unpacked file."""
        self._blocks = iter(self.inflater) if self.is_gzipped else iter(lambda: stream.read(BLOCK_BYTES), b"")

    @property
    def digest(self) -> str | None:
        """Of the bytes inside, once a gzipped file has been read to its end."""
        return self.inflater.digest if self.is_gzipped else None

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
