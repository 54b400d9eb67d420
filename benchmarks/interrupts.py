"""How long Ctrl-C may have to wait: the longest time, within each long call, in which Python takes no signal.

python benchmarks/interrupts.py
"""

import argparse
import signal
import time
import traceback
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import pyhfrac as hf


def watch(name: str, call: Callable[[], Any]) -> Any:
    start = last = time.perf_counter()
    longest, where = 0.0, ""

    def tick(number: int, frame: Any) -> None:
        nonlocal last, longest, where
        if (gap := time.perf_counter() - last) > longest:
            longest, where = gap, " < ".join(entry.name for entry in traceback.extract_stack(frame, 3)[::-1])
        last = time.perf_counter()

    signal.signal(signal.SIGALRM, tick)
    signal.setitimer(signal.ITIMER_REAL, 0.02, 0.02)
    result = call()
    signal.setitimer(signal.ITIMER_REAL, 0)
    print(f"{name:<28}{time.perf_counter() - start:8.1f} s, longest wait {longest:.2f} s ({where})", flush=True)
    return result


def stop(name: str, call: Callable[[], Any], after: float) -> None:
    """A real interrupt, which also has to wait for the other threads."""
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    start = time.perf_counter()
    signal.setitimer(signal.ITIMER_REAL, after)
    try:
        call()
        signal.setitimer(signal.ITIMER_REAL, 0)
        print(f"{name:<28}ended before the interrupt", flush=True)
    except KeyboardInterrupt:
        print(f"{name:<28}stopped {time.perf_counter() - start - after:.2f} s after the interrupt", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--unknowns", type=float, default=100_000, help="of the compressed matrices")
    parser.add_argument("--dense", type=float, default=8000, help="unknowns of the dense ones")
    arguments = parser.parse_args()
    large, small = (hf.meshes.square(2 / (np.sqrt(n) + 1)) for n in (arguments.unknowns, arguments.dense))

    watch("Mesh", lambda: hf.Mesh(large.points, large.cells))
    watch("solve", lambda: hf.solve(large, 0.5))
    watch("eigenpairs", lambda: hf.eigenpairs(large, 0.5, 10, tol=1e-3))
    watch("evolve", lambda: hf.evolve(large, 0.5, 1, 1, lambda x, t: t * x[:, 0], step=0.1, tol=1e-3))
    H = watch("H assembly", lambda: hf.FractionalLaplacian(large, 0.5).assemble("h", 1e-6))
    F = watch("Cholesky", lambda: hf.cholesky(H, tol=1e-6))
    watch("100 right-hand sides", lambda: F.solve(np.ones((H.shape[0], 100))))
    watch("product with 100 vectors", lambda: H @ np.ones((H.shape[0], 100)))
    H2 = watch("H to H²", lambda: hf.H2Matrix.from_hmatrix(H, rank=12))
    watch("LU of H²", lambda: hf.lu(H2, tol=1e-6))
    for after in 1, 3:
        for format in "h", "h2":  # these run in a thread of their own, which `watch` does not see
            stop(f"assembly, {format}", lambda f=format: hf.FractionalLaplacian(large, 0.5).assemble(f), 2 * after)
        stop("LU", lambda: hf.lu(H, tol=1e-8), after)
    stop("inverse", lambda: hf.inverse(H, rank=4), 10)
    ball = hf.meshes.ball((4 / arguments.unknowns) ** (1 / 3))
    for after in 5, 20, 35, 60:
        stop(f"solve in 3D, after {after} s", lambda: hf.solve(ball, 0.5, tol=1e-4), after)

    watch("dense solve", lambda: hf.solve(small, 0.5, format="dense"))
    A = hf.FractionalLaplacian(small, 0.5).assemble("h", 1e-6)
    watch("inverse by SVD", lambda: hf.inverse(A, rank=4, method="svd"))
    warnings.filterwarnings("ignore", "very thin cells")
    thin = hf.FractionalLaplacian(hf.Mesh(small.points * [1, 1e-3], small.cells), 0.5)
    for format in "dense", "h", "h2":
        stop(f"cells of 1:1000, {format}", lambda format=format: thin.assemble(format), 1)


if __name__ == "__main__":
    main()
