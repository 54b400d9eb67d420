"""The faces of simplices, and which cells share them."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..._support import runtime
from ._faces import number_faces

_CELLS_PER_THREAD = 20_000
_MOST_THREADS = 8  # for numbering faces, where each takes memory for every vertex


class Faces(NamedTuple):
    """The distinct faces of one dimension, in the lexicographic order of their vertices."""

    vertices: np.ndarray  # of each face, increasing
    of_cell: np.ndarray  # the faces of each cell, in the order of `itertools.combinations` of its corners
    sharing: np.ndarray  # the number of cells at each face

    def boundary(self) -> np.ndarray:
        """The vertices of the faces that lie in one cell only."""
        return self.vertices[self.sharing == 1]

    def within(self, cells: np.ndarray) -> "Faces":
        """The faces of some cells alone. The cells are numbered as they are listed."""
        of_cell = self.of_cell[cells]
        sharing = np.bincount(of_cell.ravel(), minlength=len(self.sharing))
        used = sharing > 0
        return Faces(self.vertices[used], (np.cumsum(used) - 1)[of_cell], sharing[used])

    def sides(self) -> tuple[np.ndarray, np.ndarray]:
        """The first and the last place of each face in `of_cell.ravel()`. They are the same on the boundary."""
        faces = self.of_cell.ravel()
        places = np.arange(len(faces))
        first = np.full(len(self.sharing), len(faces))
        last = np.zeros(len(self.sharing), np.int64)
        np.minimum.at(first, faces, places)
        np.maximum.at(last, faces, places)
        return first, last


def faces(cells: np.ndarray, size: int) -> Faces:
    """The distinct faces that have `size` vertices: 2 gives the edges, and d the facets."""
    corners = np.array(list(combinations(range(cells.shape[1]), size)), np.int64)
    base = int(cells.max()) + 1
    if cells.min() < 0 or base > cells.size:
        # The sort takes memory for each number below the highest, so a part of a mesh is numbered anew.
        used, places = np.unique(cells, return_inverse=True)
        part = faces(places.reshape(cells.shape), size)
        return part._replace(vertices=used.astype(np.int64)[part.vertices])
    threads = min(runtime.threads(), 1 + len(cells) // _CELLS_PER_THREAD, _MOST_THREADS)
    vertices, of_cell = number_faces(np.ascontiguousarray(cells, np.int64), corners, base, threads)
    return Faces(vertices, of_cell, np.bincount(of_cell.ravel()).astype(np.int32))


def incidence(table: np.ndarray, number: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each vertex stands in `table.ravel()`: at `places[start[i]:start[i + 1]]` for the one numbered i.

    `number` maps a vertex to 0, ..., size − 1, or to −1 to leave it out. A −1 in `table` is left out too.
    """
    owner = np.append(number, -1)[table.ravel()]
    places = np.flatnonzero(owner >= 0)
    # Building a CSR matrix is a counting sort.
    rows = csr_array((np.ones(len(places), bool), (owner[places], places)), (size, len(owner)))
    return rows.indptr.astype(np.int64), rows.indices.astype(np.int64)


def diamonds(cells: np.ndarray, facets: Faces) -> np.ndarray:
    """For each facet its vertices, and then the two vertices opposite to it. The last is −1 on the boundary."""
    first, last = facets.sides()
    opposite = cells[:, ::-1].ravel()
    return np.column_stack([facets.vertices, opposite[first], np.where(last > first, opposite[last], -1)])


def between(starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """All the integers of some ranges in turn: the range of each, its value, and where each range begins."""
    counts = np.maximum(stops - starts, 0)
    first = np.cumsum(counts) - counts
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, starts[owners] + np.arange(len(owners)) - first[owners], first
