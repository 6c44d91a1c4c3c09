"""Queries on a lake that holds years of data, or a whole exchange."""

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks import inputs
from benchmarks.bench import Bench, Case
from benchmarks.copied_lake import copied_lake
from benchmarks.figures import Figure
from benchmarks.measure import (
    compare,
    count_rows,
    median_seconds,
    peak_megabytes,
    query_in_new_lake,
    run_process,
    ticklake_command,
)
from ingest import Lake

CONNECT_SCRIPT = "import sys, ingest; ingest.Lake(sys.argv[1]).connect()"


def day_by_ts(bench: Bench) -> Iterator[Figure]:
    """Choose one day of 1,000 by `ts`, against choosing it by `date`."""
    day_count = bench.scaled(1000, least=3)
    hours = pd.date_range("2020-01-01", periods=24 * day_count, freq="h")
    trades = [pd.DataFrame({"ts": hours, "instrument": name, "price": 10.0, "size": 1.0}) for name in "XYZ"]
    lake = _lake_of_frame(bench, pd.concat(trades, ignore_index=True))
    total = "SELECT sum(price) FROM trades"
    yield compare(
        bench.rounds,
        f"One day of {day_count:,} by `ts`, cold",
        query_in_new_lake(lake, f"{total} WHERE ts >= '2020-01-02' AND ts < '2020-01-03'"),
        "by `date`",
        query_in_new_lake(lake, f"{total} WHERE date = '2020-01-02'"),
    )


def weekly_bars(bench: Bench) -> Iterator[Figure]:
    """Make weekly bars of 20 years of 300 symbols with `ohlcv_all`, against a plain GROUP BY."""
    symbol_count = bench.scaled(300)
    days = pd.bdate_range("2000-01-01", "2019-12-31")
    lake = _lake_of_frame(bench, inputs.daily_bars(symbol_count, days))
    plain_bars = """
        SELECT instrument, date_trunc('week', date) AS week, arg_min(open, ts) AS open, max(high) AS high,
               min(low) AS low, arg_max(close, ts) AS close, sum(volume) AS volume
        FROM bars GROUP BY instrument, week ORDER BY week, instrument
    """
    summary = "SELECT count(*), max(COLUMNS(['open', 'high', 'low', 'close'])), sum(volume)"
    yield compare(
        bench.rounds,
        f"`ohlcv_all('1w')` of {symbol_count} symbols, cold",
        query_in_new_lake(lake, f"{summary} FROM ohlcv_all('1w')"),
        "a plain GROUP BY",
        query_in_new_lake(lake, f"{summary} FROM ({plain_bars})"),
    )


def replay(bench: Bench) -> Iterator[Figure]:
    """Replay a day's trades of 600 instruments, against one ORDER BY."""
    instrument_count = bench.scaled(600, least=2)
    lake = Lake(_lake_of_frame(bench, _interleaved_trades(instrument_count, 10_000 * instrument_count)))
    columns = ["ts", "instrument", "price", "size"]
    sorted_trades = f"SELECT {', '.join(columns)} FROM trades ORDER BY unix_ns, source_id, seq"
    yield compare(
        bench.rounds,
        f"A replay of {instrument_count} instruments, warm",
        lambda: count_rows(lake.replay(["trades"], columns=columns)),
        "one ORDER BY",
        lambda: count_rows(lake.sql(sorted_trades).to_reader()),
    )


def day_among_many_files(bench: Bench) -> Iterator[Figure]:
    """Query one instrument's day among 100,000 files, against 100, as a whole process."""
    lakes = _large_and_small_lake(bench)
    day = "2024-03-08"
    turnover = "SELECT sum(price * size) FROM orders"
    joined = f"""
        SELECT sum(t.price - o.price) FROM trades t
        ASOF JOIN orders o ON t.instrument = o.instrument AND t.date = o.date AND t.unix_ns > o.unix_ns
        WHERE t.instrument = 'S7' AND t.date = '{day}'
    """
    arguments_by_way = {
        "flags": [turnover, "--instrument", "S7", "--start", day, "--end", day],
        "WHERE": [f"{turnover} WHERE instrument = 'S7' AND date = '{day}'"],
        "an ASOF JOIN": [joined],
    }
    for way, arguments in arguments_by_way.items():
        large_seconds, small_seconds = median_seconds(
            2 * bench.rounds,
            ticklake_command("sql", "--lake", lakes.large, *arguments),
            ticklake_command("sql", "--lake", lakes.small, *arguments),
        )
        work = f"One instrument's day among {lakes.large_file_count:,} files, by {way}"
        yield Figure(work, large_seconds, "among 100", small_seconds)


def connect(bench: Bench) -> Iterator[Figure]:
    """Call `connect()` on a lake of 100,000 files, against 100, as a whole process."""
    lakes = _large_and_small_lake(bench)
    work = f"`connect()` at {lakes.large_file_count:,} files"
    large_peak = peak_megabytes(CONNECT_SCRIPT, lakes.large)
    small_peak = peak_megabytes(CONNECT_SCRIPT, lakes.small)
    large_seconds, small_seconds = median_seconds(
        bench.rounds,
        partial(run_process, sys.executable, "-c", CONNECT_SCRIPT, lakes.large),
        partial(run_process, sys.executable, "-c", CONNECT_SCRIPT, lakes.small),
        warms_up=False,  # Measuring the memory has done that.
    )
    yield Figure(f"{work}, with start-up", large_seconds, "at 100", small_seconds)
    yield Figure(f"Peak memory of {work}", large_peak, "at 100", small_peak, unit="MB")


class _Lakes(NamedTuple):
    large: Path
    large_file_count: int
    small: Path


def _large_and_small_lake(bench: Bench) -> _Lakes:
    instrument_count = bench.scaled(400, least=10)
    day_count = 250
    return _Lakes(
        large=copied_lake(bench, instrument_count, day_count),
        large_file_count=instrument_count * day_count,
        small=copied_lake(bench, instrument_count=10, day_count=10),
    )


def _lake_of_frame(bench: Bench, frame: pd.DataFrame) -> Path:
    folder = bench.work / "lake"
    Lake(folder).write(frame, source="frame")
    return folder


def _interleaved_trades(instrument_count: int, row_count: int) -> pd.DataFrame:
    """Return the trades of an eight-hour session in time order, each of a random instrument."""
    random = np.random.default_rng(0)
    session_ms = 8 * 3_600_000
    offsets = np.sort(random.integers(0, session_ms, row_count)).astype("timedelta64[ms]")
    names = [f"S{number:04}" for number in range(instrument_count)]
    columns = {
        "ts": np.datetime64("2024-03-04T09:00", "ns") + offsets,
        "instrument": pd.Categorical.from_codes(random.integers(0, instrument_count, row_count), names),
        "price": random.integers(10_000, 10_500, row_count) / 100,
        "size": 1.0,
    }
    return pd.DataFrame(columns)


CASES: list[Case] = [day_by_ts, weekly_bars, replay, day_among_many_files, connect]
