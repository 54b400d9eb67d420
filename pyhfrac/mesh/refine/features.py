"""The parts of a boundary at which solutions are singular, and the distances of points from them.

A *feature* is a set of faces of one dimension, each given by its vertices: the boundary itself, the *ridges* of
dimension d − 2 at which it bends, or in 3D the *tips* at which ridges meet, bend or end.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy.spatial import KDTree

from ..._support import runtime
from ..cells import simplices, topology

# A boundary that bends less is taken for a curve that the mesh approximates. Its singularity there is weak.
_LEAST_BEND = np.radians(25)
_POINTS_AT_ONCE = 1 << 12
_USUAL_NEIGHBOURS = 4
_BOUND_SLACK = 1.01  # A tree leaves out what lies exactly at its bound.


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
    return faces, _barycentric(points - vectors, corners, faces), np.linalg.norm(vectors, axis=1)


def all_near(points: np.ndarray, corners: np.ndarray, limit: float, slack: float) -> tuple[np.ndarray, ...]:
    """The same for each simplex within `limit` that is at most `slack` times as far as the nearest.

    The first array has the point of each.
    """
    lengths, _ = KDTree(corners.mean(axis=1)).query(points, distance_upper_bound=limit)
    none = np.empty(0, np.int64)
    parts = [(none, none, points[:0]), *_candidates(points, corners, np.minimum(slack * lengths, limit))]
    owners, faces, vectors = map(np.concatenate, zip(*parts, strict=True))
    distances = np.linalg.norm(vectors, axis=1)
    np.minimum.at(lengths, owners, distances)
    kept = np.flatnonzero(distances <= np.minimum(slack * lengths, limit)[owners])
    feet = points[owners[kept]] - vectors[kept]
    return owners[kept], faces[kept], _barycentric(feet, corners, faces[kept]), distances[kept]


def _barycentric(points: np.ndarray, corners: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Those of points that lie on some of the simplices."""
    used, places = np.unique(faces, return_inverse=True)
    inverses = np.linalg.pinv(corners[used, 1:] - corners[used, :1])
    further = np.einsum("px,pxe->pe", points - corners[faces, 0], inverses[places])
    return np.column_stack([1 - further.sum(axis=1), further])


def _nearest_faces(points: np.ndarray, corners: np.ndarray, limit: float) -> tuple[np.ndarray, np.ndarray]:
    """The nearest face of each point, and the vector to the point from there."""
    centres = corners.mean(axis=1)
    lengths, best = KDTree(centres).query(points, workers=runtime.threads())
    result = points - centres[best]
    if corners.shape[1] == 1:
        return best, result
    for owners, faces, vectors in _candidates(points, corners, np.minimum(lengths, limit)):
        candidate_lengths = np.linalg.norm(vectors, axis=1)
        np.minimum.at(lengths, owners, candidate_lengths)
        is_best = candidate_lengths == lengths[owners]
        result[owners[is_best]] = vectors[is_best]
        best[owners[is_best]] = faces[is_best]
    return best, result


def _candidates(
    points: np.ndarray, corners: np.ndarray, reaches: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """In batches: a point, a face that may lie within its reach, and the vector to the point from that face."""
    centres = corners.mean(axis=1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    # Faces are searched in classes of like size, so that a few large ones do not widen the search among the small.
    octaves = np.floor(np.log2(radii))
    for octave in np.unique(octaves):
        faces = np.flatnonzero(octaves == octave)
        tree = KDTree(centres[faces])
        for first in range(0, len(points), _POINTS_AT_ONCE):
            some = slice(first, first + _POINTS_AT_ONCE)
            owners, members = _within(tree, points[some], reaches[some] + radii[faces].max())
            owners += first
            yield owners, faces[members], _simplex_offsets(points[owners], corners[faces[members]])


def _within(tree: KDTree, points: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point with each member of a tree that lies within its radius, in order.

    `query_ball_point` would do, but its lists take several times as long.
    """
    keys = []
    rows = np.arange(len(points))
    count = _USUAL_NEIGHBOURS
    while len(rows):
        # A search without a bound is slow far from a feature, where many faces are about equally near.
        gaps, members = tree.query(points[rows], count, distance_upper_bound=_BOUND_SLACK * radii[rows].max())
        is_within = gaps <= radii[rows, None]
        has_more = is_within[:, -1]
        keys.append((rows[:, None] * tree.n + members)[is_within & ~has_more[:, None]])
        rows = rows[has_more]
        count *= _USUAL_NEIGHBOURS
    return np.divmod(np.sort(np.concatenate(keys)), tree.n)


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
