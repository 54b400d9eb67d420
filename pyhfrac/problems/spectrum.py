"""The lowest eigenpairs of (−Δ)^s u = λ u in the domain, with u = 0 outside."""

import math
from dataclasses import dataclass

import numpy as np

from .._support import checks
from ..assembly import budget
from ..laplacian import FractionalLaplacian, space_of
from ..mesh.mesh import Mesh, require_mesh
from ..solvers import eigen
from ..solvers.system import System
from ..space.function import nodal_of
from .adaptive.estimator import Estimator
from .adaptive.rounds import refine_until
from .solution import Solution, set_estimate

_CELLS_PER_PAIR = {1: 2, 2: 4, 3: 30}  # by dimension; a first mesh with fewer could not show all the eigenfunctions


def eigenpairs(
    mesh: Mesh,
    s: float,
    k: int,
    tol: float | None = None,
    format: str = "auto",
    *,
    accuracy: float | None = None,
    degree: int | None = None,
    progress: bool = False,
) -> tuple[np.ndarray, list[Solution]]:
    """Find the lowest eigenvalues and eigenfunctions of (−Δ)^s, with u = 0 outside the mesh.

    Parameters
    ----------
    mesh : Mesh
    s : float
        The order, strictly between 0 and 1.
    k : int
        The number of eigenpairs.
    tol : float, optional
        Bounds the relative distance of each eigenvalue to the Galerkin problem's, and that of each u to the Galerkin
        solution for f = λ u, in the energy norm. The default is 1e-6, and the smallest 1e-12. With `accuracy`, the
        default is what that needs.
    format : {"auto", "dense", "h", "h2"}, optional
        The format of the matrix, as in `solve`.
    accuracy : float, optional
        Bounds the relative distance of each u to an eigenfunction of the continuous problem, in the energy norm. The
        eigenvalues are then right to about its square. The mesh is refined as needed, and each u has an `error`.
    degree : int, optional
        The polynomial degree of the elements: 1, 2 or 3, and only 1 in 3D. The default is 1, or with `accuracy` the
        one that should be fastest.
    progress : bool, optional
        Whether to show progress on standard error.

    Returns
    -------
    values : ndarray
        The eigenvalues, increasing, and repeated by their multiplicity.
    modes : list of Solution
        The eigenfunctions. They are orthonormal in L², and the largest value of each is positive.

    Warns
    -----
    RuntimeWarning
        If `tol` may be missed, or if `accuracy` cannot be reached. The best pairs are returned all the same.

    Examples
    --------
    >>> values, modes = hf.eigenpairs(hf.meshes.interval(0.01, grading=3), s=0.5, k=2)
    >>> values.round(4)
    array([1.1578, 2.7548])
    """
    require_mesh(mesh)
    s = checks.number("s", s, 0, 1)
    k = checks.integer("k", k, 1)
    tol = None if tol is None else checks.tolerance(tol, budget.SMALLEST_TOL)
    problem = _Spectrum(s, k, format, progress, tol)
    if accuracy is None:
        operator = FractionalLaplacian(mesh, s, degree=1 if degree is None else degree)
        tol = tol or budget.DEFAULT_TOL
        modes = problem.modes(operator, tol, (1 - budget.EIGEN_MATRIX_SHARE) * tol, needed=tol, last=[])
    else:
        while len(mesh.cells) < _CELLS_PER_PAIR[mesh.dim] * k:
            mesh = mesh.refine()
        modes = refine_until(problem, mesh, np.ones(len(mesh.cells), bool), accuracy, degree, None, progress=progress)
    return np.array([u.energy for u in modes]), modes


@dataclass
class _Spectrum:
    """The eigenvalue problem, solved on one mesh at a time. It is a `Problem` of `adaptive/rounds.py`."""

    s: float
    k: int
    format: str
    progress: bool
    tol: float | None  # the caller's own
    has_exterior: bool = False

    def solve(
        self, operator: FractionalLaplacian, inside: np.ndarray, accuracy: float, last: list[Solution]
    ) -> list[Solution]:
        space = space_of(operator)
        tol = budget.tol_for_accuracy(accuracy, space.dim, space.degree, self.tol)
        iteration_tol = min(
            budget.ACCURACY_ITERATION_SHARE * accuracy, (1 - budget.EIGEN_MATRIX_SHARE) * (self.tol or 1)
        )
        needed = self.tol or max(tol, accuracy**2)
        modes = self.modes(operator, tol, max(iteration_tol, budget.SMALLEST_TOL), needed, last)
        estimator = Estimator(space, None, self.s, reaction=0.0)
        for u in modes:
            # The load λ u lies in the space, and so the mesh misses nothing of it.
            set_estimate(u, estimator.squares(nodal_of(u) / math.sqrt(u.energy), None))
        return modes

    def data_errors(self, mesh: Mesh, inside: np.ndarray, degree: int) -> np.ndarray:
        return np.zeros(len(mesh.cells))

    def modes(
        self, operator: FractionalLaplacian, tol: float, iteration_tol: float, needed: float, last: list[Solution]
    ) -> list[Solution]:
        """The Galerkin eigenfunctions, whose energies are the eigenvalues. The iteration starts from `last`, if any.

        `tol` sets the accuracy of the matrix, and missing the tolerance `needed` warns.
        """
        space = space_of(operator)
        k = self.k
        if k > space.size:
            raise ValueError(f"k = {k} is more than the mesh's {space.size} unknowns; refine it")
        plan = eigen.plan(space, k, self.format)
        system = System(operator, budget.EIGEN_MATRIX_SHARE * tol, plan.format, progress=self.progress)
        start = np.column_stack([space.interpolate("u", u) for u in last]) if last else None
        pairs = eigen.lowest_eigenpairs(system, plan, iteration_tol, start, progress=self.progress)
        if not system.warn_of_rounding(needed) and pairs.errors.max() > iteration_tol:
            worst = pairs.errors.argmax() + 1
            checks.warn_of_accuracy(
                f"tol = {needed:g} may be missed: "
                f"the error of eigenpair {worst} of {k} is up to {pairs.errors.max():.0e}"
            )
        columns = zip(pairs.values.tolist(), pairs.vectors.T, strict=True)
        return [Solution(space.mesh, x, value, pairs.steps, _space=space) for value, x in columns]
