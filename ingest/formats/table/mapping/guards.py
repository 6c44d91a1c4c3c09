"""Watch the columns that no view has, but whose words can show that the rows are not what they seem.

A guard is given each distinct cell of one such column, like `type` beside trades. It returns None for an
ordinary row and its one mark for a special row, or refuses the cell with a ValueError.
"""

import re

from ingest.common.wording import counted
from ingest.formats.table import names
from ingest.formats.table.parsing.words import AmbiguousWord, WordParser

Guard = WordParser

NOT_A_TRADE = "not a trade"
"""Marks a row among trades that is to be left out."""
NOT_AN_ORDER = "not an order"
"""Marks a row among orders that is to be left out."""
DELETED_LEVEL = "deleted level"
"""Marks a row of depth whose size is 0, whatever its column of sizes says."""
IN_A_SNAPSHOT = "in a snapshot"
"""Marks a row of depth that is part of a listing of the whole book."""
TRADE_AMONG_QUOTES = "trade among quotes"
"""Marks a row whose lack of a bid and an ask does not mean that the book is empty."""


def names_row_type(cell: str, *row_types: str) -> bool:
    """Return whether a cell such as `QUOTE BID`, `BEST_BID` or `BestBid` has a word for any of these."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell)
    words = set(re.findall(r"[^\W_]+", spaced.casefold()))
    return any(not words.isdisjoint(names.ROW_TYPES[row_type]) for row_type in row_types)


def _is_order_action_code(cell: str) -> bool:
    """For a column named `action` only. Under `type`, a digit or a letter is more often a condition."""
    return cell.isdigit() or cell.casefold() in names.ORDER_ACTION_LETTERS


def trades_guard(is_action_column: bool, leaves_out_others: bool) -> Guard:
    """Return a guard against quotes, corrections and orders among trades.

    With `leaves_out_others`, quotes and corrections are marked and not refused.
    """

    def guard(cell: str) -> str | None:
        is_trade = names_row_type(cell, "trade")
        if is_trade:
            is_other = names_row_type(cell, "amendment")  # as in TRADE CANCELLED
        else:
            is_other = names_row_type(cell, "quote", "correction")
        if is_other and leaves_out_others:
            return NOT_A_TRADE
        if is_other:
            raise ValueError("is not a trade. With --view trades, such rows are left out.")
        if not is_trade and names_row_type(cell, "add", "delete", "amendment"):
            raise ValueError("is not a trade, but what became of an order")
        if is_action_column and _is_order_action_code(cell):
            raise ValueError("is not a trade, or not plainly one. If all rows are trades, skip the column.")
        return None

    return guard


def non_trades_note(count: int) -> str:
    return f"left out {counted(count, 'row')} of another type than trades, such as quotes or corrections"


def orders_guard(may_be_databento: bool, leaves_out_others: bool) -> Guard:
    """Return a guard for the actions of orders, against modifies, trades and clears of the book.

    With `leaves_out_others`, trades and clears are marked and not refused.
    """
    other_actions = set(names.NON_ORDER_ACTIONS)
    if may_be_databento:
        other_actions.update(names.DATABENTO_NON_ORDER_ACTIONS)

    def guard(cell: str) -> str | None:
        action = cell.casefold()
        if action in names.MODIFY_ACTIONS:
            raise ValueError(
                "is a modify, and `orders` has only add, cancel and fill. "
                "Without it, the order would keep a wrong price or size."
            )
        if action not in other_actions:
            return None
        if leaves_out_others:
            return NOT_AN_ORDER
        raise AmbiguousWord("is not add, cancel or fill. With --view orders, such rows are left out.", "view")

    return guard


def non_orders_note(count: int) -> str:
    return (
        f"left out {counted(count, 'row')} of another type than orders, such as trades or clears of the book"
    )


def quotes_guard(cell: str) -> str | None:
    return TRADE_AMONG_QUOTES if names_row_type(cell, "trade") else None


def depth_guard(is_action_column: bool, has_order_ids: bool) -> Guard:
    """Return a guard against rows that give something other than a level's new size."""

    def guard(cell: str) -> str | None:
        is_deletion = names_row_type(cell, "delete") or (is_action_column and cell.casefold() == "d")
        # Beside order ids, what is deleted is one order, and its level may have others.
        if is_deletion and not has_order_ids:
            return DELETED_LEVEL
        is_order_action = is_action_column and _is_order_action_code(cell)
        if is_deletion or is_order_action or names_row_type(cell, "trade", "amendment"):
            raise ValueError("does not plainly give a level's new size, as each row of `depth` must")
        return None

    return guard


def snapshot_guard(cell: str) -> str | None:
    return IN_A_SNAPSHOT if names_row_type(cell, "snapshot") else None


def symbols_guard(min_symbol_length: int, columns_hint: str) -> Guard:
    """Return a guard for a column that may be the instrument, against merging several symbols into one.

    It refuses a second distinct cell, unless all so far are too short to be symbols.
    """
    seen: set[str] = set()

    def guard(cell: str) -> None:
        if cell:
            seen.add(cell)
        if len(seen) > 1 and max(map(len, seen)) >= min_symbol_length:
            raise AmbiguousWord(
                f"may be one of several symbols, which would be merged. {columns_hint}", "columns"
            )

    return guard
