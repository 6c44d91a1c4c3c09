"""Time, memory and disk space, of calls and of whole processes."""

import os
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.figures import Figure
from ingest import Lake, ReadOptions

Action = Callable[[], object]

TICKLAKE_SCRIPT = "from ingest.cli.main import main; main()"
# A child's ru_maxrss starts at its parent's, so the child reports its own high-water mark.
_REPORT_PEAK_SCRIPT = """
import atexit, os

@atexit.register
def report_peak():
    with open("/proc/self/status", "rb") as status:
        os.write(2, b"peak " + status.read().split(b"VmHWM:")[1].split()[0])
"""


def seconds_of(action: Action) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def median_seconds(
    rounds: int, *actions: Action, before_each: Action | None = None, warms_up: bool = True
) -> list[float]:
    """Return each action's median time. They take turns, so that a change in speed falls on all alike."""
    warm_up_rounds = 1 if warms_up else 0
    times_by_action: list[list[float]] = [[] for _ in actions]
    for _ in range(warm_up_rounds + rounds):
        for action, times in zip(actions, times_by_action, strict=True):
            if before_each:
                before_each()
            times.append(seconds_of(action))
    return [statistics.median(times[warm_up_rounds:]) for times in times_by_action]


def compare(rounds: int, work: str, action: Action, baseline_name: str, baseline: Action) -> Figure:
    """Time two ways to one answer. The round that warms up also checks that their answers are equal."""
    answer = action()
    baseline_answer = baseline()
    if not answer or answer != baseline_answer:
        raise RuntimeError(f"{work}: the answer is {answer}, and the baseline's is {baseline_answer}")
    seconds, baseline_seconds = median_seconds(rounds, action, baseline, warms_up=False)
    return Figure(work, seconds, baseline_name, baseline_seconds)


@contextmanager
def on_one_core() -> Iterator[None]:
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


# Whole processes


def run_process(*arguments: object) -> bytes:
    """Run a program, which must succeed, and return its standard error."""
    process = subprocess.run(list(map(str, arguments)), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    if process.returncode:
        raise RuntimeError(process.stderr.decode())
    return process.stderr


def ticklake_command(*arguments: object) -> Action:
    """Return an action that runs the `ticklake` command in a new process."""
    return partial(run_process, sys.executable, "-c", TICKLAKE_SCRIPT, *arguments)


def peak_megabytes(script: str, *arguments: object) -> float:
    """Run Python code in a new process, and return its peak resident size."""
    errors = run_process(sys.executable, "-c", _REPORT_PEAK_SCRIPT + script, *arguments)
    _, _, kibibytes = errors.rpartition(b"peak ")
    return int(kibibytes) * 1024 / 1e6


# Files


def delete(path: Path) -> None:
    """Delete a file or folder, and flush the disk, so that no run pays for what the last left unwritten."""
    if path.is_dir():
        shutil.rmtree(path)
    path.unlink(missing_ok=True)
    os.sync()


def files_under(folder: Path) -> list[Path]:
    return [path for path in folder.rglob("*") if path.is_file()]


def megabytes_on_disk(folder: Path) -> float:
    return sum(path.stat().st_size for path in files_under(folder)) / 1e6


# Lakes


def ingest_into(lake: Path, sources: Path, options: ReadOptions | None = None) -> int:
    """Ingest with a new `Lake`, as a nightly process does, and return the rows written. None may fail."""
    report = Lake(lake).ingest(sources, options)
    if not report.ok:
        errors = [source.error for source in report.sources if source.error]
        raise RuntimeError(f"the ingest of {sources} failed: {errors[:3]}")
    return report.rows


def query_in_new_lake(lake: Path, query: str) -> Action:
    """Return an action that runs a query in a new `Lake`, which remembers nothing of an earlier one."""
    return lambda: Lake(lake).sql(query).to_list()


def only_value(lake: Path, query: str) -> Any:
    (row,) = Lake(lake).sql(query).to_list()
    (value,) = row.values()
    return value


def count_rows(batches: Iterable[Sized]) -> int:
    return sum(len(batch) for batch in batches)
