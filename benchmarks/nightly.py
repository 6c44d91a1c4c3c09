"""What a lake costs when its rows arrive night by night, against loading them at once."""

import statistics
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from unittest import mock

import pandas as pd

from benchmarks import inputs, qsh_days
from benchmarks.bench import Bench, Case
from benchmarks.figures import Figure
from benchmarks.measure import (
    compare,
    delete,
    files_under,
    ingest_into,
    median_seconds,
    megabytes_on_disk,
    only_value,
    query_in_new_lake,
    seconds_of,
)
from ingest import ReadOptions, write_file

DAILY = ReadOptions(timeframe="1d")
DAY_NS = 86_400 * 10**9
NIGHTS_IN_A_WEEK = 7
QSH_SYMBOLS = ("AAA", "BBB")


def metastock_week(bench: Bench) -> Iterator[Figure]:
    """Add a bar to 30 years of 100 MetaStock securities on each of seven nights."""
    security_count = bench.scaled(100)
    days = pd.bdate_range("1996-01-01", "2025-12-31")
    history = inputs.daily_bars(security_count, days)
    folder = bench.work / "metastock"
    lake = bench.work / "lake"

    def update_folder_until(day: pd.Timestamp) -> None:
        write_file(folder, history[history["ts"] <= day], format="metastock", force=True)

    ingest = partial(ingest_into, lake, folder)
    update_folder_until(days[-NIGHTS_IN_A_WEEK - 1])
    (first_seconds,) = median_seconds(bench.rounds, ingest, before_each=partial(delete, lake))
    first_megabytes = megabytes_on_disk(lake)

    night_seconds = []
    for day in days[-NIGHTS_IN_A_WEEK:]:
        update_folder_until(day)
        night_seconds.append(seconds_of(ingest))
    _check_row_count(lake, "bars", len(history))

    work = f"A MetaStock night of {security_count} securities"
    yield Figure(work, statistics.median(night_seconds), "the first ingest", first_seconds)
    work = "Disk after a week of them"
    yield Figure(work, megabytes_on_disk(lake), "after the first ingest", first_megabytes, unit="MB")


def daily_files(bench: Bench) -> Iterator[Figure]:
    """Ingest 100 daily files of 300 symbols in one run, against the same rows in one file."""
    day_count = bench.scaled(100, least=10)
    files = bench.made_once(_write_exchange_files, bench.scaled(300), day_count)
    backfilled = bench.work / "backfilled"
    at_once = bench.work / "at-once"
    ingest_daily_files = partial(ingest_into, sources=files / "days/*.csv", options=DAILY)
    ingest_one_file = partial(ingest_into, sources=files / "all.csv", options=DAILY)

    # These two lakes are kept for the other figures, and making them warms up.
    ingest_daily_files(backfilled)
    ingest_one_file(at_once)
    out = bench.work / "out"
    seconds, at_once_seconds = median_seconds(
        bench.rounds,
        partial(ingest_daily_files, out),
        partial(ingest_one_file, out),
        before_each=partial(delete, out),
        warms_up=False,
    )
    yield Figure(f"{day_count} daily files in one run", seconds, "the same rows in one file", at_once_seconds)
    yield Figure(
        "Their lake's size",
        megabytes_on_disk(backfilled),
        "that of one file",
        megabytes_on_disk(at_once),
        "MB",
    )
    yield _compare_scans(bench, backfilled, at_once)


def qsh_night(bench: Bench) -> Iterator[Figure]:
    """Add a day's Deals files and order logs after 2,500 such days, against after 250."""
    many_days = bench.scaled(2500, least=10)
    few_days = bench.scaled(250)
    seconds = _time_qsh_night(bench, many_days)
    baseline_seconds = _time_qsh_night(bench, few_days)
    yield Figure(f"A QSH night after {many_days:,} days", seconds, f"after {few_days}", baseline_seconds)


def simulated_year(bench: Bench) -> Iterator[Figure]:
    """Ingest a daily file of 2,000 symbols on each of 250 nights, with the clock a day later each time.

    It runs once, whatever the number of rounds, and tells its progress on standard error.
    """
    symbol_count = bench.scaled(2000)
    night_count = bench.scaled(250, least=12)
    files = bench.made_once(_write_exchange_files, symbol_count, night_count)
    lake = bench.work / "lake"
    seconds_by_night = {}
    for night, path in enumerate(sorted((files / "days").iterdir()), start=1):
        with _clock_ahead_by(days=night):
            seconds_by_night[night] = seconds_of(partial(ingest_into, lake, path, DAILY))
        print(f"night {night} of {night_count}: {seconds_by_night[night]:.2f} s", file=sys.stderr)
    _check_row_count(lake, "bars", symbol_count * night_count)

    # Some nights merge files and others do not, so one night alone may mislead.
    seconds = list(seconds_by_night.values())
    work = f"The last of {night_count} nights of {symbol_count:,} symbols"
    yield Figure(work, seconds_by_night[night_count], "the 10th night", seconds_by_night[10])
    last_ten, first_ten = statistics.mean(seconds[-10:]), statistics.mean(seconds[:10])
    yield Figure("The mean of the last 10 nights", last_ten, "of the first 10", first_ten)
    yield Figure("The slowest night", max(seconds), "the median night", statistics.median(seconds))

    at_once = bench.work / "at-once"
    ingest_into(at_once, files / "all.csv", DAILY)
    for work, unit, measure in (
        ("Live data files after them", "files", _count_live_files),
        ("All files, with the history and the catalog", "files", _count_all_files),
        ("Size of the live data files", "MB", _live_megabytes),
        ("Size of all files", "MB", megabytes_on_disk),
    ):
        yield Figure(work, measure(lake), "loaded at once", measure(at_once), unit)
    yield _compare_scans(bench, lake, at_once)


def _write_exchange_files(bench: Bench, folder: Path, symbol_count: int, day_count: int) -> None:
    """Write a CSV file of every symbol's bar for each day to days/, and the same rows to all.csv."""
    days = pd.bdate_range("2024-01-01", periods=day_count)
    bars = inputs.daily_bars(symbol_count, days).drop(columns="timeframe")
    bars.to_csv(folder / "all.csv", index=False)
    (folder / "days").mkdir()
    for day, bars_of_day in bars.groupby("ts"):
        bars_of_day.to_csv(folder / f"days/{day:%Y-%m-%d}.csv", index=False)


def _compare_scans(bench: Bench, lake: Path, at_once: Path) -> Figure:
    scan = "SELECT count(*), max(close) FROM bars"
    return compare(
        bench.rounds,
        "A scan of that lake, cold",
        query_in_new_lake(lake, scan),
        "of the lake of one file",
        query_in_new_lake(at_once, scan),
    )


def _time_qsh_night(bench: Bench, earlier_day_count: int) -> float:
    """Return the median time to add one day to a lake of so many. Each round adds another."""
    folder = bench.work / f"after-{earlier_day_count}"
    lake = folder / "lake"
    dates = pd.date_range("2010-01-01", periods=earlier_day_count + bench.rounds).date
    for date in dates[:earlier_day_count]:
        for symbol in QSH_SYMBOLS:
            qsh_days.write_day_with_one_trade(folder / "archive", symbol, date)
    ingest_into(lake, folder / "archive")

    night_seconds = []
    for date in dates[earlier_day_count:]:
        for symbol in QSH_SYMBOLS:
            qsh_days.write_day_with_one_trade(folder / str(date), symbol, date)
        night_seconds.append(seconds_of(partial(ingest_into, lake, folder / str(date))))
    # Each trade is in two files, and must be counted once.
    _check_row_count(lake, f"trades WHERE date = '{dates[-1]}'", len(QSH_SYMBOLS))
    return statistics.median(night_seconds)


def _clock_ahead_by(days: int) -> AbstractContextManager[object]:
    """Move the clock that dates commits and expires versions. Leases and timings keep the real one."""
    real_time_ns = time.time_ns
    return mock.patch("time.time_ns", lambda: real_time_ns() + days * DAY_NS)


def _check_row_count(lake: Path, from_clause: str, expected: int) -> None:
    count = only_value(lake, f"SELECT count(*) FROM {from_clause}")
    if count != expected:
        raise RuntimeError(f"there are {count} rows in {from_clause}, and there should be {expected}")


def _count_live_files(lake: Path) -> float:
    return only_value(lake, "SELECT count(*) FROM files")


def _count_all_files(lake: Path) -> float:
    return len(files_under(lake))


def _live_megabytes(lake: Path) -> float:
    return only_value(lake, "SELECT sum(bytes) / 1e6 FROM files")


CASES: list[Case] = [metastock_week, daily_files, qsh_night]
