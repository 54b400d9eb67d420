"""Measures the error of solutions, as their distance from those in a richer space.

If u′ is the Galerkin solution in a space that holds u_h, then ‖u − u_h‖² = ‖u′ − u_h‖² + ‖u − u′‖². The first term is
computed by the operator itself, and so needs no constant, whatever the kernel, the terms and the geometry are. The
space is made richer until the second term is small beside it, as three signs tell:

- The layers leave little. If they contract the error in a cell at the boundary by ρ, they leave ρ² / (1 − ρ²) times
  what they have shown there. A singularity looks alike on all scales, so ρ² is the ratio of the energies that u′ has in
  the innermost layer and u_h in the whole cell. It is close to 1 at a narrow gap, and then more layers are cut.
- Little of the error lies in inner cells that do not resolve the solution, as at the bottom of a deep well. There u′
  differs from u_h by about as much as that varies. Such cells are halved, until that shows little more.
- The space misses little of the data, by `data.py`.

What the layers and the data leave is added to the result. All errors here are squared, and relative to the energy of
the solution, unless they are called otherwise.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...assembly import budget
from ...solvers.team import Team
from ...space.space import Space
from .base import STEP_SLACK
from .data import Data
from .energies import oscillations
from .jumps import DataJumps
from .richer import Enrichment, Richer, first_enrichment, with_layers

# These are by dimension. They affect how much of the error is seen, and what that costs.
_UNSEEN_SHARE = {1: 0.02, 2: 0.5, 3: 0.7}
_DATA_SHARE = {1: 0.03, 2: 0.3, 3: 0.5}
_CAUTION = {1: 1e-3, 2: 0.4, 3: 1.0}  # on the expected error, where digits cost less than a second solve would
_MOST_SOLVES = 6
_USUAL_ERRORS = {1: 0.03, 2: 3e-3, 3: 1e-3}  # by degree, and not squared; a far smaller one costs another solve
_SLOWEST_CONTRACTION = 0.9  # ρ²
_UNRESOLVED = 0.1  # of the energy with which the solution varies on a cell


class Difference(NamedTuple):
    """What a solve in a richer space shows."""

    errors: np.ndarray  # ‖u′ − u_h‖², by solution and cell
    data: Data  # with the solutions u′


Compare = Callable[[Richer, float], Difference]  # solves in a richer space, to a tolerance


class _Step(NamedTuple):
    """The next solve."""

    enrichment: Enrichment
    tol: float
    before: np.ndarray | float = 0.0  # what was shown before cells were last halved, by solution and cell


class _Parts(NamedTuple):
    """The error, by solution and cell of the given mesh."""

    shown: np.ndarray  # ‖u′ − u_h‖²
    of_layers: np.ndarray  # what the layers leave
    of_coarse: np.ndarray  # what the last halving has added in the inner cells that do not resolve the solution
    of_data: np.ndarray  # what the richer space misses of the data


def measured(
    space: Space, inside: np.ndarray, data: Data, compare: Compare, accuracy: float | None, least_tol: float, team: Team
) -> np.ndarray:
    """The errors of the solutions of `data`, by solution and cell.

    The mesh may have been designed for an `accuracy`. The algebra beneath the solutions meets `least_tol`.
    """
    expected = _USUAL_ERRORS[space.degree] if accuracy is None else budget.EXPECTED_ESTIMATE * accuracy
    # A further solve could only raise an error that is too large already. On a line, it costs nothing.
    too_large = math.inf if accuracy is None or space.dim == 1 else accuracy

    def first_step() -> _Step:
        jumps = DataJumps(space.mesh, inside, [*data.sources, data.lower_order.reaction])
        enrichment = first_enrichment(space, inside, jumps)
        missed = data.worst_errors(space.mesh, inside, space.degree).sum()
        allowed = _DATA_SHARE[space.dim] * max(missed, expected**2)
        if missed > allowed:
            enrichment = _resolving(enrichment, data, allowed)
        return _Step(enrichment, _tol_for(_CAUTION[space.dim] * expected, least_tol))

    step: _Step | None = team.from_first(first_step)
    for _ in range(_MOST_SOLVES):
        if step is None:
            break
        richer = team.from_first(partial(with_layers, step.enrichment))
        difference = compare(richer, step.tol)
        parts = _parts(data, inside, richer, difference, step.before)
        step = team.from_first(partial(_next_step, step, richer, difference.data, parts, too_large, least_tol))
    # Where the layers are expected to leave more than they have shown, that figure only tells that more are needed.
    rest = np.minimum(parts.of_layers, parts.shown) + parts.of_data
    # By Galerkin's orthogonality, the energy of the true solution is that of u′ plus that of its error.
    return (parts.shown + rest) / (1 + rest.sum(axis=1, keepdims=True))


def _parts(
    given: Data, inside: np.ndarray, richer: Richer, difference: Difference, before: np.ndarray | float
) -> _Parts:
    """`given` has the solutions u_h, and `before` is that of the step.

    The signs are taken from all solutions together, since close eigenfunctions may trade places.
    """
    base = richer.base

    def by_given_cell(values: np.ndarray) -> np.ndarray:
        return np.bincount(base.parents, values, len(inside))

    shown = np.array([by_given_cell(each) for each in difference.errors])
    norms = difference.data.norms
    innermost = by_given_cell(oscillations(difference.data, norms, base.inside) * richer.is_innermost)
    # The difference stands in where u_h vanishes, as in a cell whose vertices all lie on the boundary.
    whole = oscillations(given, norms, inside) + shown.sum(axis=0)
    contractions = np.minimum(innermost / np.where(whole > 0, whole, 1), _SLOWEST_CONTRACTION)
    is_coarse = (by_given_cell(richer.is_innermost) == 0) & (shown.sum(axis=0) > _UNRESOLVED * whole)
    missed = difference.data.errors(base.mesh, base.inside, richer.degree)
    return _Parts(
        shown=shown,
        of_layers=shown * contractions / (1 - contractions),
        of_coarse=is_coarse * np.maximum(shown - before, 0),
        of_data=np.array([by_given_cell(each) for each in missed]),
    )


def _next_step(
    last: _Step, richer: Richer, data: Data, parts: _Parts, too_large: float, least_tol: float
) -> _Step | None:
    """None if the last solve has seen enough. `data` has its solutions."""
    dim = richer.base.mesh.dim
    shown, of_layers, of_coarse, of_data = (part.sum(axis=1) for part in parts)
    totals = shown + of_data
    if not totals.any() or shown.max() > too_large**2:
        return None
    # A solution that is exact up to its algebra asks for nothing.
    is_seen = totals > least_tol**2
    smallest = math.sqrt(totals[totals > 0].min())
    if last.tol > max(budget.MOST_MEASURING_SHARE * smallest, least_tol):
        return last._replace(tol=_tol_for(min(smallest, last.tol) / 2, least_tol))
    enrichment = last.enrichment
    if (is_seen & (of_layers > _UNSEEN_SHARE[dim] * totals)).any() and not richer.is_deepest:
        enrichment = enrichment._replace(layers=2 * enrichment.layers + 1)
    if (is_seen & (of_coarse > _UNSEEN_SHARE[dim] * totals)).any():
        base = enrichment.base
        limits = np.where(parts.of_coarse.any(axis=0)[base.parents], STEP_SLACK * base.sizes() / 2, np.inf)
        enrichment = enrichment._replace(base=base.shortened(limits))
        last = last._replace(before=parts.shown)
    is_rough = is_seen & (of_data > 2 * _DATA_SHARE[dim] * totals)
    if is_rough.any():
        enrichment = _resolving(enrichment, data, _DATA_SHARE[dim] * shown[is_rough].min())
    return None if enrichment is last.enrichment else last._replace(enrichment=enrichment)


def _resolving(enrichment: Enrichment, data: Data, allowed: float) -> Enrichment:
    """One that misses no more of the data than is allowed. It is the same object if it needs no refinement."""
    base = enrichment.base.resolving(partial(data.worst_errors, degree=enrichment.degree), allowed)
    return enrichment if base is enrichment.base else enrichment._replace(base=base)


def _tol_for(error: float, least_tol: float) -> float:
    return min(max(budget.MEASURING_SHARE * error, least_tol), budget.LOOSEST_SOLUTION_TOL)
