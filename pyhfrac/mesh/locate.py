"""Finds the cells of arbitrary points."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from . import measures
from .mesh import Mesh

_SLACK = 1e-10  # in barycentric coordinates, so that a point on a facet is found despite rounding
_ROUNDING = 4 * np.finfo(float).eps  # of the coordinates
_REACH = 1.01  # of a cell's radius, for the same reason


class _SizeClass(NamedTuple):
    """Cells whose radii lie within a factor of two."""

    cells: np.ndarray
    centres: KDTree
    radius: float


class Locator:
    """Searches the cells in classes of like size, which keeps graded meshes cheap."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        corners = mesh.points[mesh.cells]
        centres = corners.mean(axis=1)
        radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
        # On a thin cell, the rounding of a coordinate is a larger share of the height.
        rounding = _ROUNDING * np.abs(corners).max(axis=(1, 2)) / measures.heights(mesh).min(axis=1)
        self._slacks = _SLACK + rounding
        octaves = np.floor(np.log2(radii))
        self._classes = []
        for octave in np.unique(octaves):
            cells = np.flatnonzero(octaves == octave)
            self._classes.append(_SizeClass(cells, KDTree(centres[cells]), _REACH * radii[cells].max()))

    def covers(self, points: np.ndarray) -> np.ndarray:
        """Whether each point lies in some cell."""
        result = np.zeros(len(points), bool)
        for found, _, _ in self.search(points):
            result[found] = True
        return result

    def search(self, points: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each class: the points in its cells, those cells, and the barycentric coordinates."""
        queries = KDTree(points)
        for cells, centres, radius in self._classes:
            pairs = queries.sparse_distance_matrix(centres, radius, output_type="ndarray")
            candidates = cells[pairs["j"]]
            corners = self._mesh.points[self._mesh.cells[candidates]]
            sides = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
            offsets = points[pairs["i"]] - corners[:, 0]
            weights = np.linalg.solve(sides, offsets[..., None])[..., 0]
            weights = np.column_stack([1 - weights.sum(axis=1), weights])
            inside = weights.min(axis=1) >= -self._slacks[candidates]
            yield pairs["i"][inside], candidates[inside], weights[inside]
