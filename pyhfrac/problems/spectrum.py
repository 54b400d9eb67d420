"""The lowest eigenpairs of (−Δ)^s u + V u = λ u in the domain, with u = 0 outside."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._support import checks
from ..assembly import budget
from ..kernels import Kernel
from ..kernels.constructors import chosen_kernel
from ..mesh.curves.carrying import carried
from ..mesh.mesh import Mesh, require_mesh
from ..operator import NonlocalOperator, operator_on
from ..solvers import eigen
from ..solvers.distributed.team import together
from ..solvers.system import System, new_system
from ..solvers.team import Team
from ..space.fields import Field
from ..space.function import Function
from .adaptive import errors
from .adaptive.data import Data
from .adaptive.energies import energies
from .adaptive.richer import Richer
from .adaptive.rounds import Round, refine_until
from .lower_order import Discretized, LowerOrder
from .solution import Solution, set_estimate

_CELLS_PER_PAIR = {1: 2, 2: 4, 3: 30}  # by dimension; a first mesh with fewer could not show all the eigenfunctions
_SPARE_PAIRS = 2  # beyond the wanted ones, which show the gap
_SPLITTING_STEP = 0.1  # of the error, from one look at a cluster to the next
_LEAST_UNMIXING = 0.5  # of the squared mixing, in one round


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
        The polynomial degree of the elements: 1, 2 or 3, and at most 2 in 3D. The default is 1, or with `accuracy` the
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
        kernel = chosen_kernel(s, kernel, mesh)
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
            modes = problem.modes(operator, k, format, tol, (1 - budget.EIGEN_MATRIX_SHARE) * tol, tol, [], None).modes
        else:
            problem = _Spectrum(kernel, k, potential.on_any_mesh(mesh), format, team, progress, tol, accuracy=accuracy)
            eigen.require_room_for_eigenpairs(k, k)
            while len(mesh.cells) < _CELLS_PER_PAIR[mesh.dim] * k:
                mesh = mesh.refine()
            everywhere = np.ones(len(mesh.cells), bool)
            modes = refine_until(problem, mesh, everywhere, accuracy, degree, team, _with_values, progress=progress)
        return _with_values(modes)


def _with_values(modes: list[Solution]) -> tuple[np.ndarray, list[Solution]]:
    return np.array([u.energy for u in modes]), modes


class _Found(NamedTuple):
    """The Galerkin eigenfunctions, whose energies are the eigenvalues, and what they were found with."""

    modes: list[Solution]
    pairs: eigen.Eigenpairs
    system: System
    lower: Discretized


class _Mixing(NamedTuple):
    """How the wanted modes lie among the richer ones. A *cluster* has eigenvalues that the mesh cannot tell apart."""

    squares: np.ndarray  # the relative energy of each along those of other clusters
    is_clustered: np.ndarray  # whether each shares its cluster
    is_open: bool  # whether the last cluster may go on beyond the modes that were computed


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
    accuracy: float = 1.0  # the caller's own
    _spare: int = _SPARE_PAIRS

    @property
    def fields(self) -> list[Any]:
        return [self.potential.reaction]

    def solve(self, operator: NonlocalOperator, inside: np.ndarray, accuracy: float, last: list[Solution]) -> Round:
        space = operator.space
        tol = budget.tol_for_accuracy(accuracy, self.tol)
        iteration_tol = min(
            budget.ACCURACY_ITERATION_SHARE * accuracy, (1 - budget.EIGEN_MATRIX_SHARE) * (self.tol or 1)
        )
        count = max(self.k, min(self.k + self._spare, space.size))
        needed = self.tol or max(tol, self.accuracy**2)
        starts = [carried("u", u, space.mesh.provenance.boundary) for u in last]
        found = self.modes(operator, count, self.format, tol, iteration_tol, needed, starts, accuracy)
        modes = found.modes
        data = self._data(found)
        # Otherwise its matrix would be held beside the richer one.
        del found
        mixings = []

        def compare(richer: Richer, richer_tol: float) -> errors.Difference:
            given = [richer.prolonged(u) for u in modes]
            richer_operator = operator_on(richer.space, self.kernel)
            matrix_tol = self._matrix_tol(modes, richer_tol, tol)
            loose = budget.RICHER_ITERATION_SHARE * richer_tol
            better = self.modes(richer_operator, count, "auto", matrix_tol, loose, None, given, accuracy)
            difference, mixing = self._difference(modes, given, better)
            mixings.append(mixing)
            return difference

        squares, data, geometry = errors.measured(space, inside, data, compare, accuracy, tol, self.team)
        mixing = mixings[-1]
        totals = squares.sum(axis=1)
        for u, each, total, mixed in zip(modes, squares, totals, mixing.squares, strict=False):
            set_estimate(u, each * (1 + mixed / (total or 1)), tol)
        unmixed_at = self._unmixed_at(mixing, math.sqrt(squares.max(axis=0).sum()), totals, space.dim)
        return Round(modes[: self.k], squares.max(axis=0), data, geometry, unmixed_at)

    def _unmixed_at(self, mixing: _Mixing, mesh_error: float, totals: np.ndarray, dim: int) -> float:
        """The error of the mesh at which each eigenfunction would meet the accuracy by itself.

        The lowest eigenvalue is simple, and on a line refinement is cheap. Other eigenvalues that agree as far as the
        accuracy tells count as one multiple eigenvalue.
        """
        if mixing.is_open:
            self._spare *= 2
            return mesh_error / 2
        if mixing.is_clustered[0] or (dim == 1 and mixing.is_clustered.any()):
            return _SPLITTING_STEP * mesh_error
        accepted = budget.ACCEPTED_ESTIMATE * self.accuracy
        if (totals + mixing.squares).max() <= accepted**2:
            return math.inf
        return mesh_error * min(accepted**2 / 2 / max(mixing.squares.max(), accepted**2 / 2), _LEAST_UNMIXING) ** (
            1 / 4
        )

    def _data(self, found: _Found) -> Data:
        norms = np.sqrt(found.pairs.energies[: self.k]).tolist()
        return Data(self.kernel, [0.0] * self.k, self.potential, None, [*found.modes[: self.k]], norms, is_carried=True)

    def _matrix_tol(self, modes: list[Solution], tol: float, least: float) -> float:
        """For richer modes to `tol`. An error in the matrix mixes two modes by its ratio to their gap.

        The given modes have a matrix to `least`, which errs less than their mesh does. So no gap asks for more.
        """
        values = np.array([u.energy for u in modes])
        gap = np.diff(values[: self.k + 1]).min(initial=math.inf) / max(np.ptp(values), abs(values).max())
        return max(tol * min(gap, 1), least)

    def _difference(
        self, modes: list[Solution], given: list[Function], found: _Found
    ) -> tuple[errors.Difference, _Mixing]:
        """Each mode is split into its parts along the richer modes, which are its mixing, and a rest.

        `given` are the modes in the richer space.
        """
        k = self.k
        space = found.system.space
        values = np.array([u.energy for u in modes])
        pairs = found.pairs
        X = np.column_stack([u.coefficients for u in given[:k]])
        overlaps = pairs.vectors.T @ (found.system.M @ X)
        rests = (X - pairs.vectors @ overlaps) / np.sqrt(pairs.energies[:k])
        squares = [
            energies(space, self.kernel, found.system, found.lower, space.values(x), pairs.floor) for x in rests.T
        ]

        # The richer eigenvalues err by a part of what the given ones do, and so tell larger gaps alone.
        changes = np.abs(values - pairs.values)
        is_joined = np.diff(pairs.values) < np.maximum(changes[:-1], changes[1:])
        # The spare eigenvalues may be poor, so that only those beside a wanted one are judged by their own change.
        is_joined[k:] = np.diff(pairs.values)[k:] < changes[k - 1]
        clusters = np.append(0, np.cumsum(~is_joined))
        is_other = clusters[:, None] != clusters[:k]
        mixed = (is_other * overlaps**2 * pairs.energies[:, None]).sum(axis=0) / pairs.energies[:k]
        is_open = clusters[-1] == clusters[k - 1] and len(modes) < modes[0].unknowns
        mixing = _Mixing(mixed, (~is_other).sum(axis=0) > 1, bool(is_open))
        return errors.Difference(np.array(squares), self._data(found)), mixing

    def modes(
        self,
        operator: NonlocalOperator,
        k: int,
        format: str,
        tol: float,
        iteration_tol: float,
        needed: float | None,
        last: Sequence[Field],
        accuracy: float | None,
    ) -> _Found:
        """The iteration starts from `last`, if any.

        `tol` sets the accuracy of the matrix, and missing the tolerance `needed` warns. None is needed of modes that
        only measure an error.
        """
        space = operator.space
        iteration_tol = max(iteration_tol, budget.SMALLEST_TOL)
        team = self.team
        if k > space.size:
            raise ValueError(f"k = {k} is more than the mesh's {space.size} unknowns; refine it")
        plan = eigen.plan(space, k, format, team)
        load_tol = None if accuracy is None else budget.load_tol_for_accuracy(accuracy, space.dim)
        potential = self.potential if accuracy is None else self.potential.carried(space.mesh.provenance.boundary)
        lower = Discretized(potential, space, self.kernel, None, None, or_complex=False, tol=load_tol)
        team.require_same_operator(operator)
        team.require_same(tol=tol, **lower.fingerprints())
        matrix_tol = budget.EIGEN_MATRIX_SHARE * tol
        slack = 1.0 if needed else budget.MEASURING_SLACK
        system = new_system(
            operator, matrix_tol, plan.format, team, progress=self.progress, products=plan.products, slack=slack
        )
        start = np.column_stack([space.interpolate("u", u) for u in last]) if last else None
        pairs = eigen.lowest_eigenpairs(system, lower.term, plan, iteration_tol, start, progress=self.progress)
        if needed and not system.warn_of_rounding(needed) and pairs.errors[: self.k].max() > iteration_tol:
            worst = pairs.errors[: self.k].argmax()
            checks.warn_of_accuracy(
                f"tol = {needed:g} may be missed: "
                f"the error of eigenpair {worst + 1} of {self.k} is up to {pairs.errors[worst]:.0e}"
            )
        columns = zip(pairs.values.tolist(), pairs.vectors.T, strict=True)
        mode = partial(Solution, space, iterations=pairs.steps, law=self.kernel.boundary_law)
        modes = [mode(x, energy=value) for value, x in columns]
        return _Found(modes, pairs, system, lower)
