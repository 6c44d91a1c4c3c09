"""Turn a table with columns for each of several tickers, as yfinance writes it, into a row for each."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from ingest.common.arrays import to_numpy
from ingest.formats.table.cells import to_indices
from ingest.formats.table.input.raw_table import LINE, Blocks, RawTable, make_block


def stack_tickers(table: RawTable, tickers: list[str]) -> RawTable:
    """Return a table of text with an `instrument` column. `tickers` has one for each column but the first."""
    index_name, *names = table.column_names
    column_by_label = {label: column for column, label in enumerate(zip(tickers, names, strict=False), 1)}
    if len(column_by_label) < len(tickers):
        raise table.columns_error("two of its columns have the same name and ticker")
    symbols = list(dict.fromkeys(tickers))
    shared_names = list(dict.fromkeys(name for _ticker, name in column_by_label))
    columns_by_name = [[column_by_label.get((symbol, name)) for symbol in symbols] for name in shared_names]

    def blocks() -> Blocks:
        for block in table.blocks:
            stacked.unterminated_line = table.unterminated_line
            yield _stack_block(block, symbols, columns_by_name)

    stacked = replace(table, column_names=[index_name, "instrument", *shared_names], blocks=blocks())
    return stacked


def _stack_block(
    block: pa.RecordBatch, symbols: list[str], columns_by_name: list[list[int | None]]
) -> pa.RecordBatch:
    """Return each row once for each symbol in turn. A symbol that lacks a column has empty cells in it."""
    source_rows, symbol_codes = np.divmod(np.arange(len(symbols) * len(block)), len(symbols))
    symbols_in_turn = to_indices(source_rows + symbol_codes * len(block))
    empty_cells = pa.repeat("", len(block))

    columns = [
        block.column(0).take(to_indices(source_rows)),
        pa.array(symbols).take(to_indices(symbol_codes)),
    ]
    for positions in columns_by_name:
        cells = [empty_cells if position is None else block.column(position) for position in positions]
        columns.append(pa.concat_arrays(cells).take(symbols_in_turn))
    return make_block(columns, to_numpy(block[LINE]).take(source_rows))
