"""Volumes of simplices."""

import math

import numpy as np

_LARGEST = 1e300  # of a volume


def determinants(sides: np.ndarray) -> np.ndarray:
    if sides.shape[1] == 2:  # LAPACK, one call a cell, is ten times slower
        return sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0]
    return np.linalg.det(sides)


def require_in_range(points: np.ndarray) -> None:
    if (largest := np.abs(points).max()) > _LARGEST ** (1 / points.shape[1]):
        raise ValueError(f"a coordinate of {largest:.3g} is too large for double precision; rescale the mesh")


def volumes(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Raises an error if one is lost in rounding."""
    require_in_range(points)
    sides = points[cells[:, 1:]] - points[cells[:, :1]]
    dim = points.shape[1]
    sizes = np.abs(determinants(sides))
    flat = sizes <= np.maximum(16 * np.finfo(float).eps * np.abs(sides).max(axis=(1, 2)) ** dim, 1 / _LARGEST)
    if flat.any():
        cell = flat.argmax()
        measure = ("length", "area", "volume")[dim - 1]
        raise ValueError(f"cell {cell} is degenerate: its vertices {cells[cell].tolist()} span no {measure}")
    return sizes / math.factorial(dim)
