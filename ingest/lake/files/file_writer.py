"""Write one Parquet file of the lake."""

import io
from contextlib import suppress
from functools import cache
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq
import xxhash

from ingest.common.tables import DICTIONARY, StoredTable
from ingest.lake.catalog.entries import FileEntry
from ingest.lake.files.footer import FooterMetadata
from ingest.lake.files.partitioning import file_schema
from ingest.storage.location import Location

_BUFFER_BYTES = 1 << 20


@cache
def parquet_options(table: StoredTable) -> dict[str, Any]:
    columns = [column for column in table.columns if column.name not in table.path_columns]
    return {
        "compression": "zstd",
        "compression_level": 1,
        "use_dictionary": [column.name for column in columns if column.encoding == DICTIONARY],
        "column_encoding": {
            column.name: column.encoding for column in columns if column.encoding != DICTIONARY
        },
        "write_page_checksum": True,
        "store_schema": False,
        "write_batch_size": 1 << 13,
        "max_rows_per_page": 1 << 17,
    }


class _HashingSink(io.RawIOBase):
    """Counts and hashes bytes on their way to a file."""

    def __init__(self) -> None:
        self.file: BinaryIO | None = None
        self.size = 0
        self.hash = xxhash.xxh3_64()

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        if self.file is not None:
            self.file.write(data)
        self.hash.update(data)
        self.size += len(data)
        return len(data)


class DataFileWriter:
    """With no root, as in a dry run, it writes nothing and only counts the rows."""

    def __init__(self, root: Location | None, path: str, table: StoredTable) -> None:
        self._path = path
        self._location = None if root is None else root / path
        self._table = table
        self._rows = 0
        self._sink = _HashingSink()
        self._buffer: Any = None
        self._parquet: Any = None

    @property
    def entry(self) -> FileEntry:
        """The file's entry, once it is closed."""
        return FileEntry(self._path, self._sink.size, self._sink.hash.hexdigest(), self._rows)

    def write_row_group(self, batches: list[pa.RecordBatch]) -> None:
        """Write rows that have at least the file's columns. The first call makes the file."""
        self._rows += sum(map(len, batches))
        if self._location is None:
            return
        rows = pa.Table.from_batches(batches).select(file_schema(self._table).names)
        with self._location.guard():
            if self._parquet is None:
                self._sink.file = self._location.create()
                # Parquet is written in many small pieces, and each call into Python has to wait for the GIL.
                self._buffer = pa.BufferedOutputStream(pa.PythonFile(self._sink, "w"), _BUFFER_BYTES)
                self._parquet = pq.ParquetWriter(self._buffer, rows.schema, **parquet_options(self._table))
            self._parquet.write_table(rows, row_group_size=rows.num_rows)

    def close(self, footer: FooterMetadata) -> None:
        """Finish the file, and make its bytes outlast a power cut."""
        if self._location is not None and self._sink.file is not None:
            with self._location.guard():
                self._parquet.add_key_value_metadata(footer.encode())
                self._parquet.close()
                self._buffer.close()
            self._location.finish(self._sink.file)
        self._sink.file = self._parquet = self._buffer = None

    def abandon(self) -> None:
        """Let go of a file that was not closed. The transaction deletes what there is of it."""
        file = self._sink.file
        self._sink.file = None
        for part in filter(None, (self._parquet, self._buffer, file)):
            with suppress(Exception):
                part.close()
