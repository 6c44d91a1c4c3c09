"""Read a text file as runs of whole lines in UTF-8 with line feeds, whatever its encoding and line ends."""

import codecs
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from ingest.common.errors import FormatError, MissingOptionError
from ingest.formats.options import text_encoding

BLOCK_BYTES = 2 << 20
MAX_LINE_BYTES = 1 << 20
CUT_CHARACTER = "\ufffd".encode()
"""Ends the text of a file that stops in the middle of a character."""
_MAX_LINES_IN_A_CELL = 200
_END_PADDING = b"\x1a\0"  # DOS ends a file with Ctrl-Z, and a crash can leave zeros
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32-le",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_LONGEST_MARK = 4


@dataclass(frozen=True)
class Lines:
    """Some consecutive lines of a file."""

    data: bytes
    """Ends with a line feed, unless it is the end of a file that does not."""
    first_number: int
    count: int


class _WrongEncoding(Exception):
    def __init__(self, encoding: str) -> None:
        self.encoding = encoding


def read_lines(name: str, pieces: Iterable[bytes], codepage: str | None) -> Iterator[Lines]:
    """Regroup a file's bytes into runs of about BLOCK_BYTES, each of which ends where a row does."""
    pending: list[bytes] = []
    pending_size = 0
    line_number = 1
    try:
        for piece in _with_line_feeds(_as_utf8(iter(pieces), codepage)):
            pending.append(piece)
            pending_size += len(piece)
            if pending_size < BLOCK_BYTES:
                continue
            data = b"".join(pending)
            end = _last_row_end(data)
            data, rest = data[:end], data[end:]
            line_count = _count_byte(data, b"\n")
            if len(rest) > MAX_LINE_BYTES:
                long_line = line_number + line_count
                raise FormatError(f"{name}: line {long_line} is over the limit of {MAX_LINE_BYTES >> 20} MiB")
            pending = [rest]
            pending_size = len(rest)
            if data:
                yield Lines(data, line_number, line_count)
                line_number += line_count
    except _WrongEncoding as error:
        bad_line = line_number + _count_byte(b"".join(pending), b"\n")
        raise _encoding_error(name, bad_line, error.encoding, codepage) from None

    data = b"".join(pending).rstrip(_END_PADDING)
    if data:
        line_count = _count_byte(data, b"\n")
        if not data.endswith(b"\n"):
            line_count += 1
        yield Lines(data, line_number, line_count)


def _encoding_error(name: str, line: int, encoding: str, codepage: str | None) -> FormatError:
    message = (
        f"{name}: line {line} is not {encoding.upper()} text. Name its encoding with --codepage, "
        "such as cp1252 or cp1251, or save it as UTF-8."
    )
    if codepage is None and encoding == "utf-8":
        return MissingOptionError(message, option="codepage")
    return FormatError(message)


def _count_byte(data: bytes, byte: bytes) -> int:
    """Count a byte four times as fast as bytes.count does, while other threads can run."""
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord(byte)))


def _last_row_end(data: bytes) -> int:
    """Return the offset after the last line feed that is not inside quotes."""
    last_line_end = data.rfind(b"\n") + 1
    if b'"' not in data:
        return last_line_end
    end = last_line_end
    quotes_before_end = _count_byte(data, b'"') - data.count(b'"', end)
    for _ in range(_MAX_LINES_IN_A_CELL):
        if not end or quotes_before_end % 2 == 0:
            break
        line_start = data.rfind(b"\n", 0, end - 1) + 1
        quotes_before_end -= data.count(b'"', line_start, end)
        end = line_start
    if end and quotes_before_end % 2 == 0:
        return end
    return last_line_end  # some cell simply has a quote in it


def _detect_encoding(head: bytes, codepage: str | None) -> tuple[str, bytes]:
    """Return a file's encoding, and its first bytes without any byte-order mark."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding, head.removeprefix(mark)
    if head[:4].count(0) == 2:  # two ASCII characters in UTF-16
        return ("utf-16-be" if head[0] == 0 else "utf-16-le"), head
    return (text_encoding(codepage) if codepage else "utf-8"), head


def _as_utf8(pieces: Iterator[bytes], codepage: str | None) -> Iterator[bytes]:
    head = b""
    for piece in pieces:
        head += piece
        if len(head) >= _LONGEST_MARK:
            break
    encoding, head = _detect_encoding(head, codepage)
    decoder = codecs.getincrementaldecoder(encoding)()
    for piece in chain([head], pieces):
        if encoding == "utf-8" and piece.isascii() and not _is_inside_a_character(decoder):
            yield piece
            continue
        try:
            yield decoder.decode(piece).encode()
        except UnicodeDecodeError as error:
            # The caller counts the lines of the good text, to name the bad one.
            yield error.object[: error.start].decode(encoding, "ignore").encode() + b" "
            raise _WrongEncoding(encoding) from None
    if _is_inside_a_character(decoder):
        yield CUT_CHARACTER


def _is_inside_a_character(decoder: codecs.IncrementalDecoder) -> bool:
    undecoded_bytes, _flags = decoder.getstate()
    return bool(undecoded_bytes)


def _with_line_feeds(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Turn each CR LF and each lone CR into LF, even where a CR LF lies across two pieces."""
    follows_return = False
    for piece in pieces:
        if not piece:
            continue
        if follows_return:
            piece = piece.removeprefix(b"\n")
        follows_return = piece.endswith(b"\r")
        yield _replace_returns(piece) if b"\r" in piece else piece


def _replace_returns(piece: bytes) -> bytes:
    content = np.frombuffer(piece, np.uint8)
    after_returns = content.take(np.flatnonzero(content == ord("\r")) + 1, mode="clip")
    if (after_returns == ord("\n")).all():
        return piece.replace(b"\r", b"")  # one byte is far quicker to look for than two
    return piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
