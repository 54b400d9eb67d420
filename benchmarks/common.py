"""What the benchmarks share. Ratios are only meaningful within one run, on an otherwise idle machine."""

import json
import multiprocessing
import os
import resource
import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from time import perf_counter
from typing import Any

from threadpoolctl import threadpool_limits

HERE = Path(__file__).parent
THREADS = (2, 1)


def best_time(work: Callable[[], Any], threads: int, repeats: int) -> tuple[float, Any]:
    """The shortest time of several runs, and the last result."""
    times, result = [], None
    with threadpool_limits(threads):
        for _ in range(repeats):
            del result
            start = perf_counter()
            result = work()
            times.append(perf_counter() - start)
    return min(times), result


def in_fresh_processes(work: Callable[[Any], Any], cases: Iterable[Any]) -> Iterator[Any]:
    """One case after the other, so that each has a peak of memory of its own."""
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        yield from pool.imap(work, cases)


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def run_peer(*command: object) -> dict[str, float]:
    """The JSON line that a peer's driver prints last. The peers use one thread, and BLAS threads only slow them."""
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    output = subprocess.run(list(map(str, command)), env=environment, check=True, stdout=subprocess.PIPE).stdout
    return json.loads(output.splitlines()[-1])


def compare(title: str, work: Callable[[], Any], repeats: int, peer_seconds: float | None) -> Any:
    """Prints our time on two threads and on one, beside the peer's, and returns our result."""
    parts = [] if peer_seconds is None else [f"peer {peer_seconds:.3g} s"]
    for threads in THREADS:
        seconds, result = best_time(work, threads, repeats)
        ratio = "" if peer_seconds is None else f" ({peer_seconds / seconds:.1f}x)"
        parts.append(f"{threads} thread{'s' * (threads > 1)} {seconds:.3g} s{ratio}")
    print(f"{title}: {', '.join(parts)}", flush=True)
    return result
