"""Read the result of a query, or a frame, as rows to export. Its cells go through `reader`, as a file's do.

Only the plan is made otherwise than for a file. The view must be one that the export's target can hold, a
column with a view's very name always is that column, and rows that come from a lake are not judged again.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import pyarrow as pa
import pyarrow.compute as pc

from ingest.common.arrays import arange, to_arrow
from ingest.common.errors import ExportError, FormatError
from ingest.common.tables import UTC_NS
from ingest.common.wording import did_you_mean
from ingest.formats.base import DecodedSource
from ingest.formats.options import ReadOptions
from ingest.formats.table import reader
from ingest.formats.table.cells import is_missing, is_text, refuse_rows
from ingest.formats.table.input.raw_table import RawTable, blocks_from_batches
from ingest.formats.table.mapping.bid_ask_bars import split_bid_ask_bars
from ingest.formats.table.mapping.columns import ColumnMatcher, TimeColumns
from ingest.formats.table.mapping.plan import ReadPlan, complete_plan
from ingest.formats.table.mapping.rows import TICK_COUNT, WRITTEN_DAY, RowBuilder
from ingest.formats.table.names import NO_TIMEFRAME
from ingest.formats.table.parsing.numbers import parse_numbers, parse_whole_numbers
from ingest.formats.table.parsing.words import fixed_word_parsers, parse_timeframe, parse_words, timeframe_of
from ingest.formats.table.spill import SpillBuffer
from ingest.formats.table.tables import PRICES, REQUIRED_COLUMNS, SIZES, TABLES

ColumnParser = Callable[[pa.Array], pa.Array]

_FULL_COLUMNS = {
    "bars": ("timeframe", "open", "high", "low", "close", "volume"),
    "trades": ("price", "size"),
    "quotes": ("bid_price", "ask_price"),
    "depth": ("side", "price", "size"),
    "orders": ("action", "side", "price", "size", "order_id"),
    "stats": ("name", "value"),
}
"""The columns that show which view a result is. A query that names no file must have them all."""
_VIEW_WORDS: dict[str, dict[str, tuple[str, ...]]] = {
    "trades": {"side": ("buy", "sell")},
    "depth": {"side": ("bid", "ask")},
    "orders": {"side": ("bid", "ask"), "action": ("add", "cancel", "fill")},
}
_LAKE_ORDER = ("source_id", "seq")
_STATED_DATE = "stated_date"
_COLUMNS_HINT = "Give the columns the view's names with AS, or leave one out."


class ResultError(ExportError, FormatError):
    """The rows to export are refused by the rules for a table."""


@dataclass(frozen=True, kw_only=True)
class ResultOrigin:
    """What is known about where some rows came from."""

    name: str
    """What a message calls them."""
    has_file_cells: bool = True
    """Whether they are a frame's or a named file's. Otherwise a view's names promise the view's values."""
    is_lake: bool = False
    """Whether the query read a lake."""
    zone: str | None = None
    """The zone in which to see their instants, since DuckDB gives all of them in UTC."""
    moved_days: Sequence[pa.RecordBatch] = ()
    """See `TypedTable.days`."""


@dataclass(frozen=True, kw_only=True)
class Wanted:
    """What the export asks for."""

    views: Sequence[str]
    """The views that its target can hold."""
    view: str | None = None
    instrument: str | None = None
    """The symbol of rows that name none."""
    timeframe: str | None = None


@dataclass(frozen=True)
class ResultSummary:
    """Which view a result turned out to be, and what the user should be told of it."""

    view: str
    unused_columns: set[str]
    notes: list[str]


def read_result(
    batches: Iterable[pa.RecordBatch],
    origin: ResultOrigin,
    wanted: Wanted,
    options: ReadOptions,
    output: SpillBuffer,
) -> ResultSummary:
    """Add all of a result's rows to `output`, and return what was learned about them."""
    batches = (batch for batch in batches if len(batch))
    first_batch = next(batches, None)
    if first_batch is None:
        raise ExportError(f"{origin.name} gave no rows")
    blocks = blocks_from_batches(chain([first_batch], batches))
    table = RawTable(
        origin.name, first_batch.schema.names, blocks, row_word="row", columns_hint=_COLUMNS_HINT
    )
    try:
        return _ResultReader(split_bid_ask_bars(table), origin, wanted, options).read_into(output)
    except FormatError as error:
        raise ResultError(str(error)) from None


class _ResultReader:
    """Plans the reading of a result from its first block, and has `reader` carry the plan out."""

    def __init__(self, table: RawTable, origin: ResultOrigin, wanted: Wanted, options: ReadOptions) -> None:
        self._table = table
        self._origin = origin
        self._wanted = wanted
        self._options = options
        self._sample = next(table.blocks)
        self._matcher = ColumnMatcher(table, self._sample)
        self._by_name: dict[str, int] = {}
        for column, name in enumerate(table.column_names):
            self._by_name.setdefault(name.strip().lower(), column)
        self._has_lake_order = self._by_name.keys() >= set(_LAKE_ORDER)
        self._is_from_views = origin.is_lake or self._has_lake_order
        self._time = self._find_time()

    # Which view it is, and which column is which.

    def _type_of(self, column: int) -> pa.DataType:
        return self._sample.column(column).type

    def _find_time(self) -> TimeColumns | None:
        """Return the columns of the time. `unix_ns`, and then `ts`, win over what a file would take."""
        time = self._matcher.find_time()
        ts = self._by_name.get("ts")
        if "unix_ns" in self._by_name:
            written_day = time.written_day if time else None
            return TimeColumns(self._by_name["unix_ns"], rounded_ts=ts, written_day=written_day)
        if ts is None or (time and ts == time.clock):
            return time
        if time and time.main == ts and (time.clock is None or pa.types.is_date(self._type_of(ts))):
            return time
        return TimeColumns(ts)

    def _match_view(self, view: str) -> dict[str, int]:
        """Return the result's column for each of a view's that it has, besides the time."""
        names = TABLES[view].names if view in TABLES else ("instrument", *_FULL_COLUMNS[view])
        names = [name for name in names if name not in ("ts", "date", "seq")]
        exact = {name: self._by_name[name] for name in names if name in self._by_name}
        taken = [column for name, column in exact.items() if name != "instrument"]
        if self._time:
            taken += self._time.used
        if view not in TABLES:
            matched = self._matcher.match_view("quotes", taken)
            matched = {name: matched[name] for name in ("instrument", "suffix") if name in matched}
        else:
            matched = self._matcher.match_view(view, taken)
        if "instrument" in exact and self._is_from_views:
            matched.pop("suffix", None)
        if "side" in exact:
            matched.pop("buyer_is_maker", None)
        is_a_table = self._origin.has_file_cells and not self._is_from_views
        if is_a_table and "trade_id" in exact and "trade_id" not in self._matcher.match_view(view, taken=()):
            del exact["trade_id"]  # as in a file, where ids that are not numbers are left out
        return matched | exact

    def _choose_view(self) -> str:
        """Return the one of the target's views that the columns fit, or trades if bars are to be made."""
        wanted = self._wanted
        names = self._by_name.keys() | {"timeframe"}
        has_bar_prices = self._matcher.has_bar_prices
        may_be_trades = "close" not in names and (names >= {"price", "size"} or not has_bar_prices)
        makes_bars = wanted.timeframe and wanted.view != "bars"
        if makes_bars and may_be_trades and "price" in self._match_view("trades"):
            return "trades"
        if wanted.view:
            return wanted.view

        views = [view for view in wanted.views if names >= set(_FULL_COLUMNS[view])]
        view = max(views or self._views_as_a_file() or wanted.views, key=self._fit)
        if view == "depth" and "trades" in wanted.views:  # the same columns, but other words for a side
            return "depth" if self._matcher.has_book_sides(self._match_view(view).get("side")) else "trades"
        return view

    def _views_as_a_file(self) -> list[str]:
        """Return the one of the target's views that a file with these columns would be, if there is one."""
        name = self._origin.name
        held = self._wanted.views
        if self._matcher.has_bar_prices:
            if "bars" not in held:
                raise ExportError(f"{name} has the columns of bars, and not of {' or '.join(held)}")
            return ["bars"]
        fitting = self._matcher.fitting_views(self._time.used if self._time else ())
        views = [view for view in fitting if view in held]
        if len(views) > 1:
            raise ExportError(f"{name}'s columns fit {' and '.join(views)}. Choose with --view.")
        return views

    def _fit(self, view: str) -> tuple[float, int]:
        """Return the share and the number of a view's columns that the result has."""
        count = len({*self._match_view(view), "timeframe"} & set(_FULL_COLUMNS[view]))
        return count / len(_FULL_COLUMNS[view]), count

    def _refuse_levels_of_a_book(self) -> None:
        column = self._matcher.find_sign_of_a_book()
        if column is not None:
            label = self._table.column_label(column)
            raise self._table.error(f"column {label} suggests levels of a book. Choose with --view.")

    def _require_columns(self, view: str, columns: Collection[str]) -> None:
        required: Sequence[str] = _FULL_COLUMNS[view]
        if self._origin.has_file_cells:
            required = REQUIRED_COLUMNS.get(view, required)
        present = set(columns)
        if self._time:
            present.add("ts")
        if self._matcher.instrument or self._wanted.instrument:
            present.add("instrument")
        if self._wanted.timeframe:
            present.add("timeframe")
        missing = [name for name in ("ts", "instrument", *required) if name not in present]
        if not missing:
            return
        flags = [f"--{name}" for name in ("instrument", "timeframe") if name in missing]
        hint = f" ({' and '.join(flags)} can give a constant)" if flags else ""
        raise ExportError(
            f"{self._origin.name} has no column {', '.join(map(repr, missing))}, which `{view}` needs{hint}. "
            f"It has: {', '.join(self._by_name)}."
        )

    def _require_typed_time(self, time: TimeColumns) -> None:
        """Refuse a time that a query has left half made."""
        main_type = self._type_of(time.main)
        if time.clock is not None:
            if not (pa.types.is_date(main_type) and pa.types.is_time(self._type_of(time.clock))):
                raise ExportError(
                    "the query has date and time apart. Add them up: SELECT date + time AS ts, ..."
                )
            return
        is_time_or_text = pa.types.is_temporal(main_type) or pa.types.is_string(main_type)
        if time.main == self._by_name.get("ts") and not is_time_or_text:
            raise ExportError(
                f"ts is {main_type}, not a time. Convert it, as with to_timestamp() or strptime()."
            )

    def _refuse_repeated_names(self, time: TimeColumns, columns: dict[str, int]) -> None:
        """Refuse a column that another could be taken for, unless it alone has the view's very name."""
        names = self._table.column_names
        exact_columns = {self._by_name.get(name) for name in (*columns, "ts", "unix_ns", "date")}
        for column in (*time.used, *columns.values()):
            if column not in exact_columns or names.count(names[column]) > 1:
                self._matcher.refuse_if_repeated(column)

    def _make_plan(self) -> ReadPlan:
        view = self._choose_view()
        if view == "trades" and not self._wanted.view and not self._is_from_views:
            self._refuse_levels_of_a_book()
        columns = self._match_view(view)
        self._require_columns(view, columns)
        time = self._time
        assert time is not None
        if not self._origin.has_file_cells:
            self._require_typed_time(time)
        self._refuse_repeated_names(time, columns)
        plan = complete_plan(
            self._matcher,
            view,
            time,
            columns,
            is_view_stated=self._wanted.view == view,
            is_time_stated=time.main in (self._by_name.get("ts"), self._by_name.get("unix_ns")),
        )
        copied = self._copied_columns(time)
        return replace(
            plan,
            columns=plan.columns | copied,
            parsers=self._parsers(plan) | dict.fromkeys(copied, _as_it_is),
            keeps_priceless_rows=self._is_from_views or view not in TABLES,
            tick_count_column=None if self._is_from_views else plan.tick_count_column,
        )

    def _copied_columns(self, time: TimeColumns) -> dict[str, int]:
        """Return the columns in which a lake gives each row's order and its date, which no zone may move."""
        copied = {name: self._by_name[name] for name in _LAKE_ORDER if self._has_lake_order}
        if self._is_from_views or "unix_ns" in self._by_name:
            for column in (self._by_name.get("date"), time.main, time.written_day):
                if column is not None and pa.types.is_date(self._type_of(column)):
                    return copied | {_STATED_DATE: column}
        return copied

    def _parsers(self, plan: ReadPlan) -> dict[str, ColumnParser]:
        """Return a parser for each column that is not read quite as a file's is."""
        parsers: dict[str, ColumnParser] = {
            "name": _as_labels,
            "value": partial(parse_numbers, decimal_mark=self._options.decimal or "."),
            "timeframe": partial(parse_words, parse_word=self._parse_timeframe),
        }
        if plan.view == "depth":  # The removal of a level that was never there has no side.
            parse_side = fixed_word_parsers(plan.view, plan.a_means_sell)["side"]
            parsers["side"] = partial(parse_words, parse_word=lambda cell: parse_side(cell) if cell else None)
        if self._has_lake_order or not self._origin.has_file_cells:
            for name, words in _VIEW_WORDS.get(plan.view, {}).items():
                if name in self._by_name:
                    parsers[name] = partial(parse_words, parse_word=partial(_view_word, name, words))
        if self._is_from_views:
            # A native file may hold what no table does, such as a price of NaN, and it is written back.
            for name, column in plan.columns.items():
                if name in (*PRICES, *SIZES, "value") and pa.types.is_float64(self._type_of(column)):
                    parsers[name] = _as_it_is
            parsers["instrument"] = _as_labels
            parsers["basis"] = partial(parse_words, parse_word=lambda cell: cell or "trade")
        return parsers

    def _parse_timeframe(self, cell: str) -> str | None:
        if cell.casefold() in NO_TIMEFRAME and self._wanted.timeframe:
            return self._wanted.timeframe
        if not self._is_from_views:
            return parse_timeframe(cell)
        if not cell:
            raise ValueError("is not a timeframe, such as 5m or 1d")
        return timeframe_of(cell) or cell

    # Reading.

    def read_into(self, output: SpillBuffer) -> ResultSummary:
        plan = self._make_plan()
        has_timeframes = "timeframe" in plan.columns
        # The export's instrument and timeframe also choose rows, so it is no surprise if some have others.
        timeframe = None if has_timeframes else self._wanted.timeframe
        options = replace(self._options, instrument=None, timeframe=timeframe)
        if self._origin.is_lake and self._is_date_or_text_alone(plan.time):
            options = replace(options, timezone=None)  # What SQL makes of a lake's times is in UTC.
        parsing = DecodedSource({})
        finishing = DecodedSource({})  # Its notes, on order and on unused columns, do not hold for an export.

        builder = RowBuilder(self._table, plan, options, parsing, self._wanted.instrument or "")
        blocks = (
            self._with_instants(block, plan.time) for block in chain([self._sample], self._table.blocks)
        )
        batches = map(self._with_known_dates, builder.batches(blocks))
        if plan.view not in TABLES or (self._is_from_views and (plan.view != "bars" or has_timeframes)):
            finished: Iterator[reader.ViewRows] = map(reader.columns_by_name, batches)
        else:
            finished = reader.finish_rows(batches, self._table, plan, options, finishing)

        row_count = 0
        volume_is_tick_count = plan.tick_count_column is not None
        for rows in finished:
            volume_is_tick_count = volume_is_tick_count and rows["volume"].equals(rows[TICK_COUNT])
            output.add(_to_batch(rows, plan, first_position=row_count))
            row_count += len(rows["ts"])
        if not row_count:
            raise ExportError(f"{self._origin.name} gave no rows")

        names = self._table.column_names
        used = {*plan.time.used, *plan.columns.values(), plan.time.check_date}
        notes = [*parsing.warnings, *finishing.warnings, *parsing.notes]
        if volume_is_tick_count and plan.tick_count_column is not None:
            used.add(plan.tick_count_column)
            notes.append(reader.tick_count_note(names[plan.tick_count_column], names[plan.columns["volume"]]))
        if plan.snapshot_column is not None:
            notes.append("the levels that a new snapshot lacks were not removed from the book")
        unused = {name for name, column in self._by_name.items() if column not in used}
        return ResultSummary(plan.view, unused, notes)

    def _is_date_or_text_alone(self, time: TimeColumns) -> bool:
        main_type = self._type_of(time.main)
        return time.clock is None and (pa.types.is_date(main_type) or pa.types.is_string(main_type))

    def _with_instants(self, block: pa.RecordBatch, time: TimeColumns) -> pa.RecordBatch:
        """Give a block's times the zone that they are known to have, and `unix_ns` its known unit."""
        zone = self._origin.zone
        for column in range(len(self._table.column_names)):
            cells = block.column(column)
            if column == self._by_name.get("unix_ns"):
                counts = self._table.parse(block, column, _parse_nanoseconds)
                cells = counts.cast(pa.timestamp("ns", zone or self._options.timezone or "UTC"))
            elif pa.types.is_timestamp(cells.type) and cells.type.tz and zone:
                cells = cells.cast(pa.timestamp(cells.type.unit, zone))
            elif pa.types.is_timestamp(cells.type) and not cells.type.tz and self._origin.is_lake:
                cells = cells.cast(pa.timestamp(cells.type.unit, "UTC"))  # as `ts::TIMESTAMP` leaves it
            block = block.set_column(column, str(column), cells)
        return block

    def _with_known_dates(self, rows: pa.RecordBatch) -> pa.RecordBatch:
        """Give rows the dates that a lake has for them, and bars the dates that their file has."""
        columns = reader.columns_by_name(rows)
        if _STATED_DATE in columns:
            columns["date"] = pc.coalesce(columns[_STATED_DATE].cast(pa.date32()), columns["date"])
            columns[WRITTEN_DAY] = columns["date"]
        elif WRITTEN_DAY in columns and self._origin.moved_days:
            moved = pa.concat_batches(self._origin.moved_days)
            places = pc.index_in(columns["ts"].cast(pa.int64()), moved["unix_ns"])
            columns[WRITTEN_DAY] = pc.coalesce(moved["date"].take(places), columns[WRITTEN_DAY])
        return pa.RecordBatch.from_pydict(columns)


def _to_batch(rows: reader.ViewRows, plan: ReadPlan, first_position: int) -> pa.RecordBatch:
    """Return rows in the view's columns, with `unix_ns` for `ts` and with a `position` that numbers them."""
    dates = rows["date"]
    columns = {
        "position": to_arrow(arange(first_position, len(dates)), pa.int64()),
        "unix_ns": rows["ts"].cast(UTC_NS).cast(pa.int64()),
        "date": dates if isinstance(dates, pa.Array) else to_arrow(dates, pa.date32()),
    }
    for name in dict.fromkeys(("instrument", "timeframe", "side", *plan.columns)):
        if name in rows:
            is_label = pa.types.is_dictionary(rows[name].type)
            columns[name] = rows[name].cast(pa.string()) if is_label else rows[name]
    return pa.RecordBatch.from_pydict(columns)


def _as_it_is(cells: pa.Array) -> pa.Array:
    return cells


def _as_labels(cells: pa.Array) -> pa.Array:
    """Return names exactly as they are spelled. None may be empty."""
    cells = cells if is_text(cells) else cells.cast(pa.string())
    refuse_rows(pc.equal(cells.fill_null(""), "").to_numpy(zero_copy_only=False), "is empty")
    return cells.dictionary_encode()


def _parse_nanoseconds(cells: pa.Array) -> pa.Array:
    counts = parse_whole_numbers(cells, pa.int64(), ".")
    refuse_rows(is_missing(counts), "is not a time")
    return counts


def _view_word(name: str, words: Sequence[str], cell: str) -> str | None:
    """Accept only a view's own words for one of its columns. A side may be unknown."""
    if not cell and name == "side":
        return None
    if cell not in words:
        raise ValueError(f"is not {' or '.join(words)}.{did_you_mean(cell, words)}")
    return cell
