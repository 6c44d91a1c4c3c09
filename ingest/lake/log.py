"""The bytes of commits and checkpoints. Each ends in a checksum, so a damaged one is never believed."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import pyarrow as pa
import xxhash

from ingest.common.lazy import cached_property
from ingest.lake.entries import FileEntry, SourceEntry, conformed, source_entry

FORMAT_VERSION = 2
_SEAL_BYTES = 18
_CHECKPOINT_MAGIC = b"ticklake"
Shelf = Literal["retired", "aside", "damaged"]
"""Why a file left the table folders: it was replaced or removed, its run died, or it fails its checksum."""


def sealed(body: bytes) -> bytes:
    return body + _seal(body)


def _seal(body: bytes | memoryview) -> bytes:
    return f"\n{xxhash.xxh3_64_hexdigest(body)}\n".encode()


def unsealed(data: bytes) -> memoryview | None:
    body = memoryview(data)[:-_SEAL_BYTES]
    return body if data.endswith(_seal(body)) else None


def unsealed_json(data: bytes) -> Any:
    return None if (body := unsealed(data)) is None else json.loads(bytes(body))


def is_cut_off(data: bytes) -> bool:
    """Whether a commit that fails its checksum looks like the start of one, as an unfinished write does."""
    written = data.rstrip(b"\0")  # some file systems set the length first
    return written.count(b"\n") < 2 and not re.search(rb"}.[0-9a-f]{16}.\Z", written, re.DOTALL)


class Retired(NamedTuple):
    """A file that is no longer live, and was in the versions from `since` to just before `until`."""

    path: str
    bytes: int
    since: int
    until: int
    shelf: Shelf = "retired"
    time_ns: int = 0


@dataclass
class Change:
    """What one commit does. docs/lake.md explains the fields."""

    sources: list[SourceEntry] = field(default_factory=list)
    """Each takes the place of any entry with its id, and of all that entry's files."""
    files: list[FileEntry] = field(default_factory=list)
    amended: list[SourceEntry] = field(default_factory=list)
    """Each takes the place of the entry with its id, whose files stay."""
    dropped: list[str] = field(default_factory=list)
    retired: list[Retired] = field(default_factory=list)
    deleted: list[str] = field(default_factory=list)
    """Retired files that are kept no longer."""
    gone: list[tuple[int, int]] = field(default_factory=list)
    """The first and last of versions that can no longer be read."""
    expired: list[str] = field(default_factory=list)
    """Runs that are taken for dead, and may commit no more."""
    tags: dict[str, int | None] = field(default_factory=dict)
    state: dict[str, Any] = field(default_factory=dict)
    """New values for History's `behind`, `keep_days` and `pinned`."""
    counts: dict[str, int] = field(default_factory=dict)
    """How many sources were added, replaced, removed and amended, for the log."""

    def __bool__(self) -> bool:
        return any(vars(self).values())


@dataclass(frozen=True)
class Commit:
    parent: int
    run: str
    change: Change
    command: str | None = None
    """None in format version 1, as is the time."""
    time_ns: int = 0

    def encode(self) -> bytes:
        head = {"parent": self.parent, "run": self.run, "command": self.command, "time_ns": self.time_ns}
        said = {name: value for name, value in vars(self.change).items() if value}
        return sealed(json.dumps(head | said, default=vars).encode())

    @classmethod
    def decode(cls, data: bytes) -> "Commit | None":
        """None if it fails its checksum."""
        if (fields := unsealed_json(data)) is None:
            return None
        head = {name: fields.pop(name) for name in ("parent", "run", "command", "time_ns") if name in fields}
        change = Change(**fields)
        for name in ("sources", "amended"):
            setattr(change, name, list(map(source_entry, fields.get(name, ()))))
        change.files = [FileEntry(**entry) for entry in fields.get("files", ())]
        change.retired = [Retired(*entry) for entry in fields.get("retired", ())]
        return cls(change=change, **head)


class Checkpoint:
    """The whole catalog as of one commit, in parts that are each decoded only when needed."""

    def __init__(self, number: int, parts: list[memoryview]) -> None:
        self.number, self._parts = number, parts
        self.has_history = len(parts) > 2

    @cached_property
    def sources(self) -> pa.Table:
        return conformed(SourceEntry, _table(self._parts[0]))

    @cached_property
    def files(self) -> pa.Table:
        return conformed(FileEntry, _table(self._parts[1]))

    def history(self, part: int) -> Any:
        return json.loads(pa.input_stream(pa.py_buffer(self._parts[2 + part]), "zstd").read())

    @classmethod
    def decode(cls, number: int, data: bytes) -> "Checkpoint | None":
        if (body := unsealed(data)) is None:
            return None
        is_first_version = body[:8] != _CHECKPOINT_MAGIC  # which has two parts, and the first's length alone
        parts, rest = list[memoryview](), body if is_first_version else body[8:]
        while rest and not (is_first_version and parts):
            end = 8 + int.from_bytes(rest[:8], "little")
            parts.append(rest[8:end])
            rest = rest[end:]
        return cls(number, [*parts, rest] if rest else parts)

    @staticmethod
    def encode(sources: pa.Table, files: pa.Table, history: Sequence[Any]) -> bytes:
        packed = (pa.compress(json.dumps(part).encode(), "zstd", asbytes=True) for part in history)
        parts = [_stream(sources), _stream(files), *packed]
        return sealed(_CHECKPOINT_MAGIC + b"".join(len(part).to_bytes(8, "little") + part for part in parts))


def _table(data: memoryview) -> pa.Table:
    return pa.ipc.open_stream(pa.py_buffer(data)).read_all()


def _stream(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")) as writer:
        writer.write_table(table.combine_chunks())
    return sink.getvalue().to_pybytes()
