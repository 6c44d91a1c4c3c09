"""Read and check a preset: the saved read options that --vendor names. docs/formats/table.md has its keys."""

import re
import tomllib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cache
from importlib.resources import files
from typing import Any

from ingest.common.errors import UsageError
from ingest.common.read_options import READ_OPTIONS, is_vendor_path
from ingest.common.wording import did_you_mean
from ingest.formats.table.vendors.recognition import CELL_PATTERNS, has_cell_kinds
from ingest.storage.location import Location
from ingest.storage.text_files import read_text
from ingest.storage.urls import without_credentials

_SAVED = files(__package__) / "saved"
_OPTION_KEYS = [
    name for name, option in READ_OPTIONS.items() if option.applies_to("table") and name != "vendor"
]
_TOP_KEYS = [*_OPTION_KEYS, "description", "layouts"]
# A prefix is put on by the job, which does not learn a file's layout.
_LAYOUT_KEYS = [*(key for key in _OPTION_KEYS if key != "prefix"), "name", "header", "row", "file_name"]
_LIST_KEYS = ("columns", "header", "name_pattern")


@dataclass(frozen=True)
class Signature:
    """What a file must look like. A part that is left out fits any file."""

    header: Sequence[str] = ()
    """Names that are all in its header, whatever their case and punctuation."""
    row: str = ""
    """The kind of each cell of its first row. Only a file with no header fits."""
    file_name: str = "*"
    """A glob for its name without the extension, in any case."""

    @classmethod
    def of(cls, keys: Mapping[str, Any]) -> "Signature":
        return cls(as_list(keys.get("header", [])), keys.get("row", ""), keys.get("file_name", "*"))

    def fits(self, file_name: str, header: Sequence[str], first_row: Sequence[str]) -> bool:
        """`header` is empty for a file that has none."""
        if self.row and (header or not has_cell_kinds(first_row, self.row)):
            return False
        has_names = set(map(header_key, self.header)) <= set(map(header_key, header))
        return has_names and fnmatchcase(file_name.lower(), self.file_name.lower())


def header_key(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def as_list(value: str | list[str]) -> list[str]:
    return [value] if isinstance(value, str) else value


def options_in(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Return those keys of a preset, or of one of its layouts, that are read options."""
    return {key: value for key, value in keys.items() if key in _OPTION_KEYS}


def shipped_names() -> list[str]:
    return sorted(file.name.removesuffix(".toml") for file in _SAVED.iterdir() if file.name.endswith(".toml"))


@cache
def shipped_text(name: str) -> str:
    """Return the TOML of a vendor that ships with the package."""
    known = shipped_names()
    if name not in known:
        hint = did_you_mean(name, known) or f" There are: {', '.join(known)}."
        raise UsageError(f"unknown vendor {name!r}.{hint} The path of a file of your own ends in .toml.")
    return (_SAVED / f"{name}.toml").read_text(encoding="utf-8")


def load_preset(vendor: str) -> dict[str, Any]:
    """Return the keys of a shipped vendor, or of a user's file. Any fault is a UsageError that names it."""
    text = read_text(Location.of(vendor)) if is_vendor_path(vendor) else shipped_text(vendor)
    shown = without_credentials(vendor)
    try:
        preset = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise UsageError(f"{shown}: not valid TOML: {error}") from None
    _check_keys(preset, _TOP_KEYS, place=shown)
    for number, layout in enumerate(preset.get("layouts", []), 1):
        _check_keys(layout, _LAYOUT_KEYS, place=f"{shown}: layout {number}")
    return preset


def _check_keys(keys: Mapping[str, Any], known: Collection[str], place: str) -> None:
    for key, value in keys.items():
        if key not in known:
            hint = did_you_mean(key, known) or f" There are: {', '.join(known)}."
            raise UsageError(f"{place}: unknown key {key!r}.{hint}")
        if key == "layouts":
            if not _is_list_of(value, dict):
                raise UsageError(f"{place}: write each layout under a line [[layouts]]")
        elif not isinstance(value, str) and not (key in _LIST_KEYS and _is_list_of(value, str)):
            raise UsageError(f"{place}: {key!r} must be text, in quotes")
    for kind in keys.get("row", "").split():
        if kind not in CELL_PATTERNS:
            raise UsageError(
                f"{place}: unknown kind of cell {kind!r}. There are: {', '.join(CELL_PATTERNS)}."
            )


def _is_list_of(value: object, item_type: type) -> bool:
    return isinstance(value, list) and all(isinstance(item, item_type) for item in value)
