"""A damped Newton method for (A + S) x + N(x) = b, where N comes from a function g of the points and of u.

Each step solves (A + S + N′(x)) d = r for the residual r, and goes from x to x + t d. It tries t = 1, ½, ¼, ... until
the residual falls. A stiff g, such as a penalty, lets it fall only for tiny t. But d·r(x + t d) is minus the slope of
the energy along d, where there is one. So if the energy falls at t and rises at 2 t, its least value between them is
taken. If the Jacobian is coercive, so that the energy cannot run off, it is enough that it falls at t.
"""

import math
from collections import deque
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ..space.space import Space
from . import terms
from .gradients import Iterate
from .solver import Solver
from .system import System
from .terms import Nonlinearity, SparseTerm, amplification_bound

_MOST_STEPS = 100
_MOST_STEPS_IN_TIME = 12  # There, a shorter step in time is the better remedy.
_SHORTEST = 2.0**-30  # t
_SHORTEST_IN_TIME = 2.0**-4
_PATIENCE = 10  # So many steps have stalled, as at a fold beyond which there is no solution,
_STALLED = 0.9  # if they leave this share of the residual.
_SUFFICIENT = 1e-4  # The residual must fall by this share, times t.
_LEAST_ENERGY_TOL = 1e-3  # of t
_TIGHTEST_FORCING = 1e-3  # The relative tolerance of a linear solve lies from this
_LOOSEST_FORCING = 0.1  # up to this.
_SLOW = 0.01  # An old Jacobian is replaced once a step leaves this share of the residual, beyond its solver's error.
_STUCK = 0.1  # A step within rounding that leaves this share of the residual ends the iteration.
_STALE = 15  # An old preconditioner is replaced once a solve takes so many steps.
_LEAST_FIRST_SLOPE = 1e-6  # of the lift; a step that is too long by its reciprocal can still be damped
_DISTRUST = 1.5  # A rate that has not been measured again is taken to worsen by this factor in each solve.
_RATE_MARGIN = 3  # The error falls by no less than this many times the residual's rate.


class NoConvergence(RuntimeError, ValueError):
    """An iteration has failed, or a solution has blown up. SciPy would raise the first, and bad data the second."""


class _Point(NamedTuple):
    """An iterate."""

    x: np.ndarray
    image: np.ndarray  # A x
    residual: np.ndarray
    merit: float  # the residual's norm


class Newton:
    """With `in_time`, it serves many solves from good guesses, and keeps its Jacobian as long as that works."""

    def __init__(
        self, system: System, term: SparseTerm | None, N: Nonlinearity, part: Space | None, *, in_time: bool
    ) -> None:
        self.jacobian: SparseTerm | None = None  # S + N′
        self.solver: Solver | None = None  # for A + S + N′
        self._system = system
        self._term = term
        self._N = N
        self._part = part
        self._in_time = in_time
        self._norm = system.norm(term, part)
        self._is_stale = True
        self._rate = math.inf  # at which the residual last fell

    def linearize(self, derivative: SparseTerm) -> Solver:
        """Takes this N′ for the next steps."""
        self.jacobian = terms.total(self._term, derivative)
        like = None if self._is_stale or not self._in_time else self.solver
        self.solver = self._system.solver(self.jacobian, self._part, like=like)
        self._is_stale = False
        return self.solver

    def solve(self, b: np.ndarray, guess: np.ndarray, tol: float) -> Iterate:
        """x to `tol`, relatively, in the energy norm, or as far as rounding allows. Raises `NoConvergence`."""
        point = self._point(b, guess, self._system.product(guess))
        if math.isnan(point.merit):
            raise NoConvergence("nonlinear(points, u) is not finite for the first guess of u")
        solver = self.solver if self._in_time else None
        iterations = 0
        size = self._norm.of(guess, point.image)
        peak = size
        merits = deque([math.inf], maxlen=_PATIENCE)  # of the last steps with a Jacobian that is not coercive
        for _ in range(_MOST_STEPS_IN_TIME if self._in_time else _MOST_STEPS):
            # In time, σ M keeps γ near 1, so that the residual bounds the error.
            if point.merit <= (tol * size if self._in_time else 0):
                return Iterate(point.x, iterations, error=0.0)
            is_fresh = solver is None
            solver = solver or self._linearized_at(point.x, is_first=point.x is guess)
            forcing = min(max(tol * size / point.merit, _TIGHTEST_FORCING), _LOOSEST_FORCING)
            scale = np.abs(point.residual[self._norm.weights > 0]).max()
            step = solver((self._norm.weights > 0) * point.residual / scale, forcing)
            if not step.error < 1:
                raise NoConvergence("Newton's method has met a Jacobian that its iteration cannot solve with")
            iterations += step.steps
            self._is_stale |= step.steps > _STALE
            d = scale * step.x
            assert self.jacobian is not None
            image = self._system.product(d) if step.image is None else scale * step.image - self.jacobian.matrix @ d
            length = self._norm.of(d, image)
            # Without a floor, an iteration toward u = 0 would never end.
            size = max(size, tol * peak)
            if length <= tol * size:
                return Iterate(point.x + d, iterations, length / size if size else 0.0)

            if self._in_time and _RATE_MARGIN * max(self._rate, step.error) * length <= tol * size:
                self._rate *= _DISTRUST
                return Iterate(point.x + d, iterations, error=0.0)

            is_coercive = math.isfinite(amplification_bound(self.jacobian, self._system.rates))
            new, t = self._search(b, point, d, image, is_coercive=is_coercive)
            rate = new.merit / point.merit
            self._rate = rate
            if not rate < _STUCK and length <= self._system.rounding * size:
                return Iterate(point.x, iterations, length / size)
            if t == 0 and is_fresh:
                raise NoConvergence("no damping of Newton's step lowers the residual")
            merits.append(math.inf if is_coercive else new.merit)
            if len(merits) == _PATIENCE and math.isfinite(max(merits)) and merits[-1] > _STALLED * merits[0]:
                break
            point = new
            size = self._norm.of(point.x, point.image)
            peak = max(peak, size)
            if self._in_time and t == 1 and _RATE_MARGIN * max(rate, step.error) * length <= tol * size:
                return Iterate(point.x, iterations, error=0.0)
            if not (self._in_time and rate < _SLOW + step.error):
                solver = None
        raise NoConvergence("Newton's method does not converge")

    def _linearized_at(self, x: np.ndarray, *, is_first: bool) -> Solver:
        derivative = self._N.derivative(x)
        least = _LEAST_FIRST_SLOPE * self._system.rates.lift
        if is_first and all(max(-each.least, each.most) < least for each in (derivative, self._term) if each):
            # With a free boundary, nothing would hold the constant part of the step, as for g = u³ at u = 0.
            derivative = terms.total(derivative, terms.constant(self._system.M, 2 * least)) or derivative
        try:
            return self.linearize(derivative)
        except np.linalg.LinAlgError as error:
            raise NoConvergence("Newton's method has met a singular Jacobian") from error

    def _point(self, b: np.ndarray, x: np.ndarray, image: np.ndarray) -> _Point:
        with np.errstate(all="ignore"):
            residual = b - image - self._N.load(x) - (0.0 if self._term is None else self._term.matrix @ x)
            return _Point(x, image, residual, self._norm.dual(residual))

    def _search(
        self, b: np.ndarray, start: _Point, d: np.ndarray, image: np.ndarray, *, is_coercive: bool
    ) -> tuple[_Point, float]:
        """The next iterate, and its t, which is 0 if no step will do. `image` is A d."""
        along = partial(self._along, b, start, d, image)
        direction = d / np.abs(d).max()
        is_descent = direction @ start.residual > 0
        t = 1.0
        overshoots = False  # whether the energy rises at 2 t
        while t >= (_SHORTEST_IN_TIME if self._in_time else _SHORTEST):
            trial = along(t)
            if trial.merit <= (1 - _SUFFICIENT * t) * start.merit and not (overshoots and is_coercive):
                return trial, t
            is_finite = not math.isnan(trial.merit)
            falls = is_finite and is_descent and direction @ trial.residual >= 0
            if falls and overshoots:
                t = brentq(lambda t: direction @ along(t).residual, t, 2 * t, xtol=_LEAST_ENERGY_TOL * t)
                return along(t), t
            if falls and is_coercive:
                return trial, t
            overshoots = is_finite and is_descent and not falls
            t /= 2
        return start, 0.0

    def _along(self, b: np.ndarray, start: _Point, d: np.ndarray, image: np.ndarray, t: float) -> _Point:
        return self._point(b, start.x + t * d, start.image + t * image)
