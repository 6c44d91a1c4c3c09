"""Carry out a plan: turn blocks of cells into rows with a view's columns, in the file's order."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ingest.common.arrays import Vector, is_valid, label_array, to_arrow, to_numpy
from ingest.common.scope import DAY_NS
from ingest.common.tables import UTC_NS
from ingest.common.wording import counted
from ingest.common.zones import to_wall
from ingest.formats.base import DecodedSource
from ingest.formats.options import ReadOptions
from ingest.formats.table.cells import (
    NS_PER_UNIT,
    SECOND_NS,
    BadCell,
    NotANumber,
    as_text,
    empty_to_null,
    is_missing,
    to_mask,
    trim_if_text,
)
from ingest.formats.table.input.raw_table import LINE, CellError, RawTable
from ingest.formats.table.mapping import guards
from ingest.formats.table.mapping.plan import ReadPlan
from ingest.formats.table.mapping.snapshots import IS_SNAPSHOT
from ingest.formats.table.names import NAMES, name_key
from ingest.formats.table.parsing.inference import hold_until_settled
from ingest.formats.table.parsing.numbers import DecimalMark, parse_prices, parse_sizes, parse_whole_numbers
from ingest.formats.table.parsing.timestamps import TimestampParser, Timestamps, written_days
from ingest.formats.table.parsing.words import (
    fixed_word_parsers,
    parse_snapshot_flag,
    parse_symbol,
    parse_timeframe,
    parse_words,
)
from ingest.formats.table.tables import PRICES, SIZES, TABLES

# Besides LINE, bars have these extra columns until the whole file has been seen.
WALL_TIME = "wall_time"
"""The time on the writer's clock, which with WRITTEN_DAY shows the timeframe."""
WRITTEN_DAY = "written_day"
"""The bar's date if it turns out to be daily or longer."""
TICK_COUNT = "tick_count"
"""The bar's volume if the table turns out to have no other."""

Columns = dict[str, pa.Array]
"""Parsed columns of equal length, by the view's names."""
_NEVER_MISSING = {"trades": ("price",), "depth": ("price", "size")}


class RowBuilder:
    """Parses a table's blocks as a plan says, and reports the rows that it leaves out or changes."""

    def __init__(
        self, table: RawTable, plan: ReadPlan, options: ReadOptions, decoded: DecodedSource, file_name: str
    ) -> None:
        """`file_name` is the instrument, where neither the table nor the options name one."""
        self._table = table
        self._plan = plan
        self._options = options
        self._decoded = decoded
        self._default_instrument = plan.instrument or options.instrument or file_name

        self._number_columns = {
            name: column for name, column in plan.columns.items() if name in PRICES or name in SIZES
        }
        if plan.tick_count_column is not None:
            self._number_columns[TICK_COUNT] = plan.tick_count_column
        self._decimal_mark = DecimalMark(
            table,
            is_price_by_column={column: name in PRICES for name, column in self._number_columns.items()},
            stated_mark=options.decimal,
            usual_mark=table.usual_decimal_mark or plan.vendor.decimal_mark,
        )

        time = plan.time
        self._ts = TimestampParser(table, options, decoded, time.main, time.clock, time.check_date)
        self._ts_recv = self._parser_for(plan.columns.get("ts_recv"))
        self._rounded_ts = self._parser_for(time.rounded_ts)
        self._written_day = self._parser_for(time.written_day if plan.view == "bars" else None)

        self._priceless_rows = 0
        self._deleted_levels = 0
        self._non_trade_rows = 0
        self._non_order_rows = 0
        self._names_other_symbols = bool(plan.instrument) and plan.instrument != options.instrument
        """Whether the table has named any symbol but that of --instrument."""

    def _parser_for(self, column: int | None) -> TimestampParser | None:
        if column is None:
            return None
        return TimestampParser(self._table, self._options, self._decoded, column)

    def batches(self, blocks: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        """Yield the rows of each block. The notes and warnings are added once the blocks have run out."""
        inferences = [self._decimal_mark.inference()]
        for parser in (self._ts, self._ts_recv, self._rounded_ts, self._written_day):
            if parser:
                inferences += parser.inferences()

        has_rows = False
        for block in hold_until_settled(blocks, inferences):
            try:
                batch = self._build(block)
            except CellError as error:
                if not has_rows:
                    raise
                self._table.raise_unless_truncated(error, self._decoded)
                continue
            if batch is not None:
                has_rows = True
                yield batch
        self._report()

    def _report(self) -> None:
        notes = self._decoded.notes
        if self._priceless_rows:
            notes.append(f"left out {counted(self._priceless_rows, 'row')} with no price")
        if self._deleted_levels:
            notes.append(f"gave a size of 0 to {counted(self._deleted_levels, 'deleted level')}")
        if self._non_trade_rows:
            notes.append(guards.non_trades_note(self._non_trade_rows))
        if self._non_order_rows:
            notes.append(guards.non_orders_note(self._non_order_rows))
        if self._options.instrument and self._names_other_symbols:
            self._decoded.warnings.append("--instrument was not used, since the table names its own symbols")

    def _build(self, block: pa.RecordBatch) -> pa.RecordBatch | None:
        """Return a block's rows, or None if all are left out."""
        # Numbers come first, since they show the rows to leave out, whose other cells may be anything.
        numbers = {name: self._parse_number(block, name) for name in self._number_columns}
        block, numbers = self._drop_priceless_rows(block, numbers)
        block, numbers = self._apply_guards(block, numbers)
        if not len(block):
            return None
        for name in _NEVER_MISSING.get(self._plan.view, ()):
            if numbers[name].null_count and not self._plan.keeps_priceless_rows:
                missing = NotANumber(int(is_valid(numbers[name]).argmin()), "is not a number")
                raise self._table.cell_error(block, self._number_columns[name], missing)
        columns = numbers | self._parse_words_and_ids(block) | self._parse_times(block)
        if self._plan.snapshot_column is not None:
            columns[IS_SNAPSHOT] = self._parse_snapshot_marks(block, self._plan.snapshot_column)
        return pa.RecordBatch.from_pydict(columns | {LINE: block[LINE]})

    # Numbers, and the rows that are left out.

    def _parse_number(self, block: pa.RecordBatch, name: str) -> pa.Array:
        if name in self._plan.parsers:
            return self._table.parse(block, self._number_columns[name], self._plan.parsers[name])
        mark = self._decimal_mark.get()
        if name in PRICES:
            exponent = self._plan.vendor.whole_price_exponent
            parser = partial(parse_prices, decimal_mark=mark, whole_exponent=exponent)
        else:
            parser = partial(parse_sizes, decimal_mark=mark)
        return self._table.parse(block, self._number_columns[name], parser)

    def _drop_priceless_rows(self, block: pa.RecordBatch, numbers: Columns) -> tuple[pa.RecordBatch, Columns]:
        """Leave out the rows with no price and no size, such as Yahoo has for holidays."""
        if self._plan.keeps_priceless_rows:
            return block, numbers
        if not all(values.null_count for name, values in numbers.items() if name in PRICES):
            return block, numbers
        is_priceless = has_no_price_or_size(
            prices=[values for name, values in numbers.items() if name in PRICES],
            sizes=[values for name, values in numbers.items() if name not in PRICES],
        )
        if self._plan.view in ("quotes", "orders") and not self._plan.vendor.blank_is_unchanged:
            # An empty book is news too. So such a row stays, unless it has no time or is a trade.
            has_no_time = is_missing(trim_if_text(block.column(self._plan.time.main)))
            is_trade = self._marked_rows(block).get(guards.TRADE_AMONG_QUOTES, False)
            is_priceless &= has_no_time | is_trade
        if not is_priceless.any():
            return block, numbers
        self._priceless_rows += int(is_priceless.sum())
        return _drop_rows(block, numbers, is_priceless)

    def _apply_guards(self, block: pa.RecordBatch, numbers: Columns) -> tuple[pa.RecordBatch, Columns]:
        """Give deleted levels a size of 0, and leave out the rows among trades or orders that are none."""
        marked = self._marked_rows(block)
        if guards.DELETED_LEVEL in marked:
            is_deleted = marked[guards.DELETED_LEVEL]
            self._deleted_levels += int(is_deleted.sum())
            numbers = numbers | {"size": pc.if_else(to_mask(is_deleted), 0.0, numbers["size"])}
        if guards.NOT_A_TRADE in marked:
            is_non_trade = marked[guards.NOT_A_TRADE]
            self._non_trade_rows += int(is_non_trade.sum())
            return _drop_rows(block, numbers, is_non_trade)
        if guards.NOT_AN_ORDER in marked:
            is_non_order = marked[guards.NOT_AN_ORDER]
            self._non_order_rows += int(is_non_order.sum())
            return _drop_rows(block, numbers, is_non_order)
        return block, numbers

    def _marked_rows(self, block: pa.RecordBatch) -> dict[str, Vector]:
        """Run the guards, which may refuse the block, and flag the rows of each mark that they give."""
        marked: dict[str, Vector] = {}
        if not len(block):
            return marked
        for column, guard in self._plan.guards.items():
            marks = self._table.parse(block, column, partial(parse_words, parse_word=guard))
            mark = marks.dictionary[0].as_py()  # a guard has only one
            if mark:
                marked[mark] = is_valid(marks) | marked.get(mark, False)
        return marked

    # Words and ids.

    def _parse_words_and_ids(self, block: pa.RecordBatch) -> Columns:
        columns = {}
        for name, column in self._plan.columns.items():
            if name in self._number_columns or name in ("ts_recv", "suffix"):
                continue
            cells = self._join_symbol_suffix(block) if name == "instrument" else block
            view_name = "side" if name == "buyer_is_maker" else name
            columns[view_name] = self._table.parse(cells, column, self._column_parser(name))
        if "instrument" not in columns:
            columns["instrument"] = label_array([self._default_instrument], np.zeros(len(block), np.int32))
        return columns

    def _column_parser(self, name: str) -> Callable[[pa.Array], pa.Array]:
        if name in self._plan.parsers:
            return self._plan.parsers[name]
        if name in ("trade_id", "order_id"):
            id_type = TABLES[self._plan.view].schema.field(name).type
            return partial(parse_whole_numbers, id_type=id_type, decimal_mark=self._decimal_mark.get())
        word_parsers = fixed_word_parsers(self._plan.view, self._plan.a_means_sell)
        word_parsers |= {"instrument": self._parse_instrument, "timeframe": parse_timeframe}
        return partial(parse_words, parse_word=word_parsers[name])

    def _parse_snapshot_marks(self, block: pa.RecordBatch, column: int) -> pa.Array:
        """Flag the rows of snapshots, by a column of true and false or by one such as `update_type`."""
        is_flag_column = name_key(self._table.column_names[column]) in NAMES["is_snapshot"]
        parse_word = parse_snapshot_flag if is_flag_column else guards.snapshot_guard
        return self._table.parse(block, column, partial(parse_words, parse_word=parse_word)).is_valid()

    def _join_symbol_suffix(self, block: pa.RecordBatch) -> pa.RecordBatch:
        """Append each symbol's suffix to it, as in BRK.B, if the table has a column of suffixes."""
        if "suffix" not in self._plan.columns:
            return block
        column = self._plan.columns["instrument"]
        suffixes = empty_to_null(block.column(self._plan.columns["suffix"]))
        symbols = pc.binary_join_element_wise(
            as_text(block.column(column)), suffixes, ".", null_handling="skip"
        )
        return block.set_column(column, str(column), symbols)

    def _parse_instrument(self, cell: str) -> str:
        """Parse a symbol. --instrument fills an empty cell, unless the table has named another symbol."""
        if not cell:
            if self._options.instrument and not self._names_other_symbols:
                return self._options.instrument
            raise ValueError("is no symbol")
        symbol = parse_symbol(cell)
        self._names_other_symbols |= symbol != self._options.instrument
        return symbol

    # Times.

    def _parse_times(self, block: pa.RecordBatch) -> Columns:
        timestamps = self._ts.parse(block)
        days = timestamps.local_days(self._options.timezone)
        columns = {"ts": to_arrow(timestamps.instants, UTC_NS), "date": to_arrow(days, pa.date32())}
        if self._ts_recv:
            _written, columns["ts_recv"] = self._ts_recv.parse_optional(block)
        self._check_rounded_ts(block, timestamps.instants)
        if self._plan.view == "bars":
            columns[WALL_TIME] = to_arrow(self._wall_times(timestamps), pa.int64())
            columns[WRITTEN_DAY] = to_arrow(self._written_days(block, timestamps, days), pa.date32())
        return columns

    def _check_rounded_ts(self, block: pa.RecordBatch, instants: Vector) -> None:
        """Refuse a table from ticklake in which only one of `ts` and `unix_ns` has since been changed."""
        if not self._rounded_ts:
            return
        differs = np.abs(self._rounded_ts.parse(block).instants - instants) >= NS_PER_UNIT["us"]
        if differs.any():
            bad_cell = BadCell(int(differs.argmax()), "disagrees with unix_ns; leave one of them out")
            raise self._table.cell_error(block, self._rounded_ts.column, bad_cell)

    def _wall_times(self, timestamps: Timestamps) -> Vector:
        if timestamps.written.is_epoch:
            return to_wall(timestamps.instants, self._options.timezone or "UTC", SECOND_NS)
        return timestamps.written.wall

    def _written_days(self, block: pa.RecordBatch, timestamps: Timestamps, days: Vector) -> Vector:
        if not self._written_day:
            return written_days(timestamps.written, days, has_timezone_option=bool(self._options.timezone))
        # No zone moves a date by more than a day. One that is further off is not the bar's.
        column_days = self._written_day.parse(block).written.wall // DAY_NS
        return np.where(np.abs(column_days - days) <= 1, column_days, days)


def has_no_price_or_size(prices: Iterable[pa.Array], sizes: Iterable[pa.Array]) -> Vector:
    """Flag the rows in which every price is null, and every size is null or 0."""
    has_price = [is_valid(values) for values in prices]
    has_size = [to_numpy(values) != 0 for values in sizes]
    return ~np.any([*has_price, *has_size], axis=0)


def _drop_rows(block: pa.RecordBatch, numbers: Columns, is_dropped: Vector) -> tuple[pa.RecordBatch, Columns]:
    kept = to_mask(~is_dropped)
    return block.filter(kept), {name: values.filter(kept) for name, values in numbers.items()}


def fill_forward(batches: Iterable[pa.RecordBatch], price_names: Iterable[str]) -> Iterator[pa.RecordBatch]:
    """Give each missing price in these columns the one before it, for a vendor that lists only changes."""
    last_prices = dict.fromkeys(price_names, pa.scalar(None, pa.float64()))
    for batch in batches:
        for name, last_price in last_prices.items():
            prices = pc.fill_null_forward(batch[name]).fill_null(last_price)
            last_prices[name] = prices[-1]
            batch = batch.set_column(batch.schema.get_field_index(name), name, prices)
        yield batch
