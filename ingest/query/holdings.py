"""What a lake holds, for `ticklake ls`. It comes from the catalog, unless some rows are hidden."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from ingest.common.scope import Scope
from ingest.lake.overlaps.visibility import HIDDEN, public_views
from ingest.query.planning.plan import ViewPlan
from ingest.query.session import Relation, Session
from ingest.query.sql_text import nullable


def holdings(session: Session, scope: Scope, pattern: str | None = None) -> Relation:
    """Return a row for each instrument, view and timeframe, with the span and bytes of its files."""
    parts = []
    for view in public_views(session.planner.tables):
        segments = session.planner.segments(view, scope)
        counts = pc.map_lookup(segments["views"], view, "first")
        if HIDDEN in segments.column_names:
            counts = _count_shown_rows(session, view, segments, counts)
            segments = segments.drop_columns(HIDDEN)
        segments = segments.append_column("view_rows", counts)
        parts.append(segments.append_column("view", pa.repeat(view, segments.num_rows)))
    session.run([f"CREATE OR REPLACE VIEW catalog_files_by_view AS {session.lend(pa.concat_tables(parts))}"])
    session.define_names(["instruments", "_holdings"], scope)
    return session.relation(f"FROM _holdings({nullable(pattern and _as_like_pattern(pattern))})")


def _as_like_pattern(pattern: str) -> str:
    """With * or ?, a pattern is a whole name. Without, it is any part of one."""
    escaped = re.sub(r"[%_\\]", r"\\\g<0>", pattern)
    if "*" in pattern or "?" in pattern:
        return escaped.replace("*", "%").replace("?", "_")
    return f"%{escaped}%"


def _count_shown_rows(session: Session, view: str, segments: pa.Table, counts: pa.ChunkedArray) -> pa.Array:
    """Correct the row counts of the segments with hidden rows, which the catalog cannot know."""
    is_partly_hidden = pc.greater(pc.list_value_length(segments[HIDDEN]), 0)
    keys = ["source_id", "instrument", "timeframe"] if view == "bars" else ["source_id", "instrument"]
    session.define_macros_of(view)
    select = session.select_of(ViewPlan(view, segments.filter(is_partly_hidden)))
    counted = session.rows(f"SELECT {', '.join(keys)}, count(*) FROM ({select}) GROUP BY ALL")
    shown_by_series = {tuple(series): count for *series, count in counted}

    # A series' whole count goes to its first such segment, since only the sums are shown.
    corrected = []
    all_series = zip(*segments.select(keys).to_pydict().values(), strict=True)
    for is_cut, count, series in zip(
        is_partly_hidden.to_pylist(), counts.to_pylist(), all_series, strict=True
    ):
        corrected.append(shown_by_series.pop(series, 0) if is_cut else count)
    return pa.array(corrected, pa.int64())
