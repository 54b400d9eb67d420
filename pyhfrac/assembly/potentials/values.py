"""The values of (−Δ)^s u at points, for a finite element function u. They are the Riesz potential of its Laplacian:

    (−Δ)^s u(x) = −c′ ∫ Δu(y) |x − y|^(2−d−2s) dy,    c′ = Γ(d/2 − 1 + s) / (2^(2−2s) π^(d/2) Γ(1 − s)).

Δu lives on the facets, and for a higher degree in the cells too; see `space/derivatives.py`. In 1D, c′ has a pole where
β = ½ − s vanishes. The integral of Δu is zero, so the power is replaced by β L(|x − y|²), with L(x) = (x^β − 1) / β.

Any other radial kernel has its antiderivative G in the place of that power, and −γ acts on u itself from afar.

At a kink of u, the value grows like the distance to the power 1 − 2s, and so is infinite for s ≥ ½.
"""

from collections.abc import Callable

import numpy as np

from ..._support import checks
from ...kernels import Kernel
from ...kernels.power import Power, gradient_constant, kernel_constant
from ...kernels.profiles import Radial
from ...mesh import measures
from ...mesh.cells.quadrature import simplex_rule
from ...mesh.locate import Locator
from ...space.derivatives import laplacian_of
from ...space.element import element_of, monomial_values, monomials
from ...space.space import Space
from .. import budget
from ..near.solids.tables import directions_of
from ..powers import logarithm_table, power_table
from ..radial.potentials import RadialField
from ..scaling import NEGLIGIBLE_DISTANCE, power_of_two
from ._layers import CELLS, FACES, SEGMENTS, SOLIDS, LayerPotentials
from .summation import Sources, point_sources, potentials

_ENDS_AND_MIDDLE = np.array([[1, 0], [0.5, 0.5], [0, 1]])
_OUT_OF_SIGHT = 1e18  # diameters of the mesh. From there on, a radial kernel is taken to vanish.
_DISTANT = 1e3  # diameters of the mesh. From there on, two moments of u give the value to six digits.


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
        if isinstance(each, Power):
            result += weight * _of_power(space, each.s, nodal, points)
        else:
            result += weight * _of_radial(space, each, nodal, points)
    return result


def _of_radial(space: Space, term: Radial, nodal: np.ndarray, points: np.ndarray) -> np.ndarray:
    mesh = space.mesh
    dim = mesh.dim
    diameter = measures.diameter(mesh)
    with np.errstate(over="ignore"):
        distances = np.hypot.reduce(points - mesh.points[measures.rim(mesh)[0]], axis=1, initial=0)
    is_near = distances < 2 * diameter
    is_far = ~is_near & (distances < min(term.reach + diameter, _OUT_OF_SIGHT * diameter))
    thinnest = measures.heights(mesh).min()
    cells = mesh.points[mesh.cells]
    order = budget.VALUE_ORDERS[dim]
    tol = budget.VALUE_QUADRATURE_TOL[dim] * (np.abs(nodal).max() or 1.0)
    result = np.zeros(len(points))
    if is_far.any():
        field = RadialField(term, 0, thinnest, distances[is_far].max() + diameter, order)
        u = mesh.volumes[:, None] * (
            nodal[space.nodes.of_cell] @ space.element.from_nodal.T @ space.element.coefficients
        )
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
        result[is_near] -= field.of_polynomials(cells, 1, mesh.volumes[:, None] * within, points[is_near], tol)[:, 0]
    return result


def _of_power(space: Space, s: float, nodal: np.ndarray, points: np.ndarray) -> np.ndarray:
    mesh = space.mesh
    centre = mesh.points[measures.rim(mesh)].mean(axis=0)
    with np.errstate(over="ignore"):
        distances = np.hypot.reduce(points - centre, axis=1, initial=0)
    is_distant = distances > _DISTANT * measures.diameter(mesh)
    result = np.empty(len(points))
    if is_distant.any():
        result[is_distant] = _from_afar(space, s, nodal, centre, points[is_distant] - centre, distances[is_distant])
    result[~is_distant] = _from_layers(space, s, nodal, points[~is_distant])
    return result


def _from_afar(
    space: Space, s: float, nodal: np.ndarray, centre: np.ndarray, offsets: np.ndarray, distances: np.ndarray
) -> np.ndarray:
    """−C ∫ u(y) |x − y|^(−d−2s) dy, to the first order in y − centre. The potentials of Δu would cancel there."""
    mesh = space.mesh
    element = space.element
    coefficients = mesh.volumes[:, None] * (nodal[space.nodes.of_cell] @ element.from_nodal.T)
    by_corner = coefficients @ element.mass[:, : mesh.dim + 1]
    dipole = np.tensordot(by_corner, mesh.points[mesh.cells] - centre, 2)
    power = mesh.dim + 2 * s
    moments = by_corner.sum() + power * (offsets / distances[:, None]) @ dipole / distances
    return -kernel_constant(mesh.dim, s) * moments * distances**-power


def _from_layers(space: Space, s: float, nodal: np.ndarray, points: np.ndarray) -> np.ndarray:
    mesh = space.mesh
    dim = mesh.dim
    unit = power_of_two(measures.diameter(mesh))
    targets = points / unit
    vertices = mesh.points / unit
    size = float(np.abs(nodal).max()) or 1.0
    low = (NEGLIGIBLE_DISTANCE * measures.heights(mesh).min() / unit) ** 2
    high = (2 * np.ptp(np.vstack([vertices[measures.rim(mesh)], targets]), axis=0).sum()) ** 2
    logarithm = logarithm_table(0.5 - s, low, high, unit=1.0)
    kernel = logarithm if dim == 1 else power_table(1 - dim / 2, s, low, high)
    layers = LayerPotentials(kernel, logarithm, budget.VALUE_QUADRATURE_TOL[dim])

    result = np.zeros(len(points))
    for sources in _sources(space, nodal / size, vertices, unit):
        result += potentials(layers, sources, targets, budget.VALUE_ORDERS[dim])[:, 0]
    return result * (-gradient_constant(dim, s) * size * unit ** (-2 * s))


def _sources(space: Space, nodal: np.ndarray, vertices: np.ndarray, unit: float) -> list[Sources]:
    """Δu, for coordinates in a unit of length."""
    mesh = space.mesh
    dim = mesh.dim
    layers, within = laplacian_of(space, nodal, _ENDS_AND_MIDDLE if dim == 2 else np.eye(dim))
    layers *= unit
    within *= unit**2
    facets = vertices[mesh.facets.vertices]
    cells = vertices[mesh.cells]
    if dim == 1:
        is_kink = layers.any(axis=1)
        result = [point_sources(facets[is_kink, 0], layers[is_kink])]
    else:
        result = [_simplices(SEGMENTS if dim == 2 else FACES, facets, layers)]
    if space.degree > 1 and dim == 1:
        result.append(_simplices(SEGMENTS, cells, within @ _ENDS_AND_MIDDLE.T))
    if space.degree > 1 and dim == 2:
        result.append(_simplices(CELLS, *_right_triangles(cells, within * 2 * mesh.volumes[:, None] / unit**2)))
    if space.degree > 1 and dim == 3:
        ordered = np.take_along_axis(cells, directions_of(cells).orders[..., None], axis=1)
        result.append(_simplices(SOLIDS, ordered, within[:, :1] * mesh.volumes[:, None] / unit**3))
    return result


def _simplices(kind: int, corners: np.ndarray, densities: np.ndarray) -> Sources:
    kept = densities.any(axis=1)
    corners = corners[kept]
    densities = densities[kept]
    sides = corners[:, 1:] - corners[:, :1]
    # Gauss's rule is as good for the kernel as its interpolant on twice as many nodes.
    barycentric, weights = simplex_rule(sides.shape[1], budget.VALUE_ORDERS[corners.shape[2]] // 2 + 1)
    if kind == SEGMENTS:
        sizes = np.hypot.reduce(sides[:, 0], axis=1, initial=0)
        shapes = element_of(1, 2).lagrange(barycentric)[:, [0, 2, 1]]
    elif kind == CELLS:
        sizes = np.full(len(corners), 1 / 2)
        shapes = barycentric
    elif kind == FACES:
        sizes = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) / 2
        shapes = barycentric
    else:
        sizes = np.ones(len(corners))
        shapes = np.ones((len(weights), 1))
    charges = sizes[:, None] * weights * (densities @ shapes.T)
    return Sources(kind, corners, densities, barycentric @ corners, charges[..., None])


def _right_triangles(corners: np.ndarray, densities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cuts each triangle at the height over its longest edge. Each density is times twice its own area."""
    opposite_sides = np.roll(corners, 1, axis=1) - np.roll(corners, 2, axis=1)
    turned = ((opposite_sides**2).sum(axis=2).argmax(axis=1)[:, None] + np.arange(3)) % 3
    # The density goes along as a third coordinate.
    apex, left, right = np.take_along_axis(np.dstack([corners, densities]), turned[..., None], axis=1).swapaxes(0, 1)
    base = (right - left)[:, :2]
    share = np.clip(((apex - left)[:, :2] * base).sum(axis=1) / (base**2).sum(axis=1), 0, 1)[:, None]
    foot = left + share * (right - left)
    halves = []
    for end, part in (left, share), (right, 1 - share):
        is_flat = np.linalg.norm((end - foot)[:, :2], axis=1) > np.linalg.norm((apex - foot)[:, :2], axis=1)
        half = np.where(
            is_flat[:, None, None], np.stack([end, foot, apex], axis=1), np.stack([apex, foot, end], axis=1)
        )
        half[..., 2] *= part
        halves.append(half[(end != foot)[:, :2].any(axis=1)])
    both = np.vstack(halves)
    return both[..., :2], both[..., 2]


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
