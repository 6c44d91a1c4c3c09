"""One writer's run: its commits, and the moving and deleting of files that they call for.

A data file leaves the table folders only on evidence. Either a commit retired it, or its run is known to
have died, or the run that wrote it is this one and never committed it.
"""

import posixpath
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from types import TracebackType

from ingest.common.errors import LakeError, StorageError, TicklakeError
from ingest.common.tables import StoredTable
from ingest.common.threads import cpu_count
from ingest.lake import paths
from ingest.lake.catalog import legacy, log
from ingest.lake.catalog.catalog import Catalog
from ingest.lake.catalog.commits import Change
from ingest.lake.catalog.entries import files_of
from ingest.lake.catalog.entry_tables import file_entries, where
from ingest.lake.catalog.log import LogFile, LogListing
from ingest.lake.catalog.writers import Lease, delete_marker, list_writers
from ingest.lake.errors import DataFileError
from ingest.lake.files.source_writer import Destination
from ingest.lake.files.verification import find_faults, map_files
from ingest.lake.maintenance.compaction import FileRewriter, MergeRunner, merge_all
from ingest.lake.maintenance.expiry import Expiry, plan_expiry
from ingest.lake.maintenance.survey import Survey, has_dead_runs, survey_lake
from ingest.lake.summary_files import delete_other_summaries

_WAS_OUTDATED = (
    f"{paths.CATALOG} lacked the last commits, and has been brought up to date from their second copy. "
    "`ticklake check` says whether a `ticklake repair` is needed too."
)


class Transaction:
    """Use it as a context manager around everything that writes data files or commits."""

    def __init__(
        self, catalog: Catalog, tables: Mapping[str, StoredTable], command: str, sweeps: bool = True
    ) -> None:
        """With `sweeps`, it first clears up after any run that has died."""
        self.catalog = catalog
        self.root = catalog.root
        self.warnings: list[str] = []
        self.may_have_untracked_files = False
        """Set when this run may have written files that nobody has named, as by a worker that was killed."""
        self.may_have_running_workers = False
        """Set when workers may go on writing after the end, so that the next run must look again."""
        self._tables = tables
        self._command = command
        self._sweeps = sweeps
        self._lease = Lease(catalog.root)
        self.run = self._lease.run
        self._counts = Counter[str]()
        self._tracked: set[str] = set()
        self._rewriters: list[FileRewriter] = []
        self._is_untidy = False
        """Whether a file could not be moved or deleted, so that the marker must stay for the next run."""
        self._latest_ns = 0

    def __enter__(self) -> "Transaction":
        self.catalog.prepare_to_write()
        try:
            self._lease.begin()
        except BaseException:
            self._lease.end(is_tidy=True)
            raise
        try:
            self._catch_up()
        except BaseException:
            self._lease.end(is_tidy=False)
            raise
        return self

    def _catch_up(self) -> None:
        catalog = self.catalog
        catalog.refresh()
        if catalog.is_outdated:
            self.warnings.append(_WAS_OUTDATED)
        if catalog.torn:
            self.warnings.append(
                f"{LogFile(catalog.torn[0], 'commit').path()} is torn, and is taken as never made"
            )
        catalog.complete_both_copies()
        if self._sweeps and has_dead_runs(catalog):
            self.sweep()

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        is_tidy = False
        try:
            if error or self.may_have_untracked_files:
                survey = survey_lake(self.catalog, self._tables, self.run)
                self._delete(survey.uncommitted)
                self._is_untidy |= bool(survey.unmoved or survey.forgotten or self.catalog.torn)
            else:
                self.delete_uncommitted()
            if not error:
                self._checkpoint_if_due()
            is_tidy = not (self._is_untidy or self.may_have_running_workers)
        except (TicklakeError, OSError) as problem:
            self.warnings.append(f"tidying up is left to the next run: {problem}")
        finally:
            self._lease.end(is_tidy=is_tidy)
        if not self.catalog.is_atomic:
            self.warnings.append(
                "this file system cannot create a file only if it is absent: run one writer at a time"
            )

    def destination(self, may_scatter: bool = False) -> Destination:
        """Return where this run's data files go."""
        self._latest_ns = max(self._latest_ns, self.catalog.next_time_ns())
        return Destination(
            root=self.root,
            run=self.run,
            started_ns=self._latest_ns,
            bar_period=self.catalog.bar_period,
            may_scatter=may_scatter,
        )

    def new_rewriter(self, run_merges: MergeRunner | None = None) -> FileRewriter:
        """Return what writes the files of the next commit. By default it does that here, on every core."""
        run_merges = run_merges or partial(merge_all, self._tables, cpu_count())
        rewriter = FileRewriter(self.destination(), run_merges, self.track)
        self._rewriters.append(rewriter)
        return rewriter

    def track(self, path: str) -> None:
        """Note a data file of this run, which is to be deleted unless a commit takes it."""
        self._tracked.add(path)

    def delete_uncommitted(self) -> None:
        """Delete the tracked files that no commit has taken."""
        if self._tracked:
            files = self.catalog.state.files
            committed = files.names(files.is_named(self._tracked))
            self._delete(sorted(self._tracked.difference(committed)))
            self._tracked.clear()

    def commit(self, decide: Callable[[], Change]) -> Change:
        """Commit what `decide` makes of the newest snapshot, asking again whenever another writer wins."""
        synced_folders: set[str] = set()
        while True:
            self._require_alive()
            number = self.catalog.state.number
            try:
                change = decide()
                if change.is_empty and not (self.catalog.torn or self.catalog.lost_commits):
                    return change  # Even an empty commit is needed to step over a torn or lost one.
                new_paths = [file.path for file in files_of(change.segments)]
                self._sync_folders(new_paths, synced_folders)
                if self.catalog.try_commit(change, self.run, self._command, self._counts):
                    break
            except (FileNotFoundError, DataFileError) as error:
                self._require_alive()
                if self.catalog.state.number != number:
                    continue  # Another writer has expired a file meanwhile.
                if isinstance(error, FileNotFoundError):
                    raise StorageError(
                        f"{error.filename} went before it was committed; run it again"
                    ) from error
                raise
            finally:
                self.may_have_untracked_files |= any(
                    rewriter.has_failed_files for rewriter in self._rewriters
                )
        self._rewriters.clear()
        self._counts += change.counts
        self._tracked.difference_update(new_paths)
        self._move_to_history(change.ended_files)
        return change

    def _require_alive(self) -> None:
        self.catalog.refresh()
        if self.run in self.catalog.properties.dead_runs:
            raise LakeError(f"{self.root}: this run was silent so long that it was cleaned up; run it again")

    def _sync_folders(self, new_paths: Iterable[str], synced: set[str]) -> None:
        """Make the names of new files outlast a power cut, before a commit lists them."""
        if self.root.is_local:
            folders = {folder for path in new_paths for folder in _folders_above(path)}
            for folder in sorted(folders - synced, reverse=True):
                (self.root / folder).sync()
            synced |= folders

    def sweep(self) -> Survey:
        """Clear up after runs that died or were cut off, and return what was found."""
        catalog = self.catalog
        survey = survey_lake(catalog, self._tables, self.run)

        def decide() -> Change:
            # A writer that only looks dead may have committed meanwhile, and must not go on to.
            files = catalog.state.files
            committed = set(files.names(files.is_remembered & files.is_named(survey.orphans)))
            survey.orphans = [path for path in survey.orphans if path not in committed]
            change = Change()
            change.dead_runs = sorted(
                {marker.run for marker in survey.writers.dead} - {*catalog.properties.dead_runs}
            )
            change.orphans = {paths.in_history(path, "aside"): survey.sizes[path] for path in survey.orphans}
            if survey.suggests_lost_commits and not catalog.properties.is_behind:
                change.is_behind = True
            elif not catalog.properties.is_behind:
                change.orphans |= {path: survey.sizes[path] for path in survey.forgotten}
            return change

        self.commit(decide)
        self._move_to_history(survey.orphans, "aside")
        self._retire_unmoved(survey)
        if not catalog.properties.is_behind:
            self._delete(survey.drafts)
        for marker in survey.writers.dead:
            delete_marker(self.root, marker)
        return survey

    def expire(self, keep_days: float | None) -> dict[str, int]:
        """Delete the files that have been kept long enough, and return their sizes by path."""
        # A retired file that is still in its table folder would be forgotten there.
        if self._is_untidy or plan_expiry(self.catalog, keep_days).change.is_empty:
            return {}
        expiry = Expiry(Change(), {})

        def decide() -> Change:
            nonlocal expiry
            expiry = plan_expiry(self.catalog, keep_days)
            # The writer that retired a file may not have got round to moving it.
            if self._has_other_writers():
                self._move_to_history(expiry.change.expired_files)
            return expiry.change

        self.commit(decide)
        self._delete(sorted(expiry.files))
        if expiry.files:
            self.delete_unused_summaries()
        return expiry.files

    def delete_unused_summaries(self) -> None:
        """Delete the cached summaries of data files that no version has any more."""
        files = self.catalog.state.files
        checksums = files.entries["checksum"].filter(files.is_remembered)
        delete_other_summaries(self.root, set(checksums.to_pylist()))

    def _checkpoint_if_due(self) -> None:
        if self.catalog.is_in_older_format:
            self.restart_log()
        elif self.catalog.is_checkpoint_due:
            self.catalog.write_checkpoint()
            listing = LogListing.of(self.root)
            self._delete_log_before(listing, listing.first_needed)

    def restart_log(self) -> None:
        """Write a checkpoint, and let go of all the log before it, which is of an old format or damaged."""
        number = self.catalog.state.number
        if self.catalog.properties.run is None and self._has_other_writers():
            return  # The last commit is still an old one, and an old release may be writing the next.
        self.catalog.write_checkpoint()
        legacy.delete_leftovers(self.root)
        self._delete_log_before(LogListing.of(self.root), number)
        self.catalog.refresh()
        self.catalog.complete_both_copies()

    def _delete_log_before(self, listing: LogListing, number: int) -> None:
        # A writer that is alive might take the number of a deleted commit for a free one.
        if not self._has_other_writers():
            log.delete_before(self.root, listing, number)

    def _has_other_writers(self) -> bool:
        return bool(list_writers(self.root).alive - {self.run})

    def move(self, path: str, new_path: str) -> None:
        """Move a data file, unless it is lost or another writer has moved it."""
        with suppress(FileNotFoundError):
            if not self.root.is_local or (self.root / path).info():
                (self.root / path).move_to(self.root / new_path)
        self._remove_empty_folders(path)

    def _move_to_history(self, live_paths: Sequence[str], ending: paths.HistoryEnding = "retired") -> None:
        self._tidy_each(lambda path: self.move(path, paths.in_history(path, ending)), live_paths)

    def _retire_unmoved(self, survey: Survey) -> None:
        """Move retired files out of the table folders. A damaged one must not replace a sound one."""
        lives = self.catalog.state.files
        in_both_places = [path for path in survey.unmoved if paths.in_history(path) in survey.sizes]
        damaged = find_faults(self.root, file_entries(where(lives.entries, lives.is_named(in_both_places))))
        self._move_to_history(sorted(damaged), "damaged")
        self._move_to_history([path for path in survey.unmoved if path not in damaged])

    def _delete(self, file_paths: Sequence[str]) -> None:
        def delete(path: str) -> None:
            (self.root / path).delete()
            self._remove_empty_folders(path)

        if self.root.store.deletes_in_bulk and len(file_paths) > 1:
            self._tidy_each(lambda _: self.root.delete_below(file_paths), file_paths[:1])
        else:
            self._tidy_each(delete, file_paths)

    def _tidy_each(self, action: Callable[[str], None], file_paths: Sequence[str]) -> None:
        """Move or delete files. A failure is only a warning, since the next run tries again."""

        def attempt(path: str) -> None:
            try:
                action(path)
            except StorageError as error:
                self._is_untidy = True
                self.warnings.append(f"a file that is no longer live goes in the next run: {error}")

        if self.root.is_local:
            for path in file_paths:
                attempt(path)
        else:
            map_files(self.root, attempt, file_paths)

    def _remove_empty_folders(self, path: str) -> None:
        if paths.parse_data_file(paths.live_path(path)) is not None:
            for folder in _folders_above(path):
                if folder in ("", paths.HISTORY) or not (self.root / folder).remove_if_empty():
                    break


def _folders_above(path: str) -> list[str]:
    """Return a file's folders from the innermost out, ending with the lake itself."""
    parent = posixpath.dirname(path)
    return [parent, *_folders_above(parent)] if parent else [""]
