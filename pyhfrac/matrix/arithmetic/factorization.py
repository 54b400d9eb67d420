"""`lu` and `cholesky`. An H-matrix gets the factors of `triangles.py`, and an H²-matrix those of `skeleton/`.

A symmetric matrix with a positive diagonal is first scaled to a unit diagonal, so that the small hats of a graded mesh
are factored as well as the large ones.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from ..._support import checks, runtime
from .. import norms
from ..h import compression
from ..h.blocks import Blocks
from ..h.compressed import CompressedMatrix, vectors_at_once
from ..h.matrix import HMatrix
from ..operators import ORDER_ADVICE, FunctionOperator
from ..trees.partition import Partition
from . import attempts
from .attempts import Factors
from .skeleton.factors import SkeletonFactors
from .truncation import Truncation

_NEARLY_SYMMETRIC = 1e-3  # of the norm: Cholesky is tried on a matrix that is no further from its transpose
_ABOVE_ROUNDING = 1e-10  # The rounding of a skeletonization's rotations is far below this `tol`.


class Factorization:
    """A ≈ L U, from `lu` or `cholesky`. For Cholesky, U = Lᵀ.

    The factors of an `HMatrix` are triangular by blocks in cluster order, and not in the order of the matrix's rows.
    Those of an `H2Matrix` are products of such triangles and of rotations within the clusters.
    """

    def __init__(self, partition: Partition, factors: Factors) -> None:
        self.partition = partition
        self.factors = factors

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of A."""
        return self.partition.shape

    @property
    def nbytes(self) -> int:
        """The memory of the factors and their tables."""
        return self.factors.nbytes

    @cached_property
    def L(self) -> LinearOperator:
        """The lower factor, with its row permutation, as a `LinearOperator`."""
        return self._operator(upper=False)

    @cached_property
    def U(self) -> LinearOperator:
        """The upper factor, as a `LinearOperator`."""
        return self._operator(upper=True).T

    @property
    def inv(self) -> LinearOperator:
        """(L U)⁻¹ as a `LinearOperator`, for example as the preconditioner `M` of SciPy's solvers."""
        return FunctionOperator(self.shape[0], self._solve)

    def solve(self, b: ArrayLike) -> np.ndarray:
        """Compute (L U)⁻¹ b.

        Parameters
        ----------
        b : (n,) or (n, k) array_like
            One right-hand side, or one in each column.

        Returns
        -------
        ndarray
            Of the same shape as `b`.
        """
        return self._solve(b, transposed=False)

    def logdet(self) -> float:
        """Return the logarithm of the absolute value of det(L U).

        That differs from the value for A by about trace(A⁻¹ (L U − A)), so an ill-conditioned A needs a smaller `tol`.
        """
        pivots = self.factors.pivots_of_elimination()
        return float(np.log(np.abs(pivots)).sum() - 2 * np.log(self.factors.weights).sum())

    def __repr__(self) -> str:
        kind = "Cholesky" if self.factors.symmetric else "LU"
        n = self.shape[0]
        return f"<{kind} factorization {n}×{n}: {self.nbytes / 1e6:.3g} MB>"

    def _operator(self, *, upper: bool) -> LinearOperator:
        """L, or with `upper` the transpose of U."""
        factors = self.factors
        if isinstance(factors, SkeletonFactors):
            multiply = partial(_skeleton_product, self.partition, factors, upper=upper)
            unscaled = FunctionOperator(self.shape[0], multiply)
        else:
            triangle = factors.W if upper else factors.L
            unscaled = HMatrix(self.partition, Blocks(triangle.table, triangle.data, symmetric=False))
        scale = np.empty(self.shape[0])
        scale[self.partition.trees.order] = 1 / factors.weights
        return FunctionOperator(self.shape[0], partial(_scaled_product, scale[:, None], unscaled))

    def _solve(self, b: ArrayLike, *, transposed: bool) -> np.ndarray:
        b = b.toarray() if hasattr(b, "toarray") else np.asarray(b)
        if np.iscomplexobj(b):
            return self._solve(b.real, transposed=transposed) + 1j * self._solve(b.imag, transposed=transposed)
        size = self.shape[0]
        if b.ndim not in (1, 2) or len(b) != size:
            advice = f"; {ORDER_ADVICE}" if b.ndim == 0 or (b.ndim == 1 and len(b) > size) else ""
            raise ValueError(f"b must have shape ({size},) or ({size}, k), not {b.shape}{advice}")
        B = checks.real_array("b", b).reshape(size, -1)
        solve = partial(self.factors.solve, transposed=transposed)
        return _in_cluster_order(solve, B, self.partition, self.factors.weights, self.nbytes).reshape(b.shape)


def _in_cluster_order(
    work: Callable[[np.ndarray, int], None], B: np.ndarray, partition: Partition, weights: np.ndarray, nbytes: int
) -> np.ndarray:
    """D M D B, where work(X, threads) is X ← M X and D = diag(weights), both in cluster order."""
    order = partition.trees.order
    threads = runtime.threads()
    width = threads * vectors_at_once(nbytes, fewest=2, most=64)
    result = np.empty(B.shape)
    with runtime.serial_blas():
        for k in range(0, B.shape[1], width):
            X = np.multiply(B[order, k : k + width], weights[:, None], order="F")
            work(X, threads)
            result[order, k : k + width] = X * weights[:, None]
    return result


def _skeleton_product(
    partition: Partition, factors: SkeletonFactors, X: np.ndarray, *, upper: bool, transposed: bool
) -> np.ndarray:
    multiply = partial(factors.multiply, upper=upper, transposed=transposed)
    return _in_cluster_order(multiply, np.asarray(X, float), partition, np.ones(len(X)), factors.nbytes)


def _scaled_product(scale: np.ndarray, M: LinearOperator, X: np.ndarray, *, transposed: bool) -> np.ndarray:
    """S M X or (S M)ᵀ X, for S = diag(scale)."""
    return M.rmatmat(scale * X) if transposed else scale * M.matmat(X)


def lu(
    A: CompressedMatrix, tol: float | None = None, rank: int | None = None, *, progress: bool = False
) -> Factorization:
    """Factor a compressed matrix as L U, with rows pivoted within the diagonal leaves.

    Parameters
    ----------
    A : HMatrix or H2Matrix
        It is left untouched. The factors of an `H2Matrix` take linear time and memory.
    tol : float, optional
        Asks for ‖A − L U‖₂ ≤ tol ‖A‖₂. The default is 1e-8, and the smallest 1e-14.
    rank : int, optional
        Instead of `tol`, the largest rank of a far block of the factors. For an `H2Matrix` it is that of all the far
        blocks of a cluster together, as for a cluster basis.
    progress : bool, optional
        Whether to show progress on standard error.

    Returns
    -------
    Factorization

    Raises
    ------
    numpy.linalg.LinAlgError
        If A is singular, or needs pivoting beyond a leaf.

    Examples
    --------
    >>> A = hf.FractionalLaplacian(hf.meshes.disc(0.1), s=0.5).assemble("h")
    >>> F = hf.lu(A, tol=1e-6)
    >>> bool(hf.norm2(A - F.L @ F.U).upper <= 1e-6 * hf.norm2(A).lower)
    True
    """
    return _factor(A, tol, rank, symmetric=False, progress=progress)


def cholesky(
    A: CompressedMatrix, tol: float | None = None, rank: int | None = None, *, progress: bool = False
) -> Factorization:
    """Factor a symmetric, positive definite, compressed matrix as L Lᵀ.

    Parameters
    ----------
    A : HMatrix or H2Matrix
        It is left untouched. The factors of an `H2Matrix` take linear time and memory.
    tol : float, optional
        Asks for ‖A − L Lᵀ‖₂ ≤ tol ‖A‖₂. The default is 1e-8, and the smallest 1e-14.
    rank : int, optional
        Instead of `tol`, the largest rank of a far block of L. For an `H2Matrix` it is that of all the far blocks of
        a cluster together, as for a cluster basis.
    progress : bool, optional
        Whether to show progress on standard error.

    Returns
    -------
    Factorization

    Raises
    ------
    numpy.linalg.LinAlgError
        If A is not symmetric, or not positive definite.

    Examples
    --------
    >>> op = hf.FractionalLaplacian(hf.meshes.disc(0.1), s=0.5)
    >>> A, b = op.assemble("h"), op.load(1.0)
    >>> x = hf.cholesky(A, tol=1e-10).solve(b)
    >>> np.allclose(A @ x, b)
    True
    """
    return _factor(A, tol, rank, symmetric=True, progress=progress)


def _factor(
    A: CompressedMatrix, tol: float | None, rank: int | None, *, symmetric: bool, progress: bool
) -> Factorization:
    checks.assembled("A", A)
    if not isinstance(A, CompressedMatrix):
        raise TypeError(
            f"A must be an HMatrix or an H2Matrix, not {type(A).__name__}; HMatrix.from_dense makes one from an array"
        )
    rank, tol = compression.accuracy(rank, tol)
    near = A.near
    if symmetric and not near.symmetric:
        asymmetry = norms.lower_bound(A - A.T)
        if asymmetry > max(tol or 0, _NEARLY_SYMMETRIC) * norms.lower_bound(A):
            raise np.linalg.LinAlgError("Cholesky needs a symmetric matrix, and A is not; try lu")
    weights = near.equilibration()
    factor = partial(attempts.factor, A, weights, symmetric=symmetric, progress=progress)
    if tol is None:
        return Factorization(A.partition, factor(Truncation(0, rank)))

    norm = norms.lower_bound(A, steps=3)
    factors = factor(Truncation(tol * norm * weights.min() ** 2))
    result = Factorization(A.partition, factors)
    # Only symmetric Cholesky is sure to be stable: the factors of LU can grow, and with them its rounding errors.
    if not symmetric:
        advice = "a larger leaf_size pivots further"
    elif not near.symmetric:
        advice = "A is not symmetric to that accuracy; try lu"
    elif isinstance(factors, SkeletonFactors) and tol < _ABOVE_ROUNDING:
        advice = "that is rounding"
    else:
        return result
    error = norms.lower_bound(A - result.L @ result.U, steps=4) / norm
    if error > tol:
        checks.warn_of_accuracy(f"the factors miss tol = {tol:g}: ‖A − LU‖ is about {error:.1e} of ‖A‖; {advice}")
    return result
