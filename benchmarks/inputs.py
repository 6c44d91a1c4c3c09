"""The cases' inputs. Each is made when a case first asks for it, from a seed or from a real file."""

import json
import shutil
from collections.abc import Iterator
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
from isal import igzip

from benchmarks.bench import Bench
from ingest.common.arrays import Vector
from ingest.common.scope import date_of
from ingest.formats import samples
from ingest.formats.qrsdp import writer as qrsdp
from ingest.formats.stchx import codec as stchx
from ingest.formats.ute import layout as ute_layout
from ingest.formats.ute import writer as ute

REAL_ORDER_LOG = "corpus/qsh/SNGR-12.18.2018-10-05.OrdLog.qsh"
LONG_ORDER_LOG = "bench/ordlog-5m.qsh"
"""A real order log, replayed to 5 million rows."""
REAL_STOCKS = "corpus/metastock/asx.zip"

QRSDP_HEADER = qrsdp.NEW_HEADER | {"tick_size": 100}
DAY_MS = 86_400_000
_CHUNK_ROWS = 1_000_000
_M30_EXPONENT_1 = 1 << 30


def large_files(bench: Bench, format_name: str, file_count: int) -> Path:
    """Return a folder of files with millions of rows each. The scale does not shrink those of QSH."""
    if format_name == "qsh":
        return bench.made_once(_write_order_logs, file_count)
    if format_name == "stchx":
        return minute_bar_files(bench, file_count, bench.scaled(2_000_000))
    if format_name == "ute":
        return bench.made_once(_write_ute_ticks, file_count, bench.scaled(5_000_000))
    if (format_name, file_count) == ("qrsdp", 1):
        return qrsdp_session(bench, bench.scaled(5_000_000)).parent
    raise ValueError(f"there is no input of {file_count} large .{format_name} files")


def _write_order_logs(bench: Bench, folder: Path, file_count: int) -> None:
    """Write the long order log under a different ticker in each file, so that none is a copy."""
    data = igzip.decompress(bench.real_file(LONG_ORDER_LOG).read_bytes())
    for number in range(file_count):
        renamed = data.replace(b"SNGR", b"S%03d" % number, 1)
        (folder / f"{number}.qsh").write_bytes(igzip.compress(renamed, 3))


def _write_ute_ticks(bench: Bench, folder: Path, file_count: int, row_count: int) -> None:
    """Write a day's bids, asks and trades of two interleaved instruments to each file."""
    random = np.random.default_rng(0)
    for number in range(file_count):
        times_ms = samples.times(random, row_count, samples.FIRST_DAY * DAY_MS, DAY_MS)
        seconds, milliseconds = np.divmod(times_ms, 1000)
        symbol_indexes = random.integers(1, 3, row_count)
        tick_types = random.integers(1, 4, row_count)
        headers = ute_layout.tick_headers(seconds, milliseconds, symbol_indexes, tick_types)
        prices = samples.walk(random, row_count, 12_500) * 100
        sizes = samples.sizes(random, row_count) * 10_000
        words = (np.column_stack([prices, sizes]) | _M30_EXPONENT_1).astype(np.uint32)
        symbols = {1: f"A{number}", 2: f"B{number}"}
        ute.write_ticks(symbols, [ute.Ticks(headers, words)], folder / f"{number}.ute")


def minute_bar_files(bench: Bench, file_count: int, row_count: int) -> Path:
    """Return a folder of .stchx files, each with the one-minute bars of another symbol."""
    return bench.made_once(_write_minute_bars, file_count, row_count)


def _write_minute_bars(bench: Bench, folder: Path, file_count: int, row_count: int) -> None:
    random = np.random.default_rng(0)
    seconds = 1_500_000_000 + 60 * np.arange(row_count)
    for number in range(file_count):
        candles = samples.candles(random, row_count, 100_000, 20)
        records = stchx.pack(seconds, candles.values())
        header = {"symbol": f"S{number}", "timeframe": "1m", "reserved": ""}
        stchx.write_records(header, [records], folder / f"{number}.stchx")


def qrsdp_session(bench: Bench, row_count: int) -> Path:
    """Return one .qrsdp file of random events."""
    return bench.made_once(_write_qrsdp_session, row_count) / "2024-03-04.qrsdp"


def _write_qrsdp_session(bench: Bench, folder: Path, row_count: int) -> None:
    random = np.random.default_rng(0)
    millisecond_ns = 10**6

    def chunks() -> Iterator[Vector]:
        for first_row in range(0, row_count, _CHUNK_ROWS):
            count = min(_CHUNK_ROWS, row_count - first_row)
            event_types = random.integers(0, 6, count)
            is_execution = event_types >= 4  # An execution has the side of the order that it meets.
            yield qrsdp.pack(
                ts_ns=samples.times(random, count, first_row * millisecond_ns, count * millisecond_ns),
                type=event_types,
                side=(event_types + is_execution) % 2,
                price_ticks=samples.walk(random, count, 10_000),
                qty=samples.sizes(random, count),
                order_id=first_row + np.arange(1, count + 1),
            )

    qrsdp.write_records(QRSDP_HEADER, chunks(), folder / "2024-03-04.qrsdp")


def simulator_days(bench: Bench, day_count: int) -> Path:
    """Return a run of the instrument SIM, whose sessions are copies of a real day of 1.7 million rows."""
    return bench.made_once(_write_simulator_days, day_count)


def _write_simulator_days(bench: Bench, folder: Path, day_count: int) -> None:
    (real_day,) = bench.real_file("bench/qrsdp-day").glob("*.qrsdp")
    sessions = []
    for number in range(day_count):
        name = f"{number}.qrsdp"
        shutil.copyfile(real_day, folder / name)
        sessions.append({"date": str(date_of(samples.FIRST_DAY + number)), "file": name})
    (folder / "manifest.json").write_text(json.dumps({"run_id": "SIM", "sessions": sessions}))


def trades_csv(bench: Bench, row_count: int) -> Path:
    """Return a CSV file with the trades of four symbols."""
    return bench.made_once(_write_trades_csv, row_count) / "trades.csv"


def _write_trades_csv(bench: Bench, folder: Path, row_count: int) -> None:
    duckdb.execute(f"""
        COPY (
            SELECT TIMESTAMP '2024-03-04' + to_milliseconds(20 * n) AS time,
                   'S' || n % 4 AS symbol,
                   (10000 + hash(n) % 500) / 100 AS price,
                   1 + hash(-n) % 90 AS size
            FROM range({row_count}) AS t(n)
        ) TO '{folder}/trades.csv'
    """)


def daily_bars(symbol_count: int, days: pd.DatetimeIndex) -> pd.DataFrame:
    """Return a bar for each symbol and day, with prices in whole cents. The symbols count from S0000."""
    random = np.random.default_rng(0)
    frames = []
    for number in range(symbol_count):
        close_cents = 50_000 + random.integers(-50, 51, len(days)).cumsum()
        open_cents = close_cents + random.integers(-20, 21, len(days))
        columns = {
            "ts": days,
            "instrument": f"S{number:04}",
            "timeframe": "1d",
            "open": open_cents / 100,
            "high": (np.maximum(open_cents, close_cents) + 5) / 100,
            "low": (np.minimum(open_cents, close_cents) - 5) / 100,
            "close": close_cents / 100,
            "volume": random.integers(100, 1_000_000, len(days)),
        }
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)
