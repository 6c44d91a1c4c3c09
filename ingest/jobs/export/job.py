"""The export job: decide between giving a source back and converting rows, and guard what is precious."""

import json
from collections.abc import Sequence
from dataclasses import replace

from ingest.common.scope import Scope
from ingest.formats import FORMATS, TABLES
from ingest.jobs.export.as_it_was import as_it_was
from ingest.jobs.export.request import ExportReport, Request, WriteOptions
from ingest.jobs.export.row_zones import zone_of_source
from ingest.jobs.export.zone_notes import notes_on_a_copy
from ingest.lake.catalog.entries import NO_HEADER, SourceEntry
from ingest.lake.files.source_reader import read_source
from ingest.lake.handle import LakeHandle, LakeVersion
from ingest.lake.protection import refuse_precious_output
from ingest.sources.lookup import find_sources
from ingest.storage.location import PathLike


def export(lake: LakeHandle, request: Request, sources: Sequence[PathLike]) -> ExportReport:
    """Write what a request selects, of the named sources or else of the whole lake."""
    refuse_precious_output(lake, request.out)
    if not sources:
        return write(lake, request)
    version = lake.version_to_read()
    entries = find_sources(version.snapshot, sources)
    if len(entries) == 1 and _can_be_given_back(entries[0], request):
        return _give_back(version, entries[0], request)
    return write(lake, _narrowed_to(entries, request))


def _can_be_given_back(source: SourceEntry, request: Request) -> bool:
    source_format = FORMATS[source.format]
    if not source_format.write or source.header == NO_HEADER:
        return False
    makes_a_folder_of_a_file = request.is_folder and source_format.extensions
    return request.target in (None, source_format) and not makes_a_folder_of_a_file and _is_whole(request)


def _give_back(version: LakeVersion, source: SourceEntry, request: Request) -> ExportReport:
    """Write a source as it was, with a note if the copy has to be ingested with the source's zone."""
    report = as_it_was(version, source, request)
    stored = version.snapshot.segments_of_sources([source.source_id])[source.source_id]
    recorded = [segment for segment in stored if not TABLES[segment.partition.table].derived]
    chunks = read_source(version.root, recorded)  # which reads nothing until it is asked
    zone_notes = notes_on_a_copy(FORMATS[source.format], zone_of_source(source), chunks)
    return replace(report, notes=[*report.notes, *zone_notes])


def _narrowed_to(sources: list[SourceEntry], request: Request) -> Request:
    """Return the request for these sources alone. Whole ones in their own format lose their --prefix."""
    first_format = FORMATS[sources[0].format]
    have_one_format = all(source.format == first_format.name for source in sources)
    if request.target is None and have_one_format and not first_format.extensions:
        request = replace(request, format=first_format.name)
    if request.target is first_format and _is_whole(request):
        prefixes = {source.source_id: json.loads(source.settings).get("prefix") for source in sources}
        request = replace(request, prefixes={name: prefix for name, prefix in prefixes.items() if prefix})
    source_ids = frozenset(source.source_id for source in sources)
    return replace(request, scope=replace(request.scope, sources=source_ids))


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
