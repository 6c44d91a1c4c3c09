"""A view's rows in time order. They are passed on where the catalog knows their order, and otherwise sorted
a stretch of time at a time, so that memory stays flat."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ingest.common.arrays import Vector
from ingest.common.scope import Scope
from ingest.common.threads import prefetch
from ingest.lake.overlaps.visibility import HIDDEN
from ingest.query.planning.plan import ViewPlan
from ingest.query.planning.planner import Planner
from ingest.query.reading.direct import FIELDS, File, arrow_reader
from ingest.query.reading.schemas import view_schema
from ingest.query.results.shapes import stream
from ingest.query.session import Database, Session
from ingest.query.sql_text import identifier

WINDOW_ROWS = 1 << 18
PASSED_ROWS = 1 << 16
_ORDER = ("unix_ns", "source_id", "seq")


class Run(NamedTuple):
    """Files whose rows all come after those of the runs before."""

    files: list[File]
    is_ordered: bool
    """Whether each file's rows are in order, and all come after those of the file before."""

    @property
    def rows(self) -> int:
        return sum(file["rows"] for file in self.files)

    def of(self, files: pa.Table) -> pa.Table:
        return files.take([segment["place"] for file in self.files for segment in file["segments"]])


def entries(files: pa.Table) -> list[File]:
    """Gather a table's segments by file. Each segment has its `place` in the table.

    One with hidden rows goes through a join, which keeps no order.
    """
    segments = files.select(FIELDS).to_pylist()
    hidden = files[HIDDEN].to_pylist() if HIDDEN in files.column_names else [()] * len(segments)
    by_path: dict[str, File] = {}
    for place, (segment, cuts) in enumerate(zip(segments, hidden, strict=True)):
        segment |= {"place": place, "in_order": segment["in_order"] and not cuts}
        file = by_path.get(segment["path"])
        if file is None:
            by_path[segment["path"]] = segment | {"segments": [segment]}
            continue
        file["segments"].append(segment)
        file["in_order"] = file["in_order"] and segment["in_order"] and file["last_ns"] < segment["first_ns"]
        file["rows"] += segment["rows"]
        for unit in ("day", "ns"):
            file[f"first_{unit}"] = min(file[f"first_{unit}"], segment[f"first_{unit}"])
            file[f"last_{unit}"] = max(file[f"last_{unit}"], segment[f"last_{unit}"])
    return list(by_path.values())


def runs(files: list[File]) -> list[Run]:
    clusters: list[list[File]] = []
    reached = 0
    for file in sorted(files, key=lambda file: file["first_ns"]):
        if not clusters or file["first_ns"] > reached:
            clusters.append([])
            reached = file["last_ns"]
        clusters[-1].append(file)
        reached = max(reached, file["last_ns"])
    found: list[Run] = []
    rows = 0
    for own in (Run(cluster, len(cluster) == 1 and cluster[0]["in_order"]) for cluster in clusters):
        last = found[-1] if found else None
        goes_on = (
            last and last.is_ordered and own.is_ordered and last.files[0]["table"] == own.files[0]["table"]
        )
        if last and (goes_on or rows + own.rows <= WINDOW_ROWS):  # a query for each small one would cost more
            last.files.extend(own.files)
            found[-1], rows = Run(last.files, bool(goes_on)), rows + own.rows
        else:
            found.append(own)
            rows = own.rows
    return found


def time_windows(first: Vector, last: Vector, rows: Vector) -> list[Scope]:
    """Cut time into stretches of about WINDOW_ROWS, taking each file's rows to be evenly spread.

    Where they are not, DuckDB sorts the larger stretch on disk.
    """
    first, last, rows = (own.astype(float) for own in (first, last, rows))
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


def in_time_order(planner: Planner, plan: ViewPlan) -> pa.RecordBatchReader:
    view, files, scope = plan.view, plan.segments, plan.scope
    planned = runs(entries(files))
    is_frugal = any(not run.is_ordered and run.rows > WINDOW_ROWS for run in planned)
    session = Session(planner, Database.FRUGAL if is_frugal else Database.SHARED, verify=True)
    schema = view_schema(session, view, plan.columns)
    listed = ", ".join(map(identifier, schema.names))

    def through_duckdb(run: Run) -> Iterator[pa.RecordBatch]:
        session.define_macros_of(view)
        if run.is_ordered:
            for part in _parts(run):
                select = session.select_of(plan.of_segments(part.of(files)))
                yield from session.batches_as_stored(f"SELECT {listed} FROM ({select})", PASSED_ROWS)
            return
        own = run.of(files)
        for window in time_windows(*(own[name].to_numpy() for name in ("first_ns", "last_ns", "rows"))):
            select = session.select_of(plan.of_segments(own).narrowed(window))
            yield from session.batches(
                session.relation(f"SELECT {listed} FROM ({select}) ORDER BY {', '.join(_ORDER)}")
            )

    def batches() -> Iterator[pa.RecordBatch]:
        for run in planned:
            names = schema.names if run.is_ordered else [*dict.fromkeys([*schema.names, *_ORDER])]
            direct = (
                arrow_reader(session, ViewPlan(view, files, scope, tuple(names)))
                if run.is_ordered or run.rows <= WINDOW_ROWS
                else None
            )
            if direct is None:
                yield from through_duckdb(run)
            elif run.is_ordered:
                each = direct.batches(run.files)
                yield from prefetch(each, 1) if run.rows > WINDOW_ROWS else each
            else:
                rows = pa.Table.from_batches(direct.batches(run.files), direct.schema)
                yield from (
                    rows.sort_by([(name, "ascending") for name in _ORDER]).select(schema.names).to_batches()
                )

    return stream(schema, batches())


def _parts(run: Run) -> Iterator[Run]:
    """A long run in pieces, so that its first rows do not wait until every file has been verified."""
    part, rows = list[File](), 0
    for file in run.files:
        part.append(file)
        if (rows := rows + file["rows"]) >= 64 * WINDOW_ROWS or file is run.files[-1]:
            yield Run(part, True)
            part, rows = [], 0
