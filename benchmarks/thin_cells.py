"""What an unknown costs on thin cells and at a higher degree, beside one of degree 1 on a uniform mesh.

    python benchmarks/thin_cells.py

The times are those of the CPU, for `solve` in H² form with s = ½, on one thread. The cases of a dimension take turns,
and each gets its best time.
"""

import argparse
from functools import partial
from time import process_time

from common import table
from threadpoolctl import threadpool_limits

import pyhfrac as hf

# Each has the domain, h, the grading and the degree. The first of a dimension is the yardstick.
CASES = {
    1e-6: [
        ("square", 0.025, 1, 1),
        ("square", 0.025, 3, 1),
        ("square", 0.025, 4, 1),
        ("square", 0.05, 1, 2),
        ("square", 0.1, 6, 2),
        ("square", 0.075, 1, 3),
    ],
    1e-4: [("cube", 0.125, 1, 1), ("cube", 0.2, 3, 1), ("cube", 0.25, 1, 2)],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--small", action="store_true", help="tiny meshes, to see that all runs")
    options = parser.parse_args()
    rows = []
    for tol, cases in CASES.items():
        meshes = [getattr(hf.meshes, name)(1.0 if options.small else h, grading) for name, h, grading, _ in cases]
        solves = [
            partial(hf.solve, mesh, 0.5, tol=tol, format="h2", degree=case[3])
            for mesh, case in zip(meshes, cases, strict=True)
        ]
        seconds = [float("inf")] * len(cases)
        solutions = {}
        with threadpool_limits(1):
            for k, solve in list(enumerate(solves)) * options.rounds:
                start = process_time()
                solutions[k] = solve()
                seconds[k] = min(seconds[k], process_time() - start)
        costs = [seconds[k] / len(u.coefficients) for k, u in solutions.items()]
        for (name, h, grading, degree), u, cost in zip(cases, solutions.values(), costs, strict=True):
            figures = [f"{len(u.coefficients):,}", u.iterations, f"{1000 * cost:.2f} ms", f"{cost / costs[0]:.1f}"]
            rows.append([f"`{name}({h}, {grading})`", degree, f"{tol:.0e}", *figures])
    print(table(["mesh", "degree", "`tol`", "unknowns", "iterations", "an unknown", "in uniform ones"], rows), end="")


if __name__ == "__main__":
    main()
