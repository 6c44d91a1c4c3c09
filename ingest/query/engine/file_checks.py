"""Verify the files that a query reads, and find those that have been retired."""

from collections.abc import Sequence
from contextlib import suppress

import pyarrow as pa

from ingest.lake.catalog.entries import FileEntry
from ingest.lake.catalog.entry_tables import files_holding
from ingest.lake.errors import MissingFileError
from ingest.lake.files import verification
from ingest.lake.handle import LakeHandle, LakeVersion


class FileChecks:
    """Serves one session. By default it verifies a small query's local files, once for each lake."""

    def __init__(self, lake: LakeHandle, always: bool) -> None:
        """With `always`, every file is verified for this session, whatever the lake's rule and cache say."""
        self._lake = lake
        self.is_required = always
        self._verified = set[str]() if always else lake.cache.verified_files
        self._present_paths: dict[str, str] = {}

    def is_wanted(self, all_segments: Sequence[pa.Table]) -> bool:
        """Tell whether to verify the files of a query, given the segments of each view that it reads."""
        if self.is_required or self._lake.verify is not None:
            return self.is_required or bool(self._lake.verify)
        if not self._lake.root.is_local:
            return False
        most_bytes = verification.QUICK_VERIFY_BYTES
        if any(segments["bytes"].to_numpy().sum() >= most_bytes for segments in all_segments):
            return False
        if sum(segments["file_bytes"].to_numpy().sum() for segments in all_segments) < most_bytes:
            return True
        # That sum counts a file once for each of its segments and views.
        files = {file for segments in all_segments for file in files_holding(segments)}
        return sum(file.bytes for file in files) < most_bytes

    def verify(self, files: Sequence[FileEntry]) -> None:
        unverified = [file for file in files if file.path not in self._verified]
        verification.map_entries(self._lake.root, self._verify_file, unverified)

    def _verify_file(self, file: FileEntry) -> None:
        # A missing file is left to fail when it is read, since DuckDB may find that it need not be.
        with suppress(*(() if self.is_required else (MissingFileError,))):
            self._present_paths[file.path] = verification.verify(self._lake.root, file)
            self._verified.add(file.path)

    def present_paths(self, version: LakeVersion, files: Sequence[FileEntry]) -> list[str]:
        """Return the paths that some files have now."""
        retired = version.snapshot.retired_paths
        unsure = [file for file in files if version.may_be_superseded or file.path in retired]
        found = verification.map_entries(
            version.root, lambda file: verification.locate(version.root, file.path), unsure
        )
        self._present_paths.update(zip((file.path for file in unsure), found, strict=True))
        return [self._present_paths.get(file.path, file.path) for file in files]
