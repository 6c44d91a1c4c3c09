"""What the catalog records of each source and each data file. docs/lake.md explains the fields."""

from collections.abc import Iterable
from dataclasses import dataclass

import pyarrow as pa

COPY = "copy"
"""The status of a path that is remembered only so that it need not be read again."""


@dataclass(frozen=True, kw_only=True)
class SourceEntry:
    source_id: str
    uri: str
    key: str
    format: str
    status: str
    rows: int
    bytes: int
    first_ns: int | None
    last_ns: int | None
    instruments: list[str]
    warnings: list[str]
    header: str
    settings: str
    stamp: str | None
    digest: str
    fingerprint: str
    content: str
    ingested_ns: int


@dataclass(kw_only=True)
class FileEntry:
    path: str
    source_id: str
    table: str
    instrument: str | None
    timeframe: str | None
    basis: str | None
    rows: int
    bytes: int
    checksum: str
    first_day: int
    last_day: int
    first_ns: int
    last_ns: int
    first_recv_ns: int
    last_recv_ns: int
    first_seq: int
    last_seq: int
    views: dict[str, int]


_ARROW_TYPES = {
    str: pa.string(),
    str | None: pa.string(),
    int: pa.int64(),
    int | None: pa.int64(),
    list[str]: pa.list_(pa.string()),
    dict[str, int]: pa.map_(pa.string(), pa.int64()),
}


def to_table(kind: type[SourceEntry | FileEntry], entries: Iterable[SourceEntry | FileEntry]) -> pa.Table:
    schema = pa.schema((name, _ARROW_TYPES[hint]) for name, hint in kind.__annotations__.items())
    return pa.Table.from_pylist([vars(entry) for entry in entries], schema)


def file_entries(table: pa.Table) -> list[FileEntry]:
    return [FileEntry(**row | {"views": dict(row["views"])}) for row in table.to_pylist()]
