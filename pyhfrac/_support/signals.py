"""Lets a block finish, or clean up, before a signal ends the process."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_ENDINGS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


@contextmanager
def deferred() -> Iterator[None]:
    """Ctrl-C, SIGTERM and SIGHUP take effect only after the block."""
    with _caught(lambda number: signal.getsignal(number) not in (None, signal.SIG_IGN), is_fatal=False):
        yield


@contextmanager
def unwinding() -> Iterator[None]:
    """A signal that would kill the process at once first ends the block by an exception, so that it cleans up."""
    with _caught(lambda number: signal.getsignal(number) == signal.SIG_DFL, is_fatal=True):
        yield


@contextmanager
def _caught(is_wanted: Callable[[int], bool], *, is_fatal: bool) -> Iterator[None]:
    """Notes the signals that arrive within the block, and raises them again after it. Only the main thread can."""
    arrived = []

    def note(number: int, frame: object) -> None:
        arrived.append(number)
        if is_fatal:
            raise SystemExit(128 + number)

    is_main = threading.current_thread() is threading.main_thread()
    handlers = {number: signal.signal(number, note) for number in _ENDINGS if is_main and is_wanted(number)}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for arrival in arrived:
            signal.raise_signal(arrival)
