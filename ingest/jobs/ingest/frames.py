"""A data frame as a source: it is written to a temporary file, which goes by the frame's name."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ingest.common.errors import UsageError
from ingest.formats import table
from ingest.formats.base import Source
from ingest.formats.inputs import FileTree, InputFile
from ingest.formats.options import ReadOptions
from ingest.sources.identity import FRAME
from ingest.storage.location import Location


@dataclass(eq=False)
class _Spool(FileTree):
    name: str = ""

    def show(self, path: str) -> str:
        return self.name

    def uri(self, path: str) -> str:
        return FRAME + self.name

    def file(self, path: str, info: dict[str, Any]) -> InputFile:
        return InputFile(self, path, info["size"], None)  # with no version, its rows are always compared


@contextmanager
def as_a_source(data: Any, name: str, options: ReadOptions) -> Iterator[Source]:
    if not isinstance(name, str) or not name.strip():
        raise UsageError(
            "give the data a name, as in source='prices'; writing to that name again replaces it"
        )
    with tempfile.TemporaryDirectory(prefix="ticklake-") as folder:
        table.spool(data, path := Path(folder, "frame.parquet"))
        place = Location.of(path)
        (source,) = table.FORMAT.describe(
            [_Spool(place, name=name).file(place.path, place.info() or {})], options
        )
        assert isinstance(source, Source)
        yield replace(source, settings=source.settings | {"name": name}).prefixed(options.prefix)
