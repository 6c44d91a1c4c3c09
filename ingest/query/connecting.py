"""Every view over one version of a lake, for queries that ticklake never sees.

They cannot be planned, so each view has all its files. DuckDB itself leaves some out by their folders.
"""

import weakref
from itertools import count

import pyarrow as pa

from ingest.common.scope import Scope
from ingest.lake.handle import LakeHandle
from ingest.query.bars.calls import with_sessions_for_any_call
from ingest.query.engine import errors
from ingest.query.engine.database import Connection, open_database
from ingest.query.engine.file_checks import FileChecks
from ingest.query.engine.lake_files import LakeFiles
from ingest.query.engine.source_ids import SourceLookup
from ingest.query.planning.plan import QueryPlan
from ingest.query.planning.plan_warnings import plan_warnings
from ingest.query.planning.planner import Planner
from ingest.query.views.access import LastingAccess, PlainClientAccess
from ingest.query.views.statements import ViewWriter

PRIVATE_SCHEMA = "memory._ticklake"
"""Where parts of the catalog are copied to. SHOW TABLES does not look there, and every cursor can."""
_COPY_NUMBERS = count()


def copy_privately(connection: Connection, rows: pa.Table) -> str:
    """Copy a table into a database that the user looks around in, and return the SELECT that reads it."""
    name = f"{PRIVATE_SCHEMA}.copy_{next(_COPY_NUMBERS)}"
    connection.register("_being_copied", rows)
    connection.execute(
        f"CREATE SCHEMA IF NOT EXISTS {PRIVATE_SCHEMA}; CREATE TABLE {name} AS FROM _being_copied"
    )
    connection.unregister("_being_copied")
    return f"SELECT * FROM {name}"


def connect(lake: LakeHandle, scope: Scope, calendar: str | None = None) -> tuple[Connection, list[str]]:
    """Return a connection that is the caller's to close, and the warnings about all that it can read."""
    planner = Planner(lake)
    plan = _plan_everything(planner, scope, calendar)
    files = LakeFiles(lake.root, skip_instance_cache=True)
    connection = open_database(lake, lake.resources, files)
    lookups: list[SourceLookup] = []
    # The views need them for as long as the database keeps `files`, and a cursor may outlive its connection.
    weakref.finalize(files, lookups.clear)

    def look_up_sources(segments: pa.Table) -> SourceLookup:
        lookups.append(SourceLookup(segments))
        return lookups[-1]

    verifies = FileChecks(lake, always=False).is_wanted([view.segments for view in plan.views.values()])
    access = LastingAccess(files, verifies, lambda rows: copy_privately(connection, rows), look_up_sources)
    writer = ViewWriter(planner, access)
    try:
        with files.listing_only_first_files():
            for name in plan.names_to_define():
                connection.execute(writer.definition(plan, name).create())
    except errors.ENGINE_ERRORS as error:
        raise errors.translate(error, lake.root, planner.public_names) from error
    return connection, plan_warnings(planner, [plan])


def script_for_a_client(lake: LakeHandle, scope: Scope, calendar: str | None = None) -> tuple[str, list[str]]:
    """Return SQL that sets up the views in any DuckDB client, and the warnings about all that they read."""
    planner = Planner(lake)
    plan = _plan_everything(planner, scope, calendar)
    writer = ViewWriter(planner, PlainClientAccess(FileChecks(lake, always=False)))
    return writer.script(plan), plan_warnings(planner, [plan])


def _plan_everything(planner: Planner, scope: Scope, calendar: str | None) -> QueryPlan:
    plan = planner.plan_whole(planner.public_names, scope)
    return with_sessions_for_any_call(planner, plan, [] if calendar is None else [calendar])
