"""The memory of H²-matrices on the unit disc, up to a million unknowns, and beside H-matrices: see docs/matrices.md."""

import argparse

import numpy as np
from common import best_time, in_fresh_processes

import pyhfrac as hf


def memory(rings: int) -> str:
    operator = hf.FractionalLaplacian(hf.meshes.disc(1 / rings), 0.7)
    seconds, A = best_time(lambda: operator.assemble("h2", 1e-8), 2, 1)
    x = np.ones(A.shape[0])
    product = best_time(lambda: A @ x, 2, 5)[0]
    return f"{len(x):>9,} unknowns: {seconds:6.1f} s, {A.nbytes / len(x):.0f} B each, product {1e3 * product:.1f} ms"


def against_h(rings: int) -> str:
    """H is assembled ever more loosely, until its measured error is no smaller than that of H²."""
    operator = hf.FractionalLaplacian(hf.meshes.disc(1 / rings), 0.7)
    reference = operator.assemble("h2", 1e-10)
    norm, lines = hf.norm2(reference).value, []

    def error(format: str, tol: float) -> float:
        A = operator.assemble(format, tol)
        value = hf.norm2(reference - A).value / norm
        lines.append(f"{A.shape[0]:,} unknowns, {format} to {tol:.1e}: error {value:.1e}, {A.nbytes / 1e6:.0f} MB")
        return value

    for tol in (1e-8, 1e-6):
        target, loose = error("h2", tol), 12 * tol
        while error("h", loose) < target and loose < 0.5:
            loose *= 1.5
    return "\n".join(lines)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="tiny sizes, to see that all runs")
    small = parser.parse_args().small
    for line in map(memory, [12]) if small else in_fresh_processes(memory, [72, 144, 289, 578]):
        print(line, flush=True)
    print(against_h(14 if small else 289))
