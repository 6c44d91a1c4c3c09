"""Read and write a run's manifest.json, which gives each session its instrument and date.

Version 1.0 lists the `sessions` of one instrument, which are beside it. Version 1.1 lists `securities`, each
with its sessions in a folder below.
"""

import datetime as dt
import json
import posixpath
import re
from dataclasses import dataclass, field
from pathlib import Path

from ingest.common.errors import FormatError
from ingest.common.text import decode_text
from ingest.formats.base import Json
from ingest.formats.inputs import InputFile

NAME = "manifest.json"
_LONE_SURROGATE = re.compile("[\ud800-\udfff]")
_OUTSIDE_THE_FOLDER = re.compile(r"/|\.\.(/|$)|[A-Za-z]:/|\w+://")
# The header fields that a manifest repeats for each security.
_SECURITY_FIELDS = ("tick_size", "p0_ticks", "levels_per_side", "initial_spread_ticks", "initial_depth")


@dataclass
class Manifest:
    file: InputFile
    run_id: str | None
    sessions: dict[str, Json] = field(default_factory=dict)
    """Each session's entry, with its security's `symbol`, by the path of its file."""
    outside_files: list[str] = field(default_factory=list)
    """The files that it lists outside its own folder, which are never read."""

    def entry_for(self, file: InputFile) -> Json | None:
        """Return a file's entry, if any. The file may have been gzipped, or its name put in another case."""
        if file.path in self.sessions:
            return self.sessions[file.path]
        plain_path = file.path.lower().removesuffix(".gz")
        for path, entry in self.sessions.items():
            if path.lower() == plain_path:
                return entry
        return None


def read_manifest(file: InputFile) -> Manifest | None:
    """Return a run's manifest, or None if the file is some other program's manifest.json."""
    try:
        content = json.loads(decode_text(file.read()))
        if not isinstance(content, dict) or not content.keys() & {"sessions", "securities"}:
            return None
        return _parse(file, content)
    except KeyError as error:
        raise FormatError(f"{file}: an entry has no {error}") from error
    except json.JSONDecodeError as error:
        # The json module has one type of error, so only its text tells that a backslash was the cause.
        advice = "; write paths with / or \\\\" if error.msg.startswith("Invalid \\") else ""
        raise FormatError(f"{file}: line {error.lineno}: not valid JSON: {error.msg}{advice}") from error
    except (TypeError, AttributeError, RecursionError) as error:
        raise FormatError(f"{file}: it is not laid out as a run's manifest") from error
    except ValueError as error:
        raise FormatError(f"{file}: {error}") from error


def _parse(file: InputFile, content: Json) -> Manifest:
    if _LONE_SURROGATE.search(json.dumps(content, ensure_ascii=False)):
        raise ValueError("it has a \\u escape that is half of a pair, and so no character")
    version = str(content.get("format_version", "1.0"))
    major_version, _, _ = version.partition(".")
    if major_version != "1":
        raise ValueError(f"format_version {version} is not one that ticklake reads")
    manifest = Manifest(file, _optional_text(content.get("run_id")))
    for security in content.get("securities", [content]):
        for entry in security["sessions"]:
            _add_session(manifest, entry | {"symbol": _optional_text(security.get("symbol"))})
    return manifest


def _optional_text(value: object) -> str | None:
    return None if value in (None, "") else str(value)


def _add_session(manifest: Manifest, entry: Json) -> None:
    if entry.get("date") is not None:
        try:
            entry["date"] = dt.date.fromisoformat(entry["date"]).isoformat()
        except (ValueError, TypeError):
            raise ValueError(f"the date {entry['date']!r} is not written like 2024-03-01") from None
    listed_path = entry.pop("file")
    relative_path = posixpath.normpath(listed_path.replace("\\", "/"))
    if _OUTSIDE_THE_FOLDER.match(relative_path) or "://" in listed_path:
        manifest.outside_files.append(listed_path)
        return
    path = posixpath.join(manifest.file.folder, relative_path)
    first_entry = manifest.sessions.setdefault(path, entry)
    if first_entry != entry:
        raise ValueError(f"{listed_path!r} is listed twice, differently")


@dataclass(frozen=True)
class WrittenSession:
    """A .qrsdp file that a new manifest is to list."""

    date: dt.date
    file: str
    """Its path from the manifest's folder."""
    header: Json


def write_manifest(folder: Path, run_id: str, sessions_by_symbol: dict[str, list[WrittenSession]]) -> None:
    """Write a manifest: of version 1.0 for one instrument, and else of version 1.1."""
    all_sessions = [session for sessions in sessions_by_symbol.values() for session in sessions]
    run = {
        "producer": "ticklake",
        "base_seed": all_sessions[0].header["seed"],
        "seed_strategy": "sequential",
        "session_seconds": max(session.header["session_seconds"] for session in all_sessions),
    }
    if len(sessions_by_symbol) == 1:
        # Version 1.0 has no symbol, so a reader takes the run's id for it.
        (symbol,) = sessions_by_symbol
        content = {"format_version": "1.0", "run_id": symbol, **run, **_describe_security(all_sessions)}
    else:
        securities = [
            {"symbol": symbol, **_describe_security(sessions)}
            for symbol, sessions in sessions_by_symbol.items()
        ]
        content = {"format_version": "1.1", "run_id": run_id, **run, "securities": securities}
    (folder / NAME).write_text(json.dumps(content, indent=2) + "\n", encoding="ascii")


def _describe_security(sessions: list[WrittenSession]) -> Json:
    security = {name: sessions[0].header[name] for name in _SECURITY_FIELDS}
    security["sessions"] = [
        {"date": str(session.date), "file": session.file, "seed": session.header["seed"]}
        for session in sessions
    ]
    return security
