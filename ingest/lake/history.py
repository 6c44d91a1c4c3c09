"""What the catalog remembers besides the live files: runs, tags, retired files and versions that are gone."""

from collections import Counter
from typing import Any, NamedTuple

from ingest.common.lazy import cached_property
from ingest.lake.log import Checkpoint, Commit, Retired

KEEP_DAYS = 7
_STATE = ("tags", "gone", "dead", "pinned", "behind", "keep_days")


class Run(NamedTuple):
    """A run that changed the lake. Its version is the number of its last commit that did."""

    version: int
    time_ns: int
    command: str
    counts: dict[str, int]


class History:
    def __init__(self, base: Checkpoint | None = None) -> None:
        self.tags: dict[str, int] = {}
        self.gone: list[tuple[int, int]] = []
        self.dead: list[str] = []
        """Runs that may commit no more."""
        self.pinned: list[int] = []
        """Checkpoints that stand in for damaged commits, and are therefore kept."""
        self.behind = False
        """Whether the lake was seen to have more than the catalog knows, and has not been repaired since."""
        self.keep_days: float = KEEP_DAYS
        self._base = base
        self._unread: list[tuple[int, Commit]] = []
        if base and base.has_history:
            vars(self).update(base.history(0))
        elif base:
            self._lose(1, base.number - 1)

    def apply(self, number: int, commit: Commit) -> None:
        change = commit.change
        self.tags = {name: own for name, own in (self.tags | change.tags).items() if own is not None}
        self.dead += change.expired
        vars(self).update(change.state)
        for first, last in change.gone if commit.command else [(1, number - 1)]:
            self._lose(first, last)
        self._unread.append((number, commit))

    def _lose(self, first: int, last: int) -> None:
        merged: list[tuple[int, int]] = []
        for start, end in sorted(map(tuple, [*self.gone, (first, last)])) if first <= last else self.gone:
            if merged and start <= merged[-1][1] + 1:
                start, before = merged.pop()
                end = max(end, before)
            merged.append((start, end))
        self.gone = merged

    def is_kept(self, version: int) -> bool:
        return version in self.tags.values() or not any(first <= version <= last for first, last in self.gone)

    # A query needs neither the runs nor the retired files, so they are worked out only when asked for.

    @cached_property
    def _long(self) -> tuple[dict[str, Run], dict[str, Retired]]:
        if self._base is None:
            return {}, {}
        if not self._base.has_history:
            return _first_release(self._base.number, self._base.sources["ingested_ns"].to_pylist()), {}
        runs = {name: Run(*run) for name, run in self._base.history(1).items()}
        return runs, {file[0]: Retired(*file) for file in self._base.history(2)}

    def _caught_up(self) -> tuple[dict[str, Run], dict[str, Retired]]:
        runs, retired = self._long
        for number, commit in self._unread:
            change = commit.change
            if commit.command is None:
                times = [run.time_ns for run in runs.values()] + [own.ingested_ns for own in change.sources]
                runs |= _first_release(number, times)
            elif change.counts:
                counts = Counter(change.counts) + Counter(
                    runs[commit.run].counts if commit.run in runs else {}
                )
                runs[commit.run] = Run(number, commit.time_ns, commit.command, dict(counts))
            retired |= {file.path: file._replace(time_ns=commit.time_ns) for file in change.retired}
            for path in (*change.deleted, *(file.path for file in change.files)):
                retired.pop(path, None)
        self._unread = []
        return runs, retired

    @property
    def runs(self) -> list[Run]:
        return sorted(self._caught_up()[0].values(), key=lambda run: run.version)

    @property
    def retired(self) -> dict[str, Retired]:
        """By the path that each had when it was live."""
        return self._caught_up()[1]

    def parts(self) -> list[Any]:
        """For a checkpoint."""
        runs, retired = self._caught_up()
        return [{name: getattr(self, name) for name in _STATE}, runs, list(retired.values())]


def _first_release(number: int, times: list[int]) -> dict[str, Run]:
    """Format version 1 deleted what it replaced, so all that it did is one run."""
    return {"": Run(number, max(times, default=0), "ticklake 0.1", {})}
