"""Columns of few different words: symbols, sides, actions and timeframes."""

import re
import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np
import pyarrow as pa

from ingest.common import timeframes
from ingest.common.arrays import bitmap, to_arrow
from ingest.common.text import printable
from ingest.formats.table import names
from ingest.formats.table.cells import BadCell, distinct, text

_UNITS = {"sec": "s", "second": "s", "minute": "m", "hr": "h", "hour": "h", "day": "d", "wk": "w"}
_UNITS |= {"week": "w", "mon": "mo", "month": "mo", "year": "y", "min": "m"}


def labelled(cells: pa.Array, read: Callable[[str], str | None]) -> pa.Array:
    """A label column of what `read` makes of each different cell. It refuses one with a ValueError."""
    known: dict[str, int] = {}
    places = []
    with distinct(cells) as (values, codes):
        for number, value in enumerate(text(values).to_pylist()):
            try:
                word = read(value)
            except ValueError as error:
                raise BadCell(number, str(error)) from None
            places.append(-1 if word is None else known.setdefault(word, len(known)))
    valid = None
    if places != list(range(len(places))):
        codes = np.array(places, np.int32).take(codes)
        valid, codes = bitmap(codes >= 0) if -1 in places else None, np.maximum(codes, 0)
    words = pa.array(list(known) or [""], pa.string())
    return pa.DictionaryArray.from_arrays(to_arrow(codes, pa.int32(), valid), words, safe=False)


def symbol(cell: str) -> str:
    cell = cell.removeprefix('="')  # ="0700" is how a spreadsheet is told to keep the zero
    if printable(cell) != cell:
        raise ValueError("is no symbol: it has a control character")
    return unicodedata.normalize("NFC", cell)


def one_of(meanings: Mapping[str, Sequence[str]], none: Collection[str] = ()) -> Callable[[str], str | None]:
    def read(cell: str) -> str | None:
        word = cell.casefold()
        found = next((meaning for meaning, spellings in meanings.items() if word in spellings), None)
        if found is None and word not in none:
            choices = " or ".join(spellings[0] for spellings in meanings.values())
            raise ValueError(f"is not {choices}")
        return found

    return read


def readers(view: str, side_may_be_a: bool) -> dict[str, Callable[[str], str | None]]:
    """For the columns that have a few fixed words. `buyer_is_maker` gives a side."""

    def aggressor(cell: str) -> str | None:
        if cell.casefold() == "a" and not side_may_be_a:
            raise ValueError("may be a seller or the ask side of depth. Choose with --view.")
        return one_of(names.AGGRESSORS, names.NO_AGGRESSOR)(cell)

    return {
        "basis": one_of(names.BASES | {"trade": ("trade", "")}),
        "side": aggressor if view == "trades" else one_of(names.BOOK_SIDES),
        "buyer_is_maker": one_of(names.BUYER_IS_MAKER, names.NOTHING),
        "action": one_of(names.ACTIONS),
    }


def timeframe_of(cell: str) -> str | None:
    """A timeframe as the views spell it, from `D`, `5` (minutes), `H1` or `15 min`. Else None."""
    word = cell.strip().casefold()
    if named := next((timeframe for timeframe, words in names.PERIODS.items() if word in words), None):
        return named
    if found := re.fullmatch(r"([0-9]+)[ _-]?([a-z]{2,}?)s?", word):
        return timeframes.normalise(found[1] + _UNITS.get(found[2], found[2]))
    return timeframes.normalise(f"{word}m" if word.isdigit() else cell.strip())
