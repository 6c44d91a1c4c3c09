"""What a data file says of itself in its footer, so that a lost catalog can be rebuilt from the files."""

import json
from dataclasses import dataclass
from typing import Any

import pyarrow.parquet as pq

from ingest.lake.entries import SourceEntry
from ingest.lake.log import sealed, unsealed_json

KEY = "ticklake"
# The rest of an entry follows from its files, or is the catalog's own.
_FOLLOWS = ("source_id", "rows", "first_ns", "last_ns", "instruments", "copies", "since")
LONG_HEADER = 4096
LONG_HEADER_COPIES = 3


@dataclass(frozen=True)
class Label:
    instrument: str | None
    """A folder's name may have only the start of it."""
    source: dict[str, Any]
    files: int | None
    """How many the source has. None in a file that was closed before the source had been read to its end."""

    @classmethod
    def of(cls, instrument: str | None, source: SourceEntry, files: int | None, place: int) -> "Label":
        """`place` counts the files closed at the end. A long header, as of many symbols, is in the first."""
        said = {name: value for name, value in vars(source).items() if name not in _FOLLOWS}
        if len(source.header) > LONG_HEADER and (files is None or place >= LONG_HEADER_COPIES):
            said["header"] = "{}"
        return cls(instrument, said, files)

    def encode(self) -> dict[str, bytes]:
        return {KEY: sealed(json.dumps(vars(self)).encode())}

    @classmethod
    def read(cls, file: pq.ParquetFile) -> "Label | None":
        """None for a file of format version 1, or if it fails its checksum."""
        fields = unsealed_json((file.metadata.metadata or {}).get(KEY.encode(), b""))
        return fields and cls(**fields)
