"""The streams of `read` and `replay`. Each run is passed on if it is in order, and otherwise sorted."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ingest.common.arrays import is_valid, to_arrow, to_numpy
from ingest.common.scope import NOTHING
from ingest.common.threads import prefetch
from ingest.query.planning.plan import Order, QueryPlan, ViewPlan
from ingest.query.planning.planner import Planner
from ingest.query.reading import external_sort
from ingest.query.reading.arrow_reader import ArrowReader, can_read
from ingest.query.reading.runs import PlannedFile, Run, cut_into_runs, plan_of_files
from ingest.query.reading.schemas import view_schema
from ingest.query.reading.small_files import SMALL_REQUEST_ROWS
from ingest.query.results.shapes import stream
from ingest.query.session import Database, Session
from ingest.query.sql_text import identifier, literal

PASSED_ROWS = 1 << 16
"""The size of the batches in which DuckDB hands over rows that it has not sorted."""
_RECEIVED = "_received_ns"
_VIEW_PLACE = "_view_place"


def in_time_order(planner: Planner, plan: ViewPlan) -> pa.RecordBatchReader:
    """Stream one view by time. Ties go by `source_id` and `seq`."""
    plan = replace(plan, order=Order.TIME)
    reader = _RunReader(planner, [plan])
    schema = view_schema(reader.session, plan.view, plan.columns)
    # DuckDB takes a name in any letter case, and a name may be listed twice.
    names = [name.lower() for name in plan.columns or schema.names]

    def batches() -> Iterator[pa.RecordBatch]:
        for run in reader.runs:
            keys = [] if run.is_ordered else ["unix_ns", *_source_keys(run), *last_keys([plan.view])]
            columns = list(dict.fromkeys([*names, *keys]))
            rows = reader.read(plan, run.files, columns)
            if keys:
                rows = external_sort.sort_batches(rows, keys, reader.works_ahead)
            for batch in rows:
                if columns == names == schema.names:
                    yield batch
                else:
                    yield pa.RecordBatch.from_arrays(batch.select(names).columns, schema=schema)

    return stream(schema, batches())


def as_received(planner: Planner, plan: QueryPlan, columns: Sequence[str] | None) -> pa.RecordBatchReader:
    """Stream several views as one, by the time received. Ties go by `source_id`, `seq` and the view."""
    views = list(plan.asked)
    plans = [replace(plan.views[view], order=Order.RECEIVED) for view in views]
    reader = _RunReader(planner, plans)
    schema = _replay_schema(reader.session, views, columns)
    names = [name.lower() for name in dict.fromkeys(["view", *columns])] if columns else schema.names
    # Until the rows are in order, a number stands for the view.
    wanted = {name: kind for name, kind in zip(names, schema.types, strict=True) if name != "view"}
    wanted[_VIEW_PLACE] = _REPLAY_KEY_TYPES[_VIEW_PLACE]
    view_names = pa.array(views, pa.string())

    def batches() -> Iterator[pa.RecordBatch]:
        for run in reader.runs:
            keys = [] if run.is_ordered else [_RECEIVED, *_source_keys(run), _VIEW_PLACE, *last_keys(views)]
            rows = _rows_of_views(reader, plans, run, wanted | {key: _REPLAY_KEY_TYPES[key] for key in keys})
            if keys:
                rows = external_sort.sort_batches(rows, keys, reader.works_ahead)
            for batch in rows:
                view_column = view_names.take(batch.column(_VIEW_PLACE))
                arrays = [view_column if name == "view" else batch.column(name) for name in names]
                yield pa.RecordBatch.from_arrays(arrays, schema=schema)

    return stream(schema, batches())


def last_keys(views: Sequence[str]) -> list[str]:
    """Return what decides between rows of one view that have the same source and `seq`.

    In depth from an old QSH source, the removal of a level shares its record's `seq`, and must come first.
    """
    return ["size"] if "depth" in views else []


def _source_keys(run: Run) -> list[str]:
    return ["source_id", "seq"] if run.has_several_sources else ["seq"]


class _RunReader:
    """Cuts some plans into runs, and reads their files with the Arrow reader or else with DuckDB."""

    def __init__(self, planner: Planner, plans: Sequence[ViewPlan]) -> None:
        self.runs = cut_into_runs(plans, planner.tables)
        self.works_ahead = planner.lake.resources.threads != 1
        self._remembers = sum(run.rows for run in self.runs) <= SMALL_REQUEST_ROWS
        spills = any(not run.is_ordered and run.rows > external_sort.LOAD_ROWS for run in self.runs)
        self.session = Session(planner, Database.FRUGAL if spills else Database.SHARED, verify=True)

    def read(
        self, plan: ViewPlan, files: Sequence[PlannedFile], columns: list[str]
    ) -> Iterator[pa.RecordBatch]:
        """Return some columns of some of a plan's files. Those of an ordered run come in turn."""
        lake = self.session.lake
        if not can_read(lake.tables, files, columns):
            self.session.define_macros_of(plan.view)
            select = self.session.select_of(plan_of_files(plan, files))
            listed = ", ".join(map(identifier, columns))
            return self.session.batches_as_stored(f"SELECT {listed} FROM ({select})", PASSED_ROWS)
        schema = view_schema(self.session, plan.view, columns)
        reader = ArrowReader(lake, schema, plan.scope, verifies=True, remembers=self._remembers)
        is_long = sum(file.rows for file in files) > 2 * external_sort.LOAD_ROWS
        if is_long and self.works_ahead:
            return prefetch(reader.batches(files), 1)
        return reader.batches(files)


_REPLAY_KEY_TYPES = {
    _RECEIVED: pa.int64(),
    "source_id": pa.string(),
    "seq": pa.int64(),
    _VIEW_PLACE: pa.int8(),
    "size": pa.float64(),
}


def _replay_schema(session: Session, views: Sequence[str], columns: Sequence[str] | None) -> pa.Schema:
    """Ask DuckDB for the schema of the views' union. It also explains a column that none of them has."""
    parts = []
    for view in views:
        session.define_macros_of(view)
        no_rows = session.select_of(session.planner.plan_view(view, NOTHING))
        parts.append(f"SELECT {literal(view)} AS view, * FROM ({no_rows})")
    listed = ", ".join(map(identifier, dict.fromkeys(["view", *columns]))) if columns else "*"
    return session.table(f"SELECT {listed} FROM ({' UNION ALL BY NAME '.join(parts)})").schema


def _rows_of_views(
    reader: _RunReader, plans: Sequence[ViewPlan], run: Run, types: dict[str, pa.DataType]
) -> Iterator[pa.RecordBatch]:
    """Yield a run's rows, a view after another, all with the same columns."""
    # `seq` is in every view, so there is a column by which to count the rows.
    needed = {*types, "unix_ns", "ts_recv"} if _RECEIVED in types else {*types, "seq"}
    for place, plan in enumerate(plans):
        columns = [name for name in view_schema(reader.session, plan.view).names if name in needed]
        for batch in reader.read(plan, run.files_of(plan.view), columns):
            arrays = [_replay_column(batch, name, kind, place) for name, kind in types.items()]
            yield pa.RecordBatch.from_arrays(arrays, list(types))


def _replay_column(batch: pa.RecordBatch, name: str, kind: pa.DataType, place: int) -> pa.Array:
    """Return a column of a replay, or a key that sorts it, for a batch of one of its views."""
    if name == _VIEW_PLACE:
        return pa.repeat(pa.scalar(place, kind), len(batch))
    if name == _RECEIVED:
        return _received_ns(batch)
    if name not in batch.schema.names:
        return pa.nulls(len(batch), kind)
    return batch.column(name).cast(kind)


def _received_ns(batch: pa.RecordBatch) -> pa.Array:
    """Return `ts_recv` in nanoseconds, where a row that has none counts as received when it happened."""
    happened = batch.column("unix_ns")
    if "ts_recv" not in batch.schema.names or batch.column("ts_recv").null_count == len(batch):
        return happened
    received = batch.column("ts_recv")
    return to_arrow(np.where(is_valid(received), to_numpy(received) * 1000, to_numpy(happened)), pa.int64())
