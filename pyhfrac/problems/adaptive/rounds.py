"""Solves on one mesh after another, until the estimate of the error meets the accuracy.

The first mesh is designed from what is known of the singularities, and is often the last. Each further one aims at the
accuracy itself, unless that would take so many more unknowns that the prediction could not be trusted.
"""

import math
import sys
from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np
from tqdm import tqdm

from ..._support import checks, memory
from ...assembly import budget
from ...kernels import Kernel
from ...mesh import slits
from ...mesh.mesh import Mesh
from ...operator import NonlocalOperator
from ...solvers.team import Team
from ...space.space import checked_degree
from ..solution import Solution, keeping
from .design import Design, fastest_degree
from .estimator import fitted_order

_AIM = 0.88  # of the estimate that would just be accepted, so that a mesh seldom misses it narrowly
_FIRST_GOALS = {1: 0.08, 2: 2.5e-3, 3: 4e-4}  # by degree: a first mesh for so small an error is still cheap
_ROUGHEST_GOAL = 0.5  # for a first mesh with hardly any layers
_GROWTH = 8  # of the unknowns, as it is predicted from one round to the next
_MOST_GROWTH = 16  # is allowed in one round, if that is the last
_LEAST_GAIN = 0.9  # A round that leaves more than this share of the least error so far has stalled.
_MOST_STALLS = 3  # in a row
_ROUNDS_TO_FORESEE = 2  # After so many, the unknowns that the accuracy needs can be predicted.
_ROUNDING = "rounding in double precision allows no more"
_STALLED = "refinement no longer lowers the error, as for data whose energy is not finite"


class Problem(Protocol):
    """What the rounds need of an equation or of an eigenvalue problem."""

    @property
    def kernel(self) -> Kernel: ...

    @property
    def only_in_collar(self) -> bool: ...

    def solve(
        self, operator: NonlocalOperator, inside: np.ndarray, accuracy: float, last: list[Solution]
    ) -> list[Solution]:
        """Solutions with estimates, for the domain of some cells. They start from `last`, unless that is empty."""

    def data_errors(self, mesh: Mesh, inside: np.ndarray, degree: int) -> np.ndarray:
        """The part of the relative squared error in each cell that is known without a solve."""


def refine_until(
    problem: Problem,
    mesh: Mesh,
    inside: np.ndarray,
    accuracy: float,
    degree: int | None,
    team: Team,
    result_of: Callable[[list[Solution]], object],
    *,
    progress: bool,
) -> list[Solution]:
    """The solutions to `accuracy`, or the best that can be had, with a warning.

    An exception keeps the best so far, in the form that `result_of` gives them, or `None` from the first round.
    """
    accuracy = checks.number("accuracy", accuracy, 0, 1)
    s = fitted_order(problem.kernel)
    if s <= 1 / 2:
        # A slit has no capacity then. So the true solution ignores it, which finite elements would do only very slowly.
        mesh = slits.sewn(mesh)
    if degree is not None:
        degree = checked_degree(degree, mesh.dim)
    first_degree = degree or fastest_degree(mesh, inside, s, accuracy)
    team.require_same(mesh=mesh.cells, points=mesh.points, domain=inside, accuracy=accuracy, degree=degree)
    rounds = _Rounds(problem, accuracy, mesh.dim, team, progress=progress)
    with keeping(lambda: result_of(rounds.best) if rounds.best else None):
        try:
            reason = rounds.run(mesh, inside, first_degree, _FIRST_GOALS[first_degree])
        except MemoryError:
            # Not even the first mesh fits, but a rougher solution is better than none.
            reason = rounds.run(mesh, inside, degree or 1, _ROUGHEST_GOAL)
    if reason:
        checks.warn_of_accuracy(
            f"accuracy = {accuracy:g} was not reached: {reason}. The best solution has "
            f"{rounds.best[0].unknowns:,} unknowns, and an error of about {_error_of(rounds.best):.1e}"
        )
    return rounds.best


class _Rounds:
    """On ranks, the first one designs the meshes, since the others might round differently."""

    def __init__(self, problem: Problem, accuracy: float, dim: int, team: Team, *, progress: bool) -> None:
        self.best: list[Solution] = []
        self._problem = problem
        self._accuracy = max(accuracy, budget.SMALLEST_ACCURACY)
        self._wanted = budget.ACCEPTED_ESTIMATE[dim] * accuracy  # of the estimate
        self._accepted = budget.ACCEPTED_ESTIMATE[dim] * self._accuracy
        self._team = team
        self._progress = progress

    def run(self, mesh: Mesh, inside: np.ndarray, degree: int, first_goal: float) -> str | None:
        """Sets `best`, and tells why it misses the accuracy, if it does. An error in the first round is raised."""
        try:
            return self._run(mesh, inside, degree, first_goal)
        except MemoryError as error:
            if not self.best:
                raise
            return f"there is too little memory, since {memory.shortage_of(error)}"
        except np.linalg.LinAlgError:
            if not self.best:
                raise
            return _ROUNDING

    def _run(self, mesh: Mesh, inside: np.ndarray, degree: int, first_goal: float) -> str | None:
        problem = self._problem
        team = self._team
        s = fitted_order(problem.kernel)
        rate = (degree + 1 - s) / mesh.dim  # of the error, in the unknowns
        aim = _AIM * self._accepted
        goal = max(aim, first_goal)
        design = Design(mesh, inside, s, degree, goal**2, only_in_collar=problem.only_in_collar)
        last: list[Solution] = []
        stalls = 0
        number = 0
        while True:
            number += 1
            # A mesh that is not meant to be the last needs less of the algebra.
            is_final = goal <= aim
            with team.attempt():
                mesh, inside = team.from_first(partial(self._next_mesh, design, last, degree, goal))
                operator = NonlocalOperator(mesh, problem.kernel, degree=degree)
                last = problem.solve(operator, inside, self._accuracy if is_final else goal, last)
                error, floor = team.from_first(partial(_error_and_floor, last, design))
            if self._progress:
                tqdm.write(f"round {number}: {last[0].unknowns:,} unknowns, error {error:.1e}", file=sys.stderr)

            least = _error_of(self.best) if self.best else math.inf
            stalls = stalls + 1 if error > _LEAST_GAIN * least else 0
            is_done = is_final and error <= max(self._accepted, floor)
            if error < least or is_done:
                self.best = last
            if is_done:
                return None if error <= self._wanted else _ROUNDING
            if stalls == _MOST_STALLS:
                return _ROUNDING if floor else _STALLED
            aim = max(aim, _AIM * floor)
            if is_final:
                # The prediction was too hopeful, and the next may well be so again.
                aim *= max(_AIM, goal / error)
            if number >= _ROUNDS_TO_FORESEE:
                with team.attempt():
                    needed = last[0].unknowns * (error / aim) ** (1 / rate)
                    team.fitting_format(needed, mesh.dim, "h2")
            goal = aim if error <= aim * _MOST_GROWTH**rate else error / _GROWTH**rate

    def _next_mesh(self, design: Design, last: list[Solution], degree: int, goal: float) -> tuple[Mesh, np.ndarray]:
        if last and _error_of(last) > self._accepted:
            indicators = np.array([u.indicators for u in last])
            design.improve(last[0].mesh, indicators.max(axis=0) ** 2, goal**2)
            design.resolve(partial(self._problem.data_errors, degree=degree), goal**2)
        return design.mesh()


def _error_of(solutions: list[Solution]) -> float:
    return max(u.error or 0.0 for u in solutions)


def _error_and_floor(solutions: list[Solution], design: Design) -> tuple[float, float]:
    return _error_of(solutions), math.sqrt(design.floor)
