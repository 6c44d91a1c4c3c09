"""Which view the result of a query is, and the SQL for each of the view's columns."""

from collections.abc import Callable
from dataclasses import dataclass, field

from ingest.common.errors import ExportError
from ingest.common.wording import counted
from ingest.formats.table import result
from ingest.formats.table.result import ReadPlan, Result
from ingest.formats.table.tables import PRICES
from ingest.jobs.export.request import Request
from ingest.query.session import Session
from ingest.query.sql_text import identifier, literal, nullable
from ingest.query.views.definitions import definitions

REQUIRED = {
    "bars": ("timeframe", "open", "high", "low", "close", "volume"),
    "trades": ("price", "size"),
    "quotes": ("bid_price", "ask_price"),
    "depth": ("side", "price", "size"),
    "orders": ("action", "side", "price", "size", "order_id"),
    "stats": ("name", "value"),
}
_TIMES = ("ts", "unix_ns", "date")
_SAMPLE_ROWS = 10_000


@dataclass
class Given:
    """The table `_given AS g`, which holds the result."""

    session: Session
    names: list[str]
    kinds: list[str]
    result: Result
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, session: Session) -> "Given":
        first = session.relation(f"FROM _given LIMIT {_SAMPLE_ROWS}")
        if not (batches := list(session.batches(first))):
            raise ExportError("the query gave no rows")
        return cls(session, first.columns, list(map(str, first.types)), Result(batches[0]))

    def column(self, number: int) -> str:
        return f"g.{identifier(self.names[number])}"

    def of_view(self, view: str) -> dict[str, int]:
        return self.result.of_view(view, [name for name in definitions().market[view] if name not in _TIMES])

    def count(self, condition: str) -> int:
        return self.session.rows(f"SELECT count(*) FROM _given AS g WHERE {condition}")[0][0]

    def meanings(self, number: int, read: Callable[[str], str | None]) -> dict[str, str | None]:
        """What each different cell of a column means."""
        found = {}
        for (cell,) in self.session.rows(f"SELECT DISTINCT {self.text(number)} FROM _given AS g ORDER BY 1"):
            try:
                found[cell] = read(cell)
            except ValueError as error:
                raise ExportError(f"the query's column {self.names[number]!r}: {cell!r} {error}") from None
        return found

    def text(self, number: int) -> str:
        return f"coalesce(trim({self.column(number)}::VARCHAR), '')"


def choose_view(given: Given, request: Request, views: list[str]) -> str:
    """Of the target's views. With a timeframe, trades will be made into bars."""
    exact, columns = given.result.exact.keys() | {"timeframe"}, given.result.columns
    are_trades = "close" not in exact and (exact >= {"price", "size"} or not columns.has_bar_prices)
    if request.timeframe and request.view != "bars" and are_trades and "price" in given.of_view("trades"):
        return "trades"
    if request.view:
        return request.view

    def fit(view: str) -> tuple[float, int]:
        found = len({*given.of_view(view), "timeframe"} & set(REQUIRED[view]))
        return found / len(REQUIRED[view]), found

    if not (named := [view for view in views if exact >= set(REQUIRED[view])]):
        usual = given.result.views()
        if columns.has_bar_prices and "bars" not in views:
            raise ExportError(f"the query has the columns of bars, and not of {' or '.join(views)}")
        if len(named := ["bars"] if columns.has_bar_prices else [own for own in usual if own in views]) > 1:
            raise ExportError(f"the query's columns fit {' and '.join(named)}. Choose with --view.")
    view = max(named or views, key=fit)
    if view == "depth" and "trades" in views:  # the two have the same columns, but other words for a side
        side = given.of_view(view).get("side")
        has_levels = side is not None and given.count(f"lower({given.text(side)}) IN ('bid', 'ask')")
        return "depth" if has_levels or columns.has_book_sides(side) else "trades"
    return view


def require_columns(given: Given, view: str, found: set[str]) -> None:
    missing = [name for name in ("instrument", *REQUIRED[view]) if name not in found]
    if missing := ["ts"] * (given.result.when is None) + missing:
        flags = [f"--{name}" for name in ("instrument", "timeframe") if name in missing]
        raise ExportError(
            f"the query has no column {', '.join(map(repr, missing))}, which `{view}` needs"
            + (f" ({' and '.join(flags)} can give a constant)" if flags else "")
            + f". It has: {', '.join(given.result.exact)}."
        )


def expressions(given: Given, plan: ReadPlan, reads_a_file: bool) -> dict[str, str]:
    """A vendor's words, such as BUY, are read in a file's columns and in those that have a vendor's name."""
    values = {name: given.column(number) for name, number in plan.columns.items()}
    readers = result.fixed_word_parsers(plan.view, plan.a_means_sell)
    for name, number in plan.columns.items():
        if name in PRICES and given.kinds[number] == "FLOAT":
            values[name] += "::VARCHAR"  # 0.57, not 0.5699999928
        elif (
            name in readers
            and name != "basis"
            and (reads_a_file or given.result.exact.get(name) != number or name == "buyer_is_maker")
        ):
            meanings = given.meanings(number, readers[name]).items()
            cases = " ".join(f"WHEN {literal(cell)} THEN {nullable(word)}" for cell, word in meanings)
            values["side" if name == "buyer_is_maker" else name] = f"CASE {given.text(number)} {cases} END"
    if "suffix" in values:
        suffix = f"nullif({given.text(plan.columns['suffix'])}, '')"
        values["instrument"] += f" || coalesce('.' || {suffix}, '')"
    if (ticks := plan.tick_count_column) is not None and _takes_ticks(given, plan.columns["volume"], ticks):
        given.notes.append(result.tick_count_note(given.names[ticks], given.names[plan.columns["volume"]]))
        values["volume"], plan.columns["tick_count"] = given.column(ticks), ticks
    return values


def _takes_ticks(given: Given, volume: int, ticks: int) -> bool:
    if given.result.exact.get("volume") == volume:
        return False
    has_volume, has_ticks = (given.count(f"{given.column(own)}::DOUBLE <> 0") for own in (volume, ticks))
    return bool(has_ticks) and not has_volume


def guarded(given: Given, plan: ReadPlan, values: dict[str, str]) -> tuple[dict[str, str], str]:
    """The values, and the rows to keep, once columns such as `type` have had their say."""
    marked: dict[str | None, list[str]] = {}
    for number, guard in plan.guards.items():
        for cell, mark in given.meanings(number, guard).items():
            marked.setdefault(mark, []).append(f"{given.text(number)} = {literal(cell)}")
    rows = {mark: f"({' OR '.join(tests)})" for mark, tests in marked.items() if mark}
    if result.DELETED_LEVEL in rows:
        return values | {
            "size": f"CASE WHEN {rows[result.DELETED_LEVEL]} THEN 0 ELSE {values['size']} END"
        }, "true"
    if result.NOT_A_TRADE in rows:
        given.notes.append(result.non_trades_note(given.count(rows[result.NOT_A_TRADE])))
        return values, f"NOT {rows[result.NOT_A_TRADE]}"
    if result.TRADE_AMONG_QUOTES in rows:
        is_trade = rows[result.TRADE_AMONG_QUOTES]
        bare = f"({is_trade} AND {values['bid_price']} IS NULL AND {values['ask_price']} IS NULL)"
        given.notes += (
            [f"left out {counted(count, 'row')} with no price"] if (count := given.count(bare)) else []
        )
        return values, f"NOT {bare}"
    return values, "true"
