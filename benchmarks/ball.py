"""`solve` on the unit ball, up to 100,000 unknowns, and how many evaluations of the kernel it takes."""

import argparse
from unittest import mock

import numpy as np
from common import best_time, in_fresh_processes, peak_bytes
from scipy.special import gamma

import pyhfrac as hf
from pyhfrac import laplacian


def solution(case: tuple[int, float]) -> str:
    """An evaluation is the kernel at one pair of points, or one moment expansion around such a pair."""
    shells, s = case
    mesh, exact = hf.meshes.ball(1 / shells), np.pi**2 / (2 * 4**s * gamma(1.5 + s) * gamma(2.5 + s))
    counts = []
    # Each assembler is shown to this function when its work is done.
    with mock.patch.object(laplacian, "_warn_of_rounding", lambda assembler, tol: counts.append(assembler.evaluations)):
        seconds, u = best_time(lambda: hf.solve(mesh, s, tol=1e-4), 2, 1)
    return (
        f"s = {s}, {len(mesh.dofs):>7,} unknowns: {seconds:5.1f} s, peak {peak_bytes() / 1e9:.2f} GB, "
        f"{u.iterations} iterations, squared error {(1 - u.energy / exact) * shells:.3f} h, "
        f"{sum(counts) / len(mesh.dofs):.2e} evaluations an unknown and {sum(counts) / seconds:.2e} a second"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shells", type=int, nargs="+", default=[8, 15, 30], help="1 / h")
    parser.add_argument("-s", type=float, nargs="+", default=[0.25, 0.5, 0.75])
    arguments = parser.parse_args()
    for line in in_fresh_processes(solution, [(shells, s) for s in arguments.s for shells in arguments.shells]):
        print(line, flush=True)
