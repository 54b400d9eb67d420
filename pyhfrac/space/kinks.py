"""The jumps of a function's derivatives across the facets of its mesh.

Through a point x of a facet runs the line x + t ν, where ν is parallel to the line between the two opposite vertices,
and so long that it climbs the lower of the two cells' heights, or shorter if it would be wider than either cell. On
each side the function is a polynomial Σ cₖ tᵏ along that line, and beyond the boundary it is zero. This choice of ν
makes the cₖ the same on any affine image of the mesh, so that they mean as much on thin cells as on others.
"""

from typing import NamedTuple

import numpy as np

from ..mesh.cells import simplices
from .quadrature import simplex_rule
from .space import Space


class Kinks(NamedTuple):
    """Each array ends in an axis for the facets. Those by *side* repeat the one cell of a facet on the boundary."""

    cells: np.ndarray  # by side
    opposite: np.ndarray  # the vertex, by side
    heights: np.ndarray  # by side; they are shortened as ν is
    areas: np.ndarray
    jumps: np.ndarray  # the mean square of the jump of cₖ, for k = 1, ..., p
    mean_jumps: np.ndarray  # the first side, which ν points into, less the second
    slopes: np.ndarray  # the mean square of c₁, by side


def kinks_of(space: Space, nodal: np.ndarray) -> Kinks:
    """The kinks of the function that has these values at all nodes."""
    mesh = space.mesh
    facets = mesh.facets
    volumes = mesh.volumes
    gradients = simplices.gradients(mesh.points, mesh.cells) / volumes[:, None, None]
    cells, places = np.divmod(np.array(facets.sides()), mesh.dim + 1)
    # The facets of a cell stand in the reverse order of the corners that they leave out.
    corners = mesh.dim - places
    opposite = mesh.cells[cells, corners]
    heights = 1 / np.hypot.reduce(gradients[cells, corners], axis=2, initial=0)

    is_inner = facets.sharing > 1
    starts = np.where(is_inner[:, None], mesh.points[opposite[1]], mesh.points[facets.vertices].mean(axis=1))
    climbs = heights[0] + is_inner * heights[1]
    directions = (mesh.points[opposite[0]] - starts) * (heights.min(axis=0) / climbs)[:, None]

    points, weights = simplex_rule(mesh.dim - 1, space.degree) if mesh.dim > 1 else (np.ones((1, 1)), np.ones(1))
    steps = np.einsum("sfax,fx->sfa", gradients[cells], directions)
    # Where the two cells lie askew, ν would lead far out of one of them, and its polynomial means nothing there.
    reach = np.maximum(np.abs(steps).max(axis=(0, 2)), 1)[:, None]
    coefficients = np.empty((2, space.degree, len(directions), len(weights)))
    for side, own in enumerate(cells):
        on_facet = points @ (facets.vertices[:, :, None] == mesh.cells[own, None])
        coefficients[side] = _along_lines(space, nodal[space.nodes.of_cell[own]], on_facet, steps[side] / reach)
    jumps = coefficients[0] - is_inner[:, None] * coefficients[1]
    areas = mesh.dim * volumes[cells[0]] / heights[0]
    slopes = coefficients[:, 0] ** 2 @ weights
    return Kinks(cells, opposite, heights / reach.T, areas, jumps**2 @ weights, jumps @ weights, slopes)


def _along_lines(space: Space, local: np.ndarray, starts: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """c₁, ..., cₚ, by cell and point. The points `starts` and the direction `steps` are barycentric."""
    times = np.linspace(-1, 1, space.degree + 1)
    local = local @ space.element.from_nodal.T
    values = [np.einsum("fqn,fn->fq", space.element.basis(starts + t * steps[:, None]), local) for t in times]
    return np.tensordot(np.linalg.inv(np.vander(times, increasing=True))[1:], values, axes=1)
