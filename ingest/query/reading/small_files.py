"""Decode small data files whole, and remember them for as long as their Lake is kept."""

import os
from collections.abc import Sequence
from contextlib import suppress

import pyarrow as pa
import pyarrow.parquet as pq

from ingest.lake.catalog.entries import FileEntry
from ingest.lake.files.decoded_files import DecodedFile
from ingest.lake.files.file_reader import read_verified
from ingest.lake.files.verification import map_files, possible_paths
from ingest.lake.handle import LakeHandle
from ingest.query.reading.runs import PlannedFile

SMALL_FILE_BYTES = 512 << 10
SMALL_FILE_ROWS = 1 << 16
SMALL_REQUEST_ROWS = 1 << 21
"""A request for more would push its own first files out, and all that was remembered before."""
_FILES_WORTH_THREADS = 16


def entry_of(file: PlannedFile) -> FileEntry:
    segment = file.first
    return FileEntry(segment.path, segment.file_bytes, segment.checksum, segment.file_rows)


def is_small(file: PlannedFile) -> bool:
    return file.first.file_bytes <= SMALL_FILE_BYTES and file.first.file_rows <= SMALL_FILE_ROWS


def read_small_files(
    lake: LakeHandle, files: Sequence[PlannedFile], columns: list[str], remembers: bool
) -> list[pa.RecordBatch]:
    """Return some stored columns of all the rows of each file, which has passed its checksum.

    The batches may be the remembered ones, so they must be copied before a user gets them.
    """
    memory = lake.cache.decoded_files
    is_local = lake.root.is_local
    # A fingerprint is taken before its file is read, so that a change in between is noticed the next time.
    fingerprints = [_fingerprint(lake.root.path, file) if is_local else None for file in files]
    remembered = [
        memory.get(file.first.path, file.first.checksum, fingerprint) if remembers else None
        for file, fingerprint in zip(files, fingerprints, strict=True)
    ]

    def complete(place: int) -> DecodedFile:
        entry = entry_of(files[place])
        decoded = remembered[place]
        if decoded is None:
            decoded = DecodedFile(entry.checksum, fingerprints[place], read_verified(lake.root, entry), {})
        lacking = [name for name in columns if name not in decoded.columns]
        decoded = decoded._replace(columns=decoded.columns | _decode(decoded.content, lacking))
        if remembers:
            memory.put(entry.path, decoded)
        return decoded

    wanted = set(columns)
    ready = {place: file for place, file in enumerate(remembered) if file and wanted <= file.columns.keys()}
    unready = [place for place in range(len(files)) if place not in ready]
    if is_local and (len(unready) < _FILES_WORTH_THREADS or lake.resources.threads == 1):
        completed = list(map(complete, unready))
    else:
        completed = map_files(lake.root, complete, unready)
    ready.update(zip(unready, completed, strict=True))
    return [
        pa.RecordBatch.from_arrays([ready[place].columns[name] for name in columns], columns)
        for place in range(len(files))
    ]


def _fingerprint(root_path: str, file: PlannedFile) -> tuple[int, int] | None:
    for path in possible_paths(file.first.path):
        with suppress(OSError):  # Reading the file then says what is wrong.
            status = os.stat(f"{root_path}/{path}")
            return status.st_size, status.st_mtime_ns
    return None


def _decode(content: bytes, columns: list[str]) -> dict[str, pa.Array]:
    rows = pq.ParquetFile(pa.BufferReader(content), pre_buffer=False).read(columns, use_threads=False)
    return {
        name: column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
        for name, column in zip(rows.schema.names, rows.columns, strict=True)
    }
