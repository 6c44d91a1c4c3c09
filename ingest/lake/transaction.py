"""One writer's run: its commits, and the moving and deleting of files that they call for.

A data file leaves the table folders only on evidence. Either a commit retired it, or its run is known to
have died, or the run that wrote it is this one and never committed it.
"""

import posixpath
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from types import TracebackType
from typing import Any

from ingest.common.errors import StorageError, TicklakeError
from ingest.lake import paths, retention
from ingest.lake.catalog import Catalog
from ingest.lake.entries import FileEntry
from ingest.lake.lease import Lease, forget
from ingest.lake.log import Change, Retired
from ingest.lake.survey import Survey, needs_sweep, shelf_of, survey


class Transaction:
    """Use as a context manager around everything that writes data files or commits."""

    def __init__(
        self, catalog: Catalog, table_names: Iterable[str], command: str, sweeps: bool = True
    ) -> None:
        """With `sweeps`, it first clears up after any run that has died."""
        self.catalog, self.root = catalog, catalog.root
        self._tables, self._command, self._sweeps = table_names, command, sweeps
        self.warnings: list[str] = []
        self.has_strays = False
        """Set when this run may have written files that nobody can list, as by a worker that was killed."""
        self.has_stragglers = False
        """Set when workers may go on writing after the end, so that the next run must look again."""
        self._lease = Lease(catalog.root)
        self.run = self._lease.run
        self._is_untidy = False
        self._lost: list[Retired] = []

    def __enter__(self) -> "Transaction":
        self.catalog.prepare_to_write()
        try:
            self._lease.begin()
        except BaseException:
            self._lease.end(tidy=True)
            raise
        if self.catalog.torn:
            self.warnings.append(f"{paths.commit(self.catalog.torn[0])} is torn, and is taken as never made")
        try:
            if self._sweeps and needs_sweep(self.catalog):
                self.sweep()
        except BaseException:
            self._lease.end(tidy=False)
            raise
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        tidy = False
        try:
            if error or self.has_strays:
                found = survey(self.catalog, self._tables, self.run)
                self._delete(found.own)
                self._is_untidy |= bool(found.unmoved or found.forgotten or self.catalog.torn)
            tidy = not (self._is_untidy or self.has_stragglers)
            if not error:
                self.catalog.checkpoint_if_due()
        except (TicklakeError, OSError) as problem:
            self.warnings.append(f"tidying up is left to the next run: {problem}")
        finally:
            self._lease.end(tidy=tidy)
        if not self.catalog.is_atomic:
            self.warnings.append(
                "this file system cannot create a file only if it is absent: run one writer at a time"
            )

    def commit(self, decide: Callable[[], Change], written: Sequence[FileEntry] = ()) -> Change:
        """Commit, move what that retires out of the table folders, and delete the unwanted of `written`."""
        catalog, synced, aside = self.catalog, set[str](), set[str]()

        def completed() -> Change:
            change = retention.with_history(catalog, decide())
            folders = {folder for file in change.files for folder in _folders(file.path)}
            for folder in sorted(folders - synced, reverse=True):
                (self.root / folder).sync()
            synced.update(folders)
            aside.update(file.path for file in change.retired if file.path in catalog.history.retired)
            return change

        try:
            change = catalog.commit(self.run, self._command, completed)
        except FileNotFoundError as error:
            catalog.require_alive(self.run)
            raise StorageError(f"{error.filename} went before it was committed; run it again") from error
        self._each(lambda file: self._shelve(file, file.path in aside), change.retired)
        if lost := self._lost:  # there is nothing to keep of those
            self._lost = []
            catalog.commit(self.run, self._command, lambda: retention.expiry(lost))
        # An interrupted attempt at this commit may have gone through after all.
        live = catalog.snapshot.files_of({file.source_id for file in written})
        kept = {file.path for file in live} | {file.path for file in change.retired}
        self._delete([file.path for file in written if file.path not in kept])
        return change

    def sweep(self) -> Survey:
        """Clear up after runs that died or were cut off, and return what was found."""
        catalog = self.catalog
        found = survey(catalog, self._tables, self.run)

        def decide() -> Change:
            # A writer that only looks dead may have committed meanwhile, and must not go on to.
            known = {*catalog.snapshot.files["path"].to_pylist(), *catalog.history.retired}
            found.of_dead_runs = [path for path in found.of_dead_runs if path not in known]
            change = Change(expired=sorted(found.dead_markers.keys() - catalog.history.dead))
            change.retired = [Retired(path, found.sizes[path], 0, 0, "aside") for path in found.of_dead_runs]
            if (found.unlisted or found.displaced) and not catalog.history.behind:
                change.state["behind"] = True
            elif not catalog.is_behind:
                for path in found.forgotten:
                    if (original := paths.unshelved(path)[0]) not in known:
                        change.retired.append(Retired(original, found.sizes[path], 0, 0, shelf_of(path)))
            return change

        self.commit(decide)
        retired = catalog.history.retired
        self._each(self._shelve, [retired[path] for path in found.unmoved if path in retired])
        unrenamed = (file for file in retired.values() if paths.shelved(file.path, "aside") in found.sizes)
        self._each(lambda file: self._shelve(file, True), [f for f in unrenamed if f.shelf != "aside"])
        self._delete([] if catalog.is_behind else found.drafts)
        for marker in found.dead_markers.values():
            forget(self.root, marker)
        return found

    def expire(self, keep_days: float | None) -> list[Retired]:
        """Delete the retired files that have been kept long enough, and return them."""
        due: list[Retired] = []

        def decide() -> Change:
            due[:] = retention.due(self.catalog, keep_days)
            return retention.expiry(due)

        if not self._is_untidy:  # or a file that could not be moved would be forgotten where it is
            self.commit(decide)
            self._delete([paths.shelved(file.path, file.shelf) for file in due])
        return due

    def _shelve(self, file: Retired, was_aside: bool = False) -> None:
        shelved, is_moved = self.root / paths.shelved(file.path, file.shelf), False
        renamed = [paths.shelved(file.path, "aside")] * (was_aside and file.shelf != "aside")
        for origin in (file.path, *renamed):
            with suppress(FileNotFoundError):
                if not self.root.is_local or (self.root / origin).info():
                    (self.root / origin).move_to(shelved)
                    is_moved = True
            self._prune(origin)
        if not is_moved and not shelved.info():
            self._lost.append(file)

    def _delete(self, files: list[str]) -> None:
        def delete(path: str) -> None:
            (self.root / path).delete()
            self._prune(path)

        self._each(delete, files)

    def _each(self, action: Callable[[Any], None], files: list[Any]) -> None:
        def attempt(file: Any) -> None:
            try:
                action(file)
            except StorageError as error:
                self._is_untidy = True
                self.warnings.append(f"a file that is no longer live goes in the next run: {error}")

        with ThreadPoolExecutor(16) as pool:  # each request to a server is a wait
            list((map if self.root.is_local else pool.map)(attempt, files))

    def _prune(self, path: str) -> None:
        if not path.startswith(paths.CATALOG):
            all((self.root / folder).remove_if_empty() for folder in _folders(path)[:-1])


def _folders(path: str) -> list[str]:
    """A data file's folders from the innermost out, ending with the lake itself."""
    parent = posixpath.dirname(path)
    return [parent, *_folders(parent)] if parent else [""]
