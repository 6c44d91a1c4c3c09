"""The rows that an export adds so that its book is the lake's. sql/export.sql makes them."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import pyarrow as pa

from ingest.common.scope import MIN_NS, Scope, datetime_of, day_number
from ingest.formats import TABLES
from ingest.lake.catalog.entries import Segment
from ingest.lake.catalog.entry_tables import rows_with, segments_from_table, within
from ingest.lake.overlaps.visibility import HIDDEN
from ingest.query.planning.plan import ViewPlan
from ingest.query.session import Session
from ingest.query.sql_text import nullable
from ingest.query.views.scans import scope_filters

_EARLIEST_DAY = day_number(datetime_of(MIN_NS).date())
_MILLISECOND_NS = 10**6
_HANDOVERS = pa.schema(
    {
        "instrument": pa.string(),
        "previous_source_id": pa.string(),
        "next_source_id": pa.string(),
        "at_ns": pa.int64(),
        "day": pa.int64(),
    }
)


class _Start(NamedTuple):
    """A time from which the export has a source's rows."""

    at_ns: int
    source_id: str
    day: int


class _Handover(NamedTuple):
    """A time at which an instrument's depth goes over to another source, or begins in the middle of one."""

    instrument: str | None
    previous_source_id: str | None
    next_source_id: str
    at_ns: int
    day: int


def added_rows(session: Session, view: str, files: pa.Table, scope: Scope) -> str | None:
    """Make a table of the rows to add to those of some segments, if they may need any. Return its name."""
    replayable_tables = [name for name, table in TABLES.items() if table.is_replayable]
    selected = rows_with(files, "table", replayable_tables)
    whole_sources = _segments_of_whole_sources(session, view, selected)
    records_view = f"_all_{view}"

    if view == "depth":
        handovers = [handover._asdict() for handover in _handovers(selected, whole_sources, scope)]
        if not handovers:
            return None
        session.run(
            [f"CREATE VIEW _handovers AS {session.lend(pa.Table.from_pylist(handovers, _HANDOVERS))}"]
        )
        macro = "_levels_at_handovers"
        arguments = f"'{records_view}'"
    elif view == "orders" and _begins_before(whole_sources, scope):
        macro = "_orders_at_the_start"
        arguments = (
            f"'{records_view}', {nullable(scope.first_ns)}::BIGINT, {scope.first_day or _EARLIEST_DAY}"
        )
    else:
        return None

    session.define_names([macro])
    up_to_the_end = Scope(last_day=scope.last_day, last_ns=scope.last_ns)
    records = session.select_of(ViewPlan(view, within(whole_sources, up_to_the_end)), native=True)
    conditions = " AND ".join(scope_filters(up_to_the_end)) or "true"
    session.run([f"CREATE VIEW {records_view} AS FROM ({records}) WHERE {conditions}"])
    session.run([f"CREATE TABLE _added_{view} AS FROM {macro}({arguments})"])
    return f"_added_{view}"


def _segments_of_whole_sources(session: Session, view: str, selected: pa.Table) -> pa.Table:
    """Return all the segments of a view that have the instruments and sources of the selected ones."""
    instruments = frozenset(selected["instrument"].to_pylist())
    sources = frozenset(selected["source_id"].to_pylist())
    segments = within(session.planner.snapshot.segments, Scope(instruments, sources=sources))
    return rows_with(segments, "table", [name for name, table in TABLES.items() if view in table.views])


def _begins_before(segments: pa.Table, scope: Scope) -> bool:
    """Tell whether some segments have a row from before a scope's start."""
    first_ns = scope.first_ns or MIN_NS
    first_day = scope.first_day or _EARLIEST_DAY
    return any(
        segment.first_ns < first_ns or segment.first_day < first_day
        for segment in segments_from_table(segments)
    )


def _handovers(selected: pa.Table, whole_sources: pa.Table, scope: Scope) -> Iterator[_Handover]:
    """Yield the handovers of each instrument, in the order of time."""
    hidden_ranges: list[list[dict[str, int]]] = [[]] * selected.num_rows
    if HIDDEN in selected.column_names:
        hidden_ranges = selected[HIDDEN].to_pylist()
    starts_by_instrument: dict[str | None, list[_Start]] = defaultdict(list)
    for segment, hidden in zip(segments_from_table(selected), hidden_ranges, strict=True):
        starts_by_instrument[segment.partition.instrument].extend(_starts(segment, hidden, scope))

    for instrument, starts in starts_by_instrument.items():
        if not starts:
            continue
        starts.sort()
        first = starts[0]
        if any(hidden_ranges) or _begins_before(
            rows_with(whole_sources, "source_id", [first.source_id]), scope
        ):
            yield _Handover(instrument, None, first.source_id, first.at_ns, first.day)
        for previous, start in pairwise(starts):
            if previous.source_id != start.source_id:
                yield _Handover(instrument, previous.source_id, start.source_id, start.at_ns, start.day)


def _starts(segment: Segment, hidden_ranges: list[dict[str, int]], scope: Scope) -> Iterator[_Start]:
    """Yield where a segment's selected rows begin, and where they go on after each hidden range."""
    first_ns = max(min(segment.first_ns, segment.first_recv_ns), scope.first_ns or MIN_NS)
    last_ns = min(segment.last_recv_ns, scope.last_ns or segment.last_recv_ns)
    resumptions_ns = [_next_millisecond(hidden["last_ns"]) for hidden in hidden_ranges]
    for at_ns in {first_ns, *resumptions_ns}:
        is_hidden = any(hidden["first_ns"] <= at_ns <= hidden["last_ns"] for hidden in hidden_ranges)
        if first_ns <= at_ns <= last_ns and not is_hidden:
            yield _Start(at_ns, segment.source_id, segment.first_day)


def _next_millisecond(time_ns: int) -> int:
    return time_ns - time_ns % _MILLISECOND_NS + _MILLISECOND_NS
