"""Removes vertices that are not needed, by collapsing short edges (Hoppe, 1996).

To collapse the edge from v to w, all cells at v take w in its place, and those that had both vanish. A cell's volume is
multiplied by λᵥ(w), the barycentric coordinate of w, so that must stay positive. A *wall* is a facet on the boundary or
between cells of different labels. It stays where it is if w lies in its plane.
"""

from collections.abc import Callable

import numpy as np

from . import simplices, topology
from .refinement import Refinement

_LEAST_SHRINKAGE = 0.2  # No collapse leaves a cell with a smaller share of its volume.
_IN_PLANE = 16 * np.finfo(float).eps  # of the coordinates

Choice = Callable[[np.ndarray, np.ndarray], np.ndarray]  # a mask, from the v and w of all edges at some vertices v


def collapsed(points: np.ndarray, cells: np.ndarray, labels: np.ndarray, is_spare: Choice) -> Refinement:
    """Collapses the edges for which `is_spare` holds, shortest first, until none is left that can be.

    The parent of each cell is what it was before. The removed vertices remain among the points.
    """
    parents = np.arange(len(cells))
    is_fresh = np.ones(len(points), bool)  # Only an edge whose surroundings have changed is worth another look.
    while True:
        edges = topology.faces(cells, 2).vertices
        edges = np.vstack([edges[:, ::-1], edges])
        edges = edges[is_fresh[edges[:, 0]]]
        edges = edges[is_spare(edges[:, 0], edges[:, 1])]
        if len(edges):
            edges = edges[_can_collapse(points, cells, labels[parents], edges)]
        if len(edges) == 0:
            return Refinement(np.empty((0, 2), np.int64), cells, parents)
        removed, kept = _independent(points, cells, edges).T
        is_fresh[:] = False
        is_fresh[edges[:, 0]] = True
        is_fresh[cells[np.isin(cells, removed).any(axis=1)]] = True

        successors = np.arange(len(points))
        successors[removed] = kept
        cells = successors[cells]
        is_whole = (np.diff(np.sort(cells)) > 0).all(axis=1)
        cells = cells[is_whole]
        parents = parents[is_whole]


def _can_collapse(points: np.ndarray, cells: np.ndarray, labels: np.ndarray, edges: np.ndarray) -> np.ndarray:
    # The cells at the vertices v are enough to tell the walls at those vertices.
    is_near = np.isin(cells, edges[:, 0]).any(axis=1)
    cells = cells[is_near]
    is_wall = _walls(cells, labels[is_near])
    gradients = simplices.gradients(points, cells)
    volumes = simplices.volumes(points, cells)
    start, places = topology.incidence(cells, np.arange(len(points)), len(points))
    owners, index, _ = topology.between(start[edges[:, 0]], start[edges[:, 0] + 1])
    around, corners = np.divmod(places[index], cells.shape[1])

    moves = (points[edges[:, 1]] - points[edges[:, 0]])[owners]
    changes = np.einsum("nax,nx->na", gradients[around], moves)  # of each barycentric coordinate, times the volume
    is_own = corners[:, None] == np.arange(cells.shape[1])
    vanishes = (cells[around] == edges[owners, 1:]).any(axis=1)
    is_crushed = ~vanishes & (1 + changes[is_own] / volumes[around] < _LEAST_SHRINKAGE)
    rounding = _IN_PLANE * np.abs(points).max() * np.hypot.reduce(gradients, axis=2)[around]
    moves_wall = (is_wall[around] & ~is_own & (np.abs(changes) > rounding)).any(axis=1)
    return np.bincount(owners, is_crushed | moves_wall, len(edges)) == 0


def _walls(cells: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Whether the facet opposite to each corner of each cell is a wall."""
    facets = topology.faces(cells, cells.shape[1] - 1)
    first, last = np.array(facets.sides()) // cells.shape[1]
    return ((first == last) | (labels[first] != labels[last]))[facets.of_cell[:, ::-1]]


def _independent(points: np.ndarray, cells: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Some of the edges, no two of which start in one cell.

    Among edges of like length, those that keep the lower number come first. So the same cut edge survives in each
    layer, and the layers are prisms. Beyond that the order is scrambled, or each pass would find only a few.
    """
    lengths = np.hypot.reduce(points[edges[:, 1]] - points[edges[:, 0]], axis=1)
    scrambled = np.random.default_rng(0).permutation(len(edges))
    edges = edges[np.lexsort((scrambled, edges[:, 0] < edges[:, 1], np.floor(np.log2(lengths))))]
    best = np.full(len(points), len(edges))
    np.minimum.at(best, edges[:, 0], np.arange(len(edges)))
    best_around = np.full(len(points), len(edges))
    np.minimum.at(best_around, cells.ravel(), np.repeat(best[cells].min(axis=1), cells.shape[1]))
    return edges[best[(best < len(edges)) & (best == best_around)]]
