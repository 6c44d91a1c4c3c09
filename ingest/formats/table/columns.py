"""Which of a table's columns means what. Files, frames and the results of queries all go by these rules."""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import chain

import pyarrow as pa

from ingest.formats.table import guards, names, times
from ingest.formats.table.cells import is_text, matches, text
from ingest.formats.table.names import NAMES, Vendor, key
from ingest.formats.table.sheet import Sheet
from ingest.formats.table.tables import REQUIRED, TABLES
from ingest.formats.table.witness import is_fine_clock

_SIDES = {*chain(*names.AGGRESSORS.values(), *names.BOOK_SIDES.values())}
_ACTIONS = {*chain(*names.ACTIONS.values())}
_LEVELS = {"bid", "bids", "ask", "asks", "offer"}
_NOT_BY_NAME = ("ts", "date", "seq")
_SECURITY_CODE = r"(?:[A-Za-z]{2}\.?)?\d{4,6}(?:\.[A-Za-z]{1,4})?"  # 7203, sh.600000, 005930.KS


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
    witness: int | None = None
    """Any date beside a whole time."""

    @property
    def columns(self) -> list[int]:
        return [column for column in (self.main, self.clock, self.twin, self.day) if column is not None]


class Columns:
    """A sheet's columns by what their names and their first cells say."""

    def __init__(self, sheet: Sheet, sample: pa.RecordBatch) -> None:
        self.sheet, self.sample = sheet, sample
        keys = set(map(key, sheet.names))
        fitting = (
            vendor
            for vendor in names.VENDORS.values()
            if keys >= set(vendor.has.split()) and keys.isdisjoint(vendor.lacks.split())
        )
        self.vendor = Vendor("") if sheet.is_stated else next(fitting, Vendor(""))
        self.keys = [key(self.vendor.means.get(name, name)) for name in sheet.names]
        self.instrument = sheet.instrument
        """The symbol of all rows, where the header or a folder names it."""
        prefixed = {
            n: found for n, name in enumerate(sheet.names) if (found := names.PREFIXED.fullmatch(name))
        }
        if len(prefixed) >= 4 and "open" not in keys:
            self.keys = [key(prefixed[n][2]) if n in prefixed else own for n, own in enumerate(self.keys)]
            self.instrument = prefixed[min(prefixed)][1]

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
            if vague and name == "side" and any(guards.says(word, "trade") for word in self.words(column)):
                continue  # TRADE, BID and ASK are kinds of rows
            if column not in taken:
                return column
        return None

    def only(self, column: int) -> int:
        if self.keys[column] and (count := self.keys.count(self.keys[column])) > 1:
            raise self.sheet.refusal(
                f"{count} columns are named {self.sheet.label(column)}. {self.sheet.hint}"
            )
        return column

    def when(self) -> When | None:
        dates = [column for column in self.named("date") if self.keys[column] != "day" or self._kind(column)]
        stamps = self.named("ts")
        if self.named("open"):
            stamps.sort(key=lambda column: self.keys[column] not in names.OPENING)
        indexes = [n for n, own in enumerate(self.keys) if not own and not self.sheet.is_stated]
        indexes = [column for column in indexes if self._kind(column)][:1]
        has_day = bool(dates or indexes) or len(stamps) > 1
        clocks = [n for n in stamps if self._is_clock(n, has_day, dates)]
        others = [column for column in (*stamps, *dates, *indexes) if column not in clocks]
        if not others:
            return None
        moments = [column for column in others if self._kind(column) == "moment"]
        if clocks and not (set(moments) & set(stamps) and dates):
            return When(others[0], clocks[0])
        main = (moments or others)[0]
        twins = [n for n in stamps if self.keys[n] == "ts" and self.keys[main] == "unixns"]
        days = [n for n in dates if n != main and self._is_plain_day(n)]
        witnesses = [n for n in dates if n != main]
        return When(main, None, *(next(iter(found), None) for found in (twins, days, witnesses)))

    def _is_clock(self, column: int, has_day: bool, dates: list[int]) -> bool:
        cells = self.sample.column(column)
        return times.is_clock(cells, has_day) or (
            bool(dates)
            and self.keys[column] != "unixns"
            and is_fine_clock(cells, self.sample.column(dates[0]))
        )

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
            barred = self._barred(name) if view != "bars" else []
            if (column := self.find(name, [*taken, *found.values(), *barred])) is not None:
                found[name] = column
        if "instrument" in found and (column := self.find("suffix")) is not None:
            found["suffix"] = column
        if "side" in found:
            found.pop("buyer_is_maker", None)
        if view == "bars" and "volume" not in found:
            found |= self._base_volume(found.get("instrument"))
        if not self.sheet.is_stated:
            if "trade_id" in found and not self.are_mostly(found["trade_id"], r"-?[\d.,]+(?:[eE][-+]?\d+)?"):
                del found["trade_id"]  # some exchanges' are UUIDs, and the view's are numbers
            if "basis" in found and not self.words(found["basis"]) & names.BASES.keys():
                del found["basis"]  # a future's is a number
        return found

    def keyed(self, *keys: str) -> list[int]:
        return [column for column, own in enumerate(self.keys) if own in keys]

    def _barred(self, name: str) -> list[int]:
        """Beside a trade, a code may be its condition, and an action what became of an order."""
        if name == "instrument":
            return [n for n in self.keyed("code") if not self.are_mostly(n, _SECURITY_CODE)]
        has_actions = name == "side" and not self.words(self.find("action")) <= _SIDES
        return self.keyed("action") if has_actions else []

    @property
    def has_a_range(self) -> bool:
        """Such rows are no trades, though they have a price and a volume."""
        return sum(bool(self.named(name)) for name in ("open", "high", "low")) > 1

    def has_levels(self, side: int | None) -> bool:
        return bool(self.words(side) & _LEVELS)

    def _base_volume(self, instrument: int | None) -> dict[str, int]:
        """Of `Volume BTC` and `Volume USD`, the one that the symbol starts with."""
        symbols = self.words(instrument)
        for column, own in enumerate(self.keys):
            coin = own.removeprefix("volume")
            if symbols and coin not in ("", own) and all(symbol.startswith(coin) for symbol in symbols):
                return {"volume": column}
        return {}

    def are_mostly(self, column: int, pattern: str) -> bool:
        cells = self.sheet.read(self.sample, column, lambda cells: text(times.present(cells[:1000])[0]))
        return not len(cells) or matches(cells, pattern).mean() >= 0.5

    def views(self, taken: Collection[int]) -> list[str]:
        """Those that the columns fit."""
        found = {view: self.of_view(view, taken) for view in TABLES}
        whole = {view for view, columns in found.items() if columns.keys() >= set(REQUIRED[view])}
        if "bars" in whole:
            return ["bars"]
        if self.has_a_range:
            return []
        if "orders" in whole:
            return ["orders"]
        quotes, trades = ["quotes"] * ("quotes" in whole), found["trades"]
        if not trades.keys() >= {"price", "size"}:
            return quotes
        if quotes and self.words(trades["price"]) <= {"0", "0.0"}:
            return quotes
        sides = self.words(trades.get("side"))
        if self.has_levels(trades.get("side")):
            return [*quotes, *["trades"] * ("trade_id" in trades and "id" not in self.keys), "depth"]
        return [*quotes, "trades", *["depth"] * ("a" in sides and not self.vendor.is_trades)]
