"""The catalog: numbered commits, each created only if absent, that say which files are live."""

import json
from collections.abc import Callable
from contextlib import suppress

from ingest.common.errors import LakeError, StorageError, UsageError
from ingest.common.storage import Location
from ingest.lake import paths
from ingest.lake.log import Change, Checkpoint
from ingest.lake.snapshot import Snapshot

FORMAT_VERSION = 1
# Replaying this many commits, or entries, costs a few milliseconds.
CHECKPOINT_COMMITS = 32
CHECKPOINT_ENTRIES = 500


class NoLakeError(LakeError):
    pass


class Catalog:
    """A lake's catalog as of the last `refresh`. Making one changes nothing on disk."""

    def __init__(self, root: Location) -> None:
        self.root = root
        self.snapshot = Snapshot()
        self.bar_period: paths.Grain | None = None
        self.exists = False
        self.is_atomic = True
        self.torn: list[int] = []
        """Commits after the last whole one, which never took effect."""
        self.expired: set[str] = set()
        self._head = self._commits_since = self._entries_since = 0
        names = (root / paths.LOG).names()
        self._read_settings()
        if self.exists:
            self._load(names)
        elif names:
            raise LakeError(f"{root}: {paths.SETTINGS} is missing; restore it from a backup")

    def _read_settings(self) -> None:
        try:
            settings = json.loads((self.root / paths.SETTINGS).read())
            if (version := settings["format_version"]) > FORMAT_VERSION:
                raise LakeError(
                    f"{self.root} has lake format version {version}, and this ticklake reads up to "
                    f"version {FORMAT_VERSION}. Upgrade ticklake."
                )
            self.exists, self.bar_period = True, settings["bar_period"]
        except FileNotFoundError:
            return
        except (ValueError, KeyError, TypeError) as error:
            raise LakeError(f"{self.root}: {paths.SETTINGS} is damaged; restore it from a backup") from error

    def _load(self, names: list[str]) -> None:
        for number in reversed(paths.numbered(names, "checkpoint")):
            with suppress(FileNotFoundError):  # a newer one has just replaced it
                if base := Checkpoint.decode((self.root / paths.checkpoint(number)).read()):
                    self.snapshot, self._head = Snapshot(base), number
                    break
        self.refresh()
        if self._next <= max(paths.numbered(names, "commit"), default=0):
            raise LakeError(f"{self.root}: {paths.commit(self._next)} is missing; restore it from a backup")

    @property
    def _next(self) -> int:
        return self._head + len(self.torn) + 1

    def require(self) -> None:
        """Refuse a mistyped path, whose empty views would look like an answer. An empty folder will do."""
        if not self.exists and (self.root.info() is None or set(self.root.names()) - {paths.CATALOG}):
            raise NoLakeError(
                f"there is no lake at {self.root}. Name it with --lake, or make it with `ticklake ingest`."
            )

    def create(self, bar_period: paths.Grain | None, table_names: set[str]) -> None:
        """Make the lake if there is none. Either way it must have the bar period, if one is given."""
        if not self.exists:
            has_data = table_names & set(self.root.names())
            self._read_settings()  # another writer may have made both since this one looked
            if has_data and not self.exists:
                raise LakeError(
                    f"{self.root} has data but no {paths.CATALOG}; restore it, or use another folder"
                )
            with suppress(FileExistsError, FileNotFoundError):  # a rival made it, and perhaps swept our draft
                settings = {"format_version": FORMAT_VERSION, "bar_period": bar_period}
                (self.root / paths.SETTINGS).write_new(json.dumps(settings).encode())
            self.root.sync()
            self.root.parent.sync()
            self._read_settings()
        if bar_period not in (None, self.bar_period):
            fixed = self.bar_period or "chosen by timeframe"
            raise UsageError(f"{self.root} was created with its bar period {fixed}, and that cannot change")

    def probe(self) -> None:
        """Some S3 look-alikes accept a conditional put and ignore the condition."""
        if not self.root.is_local:
            settings = self.root / paths.SETTINGS
            with suppress(FileExistsError):
                settings.write_new(settings.read())
                self.is_atomic = False

    def refresh(self) -> None:
        """Read the commits made since the last look."""
        while True:
            try:
                decoded = Change.decode((self.root / paths.commit(self._next)).read())
            except FileNotFoundError:
                return
            if decoded is None:
                self.torn.append(self._next)
            elif decoded[0] != self._head:
                raise LakeError(
                    f"{self.root}: {paths.commit(decoded[0])} is damaged; restore it from a backup"
                )
            else:
                self._apply(decoded[1])

    def _apply(self, change: Change) -> None:
        self.snapshot.apply(change)
        self.expired.update(change.expired)
        self._head, self.torn = self._next, []
        self._commits_since += 1
        self._entries_since += len(change.sources) + len(change.files) + len(change.dropped)

    def commit(self, run: str, decide: Callable[[], Change]) -> None:
        """Commit what `decide` makes of the latest snapshot, asking again whenever another writer wins."""
        while True:
            self._read_settings()
            self.refresh()
            if run in self.expired:
                raise LakeError(
                    f"{self.root}: this run was silent so long that it was cleaned up; run it again"
                )
            if not (change := decide()) and not self.torn:  # even an empty commit steps over a torn one
                return
            if self._try(change.encode(self._head, run)):
                self._apply(change)
                return

    def _try(self, data: bytes) -> bool:
        target = self.root / paths.commit(self._next)
        try:
            self.is_atomic &= target.write_new(data)
        except (FileExistsError, StorageError) as error:
            if self.root.is_local and isinstance(error, StorageError):
                raise
            # A request that is retried after a lost reply collides with its own first attempt.
            try:
                return target.read() == data
            except FileNotFoundError:
                raise StorageError(f"{target}: the commit failed: {target.cause(error)}") from error
        if self._head == 0:
            (self.root / paths.CATALOG).sync()
        return True

    def checkpoint_if_due(self) -> None:
        if self._commits_since < CHECKPOINT_COMMITS and self._entries_since < CHECKPOINT_ENTRIES:
            return
        data = Checkpoint.encode(self.snapshot.paths, self.snapshot.files)
        with suppress(FileExistsError):
            (self.root / paths.checkpoint(self._head)).write_new(data)
        self.snapshot = Snapshot(Checkpoint.decode(data))
        self._commits_since = self._entries_since = 0
        for number in paths.numbered((self.root / paths.LOG).names(), "checkpoint")[:-2]:
            (self.root / paths.checkpoint(number)).delete()
