"""What the terms of lower order, and exterior data, change in the estimate of `estimator.py`.

The error is measured in the norm of (−Δ)^s + σ, where σ is the positive part of the mean of V on each cell. That of
∂g/∂u counts in the error, but not in the norm of u. The finite elements must follow V u + g(x, u) as well as f, and the
rule of those terms must integrate it. If the problem amplifies errors γ times, the smooth part of the error, which
is about its square, grows by that factor. A problem that is not coercive is refused.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...mesh.locate import Locator
from ...solvers.solver import Solver
from ...space.fields import Field
from ...space.forms import Forms
from ...space.projection import Projection, project
from ...space.space import Space
from ..exterior import Domain
from ..galerkin import Galerkin, GalerkinSolution
from ..lower_order import Discretized, LowerOrder
from ..solution import Solution
from .estimator import Estimator

ROUGH_QUADRATURE = 1e-3  # is enough to tell what a mesh misses of a source
_ROUGH_SOLVE = 0.1


class Residual(NamedTuple):
    """What the estimate needs to know of a solution."""

    nodal: np.ndarray
    norm: float
    reactions: np.ndarray  # σ, with ∂g/∂u
    amplification: float  # γ
    varying: "Varying | None"


class Varying(NamedTuple):
    """V u + g(x, u), over the norm of u."""

    function: Callable[[np.ndarray], np.ndarray]
    projection: Projection
    quadrature_squares: np.ndarray  # the squared error that the rule of those terms causes, by cell


def varying_of(
    given: LowerOrder,
    u: Solution,
    norm: float,
    used: np.ndarray,
    solver: Solver,
    space: Space,
    part: Space | None,
    tol: float,
) -> tuple[Varying, np.ndarray]:
    """Also returns what the load that the solution has `used` lacks. `solver` tells how much that matters."""

    def function(points: np.ndarray) -> np.ndarray:
        return given.varying_part(points, u(points)) / norm

    projection = project(part or space, function, tol).over(1.0)
    lack = projection.load(space, part) - used / norm
    is_free = np.isin(np.arange(space.size), space.places(part or space))
    scale = np.abs(lack[is_free]).max() or 1.0
    changes = lack.conj() * scale * solver(is_free * lack / scale, _ROUGH_SOLVE).x
    return Varying(function, projection, spread_over_cells(space, changes)), lack


def spread_over_cells(space: Space, changes: np.ndarray) -> np.ndarray:
    """The size of the sum of an amount for each unknown, shared among the cells by the sizes of their amounts."""
    sums = np.append(np.abs(changes), 0)[space.cell_unknowns()].sum(axis=1)
    return abs(changes.sum()) * sums / (sums.sum() or 1)


def of_solution(
    u: Solution,
    given: LowerOrder,
    lower: Discretized,
    domain: Domain,
    galerkin: Galerkin,
    result: GalerkinSolution,
    load: np.ndarray,
    tol: float,
) -> Residual:
    """Raises a `ValueError` if the problem is not coercive, or for a nonlinear one, its linearization at u.

    `tol` is for the quadrature of V u + g(x, u).
    """
    x = result.x
    if result.jacobian is not None and not galerkin.system.is_coercive(result.jacobian, domain.part):
        raise ValueError(
            "estimate and accuracy need a coercive problem, but reaction, drift and nonlinear together make its "
            "energy negative for some functions; solve on two meshes and compare instead"
        )
    space = galerkin.space
    nodal = u.nodal
    scale = float(np.abs(nodal).max()) or 1.0
    if domain.lifting is not None:
        # The energy of u over all space need not be finite, so a lower bound of that within the domain stands for it.
        square = max(abs(u.energy) / scale / scale, galerkin.system.slowest_rate * (u.norm() / scale) ** 2)
    elif galerkin.is_plain:
        square = abs(np.vdot(x / scale, load / scale))
    else:
        forms = Forms(space)
        masses = u.mesh.volumes * forms.means(np.abs(forms.of_nodal(nodal / scale)) ** 2)
        square = (x.any() and galerkin.system.energy(x / scale)) + np.maximum(lower.reactions, 0) @ masses
    norm = scale * math.sqrt(square)
    varying = None
    if given.varies and norm:
        solver = galerkin.system.solver(result.jacobian, domain.part)
        varying, _ = varying_of(given, u, norm, lower.varying_load(x), solver, space, domain.part, tol)
    return Residual(nodal, norm, np.maximum(lower.reactions + lower.slopes(x), 0), result.amplification, varying)


def squares(residual: Residual, f: Projection, space: Space, domain: Domain, s: float, g: Field | None) -> np.ndarray:
    """The squared error in each cell, over the solution's own squared norm unless that is zero."""
    count = len(space.mesh.cells)
    unit = residual.norm or f.unit
    nodal = residual.nodal
    part = domain.part
    if domain.extension is not None:
        space, nodal = domain.extension.with_first_layer(nodal)
        part = space.within(np.arange(count) if part is None else np.arange(count)[part.cells_in_whole])
    estimator = Estimator(space, part, s, np.pad(residual.reactions, (0, len(space.mesh.cells) - count)))
    nodal = nodal / unit
    f = f.over(unit)
    result = estimator.oscillations(f) + estimator.squares(nodal.real, f._replace(means=f.means.real))
    if np.iscomplexobj(nodal):
        result += estimator.squares(nodal.imag, f._replace(means=f.means.imag))
    if residual.varying is not None:
        result += estimator.oscillations(residual.varying.projection)
        result[:count] += residual.varying.quadrature_squares
    if g is not None and part is not None:
        result += estimator.exterior_squares(nodal.real, g, unit)
    if domain.extension is not None:
        result = result[:count] + np.bincount(_cells_behind(domain, space), result[count:], count)
    return result * (1 + min(result.sum(), 1) * (residual.amplification - 1) ** 2)


def _cells_behind(domain: Domain, extended: Space) -> np.ndarray:
    """For each cell of the layer outside the mesh, a cell that lies as deep within it as the layer is thick.

    The error of the exterior data calls for shorter facets. In a cell at the boundary it would call for thinner layers.
    """
    assert domain.extension is not None
    points, layers, owners, rim, steps = domain.extension.collar
    mirrored = points[: len(points) - len(rim) * (len(layers) - 1)].copy()
    mirrored[-len(rim) :] = points[rim] - 2 * steps
    result = owners.copy()
    inner = extended.within(np.arange(len(extended.mesh.cells) - len(owners))).mesh
    for found, cells, _ in Locator(inner).find(mirrored[layers[0]].mean(axis=1)):
        result[found] = cells
    return result
