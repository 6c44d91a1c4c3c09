"""A report's repr, which fits a screen however much the report holds."""

from dataclasses import fields
from itertools import islice
from typing import Any, ClassVar

_ITEMS, _CHARACTERS = 2, 200


class ShortRepr:
    """For a dataclass with `repr=False`."""

    _totals: ClassVar[tuple[str, ...]] = ()
    """Properties to show before the fields."""

    def __repr__(self: Any) -> str:
        names = [*self._totals, *(field.name for field in fields(self))]
        return (
            f"{type(self).__name__}({', '.join(f'{name}={_short(getattr(self, name))}' for name in names)})"
        )


def _short(value: Any) -> str:
    if not isinstance(value, list | dict):
        return text if len(text := repr(value)) <= _CHARACTERS else f"{text[:_CHARACTERS]}…"
    if isinstance(value, dict):
        shown, ends = [f"{key!r}: {_short(own)}" for key, own in islice(value.items(), _ITEMS)], "{}"
    else:
        shown, ends = list(map(_short, value[:_ITEMS])), "[]"
    return (
        ends[0] + ", ".join(shown + [f"and {len(value) - _ITEMS:,} more"] * (len(value) > _ITEMS)) + ends[1]
    )
