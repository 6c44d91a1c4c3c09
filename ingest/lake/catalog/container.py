"""The bytes of a commit or a checkpoint: a line of JSON, compressed parts, and a checksum line."""

import json
from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from ingest.lake.catalog.entries import FORMAT_VERSION
from ingest.lake.checksums import CHECKSUM_LINE_BYTES, with_checksum, without_checksum

_START = json.dumps({"format_version": FORMAT_VERSION}).removesuffix("}").encode()


class Container:
    """A commit or checkpoint that has passed its checksum. A part is decoded only when it is asked for."""

    def __init__(self, header: dict[str, Any], body: memoryview) -> None:
        self.header = header
        self._parts: dict[str, tuple[memoryview, int]] = {}
        for name, (packed_size, size) in header["parts"].items():
            self._parts[name] = body[:packed_size], size
            body = body[packed_size:]

    @classmethod
    def decode(cls, data: bytes) -> "Container | None":
        """Return None for bytes that are damaged, or of an older format version."""
        body = without_checksum(data) if is_current_format(data) else None
        if body is None:
            return None
        header_end = data.index(b"\n")
        return cls(json.loads(data[:header_end]), body[header_end + 1 :])

    def json(self, name: str) -> Any:
        return json.loads(self._unpack(name).to_pybytes())

    def table(self, name: str, schema: pa.Schema) -> pa.Table:
        """Return a table, which is empty if there is no such part."""
        if name not in self._parts:
            return schema.empty_table()
        return pa.ipc.open_stream(self._unpack(name)).read_all()

    def _unpack(self, name: str) -> pa.Buffer:
        packed, size = self._parts[name]
        return pa.decompress(packed, size, "zstd")


def encode(header: Mapping[str, Any], parts: Mapping[str, pa.Table | Mapping[str, Any]]) -> bytes:
    """Return the bytes of a container. Tables with no rows are left out."""
    sizes = {}
    packed_parts = []
    for name, part in parts.items():
        if isinstance(part, Mapping):
            plain = json.dumps(part).encode()
        elif part.num_rows:
            plain = _ipc_stream(part)
        else:
            continue
        packed = pa.compress(plain, "zstd", asbytes=True)
        packed_parts.append(packed)
        sizes[name] = len(packed), len(plain)
    line = json.dumps({"format_version": FORMAT_VERSION, **header, "parts": sizes}).encode()
    return with_checksum(b"".join([line, b"\n", *packed_parts]))


def _ipc_stream(table: pa.Table) -> pa.Buffer:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table.combine_chunks())
    return sink.getvalue()


def is_current_format(data: bytes) -> bool:
    return data.startswith(_START)


def is_cut_off(data: bytes) -> bool:
    """Tell whether bytes that fail their checksum are only the start of a container."""
    written = data.rstrip(b"\0")  # Some file systems set a file's length before they write it.
    line, line_end, rest = written.partition(b"\n")
    if not line_end:
        return True
    try:
        parts_size = sum(packed_size for packed_size, _ in json.loads(line)["parts"].values())
    except (ValueError, KeyError, TypeError):
        return False
    return len(rest) < parts_size + CHECKSUM_LINE_BYTES
