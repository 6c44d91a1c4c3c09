"""Read a file's bytes a block at a time, whether or not it is gzipped."""

from collections.abc import Iterator
from typing import BinaryIO

from ingest.common.errors import FormatError
from ingest.formats.base import Source
from ingest.formats.gzipped import BLOCK_BYTES, Inflater, is_gzipped


class Unpacker:
    """A window on a file's bytes, with any gzip undone, that moves from the start to the end."""

    def __init__(self, source: Source, stream: BinaryIO) -> None:
        self._source = source
        self.is_gzipped = is_gzipped(stream)
        self.inflater = Inflater(source, stream)
        self._blocks = iter(self.inflater) if self.is_gzipped else _plain_blocks(stream)
        self.data = b""
        """The window, which is the bytes that have been unpacked and not used up."""
        self.offset = 0
        """Where `data` starts in the unpacked file."""

    @property
    def digest(self) -> str | None:
        """The digest of the bytes inside a gzipped file, once it has been read to its end."""
        return self.inflater.digest if self.is_gzipped else None

    def damaged(self, offset: int, cause: str) -> FormatError:
        """Return the error for damage at an offset in the unpacked file."""
        if self.is_gzipped:
            cause += " (the offset is in the unzipped data)"
        return self._source.damaged(offset, cause)

    def refill(self, used: int) -> bool:
        """Drop the first `used` bytes of `data` and append a block. Return False at the end of the file."""
        block = next(self._blocks, b"")
        self.data = self.data[used:] + block
        self.offset += used
        return bool(block)

    def take(self, size: int) -> bytes:
        """Use up and return the next `size` bytes, or fewer at the end of the file."""
        while len(self.data) < size:
            if not self.refill(0):
                break
        taken = self.data[:size]
        self.data = self.data[size:]
        self.offset += len(taken)
        return taken


def _plain_blocks(stream: BinaryIO) -> Iterator[bytes]:
    return iter(lambda: stream.read(BLOCK_BYTES), b"")
