"""The patches of the boundary level(x) = 0, of a domain where the level is negative.

Only its sign is used, so it may have kinks, as the maximum of two functions has. Each point of a facet goes along the
normal to the nearest place where the sign changes.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ..._support import checks
from .. import callbacks
from ..cells import topology
from . import patches
from .boundary import Polygon, unit, vertex_normals

Level = Callable[[np.ndarray], ArrayLike]

_SAMPLES = 16  # steps along a normal, on either side
_HALVINGS = 52
_REACH = 0.6  # of the size of a facet; a side of a triangle in a circle needs a half of this
_VERTEX_REACH = 0.2
_AT_A_VERTEX = 1e-12  # of the size of a facet; a vertex that is so close to the boundary lies on it
_INSETS = 0.3 * 0.4 ** np.arange(16)  # of the way from an edge to the centre of a face


def patches_of(level: Level, points: np.ndarray, polygon: Polygon) -> patches.Patches:
    sides = polygon.sides
    dim = points.shape[1]
    vertices = points[polygon.rim]
    sizes = np.hypot.reduce(np.ptp(vertices[sides], axis=1), axis=1)
    normals = unit(polygon.normals(vertices))
    shortest = np.full(len(vertices), np.inf)
    np.minimum.at(shortest, sides, sizes[:, None])
    moves = _to_crossing(level, vertices, _VERTEX_REACH * shortest[:, None] * vertex_normals(sides, normals))
    moves[np.hypot.reduce(moves, axis=1) < _AT_A_VERTEX * shortest] = 0
    rays = _REACH * sizes[:, None] * normals
    if dim == 3:
        return patches.through(vertices[sides], _nodes_on_faces(level, vertices + moves, sides, rays))

    def place(on_sides: np.ndarray, facets: np.ndarray) -> np.ndarray:
        ends = sides[facets]
        start, stop = vertices[ends].swapaxes(0, 1)
        shares = ((on_sides - start) * (stop - start)).sum(axis=1) / ((stop - start) ** 2).sum(axis=1)
        result = on_sides + moves[ends[:, 0]] + shares[:, None] * (moves[ends[:, 1]] - moves[ends[:, 0]])
        # At a corner, the normal of one side may run along the other.
        is_inner = np.abs(shares - 1 / 2) < 1 / 2 - _AT_A_VERTEX**0.5
        result[is_inner] += _to_crossing(level, result[is_inner], rays[facets[is_inner]])
        return result

    return patches.fitted(vertices[sides], place)


def _nodes_on_faces(level: Level, vertices: np.ndarray, sides: np.ndarray, rays: np.ndarray) -> np.ndarray:
    """The true points at the lattice of each triangle."""
    degree = patches.DEGREE
    steps = patches.lattice(3, degree)
    nodes = steps / degree @ vertices[sides]
    edges = topology.faces(sides, 2)
    faces = np.array(edges.sides()) // 3
    shares = np.arange(1, degree)[:, None] / degree
    starts, stops = vertices[edges.vertices.T, None]
    straight = starts + shares * (stops - starts)
    moves = _moves_of_edges(level, straight, vertices[sides].mean(axis=1)[faces], rays[faces])

    # The faces list their vertices in increasing order, as the edges do.
    is_inner = steps.all(axis=1)
    for edge, (first, second) in zip(edges.of_cell.T, [(0, 1), (0, 2), (1, 2)], strict=True):
        is_on = (steps[:, first] + steps[:, second] == degree) & (steps[:, first] * steps[:, second] > 0)
        nodes[:, is_on] += moves[edge][:, steps[is_on, second] - 1]
        bubbles = 4 * steps[is_inner, first] * steps[is_inner, second] / degree**2
        nodes[:, is_inner] += bubbles[:, None] * moves[edge, degree // 2 - 1, None]
    nodes[:, is_inner] += _to_crossing(level, nodes[:, is_inner], rays[:, None])
    return nodes


def _moves_of_edges(level: Level, points: np.ndarray, centres: np.ndarray, rays: np.ndarray) -> np.ndarray:
    """An edge may be a ridge. So its points follow a point in either face in turn, which draws ever closer.

    Until the one face has brought them into place, the other may well miss its own part of the boundary.
    """
    along = unit(points[:, -1] - points[:, 0])
    inward = centres - points[:, 0]
    inward -= (inward * along).sum(axis=2, keepdims=True) * along
    moves = np.zeros(points.shape)
    for inset in _INSETS:
        for step, ray in zip(inward, rays, strict=True):
            moves += _to_crossing(level, points + moves + inset * step[:, None], ray[:, None], may_miss=True)
    return moves


def _to_crossing(level: Level, points: np.ndarray, rays: np.ndarray, *, may_miss: bool = False) -> np.ndarray:
    """The shortest multiple of each ray, from −1 to 1, at which it leaves the domain. An allowed miss gives 0."""
    shape = points.shape
    rays = np.broadcast_to(rays, shape).reshape(-1, shape[-1])
    points = points.reshape(rays.shape)

    def is_inside(shares: np.ndarray) -> np.ndarray:
        values = checks.real_array("level(points)", callbacks.evaluate("level", level, points + shares * rays))
        if values.size != len(points):
            raise ValueError(f"level must give a value for each of {len(points)} points, not the shape {values.shape}")
        return values.reshape(-1, 1) < 0

    ticks = np.linspace(-1, 1, 2 * _SAMPLES + 1)
    signs = np.hstack([is_inside(tick) for tick in ticks])
    lengths = np.where(signs[:, :-1] & ~signs[:, 1:], np.abs(ticks[:-1] + ticks[1:]), np.inf)
    is_lost = np.isinf(lengths.min(axis=1))
    if is_lost.any() and not may_miss:
        raise ValueError(
            f"level does not change from negative to positive at the boundary of the mesh near "
            f"{checks.point_text(points[is_lost.argmax()], 6)}; it must be negative within the domain and zero on all "
            "of its boundary, as np.maximum of the levels of its parts is"
        )
    low = ticks[lengths.argmin(axis=1), None]
    width = 1 / _SAMPLES
    for _ in range(_HALVINGS):
        width /= 2
        low = low + width * is_inside(low + width)
    return (~is_lost[:, None] * low * rays).reshape(shape)
