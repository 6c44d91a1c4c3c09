"""The benchmarks. Each yields its figures, or raises FileNotFoundError if something it needs is absent."""

import os
import shutil
import sys
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import duckdb
import fsspec
import pyarrow as pa
import pyarrow.parquet as pq
from isal import igzip

from benchmarks.inputs import Inputs
from benchmarks.measure import (
    TICKLAKE,
    Action,
    Figure,
    clear,
    command,
    medians,
    one_core,
    peak_mb,
    ticklake,
)
from ingest import Input, Lake, open_file
from ingest.common.tables import Chunk
from ingest.common.threads import cpu_count
from ingest.formats import FORMATS, TABLES
from ingest.formats.base import ReadRequest, Source
from ingest.lake.files.file_writer import parquet_options
from ingest.sources.discovery import Discovery

Figures = Iterator[Figure]


def _chunks(path: Path) -> Iterator[Chunk]:
    """Everything that an ingest writes, derived tables included."""
    for source in Discovery(Input(path)):
        assert isinstance(source, Source)
        with source.file.open() as stream:
            yield from FORMATS[source.format].read(source, stream, ReadRequest()).chunks


def _bare_decode(path: Path) -> Action:
    return lambda: deque(_chunks(path), maxlen=0)


def _parquet_layout(table_name: str) -> tuple[pa.Schema, dict[str, Any]]:
    table = TABLES[table_name]
    return pa.schema(
        field for field in table.schema if field.name not in table.path_columns
    ), parquet_options(table)


def _bare_write(path: Path, out: Path) -> Action:
    """The same files and row groups as an ingest makes, from rows already in memory, with nothing synced."""
    clear(out)()
    Lake(out).ingest(path)
    files = []
    for made in out.glob("*/**/*.parquet"):
        schema, options = _parquet_layout(made.relative_to(out).parts[0])
        with pq.ParquetFile(made) as file:
            group = -(-file.metadata.num_rows // file.num_row_groups)
            files.append((file.read().cast(schema), options | {"row_group_size": group}))

    def write() -> None:
        out.mkdir()
        for number, (rows, options) in enumerate(files):
            pq.write_table(rows, out / str(number), **options)

    return write


def _program(name: str) -> str:
    if (found := shutil.which(name)) is None:
        raise FileNotFoundError(f"`{name}` is not on the PATH")
    return found


def _bytes_a_row(lake: Path, table: str) -> float:
    query = f"SELECT sum(bytes) / sum(rows) AS size FROM files WHERE table_name = '{table}'"
    return float(Lake(lake).sql(query).to_list()[0]["size"])


def month(inputs: Inputs, runs: int) -> Figures:
    days, out = inputs.made("simulator_days", 30), inputs.scratch / "out"
    script = command(sys.executable, Path(__file__).with_name("usual_script.py"), days, out)
    usual, ours = medians(runs, script, ticklake("ingest", days, "--lake", out), before=clear(out))
    size, rows = (
        _bytes_a_row(out, "qrsdp_events"),
        Lake(out).sql("SELECT sum(rows) AS n FROM files").to_list()[0]["n"],
    )
    clear(out)()
    peak = peak_mb(TICKLAKE, "ingest", days, "--lake", out)
    remark = f"{int(rows) / ours / 1e6:.0f} million rows a second, peak memory {peak:.0f} MB"
    yield Figure("Ingest 30 days of .qrsdp", ours, usual, "the usual script", 1 / 2.5, remark=remark)
    yield Figure("Size of the lake of 30 days", size, 5, "the limit", 1, "bytes a row")


def order_log_size(inputs: Inputs, runs: int) -> Figures:
    day, out = inputs.real("corpus/qsh/SNGR-12.18.2018-10-05.OrdLog.qsh"), inputs.scratch / "out"
    clear(out)()
    rows, size = Lake(out).ingest(day).rows, _bytes_a_row(out, "qsh_ordlog")
    yield Figure("Size of a real day's `qsh_ordlog`", size, 8, "the limit", 1, "bytes a row")
    yield Figure("The same", size, day.stat().st_size / rows, "the gzipped file", 1, "bytes a row")


def _large(inputs: Inputs, name: str, files: int) -> Path:
    return (
        inputs.made(name, files)
        if name == "qsh"
        else inputs.made(name, files, 2_000_000 if name == "stchx" else 5_000_000)
    )


def _against_the_floor(inputs: Inputs, runs: int, folder: Path) -> tuple[float, float]:
    out = inputs.scratch / "out"
    decode, write, ours = medians(
        runs,
        _bare_decode(folder),
        _bare_write(folder, out),
        lambda: Lake(out).ingest(folder),
        before=clear(out),
    )
    return ours, decode + write


def folders(inputs: Inputs, runs: int) -> Figures:
    for name in ("stchx", "ute", "qsh"):
        ours, bare = _against_the_floor(inputs, runs, _large(inputs, name, 4))
        yield Figure(
            f"Ingest 4 large .{name} files", ours, bare / cpu_count(), "(decode + write) / cores", 1.3
        )


def one_file(inputs: Inputs, runs: int) -> Figures:
    for name in ("stchx", "ute", "qrsdp", "qsh"):
        folder = inputs.made(name, 5_000_000) if name == "qrsdp" else _large(inputs, name, 1)
        yield Figure(
            f"Ingest one large .{name} file",
            *_against_the_floor(inputs, runs, folder),
            "decode + write",
            0.75,
        )


def _to_arrow(path: Path) -> Action:
    return lambda: deque(open_file(path).batches(), maxlen=0)


def decode_qsh(inputs: Inputs, runs: int) -> Figures:
    path = inputs.real("bench/ordlog-5m.qsh")

    def inflate() -> None:
        with igzip.open(path) as stream:
            deque(iter(lambda: stream.read(1 << 20), b""), maxlen=0)

    with one_core():
        ours, streamed, whole = medians(
            3 * runs, _to_arrow(path), inflate, lambda: igzip.decompress(path.read_bytes())
        )
    yield Figure("Decode OrdLog to Arrow, one core", ours, streamed, "isal inflating it in blocks", 2.5)
    yield Figure("The same", ours, whole, "isal inflating it in one call", 2.5)


def decode_ute(inputs: Inputs, runs: int) -> Figures:
    path = inputs.real("corpus/ute/two-pages.ute")
    with one_core():
        ours, theirs = medians(3 * runs, _to_arrow(path), command(_program("ute"), "print", path))
    yield Figure("Decode .ute to Arrow, one core", ours, theirs, "`ute print`", 1 / 5)


def tiny_securities(inputs: Inputs, runs: int) -> Figures:
    archive, out = inputs.real("corpus/metastock/equis_a.zip"), inputs.scratch / "out"
    schema, options = _parquet_layout("metastock_bars")
    tables = [pa.table(batch).select(schema.names) for _, batch in open_file(archive).batches()]

    def bare() -> None:
        for number, table in enumerate(tables):
            (out / str(number)).mkdir(parents=True)
            with (out / f"{number}/0.parquet").open("wb") as file:
                pq.write_table(table, file, **options)
                file.flush()
                os.fsync(file.fileno())

    ours, floor = medians(runs, lambda: Lake(out).ingest(archive), bare, before=clear(out))
    yield Figure(
        f"Ingest {len(tables):,} tiny securities", ours, floor, "PyArrow writing and syncing as many", 2
    )


def csv(inputs: Inputs, runs: int) -> Figures:
    path, out = inputs.made("csv", 10_000_000) / "trades.csv", inputs.scratch / "out"
    copy = f"COPY (FROM read_csv('{path}')) TO '{out}' (FORMAT parquet, COMPRESSION zstd)"
    ours, theirs = medians(
        runs, lambda: Lake(out).ingest(path), lambda: duckdb.connect().execute(copy), before=clear(out)
    )
    yield Figure("Ingest 10 million trades from CSV", ours, theirs, "DuckDB copying them to Parquet", 2)


def export(inputs: Inputs, runs: int) -> Figures:
    lake, out = inputs.scratch / "lake", inputs.scratch / "out"
    for name in ("stchx", "ute", "qrsdp", "metastock", "qsh"):
        if name == "metastock":
            path, chosen = inputs.real("corpus/metastock/asx.zip"), ["--format", name]
        else:
            (path,) = (inputs.made(name, 5_000_000) if name == "qrsdp" else _large(inputs, name, 1)).iterdir()
            chosen = ["--source", str(path)]
        clear(lake)()
        Lake(lake).ingest(path)
        exporting = ticklake("export", out, "--lake", lake, *chosen)
        ours, ingest = medians(runs, exporting, ticklake("ingest", path, "--lake", out), before=clear(out))
        yield Figure(
            f"Export {'a MetaStock folder' if name == 'metastock' else f'a .{name} source'}",
            ours,
            ingest,
            "its ingest",
            2,
        )


def unchanged(inputs: Inputs, runs: int) -> Figures:
    folder, lake, empty = inputs.made("stchx", 10_000, 3), inputs.scratch / "lake", inputs.scratch / "empty"
    clear(lake)()
    empty.mkdir(exist_ok=True)
    Lake(lake).ingest(folder)
    ours, start_up, listing = medians(
        2 * runs,
        ticklake("ingest", folder, "--lake", lake),
        ticklake("ingest", empty, "--lake", inputs.scratch / "empty-lake"),
        lambda: fsspec.filesystem("file").find(str(folder), detail=True),
    )
    remark = f"less {start_up:.2f} s of start-up"
    yield Figure(
        "Ingest 10,000 unchanged files", ours - start_up, listing, "an fsspec listing", 3, remark=remark
    )


def large_lake(inputs: Inputs, runs: int) -> Figures:
    lakes, query = (
        (inputs.made("lake", 400, 250), inputs.made("lake", 10, 10)),
        "SELECT sum(price * size) FROM orders",
    )
    joined = (
        "SELECT sum(t.price - o.price) FROM trades t ASOF JOIN orders o ON t.instrument = o.instrument "
        "AND t.date = o.date AND t.unix_ns > o.unix_ns WHERE t.instrument = 'S7' AND t.date = '2024-03-08'"
    )
    for how, arguments in (
        ("flags", [query, "--instrument", "S7", "--start", "2024-03-08", "--end", "2024-03-08"]),
        ("WHERE", [f"{query} WHERE instrument = 'S7' AND date = '2024-03-08'"]),
        ("an ASOF JOIN", [joined]),
    ):
        large, small = medians(2 * runs, *(ticklake("sql", "--lake", lake, *arguments) for lake in lakes))
        yield Figure(f"One instrument's day among 100,000 files, by {how}", large, small, "among 100", 2)


def aggregate(inputs: Inputs, runs: int) -> Figures:
    lake = inputs.scratch / "lake"
    clear(lake)()
    Lake(lake).ingest(inputs.made("simulator_days", 30))
    select = "SELECT instrument, date, count(*), sum({} * {}) FROM {} GROUP BY ALL"
    direct = select.format(
        "price_ticks::BIGINT * tick_size / price_divisor", "qty", f"'{lake}/qrsdp_events/*/*/*.parquet'"
    )
    ours, theirs = medians(
        2 * runs,
        lambda: Lake(lake).sql(select.format("price", "size", "orders")).to_arrow(),
        lambda: duckdb.connect().sql(direct).to_arrow_table(),
    )
    yield Figure("Aggregate 51 million rows of `orders`", ours, theirs, "the same on the files", 1.3)


def memory(inputs: Inputs, runs: int) -> Figures:
    lake, out = inputs.scratch / "lake", inputs.scratch / "out.qrsdp"
    read = "import sys, ingest\nfor batch in ingest.Lake(sys.argv[1]).read('orders'): pass"
    peaks: dict[str, list[float]] = {}
    for rows in (50_000_000, 5_000_000):
        (path,) = inputs.made("qrsdp", rows).iterdir()
        clear(lake)()
        for work, arguments in {
            "ingest": (TICKLAKE, "ingest", path, "--lake", lake),
            "`export --source`": (TICKLAKE, "export", out, "--force", "--lake", lake, "--source", path),
            "a converting export": (TICKLAKE, "export", out, "--force", "--lake", lake),
            "`Lake.read`": (read, lake),
        }.items():
            peaks.setdefault(work, []).append(peak_mb(*map(str, arguments)))
    for work, (large, small) in peaks.items():
        yield _memory(f"{work}, 50 million rows", large, small)


def merging_memory(inputs: Inputs, runs: int) -> Figures:
    lake, out = inputs.scratch / "lake", inputs.scratch / "out.qsh"
    clear(lake)()
    Lake(lake).ingest(inputs.made("qsh", 4))
    arguments = ("export", out, "--force", "--lake", lake, "--view", "orders")
    one = (*arguments, "--instrument", "S000-12.18")
    ticklake(*one)()  # which compiles the encoder
    large, small = peak_mb(TICKLAKE, *arguments), peak_mb(TICKLAKE, *one)
    yield _memory("merging 4 order logs into one .qsh, 20 million rows", large, small)


def _memory(work: str, large: float, small: float) -> Figure:
    return Figure(f"Peak memory of {work}", large, small, "for 5 million", min(1.25, 500 / small), "MB")


CASES = (
    month, order_log_size, folders, one_file, decode_qsh, decode_ute, tiny_securities, csv,
    export, unchanged, large_lake, aggregate, memory, merging_memory,
)  # fmt: skip
