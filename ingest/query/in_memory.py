"""A market view over rows that come straight from a reader, with no lake."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from ingest.common.scope import EVERYTHING
from ingest.common.tables import UTC_NS, StoredTable
from ingest.lake.catalog.entry_tables import is_in, segments_from_table, segments_to_table
from ingest.lake.files.measuring import measure_chunks
from ingest.lake.handle import LakeHandle
from ingest.lake.overlaps.visibility import HIDDEN, Visibility
from ingest.query.results.result import Result, result_of
from ingest.query.session import Session
from ingest.query.views.scans import Headers, scan_stream
from ingest.query.views.statements import market_view


def view_of_batches(
    lake: LakeHandle,
    view: str,
    batches_by_table: Mapping[str, list[pa.RecordBatch]],
    headers: Headers,
    limit: int | None,
) -> Result:
    """Return a view's rows, source by source in the order of `headers`. Each batch has a `source_id`."""
    session = Session.on(lake)
    scans = {}
    for table, rows in _shown_rows(lake.tables, view, batches_by_table).items():
        scans[table] = scan_stream(lake.tables[table], f"({session.lend(rows)})", headers)
    session.define_macros_of(view)
    ranks = pa.table({"source_id": pa.array(list(headers), pa.string()), "rank": np.arange(len(headers))})
    select = (
        f"SELECT v.* FROM ({market_view(view, scans)}) AS v JOIN ({session.lend(ranks)}) USING (source_id) "
        "ORDER BY rank, seq"
    )
    return result_of(session, session.relation(select if limit is None else f"{select} LIMIT {int(limit)}"))


def _shown_rows(
    tables: Mapping[str, StoredTable], view: str, batches_by_table: Mapping[str, list[pa.RecordBatch]]
) -> dict[str, pa.Table]:
    """Return each table's rows, but for those of an order log that a lake would hide behind recorded ones."""
    all_rows = {table: pa.Table.from_batches(batches) for table, batches in batches_by_table.items()}
    if len(all_rows) < 2 or not any(view in tables[table].fallback_views for table in all_rows):
        return all_rows
    chunks_by_source = defaultdict(list)
    for table, batches in batches_by_table.items():
        for batch in batches:
            chunks_by_source[batch["source_id"][0].as_py()].append({table: batch})
    segments = []
    for source_id, chunks in chunks_by_source.items():
        segments += measure_chunks(tables, chunks, source_id)
    shown = Visibility(tables).plan_segments(segments_to_table(segments), view, EVERYTHING)
    hidden = shown[HIDDEN].to_pylist() if HIDDEN in shown.column_names else [[]] * shown.num_rows

    parts = defaultdict(list)
    for segment, hidden_ranges in zip(segments_from_table(shown), hidden, strict=True):
        rows = all_rows[segment.partition.table]
        is_shown = is_in(rows["source_id"], [segment.source_id])
        is_shown = is_shown & is_in(rows["instrument"], [segment.partition.instrument])
        is_shown &= rows["date"].cast(pa.int32()).to_numpy() == segment.first_day
        times = rows["ts"].cast(UTC_NS).cast(pa.int64()).to_numpy()
        for hidden_range in hidden_ranges:
            is_shown &= (times < hidden_range["first_ns"]) | (times > hidden_range["last_ns"])
        parts[segment.partition.table].append(rows.filter(is_shown))
    return {table: pa.concat_tables(rows) for table, rows in parts.items()}
