"""Turn --vendor into plain read options.

It takes two steps. What holds for all of a vendor's files is filled in when they are described. The rest
waits until a file is read, since its header decides its layout, and an unchanged file should not be opened.
"""

import hashlib
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from ingest.common.errors import FormatError, UsageError
from ingest.common.read_options import is_vendor_path
from ingest.formats.base import DecodedSource, Notice, Source
from ingest.formats.inputs import InputFile
from ingest.formats.options import ReadOptions
from ingest.formats.table.input.opening import open_table
from ingest.formats.table.input.select import path_seen_by
from ingest.formats.table.name_pattern import match_path
from ingest.formats.table.names import NAMES, name_key
from ingest.formats.table.options import check_options, describe, full_path, options_of
from ingest.formats.table.vendors.advice import first_row_of, header_of
from ingest.formats.table.vendors.presets import Signature, as_list, load_preset, options_in
from ingest.storage.urls import without_credentials

_ANY_NAME = "*"


def describe_with_vendor(
    files: Sequence[InputFile], options: ReadOptions, vendor: str
) -> Iterator[Source | Notice]:
    """Yield a source for each file, with those of the vendor's options that no layout changes."""
    preset = load_preset(vendor)
    layouts = preset.get("layouts", [])
    settings: dict[str, Any] = {"vendor": vendor}
    depends_on_folders = False
    if is_vendor_path(vendor):
        for keys in [preset | layout for layout in layouts] or [preset]:
            _check_values(vendor, options_in(keys))
            depends_on_folders |= _depends_on_folders(keys)
        # A source stores all of a user's file, so that a change is seen and no worker needs the file.
        preset.pop("description", None)
        digest = hashlib.sha256(json.dumps(preset, sort_keys=True).encode()).hexdigest()
        settings = {"vendor": f"file {digest[:12]}", "vendor_keys": preset}

    deferred = {"name_pattern"}.union(*layouts)
    if "select" in deferred:
        deferred.add("columns")  # they may be that select's names
    common = {name: value for name, value in options_in(preset).items() if name not in deferred}
    for source in describe(files, _filled_in(options, common)):
        if isinstance(source, Notice):
            yield source
            continue
        path = {"path": full_path(source.file)} if depends_on_folders else {}
        yield replace(source, settings=source.settings | settings | path)


def _depends_on_folders(keys: Mapping[str, Any]) -> bool:
    """Return whether a layout's rows may change when a file is moved."""
    has_folder = any("/" in pattern for pattern in as_list(keys.get("name_pattern", [])))
    return has_folder or path_seen_by(keys.get("select", ""), "folder/name") == "folder/name"


def _check_values(vendor: str, values: Mapping[str, Any]) -> None:
    try:
        for pattern in as_list(values.get("name_pattern", _ANY_NAME)):
            check_options(ReadOptions(**{**values, "name_pattern": pattern}))
    except UsageError as error:
        raise UsageError(f"{without_credentials(vendor)}: {error}") from None


def _filled_in(options: ReadOptions, values: Mapping[str, Any]) -> ReadOptions:
    """Return the options with no vendor, and with these values where they have none."""
    unset = {name: value for name, value in values.items() if getattr(options, name) is None}
    return replace(options, vendor=None, **unset)


@dataclass
class _Head:
    """The top of a file, as it is with no options."""

    header: list[str] = field(default_factory=list)
    first_row: list[str] = field(default_factory=list)
    error: FormatError | None = None
    """Why it cannot be read so. It may yet be with a layout's options."""


class _FileLook:
    """What a source's file looks like. It is opened only if its name does not tell."""

    def __init__(self, source: Source) -> None:
        self._source = source

    @cached_property
    def head(self) -> _Head:
        plain = replace(self._source, settings=self._source.settings | {"select": None, "columns": None})
        decoded = DecodedSource({})
        try:
            with plain.file.open() as stream, open_table(plain, stream, decoded) as table:
                header = header_of(table)
                first_block = None if header else next(table.blocks, None)
                return _Head(header, [] if first_block is None else first_row_of(first_block))
        except FormatError as error:
            return _Head(error=error)

    def fits(self, signature: Signature) -> bool:
        head = self.head if signature.header or signature.row else _Head()
        return signature.fits(self._source.settings["name"], head.header, head.first_row)

    def has_symbols(self, options: ReadOptions) -> bool:
        """Return whether the user, a folder or a column gives the symbol."""
        if options.instrument or "folder" in self._source.settings:
            return True
        names = [*(options.columns or self.head.header), *re.findall(r"\w+", options.select or "")]
        return any(name_key(name) in NAMES["instrument"] for name in names)


def apply_layout(source: Source, decoded: DecodedSource) -> Source:
    """Return a source as it would be with its layout's options for flags."""
    preset = source.settings.get("vendor_keys")
    if preset is None:
        preset = load_preset(source.settings["vendor"])
    look = _FileLook(source)
    values = options_in(preset) | options_in(_choose_layout(source, preset, look))
    patterns = as_list(values.pop("name_pattern", []))
    options = options_of(source)
    if options.select and "select" not in preset:
        values.pop("columns", None)  # the user's select is written for the file's own names
    options = _filled_in(options, values)

    if patterns and not options.name_pattern:
        pattern = next((pattern for pattern in patterns if _matches(pattern, source)), None)
        if pattern is None and look.has_symbols(options):
            decoded.notes.append(f"took nothing from its name, which is not like {patterns[0]!r}")
        elif pattern != _ANY_NAME:
            options = replace(options, name_pattern=pattern or patterns[0])
    (described,) = describe([source.file], options)
    if not isinstance(described, Source):
        raise FormatError(f"{source.name}: {described.cause}")
    return replace(source, settings=source.settings | described.settings | {"name": source.settings["name"]})


def _choose_layout(source: Source, preset: Mapping[str, Any], look: _FileLook) -> Mapping[str, Any]:
    """Return the first layout that a file fits. A vendor with no layouts has one, which is empty."""
    layouts = preset.get("layouts") or [{}]
    for layout in layouts:
        if look.fits(Signature.of(layout)):
            return layout
    if look.head.error:
        raise look.head.error
    vendor = source.settings["vendor"]
    listing = "your vendor file" if "vendor_keys" in source.settings else f"`ticklake vendors {vendor}`"
    raise FormatError(
        f"{source.name}: its header and its name fit none of the vendor's layouts, which {listing} shows"
    )


def _matches(pattern: str, source: Source) -> bool:
    try:
        match_path(pattern, full_path(source.file))
    except FormatError:
        return False
    return True
