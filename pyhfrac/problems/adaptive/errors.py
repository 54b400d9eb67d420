"""Measures the error of solutions, as their distance from those in a richer space.

If u′ is the Galerkin solution in a space that holds u_h, then ‖u − u_h‖² = ‖u′ − u_h‖² + ‖u − u′‖². The first term is
computed by the operator itself, and so needs no constant, whatever the kernel, the terms and the geometry are. The
space is made richer until the second term is small beside it, as two signs tell:

- The innermost layer at the boundary holds little of ‖u′ − u_h‖². Otherwise the convergence there is slow, as at a
  narrow gap, and the number of layers is doubled.
- The space misses little of the data. That rest, by `data.py`, is added to the result.

All errors here are squared, and relative to the energy of the solution, unless they are called otherwise.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...assembly import budget
from ...kernels import Kernel
from ...solvers.system import System
from ...solvers.team import Team
from ...space.space import Space
from ..lower_order import Discretized
from .base import Base
from .data import Data
from .jumps import DataJumps
from .richer import Richer, enriched, with_layers

# These are by dimension. They affect how much of the error is seen, and what that costs.
_FIRST_LAYERS = {1: 6, 2: 2, 3: 1}
_INNERMOST_SHARE = {1: 0.02, 2: 0.3, 3: 0.7}
_DATA_SHARE = {1: 0.03, 2: 0.3, 3: 0.5}
_CAUTION = {1: 1e-3, 2: 0.2, 3: 1.0}  # on the expected error, where digits cost less than a second solve would
_MOST_SOLVES = 6
_USUAL_ERROR = 0.03  # on a mesh of the caller's, not squared; a far smaller one costs another solve to measure


class Difference(NamedTuple):
    """What a solve in a richer space shows."""

    errors: np.ndarray  # ‖u′ − u_h‖², by solution and cell
    data: Data  # with the solutions u′


Compare = Callable[[Richer, float], Difference]  # solves in a richer space, to a tolerance


class _Step(NamedTuple):
    """The next solve."""

    base: Base
    layers: int
    tol: float
    spares_thin_cells: bool


def measured(
    space: Space, inside: np.ndarray, data: Data, compare: Compare, accuracy: float | None, least_tol: float, team: Team
) -> np.ndarray:
    """The errors of the solutions of `data`, by solution and cell.

    The mesh may have been designed for an `accuracy`. The algebra beneath the solutions meets `least_tol`.
    """
    expected = _USUAL_ERROR if accuracy is None else budget.EXPECTED_ESTIMATE * accuracy
    # A further solve could only raise an error that is too large already. On a line, it costs nothing.
    too_large = math.inf if accuracy is None or space.dim == 1 else accuracy
    jumps = DataJumps(space.mesh, inside, [*data.sources, data.lower_order.reaction])
    base, degree = enriched(space.mesh, inside, space.degree, jumps)

    def first_step() -> _Step:
        missed = data.worst_errors(space.mesh, inside, space.degree).sum()
        allowed = _DATA_SHARE[space.dim] * max(missed, expected**2)
        resolving = base.resolving(partial(data.worst_errors, degree=degree), allowed) if missed > allowed else base
        tol = _tol_for(_CAUTION[space.dim] * expected, least_tol)
        return _Step(resolving, _FIRST_LAYERS[space.dim], tol, spares_thin_cells=degree == space.degree)

    step: _Step | None = team.from_first(first_step)
    for _ in range(_MOST_SOLVES):
        if step is None:
            break
        spares = step.spares_thin_cells
        richer = team.from_first(partial(with_layers, step.base, degree, step.layers, spares_thin_cells=spares))
        difference = compare(richer, step.tol)
        missed = difference.data.errors(richer.base.mesh, richer.base.inside, degree)
        step = team.from_first(partial(_next_step, step, richer, difference, missed, too_large, least_tol))
    count = len(space.mesh.cells)
    errors = np.array([np.bincount(richer.base.parents, each, count) for each in difference.errors + missed])
    # By Galerkin's orthogonality, the energy of the true solution is that of u′ plus that of its error.
    return errors / (1 + missed.sum(axis=1, keepdims=True))


def _next_step(
    last: _Step, richer: Richer, difference: Difference, missed: np.ndarray, too_large: float, least_tol: float
) -> _Step | None:
    """None if the last solve has seen enough."""
    dim = richer.base.mesh.dim
    totals = (difference.errors + missed).sum(axis=1)
    if not totals.any() or difference.errors.sum(axis=1).max() > too_large**2:
        return None
    # A solution that is exact up to its algebra asks for nothing.
    is_seen = totals > least_tol**2
    smallest = math.sqrt(totals[totals > 0].min())
    if last.tol > max(budget.MOST_MEASURING_SHARE * smallest, least_tol):
        return last._replace(tol=_tol_for(min(smallest, last.tol) / 2, least_tol))
    step = last
    innermost = difference.errors[:, richer.is_innermost].sum(axis=1)
    if (is_seen & (innermost > _INNERMOST_SHARE[dim] * totals)).any() and not richer.is_deepest:
        step = step._replace(layers=step.layers if richer.has_spared else 2 * step.layers, spares_thin_cells=False)
    is_rough = is_seen & (missed.sum(axis=1) > 2 * _DATA_SHARE[dim] * totals)
    if is_rough.any():
        data_errors = partial(difference.data.worst_errors, degree=richer.degree)
        base = step.base.resolving(data_errors, _DATA_SHARE[dim] * difference.errors[is_rough].sum(axis=1).min())
        step = step if base is step.base else step._replace(base=base)
    return None if step is last else step


def _tol_for(error: float, least_tol: float) -> float:
    return min(max(budget.MEASURING_SHARE * error, least_tol), budget.LOOSEST_SOLUTION_TOL)


def energies(
    space: Space, kernel: Kernel, system: System, lower: Discretized, nodal: np.ndarray, floor: float = 0.0
) -> np.ndarray:
    """a(v, v) + ∫ (V − floor)₊ |v|², shared among the cells, for the function v that has these values at all nodes.

    The share of a(v, v) in a cell is m σ(√(k / m)), for the symbol σ, m = ∫ |v|² and k = ∫ |∇v|². The values on the
    boundary, which only exterior data give, count at the rate that the others show.
    """
    x = space.coefficients(nodal[space.nodes.interior])
    rate = system.energy(x) / (_by_symbol(space, kernel, space.values(x)).sum() or 1)
    return rate * _by_symbol(space, kernel, nodal) + lower.potential_energies(nodal, floor)


def _by_symbol(space: Space, kernel: Kernel, nodal: np.ndarray) -> np.ndarray:
    element = space.element
    values = nodal[space.nodes.of_cell]
    local = values @ element.from_nodal.T
    masses = space.mesh.volumes * (local @ element.mass * local.conj()).real.sum(axis=1)
    # Without its constant part, a function cancels less.
    local = (values - values[:, :1]) @ element.from_nodal.T
    products = np.einsum("cjab,cj->cab", np.tensordot(local, element.stiffness, 1), local.conj()).real
    slopes = np.abs((products * space.hat_stiffness()).sum(axis=(1, 2)))
    return masses * kernel.symbol(np.sqrt(slopes) / np.sqrt(np.where(masses > 0, masses, 1)), space.dim)
