"""One writer's run: its commits, and the deletion of whatever they, or dead writers, leave behind."""

import posixpath
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from types import TracebackType

from ingest.common.errors import StorageError, TicklakeError
from ingest.lake import paths
from ingest.lake.catalog import Catalog
from ingest.lake.entries import FileEntry
from ingest.lake.lease import EXPIRE_SECONDS, Lease, forget, writers
from ingest.lake.log import Change


def leftovers(catalog: Catalog, own_run: str | None = None) -> dict[str, int]:
    """The size of each file that ticklake named, that is not live and is no running writer's."""
    # In this order: a listed file's writer is then either still marked, or has made its last commit.
    sizes = catalog.root.sizes()
    alive = writers(catalog.root)[0] - {own_run}
    catalog.refresh()
    live = set(catalog.snapshot.files["path"].to_pylist())

    def is_leftover(path: str) -> bool:
        if named := paths.DATA_FILE.fullmatch(path):
            return path not in live and named["run"] not in alive
        return bool(paths.DRAFT.fullmatch(path)) and (not alive or _is_old(catalog, path))

    return {path: size for path, size in sizes.items() if is_leftover(path)}


def _is_old(catalog: Catalog, path: str) -> bool:
    with suppress(OSError):
        return time.time() - catalog.root.fs.modified((catalog.root / path).path).timestamp() > EXPIRE_SECONDS
    return False


def needs_sweep(catalog: Catalog) -> bool:
    """Whether a run died: it leaves its marker, a torn commit or the draft of a catalog file."""
    listed = (
        f"{folder}/{name}"
        for folder in (paths.CATALOG, paths.LOG)
        for name in (catalog.root / folder).names()
    )
    return bool(catalog.torn or writers(catalog.root)[1] or any(map(paths.DRAFT.fullmatch, listed)))


class Transaction:
    """Use as a context manager around everything that writes data files or commits."""

    def __init__(self, catalog: Catalog) -> None:
        self.catalog, self.root = catalog, catalog.root
        self.warnings: list[str] = []
        self.has_strays = False
        """Set when files may have been written that nobody can list, as by a worker that was killed."""
        self.has_stragglers = False
        """Set when workers may go on writing after the end, so that the next run must look again."""
        self._lease = Lease(catalog.root)
        self.run = self._lease.run
        self._undeleted = False

    def __enter__(self) -> "Transaction":
        self.catalog.probe()
        try:
            self._lease.begin()
        except BaseException:
            self._lease.end(tidy=True)
            raise
        if self.catalog.torn:
            self.has_strays = True
            self.warnings.append(f"{paths.commit(self.catalog.torn[0])} is torn, and is taken as never made")
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        tidy = False
        try:
            if error or self.has_strays or needs_sweep(self.catalog):
                self.sweep()
            tidy = not (self._undeleted or self.has_stragglers)
            self.catalog.checkpoint_if_due()
        except (TicklakeError, OSError) as problem:
            self.warnings.append(f"tidying up is left to the next run: {problem}")
        finally:
            self._lease.end(tidy=tidy)
        if not self.catalog.is_atomic:
            self.warnings.append(
                "this file system cannot create a file only if it is absent: run one writer at a time"
            )

    def commit(self, decide: Callable[[], Change], written: Sequence[FileEntry] = ()) -> None:
        """Commit, then delete the files that were replaced and those of `written` that were not wanted."""
        new = {file.path for file in written}
        for folder in sorted({folder for path in new for folder in _folders(path)}, reverse=True):
            (self.root / folder).sync()
        unwanted: set[str] = set()

        def decide_and_note() -> Change:
            nonlocal unwanted
            change = decide()
            ids = [*change.dropped, *(entry.source_id for entry in change.sources)]
            files_of = self.catalog.snapshot.files_of
            # An interrupted attempt at this commit may have gone through after all.
            unused = new - {file.path for file in files_of({file.source_id for file in written})}
            unwanted = (unused | {file.path for file in files_of(ids)}) - {file.path for file in change.files}
            return change

        self.catalog.commit(self.run, decide_and_note)
        self._delete(unwanted)

    def sweep(self) -> dict[str, int]:
        """Delete the leftovers, and return them."""
        dead = writers(self.root)[1]
        found = leftovers(self.catalog, self.run)
        # A writer that only looks dead must not go on to commit files that are gone.
        owners = {named["run"] for path in found if (named := paths.DATA_FILE.fullmatch(path))} - {self.run}
        if owners or self.catalog.torn:
            self.catalog.commit(self.run, lambda: Change(expired=sorted(owners)))
            live = set(self.catalog.snapshot.files["path"].to_pylist())
            found = {path: size for path, size in found.items() if path not in live}
        self._undeleted = False
        self._delete(found)
        for marker in dead.values():
            forget(self.root, marker)
        self.has_strays = False
        return found

    def _delete(self, files: Iterable[str]) -> None:
        for path in sorted(files):
            try:
                (self.root / path).delete()
            except StorageError as error:
                self._undeleted = True
                self.warnings.append(f"a file that is no longer live goes in the next run: {error}")
                continue
            if self.root.is_local and not path.startswith(paths.CATALOG):
                with suppress(OSError):  # as soon as one is not empty
                    for folder in _folders(path)[:-1]:
                        self.root.fs.rmdir((self.root / folder).path)


def _folders(path: str) -> list[str]:
    """A data file's folders from the innermost out, ending with the lake itself."""
    parent = posixpath.dirname(path)
    return [parent, *_folders(parent)] if parent else [""]
