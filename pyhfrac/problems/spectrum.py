"""The lowest eigenpairs of (−Δ)^s u + V u = λ u in the domain, with u = 0 outside."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._support import checks
from ..assembly import budget
from ..kernels.kernel import Kernel, chosen_kernel
from ..mesh.mesh import Mesh, require_mesh
from ..operator import NonlocalOperator
from ..solvers import eigen
from ..solvers.distributed.team import together
from ..solvers.system import new_system
from ..solvers.team import Team
from ..space.fields import Field
from ..space.projection import project
from ..space.space import Space
from .adaptive.estimator import Estimator, fitted_order
from .adaptive.residuals import ROUGH_QUADRATURE, varying_of
from .adaptive.rounds import refine_until
from .lower_order import Discretized, LowerOrder
from .solution import Solution, set_estimate

_CELLS_PER_PAIR = {1: 2, 2: 4, 3: 30}  # by dimension; a first mesh with fewer could not show all the eigenfunctions


def eigenpairs(
    mesh: Mesh,
    s: float | None = None,
    k: int | None = None,
    tol: float | None = None,
    format: str = "auto",
    *,
    kernel: Kernel | None = None,
    accuracy: float | None = None,
    degree: int | None = None,
    reaction: Field = 0.0,
    comm: Any = None,
    progress: bool = False,
) -> tuple[np.ndarray, list[Solution]]:
    """Find the lowest eigenvalues and eigenfunctions of (−Δ)^s + V, with u = 0 outside the mesh.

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
    kernel : Kernel, optional
        One from `pyhfrac.kernels`, whose operator takes the place of (−Δ)^s. Exactly one of `s` and `kernel` is given.
    accuracy : float, optional
        Bounds the relative distance of each u to an eigenfunction of the continuous problem, in the energy norm. The
        eigenvalues are then right to about its square. The mesh is refined as needed, and each u has an `error`. An
        exception, or Ctrl-C, has the best result so far as its `partial`.
    degree : int, optional
        The polynomial degree of the elements: 1, 2 or 3, and only 1 in 3D. The default is 1, or with `accuracy` the
        one that should be fastest.
    reaction : float, array_like, callable or Function, optional
        The real potential V, of either sign. `tol` and `accuracy` are then relative to the energy with V above its
        floor, which leaves out narrow wells.
    comm : mpi4py.MPI.Intracomm, optional
        Spreads the matrix over the ranks of this communicator, as in `solve`.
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
    with together(comm) as team:
        require_mesh(mesh)
        kernel = chosen_kernel(s, kernel)
        k = checks.integer("k", checks.given("k", k), 1)
        tol = None if tol is None else checks.tolerance(tol, budget.SMALLEST_TOL)
        potential = LowerOrder(reaction)
        potential.check()
        team.require_same(accuracy=accuracy, k=k)
        progress = progress and team.is_first
        if accuracy is None:
            problem = _Spectrum(kernel, k, potential, format, team, progress, tol)
            operator = NonlocalOperator(mesh, kernel, degree=1 if degree is None else degree)
            tol = tol or budget.DEFAULT_TOL
            modes, *_ = problem.modes(operator, tol, (1 - budget.EIGEN_MATRIX_SHARE) * tol, needed=tol, last=[])
        else:
            problem = _Spectrum(kernel, k, potential.on_any_mesh(mesh), format, team, progress, tol)
            eigen.require_room_for_eigenpairs(k, k)
            while len(mesh.cells) < _CELLS_PER_PAIR[mesh.dim] * k:
                mesh = mesh.refine()
            everywhere = np.ones(len(mesh.cells), bool)
            modes = refine_until(problem, mesh, everywhere, accuracy, degree, team, _with_values, progress=progress)
        return _with_values(modes)


def _with_values(modes: list[Solution]) -> tuple[np.ndarray, list[Solution]]:
    return np.array([u.energy for u in modes]), modes


@dataclass
class _Spectrum:
    """The eigenvalue problem, solved on one mesh at a time. It is a `Problem` of `adaptive/rounds.py`."""

    kernel: Kernel
    k: int
    potential: LowerOrder
    format: str
    team: Team
    progress: bool
    tol: float | None  # the caller's own
    only_in_collar: bool = False
    _sources: list[Field] = field(default_factory=list)  # V u over the norm of u, for a V that is a function

    def solve(
        self, operator: NonlocalOperator, inside: np.ndarray, accuracy: float, last: list[Solution]
    ) -> list[Solution]:
        space = operator.space
        tol = budget.tol_for_accuracy(accuracy, space.dim, space.degree, self.tol)
        iteration_tol = min(
            budget.ACCURACY_ITERATION_SHARE * accuracy, (1 - budget.EIGEN_MATRIX_SHARE) * (self.tol or 1)
        )
        needed = self.tol or max(tol, accuracy**2)
        modes, pairs, lower = self.modes(operator, tol, max(iteration_tol, budget.SMALLEST_TOL), needed, last)
        estimator = Estimator(space, None, fitted_order(self.kernel), np.maximum(lower.reactions - pairs.floor, 0))
        self._sources = []
        for u, x, energy in zip(modes, pairs.vectors.T, pairs.energies.tolist(), strict=True):
            norm = math.sqrt(energy)
            # The load λ u lies in the space, and so the mesh misses nothing of it.
            squares = estimator.squares(u.nodal / norm, None)
            if self.potential.varies:
                load_tol = budget.ACCURACY_LOAD_SHARE * accuracy**2
                used = lower.varying_load(x)
                varying, lack = varying_of(self.potential, u, norm, used, pairs.solver(), space, None, load_tol)
                squares += estimator.oscillations(varying.projection) + varying.quadrature_squares
                # The eigenvalue errs in the first order by what the matrix of V lacks, which may exceed accuracy².
                u.energy += norm * float(x @ lack)
                self._sources.append(varying.function)
            set_estimate(u, squares)
        return sorted(modes, key=lambda u: u.energy)

    def data_errors(self, mesh: Mesh, inside: np.ndarray, degree: int) -> np.ndarray:
        if not self._sources:
            return np.zeros(len(mesh.cells))
        space = Space(mesh, degree)
        estimator = Estimator(space, None, fitted_order(self.kernel), reaction=0.0)
        errors = [estimator.oscillations(project(space, f, ROUGH_QUADRATURE).over(1.0)) for f in self._sources]
        return np.max(errors, axis=0)

    def modes(
        self, operator: NonlocalOperator, tol: float, iteration_tol: float, needed: float, last: list[Solution]
    ) -> tuple[list[Solution], eigen.Eigenpairs, Discretized]:
        """The Galerkin eigenfunctions, whose energies are the eigenvalues. The iteration starts from `last`, if any.

        `tol` sets the accuracy of the matrix, and missing the tolerance `needed` warns.
        """
        space = operator.space
        k = self.k
        team = self.team
        if k > space.size:
            raise ValueError(f"k = {k} is more than the mesh's {space.size} unknowns; refine it")
        plan = eigen.plan(space, k, self.format, team)
        lower = Discretized(self.potential, space, self.kernel, None, None, or_complex=False)
        team.require_same_operator(operator)
        team.require_same(tol=tol, **lower.fingerprints())
        matrix_tol = budget.EIGEN_MATRIX_SHARE * tol
        system = new_system(operator, matrix_tol, plan.format, team, progress=self.progress, products=plan.products)
        start = np.column_stack([space.interpolate("u", u) for u in last]) if last else None
        pairs = eigen.lowest_eigenpairs(system, lower.term, plan, iteration_tol, start, progress=self.progress)
        if not system.warn_of_rounding(needed) and pairs.errors.max() > iteration_tol:
            worst = pairs.errors.argmax() + 1
            checks.warn_of_accuracy(
                f"tol = {needed:g} may be missed: "
                f"the error of eigenpair {worst} of {k} is up to {pairs.errors.max():.0e}"
            )
        columns = zip(pairs.values.tolist(), pairs.vectors.T, strict=True)
        return [Solution(space, x, energy=value, iterations=pairs.steps) for value, x in columns], pairs, lower
