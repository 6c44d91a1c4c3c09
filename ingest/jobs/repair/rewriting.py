"""Write the sources of an older format version again from their own rows, so that they gain what is new."""

import json
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from ingest.common.errors import TicklakeError
from ingest.common.tables import Chunk
from ingest.formats import FORMATS, TABLES
from ingest.formats.base import ReadRequest, Source
from ingest.formats.inputs import FileTree
from ingest.lake.catalog import Catalog
from ingest.lake.datafile import checksums, opened, verify
from ingest.lake.entries import NOT_COMMITTED, FileEntry, SourceEntry, totals
from ingest.lake.inspection import with_path_columns
from ingest.lake.log import FORMAT_VERSION, Change
from ingest.lake.reader import read_source
from ingest.lake.transaction import Transaction
from ingest.lake.writer import PartitionedWriter
from ingest.storage.location import Location

COMMIT_SECONDS = 5.0
Rewritten = tuple[SourceEntry, list[FileEntry], list[FileEntry]]


def outdated(catalog: Catalog) -> list[str]:
    """Leaving out those whose description is lost, which have nothing to gain."""
    files = catalog.snapshot.files
    ids = files.filter(files["format_version"].to_numpy() < FORMAT_VERSION)["source_id"].unique().to_pylist()
    return sorted(own for own, entry in catalog.snapshot.by_id(ids).items() if entry.header != "{}")


def rewrite(catalog: Catalog, transaction: Transaction) -> int:
    """Returns how many were rewritten. Each is committed whole, so this can be cut off and run again."""
    ids, count = outdated(catalog), 0
    entries, files = catalog.snapshot.by_id(ids), catalog.snapshot.files_by_source(ids)
    finished: list[Rewritten] = []
    committed = time.monotonic()
    for source_id in ids:
        try:
            finished.append(_rewritten(catalog, transaction.run, entries[source_id], files[source_id]))
        except TicklakeError as error:
            transaction.has_strays = True
            transaction.warnings.append(f"{entries[source_id].name} stays as it was written: {error}")
        if source_id == ids[-1] or time.monotonic() - committed >= COMMIT_SECONDS:
            written = [file for _, _, new in finished for file in new]
            count += len(transaction.commit(lambda: _change(catalog, finished), written).sources)
            finished.clear()
            committed = time.monotonic()
    return count


def _change(catalog: Catalog, finished: list[Rewritten]) -> Change:
    """Of those that no other writer has replaced or removed meanwhile."""
    ids, change = [entry.source_id for entry, _, _ in finished], Change()
    entries, files = catalog.snapshot.by_id(ids), catalog.snapshot.files_by_source(ids)
    for new, old_files, new_files in finished:
        if files[new.source_id] == old_files:
            now = entries[new.source_id]
            change.sources.append(replace(now, revision=new.revision, since=NOT_COMMITTED))
            change.files += new_files
    return change


def _rewritten(catalog: Catalog, run: str, entry: SourceEntry, files: list[FileEntry]) -> Rewritten:
    root = catalog.root
    verify(root, checksums(files))
    with PartitionedWriter(root, TABLES, entry.source_id, run, catalog.bar_period) as writer:
        writer.source, writer.may_scatter = replace(entry, status="partial", revision=0), True
        codec = FORMATS[entry.format]
        for chunk in _stored(root, files) if codec.revision == 1 else _read_again(root, entry, files):
            writer.add(chunk)
        entry = replace(entry, revision=entry.revision and codec.revision)
        writer.source = replace(
            entry, arrived_ns=entry.arrived_ns or entry.ingested_ns, ingested_ns=time.time_ns()
        )
        written = writer.finish()
    if totals(written, TABLES) != totals(files, TABLES):
        raise TicklakeError("its rows did not come out the same")
    return entry, files, written


def _stored(root: Location, files: list[FileEntry]) -> Iterator[Chunk]:
    for file in sorted(files, key=lambda file: (file.first_day, file.first_seq)):
        with opened(root, file.path) as parquet:
            for rows in parquet.iter_batches():
                table = TABLES[file.table]
                yield {
                    table.name: with_path_columns(
                        table, rows, file.instrument, file.timeframe, file.first_day
                    )
                }


def _read_again(root: Location, entry: SourceEntry, files: list[FileEntry]) -> Iterator[Chunk]:
    """Where the reader has been mended since, the rows become a native file and go through it once more."""
    codec, recorded = FORMATS[entry.format], [file for file in files if not TABLES[file.table].derived]
    assert codec.write
    with tempfile.TemporaryDirectory(prefix="ticklake-") as folder:
        codec.write(json.loads(entry.header), read_source(root, recorded), path := Path(folder, "source"))
        place = Location.of(path)
        source = Source(
            entry.format, FileTree(place).file(place.path, place.info() or {}), json.loads(entry.settings)
        )
        with place.open() as stream:
            yield from codec.read(source, stream, ReadRequest()).chunks
