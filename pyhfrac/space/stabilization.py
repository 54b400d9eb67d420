"""The symmetric form that keeps u from oscillating where a drift b dominates the operator, whose symbol is σ.

Across a facet F with the normal n, between cells of the height h, the mesh holds frequencies up to about ξ = 2p / h.
The ratio of the symbols there is the *Péclet number* Pe = |b·n| ξ / σ(ξ). With θ = max(1 − Pe₀ / Pe, 0), the form is

    Σ_F θ γ |b·n| h² ∫_F [∂ₙu] [∂ₙv]  +  Σ_T θ δ ∫_T (b·∇u) (b·∇v),      δ = (d + 1) / (2p Σₐ |b·∇λₐ|).

The first sum is the interior penalty of Burman and Hansbo (2004). It vanishes for a smooth u, and so keeps the rate of
convergence whatever else the equation holds. The second runs over the cells at the boundary where the flow leaves, in
which u jumps to its exterior value. On a line and for p = 1 it is upwinding, which hides that jump from the other
cells. The penalty leaves those cells out.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from ..mesh.cells import simplices
from ..mesh.cells.quadrature import simplex_rule
from ..mesh.mesh import Mesh
from .forms import Symbol
from .space import Space

_CRITICAL_PECLET = 1.5  # Pe₀. About there, the plain Galerkin solution for s = ½ begins to overshoot at the outflow.
_PENALTY = 0.15  # γ p^(7/2). A fifth or five times as much leaves nearly the same error in L².


class _Sides(NamedTuple):
    """The two sides of each facet. On the boundary, both are its one cell."""

    cells: np.ndarray
    normals: np.ndarray  # outward
    heights: np.ndarray
    speeds: np.ndarray  # b·n


def stabilization(space: Space, part: Space | None, symbol: Symbol, b: np.ndarray) -> csr_array | None:
    """The form for the values at all nodes, or none if it vanishes. b is the mean on each cell of the part."""
    mesh = (part or space).mesh
    facets = mesh.facets
    gradients = simplices.gradients(mesh.points, mesh.cells) / mesh.volumes[:, None, None]
    sides = _sides_of(mesh, gradients, b)
    heights = sides.heights.min(axis=0)
    speeds = np.abs(sides.speeds).mean(axis=0)
    frequencies = 2 * space.degree / heights
    peclet = speeds * frequencies / symbol(frequencies, space.dim)
    shares = 1 - _CRITICAL_PECLET / np.maximum(peclet, _CRITICAL_PECLET)  # θ
    if not shares.any():
        return None

    is_outflow = (facets.sharing == 1) & (sides.speeds[0] > 0)
    of_vertices = np.zeros(len(mesh.points))
    np.maximum.at(of_vertices, facets.vertices[is_outflow], shares[is_outflow, None])
    of_cells = of_vertices[mesh.cells].max(axis=1)
    nodes = space.nodes.of_cell[(part or space).cells_in_whole]
    areas = mesh.dim * mesh.volumes[sides.cells[0]] / sides.heights[0]
    penalties = _PENALTY / space.degree**3.5 * speeds * heights**2 * areas
    penalties *= (facets.sharing > 1) * shares * (1 - of_cells[sides.cells].max(axis=0))
    along_flow = np.einsum("cax,cx->ca", gradients, b)
    upwinding = _upwinding(space, nodes, along_flow, of_cells * mesh.volumes)
    return _penalty(space, mesh, nodes, gradients, sides, penalties) + upwinding


def _sides_of(mesh: Mesh, gradients: np.ndarray, b: np.ndarray) -> _Sides:
    cells, places = np.divmod(np.array(mesh.facets.sides()), mesh.dim + 1)
    # The facets of a cell stand in the reverse order of the corners that they leave out.
    inward = gradients[cells, mesh.dim - places]
    heights = 1 / np.hypot.reduce(inward, axis=2, initial=0)
    normals = -inward * heights[..., None]
    return _Sides(cells, normals, heights, (b[cells] * normals).sum(axis=2))


def _penalty(
    space: Space, mesh: Mesh, nodes: np.ndarray, gradients: np.ndarray, sides: _Sides, penalties: np.ndarray
) -> csr_array:
    """The sum over the facets of their penalty times the mean of [∂ₙu] [∂ₙv]."""
    chosen = np.flatnonzero(penalties)
    points, weights = simplex_rule(mesh.dim - 1, space.degree) if mesh.dim > 1 else (np.ones((1, 1)), np.ones(1))
    vertices = mesh.facets.vertices[chosen]
    slopes = []
    for cells, normals in zip(sides.cells[:, chosen], sides.normals[:, chosen], strict=True):
        barycentric = points @ (vertices[:, :, None] == mesh.cells[cells, None])
        outward = np.einsum("fax,fx->fa", gradients[cells], normals)
        slopes.append(_slopes(space, nodes[cells], barycentric, outward))
    return _squares(slopes[0] + slopes[1], np.outer(penalties[chosen], weights))


def _upwinding(space: Space, nodes: np.ndarray, along_flow: np.ndarray, factors: np.ndarray) -> csr_array:
    """The sum over the cells of a factor times δ, and times the mean of (b·∇u) (b·∇v). `along_flow` has b·∇λₐ."""
    chosen = np.flatnonzero(factors * along_flow.any(axis=1))
    points, weights = simplex_rule(space.dim, space.degree)
    deltas = (space.dim + 1) / (2 * space.degree * np.abs(along_flow[chosen]).sum(axis=1))
    slopes = _slopes(space, nodes[chosen], np.broadcast_to(points, (len(chosen), *points.shape)), along_flow[chosen])
    return _squares(slopes, np.outer(factors[chosen] * deltas, weights))


def _slopes(space: Space, nodes: np.ndarray, barycentric: np.ndarray, directions: np.ndarray) -> csr_array:
    """Takes the values at all nodes to a derivative at some points of some cells. The directions are barycentric."""
    element = space.element
    count, points_each, corners = barycentric.shape
    partials = element.partials(barycentric.reshape(-1, corners)).reshape(count, points_each, nodes.shape[1], corners)
    values = np.einsum("cqia,ca->cqi", partials, directions) @ element.from_nodal
    rows, cols = np.broadcast_arrays(np.arange(count * points_each).reshape(count, points_each, 1), nodes[:, None])
    return csr_array((values.ravel(), (rows.ravel(), cols.ravel())), shape=(count * points_each, space.node_count))


def _squares(rows: csr_array, weights: np.ndarray) -> csr_array:
    """Rᵀ diag(weights) R."""
    size = rows.shape[0]
    return csr_array(rows.T @ diags_array([weights.ravel()], offsets=[0], shape=(size, size)) @ rows)
