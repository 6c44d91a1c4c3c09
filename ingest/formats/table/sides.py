"""A row with a bid bar and an ask bar, as FXCM writes it, is two rows with a `basis` each."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ingest.common.arrays import to_arrow
from ingest.formats.table.names import NAMES, key
from ingest.formats.table.sheet import LINE, Blocks, Sheet

_PRICES = ("open", "high", "low", "close")
_BASES = ("bid", "ask")


def stack_sides(sheet: Sheet) -> Sheet:
    """Any other table stays as it is."""
    keys = [re.sub(r"(open|high|low|close)(bid|ask)", r"\2\1", key(name)) for name in sheet.names]
    wanted = [basis + price for price in _PRICES for basis in _BASES]
    if any(keys.count(own) != 1 for own in wanted) or set(keys) & {*NAMES["open"], *NAMES["basis"]}:
        return sheet
    pairs = [[keys.index(basis + price) for basis in _BASES] for price in _PRICES]
    shared = [column for column, own in enumerate(keys) if own not in wanted]
    names = ["basis", *(sheet.names[column] for column in shared), *_PRICES]

    def blocks() -> Blocks:
        for block in sheet.blocks:
            stacked.open_line = sheet.open_line
            rows, sides = np.divmod(np.arange(2 * len(block)), 2)
            twice, in_turn = (to_arrow(own, pa.int64()) for own in (rows, rows + sides * len(block)))
            cells = [
                pa.array(_BASES).take(to_arrow(sides, pa.int64())),
                *(block.column(column).take(twice) for column in shared),
                *(_joined(*map(block.column, pair)).take(in_turn) for pair in pairs),
                block[LINE].take(twice),
            ]
            yield pa.RecordBatch.from_arrays(cells, [*map(str, range(len(names))), LINE])

    stacked = replace(sheet, names=names, blocks=blocks())
    return stacked


def _joined(bids: pa.Array, asks: pa.Array) -> pa.Array:
    return pa.concat_arrays(
        [own if bids.type == asks.type else own.cast(pa.string()) for own in (bids, asks)]
    )
