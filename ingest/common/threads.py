"""Threads. The decoders, the compressors and Arrow all let go of the GIL."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")


def cpu_count() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def prefetch(items: Iterable[T], depth: int = 2) -> Generator[T, None, None]:
    """Make the next few items in another thread while the caller uses this one. No item may be None."""
    iterator = iter(items)
    pool = ThreadPoolExecutor(1)
    try:
        coming = deque(pool.submit(next, iterator, None) for _ in range(depth))
        while (item := coming.popleft().result()) is not None:
            coming.append(pool.submit(next, iterator, None))
            yield item
    finally:
        pool.shutdown(cancel_futures=True)


class OrderedExecutor:
    """Runs calls in other threads, in order for each key. With no threads, it simply makes each call."""

    def __init__(self, threads: int) -> None:
        self._pool = ThreadPoolExecutor(threads, "ticklake-lane") if threads else None
        self._running: deque[Future[None]] = deque()
        self._latest: dict[object, Future[None]] = {}

    def run(self, key: object, call: Callable[[], None]) -> None:
        if self._pool is None:
            call()
            return
        before = self._latest.get(key)

        def in_turn() -> None:
            if before:  # the pool starts calls in order, so this one is running or done
                before.result()
            call()

        self._latest[key] = self._pool.submit(in_turn)
        self._running.append(self._latest[key])

    def wait(self, leaving: int = 0) -> None:
        """Until only so many calls are unfinished. Raises what a call raised."""
        while len(self._running) > leaving:
            self._running.popleft().result()

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(cancel_futures=True)
