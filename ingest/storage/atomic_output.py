"""Make an export appear whole or not at all: it is written as a draft, and then put in place."""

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
from ingest.storage.stores.retries import log_retry

_LONGEST_PATH_INSIDE = 160  # of a file in an exported folder, relative to that folder


@contextmanager
def atomic_output(
    out: Location, *, force: bool, folder_files: re.Pattern[str] | None = None
) -> Iterator[Path]:
    """Yield a local path to write a file at, and put that file at `out` if the block succeeds.

    With `folder_files`, the path is an empty folder to fill. The pattern matches the names that such a folder
    has, and even `force` does not replace a folder that holds anything else.
    """
    if not out.store.takes_exports:
        raise ExportError(
            f"{out}: files cannot be written to a web server. Write them here, and upload them."
        )
    _check_can_write(out, folder_files, force)
    if out.is_local:
        new_parents = [parent for parent in Path(out.path).parents if not parent.exists()]
        draft_location = out.draft()
    else:
        new_parents = []
        draft_location = (Location.of(tempfile.gettempdir()) / "export").draft()
    draft = Path(native_path(draft_location.path, room=_LONGEST_PATH_INSIDE if folder_files else 0))
    try:
        draft.parent.mkdir(parents=True, exist_ok=True)
        if folder_files:
            draft.mkdir()
        yield draft
        if out.is_local:
            _publish_by_renaming(draft, out, folder_files, force)
        else:
            _publish_by_uploading(draft, out, folder_files, force)
    except FileExistsError:
        raise _exists_error(out) from None
    except OSError as error:
        raise StorageError(f"{out}: {out.cause(error)}") from error
    finally:
        _discard(draft)
        with suppress(OSError):  # they are empty, and go, only if the export failed
            for parent in new_parents:
                parent.rmdir()


def _exists_error(out: Location) -> ExportError:
    return ExportError(f"{out} exists. Pass --force to replace it.")


def _check_can_write(out: Location, folder_files: re.Pattern[str] | None, force: bool) -> None:
    """Raise ExportError if something is at `out` that may not be replaced. An empty folder may be."""
    info = out.info()
    if info is None:
        return
    is_folder = info["type"] == "directory"
    if folder_files is None:
        if is_folder:
            raise ExportError(f"{out} exists, and is a folder. Choose another name.")
        if not force:
            raise _exists_error(out)
        return
    if not is_folder:
        raise ExportError(f"{out} exists, and is not a folder. Choose another name.")
    names = list(out.sizes())
    if names and not force:
        raise _exists_error(out)
    foreign_name = next((name for name in names if not folder_files.fullmatch(name)), None)
    if foreign_name:
        raise ExportError(f"{out} holds other files, such as {foreign_name!r}, so it is not replaced.")


def _discard(path: Path) -> None:
    """Delete a local file or folder if it is there, and raise nothing if that fails."""

    def delete() -> None:
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)

    try:
        retry_while_locked(delete, str(path))
    except OSError as error:  # a failure that passes should leave nothing beside the export
        log_retry(str(path), error)
        with suppress(OSError):
            retry_while_locked(delete, str(path))


def _publish_by_renaming(
    draft: Path, out: Location, folder_files: re.Pattern[str] | None, force: bool
) -> None:
    """Give a draft its name on a local disk, once all of its bytes would outlast a power cut."""
    for path in [*draft.rglob("*"), draft]:
        sync_path(str(path))
    if folder_files:
        _rename_folder(draft, out, force)
    else:
        _rename_file(draft, out, force)
    out.parent.sync()


def _rename_file(draft: Path, out: Location, force: bool) -> None:
    # Unlike a rename, a hard link fails if someone has taken the name in the meantime.
    if not force and cast(Local, out.store).link(str(draft), out.path):
        return
    _check_can_write(out, None, force)
    retry_while_locked(lambda: os.replace(draft, native_path(out.path)), out.path)


def _rename_folder(draft: Path, out: Location, force: bool) -> None:
    """Put a draft folder in place. An old folder is first moved away, and moved back on failure."""
    if out.info() is None:
        _rename(draft, out.path)
        return
    if not force and out.sizes():
        raise _exists_error(out)
    backup = Path(native_path(out.draft().path, room=_LONGEST_PATH_INSIDE))
    _rename(out.path, backup)
    try:
        _rename(draft, out.path)
    except BaseException:
        _rename(backup, out.path)
        raise
    _discard(backup)


def _rename(path: str | Path, to: str | Path) -> None:
    retry_while_locked(lambda: os.rename(native_path(str(path)), native_path(str(to))), str(path))


def _publish_by_uploading(
    draft: Path, out: Location, folder_files: re.Pattern[str] | None, force: bool
) -> None:
    """Copy a draft to a server, after another look at what has come there while it was written."""
    _check_can_write(out, folder_files, force)
    if folder_files:
        _upload_folder(draft, out)
    else:
        out.upload(draft, force=force)


def _upload_folder(draft: Path, folder: Location) -> None:
    """Replace a folder file by file. The old files wait in a backup folder, and are put back on failure.

    Masters and manifests go first and arrive last, so that no reader takes a part for the whole.
    """
    new_files = {path.relative_to(draft).as_posix(): path for path in draft.rglob("*") if path.is_file()}
    old_names = list(folder.sizes())
    backup = (folder / "old").draft()
    # A name is noted before its step, since a step that fails may still have taken effect.
    backed_up: list[str] = []
    uploaded: list[str] = []
    with folder.guard():
        try:
            for name in sorted(old_names, key=_is_master_or_manifest, reverse=True):
                backed_up.append(name)
                (folder / name).move_to(backup / name)
            for name in sorted(new_files, key=_is_master_or_manifest):
                uploaded.append(name)
                (folder / name).upload(new_files[name], force=True)
        except BaseException:
            for name in reversed(uploaded):
                (folder / name).delete()
            for name in reversed(backed_up):
                with suppress(FileNotFoundError):  # its move had not begun
                    (backup / name).move_to(folder / name)
            raise
        else:
            for name in backed_up:
                (backup / name).delete()
        finally:
            backup_folders = {backup.path} | {(backup / name).parent.path for name in backed_up}
            for path in sorted(backup_folders, reverse=True):  # the innermost first
                backup.at(path).remove_if_empty()


def _is_master_or_manifest(name: str) -> bool:
    return name.lower().endswith(("master", ".json"))
