"""Cut the files of some plans into runs that follow each other in the plans' order, by the catalog alone."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

from ingest.common.scope import DAY_NS
from ingest.common.tables import StoredTable
from ingest.lake.overlaps.visibility import HIDDEN
from ingest.query.planning.plan import Order, ViewPlan
from ingest.query.reading import external_sort
from ingest.query.views.definitions import definitions

LONGEST_ORDERED_RUN = 1 << 24
"""In rows. A query's files are verified before it starts, and the first rows should not wait for all."""
_MICROSECOND_NS = 1000
_Key = tuple[Any, ...]


class PlannedSegment(NamedTuple):
    """What reading needs of a row of a plan's segments table."""

    place: int
    """The number of that row."""
    has_hidden_rows: bool
    path: str
    checksum: str
    file_bytes: int
    file_rows: int
    table: str
    instrument: str | None
    timeframe: str | None
    basis: str | None
    source_id: str
    first_row: int
    rows: int
    first_day: int
    last_day: int
    first_ns: int
    last_ns: int
    first_recv_ns: int
    last_recv_ns: int
    in_order: bool


_CATALOG_COLUMNS = PlannedSegment._fields[2:]


class PlannedFile:
    """The segments that one view reads of one data file, in the file's order."""

    def __init__(self, view: str, segments: list[PlannedSegment]) -> None:
        self.view = view
        self.segments = segments
        self.first = segments[0]
        """It speaks for all in what belongs to the file, such as the path, the table and the instrument."""
        self.rows = sum(segment.rows for segment in segments)

    @property
    def is_in_time_order(self) -> bool:
        # Hidden rows are left out by a join, which keeps no order.
        if any(segment.has_hidden_rows or not segment.in_order for segment in self.segments):
            return False
        return all(
            (earlier.last_ns, earlier.source_id) < (later.first_ns, later.source_id)
            for earlier, later in pairwise(self.segments)
        )


def planned_files(plan: ViewPlan) -> list[PlannedFile]:
    """Gather a plan's segments by file."""
    table = plan.segments
    if HIDDEN in table.schema.names:
        has_hidden_rows = list(map(bool, table[HIDDEN].to_pylist()))
    else:
        has_hidden_rows = [False] * table.num_rows
    columns = [column.to_pylist() for column in table.select(_CATALOG_COLUMNS).columns]
    by_path: dict[str, list[PlannedSegment]] = {}
    for segment in map(PlannedSegment, range(table.num_rows), has_hidden_rows, *columns):
        by_path.setdefault(segment.path, []).append(segment)
    return [PlannedFile(plan.view, segments) for segments in by_path.values()]


@dataclass
class Run:
    """Files whose rows all come after those of the runs before."""

    files: list[PlannedFile]
    is_ordered: bool
    """Whether the files are of one view and table, and reading them in turn gives the order."""
    rows: int
    """How many stored rows its segments have."""

    def files_of(self, view: str) -> list[PlannedFile]:
        return [file for file in self.files if file.view == view]

    @property
    def has_several_sources(self) -> bool:
        return len({segment.source_id for file in self.files for segment in file.segments}) > 1


def plan_of_files(plan: ViewPlan, files: Sequence[PlannedFile]) -> ViewPlan:
    """Return the plan for some of a plan's files, in the given order."""
    places = [segment.place for file in files for segment in file.segments]
    return plan.of_segments(plan.segments.take(places) if places else plan.segments.slice(0, 0))


def cut_into_runs(plans: Sequence[ViewPlan], tables: Mapping[str, StoredTable]) -> list[Run]:
    """Return the runs of some plans that have the same order."""
    order = plans[0].order
    files = [file for plan in plans for file in planned_files(plan)]
    if order is Order.ARRIVAL:  # The catalog does not know by how much a source's clock stepped back.
        return [Run(files, False, sum(file.rows for file in files))]
    spans = [_span(file, order, tables[file.first.table]) for file in files]
    runs: list[Run] = []
    for run in _overlapping_groups(spans):
        if not runs or not _extend(runs[-1], run):
            runs.append(run)
    return runs


class _Span(NamedTuple):
    """Two sort keys that enclose those of a file's rows."""

    first: _Key
    last: _Key
    is_ordered: bool
    file: PlannedFile


def _span(file: PlannedFile, order: Order | None, table: StoredTable) -> _Span:
    if order is Order.RECEIVED and "ts_recv" in table.names and "ts_recv" in definitions().market[file.view]:
        # The view's `ts_recv` is cut to microseconds, and the catalog does not say whether it ever falls.
        first_ns = min(segment.first_recv_ns for segment in file.segments) - _MICROSECOND_NS
        last_ns = max(segment.last_recv_ns for segment in file.segments)
        return _Span((first_ns,), (last_ns,), False, file)
    first_ns = min(segment.first_ns for segment in file.segments)
    last_ns = max(segment.last_ns for segment in file.segments)
    return _Span(
        _key(file.first, order, first_ns), _key(file.first, order, last_ns), file.is_in_time_order, file
    )


def _key(segment: PlannedSegment, order: Order | None, time_ns: int) -> _Key:
    if order is Order.SERIES:
        return segment.instrument or "", segment.timeframe or "", segment.basis or "", time_ns
    if order is Order.DAY:
        return time_ns // DAY_NS, segment.instrument or "", time_ns
    return (time_ns,)


def _overlapping_groups(spans: list[_Span]) -> Iterator[Run]:
    """Yield the shortest runs that there are: a file alone, or files that overlap."""
    run: Run | None = None
    reached: _Key = ()
    for span in sorted(spans, key=lambda span: span.first):
        if run and span.first <= reached:
            run.files.append(span.file)
            run.rows += span.file.rows
            run.is_ordered = False
        else:
            if run:
                yield run
            run = Run([span.file], span.is_ordered, span.file.rows)
        reached = max(reached, span.last)
    if run:
        yield run


def _extend(run: Run, following: Run) -> bool:
    """Add the next run to a run, if that saves a query and costs no spill. Tell whether it was added."""
    file = run.files[0]
    next_file = following.files[0]
    is_alike = file.view == next_file.view and file.first.table == next_file.first.table
    stays_ordered = run.is_ordered and following.is_ordered and is_alike
    most_rows = LONGEST_ORDERED_RUN if stays_ordered else external_sort.LOAD_ROWS
    if run.rows + following.rows > most_rows:
        return False
    run.files += following.files
    run.rows += following.rows
    run.is_ordered = stays_ordered
    return True
