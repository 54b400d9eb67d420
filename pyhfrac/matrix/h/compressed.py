"""What H- and H²-matrices share: near blocks in full, and the interface of a SciPy `LinearOperator`."""

import math
import numbers
from abc import abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import issparse
from scipy.sparse.linalg import LinearOperator

from ..._support import runtime
from .. import dense
from ..operators import Operator
from ..trees import plots
from ..trees.partition import Partition
from . import compression, sums
from .blocks import COL, COLS, FULL, RANK, ROW, ROWS, Blocks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_VALUES_PER_THREAD = 50_000  # Below this, waking a thread costs more than it saves.
_FEWEST_FOR_GEMM = 4
_MOST_VECTORS = 24  # at a time, since more fall out of the cache
_MOST_WORK = 2e9  # stored values times vectors, between two chances for Ctrl-C


class CompressedMatrix(Operator):
    """A square matrix on a `Partition`. It is immutable, and a symmetric one stores one triangle.

    Its real multiples, its products with diagonal matrices, and its sums with sparse ones or with one like it, are of
    its own kind. Any other combination is SciPy's.
    """

    def __init__(self, partition: Partition, near: Blocks) -> None:
        super().__init__(partition.shape[0])
        self._partition = partition
        self._tree = partition.trees
        self.near = near
        # A symmetric matrix that is scaled on one side is remembered, so that D @ A @ D is symmetric again.
        self._origin: tuple[CompressedMatrix, sums.Scaling] | None = None

    @property
    def partition(self) -> Partition:
        """The far and near blocks."""
        return self._partition

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """The memory of the values and their tables, without the partition."""

    @property
    @abstractmethod
    def max_rank(self) -> int:
        """The largest rank."""

    @abstractmethod
    def _ranks(self) -> np.ndarray:
        """The ranks that the repr sums up."""

    @abstractmethod
    def _extents(self) -> np.ndarray:
        """The first row, the rows, the first column, the columns and the rank of each stored block."""

    @abstractmethod
    def as_blocks(self, weights: np.ndarray, bound: float) -> tuple[Blocks, float]:
        """The blocks of an H-matrix H, and a bound, at most `bound`, on ‖W (A − H) W‖₂ for W = diag(weights).

        :meta private:
        """

    @abstractmethod
    def _apply(self, X: np.ndarray, Y: np.ndarray, threads: int, *, transposed: bool) -> None:
        """Y ← A X or Aᵀ X."""

    @abstractmethod
    def _scaled(self, scaling: sums.Scaling) -> "CompressedMatrix":
        """α L A R."""

    @abstractmethod
    def _from_blocks(self, storage: Blocks) -> "CompressedMatrix":
        """The matrix of this kind that equals an H-matrix on its partition, up to rounding."""

    @abstractmethod
    def _plus(self, entries: sums.SparseEntries) -> "CompressedMatrix":
        """A + S."""

    def __mul__(self, other: Any) -> Any:
        return self._scaled(self._multiple(other)) if _is_factor(other) else super().__mul__(other)

    def __rmul__(self, other: Any) -> Any:
        return self * other if _is_factor(other) else super().__rmul__(other)

    def __truediv__(self, other: Any) -> Any:
        return self * (1 / other) if _is_factor(other) else super().__truediv__(other)

    def __neg__(self) -> "CompressedMatrix":
        return self * -1

    def __add__(self, other: Any) -> Any:
        if type(other) is type(self) and all(map(np.array_equal, self._tree, other.partition.trees)):
            return self._plus_compressed(other)
        return self._plus(sums.entries_of(other, self._tree)) if issparse(other) else super().__add__(other)

    def __radd__(self, other: Any) -> Any:
        return self + other if issparse(other) else NotImplemented

    def __sub__(self, other: Any) -> Any:
        if issparse(other):
            # The factor is a float, since the negative of an unsigned integer wraps around.
            return self + other * np.float64(-1)
        # The difference of two compressed matrices only serves products, and so is not worth a copy of the second.
        return self + (LinearOperator.__neg__(other) if isinstance(other, CompressedMatrix) else -other)

    def __rsub__(self, other: Any) -> Any:
        return -self + other if issparse(other) else NotImplemented

    def _multiple(self, factor: float) -> sums.Scaling:
        ones = np.ones(self.shape[0])
        return sums.Scaling(float(factor), ones, ones)

    def _with_sparse(self, S: Any, *, on_left: bool) -> LinearOperator:
        diagonal = sums.diagonal_of(S, self._tree)
        if diagonal is None:
            return super()._with_sparse(S, on_left=on_left)
        origin, so_far = self._origin or (self, self._multiple(1))
        if on_left:
            scaling = so_far._replace(left=diagonal * so_far.left)
        else:
            scaling = so_far._replace(right=so_far.right * diagonal)
        result = origin._scaled(scaling)  # noqa: SLF001
        if origin.near.symmetric and not scaling.is_symmetric:
            result._origin = (origin, scaling)  # noqa: SLF001
        return result

    def _plus_compressed(self, other: "CompressedMatrix") -> "CompressedMatrix":
        """Only rounding is truncated, relative to the diagonal, so that the small rows of a graded mesh keep theirs."""
        first, second = (each.as_blocks(each.near.equilibration(), 0.0)[0] for each in (self, other))
        total = sums.added(first, second, self._tree)
        weights = total.equilibration()
        balanced = compression.recompress(total, self._tree, weights, None, compression.SMALLEST_TOL)
        return self._from_blocks(balanced)._scaled(sums.Scaling(1.0, 1 / weights, 1 / weights))  # noqa: SLF001

    def diagonal(self) -> np.ndarray:
        """Return the diagonal."""
        values = np.empty(self.shape[0])
        values[self._tree.order] = self.near.diagonal()
        return values

    def toarray(self) -> np.ndarray:
        """Return the matrix as a dense array."""
        dense.require_room_for_array(self.shape[0], self.shape[1], "take products with @ instead")
        matrix = np.zeros(self.shape)
        storage, _ = self.as_blocks(self.near.equilibration(), 0.0)
        for (row, m, col, n, _, _), factors in zip(storage.table.tolist(), storage.factors(), strict=True):
            rows = self._tree.order[row : row + m]
            cols = self._tree.order[col : col + n]
            block = factors[0] if len(factors) == 1 else factors[0] @ factors[1].T
            matrix[rows[:, None], cols] = block
            if storage.symmetric:
                matrix[cols[:, None], rows] = block.T
        return matrix

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the blocks, with rows and columns sorted by cluster. Near blocks are orange, and far ones show a rank.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The default is those of a new figure.
        **style
            Matplotlib's properties of the far blocks, such as `cmap`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        table = self._extents()
        if self.near.symmetric:
            lower = table[table[:, ROW] != table[:, COL]]
            table = np.concatenate([table, lower[:, [COL, COLS, ROW, ROWS, RANK]]])
        is_far = table[:, RANK] != FULL
        return plots.draw_blocks(table[~is_far, :RANK], table[is_far, :RANK], table[is_far, RANK], ax, style)

    def __repr__(self) -> str:
        n = self.shape[0]
        ranks = self._ranks()
        kind = f"{type(self).__name__} {n}×{n}"
        if self.near.symmetric:
            kind += ", symmetric"
        far = f"ranks up to {self.max_rank} (mean {ranks.mean():.1f})" if len(ranks) else "no far blocks"
        return f"<{kind}: {far}, {self.nbytes / 1e6:.3g} MB, {self.nbytes / (8 * n * n):.1%} of dense>"

    def _multiply(self, X: np.ndarray, *, transposed: bool) -> np.ndarray:
        X = np.require(X, float, "A")
        Y = np.empty(X.shape)
        count = X.shape[1]
        threads = max(1, min(runtime.threads(), self.nbytes // 8 * count // _VALUES_PER_THREAD))
        if count < _FEWEST_FOR_GEMM:
            for k in range(count):
                self._apply(X[:, k : k + 1], Y[:, k : k + 1], threads, transposed=transposed)
            return Y
        width = vectors_at_once(self.nbytes, _FEWEST_FOR_GEMM, _MOST_VECTORS)
        with runtime.serial_blas():
            for k in range(0, count, width):
                self._apply(X[:, k : k + width], Y[:, k : k + width], threads, transposed=transposed)
        return Y


def _is_factor(value: object) -> bool:
    return isinstance(value, numbers.Real) and math.isfinite(value)


def vectors_at_once(nbytes: int, fewest: int, most: int) -> int:
    """How many vectors one native call may take through a matrix of this size, and not keep Ctrl-C waiting."""
    return int(np.clip(8 * _MOST_WORK / nbytes, fewest, most))
