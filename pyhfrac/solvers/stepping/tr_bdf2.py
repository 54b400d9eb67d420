"""One step of M u′ + F(u) = b(t) by TR-BDF2 (Bank and others, 1985), which is of second order and L-stable.

With γ = 2 − √2, the trapezoidal rule goes from t to t + γτ, and the backward formula of second order on to t + τ. A
nonlinear F is taken at the midpoint w of the first stage, so that both stages have the same form, for σ = 2 / (γτ):

    σ M w + F(w) = σ M u + (b(t) + b(t + γτ)) / 2,        v = 2 w − u,
    σ M u⁺ + F(u⁺) = σ M (v + κ (v − u)) + b(t + τ),      κ = (√2 − 1) / 2.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...space.timeline import Timeline
from ..newton import NoConvergence
from ..system import System
from .stages import Stages

_GAMMA = 2 - math.sqrt(2)
_KAPPA = (math.sqrt(2) - 1) / 2
_LARGEST = 1e300  # of u, and of σ u

# Two half steps take b at these times. A jump in b shows in their fourth divided difference.
_NODES = np.array([0, _GAMMA, 1, 1 + _GAMMA, 2]) / 2
_DIFFERENCE = 1 / (_NODES[:, None] - _NODES + np.eye(5)).prod(axis=1)
_WORST_JUMP_ERROR = 0.18  # of the two half steps, over τ, for a jump of 1 at the worst time
_JUMP = _WORST_JUMP_ERROR / _DIFFERENCE[0]  # The first weight is the least that such a jump adds to the difference.


class Breakdown(ValueError):
    """The steps of a linear equation cannot go on."""


class Halves(NamedTuple):
    """The result of two half steps."""

    u: np.ndarray
    error: np.ndarray
    jumps: float  # a bound of the further error in L², if b is not smooth


class Stepper:
    """b(t) is the load of the timeline, plus a `steady` one. `tick` is called at each step."""

    def __init__(
        self, stages: Stages, system: System, timeline: Timeline, steady: np.ndarray, tick: Callable[[], object]
    ) -> None:
        self.stages = stages
        self.energy = system.energy
        self._M = system.M
        self._timeline = timeline
        self._steady = steady
        self._tick = tick
        self._masses = system.M.diagonal()
        self._slope: np.ndarray | float = 0.0  # about u′ after the last step, for the next guess

    @property
    def decay_rate(self) -> float:
        """Errors fall at least so fast, unless they may grow, in which case it is 0."""
        return max(self.stages.slowest_rate, 0.0)

    def norm(self, u: np.ndarray) -> float:
        """The norm in L²."""
        scale = float(np.abs(u).max())
        if scale == 0:
            return 0.0
        return scale * math.sqrt((u / scale) @ (self._M @ (u / scale)))

    def step(self, u: np.ndarray, start: float, stop: float, length: float, tol: float) -> np.ndarray:
        """u at `stop`. `length` is stop − start without the times' rounding, so that equal steps share their solver.

        A load that is not smooth within the step is replaced by its mean, so that each pulse counts in full.
        """
        mean = self._timeline.rough_mean(start, stop)
        return self._step(u, self._timeline.at if mean is None else lambda t: mean, start, stop, length, tol)

    def _step(
        self, u: np.ndarray, load: Callable[[float], np.ndarray], start: float, stop: float, length: float, tol: float
    ) -> np.ndarray:
        self._tick()
        sigma = _shift(length)
        mean = (load(start) + load(start + _GAMMA * length)) / 2 + self._steady
        guess = u + self._slope / sigma
        # A failure must leave no guess behind.
        self._slope = 0.0
        v = 2 * self.stages.solve(sigma * (self._M @ u) + mean, sigma, tol, guess, stage=1) - u
        b = sigma * (self._M @ (v + _KAPPA * (v - u))) + load(stop) + self._steady
        result = self.stages.solve(b, sigma, tol, u + (v - u) / _GAMMA, stage=2)
        if self.stages.slowest_rate < 0 and not float(np.abs(result).max()) * max(sigma, 1) < _LARGEST:
            raise Breakdown(f"u grows beyond the range of double precision at t = {stop:.6g}")
        self._slope = (result - v) / ((1 - _GAMMA) * length)
        return result

    def carry(self, error: np.ndarray, length: float, tol: float) -> np.ndarray:
        """What one step of the linearized equation makes of an error."""
        sigma = _shift(length)
        v = 2 * self.stages.solve_tangent(sigma * (self._M @ error), sigma, tol) - error
        return self.stages.solve_tangent(sigma * (self._M @ (v + _KAPPA * (v - error))), sigma, tol)

    def steps_over_load(self, times: np.ndarray, length: float) -> bool:
        """Whether b does more between the nodes of `halves` than its estimate would allow for."""
        return self._timeline.hides(_nodes(times, length), _WORST_JUMP_ERROR)

    def halves(self, u: np.ndarray, times: np.ndarray, length: float, tol: float) -> Halves | None:
        """Two steps through three times, or none if Newton fails. Their error is a third of the way to a single step.

        Both ways can weigh a jump in b alike, and so agree in their error. A difference of b always shows it.
        """
        start, middle, stop = times.tolist()
        half = length / 2
        load = self._timeline.at
        try:
            single = self._step(u, load, start, stop, length, tol)
            between = self._step(u, load, start, middle, half, tol)
            result = self._step(between, load, middle, stop, half, tol)
        except NoConvergence:
            return None
        self.stages.linearize(between)
        loads = [load(t) for t in _nodes(times, length).tolist()]
        roughness = _DIFFERENCE[1:] @ (np.array(loads[1:]) - loads[0]) / self._masses
        return Halves(result, (single - result) / 3, _JUMP * self.norm(roughness) / (1 / length + self.decay_rate))


def _nodes(times: np.ndarray, length: float) -> np.ndarray:
    start, middle, stop = times
    return np.array([start, start + _GAMMA * (length / 2), middle, middle + _GAMMA * (length / 2), stop])


def _shift(length: float) -> float:
    """σ. Lengths that differ only by their rounding get the same."""
    return float(f"{2 / (_GAMMA * length):.13g}")
