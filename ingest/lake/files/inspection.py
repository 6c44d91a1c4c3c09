"""Work out what a data file holds from the file alone, for a catalog that does not list it."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ingest.common.tables import StoredTable
from ingest.lake import paths
from ingest.lake.catalog import legacy
from ingest.lake.catalog.entries import FORMAT_VERSION, FileEntry, Partition, Segment, SourceEntry
from ingest.lake.errors import DamagedFileError, DataFileError
from ingest.lake.files.file_reader import RowRangeReader, open_unverified
from ingest.lake.files.footer import FooterMetadata, footer_bytes
from ingest.lake.files.measuring import SegmentMeasurer
from ingest.lake.files.partitioning import file_schema
from ingest.lake.files.verification import checksum_of, locate, map_files
from ingest.storage.location import Location


@dataclass
class InspectedFile:
    found_at: str
    """Where it is now, which may be in the history folder."""
    segments: list[Segment]
    written_ns: int
    """It is 0 where that cannot be told."""
    is_decided: bool
    sources: list[SourceEntry]
    """The sources that it describes."""
    legacy_footer: bytes = b""

    @property
    def entry(self) -> FileEntry:
        return self.segments[0].stored_in


class StrayCopyError(DamagedFileError):
    """A sound file that belongs in another folder."""


def inspect_files(
    root: Location, tables: Mapping[str, StoredTable], file_paths: Sequence[str]
) -> tuple[list[InspectedFile], dict[str, DataFileError]]:
    """Return the files that can be read, and why each of the others cannot."""

    def inspect(path: str) -> InspectedFile | DataFileError:
        try:
            return _inspect(root, tables[paths.live_path(path).partition("/")[0]], path)
        except DataFileError as error:
            return error

    outcomes = dict(zip(file_paths, map_files(root, inspect, file_paths), strict=True))
    files = [outcome for outcome in outcomes.values() if isinstance(outcome, InspectedFile)]
    _describe_legacy_sources(files)
    return files, {path: outcome for path, outcome in outcomes.items() if isinstance(outcome, DataFileError)}


def sources_named_in(root: Location, file_paths: Sequence[str]) -> set[str]:
    """Return the ids of the sources with rows in some files, and their URIs where the footers have them."""

    def names_in(path: str) -> list[str]:
        names = [paths.data_file_name(path).source]
        with suppress(DataFileError), open_unverified(root, locate(root, path)) as parquet:
            footer = FooterMetadata.decode(footer_bytes(parquet))
            if footer is not None:
                names += [source_id for source_id, _ in footer.segments]
                names += [source.uri for source in footer.sources]
        return names

    return {name for names in map_files(root, names_in, file_paths) for name in names}


def _inspect(root: Location, table: StoredTable, found_at: str) -> InspectedFile:
    """Every page is read, so that rot is not given a checksum of its own."""
    location = root / found_at
    path = paths.live_path(found_at)
    name = paths.data_file_name(path)
    with open_unverified(root, found_at) as parquet:
        raw_footer = footer_bytes(parquet)
        footer = FooterMetadata.decode(raw_footer)
        format_version = FORMAT_VERSION if footer else legacy.format_version_of(parquet.metadata.metadata)
        _check_against_statistics(parquet, table, location)
        partition, first_day = _partition_of(path, table, footer, raw_footer, location)

        rows = parquet.metadata.num_rows
        layout = footer.segments if footer and footer.segments else [(name.source, rows)]
        if not rows or layout[0][0] == paths.MERGED or sum(count for _, count in layout) != rows:
            raise DamagedFileError(location, "its footer does not say whose rows it has")
        segments = list(_measure_segments(parquet, table, partition, first_day, layout))

    entry = FileEntry(path, (location.info() or {})["size"], checksum_of(location), rows, format_version)
    sources = footer.sources if footer else []
    if name.source != paths.MERGED:  # The file may have been renamed for another id since it was written.
        sources = [source.replace(source_id=name.source) for source in sources]
    described = {source.source_id for source in sources}
    segments = [
        replace(segment, file=entry, describes_source=not footer or segment.source_id in described)
        for segment in segments
    ]
    if footer is None:
        return InspectedFile(found_at, segments, 0, False, [], raw_footer)
    return InspectedFile(found_at, segments, footer.written_ns, footer.is_decided, sources)


def _partition_of(
    path: str, table: StoredTable, footer: FooterMetadata | None, raw_footer: bytes, location: Location
) -> tuple[Partition, int]:
    """Return the partition that a file's folders spell, with no basis yet, and the day of a tick table's."""
    folder = paths.folder_of(path)
    values = dict(part.split("=", 1) for part in folder.split("/")[1:])
    instrument = footer.instrument if footer else legacy.instrument_in_footer(raw_footer)
    if instrument is None and values["instrument"] != paths.NO_INSTRUMENT:
        instrument = unquote(values["instrument"])
    elif paths.folder_value(instrument) != values["instrument"] or (footer and footer.folder != folder):
        raise StrayCopyError(location, "it belongs in another folder")
    if table.is_bars:
        return Partition(folder, table.name, instrument, unquote(values["timeframe"]), None), 0
    return Partition(folder, table.name, instrument, None, None), int(
        np.datetime64(values["date"]).view(np.int64)
    )


def _measure_segments(
    parquet: pq.ParquetFile,
    table: StoredTable,
    partition: Partition,
    first_day: int,
    layout: Sequence[tuple[str, int]],
) -> Iterator[Segment]:
    reader = RowRangeReader(parquet)
    if table.is_bars:
        basis = reader.read_some(0, 1)["basis"][0].as_py() if "basis" in table.names else None
        partition = partition._replace(basis=basis or "trade")
    first_row = 0
    for source_id, rows in layout:
        measurer = SegmentMeasurer(table, partition, source_id, first_day)
        for batch in reader.read(first_row, first_row + rows):
            measurer.add(batch.cast(_with_labels(table)))
        yield replace(measurer.segment(), first_row=first_row)
        first_row += rows


def _with_labels(table: StoredTable) -> pa.Schema:
    """Return a file's columns with the types that readers give, which is what a table's views count on."""
    return pa.schema(table.schema.field(name) for name in file_schema(table).names)


def _check_against_statistics(parquet: pq.ParquetFile, table: StoredTable, location: Location) -> None:
    """The footer has no checksum, yet queries believe its types and skip rows by its statistics."""
    if not parquet.schema_arrow.equals(file_schema(table)):
        raise DamagedFileError(location, "its footer has the wrong columns")
    rows_read = 0
    for group in range(parquet.num_row_groups):
        rows = parquet.read_row_group(group, use_threads=False)
        rows_read += rows.num_rows
        for number, column in enumerate(rows.columns):
            if not _agrees(parquet.metadata.row_group(group).column(number), column):
                raise DamagedFileError(location, f"its footer misstates {rows.schema[number].name}")
    if rows_read != parquet.metadata.num_rows:
        raise DamagedFileError(location, "it does not have the rows that its footer counts")


def _agrees(metadata: pq.ColumnChunkMetaData, column: pa.ChunkedArray) -> bool:
    import pyarrow.compute as pc

    statistics = metadata.statistics
    if metadata.num_values != len(column):
        return False
    if statistics and statistics.has_null_count and statistics.null_count != column.null_count:
        return False
    if not statistics or not statistics.has_min_max:
        return True
    lowest, highest = pc.min_max(column).values()
    if pa.types.is_temporal(column.type):
        return bool((statistics.min_raw, statistics.max_raw) == (lowest.value, highest.value))
    return bool((statistics.min, statistics.max) == (lowest.as_py(), highest.as_py()))


def _describe_legacy_sources(files: list[InspectedFile]) -> None:
    """Give the files of older format versions their source and time, which only all of one attempt's tell."""
    attempts = defaultdict(list)
    for file in files:
        if file.entry.format_version < FORMAT_VERSION:
            attempts[paths.data_file_name(file.entry.path).prefix].append(file)
    for attempt in attempts.values():
        footers = [file.legacy_footer for file in attempt]
        stored_rows = sum(file.entry.rows for file in attempt)
        source = legacy.source_in_footers(attempt[0].segments[0].source_id, footers, stored_rows)
        if source is not None:
            for file in attempt:
                file.sources = [source]
                file.written_ns = source.ingested_ns
