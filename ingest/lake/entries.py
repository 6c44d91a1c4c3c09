"""What the catalog records of each source and each data file. docs/lake.md explains the fields.

A field with a default is one that format version 1 did not have.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import pyarrow as pa

from ingest.common.tables import StoredTable

NOT_COMMITTED = -1
"""The `since` of an entry whose files are new. The commit fills in its own number."""


@dataclass(frozen=True, kw_only=True)
class Place:
    """Where a source's file is, and what was there when it was last read."""

    uri: str
    stamp: str | None
    mount: str | None
    plain_digest: str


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
    ingested_ns: int
    unpacked_digest: str | None = None
    revision: int = 1
    mount: str | None = None
    copies: list[Place] = field(default_factory=list)
    hides: bool = False
    arrived_ns: int = 0
    since: int = 0

    def but(self, **changes: Any) -> "SourceEntry":
        """As `dataclasses.replace`, which takes long enough to show in a folder of small files."""
        if unknown := changes.keys() - vars(self).keys():
            raise TypeError(f"a source has no {unknown}")
        vars(changed := object.__new__(SourceEntry)).update(vars(self), **changes)
        return changed

    @property
    def plain_digest(self) -> str:
        """The same however the bytes are packed."""
        return self.unpacked_digest or self.digest

    @property
    def home(self) -> Place:
        return Place(uri=self.uri, stamp=self.stamp, mount=self.mount, plain_digest=self.plain_digest)

    @property
    def name(self) -> str:
        return f"{self.uri} ({self.key})" if self.key else self.uri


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
    format_version: int = 1
    in_order: bool = False


def totals(files: Iterable[FileEntry], tables: Mapping[str, StoredTable]) -> dict[str, Any]:
    """The fields of a source's entry that follow from its files."""
    recorded = [file for file in files if not tables[file.table].derived]
    return {
        "rows": sum(file.rows for file in recorded),
        "first_ns": min((file.first_ns for file in recorded), default=None),
        "last_ns": max((file.last_ns for file in recorded), default=None),
        "instruments": sorted({file.instrument for file in recorded if file.instrument is not None}),
    }


_ARROW_TYPES = {
    bool: pa.bool_(),
    str: pa.string(),
    str | None: pa.string(),
    int: pa.int64(),
    int | None: pa.int64(),
    list[str]: pa.list_(pa.string()),
    list[Place]: pa.list_(pa.struct([(own.name, pa.string()) for own in fields(Place)])),
    dict[str, int]: pa.map_(pa.string(), pa.int64()),
}
Kind = type[SourceEntry | FileEntry]


_SCHEMAS = {
    kind: pa.schema((name, _ARROW_TYPES[hint]) for name, hint in kind.__annotations__.items())
    for kind in (SourceEntry, FileEntry)
}


def to_table(kind: Kind, entries: Iterable[SourceEntry | FileEntry]) -> pa.Table:
    rows = [vars(entry) for entry in entries]
    rows = [row | {"copies": list(map(vars, row["copies"]))} if row.get("copies") else row for row in rows]
    return pa.Table.from_pylist(rows, _SCHEMAS[kind])


def conformed(kind: Kind, table: pa.Table) -> pa.Table:
    """A table of any format version, with today's columns."""
    schema = _SCHEMAS[kind]

    def column(own: pa.Field) -> Any:
        if own.name in table.column_names:
            return table[own.name]
        return pa.repeat(pa.scalar(getattr(kind, own.name, []), own.type), table.num_rows)

    return pa.Table.from_arrays(list(map(column, schema)), schema=schema)


def source_entry(row: Mapping[str, Any]) -> SourceEntry:
    known = {name: row[name] for name in row.keys() & SourceEntry.__annotations__.keys()}
    known["copies"] = [Place(**copy) for copy in row.get("copies", ())]
    return SourceEntry(**known)


def file_entries(table: pa.Table) -> list[FileEntry]:
    rows = table.select(_SCHEMAS[FileEntry].names).to_pylist()
    return [FileEntry(**row | {"views": dict(row["views"])}) for row in rows]
