"""Find each session's instrument and date, neither of which a .qrsdp file records."""

import datetime as dt
import posixpath
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

from ingest.common.errors import FormatError, StorageError
from ingest.formats.base import WOULD_MERGE, Json, Notice, Source
from ingest.formats.inputs import FileTree, InputFile, ZipArchive
from ingest.formats.options import ReadOptions, make_settings, price_divisor
from ingest.formats.qrsdp.manifest import NAME as MANIFEST_NAME
from ingest.formats.qrsdp.manifest import Manifest, read_manifest

_ISO_DATE = re.compile(r"(?<!\d)\d{4}-\d\d-\d\d(?!\d)")


def describe(files: Sequence[InputFile], options: ReadOptions) -> Iterator[Source | Notice]:
    """Yield a source for each .qrsdp file, and notices of what is wrong with the manifests."""
    for file in files:
        if file.name.lower() == MANIFEST_NAME:
            yield from _describe_manifest(file, options)
        else:
            yield from _describe_session(file, options)


def date_in_name(name: str) -> dt.date | None:
    """Return the first real date that is written as YYYY-MM-DD in a file's name."""
    for text in _ISO_DATE.findall(name):
        with suppress(ValueError):
            return dt.date.fromisoformat(text)
    return None


def _describe_session(file: InputFile, options: ReadOptions) -> Iterator[Source | Notice]:
    try:
        manifest, entry = _find_manifest_and_entry(file)
    except (FormatError, StorageError) as error:
        yield Notice("failure", str(file), f"its manifest cannot be used: {error}")
        return
    if manifest and entry is None:
        yield Notice("warning", str(file), f"{MANIFEST_NAME} does not list it")
    if options.instrument and manifest and not file.named:
        symbols = {session["symbol"] for session in manifest.sessions.values()}
        if len(symbols) > 1:
            yield Notice("failure", str(file), WOULD_MERGE)
            return

    listed_date = entry.get("date") if entry else None
    date = listed_date or date_in_name(file.name) or options.date
    if options.date and str(options.date) != str(date):
        yield Notice("warning", str(file), f"its own date, {date}, is used instead of the date option")
    resolved = {
        "instrument": options.instrument or _default_symbol(file, manifest, entry),
        "date": str(date) if date else None,
        "timezone": options.timezone or "UTC",
        "open_time": str(options.open_time) if options.open_time else None,
        "price_divisor": price_divisor(options.price_unit),
        "session": entry,
    }
    yield Source("qrsdp", file, make_settings("qrsdp", options, resolved))


def _default_symbol(file: InputFile, manifest: Manifest | None, entry: Json | None) -> str:
    """Return the manifest's symbol, else its run's id, else the name of the file's folder or archive."""
    if entry and entry["symbol"]:
        return entry["symbol"]
    if manifest and manifest.run_id:
        return manifest.run_id
    folder_name = posixpath.basename(file.folder)
    if not folder_name and isinstance(file.tree, ZipArchive):
        folder_name, _ = posixpath.splitext(file.tree.source.name)
    return folder_name or file.name


def _describe_manifest(file: InputFile, options: ReadOptions) -> Iterator[Source | Notice]:
    """Yield notices of what a manifest lists wrongly. One that was named outright stands for its sessions."""
    try:
        manifest = _manifest_in(file.tree, file.folder)
    except (FormatError, StorageError) as error:
        yield Notice.of("failure" if file.named else "warning", str(file), error)
        return
    if manifest is None:
        yield Notice("failure" if file.named else "unrelated", str(file), "not the manifest of a .qrsdp run")
        return
    for path in manifest.outside_files:
        yield Notice("warning", str(file), f"it lists {path!r}, which is outside its folder and is not read")
    for path in manifest.sessions:
        with suppress(FileNotFoundError):
            file.tree.files(posixpath.dirname(path))  # one listing, not a request for each session
        session_file = file.tree.find(path) or file.tree.find(f"{path}.gz")
        if session_file is None:
            relative_path = path.removeprefix(file.folder).lstrip("/")
            yield Notice("warning", str(file), f"it lists the session {relative_path!r}, which is missing")
        elif file.named:
            yield from _describe_session(session_file, options)


def _find_manifest_and_entry(file: InputFile) -> tuple[Manifest | None, Json | None]:
    """Return the manifest, beside a file or a folder up, that lists it, and its entry there.

    If neither lists it, the manifest is the one beside it, if any.
    """
    beside = _manifest_in(file.tree, file.folder)
    entry = beside.entry_for(file) if beside else None
    if entry:
        return beside, entry
    with suppress(StorageError):  # access may end at the file's own folder
        above = _manifest_in(file.tree, posixpath.dirname(file.folder))
        entry = above.entry_for(file) if above else None
        if entry:
            return above, entry
    return beside, None


def _manifest_in(tree: FileTree | ZipArchive, folder: str) -> Manifest | None:
    """Return a folder's manifest, if it has one. It is read once for all its sessions, even if that fails."""
    key = (MANIFEST_NAME, folder)
    if key not in tree.memo:
        try:
            file = tree.find(posixpath.join(folder, MANIFEST_NAME))
            tree.memo[key] = read_manifest(file) if file else None
        except (FormatError, StorageError) as error:
            tree.memo[key] = error
    if isinstance(tree.memo[key], Exception):
        raise tree.memo[key]
    return tree.memo[key]
