"""A finite element function as a value of its own, which can be evaluated, combined, measured, drawn and saved."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks
from .._support.output import FilePath
from ..mesh import plots
from ..mesh.cells.quadrature import sample_points, simplex_rule
from ..mesh.curves.carrying import INSIDE
from ..mesh.io import marks, writing
from ..mesh.io.formats.contents import SIMPLICES, Block
from ..mesh.mesh import Mesh
from . import fields
from .fields import Field
from .pointwise.evaluation import Evaluation
from .space import Space, checked_space

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Exact solutions behave like dist^s, so a distance to one needs more points than a load does, where they are cheap.
_DISTANCE_POINTS_PER_AXIS = {1: 32, 2: 8, 3: 4}
_FEWEST_DRAWN_CELLS = {1: 500, 2: 5000, 3: 10000}  # for a degree above 1, or a curved boundary


class Function:
    """A continuous, piecewise polynomial function on a mesh, which is zero outside it.

    The constructor makes a piecewise linear one. `interpolate`, `read_function` and `FractionalLaplacian.function` make
    one of any degree, and every `Solution` is one. Functions on the same mesh can be added and subtracted, and
    multiplied and divided by numbers. A function can stand wherever a field is asked for, also on another mesh.

    The solution for a complex f or reaction has complex values. It is drawn by its modulus, and saved in two parts.

    Parameters
    ----------
    mesh : Mesh
    values : array_like
        One value for each mesh point.

    Attributes
    ----------
    mesh : Mesh
        The mesh.
    values : ndarray
        One value for each mesh point.

    Examples
    --------
    >>> mesh = hf.meshes.interval(0.5)
    >>> u = hf.interpolate(mesh, lambda x: 1 - x[:, 0] ** 2)
    >>> (2 * u - u)([0.0, 0.25, 3.0])
    array([1.   , 0.875, 0.   ])
    """

    # With this, a NumPy number on the left of an operator leaves the operation to this class.
    __array_ufunc__ = None
    beyond = 0.0  # A solution's exterior data beyond the mesh: a constant, or NaN for any others.
    is_mapped = False  # whether a curved boundary draws it along, as `pointwise/evaluation.py` describes
    is_carried = False  # whether it solves a problem on the curved domain itself, and not on the polygon

    def __init__(self, mesh: Mesh, values: ArrayLike) -> None:
        self.space = checked_space(mesh, 1)
        self.mesh = mesh
        self.values = np.array(checks.real_array("values", values))
        if self.values.shape != (len(mesh.points),):
            raise ValueError(
                f"values must have one value for each of {len(mesh.points)} mesh points, not the shape "
                f"{self.values.shape}; FractionalLaplacian.function takes a vector of coefficients"
            )
        self._further_values = np.empty(0)  # at the nodes that are no mesh points

    def _become(self, space: Space, nodal: np.ndarray, beyond: float, *, is_mapped: bool) -> None:
        """Takes a space, the values at all its nodes, and the exterior data."""
        self.beyond = beyond
        self.is_mapped = is_mapped
        self.space = space
        self.mesh = space.mesh
        self.values, self._further_values = np.split(nodal, [len(space.mesh.points)])

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_evaluation"}

    @property
    def nodal(self) -> np.ndarray:
        """The values at all nodes.

        :meta private:
        """
        return np.append(self.values, self._further_values) if len(self._further_values) else self.values

    def on_cells(self, barycentric: np.ndarray, cells: slice | np.ndarray = slice(None)) -> np.ndarray:
        """The values at the same points of each cell, with a row for each cell.

        :meta private:
        """
        return self.nodal[self.space.nodes.of_cell[cells]] @ self.space.element.lagrange(barycentric).T

    @property
    def degree(self) -> int:
        """The polynomial degree on each cell."""
        return self.space.degree

    @property
    def coefficients(self) -> np.ndarray:
        """The vector that a matrix multiplies: the values at `mesh.dofs`, and then the coefficients of any bubbles.

        For a regional kernel without `dirichlet`, the same follows for the boundary.
        """
        return self.space.coefficients(self.nodal[self.space.nodes.carriers])

    def __call__(self, points: ArrayLike) -> np.ndarray:
        """Evaluate the function, which is zero outside its mesh, or outside its true boundary if that is curved.

        Parameters
        ----------
        points : (..., d) array_like
            In 1D the last axis may be left out.

        Returns
        -------
        ndarray, shape (...)
        """
        dim = self.mesh.dim
        x = checked_points(points, dim)
        return self._evaluation.of(self.nodal, x.reshape(-1, dim)).reshape(x.shape[:-1])[()]

    def gradient(self, points: ArrayLike) -> np.ndarray:
        """Evaluate the gradient. On a facet it is that of one of the cells there.

        Parameters
        ----------
        points : (..., d) array_like
            In 1D the last axis may be left out.

        Returns
        -------
        ndarray, shape (..., d)

        Examples
        --------
        >>> u = hf.interpolate(hf.meshes.square(0.5), lambda x: x[:, 0] ** 2 + x[:, 1], degree=2)
        >>> u.gradient([0.3, 0.1]).round(12)
        array([0.6, 1. ])
        """
        x = checked_points(points, self.mesh.dim)
        nodal = self.nodal
        derivatives = self._evaluation.gradients(x.reshape(-1, self.mesh.dim))
        return np.column_stack([each @ nodal for each in derivatives]).reshape(x.shape)

    def __add__(self, other: Function | float) -> Function:
        return self._combined(np.add, other)

    def __radd__(self, other: float) -> Function:
        return self._combined(np.add, other)

    def __sub__(self, other: Function | float) -> Function:
        return self._combined(np.subtract, other)

    def __rsub__(self, other: float) -> Function:
        return self._combined(lambda own, others: others - own, other)

    def __neg__(self) -> Function:
        return self * -1

    def __mul__(self, factor: float) -> Function:
        if isinstance(factor, Function):
            raise TypeError(
                "a product of two functions is not piecewise linear, nor of their degree; "
                "multiply their .values if that will do"
            )
        return self._combined(np.multiply, factor)

    def __rmul__(self, factor: float) -> Function:
        return self * factor

    def __truediv__(self, divisor: float) -> Function:
        if not isinstance(divisor, numbers.Complex):
            return NotImplemented
        if divisor == 0:
            raise ZeroDivisionError("a function cannot be divided by zero")
        return self._combined(np.divide, divisor)

    def _combined(self, operation: Callable[[Any, Any], Any], other: object) -> Function:
        """operation(values, other), for a function on the same mesh, or for a number that is constant on it."""
        if isinstance(other, Function):
            return self._combined_with_function(operation, other)
        if isinstance(other, numbers.Real):
            number: complex = checks.number("the number", other, low=-math.inf)
        elif isinstance(other, numbers.Complex) and np.iscomplexobj(self.values):
            number = complex(other)
        else:
            return NotImplemented
        beyond = self.beyond and operation(self.beyond, number)
        return from_nodal(self.space, operation(self.nodal, number), beyond, is_mapped=self.is_mapped)

    def _combined_with_function(self, operation: Callable[[Any, Any], Any], other: Function) -> Function:
        if not fields.same_mesh(self.mesh, other.mesh):
            raise ValueError(
                "the functions are on different meshes; interpolate(mesh, v) moves one to the other's mesh, and "
                "u.distance(v) compares them as they are"
            )
        beyond = operation(self.beyond, other.beyond)
        is_mapped = self.is_mapped or other.is_mapped
        if self.degree == other.degree:
            return from_nodal(self.space, operation(self.nodal, other.nodal), beyond, is_mapped=is_mapped)
        space = Space(self.mesh, max(self.degree, other.degree), is_free=self.space.is_free)
        nodal = operation(_nodal_values(space, self), _nodal_values(space, other))
        return from_nodal(space, nodal, beyond, is_mapped=is_mapped)

    def integral(self) -> float:
        """Return the integral of the function.

        Examples
        --------
        >>> hf.interpolate(hf.meshes.lshape(0.5), 2.0).integral()
        6.0
        """
        return (self.mesh.volumes @ (self._local_coefficients() @ self.space.element.means)).item()

    def _local_coefficients(self) -> np.ndarray:
        return self.nodal[self.space.nodes.of_cell] @ self.space.element.from_nodal.T

    def norm(self) -> float:
        """Return the norm in L².

        Examples
        --------
        >>> round(hf.interpolate(hf.meshes.square(0.5), 3.0).norm(), 12)
        6.0
        """
        local = self._local_coefficients()
        # The squares of the values themselves might leave the range of doubles.
        scale = float(np.abs(local).max()) or 1.0
        local /= scale
        means = (local @ self.space.element.mass * local.conj()).real.sum(axis=1)
        return scale * math.sqrt(self.mesh.volumes @ means)

    def distance(self, field: Field) -> float:
        """Return the distance to a field, in L².

        Parameters
        ----------
        field : float, array_like, callable or Function
            A number, one value per mesh point, or a function of points of shape (n, d), such as an exact solution. The
            integral is then over this function's mesh. A `Function` may be on another mesh, and the integral is then
            over both. It is exact if one mesh is a refinement of the other.

        Examples
        --------
        >>> u = hf.solve(hf.meshes.interval(0.01), s=0.5)
        >>> print(f"{u.distance(lambda x: np.sqrt(1 - x[:, 0] ** 2)):.0e}")
        4e-03
        """
        if isinstance(field, Function):
            is_here = fields.same_mesh(self.mesh, field.mesh)
            return (self - field).norm() if is_here else self._distance_across_meshes(field)
        if not callable(field):
            space = Space(self.mesh)
            return (self - from_nodal(space, _nodal_values(space, field, or_complex=True))).norm()
        return _norm_of(self, lambda points, values: values - fields.sampled("field", field, points, or_complex=True))

    def _distance_across_meshes(self, other: Function) -> float:
        """Integrates on the mesh that has more cells, and adds what the other function has beyond that mesh."""
        if other.mesh.dim != self.mesh.dim:
            raise ValueError(f"a function in {self.mesh.dim}D has no distance to one in {other.mesh.dim}D")
        if len(other.mesh.cells) > len(self.mesh.cells):
            return other.distance(self)
        within = _norm_of(self, lambda points, values: values - other(points))

        def uncovered(points: np.ndarray, values: np.ndarray) -> np.ndarray:
            return np.where(np.isin(np.arange(len(points)), self._evaluation.locate(points).found), 0, values)

        return math.hypot(within, _norm_of(other, uncovered))

    def save(self, path: FilePath) -> None:
        """Write the mesh, with the function as its point field "u", or a complex one as "u_real" and "u_imag".

        A higher degree is saved on cells of that order. An existing file is replaced only once the new one is complete.

        Parameters
        ----------
        path : str or path-like
            The extension picks the format. `read_function` opens `.npz`, `.vtu`, `.vtk`, `.msh`, `.xdmf`, `.xmf`,
            `.dat` and `.tec` again bit for bit, and `.avs` to 15 digits. A `.csv` table has the coordinates and the
            value of each point, and no cells. `.dat`, `.tec` and `.avs` hold only degree 1, and `.xdmf` no degree 3.

        Examples
        --------
        >>> hf.solve(hf.meshes.disc(0.25), s=0.5).save("u.vtu")
        """
        write_functions(path, {"u": self})

    def plot(self, ax: Axes | None = None, *, colorbar: bool = True, **style: Any) -> Axes:
        """Draw the function: a curve in 1D, filled contours in 2D, and in 3D those of a plane z = const at its peak.

        A function of both signs gets a diverging colour map that is white at zero.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Ordinary axes, also in 3D. The default is those of a new figure.
        colorbar : bool, optional
            Whether contours get a colour bar.
        **style
            Keywords of Matplotlib's `tricontourf`, such as `cmap` and `levels`, or in 1D of its `plot`, such as
            `label`. `vmin` and `vmax` set the range of the colours, or in 1D of the vertical axis.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> u = hf.solve(hf.meshes.disc(0.25), s=0.5)
        >>> u.plot(cmap="magma", vmax=1).figure.savefig("u.png")
        """
        return plots.draw_function(self._graph(), ax, style, colorbar=colorbar)

    def _graph(self) -> plots.Graph:
        """The function at the vertices of a mesh that is fine enough to show the curves within cells."""
        mesh = self.mesh
        values = self.nodal
        boundary = mesh.provenance.boundary
        if self.degree > 1 or boundary is not None:
            mesh = self.space.lattice().mesh
            on_cells = Evaluation(self.space, is_mapped=False)
            while len(mesh.cells) < _FEWEST_DRAWN_CELLS[mesh.dim]:
                mesh = mesh.refine()
                values = np.append(values, on_cells.of(self.nodal, mesh.points[len(values) :]))
        points = mesh.points if boundary is None else boundary.to_true(mesh.points)
        return plots.Graph(points, mesh.cells, _shown(values), mesh.facets.boundary())

    def __repr__(self) -> str:
        shown = _shown(self.nodal)
        modulus = "complex, with a modulus " if np.iscomplexobj(self.values) else ""
        extremes = f"{modulus}from {shown.min():.4g} to {shown.max():.4g}"
        return f"<Function of degree {self.degree} on {len(self.mesh.cells)} cells in {self.mesh.dim}D, {extremes}>"

    @cached_property
    def _evaluation(self) -> Evaluation:
        return Evaluation(self.space, is_mapped=self.is_mapped)


def checked_points(points: ArrayLike, dim: int) -> np.ndarray:
    """Points with their coordinates along the last axis, which in 1D the caller may have left out."""
    x = checks.real_array("points", points)
    if dim == 1 and (x.ndim < 2 or x.shape[-1] != 1):
        x = x[..., None]
    if x.shape[-1:] != (dim,):
        raise ValueError(f"points must have shape (n, {dim}), not {x.shape}")
    return x


def _shown(values: np.ndarray) -> np.ndarray:
    return np.abs(values) if np.iscomplexobj(values) else values


def from_nodal(space: Space, nodal: np.ndarray, beyond: float = 0.0, *, is_mapped: bool = False) -> Function:
    """The function of a space that has these values at all its nodes."""
    function = Function.__new__(Function)
    values = checks.real_array("values", nodal, or_complex=True)
    function._become(space, values, beyond, is_mapped=is_mapped)  # noqa: SLF001
    return function


def on_any_mesh(name: str, field: Field, mesh: Mesh, *, or_complex: bool = False) -> Field:
    """A field of `mesh`, in a form that holds on other meshes too: values at its points become a `Function`."""
    if callable(field):
        return field
    values = fields.at_vertices(name, field, mesh, np.arange(len(mesh.points)), or_complex=or_complex)
    return field if np.ndim(field) == 0 else from_nodal(Space(mesh), np.array(values))


def write_functions(path: FilePath, functions: Mapping[str, Function]) -> None:
    """Writes functions of one space as point fields, in the coordinates of the mesh's own file."""
    first = next(iter(functions.values()))
    writing.require_degree(path, first.degree)
    points, cells = file_cells(first)
    columns: dict[str, np.ndarray] = {}
    for name, u in functions.items():
        nodal = u.nodal
        parts = {f"{name}_real": nodal.real.copy(), f"{name}_imag": nodal.imag.copy()}
        columns |= parts if np.iscomplexobj(nodal) else {name: nodal}
    boundary = first.mesh.provenance.boundary if writing.keeps_curves(path) else None
    if boundary is not None and not first.is_mapped:
        columns[marks.UNMAPPED] = np.ones(len(points))
    writing.write_fields(path, points, cells, columns | file_marks(first), boundary)
    if first.is_carried and boundary is None:
        writing.warn_of_lost_curves(path)


def file_cells(function: Function) -> tuple[np.ndarray, Block]:
    """The nodes of a function, in the coordinates of its mesh's file, and those of each cell."""
    nodes = function.space.nodes
    mesh = function.mesh
    return nodes.with_further(mesh.provenance.file_points(mesh.points)), Block(SIMPLICES[mesh.dim], nodes.of_cell)


def file_marks(function: Function) -> dict[str, np.ndarray]:
    """The further fields at those nodes that it takes to read the same mesh back."""
    mesh = function.mesh
    found = marks.of_frame(mesh.points, mesh.provenance.frame) | marks.of_slits(mesh.points, mesh.cells, mesh.facets)
    return {name: function.space.nodes.with_further(values) for name, values in found.items()}


def _norm_of(u: Function, integrand: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> float:
    """The L² norm of integrand(x, u(x)), over the mesh of u."""
    mesh = u.mesh
    boundary = mesh.provenance.boundary if u.is_mapped else None
    barycentric, weights = simplex_rule(mesh.dim, _DISTANCE_POINTS_PER_AXIS[mesh.dim])
    parts = []
    for cells, points in sample_points(mesh.points[mesh.cells], barycentric):
        true_points = points if boundary is None else boundary.to_true(points, INSIDE)
        values = integrand(true_points, u.on_cells(barycentric, cells).ravel())
        scale = float(np.abs(values).max()) or 1.0
        means = np.abs(values / scale).reshape(-1, len(weights)) ** 2 @ weights
        parts.append(scale * math.sqrt(mesh.volumes[cells] @ means))
    return math.hypot(*parts)


def interpolate(mesh: Mesh, field: Field, degree: int = 1) -> Function:
    """Return the function that agrees with a field at the nodes of a mesh, which for degree 1 are its vertices.

    The values on the boundary are kept too. They are no part of `Function.coefficients`, since the operator acts on
    functions that vanish there.

    Parameters
    ----------
    mesh : Mesh
    field : float, array_like, callable or Function
        A number, one value per mesh point, a function of points of shape (n, d), or a `Function` on any mesh.
    degree : int, optional
        The polynomial degree: 1, 2 or 3, and at most 2 in 3D.

    Returns
    -------
    Function

    Examples
    --------
    >>> hf.interpolate(hf.meshes.interval(0.5), lambda x: x[:, 0] ** 2).values
    array([1.  , 0.25, 0.  , 0.25, 1.  ])
    """
    space = checked_space(mesh, degree)
    is_mapped = isinstance(field, Function) and field.is_mapped and fields.is_on(field, mesh)
    return from_nodal(space, _nodal_values(space, field), is_mapped=is_mapped)


def _nodal_values(space: Space, field: Field, *, or_complex: bool = False) -> np.ndarray:
    or_complex |= isinstance(field, Function)
    field = fields.simplified(field, space.mesh)
    if np.ndim(field) > 0:  # type: ignore[arg-type]
        return space.at_nodes("field", field, np.arange(space.node_count), or_complex=or_complex)
    # A function need not be defined at a point that lies in no cell.
    used = np.unique(space.nodes.of_cell)
    given = space.at_nodes("field", field, used, or_complex=or_complex)
    values = np.zeros(space.node_count, given.dtype)
    values[used] = given
    return space.with_idle_points(values)
