"""The H-matrix: near blocks in full, and far blocks as U Vᵀ."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._support import checks
from .. import norms
from .._source import Source
from ..trees.clusters import Entries
from ..trees.partition import Partition, require_partition
from . import _product, blocks, compression, sums
from .blocks import FULL, RANK, Blocks, Workload
from .compressed import CompressedMatrix

_CROSS_SHARE = 0.25  # of the tolerance of a `from_entries`; the truncation that follows gets the rest


class HMatrix(CompressedMatrix):
    """A square matrix whose far blocks each have a low rank.

    It is an immutable SciPy `LinearOperator`, so `H @ x` and `H.T @ x` take a vector or a block of vectors.
    `FractionalLaplacian.assemble`, `inverse`, `from_dense` and `from_entries` make one. For a real number α, a real
    sparse matrix S, a diagonal one D, and an `HMatrix` B on the same partition, `α * H + S`, `D @ H`, `H @ D` and
    `H + B` are of this kind too.

    Examples
    --------
    >>> H = hf.FractionalLaplacian(hf.meshes.interval(0.002), s=0.5).assemble("h", tol=1e-6)
    >>> bool(H.nbytes < H.toarray().nbytes / 5)
    True
    """

    def __init__(self, partition: Partition, storage: Blocks) -> None:
        super().__init__(partition, storage.near())
        self.storage = storage
        self._max_rank = max(0, int(storage.table[:, RANK].max()))
        self._workload = Workload(blocks.sizes(storage.table))

    @classmethod
    def from_dense(
        cls, M: ArrayLike, partition: Partition, rank: int | None = None, tol: float | None = None
    ) -> HMatrix:
        """Approximate each far block of an array as well as can be, by its singular value decomposition.

        Parameters
        ----------
        M : (n, n) array_like
            If it is exactly symmetric, one triangle is stored.
        partition : Partition
        rank : int, optional
            The largest rank of a far block.
        tol : float, optional
            Instead of `rank`, asks for ‖M − H‖₂ ≤ tol ‖M‖₂. The default is 1e-8, and the smallest 1e-14.

        Returns
        -------
        HMatrix

        Examples
        --------
        >>> x = np.linspace(0, 1, 200)
        >>> hf.HMatrix.from_dense(np.exp(-abs(x - x[:, None])), hf.Partition.from_points(x)).max_rank
        1
        """
        matrix = checks.real_array("M", M)
        rank, tol = compression.accuracy(rank, tol)
        require_partition(partition, matrix.shape)
        bound = None if tol is None else tol * norms.lower_bound(matrix)
        return cls(partition, compression.from_array(matrix, partition, rank, bound))

    @classmethod
    def from_entries(
        cls, entries: Entries, partition: Partition, tol: float = compression.DEFAULT_TOL, *, symmetric: bool = False
    ) -> HMatrix:
        """Build the matrix from a few of its entries, by adaptive cross approximation (Bebendorf, 2000).

        Parameters
        ----------
        entries : callable
            `entries(rows, cols)` gives the array A[rows][:, cols]. It is called from one thread.
        partition : Partition
        tol : float, optional
            Asks for ‖A − H‖₂ ≤ tol ‖A‖₂. The smallest is 1e-14.
        symmetric : bool, optional
            Promises that A = Aᵀ, which halves the time and the memory.

        Returns
        -------
        HMatrix

        Examples
        --------
        >>> x = np.linspace(0, 1, 1000)
        >>> def entries(rows, cols):
        ...     return np.exp(-abs(x[rows, None] - x[cols]))
        >>> hf.HMatrix.from_entries(entries, hf.Partition.from_points(x), symmetric=True).max_rank
        1
        """
        tol = checked_tolerance(entries, partition, tol)
        draft, bound = cross_approximation(entries, partition, tol, symmetric=bool(symmetric))
        ones = np.ones(partition.shape[0])
        return cls(partition, compression.recompress(draft.storage, partition.trees, ones, None, bound))

    @property
    def nbytes(self) -> int:
        """The memory of the values and their tables, without the partition."""
        return self.storage.data.nbytes + self.storage.table.nbytes

    @property
    def max_rank(self) -> int:
        """The largest rank of a far block."""
        return self._max_rank

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._partition, self.storage)

    def _ranks(self) -> np.ndarray:
        ranks = self.storage.table[:, RANK]
        return ranks[ranks != FULL]

    def _extents(self) -> np.ndarray:
        return self.storage.table[:, : RANK + 1]

    def as_blocks(self, weights: np.ndarray, bound: float) -> tuple[Blocks, float]:
        return self.storage, 0.0

    def _scaled(self, scaling: sums.Scaling) -> HMatrix:
        return HMatrix(self._partition, sums.scaled(self.storage, self._tree, scaling))

    def _from_blocks(self, storage: Blocks) -> HMatrix:
        return HMatrix(self._partition, storage)

    def _plus(self, entries: sums.SparseEntries) -> HMatrix:
        return HMatrix(self._partition, sums.plus(self.storage, self._tree, entries))

    def _apply(self, X: np.ndarray, Y: np.ndarray, threads: int, *, transposed: bool) -> None:
        table, data, symmetric = self.storage
        runs = self._workload.runs(threads)
        order = self._tree.order
        _product.multiply(table, data, order, runs, self._max_rank, X, Y, symmetric=symmetric, transposed=transposed)


def checked_tolerance(entries: Entries, partition: Partition, tol: float) -> float:
    """Checks the arguments of a `from_entries`, and returns `tol`."""
    if not callable(entries):
        raise TypeError(f"entries must be a function of (rows, cols), not {type(entries).__name__}")
    require_partition(partition)
    return checks.tolerance(tol, compression.SMALLEST_TOL)


def cross_approximation(
    entries: Entries, partition: Partition, tol: float, *, symmetric: bool
) -> tuple[HMatrix, float]:
    """A draft of A, and the norm of the further error that keeps the total under tol ‖A‖₂.

    ‖A‖₂ can be N times the largest entry, and is known only once there is a product. So the draft is too accurate.
    """
    source = Source(entries)
    storage = compression.from_source(source, partition, _CROSS_SHARE * tol, symmetric=symmetric, equilibrate=False)
    draft = HMatrix(partition, storage)
    return draft, (1 - _CROSS_SHARE) * tol * norms.lower_bound(draft) / (1 + tol)
