"""Measures how much of its allowance each stage of `pyhfrac/assembly/budget.py` uses.

    python benchmarks/margins.py
    python benchmarks/margins.py --stages basis h2 --set BASIS_MARGIN=0.2

A stage runs at a tolerance while all the others run far more accurately, and dense linear algebra finds its error.
The table has the largest ratio of that error to the stage's allowance, over some meshes, orders s and tolerances. To
refit a constant, change it with `--set` until the ratio is as wanted, and then run `tests/sweep.py`.
"""

import argparse
import ast
import itertools
import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import partial

import numpy as np
from common import table
from scipy.linalg import eigh, eigvalsh, solve

import pyhfrac as hf
from pyhfrac.assembly import budget, matrices
from pyhfrac.assembly.entries import KernelTables
from pyhfrac.matrix.h2.direct import Thresholds
from pyhfrac.space.space import Space

ORDERS = (0.1, 0.5, 0.9)
TOLERANCES = {1: (1e-3, 1e-6, 1e-9), 2: (1e-3, 1e-6, 1e-9), 3: (1e-2, 1e-4)}
REFERENCE_TOL = {1: 1e-14, 2: 1e-14, 3: 1e-8}
NEGLIGIBLE = 1e-3  # of the threshold of a stage that is not being measured
TIGHTEST_EVOLVE_TOL = 1e-6  # Tighter ones take thousands of steps.
LEAF_SIZE = 16


def stretched(mesh: hf.Mesh, factor: float) -> hf.Mesh:
    return hf.Mesh(mesh.points * [factor, 1], mesh.cells)


def bar(*lengths: int) -> hf.Mesh:
    """A box of unit squares or cubes, each cut into simplices along its diagonal."""
    shape = np.array(lengths) + 1
    points = np.indices(shape).reshape(len(shape), -1).T
    origins = np.flatnonzero((points < lengths).all(axis=1))
    strides = np.ravel_multi_index(tuple(np.eye(len(shape), dtype=int)), shape)
    paths = np.cumsum([(0, *steps) for steps in itertools.permutations(strides)], axis=1)
    return hf.Mesh(points, (origins[:, None, None] + paths).reshape(-1, len(shape) + 1))


def meshes(*, small: bool) -> list[hf.Mesh]:
    if small:
        return [hf.meshes.interval(0.05), hf.meshes.disc(0.25)]
    return [
        hf.meshes.interval(0.004),
        hf.meshes.interval(0.008, grading=3),
        hf.meshes.lshape(0.06),
        hf.meshes.disc(0.1, grading=2),
        stretched(hf.meshes.disc(0.1), 10),
        bar(500, 3),
        hf.meshes.ball(0.25),
        bar(50, 3, 3),  # A ball of so few unknowns has no far blocks.
    ]


class Problem:
    """A mesh and an order, with a dense matrix that is far more accurate than any stage will be.

    Each public method runs one stage at `tol`, and returns its error as a share of its allowance.
    """

    def __init__(self, mesh: hf.Mesh, s: float) -> None:
        self.mesh = mesh
        self.s = s
        self.dim = mesh.dim
        self.space = Space(mesh)
        self.operator = hf.FractionalLaplacian(mesh, s)
        self.partition = self.operator.partition(leaf_size=LEAF_SIZE)
        self.exact = budget.for_single_entries(self.dim, REFERENCE_TOL[self.dim])
        self.kernel = hf.kernels.fractional(s)
        self.A = self._dense(self.exact)
        self.M = self.operator.mass().toarray()
        self.scale = np.sqrt(np.outer(self.A.diagonal(), self.A.diagonal()))

    def _dense(self, entries: budget.BudgetByOrder) -> np.ndarray:
        return matrices.dense(KernelTables(self.space, self.kernel, entries), np.inf, progress=False)

    def _scaled_norm(self, matrix: np.ndarray) -> float:
        return float(np.abs(eigvalsh((matrix - self.A) / self.scale)).max())

    def _shares(self, format: str, tol: float) -> budget.MatrixBudget:
        return budget.for_matrix(format, self.space, tol)

    def _compression_error(self, format: str, shares: budget.MatrixBudget) -> float:
        shares = shares._replace(entries=self.exact)
        matrix = matrices.compressed(self.space, self.kernel, format, shares, self.partition, progress=False)
        return self._scaled_norm(matrix.toarray())

    def entry(self, part: str, tol: float) -> float:
        """The worst entry, when only one field of the `EntryBudget` is at `tol`."""
        loose = budget.for_single_entries(self.dim, tol)
        matrix = self._dense(lambda s: self.exact(s)._replace(**{part: getattr(loose(s), part)}))
        return float(np.abs((matrix - self.A) / self.scale).max()) / tol

    def rows(self, tol: float) -> float:
        """The entries' errors together, against what the compression of an H²-matrix leaves of its bound."""
        allowance = (1 - budget.H2_COMPRESSION_SHARE) * tol
        return self._scaled_norm(self._dense(self._shares("h2", tol).entries)) / allowance

    def h(self, tol: float) -> float:
        return self._compression_error("h", self._shares("h", tol)) / (budget.H_COMPRESSION_SHARE * tol)

    def h2(self, part: str | None, tol: float) -> float:
        """The compression of an H²-matrix, with all three of its thresholds or with one."""
        shares = self._shares("h2", tol)

        def thresholds(nodes: np.ndarray) -> Thresholds:
            named = shares.clusters(nodes)._asdict()
            return Thresholds(*(values * (1 if part in (name, None) else NEGLIGIBLE) for name, values in named.items()))

        allowance = budget.H2_COMPRESSION_SHARE * tol
        return self._compression_error("h2", shares._replace(clusters=thresholds)) / allowance

    def guess(self, _: float) -> float:
        """The guess of λ over its true value. Above 1, `solve` assembles a second time."""
        return budget.lowest_eigenvalue_guess(self.space, self.kernel) / eigvalsh(self.A / self.scale)[0]

    def solve(self, tol: float) -> float:
        x = solve(self.A, self.operator.load(1.0), assume_a="pos")
        error = hf.solve(self.mesh, self.s, tol=tol, format="h2").coefficients - x
        return np.sqrt((error @ self.A @ error) / (x @ self.A @ x)) / tol

    def eigenpairs(self, tol: float) -> float:
        values, _ = hf.eigenpairs(self.mesh, self.s, 2, tol=tol, format="h2")
        return np.abs(values / eigvalsh(self.A, self.M)[:2] - 1).max() / tol

    def evolve(self, tol: float) -> float:
        tol = max(tol, TIGHTEST_EVOLVE_TOL)
        time = 0.3
        start = np.ones(self.space.size)
        rates, modes = eigh(self.A, self.M)
        x = modes @ (np.exp(-rates * time) * (modes.T @ self.M @ start))
        error = hf.evolve(self.mesh, self.s, 1.0, [time], tol=tol, format="h2")[0].coefficients - x
        return np.sqrt((error @ self.M @ error) / (start @ self.M @ start)) / tol


def of_part(method: Callable[..., float], part: str | None) -> Callable[[Problem, float], float]:
    return lambda problem, tol: method(problem, part, tol)


entry_of = partial(of_part, Problem.entry)
h2_of = partial(of_part, Problem.h2)

# Each stage has its measure, the dimensions in which it exists, and the constants that govern it.
STAGES = {
    "hats": (entry_of("hats"), (1, 2, 3), "`HAT_MARGIN`, `HAT_EXCESS_3D`, `SEPARATION`"),
    "cells": (entry_of("cells"), (3,), "`CELL_EXCESS`, `GAUSSIAN_EXCESS_PER_ORDER`"),
    "edges": (entry_of("edges"), (2,), "`EDGE_SPARE_BITS`, `EDGE_BITS_SLOPE`"),
    "cell_pairs": (entry_of("cell_pairs"), (1, 2), "`CELL_PAIR_BITS`, `COEFFICIENT_GROWTH`, `SEGMENT_BITS`"),
    "faces": (entry_of("faces"), (3,), "`FACE_SPARE_BITS`, `FACE_BITS_SLOPE`, `GAUSS_RATE_*`"),
    "rounding": (entry_of("rounding"), (2, 3), "`CANCELLATION`, `STABLE_BITS`"),
    "rows": (Problem.rows, (1, 2, 3), "`H2_ENTRY_SHARE`, `SINGLE_ENTRY_MARGIN_3D`"),
    "h": (Problem.h, (1, 2, 3), "`H_COMPRESSION_SHARE`"),
    "skeleton": (h2_of("skeleton"), (1, 2, 3), "`SKELETON_MARGIN`"),
    "basis": (h2_of("basis"), (1, 2, 3), "`BASIS_MARGIN`"),
    "corner": (h2_of("corner"), (1, 2, 3), "`CORNER_MARGIN`"),
    "h2": (h2_of(None), (1, 2, 3), "`H2_COMPRESSION_SHARE`, `LARGE_CLUSTER_DECAY`"),
    "guess": (Problem.guess, (1, 2, 3), "`LOWEST_EIGENVALUE_FIT`"),
    "solve": (Problem.solve, (1, 2, 3), "`SOLVE_MATRIX_SHARE`, `*_SLACK_*`, `SLACK_CAP_EXPONENT`"),
    "eigenpairs": (Problem.eigenpairs, (1, 2, 3), "`EIGEN_MATRIX_SHARE`"),
    "evolve": (Problem.evolve, (1, 2), "`EVOLVE_*_SHARE`, `STEP_SOLVER_SHARE`"),
}


def setting(text: str) -> tuple[str, object]:
    name, _, value = text.partition("=")
    if not name.isupper() or not hasattr(budget, name):
        raise argparse.ArgumentTypeError(f"budget.py has no constant {name}")
    try:
        return name, ast.literal_eval(value)
    except (SyntaxError, ValueError):
        raise argparse.ArgumentTypeError(f"{value!r} is no Python literal") from None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--stages", nargs="+", choices=STAGES, default=list(STAGES))
    parser.add_argument("--set", type=setting, action="append", default=[], metavar="NAME=VALUE")
    parser.add_argument("--small", action="store_true", help="tiny meshes, to see that all runs")
    options = parser.parse_args()
    for name, value in options.set:
        setattr(budget, name, value)
    # The reference asks for more digits than rounding is sure to leave.
    warnings.filterwarnings("ignore", "very thin cells")

    used = defaultdict(list)
    for mesh, s in itertools.product(meshes(small=options.small), ORDERS[1:2] if options.small else ORDERS):
        problem = Problem(mesh, s)
        for stage in options.stages:
            measure, dims, _ = STAGES[stage]
            if mesh.dim in dims:
                used[stage, mesh.dim] += [measure(problem, tol) for tol in TOLERANCES[mesh.dim]]

    rows = []
    for stage in options.stages:
        ratios = [f"{max(used[stage, dim]):.2f}" if used[stage, dim] else "" for dim in (1, 2, 3)]
        rows.append([stage, *ratios, STAGES[stage][2]])
    print(table(["stage", "1D", "2D", "3D", "constants"], rows), end="")


if __name__ == "__main__":
    main()
