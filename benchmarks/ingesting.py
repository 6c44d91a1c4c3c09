"""A first ingest, against the least work that could do the same."""

import math
import os
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import duckdb
import fsspec
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import inputs
from benchmarks.bench import Bench, Case
from benchmarks.figures import Figure, in_words
from benchmarks.measure import (
    TICKLAKE_SCRIPT,
    delete,
    ingest_into,
    median_seconds,
    megabytes_on_disk,
    only_value,
    peak_megabytes,
    run_process,
    ticklake_command,
)
from ingest import Input, ReadOptions, open_file
from ingest.common.threads import cpu_count
from ingest.formats import FORMATS, TABLES
from ingest.formats.base import ReadRequest, Source
from ingest.lake.files.file_writer import parquet_options
from ingest.sources.discovery import Discovery

USUAL_SCRIPT = Path(__file__).with_name("usual_script.py")


def month_of_events(bench: Bench) -> Iterator[Figure]:
    """Ingest 30 days of .qrsdp, against the script that a user would write."""
    day_count = bench.scaled(30)
    days = inputs.simulator_days(bench, day_count)
    out = bench.work / "out"
    script_seconds, seconds = median_seconds(
        bench.rounds,
        partial(run_process, sys.executable, USUAL_SCRIPT, days, out),
        ticklake_command("ingest", days, "--lake", out),
        before_each=partial(delete, out),
    )
    delete(out)
    peak = peak_megabytes(TICKLAKE_SCRIPT, "ingest", days, "--lake", out)
    row_count = int(only_value(out, "SELECT sum(rows) FROM files"))
    remark = f"{in_words(round(row_count / seconds))} rows a second, peak memory {peak:.0f} MB"
    yield Figure(f"Ingest {day_count} days of .qrsdp ({remark})", seconds, "the usual script", script_seconds)
    yield Figure(
        f"Size of the lake of {day_count} days",
        _stored_bytes_a_row(out, "qrsdp_events"),
        "the .qrsdp files",
        megabytes_on_disk(days) * 1e6 / row_count,
        unit="bytes a row",
    )


def order_log_size(bench: Bench) -> Iterator[Figure]:
    """Compare the size of a real order log in the lake with its gzipped file."""
    order_log = bench.real_file(inputs.REAL_ORDER_LOG)
    lake = bench.work / "lake"
    row_count = ingest_into(lake, order_log)
    yield Figure(
        "Size of a real day's `qsh_ordlog`",
        _stored_bytes_a_row(lake, "qsh_ordlog"),
        "the gzipped file",
        order_log.stat().st_size / row_count,
        unit="bytes a row",
    )


def four_large_files(bench: Bench) -> Iterator[Figure]:
    """Ingest four large files of a format, against decoding and writing them on every core."""
    for format_name in ("stchx", "ute", "qsh"):
        seconds, bare_seconds = _time_ingest_and_bare_work(bench, inputs.large_files(bench, format_name, 4))
        work = f"Ingest 4 large .{format_name} files"
        yield Figure(work, seconds, "(decode + write) / cores", bare_seconds / cpu_count())


def one_large_file(bench: Bench) -> Iterator[Figure]:
    """Ingest one large file of each format, against decoding it and then writing it."""
    for format_name in ("stchx", "ute", "qrsdp", "qsh"):
        seconds, bare_seconds = _time_ingest_and_bare_work(bench, inputs.large_files(bench, format_name, 1))
        yield Figure(f"Ingest one large .{format_name} file", seconds, "decode + write", bare_seconds)


def tiny_securities(bench: Bench) -> Iterator[Figure]:
    """Ingest a real MetaStock archive of thousands of tiny securities."""
    archive = bench.real_file("corpus/metastock/equis_a.zip")
    out = bench.work / "out"
    columns = _file_schema("metastock_bars").names
    options = parquet_options(TABLES["metastock_bars"])
    securities = [pa.table(batch).select(columns) for _table_name, batch in open_file(archive).batches()]

    def write_and_sync_each() -> None:
        for number, bars in enumerate(securities):
            folder = out / str(number)
            folder.mkdir(parents=True)
            with (folder / "0.parquet").open("wb") as file:
                pq.write_table(bars, file, **options)
                file.flush()
                os.fsync(file.fileno())

    seconds, bare_seconds = median_seconds(
        bench.rounds,
        partial(ingest_into, out, archive),
        write_and_sync_each,
        before_each=partial(delete, out),
    )
    work = f"Ingest {len(securities):,} tiny securities"
    yield Figure(work, seconds, "PyArrow writing and syncing as many", bare_seconds)


def csv_trades(bench: Bench) -> Iterator[Figure]:
    """Ingest a large CSV file, against DuckDB copying it to Parquet."""
    row_count = bench.scaled(10_000_000)
    path = inputs.trades_csv(bench, row_count)
    out = bench.work / "out"
    copy = f"COPY (FROM read_csv('{path}')) TO '{out}' (FORMAT parquet, COMPRESSION zstd)"
    seconds, duckdb_seconds = median_seconds(
        bench.rounds,
        partial(ingest_into, out, path),
        lambda: duckdb.connect().execute(copy),
        before_each=partial(delete, out),
    )
    work = f"Ingest {in_words(row_count)} trades from CSV"
    yield Figure(work, seconds, "DuckDB copying them to Parquet", duckdb_seconds)

    options = ReadOptions(
        select="SELECT * REPLACE (price::DOUBLE / 100 AS price) FROM file WHERE size <> '0'"
    )
    (seconds,) = median_seconds(
        bench.rounds, partial(ingest_into, out, path, options), before_each=partial(delete, out)
    )
    yield Figure(f"{work} with a select", seconds, "DuckDB copying them to Parquet", duckdb_seconds)


def unchanged_files(bench: Bench) -> Iterator[Figure]:
    """Ingest 10,000 files again that have not changed, against listing them."""
    file_count = bench.scaled(10_000)
    folder = inputs.minute_bar_files(bench, file_count, row_count=3)
    lake = bench.work / "lake"
    ingest_into(lake, folder)
    empty_folder = bench.work / "empty"
    empty_folder.mkdir()
    seconds, start_up_seconds, listing_seconds = median_seconds(
        2 * bench.rounds,
        ticklake_command("ingest", folder, "--lake", lake),
        ticklake_command("ingest", empty_folder, "--lake", bench.work / "empty-lake"),
        lambda: fsspec.filesystem("file").find(str(folder), detail=True),
    )
    work = f"Ingest {file_count:,} unchanged files (less {start_up_seconds:.2f} s of start-up)"
    yield Figure(work, seconds - start_up_seconds, "an fsspec listing", listing_seconds)


def _stored_bytes_a_row(lake: Path, table_name: str) -> float:
    query = f"SELECT sum(bytes) / sum(rows) FROM files WHERE table_name = '{table_name}'"
    return float(only_value(lake, query))


def _file_schema(table_name: str) -> pa.Schema:
    """Return the columns of a stored table that are in its files, and not in their paths."""
    table = TABLES[table_name]
    return pa.schema(field for field in table.schema if field.name not in table.path_columns)


class _FileInMemory(NamedTuple):
    rows: pa.Table
    write_options: dict[str, Any]


def _time_ingest_and_bare_work(bench: Bench, folder: Path) -> tuple[float, float]:
    """Return the time of a folder's ingest, and that of only decoding it plus only writing its files."""
    out = bench.work / "out"
    delete(out)
    ingest_into(out, folder)
    files = _load_data_files(out)

    def write_without_syncing() -> None:
        out.mkdir()
        for number, file in enumerate(files):
            pq.write_table(file.rows, out / str(number), **file.write_options)

    decode_seconds, write_seconds, ingest_seconds = median_seconds(
        bench.rounds,
        partial(_decode, folder),
        write_without_syncing,
        partial(ingest_into, out, folder),
        before_each=partial(delete, out),
    )
    return ingest_seconds, decode_seconds + write_seconds


def _decode(folder: Path) -> None:
    """Decode all that an ingest writes, derived tables included, and keep none of it."""
    for source in Discovery(Input(folder)):
        assert isinstance(source, Source)
        with source.file.open() as stream:
            for _chunk in FORMATS[source.format].read(source, stream, ReadRequest()).chunks:
                pass


def _load_data_files(lake: Path) -> list[_FileInMemory]:
    """Return the rows of each data file, with the options that write the same file and row groups."""
    files = []
    for table_name, table in TABLES.items():
        for path in (lake / table_name).rglob("*.parquet"):
            with pq.ParquetFile(path) as file:
                group_rows = math.ceil(file.metadata.num_rows / file.num_row_groups)
                rows = file.read().cast(_file_schema(table_name))
            files.append(_FileInMemory(rows, parquet_options(table) | {"row_group_size": group_rows}))
    return files


CASES: list[Case] = [
    month_of_events,
    order_log_size,
    four_large_files,
    one_large_file,
    tiny_securities,
    csv_trades,
    unchanged_files,
]
