"""Small pieces of the messages that users read."""

import difflib
from collections.abc import Iterable

_MAX_SUGGESTIONS = 3


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """Return a space and a sentence that suggests the nearest known names, or "" if none is near."""
    names = sorted(known)
    folded_word = word.casefold()
    candidates = [name for name in names if folded_word and name.casefold().startswith(folded_word)]
    for close_match in difflib.get_close_matches(folded_word, [name.casefold() for name in names]):
        candidates += [name for name in names if name.casefold() == close_match]
    if not candidates:
        return ""
    suggestions = list(dict.fromkeys(candidates))[:_MAX_SUGGESTIONS]
    return f" Did you mean {' or '.join(map(repr, suggestions))}?"


def some_of(names: Iterable[str], most: int = 5) -> str:
    """List the first few names, and say how many more there are."""
    all_names = list(names)
    text = ", ".join(all_names[:most])
    if len(all_names) > most:
        text += f" and {len(all_names) - most:,} more"
    return text


def counted(count: int, noun: str) -> str:
    """Write a count with its noun, such as "1 file" or "1,200 files"."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def format_size(byte_count: int) -> str:
    """Return a size such as `512 bytes` or `1.5 MB`."""
    if byte_count < 1000:
        return f"{byte_count} bytes"
    size = byte_count / 1000
    for unit in ("kB", "MB", "GB"):
        if size < 999.95:  # any more would be rounded to 1000.0
            return f"{size:.1f} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"
