"""Small pieces of the messages that users read."""

import difflib
from collections.abc import Iterable


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A sentence with the nearest known names, after a space; empty when none is near."""
    names = sorted(known)
    folded = word.casefold()
    near = [name for name in names if folded and name.casefold().startswith(folded)]
    close = difflib.get_close_matches(folded, [name.casefold() for name in names])
    near += [name for match in close for name in names if name.casefold() == match]
    return f" Did you mean {' or '.join(map(repr, list(dict.fromkeys(near))[:3]))}?" if near else ""


def some_of(names: Iterable[str], most: int = 5) -> str:
    """The first few names, and how many more there are."""
    listed = list(names)
    more = f" and {len(listed) - most:,} more" if len(listed) > most else ""
    return ", ".join(listed[:most]) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
