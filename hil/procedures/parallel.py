"""Independent pieces of work on every core or on a Dask cluster, with results in order."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, Self, TypeVar

from threadpoolctl import ThreadpoolController, threadpool_limits

from hil.errors import BenchError, InputError

if TYPE_CHECKING:
    from distributed import Client

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

WORKER_DIED = (
    "a worker process died: out of memory, or a script without `if __name__ == '__main__':`; try one job"
)
_SCHEDULER_TIMEOUT_S = 10
_ITEMS_A_WORKER = 2  # one in hand and one waiting, so that it is never idle
_MOST_THREADS = 2  # they parse as quickly as one consumer can follow; more would only hold memory


def parallel_map(
    function: Callable[[Item], Outcome],
    items: Iterable[Item],
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Iterator[Outcome]:
    """Like `map`. `jobs` defaults to every core; `function` and the items must pickle."""
    work, task = list(items), partial(_on_one_thread, function)
    workers = min(worker_count(jobs), len(work))
    if scheduler is not None:
        return _on_cluster(task, work, scheduler)
    if workers <= 1 or multiprocessing.current_process().daemon:
        return _here(function, work)
    return _in_processes(task, work, workers)


class Workers:
    """Threads, or a Dask cluster, that work ahead of a sequential consumer. For a `with` block.

    The consumer counts as one of the `jobs`. Threads suit work that releases the GIL, as pyarrow's does.
    """

    def __init__(self, jobs: int | None = None, scheduler: str | None = None) -> None:
        self._scheduler, self._stack = scheduler, ExitStack()
        self._count = min(worker_count(jobs) - 1, _MOST_THREADS)

    def __enter__(self) -> Self:
        self._submit: Callable[[Callable[[], Any]], Future[Any]]
        if self._scheduler is not None:
            client = self._stack.enter_context(_client(self._scheduler))
            self._count = max(sum(client.nthreads().values()), 1)
            self._submit = partial(client.submit, pure=False)
        elif self._count:
            threads = ThreadPoolExecutor(self._count)
            self._stack.callback(threads.shutdown, cancel_futures=True)
            self._submit = threads.submit
        # Threaded BLAS sums in another order, and is no quicker on matrices as small as a second's.
        self._stack.enter_context(threadpool_limits(1))
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.__exit__(*error)

    def map(self, function: Callable[[Item], Outcome], items: Iterable[Item], /) -> Iterator[Outcome]:
        """Like the builtin, errors in their turn included, but a few items ahead. All must pickle."""
        return self._ahead(_calls(function, items)) if self._count else map(function, items)

    def _ahead(self, calls: Iterator[Callable[[], Outcome]]) -> Iterator[Outcome]:
        pending: deque[Future[Outcome]] = deque()
        for call in calls:
            pending.append(self._submit(call))
            if len(pending) > _ITEMS_A_WORKER * self._count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def _calls(function: Callable[[Item], Outcome], items: Iterable[Item]) -> Iterator[Callable[[], Outcome]]:
    """An error in making an item becomes the last call, so that the items before it are not lost."""
    try:
        for item in items:
            yield partial(function, item)
    except Exception as error:
        yield partial(_raise, error)


def _raise(error: Exception) -> Any:
    raise error


def worker_count(jobs: int | None) -> int:
    """`jobs`, or by default the cores that this process may use."""
    if jobs is not None and jobs < 1:
        raise InputError(f"jobs must be at least 1, not {jobs}")
    return jobs or (len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)


def _on_one_thread(function: Callable[[Item], Outcome], item: Item) -> Outcome:
    # Threaded BLAS sums in another order, and results must not depend on the number of jobs.
    import scipy.linalg  # noqa: F401  (only a loaded library can be limited)

    with threadpool_limits(1):
        return function(item)


def _here(function: Callable[[Item], Outcome], work: list[Item]) -> Iterator[Outcome]:
    """On one thread too, but the libraries are looked up once, which takes as long as a short item."""
    import scipy.linalg  # noqa: F401

    libraries = ThreadpoolController()
    for item in work:
        with libraries.limit(limits=1):
            outcome = function(item)
        yield outcome


def _in_processes(task: Callable[[Item], Outcome], work: list[Item], workers: int) -> Iterator[Outcome]:
    with _pool(workers) as pool:
        yield from pool.map(task, work)


@contextmanager
def _pool(workers: int) -> Iterator[ProcessPoolExecutor]:
    # Spawn, since forking a process that runs server threads can deadlock.
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), start_worker)
    try:
        yield pool
    except BrokenProcessPool:
        raise BenchError(WORKER_DIED) from None
    finally:
        pool.shutdown(cancel_futures=True)


def start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    """A killed parent tells its workers nothing, and they would wait for work for ever."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _on_cluster(task: Callable[[Item], Outcome], work: list[Item], scheduler: str) -> Iterator[Outcome]:
    with _client(scheduler) as client:
        # A partial hides the item from Dask, which would otherwise look inside it for tasks.
        futures = [client.submit(partial(task, item), pure=False) for item in work]
        for future in futures:
            yield future.result()


def _client(scheduler: str) -> "Client":
    try:
        from distributed import Client
        from distributed.comm import get_address_host_port
    except ImportError:
        raise InputError('a scheduler needs Dask: install pmu-hil with the extra "dask"') from None
    try:
        get_address_host_port(scheduler)  # a client that fails on this takes 20 s to close
        return Client(scheduler, timeout=_SCHEDULER_TIMEOUT_S, set_as_default=False)
    except ValueError as error:
        raise InputError(f"{scheduler!r} is not a Dask scheduler's address: {error}") from None
    except OSError:
        raise BenchError(f"no Dask scheduler answers at {scheduler}; is `dask scheduler` running?") from None
