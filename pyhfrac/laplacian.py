"""The stiffness matrix of the integral fractional Laplacian, for the basis functions φᵢ of a space:

    Aᵢⱼ = C/2 ∬ (φᵢ(x) − φᵢ(y)) (φⱼ(x) − φⱼ(y)) / |x − y|^(d+2s)  over ℝᵈ × ℝᵈ,
    C = 4^s s Γ(s + d/2) / (π^(d/2) Γ(1 − s)).

This is the Galerkin discretization of Acosta and Borthagaray (2017). The operator joins a space, the assembler and a
matrix format.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable
from functools import cached_property, partial
from typing import Literal, NoReturn, overload

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from ._support import checks, memory
from .assembly import budget, matrices
from .assembly.potentials.values import values_at
from .assembly.tables import EntryTables
from .matrix import dense
from .matrix.h.matrix import HMatrix
from .matrix.h2.matrix import H2Matrix
from .matrix.trees.partition import LEAF_SIZE, Partition, partition_boxes, require_partition
from .mesh import measures
from .mesh.mesh import Mesh
from .space.fields import Field
from .space.forms import Drift, drift_forms, potential_forms
from .space.function import Function, beyond_of, checked_points, from_nodal, nodal_of
from .space.projection import real_load
from .space.space import Space

FORMATS = ("dense", "h", "h2")

# Entries times the aspect ratio of the cells: less takes under a second, and is not worth a thread to watch for Ctrl-C.
_BRIEF = 5e5
# The bytes of an unknown, by format and dimension. In 1D and 2D they were measured at tol = 0.5. In 3D they are an
# estimate, at half of what a ball takes at 1e-4.
_FEWEST_BYTES = {"h": {1: 1000, 2: 3000, 3: 15000}, "h2": {1: 1000, 2: 2800, 3: 15000}}
_NEGLIGIBLE_BOUNDARY_VALUE = 1e-8  # of the largest value


class FractionalLaplacian:
    """The stiffness matrix A of (−Δ)^s on a mesh, not yet assembled.

    Rows and columns are in the order of `mesh.dofs`. For a higher degree, the bubbles follow after those.

    Parameters
    ----------
    mesh : Mesh
    s : float
        The order, strictly between 0 and 1.
    tol : float, optional
        Bounds the error of each entry of `entries` and of the dense matrix, relative to √(AᵢᵢAⱼⱼ). The default is
        1e-10, and 1e-6 in 3D. The smallest is 1e-12.
    degree : int, optional
        The polynomial degree of the elements: 1, 2 or 3, and only 1 in 3D.

    Examples
    --------
    >>> op = hf.FractionalLaplacian(hf.meshes.disc(0.1), s=0.5)
    >>> A = op.assemble("h", tol=1e-8)
    >>> u = op.function(hf.cholesky(A).solve(op.load(1.0)))
    >>> print(f"{u.integral():.2f}")
    1.28
    """

    def __init__(self, mesh: Mesh, s: float, tol: float | None = None, *, degree: int = 1) -> None:
        self._space = Space(mesh, degree)
        self._space.require_unknowns()
        self._s = checks.number("s", s, 0, 1)
        self._tol = checks.tolerance(budget.DEFAULT_ENTRY_TOL[mesh.dim] if tol is None else tol, budget.SMALLEST_TOL)

    @property
    def mesh(self) -> Mesh:
        """The mesh."""
        return self._space.mesh

    @property
    def s(self) -> float:
        """The order."""
        return self._s

    @property
    def degree(self) -> int:
        """The polynomial degree of the elements."""
        return self._space.degree

    @property
    def tol(self) -> float:
        """The accuracy of the entries."""
        return self._tol

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of A, whose size is the number of unknowns."""
        return self._space.size, self._space.size

    def entries(self, rows: ArrayLike, cols: ArrayLike) -> np.ndarray:
        """Compute the submatrix A[rows][:, cols].

        Parameters
        ----------
        rows, cols : array_like of int
            Lists of unknowns, which may repeat.

        Returns
        -------
        ndarray, shape (len(rows), len(cols))

        Examples
        --------
        >>> hf.FractionalLaplacian(hf.meshes.interval(0.25), s=0.5).entries([0], [0, 1, 2]).round(4)
        array([[ 0.8825, -0.1914, -0.1168]])
        """
        row_list = self._index_list("rows", rows)
        col_list = self._index_list("cols", cols)
        if len(row_list) == 0 or len(col_list) == 0:
            return np.empty((len(row_list), len(col_list)))
        dense.require_room(len(row_list), len(col_list), "ask for fewer entries at a time")
        distinct_rows, row_places = _distinct(row_list)
        distinct_cols, col_places = _distinct(col_list)
        assembler = self._tables.assembler((distinct_rows, distinct_cols))
        brief = len(distinct_rows) * len(distinct_cols) * self._aspect_ratio < _BRIEF
        block = matrices.submatrix(assembler, distinct_rows, distinct_cols, brief=brief)
        matrices.warn_of_thin_cells(assembler.rounding, self._tol)
        return block[row_places][:, col_places]

    def partition(self, eta: float = 2.0, leaf_size: int = LEAF_SIZE, toolkit: str = "auto") -> Partition:
        """Cut the matrix into far and near blocks, by the boxes around the supports of the basis functions.

        Parameters
        ----------
        eta : float, optional
            Two clusters are far when max(diam) ≤ η · dist.
        leaf_size : int, optional
            A cluster with more unknowns is split.
        toolkit : {"auto", "h2tools", "builtin"}, optional
            What builds the trees. Both give the same ones, and "auto" takes h2tools if it is installed.

        Returns
        -------
        Partition

        Examples
        --------
        >>> hf.FractionalLaplacian(hf.meshes.interval(0.01), s=0.5).partition(leaf_size=25)
        <Partition 199×199: 24 far and 22 near blocks, depth 3>
        """
        lower, upper = self._space.support_boxes()
        return partition_boxes(self._space.peaks(), lower, upper, eta, leaf_size, toolkit, self._patch_entries)

    @overload
    def assemble(
        self, format: Literal["dense"], tol: float = ..., partition: None = ..., *, progress: bool = ...
    ) -> np.ndarray: ...
    @overload
    def assemble(
        self, format: Literal["h"] = ..., tol: float = ..., partition: Partition | None = ..., *, progress: bool = ...
    ) -> HMatrix: ...
    @overload
    def assemble(
        self, format: Literal["h2"], tol: float = ..., partition: Partition | None = ..., *, progress: bool = ...
    ) -> H2Matrix: ...
    def assemble(
        self, format: str = "h", tol: float = 1e-8, partition: Partition | None = None, *, progress: bool = False
    ) -> np.ndarray | HMatrix | H2Matrix:
        """Assemble the matrix.

        Parameters
        ----------
        format : {"h", "h2", "dense"}, optional
        tol : float, optional
            A compressed matrix A_H has ‖A − A_H‖₂ ≤ tol ‖A‖₂, the errors of its entries included. The smallest is
            1e-12. A dense matrix has the accuracy of the operator's entries instead.
        partition : Partition, optional
            The blocks of a compressed matrix. The default is `partition()`.
        progress : bool, optional
            Whether to show progress on standard error.

        Returns
        -------
        HMatrix, H2Matrix or ndarray

        Notes
        -----
        Both compressed formats meet more: ‖D^(−½) (A − A_H) D^(−½)‖₂ ≤ tol for the diagonal D of A. So the small
        basis functions of a graded mesh are as accurate as the large ones.

        Examples
        --------
        >>> op = hf.FractionalLaplacian(hf.meshes.disc(0.1), s=0.5)
        >>> A = op.assemble("h2", tol=1e-6)
        >>> bool(np.abs(A.toarray() - op.assemble("dense")).max() < 1e-6)
        True
        """
        space = self._space
        require_room(space.size, space.dim, checks.choice("format", format, FORMATS))
        if format == "dense":
            return matrices.dense(self._tables, progress=progress)
        tol = checks.tolerance(tol, budget.SMALLEST_TOL)
        if partition is None:
            partition = self.partition()
        require_partition(partition, self.shape)
        shares = budget.for_matrix(format, space.size, space.dim, self._s, tol)
        return matrices.compressed(space, self._s, format, shares, partition, progress=progress)

    def load(self, f: Field) -> np.ndarray:
        """Compute the load vector bᵢ = ∫ f φᵢ.

        Parameters
        ----------
        f : float, array_like, callable or Function
            A number, one value per mesh point, a function of points of shape (n, d), or a `Function`. A function is
            integrated adaptively, so that narrow peaks and jumps count in full.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> hf.FractionalLaplacian(hf.meshes.interval(0.5), s=0.5).load(1.0)
        array([0.5, 0.5, 0.5])
        """
        return real_load(self._space, f)

    def mass(self, weight: Field = 1.0) -> scipy.sparse.csr_array:
        """Compute the sparse mass matrix Mᵢⱼ = ∫ V φᵢ φⱼ.

        Parameters
        ----------
        weight : float, array_like, callable or Function, optional
            The field V, which may be complex. It is given and integrated like the `f` of `load`.

        Returns
        -------
        scipy.sparse.csr_array

        Examples
        --------
        >>> 12 * hf.FractionalLaplacian(hf.meshes.interval(0.5), s=0.5).mass().toarray()
        array([[4., 1., 0.],
               [1., 4., 1.],
               [0., 1., 4.]])
        """
        if isinstance(weight, numbers.Real):
            return checks.number("weight", weight, low=-np.inf) * self._space.mass()
        forms = potential_forms(self._space, None, "weight", weight, self._s)
        return forms.matrix(forms.local_mass(forms.samples("weight", weight, or_complex=True)))

    def advection(self, b: Drift) -> scipy.sparse.csr_array:
        """Compute the sparse matrix Cᵢⱼ = ∫ φᵢ b·∇φⱼ, without any stabilization.

        Parameters
        ----------
        b : array_like or callable
            One vector, a row for each mesh point, or a function that takes points of shape (n, d) to that shape. In 1D
            the last axis may be left out.

        Returns
        -------
        scipy.sparse.csr_array

        Examples
        --------
        >>> hf.FractionalLaplacian(hf.meshes.interval(0.5), s=0.5).advection(2.0).toarray().round(12) + 0
        array([[ 0.,  1.,  0.],
               [-1.,  0.,  1.],
               [ 0., -1.,  0.]])
        """
        forms = drift_forms(self._space, None, "b", b)
        return forms.matrix(forms.local_advection(forms.vector_samples("b", b)))

    def function(self, x: ArrayLike) -> Function:
        """Return the function Σ xᵢ φᵢ, which can be evaluated, drawn and saved.

        Parameters
        ----------
        x : array_like
            One coefficient for each unknown, as a solver gives them.

        Returns
        -------
        Function

        Examples
        --------
        >>> hf.FractionalLaplacian(hf.meshes.interval(0.5), s=0.5).function([1, 2, 3]).values
        array([0., 1., 2., 3., 0.])
        """
        size = self._space.size
        coefficients = checks.real_array("x", x)
        if coefficients.shape not in ((size,), (size, 1)):
            is_per_point = coefficients.shape == (len(self.mesh.points),)
            advice = "; interpolate(mesh, x) takes one value for each mesh point" if is_per_point else ""
            raise ValueError(
                f"x must have one coefficient for each of {size} unknowns, not the shape {coefficients.shape}{advice}"
            )
        return from_nodal(self._space, self._space.with_idle_points(self._space.values(coefficients.ravel())))

    def apply(self, u: Field, points: ArrayLike) -> np.ndarray:
        """Compute the values of (−Δ)^s u, inside and outside the mesh, in near-linear time.

        Parameters
        ----------
        u : Function, array_like, float or callable
            A `Function`, on any mesh and of any degree, or one coefficient for each unknown. Any other field is
            interpolated. Values on the boundary are taken as zero, unless u was solved with constant `exterior` data.
        points : (..., d) array_like
            In 1D the last axis may be left out.

        Returns
        -------
        ndarray, shape (...)

        Raises
        ------
        ValueError
            If u was solved with a function as its exterior data beyond the mesh.

        Warns
        -----
        RuntimeWarning
            For s ≥ ½, if a point lies on a facet of the mesh, such as a vertex. It gets NaN, since the value at a kink
            of u is infinite.

        Examples
        --------
        >>> mesh = hf.meshes.interval(0.01, grading=2)
        >>> hf.FractionalLaplacian(mesh, s=0.25).apply(hf.solve(mesh, s=0.25), [0.3, 2.0]).round(3)
        array([ 1.   , -0.162])
        """
        space = self._space
        x = checked_points(points, space.dim)
        if isinstance(u, Function):
            if u.mesh.dim != space.dim:
                raise ValueError(f"u is a function in {u.mesh.dim}D, but the operator acts in {space.dim}D")
            space = Space(u.mesh, u.degree)
            if np.isnan(beyond_of(u)):
                raise ValueError(
                    "u was solved with a function as its exterior data beyond the mesh, which apply cannot sum; it "
                    "takes constant data, and those in a collar that vanish on the boundary of the mesh"
                )
            # (−Δ)^s takes a constant to zero.
            u = u - beyond_of(u)
            nodal = space.values(u.coefficients)
            dropped = np.abs(nodal - nodal_of(u))[space.nodes.of_cell].max()
            if dropped > _NEGLIGIBLE_BOUNDARY_VALUE * np.abs(nodal).max():
                checks.warn(f"u reaches {dropped:.3g} on the boundary of its mesh, but is taken as 0 there and beyond")
        elif not callable(u) and np.shape(u) in ((space.size,), (space.size, 1)):
            nodal = space.values(checks.real_array("u", u, or_complex=True).ravel())
        else:
            nodal = space.values(space.interpolate("u", u, or_complex=True))
        return values_at(space, self._s, nodal, x.reshape(-1, space.dim)).reshape(x.shape[:-1])[()]

    def __matmul__(self, other: object) -> NoReturn:
        raise TypeError("a FractionalLaplacian is not assembled yet, and has no product; take that of its .assemble()")

    __rmatmul__ = __matmul__
    # With this, `x @ operator` comes here too, rather than to NumPy.
    __array_ufunc__ = None

    def __repr__(self) -> str:
        degree = f" of degree {self.degree}" if self.degree > 1 else ""
        return f"<FractionalLaplacian: s = {self._s:g}, {self._space.size} unknowns{degree} in {self._space.dim}D>"

    def __reduce__(self) -> tuple[Callable[..., FractionalLaplacian], tuple[Mesh, float, float]]:
        return partial(type(self), degree=self.degree), (self.mesh, self._s, self._tol)

    def _index_list(self, name: str, values: ArrayLike) -> np.ndarray:
        index = np.atleast_1d(checks.indices(name, values, self._space.size))
        if index.ndim != 1:
            raise ValueError(f"{name} must be a flat list of indices, not of shape {index.shape}")
        return index

    def _tabulate(self, space: Space) -> EntryTables:
        return EntryTables(space, self._s, budget.for_entries(space.dim, self._s, self._tol, rounding=self._tol))

    @cached_property
    def _tables(self) -> EntryTables:
        return self._tabulate(self._space)

    @cached_property
    def _aspect_ratio(self) -> float:
        return float(measures.aspect_ratios(self.mesh, measures.heights(self.mesh)).max())

    def _patch_entries(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """Entries from their own cells alone. h2tools asks for one, which is not worth the tables of the whole mesh."""
        patch, unknowns = self._space.patch(np.concatenate([rows, cols]))
        rows, cols = np.split(unknowns, [len(rows)])
        return matrices.submatrix(self._tabulate(patch).assembler((rows, cols)), rows, cols, brief=True)


def space_of(operator: FractionalLaplacian) -> Space:
    """The space whose basis functions the rows and columns stand for."""
    return operator._space  # noqa: SLF001


def require_room(size: float, dim: int, format: str, ranks: int = 1) -> None:
    """Refuses a matrix that would not fit at any tolerance. One that might is stopped once it has grown too large."""
    if format == "dense":
        dense.require_room(size, size, "use format='h2'")
        return
    what = f"a matrix of {size:,.0f} unknowns, even compressed,"
    advice = "use format='h2' or a coarser mesh" if format == "h" else "use a coarser mesh"
    if ranks > 1:
        what = f"each share of {what}"
        advice += " or more ranks"
    memory.require(size * _FEWEST_BYTES[format][dim] / ranks, what, advice)


def _distinct(index: np.ndarray) -> tuple[np.ndarray, np.ndarray | slice]:
    """The indices without repeats, and the places among those that restore the list."""
    distinct, places = np.unique(index, return_inverse=True)
    if len(distinct) == len(index):
        return index, slice(None)
    return distinct, places
