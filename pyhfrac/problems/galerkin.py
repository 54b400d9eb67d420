"""The Galerkin solutions of (A + S) x + N(x) = b on one mesh, to `tol`.

An error in A or in a residual moves x by up to γ times as much as it would without S and N; see `solvers/solver.py`.
Where γ has no bound in advance, A is assembled for a usual value. Then γ is measured, and if it turns out larger, A is
assembled again. A problem whose γ is huge is nearly singular, and says so instead.
"""

import math
from typing import NamedTuple

import numpy as np

from .._support import checks
from ..assembly import budget
from ..operator import NonlocalOperator
from ..solvers.gradients import Start
from ..solvers.newton import Newton, NoConvergence
from ..solvers.solver import GeneralSolver, Solver
from ..solvers.system import PRODUCTS_PER_SOLVE, System, new_system
from ..solvers.team import Team
from ..solvers.terms import SparseTerm, amplification_bound, expected_rates
from .exterior import Domain
from .lower_order import Discretized

_SOLVES_IF_UNBOUNDED = 6  # Newton's steps, or GMRES and the measurement of γ, cost about so many definite solves.


class GalerkinSolution(NamedTuple):
    """The solution for one load."""

    x: np.ndarray
    steps: int
    error: float  # of the iteration, as it estimates it
    jacobian: SparseTerm | None  # S + N′(x)
    amplification: float  # γ


class Galerkin:
    """On ranks, all call the same methods together. With `keeps_matrix`, the system has products afterwards."""

    system: System  # as it was last assembled

    def __init__(
        self,
        operator: NonlocalOperator,
        domain: Domain,
        lower: Discretized,
        format: str,
        team: Team,
        *,
        keeps_matrix: bool,
        progress: bool,
    ) -> None:
        is_plain = domain.part is None and domain.lifting is None and not (lower.term or lower.nonlinearity)
        self._plain_only = is_plain and not keeps_matrix
        self._operator = operator
        self.space = operator.space
        self._domain = domain
        self._lower = lower
        self._format = format
        self._team = team
        self._progress = progress

    def solve(
        self, loads: list[np.ndarray], guesses: list[np.ndarray | None], tol: float, needed: float | None
    ) -> list[GalerkinSolution]:
        """Missing the tolerance `needed` warns. None is needed of solutions that only measure an error."""
        lower = self._lower
        if self._domain.lifting is not None:
            tol *= self._domain.lifting.tightening
        products = PRODUCTS_PER_SOLVE * len(loads)
        allowed = amplification_bound(lower.term, expected_rates(self._operator.kernel, self._operator.mesh))
        if lower.nonlinearity or math.isinf(allowed):
            allowed = budget.USUAL_AMPLIFICATION
            products *= _SOLVES_IF_UNBOUNDED
        while True:
            matrix_tol = budget.SOLVE_MATRIX_SHARE * tol / allowed
            self.system = new_system(
                self._operator,
                matrix_tol,
                self._format,
                self._team,
                progress=self._progress,
                plain_only=self._plain_only,
                products=products,
                slack=1.0 if needed else budget.MEASURING_SLACK,
            )
            iteration_tol = (1 - budget.SOLVE_MATRIX_SHARE) * min(tol, budget.LOOSEST_SOLUTION_TOL)
            further = self._further_load()
            solve = self._nonlinear if lower.nonlinearity else self._linear
            results = solve([b + further for b in loads], guesses, iteration_tol, allowed)
            amplification = max(result.amplification for result in results)
            if amplification <= allowed or amplification > budget.NEARLY_SINGULAR:
                break
            allowed = budget.AMPLIFICATION_MARGIN * amplification
            guesses = [result.x for result in results]
            # Otherwise two matrices would be held at once.
            del self.system
        self._report(results, amplification, matrix_tol, needed or 1.0)
        return results

    def _further_load(self) -> np.ndarray:
        lifting = self._domain.lifting
        return self._lower.load if lifting is None else self._lower.load + lifting.load(self.system.product)

    def _linear(
        self, loads: list[np.ndarray], guesses: list[np.ndarray | None], tol: float, allowed: float
    ) -> list[GalerkinSolution]:
        term = self._lower.term
        try:
            solver = self.system.solver(term, self._domain.part)
        except np.linalg.LinAlgError as error:
            if math.isfinite(amplification_bound(term, self.system.rates)):
                raise
            raise _singular() from error
        amplification = self._amplification(solver, term)
        if math.isinf(amplification) or allowed < amplification <= budget.NEARLY_SINGULAR:
            # No solution with this matrix would be kept.
            return [GalerkinSolution(self._start(guess), 0, math.inf, term, amplification) for guess in guesses]
        results = []
        for b, guess in zip(loads, guesses, strict=True):
            x = self._start(None if solver.exact else guess)
            pull = solver.product(x) if x.any() else x
            scale = max(np.abs(b).max(), np.abs(pull).max()) or 1.0
            start = Start(x / scale + np.zeros_like(b), (b - pull) / scale)
            found = solver(b / scale, max(tol / amplification, budget.MATRIX_ROUNDING), start, progress=self._progress)
            # The exterior data must not carry the rounding of the scale.
            data = self._domain.data
            x = np.where(data, data, scale * found.x)
            results.append(GalerkinSolution(x, found.steps, amplification * found.error, term, amplification))
        return results

    def _nonlinear(
        self, loads: list[np.ndarray], guesses: list[np.ndarray | None], tol: float, allowed: float
    ) -> list[GalerkinSolution]:
        N = self._lower.nonlinearity
        assert N is not None
        results = []
        for b, guess in zip(loads, guesses, strict=True):
            newton = Newton(self.system, self._lower.term, N, self._domain.part, in_time=False)
            try:
                found = newton.solve(b, self._start(guess), max(tol / allowed, budget.MATRIX_ROUNDING))
            except NoConvergence as failure:
                raise NoConvergence(
                    f"{failure}; the equation may have no solution, or may need a guess= that is closer to one"
                ) from failure.__cause__
            amplification = 1.0 if newton.solver is None else self._amplification(newton.solver, newton.jacobian)
            results.append(
                GalerkinSolution(found.x, found.steps, found.error, newton.jacobian or self._lower.term, amplification)
            )
        return results

    def _start(self, guess: np.ndarray | None) -> np.ndarray:
        """The exterior data, with the guess at the unknowns of the domain."""
        part, data, lifting = self._domain
        if guess is None:
            guess = data if lifting is None else lifting.guess()
        x = data.astype(guess.dtype)
        free = self.space.places(part or self.space)
        x[free] = guess[free]
        return x

    def _amplification(self, solver: Solver, term: SparseTerm | None) -> float:
        bound = amplification_bound(term, self.system.rates)
        if math.isinf(bound) and isinstance(solver, GeneralSolver):
            return max(solver.amplification(), 1.0)
        return bound

    def _report(self, results: list[GalerkinSolution], amplification: float, matrix_tol: float, needed: float) -> None:
        """Raises or warns if the results cannot be trusted."""
        if amplification > budget.NEARLY_SINGULAR:
            uncertainty = amplification * max(min(matrix_tol, budget.LOOSEST_SOLUTION_TOL), self.system.rounding)
            if uncertainty >= 1:
                raise _singular()
            checks.warn_of_accuracy(
                f"the problem is nearly singular: it amplifies errors about {amplification:.0e} times, those of the "
                f"mesh too, so that the algebra alone may leave {uncertainty:.0e}; 0 is almost an eigenvalue of its "
                "operator"
            )
        elif not self.system.warn_of_rounding(needed, amplification):
            worst = max(results, key=lambda result: result.error)
            if worst.error > (1 - budget.SOLVE_MATRIX_SHARE) * needed:
                checks.warn_of_accuracy(
                    f"tol = {needed:g} may be missed: after {worst.steps} steps the error is about {worst.error:.0e}; "
                    "format='dense' needs no iteration"
                )


def _singular() -> np.linalg.LinAlgError:
    return np.linalg.LinAlgError(
        "the problem is singular, as far as this tol can tell: 0 is an eigenvalue of its operator, as when −reaction "
        "is one of (−Δ)^s. If it is only close to one, a smaller tol or format='dense' may still solve it"
    )
