"""Volumes and normals of simplices."""

import math

import numpy as np

from ..._support import runtime
from ..._support.doubled import Doubled

_LARGEST = 1e300  # of a volume
_DETERMINANT_ROUNDING = 16 * np.finfo(float).eps  # of the d-th power of the largest entry
_MOST_CANCELLATION = 8  # A determinant that is so many times below that power is computed again, in two doubles.
_CELLS_AT_ONCE = 1 << 14


def determinants(matrices: np.ndarray) -> np.ndarray:
    """The determinant of each matrix in a stack."""
    # LAPACK, with one call for each matrix, is ten times slower.
    return determinants_from(matrices.T, normals(matrices.T))


def determinants_from(sides: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """The determinant of each cell's `sides`, from their `normals`."""
    return (normals[:, 1] * sides[:, 0]).sum(axis=0)


def sides(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The vectors from each cell's first corner to the others, indexed by axis, corner and cell."""
    corners = corners_of(points, cells)
    return corners[:, 1:] - corners[:, :1]


def corners_of(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The corners of each cell, indexed by axis, corner and cell."""
    return np.ascontiguousarray(points.take(cells, axis=0).T)


def normals(sides: np.ndarray) -> np.ndarray:
    """±d! |T| ∇λₐ for each corner a, indexed like `sides`."""
    if len(sides) == 1:
        others = np.ones(sides.shape)
    elif len(sides) == 2:
        others = sides[::-1, ::-1] * np.array([[1, -1], [-1, 1]])[..., None]
    else:
        others = np.cross(sides[:, [1, 2, 0]], sides[:, [2, 0, 1]], axis=0)
    return np.concatenate([-others.sum(axis=1, keepdims=True), others], axis=1)


def gradients(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """|T| ∇λₐ, by cell, corner and axis. Each is right to its last digit, however thin the cell is."""
    dim = points.shape[1]

    def of_part(run: slice) -> np.ndarray:
        others, determinant = _exact_normals(points, cells[run])
        own = -sum((others[:, k] for k in range(1, dim)), others[:, 0])
        return np.ascontiguousarray((np.concatenate([own.high[:, None], others.high], axis=1) * np.sign(determinant)).T)

    return np.concatenate(runtime.in_parts(of_part, len(cells), _CELLS_AT_ONCE)) / math.factorial(dim)


def _exact_normals(points: np.ndarray, cells: np.ndarray) -> tuple[Doubled, np.ndarray]:
    """`normals` without those of the first corners, and the determinants of the `sides`."""
    edges = Doubled(points.T[:, cells.T[1:]]) - points.T[:, cells.T[:1]]
    dim = points.shape[1]
    if dim == 1:
        others = Doubled(np.ones(edges.high.shape))
    elif dim == 2:
        others = edges[::-1, ::-1] * np.array([[1, -1], [-1, 1]])[..., None]
    else:
        after = [1, 2, 0]
        before = [2, 0, 1]
        others = edges[after][:, after] * edges[before][:, before] - edges[before][:, after] * edges[after][:, before]
    terms = others[:, 0] * edges[:, 0]
    return others, sum((terms[axis] for axis in range(1, dim)), terms[0]).high


def require_in_range(points: np.ndarray) -> None:
    """Refuses coordinates whose volumes would overflow."""
    largest = np.abs(points).max()
    if largest > _LARGEST ** (1 / points.shape[1]):
        raise ValueError(f"a coordinate of {largest:.3g} is too large for double precision; rescale the mesh")


def volumes(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The measure of each cell. Raises an error if one is lost in rounding."""
    return np.abs(signed_volumes(points, cells))


def signed_volumes(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """`volumes`, with the signs of the determinants of the `sides`."""
    require_in_range(points)
    dim = points.shape[1]

    def of_part(run: slice) -> np.ndarray:
        part = cells[run]
        edges = sides(points, part)
        result = determinants(edges.T)
        powers = np.abs(edges).max(axis=(0, 1)) ** dim
        flat = np.abs(result) <= np.maximum(_DETERMINANT_ROUNDING * powers, 1 / _LARGEST)
        if flat.any():
            cell = run.start + flat.argmax()
            measure = ("length", "area", "volume")[dim - 1]
            raise ValueError(f"cell {cell} is degenerate: its vertices {cells[cell].tolist()} span no {measure}")
        thin = _MOST_CANCELLATION * np.abs(result) < powers
        if thin.any():
            result[thin] = _exact_normals(points, part[thin])[1]
        return result

    return np.concatenate(runtime.in_parts(of_part, len(cells), _CELLS_AT_ONCE)) / math.factorial(dim)


def behind_facets(
    points: np.ndarray, cells: np.ndarray, sides: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cell T of each of some `Faces.sides`, the opposite corner, and its |T| ∇λ, which points into T."""
    owners, places = np.divmod(sides, cells.shape[1])
    # The facets of a cell stand in the reverse order of the corners that they leave out.
    corners = cells.shape[1] - 1 - places
    return owners, corners, gradients(points, cells[owners])[np.arange(len(owners)), corners]
