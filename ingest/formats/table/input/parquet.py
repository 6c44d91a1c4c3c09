"""Open a Parquet file as a raw table."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import IO, BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from ingest.common.errors import FormatError
from ingest.formats.base import BATCH_ROWS, DecodedSource
from ingest.formats.table.input.raw_table import Blocks, RawTable, blocks_from_batches, check_width

PARQUET_MAGIC = b"PAR1"


class SeekableFile(io.RawIOBase):
    """The whole file object that Arrow needs, made from a stream that only seeks from its start."""

    def __init__(self, stream: BinaryIO, size: int) -> None:
        self._stream = stream
        self._size = size

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._stream.tell()

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self.tell(), io.SEEK_END: self._size}
        self._stream.seek(origins[whence] + offset)
        return self.tell()

    def read(self, size: int = -1) -> bytes:
        return self._stream.read(self._size if size < 0 else size)


def open_parquet(
    name: str, file: IO[bytes] | SeekableFile, stated_columns: Sequence[str] | None, decoded: DecodedSource
) -> RawTable:
    """Read the footer now, and the rows as blocks are asked for. `stated_columns` are from --columns."""
    with _reporting_damage(name):
        parquet = pq.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False, page_checksum_verification=True)
        column_names = parquet.schema_arrow.names
    check_width(name, len(column_names))
    if stated_columns and len(stated_columns) != len(column_names):
        raise FormatError(
            f"{name}: it has {len(column_names)} columns, and --columns names {len(stated_columns)}"
        )
    decoded.header["columns"] = column_names

    def blocks() -> Blocks:
        with _reporting_damage(name):
            batches = parquet.iter_batches(BATCH_ROWS, use_threads=False)
            yield from blocks_from_batches(batch for batch in batches if len(batch))

    return RawTable(
        name,
        list(stated_columns or column_names),
        blocks(),
        has_view_names=bool(stated_columns),
        row_word="row",
    )


@contextmanager
def _reporting_damage(name: str) -> Iterator[None]:
    """Turn Arrow's complaints about the file into a FormatError."""
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        # Arrow raises OSError for damage too, but only the file system's has an errno.
        if getattr(error, "errno", None):
            raise
        raise FormatError(f"{name}: the Parquet file is damaged or cut short: {error}") from None
