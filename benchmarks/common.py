"""What the benchmarks share. Ratios are only meaningful within one run, on an otherwise idle machine."""

import importlib
import multiprocessing
import resource
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

import pyhfrac as hf

HERE = Path(__file__).parent
# The problems with known solutions are those of the tests.
sys.path.append(str(HERE.parent / "tests"))
truth = importlib.import_module("truth")
THREADS = (2, 1)
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


class Setting(NamedTuple):
    small: bool
    peers: dict[str, list[object]]  # the command of each
    folder: Path  # for temporary files

    def mesh(self, name: str) -> hf.Mesh:
        return hf.meshes.disc(0.15) if self.small else hf.read_mesh(HERE / "meshes" / f"{name}.npz")

    def each(self, work: Callable[[Any], Any], cases: Iterable[Any]) -> Iterator[Any]:
        return map(work, cases) if self.small else in_fresh_processes(work, cases)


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
    if sys.platform == "linux":  # where getrusage also counts the peak of the parent process
        return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # in bytes on macOS


def duration(seconds: float) -> str:
    value, unit = (seconds, "s") if seconds >= 0.2 else (1000 * seconds, "ms")
    return f"{value:.{2 if value < 3 else 1 if value < 30 else 0}f} {unit}"


def race(work: Callable[[], Any], repeats: int, peer_seconds: float | None) -> list[str]:
    """Cells with the peer's time, and ours on two threads and on one."""
    cells = [duration(peer_seconds) if peer_seconds else "not run"]
    for threads in THREADS:
        seconds = best_time(work, threads, repeats)[0]
        ratio = peer_seconds and peer_seconds / seconds
        cells.append(duration(seconds) + (f", {ratio:.{int(ratio < 30)}f}×" if ratio else ""))
    return cells


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    """In Markdown. Short rows end in empty cells."""
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, [*row, *[''] * (len(header) - len(row))]))} |\n" for row in lines)
