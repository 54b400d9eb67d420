"""Removes vertices that are not needed, by collapsing short edges (Hoppe, 1996).

To collapse the edge from v to w, all cells at v take w in its place, and those that had both vanish. A cell's volume is
multiplied by λᵥ(w), the barycentric coordinate of w, so that must stay positive. A *wall* is a facet on the boundary or
between cells of different labels. It stays where it is if w lies in its plane.
"""

from collections.abc import Callable

import numpy as np

from ..cells import simplices, topology
from .refinement import Refinement

# No collapse leaves a cell with smaller shares of its volume and of its height.
_LEAST_VOLUME = 0.2
_LEAST_HEIGHT = 0.05
_IN_PLANE = 16 * np.finfo(float).eps  # of the coordinates

Choice = Callable[[np.ndarray, np.ndarray], np.ndarray]  # a mask, from the v and w of all edges at some vertices v


def collapsed(points: np.ndarray, cells: np.ndarray, labels: np.ndarray, is_spare: Choice) -> Refinement:
    """Collapses the edges for which `is_spare` holds, shortest first, until none is left that can be.

    The parent of each cell is what it was before. The removed vertices remain among the points.
    """
    parents = np.arange(len(cells))
    is_fresh = np.ones(len(points), bool)  # Only an edge whose surroundings have changed is worth another look.
    while is_fresh[cells].any():
        is_near = is_fresh[cells].any(axis=1)
        edges = topology.faces(cells[is_near], 2).vertices
        edges = np.vstack([edges[:, ::-1], edges])
        edges = edges[is_fresh[edges[:, 0]]]
        edges = _in_order(points, edges[is_spare(edges[:, 0], edges[:, 1])])
        removed, kept = _independent(points, cells[is_near], labels[parents[is_near]], edges).T
        is_fresh[:] = False
        is_fresh[cells[np.isin(cells, removed).any(axis=1)]] = True

        successors = np.arange(len(points))
        successors[removed] = kept
        cells = successors[cells]
        is_whole = (np.diff(np.sort(cells)) > 0).all(axis=1)
        cells = cells[is_whole]
        parents = parents[is_whole]
    return Refinement(np.empty((0, 2), np.int64), cells, parents)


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
    ratios = 1 + changes[is_own] / volumes[around]
    # A small cell may also keep its volume and be drawn out into a sliver.
    lengths = np.hypot.reduce(simplices.sides(points, cells)).max(axis=0)[around]
    stretches = 1 + np.hypot.reduce(moves, axis=1) / lengths
    is_crushed = ~vanishes & ((ratios < _LEAST_VOLUME) | (ratios < _LEAST_HEIGHT * stretches))
    rounding = _IN_PLANE * np.abs(points).max() * np.abs(gradients).sum(axis=2)[around]
    moves_wall = (is_wall[around] & ~is_own & (np.abs(changes) > rounding)).any(axis=1)
    return np.bincount(owners, is_crushed | moves_wall, len(edges)) == 0


def _walls(cells: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Whether the facet opposite to each corner of each cell is a wall."""
    facets = topology.faces(cells, cells.shape[1] - 1)
    first, last = np.array(facets.sides()) // cells.shape[1]
    return ((first == last) | (labels[first] != labels[last]))[facets.of_cell[:, ::-1]]


def _in_order(points: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The shortest first, and among those of like length, the ones that keep the lower number.

    So the same cut edge survives in each layer, and the layers are prisms. Beyond that the order is scrambled, or few
    edges at a time would be the first among their neighbours.
    """
    lengths = np.hypot.reduce(points[edges[:, 1]] - points[edges[:, 0]], axis=1)
    scrambled = np.random.default_rng(0).permutation(len(edges))
    return edges[np.lexsort((scrambled, edges[:, 0] < edges[:, 1], np.floor(np.log2(lengths))))]


def _independent(points: np.ndarray, cells: np.ndarray, labels: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """As many edges as can be collapsed at once, since no two start in one cell, by the method of Luby (1986)."""
    chosen = [edges[:0]]
    while len(edges):
        is_near = np.isin(cells, edges[:, 0]).any(axis=1)
        cells = cells[is_near]
        labels = labels[is_near]
        first = np.full(len(points), len(edges))
        np.minimum.at(first, edges[:, 0], np.arange(len(edges)))
        first_around = np.full(len(points), len(edges))
        np.minimum.at(first_around, cells.ravel(), np.repeat(first[cells].min(axis=1), cells.shape[1]))
        # Each vertex that comes before its neighbours takes the first of its edges that it can.
        is_tried = (first == first_around)[edges[:, 0]]
        possible = edges[is_tried][_can_collapse(points, cells, labels, edges[is_tried])]
        chosen.append(possible[np.unique(possible[:, 0], return_index=True)[1]])
        blocked = cells[np.isin(cells, chosen[-1][:, 0]).any(axis=1)]
        edges = edges[~is_tried & ~np.isin(edges[:, 0], blocked)]
    return np.vstack(chosen)
