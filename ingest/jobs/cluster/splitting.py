"""Cut what a query reads into days or instruments."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import pyarrow as pa

from ingest.common.scope import Scope, day_number
from ingest.lake.catalog.entry_tables import within
from ingest.query.planning.plan import QueryPlan
from ingest.query.planning.planner import Planner
from ingest.query.session import Database, Session

SplitBy = Literal["date", "instrument"]


class Part(NamedTuple):
    """One day or one instrument."""

    scope: Scope
    rows: int
    """About how many the query reads there."""


def split(planner: Planner, plans: Sequence[QueryPlan], split_by: SplitBy) -> list[Part]:
    """Return a part for each day or instrument that some plans read, in order."""
    rows = Counter[Any]()
    for plan in plans:
        for view, view_plan in plan.views.items():
            if split_by == "date":
                rows.update(_rows_by_day(planner, plan, view))
            else:
                rows.update(_rows_by(view_plan.segments, "instrument"))
    if split_by == "date":
        return [Part(Scope(first_day=day, last_day=day), rows[day]) for day in sorted(rows)]
    # The rows that have no instrument, such as messages, are a part too.
    instruments = sorted(rows, key=lambda instrument: instrument or "")
    return [Part(Scope(frozenset([instrument])), rows[instrument]) for instrument in instruments]


def group_parts(parts: Iterable[Part], min_rows: int) -> list[list[Scope]]:
    """Join neighbouring parts until each group but the last has at least so many rows."""
    groups: list[list[Scope]] = []
    rows = min_rows
    for part in parts:
        if rows >= min_rows:
            groups.append([])
            rows = 0
        groups[-1].append(part.scope)
        rows += part.rows
    return groups


def _rows_by_day(planner: Planner, plan: QueryPlan, view: str) -> dict[int, int]:
    # A book's plan also has the earlier days that it is replayed from.
    segments = within(plan.views[view].segments, Scope(None, plan.scope.first_day, plan.scope.last_day))
    if segments["first_day"].equals(segments["last_day"]):
        return _rows_by(segments, "first_day")

    # A file of bars spans weekends and holidays, and only its `date` column says which days it has.
    wanted = plan.scope & replace(plan.names[view], sources=None, formats=None)
    session = Session(planner, Database.SHARED)
    session.define_names([view], wanted)
    counts = session.rows(f"SELECT date, count(*) FROM {view} GROUP BY date")
    return {day_number(date): count for date, count in counts}


def _rows_by(segments: pa.Table, column: str) -> dict[Any, int]:
    sums = segments.group_by(column).aggregate([("rows", "sum")])
    return dict(zip(sums[column].to_pylist(), sums["rows_sum"].to_pylist(), strict=True))
