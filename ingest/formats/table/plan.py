"""Which view a table is, and which of its columns are which of the view's."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from itertools import chain

import pyarrow as pa

from ingest.common.errors import some_of
from ingest.formats.table import names, times
from ingest.formats.table.cells import is_text, matches, text
from ingest.formats.table.heading import COLUMNS_HINT
from ingest.formats.table.names import NAMES, Vendor, key
from ingest.formats.table.sheet import Sheet, shown
from ingest.formats.table.tables import REQUIRED, TABLES

_SIDES = {*chain(*names.AGGRESSORS.values(), *names.BOOK_SIDES.values())}
_ACTIONS = {*chain(*names.ACTIONS.values())}
_LEVELS = {"bid", "bids", "ask", "asks", "offer"}
_NOT_BY_NAME = ("ts", "date", "seq")


@dataclass(frozen=True)
class When:
    """The columns that say when a row happened."""

    main: int
    clock: int | None = None
    """The time of day, if `main` is only the day."""
    twin: int | None = None
    """`ts`, where `main` is the `unix_ns` that ticklake writes beside it."""
    day: int | None = None
    """The day, written out beside a whole time."""


@dataclass(frozen=True)
class Plan:
    view: str
    when: When
    columns: dict[str, int]
    vendor: Vendor
    unused: list[int]
    events: int | None
    """In trades, a column of actions, which must not show them to be orders."""
    side_may_be_a: bool
    """Whether A is a seller. Otherwise it may show trades to be depth."""


class Columns:
    """A sheet's columns by what their names and their first cells say."""

    def __init__(self, sheet: Sheet, sample: pa.RecordBatch) -> None:
        self.sheet, self.sample = sheet, sample
        keys = set(map(key, sheet.names))
        fitting = (vendor for vendor in names.VENDORS.values() if keys >= set(vendor.has.split()))
        self.vendor = Vendor("") if sheet.is_stated else next(fitting, Vendor(""))
        self.keys = [key(self.vendor.means.get(name, name)) for name in sheet.names]

    def named(self, name: str) -> list[int]:
        """The likeliest first."""
        return [number for known in NAMES[name] for number, own in enumerate(self.keys) if own == known]

    def words(self, column: int | None) -> set[str]:
        if column is None or pa.types.is_nested(self.sample.column(column).type):
            return set()
        cells = self.sheet.read(self.sample, column, lambda cells: text(cells.unique()[:1000]))
        return {word.casefold() for word in cells.to_pylist()} - set(names.NOTHING)

    def find(self, name: str, taken: Collection[int] = ()) -> int | None:
        for column in self.named(name):
            vague = self.keys[column] in names.VAGUE and not self.sheet.is_stated
            if vague and not self.words(column) & (_SIDES if name == "side" else _ACTIONS):
                continue
            if column not in taken:
                return column
        return None

    def only(self, column: int) -> int:
        if self.keys[column] and (count := self.keys.count(self.keys[column])) > 1:
            raise self.sheet.refusal(f"{count} columns are named {self.sheet.label(column)}. {COLUMNS_HINT}")
        return column

    def when(self) -> When | None:
        dates = [column for column in self.named("date") if self.keys[column] != "day" or self._kind(column)]
        stamps = self.named("ts")
        indexes = [n for n, own in enumerate(self.keys) if not own and not self.sheet.is_stated]
        indexes = [column for column in indexes if self._kind(column)][:1]
        has_day = bool(dates or indexes) or len(stamps) > 1
        clocks = [n for n in stamps if times.is_clock(self.sample.column(n), has_day)]
        others = [column for column in (*stamps, *dates, *indexes) if column not in clocks]
        if not others:
            return None
        moments = [column for column in others if self._kind(column) == "moment"]
        if clocks and not (set(moments) & set(stamps) and dates):
            return When(others[0], clocks[0])
        main = (moments or others)[0]
        twins = [n for n in stamps if self.keys[n] == "ts" and self.keys[main] == "unixns"]
        days = [n for n in dates if n != main and self._is_plain_day(n)]
        return When(main, None, next(iter(twins), None), next(iter(days), None))

    def _kind(self, column: int) -> str | None:
        return self.sheet.read(self.sample, column, times.kind_of)

    def _is_plain_day(self, column: int) -> bool:
        cells = self.sample.column(column)
        return pa.types.is_date(cells.type) or (
            is_text(cells) and bool(matches(text(cells), r"\d{4}-\d\d-\d\d").all())
        )

    def of_view(self, view: str, taken: Collection[int]) -> dict[str, int]:
        found: dict[str, int] = {}
        wanted = [name for name in TABLES[view].names if name not in _NOT_BY_NAME]
        for name in [*wanted, *["buyer_is_maker"] * (view == "trades")]:
            # Beside a trade, a code is its condition, and an action is what became of an order.
            others = [n for n, own in enumerate(self.keys) if own in (("code", "action") * (view != "bars"))]
            barred = others if name == "instrument" or (name == "side" and self._has_actions()) else []
            if (column := self.find(name, [*taken, *found.values(), *barred])) is not None:
                found[name] = column
        if "side" in found:
            found.pop("buyer_is_maker", None)
        if view == "bars" and "volume" not in found:
            found |= self._base_volume(found.get("instrument"))
        if not self.sheet.is_stated:
            if "trade_id" in found and not self._are_mostly(found["trade_id"], r"-?[\d.,]+(?:[eE][-+]?\d+)?"):
                del found["trade_id"]  # some exchanges' are UUIDs, and the view's are numbers
            if "basis" in found and not self.words(found["basis"]) & names.BASES.keys():
                del found["basis"]  # a future's is a number
        return found

    def _has_actions(self) -> bool:
        return not self.words(self.find("action")) <= _SIDES

    def _base_volume(self, instrument: int | None) -> dict[str, int]:
        """Of `Volume BTC` and `Volume USD`, the one that the symbol starts with."""
        symbols = self.words(instrument)
        for column, own in enumerate(self.keys):
            coin = own.removeprefix("volume")
            if symbols and coin not in ("", own) and all(symbol.startswith(coin) for symbol in symbols):
                return {"volume": column}
        return {}

    def _are_mostly(self, column: int, pattern: str) -> bool:
        cells = self.sheet.read(self.sample, column, lambda cells: text(times.present(cells[:1000])[0]))
        return not len(cells) or matches(cells, pattern).mean() >= 0.5

    def views(self, taken: Collection[int]) -> list[str]:
        """Those that the columns fit."""
        found = {view: self.of_view(view, taken) for view in TABLES}
        whole = {view for view, columns in found.items() if columns.keys() >= set(REQUIRED[view])}
        if "bars" in whole:
            return ["bars"]
        if len(found["bars"].keys() & {"open", "high", "low"}) > 1:
            return []
        if "orders" in whole:
            return ["orders"]
        quotes, trades = ["quotes"] * ("quotes" in whole), found["trades"]
        if not trades.keys() >= {"price", "size"}:
            return quotes
        if quotes and self.words(trades["price"]) <= {"0", "0.0"}:
            return quotes
        sides = self.words(trades.get("side"))
        if sides & _LEVELS:
            return [*quotes, *["trades"] * ("trade_id" in trades and "id" not in self.keys), "depth"]
        return [*quotes, "trades", *["depth"] * ("a" in sides and not self.vendor.is_trades)]


def make_plan(sheet: Sheet, sample: pa.RecordBatch, view: str | None) -> Plan:
    columns = Columns(sheet, sample)
    listed = some_of(map(shown, sheet.names), 12)
    if not any(sheet.names):
        raise sheet.refusal(
            f"it has no header, and its {len(sheet.names)} columns are in no known layout. {COLUMNS_HINT}"
        )
    if (when := columns.when()) is None:
        raise sheet.refusal(f"none of its columns is known as a date or time: {listed}. {COLUMNS_HINT}")
    taken = [column for column in vars(when).values() if column is not None]
    views = [view] if view else columns.views(taken)
    if len(views) > 1:
        raise sheet.refusal(f"its columns fit {' and '.join(views)}. Choose with --view.")
    if not views:
        raise sheet.refusal(
            "its columns are not those of bars (open, high, low, close), trades (price, size), quotes "
            f"(bid, ask), depth or orders: {listed}. {COLUMNS_HINT}"
        )
    found = columns.of_view(views[0], taken)
    if missing := [name for name in REQUIRED[views[0]] if name not in found]:
        raise sheet.refusal(
            f"it has no {', '.join(missing)}, which `{views[0]}` needs: {listed}. {COLUMNS_HINT}"
        )
    used = [columns.only(column) for column in (*taken, *found.values())]
    unused = [column for column, own in enumerate(columns.keys) if own and column not in used]
    if views != ["bars"] and when.clock is None and not sheet.is_stated:
        _require_time_of_day(columns, when, unused)
    events = [column for column in unused if columns.keys[column] == "action" and views == ["trades"]]
    side_may_be_a = bool(view) or columns.vendor.is_trades
    return Plan(views[0], when, found, columns.vendor, unused, next(iter(events), None), side_may_be_a)


def _require_time_of_day(columns: Columns, when: When, unused: list[int]) -> None:
    """Ticks would all be at midnight if their time were under a name that we do not know."""
    sheet, sample = columns.sheet, columns.sample
    if times.kind_of(sample.column(when.main)) != "day":
        return
    for column in unused:
        if re.search("time|ms|sec|hour", columns.keys[column]) or times.is_clock(
            sample.column(column), False
        ):
            raise sheet.refusal(f"column {sheet.label(column)} may be the time of day. {COLUMNS_HINT}")
