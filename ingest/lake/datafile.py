"""One Parquet file of the lake: writing it, with its catalog entry, and reading it back."""

import io
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from functools import cache
from typing import IO, Any, BinaryIO, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq
import xxhash

from ingest.common.arrays import to_numpy
from ingest.common.errors import LakeError, StorageError
from ingest.common.scope import MIN_NS
from ingest.common.tables import DICTIONARY, StoredTable
from ingest.common.threads import cpu_count
from ingest.lake import paths
from ingest.lake.entries import FileEntry
from ingest.lake.label import Label
from ingest.lake.log import FORMAT_VERSION
from ingest.storage.location import Location

WHOLE_BYTES = 8 << 20
NS_PER_UNIT = {"ms": 10**6, "us": 10**3, "ns": 1}


class Partition(NamedTuple):
    """Rows that share a file. They sort by time."""

    first_day: int
    folder: str
    table: str
    instrument: str | None
    timeframe: str | None
    basis: str | None


@cache
def parquet_layout(table: StoredTable) -> tuple[pa.Schema, dict[str, Any]]:
    columns = [column for column in table.columns if column.name not in table.path_columns]
    options = {
        "compression": "zstd",
        "compression_level": 1,
        "use_dictionary": [column.name for column in columns if column.encoding == DICTIONARY],
        "column_encoding": {c.name: c.encoding for c in columns if c.encoding != DICTIONARY},
        "write_page_checksum": True,
        "store_schema": False,
        "write_batch_size": 1 << 13,
        "max_rows_per_page": 1 << 17,
    }
    return pa.schema(table.schema.field(column.name) for column in columns), options


class _Sink(io.RawIOBase):
    """Counts and hashes bytes on their way to a file, or to nowhere."""

    def __init__(self) -> None:
        self.file: BinaryIO | None = None
        self.size, self.hash = 0, xxhash.xxh3_64()

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        if self.file is not None:
            self.file.write(data)
        self.hash.update(data)
        self.size += len(data)
        return len(data)


class DataFile:
    """With no root, as in a dry run, only the entry is made."""

    def __init__(
        self, root: Location | None, path: str, table: StoredTable, where: Partition, source_id: str
    ) -> None:
        self._table = table
        self._place = root and root / path
        self._fields: dict[str, Any] = {
            "path": path,
            "source_id": source_id,
            "rows": 0,
            "views": {},
            "in_order": True,
            "format_version": FORMAT_VERSION,
            **{name: getattr(where, name) for name in ("table", "instrument", "timeframe", "basis")},
        }
        self._spans = {"ns": "ts", "day": "date", "seq": "seq"}
        if "ts_recv" in table.names:
            self._spans["recv_ns"] = "ts_recv"
        self._sink = _Sink()
        self._schema, self._options = parquet_layout(table)
        self._buffer: Any = None
        self._writer: Any = None

    @property
    def entry(self) -> FileEntry:
        fields = {f"{end}_recv_ns": self._fields[f"{end}_ns"] for end in ("first", "last")} | self._fields
        return FileEntry(**fields, bytes=self._sink.size, checksum=self._sink.hash.hexdigest())

    def write(self, batches: list[pa.RecordBatch]) -> None:
        """Add one row group. The first makes the file."""
        if self._place is None:
            return
        with self._place.guard():
            if self._writer is None:
                self._sink.file = self._place.create()
                # Parquet is written in many small pieces, and each call into Python has to wait for the GIL.
                self._buffer = pa.BufferedOutputStream(pa.PythonFile(self._sink, "w"), 1 << 20)
                self._writer = pq.ParquetWriter(self._buffer, self._schema, **self._options)
            rows = pa.Table.from_batches(batches).select(self._schema.names)
            self._writer.write_table(rows, row_group_size=rows.num_rows)

    def measure(self, batches: list[pa.RecordBatch]) -> None:
        """Count rows into the entry. Any thread may be writing meanwhile."""
        for batch in batches:
            self._measure(batch)

    def _measure(self, batch: pa.RecordBatch) -> None:
        fields = self._fields
        fields["rows"] += batch.num_rows
        for view, count in self._table.views.items():
            if rows := count(batch):
                fields["views"][view] = fields["views"].get(view, 0) + rows
        for name, column in self._spans.items():
            array = batch.column(column)
            if array.null_count:  # a row with no ts_recv counts as received when it happened
                is_absent = array.null_count == len(array)
                array = batch.column("ts") if is_absent else array.fill_null(batch.column("ts"))
            values, scale = to_numpy(array), NS_PER_UNIT[getattr(array.type, "unit", "ns")]
            is_sorted = column == "seq" or (column == "date" and not self._table.is_bars)
            if column == "ts" and fields["in_order"]:
                follows = int(values[0]) * scale >= fields.get("last_ns", MIN_NS)
                is_sorted = fields["in_order"] = follows and bool((values[1:] >= values[:-1]).all())
            first, last = (values[0], values[-1]) if is_sorted else (values.min(), values.max())
            first, last = int(first) * scale, int(last) * scale
            fields[f"first_{name}"] = min(first, fields.get(f"first_{name}", first))
            fields[f"last_{name}"] = max(last, fields.get(f"last_{name}", last))

    def close(self, label: Label | None) -> None:
        if self._place and self._sink.file:
            with self._place.guard():
                if label:
                    self._writer.add_key_value_metadata(label.encode())
                self._writer.close()
                self._buffer.close()
            self._place.finish(self._sink.file)
        self._sink.file = self._writer = self._buffer = None

    def abandon(self) -> None:
        """Let go of a file that was not closed. The transaction deletes what there is of it."""
        file, self._sink.file = self._sink.file, None
        for part in filter(None, (self._writer, self._buffer, file)):
            with suppress(Exception):
                part.close()


class DamagedFileError(LakeError):
    def __init__(self, place: Location, cause: str) -> None:
        super().__init__(f"{place} is damaged: {cause}. Run `ticklake check`.")


@contextmanager
def opened(root: Location, path: str) -> Iterator[pq.ParquetFile]:
    """A damaged footer makes PyArrow raise almost anything, there and in whatever uses the rows."""
    place = root / path
    try:
        with place.open() as stream:
            yield pq.ParquetFile(stream, page_checksum_verification=True)
    except FileNotFoundError:
        raise gone(path) from None
    except (OSError, pa.ArrowException, LookupError, ValueError, TypeError, OverflowError) as error:
        if getattr(error, "errno", None):
            raise StorageError(f"{place}: {place.cause(error)}") from error
        raise DamagedFileError(place, place.cause(error)) from error


def checksum(place: Location, keep_at: Location | None = None) -> str:
    digest = xxhash.xxh3_64()
    with keep_at.create() if keep_at else nullcontext() as copy:
        for block in place.blocks():
            digest.update(block)
            if copy:
                copy.write(block)
    return digest.hexdigest()


@contextmanager
def verified(root: Location, path: str, expected: str, size: int) -> Iterator[pq.ParquetFile]:
    """Even if it has been retired meanwhile. A small or remote file is fetched only once."""
    if size > WHOLE_BYTES and root.is_local:
        with opened(root, located(root, [(path, expected)])[path]) as file:
            yield file
        return
    with nullcontext() if size <= WHOLE_BYTES else tempfile.TemporaryFile(prefix="ticklake-") as copy:
        yield pq.ParquetFile(_fetched(root, path, expected, copy), pre_buffer=False)


def _fetched(root: Location, path: str, expected: str, copy: IO[bytes] | None) -> Any:
    digest = xxhash.xxh3_64()
    for at in (path, paths.shelved(path, "retired")):
        with suppress(FileNotFoundError):
            for data in (root / at).blocks() if copy else [(root / at).read()]:
                digest.update(data)
                if copy:
                    copy.write(data)
            if digest.hexdigest() != expected:
                raise DamagedFileError(root / at, "it fails its checksum")
            return copy or pa.BufferReader(data)
    raise gone(path)


def faults(root: Location, files: Sequence[tuple[str, str]]) -> dict[str, str]:
    """Which of some (path, checksum) pairs are "missing" or "damaged"."""

    def fault(file: tuple[str, str]) -> str | None:
        try:
            return None if checksum(root / file[0]) == file[1] else "damaged"
        except FileNotFoundError:
            return "missing"

    with ThreadPoolExecutor(cpu_count() if root.is_local else 16) as pool:
        found = zip(files, (map if len(files) < 2 else pool.map)(fault, files), strict=True)
        return {path: kind for (path, _), kind in found if kind}


def verify(root: Location, files: Sequence[tuple[str, str]]) -> None:
    for path, kind in faults(root, files).items():
        raise gone(path) if kind == "missing" else DamagedFileError(root / path, "it fails its checksum")


def located(root: Location, files: Sequence[tuple[str, str]]) -> dict[str, str]:
    """Verify some files, and say where each is: it may have been retired since it was listed."""
    found, now = faults(root, files), {path: path for path, _ in files}
    for path, expected in files:
        if path in found:
            is_retired = found[path] == "missing" and (root / paths.shelved(path, "retired")).info()
            now[path] = paths.shelved(path, "retired") if is_retired else path
            verify(root, [(now[path], expected)])
    return now


def checksums(files: Sequence[FileEntry]) -> list[tuple[str, str]]:
    return [(file.path, file.checksum) for file in files]


class GoneError(LakeError):
    pass


def gone(path: str) -> LakeError:
    return GoneError(
        f"{path} is gone. If its source was replaced or removed just now, try again; if not, "
        "`ticklake check` says more, and `ticklake repair` makes the other files readable."
    )
