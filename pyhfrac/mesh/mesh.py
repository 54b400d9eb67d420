"""An immutable mesh of intervals, triangles or tetrahedra."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from . import plots, topology

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The children of a simplex, among its corners and then the midpoints of its edges.
_CHILDREN = {
    1: [[0, 2], [2, 1]],
    2: [[0, 3, 4], [3, 1, 5], [4, 5, 2], [3, 5, 4]],
    3: [[0, 4, 5, 6], [4, 1, 7, 8], [5, 7, 2, 9], [6, 8, 9, 3], [4, 5, 6, 8], [4, 5, 7, 8], [5, 6, 8, 9], [5, 7, 8, 9]],
}


class Frame(NamedTuple):
    """Where a mesh lies in its file's space: at `origin + points @ axes`."""

    origin: np.ndarray
    axes: np.ndarray


class Mesh:
    """A conforming simplex mesh of a bounded domain.

    `points` has shape (n, d) and `cells` shape (m, d + 1), in either orientation. Vertices keep their numbers.
    The boundary is made of the facets that lie in one cell only, so the domain may have holes and separate pieces.
    """

    def __init__(self, points: ArrayLike, cells: ArrayLike) -> None:
        self._points = _checks.frozen(np.array(_checks.coordinates("points", points), order="C"))
        if self.dim > 3:
            raise ValueError(f"points must have 1, 2 or 3 coordinates each, but their shape is {self._points.shape}")
        self._cells = _checks.frozen(_checks.indices("cells", cells, len(self._points)))
        if self._cells.ndim != 2 or self._cells.shape[1] != self.dim + 1 or len(self._cells) == 0:
            raise ValueError(
                f"cells must have shape (m, {self.dim + 1}), m ≥ 1, for points with {self.dim} coordinates, "
                f"not {self._cells.shape}"
            )
        self._volumes = _volumes(self._points, self._cells)
        self._facets = topology.faces(self._cells, self.dim)
        if self._facets.sharing.max() > 2:
            facet = self._facets.sharing.argmax()
            raise ValueError(
                f"the facet with vertices {self._facets.vertices[facet].tolist()} lies in "
                f"{self._facets.sharing[facet]} cells; a mesh of a domain has at most two at a facet"
            )
        _check_folds(self._points, self._cells, self._facets)
        interior = np.zeros(len(self._points), bool)
        interior[self._cells] = True
        interior[self._facets.vertices[self._facets.sharing == 1]] = False
        self._dofs = _checks.frozen(np.flatnonzero(interior))
        self._frame: Frame | None = None

    @property
    def points(self) -> np.ndarray:
        return self._points

    @property
    def cells(self) -> np.ndarray:
        return self._cells

    @property
    def dim(self) -> int:
        return self._points.shape[1]

    @property
    def measure(self) -> float:
        """Length, area or volume of the domain."""
        return float(self._volumes.sum())

    @property
    def dofs(self) -> np.ndarray:
        """The interior vertices, increasing. Vectors and matrices are in this order."""
        return self._dofs

    def refine(self) -> "Mesh":
        """A new mesh with every edge halved. The old vertices keep their numbers."""
        edges = topology.faces(self._cells, 2)
        points = np.vstack([self._points, self._points[edges.vertices].mean(axis=1)])
        nodes = np.hstack([self._cells, len(self._points) + edges.of_cell])
        mesh = Mesh(points, nodes[:, _CHILDREN[self.dim]].reshape(-1, self.dim + 1))
        mesh._frame = self._frame
        return mesh

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draws the cells, and the boundary in bold."""
        return plots.draw_mesh(self._points, self._facets, self._cells, ax)

    def __repr__(self) -> str:
        return f"<Mesh {self.dim}D: {len(self._points)} points, {len(self._cells)} cells, {len(self._dofs)} unknowns>"

    def __setstate__(self, state: dict[str, object]) -> None:
        """A copy of an array is writeable."""
        vars(self).update(state)
        for array in self._points, self._cells, self._dofs:
            _checks.frozen(array)


def require_unknowns(mesh: Mesh) -> None:
    if not isinstance(mesh, Mesh):
        raise TypeError(f"expected a Mesh, not {type(mesh).__name__}; read_mesh(path) makes one from a file")
    if len(mesh.dofs) == 0:
        raise ValueError("the mesh has no interior vertex, and so no unknown; refine it")


def _determinants(sides: np.ndarray) -> np.ndarray:
    if sides.shape[1] == 2:  # LAPACK, one call a cell, is ten times slower
        return sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0]
    return np.linalg.det(sides)


def _volumes(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    sides = points[cells[:, 1:]] - points[cells[:, :1]]
    dim = points.shape[1]
    volumes = np.abs(_determinants(sides))
    flat = volumes <= 16 * np.finfo(float).eps * np.abs(sides).max(axis=(1, 2)) ** dim
    if flat.any():
        cell = flat.argmax()
        measure = ("length", "area", "volume")[dim - 1]
        raise ValueError(f"cell {cell} is degenerate: its vertices {cells[cell].tolist()} span no {measure}")
    return volumes / math.factorial(dim)


def _check_folds(points: np.ndarray, cells: np.ndarray, facets: topology.Faces) -> None:
    """The two cells at a facet must lie on opposite sides of it."""
    balance = np.zeros(len(facets.sharing))
    for corner, facet in enumerate(facets.of_cell.T[::-1]):
        side = np.sign(_determinants(points[facets.vertices[facet]] - points[cells[:, corner], None]))
        balance += np.bincount(facet, side, len(balance))
    if np.abs(balance).max() > 1:
        first, second = np.flatnonzero((facets.of_cell == np.abs(balance).argmax()).any(axis=1))
        raise ValueError(f"cells {first} and {second} overlap: they lie on the same side of their common facet")
