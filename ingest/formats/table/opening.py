"""Open a source as a sheet: text or Parquet, gzipped or not."""

import io
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from itertools import chain
from typing import IO, BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from ingest.common.arrays import arange, to_arrow
from ingest.common.errors import FormatError
from ingest.common.threads import prefetch
from ingest.formats.base import BATCH_ROWS, DecodedSource, Source
from ingest.formats.inputs import ZipArchive
from ingest.formats.table.cells import plain
from ingest.formats.table.delimited import open_text
from ingest.formats.table.lines import BLOCK_BYTES, lines_of
from ingest.formats.table.sheet import LINE, Blocks, Sheet
from ingest.formats.unpacking import Unpacker

PARQUET = b"PAR1"
_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@contextmanager
def opened(source: Source, stream: BinaryIO, reading: DecodedSource) -> Iterator[Sheet]:
    unpacker, settings = Unpacker(source, stream), source.settings
    head = unpacker.take(len(PARQUET))
    pieces = chain([head], _rest(unpacker))
    with ExitStack() as stack:
        if head in _SPREADSHEETS:
            raise FormatError(f"{source.name}: it is a spreadsheet or an archive, not text; save it as CSV")
        if head == PARQUET:
            file: IO[bytes] | _Seekable = _Seekable(stream, source.file.size)
            if unpacker.is_gzipped or isinstance(
                source.file.tree, ZipArchive
            ):  # Parquet is read from its end
                file = stack.enter_context(tempfile.TemporaryFile(prefix="ticklake-"))
                file.writelines(pieces)
            sheet = _open_parquet(source.name, file, settings["columns"], reading)
        elif ".parquet" in source.file.name.lower():
            raise source.damaged(0, f"not a Parquet file: it starts with {repr(head)[1:]}")
        else:
            lines = lines_of(source.name, pieces, settings["codepage"])
            sheet = open_text(
                source.name, lines, settings["columns"], reading, lambda: unpacker.inflater.is_cut
            )
        if "folder" in settings:
            sheet.instrument = sheet.instrument or settings["folder"][1]
        if source.file.size > BLOCK_BYTES:
            sheet.blocks = prefetch(sheet.blocks)
        with closing(sheet.blocks):
            yield sheet
    reading.unpacked_digest = unpacker.digest


def _rest(unpacker: Unpacker) -> Iterable[bytes]:
    yield unpacker.data
    while unpacker.refill(len(unpacker.data)):
        yield unpacker.data


class _Seekable(io.RawIOBase):
    """A whole file object, from a stream that only seeks from its start."""

    def __init__(self, stream: BinaryIO, size: int) -> None:
        self._stream, self._size = stream, size

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._stream.tell()

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._stream.seek(offset + (0, self.tell(), self._size)[whence])
        return self.tell()

    def read(self, size: int = -1) -> bytes:
        return self._stream.read(self._size if size < 0 else size)


@contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        if getattr(error, "errno", None):  # the file system's, and not Arrow's
            raise
        raise FormatError(f"{name}: the Parquet file is damaged or cut short: {error}") from None


def _open_parquet(name: str, file: object, columns: Sequence[str] | None, reading: DecodedSource) -> Sheet:
    with _explained(name):
        parquet = pq.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False, page_checksum_verification=True)
        names = parquet.schema_arrow.names
    if columns and len(columns) != len(names):
        raise FormatError(f"{name}: it has {len(names)} columns, and --columns names {len(columns)}")
    reading.header["columns"] = names

    def blocks() -> Blocks:
        row = 1
        with _explained(name):
            for batch in parquet.iter_batches(BATCH_ROWS, use_threads=False):
                cells = [*map(plain, batch.columns), to_arrow(arange(row, len(batch)), pa.int64())]
                row += len(batch)
                if len(batch):
                    yield pa.RecordBatch.from_arrays(cells, [*map(str, range(len(names))), LINE])

    return Sheet(name, list(columns or names), blocks(), is_stated=bool(columns), row_word="row")
