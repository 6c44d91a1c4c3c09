"""Where tasks run: threads of this process, or a Dask cluster."""

import queue
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from ingest.common.errors import TicklakeError
from ingest.jobs.ingest.work import Destination, Done, Task, Watch, perform_all
from ingest.lake.writer import MAX_OPEN_FILES
from ingest.storage.location import redact
from ingest.storage.stores.platform import open_files_allowed

CONNECT_SECONDS = 15
SPARE_FILES = 64
BUNDLE_BYTES = 1 << 20
BUNDLE_SOURCES = 32
LARGE_BYTES = 2 << 20
MOST_WRITERS = 4  # more than the spare cores, since some wait for the disk
Submit = Callable[[list[Task], Destination], Any]
"""Returns a future, of either kind."""


@contextmanager
def threads(jobs: int, watch: Watch) -> Iterator[Submit]:
    each = MAX_OPEN_FILES + 8  # with its input, its spill and the files that are being closed
    allowed = (open_files_allowed(jobs * each + SPARE_FILES) - SPARE_FILES) // each
    pool = ThreadPoolExecutor(max(allowed, 1), "ticklake")
    try:
        yield lambda tasks, to: pool.submit(perform_all, tasks, to, watch)
    finally:
        watch.stopped = True
        pool.shutdown(cancel_futures=True)


@contextmanager
def cluster(address: str) -> Iterator[Submit]:
    try:
        from distributed import Client
    except ImportError:
        raise TicklakeError(
            "--scheduler needs Dask: install ticklake's `dask` extra, or distributed"
        ) from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise TicklakeError(f"no Dask scheduler answers at {redact(address)}") from error
    with client:
        try:
            client.wait_for_workers(1, timeout=600)
        except TimeoutError:
            raise TicklakeError(
                f"the Dask cluster at {redact(address)} has had no worker for 10 minutes"
            ) from None
        yield lambda tasks, to: client.submit(perform_all, tasks, to, pure=False)


def _bundles(tasks: list[Task], jobs: int) -> list[list[Task]]:
    """Small sources travel together. A large one writes while it decodes, on more threads if few are left."""
    bundles: list[list[Task]] = []
    size = 0
    for number, task in enumerate(tasks):
        own = task.source.file.size
        if not bundles or size + own > BUNDLE_BYTES or len(bundles[-1]) == BUNDLE_SOURCES:
            bundles.append([])
            size = 0
        if own > LARGE_BYTES and jobs > 1:
            task = replace(task, threads=MOST_WRITERS if len(tasks) - number < jobs else 2)
        bundles[-1].append(task)
        size += own + 1
    return bundles


def results(
    submit: Submit, tasks: list[Task], to: Destination, jobs: int
) -> Iterator[list[tuple[Task, Done]]]:
    """Finished work as it comes, and an empty list now and then while none does."""
    ready: queue.SimpleQueue[Any] = queue.SimpleQueue()
    running = {}
    for bundle in _bundles(tasks, jobs):
        future = submit(bundle, to)
        running[future] = bundle
        future.add_done_callback(ready.put)
    while running:
        try:
            future = ready.get(timeout=0.25)
        except queue.Empty:
            yield []
            continue
        bundle = running.pop(future)
        try:
            done = future.result()
        except Exception as error:  # the cluster's own: a task that kills each worker, a lost scheduler
            cause = bundle[0].source.file.tree.location.cause(error)
            done = [Done(error=f"the cluster could not ingest it: {cause}", left_files=True)] * len(bundle)
        yield list(zip(bundle, done, strict=True))
