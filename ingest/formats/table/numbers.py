"""Numbers as people and spreadsheets write them. Each becomes the double nearest its decimal text."""

from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ingest.common.arrays import Vector, to_arrow, to_numpy
from ingest.formats.table.cells import (
    NO_NUMBER,
    distinct,
    has_only,
    is_missing,
    is_text,
    matches,
    raw,
    refuse,
    text,
    translated,
    without,
)

DIGITS = b"0123456789"
_COMMA_TO_POINT = bytes.maketrans(b",", b".")
_SPACES = " '’\u00a0\u2009\u202f"
_CURRENCY = r"(?:[A-Z]{0,2}\$|[€£¥₽₹₩₺₴₿￥])[ \x{a0}\x{202f}]*"
_REWRITES = (
    ("[−–]", "-"),
    (rf"^([-+(]?){_CURRENCY}", r"\1"),
    (rf"[ \x{{a0}}\x{{202f}}]*{_CURRENCY}(\)?)$", r"\1"),
    (r"^\((.*)\)$", r"-\1"),
    (r"^(.+)-$", r"-\1"),
)
_SUFFIXES = {"[Kk]": "e3", "M": "e6", "B": "e9"}
_UNDEFINED = str(2**63 - 1)  # Databento's price that is not there


def _grouping(mark: str) -> str:
    return ("," if mark == "." else ".") + _SPACES


def _pattern(mark: str) -> str:
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" * (mark == ".")
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{_grouping(mark)}]\d{{3}})+{lakhs}"
    return rf"[-+]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"


def _bare(cells: pa.Array, is_size: bool) -> pa.Array:
    """Without currency signs, and with any minus in front. A size may end in K, M or B."""
    if has_only(cells, DIGITS + b".,"):
        return cells
    for pattern, replacement in _REWRITES:
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    for suffix, exponent in _SUFFIXES.items() if is_size else ():
        cells = pc.replace_substring_regex(cells, rf"(\d) ?{suffix}$", rf"\1{exponent}")
    return cells


def marks(cells: pa.Array) -> tuple[int, int, Vector | None]:
    """How many cells fit only a decimal point, how many only a comma, and the rows that fit either."""
    if not is_text(cells) or not any(mark in raw(cells)[1].tobytes() for mark in (b".", b",")):
        return 0, 0, None
    with distinct(text(cells)) as (values, codes):
        values = _bare(values, True)
        point, comma = (matches(values, _pattern(mark)) for mark in ".,")
        both = point & comma & matches(values, ".*[.,].*")
    rows = np.flatnonzero(both[codes]) if both.any() else None
    return int((point & ~comma)[codes].sum()), int((comma & ~point)[codes].sum()), rows


def numbers(cells: pa.Array, mark: str, is_size: bool = False) -> pa.Array:
    if pa.types.is_integer(cells.type):
        return cells.cast(pa.float64(), safe=False)
    if pa.types.is_float64(cells.type):
        values = without(cells, is_missing(cells))
    else:  # by way of text, a 32-bit 0.57 is 0.57 and not 0.5699999928
        values = _from_text(text(cells), mark if is_text(cells) else ".", is_size)
    refuse(np.isinf(to_numpy(values)), "is not a finite number")
    return values


def _from_text(cells: pa.Array, mark: str, is_size: bool) -> pa.Array:
    if has_only(cells, DIGITS + b"-" + mark.encode()):
        pointed = cells if mark == "." else translated(cells, _COMMA_TO_POINT)
        with suppress(pa.ArrowInvalid):
            return without(pointed, np.diff(raw(cells)[0]) == 0).cast(pa.float64())
    with distinct(cells) as (values, codes):
        missing, values = is_missing(values), _bare(values, is_size)
        bad = ~(missing | matches(values, _pattern(mark)))
        if bad.any() and matches(values, _pattern("," if mark == "." else "."))[bad.argmax()]:
            refuse(bad, f"{NO_NUMBER} with the decimal mark {mark!r}, which --decimal can change")
        refuse(bad, NO_NUMBER)
        values = pc.replace_substring_regex(values, f"[{_grouping(mark)}]", "")
        values = without(translated(values, _COMMA_TO_POINT), missing).cast(pa.float64())
    return values.take(to_arrow(codes, pa.int32()))


def scaled(cells: pa.Array, exponent: int) -> pa.Array:
    """Text in which whole numbers have gained an exponent. Other types than integers stay as they are."""
    if not (is_text(cells) or pa.types.is_integer(cells.type)):
        return cells
    cells = pc.replace_substring(text(cells), _UNDEFINED, "")
    return pc.replace_substring_regex(cells, r"^(-?\d+)$", rf"\1e{exponent}")


def whole_numbers(cells: pa.Array, kind: pa.DataType, mark: str) -> pa.Array:
    """Ids, exactly. A float that may have lost digits is refused."""
    if pa.types.is_floating(cells.type):
        cells, exact = without(cells, is_missing(cells)), 2.0 ** (24 if cells.type == pa.float32() else 53)
        values = to_numpy(cells)
        refuse((np.abs(values) > exact) | (values != np.floor(values)), "is not an exact whole number")
        return cells.cast(pa.int64()).cast(kind)
    with suppress(pa.ArrowInvalid):
        if pa.types.is_integer(cells.type):
            return cells.cast(kind)
        if is_text(cells) and has_only(cells, DIGITS) and (lengths := np.diff(raw(cells)[0])).min() > 0:
            return cells.cast(pa.int64() if lengths.max() < 19 else pa.uint64()).cast(kind)
    cells, mark = text(cells), mark if is_text(cells) else "."
    missing = is_missing(cells)
    groups = rf"[1-9]\d{{0,2}}(?:[{_grouping(mark)}]\d{{3}}){{1,6}}"
    whole = rf"-?(?:\d{{1,38}}|\d{{1,15}}[{mark}]0+|{groups})"
    refuse(~(missing | matches(cells, whole)), "is not a whole number")
    digits = pc.replace_substring_regex(cells, f"[{mark}]0+$|[{_grouping(mark)}]", "")
    values = without(digits, missing).cast(pa.decimal128(38, 0))
    if pa.types.is_integer(kind):
        refuse(to_numpy(pc.greater(pc.abs(values), pa.scalar(2**63 - 1, values.type))), "is too large")
    return values.cast(kind)
