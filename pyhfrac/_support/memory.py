"""Refuses work that cannot fit. Linux grants almost any allocation, and kills the process once the pages are used."""

import math
import resource
from collections.abc import Iterator
from contextlib import contextmanager

import psutil

from . import cgroups

SMALL = 1 << 26  # bytes that are not worth a look at the system

_USABLE = 0.9  # of the free memory, for one array
_UNITS = ("bytes", "kB", "MB", "GB", "TB", "PB", "EB")

_sharers = 1


@contextmanager
def shared_among(processes: int) -> Iterator[None]:
    """Divides the free memory among the ranks on one machine, which all see it and would all take it at once."""
    global _sharers
    before = _sharers
    _sharers = processes
    try:
        yield
    finally:
        _sharers = before


def available() -> float:
    """The bytes that this process can still take, within the limits of the machine, its groups and `ulimit -v`."""
    process = psutil.Process().memory_info()
    free = psutil.virtual_memory().available + psutil.swap_memory().free
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    unmapped = math.inf if address_space == resource.RLIM_INFINITY else address_space - process.vms
    shared = min(free, cgroups.free_memory(own=process.rss))
    return max(0.0, min(shared / _sharers, unmapped))


def require(size: float, what: str, advice: str) -> None:
    """Raises a `MemoryError` that says what needs `size` bytes, and what to do instead, unless they are free."""
    if size <= SMALL:
        return
    free = available()
    if size > free:
        shortage = f"{what} needs about {amount(size)} of memory, but {amount(free)} is free"
        error = MemoryError(f"{shortage}; {advice}")
        vars(error)["shortage"] = shortage
        raise error


def shortage_of(error: MemoryError) -> str:
    """What did not fit, without the advice."""
    return getattr(error, "shortage", str(error) or "an allocation failed")


def affordable(size: int) -> int:
    """At most `size` bytes, and few enough to leave some memory for workspaces."""
    return size if size <= SMALL else int(min(size, _USABLE * available()))


def amount(size: float) -> str:
    """A number of bytes as text, to three digits."""
    power = sum(size >= 999.5 * 1000**k for k in range(len(_UNITS) - 1))
    return f"{size / 1000**power:.3g} {_UNITS[power]}"
