"""Give rows that have only a time of day the date from their file's path."""

import datetime as dt
from dataclasses import replace
from itertools import chain

import pyarrow as pa

from ingest.common.arrays import to_numpy
from ingest.formats.table.input.raw_table import LINE, Blocks, RawTable, make_block
from ingest.formats.table.mapping.columns import ColumnMatcher
from ingest.formats.table.parsing.times import is_clock


def with_path_date(table: RawTable, date: str | None) -> RawTable:
    """Return a table with a column of this ISO date before the others, unless its rows have dates already."""
    first_block = next(table.blocks, None) if date else None
    if date is None or first_block is None:
        return table
    needs_date = _has_only_clocks(ColumnMatcher(table, first_block))
    day = pa.scalar(dt.date.fromisoformat(date))

    def blocks() -> Blocks:
        for block in chain([first_block], table.blocks):
            dated_table.unterminated_line = table.unterminated_line
            if needs_date:
                yield make_block([pa.repeat(day, len(block)), *block.columns[:-1]], to_numpy(block[LINE]))
            else:
                yield block

    names = ["date", *table.column_names] if needs_date else table.column_names
    dated_table = replace(table, column_names=names, blocks=blocks())
    return dated_table


def _has_only_clocks(matcher: ColumnMatcher) -> bool:
    """Return whether no column has a date. A table with no time at all is one day's daily bars."""
    time = matcher.find_time()
    if time is None:
        return any(matcher.table.column_names)
    if time.clock is not None or time.main in matcher.candidates("date"):
        return False
    return is_clock(matcher.sample.column(time.main), is_beside_a_date=True)
