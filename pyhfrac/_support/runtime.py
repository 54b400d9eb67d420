"""How native code is run: on which threads, and in batches that show progress and let Ctrl-C through."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeVar

import numpy as np
from tqdm import tqdm

from . import _machine, blas, cgroups
from .pool import Pool

Result = TypeVar("Result")

_THREAD = threading.local()
_PROCESS = os.getpid()
_DELAY = 0.5  # seconds before a progress bar appears
_POLL = 0.1  # seconds between two calls of a listener
_FEWEST_TASKS_PER_THREAD = 2  # in a batch, so that uneven tasks can balance


def threads() -> int:
    """The number of threads to use: `OMP_NUM_THREADS` if it is set, or else the cores that this process may use."""
    if os.getpid() != _PROCESS:
        # GNU OpenMP's thread pool does not survive a fork, and would hang.
        return 1
    if hasattr(_THREAD, "threads"):
        return _THREAD.threads
    count = _machine.openmp_threads()
    if "OMP_NUM_THREADS" in os.environ:
        return count
    return int(min(count, cgroups.cpu_quota()))


def cores() -> set[int]:
    """Those that this process may run on, or none if the system does not tell. OpenMP may have bound this thread."""
    if sys.platform != "linux":
        return set()
    return _machine.openmp_cores() or os.sched_getaffinity(0)


@contextmanager
def _setting(name: str, value: object) -> Iterator[None]:
    before = vars(_THREAD).copy()
    setattr(_THREAD, name, value)
    try:
        yield
    finally:
        vars(_THREAD).clear()
        vars(_THREAD).update(before)


def thread_limit(count: int) -> AbstractContextManager[None]:
    """Sets the result of `threads()` for the calling thread."""
    return _setting("threads", count)


def listening(listen: Callable[[], None]) -> AbstractContextManager[None]:
    """The calling thread runs `listen` while it waits in `watched`. An exception from it ends the job like Ctrl-C."""
    return _setting("listen", listen)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Holds BLAS to one thread. A BLAS on OpenMP would take our own threads along, so their count is fixed first."""
    with thread_limit(threads()), blas.serial():
        yield


def _start_worker(count: int) -> None:
    _THREAD.threads = count
    blas.serial_for_good()


def _start_pool_thread() -> None:
    """With `OMP_PROC_BIND`, a new thread inherits the one core of the first, and so would all of a pool."""
    blas.serial_for_good()
    if sys.platform == "linux" and _machine.openmp_cores():
        _machine.join_openmp()
        os.sched_setaffinity(0, cores())


def watched(job: Callable[[], Result], cancel: Callable[[], None]) -> Result:
    """Runs `job` in a thread of its own, so that the main thread is free to take Ctrl-C and to call `cancel`."""
    if threading.current_thread() is not threading.main_thread():
        return job()
    listen = getattr(_THREAD, "listen", lambda: None)
    # The limits are taken here: OpenMP's holds for this thread alone, and BLAS's may be changed by this thread alone.
    with serial_blas(), ThreadPoolExecutor(1, initializer=_start_worker, initargs=(threads(),)) as helper:
        try:
            future = helper.submit(job)
            while wait([future], timeout=_POLL).not_done:
                listen()
        except BaseException:
            cancel()
            raise
    return future.result()


@contextmanager
def workers() -> Iterator[Pool]:
    """A pool of threads for tasks that own their data, with a serial BLAS.

    An exception drops the tasks that have not started, and does not wait for the others.
    """
    with serial_blas():
        pool = Pool(threads(), initializer=_start_pool_thread)
        try:
            yield pool
        except BaseException:
            pool.cancel()
            raise
        pool.shutdown()


def in_parts(work: Callable[[slice], Result], count: int, size: int) -> list[Result]:
    """The results of `work` on the runs of `size` among so many items, from all threads. There is at least one run."""
    runs = [slice(start, min(start + size, count)) for start in range(0, max(count, 1), size)]
    if len(runs) == 1 or threads() == 1:
        return list(map(work, runs))
    with workers() as pool:
        return list(pool.map(work, runs))


@contextmanager
def progress_bar(title: str, total: float | None, *, progress: bool) -> Iterator[Any]:
    """A bar on standard error. It appears only with `progress`, and only if the work takes long enough to wonder."""
    if not progress:
        # A disabled tqdm would still start a thread.
        yield _NoBar()
        return
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}" if total else "{desc}: {n} steps, {elapsed}"
    with tqdm(desc=title, total=total, delay=_DELAY, leave=False, bar_format=layout) as bar:
        yield bar


class _NoBar:
    """Stands in for a progress bar that is not shown."""

    n = 0

    def update(self, amount: float = 1) -> None:
        pass


def batches(costs: np.ndarray, budget: float, title: str = "", *, progress: bool = False) -> Iterator[tuple[int, int]]:
    """Consecutive ranges (start, stop) of tasks that cost about `budget` for each thread, and keep all threads busy."""
    done = np.concatenate([[0], np.cumsum(costs)])
    count = threads()
    start = 0
    with progress_bar(title, float(done[-1]), progress=progress) as bar:
        while start < len(costs):
            stop = int(np.searchsorted(done, done[start] + budget * count))
            stop = min(max(stop, start + _FEWEST_TASKS_PER_THREAD * count), len(costs))
            yield start, stop
            bar.update(float(done[stop] - done[start]))
            start = stop
