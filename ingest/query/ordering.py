"""A view's rows in order, sorted a stretch of time at a time so that memory stays flat."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pyarrow as pa

from ingest.common.scope import DAY_NS, Scope
from ingest.lake.snapshot import within
from ingest.query.definitions import identifier
from ingest.query.session import Session

WINDOW_ROWS = 1 << 18
BY_TIME = "unix_ns, source_id, seq"


def time_windows(files: pa.Table, whole_days: bool = False) -> list[Scope]:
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
    if whole_days:
        cuts -= cuts % DAY_NS
    bounds = pairwise([None, *np.unique(cuts).tolist(), None])
    return [Scope(first_ns=start, last_ns=None if end is None else end - 1) for start, end in bounds]


def arrival_windows(files: pa.Table, in_order: set[str]) -> Iterator[Scope]:
    """The same for tick tables in the order received: by whole days, and a lone source's days by `seq`.

    That needs tables whose `seq` is known to be `in_order`.
    """
    days, places = np.unique(files["first_day"].to_numpy(), return_inverse=True)
    filled = np.cumsum(np.bincount(places, files["rows"].to_numpy())) // WINDOW_ROWS
    for start, end in pairwise([None, *days[1:][np.diff(filled) > 0].tolist(), None]):
        window = Scope(None, start, None if end is None else end - 1)
        own = within(files, window)
        if len(own["source_id"].unique()) > 1 or not in_order >= set(own["table"].to_pylist()):
            yield window
            continue
        first, last = min(own["first_seq"].to_pylist()), max(own["last_seq"].to_pylist())
        for seq in range(first, last + 1, WINDOW_ROWS):
            yield replace(window, first_seq=seq, last_seq=seq + WINDOW_ROWS - 1)


def in_time_order(
    session: Session, view: str, scope: Scope, columns: Sequence[str] | None
) -> pa.RecordBatchReader:
    views = session.views
    session.run(views.helpers(view))
    listed = ", ".join(map(identifier, columns)) if columns else "*"

    def select(window: Scope) -> str:
        return f"SELECT {listed} FROM ({views.select(view, scope & window)}) ORDER BY {BY_TIME}"

    def batches() -> Iterator[pa.RecordBatch]:
        for window in time_windows(views.files(view, scope)):
            yield from session.batches(session.select(select(window)))

    schema = session.select(select(Scope(frozenset()))).to_arrow_table().schema
    return pa.RecordBatchReader.from_batches(schema, batches())
