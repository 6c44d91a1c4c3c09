"""Split a row with a bid bar and an ask bar, as FXCM writes it, into two rows with a `basis` each."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ingest.common.arrays import to_numpy
from ingest.formats.table.cells import to_indices
from ingest.formats.table.input.raw_table import LINE, Blocks, RawTable, make_block
from ingest.formats.table.names import NAMES, name_key
from ingest.formats.table.tables import BAR_PRICES

_BASES = ("bid", "ask")
_PRICE_KEYS = [basis + price for price in BAR_PRICES for basis in _BASES]


def split_bid_ask_bars(table: RawTable) -> RawTable:
    """Return a table of such rows with twice as many, and any other table as it is."""
    keys = [_with_basis_first(name_key(name)) for name in table.column_names]
    has_both_bars = all(keys.count(key) == 1 for key in _PRICE_KEYS)
    has_plain_bars = any(key in NAMES["open"] or key in NAMES["basis"] for key in keys)
    if has_plain_bars or not has_both_bars:
        return table
    shared_columns = [column for column, key in enumerate(keys) if key not in _PRICE_KEYS]
    price_columns = [(keys.index(f"bid{price}"), keys.index(f"ask{price}")) for price in BAR_PRICES]

    def blocks() -> Blocks:
        for block in table.blocks:
            split_table.unterminated_line = table.unterminated_line
            yield _split_block(block, shared_columns, price_columns)

    shared_names = [table.column_names[column] for column in shared_columns]
    split_table = replace(table, column_names=["basis", *shared_names, *BAR_PRICES], blocks=blocks())
    return split_table


def _with_basis_first(key: str) -> str:
    """Spell `openbid` as `bidopen`."""
    return re.sub(r"(open|high|low|close)(bid|ask)", r"\2\1", key)


def _split_block(
    block: pa.RecordBatch, shared_columns: list[int], price_columns: list[tuple[int, int]]
) -> pa.RecordBatch:
    """Return each row's bid bar and then its ask bar, as the basis, the shared cells and the prices."""
    source_rows, basis_codes = np.divmod(np.arange(2 * len(block)), 2)
    each_row_twice = to_indices(source_rows)
    bids_and_asks_in_turn = to_indices(source_rows + basis_codes * len(block))

    columns = [pa.array(_BASES).take(to_indices(basis_codes))]
    for column in shared_columns:
        columns.append(block.column(column).take(each_row_twice))
    for bid_column, ask_column in price_columns:
        bids_then_asks = _concatenate(block.column(bid_column), block.column(ask_column))
        columns.append(bids_then_asks.take(bids_and_asks_in_turn))
    return make_block(columns, to_numpy(block[LINE]).take(source_rows))


def _concatenate(bids: pa.Array, asks: pa.Array) -> pa.Array:
    if bids.type != asks.type:
        return pa.concat_arrays([bids.cast(pa.string()), asks.cast(pa.string())])
    return pa.concat_arrays([bids, asks])
