"""Decide which view a table is and how each of its columns is read, or refuse it with the reason."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import pyarrow as pa

from ingest.common.wording import some_of
from ingest.formats.table import names
from ingest.formats.table.input.raw_table import RawTable, quoted
from ingest.formats.table.mapping.columns import ColumnMatcher, TimeColumns
from ingest.formats.table.mapping.guards import (
    Guard,
    depth_guard,
    orders_guard,
    quotes_guard,
    symbols_guard,
    trades_guard,
)
from ingest.formats.table.parsing.times import TimeKind, is_clock, time_kind
from ingest.formats.table.tables import REQUIRED_COLUMNS
from ingest.formats.table.vendors.recognition import Vendor

MAX_COLUMNS_LISTED = 12
"""How many column names a message lists."""
_MIN_SYMBOL_CODE_LENGTH = 3  # a code of a letter or two is a trade's condition
_LETTER = re.compile(r"[^\W\d]")
_HINT_OF_A_TIME = re.compile("time|ms|sec|hour")


@dataclass(frozen=True)
class ReadPlan:
    """How one table becomes rows of a view. A column is referred to by its position."""

    view: str
    time: TimeColumns
    columns: dict[str, int]
    """The table's column for each of the view's that it has, besides the time."""
    unused_columns: list[int]
    """The columns that have a name, and no place in the view."""
    guards: dict[int, Guard]
    """The guards that watch the actions of orders, and some of the columns that are not read."""
    tick_count_column: int | None
    """An unused column that becomes the volume of bars if theirs is 0 throughout."""
    snapshot_column: int | None
    """The column that marks the rows of depth that belong to a snapshot of the whole book."""
    vendor: Vendor
    instrument: str | None
    """The symbol of all rows, where no column has it but the header or a folder does."""
    a_means_sell: bool
    """Whether a trade's side A is a seller. Otherwise it is refused, since the rows may be depth."""
    parsers: Mapping[str, Callable[[pa.Array], pa.Array]] = field(default_factory=dict, kw_only=True)
    """What parses some of `columns` in place of the usual rule, such as those that a lake has typed."""
    keeps_priceless_rows: bool = field(default=False, kw_only=True)
    """Whether a row with no price is passed on. Otherwise it is left out or refused."""


def make_plan(table: RawTable, sample: pa.RecordBatch, stated_view: str | None) -> ReadPlan:
    """Plan the reading of a file from its first block. `stated_view` is from --view."""
    if not any(table.column_names):
        raise table.columns_error(
            f"it has no header, and its {len(table.column_names)} columns are in no known layout"
        )
    matcher = ColumnMatcher(table, sample)
    time = matcher.find_time()
    if time is None:
        raise table.columns_error(f"none of its columns is known as a date or time: {_listed_names(table)}")
    view = stated_view or _infer_view(matcher, time)
    columns = matcher.match_view(view, taken=time.used)
    missing = [name for name in REQUIRED_COLUMNS[view] if name not in columns]
    if missing:
        raise table.columns_error(
            f"it has no {', '.join(missing)}, which `{view}` needs: {_listed_names(table)}"
        )
    for column in (*time.used, *columns.values()):
        matcher.refuse_if_repeated(column)
    return complete_plan(
        matcher, view, time, columns, is_view_stated=bool(stated_view), is_time_stated=table.has_view_names
    )


def complete_plan(
    matcher: ColumnMatcher,
    view: str,
    time: TimeColumns,
    columns: dict[str, int],
    *,
    is_view_stated: bool,
    is_time_stated: bool,
) -> ReadPlan:
    """Make the plan for a view and columns that are chosen, by working out what the other columns need.

    What the user has stated is trusted further than what was inferred.
    """
    used = {*time.used, *columns.values()}
    snapshot_column = None
    if view == "depth":
        flag_columns = matcher.candidates("is_snapshot")
        used.update(flag_columns)
        snapshot_column = flag_columns[0] if flag_columns else matcher.find_row_type("snapshot")
    other_columns = [column for column in range(len(matcher.keys)) if column not in used]
    unused_columns = [column for column in other_columns if matcher.keys[column]]
    if view != "bars" and time.clock is None and not is_time_stated:
        _refuse_overlooked_clock(matcher, time, unused_columns)

    guards = _row_type_guards(matcher, view, unused_columns, is_view_stated)
    if view == "orders" and "action" in columns:
        may_be_databento = matcher.table.has_view_names or bool(matcher.with_key(*names.DATABENTO_NAMES))
        guards[columns["action"]] = orders_guard(may_be_databento, leaves_out_others=is_view_stated)
    has_instrument = "instrument" in columns or matcher.instrument
    if not has_instrument and not matcher.table.has_view_names:
        guards |= _symbol_guards(matcher, other_columns)
    tick_counts = [column for column in unused_columns if matcher.keys[column] in names.TICK_COUNT_NAMES]
    return ReadPlan(
        view=view,
        time=time,
        columns=columns,
        unused_columns=unused_columns,
        guards=guards,
        snapshot_column=snapshot_column,
        tick_count_column=tick_counts[0] if tick_counts and view == "bars" else None,
        vendor=matcher.vendor,
        instrument=None if "instrument" in columns else matcher.instrument,
        a_means_sell=is_view_stated or matcher.vendor.a_means_sell,
    )


def _listed_names(table: RawTable) -> str:
    return some_of(map(quoted, table.column_names), MAX_COLUMNS_LISTED)


def _infer_view(matcher: ColumnMatcher, time: TimeColumns) -> str:
    table = matcher.table
    views = matcher.fitting_views(taken=time.used)
    if len(views) > 1:
        raise table.missing_option_error(
            f"its columns fit {' and '.join(views)}. Choose with --view.", option="view"
        )
    if not views:
        raise table.columns_error(
            "its columns are not those of bars (open, high, low, close), trades (price, size), quotes "
            f"(bid, ask), depth or orders: {_listed_names(table)}"
        )
    book_column = matcher.find_sign_of_a_book() if views == ["trades"] else None
    if book_column is not None:
        raise table.missing_option_error(
            f"column {table.column_label(book_column)} suggests levels of a book, but no column is known as "
            "their side. If the rows are trades, say so with --view trades.",
            option="view",
        )
    return views[0]


def _refuse_overlooked_clock(matcher: ColumnMatcher, time: TimeColumns, unused_columns: list[int]) -> None:
    """Refuse ticks that would all be at midnight because their time is under a name that we do not know."""
    if time_kind(matcher.sample.column(time.main)) is not TimeKind.DATE:
        return
    for column in unused_columns:
        cells = matcher.sample.column(column)
        if _HINT_OF_A_TIME.search(matcher.keys[column]) or is_clock(cells, is_beside_a_date=False):
            label = matcher.table.column_label(column)
            raise matcher.table.columns_error(f"column {label} may be the time of day")


def _row_type_guards(
    matcher: ColumnMatcher, view: str, unused_columns: list[int], is_view_stated: bool
) -> dict[int, Guard]:
    """Return a guard for each unused column that may say what kind of thing a row is."""
    has_order_ids = any(matcher.keys[column] != "id" for column in matcher.candidates("order_id"))
    guards: dict[int, Guard] = {}
    for column in matcher.with_key(*names.ROW_TYPE_NAMES):
        if column not in unused_columns or pa.types.is_nested(matcher.sample.column(column).type):
            continue
        is_action_column = matcher.keys[column] == "action"
        if view == "trades":
            guards[column] = trades_guard(is_action_column, leaves_out_others=is_view_stated)
        elif view == "depth":
            guards[column] = depth_guard(is_action_column, has_order_ids)
        elif view == "quotes":
            guards[column] = quotes_guard
    return guards


def _symbol_guards(matcher: ColumnMatcher, other_columns: list[int]) -> dict[int, Guard]:
    """Return a guard for each column that is not read, but may hold the symbols that the table lacks."""
    hint = matcher.table.columns_hint
    guards: dict[int, Guard] = {}
    for column in other_columns:
        if matcher.keys[column] == "code":
            guards[column] = symbols_guard(_MIN_SYMBOL_CODE_LENGTH, hint)
        elif _is_index_of_words(matcher, column):
            guards[column] = symbols_guard(1, hint)
    return guards


def _is_index_of_words(matcher: ColumnMatcher, column: int) -> bool:
    """Return whether a column is a frame's unnamed index that holds neither row numbers nor times."""
    if matcher.keys[column]:
        return False
    first_named_column = next((position for position, key in enumerate(matcher.keys) if key), 0)
    has_placeholder_name = bool(matcher.table.column_names[column])
    if column >= first_named_column and not has_placeholder_name:
        return False
    has_letters = any(_LETTER.search(word) for word in matcher.words(column))
    return has_letters and not time_kind(matcher.sample.column(column))
