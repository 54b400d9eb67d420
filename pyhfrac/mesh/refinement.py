"""Conforming refinement, by halving edges.

A marked cell has all its edges halved. A triangle with any halved edge has its longest edge halved too, and is cut from
there: red, green and blue refinement (Verfürth, 1996). So the angles stay away from zero, however often that is
repeated. Tetrahedra are cut into eight in the order of Bey (1995), which keeps their shapes within three classes.
"""

from typing import NamedTuple

import numpy as np

from . import topology

# The children of a simplex, among its corners and then the midpoints of its edges.
_CHILDREN = {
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
    children = _CHILDREN[points.shape[1]]
    nodes = np.hstack([cells, len(points) + edges.of_cell])
    parents = np.repeat(np.arange(len(cells)), len(children))
    return Refinement(edges.vertices, nodes[:, children].reshape(-1, cells.shape[1]), parents)


def where_marked(points: np.ndarray, cells: np.ndarray, marked: np.ndarray) -> Refinement:
    """Halves the edges of the marked intervals or triangles, and those that conformity needs."""
    dim = points.shape[1]
    edges = topology.faces(cells, 2)
    lengths = np.hypot.reduce(points[edges.vertices[:, 1]] - points[edges.vertices[:, 0]], axis=1, initial=0)
    first = lengths[edges.of_cell].argmax(axis=1)
    longest = edges.of_cell[np.arange(len(cells)), first]
    halved = np.zeros(len(lengths), bool)
    halved[edges.of_cell[marked]] = True
    while True:
        pending = halved[edges.of_cell].any(axis=1) & ~halved[longest]
        if not pending.any():
            break
        halved[longest[pending]] = True

    midpoints = np.where(halved, len(points) + np.cumsum(halved) - 1, -1)[edges.of_cell]
    nodes = np.hstack([cells, midpoints])
    cut = midpoints >= 0
    # Each kind of cut has the cells that get it, their nodes, and the places of the children among those.
    kinds = [(~cut.any(axis=1), nodes, [list(range(dim + 1))]), (cut.all(axis=1), nodes, _CHILDREN[dim])]
    if dim == 2:
        turned = np.take_along_axis(nodes, _TURNS[first], axis=1)
        for pattern, parts in _CLOSURES.items():
            kinds.append((((turned[:, 3:] >= 0) == pattern).all(axis=1), turned, parts))
    children = np.concatenate([rows[chosen][:, parts].reshape(-1, dim + 1) for chosen, rows, parts in kinds])
    parents = np.concatenate([np.repeat(np.flatnonzero(chosen), len(parts)) for chosen, _, parts in kinds])
    order = np.argsort(parents, kind="stable")
    return Refinement(edges.vertices[halved], children[order], parents[order])
