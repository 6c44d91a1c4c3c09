"""Make an export appear whole or not at all: it is written aside, and then put in place."""

import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import cast

from ingest.common.errors import ExportError, StorageError
from ingest.storage.location import Location
from ingest.storage.stores.local import Local
from ingest.storage.stores.platform import native_path, retry_while_locked, sync_path

_LONGEST_INSIDE = 160


def _taken(out: Location) -> ExportError:
    return ExportError(f"{out} exists. Pass --force to replace it.")


def _check_free(out: Location, folder_files: re.Pattern[str] | None, force: bool) -> None:
    if (info := out.info()) is None:
        return
    if (info["type"] == "directory") != (folder_files is not None):
        raise ExportError(
            f"{out} exists, and is {'not ' if folder_files else ''}a folder. Choose another name."
        )
    if folder_files is None or (names := out.sizes()):
        if not force:
            raise _taken(out)
        if folder_files and (other := next((n for n in names if not folder_files.fullmatch(n)), None)):
            raise ExportError(f"{out} holds other files, such as {other!r}, so it is not replaced.")


@contextmanager
def atomic_output(
    out: Location, *, force: bool, folder_files: re.Pattern[str] | None = None
) -> Iterator[Path]:
    """Yield a local path to write a file at or, with `folder_files`, an empty folder to fill."""
    if not out.store.takes_exports:
        raise ExportError(
            f"{out}: files cannot be written to a web server. Write them here, and upload them."
        )
    _check_free(out, folder_files, force)
    missing = [above for above in Path(out.path).parents if not above.exists()] if out.is_local else []
    beside = out if out.is_local else Location.of(tempfile.gettempdir()) / "export"
    draft = Path(native_path(beside.draft().path, _LONGEST_INSIDE if folder_files else 0))
    try:
        draft.parent.mkdir(parents=True, exist_ok=True)
        if folder_files:
            draft.mkdir()
        yield draft
        if not out.is_local:
            _check_free(out, folder_files, force)
            if folder_files:
                _upload_folder(draft, out)
            else:
                out.upload(draft, force=force)
        else:
            for path in [*draft.rglob("*"), draft]:
                sync_path(str(path))
            (_rename_folder if folder_files else _rename_file)(draft, out, force)
            out.parent.sync()
    except FileExistsError:
        raise _taken(out) from None
    except OSError as error:
        raise StorageError(f"{out}: {out.cause(error)}") from error
    finally:
        _discard(draft)
        with suppress(OSError):
            for folder in missing:
                folder.rmdir()


def _discard(path: Path) -> None:
    for _ in range(2):  # a failure that passes should leave nothing beside the export
        with suppress(OSError):
            retry_while_locked(lambda: shutil.rmtree(path) if path.is_dir() else path.unlink())


def _rename(path: str | Path, to: str | Path) -> None:
    retry_while_locked(lambda: os.rename(native_path(str(path)), native_path(str(to))))


def _rename_file(draft: Path, out: Location, force: bool) -> None:
    if force or not cast(Local, out.store).link(str(draft), out.path):
        _check_free(out, None, force)
        retry_while_locked(lambda: os.replace(draft, native_path(out.path)))


def _rename_folder(draft: Path, out: Location, force: bool) -> None:
    if out.info() is None:
        _rename(draft, out.path)
        return
    if not force and out.sizes():
        raise _taken(out)
    old = Path(native_path(out.draft().path, _LONGEST_INSIDE))
    _rename(out.path, old)
    try:
        _rename(draft, out.path)
    except BaseException:
        _rename(old, out.path)
        raise
    _discard(old)


def _upload_folder(draft: Path, out: Location) -> None:
    files = {path.relative_to(draft).as_posix(): path for path in draft.rglob("*") if path.is_file()}
    _replace(files, out, list(out.sizes()))


def _replace(files: dict[str, Path], folder: Location, old: list[str]) -> None:
    """Where nothing can be renamed in one step: keep the old files aside, and put them back on failure.

    Masters and manifests go first and arrive last, so that no reader takes a part for the whole.
    """

    def is_index(name: str) -> bool:
        return name.lower().endswith(("master", ".json"))

    aside = (folder / "old").draft()
    saved: list[str] = []
    tried: list[str] = []
    with folder.guard():
        try:
            for name in sorted(old, key=is_index, reverse=True):
                saved.append(name)
                (folder / name).move_to(aside / name)
            for name in sorted(files, key=is_index):
                tried.append(name)
                (folder / name).upload(files[name], force=True)
        except BaseException:
            for name in reversed(tried):
                (folder / name).delete()
            for name in reversed(saved):
                with suppress(FileNotFoundError):  # its move had not begun
                    (aside / name).move_to(folder / name)
            raise
        else:
            for name in saved:
                (aside / name).delete()
        finally:
            for inner in sorted({(aside / name).parent.path for name in saved} | {aside.path}, reverse=True):
                Location(aside.fs, inner).remove_if_empty()
