"""Measures the error of solutions, as their distance from those in a richer space.

If u′ is the Galerkin solution in a space that holds u_h, then ‖u − u_h‖² = ‖u′ − u_h‖² + ‖u − u′‖². The first term is
computed by the operator itself, and so needs no constant, whatever the kernel, the terms and the geometry are. Where
the richer space contracts the error in a cell by ρ, the second term has ρ² / (1 − ρ²) times the first there.
`contraction.py` measures ρ. `data.py` adds what the space misses of the data, and `geometry.py` of a curved boundary.

The space is made richer until the second term is small beside the first:

- It gets more layers if those at the boundary contract slowly, as at a narrow gap.
- Cells in which the potential has a narrow well are halved, and so are other inner cells that do not resolve the
  solution, for as long as that shows more.
- It is refined where it misses the data.

All errors here are squared, and relative to the energy of the solution, unless they are called otherwise.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...assembly import budget
from ...solvers.team import Team
from ...space.space import Space
from .base import STEP_SLACK, Base
from .contraction import SLOWEST, Contraction, contraction
from .data import Data
from .geometry import Geometry, measured_geometry
from .jumps import DataJumps
from .richer import Enrichment, Richer, first_enrichment, with_layers

# These are by dimension. They affect how much of the error is seen, and what that costs.
_UNSEEN_SHARE = {1: 0.02, 2: 0.4, 3: 0.5}
_DATA_SHARE = {1: 0.03, 2: 0.3, 3: 0.5}
_CAUTION = {1: 1e-3, 2: 0.4, 3: 1.0}  # on the expected error, where digits cost less than a second solve would
_MOST_SOLVES = 6
_USUAL_ERRORS = {1: 5e-3, 2: 3e-3, 3: 1e-3}  # by degree, and not squared; a far smaller one costs another solve
_HIGH_CONTRAST = 2
# A well takes a few cells for each halving. A wall takes ever more, and `data.py` tells of that.
_MOST_WELL_HALVINGS = 8
_SPARE_CELLS = 200  # that even a small mesh may gain by them
_TRUSTED_CONTRACTION = 0.5  # A larger ρ² tells only that the space must be richer, unless it can be no deeper.


class Difference(NamedTuple):
    """What a solve in a richer space shows."""

    errors: np.ndarray  # ‖u′ − u_h‖², by solution and cell
    data: Data  # with the solutions u′


Compare = Callable[[Richer, float], Difference]  # solves in a richer space, to a tolerance


class Findings(NamedTuple):
    """All that `measured` finds."""

    errors: np.ndarray  # by solution and cell
    data: Data  # with the solutions u′
    geometry: Geometry  # with its part of the errors


class _Step(NamedTuple):
    """The next solve."""

    enrichment: Enrichment
    tol: float
    before: np.ndarray | float = 0.0  # what was shown before cells were last halved, by solution and given cell


class _Look(NamedTuple):
    """The outcome of one solve. The errors are by solution and given cell."""

    richer: Richer
    data: Data  # with the solutions u′
    shown: np.ndarray  # ‖u′ − u_h‖²
    missed: np.ndarray  # of the data
    rates: Contraction


def measured(
    space: Space, inside: np.ndarray, data: Data, compare: Compare, accuracy: float | None, least_tol: float, team: Team
) -> Findings:
    """The errors of the solutions of `data`.

    The mesh may have been designed for an `accuracy`. The algebra beneath the solutions meets `least_tol`.
    """
    expected = _USUAL_ERRORS[space.degree] if accuracy is None else budget.EXPECTED_ESTIMATE * accuracy
    # A further solve could only raise an error that is too large already. On a line, it costs nothing.
    too_large = math.inf if accuracy is None or space.dim == 1 else accuracy

    def first_step() -> _Step:
        jumps = DataJumps(space.mesh, inside, [*data.sources, data.lower_order.reaction], is_carried=data.is_carried)
        enrichment = first_enrichment(space, inside, jumps)
        missed = data.worst_errors(space.mesh, inside, space.degree).sum()
        allowed = _DATA_SHARE[space.dim] * max(missed, expected**2)
        if missed > allowed:
            enrichment = _resolving(enrichment, data, allowed)
        enrichment = _resolving_wells(enrichment, data)
        return _Step(enrichment, _tol_for(_CAUTION[space.dim] * expected, least_tol))

    step: _Step | None = team.from_first(first_step)
    for _ in range(_MOST_SOLVES):
        if step is None:
            break
        richer = team.from_first(partial(with_layers, step.enrichment))
        look = _look(data, inside, richer, compare(richer, step.tol))
        step = team.from_first(partial(_next_step, step, look, too_large, least_tol))
    trusted = SLOWEST if look.richer.is_deepest else _TRUSTED_CONTRACTION
    squares = np.minimum(look.rates.by_layers + look.rates.by_cuts, trusted)
    geometry = measured_geometry(space.mesh, look.data)
    rest = look.shown * _rest_after(squares) + look.missed + geometry.errors
    # By Galerkin's orthogonality, the energy of the true solution is that of u′ plus that of its error.
    return Findings((look.shown + rest) / (1 + rest.sum(axis=1, keepdims=True)), look.data, geometry)


def _look(given: Data, inside: np.ndarray, richer: Richer, difference: Difference) -> _Look:
    shown = richer.by_given_cell(difference.errors)
    missed = richer.by_given_cell(difference.data.errors(richer.base.mesh, richer.base.inside, richer.space.degree))
    rates = contraction(given, inside, richer, difference.data, shown.sum(axis=0))
    return _Look(richer, difference.data, shown, missed, rates)


def _rest_after(squares: np.ndarray | float) -> np.ndarray | float:
    """ρ² / (1 − ρ²)."""
    return squares / (1 - squares)


def _next_step(last: _Step, look: _Look, too_large: float, least_tol: float) -> _Step | None:
    """None if the last solve has seen enough."""
    richer, data, shown, missed, rates = look
    dim = richer.space.dim
    totals = (shown + missed).sum(axis=1)
    if not totals.any() or shown.sum(axis=1).max() > too_large**2:
        return None
    smallest = math.sqrt(totals[totals > 0].min())
    if last.tol > max(budget.MOST_MEASURING_SHARE * smallest, least_tol):
        return last._replace(tol=_tol_for(min(smallest, last.tol) / 2, least_tol))
    # A solution that is exact up to its algebra asks for nothing.
    totals[totals <= least_tol**2] = np.inf

    step = last
    enrichment = last.enrichment
    untrusted = shown @ np.maximum(_rest_after(rates.by_layers) - _rest_after(_TRUSTED_CONTRACTION), 0)
    if (untrusted > _UNSEEN_SHARE[dim] * totals).any() and not richer.is_deepest:
        enrichment = enrichment._replace(layers=2 * enrichment.layers + 1)
    newly_shown = np.maximum(shown - last.before, 0) @ rates.is_unresolved
    if (newly_shown > _UNSEEN_SHARE[dim] * totals).any():
        base = enrichment.base
        enrichment = enrichment._replace(base=_halved(base, rates.is_unresolved[base.parents]))
        step = step._replace(before=shown)
    is_rough = missed.sum(axis=1) > 2 * _DATA_SHARE[dim] * totals
    if is_rough.any():
        enrichment = _resolving(enrichment, data, _DATA_SHARE[dim] * shown[is_rough].sum(axis=1).min())
    return None if enrichment is last.enrichment else step._replace(enrichment=enrichment)


def _resolving(enrichment: Enrichment, data: Data, allowed: float) -> Enrichment:
    """One that misses no more of the data than is allowed. It is the same object if it needs no refinement."""
    base = enrichment.base.resolving(partial(data.worst_errors, degree=enrichment.degree), allowed)
    return enrichment if base is enrichment.base else enrichment._replace(base=base)


def _resolving_wells(enrichment: Enrichment, data: Data) -> Enrichment:
    """Halves the cells of a high contrast. The next degree may have the wrong parity to show any of their peak."""
    base = enrichment.base
    most_cells = len(base.inside) + max(len(base.inside), _SPARE_CELLS)
    for _ in range(_MOST_WELL_HALVINGS):
        is_marked = data.contrasts(base.mesh, base.inside, enrichment.degree) > _HIGH_CONTRAST
        if not is_marked.any() or len(base.inside) + is_marked.sum() * 2**base.mesh.dim > most_cells:
            break
        base = _halved(base, is_marked)
    return enrichment._replace(base=base)


def _halved(base: Base, is_marked: np.ndarray) -> Base:
    return base.shortened(np.where(is_marked, STEP_SLACK * base.sizes() / 2, np.inf))


def _tol_for(error: float, least_tol: float) -> float:
    return min(max(budget.MEASURING_SHARE * error, least_tol), budget.LOOSEST_SOLUTION_TOL)
