"""Finds the cells of arbitrary points."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from . import measures
from .cells import boxes, simplices
from .mesh import Mesh

_SLACK = 1e-10  # in barycentric coordinates, so that a point on a facet is found despite rounding
_ROUNDING = 4 * np.finfo(float).eps  # of the coordinates
_REACH = 1.01  # of a cell's radius, for the same reason
_MOST_STEPS = 100  # of a walk, which could go round in circles


class Locator:
    """Walks from the cell with the nearest centre toward each point, from neighbour to neighbour.

    Where a walk ends at the boundary, all cells whose boxes hold the point are tried. That alone would be slow in thin
    layers that lie askew, hundreds of whose boxes hold each point.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        corners = mesh.points[mesh.cells]
        centres = corners.mean(axis=1)
        radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
        # On a thin cell, the rounding of a coordinate is a larger share of the height.
        rounding = _ROUNDING * np.abs(corners).max(axis=(1, 2)) / measures.heights(mesh).min(axis=1)
        self._slacks = _SLACK + rounding
        self._centres = KDTree(centres)
        self._gradients = simplices.gradients(mesh.points, mesh.cells) / mesh.volumes[:, None, None]
        facets = mesh.facets
        # The two cells at a facet add up to this, so a cell on the boundary is its own neighbour there.
        pairs = (np.array(facets.sides()) // (mesh.dim + 1)).sum(axis=0)
        self._neighbours = pairs[facets.of_cell[:, ::-1]] - np.arange(len(centres))[:, None]
        self._reach = _REACH * radii.max()

    def covers(self, points: np.ndarray) -> np.ndarray:
        """Whether each point lies in some cell."""
        result = np.zeros(len(points), bool)
        for found, _, _ in self.find(points):
            result[found] = True
        return result

    def find(self, points: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """In batches: the points that lie in some cell, such a cell for each, and the barycentric coordinates."""
        is_found = np.zeros(len(points), bool)
        lengths, cells = self._centres.query(points, distance_upper_bound=self._reach)
        close = np.flatnonzero(np.isfinite(lengths))
        walking = close
        cells = cells[close]
        for _ in range(_MOST_STEPS):
            weights = self._barycentric(points[walking], cells)
            inside = weights.min(axis=1) >= -self._slacks[cells]
            is_found[walking[inside]] = True
            yield walking[inside], cells[inside], weights[inside]
            following = self._neighbours[cells, weights.argmin(axis=1)]
            goes_on = ~inside & (following != cells)
            if not goes_on.any():
                break
            walking = walking[goes_on]
            cells = following[goes_on]
        lost = close[~is_found[close]]
        if len(lost):
            for found, cells, weights in self.search(points[lost]):
                yield lost[found], cells, weights

    def search(self, points: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The same as `find`, but with every cell that a point lies in."""
        for cells, found in boxes.meeting_in(self._tree, boxes.Boxes(points.T, points.T)):
            weights = self._barycentric(points[found], cells)
            inside = weights.min(axis=1) >= -self._slacks[cells]
            yield found[inside], cells[inside], weights[inside]

    @cached_property
    def _tree(self) -> boxes.BoxTree:
        lower, upper = boxes.around(self._mesh.points, self._mesh.cells)
        margins = (self._mesh.dim + 1) * self._slacks * (upper - lower)
        return boxes.BoxTree(lower - margins, upper + margins)

    def _barycentric(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        offsets = points - self._mesh.points[self._mesh.cells[cells, 0]]
        weights = np.einsum("nax,nx->na", self._gradients[cells, 1:], offsets)
        return np.column_stack([1 - weights.sum(axis=1), weights])
