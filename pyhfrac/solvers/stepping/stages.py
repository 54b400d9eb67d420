"""The equations of the stages of a step in time: (A + S + σ M) x + N(x) = b, for a few values of σ."""

from functools import cached_property, lru_cache

import numpy as np

from ...assembly import budget
from .. import terms
from ..newton import Newton, NoConvergence
from ..recycling import History, Subspace
from ..solver import Norm, Solver
from ..system import System
from ..terms import Nonlinearity, SparseTerm, amplification_bound

_SOLVERS_KEPT = 4
_OVERSHOOT = 0.3  # An iteration goes on to this share of its tolerance, so that the next guesses pass.


class LinearStages:
    """For N = 0. Each solve starts from the span of earlier ones."""

    is_linear = True

    def __init__(self, system: System, term: SparseTerm | None) -> None:
        self.iterations = 0
        self.unfinished = False  # whether some iteration has missed its tolerance
        self.slowest_rate = system.rates.slowest + (0.0 if term is None else term.least)  # negative if u may grow
        self._system = system
        self._term = term
        self._subspace = Subspace(system, term)
        self._norm = lru_cache(_SOLVERS_KEPT)(self._new_norm)
        self._solver = lru_cache(_SOLVERS_KEPT)(self._new_solver)

    def solve(self, b: np.ndarray, sigma: float, tol: float, guess: np.ndarray, stage: int) -> np.ndarray:
        """x to `tol`, relatively, in the energy norm. `stage` is the number of the equation within its step."""
        return self.solve_tangent(b, sigma, tol)

    def linearize(self, u: np.ndarray) -> None:
        """Sets the place at which `solve_tangent` takes N′."""

    def solve_tangent(self, b: np.ndarray, sigma: float, tol: float) -> np.ndarray:
        """(A + S + N′ + σ M)⁻¹ b. A guess is judged by a bound that takes no product with A."""
        scale = np.abs(b).max()
        if scale == 0:
            return b
        b = b / scale
        norm, amplification = self._norm(sigma)
        tol = max(tol / amplification, budget.MATRIX_ROUNDING)
        guess = self._subspace.guess(b, sigma)
        x = guess.x
        if norm.dual(guess.residual) ** 2 > tol**2 * (x @ b):
            x, steps, error, _ = self._solver(sigma)(b, _OVERSHOOT * tol, guess)
            self.iterations += steps
            self.unfinished |= error > tol
            self._subspace.add(x)
        self._subspace.note(x)
        return scale * (self._conserving(x, b, sigma) if self._system.space.is_free else x)

    @cached_property
    def _column_sums(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The coefficients z of the constant 1, with zᵀ M and zᵀ S."""
        z = self._system.space.constant()
        return z, self._system.M @ z, np.zeros_like(z) if self._term is None else z @ self._term.matrix

    def _conserving(self, x: np.ndarray, b: np.ndarray, sigma: float) -> np.ndarray:
        """x plus the constant with which the sum of all equations holds. A has no part in it, so mass is conserved."""
        z, of_mass, of_term = self._column_sums
        masses = sigma * of_mass
        sums = masses + of_term
        # A term that makes mass as fast as the step takes would amplify the error instead.
        return x + z * (z @ b - sums @ x) / (sums @ z) if 2 * (sums @ z) > masses @ z else x

    def _shifted(self, sigma: float) -> SparseTerm | None:
        return terms.total(self._term, terms.constant(self._system.M, sigma))

    def _new_norm(self, sigma: float) -> tuple[Norm, float]:
        term = self._shifted(sigma)
        amplification = amplification_bound(term, self._system.rates)
        return self._system.norm(term), min(amplification, budget.USUAL_AMPLIFICATION)

    def _new_solver(self, sigma: float) -> Solver:
        return self._system.solver(self._shifted(sigma))


class NonlinearStages:
    """By Newton's method. If `patient`, a failure is tried again with all its safeguards."""

    is_linear = False

    def __init__(self, system: System, term: SparseTerm | None, N: Nonlinearity, *, patient: bool) -> None:
        self.iterations = 0
        self.unfinished = False
        self.slowest_rate = system.rates.slowest
        self._system = system
        self._term = term
        self._N = N
        self._patient = patient
        self._derivative: SparseTerm | None = None
        self._tangent: Solver | None = None
        self._newton = lru_cache(_SOLVERS_KEPT)(lambda sigma: self._new_newton(sigma, in_time=True))
        self._history = lru_cache(2 * _SOLVERS_KEPT)(lambda sigma, stage: History())

    def solve(self, b: np.ndarray, sigma: float, tol: float, guess: np.ndarray, stage: int) -> np.ndarray:
        """Raises `NoConvergence`."""
        tol = max(tol, budget.MATRIX_ROUNDING)
        history = self._history(sigma, stage)
        better = history.guess(b)
        try:
            x, steps, error, _ = self._newton(sigma).solve(b, guess if better is None else better, tol)
        except NoConvergence:
            if not self._patient:
                raise
            x, steps, error, _ = self._new_newton(sigma, in_time=False).solve(b, guess, tol)
        self.iterations += steps
        self.unfinished |= error > tol
        history.note(b, x)
        return x

    def linearize(self, u: np.ndarray) -> None:
        self._derivative = self._N.derivative(u)
        self._tangent = None
        least = self._derivative.least + (self._term.least if self._term else 0)
        self.slowest_rate = self._system.rates.slowest + least

    def solve_tangent(self, b: np.ndarray, sigma: float, tol: float) -> np.ndarray:
        """All calls between two of `linearize` must have the same σ."""
        assert self._derivative is not None
        scale = np.abs(b).max()
        if scale == 0:
            return b
        self._tangent = self._tangent or self._newton(sigma).linearize(self._derivative)
        x, steps, *_ = self._tangent(b / scale, tol)
        self.iterations += steps
        return scale * x

    def _new_newton(self, sigma: float, *, in_time: bool) -> Newton:
        term = terms.total(self._term, terms.constant(self._system.M, sigma))
        return Newton(self._system, term, self._N, None, in_time=in_time)


Stages = LinearStages | NonlinearStages
