"""The values and gradients of the functions of a space at any points, as sparse matrices on their nodal values.

If the mesh knows a curved boundary, a *mapped* function is u ∘ Φ⁻¹, for the map Φ of `mesh/curves/boundary.py`, and so
vanishes on the true boundary. Solutions are of that kind. Any other function keeps its values on the cells, and goes on
from the nearest cell to the true boundary.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...mesh.cells import simplices
from ...mesh.cells.quadrature import POINTS_PER_CALL
from ...mesh.locate import Locator
from ..space import Space

_DIFFERENCE_STEP = 1e-6  # of the least depth of the map's strip


class Located(NamedTuple):
    """The points that lie in the domain."""

    found: np.ndarray  # their numbers, increasing
    cells: np.ndarray
    barycentric: np.ndarray


class Evaluation:
    def __init__(self, space: Space, *, is_mapped: bool) -> None:
        self._space = space
        self._boundary = space.mesh.provenance.boundary
        self._is_mapped = is_mapped and self._boundary is not None

    def locate(self, points: np.ndarray) -> Located:
        boundary = self._boundary
        if boundary is None:
            return self._in_cells(points)
        if self._is_mapped:
            return self._in_cells(boundary.to_polygon(points))
        located = self._in_cells(points)
        lost = np.setdiff1d(np.arange(len(points)), located.found, assume_unique=True)
        lost = lost[self._in_cells(boundary.to_polygon(points[lost])).found]
        if len(lost) == 0:
            return located
        sides, barycentric, _ = boundary.nearest(points[lost], boundary.depths.max())
        feet = points.copy()
        feet[lost] = boundary.at(boundary.vertices, sides, barycentric)
        found, cells, barycentric = self._in_cells(feet)
        # The polynomial of a thin cell would run wild so far out, and so the value at the foot stands for it.
        beyond = barycentric + np.einsum("pax,px->pa", self._hats(cells), (points - feet)[found])
        return Located(found, cells, np.where(beyond.min(axis=1, keepdims=True) > -1, beyond, barycentric))

    def values(self, points: np.ndarray) -> csr_array:
        """A row for each point, which is empty outside the domain."""
        located = self.locate(points)
        return self._matrix(len(points), located, self._space.element.lagrange(located.barycentric))

    def of(self, nodal: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The values of one function."""
        runs = np.split(points, np.arange(POINTS_PER_CALL, len(points), POINTS_PER_CALL))
        return np.concatenate([self.values(run) @ nodal for run in runs])

    def gradients(self, points: np.ndarray) -> list[csr_array]:
        """The same for the derivative along each axis."""
        mesh = self._space.mesh
        element = self._space.element
        _, cells, barycentric = located = self.locate(points)
        if len(cells) == 0:
            return [self._matrix(len(points), located, element.lagrange(barycentric))] * mesh.dim
        hats = self._hats(cells)
        if self._is_mapped:
            on_polygon = np.einsum("pa,pax->px", barycentric, mesh.points[mesh.cells[cells]])
            hats = hats @ np.linalg.inv(self._jacobians(on_polygon))
        local = np.einsum("pia,pax->xpi", element.partials(barycentric), hats) @ element.from_nodal
        return [self._matrix(len(points), located, each) for each in local]

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self._space.mesh)

    def _in_cells(self, points: np.ndarray) -> Located:
        found, cells, barycentric = map(np.concatenate, zip(*self._locator.find(points), strict=True))
        found, first = np.unique(found, return_index=True)
        return Located(found, cells[first], barycentric[first])

    def _hats(self, cells: np.ndarray) -> np.ndarray:
        """∇λₐ, by cell, corner and axis."""
        mesh = self._space.mesh
        return simplices.gradients(mesh.points, mesh.cells[cells]) / mesh.volumes[cells, None, None]

    def _matrix(self, count: int, located: Located, local: np.ndarray) -> csr_array:
        cols = self._space.nodes.of_cell[located.cells]
        starts = cols.shape[1] * np.searchsorted(located.found, np.arange(count + 1))
        return csr_array((local.ravel(), cols.ravel(), starts), shape=(count, self._space.node_count))

    def _jacobians(self, points: np.ndarray) -> np.ndarray:
        """∂Φᵢ/∂yⱼ."""
        boundary = self._boundary
        assert boundary is not None
        steps = _DIFFERENCE_STEP * boundary.depths.min() * np.eye(points.shape[1])
        differences = [boundary.to_true(points + step) - boundary.to_true(points - step) for step in steps]
        return np.stack(differences, axis=2) / (2 * steps[0, 0])
