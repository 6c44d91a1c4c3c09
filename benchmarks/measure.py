"""Timing and memory, of calls and of whole processes."""

import os
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

Action = Callable[[], object]
# A child's ru_maxrss starts at its parent's, so the child reports its own high-water mark.
_REPORT_PEAK = """
import atexit, os
peak = lambda: open("/proc/self/status", "rb").read().split(b"VmHWM:")[1].split()[0]
atexit.register(lambda: os.write(2, b"peak " + peak()))
"""
TICKLAKE = "from ingest.cli.main import main; main()"


@dataclass(frozen=True)
class Figure:
    work: str
    ours: float
    baseline: float
    against: str
    most: float
    """The target: the largest ratio of ours to the baseline that meets it."""
    unit: str = "s"
    remark: str = ""

    def __str__(self) -> str:
        ratio, digits = self.ours / self.baseline, 0 if self.unit == "MB" else 2
        cells = (
            self.work + (f" ({self.remark})" if self.remark else ""),
            f"{self.ours:.{digits}f} {self.unit}" if self.ours > 0.1 else f"{self.ours * 1000:.0f} ms",
            (
                f"{self.baseline:.{digits}f} {self.unit}"
                if self.baseline > 0.1
                else f"{self.baseline * 1000:.0f} ms"
            )
            + f", {self.against}",
            f"{ratio:.2f}",
            f"{self.most:.3g}",
            "met" if ratio <= self.most else "**missed**",
        )
        return f"| {' | '.join(cells)} |"


def medians(runs: int, *actions: Action, before: Action = lambda: None) -> list[float]:
    """The actions take turns, so that the machine's changing speed falls on all alike. One round warms up."""
    times: list[list[float]] = [[] for _ in actions]
    for _ in range(runs + 1):
        for action, own in zip(actions, times, strict=True):
            before()
            start = time.perf_counter()
            action()
            own.append(time.perf_counter() - start)
    return [statistics.median(own[1:]) for own in times]


def command(*arguments: object) -> Action:
    def run() -> bytes:
        done = subprocess.run(list(map(str, arguments)), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
        if done.returncode:
            raise RuntimeError(done.stderr.decode())
        return done.stderr

    return run


def python(code: str, *arguments: object) -> Action:
    return command(sys.executable, "-c", code, *arguments)


def ticklake(*arguments: object) -> Action:
    return python(TICKLAKE, *arguments)


def peak_mb(code: str, *arguments: object) -> float:
    said = python(_REPORT_PEAK + code, *arguments)()
    assert isinstance(said, bytes)
    return int(said.rpartition(b"peak ")[2]) * 1024 / 1e6


def clear(*paths: Path) -> Action:
    """Also flushes, so that no run pays for what the last one left unwritten."""

    def run() -> None:
        for path in paths:
            if path.is_dir():
                shutil.rmtree(path)
            path.unlink(missing_ok=True)
        os.sync()

    return run


@contextmanager
def one_core() -> Iterator[None]:
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)
