"""The equation (−Δ)^s u + b·∇u + V u + g(x, u) = f with exterior data, solved on one mesh at a time."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..assembly import budget
from ..kernels import Kernel
from ..mesh.mesh import Mesh
from ..operator import NonlocalOperator
from ..solvers.team import Team
from ..space.fields import Field
from ..space.projection import project
from ..space.space import Space
from ..space.subdivision import USUAL_TOL
from .adaptive import residuals
from .adaptive.estimator import Estimator, fitted_order
from .adaptive.residuals import Residual
from .exterior import Exterior
from .galerkin import Galerkin, GalerkinSolution
from .lower_order import Discretized, LowerOrder
from .solution import Solution, set_estimate

_FINE_QUADRATURE = 1e-5  # is enough to tell the error of the rule for V u + g(x, u), where that matters
_QUADRATURE_SHARE = 0.05  # of `accuracy`, for the same purpose


@dataclass
class Equation:
    """The data for several f, and how to solve for them. On ranks, all call the same methods together."""

    kernel: Kernel
    sources: list[Any]
    lower_order: LowerOrder
    exterior: Exterior
    guess: Field | None
    format: str
    team: Team
    progress: bool
    tol: float | None  # the caller's own
    _residuals: list[Residual] = field(default_factory=list)  # of the last solutions
    _true_norms: list[float] = field(default_factory=list)  # their norms, with their estimated errors added

    @property
    def only_in_collar(self) -> bool:
        """Whether data in a collar end at the boundary of the mesh."""
        return self.exterior.in_collar and not self.exterior.is_beyond

    def solve_once(self, operator: NonlocalOperator, inside: np.ndarray, *, estimate: bool) -> list[Solution]:
        """The Galerkin solutions."""
        tol = self.tol or budget.DEFAULT_TOL
        guesses = [self.guess] * len(self.sources)
        return self._galerkin(operator, inside, guesses, tol, tol, None, _FINE_QUADRATURE if estimate else None)

    def solve(
        self, operator: NonlocalOperator, inside: np.ndarray, accuracy: float, last: list[Solution]
    ) -> list[Solution]:
        """The solutions, with estimates, and with energies that are within a part of accuracy² of the Galerkin ones."""
        space = operator.space
        tol = budget.tol_for_accuracy(accuracy, space.dim, space.degree, self.tol)
        needed = self.tol or max(tol, accuracy**2)
        guesses: list[Any] = [*last] or [self.guess] * len(self.sources)
        load_tol = min(budget.ACCURACY_LOAD_SHARE * accuracy**2, USUAL_TOL[space.dim])
        return self._galerkin(operator, inside, guesses, tol, needed, load_tol, _QUADRATURE_SHARE * accuracy)

    def data_errors(self, mesh: Mesh, inside: np.ndarray, degree: int) -> np.ndarray:
        """The part of the relative squared error in each cell that is known without a solve."""
        result = np.zeros(len(mesh.cells))
        if any(map(callable, self.sources)) or self.lower_order.varies:
            space = Space(mesh, degree)
            part = space.within(inside)
            estimator = Estimator(
                space, part, fitted_order(self.kernel), max(self.lower_order.constant_reaction or 0.0, 0.0)
            )
            for f, residual, norm in zip(self.sources, self._residuals, self._true_norms, strict=True):
                units = [(f, norm)] if callable(f) and norm else []
                units += [] if residual.varying is None else [(residual.varying.function, norm / residual.norm)]
                projections = [project(part, each, residuals.ROUGH_QUADRATURE).over(unit) for each, unit in units]
                result = np.maximum(result, sum(map(estimator.oscillations, projections)))
        return result

    def _galerkin(
        self,
        operator: NonlocalOperator,
        inside: np.ndarray,
        guesses: list[Any],
        tol: float,
        needed: float,
        load_tol: float | None,
        estimate_to: float | None,
    ) -> list[Solution]:
        """The solutions. They have estimates, if it gets the tolerance `estimate_to` for the quadrature of those."""
        space = operator.space
        team = self.team
        s = fitted_order(self.kernel) if estimate_to else math.nan
        # A matrix that cannot fit is refused before f is sampled on so large a mesh.
        format = team.fitting_format(space.size, space.dim, self.format)
        team.require_same_operator(operator)
        domain = self.exterior.on(operator, inside, tol, team, progress=self.progress)
        lifting = None if domain.lifting is None else domain.lifting.nodal
        loads = []
        lifted_energies = []
        projections = []
        for f in self.sources:
            projection = project(domain.part or space, f, load_tol)
            loads.append(projection.load(space, domain.part))
            lifted_energies.append(0.0 if lifting is None else projection.integral(space, domain.part, lifting))
            if estimate_to:
                projections.append(projection)
            # Otherwise it would be held beside the matrix.
            del projection
        lower = Discretized(self.lower_order, space, self.kernel, domain.part, lifting, or_complex=True)
        is_complex = any(map(np.iscomplexobj, loads)) or bool(lower.term and lower.term.imaginary)
        if lower.nonlinearity and is_complex:
            raise TypeError("nonlinear needs a real f and a real reaction")
        if estimate_to and lower.term and lower.term.speed and not self.kernel.bounds_derivatives:
            raise ValueError(
                "estimate and accuracy need s ≥ 1/2 with a drift; below that, the energy norm does not bound the drift"
            )
        starts = [domain.coefficients("guess", guess, space, or_complex=is_complex) for guess in guesses]
        team.require_same(domain=domain.part and space.places(domain.part), exterior=domain.data, f=loads)
        team.require_same(tol=tol, guess=starts[0], **lower.fingerprints())

        galerkin = Galerkin(operator, domain, lower, format, team, progress=self.progress)
        if lower.term or lower.nonlinearity or domain.lifting or any(b.any() for b in (*loads, domain.data)):
            results = galerkin.solve(loads, starts, tol, needed)
        else:
            results = [GalerkinSolution(b, steps=0, error=0.0, jacobian=None, amplification=1.0) for b in loads]
        solutions = []
        for b, lifted, result in zip(loads, lifted_energies, results, strict=True):
            energy = (b @ result.x).item() + lifted
            u = Solution(
                space, result.x, energy=energy, iterations=result.steps, part=domain.part, lifting=domain.lifting
            )
            solutions.append(u)
        if not estimate_to:
            return solutions
        self._residuals = [
            residuals.of_solution(u, self.lower_order, lower, domain, galerkin, result, b, estimate_to)
            for u, result, b in zip(solutions, results, loads, strict=True)
        ]
        pairs = zip(self._residuals, projections, strict=True)
        squares = [residuals.squares(residual, f, space, domain, s, self.exterior.g) for residual, f in pairs]
        return self._with_estimates(solutions, squares)

    def _with_estimates(self, solutions: list[Solution], squares: list[np.ndarray]) -> list[Solution]:
        self._true_norms = []
        for u, each, residual in zip(solutions, squares, self._residuals, strict=True):
            set_estimate(u, each, is_zero=residual.norm == 0)
            self._true_norms.append(residual.norm * math.sqrt(1 + each.sum()))
        return solutions
