"""The rows that an export adds so that its book is the lake's. sql/export.sql makes them."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise

import pyarrow as pa

from ingest.common.scope import MIN_NS, Scope, datetime_of, day_number
from ingest.formats import TABLES
from ingest.lake.catalog.entry_tables import rows_with, segments_from_table, within
from ingest.lake.overlaps.visibility import HIDDEN
from ingest.query.planning.plan import ViewPlan
from ingest.query.session import Session
from ingest.query.sql_text import nullable
from ingest.query.views.scans import scope_filters

_EARLIEST_DAY = day_number(datetime_of(MIN_NS).date())
_JOINS = pa.schema(
    {"instrument": pa.string(), "last_id": pa.string(), "next_id": pa.string(), "is_first": pa.bool_()}
    | {"at_ns": pa.int64(), "day": pa.int64()}
)


def added_rows(session: Session, view: str, files: pa.Table, scope: Scope) -> str | None:
    """The name of a table with the rows to add to those of some files, if they may need any."""
    files = rows_with(files, "table", [name for name, table in TABLES.items() if table.is_replayable])
    concerned = Scope(
        frozenset(files["instrument"].to_pylist()), sources=frozenset(files["source_id"].to_pylist())
    )
    whole = rows_with(within(session.planner.snapshot.segments, concerned), "table", _feeding(view))
    ends = Scope(last_day=scope.last_day, last_ns=scope.last_ns)
    if view == "depth" and (joins := list(_joins(files, whole, scope))):
        session.run([f"CREATE VIEW _joins AS {session.lend(pa.Table.from_pylist(joins, _JOINS))}"])
        macro, arguments = "_levels_at_joins", ""
    elif view == "orders" and _is_cut(whole, scope):
        macro, arguments = (
            "_orders_at_the_start",
            f", {nullable(scope.first_ns)}::BIGINT, {scope.first_day or _EARLIEST_DAY}",
        )
    else:
        return None
    session.define_names([macro])
    recorded = session.select_of(ViewPlan(view, within(whole, ends)), native=True)
    limits = " AND ".join(scope_filters(ends)) or "true"
    session.run([f"CREATE VIEW _all_{view} AS FROM ({recorded}) WHERE {limits}"])
    session.run([f"CREATE TABLE _added_{view} AS FROM {macro}('_all_{view}'{arguments})"])
    return f"_added_{view}"


def _feeding(view: str) -> list[str]:
    return [name for name, table in TABLES.items() if view in table.views]


def _is_cut(files: pa.Table, scope: Scope) -> bool:
    return any(
        file.first_ns < (scope.first_ns or MIN_NS) or file.first_day < (scope.first_day or _EARLIEST_DAY)
        for file in segments_from_table(files)
    )


def _joins(files: pa.Table, whole: pa.Table, scope: Scope) -> Iterator[dict[str, object]]:
    """Where each instrument's depth begins in the middle of a source, or goes over to another."""
    hidden = files[HIDDEN].to_pylist() if HIDDEN in files.column_names else [[]] * files.num_rows
    starts = defaultdict(list)
    for file, cuts in zip(segments_from_table(files), hidden, strict=True):
        begins = max(min(file.first_ns, file.first_recv_ns), scope.first_ns or MIN_NS)
        for at_ns in {begins, *(cut["last_ns"] + 10**6 - cut["last_ns"] % 10**6 for cut in cuts)}:
            is_shown = not any(cut["first_ns"] <= at_ns <= cut["last_ns"] for cut in cuts)
            if is_shown and begins <= at_ns <= min(file.last_recv_ns, scope.last_ns or file.last_recv_ns):
                starts[file.partition.instrument].append((at_ns, file.source_id, file.first_day))
    for instrument, own in starts.items():
        for (_, last_id, _), (at_ns, next_id, day) in pairwise([(0, None, 0), *sorted(own)]):
            is_cut = last_id is None and (
                any(hidden) or _is_cut(rows_with(whole, "source_id", [next_id]), scope)
            )
            if is_cut or last_id not in (None, next_id):
                values = (instrument, last_id, next_id, last_id is None, at_ns, day)
                yield dict(zip(_JOINS.names, values, strict=True))
