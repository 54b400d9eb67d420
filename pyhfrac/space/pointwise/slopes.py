"""How a solution leaves the boundary: u − u(x₀) ≈ A dist^s.

A discrete solution misses that law in its first cell, of the thickness t, and the law itself holds only close to a side
of the length ℓ. So A is read off in between, around the depth √(t ℓ).

On a polygon that stands for a curve, A vanishes at each convex vertex, and is too large in between. Its mean over a
side is that of the curve. So the means are interpolated from side to side.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...mesh import measures
from ...mesh.cells import simplices
from ...mesh.cells.quadrature import simplex_rule
from ...mesh.curves.boundary import Boundary
from ...mesh.mesh import Mesh
from ...mesh.refine import features
from ..space import Space
from .evaluation import Evaluation

_DEPTHS = 2.0 ** np.linspace(-1, 1, 5)  # times √(t ℓ); their mean evens out the error within a layer
_POINTS_PER_SIDE = 6  # on each axis
_SIDE_IN_1D = 0.05  # of the mesh's measure
_ON_A_SIDE = 1e-9  # of the strip's depth

Law = Callable[[np.ndarray], np.ndarray]  # dist^s


class Wall(NamedTuple):
    """Some points of a domain's boundary."""

    points: np.ndarray
    inward: np.ndarray  # the unit normal
    thicknesses: np.ndarray  # t
    lengths: np.ndarray  # ℓ


class Profile:
    """A function near the boundary of a `domain`, which is its own mesh or a part of that."""

    def __init__(self, space: Space, nodal: np.ndarray, domain: Mesh) -> None:
        self._evaluation = Evaluation(space, is_mapped=False)
        self._nodal = nodal
        self._boundary = space.mesh.provenance.boundary
        self._domain = domain

    def slopes(self, points: np.ndarray, law: Law) -> np.ndarray:
        """A, at the nearest point of the true boundary to each point."""
        boundary = self._boundary
        wall = self.wall(points if boundary is None else boundary.to_polygon(points))
        result = self._at(wall, law)
        if boundary is None:
            return result
        sides, barycentric, distances = boundary.nearest(wall.points)
        is_curved = boundary.is_curved[sides] & (distances <= _ON_A_SIDE * boundary.depths.max())
        result[is_curved] = boundary.at(self._at_vertices(boundary, law), sides[is_curved], barycentric[is_curved])
        return result

    def wall(self, points: np.ndarray) -> Wall:
        """The nearest points of the polygon."""
        mesh = self._domain
        is_outer = mesh.facets.sharing == 1
        corners = mesh.points[mesh.facets.vertices[is_outer]]
        facets, barycentric, _ = features.nearest(points, corners, limit=np.inf)
        sides = mesh.facets.sides()[0][is_outer][facets]
        cells, _, inward = simplices.behind_facets(mesh.points, mesh.cells, sides)
        sizes = np.hypot.reduce(inward, axis=1, initial=0)
        lengths = measures.edge_lengths(mesh)[cells].max(axis=1) if mesh.dim > 1 else _SIDE_IN_1D * mesh.measure
        thicknesses = mesh.volumes[cells] / sizes
        feet = np.einsum("pa,pax->px", barycentric, corners[facets])
        return Wall(feet, inward / sizes[:, None], thicknesses, np.maximum(lengths, thicknesses))

    def rises(self, wall: Wall, depths: np.ndarray) -> np.ndarray:
        """u at some depths under each point of a wall, less its value there. The points lie along the last axis."""
        points = wall.points + depths[..., None] * wall.inward
        values = self._evaluation.of(self._nodal, points.reshape(-1, points.shape[-1]))
        return values.reshape(depths.shape) - self._evaluation.of(self._nodal, wall.points)

    def steepness(self, wall: Wall, depths: np.ndarray) -> np.ndarray:
        """|∇u| at a depth under each point of a wall."""
        derivatives = self._evaluation.gradients(wall.points + depths[:, None] * wall.inward)
        return np.linalg.norm([each @ self._nodal for each in derivatives], axis=0)

    def on_sides(self, boundary: Boundary) -> tuple[Wall, np.ndarray]:
        """The points of a quadrature on one side after another, and its weights."""
        dim = self._domain.dim
        barycentric, weights = simplex_rule(dim - 1, _POINTS_PER_SIDE)
        return self.wall((barycentric @ boundary.vertices[boundary.sides]).reshape(-1, dim)), weights

    def _at(self, wall: Wall, law: Law) -> np.ndarray:
        depths = _DEPTHS[:, None] * np.sqrt(wall.thicknesses) * np.sqrt(wall.lengths) / _DEPTHS[-1]
        return (self.rises(wall, depths) / law(depths)).mean(axis=0)

    def _at_vertices(self, boundary: Boundary, law: Law) -> np.ndarray:
        """The means of the curved sides at each vertex. A shorter side's centre is closer, and so counts more."""
        wall, weights = self.on_sides(boundary)
        means = self._at(wall, law).reshape(-1, len(weights)) @ weights
        shares = boundary.is_curved / np.hypot.reduce(boundary.normals, axis=1)
        sums = np.zeros(len(boundary.vertices), means.dtype)
        np.add.at(sums, boundary.sides, (shares * means)[:, None])
        totals = np.bincount(boundary.sides.ravel(), shares.repeat(boundary.sides.shape[1]))
        return sums / np.where(totals > 0, totals, 1)
