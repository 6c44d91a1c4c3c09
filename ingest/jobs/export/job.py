"""The export job: decide between giving a source back and converting rows, and guard what is precious."""

from collections.abc import Sequence
from dataclasses import replace

from ingest.common.errors import UsageError
from ingest.common.scope import Scope
from ingest.common.storage import Location, PathLike
from ingest.formats import FORMATS, TABLES
from ingest.jobs.export.request import ExportReport, Request, WriteOptions
from ingest.jobs.export.restore import restore
from ingest.jobs.lookup import find_sources
from ingest.lake.catalog import Catalog
from ingest.lake.protection import protect


def export(root: Location, request: Request, sources: Sequence[PathLike]) -> ExportReport:
    protect(root, TABLES, request.out)
    if sources:
        catalog = Catalog(root)
        catalog.require()
        found = find_sources(catalog.snapshot, sources)
        own = FORMATS[found[0].format]
        same_shape = request.target in (None, own) and not (request.is_folder and own.extensions)
        if len(found) == 1 and same_shape and _is_whole(request):
            return restore(catalog, found[0], request)
        if request.target is None and not own.extensions and {entry.format for entry in found} == {own.name}:
            request = replace(request, format=own.name)
        request = replace(
            request, scope=replace(request.scope, sources=frozenset(e.source_id for e in found))
        )
    return write(root, request)


def _is_whole(request: Request) -> bool:
    """Whether nothing is selected or changed."""
    unchanged = replace(request.options, compress=False, allow_loss=False) == WriteOptions()
    return (
        unchanged
        and request.scope == Scope()
        and not (request.view or request.timeframe or request.basis or request.query)
    )


def write(root: Location, request: Request) -> ExportReport:
    # DuckDB is slow to import, and giving a source back does without it.
    from ingest.jobs.export.conversion import convert
    from ingest.query.session import Session

    if request.target is None:
        raise UsageError(
            f"the name {request.out.name!r} does not say which format: pass --format {'|'.join(FORMATS)}"
        )
    session = Session(root, TABLES, frugal=True)
    with session.connection:
        return convert(session, request, request.target)
