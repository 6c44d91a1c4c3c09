"""Several views as one stream, in the order in which their rows were received."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from ingest.common.arrays import Vector
from ingest.common.scope import EVERYTHING, Scope
from ingest.query.planning.plan import QueryPlan, ViewPlan
from ingest.query.planning.planner import Planner
from ingest.query.reading.ordering import time_windows
from ingest.query.results.shapes import stream
from ingest.query.session import Database, Session
from ingest.query.sql_text import identifier
from ingest.query.views.definitions import definitions

_CUT_NS = 1000  # `ts_recv` is cut to microseconds


def _span(files: pa.Table, received: bool) -> tuple[Vector, Vector]:
    first, last = (files[f"{end}{'_recv' * received}_ns"].to_numpy() for end in ("first", "last"))
    return first - _CUT_NS * received, last


def as_received(planner: Planner, plan: QueryPlan, columns: Sequence[str] | None) -> pa.RecordBatchReader:
    """A stretch of time is sorted at once, so that memory stays flat."""
    session = Session(planner, Database.FRUGAL, verify=True)
    views, scope = list(plan.asked), plan.scope
    files = {view: plan.views[view].segments for view in views}
    has_recv = {view: "ts_recv" in definitions().market[view] for view in views}
    spans = {view: _span(files[view], has_recv[view]) for view in views}

    def part(place: int, view: str, window: Scope | None) -> str:
        own, (first, last), limits = files[view], spans[view], ["true"]
        arrival = "coalesce(epoch_ns(ts_recv), unix_ns)" if has_recv[view] else "unix_ns"
        meets = np.full(len(first), window is not None)
        if window and window.first_ns is not None:
            meets, limits = meets & (last >= window.first_ns), [*limits, f"_arrival >= {window.first_ns}"]
        if window and window.last_ns is not None:
            meets, limits = meets & (first <= window.last_ns), [*limits, f"_arrival <= {window.last_ns}"]
        own = own.filter(meets)
        stored = (session.planner.tables[name].names for name in own["table"].unique().to_pylist())
        by_ts = window if window and not any("ts_recv" in names for names in stored) else EVERYTHING
        rows = session.select_of(ViewPlan(view, own, scope & by_ts))
        return (
            f"SELECT '{view}' AS view, *, {arrival} AS _arrival, {place} AS _place FROM ({rows}) "
            f"WHERE {' AND '.join(limits)}"
        )

    def select(window: Scope | None) -> str:
        listed = ", ".join(map(identifier, dict.fromkeys(["view", *columns]))) if columns else None
        rows = " UNION ALL BY NAME ".join(part(place, view, window) for place, view in enumerate(views))
        return (
            f"SELECT {listed or '* EXCLUDE (_arrival, _place)'} FROM ({rows}) "
            "ORDER BY _arrival, source_id, seq, _place"
        )

    def batches() -> Iterator[pa.RecordBatch]:
        first, last = (np.concatenate([span[end] for span in spans.values()]) for end in (0, 1))
        rows = np.concatenate([own["rows"].to_numpy() for own in files.values()])
        for window in time_windows(first, last, rows):
            yield from session.batches(session.relation(select(window)))

    for view in views:
        session.define_macros_of(view)
    with session.translating_errors():
        schema = session.relation(select(None)).to_arrow_table().schema
    return stream(schema, batches())
