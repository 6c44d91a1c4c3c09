"""Open a lake's catalog, follow its commits, and add to them."""

import logging
import time
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress

from ingest.common.errors import LakeError, UsageError
from ingest.lake import paths
from ingest.lake.catalog import container, legacy, log
from ingest.lake.catalog.commits import Change, Commit, LogRow, entry_tables_of
from ingest.lake.catalog.entries import FORMAT_VERSION
from ingest.lake.catalog.log import LogFile, LogListing
from ingest.lake.catalog.settings import LakeSettings
from ingest.lake.catalog.snapshot import Snapshot
from ingest.lake.catalog.state import CatalogState, Properties
from ingest.lake.errors import DamagedCatalogError, NoLakeError
from ingest.storage.location import Location

logger = logging.getLogger(__name__)

CHECKPOINT_COMMITS = 8
_READ_ATTEMPTS = 5
_MICROSECOND_NS = 1000
BEHIND = "the catalog may be out of date, so rows may be missing: run `ticklake repair`"
OUTDATED = f"{paths.CATALOG} lacks the last commits, so their second copy is used: run `ticklake repair`"
TORN = "the lake's last commit is torn, and is taken as never made; run its job again"


class Catalog:
    """A lake's catalog as of the last `refresh`. Opening it changes nothing on disk."""

    def __init__(
        self,
        root: Location,
        *,
        needs_history: bool = True,
        tolerates_damage: bool = False,
        log_folders: tuple[str, ...] = log.FOLDERS,
    ) -> None:
        """Open the catalog of a lake, which need not exist.

        Without `needs_history`, a lake of an older format version opens sooner, with only its last versions.
        With `tolerates_damage`, it reads as much as can be believed, for a repair.
        """
        self.root = root
        self._needs_history = needs_history
        self._tolerates_damage = tolerates_damage
        self._log_folders = log_folders
        self.settings: LakeSettings | None = None
        self.listing = LogListing.of(root, ())
        self._set_state(CatalogState.empty())
        self.torn: list[int] = []
        """Commits after the last whole one, which their writers never finished."""
        self.lost_commits: list[int] = []
        """Commits that cannot be applied, since neither copy of one of them is sound."""
        self.is_in_older_format = False
        """Whether the state was read from an older format version, and has no checkpoint in today's yet."""
        self.is_atomic = True
        """Whether the file system can create a file only if it is absent."""
        self.refresh()

    def _set_state(self, state: CatalogState) -> None:
        self.state = state
        self.snapshot = Snapshot(state)

    @property
    def exists(self) -> bool:
        return self.settings is not None

    @property
    def properties(self) -> Properties:
        return self.state.properties

    @property
    def bar_period(self) -> paths.BarPeriod | None:
        return self.settings.bar_period if self.settings else None

    @property
    def next_number(self) -> int:
        return max([self.state.number, *self.torn, *self.lost_commits]) + 1

    def next_time_ns(self) -> int:
        """Return the clock's time, or just after the last commit's if the clock has gone back."""
        return max(time.time_ns(), self.properties.time_ns + _MICROSECOND_NS)

    @property
    def is_outdated(self) -> bool:
        """Whether the catalog's own folder lacks commits that the second copy has."""
        return self.listing.last_commit(paths.LOG_COPY) > self.listing.last_commit(paths.LOG)

    @property
    def warnings(self) -> list[str]:
        conditions = {BEHIND: self.properties.is_behind, OUTDATED: self.is_outdated, TORN: bool(self.torn)}
        return [warning for warning, applies in conditions.items() if applies]

    def refresh(self) -> None:
        """Read the commits that were made since the last look."""
        for attempts_left in reversed(range(_READ_ATTEMPTS)):
            listing = LogListing.of(self.root, self._log_folders)
            try:
                self._read(listing)
                return
            except (FileNotFoundError, DamagedCatalogError) as error:
                # A writer may have finished a commit, or deleted old ones, since the listing.
                if attempts_left and LogListing.of(self.root, self._log_folders) != listing:
                    continue
                if isinstance(error, FileNotFoundError):
                    raise DamagedCatalogError(self.root, "a file of its log cannot be read") from error
                raise

    def _read(self, listing: LogListing) -> None:
        self._read_settings(listing)
        state = self._starting_state(listing)
        unapplied: dict[int, bytes] = {}
        for number in listing.numbers("commit"):
            if number > state.number:
                data = self._read_commit(listing, number)
                commit = Commit.decode(number, data)
                if commit is not None and state.can_apply(commit):
                    state = state.after(commit)
                    unapplied.clear()  # The commit steps over them.
                else:
                    unapplied[number] = data
        is_torn = bool(unapplied) and self._are_torn(listing, unapplied)
        if unapplied and not is_torn:
            first = LogFile(state.number + 1, "commit")
            self._report_damage(f"{first.path()} is {'damaged' if first.number in unapplied else 'missing'}")
        self.torn = list(unapplied) if is_torn else []
        self.lost_commits = [] if is_torn else list(unapplied)
        self.listing = listing
        if state is not self.state:
            self._set_state(state)

    def _report_damage(self, cause: str) -> None:
        if not self._tolerates_damage:
            raise DamagedCatalogError(self.root, cause)

    def _read_settings(self, listing: LogListing) -> None:
        earlier = self.settings
        try:
            self.settings = LakeSettings.read(self.root)
        except DamagedCatalogError:
            if not self._tolerates_damage:
                raise
            self.settings = None
        if self.settings is None and listing.all_files:
            self._report_damage(f"{paths.SETTINGS} is missing")
        lake_id = self.settings.lake_id if self.settings else None
        # Two writers that upgrade a lake at once may each give it an id.
        if earlier and not earlier.is_upgraded and earlier.lake_id not in (None, lake_id):
            raise LakeError(f"the lake at {self.root} was deleted or made again while it was in use")

    def _starting_state(self, listing: LogListing) -> CatalogState:
        """Return the state from which the listed commits lead on: the present one, or a checkpoint."""
        commits = listing.numbers("commit")
        if self.state.number and self.state.number in commits:
            return self.state
        for number in reversed(listing.numbers("checkpoint")):
            data = log.read_sound(self.root, listing, LogFile(number, "checkpoint"))
            state = CatalogState.from_checkpoint(data) if data else None
            if state is not None:
                self.is_in_older_format = False
                return state
        settings = self.settings
        if settings and settings.format_version == FORMAT_VERSION and not settings.is_upgraded:
            return CatalogState.empty()
        if settings is None and not self._tolerates_damage:
            return CatalogState.empty()
        state = legacy.read_state(self.root, listing, self._needs_history)
        self.is_in_older_format = state.number > 0
        return state

    def _read_commit(self, listing: LogListing, number: int) -> bytes:
        """Return a commit's bytes. A fault in the catalog's folder is reported, even if the copy is sound."""
        file = LogFile(number, "commit")
        folders = listing.folders_with(file)
        data = (self.root / file.path(folders[0])).read()
        if paths.LOG not in folders and number < listing.last_commit(paths.LOG):
            self._report_damage(f"{file.path()} is missing")
        if len(folders) > 1 and container.Container.decode(data) is None:
            self._report_damage(f"{file.path()} is damaged")
            return (self.root / file.path(paths.LOG_COPY)).read()
        return data

    def _are_torn(self, listing: LogListing, commits: dict[int, bytes]) -> bool:
        """Tell whether the last commits were begun by a writer that never finished."""
        was_copied = listing.last_commit(paths.LOG_COPY) >= min(commits)
        is_cut_off = all(map(container.is_cut_off, commits.values()))
        return is_cut_off and not was_copied and bool((self.root / paths.WRITERS).names())

    def require_lake(self, table_names: Iterable[str]) -> None:
        """Refuse a mistyped path, whose empty views would look like an answer. An empty folder will do."""
        if self.exists:
            return
        if self.root.info() is None or set(self.root.names()) - {paths.CATALOG, paths.CACHE}:
            self._refuse_data_with_no_catalog(table_names)
            if not self.exists:
                raise NoLakeError(self.root)

    def _refuse_data_with_no_catalog(self, table_names: Iterable[str]) -> None:
        has_data = {*table_names, paths.HISTORY} & set(self.root.names())
        self.refresh()  # Another writer may have made the lake since this one looked.
        if has_data and not self.exists:
            raise DamagedCatalogError(self.root, f"it has data but no {paths.CATALOG}")

    def create(self, bar_period: paths.BarPeriod | None, table_names: Iterable[str]) -> None:
        """Make the lake if there is none. Either way it must have the bar period, if one is given."""
        if not self.root.store.holds_lakes:
            protocol = self.root.uri.partition(":")[0].upper()
            raise LakeError(
                f"{self.root}: a lake cannot be written over {protocol}, which has no safe way to commit. "
                "Use a disk, a mount or an object store."
            )
        if not self.exists:
            self._refuse_data_with_no_catalog(table_names)
            # A rival may have made the lake, and may even have swept this draft away.
            with suppress(FileExistsError, FileNotFoundError):
                (self.root / paths.SETTINGS).write_new(LakeSettings.new(bar_period).encode())
            self.root.sync()
            self.root.parent.sync()
            self.settings = LakeSettings.read(self.root)
        if bar_period not in (None, self.bar_period):
            fixed = self.bar_period or "chosen by timeframe"
            raise UsageError(f"{self.root} was created with its bar period {fixed}, and that cannot change")

    def prepare_to_write(self) -> None:
        """Shut older releases out, and find out whether a conditional put's condition is honoured."""
        if self.settings is None:  # A repair is rebuilding the catalog.
            return
        if self.settings.format_version < FORMAT_VERSION:
            self.write_settings(LakeSettings.new(self.bar_period, is_upgraded=True))
        if not self.root.is_local:
            with suppress(FileExistsError):
                (self.root / paths.SETTINGS).write_new(self.settings.encode())
                self.is_atomic = False

    def write_settings(self, settings: LakeSettings) -> None:
        for path in (paths.SETTINGS_COPY, paths.SETTINGS):
            (self.root / path).overwrite(settings.encode())
        self.settings = settings

    @property
    def has_uncopied_files(self) -> bool:
        """Whether one folder of the log lacks a file that the other has."""
        if self.is_in_older_format:
            return False
        needed = (file for file in self.listing.needed_files if file.number not in self.torn)
        return any(len(self.listing.folders_with(file)) == 1 for file in needed)

    def complete_both_copies(self) -> None:
        """Copy what only one folder of the log has. Only a writer that holds a lease may do that."""
        if self.settings is not None and not self.listing.files[paths.LOG_COPY]:
            (self.root / paths.SETTINGS_COPY).overwrite(self.settings.encode())
            self.root.sync()
        if self.has_uncopied_files:
            log.copy_missing_files(self.root, self.listing)
            self.refresh()

    def _as_commit(self, change: Change, run: str, command: str, run_counts: Counter[str]) -> Commit:
        number = self.next_number
        # A repair takes in sources with their footers' times, which a clock that was ahead may have set.
        source_times = [max(source.arrived_ns, source.ingested_ns) for source in change.sources]
        time_ns = max([self.next_time_ns(), *source_times])
        counts = run_counts + change.counts
        log_row = LogRow(
            run, number, time_ns, command, counts["added"], counts["replaced"], counts["removed"]
        )
        return Commit(
            number=number,
            parent=self.state.number,
            parent_run=self.properties.run,
            run=run,
            time_ns=time_ns,
            log_row=log_row if change.makes_a_version else None,
            change=change,
            **entry_tables_of(change),
        )

    def try_commit(self, change: Change, run: str, command: str, run_counts: Counter[str]) -> bool:
        """Make a change the next commit, and return False if another writer has made that one.

        `run_counts` are those of the run's earlier commits.
        """
        commit = self._as_commit(change, run, command, run_counts)
        data = commit.encode()
        try:
            self.is_atomic &= log.create_commit(self.root, commit.number, data)
        except log.NumberTakenError:
            logger.debug("another writer made commit %d first, so this one tries again", commit.number)
            return False
        if self.state.number == 0:
            (self.root / paths.CATALOG).sync()
        self._set_state(self.state.after(commit))
        self.torn = []
        self.lost_commits = []
        (self.root / LogFile(commit.number, "commit").path(paths.LOG_COPY)).overwrite(data)
        if not self.listing.files[paths.LOG_COPY]:
            (self.root / paths.HISTORY).sync()
        logger.info(
            "commit %d (%s): %d sources written, %d removed; %d files added, %d retired, %d expired",
            commit.number,
            command,
            len(change.sources),
            len(change.removed_sources),
            commit.files.num_rows,
            len(change.ended_files),
            len(change.expired_files),
        )
        return True

    def pretend_commit(self, change: Change) -> None:
        """Apply a change in memory alone, for a dry run."""
        self._set_state(self.state.after(self._as_commit(change, paths.DRY_RUN, "", Counter())))

    @property
    def is_checkpoint_due(self) -> bool:
        last_checkpoint = max(self.listing.numbers("checkpoint"), default=0)
        return self.state.number - last_checkpoint >= CHECKPOINT_COMMITS

    def write_checkpoint(self) -> None:
        log.write_checkpoint(self.root, self.state.number, self.state.to_checkpoint())
        self.is_in_older_format = False
