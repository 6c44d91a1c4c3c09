"""The errors that ticklake raises on purpose. Each message is meant to be shown as it is."""

import difflib
from collections.abc import Iterable


class TicklakeError(Exception):
    """The base of every expected failure."""


class UsageError(TicklakeError, ValueError):
    """An argument, option or config key is wrong."""


class FormatError(TicklakeError):
    """A native file is damaged, or is not of a kind that ticklake reads."""


class StorageError(TicklakeError):
    """A file system refused a request, or could not be reached."""


class LakeError(TicklakeError):
    """The lake is missing, damaged or of a newer format version."""


class QueryError(TicklakeError):
    """A query could not be answered."""


class ExportError(TicklakeError):
    """An export was refused. Nothing was written."""


class LossError(ExportError):
    """An export would change values."""


class TicklakeWarning(UserWarning):
    """Something that a caller of the library should not miss, though the call went through."""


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
