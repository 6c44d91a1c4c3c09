"""A run's manifest.json, which gives each session its instrument and date."""

import datetime as dt
import json
import posixpath
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ingest.common.errors import FormatError, StorageError
from ingest.common.text import decode_text
from ingest.formats.base import WOULD_MERGE, Json, Notice, Source
from ingest.formats.inputs import InputFile, ZipArchive
from ingest.formats.options import ReadOptions, make_settings, price_divisor

NAME = "manifest.json"


@dataclass
class Manifest:
    file: InputFile
    run_id: str | None
    sessions: dict[str, Json] = field(default_factory=dict)
    """By path: the session's entry, with its security's `symbol`."""
    outside: list[str] = field(default_factory=list)

    def session(self, file: InputFile) -> Json | None:
        if file.path in self.sessions:
            return self.sessions[file.path]
        same = (
            entry
            for path, entry in self.sessions.items()
            if path.lower() == file.path.lower().removesuffix(".gz")
        )
        return next(same, None)


def date_in(name: str) -> dt.date | None:
    for found in re.finditer(r"(?<!\d)\d{4}-\d\d-\d\d(?!\d)", name):
        with suppress(ValueError):
            return dt.date.fromisoformat(found[0])
    return None


def _parse(file: InputFile) -> Manifest | None:
    """None for some other program's manifest.json."""
    try:
        content = json.loads(decode_text(file.read()))
        if not isinstance(content, dict) or not content.keys() & {"sessions", "securities"}:
            return None
        if re.search("[\ud800-\udfff]", json.dumps(content, ensure_ascii=False)):
            raise ValueError("it has a \\u escape that is half of a pair, and so no character")
        if str(version := content.get("format_version", "1.0")).partition(".")[0] != "1":
            raise ValueError(f"format_version {version} is not one that ticklake reads")
        manifest = Manifest(file, _name(content, "run_id"))
        for security in content.get("securities", [content]):
            for entry in security["sessions"]:
                _add(manifest, entry | {"symbol": _name(security, "symbol")})
    except KeyError as error:
        raise FormatError(f"{file}: an entry has no {error}") from error
    except json.JSONDecodeError as error:
        advice = "; write paths with / or \\\\" if "escape" in error.msg else ""
        raise FormatError(f"{file}: line {error.lineno}: not valid JSON: {error.msg}{advice}") from error
    except (TypeError, AttributeError, RecursionError) as error:
        raise FormatError(f"{file}: it is not laid out as a run's manifest") from error
    except ValueError as error:
        raise FormatError(f"{file}: {error}") from error
    return manifest


def _name(holder: Json, key: str) -> str | None:
    return None if holder.get(key) in (None, "") else str(holder[key])


def _add(manifest: Manifest, entry: Json) -> None:
    if entry.get("date") is not None:
        try:
            entry["date"] = dt.date.fromisoformat(entry["date"]).isoformat()
        except (ValueError, TypeError):
            raise ValueError(f"the date {entry['date']!r} is not written like 2024-03-01") from None
    listed = entry.pop("file")
    relative = posixpath.normpath(listed.replace("\\", "/"))
    if re.match(r"/|\.\.(/|$)|[A-Za-z]:/|\w+://", relative) or "://" in listed:
        manifest.outside.append(listed)
    elif manifest.sessions.setdefault(posixpath.join(manifest.file.folder, relative), entry) != entry:
        raise ValueError(f"{listed!r} is listed twice, differently")


def _manifest_in(folder: str, beside: InputFile) -> Manifest | None:
    memo = beside.tree.memo
    if (NAME, folder) not in memo:
        try:
            file = beside.tree.find(posixpath.join(folder, NAME))
            memo[NAME, folder] = file and _parse(file)
        except (FormatError, StorageError) as error:
            memo[NAME, folder] = error
    if isinstance(memo[NAME, folder], Exception):
        raise memo[NAME, folder]
    return memo[NAME, folder]


def _entry(file: InputFile) -> tuple[Manifest | None, Json | None]:
    """The manifest that speaks for a file, and the file's entry in it.

    Version 1.0 has sessions beside the manifest, and version 1.1 a folder below.
    """
    own = _manifest_in(file.folder, file)
    if own and (entry := own.session(file)):
        return own, entry
    with suppress(StorageError):  # access may end at the file's own folder
        above = _manifest_in(posixpath.dirname(file.folder), file)
        if above and (entry := above.session(file)):
            return above, entry
    return own, None


def _source(file: InputFile, options: ReadOptions) -> Iterator[Source | Notice]:
    try:
        manifest, entry = _entry(file)
    except (FormatError, StorageError) as error:
        yield Notice("failure", str(file), f"its manifest cannot be used: {error}")
        return
    if manifest and entry is None:
        yield Notice("warning", str(file), f"{NAME} does not list it")
    symbols = (
        {other["symbol"] for other in manifest.sessions.values()} if manifest and options.instrument else ()
    )
    if len(symbols) > 1 and not file.named:
        yield Notice("failure", str(file), WOULD_MERGE)
        return
    folder = posixpath.basename(file.folder)
    if not folder and isinstance(file.tree, ZipArchive):
        folder = posixpath.splitext(file.tree.source.name)[0]
    own_name = (entry and entry["symbol"]) or (manifest and manifest.run_id) or folder or file.name
    date = (entry and entry.get("date")) or date_in(file.name) or options.date
    if options.date and str(options.date) != str(date):
        yield Notice("warning", str(file), f"its own date, {date}, is used instead of the date option")
    settings = {
        "instrument": options.instrument or own_name,
        "date": date and str(date),
        "timezone": options.timezone or "UTC",
        "open_time": options.open_time and str(options.open_time),
        "price_divisor": price_divisor(options.price_unit),
        "session": entry,
    }
    yield Source("qrsdp", file, make_settings("qrsdp", options, settings))


def _review(file: InputFile, options: ReadOptions) -> Iterator[Source | Notice]:
    """Report what a manifest lists wrongly. One that was named outright stands for its sessions."""
    try:
        manifest = _manifest_in(file.folder, file)
    except (FormatError, StorageError) as error:
        yield Notice.of("failure" if file.named else "warning", str(file), error)
        return
    if manifest is None:
        yield Notice("failure" if file.named else "unrelated", str(file), "not the manifest of a .qrsdp run")
        return
    for listed in manifest.outside:
        yield Notice(
            "warning", str(file), f"it lists {listed!r}, which is outside its folder and is not read"
        )
    for path in manifest.sessions:
        with suppress(FileNotFoundError):
            file.tree.files(posixpath.dirname(path))  # one listing, not a request for each session
        if (session := file.tree.find(path) or file.tree.find(f"{path}.gz")) is None:
            missing = path.removeprefix(file.folder).lstrip("/")
            yield Notice("warning", str(file), f"it lists the session {missing!r}, which is missing")
        elif file.named:
            yield from _source(session, options)


def describe(files: Sequence[InputFile], options: ReadOptions) -> Iterator[Source | Notice]:
    for file in files:
        yield from (_review if file.name.lower() == NAME else _source)(file, options)


def write_manifest(folder: Path, run_id: str, sessions: dict[str, list[tuple[Json, Json]]]) -> None:
    """List each instrument's (entry, file header) pairs: as version 1.0 for one instrument, else 1.1."""

    def security(pairs: list[tuple[Json, Json]]) -> Json:
        shared = ("tick_size", "p0_ticks", "levels_per_side", "initial_spread_ticks", "initial_depth")
        entries = [entry | {"seed": header["seed"]} for entry, header in pairs]
        return {name: pairs[0][1][name] for name in shared} | {"sessions": entries}

    (name, pairs), *others = sessions.items()
    content: dict[str, Any] = {
        "format_version": "1.1" if others else "1.0",
        "run_id": run_id if others else name,
        "producer": "ticklake",
        "base_seed": pairs[0][1]["seed"],
        "seed_strategy": "sequential",
        "session_seconds": max(
            header["session_seconds"] for pairs in sessions.values() for _, header in pairs
        ),
    }
    if others:
        content["securities"] = [{"symbol": name} | security(pairs) for name, pairs in sessions.items()]
    else:
        content |= security(pairs)
    (folder / NAME).write_text(json.dumps(content, indent=2) + "\n", encoding="ascii")
