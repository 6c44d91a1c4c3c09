"""The catalog: numbered commits, each created only if absent, that say which files are live."""

import json
import time
from collections.abc import Callable, Iterable
from contextlib import suppress

from ingest.common.errors import LakeError, StorageError, UsageError
from ingest.lake import paths
from ingest.lake.head import Head
from ingest.lake.history import History
from ingest.lake.log import FORMAT_VERSION, Change, Checkpoint, Commit, is_cut_off
from ingest.lake.snapshot import Snapshot
from ingest.storage.location import Location

# Replaying this many commits, or entries, costs a few milliseconds.
CHECKPOINT_COMMITS = 32
CHECKPOINT_ENTRIES = 500
BEHIND = "the catalog may be out of date, so rows may be missing: run `ticklake repair`"


class NoLakeError(LakeError):
    pass


class DamageError(LakeError):
    def __init__(self, root: Location, what: str) -> None:
        super().__init__(f"{root}: {what}. `ticklake repair` rebuilds the catalog from the lake's own files.")


class Catalog:
    """A lake's catalog as of the last `refresh`. Making one changes nothing on disk."""

    def __init__(self, root: Location, until: int | None = None) -> None:
        """With `until`, it stops at that commit."""
        self.root, self._until = root, until
        self.snapshot, self.history = Snapshot(), History()
        self.bar_period: paths.Grain | None = None
        self.format_version = 0
        """0 where there is no lake."""
        self.is_atomic = True
        self.torn: list[int] = []
        """Commits after the last whole one, which never took effect."""
        self.number = self._commits_since = self._entries_since = 0
        """Of the last whole commit."""
        self.head = Head.read(root)  # first, so that a commit made meanwhile cannot put it ahead
        self._load((root / paths.LOG).names())

    @property
    def exists(self) -> bool:
        return self.format_version > 0

    @property
    def is_behind(self) -> bool:
        return self._until is None and (self.history.behind or self.head.commit > self.number)

    @property
    def remarks(self) -> list[str]:
        """Why what the catalog says may not be all."""
        torn = "the lake's last commit is torn, and is taken as never made; run its job again"
        return [BEHIND] * self.is_behind + [torn] * bool(self.torn)

    def _read_settings(self) -> None:
        try:
            settings = json.loads((self.root / paths.SETTINGS).read())
            if (version := settings["format_version"]) > FORMAT_VERSION:
                raise LakeError(
                    f"{self.root} has lake format version {version}, and this ticklake reads up to "
                    f"version {FORMAT_VERSION}. Upgrade ticklake."
                )
            if version < 1 or settings["bar_period"] not in (None, *paths.GRAINS):
                raise ValueError(settings)
            self.format_version, self.bar_period = version, settings["bar_period"]
        except FileNotFoundError:
            return
        except (ValueError, KeyError, TypeError) as error:
            raise DamageError(self.root, f"{paths.SETTINGS} is damaged") from error

    def _settings(self, bar_period: paths.Grain | None) -> bytes:
        return json.dumps({"format_version": FORMAT_VERSION, "bar_period": bar_period}).encode()

    def _load(self, names: list[str]) -> None:
        self._read_settings()
        if not self.exists:
            if names or self.head.commit:
                raise DamageError(self.root, f"{paths.SETTINGS} is missing")
            return
        self._start_at_a_checkpoint(names)
        self.refresh()
        if self.next <= (self._until or max(paths.numbered(names, "commit"), default=0)):
            raise DamageError(self.root, f"{paths.commit(self.next)} is missing")

    def _start_at_a_checkpoint(self, names: list[str]) -> None:
        for number in reversed(paths.numbered(names, "checkpoint")):
            with suppress(FileNotFoundError):  # a newer one has just replaced it
                if number <= (self._until or number) and self._start_at(number, paths.checkpoint(number)):
                    return

    def _start_at(self, number: int, path: str) -> bool:
        if base := Checkpoint.decode(number, (self.root / path).read()):
            self.snapshot, self.history, self.number = Snapshot(base), History(base), number
        return base is not None

    @property
    def next(self) -> int:
        return self.number + len(self.torn) + 1

    def require(self, table_names: Iterable[str]) -> None:
        """Refuse a mistyped path, whose empty views would look like an answer. An empty folder will do."""
        if not self.exists and (self.root.info() is None or set(self.root.names()) - {paths.CATALOG}):
            self._refuse_data(table_names)
            if not self.exists:
                raise NoLakeError(
                    f"there is no lake at {self.root}. Name it with --lake, or make it with "
                    "`ticklake ingest`."
                )

    def _refuse_data(self, table_names: Iterable[str]) -> None:
        has_data = {*table_names, paths.HISTORY} & set(self.root.names())
        self._read_settings()  # another writer may have made both since this one looked
        if has_data and not self.exists:
            raise DamageError(self.root, f"it has data but no {paths.CATALOG}")

    def create(self, bar_period: paths.Grain | None, table_names: Iterable[str]) -> None:
        """Make the lake if there is none. Either way it must have the bar period, if one is given."""
        if not self.root.store.holds_lakes:
            raise LakeError(
                f"{self.root}: a lake cannot be written over "
                f"{self.root.uri.partition(':')[0].upper()}, which has "
                "no safe way to commit. Use a disk, a mount or an object store."
            )
        if not self.exists:
            self._refuse_data(table_names)
            with suppress(FileExistsError, FileNotFoundError):  # a rival made it, and perhaps swept our draft
                (self.root / paths.SETTINGS).write_new(self._settings(bar_period))
            self.root.sync()
            self.root.parent.sync()
            self._read_settings()
        if bar_period not in (None, self.bar_period):
            fixed = self.bar_period or "chosen by timeframe"
            raise UsageError(f"{self.root} was created with its bar period {fixed}, and that cannot change")

    def prepare_to_write(self) -> None:
        """Shut older releases out, and find out whether a conditional put's condition is honoured."""
        settings = self.root / paths.SETTINGS
        if self.format_version < FORMAT_VERSION:
            settings.overwrite(self._settings(self.bar_period))
            self.format_version = FORMAT_VERSION
        if not self.root.is_local:
            with suppress(FileExistsError):
                settings.write_new(settings.read())
                self.is_atomic = False

    def refresh(self) -> None:
        """Read the commits made since the last look."""
        self.torn, looks_torn, confirmed = [], True, None
        while self.next <= (self._until or self.next):
            try:
                data = (self.root / paths.commit(self.next)).read()
            except FileNotFoundError:
                if not self.torn or (looks_torn and self._may_have_been_torn()):
                    return
                if confirmed == self.torn:
                    raise DamageError(self.root, f"{paths.commit(self.torn[0])} is damaged") from None
                confirmed, self.torn, looks_torn = self.torn, [], True  # its writer may just have finished
                continue
            if (commit := Commit.decode(data)) is None:
                self.torn.append(self.next)
                looks_torn &= is_cut_off(data)
            elif commit.parent != self.number:
                raise DamageError(self.root, f"{paths.commit(commit.parent)} is damaged")
            else:
                self._apply(self.next, commit)
                looks_torn = True

    def _may_have_been_torn(self) -> bool:
        """Only if it was never noted as made, and its writer never finished."""
        return self.head.commit < self.torn[0] and bool((self.root / paths.WRITERS).names())

    def _apply(self, number: int, commit: Commit) -> None:
        change = commit.change
        self.snapshot.apply(change)
        self.history.apply(number, commit)
        self.number, self.torn = number, []
        self._commits_since += 1
        self._entries_since += (
            len(change.sources) + len(change.amended) + len(change.files) + len(change.dropped)
        )

    def require_alive(self, run: str) -> None:
        self._read_settings()
        self.refresh()
        if run in self.history.dead:
            raise LakeError(f"{self.root}: this run was silent so long that it was cleaned up; run it again")

    def commit(self, run: str, command: str, decide: Callable[[], Change]) -> Change:
        """Commit what `decide` makes of the latest snapshot, asking again whenever another writer wins."""
        while True:
            self.require_alive(run)
            is_lost = self.next <= self.head.commit
            if not (change := self._for_a_lost_commit() if is_lost else decide()) and not self.torn:
                return change  # but even an empty commit steps over a torn one
            if self._try(Commit(self.number, run, change, command, time.time_ns())) and not is_lost:
                self.head = Head(self.number, self.bar_period, self.history.tags)
                self.head.write(self.root)
                return change

    def _for_a_lost_commit(self) -> Change:
        """Its number is used up, so that no version comes to mean something else."""
        tags = dict.fromkeys(self.history.tags) | self.head.tags
        return Change(gone=[(self.next, self.next)], tags=tags, state={"behind": True})

    def _try(self, commit: Commit) -> bool:
        target, data = self.root / paths.commit(self.next), commit.encode()
        try:
            self.is_atomic &= target.write_new(data)
        except (FileExistsError, StorageError) as error:
            if self.root.is_local and isinstance(error, StorageError):
                raise
            # A request that is retried after a lost reply collides with its own first attempt.
            try:
                if target.read() != data:
                    return False
            except FileNotFoundError:
                raise StorageError(f"{target}: the commit failed: {target.cause(error)}") from error
        if self.number == 0:
            (self.root / paths.CATALOG).sync()
        self._apply(self.next, commit)
        return True

    def as_checkpoint(self) -> bytes:
        return Checkpoint.encode(self.snapshot.recorded, self.snapshot.files, self.history.parts())

    def checkpoint_if_due(self) -> None:
        if self._commits_since >= CHECKPOINT_COMMITS or self._entries_since >= CHECKPOINT_ENTRIES:
            self.checkpoint()

    def checkpoint(self) -> None:
        data = self.as_checkpoint()
        with suppress(FileExistsError):
            (self.root / paths.checkpoint(self.number)).write_new(data)
        self.snapshot = Snapshot(Checkpoint.decode(self.number, data))
        self._commits_since = self._entries_since = 0
        for number in paths.numbered((self.root / paths.LOG).names(), "checkpoint")[:-2]:
            if number not in self.history.pinned:
                (self.root / paths.checkpoint(number)).delete()
