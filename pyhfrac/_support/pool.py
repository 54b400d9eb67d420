"""A pool of threads whose `map` can take Ctrl-C while it hands out items and waits for them.

The standard `map` makes a future for each item, and the locks of futures are written in Python. An interrupt within one
comes out as a `RuntimeError`, or leaves the lock taken, so that a worker never ends. Here the items and their outcomes
pass through containers that are written in C, whose operations cannot be interrupted halfway. Only the start of
a `map` still makes futures, one for each thread.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue
from typing import Any, NamedTuple


class _Outcome(NamedTuple):
    value: Any
    error: BaseException | None


class _Item(NamedTuple):
    arguments: tuple[Any, ...]
    outcome: SimpleQueue[_Outcome]


class Pool(ThreadPoolExecutor):
    """`submit` is for a few long tasks, and `map` for many."""

    def __init__(self, threads: int, initializer: Callable[[], None]) -> None:
        super().__init__(threads, initializer=initializer)
        self._thread_count = threads
        self._is_cancelled = False

    def map(self, work: Callable[..., Any], *iterables: Iterable[Any]) -> Iterator[Any]:  # type: ignore[override]
        """Starts all items at once, and yields their results in order."""
        items = deque(_Item(arguments, SimpleQueue()) for arguments in zip(*iterables, strict=True))
        outcomes = deque(item.outcome for item in items)
        for _ in range(min(self._thread_count, len(items))):
            self.submit(self._work_through, work, items)
        return _results(outcomes)

    def cancel(self) -> None:
        """Drops the tasks and the items that have not started, and does not wait for the others."""
        self._is_cancelled = True
        self.shutdown(wait=False, cancel_futures=True)

    def _work_through(self, work: Callable[..., Any], items: deque[_Item]) -> None:
        while not self._is_cancelled:
            try:
                item = items.popleft()
            except IndexError:
                return
            try:
                item.outcome.put(_Outcome(work(*item.arguments), None))
            except BaseException as error:
                item.outcome.put(_Outcome(None, error))


def _results(outcomes: deque[SimpleQueue[_Outcome]]) -> Iterator[Any]:
    while outcomes:
        value, error = outcomes.popleft().get()
        if error is not None:
            raise error
        yield value
