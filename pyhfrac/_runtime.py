"""How native code is run: threads, and batches that show progress and let Ctrl-C through."""

import math
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (loads the BLAS that the extensions call, so that the controller finds it)
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

try:
    from . import _machine
except ImportError as error:
    raise ImportError(
        f"pyhfrac was imported from {Path(__file__).parent}, where it is not compiled. If that is a checkout, leave "
        "the folder to use the installed package, or build in place with: pip install -e ."
    ) from error

Result = TypeVar("Result")

_THREAD = threading.local()
_PROCESS = os.getpid()
_DELAY = 0.5  # seconds before a progress bar appears


@cache
def _cpu_quota() -> float:
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return math.ceil(int(quota) / int(period))
    except (OSError, ValueError):
        return math.inf


def threads() -> int:
    """`OMP_NUM_THREADS` if it is set, else the cores that this process may use."""
    if os.getpid() != _PROCESS:
        return 1  # GNU OpenMP's thread pool does not survive a fork, and would hang
    if hasattr(_THREAD, "threads"):
        return _THREAD.threads
    count = _machine.openmp_threads()
    return count if "OMP_NUM_THREADS" in os.environ else int(min(count, _cpu_quota()))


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
    """Sets `threads()` for the calling thread."""
    return _setting("threads", count)


def listening(listen: Callable[[], None]) -> AbstractContextManager[None]:
    """The calling thread runs `listen` while it waits in `watched`. An exception from it ends the job like Ctrl-C."""
    return _setting("listen", listen)


class _SerialBlas:
    """Holds BLAS to one thread, so that its pool does not fight ours. The limit is process-wide, hence counted."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._libraries: Any = None
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._libraries is None:
                self._libraries = ThreadpoolController().select(user_api="blas")
            if self._users == 0:
                self._limit = self._libraries.limit(limits=1)
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.restore_original_limits()


serial_blas = _SerialBlas()


def watched(job: Callable[[], Result], cancel: Callable[[], None]) -> Result:
    """job(), in a thread of its own, so that the main thread is free to take Ctrl-C and to call `cancel`."""
    if threading.current_thread() is not threading.main_thread():
        return job()
    count = threads()  # a limit from threadpoolctl holds for this thread alone
    with ThreadPoolExecutor(1, initializer=lambda: setattr(_THREAD, "threads", count)) as helper:
        try:
            future = helper.submit(job)
            while wait([future], timeout=0.1).not_done:
                getattr(_THREAD, "listen", lambda: None)()
        except BaseException:
            cancel()
            raise
    return future.result()


@contextmanager
def workers() -> Iterator[ThreadPoolExecutor]:
    """Threads for tasks that own their data. An exception drops those that wait, and does not wait for the others."""
    pool = ThreadPoolExecutor(threads())
    try:
        yield pool
    except BaseException:
        pool.shutdown(wait=False, cancel_futures=True)
        raise
    pool.shutdown()


@contextmanager
def progress_bar(title: str, total: float | None, shown: bool) -> Iterator[Any]:
    """A bar on standard error, which appears only if the work takes long enough to wonder."""
    if not shown:
        yield _NoBar()  # a disabled tqdm still starts a thread
        return
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}" if total else "{desc}: {n} steps, {elapsed}"
    with tqdm(desc=title, total=total, delay=_DELAY, leave=False, bar_format=layout) as bar:
        yield bar


class _NoBar:
    n = 0

    def update(self, amount: float = 1) -> None:
        pass


def batches(costs: np.ndarray, budget: float, title: str, shown: bool) -> Iterator[tuple[int, int]]:
    """Consecutive ranges of tasks that cost about `budget` for each thread, and keep all threads busy."""
    done = np.concatenate([[0], np.cumsum(costs)])
    count, start = threads(), 0
    with progress_bar(title, float(done[-1]), shown) as bar:
        while start < len(costs):
            stop = int(np.searchsorted(done, done[start] + budget * count))
            stop = min(max(stop, start + 2 * count), len(costs))
            yield start, stop
            bar.update(float(done[stop] - done[start]))
            start = stop
