"""Take the result of any SELECT, or a frame, for rows of a market view."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import chain

import pyarrow as pa

from ingest.common.errors import ExportError, QueryError
from ingest.formats import table
from ingest.formats.base import Format
from ingest.formats.table.query_result import ResultOrigin, Wanted, read_result
from ingest.formats.table.spill import SpillBuffer
from ingest.jobs.export.bare_files import with_typed_files
from ingest.jobs.export.request import Request
from ingest.jobs.export.resampling import bars_of_trades
from ingest.query.scripts import ScriptRunner
from ingest.query.session import Session
from ingest.query.sql_text import identifier, literal
from ingest.query.views.definitions import definitions
from ingest.query.views.scans import scope_filters


def select_from_query(
    session: Session, request: Request, target: Format
) -> tuple[dict[str, str], set[str], list[str]]:
    """Read the rows once, into a temporary table. Return a SELECT by its view, unused columns, and notes."""
    options = request.read_options
    if not options.timezone and not options.vendor:
        options = replace(options, timezone=request.options.timezone)
    symbols = request.scope.instruments or ()
    wanted = Wanted(
        views=list(target.exports.keeps),
        view=request.view,
        instrument=min(symbols) if len(symbols) == 1 else None,
        timeframe=request.timeframe,
    )
    batches: Iterable[pa.RecordBatch]
    notes: list[str] = []
    if request.query is None:
        origin = ResultOrigin(name="the data")
        batches = table.as_arrow(request.data)
    else:
        query, files = with_typed_files(session, request.query, options)
        options = replace(options, timezone=files.timezone or options.timezone or request.options.timezone)
        notes = _run_query(session, request, query)
        origin = ResultOrigin(
            name="the query",
            has_file_cells=files.count > 0,
            is_lake=session.planner.has_read_the_catalog,
            zone=files.parquet_zone or options.timezone,
            moved_days=files.moved_days,
        )
        batches = session.batches(session.relation("FROM _result"))

    # A connection runs one query at a time, so the rows wait here until the result has been read.
    with SpillBuffer() as rows:
        result = read_result(batches, origin, wanted, options, rows)
        session.run(["DROP TABLE IF EXISTS _result"])
        _create_selected(session, rows, result.view, request.basis or options.basis)
    view = result.view
    notes += result.notes
    if view == "bars" and (request.hours.closes or request.hours.calendar):
        raise ExportError("the query's bars are written as they are: give `closes` or `calendar` to ohlcv()")

    select = f"SELECT * FROM _selected WHERE {' AND '.join(_filters(request, view)) or 'true'}"
    unused_columns = result.unused_columns - definitions().market[view].keys()
    if view == "trades" and request.timeframe:
        view = "bars"
        select, bar_notes = bars_of_trades(session, request, select)
        notes += bar_notes
    return {view: select}, unused_columns, notes


def _run_query(session: Session, request: Request, query: str) -> list[str]:
    """Fill the table `_result`, and return the query's warnings."""
    runner = ScriptRunner(session, request.input_scope)
    relation = runner.run(query)
    if relation is None:
        raise QueryError("--query must be a SELECT")
    with session.translating_errors():
        relation.create("_result")
        runner.drop_views()
    return runner.take_warnings()


def _create_selected(session: Session, rows: SpillBuffer, view: str, default_basis: str | None) -> None:
    """Copy the rows to the table `_selected`, which has all of the view's columns."""
    batches = rows.batches()
    first_batch = next(batches)
    schema = first_batch.schema
    lent = session.lend(pa.RecordBatchReader.from_batches(schema, chain([first_batch], batches)))

    values = {"basis": literal(default_basis or "trade")} | {name: identifier(name) for name in schema.names}
    values |= {"ts": "_time(unix_ns)", "seq": "position", "source_id": "NULL"}
    if "seq" in schema.names:  # a query of the views, perhaps with no ORDER BY
        values["seq"] = "row_number() OVER (ORDER BY lent.source_id, lent.seq, position)"
    listed = ", ".join(
        f"({values.get(name, 'NULL')})::{sql_type} AS {identifier(name)}"
        for name, sql_type in definitions().market[view].items()
    )
    session.define_names(["_time"])
    session.run([f"CREATE TABLE _selected AS SELECT {listed} FROM ({lent}) AS lent"])


def _filters(request: Request, view: str) -> list[str]:
    """Return the conditions on `_selected` that the request's flags make."""
    filters = list(scope_filters(request.input_scope if view == "trades" else request.scope))
    if view == "bars":
        series = {"timeframe": request.timeframe, "basis": request.basis}
        filters += [f"{name} = {literal(value)}" for name, value in series.items() if value]
    if request.scope.instruments:
        filters.append(f"instrument IN ({', '.join(map(literal, request.scope.instruments))})")
    return filters
