"""Conforming refinement, by halving edges.

A marked cell has all its edges halved. A triangle with any halved edge has its longest edge halved too, and is cut from
there: red, green and blue refinement (Verfürth, 1996). So the angles stay away from zero, however often that is
repeated. If all tetrahedra are refined, each is cut into eight in the order of Bey (1995), which keeps their shapes
within three classes. Otherwise they are bisected, by the longest of their halved edges first (Plaza and Carey, 2000).
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..cells import topology

# The children of a simplex, among its corners and then the midpoints of its edges.
CHILDREN = {
    1: [[0, 2], [2, 1]],
    2: [[0, 3, 4], [3, 1, 5], [4, 5, 2], [3, 5, 4]],
    3: [[0, 4, 5, 6], [4, 1, 7, 8], [5, 7, 2, 9], [6, 8, 9, 3], [4, 5, 6, 8], [4, 5, 7, 8], [5, 6, 8, 9], [5, 7, 8, 9]],
}
# Those of a triangle whose first edge is the longest, by which of its edges are halved.
_CLOSURES = {
    (True, False, False): [[0, 3, 2], [3, 1, 2]],
    (True, True, False): [[0, 3, 4], [4, 3, 2], [3, 1, 2]],
    (True, False, True): [[0, 3, 2], [3, 1, 5], [3, 5, 2]],
}
_TURNS = np.array([[0, 1, 2, 3, 4, 5], [2, 0, 1, 4, 5, 3], [1, 2, 0, 5, 3, 4]])  # that put each edge first
_EDGES_OF_FACES = [[0, 1, 3], [0, 2, 4], [1, 2, 5], [3, 4, 5]]  # of a tetrahedron


class Refinement(NamedTuple):
    """The cells of a refined mesh. Its points are the old ones, and then a new one on each of `edges`."""

    edges: np.ndarray  # the vertices of the edge, or the larger face, that each new point lies on
    cells: np.ndarray
    parents: np.ndarray  # the old cell that each new one lies in
    shares: np.ndarray | None = None  # how far along its edge each new point lies; by default it is the centre

    def with_new_points(self, values: np.ndarray) -> np.ndarray:
        """Coordinates, or the values of a linear function, at the new points, given those at the old ones."""
        ends = values[self.edges]
        if self.shares is None:
            return np.concatenate([values, ends.mean(axis=1)])
        return np.concatenate([values, ends[:, 0] + (self.shares * (ends[:, 1] - ends[:, 0]).T).T])


def everywhere(points: np.ndarray, cells: np.ndarray) -> Refinement:
    """Halves every edge."""
    edges = topology.faces(cells, 2)
    children = CHILDREN[points.shape[1]]
    nodes = np.hstack([cells, len(points) + edges.of_cell])
    parents = np.repeat(np.arange(len(cells)), len(children))
    return Refinement(edges.vertices, nodes[:, children].reshape(-1, cells.shape[1]), parents)


def where_marked(points: np.ndarray, cells: np.ndarray, marked: np.ndarray) -> Refinement:
    """Halves the edges of the marked cells, and those that conformity needs."""
    return where_longer(points, cells, np.where(marked, 0, np.inf))


def where_longer(points: np.ndarray, cells: np.ndarray, limits: np.ndarray) -> Refinement:
    """Halves each edge that is longer than the limit of one of its cells, and those that conformity needs."""
    edges = topology.faces(cells, 2)
    lengths = np.hypot.reduce(points[edges.vertices[:, 1]] - points[edges.vertices[:, 0]], axis=1, initial=0)
    halved = np.zeros(len(lengths), bool)
    halved[edges.of_cell[lengths[edges.of_cell] > limits[:, None]]] = True
    if points.shape[1] == 3:
        return _bisected(len(points), cells, edges, lengths, halved)
    return _red_green_blue(points, cells, edges, lengths, halved)


def at_shares(points: np.ndarray, cells: np.ndarray, edges: topology.Faces, shares: np.ndarray) -> Refinement:
    """Cuts the edges at these shares of their lengths, and no edge whose share is NaN. Shapes are not kept."""
    is_cut = ~np.isnan(shares)
    return _cut_in_turn(len(points), cells, edges, np.arange(len(shares)), is_cut)._replace(shares=shares[is_cut])


def _close(halved: np.ndarray, edges_of: np.ndarray, longest: np.ndarray) -> None:
    """Halves the longest edge of each simplex that has a halved one, until none is left."""
    while True:
        pending = halved[edges_of].any(axis=1) & ~halved[longest]
        if not pending.any():
            return
        halved[longest[pending]] = True


def _bisected(
    count: int, cells: np.ndarray, edges: topology.Faces, lengths: np.ndarray, halved: np.ndarray
) -> Refinement:
    """The longest halved edge of a tetrahedron goes first. There are `count` points."""
    by_length = lengths.argsort(kind="stable")
    ranks = by_length.argsort()
    faces = edges.of_cell[:, _EDGES_OF_FACES].reshape(-1, 3)
    _close(halved, faces, by_length[ranks[faces].max(axis=1)])
    return _cut_in_turn(count, cells, edges, by_length, halved)


def _cut_in_turn(
    count: int, cells: np.ndarray, edges: topology.Faces, order: np.ndarray, halved: np.ndarray
) -> Refinement:
    """All cells take their edges from the last of one `order` to the first, so neighbours cut their face alike."""
    ranks = order.argsort()
    midpoints = count + np.cumsum(halved) - 1
    ends = np.array(list(combinations(range(cells.shape[1]), 2)))
    # For each edge of each cell, this is its rank if it is still to be halved, and −1 otherwise.
    pending = np.where(halved, ranks, -1)[edges.of_cell]
    parents = np.arange(len(cells))
    while pending.max() >= 0:
        is_cut = pending.max(axis=1) >= 0
        twice = np.repeat(np.flatnonzero(is_cut), 2)
        # Each half has the midpoint in place of one end of the edge, and so it loses the old edges at that end.
        replaced = ends[pending[is_cut].argmax(axis=1)].ravel()
        halves = cells[twice]
        halves[np.arange(len(twice)), replaced] = midpoints[order[pending[twice].max(axis=1)]]
        left = np.where((ends == replaced[:, None, None]).any(axis=2), -1, pending[twice])
        cells = np.vstack([cells[~is_cut], halves])
        pending = np.vstack([pending[~is_cut], left])
        parents = np.append(parents[~is_cut], parents[twice])
    by_parent = np.argsort(parents, kind="stable")
    return Refinement(edges.vertices[halved], cells[by_parent], parents[by_parent])


def _red_green_blue(
    points: np.ndarray, cells: np.ndarray, edges: topology.Faces, lengths: np.ndarray, halved: np.ndarray
) -> Refinement:
    dim = points.shape[1]
    first = lengths[edges.of_cell].argmax(axis=1)
    _close(halved, edges.of_cell, edges.of_cell[np.arange(len(cells)), first])

    midpoints = np.where(halved, len(points) + np.cumsum(halved) - 1, -1)[edges.of_cell]
    nodes = np.hstack([cells, midpoints])
    cut = midpoints >= 0
    # Each kind of cut has the cells that get it, their nodes, and the places of the children among those.
    kinds = [(~cut.any(axis=1), nodes, [list(range(dim + 1))]), (cut.all(axis=1), nodes, CHILDREN[dim])]
    if dim == 2:
        turned = np.take_along_axis(nodes, _TURNS[first], axis=1)
        for pattern, parts in _CLOSURES.items():
            kinds.append((((turned[:, 3:] >= 0) == pattern).all(axis=1), turned, parts))
    children = np.concatenate([rows[chosen][:, parts].reshape(-1, dim + 1) for chosen, rows, parts in kinds])
    parents = np.concatenate([np.repeat(np.flatnonzero(chosen), len(parts)) for chosen, _, parts in kinds])
    order = np.argsort(parents, kind="stable")
    return Refinement(edges.vertices[halved], children[order], parents[order])
