"""The three ways in which a view's SQL can reach the lake's files and its catalog."""

import json
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import pyarrow as pa

from ingest.lake.catalog.entry_tables import files_holding
from ingest.lake.handle import LakeVersion
from ingest.query.engine import lake_files
from ingest.query.engine.file_checks import FileChecks
from ingest.query.engine.lake_files import LakeFiles
from ingest.query.engine.source_ids import SourceLookup
from ingest.query.sql_text import identifier, literal
from ingest.query.views.sql_types import sql_type
from ingest.storage.location import Location


class FileList(NamedTuple):
    sql: str
    """The first argument of read_parquet()."""
    has_key_above: bool = False
    """Whether a folder above the lake is named like `key=value`, which DuckDB would take for a column."""


class LocalCopies(NamedTuple):
    """A local folder that has some files of a remote lake, under the same paths."""

    folder: Location
    paths: frozenset[str]


class Access(Protocol):
    def list_files(self, version: LakeVersion, segments: pa.Table) -> FileList:
        """Return what reads the files of some segments."""

    def lend(self, rows: pa.Table) -> str:
        """Return a SELECT of a table that is in memory."""

    def look_up_sources(self, segments: pa.Table) -> SourceLookup | None:
        """Return what finds the sources of merged files' rows, or None if plain SQL must do that."""


@dataclass(frozen=True)
class PlainClientAccess:
    """For a DuckDB client that has no ticklake. Everything is spelled out."""

    checks: FileChecks

    def list_files(self, version: LakeVersion, segments: pa.Table) -> FileList:
        return _paths_below(version.root, self.checks.present_paths(version, files_holding(segments)))

    def lend(self, rows: pa.Table) -> str:
        records = literal(json.dumps(rows.to_pylist(maps_as_pydicts="strict")))
        fields = ", ".join(f"{identifier(field.name)} {sql_type(field.type)}" for field in rows.schema)
        return f"SELECT unnest({records}::JSON::STRUCT({fields})[], max_depth := 2)"

    def look_up_sources(self, segments: pa.Table) -> None:
        return None


@dataclass(frozen=True)
class QueryAccess:
    """For a query that runs at once. Its files are verified first, and DuckDB reads local ones by itself."""

    checks: FileChecks
    verifies: bool
    lend: Callable[[pa.Table], str]
    look_up_sources: Callable[[pa.Table], SourceLookup]
    copies: LocalCopies | None = None

    def list_files(self, version: LakeVersion, segments: pa.Table) -> FileList:
        files = files_holding(segments)
        if self.verifies:
            self.checks.verify(files)
        if self.copies and all(file.path in self.copies.paths for file in files):
            return _paths_below(self.copies.folder, [file.path for file in files])
        if version.root.is_local:
            return _paths_below(version.root, self.checks.present_paths(version, files))
        return FileList(_list_of([lake_files.url(lake_files.file_name(file)) for file in files]))


@dataclass(frozen=True)
class LastingAccess:
    """For a connection that is kept. A file is found, and verified, only when a query opens it."""

    files: LakeFiles
    verifies: bool
    lend: Callable[[pa.Table], str]
    look_up_sources: Callable[[pa.Table], SourceLookup]

    def list_files(self, version: LakeVersion, segments: pa.Table) -> FileList:
        verifies = self.verifies  # The connection keeps the lister, which must not keep the connection.

        def list_names(count: int | None) -> list[str]:
            return [lake_files.file_name(file, verifies) for file in files_holding(segments.slice(0, count))]

        return FileList(literal(self.files.add_list(list_names)))


def _paths_below(root: Location, paths: Sequence[str]) -> FileList:
    folder = root.path if root.is_local else root.fs.unstrip_protocol(root.path)
    folder = re.sub(r"[*?\[]", r"[\g<0>]", folder.rstrip("/"))  # DuckDB takes each path for a glob.
    return FileList(_list_of([f"{folder}/{path}" for path in paths]), has_key_above="=" in folder)


def _list_of(urls: Sequence[str]) -> str:
    return "[\n" + ",\n".join(map(literal, urls)) + "]"
