"""The export job: decide between giving a source back and converting rows, and guard what is precious."""

import json
from collections.abc import Sequence
from dataclasses import replace

from ingest.common.scope import Scope
from ingest.formats import FORMATS
from ingest.jobs.export.as_it_was import as_it_was
from ingest.jobs.export.request import ExportReport, Request, WriteOptions
from ingest.lake.handle import LakeHandle
from ingest.lake.protection import refuse_precious_output
from ingest.sources.lookup import find_sources
from ingest.storage.location import PathLike


def export(lake: LakeHandle, request: Request, sources: Sequence[PathLike]) -> ExportReport:
    refuse_precious_output(lake, request.out)
    if sources:
        version = lake.version_to_read()
        found = find_sources(version.snapshot, sources)
        own = FORMATS[found[0].format]
        same_shape = request.target in (None, own) and not (request.is_folder and own.extensions)
        if len(found) == 1 and own.write and same_shape and _is_whole(request) and found[0].header != "{}":
            return as_it_was(version, found[0], request)
        if request.target is None and not own.extensions and {entry.format for entry in found} == {own.name}:
            request = replace(request, format=own.name)
        if request.target is own and _is_whole(request):
            prefixes = {entry.source_id: json.loads(entry.settings).get("prefix") for entry in found}
            request = replace(request, prefixes={name: prefix for name, prefix in prefixes.items() if prefix})
        request = replace(
            request, scope=replace(request.scope, sources=frozenset(e.source_id for e in found))
        )
    return write(lake, request)


def _is_whole(request: Request) -> bool:
    """Whether nothing is selected or changed."""
    unchanged = replace(request.options, compress=False, allow_loss=False) == WriteOptions()
    return (
        unchanged
        and request.scope == Scope()
        and not (request.view or request.timeframe or request.basis or request.query)
    )


def write(lake: LakeHandle, request: Request) -> ExportReport:
    # DuckDB is slow to import, and giving a source back does without it.
    from ingest.jobs.export.conversion import convert
    from ingest.query.session import Database, Session

    target = request.needed_target
    session = Session.on(lake, Database.FRUGAL, verify=True)
    with session.connection:
        return convert(session, request, target)
