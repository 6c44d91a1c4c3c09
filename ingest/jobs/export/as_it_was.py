"""Give one source back in its own format, from its stored tables."""

import json
from contextlib import closing

from ingest.common.threads import prefetch
from ingest.formats import FORMATS, TABLES
from ingest.jobs.export.request import ExportReport, Request
from ingest.lake.catalog.entries import SourceEntry
from ingest.lake.files.source_reader import read_source
from ingest.lake.handle import LakeVersion
from ingest.storage.atomic_output import atomic_output


def as_it_was(version: LakeVersion, source: SourceEntry, request: Request) -> ExportReport:
    """Write a source from its stored rows and its header. No query engine is needed for that."""
    codec = FORMATS[source.format]
    assert codec.write
    stored = version.snapshot.segments_of_sources([source.source_id])[source.source_id]
    segments = [segment for segment in stored if not TABLES[segment.partition.table].derived]
    header = json.loads(source.header) | {"compress": request.compress}
    folder_files = None if codec.extensions else codec.exports.folder_files
    with (
        atomic_output(request.out, force=request.force, folder_files=folder_files) as path,
        closing(prefetch(read_source(version.root, segments))) as chunks,
    ):
        codec.write(header, chunks, path)
    notes = (
        ["the source is partial, so this holds only the records that the lake has"]
        if source.is_partial
        else []
    )
    return ExportReport(str(request.out), source.format, source.rows, [*notes, *version.warnings])
