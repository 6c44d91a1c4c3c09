"""Read a table from its first byte to chunks of a stored table. This is the place to start reading."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ingest.common import timeframes
from ingest.common.arrays import LABEL, arange, is_valid, label_array, to_numpy
from ingest.common.tables import Chunk
from ingest.common.text import printable
from ingest.common.wording import some_of
from ingest.formats.base import DecodedSource, Source
from ingest.formats.options import ReadOptions
from ingest.formats.table.input.opening import open_table
from ingest.formats.table.input.raw_table import RawTable
from ingest.formats.table.mapping.bid_ask_bars import split_bid_ask_bars
from ingest.formats.table.mapping.order import in_true_order
from ingest.formats.table.mapping.path_date import with_path_date
from ingest.formats.table.mapping.plan import MAX_COLUMNS_LISTED, ReadPlan, make_plan
from ingest.formats.table.mapping.rows import TICK_COUNT, WRITTEN_DAY, RowBuilder, fill_forward
from ingest.formats.table.mapping.snapshots import IS_SNAPSHOT, SnapshotRemovals
from ingest.formats.table.mapping.timeframe import BarSpacing
from ingest.formats.table.name_pattern import suggestion_note
from ingest.formats.table.options import options_of
from ingest.formats.table.tables import REMOVALS_TABLE, TABLES
from ingest.formats.table.vendors.advice import advising
from ingest.formats.table.vendors.applying import apply_layout

_LAKE_COLUMNS = ("seq", "source_id", "format")
"""What a table from `ticklake sql` has and a lake makes anew, so that leaving them out needs no note."""

ViewRows = dict[str, Any]
"""Some rows, as a column or a constant for each of the view's columns that the table has."""


def read(source: Source, stream: BinaryIO) -> DecodedSource:
    """Start to read a source. Nothing happens until its chunks are asked for."""
    decoded = DecodedSource({})
    decoded.chunks = _read_chunks(source, stream, decoded)
    return decoded


def _read_chunks(source: Source, stream: BinaryIO, decoded: DecodedSource) -> Iterator[Chunk]:
    if "vendor" in source.settings:
        source = apply_layout(source, decoded)
    path_fields = source.settings.get("path_fields", {})
    options = _with_path_fields(options_of(source), path_fields)
    default_symbol = path_fields.get("instrument", source.settings["name"])
    row_count = 0
    with open_table(source, stream, decoded) as table, advising(source, table, decoded):
        table = with_path_date(split_bid_ask_bars(table), path_fields.get("date"))
        first_block = next(table.blocks, None)
        if first_block is not None:
            plan = make_plan(table, first_block, options.view)
            decoded.header["view"] = plan.view
            builder = RowBuilder(table, plan, options, decoded, default_symbol)
            batches = builder.batches(chain([first_block], table.blocks))
            removals = SnapshotRemovals()
            for rows in finish_rows(batches, table, plan, options, decoded):
                chunk = _to_chunk(rows, plan.view, first_seq=row_count)
                if IS_SNAPSHOT in rows:
                    removed = removals.of_batch(chunk[TABLES["depth"].name], rows[IS_SNAPSHOT])
                    if len(removed):
                        chunk[REMOVALS_TABLE.name] = removed
                yield chunk
                row_count += len(rows["ts"])
            if "instrument" not in path_fields:
                _suggest_name_pattern(default_symbol, plan, options, decoded)
    if not row_count:
        decoded.warnings.append("the table has no rows")


def _with_path_fields(options: ReadOptions, path_fields: dict[str, str]) -> ReadOptions:
    """Return the options with the timeframe and basis of the file's path, where they state none."""
    return replace(
        options,
        timeframe=options.timeframe or path_fields.get("timeframe"),
        basis=options.basis or path_fields.get("basis"),
    )


def _suggest_name_pattern(
    file_name: str, plan: ReadPlan, options: ReadOptions, decoded: DecodedSource
) -> None:
    """Add a note if the file's name became the symbol, and plainly is none."""
    if "instrument" in plan.columns or plan.instrument or options.instrument:
        return
    note = suggestion_note(file_name)
    if note:
        decoded.notes.append(note)


def _to_chunk(rows: ViewRows, view: str, first_seq: int) -> Chunk:
    """Number the rows, and fill the stored table's other columns with nulls."""
    stored_table = TABLES[view]
    count = len(rows["ts"])
    nulls = dict.fromkeys(stored_table.names) | {"side": pa.nulls(count, LABEL)}
    columns = nulls | rows | {"seq": arange(first_seq, count)}
    return {stored_table.name: stored_table.batch(**columns)}


def finish_rows(
    batches: Iterable[pa.RecordBatch],
    table: RawTable,
    plan: ReadPlan,
    options: ReadOptions,
    decoded: DecodedSource,
) -> Iterator[ViewRows]:
    """Yield a RowBuilder's rows oldest first, with what only the whole table can show."""
    if plan.view == "bars":
        return _finish_bars(batches, table, plan, options, decoded)
    return _finish_ticks(batches, table, plan, decoded)


def _finish_ticks(
    batches: Iterable[pa.RecordBatch], table: RawTable, plan: ReadPlan, decoded: DecodedSource
) -> Iterator[ViewRows]:
    """Yield trades, quotes, depth or orders oldest first."""
    batches = in_true_order(batches, decoded)
    if plan.view == "quotes" and plan.vendor.blank_is_unchanged and "instrument" not in plan.columns:
        batches = fill_forward(batches, ("bid_price", "ask_price"))
    for batch in batches:
        yield columns_by_name(batch)
    decoded.notes[:0] = _column_notes(table, plan, takes_tick_count=False)


def _finish_bars(
    batches: Iterable[pa.RecordBatch],
    table: RawTable,
    plan: ReadPlan,
    options: ReadOptions,
    decoded: DecodedSource,
) -> Iterator[ViewRows]:
    """Yield bars oldest first. None comes out before all have gone in, to show their timeframe and volume."""
    spacing = BarSpacing(table, options.timeframe and timeframes.normalise(options.timeframe))
    nonzero_volumes: set[str] = set()
    if options.basis and "basis" in plan.columns:
        decoded.warnings.append(f"the basis {options.basis} was not used, since the table has its own")

    def observed_batches() -> Iterator[pa.RecordBatch]:
        for batch in batches:
            if plan.tick_count_column is not None:
                nonzero_volumes.update(name for name in ("volume", TICK_COUNT) if _has_nonzero(batch[name]))
            spacing.observe(batch)
            yield batch

    ordered_batches = in_true_order(observed_batches(), decoded, hold_all=True)
    first_batch = next(ordered_batches, None)  # this reads the whole file
    takes_tick_count = nonzero_volumes == {TICK_COUNT}
    if first_batch is not None:
        default_timeframe = spacing.decide(decoded)
        for batch in chain([first_batch], ordered_batches):
            bars = (
                {"basis": options.basis or "trade"}
                | columns_by_name(batch)
                | _timeframe_and_date(batch, default_timeframe)
            )
            if takes_tick_count:
                bars["volume"] = batch[TICK_COUNT]
            yield bars
    decoded.notes[:0] = _column_notes(table, plan, takes_tick_count)


def _has_nonzero(numbers: pa.Array) -> bool:
    return bool(pc.max(pc.abs(numbers)).as_py())


def columns_by_name(batch: pa.RecordBatch) -> ViewRows:
    return dict(zip(batch.schema.names, batch.columns, strict=True))


def _timeframe_and_date(bars: pa.RecordBatch, default_timeframe: str | None) -> ViewRows:
    """Return each bar's timeframe, and its date, which for a daily or longer bar is the one written."""
    labels = [default_timeframe]
    codes = np.zeros(len(bars), np.int32)
    if "timeframe" in bars.schema.names and bars["timeframe"].null_count < len(bars):
        stated = bars["timeframe"]
        labels = stated.dictionary.to_pylist()
        codes = to_numpy(stated.indices)
        if stated.null_count:
            if default_timeframe not in labels:
                labels.append(default_timeframe)
            codes = np.where(is_valid(stated), codes, labels.index(default_timeframe))
    is_daily_or_longer = np.array(
        [(timeframes.seconds(label or "") or 0) >= timeframes.DAY for label in labels]
    )
    dates = np.where(is_daily_or_longer.take(codes), to_numpy(bars[WRITTEN_DAY]), to_numpy(bars["date"]))
    return {"timeframe": label_array(labels, codes), "date": dates}


def _column_notes(table: RawTable, plan: ReadPlan, takes_tick_count: bool) -> list[str]:
    """Return the notes on the columns that were left out, and on a count of ticks taken for the volume."""
    names = table.column_names
    tick_count_column = plan.tick_count_column if takes_tick_count else None
    left_out = [
        printable(names[column])
        for column in plan.unused_columns
        if names[column] not in _LAKE_COLUMNS and column != tick_count_column
    ]
    notes = []
    if left_out:
        listed = some_of(left_out, MAX_COLUMNS_LISTED)
        notes.append(f"left out the columns that `{plan.view}` does not have: {listed}")
    if tick_count_column is not None:
        notes.append(tick_count_note(names[tick_count_column], names[plan.columns["volume"]]))
    return notes


def tick_count_note(tick_count_name: str, volume_name: str) -> str:
    return (
        f"the volume is {printable(tick_count_name)}, a count of ticks, "
        f"since {printable(volume_name)} is 0 throughout"
    )
