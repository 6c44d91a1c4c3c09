"""The bytes of commits and checkpoints. Each ends in a checksum, so a torn one is never believed."""

import json
from dataclasses import dataclass, field
from functools import cached_property

import pyarrow as pa
import xxhash

from ingest.lake.entries import FileEntry, SourceEntry

_SEAL_BYTES = 18


def _seal(body: bytes | memoryview) -> bytes:
    return f"\n{xxhash.xxh3_64_hexdigest(body)}\n".encode()


def _unseal(data: bytes) -> memoryview | None:
    body = memoryview(data)[:-_SEAL_BYTES]
    return body if data.endswith(_seal(body)) else None


@dataclass
class Change:
    """What one commit does."""

    sources: list[SourceEntry] = field(default_factory=list)
    """Each takes the place of any entry with its id, and of all that entry's files."""
    files: list[FileEntry] = field(default_factory=list)
    dropped: list[str] = field(default_factory=list)
    expired: list[str] = field(default_factory=list)
    """Runs that are taken for dead, and may commit no more."""

    def __bool__(self) -> bool:
        return any(vars(self).values())

    def encode(self, parent: int, run: str) -> bytes:
        body = json.dumps({"parent": parent, "run": run} | vars(self), default=vars).encode()
        return body + _seal(body)

    @classmethod
    def decode(cls, data: bytes) -> "tuple[int, Change] | None":
        """The parent's number and the change, or None if the commit is torn."""
        if (body := _unseal(data)) is None:
            return None
        fields = json.loads(bytes(body))
        sources = [SourceEntry(**entry) for entry in fields["sources"]]
        files = [FileEntry(**entry) for entry in fields["files"]]
        return fields["parent"], cls(sources, files, fields["dropped"], fields["expired"])


class Checkpoint:
    """The whole catalog as of one commit: two Arrow streams, each decoded only when needed."""

    def __init__(self, body: memoryview) -> None:
        middle = 8 + int.from_bytes(body[:8], "little")
        self._sources, self._files = body[8:middle], body[middle:]

    @cached_property
    def sources(self) -> pa.Table:
        return pa.ipc.open_stream(pa.py_buffer(self._sources)).read_all()

    @cached_property
    def files(self) -> pa.Table:
        return pa.ipc.open_stream(pa.py_buffer(self._files)).read_all()

    @classmethod
    def decode(cls, data: bytes) -> "Checkpoint | None":
        return None if (body := _unseal(data)) is None else cls(body)

    @staticmethod
    def encode(sources: pa.Table, files: pa.Table) -> bytes:
        first, second = _stream(sources), _stream(files)
        body = len(first).to_bytes(8, "little") + first + second
        return body + _seal(body)


def _stream(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")) as writer:
        writer.write_table(table.combine_chunks())
    return sink.getvalue().to_pybytes()
