"""Work out a data file's catalog entry from the file alone."""

from collections.abc import Iterator
from contextlib import suppress
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ingest.common.arrays import label_array
from ingest.common.errors import LakeError
from ingest.common.tables import StoredTable
from ingest.lake import paths
from ingest.lake.datafile import DamagedFileError, DataFile, Partition, checksum, opened
from ingest.lake.entries import FileEntry
from ingest.lake.label import Label
from ingest.storage.location import Location


def label_at(root: Location, path: str) -> Label | None:
    with suppress(LakeError), opened(root, path) as file:
        return Label.read(file)
    return None


def inspected(root: Location, table: StoredTable, at: str) -> tuple[FileEntry, Label | None]:
    """Of a live or retired file. Every page is read, so that rot is not given a checksum of its own."""
    path = paths.unshelved(at)[0]
    folder = path.rpartition("/")[0]
    spelled = dict(part.split("=", 1) for part in folder.split("/")[1:])
    with opened(root, at) as file:
        label = Label.read(file)
        unquoted = None if spelled["instrument"] == paths.NO_INSTRUMENT else unquote(spelled["instrument"])
        instrument = label.instrument if label else unquoted
        if label and paths.partition_value(instrument) != spelled["instrument"]:
            raise DamagedFileError(
                root / at, f"it is in the folder of another instrument than {instrument!r}"
            )
        timeframe = unquote(spelled["timeframe"]) if table.is_bars else None
        day = 0 if table.is_bars else int(np.datetime64(spelled["date"]).view(np.int64))
        measured = None
        for rows in _vouched_for(file, table, root / at):
            batch = with_path_columns(table, rows, instrument, timeframe, day)
            if measured is None:
                basis = (batch["basis"][0].as_py() if "basis" in table.names else None) or "trade"
                where = Partition(
                    day, folder, table.name, instrument, timeframe, basis if table.is_bars else None
                )
                measured = DataFile(None, path, table, where, paths.name_part(path, "source"))
            measured.measure([batch])
        if measured is None or measured.entry.rows != file.metadata.num_rows:
            raise DamagedFileError(root / at, "it does not have the rows that its footer counts")
        has_footer_text = bool(file.metadata.metadata)
    entry = measured.entry
    entry.bytes, entry.checksum = ((root / at).info() or {})["size"], checksum(root / at)
    entry.format_version = entry.format_version if has_footer_text else 1
    return entry, label


def _vouched_for(file: pq.ParquetFile, table: StoredTable, place: Location) -> Iterator[pa.RecordBatch]:
    """Its rows. The footer has no checksum, yet queries believe its types and skip rows by its statistics."""
    for own in file.schema_arrow:
        if (kind := table.schema.field(own.name).type) != own.type and not pa.types.is_dictionary(kind):
            raise DamagedFileError(place, f"its footer has the wrong type for {own.name}")
    for group in range(file.num_row_groups):
        rows, footer = file.read_row_group(group, use_threads=False), file.metadata.row_group(group)
        for number, column in enumerate(rows.columns):
            if not _agree(footer.column(number), column):
                raise DamagedFileError(place, f"its footer misstates {rows.schema[number].name}")
        yield from rows.to_batches()


def _agree(footer: pq.ColumnChunkMetaData, column: pa.ChunkedArray) -> bool:
    import pyarrow.compute as pc

    said = footer.statistics
    if footer.num_values != len(column) or (
        said and said.has_null_count and said.null_count != column.null_count
    ):
        return False
    if not said or not said.has_min_max:
        return True
    least, most = pc.min_max(column).values()
    if pa.types.is_temporal(column.type):
        return bool((said.min_raw, said.max_raw) == (least.value, most.value))
    return bool((said.min, said.max) == (least.as_py(), most.as_py()))


def with_path_columns(
    table: StoredTable, rows: pa.RecordBatch, instrument: str | None, timeframe: str | None, day: int
) -> pa.RecordBatch:
    """A file's rows as they were before they were written."""
    values = {name: rows[name].cast(table.schema.field(name).type) for name in rows.schema.names}
    constant = np.zeros(len(rows), np.int32)
    spelled = {
        "instrument": label_array([instrument], constant),
        "timeframe": label_array([timeframe], constant),
        "date": day,
    }
    return table.batch(**values | {name: spelled[name] for name in table.path_columns})
