"""Everyday reads, in one process. Those that compare with ArcticDB are skipped without it.

A warm read uses a kept `Lake` that has made the same read before. A cold one opens a new `Lake`.
The files are in the system's page cache for both, and ArcticDB's library is always kept open.
"""

import importlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import duckdb
import pyarrow.dataset as ds

from benchmarks import inputs
from benchmarks.bench import Bench, Case, MissingInputError
from benchmarks.figures import Figure, in_words
from benchmarks.measure import (
    Action,
    compare,
    count_rows,
    ingest_into,
    median_seconds,
    megabytes_on_disk,
    only_value,
    seconds_of,
)
from ingest import Lake

BAR_COLUMNS = ["ts", "open", "high", "low", "close", "volume"]
ORDER_COLUMNS = ["ts", "action", "side", "price", "size"]
TRADE_COLUMNS = ["ts", "price", "size", "side"]
ARCTIC_BAR_AGGREGATES = {
    "open": ("price", "first"),
    "high": ("price", "max"),
    "low": ("price", "min"),
    "close": ("price", "last"),
    "volume": ("size", "sum"),
}


def symbols(bench: Bench) -> Iterator[Figure]:
    """Read real daily bars into pandas, by symbol and all at once, against ArcticDB."""
    library = _new_arctic_library(bench)
    folder = bench.work / "lake"
    ingest_into(folder, bench.real_file(inputs.REAL_STOCKS))
    every_symbol = f"SELECT instrument, {', '.join(BAR_COLUMNS)} FROM bars"
    one_symbol = f"SELECT {', '.join(BAR_COLUMNS)} FROM bars WHERE instrument = ?"
    for name, bars in Lake(folder).sql(f"{every_symbol} ORDER BY ts").to_pandas().groupby("instrument"):
        library.write(name, bars.drop(columns="instrument").set_index("ts"))
    all_names = sorted(library.list_symbols())
    names = all_names[: bench.scaled(50)]

    def each_by_sql(lake: Lake) -> int:
        return count_rows(lake.sql(one_symbol, [name]).to_pandas() for name in names)

    def each_by_read(lake: Lake) -> int:
        readers = (lake.read("bars", instrument=name, columns=BAR_COLUMNS) for name in names)
        return count_rows(reader.read_pandas() for reader in readers)

    def all_in_one_query(lake: Lake) -> int:
        return len(lake.sql(every_symbol).to_pandas())

    def each_from_arctic() -> int:
        return count_rows(library.read(name).data for name in names)

    def all_from_arctic() -> int:
        return count_rows(item.data for item in library.read_batch(all_names))

    for method, read in (("sql", each_by_sql), ("read", each_by_read)):
        work = f"{len(names)} symbols to pandas, one `{method}` each"
        yield from _warm_and_cold(bench, folder, work, read, "ArcticDB's read", each_from_arctic)
    work = f"{len(all_names)} symbols in one query"
    yield from _warm_and_cold(bench, folder, work, all_in_one_query, "ArcticDB's read_batch", all_from_arctic)


def bars_from_trades(bench: Bench) -> Iterator[Figure]:
    """Make 1-minute and 30-second bars of five days of orders, against ArcticDB."""
    library = _new_arctic_library(bench)
    day_count = bench.scaled(5)
    folder = _lake_of_simulator_days(bench, day_count)
    library.write("trades", Lake(folder).read("trades", columns=TRADE_COLUMNS).read_pandas().set_index("ts"))

    def make_bars(width: str, lake: Lake) -> int:
        return len(lake.sql(f"FROM ohlcv('SIM', '{width}')").to_pandas())

    def resample_in_arctic(rule: str) -> int:
        query = _import_arcticdb().QueryBuilder().resample(rule).agg(ARCTIC_BAR_AGGREGATES)
        return len(library.read("trades", query_builder=query).data)

    # The very first query also pays for whatever it stores in the lake for later ones.
    baseline_name = "ArcticDB's resample of the trades alone"
    first_seconds = seconds_of(lambda: make_bars("1m", Lake(folder)))
    (arctic_seconds,) = median_seconds(bench.rounds, partial(resample_in_arctic, "1min"))
    work = f"1-minute bars of {day_count} days, the first time after the ingest"
    yield Figure(work, first_seconds, baseline_name, arctic_seconds)

    for name, width, rule in (("1-minute", "1m", "1min"), ("30-second", "30s", "30s")):
        work = f"{name} bars of {day_count} days"
        resample = partial(resample_in_arctic, rule)
        yield from _warm_and_cold(bench, folder, work, partial(make_bars, width), baseline_name, resample)

    data_megabytes = float(only_value(folder, "SELECT sum(bytes) FROM files")) / 1e6
    work = "The whole lake on disk, after those bars"
    yield Figure(work, megabytes_on_disk(folder), "its data files", data_megabytes, unit="MB")


def orders_in_time_order(bench: Bench) -> Iterator[Figure]:
    """Read five days of orders, against ArcticDB."""
    library = _new_arctic_library(bench)
    lake = Lake(_lake_of_simulator_days(bench, bench.scaled(5)))
    orders = lake.read("orders", columns=ORDER_COLUMNS).read_pandas().set_index("ts")
    library.write("orders", orders)
    yield compare(
        bench.rounds,
        f"{in_words(len(orders))} orders in time order",
        lambda: count_rows(lake.read("orders", columns=ORDER_COLUMNS)),
        "ArcticDB's read",
        lambda: len(library.read("orders").data),
    )


def stored_table(bench: Bench) -> Iterator[Figure]:
    """Read five days of a stored table, against PyArrow on its files."""
    folder = _lake_of_simulator_days(bench, bench.scaled(5))
    lake = Lake(folder)
    yield compare(
        bench.rounds,
        "A stored table in time order",
        lambda: count_rows(lake.read("qrsdp_events")),
        "PyArrow on its files",
        lambda: count_rows(ds.dataset(folder / "qrsdp_events").to_batches()),
    )


def aggregate(bench: Bench) -> Iterator[Figure]:
    """Aggregate 30 days of `orders`, against plain DuckDB on the files."""
    folder = _lake_of_simulator_days(bench, bench.scaled(30))
    on_the_view = "SELECT instrument, date, count(*), sum(price * size) FROM orders GROUP BY ALL"
    on_the_files = f"""
        SELECT instrument, date, count(*), sum(price_ticks::BIGINT * tick_size / price_divisor * qty)
        FROM '{folder}/qrsdp_events/*/*/*.parquet' GROUP BY ALL
    """
    seconds, duckdb_seconds = median_seconds(
        2 * bench.rounds,
        lambda: Lake(folder).sql(on_the_view).to_arrow(),
        lambda: duckdb.connect().sql(on_the_files).to_arrow_table(),
    )
    row_count = int(only_value(folder, "SELECT sum(rows) FROM files"))
    work = f"Aggregate {in_words(row_count)} rows of `orders`"
    yield Figure(work, seconds, "the same on the files", duckdb_seconds)


def books_of_a_day(bench: Bench) -> Iterator[Figure]:
    """Make a book for each second of a real order log, against one book."""
    ingest_into(bench.work / "lake", bench.real_file(inputs.REAL_ORDER_LOG))
    lake = Lake(bench.work / "lake")
    seconds, one_book_seconds = median_seconds(
        bench.rounds,
        lambda: lake.sql("FROM books('SNGR-12.18', '1s')").to_arrow(),
        lambda: lake.sql("FROM book('SNGR-12.18', '2018-10-05 12:00')").to_arrow(),
    )
    yield Figure("`books()` for each second of a real day", seconds, "one `book()`", one_book_seconds)


def _warm_and_cold(
    bench: Bench, folder: Path, work: str, read: Callable[[Lake], int], baseline_name: str, baseline: Action
) -> Iterator[Figure]:
    kept_lake = Lake(folder)
    yield compare(bench.rounds, f"{work}, warm", lambda: read(kept_lake), baseline_name, baseline)
    yield compare(bench.rounds, f"{work}, cold", lambda: read(Lake(folder)), baseline_name, baseline)


def _lake_of_simulator_days(bench: Bench, day_count: int) -> Path:
    folder = bench.work / "lake"
    ingest_into(folder, inputs.simulator_days(bench, day_count))
    return folder


def _import_arcticdb() -> Any:
    try:
        return importlib.import_module("arcticdb")
    except ImportError:
        raise MissingInputError("arcticdb is not installed") from None


def _new_arctic_library(bench: Bench) -> Any:
    return _import_arcticdb().Arctic(f"lmdb://{bench.work}/arctic").create_library("baseline")


CASES: list[Case] = [symbols, bars_from_trades, orders_in_time_order, stored_table, aggregate, books_of_a_day]
