"""Every column of a table under its own name, typed by the rules of ingest, for use in a query."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from ingest.common.arrays import Vector, label_array, to_arrow, to_numpy
from ingest.common.errors import TicklakeWarning
from ingest.common.scope import DAY_NS
from ingest.common.zones import local_days
from ingest.formats.base import DecodedSource
from ingest.formats.inputs import InputFile
from ingest.formats.options import ReadOptions
from ingest.formats.table import times, words
from ingest.formats.table.cells import among, is_missing, is_text, mask, matches, refuse, text, without
from ingest.formats.table.columns import Columns
from ingest.formats.table.doubts import DecimalMark
from ingest.formats.table.epochs import COUNT
from ingest.formats.table.holding import Held
from ingest.formats.table.moments import Moments, spread, written_days
from ingest.formats.table.names import SKIPPED
from ingest.formats.table.numbers import numbers, scaled, whole_numbers
from ingest.formats.table.opening import opened
from ingest.formats.table.options import describe
from ingest.formats.table.order import true_order
from ingest.formats.table.reader import carried
from ingest.formats.table.rows import unless_cut
from ingest.formats.table.sheet import CellError, Sheet
from ingest.formats.table.tables import PRICES, SIZES

Reader = Callable[[pa.RecordBatch], pa.Array]
_KEYS = ("series", "time", "id")
_MICROSECONDS = pa.timestamp("us", "UTC")


class _DoesNotFit(Exception):
    """Some cell needs a wider type."""


@dataclass(frozen=True)
class Typed:
    rows: pa.RecordBatchReader
    days: list[pa.RecordBatch]
    """The `unix_ns` and written `date` of bars whose typed times no longer show it, as at 00:00+05:30."""


def typed(file: InputFile, options: ReadOptions) -> Typed:
    """Reads the whole file before it returns, so that every refusal is raised here and not in a query."""
    (source,), reading = describe([file], options), DecodedSource({})
    with ExitStack() as stack, Held() as blocks:
        with file.open() as stream, opened(source, stream, reading) as sheet:
            for block in sheet.blocks:
                blocks.add(block)
        names = _distinct_names(sheet)
        if (first := next(blocks.batches(), None)) is None:
            return Typed(pa.table(dict.fromkeys(names, pa.array([], pa.string()))).to_reader(), [])
        typist = _Typist(sheet, first, options, reading)
        for block in blocks.batches():
            typist.observe(block)
        while (rows := typist.attempt(blocks)) is None:
            pass
        stack.enter_context(rows)
        names += [source.settings.get("folder", ["instrument"])[0]] if typist.symbol else []
        schema = pa.schema(zip(names, typist.types, strict=True))
        for warning in dict.fromkeys(reading.warnings):
            warnings.warn(f"{file}: {warning}", TicklakeWarning, stacklevel=2)
        batches = _streamed(rows, schema, stack.pop_all())
        return Typed(pa.RecordBatchReader.from_batches(schema, batches), typist.days)


def _streamed(rows: Held, schema: pa.Schema, closing: ExitStack) -> Iterator[pa.RecordBatch]:
    with closing:
        for batch in rows.batches():
            yield pa.RecordBatch.from_arrays(batch.columns[: len(schema)], schema=schema)


def _distinct_names(sheet: Sheet) -> list[str]:
    """As DuckDB has them: `column0` for no name, and `close_1` for a second `close`."""
    names: list[str] = []
    for number, own in enumerate(sheet.names):
        if sheet.is_stated and own in SKIPPED:
            own = f"column{number}" if number else "skipped"  # column0 would pass for an index
        own = own or f"column{number}"
        choices = (f"{own}_{n}" if n else own for n in range(len(sheet.names) + 1))
        names.append(next(name for name in choices if name.lower() not in map(str.lower, names)))
    return names


@dataclass
class _Column:
    readers: list[Reader]
    """The narrowest type first."""
    is_strict: bool = True
    """Whether a bad cell fails the file. Otherwise it only rules out a type."""
    has_values: bool = False


class _Typist:
    def __init__(
        self, sheet: Sheet, first: pa.RecordBatch, options: ReadOptions, reading: DecodedSource
    ) -> None:
        self._sheet, self._options, self._reading = sheet, options, reading
        self.types: list[pa.DataType] = []
        self._known = known = Columns(sheet, first)
        self._when, self._symbols = known.when(), known.find("instrument")
        self.symbol = known.instrument if self._symbols is None else None
        """One that the header or a folder names becomes a last column."""
        self.days: list[pa.RecordBatch] = []
        self._ids = known.find("trade_id")
        self._is_price = {n: name in PRICES for name in (*SIZES, *PRICES) for n in known.named(name)}
        usual = sheet.decimal or known.vendor.decimal
        self._decimal = DecimalMark(sheet, self._is_price, options.decimal, usual)
        self._observers: list[tuple[int, Callable[[pa.RecordBatch], object]]] = []
        self._moments = self._when and Moments(
            sheet, options, DecodedSource({}), self._when.main, self._when.clock
        )
        self._columns = [self._column(number, first.column(number)) for number in range(len(sheet.names))]
        self._has_bars = all(known.named(name) for name in ("open", "high", "low", "close"))

    def _column(self, number: int, sample: pa.Array) -> _Column:
        def cells(reader: Callable[[pa.Array], pa.Array]) -> Reader:
            return partial(self._sheet.read, column=number, reader=reader)

        known, when = self._known, self._when
        if number in known.named("instrument"):
            return _Column([cells(_symbols)])
        if number in self._is_price:
            return _Column([cells(partial(self._price_or_size, is_price=self._is_price[number]))])
        if not is_text(sample):
            return _Column([cells(lambda own: own)])
        is_named = any(number in known.named(name) for name in ("ts", "date", "ts_recv"))
        if (when and number == when.clock) or times.is_clock(sample, False):
            self._observers.append((number, cells((clocks := times.Clocks()).observe)))
            readers = [cells(partial(_clock, clocks, unit)) for unit in ("us", "ns")]
            return _Column([*readers, cells(_texts)], is_named)
        kind = times.kind_of(sample)
        is_count = kind is not None and matches(times.present(sample)[0][:1], COUNT).all()
        is_dated = bool(when and number == when.main and (kind or self._options.date_format))
        if known.keys[number] != "unixns" and (is_dated or (kind and (is_named or not is_count))):
            return _Column([*self._time_readers(number), cells(_texts)], is_named or is_dated)
        own = DecimalMark(self._sheet, {number: False}, self._options.decimal, None)
        self._observers.append((number, own.observe))
        return _Column(
            [*(cells(partial(self._number, own, whole)) for whole in (True, False)), cells(_texts)], False
        )

    def _time_readers(self, number: int) -> list[Reader]:
        is_half = bool(self._when and self._when.clock is not None and number == self._when.main)
        options = self._options
        if is_half and options.date_format:  # the time of day has a column of its own
            options = replace(options, date_format=times.without_clock(options.date_format))
        witness = self._when.witness if self._when and number == self._when.main else None
        moments = Moments(self._sheet, options, self._reading, number, witness=witness)
        self._observers += [(number, observe) for observe, _ in moments.questions()]
        return [partial(_time, moments, number, is_half, kind) for kind in (pa.date32(), _MICROSECONDS, None)]

    def _price_or_size(self, cells: pa.Array, is_price: bool) -> pa.Array:
        exponent = self._known.vendor.whole_price_exponent * is_price
        return numbers(scaled(cells, exponent) if exponent else cells, self._decimal.mark, not is_price)

    def _number(self, own: DecimalMark, is_whole: bool, cells: pa.Array) -> pa.Array:
        """In a column that no view has. Leading zeros mark a code, and a double would blur a long id."""
        mark = self._decimal.mark if self._decimal.is_settled else own.mark
        refuse(matches(cells := text(cells), r"-?0\d.*" + (r"|.*[.,].*" if is_whole else r"|-?\d{16,}")), "")
        return whole_numbers(cells, pa.int64(), mark) if is_whole else numbers(cells, mark)

    def observe(self, block: pa.RecordBatch) -> None:
        self._decimal.observe(block)
        for column, cells in zip(self._columns, block.columns, strict=False):
            column.has_values = column.has_values or column.is_strict or not is_missing(text(cells)).all()
        for observe, _ in self._moments.questions() if self._moments else ():
            with suppress(CellError):
                observe(block)
        for number, observer in self._observers:
            try:
                observer(block)
            except CellError:
                if self._columns[number].is_strict:
                    raise
                del self._columns[number].readers[:-1]

    def attempt(self, blocks: Held) -> Held | None:
        """All the rows in true order, or None if a column has had to take a wider type."""
        rows = Held()
        with ExitStack() as stack, suppress(_DoesNotFit):
            stack.enter_context(rows)
            for batch in self._filled(true_order(self._batches(blocks), self._reading, _KEYS)):
                rows.add(batch)
            stack.pop_all()
            return rows
        return None

    def _filled(self, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        if not self._known.vendor.blank_is_unchanged or self._symbols is not None:
            return batches
        prices = [str(self._known.find(name)) for name in ("bid_price", "ask_price")]
        columns = (dict(zip(batch.schema.names, batch.columns, strict=True)) for batch in batches)
        return map(pa.RecordBatch.from_pydict, carried(columns, prices))

    def _times(self, block: pa.RecordBatch, moments: Moments) -> Vector:
        stamps, instants = moments.read(block)
        if self._has_bars:
            days = np.broadcast_to(
                local_days(instants, self._options.timezone or "UTC", times.SECOND), len(block)
            )
            written = written_days(stamps, days, bool(self._options.timezone))
            if (moved := written != days).any():
                own = [to_arrow(instants[moved], pa.int64()), to_arrow(written[moved], pa.date32())]
                self.days.append(pa.record_batch(own, ["unix_ns", "date"]))
        return instants

    def _batches(self, blocks: Held) -> Iterator[pa.RecordBatch]:
        for count, block in enumerate(blocks.batches()):
            try:
                if batch := self._convert(block, is_first=not count):
                    yield batch
            except CellError as error:
                if not count:
                    raise
                unless_cut(self._sheet, self._reading, error)

    def _convert(self, block: pa.RecordBatch, is_first: bool) -> pa.RecordBatch:
        arrays = [self._read(column, block, is_first) for column in self._columns]
        zeros = np.zeros(len(block), np.int64)
        arrays += [label_array([self.symbol], zeros).cast(pa.string())] if self.symbol else []
        self.types = [array.type for array in arrays]
        series = (
            label_array([""], zeros) if self._symbols is None else arrays[self._symbols].dictionary_encode()
        )
        ids = arrays[self._ids] if self._ids is not None and arrays[self._ids].type == pa.int64() else None
        time = zeros
        with suppress(CellError):  # rows with no times keep the file's order
            time = self._times(block, self._moments) if self._moments else zeros
        keys = [
            series,
            to_arrow(time, pa.int64()),
            to_arrow(zeros, pa.int64()) if ids is None or not time.any() else ids,
        ]
        batch = pa.RecordBatch.from_arrays([*arrays, *keys], [*map(str, range(len(arrays))), *_KEYS])
        if self._has_bars:  # without Yahoo's rows of nothing
            held = [
                ~is_missing(arrays[n]) if price else to_numpy(arrays[n]) != 0
                for n, price in self._is_price.items()
            ]
            return batch.filter(mask(np.any(held, axis=0)))
        return batch

    def _read(self, column: _Column, block: pa.RecordBatch, is_first: bool) -> pa.Array:
        if not column.has_values:  # then NA may well be a word
            return column.readers[-1](block)
        while True:
            try:
                return column.readers[0](block)
            except (CellError, _DoesNotFit) as error:
                if isinstance(error, CellError) and column.is_strict:
                    raise
                del column.readers[0]
                if not is_first:
                    raise _DoesNotFit from None


def _texts(cells: pa.Array) -> pa.Array:
    return without(cells := text(cells), matches(cells, ""))


def _symbols(cells: pa.Array) -> pa.Array:
    return words.labelled(cells, lambda cell: words.symbol(cell) or None).cast(pa.string())


def _clock(clocks: times.Clocks, unit: str, cells: pa.Array) -> pa.Array:
    there, rows = times.present(cells)
    if not len(rows):
        return pa.nulls(len(cells), pa.time64(unit))
    with among(rows):
        stamps = clocks.read(there)
        refuse(np.asarray(stamps.zoned), "has a zone, and no date")
    if unit == "us" and (stamps.wall % 1000).any():
        raise _DoesNotFit
    return spread(stamps.wall // (1000 if unit == "us" else 1), rows, len(cells), pa.time64(unit))


def _time(
    moments: Moments, number: int, is_half: bool, kind: pa.DataType | None, block: pa.RecordBatch
) -> pa.Array:
    """Nanoseconds only where there are some, since DuckDB can do little with that type."""
    stamps, instants = moments.optional(block)
    if kind is None:
        return instants
    if stamps is None:
        return pa.nulls(len(block), kind)
    if kind == _MICROSECONDS and not (to_numpy(instants) % 1000).any():
        return instants.cast(kind)
    has_clock = (stamps.wall % DAY_NS).any() if is_half else stamps.has_clock
    if kind == _MICROSECONDS or has_clock:
        raise _DoesNotFit
    return spread(stamps.wall // DAY_NS, times.present(block.column(number))[1], len(block), kind)
