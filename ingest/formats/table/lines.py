"""A text file as stretches of whole lines in UTF-8, whatever its encoding and line ends."""

import codecs
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from ingest.common.errors import FormatError
from ingest.formats.options import text_encoding

BLOCK_BYTES = 2 << 20
MAX_LINE_BYTES = 1 << 20
_MAX_LINES_IN_A_CELL = 200
_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


class Lines(NamedTuple):
    data: bytes
    """Ends with a line feed, unless it is the end of a file that does not."""
    first: int
    total: int


class _Undecodable(Exception):
    """Its argument is the encoding."""


def lines_of(name: str, pieces: Iterable[bytes], codepage: str | None) -> Iterator[Lines]:
    waiting: list[bytes] = []
    size, line = 0, 1
    try:
        for piece in _line_feeds(_utf8(iter(pieces), codepage)):
            waiting.append(piece)
            if (size := size + len(piece)) >= BLOCK_BYTES:
                data = b"".join(waiting)
                if len(data) - (end := _last_row_end(data)) > MAX_LINE_BYTES:
                    line += count(data[:end])
                    raise FormatError(f"{name}: line {line} is over the limit of {MAX_LINE_BYTES >> 20} MiB")
                data, waiting, size = data[:end], [data[end:]], len(data) - end
                if data:
                    yield Lines(data, line, total := count(data))
                    line += total
    except _Undecodable as error:
        line += count(b"".join(waiting))
        raise FormatError(
            f"{name}: line {line} is not {error.args[0].upper()} text. Name its encoding with --codepage, "
            "such as cp1252 or cp1251, or save it as UTF-8."
        ) from None
    # DOS ends a file with Ctrl-Z, and a crash can leave zeros.
    if data := b"".join(waiting).rstrip(b"\x1a\0"):
        yield Lines(data, line, count(data) + (not data.endswith(b"\n")))


def count(data: bytes, character: str = "\n") -> int:
    """Four times as fast as bytes.count, and other threads can run meanwhile."""
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord(character)))


def _last_row_end(data: bytes) -> int:
    """After the last line feed that is not inside quotes."""
    end = last = data.rfind(b"\n") + 1
    if b'"' not in data:
        return end
    quotes = count(data, '"') - data.count(b'"', end)
    for _ in range(_MAX_LINES_IN_A_CELL):
        if not end or quotes % 2 == 0:
            break
        start = data.rfind(b"\n", 0, end - 1) + 1
        quotes, end = quotes - data.count(b'"', start, end), start
    return end if end and quotes % 2 == 0 else last  # else some cell simply has a quote in it


def _utf8(pieces: Iterator[bytes], codepage: str | None) -> Iterator[bytes]:
    head = b""
    while len(head) < 4 and (piece := next(pieces, None)) is not None:
        head += piece
    mark, encoding = next((pair for pair in _MARKS if head.startswith(pair[0])), (b"", ""))
    if not encoding and head[:4].count(0) == 2:
        encoding = "utf-16-be" if head[0] == 0 else "utf-16-le"
    encoding = encoding or (text_encoding(codepage) if codepage else "utf-8")
    decoder = codecs.getincrementaldecoder(encoding)()
    for piece in chain([head[len(mark) :]], pieces):
        if encoding == "utf-8" and piece.isascii() and not decoder.getstate()[0]:
            yield piece
            continue
        try:
            yield decoder.decode(piece).encode()
        except UnicodeDecodeError as error:
            yield error.object[: error.start].decode(encoding, "ignore").encode() + b" "
            raise _Undecodable(encoding) from None
    if decoder.getstate()[0]:
        yield CUT_CHARACTER


CUT_CHARACTER = "\ufffd".encode()
"""Ends a file that stops in the middle of a character."""


def _line_feeds(pieces: Iterable[bytes]) -> Iterator[bytes]:
    after_return = False
    for piece in filter(None, pieces):
        if after_return:
            piece = piece.removeprefix(b"\n")
        after_return = piece.endswith(b"\r")
        yield _without_returns(piece) if b"\r" in piece else piece


def _without_returns(piece: bytes) -> bytes:
    letters = np.frombuffer(piece, np.uint8)
    if (letters.take(np.flatnonzero(letters == ord("\r")) + 1, mode="clip") == ord("\n")).all():
        return piece.replace(b"\r", b"")  # one byte is far quicker to look for than two
    return piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
