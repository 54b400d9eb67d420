"""Blocks from entries, or from a dense matrix, within a bound on the spectral norm of the whole error.

If each far block errs by at most ε, and no row or column meets more than c far blocks, then

    |xᵀ E y| ≤ Σ ε ‖x_t‖ ‖y_s‖ ≤ c ε ‖x‖ ‖y‖.

So ε = bound / c, the same for all blocks: those of small norm get a low rank, or none.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from scipy.linalg import issymmetric

from .. import _checks, _runtime
from . import blocks
from ._cross import Filler
from ._source import Source
from .blocks import COL, COLS, FULL, PADDING, RANK, ROW, ROWS, Blocks
from .partition import Partition

SMALLEST_TOL = 1e-14
DEFAULT_TOL = 1e-8


def require_partition(partition: Partition, shape: tuple[int, ...] | None = None) -> None:
    if not isinstance(partition, Partition):
        raise TypeError(f"partition must be a Partition, not {type(partition).__name__}")
    if shape is not None and partition.shape != shape:
        raise ValueError(f"the partition is for a matrix of shape {partition.shape}, not {shape}")


def accuracy(rank: int | None, tol: float | None) -> tuple[int | None, float | None]:
    """Checks that one of the two is given; if neither is, `tol` takes its default."""
    if rank is None:
        return None, _checks.tolerance(DEFAULT_TOL if tol is None else tol, SMALLEST_TOL)
    if tol is not None:
        raise ValueError("give rank or tol, not both")
    return _checks.integer("rank", rank, 0), None


def block_threshold(partition: Partition, bound: float) -> float:
    """The error that each far block may have, for a total of at most `bound`."""
    start, stop = partition._tree.ranges[partition._tree.far[:, 0]].T
    size = partition.shape[0] + 1
    return bound / max(1, np.cumsum(np.bincount(start, minlength=size) - np.bincount(stop, minlength=size)).max())


def from_source(
    source: Source, partition: Partition, tol: float, symmetric: bool, *, equilibrate: bool, progress: bool = False
) -> Blocks:
    """Blocks with an error E of ‖E‖₂ ≤ tol · max |Aᵢⱼ| over the near blocks, which is at most tol ‖A‖₂.

    With `equilibrate`, ‖D^(−½) E D^(−½)‖₂ ≤ tol instead, where D is the diagonal of A and must be positive.
    """
    table = blocks.layout(partition, symmetric)
    near, far = np.split(table, [np.count_nonzero(table[:, RANK] == FULL)])
    lines = far[:, ROWS] + far[:, COLS]
    storage = _Storage(blocks.place(near), int(lines.sum() * (2 - np.log10(tol))))
    filler = Filler(source, partition._tree.order, partition._nodes, _runtime.threads())
    with _runtime.serial_blas:
        groups = np.append(np.flatnonzero(np.diff(near[:, [ROW, ROWS]], axis=0, prepend=-1).any(axis=1)), len(near))
        costs = np.add.reduceat(blocks.sizes(near), groups[:-1])
        for start, stop in _runtime.batches(costs, 1e6, "near blocks", progress):
            filler.near(near, groups[start : stop + 1], symmetric, storage.data)

        if equilibrate:
            weights, bound = diagonal(near, storage.data) ** -0.5, tol
        else:
            values = storage.data[: storage.used]
            weights, bound = np.ones(partition.shape[0]), tol * max(values.max(), -values.min())
        threshold = block_threshold(partition, bound)
        for start, stop in _runtime.batches(lines, 2e5, "far blocks", progress):
            filler.far(far[start:stop], weights, threshold, partial(storage.extend, far[start:stop]))
    return Blocks(table, storage.close(), symmetric)


class _Storage:
    """The flat array, while ranks are still unknown. Room that is never written costs no memory."""

    def __init__(self, used: int, expected: int) -> None:
        self.used = used
        self.data = np.empty(used + expected + PADDING)

    def extend(self, table: np.ndarray) -> np.ndarray:
        end = blocks.place(table, self.used)
        if end + PADDING > len(self.data):
            larger = np.empty(2 * end + PADDING)
            larger[: self.used] = self.data[: self.used]
            self.data = larger
        self.used = end
        return self.data

    def close(self) -> np.ndarray:
        self.data.resize(self.used + PADDING, refcheck=False)
        self.data[self.used :] = 0
        return self.data


def diagonal(table: np.ndarray, data: np.ndarray) -> np.ndarray:
    """The diagonal of the matrix, in cluster order."""
    row, m, _, _, _, offset = table[table[:, ROW] == table[:, COL]].T
    return data[np.repeat(offset - row * (m + 1), m) + np.arange(m.sum()) * np.repeat(m + 1, m)]


def from_array(
    matrix: np.ndarray, partition: Partition, rank: int | None, bound: float | None, progress: bool = False
) -> Blocks:
    """The best approximation of each far block, of the given rank or within a total error of `bound`."""
    symmetric, order = bool(issymmetric(matrix)), partition._tree.order
    table = blocks.layout(partition, symmetric)
    threshold = 0.0 if bound is None else block_threshold(partition, bound)

    def compress(extent: list[int]) -> blocks.Factors:
        row, m, col, n, kind, _ = extent
        block = matrix[np.ix_(order[row : row + m], order[col : col + n])]
        if kind == FULL:
            return (block,)
        U, sigma, Vt = np.linalg.svd(block, full_matrices=False)
        terms = np.count_nonzero(sigma[:rank] > threshold)
        return U[:, :terms] * sigma[:terms], Vt[:terms].T.copy()

    factors: list[blocks.Factors] = []
    costs = table[:, ROWS] * table[:, COLS] * np.where(table[:, RANK] == FULL, 1, table[:, [ROWS, COLS]].min(axis=1))
    with _runtime.serial_blas, ThreadPoolExecutor(_runtime.threads()) as pool:
        for start, stop in _runtime.batches(costs, 5e8, "singular values", progress):
            factors += pool.map(compress, table[start:stop].tolist())
    return blocks.pack(table, factors, symmetric)
