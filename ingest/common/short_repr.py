"""A report's repr, which fits a screen however much the report holds."""

from dataclasses import fields
from itertools import islice
from typing import Any, ClassVar

_MAX_ITEMS = 2
_MAX_CHARACTERS = 200


class ShortRepr:
    """Gives a dataclass with `repr=False` a repr in which long lists, dicts and texts are cut short."""

    _totals: ClassVar[tuple[str, ...]] = ()
    """The names of properties to show before the fields."""

    def __repr__(self: Any) -> str:
        names = [*self._totals, *(field.name for field in fields(self))]
        attributes = ", ".join(f"{name}={_abbreviate(getattr(self, name))}" for name in names)
        return f"{type(self).__name__}({attributes})"


def _abbreviate(value: Any) -> str:
    if isinstance(value, dict):
        shown = [f"{key!r}: {_abbreviate(item)}" for key, item in islice(value.items(), _MAX_ITEMS)]
        return "{" + _join_items(shown, len(value)) + "}"
    if isinstance(value, list):
        shown = [_abbreviate(item) for item in value[:_MAX_ITEMS]]
        return "[" + _join_items(shown, len(value)) + "]"
    text = repr(value)
    return text if len(text) <= _MAX_CHARACTERS else f"{text[:_MAX_CHARACTERS]}…"


def _join_items(shown: list[str], total: int) -> str:
    """Join the items that are shown, and say how many more there are."""
    text = ", ".join(shown)
    if total > len(shown):
        text += f", and {total - len(shown):,} more"
    return text
