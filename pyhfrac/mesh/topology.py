"""Faces of simplices, shared between cells."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array


class Faces(NamedTuple):
    vertices: np.ndarray  # of each distinct face, increasing
    of_cell: np.ndarray  # the faces of each cell, in the order of `itertools.combinations` of its corners
    sharing: np.ndarray  # the number of cells at each face

    def boundary(self) -> np.ndarray:
        """The vertices of the faces that lie in one cell only."""
        return self.vertices[self.sharing == 1]


def faces(cells: np.ndarray, size: int) -> Faces:
    """The distinct faces that have `size` vertices: 2 gives the edges, d the facets."""
    corners = list(combinations(range(cells.shape[1]), size))
    rows = np.sort(cells[:, corners].reshape(-1, size), axis=1)
    base, number = int(cells.max()) + 1, rows[:, 0]
    # One column at a time: sorting integers is many times faster than sorting rows, and no key overflows.
    for column in range(min(1, size - 1), size):
        _, number = np.unique(number * base + rows[:, column], return_inverse=True)
    vertices = np.empty((number.max() + 1, size), np.int64)
    vertices[number] = rows
    return Faces(vertices, number.reshape(len(cells), -1), np.bincount(number))


def incidence(table: np.ndarray, number: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each vertex stands in `table.ravel()`: at `places[start[i]:start[i + 1]]` for the one numbered i.

    `number` maps a vertex to 0, ..., size − 1, or to −1 to leave it out; −1 in `table` is left out too.
    """
    owner = np.append(number, -1)[table.ravel()]
    places = np.flatnonzero(owner >= 0)
    rows = csr_array((np.ones(len(places), bool), (owner[places], places)), (size, len(owner)))  # a counting sort
    return rows.indptr.astype(np.int64), rows.indices.astype(np.int64)


def diamonds(cells: np.ndarray, facets: Faces) -> np.ndarray:
    """For each facet its vertices, and then the two opposite to it. The last is −1 on the boundary."""
    first, places = incidence(facets.of_cell, np.arange(len(facets.sharing)), len(facets.sharing))
    opposite = cells[:, ::-1].ravel()[places]
    other = np.where(facets.sharing == 2, opposite[first[1:] - 1], -1)
    return np.column_stack([facets.vertices, opposite[first[:-1]], other])
