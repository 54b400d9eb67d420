"""The equation (−Δ)^s u + σ u = f with u = g outside, solved on one mesh at a time."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._support import checks
from ..assembly import budget
from ..laplacian import FractionalLaplacian, space_of
from ..mesh.mesh import Mesh
from ..solvers.distributed.system import new_system
from ..solvers.distributed.team import Team
from ..solvers.gradients import Start
from ..solvers.system import fitting_format
from ..space.fields import Field
from ..space.function import nodal_of
from ..space.projection import Projection, project
from ..space.space import Space
from .adaptive.estimator import Estimator
from .exterior import Domain, within
from .solution import Solution, set_estimate

_ROUGH_QUADRATURE = 1e-3  # is enough to tell what a mesh misses of f
_FINE_QUADRATURE = 1e-5  # is enough to tell the error of the fixed rule, where that matters


@dataclass
class Equation:
    """The data for several f, and how to solve for them. On ranks, all call the same methods together."""

    s: float
    sources: list[Any]
    reaction: float
    exterior: Field | None
    format: str
    team: Team | None
    progress: bool
    tol: float | None  # the caller's own
    _norms: list[float] = field(default_factory=list)  # of the last solutions, in the energy norm
    _true_norms: list[float] = field(default_factory=list)  # the same with their estimated errors added

    @property
    def has_exterior(self) -> bool:
        return self.exterior is not None

    def solve_once(self, operator: FractionalLaplacian, domain: Domain, *, estimate: bool) -> list[Solution]:
        """The Galerkin solutions, with loads from the fixed rule of the space."""
        space = space_of(operator)
        tol = self.tol or budget.DEFAULT_TOL
        loads = [space.load(f, domain.part) for f in self.sources]
        if not estimate:
            return self._galerkin(operator, domain, loads, tol, last=[])

        # That rule's error is part of the true one. A further solve, with a better rule, tells how large it is.
        part = domain.part or space
        projections = [project(part, f, _FINE_QUADRATURE) for f in self.sources]
        better = {k: _load(space, part, f) for k, f in enumerate(projections) if callable(self.sources[k])}
        solutions = self._galerkin(operator, domain, [*loads, *better.values()], tol, last=[])
        others = dict(zip(better, solutions[len(loads) :], strict=True))
        del solutions[len(loads) :], self._norms[len(loads) :]
        squares = self._squares(space, domain, solutions, projections)
        for k, other in others.items():
            unit = self._norms[k] or projections[k].unit
            changes = (better[k] - loads[k]) / unit * (other.coefficients - solutions[k].coefficients) / unit
            squares[k] += abs(changes.sum()) * _shares_of_cells(space, np.abs(changes))
        return self._with_estimates(solutions, squares)

    def solve(
        self, operator: FractionalLaplacian, inside: np.ndarray, accuracy: float, last: list[Solution]
    ) -> list[Solution]:
        """The solutions, with estimates, and with energies that are within a part of accuracy² of the Galerkin ones."""
        space = space_of(operator)
        domain = within(space, inside, self.exterior)
        part = domain.part or space
        projections = [project(part, f, budget.ACCURACY_LOAD_SHARE * accuracy**2) for f in self.sources]
        loads = [_load(space, part, f) for f in projections]
        tol = budget.tol_for_accuracy(accuracy, space.dim, space.degree, self.tol)
        solutions = self._galerkin(operator, domain, loads, tol, last, needed=self.tol or max(tol, accuracy**2))
        return self._with_estimates(solutions, self._squares(space, domain, solutions, projections))

    def data_errors(self, mesh: Mesh, inside: np.ndarray, degree: int) -> np.ndarray:
        """The part of the relative squared error in each cell that is known without a solve."""
        result = np.zeros(len(mesh.cells))
        if any(map(callable, self.sources)):
            space = Space(mesh, degree)
            part = space.within(inside)
            estimator = Estimator(space, part, self.s, self.reaction)
            for f, norm in zip(self.sources, self._true_norms, strict=True):
                if callable(f) and norm:
                    result = np.maximum(result, estimator.oscillations(project(part, f, _ROUGH_QUADRATURE).over(norm)))
        return result

    def _galerkin(
        self,
        operator: FractionalLaplacian,
        domain: Domain,
        loads: list[np.ndarray],
        tol: float,
        last: list[Solution],
        needed: float | None = None,
    ) -> list[Solution]:
        """Each iteration starts from its solution in `last`, if there is one. Missing the tolerance `needed` warns."""
        mesh = operator.mesh
        space = space_of(operator)
        part, g = domain
        team = self.team
        format = fitting_format(space.size, space.dim, self.format, team.size if team else 1)
        if team:
            team.require_same(mesh=mesh.cells, points=mesh.points, s=self.s, tol=tol, reaction=self.reaction)
            team.require_same(degree=space.degree, domain=part and space.places(part), exterior=g, f=np.array(loads))
        if not any(b.any() for b in (*loads, g)):
            self._norms = [0.0] * len(loads)
            return [Solution(mesh, b, energy=0.0, iterations=0, _space=space, _part=part) for b in loads]

        is_plain = part is None and self.reaction == 0
        matrix_tol = budget.SOLVE_MATRIX_SHARE * tol
        system = new_system(operator, matrix_tol, format, team, progress=self.progress, plain_only=is_plain)
        solver = system.solver(system.reaction(self.reaction), part)
        needed = needed or tol
        warned = system.warn_of_rounding(needed)
        iteration_share = 1 - budget.SOLVE_MATRIX_SHARE
        iteration_tol = iteration_share * min(tol, budget.LOOSEST_SOLUTION_TOL)
        pull = solver.product(g) if g.any() else g
        solutions = []
        norms = []
        for k, b in enumerate(loads):
            scale = max(np.abs(b).max(), np.abs(pull).max()) or 1.0
            start = Start(g / scale, (b - pull) / scale)
            if last and not solver.exact:
                free = space.places(part or space)
                guess = start.x.copy()
                guess[free] = space.interpolate("u", last[k])[free] / scale
                start = Start(guess, b / scale - solver.product(guess))
            x, steps, error = solver(b / scale, iteration_tol, start, progress=self.progress)
            if error > iteration_share * needed and not warned:
                checks.warn_of_accuracy(
                    f"tol = {needed:g} may be missed: after {steps} steps the error is about {error:.0e}; "
                    "format='dense' needs no iteration"
                )
                warned = True
            norms.append(scale * math.sqrt(abs(x @ (solver.product(x) if g.any() else b / scale))))
            # The exterior data must not carry the rounding of the scale.
            x = np.where(g, g, scale * x)
            solutions.append(Solution(mesh, x, energy=float(b @ x), iterations=steps, _space=space, _part=part))
        self._norms = norms
        return solutions

    def _squares(
        self, space: Space, domain: Domain, solutions: list[Solution], projections: list[Projection]
    ) -> list[np.ndarray]:
        """For each solution, the squared error in each cell, over its own squared norm unless that is zero."""
        estimator = Estimator(space, domain.part, self.s, self.reaction)
        result = []
        for u, f, norm in zip(solutions, projections, self._norms, strict=True):
            unit = norm or f.unit
            nodal = nodal_of(u) / unit
            result.append(estimator.squares(nodal, f.over(unit)))
            if self.exterior is not None:
                result[-1] += estimator.exterior_squares(nodal, self.exterior, unit)
        return result

    def _with_estimates(self, solutions: list[Solution], squares: list[np.ndarray]) -> list[Solution]:
        for u, each, norm in zip(solutions, squares, self._norms, strict=True):
            set_estimate(u, each, is_zero=norm == 0)
        self._true_norms = [norm * math.sqrt(1 + each.sum()) for norm, each in zip(self._norms, squares, strict=True)]
        return solutions


def _load(space: Space, part: Space, f: Projection) -> np.ndarray:
    """bᵢ = ∫ f φᵢ, for the projection of f on the cells of a subspace."""
    return space.from_means(f.unit * f.means, part.cells_in_whole)


def _shares_of_cells(space: Space, amounts: np.ndarray) -> np.ndarray:
    """Shares that add up to 1, or are all 0, from an amount for each unknown."""
    sums = np.append(amounts, 0)[space.cell_unknowns()].sum(axis=1)
    return sums / (sums.sum() or 1)
