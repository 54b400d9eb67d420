"""The values of L u at points, for a finite element function u. They are a potential of its Laplacian:

    L u(x) = −∫ Δu(y) G(|x − y|) dy,

for the antiderivative G of `radial/integrals.py`. Δu lives on the facets, and for a higher degree in the cells too; see
`space/derivatives.py`. Far outside those terms would cancel, and −γ acts on u itself.

At a kink of u, the value grows like the distance to the power 1 − 2s, and so is infinite for s ≥ ½.
"""

from collections.abc import Callable

import numpy as np

from ..._support import checks
from ...kernels import Kernel
from ...kernels.profiles import Radial
from ...mesh import measures
from ...mesh.locate import Locator
from ...mesh.mesh import conforming
from ...space.derivatives import laplacian_of
from ...space.element import monomial_values, monomials
from ...space.space import Space
from .. import budget
from ..radial.potentials import RadialField, as_profile

_POINTLIKE = 1e16  # diameters of the mesh. From there on, u acts like a point.


def values_at(space: Space, kernel: Kernel, nodal: np.ndarray, points: np.ndarray) -> np.ndarray:
    """L u, for the function with these values at all nodes. Where it is infinite, it gets NaN, with a warning."""
    result = _of_real(space, kernel, nodal.real, points)
    if np.iscomplexobj(nodal):
        result = result + 1j * _of_real(space, kernel, nodal.imag, points)
    at_kinks = _on_facets(space, nodal, points) if kernel.bounds_derivatives else np.empty(0, int)
    if len(at_kinks):
        result[at_kinks] = np.nan
        checks.warn_of_accuracy(
            f"{len(at_kinks)} of the points, such as {checks.point_text(points[at_kinks[0]], 6)}, lie on facets of "
            "the mesh and get NaN: u has kinks there, at which the value is infinite for s ≥ 1/2; take points within "
            "cells"
        )
    return result


def _of_real(space: Space, kernel: Kernel, nodal: np.ndarray, points: np.ndarray) -> np.ndarray:
    result = np.zeros(len(points))
    for term, weight in kernel.others.items():
        result += weight * term.values(space, nodal, points)
    for each, weight in kernel.tabulated.items():
        profile, unit = as_profile(each, space.mesh)
        scaled = Space(conforming(space.mesh.points / unit, space.mesh.cells, facets=space.mesh.facets), space.degree)
        with np.errstate(over="ignore"):
            result += weight * unit ** (-2 * each.order) * _of_radial(scaled, profile, nodal, points / unit)
    return result


def _of_radial(space: Space, term: Radial, nodal: np.ndarray, points: np.ndarray) -> np.ndarray:
    mesh = space.mesh
    dim = mesh.dim
    diameter = measures.diameter(mesh)
    distances = np.hypot.reduce(points - mesh.points[measures.rim(mesh)[0]], axis=1, initial=0)
    is_near = distances < 2 * diameter
    is_far = ~is_near & (distances < min(term.reach + diameter, _POINTLIKE * diameter))
    is_remote = np.isfinite(distances) & (distances >= _POINTLIKE * diameter)
    thinnest = measures.heights(mesh).min()
    cells = mesh.points[mesh.cells]
    order = budget.VALUE_ORDERS[dim]
    tol = budget.VALUE_QUADRATURE_TOL[dim] * (np.abs(nodal).max() or 1.0)
    result = np.zeros(len(points))
    u = mesh.volumes[:, None] * (nodal[space.nodes.of_cell] @ space.element.from_nodal.T)
    if is_remote.any():
        result[is_remote] = -term.density(distances[is_remote]) * (u @ space.element.means).sum()
    if is_far.any():
        field = RadialField(term, 0, thinnest, distances[is_far].max() + diameter, order)
        u = u @ space.element.coefficients
        tol_afar = tol * max(term.tail(distances[is_far].max()), np.finfo(float).eps * term.tail(thinnest))
        result[is_far] = field.of_polynomials(cells, space.degree, u, points[is_far], tol_afar)[:, 0]

    field = RadialField(term, 1, thinnest, 3 * diameter, order)
    tol *= float(term.smooth_symbol(np.array(1 / diameter), dim))
    q = space.degree - 1 if dim > 1 else 0
    products = monomials(dim - 1, q)
    nodes = np.array([np.bincount(each or range(dim), minlength=dim) / (q or dim) for each in products])
    layers, within = laplacian_of(space, nodal, nodes)
    facets = mesh.points[mesh.facets.vertices]
    if dim == 1:
        result[is_near] -= field.of_points(facets[:, 0], layers, points[is_near])[:, 0]
    else:
        areas = measures.facet_areas(facets)
        densities = areas[:, None] * np.linalg.solve(monomial_values(products, nodes), layers.T).T
        result[is_near] -= field.of_polynomials(facets, q, densities, points[is_near], tol)[:, 0]
    if space.degree > 1:
        # At the degree 2, all corners of a cell have one value.
        densities = mesh.volumes[:, None] * (within if space.degree > 2 else within[:, :1])
        result[is_near] -= field.of_polynomials(cells, space.degree - 2, densities, points[is_near], tol)[:, 0]
    return result


def _on_facets(space: Space, nodal: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The points that lie, up to rounding, on the boundary of a cell in which u is not constant."""
    mesh = space.mesh
    locator = Locator(mesh)
    heights = measures.heights(mesh)
    slack = measures.SAME_POINT * np.abs(mesh.points[mesh.cells]).max(axis=(1, 2))
    varies = np.diff(nodal[space.nodes.of_cell], axis=1).any(axis=1)

    def touching(look: Callable, candidates: np.ndarray, counts: np.ndarray) -> np.ndarray:
        if len(candidates) == 0:
            return candidates
        found = [
            some[counts[cells] & (np.abs((barycentric * heights[cells]).min(axis=1)) <= slack[cells])]
            for some, cells, barycentric in look(points[candidates])
        ]
        return candidates[np.unique(np.concatenate(found))]

    # The search of all cells at a point is the slower one, and so gets only the points that the walk has picked.
    return touching(locator.search, touching(locator.find, np.arange(len(points)), np.ones_like(varies)), varies)
