"""What a data file says of itself in its footer, so that the catalog can be rebuilt from the files alone."""

import json
from dataclasses import dataclass

import pyarrow.parquet as pq

from ingest.lake.catalog.entries import FORMAT_VERSION, SourceEntry
from ingest.lake.checksums import with_checksum, without_checksum

KEY = "ticklake"
DESCRIPTION_COPIES = 3
"""In how many of its files a source is described at least, if it has so many."""
# These follow from a source's files, or would soon be out of date.
_NOT_DESCRIBED = ("instruments", "copies", "lost_files")


@dataclass(frozen=True)
class FooterMetadata:
    folder: str
    """Where the file belongs, which tells it from a stray copy."""
    instrument: str | None
    """The whole symbol, of which the folder's name may have only the start."""
    written_ns: int
    """A time that is later than that of every commit before the file was written."""
    is_decided: bool
    """Whether a commit wrote it. A worker writes a large source's files before it is known to be wanted."""
    segments: list[tuple[str, int]]
    """The source and the count of rows of each segment, in order. It is empty where the name says it all."""
    sources: list[SourceEntry]
    """The sources that this file describes."""

    def encode(self) -> dict[str, bytes]:
        descriptions = [
            {name: value for name, value in vars(source).items() if name not in _NOT_DESCRIBED}
            for source in self.sources
        ]
        values = {"format_version": FORMAT_VERSION, **vars(self), "sources": descriptions}
        return {KEY: with_checksum(json.dumps(values, separators=(",", ":")).encode())}

    @classmethod
    def decode(cls, data: bytes) -> "FooterMetadata | None":
        """Return None for bytes that are damaged, or of an older format version."""
        body = without_checksum(data)
        values = json.loads(bytes(body)) if body is not None else {}
        if values.pop("format_version", None) != FORMAT_VERSION:
            return None
        values["segments"] = [(source_id, rows) for source_id, rows in values["segments"]]
        values["sources"] = [SourceEntry(**description) for description in values["sources"]]
        return cls(**values)


def footer_bytes(file: pq.ParquetFile) -> bytes:
    """Return what any release of ticklake put in a file's footer."""
    return (file.metadata.metadata or {}).get(KEY.encode(), b"")
