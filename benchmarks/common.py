"""What the benchmarks share. Ratios are only meaningful within one run, on an otherwise idle machine."""

import json
import os
import subprocess
from collections.abc import Callable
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
