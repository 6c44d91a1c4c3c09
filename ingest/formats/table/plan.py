"""Which view a table is, and how its columns are read."""

import re
from dataclasses import dataclass

import pyarrow as pa

from ingest.common.wording import some_of
from ingest.formats.table import guards, names, times
from ingest.formats.table.columns import Columns, When
from ingest.formats.table.guards import Guard
from ingest.formats.table.names import Vendor
from ingest.formats.table.sheet import Sheet, shown
from ingest.formats.table.tables import REQUIRED


@dataclass(frozen=True)
class Plan:
    view: str
    when: When
    columns: dict[str, int]
    vendor: Vendor
    instrument: str | None
    """The symbol of all rows, where the header or a folder names it."""
    unused: list[int]
    guards: dict[int, Guard]
    """For unused columns."""
    side_may_be_a: bool
    """Whether A is a seller. Otherwise it may show trades to be depth."""
    tick_count: int | None
    """An unused column that is the volume if the other is 0 throughout."""


def make_plan(sheet: Sheet, sample: pa.RecordBatch, view: str | None) -> Plan:
    columns = Columns(sheet, sample)
    listed = some_of(map(shown, sheet.names), 12)
    if not any(sheet.names):
        raise sheet.refusal(
            f"it has no header, and its {len(sheet.names)} columns are in no known layout. {sheet.hint}"
        )
    if (when := columns.when()) is None:
        raise sheet.refusal(f"none of its columns is known as a date or time: {listed}. {sheet.hint}")
    views = [view] if view else columns.views(when.columns)
    if len(views) > 1:
        raise sheet.refusal(f"its columns fit {' and '.join(views)}. Choose with --view.")
    if not views:
        raise sheet.refusal(
            "its columns are not those of bars (open, high, low, close), trades (price, size), quotes "
            f"(bid, ask), depth or orders: {listed}. {sheet.hint}"
        )
    found = columns.of_view(views[0], when.columns)
    if missing := [name for name in REQUIRED[views[0]] if name not in found]:
        raise sheet.refusal(
            f"it has no {', '.join(missing)}, which `{views[0]}` needs: {listed}. {sheet.hint}"
        )
    for column in (*when.columns, *found.values()):
        columns.only(column)
    return plan_of(columns, views[0], when, found, is_chosen=bool(view), is_timed=sheet.is_stated)


def plan_of(
    columns: Columns, view: str, when: When, found: dict[str, int], is_chosen: bool, is_timed: bool
) -> Plan:
    """`is_chosen` if the user named the view, and `is_timed` if the time."""
    others = [column for column in range(len(columns.keys)) if column not in (*when.columns, *found.values())]
    unused = [column for column in others if columns.keys[column]]
    if view != "bars" and when.clock is None and not is_timed:
        _require_time_of_day(columns, when, unused)
    watched = _of_kinds(columns, view, unused, is_chosen)
    if "instrument" not in found and not columns.instrument and not columns.sheet.is_stated:
        watched |= _of_symbols(columns, others)
    counts = [column for column in columns.keyed(*names.TICK_COUNTS) if column in unused and view == "bars"]
    return Plan(
        view,
        when,
        found,
        columns.vendor,
        None if "instrument" in found else columns.instrument,
        unused,
        watched,
        side_may_be_a=is_chosen or columns.vendor.is_trades,
        tick_count=next(iter(counts), None),
    )


def _of_kinds(columns: Columns, view: str, unused: list[int], is_chosen: bool) -> dict[int, Guard]:
    has_orders = any(columns.keys[column] != "id" for column in columns.named("order_id"))
    watched: dict[int, Guard] = {}
    for column in columns.keyed(*names.KINDS):
        if column not in unused or pa.types.is_nested(columns.sample.column(column).type):
            continue
        is_action = columns.keys[column] == "action"
        if view == "trades":
            watched[column] = guards.of_trades(is_action, is_chosen)
        elif view == "depth":
            watched[column] = guards.of_depth(is_action, has_orders)
        elif view == "quotes":
            watched[column] = guards.of_quotes
    return watched


def _of_symbols(columns: Columns, others: list[int]) -> dict[int, Guard]:
    """A code of a letter or two is a trade's condition. An index with no name may be row numbers or times."""
    first_named = next((column for column, own in enumerate(columns.keys) if own), 0)
    watched: dict[int, Guard] = {}
    for column in others:
        own, cells = columns.keys[column], columns.sample.column(column)
        is_index = not own and (column < first_named or bool(columns.sheet.names[column]))
        if own == "code":
            watched[column] = guards.of_symbols(3, columns.sheet.hint)
        elif is_index and any(re.search(r"[^\W\d]", word) for word in columns.words(column)):
            watched |= {} if times.kind_of(cells) else {column: guards.of_symbols(1, columns.sheet.hint)}
    return watched


def _require_time_of_day(columns: Columns, when: When, unused: list[int]) -> None:
    """Ticks would all be at midnight if their time were under a name that we do not know."""
    sheet, sample = columns.sheet, columns.sample
    if times.kind_of(sample.column(when.main)) != "day":
        return
    for column in unused:
        if re.search("time|ms|sec|hour", columns.keys[column]) or times.is_clock(
            sample.column(column), False
        ):
            raise sheet.refusal(f"column {sheet.label(column)} may be the time of day. {sheet.hint}")
