"""What a lake holds, from its catalog alone."""

import pyarrow as pa
import pyarrow.compute as pc

from ingest.common.scope import Scope
from ingest.formats import TABLES
from ingest.lake.series import feeding, public_views
from ingest.query.session import Relation, Session


def holdings(session: Session, scope: Scope) -> Relation:
    """A row for each instrument, view and timeframe. Span and bytes are those of the files behind it."""
    parts = []
    for view in public_views(TABLES):
        files = feeding(session.views.catalog.snapshot.files, TABLES, view, scope)
        files = files.append_column("view_rows", pc.map_lookup(files["views"], view, "first"))
        parts.append(files.append_column("view", pa.repeat(view, files.num_rows)))
    session.run([f"CREATE OR REPLACE VIEW catalog_files_by_view AS {session.lend(pa.concat_tables(parts))}"])
    session.define({"_holdings": scope})
    return session.select("FROM _holdings()")
