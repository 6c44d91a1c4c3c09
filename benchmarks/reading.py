"""The read side, in one warm process. ArcticDB is the baseline of some, which are skipped without it."""

import importlib
from collections.abc import Callable, Iterator
from typing import Any

import pyarrow as pa
import pyarrow.dataset as ds

from benchmarks.inputs import Inputs
from benchmarks.measure import Figure, clear, medians
from ingest import Lake

Figures = Iterator[Figure]
CANDLE = ["ts", "open", "high", "low", "close", "volume"]
EVENT = ["ts", "action", "side", "price", "size"]


def _arctic(inputs: Inputs) -> tuple[Any, Any]:
    try:
        module = importlib.import_module("arcticdb")
    except ImportError:
        raise FileNotFoundError("arcticdb is not installed") from None
    database = module.Arctic(f"lmdb://{inputs.scratch}/arctic")
    database.delete_library("peer")  # which a kept scratch folder may have
    return module, database.create_library("peer")


def _compare(
    runs: int, work: str, ours: Callable[[], int], against: str, theirs: Callable[[], int], most: float
) -> Figure:
    if (counts := (ours(), theirs()))[0] != counts[1]:
        raise RuntimeError(f"{work}: the two sides give {counts} rows")
    mine, other = medians(runs, ours, theirs)
    return Figure(work, mine, other, against, most)


def _rows(batches: Iterator[pa.RecordBatch]) -> int:
    return sum(map(len, batches))


def _five_days(inputs: Inputs) -> Lake:
    lake = Lake(inputs.scratch / "five-days")
    lake.ingest(inputs.made("simulator_days", 5))
    return lake


def symbols(inputs: Inputs, runs: int) -> Figures:
    (_, store), lake = _arctic(inputs), Lake(inputs.scratch / "stocks")
    lake.ingest(inputs.real("corpus/metastock/asx.zip"))
    everything = f"SELECT instrument, {', '.join(CANDLE)} FROM bars"
    for name, frame in lake.sql(f"{everything} ORDER BY ts").to_pandas().groupby("instrument"):
        store.write(name, frame.drop(columns="instrument").set_index("ts"))
    names, one = sorted(store.list_symbols()), f"SELECT {', '.join(CANDLE)} FROM bars WHERE instrument = ?"

    def theirs() -> int:
        return sum(len(store.read(name).data) for name in names[:50])

    def by_sql() -> int:
        return sum(len(lake.sql(one, [name]).to_pandas()) for name in names[:50])

    def by_read() -> int:
        return sum(len(lake.read("bars", instrument=own, columns=CANDLE).read_pandas()) for own in names[:50])

    yield _compare(runs, "50 symbols to pandas, one `sql` each", by_sql, "ArcticDB's read", theirs, 4)
    yield _compare(runs, "50 symbols to pandas, one `read` each", by_read, "ArcticDB's read", theirs, 2)
    yield _compare(
        runs, f"{len(names)} symbols in one query", lambda: len(lake.sql(everything).to_pandas()),
        "ArcticDB's read_batch", lambda: sum(len(item.data) for item in store.read_batch(names)), 0.7,
    )  # fmt: skip


def ticks(inputs: Inputs, runs: int) -> Figures:
    (module, store), lake = _arctic(inputs), _five_days(inputs)
    for view, columns in (("trades", ["ts", "price", "size", "side"]), ("orders", EVENT)):
        store.write(view, lake.read(view, columns=columns).read_pandas().set_index("ts"))
    ways = {"open": "first", "high": "max", "low": "min", "close": "last"}
    candles = {name: ("price", way) for name, way in ways.items()} | {"volume": ("size", "sum")}
    resample = module.QueryBuilder().resample("1min").agg(candles)
    yield _compare(
        runs, "1-minute bars of 5 days", lambda: len(lake.sql("FROM ohlcv('SIM', '1m')").to_pandas()),
        "ArcticDB's resample of the trades alone",
        lambda: len(store.read("trades", query_builder=resample).data), 1.5,
    )  # fmt: skip
    yield _compare(
        runs, "8 million orders in time order", lambda: _rows(lake.read("orders", columns=EVENT)),
        "ArcticDB's read", lambda: len(store.read("orders").data), 1,
    )  # fmt: skip


def stored_table(inputs: Inputs, runs: int) -> Figures:
    lake, files = _five_days(inputs), inputs.scratch / "five-days/qrsdp_events"
    yield _compare(
        runs, "A stored table in time order", lambda: _rows(lake.read("qrsdp_events")),
        "PyArrow on its files", lambda: _rows(ds.dataset(files).to_batches()), 2,
    )  # fmt: skip


def selection(inputs: Inputs, runs: int) -> Figures:
    lake, out = _five_days(inputs), inputs.scratch / "out"
    ours, ingest = medians(
        runs,
        lambda: lake.export(out, format="qrsdp", instrument="SIM"),
        lambda: Lake(out).ingest(inputs.made("simulator_days", 5)),
        before=clear(out),
    )
    yield Figure("Export a selection of 5 days as .qrsdp", ours, ingest, "its ingest", 3)


def books(inputs: Inputs, runs: int) -> Figures:
    lake = Lake(inputs.scratch / "order-log")
    lake.ingest(inputs.real("corpus/qsh/SNGR-12.18.2018-10-05.OrdLog.qsh"))
    ours, one = medians(
        runs,
        lambda: lake.sql("FROM books('SNGR-12.18', '1s')").to_arrow(),
        lambda: lake.sql("FROM book('SNGR-12.18', '2018-10-05 12:00')").to_arrow(),
    )
    yield Figure("`books()` for each second of a real day", ours, one, "one `book()`", 20)


CASES = (symbols, ticks, stored_table, selection, books)
