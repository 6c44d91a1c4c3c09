"""Read both copies of every file of the log, and find those that are missing or damaged."""

from contextlib import suppress
from typing import NamedTuple

from ingest.lake import paths
from ingest.lake.catalog import legacy
from ingest.lake.catalog.catalog import Catalog
from ingest.lake.catalog.container import Container
from ingest.lake.catalog.log import FOLDERS, LogFile, LogListing
from ingest.lake.catalog.settings import LakeSettings
from ingest.lake.catalog.writers import list_writers
from ingest.lake.checksums import without_checksum
from ingest.lake.errors import DamagedCatalogError
from ingest.lake.files.verification import Fault, map_files
from ingest.storage.location import Location


class LogFault(NamedTuple):
    path: str
    fault: Fault
    sound_copy: str | None
    """The path of the other copy, if that is sound."""


class _Copies(NamedTuple):
    """What was found of one file of the log."""

    file: LogFile
    faults: dict[str, Fault | None]
    """By folder."""
    parent: int | None
    """The commit that it follows, if it is a commit that can be read."""


def audit_log(catalog: Catalog, asking_run: str | None = None) -> list[LogFault]:
    root = catalog.root
    listing = catalog.listing
    folders = (paths.LOG,) if catalog.is_in_older_format else FOLDERS  # An older format version kept no copy.
    first_commit = min((file.number for file in listing.needed_files), default=1)
    expected = {LogFile(number, "commit") for number in range(first_commit, listing.last_commit() + 1)}
    files = sorted(
        expected.union(listing.needed_files) - {LogFile(number, "commit") for number in catalog.torn}
    )
    all_copies = map_files(root, lambda file: _read_copies(root, file, folders), files)

    # A writer that is alive may be about to make the second copy, and may have deleted old files since.
    is_being_written = bool(list_writers(root).alive - {asking_run})
    first_needed = LogListing.of(root).first_needed
    stepped_over = {
        number
        for copies in all_copies
        if copies.parent is not None
        for number in range(copies.parent + 1, copies.file.number)
    }
    faults = []
    for file, faults_by_folder, _ in all_copies:
        if file.number < first_needed or (file.kind == "commit" and file.number in stepped_over):
            continue
        sound_copy = next(
            (file.path(folder) for folder, fault in faults_by_folder.items() if fault is None), None
        )
        for folder, fault in faults_by_folder.items():
            path = file.path(folder)
            is_on_its_way = (
                fault == "missing" and folder == paths.LOG_COPY and (is_being_written or (root / path).info())
            )
            if fault and not is_on_its_way:
                faults.append(LogFault(path, fault, sound_copy))
    if listing.files[paths.LOG_COPY] or catalog.settings is None:
        faults += _audit_settings(root)
    return faults


def _read_copies(root: Location, file: LogFile, folders: tuple[str, ...]) -> _Copies:
    faults: dict[str, Fault | None] = dict.fromkeys(folders, "missing")
    parent = None
    for folder in folders:
        with suppress(FileNotFoundError):
            data = (root / file.path(folder)).read()
            faults[folder] = "damaged" if without_checksum(data) is None else None
            if file.kind == "commit" and faults[folder] is None:
                stored = Container.decode(data)
                parent = stored.header["parent"] if stored else legacy.parent_of(data)
    return _Copies(file, faults, parent)


def _audit_settings(root: Location) -> list[LogFault]:
    faults: dict[str, Fault | None] = {}
    for path in (paths.SETTINGS, paths.SETTINGS_COPY):
        try:
            faults[path] = None if LakeSettings.read(root, path) else "missing"
        except DamagedCatalogError:
            faults[path] = "damaged"
    sound_copy = next((path for path, fault in faults.items() if fault is None), None)
    return [LogFault(path, fault, sound_copy) for path, fault in faults.items() if fault]
