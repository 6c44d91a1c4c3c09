"""Where tasks run: on threads of this process, or on a Dask cluster."""

import queue
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from ingest.jobs.cluster.client import connect_to_cluster
from ingest.jobs.ingest.tasks import FinishedTask, Task, TaskMonitor, TaskResult, run_tasks
from ingest.lake.files.partition_files import MAX_OPEN_FILES
from ingest.lake.files.source_writer import Destination
from ingest.storage.stores.platform import open_files_allowed

BUNDLE_BYTES = 1 << 20
BUNDLE_SOURCES = 32
TINY_SOURCE_BYTES = 1 << 15
LARGE_SOURCE_BYTES = 2 << 20
_BUNDLES_PER_THREAD = 4
_POLL_SECONDS = 0.25
_SPARE_FILES = 64
_FILES_PER_TASK = MAX_OPEN_FILES + 8  # It also has its input, its spill, and the files that are being closed.
_USUAL_WRITER_THREADS = 2
_MOST_WRITER_THREADS = 4  # This is more than the spare cores, since some wait for the disk.


class Workers(NamedTuple):
    submit: Callable[[list[Task], Destination], Any]
    """Starts a bundle of tasks, and returns a future of either kind."""
    count_threads: Callable[[], int]


@contextmanager
def local_workers(jobs: int, monitor: TaskMonitor) -> Iterator[Workers]:
    open_files = open_files_allowed(jobs * _FILES_PER_TASK + _SPARE_FILES)
    threads = max((open_files - _SPARE_FILES) // _FILES_PER_TASK, 1)
    pool = ThreadPoolExecutor(threads, "ticklake")
    tiny_sources_turn = threading.Lock()

    def run_bundle(tasks: list[Task], destination: Destination) -> list[TaskResult]:
        # Nearly all the work on a tiny local file holds the GIL, so two threads take longer than one.
        with tiny_sources_turn if all(map(_is_tiny_and_local, tasks)) else nullcontext():
            return run_tasks(tasks, destination, monitor)

    try:
        yield Workers(lambda tasks, destination: pool.submit(run_bundle, tasks, destination), lambda: threads)
    finally:
        monitor.is_stopped = True
        pool.shutdown(cancel_futures=True)


def _is_tiny_and_local(task: Task) -> bool:
    file = task.source.file
    return file.size <= TINY_SOURCE_BYTES and file.tree.location.is_local


@contextmanager
def cluster_workers(address: str) -> Iterator[Workers]:
    with connect_to_cluster(address) as cluster:
        yield Workers(partial(cluster.submit, run_tasks), cluster.count_threads)


def run_on(
    workers: Workers, tasks: list[Task], destination: Destination, jobs: int
) -> Iterator[list[FinishedTask]]:
    """Yield finished work as it comes, and an empty list now and then while none does.

    Only a few bundles are started ahead, so staged rows do not pile up while the caller commits.
    """
    bundles = iter(_bundle(tasks, jobs))
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    running: dict[Any, list[Task]] = {}
    threads = workers.count_threads()
    while True:
        for bundle in islice(bundles, max(_BUNDLES_PER_THREAD * threads - len(running), 0)):
            future = workers.submit(bundle, destination)
            running[future] = bundle
            future.add_done_callback(finished.put)
        if not running:
            return
        try:
            future = finished.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            threads = max(threads, workers.count_threads())  # A cluster may grow.
            yield []
            continue
        bundle = running.pop(future)
        yield list(map(FinishedTask, bundle, _results_of(future, bundle)))


def _results_of(future: Any, bundle: list[Task]) -> list[TaskResult]:
    try:
        return future.result()
    except Exception as error:  # The cluster has failed, as when a task kills each worker that tries it.
        cause = bundle[0].source.file.tree.location.cause(error)
        return [
            TaskResult(error=f"the cluster could not ingest it: {cause}", left_files=True) for _ in bundle
        ]


def _bundle(tasks: list[Task], jobs: int) -> list[list[Task]]:
    """Let small sources travel together. A large one goes alone, and gets more threads if few are left."""
    bundles: list[list[Task]] = []
    bundle_bytes = 0
    for number, task in enumerate(tasks):
        size = task.source.file.size
        if not bundles or bundle_bytes + size > BUNDLE_BYTES or len(bundles[-1]) == BUNDLE_SOURCES:
            bundles.append([])
            bundle_bytes = 0
        if size > LARGE_SOURCE_BYTES and jobs > 1:
            is_among_the_last = len(tasks) - number < jobs
            task = replace(task, threads=_MOST_WRITER_THREADS if is_among_the_last else _USUAL_WRITER_THREADS)
        bundles[-1].append(task)
        bundle_bytes += size
    return bundles
