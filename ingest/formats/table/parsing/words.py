"""Parse columns that have few distinct words: symbols, sides, actions and timeframes."""

import re
import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np
import pyarrow as pa

from ingest.common import timeframes
from ingest.common.arrays import bitmap, to_arrow
from ingest.common.text import printable
from ingest.formats.table import names
from ingest.formats.table.cells import AmbiguousCell, BadCell, as_text, parsing_distinct

WordParser = Callable[[str], str | None]
"""Returns what one cell means, or None for null. It refuses a cell with a ValueError that gives the cause."""

_NULL_CODE = -1
_TIMEFRAME_UNITS = {
    **dict.fromkeys(("sec", "second"), "s"),
    **dict.fromkeys(("min", "minute"), "m"),
    **dict.fromkeys(("hr", "hour"), "h"),
    "day": "d",
    **dict.fromkeys(("wk", "week"), "w"),
    **dict.fromkeys(("mon", "month"), "mo"),
    "year": "y",
}


class AmbiguousWord(ValueError):
    """A word could mean either of two things, and a read option can say which."""

    def __init__(self, cause: str, option: str) -> None:
        super().__init__(cause)
        self.option = option


def parse_words(cells: pa.Array, parse_word: WordParser) -> pa.Array:
    """Return a label column of what each cell means. Each distinct cell is parsed once."""
    code_by_label: dict[str, int] = {}
    label_codes = []
    with parsing_distinct(cells) as (distinct, codes):
        for row, cell in enumerate(as_text(distinct).to_pylist()):
            try:
                label = parse_word(cell)
            except AmbiguousWord as error:
                raise AmbiguousCell(row, str(error), error.option) from None
            except ValueError as error:
                raise BadCell(row, str(error)) from None
            if label is None:
                label_codes.append(_NULL_CODE)
            else:
                label_codes.append(code_by_label.setdefault(label, len(code_by_label)))

    # Where each distinct cell has a label of its own, the rows' codes are right already.
    if label_codes != list(range(len(label_codes))):
        codes = np.array(label_codes, np.int32).take(codes)
    validity = None
    if _NULL_CODE in label_codes:
        validity = bitmap(codes != _NULL_CODE)
        codes = np.maximum(codes, 0)
    labels = pa.array(list(code_by_label) or [""], pa.string())
    return pa.DictionaryArray.from_arrays(to_arrow(codes, pa.int32(), validity), labels, safe=False)


def parse_symbol(cell: str) -> str:
    cell = cell.removeprefix('="')  # ="0700" is how a spreadsheet is told to keep the zero
    if printable(cell) != cell:
        raise ValueError("is no symbol: it has a control character")
    return unicodedata.normalize("NFC", cell)


def parse_timeframe(cell: str) -> str | None:
    """Parse a cell of a timeframe column. It is None where the cell does not say how long a bar is."""
    timeframe = timeframe_of(cell)
    if timeframe is None and cell.casefold() not in names.NO_TIMEFRAME:
        raise ValueError("is not a timeframe, such as 5m or 1d")
    return timeframe


def timeframe_of(text: str) -> str | None:
    """Return a timeframe as the views spell it, from `D`, `5` (minutes), `H1` or `15 min`, or else None."""
    word = text.strip().casefold()
    for timeframe, spellings in names.TIMEFRAMES.items():
        if word in spellings:
            return timeframe
    spelled_out = re.fullmatch(r"(?P<count>[0-9]+)[ _-]?(?P<unit>[a-z]{2,}?)s?", word)
    if spelled_out:
        unit = _TIMEFRAME_UNITS.get(spelled_out["unit"], spelled_out["unit"])
        return timeframes.normalise(spelled_out["count"] + unit)
    return timeframes.normalise(f"{word}m" if word.isdigit() else text.strip())


def parse_snapshot_flag(cell: str) -> str | None:
    """Parse a cell of `is_snapshot`. It is None for a row that is no part of a snapshot."""
    word = _one_of(names.IS_SNAPSHOT, null_words=names.MISSING_VALUES)(cell)
    return word if word == "true" else None


def fixed_word_parsers(view: str, a_means_sell: bool) -> dict[str, WordParser]:
    """Return a parser for each column that has a few fixed words. That of `buyer_is_maker` gives a side."""
    parse_buy_or_sell = _one_of(names.AGGRESSORS, null_words=names.NO_AGGRESSOR)

    def parse_aggressor(cell: str) -> str | None:
        if cell.casefold() == "a" and not a_means_sell:
            raise AmbiguousWord("may be a seller or the ask side of depth. Choose with --view.", "view")
        return parse_buy_or_sell(cell)

    return {
        "basis": _one_of(names.BASES | {"trade": ("trade", "")}),
        "side": parse_aggressor if view == "trades" else _one_of(names.BOOK_SIDES),
        "buyer_is_maker": _one_of(names.BUYER_IS_MAKER, null_words=names.MISSING_VALUES),
        "action": _one_of(names.ACTIONS),
    }


def _one_of(spellings_by_label: Mapping[str, Sequence[str]], null_words: Collection[str] = ()) -> WordParser:
    """Return a parser that accepts only these spellings, in any case."""

    def parse_word(cell: str) -> str | None:
        word = cell.casefold()
        for label, spellings in spellings_by_label.items():
            if word in spellings:
                return label
        if word in null_words:
            return None
        choices = " or ".join(spellings[0] for spellings in spellings_by_label.values())
        raise ValueError(f"is not {choices}")

    return parse_word
