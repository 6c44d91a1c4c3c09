"""Verify the files that a query reads, and find those that have been retired."""

from collections.abc import Iterable, Mapping
from contextlib import suppress

import pyarrow as pa

from ingest.lake.catalog.entries import FileEntry
from ingest.lake.catalog.entry_tables import files_holding
from ingest.lake.errors import MissingFileError
from ingest.lake.files import verification
from ingest.lake.handle import LakeHandle, LakeVersion


class FileChecks:
    """Serves one query. By default it verifies a small query's local files, once for each lake."""

    def __init__(self, lake: LakeHandle, always: bool) -> None:
        """With `always`, every file is verified for this query, whatever the lake's rule and cache say."""
        self._lake = lake
        self.is_required = always
        self._verified = set[str]() if always else lake.cache.verified_files
        self._present_paths: dict[str, str] = {}

    def is_wanted(self, segments: pa.Table, others: Iterable[pa.Table]) -> bool:
        """Tell whether to verify the files of some segments, given all the others that the query reads."""
        if self.is_required or self._lake.verify is not None:
            return self.is_required or bool(self._lake.verify)
        if not self._lake.root.is_local:
            return False
        tables = [segments, *others]
        if any(table["bytes"].to_numpy().sum() >= verification.QUICK_VERIFY_BYTES for table in tables):
            return False
        if sum(table["file_bytes"].to_numpy().sum() for table in tables) < verification.QUICK_VERIFY_BYTES:
            return True
        files = {file for table in tables for file in files_holding(table)}
        return sum(file.bytes for file in files) < verification.QUICK_VERIFY_BYTES

    def verify(self, version: LakeVersion, segments: pa.Table, others: Iterable[pa.Table]) -> pa.Table:
        """Verify the files of some segments if that is wanted, and return them with their present paths."""
        if self.is_wanted(segments, others):
            unverified = [file for file in files_holding(segments) if file.path not in self._verified]
            verification.map_entries(version.root, self._verify_file, unverified)
        return self.locate(version, segments) if version.root.is_local else segments

    def _verify_file(self, file: FileEntry) -> None:
        # A missing file is left to fail when it is read, since DuckDB may find that it need not be.
        with suppress(*(() if self.is_required else (MissingFileError,))):
            present_path = verification.verify(self._lake.root, file)
            self._verified.add(file.path)
            if present_path != file.path:
                self._present_paths[file.path] = present_path

    def locate(self, version: LakeVersion, segments: pa.Table) -> pa.Table:
        """Return segments with the paths that their files have now."""
        retired = version.snapshot.retired_paths
        if retired or version.may_be_superseded:
            paths = segments["path"].unique().to_pylist()
            unsure = [path for path in paths if version.may_be_superseded or path in retired]
            found = verification.map_files(
                version.root, lambda path: verification.locate(version.root, path), unsure
            )
            self._present_paths |= dict(zip(unsure, found, strict=True))
        return _with_paths(segments, self._present_paths) if self._present_paths else segments


def _with_paths(segments: pa.Table, new_paths: Mapping[str, str]) -> pa.Table:
    paths = [new_paths.get(path, path) for path in segments["path"].to_pylist()]
    return segments.set_column(segments.column_names.index("path"), "path", pa.array(paths, pa.string()))
