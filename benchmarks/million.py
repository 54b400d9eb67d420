"""H²-matrices and `solve` on the unit disc, from 4,000 to a million unknowns."""

import argparse

import numpy as np
from common import best_time, in_fresh_processes, peak_bytes
from scipy.special import gamma

import pyhfrac as hf

RINGS = (36, 72, 144, 289, 578)  # 1 / h


def solution(case: tuple[int, float]) -> str:
    """The squared energy error is the exact energy minus that of the solution, and is proportional to h."""
    rings, s = case
    mesh, exact = hf.meshes.disc(1 / rings), np.pi / (4**s * gamma(1 + s) ** 2 * (1 + s))
    seconds, u = best_time(lambda: hf.solve(mesh, s, tol=1e-4), 2, 1)
    return (
        f"s = {s}, {len(mesh.dofs):>9,} unknowns: {seconds:6.1f} s, peak {peak_bytes() / 1e9:.2f} GB, "
        f"{u.iterations} iterations, squared error {(1 - u.energy / exact) * rings:.4f} h"
    )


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
        while error("h", loose) < target:
            loose *= 1.5
    return "\n".join(lines)


PARTS = {
    "solve": (solution, [(rings, 0.25) for rings in RINGS[:-1]] + [(rings, 0.75) for rings in RINGS]),
    "memory": (memory, RINGS[1:]),
    "against-h": (against_h, [RINGS[-2]]),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    for part in parser.parse_args().parts:
        for line in in_fresh_processes(*PARTS[part]):
            print(line, flush=True)
