"""What the terms of lower order, and exterior data, change in the estimate of `estimator.py`.

The error is measured in the norm of (−Δ)^s + σ, where σ is the positive part of the mean of V + ∂g/∂u on each cell.
The finite elements must follow f − V u − g(x, u) rather than f. If the problem amplifies errors γ times, the smooth
part of the error, which is about its square, grows by that factor. A problem that is not coercive is refused.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...mesh.locate import Locator
from ...mesh.mesh import volumes_of
from ...space import fields
from ...space.fields import Field
from ...space.forms import Forms
from ...space.function import nodal_of, on_any_mesh
from ...space.projection import Projection, project
from ...space.space import Space
from ..exterior import Domain
from ..galerkin import Galerkin, Result
from ..lower_order import Discretized, LowerOrder
from ..solution import Solution
from .estimator import Estimator

ROUGH_QUADRATURE = 1e-3  # is enough to tell what a mesh misses of a source


class Residual(NamedTuple):
    """What the estimate needs to know of a solution."""

    nodal: np.ndarray
    norm: float
    reactions: np.ndarray  # σ
    source: Field  # f − V u − g(x, u)
    has_own_source: bool  # whether that differs from f by more than a finite element function
    amplification: float  # γ


def of_solution(
    u: Solution,
    f: Field,
    given: LowerOrder,
    lower: Discretized,
    domain: Domain,
    galerkin: Galerkin,
    result: Result,
    load: np.ndarray,
) -> Residual:
    """Raises a `ValueError` if the problem is not coercive, or for a nonlinear one, its linearization at u."""
    x = result.x
    if result.jacobian is not None and not galerkin.system.is_coercive(result.jacobian, domain.part):
        raise ValueError(
            "estimate and accuracy need a coercive problem, but reaction, drift and nonlinear together make its "
            "energy negative for some functions; solve on two meshes and compare instead"
        )
    reactions = np.maximum(lower.reactions(x), 0)
    nodal = nodal_of(u)
    scale = float(np.abs(nodal).max()) or 1.0
    if domain.lifting is not None:
        # The energy of u over all space need not be finite, so a lower bound of that within the domain stands for it.
        square = max(abs(u.energy) / scale / scale, galerkin.system.slowest_rate * (u.norm() / scale) ** 2)
    elif galerkin.is_plain:
        square = abs(np.vdot(x / scale, load / scale))
    else:
        forms = Forms(Space(u.mesh, u.degree))
        masses = volumes_of(u.mesh) * forms.means(np.abs(forms.of_nodal(nodal / scale)) ** 2)
        square = (x.any() and galerkin.system.energy(x / scale)) + reactions @ masses
    has_own_source = callable(given.reaction) or given.nonlinear is not None
    source = partial(_source, on_any_mesh("f", f, u.mesh, or_complex=True), given, u) if has_own_source else f
    return Residual(nodal, scale * math.sqrt(square), reactions, source, has_own_source, result.amplification)


def _source(f: Field, given: LowerOrder, u: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
    values = fields.sampled("f", f, points, or_complex=True) if callable(f) else np.asarray(f)
    return values - given.varying_part(points, u(points))


def squares(residual: Residual, f: Projection, space: Space, domain: Domain, s: float, g: Field | None) -> np.ndarray:
    """The squared error in each cell, over the solution's own squared norm unless that is zero."""
    count = len(space.mesh.cells)
    unit = residual.norm or f.unit
    source = project(domain.part or space, residual.source, ROUGH_QUADRATURE) if residual.has_own_source else f
    nodal = residual.nodal
    part = domain.part
    if domain.extension is not None:
        space, nodal = domain.extension.with_first_layer(nodal)
        part = space.within(np.arange(count))
    estimator = Estimator(space, part, s, np.pad(residual.reactions, (0, len(space.mesh.cells) - count)))
    nodal = nodal / unit
    f = f.over(unit)
    result = estimator.oscillations(source.over(unit)) + estimator.squares(nodal.real, f._replace(means=f.means.real))
    if np.iscomplexobj(nodal):
        result += estimator.squares(nodal.imag, f._replace(means=f.means.imag))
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
