"""How an ingest is to be run."""

from dataclasses import dataclass
from typing import Literal, get_args

from ingest.common.errors import UsageError
from ingest.common.progress import Progress
from ingest.lake.paths import BAR_PERIODS, BarPeriod

OnOverlap = Literal["keep", "fail", "newest"]
"""It is called with the input bytes done so far, and all that there are to do."""


@dataclass(frozen=True, kw_only=True)
class IngestOptions:
    jobs: int
    scheduler: str | None = None
    force: bool = False
    strict: bool = False
    dry_run: bool = False
    bar_period: BarPeriod | None = None
    on_overlap: OnOverlap | None = None
    """None is `keep` for new sources, and leaves the others as they were ingested."""
    keep_days: float | None = None
    progress: Progress | None = None

    def __post_init__(self) -> None:
        if self.bar_period not in (None, *BAR_PERIODS):
            raise UsageError(f"the bar period is one of {', '.join(BAR_PERIODS)}, not {self.bar_period!r}")
        if self.on_overlap not in (None, *get_args(OnOverlap)):
            raise UsageError(
                f"on_overlap is one of {', '.join(get_args(OnOverlap))}, not {self.on_overlap!r}"
            )
        if self.jobs < 1:
            raise UsageError("jobs must be at least 1")
        check_keep_days(self.keep_days)

    def hides(self, was_hiding: bool = False) -> bool:
        """Tell whether a source hides older ones after this run, given whether it did before."""
        return was_hiding if self.on_overlap is None else self.on_overlap == "newest"


def check_keep_days(keep_days: float | None) -> None:
    if keep_days is not None and not keep_days >= 0:
        raise UsageError(f"keep_days must be 0 or more, not {keep_days}")
