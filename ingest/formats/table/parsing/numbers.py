"""Parse numbers as people and spreadsheets write them. Each becomes the double nearest its decimal text."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ingest.common.arrays import to_arrow, to_numpy
from ingest.formats.table.cells import (
    DIGITS,
    AmbiguousCell,
    NotANumber,
    as_text,
    byte_lengths,
    content_bytes,
    has_only,
    is_missing,
    is_text,
    matches,
    null_where,
    parsing_distinct,
    refuse_rows,
    translate_bytes,
)
from ingest.formats.table.input.raw_table import CellError, RawTable
from ingest.formats.table.parsing.inference import Inference

_COMMA_TO_POINT = bytes.maketrans(b",", b".")
_GROUPING_SPACES = " '’\u00a0\u2009\u202f"
_CURRENCY = r"(?:[A-Z]{0,2}\$|[€£¥₽₹₩₺₴₿￥])[ \x{a0}\x{202f}]*"
_SIGN_REWRITES = (
    ("[−–]", "-"),  # a typographer's minus
    (rf"^([-+(]?){_CURRENCY}", r"\1"),  # $5
    (rf"[ \x{{a0}}\x{{202f}}]*{_CURRENCY}(\)?)$", r"\1"),  # 5 €
    (r"^\((.*)\)$", r"-\1"),  # an accountant's (5)
    (r"^(.+)-$", r"-\1"),  # 5-
)
_SIZE_SUFFIXES = {"[Kk]": "e3", "M": "e6", "B": "e9"}
_MAX_INT64 = 2**63 - 1
_MAX_INT64_DIGITS = 19
_UNDEFINED_PRICE = str(_MAX_INT64)  # Databento's price that is not there


# Prices and sizes.


def parse_prices(cells: pa.Array, decimal_mark: str, whole_exponent: int = 0) -> pa.Array:
    """Parse prices. With `whole_exponent`, one with no decimal mark is a count of that power of ten."""
    if whole_exponent and (is_text(cells) or pa.types.is_integer(cells.type)):
        cells = pc.replace_substring(as_text(cells), _UNDEFINED_PRICE, "")
        cells = pc.replace_substring_regex(cells, r"^(-?\d+)$", rf"\1e{whole_exponent}")
    return parse_numbers(cells, decimal_mark)


def parse_sizes(cells: pa.Array, decimal_mark: str) -> pa.Array:
    """Parse sizes and volumes, which may end in K, M or B."""
    return parse_numbers(cells, decimal_mark, allow_suffix=True)


def parse_numbers(cells: pa.Array, decimal_mark: str, allow_suffix: bool = False) -> pa.Array:
    """Return cells of any type as finite doubles, with null for those that are missing."""
    if pa.types.is_integer(cells.type):
        return cells.cast(pa.float64(), safe=False)
    if pa.types.is_float64(cells.type):
        values = null_where(cells, is_missing(cells))
    elif is_text(cells):
        values = _parse_text(as_text(cells), decimal_mark, allow_suffix)
    else:
        # By way of text, a 32-bit 0.57 is 0.57 and not 0.5699999928.
        values = _parse_text(as_text(cells), ".", allow_suffix)
    refuse_rows(np.isinf(to_numpy(values)), "is not a finite number")
    return values


def _parse_text(cells: pa.Array, decimal_mark: str, allow_suffix: bool) -> pa.Array:
    # Nearly all columns are plain enough for Arrow to cast.
    if has_only(cells, DIGITS + b"-" + decimal_mark.encode()):
        with_points = cells if decimal_mark == "." else translate_bytes(cells, _COMMA_TO_POINT)
        with suppress(pa.ArrowInvalid):
            return null_where(with_points, byte_lengths(cells) == 0).cast(pa.float64())

    with parsing_distinct(cells) as (distinct, codes):
        missing = is_missing(distinct)
        distinct = _strip_symbols(distinct, allow_suffix)
        is_bad = ~(missing | matches(distinct, _number_pattern(decimal_mark)))
        if is_bad.any():
            row = int(is_bad.argmax())
            cause = "is not a number"
            if matches(distinct, _number_pattern(_other_mark(decimal_mark)))[row]:
                cause += f" with the decimal mark {decimal_mark!r}, which --decimal can change"
            raise NotANumber(row, cause)
        ungrouped = pc.replace_substring_regex(distinct, _grouping_pattern(decimal_mark), "")
        values = null_where(translate_bytes(ungrouped, _COMMA_TO_POINT), missing).cast(pa.float64())
    return values.take(to_arrow(codes, pa.int32()))


def _strip_symbols(cells: pa.Array, allow_suffix: bool) -> pa.Array:
    """Remove currency signs, put any minus in front, and turn K, M or B into an exponent."""
    if has_only(cells, DIGITS + b".,"):
        return cells
    for pattern, replacement in _SIGN_REWRITES:
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    if allow_suffix:
        for suffix, exponent in _SIZE_SUFFIXES.items():
            cells = pc.replace_substring_regex(cells, rf"(\d) ?{suffix}$", rf"\1{exponent}")
    return cells


def _other_mark(decimal_mark: str) -> str:
    return "," if decimal_mark == "." else "."


def _grouping_pattern(decimal_mark: str) -> str:
    """Return a pattern for one character that groups thousands."""
    return f"[{_other_mark(decimal_mark)}{_GROUPING_SPACES}]"


def _number_pattern(decimal_mark: str) -> str:
    whole_part = rf"\d+|[1-9]\d{{0,2}}(?:{_grouping_pattern(decimal_mark)}\d{{3}})+"
    if decimal_mark == ".":
        whole_part += r"|[1-9]\d?(?:,\d\d)+,\d{3}"  # India's lakhs and crores: 12,34,567
    return rf"[-+]?(?:(?:{whole_part})(?:[{decimal_mark}]\d*)?|[{decimal_mark}]\d+)(?:[eE][-+]?\d+)?"


# Ids.


def largest_exact_integer(float_type: pa.DataType) -> float:
    """Return the size up to which a float type holds every whole number."""
    return 2.0**24 if float_type == pa.float32() else 2.0**53


def parse_whole_numbers(cells: pa.Array, id_type: pa.DataType, decimal_mark: str) -> pa.Array:
    """Parse ids exactly, as an integer or decimal type. A float that may have lost digits is refused."""
    if pa.types.is_floating(cells.type):
        cells = null_where(cells, is_missing(cells))
        floats = to_numpy(cells)
        is_inexact = (np.abs(floats) > largest_exact_integer(cells.type)) | (floats != np.floor(floats))
        refuse_rows(is_inexact, "is not an exact whole number")
        return cells.cast(pa.int64()).cast(id_type)

    with suppress(pa.ArrowInvalid):
        if pa.types.is_integer(cells.type):
            return cells.cast(id_type)
        if is_text(cells) and has_only(cells, DIGITS):
            lengths = byte_lengths(cells)
            if lengths.min() > 0:
                integer_type = pa.int64() if lengths.max() < _MAX_INT64_DIGITS else pa.uint64()
                return cells.cast(integer_type).cast(id_type)
    return _parse_whole_text(as_text(cells), id_type, decimal_mark if is_text(cells) else ".")


def _parse_whole_text(cells: pa.Array, id_type: pa.DataType, decimal_mark: str) -> pa.Array:
    """Parse ids that may be missing, negative, grouped as in 1,234 or written as in 1234.0."""
    missing = is_missing(cells)
    grouping = _grouping_pattern(decimal_mark)
    zero_fraction = f"[{decimal_mark}]0+"
    pattern = rf"-?(?:\d{{1,38}}|\d{{1,15}}{zero_fraction}|[1-9]\d{{0,2}}(?:{grouping}\d{{3}}){{1,6}})"
    refuse_rows(~(missing | matches(cells, pattern)), "is not a whole number")
    digits = pc.replace_substring_regex(cells, f"{zero_fraction}$|{grouping}", "")
    ids = null_where(digits, missing).cast(pa.decimal128(38, 0))
    if pa.types.is_integer(id_type):
        refuse_rows(to_numpy(pc.greater(pc.abs(ids), pa.scalar(_MAX_INT64, ids.type))), "is too large")
    return ids.cast(id_type)


# The decimal mark.


@dataclass(frozen=True)
class _MarkEvidence:
    """What one column of a block shows about the decimal mark."""

    point_only: int = 0
    """How many cells are a number only with a decimal point, as 1.5 is."""
    comma_only: int = 0
    first_ambiguous_row: int | None = None
    """The first cell that is another number with each mark, as 1.500 is."""


def _mark_evidence(cells: pa.Array) -> _MarkEvidence:
    if not is_text(cells):
        return _MarkEvidence()
    content = content_bytes(cells).tobytes()
    if b"." not in content and b"," not in content:
        return _MarkEvidence()
    with parsing_distinct(as_text(cells)) as (distinct, codes):
        distinct = _strip_symbols(distinct, allow_suffix=True)
        fits_point = matches(distinct, _number_pattern("."))
        fits_comma = matches(distinct, _number_pattern(","))
        is_ambiguous = fits_point & fits_comma & matches(distinct, ".*[.,].*")
    return _MarkEvidence(
        point_only=int((fits_point & ~fits_comma)[codes].sum()),
        comma_only=int((fits_comma & ~fits_point)[codes].sum()),
        first_ambiguous_row=int(is_ambiguous[codes].argmax()) if is_ambiguous.any() else None,
    )


class DecimalMark:
    """Infers a table's decimal mark from its columns of numbers, unless the user has stated it."""

    def __init__(
        self,
        table: RawTable,
        is_price_by_column: Mapping[int, bool],
        stated_mark: str | None,
        usual_mark: str | None,
    ) -> None:
        """`is_price_by_column` has every column of numbers. `usual_mark` is that of the file's vendor."""
        self._table = table
        self._is_price_by_column = is_price_by_column
        self._mark = stated_mark
        self._usual_mark = usual_mark
        self._ambiguity: CellError | None = None
        """The error to raise if no later cell settles the mark."""

    @property
    def is_settled(self) -> bool:
        return self._mark is not None

    def inference(self) -> Inference:
        return Inference(self.observe, lambda: self.is_settled)

    def get(self) -> str:
        """Return the mark to parse with. It raises if that is still open and some cell depends on it."""
        if self._mark:
            return self._mark
        if self._ambiguity:
            raise self._ambiguity
        return "."

    def observe(self, block: pa.RecordBatch) -> bool:
        """Learn from a block, and return whether it has cells that must wait for the mark."""
        if self.is_settled:
            return False
        evidence = {column: _mark_evidence(block.column(column)) for column in self._is_price_by_column}
        points = sum(counts.point_only for counts in evidence.values())
        commas = sum(counts.comma_only for counts in evidence.values())
        if points or commas:
            self._mark = "." if points >= commas else ","
            return False

        has_ambiguous_cells = False
        for column, counts in evidence.items():
            if counts.first_ambiguous_row is not None:
                has_ambiguous_cells = True
                self._weigh_ambiguous_cell(block, column, counts.first_ambiguous_row)
        return has_ambiguous_cells and not self.is_settled

    def _weigh_ambiguous_cell(self, block: pa.RecordBatch, column: int, row: int) -> None:
        """Settle the mark by the separator or the vendor if they can, or else keep the cell's error."""
        is_price = self._is_price_by_column[column]
        is_comma_separated = self._table.is_comma_separated
        has_point = "," not in block.column(column)[row].as_py()
        if has_point and (is_comma_separated or (is_price and self._usual_mark == ".")):
            self._mark = "."
            return
        # Where commas separate cells, a volume of "1,500" is what it seems, if nothing says otherwise.
        if is_comma_separated and not is_price:
            return
        if not self._ambiguity:
            cause = "may have a decimal mark or group thousands. Name the mark: --decimal . or --decimal ,"
            self._ambiguity = self._table.cell_error(block, column, AmbiguousCell(row, cause, "decimal"))
