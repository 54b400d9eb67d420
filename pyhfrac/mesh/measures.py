"""The sizes and shapes of a mesh and of its cells."""

import math

import numpy as np

from .cells import simplices
from .mesh import Mesh

SAME_POINT = 1e-14  # of the largest coordinate; some formats of text keep only 15 digits


def heights(mesh: Mesh) -> np.ndarray:
    """The distance from each corner a of each cell to the opposite facet, which is 1 / |∇λₐ|."""
    normals = simplices.normals(simplices.sides(mesh.points, mesh.cells))
    return math.factorial(mesh.dim) * mesh.volumes[:, None] / np.hypot.reduce(normals, initial=0).T


def least_heights(corners: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    """The least of those distances, for each of some simplices."""
    normals = simplices.normals((corners[:, 1:] - corners[:, :1]).T)
    return math.factorial(corners.shape[2]) * volumes / np.hypot.reduce(normals, initial=0).max(axis=0)


def aspect_ratios(mesh: Mesh, heights: np.ndarray) -> np.ndarray:
    """d! times each cell's volume, over the d-th power of its least height. For a triangle, that is length / height."""
    return math.factorial(mesh.dim) * mesh.volumes / heights.min(axis=1) ** mesh.dim


def edge_lengths(mesh: Mesh) -> np.ndarray:
    """The length of each edge of each cell."""
    first, second = np.triu_indices(mesh.dim + 1, 1)
    return np.linalg.norm(mesh.points[mesh.cells[:, first]] - mesh.points[mesh.cells[:, second]], axis=2)


def rim(mesh: Mesh) -> np.ndarray:
    """The vertices on the boundary, increasing."""
    return np.unique(mesh.facets.boundary())


def diameter(mesh: Mesh) -> float:
    """The diagonal of the box around the domain."""
    return math.hypot(*np.ptp(mesh.points[rim(mesh)], axis=0))


def depth(mesh: Mesh) -> float:
    """d times the domain's volume over its surface, which for a ball or a cube is the largest distance from that."""
    return float(mesh.dim * mesh.measure / facet_areas(mesh.points[mesh.facets.boundary()]).sum())


def facet_areas(corners: np.ndarray) -> np.ndarray:
    """The measure of each facet. That of a point is 1."""
    sides = corners[:, 1:] - corners[:, :1]
    if corners.shape[2] == 1:
        return np.ones(len(corners))
    return np.hypot.reduce(sides[:, 0] if corners.shape[2] == 2 else np.cross(sides[:, 0], sides[:, 1]) / 2, axis=1)
