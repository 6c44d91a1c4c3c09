"""The files of the commit log. Each is kept twice: in the catalog's folder, and in the history folder."""

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal, NamedTuple

from ingest.common.errors import StorageError
from ingest.lake import paths
from ingest.lake.checksums import without_checksum
from ingest.storage.location import Location

LogFileKind = Literal["commit", "checkpoint"]
FOLDERS = (paths.LOG, paths.LOG_COPY)
KEPT_CHECKPOINTS = 2
_LOG_FILE = re.compile(r"(\d{12})\.(commit|checkpoint)")


class LogFile(NamedTuple):
    number: int
    kind: LogFileKind

    def path(self, folder: str = paths.LOG) -> str:
        return f"{folder}/{self.number:012}.{self.kind}"


@dataclass(frozen=True)
class LogListing:
    """What the two folders of the log held when they were listed."""

    files: dict[str, frozenset[LogFile]]
    """By folder."""
    has_drafts: bool = False

    @classmethod
    def of(cls, root: Location, folders: tuple[str, ...] = FOLDERS) -> "LogListing":
        files: dict[str, frozenset[LogFile]] = dict.fromkeys(FOLDERS, frozenset())
        has_drafts = False
        # A commit reaches the copy last. So the copy is listed first, or it might seem to be ahead.
        for folder in reversed(folders):
            names = (root / folder).names()
            matches = filter(None, map(_LOG_FILE.fullmatch, names))
            files[folder] = frozenset(LogFile(int(match[1]), match[2]) for match in matches)  # type: ignore[arg-type]
            has_drafts |= any(paths.DRAFT.fullmatch(f"{folder}/{name}") for name in names)
        return cls(files, has_drafts)

    @property
    def all_files(self) -> list[LogFile]:
        return sorted(self.files[paths.LOG] | self.files[paths.LOG_COPY])

    def numbers(self, kind: LogFileKind, folder: str | None = None) -> list[int]:
        """Return the numbers of the commits or checkpoints in one folder or in either, lowest first."""
        files = self.all_files if folder is None else sorted(self.files[folder])
        return [file.number for file in files if file.kind == kind]

    def last_commit(self, folder: str | None = None) -> int:
        return max(self.numbers("commit", folder), default=0)

    def folders_with(self, file: LogFile) -> list[str]:
        return [folder for folder in FOLDERS if file in self.files[folder]]

    @property
    def first_needed(self) -> int:
        """The number below which the log's files are of no more use."""
        checkpoints = self.numbers("checkpoint")
        return checkpoints[-KEPT_CHECKPOINTS] if len(checkpoints) >= KEPT_CHECKPOINTS else 0

    @property
    def needed_files(self) -> list[LogFile]:
        first_needed = self.first_needed
        return [file for file in self.all_files if file.number >= first_needed]


def read_sound(root: Location, listing: LogListing, file: LogFile) -> bytes | None:
    """Return the bytes of the first copy of a file that passes its checksum."""
    for folder in listing.folders_with(file):
        data = (root / file.path(folder)).read()
        if without_checksum(data) is not None:
            return data
    return None


def copy_missing_files(root: Location, listing: LogListing) -> None:
    """Give each folder the files that only the other has."""
    for file in listing.needed_files:
        folders = listing.folders_with(file)
        data = read_sound(root, listing, file) if len(folders) == 1 else None
        if data is None:
            continue
        if paths.LOG in folders:
            (root / file.path(paths.LOG_COPY)).overwrite(data)
        else:
            with suppress(FileExistsError):  # Another writer is doing the same.
                (root / file.path()).write_new(data)


class NumberTakenError(Exception):
    """Another writer has made the commit with this number."""


def create_commit(root: Location, number: int, data: bytes) -> bool:
    """Create a commit, or raise NumberTakenError. Return whether the file system did it in one step."""
    target = root / LogFile(number, "commit").path()
    try:
        return target.write_new(data)
    except (FileExistsError, StorageError) as error:
        if root.is_local and isinstance(error, StorageError):
            raise
        # A request that is retried after a lost reply collides with its own first attempt.
        try:
            stored = target.read()
        except FileNotFoundError:
            raise StorageError(f"{target}: the commit failed: {target.cause(error)}") from error
        if stored != data:
            raise NumberTakenError(number) from error
        return True


def write_checkpoint(root: Location, number: int, data: bytes) -> None:
    for folder in FOLDERS:
        (root / LogFile(number, "checkpoint").path(folder)).overwrite(data)


def delete_before(root: Location, listing: LogListing, number: int) -> None:
    for file in listing.all_files:
        if file.number < number:
            for folder in listing.folders_with(file):
                (root / file.path(folder)).delete()
