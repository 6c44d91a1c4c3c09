"""What a lake holds, from its catalog alone."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from ingest.common.scope import Scope
from ingest.lake.overlaps.visibility import HIDDEN, public_views
from ingest.query.definitions import nullable
from ingest.query.session import Relation, Session


def holdings(session: Session, scope: Scope, pattern: str | None = None) -> Relation:
    """A row for each instrument, view and timeframe. Span and bytes are those of the files behind it."""
    parts = []
    for view in public_views(session.views.tables):
        files = session.views.files(view, scope)
        counts = pc.map_lookup(files["views"], view, "first")
        if HIDDEN in files.column_names:
            counts, files = _shown(session, view, files, counts), files.drop_columns(HIDDEN)
        files = files.append_column("view_rows", counts)
        parts.append(files.append_column("view", pa.repeat(view, files.num_rows)))
    session.run([f"CREATE OR REPLACE VIEW catalog_files_by_view AS {session.lend(pa.concat_tables(parts))}"])
    session.define({"instruments": scope, "_holdings": scope})
    like = re.sub(r"[%_\\]", r"\\\g<0>", pattern or "")
    like = like.replace("*", "%").replace("?", "_") if set(like) & set("*?") else f"%{like}%"
    return session.select(f"FROM _holdings({nullable(pattern and like)})")


def _shown(session: Session, view: str, files: pa.Table, counts: pa.ChunkedArray) -> pa.Array:
    """The catalog cannot say how many of a file's rows are hidden, so those of such files are counted."""
    is_cut = pc.greater(pc.list_value_length(files[HIDDEN]), 0)
    keys = ["source_id", "instrument", *["timeframe"] * (view == "bars")]
    session.define_helpers(view)
    select = session.views.select_from(view, files.filter(is_cut), Scope())
    left = {
        tuple(key): rows
        for *key, rows in session.rows(f"SELECT {', '.join(keys)}, count(*) FROM ({select}) GROUP BY ALL")
    }
    each = zip(is_cut.to_pylist(), counts.to_pylist(), *files.select(keys).to_pydict().values(), strict=True)
    return pa.array([left.pop(tuple(key), 0) if cut else rows for cut, rows, *key in each], pa.int64())
