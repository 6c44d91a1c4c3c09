"""As much of a damaged catalog as can still be believed, and what every readable commit says of old files."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field

from ingest.lake import paths
from ingest.lake.catalog import Catalog, DamageError
from ingest.lake.log import Checkpoint, Commit
from ingest.storage.location import Location


@dataclass
class Audit:
    """The outcome of reading the whole log."""

    commits: dict[int, Commit] = field(default_factory=dict)
    bad: dict[int, str] = field(default_factory=dict)
    """Commits that are "missing" or "damaged", and that no repair has made up for."""
    checkpoints: dict[int, bool] = field(default_factory=dict)
    """Whether each is sound."""


def audit(catalog: Catalog, names: list[str] | None = None) -> Audit:
    root = catalog.root
    names = (root / paths.LOG).names() if names is None else names
    numbers, found = paths.numbered(names, "commit"), Audit()
    with ThreadPoolExecutor(16) as pool:
        decoded = pool.map(lambda number: Commit.decode((root / paths.commit(number)).read()), numbers)
        found.commits = {number: own for number, own in zip(numbers, decoded, strict=True) if own}
    stepped_over = {n for number, own in found.commits.items() for n in range(own.parent + 1, number)}
    mended = max(catalog.history.pinned, default=0)
    unread = set(range(mended + 1, max(numbers, default=0) + 1)) - found.commits.keys() - stepped_over
    found.bad = {n: "damaged" if n in numbers else "missing" for n in sorted(unread - {*catalog.torn})}
    for number in paths.numbered(names, "checkpoint"):
        with suppress(FileNotFoundError):
            found.checkpoints[number] = bool(
                Checkpoint.decode(number, (root / paths.checkpoint(number)).read())
            )
    return found


class SalvagedCatalog(Catalog):
    """Starts at the newest sound checkpoint, and passes over the commits after it that cannot be read."""

    def __init__(self, root: Location) -> None:
        self.lost_settings = False
        super().__init__(root)

    def _read_settings(self) -> None:
        with suppress(DamageError):
            super()._read_settings()
        if not self.exists:
            self.lost_settings, self.bar_period = True, self.head.bar_period

    def _load(self, names: list[str]) -> None:
        self._read_settings()
        self._start_at_a_checkpoint(names)
        base, self.is_damaged = self.number, True
        with suppress(DamageError):
            self.refresh()
            self.is_damaged = self.next <= max(paths.numbered(names, "commit"), default=0)
        self.torn = [] if self.is_damaged else self.torn
        self.audit = audit(self, names)
        for number, commit in self.audit.commits.items():
            if number > self.number:
                self._apply(number, commit)
        self.lacks = [number for number in self.audit.bad if number > base]
        """The commits whose effects are missing from the snapshot."""
        if last := max(self.audit.bad, default=0):
            self.number, self.torn = max(self.number, last, *self.torn), []
        self.lacks += range(self.next, self.head.commit + 1)
        self.audit.bad = {
            n: why for n, why in self.audit.bad.items() if n > max(self.history.pinned, default=0)
        }
