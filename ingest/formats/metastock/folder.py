"""The securities in a MetaStock folder, from masters that are often stale, short or broken."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

from ingest.common.errors import TicklakeError
from ingest.common.wording import counted
from ingest.formats.base import WOULD_MERGE, Notice, Source
from ingest.formats.inputs import InputFile
from ingest.formats.metastock.masters import FIELD_BITS, LAYOUTS, Listing, Security, parse
from ingest.formats.options import ReadOptions, make_settings, text_encoding

NAMES = re.compile(r"[ex]?master|f([0-9]{1,5})\.(dat|mwd|dop)", re.IGNORECASE)
DOP_NAMES = {"VOL": "volume", "OI": "open_interest", "OPENINT": "open_interest"} | {
    n.upper(): n for n in FIELD_BITS
}


def describe(files: Sequence[InputFile], options: ReadOptions) -> Iterator[Source | Notice]:
    """A master stands for the whole folder, and a data file for its own security."""
    folder = _Folder(files[0], options)
    named = any(file.named for file in files)
    if not folder.data and not named and not any(listing.securities for listing in folder.listings.values()):
        yield from (Notice("unrelated", str(file)) for file in files)  # as git's `master` is
        return
    given = {file.path for file in files}
    has_master = any(file.path in given for file in folder.masters.values())
    if has_master and (named or not any(_number(file) for file in files)):
        given = {file.path for group in folder.data.values() for file in group}
    given |= {data.path for file in files if file.named for data in folder.data.get(_number(file), ())}
    yield from folder.sources(given, report_missing=has_master, named=named)


def _number(file: InputFile) -> int:
    found = NAMES.fullmatch(file.name)
    return int(found[1]) if found and found[1] else 0


class _Folder:
    def __init__(self, member: InputFile, options: ReadOptions) -> None:
        self.options, self.encoding = options, text_encoding(options.codepage)
        self.name = member.tree.show(member.folder)
        self.masters: dict[str, InputFile] = {}
        self.data: dict[int, list[InputFile]] = {}
        self.dops: dict[int, InputFile] = {}
        for name, file in member.tree.files(member.folder).items():
            if name.upper() in LAYOUTS:
                self.masters[name.upper()] = file
            elif (number := _number(file)) and name.upper().endswith(".DOP"):
                self.dops[number] = file
            elif number:
                self.data.setdefault(number, []).append(file)
        self.listings = {kind: self._read(kind) for kind in LAYOUTS if kind in self.masters}

    def _read(self, kind: str) -> Listing:
        try:
            return parse(kind, self.masters[kind].read())
        except TicklakeError as error:
            return Listing(broken=Notice.of("warning", str(self.masters[kind]), error).cause)

    def _text(self, raw: bytes) -> str:
        return raw.decode(self.encoding, "backslashreplace")

    def _securities(self) -> dict[int, Security]:
        """MASTER wins, and what is left of a broken master comes last."""
        merged: dict[int, Security] = {}
        for listing in sorted(self.listings.values(), key=lambda listing: bool(listing.broken)):
            merged = listing.securities | merged
        for number, extended in self.listings.get("EMASTER", Listing()).securities.items():
            own = merged[number]
            if own.symbol == extended.symbol:
                # Only EMASTER says which fields there are, where MASTER just counts them.
                alike = (own.period, len(own.columns)) == (extended.period, len(extended.columns))
                name = extended.name if len(extended.name) > 16 else own.name
                merged[number] = replace(own, name=name, columns=extended.columns if alike else own.columns)
        return merged

    def sources(self, given: set[str], report_missing: bool, named: bool) -> Iterator[Source | Notice]:
        securities = self._securities()
        broken = [(str(self.masters[kind]), own.broken) for kind, own in self.listings.items() if own.broken]
        if not securities and (broken or not self.masters):
            none = f"{counted(len(self.data), 'MetaStock data file')} but no MASTER, EMASTER or XMASTER"
            yield Notice("failure", *(broken[0] if broken else (self.name, none)))
            return
        for name, cause in broken:
            yield Notice("warning", name, f"{cause}; the other masters are used first")
        bad = {
            number: fault
            for listing in reversed(self.listings.values())
            for number, fault in listing.bad.items()
        }
        wanted = {number: group for number, group in self.data.items() if any(f.path in given for f in group)}
        if (
            self.options.instrument
            and len({securities[n].symbol or n for n in wanted if n in securities}) > 1
        ):
            yield Notice("failure", self.name, WOULD_MERGE)
            return
        for number, group in sorted(wanted.items()):
            if security := securities.get(number):
                usual, *others = sorted(group, key=lambda file: file.name.upper() != security.data_file)
                if number in bad and not broken:
                    yield Notice("warning", str(usual), f"{bad[number][1]}; another master's record is used")
                yield from self._source(security, usual)
                yield from (Notice("warning", str(file), f"{usual.name} is read instead") for file in others)
            elif number in bad:
                yield Notice("failure", f"{group[0]} ({self._text(bad[number][0])})", bad[number][1])
            else:
                yield Notice(
                    "failure" if named and not report_missing else "warning",
                    str(group[0]),
                    "no master lists it",
                )
        if report_missing:
            yield from self._missing(securities)

    def _missing(self, securities: dict[int, Security]) -> Iterator[Notice]:
        """A number that only a stale EMASTER has is not missed."""
        has_master = "MASTER" in self.listings and not self.listings["MASTER"].broken
        for kind, listing in self.listings.items():
            if not listing.broken and not (kind == "EMASTER" and has_master):
                for number in sorted(listing.securities.keys() - self.data.keys()):
                    own = securities[number]
                    cause = (
                        f"it lists {self._text(own.symbol)!r}, whose data file {own.data_file!r} is missing"
                    )
                    yield Notice("warning", str(self.masters[kind]), cause)

    def _source(self, security: Security, file: InputFile) -> Iterator[Source | Notice]:
        columns = security.columns
        if dop := self.dops.get(security.number):
            try:
                columns = _dop_columns(dop, len(columns))
            except (ValueError, TicklakeError) as error:
                yield Notice.of("warning", str(dop), f"{error}; the master's fields are used")
            for name in set(columns) - FIELD_BITS.keys():
                yield Notice("warning", str(dop), f"the column {name!r} is not one that ticklake keeps")
        settings = {
            "number": security.number,
            "symbol": self._text(security.symbol),
            "name": self._text(security.name),
            "period": security.period,
            "minutes": security.minutes,
            "columns": columns,
            "codepage": self.encoding,
            "timezone": self.options.timezone or "UTC",
            "instrument": self.options.instrument,
        }
        settings = make_settings("metastock", self.options, settings)
        # Spelled the same in any code page, so that putting the code page right replaces the source.
        symbol = security.symbol.decode("ascii", "backslashreplace")
        yield Source(
            "metastock", file, settings, f"{symbol} {security.period}{security.minutes or ''}".lstrip()
        )


def _dop_columns(dop: InputFile, count: int) -> tuple[str, ...]:
    lines = dop.read().decode("latin-1").partition("\x1a")[0].upper().splitlines()
    names = [line.partition(",")[0].strip('" ') for line in lines if line.strip()]
    columns = tuple(DOP_NAMES.get(name, name) for name in names)
    if len(set(columns)) != count or len(columns) != count or "date" not in columns:
        raise ValueError(f"it does not list {count} different columns with a date")
    return columns
