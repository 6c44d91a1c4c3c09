"""Find the securities in a MetaStock folder, from masters that are often stale, short or broken."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

from ingest.common.errors import TicklakeError
from ingest.common.wording import counted
from ingest.formats.base import WOULD_MERGE, Notice, Source
from ingest.formats.inputs import InputFile
from ingest.formats.metastock.masters import (
    FIELD_BITS,
    LAYOUTS,
    SHORT_NAME_BYTES,
    BadRecord,
    Listing,
    Security,
    parse,
)
from ingest.formats.options import ReadOptions, make_settings, text_encoding

FILE_NAMES = re.compile(r"[ex]?master|f(?P<number>[0-9]{1,5})\.(dat|mwd|dop)", re.IGNORECASE)
# A .DOP file lists a data file's columns, by these names.
_COLUMN_BY_DOP_NAME = {name.upper(): name for name in FIELD_BITS} | {
    "VOL": "volume",
    "OI": "open_interest",
    "OPENINT": "open_interest",
}
_DOS_END_OF_FILE = "\x1a"


def describe(files: Sequence[InputFile], options: ReadOptions) -> Iterator[Source | Notice]:
    """Yield a source for each security that these files of one folder stand for.

    A master stands for the whole folder, and a data file or .DOP file for its own security.
    """
    folder = _Folder(files[0], options)
    is_named = any(file.named for file in files)
    lists_securities = any(listing.securities for listing in folder.listings.values())
    if not (folder.data_files or is_named or lists_securities):
        yield from (Notice("unrelated", str(file)) for file in files)  # as git's `master` is
        return

    paths = {file.path for file in files}
    includes_master = any(master.path in paths for master in folder.masters.values())
    # Where a pattern matched a master and only some data files, it chose those securities.
    if includes_master and (is_named or not any(_file_number(file) for file in files)):
        numbers = set(folder.data_files)
    else:
        numbers = {_file_number(file) for file in files if file.named}
        for number, data_files in folder.data_files.items():
            if any(file.path in paths for file in data_files):
                numbers.add(number)
    yield from folder.sources(sorted(numbers & folder.data_files.keys()), includes_master, is_named)


def _file_number(file: InputFile) -> int:
    """Return the n of a file such as F<n>.DAT, or 0 for any other."""
    match = FILE_NAMES.fullmatch(file.name)
    return int(match["number"]) if match and match["number"] else 0


class _Folder:
    """All the MetaStock files of a folder, and what its masters say of them."""

    def __init__(self, member: InputFile, options: ReadOptions) -> None:
        self.masters: dict[str, InputFile] = {}
        self.data_files: dict[int, list[InputFile]] = {}
        """By number. There may be several, such as F1.DAT and f1.mwd."""
        self._dop_files: dict[int, InputFile] = {}
        for name, file in member.tree.files(member.folder).items():
            number = _file_number(file)
            if name.upper() in LAYOUTS:
                self.masters[name.upper()] = file
            elif number and name.upper().endswith(".DOP"):
                self._dop_files[number] = file
            elif number:
                self.data_files.setdefault(number, []).append(file)

        self._name = member.tree.show(member.folder)
        self._options = options
        self._encoding = text_encoding(options.codepage)
        self.listings = {
            kind: _read_master(kind, self.masters[kind]) for kind in LAYOUTS if kind in self.masters
        }
        self._securities = _merge_listings(self.listings)
        self._damaged_masters = {
            str(self.masters[kind]): listing.damage
            for kind, listing in self.listings.items()
            if listing.damage
        }
        self._bad_records: dict[int, BadRecord] = {}
        for listing in self.listings.values():
            self._bad_records = listing.bad_records | self._bad_records

    def sources(self, numbers: list[int], includes_master: bool, is_named: bool) -> Iterator[Source | Notice]:
        """Yield the sources with these file numbers, and notices of what is wrong with the folder."""
        if not self._securities and (self._damaged_masters or not self.masters):
            yield self._no_usable_master()
            return
        for name, damage in self._damaged_masters.items():
            yield Notice("warning", name, f"{damage}; the other masters are used first")
        if self._options.instrument and self._count_instruments(numbers) > 1:
            yield Notice("failure", self._name, WOULD_MERGE)
            return

        for number in numbers:
            file = self.data_files[number][0]
            if number in self._securities:
                yield from self._describe_security(self._securities[number])
            elif number in self._bad_records:
                bad_record = self._bad_records[number]
                yield Notice("failure", f"{file} ({self._decode(bad_record.symbol)})", str(bad_record))
            else:
                was_asked_for = is_named and not includes_master
                yield Notice("failure" if was_asked_for else "warning", str(file), "no master lists it")
        if includes_master:
            yield from self._missing_data_files()

    def _decode(self, text: bytes) -> str:
        return text.decode(self._encoding, "backslashreplace")

    def _no_usable_master(self) -> Notice:
        if self._damaged_masters:
            name, damage = next(iter(self._damaged_masters.items()))
            return Notice("failure", name, damage)
        data_files = counted(len(self.data_files), "MetaStock data file")
        return Notice("failure", self._name, f"{data_files} but no MASTER, EMASTER or XMASTER")

    def _count_instruments(self, numbers: list[int]) -> int:
        """Count the distinct symbols. A security with none is an instrument of its own."""
        listed = [self._securities[number] for number in numbers if number in self._securities]
        return len({security.symbol or security.number for security in listed})

    def _missing_data_files(self) -> Iterator[Notice]:
        """Warn of each listed security that has no data file, unless only a stale EMASTER lists it."""
        has_sound_master = "MASTER" in self.listings and not self.listings["MASTER"].damage
        for kind, listing in self.listings.items():
            if listing.damage or (kind == "EMASTER" and has_sound_master):
                continue
            for number in sorted(listing.securities.keys() - self.data_files.keys()):
                security = self._securities[number]
                symbol = self._decode(security.symbol)
                cause = f"it lists {symbol!r}, whose data file {security.data_file!r} is missing"
                yield Notice("warning", str(self.masters[kind]), cause)

    def _describe_security(self, security: Security) -> Iterator[Source | Notice]:
        """Yield a security's source, with the warnings about its files."""
        # The file with the usual extension for its number comes first.
        file, *ignored_files = sorted(
            self.data_files[security.number], key=lambda file: file.name.upper() != security.data_file
        )
        bad_record = self._bad_records.get(security.number)
        if bad_record and not self._damaged_masters:
            yield Notice("warning", str(file), f"{bad_record}; another master's record is used")

        columns = security.columns
        dop_file = self._dop_files.get(security.number)
        if dop_file:
            try:
                columns = _read_dop_columns(dop_file, len(columns))
            except (ValueError, TicklakeError) as error:
                yield Notice.of("warning", str(dop_file), f"{error}; the master's fields are used")
            for name in columns:
                if name not in FIELD_BITS:
                    cause = f"the column {name!r} is not one that ticklake keeps"
                    yield Notice("warning", str(dop_file), cause)

        yield self._make_source(security, columns, file)
        for ignored in ignored_files:
            yield Notice("warning", str(ignored), f"{file.name} is read instead")

    def _make_source(self, security: Security, columns: tuple[str, ...], file: InputFile) -> Source:
        resolved = {
            "number": security.number,
            "symbol": self._decode(security.symbol),
            "name": self._decode(security.name),
            "period": security.period,
            "minutes": security.minutes,
            "columns": columns,
            "codepage": self._encoding,
            "timezone": self._options.timezone or "UTC",
            "instrument": self._options.instrument,
        }
        # The key is spelled the same in any code page, so putting the code page right replaces the source.
        symbol = security.symbol.decode("ascii", "backslashreplace")
        key = f"{symbol} {security.period}{security.minutes or ''}".lstrip()
        return Source("metastock", file, make_settings("metastock", self._options, resolved), key)


def _read_master(kind: str, file: InputFile) -> Listing:
    try:
        return parse(kind, file.read())
    except TicklakeError as error:
        return Listing(damage=Notice.of("warning", str(file), error).cause)


def _merge_listings(listings: dict[str, Listing]) -> dict[int, Security]:
    """Return the securities of all masters. MASTER wins, and what is left of a damaged master comes last."""
    merged: dict[int, Security] = {}
    for listing in sorted(listings.values(), key=lambda listing: bool(listing.damage)):
        merged = listing.securities | merged
    if "EMASTER" in listings:
        for number, extended in listings["EMASTER"].securities.items():
            if merged[number].symbol == extended.symbol:  # else EMASTER is stale
                merged[number] = _with_emaster_details(merged[number], extended)
    return merged


def _with_emaster_details(security: Security, extended: Security) -> Security:
    """Add what only EMASTER has: a long name, and which fields there are, where MASTER just counts them."""
    name = extended.name if len(extended.name) > SHORT_NAME_BYTES else security.name
    layouts_agree = security.period == extended.period and len(security.columns) == len(extended.columns)
    return replace(security, name=name, columns=extended.columns if layouts_agree else security.columns)


def _read_dop_columns(dop_file: InputFile, count: int) -> tuple[str, ...]:
    """Return the columns that a .DOP file lists, in lines such as `"CLOSE",2,2`. There must be `count`."""
    text, _, _ = dop_file.read().decode("latin-1").partition(_DOS_END_OF_FILE)
    columns = []
    for line in text.upper().splitlines():
        if line.strip():
            quoted_name, _, _ = line.partition(",")
            name = quoted_name.strip('" ')
            columns.append(_COLUMN_BY_DOP_NAME.get(name, name))
    if len(set(columns)) != count or len(columns) != count or "date" not in columns:
        raise ValueError(f"it does not list {count} different columns with a date")
    return tuple(columns)
