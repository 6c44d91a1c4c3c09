"""The checksum line that ends each commit, checkpoint and footer, so that damage is never believed."""

import xxhash

CHECKSUM_LINE_BYTES = 18


def with_checksum(body: bytes) -> bytes:
    return body + _checksum_line(body)


def without_checksum(data: bytes) -> memoryview | None:
    """Return the bytes before the checksum line, or None if they do not match it."""
    body = memoryview(data)[:-CHECKSUM_LINE_BYTES]
    return body if data.endswith(_checksum_line(body)) else None


def _checksum_line(body: bytes | memoryview) -> bytes:
    return f"\n{xxhash.xxh3_64_hexdigest(body)}\n".encode()
