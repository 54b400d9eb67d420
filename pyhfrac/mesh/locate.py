"""Values of a piecewise linear function at arbitrary points."""

import numpy as np
from scipy.spatial import KDTree

from .mesh import Mesh

_SLACK = 1e-10  # in barycentric coordinates, so that a point on a facet is found despite rounding


class Locator:
    """Finds the cell of a point. Cells are searched in classes of like size, which keeps graded meshes cheap."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        corners = mesh.points[mesh.cells]
        centres = corners.mean(axis=1)
        radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
        size_class = np.floor(np.log2(radii))
        groups = [np.flatnonzero(size_class == size) for size in np.unique(size_class)]
        self._classes = [(cells, KDTree(centres[cells]), 1.01 * radii[cells].max()) for cells in groups]

    def interpolate(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Σ values[v] φᵥ(x) at each point x, which is zero outside the mesh."""
        result = np.zeros(len(points))
        queries = KDTree(points)
        for cells, centres, radius in self._classes:
            pairs = queries.sparse_distance_matrix(centres, radius, output_type="ndarray")
            vertices = self._mesh.cells[cells[pairs["j"]]]
            corners = self._mesh.points[vertices]
            sides = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
            weights = np.linalg.solve(sides, (points[pairs["i"]] - corners[:, 0])[..., None])[..., 0]
            weights = np.column_stack([1 - weights.sum(axis=1), weights])
            inside = weights.min(axis=1) >= -_SLACK
            result[pairs["i"][inside]] = (weights[inside] * values[vertices[inside]]).sum(axis=1)
        return result
