"""Local disks and mounts, with the durable and atomic operations that commits and exports rely on."""

import errno
import os
import posixpath
import shutil
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO, TypeVar

from fsspec.implementations.local import LocalFileOpener

from ingest.storage.stores import platform
from ingest.storage.stores.base import Info, Store, draft_beside, file_info
from ingest.storage.stores.platform import native_path, retry_while_locked
from ingest.storage.stores.retries import log_retry

T = TypeVar("T")
_LONGEST_NAME = 256
_TRIES_TO_MAKE_A_FOLDER = 8


class Local(Store):
    """The store for local paths. It calls the operating system itself, with each path as a `native_path`."""

    is_local = True

    # Listing

    def info(self, path: str) -> Info:
        """Describe a file or folder. `touched` changes with any write, even one that puts `mtime` back."""
        try:
            status = os.stat(native_path(path))
        except OSError as error:
            if platform.is_absent(error):
                raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), path) from None
            raise
        return _describe(path, status) | {"touched": (status.st_ino, status.st_ctime_ns)}

    def entries(self, folder: str) -> list[Info]:
        entries = []
        with os.scandir(native_path(folder, room=_LONGEST_NAME)) as listing:
            for entry in listing:
                path = posixpath.join(folder, entry.name)
                try:
                    entries.append(_describe(path, entry.stat()))
                except OSError as error:
                    if entry.is_symlink():  # a broken one stays, to fail by name if it looks like data
                        entries.append(file_info(path, size=0))
                    elif not platform.is_absent(error):
                        raise
        return entries

    def names(self, folder: str) -> list[str]:
        with suppress(NotADirectoryError), os.scandir(native_path(folder, room=_LONGEST_NAME)) as listing:
            return [entry.name for entry in listing]
        return []

    def sizes(self, folder: str) -> dict[str, int]:
        with suppress(NotADirectoryError):
            return dict(_walk_sizes(folder))
        return {}

    def modified(self, path: str) -> float:
        return self.info(path)["mtime"]

    # Reading

    def read(self, path: str) -> bytes:
        with open(native_path(path), "rb", buffering=0) as file:
            return file.read()

    def read_range(self, path: str, start: int, end: int) -> bytes:
        with self.open(path) as file:
            file.seek(start)
            return file.read(end - start)

    def open(self, path: str) -> BinaryIO:
        return LocalFileOpener(native_path(path), "rb", fs=self.fs)

    # Writing

    def create(self, path: str) -> BinaryIO:
        return self._with_parent_folder(path, lambda: LocalFileOpener(native_path(path), "wb", fs=self.fs))

    def finish(self, file: BinaryIO) -> None:
        with file:
            file.flush()
            platform.sync(file.fileno())

    def sync(self, path: str) -> None:
        platform.sync_path(native_path(path))

    def overwrite(self, path: str, data: bytes) -> None:
        """Write a draft, and rename it over the file."""
        with self._draft(path, data) as draft:
            self.move(draft, path)

    def write_new(self, path: str, data: bytes) -> bool:
        """Write a draft, and link the name to it. With no hard links, a reader may see a part of the file."""
        with self._draft(path, data) as draft:
            is_atomic = self.link(draft, path)
            if not is_atomic:
                self._write_and_finish(LocalFileOpener(native_path(path), "xb", fs=self.fs), data)
        return is_atomic

    @contextmanager
    def _draft(self, path: str, data: bytes) -> Iterator[str]:
        """Yield a draft with these bytes for the block to put at `path`. Then make that name durable."""
        draft = draft_beside(path)
        try:
            self._write_and_finish(self.create(draft), data)
            yield draft
        finally:
            with suppress(OSError):  # the next run sweeps it up
                self.delete(draft)
        self.sync(posixpath.dirname(path))

    def _write_and_finish(self, file: BinaryIO, data: bytes) -> None:
        with file:
            file.write(data)
            self.finish(file)

    def link(self, path: str, to: str) -> bool:
        """Give a file a second name, which must be free. Return False where there are no hard links."""
        try:
            retry_while_locked(lambda: os.link(native_path(path), native_path(to)), path)
        except OSError as error:
            if not platform.lacks_hard_links(error):
                raise
            return False
        return True

    def _put_file(self, local: str, path: str) -> None:
        self._with_parent_folder(path, lambda: shutil.copyfile(local, native_path(path)))
        self.sync(path)

    def copy(self, path: str, to: str) -> None:
        """Make a hard link or, where there are none, a copy."""
        is_linked = self._with_parent_folder(to, lambda: self.link(path, to), source=path)
        if not is_linked:
            self._put_file(native_path(path), to)

    def move(self, path: str, to: str) -> None:
        """Rename a file or, if it goes to another disk, copy it and then delete it."""

        def rename() -> None:
            retry_while_locked(lambda: os.replace(native_path(path), native_path(to)), path)

        try:
            self._with_parent_folder(to, rename, source=path)
        except OSError as error:
            if error.errno != errno.EXDEV:  # a table's folder may be a link to another disk
                raise
            with suppress(FileNotFoundError):  # what a move that was cut off left there
                self.delete(to)
            self.copy(path, to)
            self.sync(posixpath.dirname(to))
            self.delete(path)

    def delete(self, path: str) -> None:
        retry_while_locked(lambda: os.remove(native_path(path)), path)

    def remove_folder(self, path: str) -> None:
        os.rmdir(native_path(path))

    def _with_parent_folder(self, path: str, make_file: Callable[[], T], source: str | None = None) -> T:
        """Make a path's folder, and then call `make_file`, which may copy or move `source` there.

        Another writer may remove the empty folder between the two steps, so they are tried several times.
        """
        for _ in range(_TRIES_TO_MAKE_A_FOLDER):
            try:
                os.makedirs(native_path(posixpath.dirname(path)), exist_ok=True)
                return make_file()
            except (FileNotFoundError, FileExistsError) as error:
                if source:
                    self.info(source)  # raises if it is the source that is missing, and not the folder
                log_retry(path, error)
        raise OSError("its folder cannot be made")


def _describe(path: str, status: os.stat_result) -> Info:
    if stat.S_ISDIR(status.st_mode):
        entry_type = "directory"
    elif stat.S_ISREG(status.st_mode):
        entry_type = "file"
    else:
        entry_type = "other"
    return {"name": path, "type": entry_type, "size": status.st_size, "mtime": status.st_mtime}


def _walk_sizes(folder: str, prefix: str = "") -> Iterator[tuple[str, int]]:
    """Yield the relative path and the size of every file below a folder.

    fsspec's walk would pass over a folder that it cannot list, whose files would then look missing.
    """
    with suppress(FileNotFoundError), os.scandir(native_path(folder, room=_LONGEST_NAME)) as listing:
        for entry in listing:
            if entry.is_dir(follow_symlinks=False):
                yield from _walk_sizes(f"{folder}/{entry.name}", f"{prefix}{entry.name}/")
            else:
                with suppress(FileNotFoundError):
                    yield prefix + entry.name, entry.stat().st_size
