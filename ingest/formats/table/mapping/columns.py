"""Match a table's columns to a view's. Files, frames and the results of queries all go by these rules.

A column is referred to by its position in the table, from 0.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import chain

import pyarrow as pa

from ingest.formats.table import names
from ingest.formats.table.cells import as_text, drop_missing, is_text, matches
from ingest.formats.table.input.raw_table import RawTable
from ingest.formats.table.mapping.guards import names_row_type
from ingest.formats.table.names import NAMES, name_key
from ingest.formats.table.parsing.times import TimeKind, is_clock, time_kind
from ingest.formats.table.parsing.timestamps import is_fine_clock
from ingest.formats.table.tables import REQUIRED_COLUMNS, TABLES
from ingest.formats.table.vendors.recognition import NO_VENDOR, find_vendor

_SIDE_WORDS = set(chain(*names.AGGRESSORS.values(), *names.BOOK_SIDES.values()))
_ACTION_WORDS = set(chain(*names.ACTIONS.values()))
_BOOK_SIDE_WORDS = {"bid", "bids", "ask", "asks", "offer"}  # which no trade has for its side
_DERIVED_COLUMNS = ("ts", "date", "seq")
"""A view's columns that are worked out, and not copied from a column of the table."""
_SECURITY_CODE = r"(?:[A-Za-z]{2}\.?)?\d{4,6}(?:\.[A-Za-z]{1,4})?"  # 7203, sh.600000, 005930.KS
_NUMERIC_ID = r"-?[\d.,]+(?:[eE][-+]?\d+)?"
_SAMPLE_CELLS = 1000


@dataclass(frozen=True)
class TimeColumns:
    """The columns that say when a row happened."""

    main: int
    """The whole time, or only the date if there is a `clock`."""
    clock: int | None = None
    """The time of day."""
    rounded_ts: int | None = None
    """`ts`, where `main` is the `unix_ns` that ticklake writes beside it. The two must agree."""
    written_day: int | None = None
    """A date in ISO form beside a whole time, which is the date of a daily bar."""
    check_date: int | None = None
    """A date in any form beside a whole time, which an epoch must agree with."""

    @property
    def used(self) -> list[int]:
        """The columns that are read. One that is only checked still counts as left out."""
        columns = (self.main, self.clock, self.rounded_ts, self.written_day)
        return [column for column in columns if column is not None]


class ColumnMatcher:
    """Tells what a table's columns are from their names and from a sample of their cells."""

    def __init__(self, table: RawTable, sample: pa.RecordBatch) -> None:
        """`sample` is the table's first block."""
        self.table = table
        self.sample = sample
        header_keys = {name_key(name) for name in table.column_names}
        self.vendor = NO_VENDOR if table.has_view_names else find_vendor(header_keys)
        self.keys = [name_key(self.vendor.renames.get(name, name)) for name in table.column_names]
        """The key of each column's name, once the vendor's renames are applied."""
        self.instrument = table.instrument
        """The symbol of all rows, where the header or a folder names it."""
        if "open" not in header_keys:
            self._strip_symbol_prefixes()

    def _strip_symbol_prefixes(self) -> None:
        """Read `AAPL.Open` and its fellows as `Open`, with AAPL for the instrument."""
        prefixed = {}
        for column, name in enumerate(self.table.column_names):
            match = names.SYMBOL_PREFIXED.fullmatch(name)
            if match:
                prefixed[column] = match
        if len(prefixed) < len(REQUIRED_COLUMNS["bars"]):
            return
        for column, match in prefixed.items():
            self.keys[column] = name_key(match["name"])
        self.instrument = prefixed[min(prefixed)]["symbol"]

    # Single columns.

    def with_key(self, *keys: str) -> list[int]:
        """Return the columns whose name has one of these keys, in the table's order."""
        return [column for column, key in enumerate(self.keys) if key in keys]

    def candidates(self, name: str) -> list[int]:
        """Return the columns that go by any spelling of a view's column, the likeliest first."""
        return [column for spelling in NAMES[name] for column in self.with_key(spelling)]

    def find(self, name: str, taken: Collection[int] = ()) -> int | None:
        """Return the likeliest column for a view's column, of those that are not taken."""
        for column in self.candidates(name):
            if self._cells_suit(column, name) and column not in taken:
                return column
        return None

    def _cells_suit(self, column: int, name: str) -> bool:
        """Return whether a column such as `type` has sides, or actions. A plain name needs no such proof."""
        if self.table.has_view_names or self.keys[column] not in names.VAGUE_NAMES:
            return True
        words = self.words(column)
        if name != "side":
            return not words.isdisjoint(_ACTION_WORDS)
        # Beside TRADE, the words BID and ASK are kinds of rows.
        return not words.isdisjoint(_SIDE_WORDS) and not any(names_row_type(word, "trade") for word in words)

    def words(self, column: int | None) -> set[str]:
        """Return the distinct cells in the sample of a column, in lower case and without missing values."""
        if column is None or pa.types.is_nested(self.sample.column(column).type):
            return set()
        distinct = self.table.parse(
            self.sample, column, lambda cells: as_text(cells.unique()[:_SAMPLE_CELLS])
        )
        return {word.casefold() for word in distinct.to_pylist()} - set(names.MISSING_VALUES)

    def refuse_if_repeated(self, column: int) -> None:
        """Refuse a column whose name another has too, since either may be the right one."""
        key = self.keys[column]
        count = self.keys.count(key)
        if key and count > 1:
            raise self.table.columns_error(f"{count} columns are named {self.table.column_label(column)}")

    def _mostly_match(self, column: int, pattern: str) -> bool:
        def present_text(cells: pa.Array) -> pa.Array:
            present, _rows = drop_missing(cells[:_SAMPLE_CELLS])
            return as_text(present)

        cells = self.table.parse(self.sample, column, present_text)
        return not len(cells) or matches(cells, pattern).mean() >= 0.5

    # The time.

    def find_time(self) -> TimeColumns | None:
        """Return the columns that say when a row happened, or None if no column has a date."""
        # `day` may also be a day of the week.
        dates = [
            column for column in self.candidates("date") if self.keys[column] != "day" or self._kind(column)
        ]
        times = self.candidates("ts")
        if self.candidates("open"):
            times.sort(key=lambda column: self.keys[column] not in names.BAR_START_NAMES)
        indexes = self._unnamed_time_columns()[:1]

        is_beside_a_date = bool(dates or indexes) or len(times) > 1
        clocks = [column for column in times if self._is_clock(column, is_beside_a_date, dates)]
        dated = [column for column in (*times, *dates, *indexes) if column not in clocks]
        if not dated:
            return None
        datetimes = [column for column in dated if self._kind(column) is TimeKind.DATETIME]
        has_whole_time_beside_date = bool(dates) and any(column in times for column in datetimes)
        if clocks and not has_whole_time_beside_date:
            return TimeColumns(dated[0], clock=clocks[0])

        main = (datetimes or dated)[0]
        other_dates = [column for column in dates if column != main]
        return TimeColumns(
            main,
            rounded_ts=_first(self.with_key("ts")) if self.keys[main] == "unixns" else None,
            written_day=_first([column for column in other_dates if self._has_iso_dates(column)]),
            check_date=_first(other_dates),
        )

    def _unnamed_time_columns(self) -> list[int]:
        """Return the columns with times and no name, as the index of a pandas frame is."""
        if self.table.has_view_names:
            return []  # there, a column with no name is one to skip
        return [column for column in self.with_key("") if self._kind(column)]

    def _kind(self, column: int) -> TimeKind | None:
        return self.table.parse(self.sample, column, time_kind)

    def _is_clock(self, column: int, is_beside_a_date: bool, date_columns: list[int]) -> bool:
        cells = self.sample.column(column)
        if is_clock(cells, is_beside_a_date):
            return True
        if not date_columns or self.keys[column] == "unixns":
            return False
        return is_fine_clock(cells, self.sample.column(date_columns[0]))

    def _has_iso_dates(self, column: int) -> bool:
        cells = self.sample.column(column)
        if is_text(cells):
            return bool(matches(as_text(cells), r"\d{4}-\d\d-\d\d").all())
        return pa.types.is_date(cells.type)

    # Views.

    def match_view(self, view: str, taken: Collection[int]) -> dict[str, int]:
        """Return the table's column for each of a view's columns that it has, besides the time.

        There may be two more: a `suffix` of the instrument, and `buyer_is_maker` in place of a side.
        """
        wanted = [name for name in TABLES[view].names if name not in _DERIVED_COLUMNS]
        if view == "trades":
            wanted.append("buyer_is_maker")
        matched: dict[str, int] = {}
        for name in wanted:
            misleading = self._misleading_for_ticks(name) if view != "bars" else []
            column = self.find(name, taken=[*taken, *matched.values(), *misleading])
            if column is not None:
                matched[name] = column

        suffix = self.find("suffix") if "instrument" in matched else None
        if suffix is not None:
            matched["suffix"] = suffix
        if "side" in matched:
            matched.pop("buyer_is_maker", None)
        if view == "bars" and "volume" not in matched:
            volume = self._find_base_volume(matched.get("instrument"))
            if volume is not None:
                matched["volume"] = volume
        if not self.table.has_view_names:
            if "trade_id" in matched and not self._mostly_match(matched["trade_id"], _NUMERIC_ID):
                del matched["trade_id"]  # some exchanges' are UUIDs, and the view's are numbers
            if "basis" in matched and self.words(matched["basis"]).isdisjoint(names.BASES):
                del matched["basis"]  # a future's is a number
        return matched

    def _misleading_for_ticks(self, name: str) -> list[int]:
        """Return the columns that go by a spelling of `name`, but mean something else outside bars."""
        if name == "instrument":
            # A code may be a trade's condition.
            return [
                column for column in self.with_key("code") if not self._mostly_match(column, _SECURITY_CODE)
            ]
        if name == "side" and not self.words(self.find("action")) <= _SIDE_WORDS:
            # The action says what became of an order.
            return self.with_key("action")
        return []

    def _find_base_volume(self, instrument_column: int | None) -> int | None:
        """Of `Volume BTC` and `Volume USD`, return the one whose currency the symbols start with."""
        symbols = self.words(instrument_column)
        if not symbols:
            return None
        for column, key in enumerate(self.keys):
            currency = key.removeprefix("volume") if key.startswith("volume") else ""
            if currency and all(symbol.startswith(currency) for symbol in symbols):
                return column
        return None

    @property
    def has_bar_prices(self) -> bool:
        """Whether it has two of open, high and low. Such rows are no trades, though they have a price."""
        return sum(1 for name in ("open", "high", "low") if self.candidates(name)) > 1

    def has_book_sides(self, side_column: int | None) -> bool:
        return not self.words(side_column).isdisjoint(_BOOK_SIDE_WORDS)

    def find_row_type(self, *row_types: str) -> int | None:
        """Return the first column such as `update_type` in which some cell names one of these types."""
        for column in self.with_key(*names.ROW_TYPE_NAMES):
            if any(names_row_type(word, *row_types) for word in self.words(column)):
                return column
        return None

    def find_sign_of_a_book(self) -> int | None:
        """Return a column which shows that rows with a price and a size may be levels, and not trades."""
        has_trade_ids = any(self.keys[column] != "id" for column in self.candidates("trade_id"))
        if has_trade_ids or self.find_row_type("trade") is not None:
            return None
        named = self.with_key(*names.BOOK_NAMES)
        return named[0] if named else self.find_row_type("snapshot", "level_update")

    def fitting_views(self, taken: Collection[int]) -> list[str]:
        """Return the views that the table may be. If there are several, the user must choose."""
        matched = {view: self.match_view(view, taken) for view in TABLES}
        complete = {view for view in TABLES if matched[view].keys() >= set(REQUIRED_COLUMNS[view])}
        if "bars" in complete:
            return ["bars"]
        if self.has_bar_prices:
            return []
        if "orders" in complete:
            return ["orders"]

        views = ["quotes"] if "quotes" in complete else []
        trades = matched["trades"]
        if "price" not in trades or "size" not in trades:
            return views
        if views and self.words(trades["price"]) <= {"0", "0.0"}:
            return views  # quotes, with a column for a last price that is never filled

        # Trades and depth have the same columns, and only their sides tell them apart.
        side = trades.get("side")
        if self.has_book_sides(side):
            if "trade_id" in trades and "id" not in self.keys:  # a bare `id` may be a level's
                views.append("trades")
            views.append("depth")
        elif side is not None and self.find_sign_of_a_book() is not None:
            if not self.words(side) <= {"a", "b"}:
                views.append("trades")
            views.append("depth")
        else:
            views.append("trades")
            if "a" in self.words(side) and not self.vendor.a_means_sell:
                views.append("depth")
        return views


def _first(columns: Sequence[int]) -> int | None:
    return columns[0] if columns else None
