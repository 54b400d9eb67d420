"""The H²-matrix: near blocks in full, and far blocks as V_t S_ts W_sᵀ with nested cluster bases."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._support import checks
from .. import norms
from ..h import compression
from ..h.blocks import RANK, Blocks
from ..h.compressed import CompressedMatrix
from ..h.matrix import HMatrix, checked_tolerance, cross_approximation
from ..h.sums import Scaling, SparseEntries, locate, plus
from ..trees.clusters import Entries
from ..trees.partition import Partition, require_partition
from . import conversion, mcbh, nested, sums
from ._product import Product
from .nested import Nested

# A basis serves many blocks at once, so no block can use all of its columns, and a slightly higher rank is plenty.
_SPARE_DRAFT_RANK = 2
_FIRST_THRESHOLD = 0.25  # of the bound, for each cluster
_RETRY_AIM = 0.6  # of the bound
_ERROR_SPREAD = 1.3  # The bounds of a measured error need be no closer than this factor.


class H2Matrix(CompressedMatrix):
    """A square matrix whose far blocks share nested bases, so that its memory and its products are linear in its size.

    It is an immutable SciPy `LinearOperator`, and can stand wherever an `HMatrix` can. `FractionalLaplacian.assemble`,
    `inverse`, `from_hmatrix`, `from_dense` and `from_entries` make one. For a real number α, a real sparse matrix S,
    a diagonal one D, and an `H2Matrix` B on the same partition, `α * A + S`, `D @ A`, `A @ D` and `A + B` are of this
    kind too.

    Examples
    --------
    >>> op = hf.FractionalLaplacian(hf.meshes.interval(0.002), s=0.5)
    >>> bool(op.assemble("h2", tol=1e-6).nbytes < op.assemble("h", tol=1e-6).nbytes)
    True
    """

    def __init__(self, partition: Partition, storage: Nested) -> None:
        super().__init__(partition, storage.near)
        tree = self._tree
        near = storage.near
        sides = [(nested.transfer_table(tree, basis.ranks), basis.data) for basis in storage.bases()]
        far = nested.coupling_table(tree, storage)
        self.storage = storage
        self._product = Product(
            tree.order, tree.levels(), near, [sides[0], sides[-1]], far, storage.heights, storage.couplings
        )
        self._workloads = nested.workloads(near.table, far, storage.couplings)
        parts = [(near.table, near.data), (far, storage.heights, storage.couplings), *sides]
        self._nbytes = sum(array.nbytes for part in parts for array in part)

    @classmethod
    def from_hmatrix(cls, H: HMatrix, rank: int | None = None, tol: float | None = None) -> H2Matrix:
        """Find nested bases for the far blocks of an H-matrix.

        Parameters
        ----------
        H : HMatrix
        rank : int, optional
            The most columns in a cluster basis.
        tol : float, optional
            Instead of `rank`, asks for ‖H − H²‖₂ ≤ tol ‖H‖₂. The default is 1e-8, and the smallest 1e-14.

        Returns
        -------
        H2Matrix

        Examples
        --------
        >>> H = hf.FractionalLaplacian(hf.meshes.interval(0.005), s=0.5).assemble("h")
        >>> hf.H2Matrix.from_hmatrix(H, rank=4).max_rank
        4
        """
        if not isinstance(H, HMatrix):
            raise TypeError(f"H must be an HMatrix, not {type(H).__name__}")
        rank, tol = compression.accuracy(rank, tol)
        return nest(H, rank, None if tol is None else tol * norms.lower_bound(H))

    @classmethod
    def from_dense(
        cls, M: ArrayLike, partition: Partition, rank: int | None = None, tol: float | None = None
    ) -> H2Matrix:
        """Find nested bases for the far blocks of an array.

        Parameters
        ----------
        M : (n, n) array_like
        partition : Partition
        rank : int, optional
            The most columns in a cluster basis.
        tol : float, optional
            Instead of `rank`, asks for ‖M − H²‖₂ ≤ tol ‖M‖₂. The default is 1e-8, and the smallest 1e-14.

        Returns
        -------
        H2Matrix

        Examples
        --------
        >>> x = np.linspace(0, 1, 200)
        >>> hf.H2Matrix.from_dense(np.exp(-abs(x - x[:, None])), hf.Partition.from_points(x)).max_rank
        2
        """
        matrix = checks.real_array("M", M)
        rank, tol = compression.accuracy(rank, tol)
        require_partition(partition, matrix.shape)
        # The H-matrix and its nesting get half of the tolerance each.
        half = None if tol is None else tol * norms.lower_bound(matrix) / 2
        draft = compression.from_array(matrix, partition, draft_rank(rank), half)
        return nest(HMatrix(partition, draft), rank, half)

    @classmethod
    def from_entries(
        cls,
        entries: Entries,
        partition: Partition,
        tol: float = compression.DEFAULT_TOL,
        method: str = "cross",
        *,
        symmetric: bool = False,
    ) -> H2Matrix:
        """Build the matrix from a few of its entries.

        Parameters
        ----------
        entries : callable
            `entries(rows, cols)` gives the array A[rows][:, cols]. It is called from one thread.
        partition : Partition
        tol : float, optional
            Asks for ‖A − H²‖₂ ≤ tol ‖A‖₂. The smallest is 1e-14.
        method : {"cross", "mcbh"}, optional
            "cross" nests the bases of `HMatrix.from_entries`, whose checks serve rough kernels too. "mcbh" runs the
            method of Mikhalev and Oseledets (2016), as h2tools implements it.
        symmetric : bool, optional
            Promises that A = Aᵀ, which halves the time and the memory.

        Returns
        -------
        H2Matrix

        Examples
        --------
        >>> x = np.linspace(0, 1, 1000)
        >>> def entries(rows, cols):
        ...     return np.exp(-abs(x[rows, None] - x[cols]))
        >>> hf.H2Matrix.from_entries(entries, hf.Partition.from_points(x), symmetric=True).max_rank
        2
        """
        checks.choice("method", method, ("cross", "mcbh"))
        tol = checked_tolerance(entries, partition, tol)
        if method == "mcbh":
            return mcbh.approximate(entries, partition, tol, partial(cls, partition), symmetric=bool(symmetric))
        draft, bound = cross_approximation(entries, partition, tol, symmetric=bool(symmetric))
        return nest(draft, None, bound)

    @property
    def nbytes(self) -> int:
        """The memory of the values and their tables, without the partition."""
        return self._nbytes

    @property
    def max_rank(self) -> int:
        """The most columns in a cluster basis."""
        return int(max(self.storage.rows.ranks.max(), self.storage.cols.ranks.max()))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._partition, self.storage)

    def _ranks(self) -> np.ndarray:
        clusters = np.unique(self._tree.far)
        return np.concatenate([self.storage.rows.ranks[clusters], self.storage.cols.ranks[clusters]])

    def _extents(self) -> np.ndarray:
        pairs = nested.far_pairs(self._tree, symmetric=self.near.symmetric)
        ranks = np.minimum(self.storage.rows.ranks[pairs[:, 0]], self.storage.cols.ranks[pairs[:, 1]])
        far = np.column_stack([self._tree.extents(pairs), ranks])
        return np.concatenate([self.near.table[:, : RANK + 1], far])

    def as_blocks(self, weights: np.ndarray, bound: float) -> tuple[Blocks, float]:
        return conversion.to_blocks(self.storage, self._tree, weights, bound), bound

    def _scaled(self, scaling: Scaling) -> H2Matrix:
        return H2Matrix(self._partition, sums.scaled(self.storage, self._tree, scaling))

    def _from_blocks(self, storage: Blocks) -> H2Matrix:
        return H2Matrix.from_hmatrix(HMatrix(self._partition, storage), tol=compression.SMALLEST_TOL)

    def _plus(self, entries: SparseEntries) -> H2Matrix:
        _, is_far = locate(self._tree, entries)
        if not is_far.any():
            return H2Matrix(self._partition, sums.plus_near(self.storage, self._tree, entries))
        # The bases need not span entries in far blocks, so new ones are found, which lose no more than rounding.
        storage, _ = self.as_blocks(self.near.equilibration(), 0.0)
        return self._from_blocks(plus(storage, self._tree, entries))

    def _apply(self, X: np.ndarray, Y: np.ndarray, threads: int, *, transposed: bool) -> None:
        near, far = self._workloads
        self._product.multiply(near.runs(threads), far.runs(threads), X, Y, transposed=transposed)


def draft_rank(rank: int | None) -> int | None:
    """The rank of an H-matrix from which bases of `rank` columns are to be made."""
    return None if rank is None else rank + _SPARE_DRAFT_RANK


def nest(H: HMatrix, rank: int | None, bound: float | None) -> H2Matrix:
    """The H²-matrix with bases of at most `rank` columns, or within `bound` of H.

    How the clusters' errors add up depends on the kernel's decay, and the worst case is far off. So the error is
    measured, and the truncation is repeated more finely if the upper bound misses.
    """
    fields = conversion.FarFields(H.storage, H.partition.trees)
    if bound is None:
        return H2Matrix(H.partition, fields.nest(0.0, rank))
    threshold = _FIRST_THRESHOLD * bound
    rounding = np.finfo(float).eps * fields.unit
    while True:
        result = H2Matrix(H.partition, fields.nest(threshold, None))
        if threshold <= rounding:
            return result
        error = norms.bracket(H - result, seed=0, spread=_ERROR_SPREAD, enough=bound).upper
        if error <= bound:
            return result
        threshold *= _RETRY_AIM * bound / error
