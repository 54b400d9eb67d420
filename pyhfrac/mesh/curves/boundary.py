"""A polygon or polyhedron, with the true boundary that it stands for, and the map between their domains.

Each point y of a *side* stands for a true point, and the vector to that is its *gap*. The map moves a point at the
distance r from its nearest y by (1 − r / D) times that gap, within a strip of the depth D, which is about half a side.
Where several sides are about equally near, their moves are blended. So the map is continuous, it takes the one boundary
to the other, and a function that falls like dist^s keeps that law.

Cuts that move no point keep the sides as they are, so that a mesh and a richer one share their map.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..cells import simplices, topology
from ..refine import features
from .patches import TOLERANCE, Patches

_DEPTH_PER_SIDE = 0.5
_DEPTH_PER_GAP = 4  # keeps the map invertible where a side is short beside its gap
_BLEND = 0.2  # A side that is farther than the nearest by this share has no say.
# The gap of a side is looked for at these points, by dimension. They lie where no symmetry makes it vanish.
_PROBES = {2: [(0.55, 0.45), (0.2, 0.8)], 3: [(0.4, 0.35, 0.25), (0.05, 0.4, 0.55)]}
_MOST_STEPS = 60  # of the iteration that inverts the map
_SETTLED = 4 * np.finfo(float).eps  # of the coordinates
_SETTLED_SHARE = 1e-3  # of the tolerance of the patches
_MARGIN = 30  # times the tolerance of the patches
_NO_BEND = 1e-6
_STRAIGHT = 1e-10  # of the strip's depth; a smaller gap is rounding


class Boundary(NamedTuple):
    patches: Patches
    vertices: np.ndarray  # of the polygon
    references: np.ndarray  # for each vertex, the point of the first mesh's boundary that it came from
    depths: np.ndarray  # D, at each vertex
    sides: np.ndarray  # their vertices
    normals: np.ndarray  # outward, and as long as each side is large
    is_curved: np.ndarray  # whether each side has a gap

    def nearest(self, points: np.ndarray, limit: float = 0.0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The side of each point, the coordinates there, and the distance. They are rough beyond `limit`."""
        return features.nearest(points, self.vertices[self.sides], limit)

    def at(self, values: np.ndarray, sides: np.ndarray, barycentric: np.ndarray) -> np.ndarray:
        """The linear interpolant of some values at the vertices."""
        return np.einsum("pa,pa...->p...", barycentric, values[self.sides[sides]])

    def references_of(self, points: np.ndarray) -> np.ndarray:
        """Those of some points on the polygon."""
        sides, barycentric, _ = self.nearest(points)
        return self.at(self.references, sides, barycentric)

    def gaps(self, sides: np.ndarray, barycentric: np.ndarray) -> np.ndarray:
        true_points = self.patches.true_points(self.at(self.references, sides, barycentric))
        return true_points - self.at(self.vertices, sides, barycentric)

    def to_true(self, points: np.ndarray, margin: int = 0) -> np.ndarray:
        """The images of points of the polygon's space.

        With a `margin` of 1 or −1, those on the boundary end just outside or inside, despite the patches' errors.
        """
        corners = self.vertices[self.sides]
        owners, sides, barycentric, distances = features.all_near(points, corners, self.depths.max(), 1 + _BLEND)
        least = np.full(len(points), np.inf)
        np.minimum.at(least, owners, distances)
        weights = 1 - (distances - least[owners]) / (_BLEND * least[owners] + np.finfo(float).tiny)
        shares = weights / np.bincount(owners, weights)[owners]
        shares *= 1 - distances / self.at(self.depths, sides, barycentric)
        moving = np.flatnonzero((shares > 0) & self.is_curved[sides])
        result = points.copy()
        if len(moving):
            sides = sides[moving]
            outward = unit(self.normals[sides])
            reserve = margin * _MARGIN * TOLERANCE[points.shape[1]] * np.ptp(self.vertices, axis=0).max()
            moves = shares[moving, None] * (self.gaps(sides, barycentric[moving]) + reserve * outward)
            np.add.at(result, owners[moving], moves)
        return result

    def to_polygon(self, points: np.ndarray) -> np.ndarray:
        """The inverse of `to_true`, by the iteration y ← y + x − to_true(y), which a secant speeds up."""
        result = points.copy()
        reach = 2 * self.depths.max()
        is_in_box = (points > self.vertices.min(axis=0) - reach) & (points < self.vertices.max(axis=0) + reach)
        moving = np.flatnonzero(is_in_box.all(axis=1))
        width = np.ptp(self.vertices, axis=0).max()
        settled = max(_SETTLED * np.abs(self.vertices).max(), _SETTLED_SHARE * TOLERANCE[points.shape[1]] * width)
        last_steps = np.zeros(points.shape)
        last_ends = points.copy()
        for number in range(_MOST_STEPS):
            if len(moving) == 0:
                break
            steps = points[moving] - self.to_true(result[moving])
            ends = result[moving] + steps
            changes = steps - last_steps[moving]
            overlaps = (steps * changes).sum(axis=1) / ((changes**2).sum(axis=1) + np.finfo(float).tiny)
            # At a kink of the map, the secant may point anywhere.
            shares = np.clip(overlaps, -1 / 2, 1 / 2) * (number > 0)
            result[moving] = ends - shares[:, None] * (ends - last_ends[moving])
            last_steps[moving] = steps
            last_ends[moving] = ends
            moving = moving[np.abs(steps).max(axis=1) > settled]
        return result


class Polygon(NamedTuple):
    """The boundary facets of a mesh."""

    rim: np.ndarray  # its vertices, among the points of the mesh
    sides: np.ndarray  # their places in `rim`
    cells: np.ndarray  # the cell at each side
    signs: np.ndarray  # that turn the normal of each side's own order outward

    def normals(self, vertices: np.ndarray) -> np.ndarray:
        """As `Boundary` has them, if the rim lies at these places."""
        return self.signs[:, None] * _normals(vertices[self.sides])

    def count_flat_parts(self, vertices: np.ndarray) -> int:
        """The number of sides of a polygon, or of faces of a polyhedron, however many facets each has."""
        count, dim = self.sides.shape
        normals = unit(self.normals(vertices))
        pairs = (np.array(topology.faces(self.sides, dim - 1).sides()) // dim).astype(np.intc)
        first, last = pairs[:, np.abs(normals[pairs[0]] - normals[pairs[1]]).max(axis=1) < _NO_BEND]
        links = coo_array((np.ones(len(first)), (first, last)), shape=(count, count))
        return int(connected_components(links, directed=False)[0])


def polygon_of(points: np.ndarray, cells: np.ndarray, facets: topology.Faces) -> Polygon:
    is_outer = facets.sharing == 1
    owners, _, inward = simplices.behind_facets(points, cells, facets.sides()[0][is_outer])
    rim, sides = np.unique(facets.vertices[is_outer], return_inverse=True)
    sides = sides.reshape(len(owners), -1)
    return Polygon(rim, sides, owners, -np.sign((inward * _normals(points[rim][sides])).sum(axis=1)))


def unit(vectors: np.ndarray) -> np.ndarray:
    """Their directions. A zero vector stays zero."""
    return vectors / np.maximum(np.hypot.reduce(vectors, axis=-1, keepdims=True), np.finfo(float).tiny)


def vertex_normals(sides: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """The mean direction of the unit `normals` of the sides at each vertex."""
    sums = np.zeros((sides.max() + 1, normals.shape[1]))
    np.add.at(sums, sides, normals[:, None])
    return unit(sums)


def joined(patches: Patches, polygon: Polygon, vertices: np.ndarray, references: np.ndarray) -> Boundary:
    """The boundary whose polygon has its rim at `vertices`."""
    sides = polygon.sides
    count, dim = sides.shape
    probes = np.array(_PROBES[dim])
    true_points = patches.true_points((probes @ references[sides]).reshape(-1, dim)).reshape(count, -1, dim)
    gaps = np.hypot.reduce(true_points - probes @ vertices[sides], axis=2).max(axis=1)
    normals = polygon.normals(vertices)
    sizes = ((dim - 1) * np.hypot.reduce(normals, axis=1)) ** (1 / (dim - 1))
    wanted = np.maximum(_DEPTH_PER_SIDE * sizes, _DEPTH_PER_GAP * gaps)
    depths = np.bincount(sides.ravel(), wanted.repeat(dim)) / np.bincount(sides.ravel())
    is_curved = gaps > _STRAIGHT * wanted + 4 * _SETTLED * np.abs(vertices).max()
    return Boundary(patches, vertices, references, depths, sides, normals, is_curved)


def first_boundary(patches: Patches, points: np.ndarray, polygon: Polygon) -> Boundary | None:
    """That of the mesh on whose facets the pieces lie, or None if no side is curved."""
    boundary = joined(patches, polygon, points[polygon.rim], points[polygon.rim])
    return boundary if boundary.is_curved.any() else None


def _normals(corners: np.ndarray) -> np.ndarray:
    sides = corners[:, 1:] - corners[:, :1]
    if corners.shape[2] == 2:
        return sides[:, 0, ::-1] * [1, -1]
    return np.cross(sides[:, 0], sides[:, 1]) / 2
