"""Where two sources have rows of one view for the same instrument and instants, and both are counted."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import pyarrow as pa

from ingest.common.scope import Scope, date_of
from ingest.lake.entries import FileEntry, file_entries
from ingest.lake.series import Series, public_views
from ingest.lake.snapshot import within

ADVICE = "Ingest the newer with --on-overlap newest to count each event once."


class Overlap(NamedTuple):
    view: str
    instrument: str
    day: int
    """The first day that the two have in common, in these files."""
    sources: tuple[str, str]

    def __str__(self) -> str:
        return f"{self.view} of {self.instrument!r} on {date_of(self.day)}"


def overlaps(series: Series, scope: Scope, views: Iterable[str] | None = None) -> Iterator[Overlap]:
    files = within(series.files, scope.all_time)
    if any(series.crowded(files, view).num_rows for view in ("trades", "orders")):  # by either clock
        for view in public_views(series.tables) if views is None else views:
            yield from overlaps_among(series, series.feeding(view, scope), view)


def overlaps_among(series: Series, files: pa.Table, view: str) -> Iterator[Overlap]:
    """The same for some of the files that feed a view."""
    groups: dict[tuple[object, ...], list[FileEntry]] = defaultdict(list)
    for file in file_entries(series.crowded(files, view)):
        groups[file.instrument, file.timeframe, file.basis].append(file)
    for group in groups.values():
        running: list[FileEntry] = []
        for file in sorted(group, key=lambda file: series.stretch(file, view)):
            begins = series.stretch(file, view).first_ns
            running = [other for other in running if series.stretch(other, view).last_ns >= begins]
            for other in running:
                if other.source_id != file.source_id and not series.is_resolved(other, file, view):
                    yield Overlap(
                        view, file.instrument or "", file.first_day, (other.source_id, file.source_id)
                    )
            running.append(file)
