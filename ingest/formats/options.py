"""Read options as a source stores them: in its settings.

The options themselves are declared in `ingest.common.read_options`.
"""

import datetime as dt
from collections.abc import Mapping
from typing import Any

from ingest.common.read_options import READ_OPTIONS, ReadOptions, price_divisor, text_encoding

__all__ = [
    "ReadOptions",
    "changed_options",
    "make_settings",
    "price_divisor",
    "same_settings",
    "stored_options",
    "text_encoding",
]


def make_settings(format_name: str, options: ReadOptions, resolved: Mapping[str, Any]) -> dict[str, Any]:
    """Return a source's settings: what its format has resolved, and then the other options that apply.

    `resolved` has what the format took from masters, manifests and its own defaults. An option that is not
    set adds no key, so declaring a new one changes the settings of no source.
    """
    settings = dict(resolved)
    for option in READ_OPTIONS.values():
        value = getattr(options, option.name)
        if value in (None, "") or not option.applies_to(format_name):
            continue
        if isinstance(value, dt.date | dt.time):
            value = str(value)
        settings.setdefault(option.settings_key, value)
    return settings


def stored_options(format_name: str, settings: Mapping[str, Any]) -> ReadOptions:
    """Return the read options in a source's settings, for a format that stores them as the user gave them."""
    names = [option.name for option in READ_OPTIONS.values() if option.applies_to(format_name)]
    return ReadOptions(**{name: settings.get(name) for name in names})


def same_settings(stored: Mapping[str, Any], current: Mapping[str, Any]) -> bool:
    """Return whether two settings give the same rows. A key whose value is None counts as absent."""
    return all(_is_same(key, stored, current) for key in stored.keys() | current.keys())


def changed_options(stored: Mapping[str, Any], current: Mapping[str, Any]) -> list[str]:
    """Return the settings keys that are read options and differ, in the order of their declaration."""
    keys = [option.settings_key for option in READ_OPTIONS.values()]
    return [key for key in keys if not _is_same(key, stored, current)]


def _is_same(key: str, stored: Mapping[str, Any], current: Mapping[str, Any]) -> bool:
    stored_value = stored.get(key)
    current_value = current.get(key)
    return stored_value == current_value or _comparable(stored_value) == _comparable(current_value)


def _comparable(value: Any) -> Any:
    """Return a value in a form that a trip through JSON does not change."""
    if isinstance(value, list | tuple):
        return [_comparable(item) for item in value]
    if isinstance(value, dict):
        return {key: _comparable(item) for key, item in value.items()}
    if isinstance(value, float) and value != value:
        return "NaN"  # which a manifest's entry may hold, and which is not equal to itself
    return value
