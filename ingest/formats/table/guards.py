"""Columns that no view has, but whose words can show that the rows are not what they seem."""

import re
from collections.abc import Callable

from ingest.common.wording import counted
from ingest.formats.table import names

Guard = Callable[[str], str | None]
"""Takes a cell, and gives one of the marks below if its row is special. It refuses with a ValueError."""
OTHER, DELETED, TRADE = "other", "deleted", "trade"
"""Among trades a row that is none; in depth a level that is gone; among quotes a trade."""


def left_out(count: int) -> str:
    return f"left out {counted(count, 'row')} of another type than trades, such as quotes or corrections"


def tokens(cell: str) -> set[str]:
    """The words of `QUOTE BID`, `BEST_BID` or `BestBid`."""
    return set(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell).casefold()))


def says(cell: str, event: str) -> bool:
    return not tokens(cell).isdisjoint(names.EVENTS[event])


def _is_code(cell: str, is_action: bool) -> bool:
    """In a column such as `type`, a digit or a letter is more often a trade's condition."""
    return is_action and (cell.isdigit() or cell.casefold() in names.ORDER_LETTERS)


def of_trades(is_action: bool, leaves_out: bool) -> Guard:
    def guard(cell: str) -> str | None:
        is_trade = says(cell, "trade")
        is_other = says(cell, "amendment") if is_trade else says(cell, "quote") or says(cell, "correction")
        if is_other and leaves_out:
            return OTHER
        if is_other:
            raise ValueError("is not a trade. With --view trades, such rows are left out.")
        if not is_trade and any(says(cell, event) for event in ("add", "delete", "amendment")):
            raise ValueError("is not a trade, but what became of an order")
        if _is_code(cell, is_action):
            raise ValueError("is not a trade, or not plainly one. If all rows are trades, skip the column.")
        return None

    return guard


def of_quotes(cell: str) -> str | None:
    return TRADE if says(cell, "trade") else None


def of_depth(is_action: bool, has_orders: bool) -> Guard:
    def guard(cell: str) -> str | None:
        is_deleted = says(cell, "delete") or (is_action and cell.casefold() == "d")
        if is_deleted and not has_orders:
            return DELETED
        is_other = is_deleted or any(says(cell, event) for event in ("trade", "amendment"))
        if is_other or _is_code(cell, is_action):
            raise ValueError("does not plainly give a level's new size, as each row of `depth` must")
        return None

    return guard


def of_symbols(shortest: int, hint: str) -> Guard:
    """For a column that may be the instrument. Cells shorter than `shortest` alone prove nothing."""
    seen: set[str] = set()

    def guard(cell: str) -> None:
        seen.update([cell] if cell else [])
        if len(seen) > 1 and max(map(len, seen)) >= shortest:
            raise ValueError(f"may be one of several symbols, which would be merged. {hint}")

    return guard
