"""Local disks and mounts, with the durable and atomic operations that the promises need."""

import errno
import os
import posixpath
import shutil
import stat
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import BinaryIO, TypeVar

from fsspec.implementations.local import LocalFileOpener

from ingest.storage.stores import platform
from ingest.storage.stores.base import Info, Store, draft_beside
from ingest.storage.stores.platform import native_path, retry_while_locked

T = TypeVar("T")
_LONGEST_NAME = 256


class Local(Store):
    is_local = True

    def info(self, path: str) -> Info:
        """`touched` changes with any write, even one that puts the modification time back."""
        try:
            found = os.stat(native_path(path))
        except OSError as error:
            if platform.is_absent(error):
                raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), path) from None
            raise
        return _described(path, found) | {"touched": (found.st_ino, found.st_ctime_ns)}

    def entries(self, folder: str) -> list[Info]:
        found = []
        with os.scandir(native_path(folder, _LONGEST_NAME)) as listed:
            for entry in listed:
                path = posixpath.join(folder, entry.name)
                try:
                    found.append(_described(path, entry.stat()))
                except OSError as error:
                    if entry.is_symlink():  # a broken one stays, to fail by name if it looks like data
                        found.append({"name": path, "type": "file", "size": 0})
                    elif not platform.is_absent(error):
                        raise
        return found

    def names(self, folder: str) -> list[str]:
        with suppress(NotADirectoryError), os.scandir(native_path(folder, _LONGEST_NAME)) as listed:
            return [entry.name for entry in listed]
        return []

    def sizes(self, folder: str) -> dict[str, int]:
        with suppress(NotADirectoryError):
            return dict(_sizes(folder))
        return {}

    def modified(self, path: str) -> float:
        return self.info(path)["mtime"]

    def read(self, path: str) -> bytes:
        with open(native_path(path), "rb", buffering=0) as file:
            return file.read()

    def read_range(self, path: str, start: int, end: int) -> bytes:
        with self.open(path) as file:
            file.seek(start)
            return file.read(end - start)

    def open(self, path: str) -> BinaryIO:
        return LocalFileOpener(native_path(path), "rb", fs=self.fs)

    def create(self, path: str) -> BinaryIO:
        return self._into_its_folder(path, lambda: LocalFileOpener(native_path(path), "wb", fs=self.fs))

    def finish(self, file: BinaryIO) -> None:
        with file:
            file.flush()
            platform.sync(file.fileno())

    def sync(self, path: str) -> None:
        platform.sync_path(native_path(path))

    def overwrite(self, path: str, data: bytes) -> None:
        self._from_a_draft(path, data, lambda draft: self.move(draft, path))

    def write_new(self, path: str, data: bytes) -> bool:
        def publish(draft: str) -> bool:
            if not (is_atomic := self.link(draft, path)):
                self._fill(LocalFileOpener(native_path(path), "xb", fs=self.fs), data)
            return is_atomic

        return self._from_a_draft(path, data, publish)

    def _from_a_draft(self, path: str, data: bytes, publish: Callable[[str], T]) -> T:
        draft = draft_beside(path)
        try:
            self._fill(self.create(draft), data)
            done = publish(draft)
        finally:
            with suppress(OSError):  # the next run sweeps it up
                self.delete(draft)
        self.sync(posixpath.dirname(path))
        return done

    def _fill(self, file: BinaryIO, data: bytes) -> None:
        with file:
            file.write(data)
            self.finish(file)

    def link(self, path: str, to: str) -> bool:
        """Give a file a second name, only if that is free. False where there are no hard links."""
        try:
            retry_while_locked(lambda: os.link(native_path(path), native_path(to)))
        except OSError as error:
            if not platform.lacks_hard_links(error):
                raise
            return False
        return True

    def _put(self, local: str, path: str) -> None:
        self._into_its_folder(path, lambda: shutil.copyfile(local, native_path(path)))
        self.sync(path)

    def copy(self, path: str, to: str) -> None:
        if not self._into_its_folder(to, lambda: self.link(path, to), path):
            self._put(native_path(path), to)

    def move(self, path: str, to: str) -> None:
        try:
            self._into_its_folder(
                to, lambda: retry_while_locked(lambda: os.replace(native_path(path), native_path(to))), path
            )
        except OSError as error:
            if error.errno != errno.EXDEV:  # a table's folder may be a link to another disk
                raise
            with suppress(FileNotFoundError):  # what a move that was cut off left there
                self.delete(to)
            self.copy(path, to)
            self.sync(posixpath.dirname(to))
            self.delete(path)

    def delete(self, path: str) -> None:
        retry_while_locked(lambda: os.remove(native_path(path)))

    def remove_folder(self, path: str) -> None:
        os.rmdir(native_path(path))

    def _into_its_folder(self, path: str, make: Callable[[], T], source: str | None = None) -> T:
        """Another writer may remove an empty folder between our making it and our using it."""
        for _ in range(8):
            with suppress(FileNotFoundError, FileExistsError):
                os.makedirs(native_path(posixpath.dirname(path)), exist_ok=True)
                return make()
            if source:
                self.info(source)
        raise OSError("its folder cannot be made")


def _described(path: str, found: os.stat_result) -> Info:
    kind = "directory" if stat.S_ISDIR(found.st_mode) else "file" if stat.S_ISREG(found.st_mode) else "other"
    return {"name": path, "type": kind, "size": found.st_size, "mtime": found.st_mtime}


def _sizes(folder: str, above: str = "") -> Iterator[tuple[str, int]]:
    """fsspec passes over a folder that it cannot list, whose files would then look missing."""
    with suppress(FileNotFoundError), os.scandir(native_path(folder, _LONGEST_NAME)) as entries:
        for entry in entries:
            if entry.is_dir(follow_symlinks=False):
                yield from _sizes(f"{folder}/{entry.name}", f"{above}{entry.name}/")
            else:
                with suppress(FileNotFoundError):
                    yield above + entry.name, entry.stat().st_size
