"""A view's rows in time order, sorted a stretch of time at a time so that memory stays flat."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import pyarrow as pa

from ingest.common.scope import Scope
from ingest.query.definitions import identifier
from ingest.query.session import Session

WINDOW_ROWS = 1 << 18


def _time_windows(files: pa.Table) -> list[Scope]:
    """Cut time into stretches of about WINDOW_ROWS, taking each file's rows to be evenly spread.

    Where they are not, DuckDB sorts the larger stretch on disk.
    """
    first, last, rows = (files[name].to_numpy().astype(float) for name in ("first_ns", "last_ns", "rows"))
    if rows.sum() <= WINDOW_ROWS:
        return [Scope()]
    last = last + 1e6
    edges = np.concatenate([first, last])
    order = np.argsort(edges)
    rates = np.cumsum(np.concatenate([rows / (last - first), rows / (first - last)])[order])
    totals = np.concatenate([[0], np.cumsum(np.maximum(rates[:-1], 0) * np.diff(edges[order]))])
    cuts = np.interp(np.arange(WINDOW_ROWS, rows.sum(), WINDOW_ROWS), totals, edges[order]).astype(np.int64)
    bounds = pairwise([None, *np.unique(cuts).tolist(), None])
    return [Scope(first_ns=start, last_ns=None if end is None else end - 1) for start, end in bounds]


def in_time_order(
    session: Session, view: str, scope: Scope, columns: Sequence[str] | None
) -> pa.RecordBatchReader:
    views = session.views
    session.run(views.helpers(view))
    session.note_reading(view, scope)
    listed = ", ".join(map(identifier, columns)) if columns else "*"

    def select(window: Scope) -> str:
        return f"SELECT {listed} FROM ({views.select(view, scope & window)}) ORDER BY unix_ns, source_id, seq"

    def batches() -> Iterator[pa.RecordBatch]:
        for window in _time_windows(views.files(view, scope)):
            yield from session.batches(session.select(select(window)))

    schema = session.select(select(Scope(frozenset()))).to_arrow_table().schema
    return pa.RecordBatchReader.from_batches(schema, batches())
