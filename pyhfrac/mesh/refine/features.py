"""The parts of a boundary at which solutions are singular, and the distances of points from them.

A *feature* is a set of faces of one dimension, each given by its vertices: the boundary itself, the *ridges* of
dimension d − 2 at which it bends, or in 3D the *tips* at which ridges meet, bend or end.
"""

from itertools import combinations

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..._support import runtime
from ..cells import simplices, topology

# A boundary that bends less is taken for a curve that the mesh approximates. Its singularity there is weak.
_LEAST_BEND = np.radians(25)
_NO_BEND = 1e-6
_POINTS_AT_ONCE = 1 << 12


def boundary(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    return topology.faces(cells, points.shape[1]).boundary()


def convex_ridges(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    faces, bends = _bends(points, cells)
    return faces[bends < -_LEAST_BEND]


def reentrant_ridges(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The end of a slit is one of them."""
    faces, bends = _bends(points, cells)
    return faces[bends > _LEAST_BEND]


def tips(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    faces, bends = _bends(points, cells)
    ridges = faces[np.abs(bends) > _LEAST_BEND]
    directions = points[ridges[:, 1]] - points[ridges[:, 0]]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    # The directions of the two ridges that leave a vertex cancel where they run straight through it.
    pulls = np.zeros(points.shape)
    np.add.at(pulls, ridges[:, 0], directions)
    np.add.at(pulls, ridges[:, 1], -directions)
    counts = np.bincount(ridges.ravel(), minlength=len(points))
    return np.argwhere((counts > 2) | (np.linalg.norm(pulls, axis=1) > 2 * np.sin(_LEAST_BEND / 2)))


def flat_parts(points: np.ndarray, cells: np.ndarray) -> int:
    """The number of sides of a polygon, or of faces of a polyhedron, however many facets each has."""
    _, bends = _bends(points, cells)
    facets = topology.faces(boundary(points, cells), points.shape[1] - 1)
    # Both lists have the ridges in the order of their vertices.
    is_flat = (np.abs(bends) < _NO_BEND) & (facets.sharing == 2)
    first, last = np.array(facets.sides())[:, is_flat] // points.shape[1]
    count = len(facets.of_cell)
    links = coo_array((np.ones(len(first)), (first.astype(np.intc), last.astype(np.intc))), shape=(count, count))
    return int(connected_components(links, directed=False)[0])


def _bends(points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The boundary's faces of dimension d − 2, and by how much the domain's angle at each exceeds π."""
    dim = points.shape[1]
    faces = topology.faces(cells, dim - 1)
    facets = topology.faces(cells, dim)
    # The faces of a cell stand in the reverse order of the corners that they leave out.
    faces_boundary = (facets.sharing[facets.of_cell] == 1)[:, ::-1]
    first, second = np.array(list(combinations(range(dim + 1), 2))[::-1]).T
    normals = simplices.normals(simplices.sides(points, cells))
    normals /= np.hypot.reduce(normals)
    angles = np.arccos(np.clip(-(normals[:, first] * normals[:, second]).sum(axis=0), -1, 1))
    totals = np.bincount(faces.of_cell.ravel(), angles.T.ravel())
    outer = np.unique(faces.of_cell[faces_boundary[:, first] | faces_boundary[:, second]])
    return faces.vertices[outer], totals[outer] - np.pi


def distances(points: np.ndarray, feature: np.ndarray, limit: float) -> np.ndarray:
    """The distance of each point from a feature. Beyond `limit` it may be too large by the radius of a face."""
    return np.linalg.norm(offsets(points, feature, limit), axis=1)


def offsets(points: np.ndarray, feature: np.ndarray, limit: float) -> np.ndarray:
    """The vector to each point from the nearest point of a feature. Beyond `limit` it may be from a face's centre."""
    return _nearest_faces(points, points[feature], limit)[1]


def nearest(points: np.ndarray, corners: np.ndarray, limit: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each point: the nearest of some simplices, the barycentric coordinates of its foot there, and the distance.

    Beyond `limit`, the foot may be the centre of a simplex.
    """
    faces, vectors = _nearest_faces(points, corners, limit)
    sides = corners[faces, 1:] - corners[faces, :1]
    feet = points - vectors - corners[faces, 0]
    further = np.linalg.solve(sides @ sides.swapaxes(1, 2), sides @ feet[..., None])[..., 0]
    return faces, np.column_stack([1 - further.sum(axis=1), further]), np.linalg.norm(vectors, axis=1)


def _nearest_faces(points: np.ndarray, corners: np.ndarray, limit: float) -> tuple[np.ndarray, np.ndarray]:
    """The nearest face of each point, and the vector to the point from there."""
    centres = corners.mean(axis=1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    lengths, best = KDTree(centres).query(points, workers=runtime.threads())
    result = points - centres[best]
    if corners.shape[1] == 1:
        return best, result
    # Faces are searched in classes of like size, so that a few large ones do not widen the search among the small.
    octaves = np.floor(np.log2(radii))
    for octave in np.unique(octaves):
        faces = np.flatnonzero(octaves == octave)
        radius = radii[faces].max()
        tree = KDTree(centres[faces])
        # A search without a bound is slow far from the feature, where many faces are about equally near.
        gaps, _ = tree.query(points, distance_upper_bound=2 * (limit + radius))
        near = np.flatnonzero(gaps <= np.minimum(lengths, limit) + radius)
        for first in range(0, len(near), _POINTS_AT_ONCE):
            some = near[first : first + _POINTS_AT_ONCE]
            found = tree.query_ball_point(points[some], np.minimum(lengths[some], limit) + radius)
            owners = np.repeat(some, [len(each) for each in found])
            tried = faces[np.concatenate(found).astype(np.int64)]
            candidates = _simplex_offsets(points[owners], corners[tried])
            candidate_lengths = np.linalg.norm(candidates, axis=1)
            np.minimum.at(lengths, owners, candidate_lengths)
            is_best = candidate_lengths == lengths[owners]
            result[owners[is_best]] = candidates[is_best]
            best[owners[is_best]] = tried[is_best]
    return best, result


def _simplex_offsets(points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """The vector to each point from the nearest point of its own segment or triangle."""
    from_first = points - corners[:, 0]
    step = corners[:, 1] - corners[:, 0]
    if corners.shape[1] == 2:
        share = np.clip((from_first * step).sum(axis=1) / (step * step).sum(axis=1), 0, 1)
        return from_first - share[:, None] * step
    normals = np.cross(step, corners[:, 2] - corners[:, 0])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    turns = np.cross(np.roll(corners, -1, axis=1) - corners, points[:, None] - corners)
    is_above = ((turns * normals[:, None]).sum(axis=2) >= 0).all(axis=1)
    from_edges = np.array([_simplex_offsets(points, corners[:, pair]) for pair in ([0, 1], [1, 2], [2, 0])])
    from_rim = from_edges[np.linalg.norm(from_edges, axis=2).argmin(axis=0), np.arange(len(points))]
    return np.where(is_above[:, None], (from_first * normals).sum(axis=1, keepdims=True) * normals, from_rim)
