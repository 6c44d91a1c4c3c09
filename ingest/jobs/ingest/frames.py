"""A data frame as a source: it is written to a temporary file, which goes by the frame's name."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ingest.common.errors import UsageError
from ingest.formats import table
from ingest.formats.base import Notice, Source
from ingest.formats.inputs import FileTree, InputFile
from ingest.formats.options import ReadOptions
from ingest.lake.catalog.entries import FRAME_SCHEME
from ingest.storage.location import Location


@dataclass(eq=False)
class _FrameTree(FileTree):
    """A folder with one temporary file, which is shown under a frame's name."""

    name: str = ""

    def show(self, path: str) -> str:
        return self.name

    def uri(self, path: str) -> str:
        return FRAME_SCHEME + self.name

    def file(self, path: str, info: dict[str, Any]) -> InputFile:
        return InputFile(self, path, info["size"], None)  # With no version, its rows are always compared.


@contextmanager
def frame_as_source(data: Any, name: str, options: ReadOptions) -> Iterator[Source]:
    if not isinstance(name, str) or not name.strip():
        raise UsageError(
            "give the data a name, as in source='prices'; writing to that name again replaces it"
        )
    with tempfile.TemporaryDirectory(prefix="ticklake-") as folder:
        path = Path(folder, "frame.parquet")
        table.spool(data, path)
        location = Location.of(path)
        file = _FrameTree(location, name=name).file(location.path, location.info() or {})
        (source,) = table.FORMAT.describe([file], options)
        if isinstance(source, Notice):
            raise UsageError(f"{name}: {source.cause}")
        yield replace(source, settings=source.settings | {"name": name})
