"""The lengths of steps in time: equal ones, or those that meet a tolerance.

For a tolerance, each step is halved until its own error, by step doubling, is below a limit. The errors of all steps
are carried along by the equation itself, which gives the error at each time. Its estimate may fall no faster than
exp(−λ₁ t), since one that passes through zero cannot be trusted there. A first, coarse run finds the size of u and of
the error. The run is then repeated with a tighter limit, until the error is small enough.

The error of one step is of order τ³, so the number of steps is like limit^(−1/3), and their total error like
limit^(2/3).

A negative reaction, or a nonlinear term, can make u grow, and its errors with it. The limit is then lowered in the
ratio of u to its later size. Even the first run follows such growth closely, since it could otherwise step across a
blow-up. A step in which Newton's method fails is halved too, and at a blow-up none is short enough.
"""

import math
from collections import deque
from contextlib import suppress
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from ...assembly import budget
from ..newton import NoConvergence
from .tr_bdf2 import Breakdown, Stepper

Spans = list[tuple[float, float]]  # between the times of results

_GROWTH = 2 + 2**0.5  # A step errs by up to this many times the error of a solve.
_WHOLE = 1e-9  # A ratio of two lengths that is so close to a whole number is that number, and was only rounded.
_COARSEST = 1e-3  # the loosest relative tolerance for the solves that carry the error
_CARRY_SLACK = 3  # Those may err by this many times as much as the solves of u.
_FEWEST_STEPS = 16  # so that even the first run follows the solution roughly
_AIM = 0.7  # of the tolerance, for the next run
_REHEARSAL = 500  # A far tighter limit is first tried looser by this, at an eighth of the cost, to aim better.
_SHORTEST = 2.0**-50  # of a span, or in the first one of the time so far
_EARLIEST = 2.0**-50  # That time counts as at least this share of the span.
_NOISE = 1e-14  # of ‖u‖, in the estimate of a step's error
_LEAST_GROWTH = 1e-5  # within a step. Shorter ones keep the plain limit, so that u can leave 0 at all.
_NOTABLE_GROWTH = 0.01  # A step in which u may grow by this share
_ERROR_IN_GROWTH = 1e-5  # errs by at most this much of ‖u‖, in any run.
_MOST_FAILURES = 100  # A run is at a standstill if Newton's method fails so often
_STANDSTILL = 1e-3  # within this share of the whole time.
_BLOW_UP = 1e9  # So high a rate of growth, times the time so far, is no longer due to a finite solution.


class State(NamedTuple):
    """u at one time. All but u and its error are totals, or maxima, from t = 0 on."""

    u: np.ndarray
    steps: int
    iterations: int
    error: float = 0.0
    peak: float = 0.0  # the largest ‖u‖
    worst: float = 0.0  # the largest error of a single step
    energy: float = 0.0  # u* A u, at the end of a span


def equal_steps(
    stepper: Stepper, u: np.ndarray, spans: Spans, longest: float, tol: float, finished: list[State]
) -> None:
    """Appends the state at the end of each span to `finished`. `tol` is for the sum of the solvers' errors."""
    counts = [math.ceil((stop - start) / longest * (1 - _WHOLE)) for start, stop in spans]
    solver_tol = tol / (_GROWTH * max(1, sum(counts)))
    first = u
    steps = 0
    for (start, stop), count in zip(spans, counts, strict=True):
        for k in range(count):
            before, after = _between(start, stop, np.array([k, k + 1]) / count).tolist()
            try:
                u = stepper.step(u, before, after, (stop - start) / count, solver_tol)
            except NoConvergence as failure:
                # Chosen steps tell a blow-up from a step that is too long.
                _Run(stepper, first, spans[-1][1], math.inf, 0.0, solver_tol).cross(0.0, spans[-1][1])
                raise NoConvergence(f"{failure} at t = {before:.6g}; give a shorter step, or none") from None
        steps += count
        finished.append(State(u, steps, stepper.stages.iterations, energy=stepper.energy(u)))


def chosen_steps(stepper: Stepper, u: np.ndarray, spans: Spans, tol: float, finished: list[State]) -> float:
    """Fills `finished` with the state at the end of each span. Returns the largest error, over the largest ‖u‖.

    The error exceeds `tol` only if rounding allows no better. An exception leaves the states that meet it.
    """
    limit = math.inf
    peak = 0.0
    solver_tol = budget.STEP_SOLVER_SHARE * tol
    while True:
        run = _Run(stepper, u, spans[-1][1], limit, peak, solver_tol)
        states: list[State] = []
        try:
            for start, stop in spans:
                states.append(run.cross(start, stop))
        except (NoConvergence, Breakdown):
            # The times before a blow-up deserve their tolerance too.
            if 0 < len(states) != len(_accurate(states, tol, 0.0)):
                with suppress(NoConvergence, Breakdown):
                    chosen_steps(stepper, u, spans[: len(states)], tol, finished)
            raise
        finally:
            accurate = _accurate(states, tol, peak)
            finished[: len(accurate)] = accurate
        last = states[-1]
        peak = last.peak
        error = max(state.error for state in states) / (last.peak or 1)
        if error <= tol or limit <= _NOISE * last.peak:
            finished[:] = states
            return error
        factor = (_AIM * tol / error) ** 1.5
        if factor <= _REHEARSAL**-1.5:
            factor *= _REHEARSAL
        limit = min(limit, last.worst) * factor
        solver_tol = budget.STEP_SOLVER_SHARE * min(tol, limit / (last.peak or 1))


def _accurate(states: list[State], tol: float, peak: float) -> list[State]:
    """The first states, as far as they meet the tolerance. ‖u‖ is known to reach `peak` at some time."""
    allowed = tol * max([peak, *(state.peak for state in states)])
    return list(takewhile(lambda state: state.error <= allowed, states))


class _Run:
    """One pass from t = 0 to `end`, in which no step errs by more than `limit`. `peak` is that of the last pass."""

    def __init__(
        self, stepper: Stepper, u: np.ndarray, end: float, limit: float, peak: float, solver_tol: float
    ) -> None:
        self._end = end
        self._last_peak = peak
        self._failures: deque[float] = deque(maxlen=_MOST_FAILURES)  # the times at which Newton's method last failed
        self._stepper = stepper
        self._limit = limit
        self._solver_tol = solver_tol
        self._state = State(u, steps=0, iterations=stepper.stages.iterations, peak=stepper.norm(u))
        stepper.stages.linearize(u)
        self._longest = end / _FEWEST_STEPS
        self._wish = self._longest  # the length to try next
        self._carried = np.zeros(len(u))  # the errors of all steps so far
        self._carried_norm = 0.0
        self._jumps = 0.0  # a bound of the further error from jumps in b

    def cross(self, start: float, stop: float) -> State:
        """Steps through one span. A step is the span over a power of two, so that a few solvers serve all steps."""
        span = stop - start
        done = 0.0 if span else 1.0
        while done < 1:
            part = 2.0 ** math.floor(math.log2(min(1, self._wish / span * (1 + _WHOLE))))
            while done % part:
                part /= 2
            times = _between(start, stop, done + part * np.array([0, 0.5, 1]))
            # Rough data on the tiniest cells decays at once, and near t = 0 the times can resolve that.
            shortest = _SHORTEST if start else _SHORTEST * max(done, _EARLIEST)
            if self._attempt(times, part * span):
                done += part
            elif part <= shortest or self._blows_up(times[0]):
                raise self._breakdown(times[0])
        return self._state._replace(energy=self._stepper.energy(self._state.u))

    @property
    def _growth(self) -> float:
        """The fastest rate at which u may grow by itself."""
        return max(-self._stepper.stages.slowest_rate, 0.0)

    def _blows_up(self, time: float) -> bool:
        return not self._stepper.stages.is_linear and self._growth * time > _BLOW_UP

    def _weight(self, time: float, length: float, peak: float) -> float:
        """An error that is made now may grow by the reciprocal of this."""
        if self._growth * length < _LEAST_GROWTH or not 0 < peak < self._last_peak:
            return 1.0
        return max(peak / self._last_peak, math.exp(-self._growth * (self._end - time)))

    def _breakdown(self, time: float) -> ValueError:
        if self._blows_up(time):
            peak = np.abs(self._state.u).max()
            return NoConvergence(f"the solution blows up at about t = {time:.4g}; just before, |u| reaches {peak:.0e}")
        if self._stepper.stages.is_linear:
            return Breakdown(f"no step is short enough at t = {time:.9g}; is f singular there?")
        return NoConvergence(
            f"no step is short enough at t = {time:.9g}; is f singular there, or is nonlinear not finite or not "
            "continuous for this u?"
        )

    def _attempt(self, times: np.ndarray, length: float) -> bool:
        """Takes two half steps through three times, unless their error is too large, and tells whether it did."""
        stepper = self._stepper
        if stepper.steps_over_load(times, length):
            self._wish = length / 2
            return False
        before = self._state
        solver_tol = self._solver_tol
        if self._growth * self._end > 1:
            # The solvers' errors may grow too, and are not carried along.
            solver_tol = min(solver_tol, budget.STEP_SOLVER_SHARE * _ERROR_IN_GROWTH)
        halves = stepper.halves(before.u, times, length, solver_tol)
        if halves is None:
            self._failures.append(times[0])
            if len(self._failures) == _MOST_FAILURES and times[0] - self._failures[0] < _STANDSTILL * self._end:
                raise self._breakdown(times[0])
            self._wish = length / 2
            return False
        u, local_error, jump = halves
        peak = max(before.peak, stepper.norm(u))
        error = stepper.norm(local_error) + jump
        weight = self._weight(times[0], length, peak)
        allowed = max(weight * self._limit, _NOISE * peak)
        if self._growth * length > _NOTABLE_GROWTH:
            allowed = min(allowed, _ERROR_IN_GROWTH * peak)
        if error > allowed:
            self._wish = length / 2
            return False

        if self._carried_norm:
            carry_tol = min(_COARSEST, _CARRY_SLACK * solver_tol * peak / self._carried_norm)
            self._carried = stepper.carry(self._carried, length, carry_tol)
        self._carried = self._carried + local_error
        self._carried_norm = stepper.norm(self._carried)
        decay = math.exp(-stepper.decay_rate * length)
        # Where u grows by itself, so does an error.
        growth = min(math.exp(min(self._growth * length, 1)), peak / before.peak if before.peak else 1)
        self._jumps = growth * decay * self._jumps + jump
        total = max(decay * before.error, self._carried_norm + self._jumps, error)
        self._state = State(
            u, before.steps + 2, stepper.stages.iterations, total, peak, max(before.worst, error / weight)
        )

        # A step of twice the length would err eight times as much.
        if 8 * error < allowed:
            self._wish = min(self._longest, max(self._wish, 2 * length))
        return True


def _between(start: float, stop: float, fractions: np.ndarray) -> np.ndarray:
    return (1 - fractions) * start + fractions * stop
