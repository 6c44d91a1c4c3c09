"""Connect to a Dask cluster, and run functions on its workers."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar

from ingest.common.errors import TicklakeError
from ingest.storage.location import Location
from ingest.storage.urls import without_credentials

T = TypeVar("T")
R = TypeVar("R")
CONNECT_SECONDS = 15
FIRST_WORKER_MINUTES = 10
INSTALL_DASK = "needs ticklake's `dask` extra: pip install 'ticklake[dask]'"
_TASKS_PER_THREAD = 4


class Cluster:
    """A connection to a scheduler that has had a worker. Dask runs a lost worker's tasks again."""

    def __init__(self, client: Any) -> None:
        self._client = client

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Start a function on a worker, and return its future."""
        return self._client.submit(function, *arguments, pure=False)

    def count_threads(self) -> int:
        return max(sum(self._client.nthreads().values()), 1)

    def map(self, function: Callable[[T], R], tasks: Iterable[T], lake_root: Location) -> Iterator[R]:
        """Yield a function's result for each task, in order. Only a few tasks are started ahead."""
        running: deque[Any] = deque()
        try:
            for task in tasks:
                running.append(self.submit(function, task))
                if len(running) >= _TASKS_PER_THREAD * self.count_threads():
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        except TicklakeError:
            raise
        except Exception as error:  # For example, a task kills each worker that tries it.
            raise TicklakeError(f"the cluster could not do its work: {lake_root.cause(error)}") from error


@contextmanager
def connect_to_cluster(address: str) -> Iterator[Cluster]:
    """Connect to a scheduler, and wait for its first worker."""
    try:
        from distributed import Client
    except ImportError:
        raise TicklakeError(f"--scheduler {INSTALL_DASK}") from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise TicklakeError(f"no Dask scheduler answers at {without_credentials(address)}") from error
    with client:
        try:
            client.wait_for_workers(1, timeout=60 * FIRST_WORKER_MINUTES)
        except TimeoutError:
            raise TicklakeError(
                f"the Dask cluster at {without_credentials(address)} has had no worker "
                f"for {FIRST_WORKER_MINUTES} minutes"
            ) from None
        yield Cluster(client)


def connect_if_named(address: str | None) -> AbstractContextManager[Cluster | None]:
    """Connect to a scheduler, or give None if the user has named none."""
    return connect_to_cluster(address) if address else nullcontext()
