"""Find data files, which may have been retired since they were listed, and verify their checksums."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress
from typing import Literal, TypeVar

import xxhash

from ingest.common.threads import cpu_count
from ingest.lake import paths
from ingest.lake.catalog.entries import FileEntry
from ingest.lake.errors import DamagedFileError, DataFileError, MissingFileError
from ingest.storage.location import Location

T = TypeVar("T")
R = TypeVar("R")
Fault = Literal["missing", "damaged"]
REMOTE_THREADS = 16
"""Each request to a server is a wait, so many are made at once."""
_SMALL_FILE_BYTES = 256 << 10
QUICK_VERIFY_BYTES = 256 * 10**6
"""Local files that come to less than this are verified without being asked, since that takes no time."""


def map_files(root: Location, action: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Do something for each of some files, on as many threads as suit the lake's file system."""
    if len(items) < 2:
        return list(map(action, items))
    pool = ThreadPoolExecutor(cpu_count() if root.is_local else REMOTE_THREADS)
    try:
        return list(pool.map(action, items))
    finally:
        pool.shutdown(cancel_futures=True)


def possible_paths(path: str) -> tuple[str, ...]:
    """Return where a file may be, in an order that finds it even while it is being retired."""
    return (path,) if path.startswith(paths.HISTORY) else (path, paths.in_history(path))


def checksum_of(file: Location, copy_to: Location | None = None) -> str:
    digest = xxhash.xxh3_64()
    with copy_to.create() if copy_to else nullcontext() as copy:
        for block in file.blocks():
            digest.update(block)
            if copy:
                copy.write(block)
    return digest.hexdigest()


def locate(root: Location, path: str) -> str:
    """Return the path that a file has now, or the given one if it is nowhere."""
    return next((candidate for candidate in possible_paths(path) if (root / candidate).info()), path)


def verify(root: Location, file: FileEntry, copy_to: Location | None = None) -> str:
    """Return the path that a sound file has now, and raise DataFileError for any other."""
    for candidate in possible_paths(file.path):
        with suppress(FileNotFoundError):
            if file.bytes <= _SMALL_FILE_BYTES and copy_to is None:
                checksum = xxhash.xxh3_64_hexdigest((root / candidate).read())
            else:
                checksum = checksum_of(root / candidate, copy_to)
            if checksum != file.checksum:
                raise DamagedFileError(root / candidate, "it fails its checksum")
            return candidate
    raise MissingFileError(file.path)


def map_entries(root: Location, action: Callable[[FileEntry], R], files: Sequence[FileEntry]) -> list[R]:
    """Do as `map_files`, but with no threads for small local files, where they only wait for the GIL."""
    if root.is_local and sum(file.bytes for file in files) <= _SMALL_FILE_BYTES * len(files):
        return list(map(action, files))
    return map_files(root, action, files)


def verify_all(root: Location, files: Sequence[FileEntry]) -> dict[str, str]:
    """Verify files, and return the path that each has now by the path in its entry."""
    present_paths = map_entries(root, lambda file: verify(root, file), files)
    return {file.path: present for file, present in zip(files, present_paths, strict=True)}


def fault_of(root: Location, file: FileEntry, copy_to: Location | None = None) -> Fault | None:
    try:
        verify(root, file, copy_to)
    except DataFileError as error:
        return "missing" if isinstance(error, MissingFileError) else "damaged"
    return None


def find_faults(root: Location, files: Sequence[FileEntry]) -> dict[str, Fault]:
    """Return what is wrong with each file that is not sound, by its path."""
    faults = map_entries(root, lambda file: fault_of(root, file), files)
    return {file.path: fault for file, fault in zip(files, faults, strict=True) if fault}
