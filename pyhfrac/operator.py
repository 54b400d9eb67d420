"""The stiffness matrix of a nonlocal operator with the kernel γ, for the basis functions φᵢ of a space:

    Aᵢⱼ = ½ ∬ (φᵢ(x) − φᵢ(y)) (φⱼ(x) − φⱼ(y)) γ(x, y)  over ℝᵈ × ℝᵈ.

This is the Galerkin discretization of Acosta and Borthagaray (2017). The operator joins a space, a kernel, the
assembler and a matrix format.
"""

from __future__ import annotations

import numbers
from functools import cached_property
from typing import Literal, NoReturn, overload

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from ._support import checks
from .assembly import budget, matrices
from .assembly.entries import KernelTables
from .assembly.potentials.values import values_at
from .kernels import Kernel
from .kernels.constructors import checked_kernel, fractional
from .matrix import dense
from .matrix.h.matrix import HMatrix
from .matrix.h2.matrix import H2Matrix
from .matrix.trees.partition import LEAF_SIZE, Partition, partition_boxes, require_partition
from .mesh import measures
from .mesh.mesh import Mesh
from .space.fields import Field
from .space.forms import Drift, drift_forms, potential_forms
from .space.function import Function, checked_points, from_nodal
from .space.pointwise.evaluation import Evaluation
from .space.projection import Source, real_load
from .space.space import Space, checked_space

# Entries times the aspect ratio of the cells: less takes under a second, and is not worth a thread to watch for Ctrl-C.
_BRIEF = 5e5
_NEGLIGIBLE_BOUNDARY_VALUE = 1e-8  # of the largest value


class NonlocalOperator:
    """The stiffness matrix A of a kernel on a mesh, not yet assembled.

    Rows and columns are in the order of `mesh.dofs`. For a higher degree, the bubbles follow after those. For a
    regional kernel without `dirichlet`, the vertices of the boundary come next, increasing, and then its bubbles.

    Parameters
    ----------
    mesh : Mesh
    kernel : Kernel
        One from `pyhfrac.kernels`.
    tol : float, optional
        Bounds the error of each entry of `entries` and of the dense matrix, relative to √(AᵢᵢAⱼⱼ). The default is
        1e-10, and 1e-6 in 3D. The smallest is 1e-12.
    degree : int, optional
        The polynomial degree of the elements: 1, 2 or 3, and at most 2 in 3D.

    Examples
    --------
    >>> kernel = hf.kernels.fractional(0.5) + 0.1 * hf.kernels.local()
    >>> op = hf.NonlocalOperator(hf.meshes.square(0.1), kernel)
    >>> u = op.function(hf.cholesky(op.assemble("h")).solve(op.load(1.0)))
    >>> print(f"{u.integral():.1f}")
    1.3
    """

    def __init__(self, mesh: Mesh, kernel: Kernel, tol: float | None = None, *, degree: int = 1) -> None:
        self._become(checked_space(mesh, degree, is_free=checked_kernel(kernel).is_free), kernel, tol)

    def _become(self, space: Space, kernel: Kernel, tol: float | None) -> None:
        space.require_unknowns()
        self.space = space
        self._kernel = kernel.in_dimension(space.dim)
        self._kernel.require_fitting(space.mesh)
        self._tol = checks.tolerance(budget.DEFAULT_ENTRY_TOL[space.dim] if tol is None else tol, budget.SMALLEST_TOL)

    @property
    def mesh(self) -> Mesh:
        """The mesh."""
        return self.space.mesh

    @property
    def kernel(self) -> Kernel:
        """The kernel."""
        return self._kernel

    @property
    def degree(self) -> int:
        """The polynomial degree of the elements."""
        return self.space.degree

    @property
    def tol(self) -> float:
        """The accuracy of the entries."""
        return self._tol

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of A, whose size is the number of unknowns."""
        return self.space.size, self.space.size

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
        dense.require_room_for_array(len(row_list), len(col_list), "ask for fewer entries at a time")
        distinct_rows, row_places = _distinct(row_list)
        distinct_cols, col_places = _distinct(col_list)
        assembler = self._tables.assembler((distinct_rows, distinct_cols))
        brief = len(distinct_rows) * len(distinct_cols) * self._aspect_ratio < _BRIEF
        block = assembler.submatrix(distinct_rows, distinct_cols, brief=brief)
        matrices.warn_of_thin_cells(assembler.rounding, self._tol)
        return block[row_places][:, col_places]

    def partition(self, eta: float = 2.0, leaf_size: int = LEAF_SIZE, toolkit: str = "auto") -> Partition:
        """Cut the matrix into far and near blocks, by the boxes around the supports of the basis functions.

        Parameters
        ----------
        eta : float, optional
            Two clusters are far when max(diam) ≤ η · dist, unless they straddle a horizon of the kernel.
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
        lower, upper = self.space.support_boxes()
        peaks = self.space.peaks()
        return partition_boxes(peaks, lower, upper, eta, leaf_size, toolkit, self._patch_entries, self._kernel.horizons)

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
        space = self.space
        matrices.require_room_for_matrix(space.size, space.dim, checks.choice("format", format, matrices.FORMATS))
        if format == "dense":
            return matrices.dense(self._tables, self._tol, progress=progress)
        tol = checks.tolerance(tol, budget.SMALLEST_TOL)
        if partition is None:
            partition = self.partition()
        require_partition(partition, self.shape)
        shares = budget.for_matrix(format, space, tol)
        return matrices.compressed(space, self._kernel, format, shares, partition, progress=progress)

    def load(self, f: Source) -> np.ndarray:
        """Compute the load vector bᵢ = ∫ f φᵢ.

        Parameters
        ----------
        f : float, array_like, callable or Function
            A number, one value per mesh point, a function of points of shape (n, d), a `Function`, or a `dirac`. A
            function is integrated adaptively, so that narrow peaks and jumps count in full.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> hf.FractionalLaplacian(hf.meshes.interval(0.5), s=0.5).load(1.0)
        array([0.5, 0.5, 0.5])
        """
        return real_load(self.space, f)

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
            return checks.number("weight", weight, low=-np.inf) * self.space.mass()
        forms = potential_forms(self.space, None, "weight", weight, self._kernel.smooth_symbol)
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
        forms = drift_forms(self.space, None, "b", b)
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
        size = self.space.size
        coefficients = checks.real_array("x", x)
        if coefficients.shape not in ((size,), (size, 1)):
            is_per_point = coefficients.shape == (len(self.mesh.points),)
            advice = "; interpolate(mesh, x) takes one value for each mesh point" if is_per_point else ""
            raise ValueError(
                f"x must have one coefficient for each of {size} unknowns, not the shape {coefficients.shape}{advice}"
            )
        nodal = self.space.with_idle_points(self.space.values(coefficients.ravel()))
        return from_nodal(self.space, nodal, is_mapped=True)

    def evaluation(self, points: ArrayLike) -> scipy.sparse.csr_array:
        """Compute the sparse matrix Eₖᵢ = φᵢ(xₖ), which takes coefficients to the values at some points.

        Parameters
        ----------
        points : (n, d) array_like
            In 1D the last axis may be left out. A point outside the domain gets a row of zeros.

        Returns
        -------
        scipy.sparse.csr_array

        Examples
        --------
        >>> hf.FractionalLaplacian(hf.meshes.interval(0.5), s=0.5).evaluation([0.0, 0.125]).toarray()
        array([[0.  , 1.  , 0.  ],
               [0.  , 0.75, 0.25]])
        """
        x = checked_points(points, self.space.dim).reshape(-1, self.space.dim)
        return Evaluation(self.space, is_mapped=True).values(x) @ self.space.embedding()

    def apply(self, u: Field, points: ArrayLike) -> np.ndarray:
        """Compute the values of the operator on u, inside and outside the mesh, in near-linear time.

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
            If u was solved with a function as its exterior data beyond the mesh, or if the kernel is regional.

        Warns
        -----
        RuntimeWarning
            For an order s ≥ ½, if a point lies on a facet of the mesh, such as a vertex. It gets NaN, since the value
            at a kink of u is infinite.

        Examples
        --------
        >>> mesh = hf.meshes.interval(0.01, grading=2)
        >>> hf.FractionalLaplacian(mesh, s=0.25).apply(hf.solve(mesh, s=0.25), [0.3, 2.0]).round(3)
        array([ 1.   , -0.162])
        """
        if self._kernel.is_regional:
            raise ValueError(
                f"apply cannot take the regional kernel {self._kernel!r}; the product of assemble() with "
                "u.coefficients gives the integrals of L u against the basis functions"
            )
        space = self.space
        x = checked_points(points, space.dim)
        if isinstance(u, Function):
            if u.mesh.dim != space.dim:
                raise ValueError(f"u is a function in {u.mesh.dim}D, but the operator acts in {space.dim}D")
            space = Space(u.mesh, u.degree)
            if np.isnan(u.beyond):
                raise ValueError(
                    "u was solved with a function as its exterior data beyond the mesh, which apply cannot sum; it "
                    "takes constant data, and those in a collar that vanish on the boundary of the mesh"
                )
            # The operator takes a constant to zero.
            u = u - u.beyond
            nodal = space.values(u.coefficients)
            dropped = np.abs(nodal - u.nodal)[space.nodes.of_cell].max()
            if dropped > _NEGLIGIBLE_BOUNDARY_VALUE * np.abs(nodal).max():
                checks.warn(f"u reaches {dropped:.3g} on the boundary of its mesh, but is taken as 0 there and beyond")
        elif not callable(u) and np.shape(u) in ((space.size,), (space.size, 1)):
            nodal = space.values(checks.real_array("u", u, or_complex=True).ravel())
        else:
            nodal = space.values(space.interpolate("u", u, or_complex=True))
        return values_at(space, self._kernel, nodal, x.reshape(-1, space.dim)).reshape(x.shape[:-1])[()]

    def __matmul__(self, other: object) -> NoReturn:
        raise TypeError(
            f"a {type(self).__name__} is not assembled yet, and has no product; take that of its .assemble()"
        )

    __rmatmul__ = __matmul__
    # With this, `x @ operator` comes here too, rather than to NumPy.
    __array_ufunc__ = None

    def __repr__(self) -> str:
        degree = f" of degree {self.degree}" if self.degree > 1 else ""
        return f"<{type(self).__name__}: {self._described()}, {self.space.size} unknowns{degree} in {self.space.dim}D>"

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_tables"}

    def _described(self) -> str:
        return repr(self._kernel)

    def _index_list(self, name: str, values: ArrayLike) -> np.ndarray:
        index = np.atleast_1d(checks.indices(name, values, self.space.size))
        if index.ndim != 1:
            raise ValueError(f"{name} must be a flat list of indices, not of shape {index.shape}")
        return index

    def _tabulate(self, space: Space) -> KernelTables:
        return KernelTables(space, self._kernel, budget.for_single_entries(space.dim, self._tol, space.degree))

    @cached_property
    def _tables(self) -> KernelTables:
        return self._tabulate(self.space)

    @cached_property
    def _aspect_ratio(self) -> float:
        return float(measures.aspect_ratios(self.mesh, measures.heights(self.mesh)).max())

    def _patch_entries(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """Entries from their own cells alone. h2tools asks for one, which is not worth the tables of the whole mesh."""
        patch, unknowns = self.space.patch(np.concatenate([rows, cols]))
        rows, cols = np.split(unknowns, [len(rows)])
        return self._tabulate(patch).assembler((rows, cols)).submatrix(rows, cols, brief=True)


class FractionalLaplacian(NonlocalOperator):
    """The `NonlocalOperator` of (−Δ)^s, whose kernel is `kernels.fractional(s)`.

    Parameters
    ----------
    mesh : Mesh
    s : float
        The order, strictly between 0 and 1.
    tol, degree : optional
        As in `NonlocalOperator`.

    Examples
    --------
    >>> op = hf.FractionalLaplacian(hf.meshes.disc(0.1), s=0.5)
    >>> A = op.assemble("h", tol=1e-8)
    >>> u = op.function(hf.cholesky(A).solve(op.load(1.0)))
    >>> print(f"{u.integral():.2f}")
    1.28
    """

    def __init__(self, mesh: Mesh, s: float, tol: float | None = None, *, degree: int = 1) -> None:
        super().__init__(mesh, fractional(s), tol, degree=degree)

    @property
    def s(self) -> float:
        """The order."""
        return self.kernel.order

    def _described(self) -> str:
        return f"s = {self.s:g}"


def operator_on(space: Space, kernel: Kernel) -> NonlocalOperator:
    """The operator on any space that suits the kernel, such as one of the degree that only serves to measure errors."""
    operator = NonlocalOperator.__new__(NonlocalOperator)
    operator._become(space, kernel, tol=None)  # noqa: SLF001
    return operator


def _distinct(index: np.ndarray) -> tuple[np.ndarray, np.ndarray | slice]:
    """The indices without repeats, and the places among those that restore the list."""
    distinct, places = np.unique(index, return_inverse=True)
    if len(distinct) == len(index):
        return index, slice(None)
    return distinct, places
