"""Read every column of a table under its own name, typed by the rules of ingest, for a query to use.

Unlike `reader`, this needs no view. A column that a view would have is parsed as ingest parses it, and a bad
cell in it fails the file. Any other column takes the narrowest type that all its cells fit.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pyarrow as pa

from ingest.common.arrays import Vector, label_array, to_arrow, to_numpy
from ingest.common.errors import FormatError, TicklakeWarning
from ingest.common.scope import DAY_NS
from ingest.formats.base import DecodedSource, Source
from ingest.formats.inputs import InputFile
from ingest.formats.options import ReadOptions
from ingest.formats.table import FORMAT
from ingest.formats.table.cells import (
    NS_PER_UNIT,
    as_text,
    drop_missing,
    empty_to_null,
    is_missing,
    is_text,
    matches,
    parsing_subset,
    refuse_rows,
    scatter,
    to_mask,
)
from ingest.formats.table.input.opening import open_table
from ingest.formats.table.input.raw_table import CellError, RawTable
from ingest.formats.table.mapping.columns import ColumnMatcher
from ingest.formats.table.mapping.order import in_true_order
from ingest.formats.table.mapping.path_date import with_path_date
from ingest.formats.table.mapping.rows import fill_forward, has_no_price_or_size
from ingest.formats.table.names import SKIPPED
from ingest.formats.table.options import options_of
from ingest.formats.table.parsing.epochs import COUNT_PATTERN
from ingest.formats.table.parsing.numbers import (
    DecimalMark,
    parse_numbers,
    parse_prices,
    parse_sizes,
    parse_whole_numbers,
)
from ingest.formats.table.parsing.time_patterns import format_without_clock
from ingest.formats.table.parsing.times import ClockParser, is_clock, time_kind
from ingest.formats.table.parsing.timestamps import TimestampParser, Timestamps, written_days
from ingest.formats.table.parsing.words import parse_symbol, parse_words
from ingest.formats.table.spill import SpillBuffer
from ingest.formats.table.tables import BAR_PRICES, PRICES, SIZES
from ingest.formats.table.vendors.advice import advising
from ingest.formats.table.vendors.applying import apply_layout

BlockParser = Callable[[pa.RecordBatch], pa.Array]
"""Parses one column of a block, as one type."""
_UTC_MICROSECONDS = pa.timestamp("us", "UTC")
_LEADING_ZERO = r"-?0\d.*"  # which marks a code
_TOO_LONG_FOR_A_DOUBLE = r"-?\d{16,}"


class _NeedsWiderType(Exception):
    """Some cell is good, but does not fit the type that its column has been given so far."""


@dataclass(frozen=True)
class TypedTable:
    rows: pa.RecordBatchReader
    days: list[pa.RecordBatch]
    """The `unix_ns` and written `date` of bars whose typed times no longer show it, as at 00:00+05:30."""
    timezone: str | None
    """The zone of its times that have none, which may be its vendor's."""
    constants: dict[str, str]
    """The timeframe and basis that its path gives, where no column does."""


def read_typed(file: InputFile, options: ReadOptions) -> TypedTable:
    """Read a whole file before returning, so that every refusal is raised here and not in a query."""
    decoded = DecodedSource({})
    source = _source_of(file, options, decoded)
    path_fields = source.settings.get("path_fields", {})
    options = options_of(source)
    with SpillBuffer() as blocks:
        with (
            file.open() as stream,
            open_table(source, stream, decoded) as table,
            advising(source, table, decoded),
        ):
            table.instrument = table.instrument or path_fields.get("instrument")
            table = with_path_date(table, path_fields.get("date"))
            for block in table.blocks:
                blocks.add(block)
        names = _distinct_names(table)
        first_block = next(blocks.batches(), None)
        if first_block is None:
            no_rows = pa.table(dict.fromkeys(names, pa.array([], pa.string())))
            return TypedTable(no_rows.to_reader(), days=[], timezone=options.timezone, constants={})
        typer = _TableTyper(table, first_block, options, decoded)
        rows = typer.parse_all(blocks)

    with ExitStack() as cleanup:
        cleanup.enter_context(rows)
        if typer.constant_symbol:
            symbol_column_name, _symbol = source.settings.get("folder", ("instrument", None))
            names.append(symbol_column_name)
        schema = pa.schema(zip(names, typer.types, strict=True))
        for warning in dict.fromkeys(decoded.warnings):
            warnings.warn(f"{file}: {warning}", TicklakeWarning, stacklevel=2)
        batches = _stream_and_close(rows, schema, cleanup.pop_all())
        constants = {
            name: path_fields[name]
            for name in ("timeframe", "basis")
            if name in path_fields and not getattr(options, name) and not typer.has_column(name)
        }
        reader = pa.RecordBatchReader.from_batches(schema, batches)
        return TypedTable(reader, typer.moved_days, options.timezone, constants)


def _source_of(file: InputFile, options: ReadOptions, decoded: DecodedSource) -> Source:
    """Return the file with its settings, which include those of its vendor's layout."""
    (source,) = FORMAT.describe([file], options)
    if not isinstance(source, Source):
        raise FormatError(f"{source.name}: {source.cause}")
    return apply_layout(source, decoded) if "vendor" in source.settings else source


def _stream_and_close(rows: SpillBuffer, schema: pa.Schema, cleanup: ExitStack) -> Iterator[pa.RecordBatch]:
    """Yield the rows under their names, without the columns by which they were ordered."""
    with cleanup:
        for batch in rows.batches():
            yield pa.RecordBatch.from_arrays(batch.columns[: len(schema)], schema=schema)


def _distinct_names(table: RawTable) -> list[str]:
    """Name the columns as DuckDB would: `column0` for no name, and `close_1` for a second `close`."""
    names: list[str] = []
    taken: set[str] = set()
    for column, name in enumerate(table.column_names):
        if table.has_view_names and name in SKIPPED:
            name = f"column{column}" if column else "skipped"  # column0 would pass for an index
        name = name or f"column{column}"
        distinct_name = name
        repeat = 0
        while distinct_name.lower() in taken:
            repeat += 1
            distinct_name = f"{name}_{repeat}"
        names.append(distinct_name)
        taken.add(distinct_name.lower())
    return names


@dataclass
class _ColumnTyping:
    """The types that one column may still have."""

    parsers: list[BlockParser]
    """One for each type, the narrowest first. A type is dropped once a cell does not fit it."""
    is_strict: bool = True
    """Whether a bad cell fails the file. Otherwise it only rules out a type."""
    observers: list[Callable[[pa.RecordBatch], object]] = field(default_factory=list)
    """What must see every block before any is parsed."""
    has_values: bool = False

    def observe(self, block: pa.RecordBatch, cells: pa.Array) -> None:
        if not self.has_values:
            self.has_values = self.is_strict or not is_missing(as_text(cells)).all()
        for observer in self.observers:
            try:
                observer(block)
            except CellError:
                if self.is_strict:
                    raise
                self.parsers = self.parsers[-1:]

    def parse(self, block: pa.RecordBatch, is_first_block: bool) -> pa.Array:
        """Parse with the narrowest type that fits. After the first block, a change of type is raised."""
        if not self.has_values:
            return self.parsers[-1](block)  # as text, since NA may well be a word
        while True:
            try:
                return self.parsers[0](block)
            except CellError:
                if self.is_strict:
                    raise
            except _NeedsWiderType:
                pass
            del self.parsers[0]
            if not is_first_block:
                raise _NeedsWiderType


class _TableTyper:
    """Chooses a type for each column of a table, and parses it."""

    def __init__(
        self, table: RawTable, sample: pa.RecordBatch, options: ReadOptions, decoded: DecodedSource
    ) -> None:
        self._table = table
        self._options = options
        self._decoded = decoded
        self._matcher = matcher = ColumnMatcher(table, sample)
        self._time = matcher.find_time()
        self._symbol_column = matcher.find("instrument")
        self._trade_id_column = matcher.find("trade_id")
        self._has_bars = all(matcher.candidates(name) for name in BAR_PRICES)
        self._is_price_by_column = {
            column: name in PRICES for name in (*SIZES, *PRICES) for column in matcher.candidates(name)
        }
        usual_mark = table.usual_decimal_mark or matcher.vendor.decimal_mark
        self._decimal_mark = DecimalMark(table, self._is_price_by_column, options.decimal, usual_mark)
        self._row_times: TimestampParser | None = None
        """Parses the times by which rows are ordered. Its warnings are dropped, as the columns give them."""
        if self._time:
            self._row_times = TimestampParser(
                table, options, DecodedSource({}), self._time.main, self._time.clock
            )
        self._typings = [
            self._choose_typing(column, sample.column(column)) for column in range(len(table.column_names))
        ]

        self.constant_symbol = matcher.instrument if self._symbol_column is None else None
        """A symbol that the header or a folder names. It becomes a last column."""
        self.types: list[pa.DataType] = []
        """The type of each column, once `parse_all` has returned."""
        self.moved_days: list[pa.RecordBatch] = []
        """See `TypedTable.days`."""

    def has_column(self, name: str) -> bool:
        return self._matcher.find(name) is not None

    # The types that each column may have.

    def _choose_typing(self, column: int, sample: pa.Array) -> _ColumnTyping:
        if column in self._matcher.candidates("instrument"):
            return _ColumnTyping([self._on_column(column, _parse_symbols)])
        if column in self._is_price_by_column:
            parser = self._parse_prices if self._is_price_by_column[column] else self._parse_sizes
            return _ColumnTyping([self._on_column(column, parser)])
        if not is_text(sample):
            return _ColumnTyping([lambda block: block.column(column)])

        has_time_name = any(column in self._matcher.candidates(name) for name in ("ts", "date", "ts_recv"))
        if (self._time and column == self._time.clock) or is_clock(sample, is_beside_a_date=False):
            return self._clock_typing(column, is_strict=has_time_name)
        looks_like_time = time_kind(sample) is not None
        if self._matcher.keys[column] != "unixns":  # which stays a number, as it is in the views
            if self._is_main_time(column) and (looks_like_time or self._options.date_format):
                return self._date_typing(column, is_strict=True)
            if looks_like_time and (has_time_name or not _starts_with_a_count(sample)):
                return self._date_typing(column, is_strict=has_time_name)
        return self._number_typing(column)

    def _on_column(self, column: int, parser: Callable[[pa.Array], pa.Array]) -> BlockParser:
        return partial(self._table.parse, column=column, parser=parser)

    def _is_main_time(self, column: int) -> bool:
        return self._time is not None and column == self._time.main

    def _clock_typing(self, column: int, is_strict: bool) -> _ColumnTyping:
        clocks = ClockParser()
        return _ColumnTyping(
            [
                self._on_column(column, partial(_parse_clocks, clocks, "us")),
                self._on_column(column, partial(_parse_clocks, clocks, "ns")),
                self._on_column(column, empty_to_null),
            ],
            is_strict,
            observers=[self._on_column(column, clocks.observe)],
        )

    def _date_typing(self, column: int, is_strict: bool) -> _ColumnTyping:
        """Allow nanoseconds only where there are some, since DuckDB can do little with that type."""
        time = self._time if self._is_main_time(column) else None
        has_clock_column = time is not None and time.clock is not None
        options = self._options
        if has_clock_column and options.date_format:
            options = replace(options, date_format=format_without_clock(options.date_format))
        check_column = time.check_date if time else None
        parser = TimestampParser(self._table, options, self._decoded, column, check_column=check_column)
        return _ColumnTyping(
            [
                partial(_parse_dates, parser, has_clock_column),
                partial(_parse_microseconds, parser),
                partial(_parse_nanoseconds, parser),
                self._on_column(column, empty_to_null),
            ],
            is_strict,
            observers=[inference.observe for inference in parser.inferences()],
        )

    def _number_typing(self, column: int) -> _ColumnTyping:
        """Try integers, doubles and then text, for a column that no view has."""
        column_mark = DecimalMark(self._table, {column: False}, self._options.decimal, usual_mark=None)

        def decimal_mark() -> str:
            return self._decimal_mark.get() if self._decimal_mark.is_settled else column_mark.get()

        def parse_integers(cells: pa.Array) -> pa.Array:
            mark = decimal_mark()
            cells = as_text(cells)
            refuse_rows(matches(cells, f"{_LEADING_ZERO}|.*[.,].*"), "is not an integer")
            return parse_whole_numbers(cells, pa.int64(), mark)

        def parse_doubles(cells: pa.Array) -> pa.Array:
            mark = decimal_mark()
            cells = as_text(cells)
            refuse_rows(matches(cells, f"{_LEADING_ZERO}|{_TOO_LONG_FOR_A_DOUBLE}"), "is a code or an id")
            return parse_numbers(cells, mark)

        parsers = [
            self._on_column(column, parser) for parser in (parse_integers, parse_doubles, empty_to_null)
        ]
        return _ColumnTyping(parsers, is_strict=False, observers=[column_mark.observe])

    def _parse_prices(self, cells: pa.Array) -> pa.Array:
        return parse_prices(cells, self._decimal_mark.get(), self._matcher.vendor.whole_price_exponent)

    def _parse_sizes(self, cells: pa.Array) -> pa.Array:
        return parse_sizes(cells, self._decimal_mark.get())

    # Parsing.

    def parse_all(self, blocks: SpillBuffer) -> SpillBuffer:
        """Return all the rows, oldest first. The caller must close the buffer."""
        for block in blocks.batches():
            self._observe(block)
        # Each time that a column has to take a wider type, the parsing starts again.
        while True:
            with suppress(_NeedsWiderType), ExitStack() as cleanup:
                rows = cleanup.enter_context(SpillBuffer())
                ordered = in_true_order(self._parse_blocks(blocks), self._decoded)
                for batch in self._fill_unchanged_quotes(ordered):
                    rows.add(batch)
                cleanup.pop_all()
                return rows

    def _observe(self, block: pa.RecordBatch) -> None:
        self._decimal_mark.observe(block)
        if self._row_times:
            for inference in self._row_times.inferences():
                with suppress(CellError):
                    inference.observe(block)
        for column, typing in enumerate(self._typings):
            typing.observe(block, block.column(column))

    def _fill_unchanged_quotes(self, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        if not self._matcher.vendor.blank_is_unchanged or self._symbol_column is not None:
            return batches
        return fill_forward(batches, [str(self._matcher.find(name)) for name in ("bid_price", "ask_price")])

    def _parse_blocks(self, blocks: SpillBuffer) -> Iterator[pa.RecordBatch]:
        for index, block in enumerate(blocks.batches()):
            is_first_block = index == 0
            try:
                batch = self._parse_block(block, is_first_block)
            except CellError as error:
                if is_first_block:
                    raise
                self._table.raise_unless_truncated(error, self._decoded)
                continue
            if len(batch):
                yield batch

    def _parse_block(self, block: pa.RecordBatch, is_first_block: bool) -> pa.RecordBatch:
        """Return a block's columns, named by their positions, and then those that `in_true_order` needs."""
        columns = [typing.parse(block, is_first_block) for typing in self._typings]
        if self.constant_symbol:
            columns.append(_constant_label(self.constant_symbol, len(block)).cast(pa.string()))
        self.types = [values.type for values in columns]
        by_position = {str(position): values for position, values in enumerate(columns)}
        batch = pa.RecordBatch.from_pydict(by_position | self._ordering_columns(block, columns))
        if not self._has_bars:
            return batch
        is_empty_bar = has_no_price_or_size(  # such as Yahoo has for holidays
            prices=[columns[column] for column, is_price in self._is_price_by_column.items() if is_price],
            sizes=[columns[column] for column, is_price in self._is_price_by_column.items() if not is_price],
        )
        return batch.filter(to_mask(~is_empty_bar))

    def _ordering_columns(self, block: pa.RecordBatch, columns: list[pa.Array]) -> dict[str, pa.Array]:
        instants = self._row_instants(block)
        ordering = {"ts": to_arrow(instants, pa.int64())}
        if self._symbol_column is None:
            ordering["instrument"] = _constant_label("", len(block))
        else:
            ordering["instrument"] = columns[self._symbol_column].dictionary_encode()
        ordering["trade_id"] = to_arrow(np.zeros(len(block), np.int64), pa.int64())
        if self._trade_id_column is not None and instants.any():
            trade_ids = columns[self._trade_id_column]
            if trade_ids.type == pa.int64():
                ordering["trade_id"] = trade_ids
        return ordering

    def _row_instants(self, block: pa.RecordBatch) -> Vector:
        """Return when each row happened. Rows with no times get zeros, and so keep the file's order."""
        no_times = np.zeros(len(block), np.int64)
        if not self._row_times:
            return no_times
        try:
            timestamps = self._row_times.parse(block)
        except CellError:
            return no_times
        if self._has_bars:
            self._remember_moved_days(timestamps)
        return timestamps.instants

    def _remember_moved_days(self, timestamps: Timestamps) -> None:
        """Keep the written date of each bar whose instant is on another day."""
        days = timestamps.local_days(self._options.timezone)
        written = written_days(timestamps.written, days, has_timezone_option=bool(self._options.timezone))
        is_moved = written != days
        if is_moved.any():
            unix_ns = to_arrow(timestamps.instants[is_moved], pa.int64())
            dates = to_arrow(written[is_moved], pa.date32())
            self.moved_days.append(pa.record_batch([unix_ns, dates], ["unix_ns", "date"]))


def _constant_label(label: str, length: int) -> pa.Array:
    return label_array([label], np.zeros(length, np.int32))


def _starts_with_a_count(cells: pa.Array) -> bool:
    present, _rows = drop_missing(cells)
    return bool(matches(present[:1], COUNT_PATTERN).all())


def _parse_symbols(cells: pa.Array) -> pa.Array:
    return parse_words(cells, lambda cell: parse_symbol(cell) or None).cast(pa.string())


def _parse_clocks(parser: ClockParser, unit: str, cells: pa.Array) -> pa.Array:
    present, rows = drop_missing(cells)
    if not len(rows):
        return pa.nulls(len(cells), pa.time64(unit))
    with parsing_subset(rows):
        clocks = parser.parse(present)
        refuse_rows(np.asarray(clocks.has_offset), "has a zone, and no date")
    counts, remainders = np.divmod(clocks.wall, NS_PER_UNIT[unit])
    if remainders.any():
        raise _NeedsWiderType
    return scatter(counts, rows, len(cells), pa.time64(unit))


def _parse_dates(parser: TimestampParser, has_clock_column: bool, block: pa.RecordBatch) -> pa.Array:
    written, _timestamps = parser.parse_optional(block)
    if written is None:
        return pa.nulls(len(block), pa.date32())
    # Beside a column of times of day, a date may be written with a midnight that means nothing.
    has_time_of_day = (written.wall % DAY_NS).any() if has_clock_column else written.has_clock
    if has_time_of_day:
        raise _NeedsWiderType
    _present, rows = drop_missing(block.column(parser.column))
    return scatter(written.wall // DAY_NS, rows, len(block), pa.date32())


def _parse_microseconds(parser: TimestampParser, block: pa.RecordBatch) -> pa.Array:
    timestamps = _parse_nanoseconds(parser, block)
    if (to_numpy(timestamps) % NS_PER_UNIT["us"]).any():
        raise _NeedsWiderType
    return timestamps.cast(_UTC_MICROSECONDS)


def _parse_nanoseconds(parser: TimestampParser, block: pa.RecordBatch) -> pa.Array:
    _written, timestamps = parser.parse_optional(block)
    return timestamps
