"""Make an export appear whole or not at all: it is written aside, and then put in place."""

import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ingest.common.errors import ExportError, StorageError
from ingest.common.storage import Location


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
def published(out: Location, *, force: bool, folder_files: re.Pattern[str] | None = None) -> Iterator[Path]:
    """Yield a local path to write a file at or, with `folder_files`, an empty folder to fill."""
    _check_free(out, folder_files, force)
    missing = [above for above in Path(out.path).parents if not above.exists()] if out.is_local else []
    draft = Path(out.draft().path if out.is_local else Location.of(tempfile.gettempdir()).draft().path)
    try:
        draft.parent.mkdir(parents=True, exist_ok=True)
        if folder_files:
            draft.mkdir()
        yield draft
        if not out.is_local:
            _check_free(out, folder_files, force)
            (_upload_folder if folder_files else _upload_file)(draft, out, force)
        else:
            for path in [*draft.rglob("*"), draft]:
                Location.of(path).sync()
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
    shutil.rmtree(path, ignore_errors=True)
    with suppress(OSError):
        path.unlink()


def _rename_file(draft: Path, out: Location, force: bool) -> None:
    if force or not out.link_from(Location.of(draft)):
        _check_free(out, None, force)
        os.replace(draft, out.path)


def _rename_folder(draft: Path, out: Location, force: bool) -> None:
    if not os.path.exists(out.path):
        os.rename(draft, out.path)
        return
    if not force and out.sizes():
        raise _taken(out)
    old = Path(out.draft().path)
    os.rename(out.path, old)
    try:
        os.rename(draft, out.path)
    except BaseException:
        os.rename(old, out.path)
        raise
    _discard(old)


def _put(file: Path, out: Location, force: bool) -> None:
    with out.guard():
        out.fs.put_file(str(file), out.path, mode="overwrite" if force else "create")


def _upload_file(draft: Path, out: Location, force: bool) -> None:
    if out.is_object_store:  # where an upload shows only once it is whole
        _put(draft, out, force)
    else:
        _replace({out.name: draft}, out.parent, [out.name] if out.info() else [])


def _upload_folder(draft: Path, out: Location, force: bool) -> None:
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
                folder.fs.cp_file((folder / name).path, (aside / name).path)
                saved.append(name)
                (folder / name).delete()
            for name in sorted(files, key=is_index):
                tried.append(name)
                _put(files[name], folder / name, force=True)
        except BaseException:
            for name in reversed(tried):
                (folder / name).delete()
            for name in reversed(saved):
                folder.fs.cp_file((aside / name).path, (folder / name).path)
                (aside / name).delete()
            raise
    for name in saved:
        (aside / name).delete()
