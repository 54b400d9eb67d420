"""The H-matrix: near blocks in full, far blocks as U Vᵀ."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from .. import _checks, _runtime
from . import _product, blocks, compression, norms, plots
from ._source import Source
from .blocks import COL, COLS, FULL, RANK, ROW, ROWS, Blocks
from .partition import Partition
from .trees import Entries

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_VALUES_PER_THREAD = 50_000  # below this, waking a thread costs more than it saves
_FEWEST_FOR_GEMM = 4
_MOST_VECTORS = 24  # at a time: more fall out of the cache


class HMatrix(LinearOperator):
    """A square matrix, compressed on a `Partition`. It is immutable, and a symmetric one stores one triangle.

    Made by `FractionalLaplacian.assemble`, `from_dense`, `from_entries` or `inverse`.
    """

    def __init__(self, partition: Partition, storage: Blocks) -> None:
        super().__init__(np.dtype(float), partition.shape)
        self._partition = partition
        self._blocks = storage
        self._max_rank = max(0, int(storage.table[:, RANK].max()))
        self._work_done = np.concatenate([[0], np.cumsum(blocks.sizes(storage.table) + 32)])

    @classmethod
    def from_dense(
        cls, M: ArrayLike, partition: Partition, rank: int | None = None, tol: float | None = None
    ) -> "HMatrix":
        """The best approximation of each far block: of at most `rank`, or such that ‖M − H‖₂ ≤ tol ‖M‖₂."""
        matrix, (rank, tol) = _checks.real_array("M", M), compression.accuracy(rank, tol)
        compression.require_partition(partition, matrix.shape)
        bound = None if tol is None else tol * norms.lower_bound(matrix)
        return cls(partition, compression.from_array(matrix, partition, rank, bound))

    @classmethod
    def from_entries(
        cls, entries: Entries, partition: Partition, tol: float = compression.DEFAULT_TOL, *, symmetric: bool = False
    ) -> "HMatrix":
        """H with ‖A − H‖₂ ≤ tol ‖A‖₂, by cross approximation, where `entries(rows, cols)` is A[rows][:, cols].

        `symmetric` promises that A = Aᵀ, which halves the time and the memory.
        """
        if not callable(entries):
            raise TypeError(f"entries must be a function of (rows, cols), not {type(entries).__name__}")
        compression.require_partition(partition)
        tol = _checks.tolerance(tol, compression.SMALLEST_TOL)
        # ‖A‖₂ can be N times the largest entry, and is known only once there is a product.
        draft = compression.from_source(Source(entries), partition, tol / 4, bool(symmetric), equilibrate=False)
        bound = 0.75 * tol * norms.lower_bound(cls(partition, draft)) / (1 + tol)
        return cls(partition, compression.recompress(draft, partition, np.ones(partition.shape[0]), None, bound))

    @property
    def partition(self) -> Partition:
        return self._partition

    @property
    def nbytes(self) -> int:
        """Memory of the blocks and their table, without the partition."""
        return self._blocks.data.nbytes + self._blocks.table.nbytes

    @property
    def max_rank(self) -> int:
        """The largest rank of a far block."""
        return self._max_rank

    def diagonal(self) -> np.ndarray:
        values = np.empty(self.shape[0])
        values[self._partition._tree.order] = self._blocks.diagonal()
        return values

    def toarray(self) -> np.ndarray:
        matrix, order = np.zeros(self.shape), self._partition._tree.order
        for (row, m, col, n, _, _), factors in zip(self._blocks.table.tolist(), self._blocks.factors(), strict=True):
            rows, cols = order[row : row + m, None], order[col : col + n]
            matrix[rows, cols] = block = factors[0] if len(factors) == 1 else factors[0] @ factors[1].T
            if self._blocks.symmetric:
                matrix[cols[:, None], rows.T] = block.T
        return matrix

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draws the blocks with their ranks, with rows and columns sorted by cluster."""
        table = self._blocks.table[:, [ROW, ROWS, COL, COLS, RANK]]
        if self._blocks.symmetric:
            table = np.concatenate([table, table[table[:, ROW] != table[:, COL]][:, [COL, COLS, ROW, ROWS, RANK]]])
        far = table[:, RANK] != FULL
        return plots.draw_blocks(table[~far, :RANK], table[far, :RANK], table[far, RANK], ax)

    def __repr__(self) -> str:
        n, ranks = self.shape[0], self._blocks.table[:, RANK]
        far = (
            f"ranks up to {self.max_rank} (mean {ranks[ranks != FULL].mean():.1f})"
            if ranks.max() >= 0
            else "no far blocks"
        )
        kind = ", symmetric" if self._blocks.symmetric else ""
        return f"<HMatrix {n}×{n}{kind}: {far}, {self.nbytes / 1e6:.3g} MB, {self.nbytes / (8 * n * n):.1%} of dense>"

    def _matmat(self, X: np.ndarray) -> np.ndarray:
        return self._multiply(X, False)

    def _rmatmat(self, X: np.ndarray) -> np.ndarray:
        return self._multiply(X, True)

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        return self._multiply(x.reshape(-1, 1), False)

    def _rmatvec(self, x: np.ndarray) -> np.ndarray:
        return self._multiply(x.reshape(-1, 1), True)

    def _multiply(self, X: np.ndarray, transposed: bool) -> np.ndarray:
        X = X.toarray() if hasattr(X, "toarray") else np.asarray(X)
        if np.iscomplexobj(X):
            return self._multiply(X.real, transposed) + 1j * self._multiply(X.imag, transposed)
        X, Y = np.require(X, float, "A"), np.empty(X.shape)
        total = int(self._work_done[-1])
        threads = max(1, min(_runtime.threads(), total * X.shape[1] // _VALUES_PER_THREAD))
        runs = np.searchsorted(self._work_done, np.arange(threads + 1) * total // threads)
        table, data, symmetric = self._blocks
        matrix = (table, data, self._partition._tree.order, runs, self._max_rank, symmetric, transposed)
        if X.shape[1] < _FEWEST_FOR_GEMM:
            for k in range(X.shape[1]):
                _product.multiply(*matrix, X[:, k : k + 1], Y[:, k : k + 1])
            return Y
        with _runtime.serial_blas:
            for k in range(0, X.shape[1], _MOST_VECTORS):
                part = slice(k, k + _MOST_VECTORS)
                _product.multiply(*matrix, X[:, part], Y[:, part])
        return Y
