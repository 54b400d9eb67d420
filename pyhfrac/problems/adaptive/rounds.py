"""Solves on one mesh after another, until the estimate of the error meets the accuracy.

The first mesh is designed from what is known of the singularities, and is often the last. Each further one aims at the
accuracy itself, unless that would take so many more unknowns that the prediction could not be trusted.
"""

import logging
import math
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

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
from .data import Data
from .design import Design, fastest_degree
from .geometry import Geometry
from .jumps import DataJumps

LOG = logging.getLogger("pyhfrac")
LOG.addHandler(logging.NullHandler())

_AIM = 0.88  # of the estimate that would just be accepted, so that a mesh seldom misses it narrowly
# By dimension and degree: a first mesh for so small an error is still cheap, or in 3D is likely to be the last.
_FIRST_GOALS = {1: (0.08, 2.5e-3, 4e-4), 2: (0.08, 2.5e-3, 4e-4), 3: (0.08, 0.012)}
_ROUGHEST_GOAL = 0.5  # for a first mesh with hardly any layers
_GROWTH = 8  # of the unknowns, as it is predicted from one round to the next
_MOST_GROWTH = 16  # is allowed in one round, if that is the last
_LEAST_GROWTH = 1.5  # A round that fits only with less is not worth making.
_LEAST_GAIN = 0.9  # A round that leaves more than this share of the least error so far has stalled.
_MOST_STALLS = 3  # in a row
_ROUNDS_TO_FORESEE = 2  # After so many, the unknowns that the accuracy needs can be predicted.
_RICHER_UNKNOWNS = {1: 2, 2: 3, 3: 4}  # times those of the result, in the space that measures its error
_HOUR = 3600
_ROUNDING = "rounding in double precision allows no more"
_STALLED = "refinement no longer lowers the error, as for data whose energy is not finite"


class Round(NamedTuple):
    """The result on one mesh."""

    solutions: list[Solution]  # with their estimates
    squares: np.ndarray  # the relative squared error that refinement works on, by cell
    data: Data
    geometry: Geometry | None = None  # with its part of that error
    # Close eigenfunctions mix by the square of that error. This is the error at which they would meet the accuracy.
    unmixed_at: float = math.inf
    is_rough: bool = False  # whether the errors are only those of data that the mesh plainly misses

    @property
    def error(self) -> float:
        return max(u.error or 0.0 for u in self.solutions)

    @property
    def mesh_error(self) -> float:
        return math.sqrt(self.squares.sum())


class Problem(Protocol):
    """What the rounds need of an equation or of an eigenvalue problem."""

    @property
    def kernel(self) -> Kernel: ...

    @property
    def only_in_collar(self) -> bool: ...

    @property
    def fields(self) -> list[Any]:
        """The data within the domain that may jump."""

    def solve(self, operator: NonlocalOperator, inside: np.ndarray, accuracy: float, last: list[Solution]) -> Round:
        """For the domain of some cells. The iteration starts from `last`, unless that is empty."""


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
    if not problem.kernel.feels_slits:
        # The true solution then ignores a slit, which finite elements would do only very slowly.
        mesh = slits.sewn(mesh)
    if degree is not None:
        degree = checked_degree(degree, mesh.dim)
    first_degree = degree or fastest_degree(mesh, inside, problem.kernel.order, accuracy)
    team.require_same(mesh=mesh.cells, points=mesh.points, domain=inside, accuracy=accuracy, degree=degree)
    rounds = _Rounds(problem, accuracy, team, progress=progress)
    with keeping(lambda: rounds.best and result_of(rounds.best.solutions)):
        try:
            reason = rounds.run(mesh, inside, first_degree, _FIRST_GOALS[mesh.dim][first_degree - 1])
        except MemoryError:
            # Not even the first mesh fits, but a rougher solution is better than none.
            reason = rounds.run(mesh, inside, degree or 1, _ROUGHEST_GOAL)
    best = rounds.best
    assert best is not None
    if best.error > accuracy:
        checks.warn_of_accuracy(
            f"accuracy = {accuracy:g} was not reached: {reason}. The best solution has "
            f"{best.solutions[0].unknowns:,} unknowns, and an error of about {best.error:.1e}"
        )
    return best.solutions


class _Rounds:
    """On ranks, the first one designs the meshes and takes the decisions, since the others might round differently."""

    def __init__(self, problem: Problem, accuracy: float, team: Team, *, progress: bool) -> None:
        self.best: Round | None = None
        self._problem = problem
        self._accuracy = max(accuracy, budget.SMALLEST_ACCURACY)
        self._team = team
        self._progress = progress

    def run(self, mesh: Mesh, inside: np.ndarray, degree: int, first_goal: float) -> str:
        """Sets `best`, and tells why it misses the accuracy, if it does. An error in the first round is raised."""
        problem = self._problem
        rate = (degree + 1 - problem.kernel.order) / mesh.dim  # of the error, in the unknowns
        accepted = budget.ACCEPTED_ESTIMATE * self._accuracy
        aim = _AIM * accepted
        goal = max(aim, first_goal)
        jumps = DataJumps(mesh, inside, problem.fields, is_carried=True)
        design = Design(mesh, inside, problem.kernel, degree, goal**2, jumps, only_in_collar=problem.only_in_collar)
        last: Round | None = None
        least = math.inf
        stalls = 0
        number = 0
        shortage = ""
        while True:
            # A mesh that is not meant to be the last needs less of the algebra.
            accuracy = accepted / budget.ACCEPTED_ESTIMATE
            is_final = goal <= accuracy or bool(shortage)
            start = time.perf_counter()
            trial = design.copy()
            try:
                last = self._round(trial, last, degree, goal, max(goal, accuracy), has_stalled=stalls > 0)
            except MemoryError as failure:
                if last is None:
                    raise
                shortage = f"there is too little memory, since {memory.shortage_of(failure)}"
                goal = math.sqrt(goal * last.mesh_error)
                if goal * _LEAST_GROWTH**rate > last.mesh_error:
                    return shortage
                continue
            except np.linalg.LinAlgError:
                if last is None:
                    raise
                return _ROUNDING
            design = trial
            number += 1
            figures = (
                last.error,
                last.mesh_error,
                last.unmixed_at,
                math.sqrt(design.floor),
                time.perf_counter() - start,
            )
            error, mesh_error, unmixed_at, floor, seconds = self._team.each(figures)[0]
            unknowns = last.solutions[0].unknowns
            self._say(logging.INFO, f"round {number}: {unknowns:,} unknowns, error {error:.1e}")

            if last.is_rough:
                self.best = last
                continue
            stalls = stalls + 1 if mesh_error > _LEAST_GAIN * least else 0
            least = min(least, mesh_error)
            is_met = error <= budget.ACCEPTED_ESTIMATE * self._accuracy and mesh_error <= unmixed_at
            if self.best is None or (is_met and is_final) or _rank(last) < _rank(self.best):
                self.best = last
            if is_final and (is_met or mesh_error <= floor or shortage):
                return shortage or _ROUNDING
            if stalls == _MOST_STALLS:
                return _ROUNDING if floor else _STALLED
            if unmixed_at < accepted:
                if accepted <= budget.ACCEPTED_ESTIMATE * budget.SMALLEST_ACCURACY:
                    return _ROUNDING
                accepted = max(unmixed_at, budget.ACCEPTED_ESTIMATE * budget.SMALLEST_ACCURACY)
                aim = min(aim, _AIM * accepted)
            elif goal <= aim:
                # The prediction was too hopeful, and the next may well be so again.
                aim *= max(_AIM, min(goal / error, 1))
            aim = max(aim, _AIM * floor)
            if number == _ROUNDS_TO_FORESEE and mesh_error > aim:
                self._foresee((mesh_error / aim) ** (1 / rate), unknowns, seconds, mesh.dim)
            goal = aim if mesh_error <= aim * _MOST_GROWTH**rate else mesh_error / _GROWTH**rate

    def _round(
        self, design: Design, last: Round | None, degree: int, goal: float, accuracy: float, *, has_stalled: bool
    ) -> Round:
        def next_mesh() -> tuple[Mesh, np.ndarray]:
            # A mesh that is good enough already may only lack the algebra.
            if last and (last.is_rough or last.mesh_error * _AIM > goal):
                if not last.is_rough:
                    design.improve(
                        last.solutions[0].mesh, last.squares, last.geometry, goal**2, has_stalled=has_stalled
                    )
                design.resolve(partial(last.data.worst_errors, degree=degree), goal**2)
            return design.mesh()

        with self._team.attempt():
            mesh, inside = self._team.from_first(next_mesh)
            operator = NonlocalOperator(mesh, self._problem.kernel, degree=degree)
            return self._problem.solve(operator, inside, accuracy, last.solutions if last else [])

    def _foresee(self, growth: float, unknowns: int, seconds: float, dim: int) -> None:
        """Tells early if the last round will not fit, or will take hours."""
        outlook = f"accuracy = {self._accuracy:g} needs about {growth * unknowns:,.0f} unknowns"
        try:
            self._team.fitting_format(_RICHER_UNKNOWNS[dim] * growth * unknowns, dim, "h2")
        except MemoryError:
            self._say(logging.WARNING, f"{outlook}, which will not fit into memory; going on to the best that does")
        else:
            if growth * seconds > _HOUR:
                hours = growth * seconds / _HOUR
                self._say(logging.WARNING, f"{outlook}, and {hours:.0f} h; Ctrl-C keeps the best result so far")

    def _say(self, level: int, message: str) -> None:
        LOG.log(level, message)
        if self._progress:
            tqdm.write(message, file=sys.stderr)


def _rank(result: Round) -> tuple[bool, bool, float]:
    """The better round has the lower rank. Eigenfunctions that have been told apart beat those that have not."""
    return result.is_rough, result.mesh_error > result.unmixed_at, result.error
