"""Layers of cells outside a mesh, which continue it beyond its boundary.

Each vertex of the boundary moves outward in equal steps, and each facet so sweeps through prisms. A prism is cut into
simplices by the order of its vertices, on which neighbours agree. Steps are halved wherever the layers would fold, or
meet each other or the mesh.
"""

from typing import NamedTuple

import numpy as np

from .._support import checks
from . import slits
from .cells import boxes, conformity, simplices
from .mesh import Mesh

LAYERS = 2

_STEP_PER_SIZE = 0.5  # of the smallest facet at a vertex
_LEAST_SIZE = 1e-10  # of the coordinates; the points of a quadrature in a thinner layer would coincide
_CLEARANCE = 3  # So many steps must be free, which leaves room beyond the last layer.
_TURNS = 200  # toward the direction that leaves all facets at a vertex best
_WELL_OUTWARD = 0.5  # The mean of the normals serves if its cosine with each is at least this.
_LEAST_COSINE = 1e-3
_LEAST_VOLUME = 0.2  # of what a simplex would have in a thin layer
_MOST_HALVINGS = 20


class Collar(NamedTuple):
    """The new points follow those of the mesh, layer by layer."""

    points: np.ndarray  # all
    layers: list[np.ndarray]  # the cells of each
    owners: np.ndarray  # for each cell of a layer, the cell of the mesh that it lies in front of
    rim: np.ndarray  # the vertices on the boundary of the mesh
    steps: np.ndarray  # the vector from each of those to the next layer


def collar_of(mesh: Mesh) -> Collar:
    """Raises a `ValueError` where the boundary touches itself, and so has no room outside."""
    facets = mesh.facets
    owners, places = np.nonzero(facets.sharing[facets.of_cell] == 1)
    lips = facets.vertices[slits.is_lip(mesh)]
    if len(lips):
        raise _no_room(mesh.points[lips[0]].mean(axis=0))
    rim, faces = np.unique(facets.vertices[facets.of_cell[owners, places]], return_inverse=True)
    faces = faces.reshape(-1, mesh.dim)
    # The gradient of the opposite corner's hat, times the volume, is the inward normal times the area over d.
    normals = -mesh.dim * simplices.gradients(mesh.points, mesh.cells[owners])[np.arange(len(owners)), -1 - places]
    areas = np.hypot.reduce(normals, axis=1, initial=0)
    sizes = mesh.volumes[owners] if mesh.dim == 1 else areas ** (1 / (mesh.dim - 1))
    sizes = np.maximum(sizes, _LEAST_SIZE * np.abs(mesh.points[rim]).max())
    lengths = np.full(len(rim), np.inf)
    np.minimum.at(lengths, faces, _STEP_PER_SIZE * sizes[:, None])
    base = mesh.points[rim]
    steps = lengths[:, None] * _directions(base, faces, normals / areas[:, None])

    beside = mesh.points[mesh.cells[np.isin(mesh.cells, rim).any(axis=1)]]
    prisms = _prisms(faces, len(rim))
    for _ in range(_MOST_HALVINGS):
        is_bad = _folds(base, steps, prisms)
        is_bad = is_bad if is_bad.any() else _collisions(np.vstack([base, base + _CLEARANCE * steps])[prisms], beside)
        if not is_bad.any():
            break
        cramped = np.unique(prisms[is_bad] % len(rim))
        steps[cramped] /= 2
    else:
        raise _no_room(base[cramped[0]])

    points = np.vstack([mesh.points, *(base + k * steps for k in range(1, LAYERS + 1))])
    numbers = np.append(rim, np.arange(len(mesh.points), len(points)))
    layers = [numbers[prisms + k * len(rim)] for k in range(LAYERS)]
    return Collar(points, layers, np.tile(owners, mesh.dim), rim, steps)


def _no_room(point: np.ndarray) -> ValueError:
    return ValueError(
        f"the boundary touches itself near {checks.point_text(point, 6)}, as at a slit, where exterior data have no "
        "side; give a number as exterior, or mesh a collar and give domain="
    )


def _directions(points: np.ndarray, faces: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Unit vectors that point out of all facets at each vertex, by the iteration of Bădoiu and Clarkson (2003)."""
    vertices = faces.ravel()
    normals = normals.repeat(faces.shape[1], axis=0)
    sums = np.zeros(points.shape)
    np.add.at(sums, vertices, normals)
    for _ in range(_TURNS):
        directions = sums / np.maximum(np.linalg.norm(sums, axis=1, keepdims=True), _LEAST_COSINE)
        cosines = (directions[vertices] * normals).sum(axis=1)
        order = np.lexsort([cosines, vertices])
        worst = order[np.flatnonzero(np.diff(vertices[order], prepend=-1))]
        is_slanted = cosines[worst] < _WELL_OUTWARD
        if not is_slanted.any() or points.shape[1] < 3:
            break
        sums[is_slanted] += normals[worst[is_slanted]]
    if cosines.min() < _LEAST_COSINE:
        raise _no_room(points[vertices[cosines.argmin()]])
    return directions


def _prisms(faces: np.ndarray, count: int) -> np.ndarray:
    """The simplices between the vertices i and i + count. Number k has the corners up to k below, and from k above."""
    return np.vstack([np.hstack([faces[:, : k + 1], faces[:, k:] + count]) for k in range(faces.shape[1])])


def _folds(base: np.ndarray, steps: np.ndarray, prisms: np.ndarray) -> np.ndarray:
    """Whether each simplex is turned over, or nearly flat, in some layer or in the whole clearance."""
    count = len(base)
    vertices = prisms % count
    is_above = prisms >= count

    def volumes(heights: np.ndarray) -> np.ndarray:
        corners = base[vertices] - base[vertices[:, :1]] + heights[..., None] * steps[vertices]
        return simplices.determinants(corners[:, 1:] - corners[:, :1])

    # In a thin layer, only the step of the vertex that a simplex has twice gives it any volume.
    ideal = volumes(is_above & ~np.roll(is_above, 1, axis=1))
    actual = [volumes(k + is_above) for k in range(LAYERS)] + [volumes(_CLEARANCE * is_above) / _CLEARANCE]
    return (np.array(actual) / ideal < _LEAST_VOLUME).any(axis=0)


def _collisions(own: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Whether each of some simplices overlaps another of them, or one of the `others`. Both are given by corners."""
    corners = np.vstack([own, others])
    points = corners.reshape(-1, corners.shape[2])
    cells = np.arange(len(points)).reshape(len(corners), -1)
    is_hit = np.zeros(len(corners), bool)
    for pairs in boxes.meeting(boxes.around(points, cells[: len(own)]), boxes.around(points, cells)):
        is_hit[conformity.overlapping(points, cells, pairs[:, pairs[0] < pairs[1]])] = True
    return is_hit[: len(own)]
