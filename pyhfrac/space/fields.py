"""A field is a number, one value per mesh point, a function of points of shape (n, d), or a `Function`."""

from collections.abc import Callable
from typing import Protocol, TypeGuard, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from ..mesh import callbacks, measures
from ..mesh.mesh import Mesh

Field = ArrayLike | Callable[[np.ndarray], ArrayLike]


@runtime_checkable
class OnMesh(Protocol):
    """What this module needs to know of a `Function`."""

    mesh: Mesh
    values: np.ndarray

    @property
    def degree(self) -> int: ...

    def on_cells(self, barycentric: np.ndarray, cells: slice | np.ndarray = ...) -> np.ndarray: ...


def same_mesh(first: Mesh, second: Mesh) -> bool:
    """Whether two meshes have the same cells at the same points, as a mesh has with its copy from a file."""
    if first is second:
        return True
    # A saved tetrahedron may have two of its corners exchanged.
    own, others = (np.sort(mesh.cells) if mesh.dim == 3 else mesh.cells for mesh in (first, second))
    if first.points.shape != second.points.shape or not np.array_equal(own, others):
        return False
    return bool(np.abs(first.points - second.points).max() <= measures.SAME_POINT * np.abs(first.points).max())


def is_on(field: object, mesh: Mesh) -> TypeGuard[OnMesh]:
    """Whether a field is a `Function` on this very mesh, which spares the search for cells."""
    return isinstance(field, OnMesh) and same_mesh(field.mesh, mesh)


def on_cells(field: OnMesh, mesh: Mesh, barycentric: np.ndarray) -> np.ndarray:
    """The values at some points of each cell of the mesh that a field `is_on`. Its corners may have another order."""
    if field.mesh is mesh:
        return field.on_cells(barycentric)
    corners = (field.mesh.cells[:, :, None] == mesh.cells[:, None]).argmax(axis=2)
    orders, kinds = np.unique(corners, axis=0, return_inverse=True)
    kinds = kinds.ravel()
    parts = [field.on_cells(barycentric[:, order], kinds == k) for k, order in enumerate(orders)]
    return np.vstack(parts)[kinds.argsort(kind="stable").argsort()]


def simplified(field: Field, mesh: Mesh) -> Field:
    """The field, except that a piecewise linear `Function` on this very mesh gives its values."""
    return field.values if is_on(field, mesh) and field.degree == 1 else field


def at_vertices(name: str, field: Field, mesh: Mesh, vertices: np.ndarray, *, or_complex: bool = False) -> np.ndarray:
    """The values of a field at some vertices. A function is called for those alone."""
    if is_on(field, mesh):
        values = field.values[vertices]
        return checks.real_array(name, values, or_complex=or_complex) if np.iscomplexobj(values) else values
    if callable(field):
        return sampled(name, field, mesh.points[vertices], or_complex=or_complex)
    return _one_value_each(name, field, mesh.points, "mesh points", or_complex=or_complex)[vertices]


def sampled(
    name: str, function: Callable[..., ArrayLike], points: np.ndarray, *further: float, or_complex: bool = False
) -> np.ndarray:
    """function(points, *further), checked to be one finite value for each point."""
    values = callbacks.evaluate(name, function, points, *further)
    return _one_value_each(f"{name}(points)", values, points, "points", or_complex=or_complex)


def refuse_text(name: str, values: object) -> None:
    if isinstance(values, str):
        raise TypeError(
            f"{name} is the text {values!r}, but only the command line reads formulas; give a function of points of "
            "shape (n, d), as in lambda x: 1 + x[:, 0]**2"
        )


def _one_value_each(name: str, values: ArrayLike, points: np.ndarray, what: str, *, or_complex: bool) -> np.ndarray:
    refuse_text(name, values)
    array = checks.real_array(name, values, or_complex=or_complex, points=points)
    count = len(points)
    if array.shape not in ((), (count,), (count, 1)):
        advice = "; a point is a row, so that the first coordinate is x[:, 0]" if what == "points" else ""
        raise ValueError(
            f"{name} must be a number or one value for each of {count} {what}, not of shape {array.shape}{advice}"
        )
    return np.broadcast_to(array.ravel(), count)
