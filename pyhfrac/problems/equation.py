"""The equation (−Δ)^s u + b·∇u + V u + g(x, u) = f with exterior data, solved on one mesh at a time."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..assembly import budget
from ..laplacian import FractionalLaplacian, space_of
from ..mesh.mesh import Mesh, volumes_of
from ..solvers.distributed.system import require_same_operator
from ..solvers.distributed.team import Team
from ..solvers.system import fitting_format
from ..space.fields import Field
from ..space.forms import Forms
from ..space.function import nodal_of
from ..space.projection import Projection, project
from ..space.space import Space
from .adaptive import residuals
from .adaptive.estimator import Estimator
from .adaptive.residuals import Residual
from .exterior import Domain, beyond, within
from .galerkin import Galerkin, Result
from .lower_order import Discretized, LowerOrder
from .solution import Solution, set_estimate

_FINE_QUADRATURE = 1e-5  # is enough to tell the error of the fixed rule, where that matters
_QUADRATURE_SHARE = 0.05  # of `accuracy`, for the same purpose


@dataclass
class Equation:
    """The data for several f, and how to solve for them. On ranks, all call the same methods together."""

    s: float
    sources: list[Any]
    lower_order: LowerOrder
    exterior: Field | None
    has_exterior: bool  # whether those data lie in a collar of the mesh, rather than beyond it
    guess: Field | None
    format: str
    team: Team | None
    progress: bool
    tol: float | None  # the caller's own
    is_adaptive: bool = False
    _residuals: list[Residual] = field(default_factory=list)  # of the last solutions
    _true_norms: list[float] = field(default_factory=list)  # their norms, with their estimated errors added

    def solve_once(self, operator: FractionalLaplacian, inside: np.ndarray, *, estimate: bool) -> list[Solution]:
        """The Galerkin solutions, with loads from the fixed rule of the space."""
        space = space_of(operator)
        tol = self.tol or budget.DEFAULT_TOL
        domain = self._domain(space, inside, tol)
        loads = [space.load(f, domain.part, or_complex=True) for f in self.sources]
        guesses = [self.guess] * len(loads)
        if not estimate:
            return self._galerkin(operator, domain, loads, guesses, tol, needed=tol, estimate_to=None)

        # That rule's error is part of the true one. A further solve, with a better rule, tells how large it is.
        part = domain.part or space
        projections = [project(part, f, _FINE_QUADRATURE) for f in self.sources]
        better = {k: _load(space, part, f) for k, f in enumerate(projections) if callable(self.sources[k])}
        guesses += [self.guess] * len(better)
        solutions = self._galerkin(
            operator, domain, [*loads, *better.values()], guesses, tol, needed=tol, estimate_to=_FINE_QUADRATURE
        )
        others = dict(zip(better, solutions[len(loads) :], strict=True))
        del solutions[len(loads) :]
        squares = self._squares(space, domain, projections)
        for k, other in others.items():
            unit = self._residuals[k].norm or projections[k].unit
            changes = (better[k] - loads[k]).conj() / unit * (other - solutions[k]).coefficients / unit
            squares[k] += residuals.spread_over_cells(space, changes)
        return self._with_estimates(solutions, squares)

    def solve(
        self, operator: FractionalLaplacian, inside: np.ndarray, accuracy: float, last: list[Solution]
    ) -> list[Solution]:
        """The solutions, with estimates, and with energies that are within a part of accuracy² of the Galerkin ones."""
        space = space_of(operator)
        tol = budget.tol_for_accuracy(accuracy, space.dim, space.degree, self.tol)
        domain = self._domain(space, inside, tol)
        part = domain.part or space
        projections = [project(part, f, budget.ACCURACY_LOAD_SHARE * accuracy**2) for f in self.sources]
        loads = [_load(space, part, f) for f in projections]
        needed = self.tol or max(tol, accuracy**2)
        guesses: list[Any] = [*last] or [self.guess] * len(loads)
        solutions = self._galerkin(
            operator, domain, loads, guesses, tol, needed, estimate_to=_QUADRATURE_SHARE * accuracy
        )
        return self._with_estimates(solutions, self._squares(space, domain, projections))

    def data_errors(self, mesh: Mesh, inside: np.ndarray, degree: int) -> np.ndarray:
        """The part of the relative squared error in each cell that is known without a solve."""
        result = np.zeros(len(mesh.cells))
        if any(map(callable, self.sources)) or self.lower_order.varies:
            space = Space(mesh, degree)
            part = space.within(inside)
            estimator = Estimator(space, part, self.s, max(self.lower_order.constant_reaction or 0.0, 0.0))
            for f, residual, norm in zip(self.sources, self._residuals, self._true_norms, strict=True):
                units = [(f, norm)] if callable(f) and norm else []
                units += [] if residual.varying is None else [(residual.varying.function, norm / residual.norm)]
                projections = [project(part, each, residuals.ROUGH_QUADRATURE).over(unit) for each, unit in units]
                result = np.maximum(result, sum(map(estimator.oscillations, projections)))
        return result

    def _domain(self, space: Space, inside: np.ndarray, tol: float) -> Domain:
        if self.exterior is None or self.has_exterior:
            return within(space, inside, self.exterior)
        return beyond(space, self.s, self.exterior, tol, self.team, progress=self.progress)

    def _galerkin(
        self,
        operator: FractionalLaplacian,
        domain: Domain,
        loads: list[np.ndarray],
        guesses: list[Any],
        tol: float,
        needed: float,
        estimate_to: float | None,
    ) -> list[Solution]:
        """The solutions. It also sets their residuals, if it gets the tolerance `estimate_to` of their quadrature."""
        space = space_of(operator)
        team = self.team
        format = fitting_format(space.size, space.dim, self.format, team.size if team else 1)
        lifting = None if domain.lifting is None else domain.lifting.nodal
        lower = Discretized(self.lower_order, space, domain.part, lifting, or_complex=True)
        is_complex = any(map(np.iscomplexobj, loads)) or bool(lower.term and lower.term.imaginary)
        if lower.nonlinearity and is_complex:
            raise TypeError("nonlinear needs a real f and a real reaction")
        if estimate_to and lower.term and lower.term.speed and self.s < 1 / 2:
            raise ValueError(
                "estimate and accuracy need s ≥ 1/2 with a drift; below that, the energy norm does not bound the drift"
            )
        starts = [domain.coefficients("guess", guess, space, or_complex=is_complex) for guess in guesses]
        if team:
            require_same_operator(team, space, self.s)
            team.require_same(domain=domain.part and space.places(domain.part), exterior=domain.data, f=np.array(loads))
            team.require_same(tol=tol, guess=starts[0], **lower.fingerprints())

        galerkin = Galerkin(operator, domain, lower, format, team, progress=self.progress)
        if lower.term or lower.nonlinearity or domain.lifting or any(b.any() for b in (*loads, domain.data)):
            results = galerkin.solve(loads, starts, tol, needed)
        else:
            results = [Result(b, steps=0, error=0.0, jacobian=None, amplification=1.0) for b in loads]
        solutions = []
        for f, b, result in zip([*self.sources, *[0.0] * len(loads)], loads, results, strict=False):
            energy = (b @ result.x).item() + (0.0 if lifting is None else _integral(space, f, lifting))
            solutions.append(
                Solution(space.mesh, result.x, energy, result.steps, _space=space, _part=domain.part, _lifting=lifting)
            )
        # In the rounds of `accuracy`, an oscillation shows in the estimate, and is refined away.
        if lower.term and not self.is_adaptive:
            lower.warn_of_oscillations(galerkin.system.diagonal, map(nodal_of, solutions))
        if estimate_to:
            count = len(self.sources)
            self._residuals = [
                residuals.of_solution(u, self.lower_order, lower, domain, galerkin, result, b, estimate_to)
                for u, result, b in zip(solutions[:count], results, loads, strict=False)
            ]
        return solutions

    def _squares(self, space: Space, domain: Domain, projections: list[Projection]) -> list[np.ndarray]:
        """For each solution, the squared error in each cell, over its own squared norm unless that is zero."""
        pairs = zip(self._residuals, projections, strict=True)
        return [residuals.squares(residual, f, space, domain, self.s, self.exterior) for residual, f in pairs]

    def _with_estimates(self, solutions: list[Solution], squares: list[np.ndarray]) -> list[Solution]:
        self._true_norms = []
        for u, each, residual in zip(solutions, squares, self._residuals, strict=True):
            set_estimate(u, each, is_zero=residual.norm == 0)
            self._true_norms.append(residual.norm * math.sqrt(1 + each.sum()))
        return solutions


def _load(space: Space, part: Space, f: Projection) -> np.ndarray:
    """bᵢ = ∫ f φᵢ, for the projection of f on the cells of a subspace."""
    return space.from_means(f.unit * f.means, part.cells_in_whole)


def _integral(space: Space, f: Field, nodal: np.ndarray) -> float:
    """∫ f G, for the function G that has these values at all nodes."""
    forms = Forms(space)
    return (volumes_of(space.mesh) @ forms.means(forms.samples("f", f, or_complex=True) * forms.of_nodal(nodal))).item()
