"""Blocks from entries, or from a dense matrix, within a bound on the spectral norm of the whole error.

If each far block errs by at most ε, and no row or column meets more than c far blocks, then

    |xᵀ E y| ≤ Σ ε ‖x_t‖ ‖y_s‖ ≤ c ε ‖x‖ ‖y‖.

So ε = bound / c, the same for all blocks: those of small norm get a low rank, or none.
"""

from functools import partial

import numpy as np

from ..._support import checks, runtime
from .. import dense
from .._source import Source
from ..small._lowrank import recompress_blocks
from ..trees.clusters import Trees, coverage
from ..trees.partition import Partition
from . import blocks
from ._cross import Filler
from .blocks import COLS, FULL, OFFSET, RANK, ROW, ROWS, Blocks

SMALLEST_TOL = 1e-14
DEFAULT_TOL = 1e-8

# The work of one thread between two chances for Ctrl-C.
_NEAR_ENTRIES_PER_BATCH = 1e6
_FAR_LINES_PER_BATCH = 2e5
_TRUNCATED_VALUES_PER_BATCH = 2e7
_SVD_OPERATIONS_PER_BATCH = 5e8


def accuracy(rank: int | None, tol: float | None) -> tuple[int | None, float | None]:
    """Checks that at most one of the two is given. If neither is, `tol` takes its default."""
    if rank is None:
        return None, checks.tolerance(DEFAULT_TOL if tol is None else tol, SMALLEST_TOL)
    if tol is not None:
        raise ValueError("give rank or tol, not both")
    return checks.integer("rank", rank, 0), None


def rank_limit(tree: Trees, rank: int | None) -> int:
    """The cap on the rank as a number, for native code."""
    size = len(tree.order)
    return size if rank is None else min(rank, size)


def block_threshold(tree: Trees, bound: float) -> float:
    """The error ε that each far block may have, for a total of at most `bound`."""
    starts, stops = tree.ranges[tree.far[:, 0]].T
    return bound / max(1, coverage(starts, stops, len(tree.order)).max())


def near_blocks(
    source: Source, partition: Partition, pairs: np.ndarray | None = None, *, symmetric: bool, progress: bool = False
) -> Blocks:
    """All near blocks, or those of some pairs of clusters."""
    table = blocks.near_layout(partition.trees, pairs, symmetric=symmetric)
    near = Blocks(table, blocks.allocate(table), symmetric)
    _fill_near(_filler(source, partition), near, progress=progress)
    return near


def from_source(
    source: Source,
    partition: Partition,
    tol: float,
    *,
    symmetric: bool,
    equilibrate: bool,
    is_zero: np.ndarray | None = None,
    progress: bool = False,
) -> Blocks:
    """Blocks with an error E of ‖E‖₂ ≤ tol · max |Aᵢⱼ| over the near blocks, which is at most tol ‖A‖₂.

    With `equilibrate`, ‖D^(−½) E D^(−½)‖₂ ≤ tol instead, where D is the diagonal of A and must be positive. The far
    blocks that `is_zero` marks are not looked at.
    """
    tree = partition.trees
    size = len(tree.order)
    table = blocks.layout(tree, symmetric=symmetric)
    near_table = table[: np.count_nonzero(table[:, RANK] == FULL)]
    wanted = np.arange(len(near_table), len(table))
    if is_zero is not None:
        wanted = wanted[~is_zero[blocks.stored_pairs(tree, tree.far, symmetric=symmetric)]]
    far_table = table[wanted]
    storage = blocks.Storage(blocks.place(near_table), blocks.expected_far_size(far_table, tol, size))
    filler = _filler(source, partition)
    with runtime.serial_blas():
        near = Blocks(near_table, storage.data, symmetric)
        _fill_near(filler, near, progress=progress)

        # Without equilibration too the entries are scaled, so that their squares stay in range.
        scale = near.diagonal() if equilibrate else np.full(size, near.largest_near_entry())
        weights = np.where(scale > 0, scale, 1) ** -0.5
        threshold = block_threshold(tree, tol) if scale.all() else 0.0
        lines = far_table[:, ROWS] + far_table[:, COLS]
        for start, stop in runtime.batches(lines, _FAR_LINES_PER_BATCH, "far blocks", progress=progress):
            batch = far_table[start:stop]
            filler.far(batch, weights, threshold, partial(storage.extend, batch))
    table[wanted] = far_table
    blocks.place(table)
    return Blocks(table, storage.close(), symmetric)


def _filler(source: Source, partition: Partition) -> Filler:
    return Filler(source, partition.trees.order, partition.nodes, runtime.threads())


def _fill_near(filler: Filler, near: Blocks, *, progress: bool) -> None:
    """The blocks of one row cluster form a group, which is fetched as one panel."""
    table = near.table
    starts_group = np.diff(table[:, [ROW, ROWS]], axis=0, prepend=-1).any(axis=1)
    groups = np.append(np.flatnonzero(starts_group), len(table))
    costs = np.add.reduceat(blocks.sizes(table), groups[:-1])
    for start, stop in runtime.batches(costs, _NEAR_ENTRIES_PER_BATCH, "near blocks", progress=progress):
        filler.near(table, groups[start : stop + 1], near.data, symmetric=near.symmetric)


def recompress(storage: Blocks, tree: Trees, weights: np.ndarray, rank: int | None, bound: float | None) -> Blocks:
    """W H W for W = diag(weights), truncated to `rank` or within an error of `bound`. `storage` is used up."""
    table = storage.table.copy()
    limit = rank_limit(tree, rank)
    threshold = 0.0 if bound is None else block_threshold(tree, bound)
    with runtime.serial_blas():
        for start, stop in runtime.batches(blocks.sizes(table), _TRUNCATED_VALUES_PER_BATCH):
            recompress_blocks(table[start:stop], storage.data, weights, threshold, limit, runtime.threads())
    # The truncated blocks have left gaps in their array.
    sources = table[:, OFFSET].copy()
    packed = blocks.allocate(table)
    for source, target, size in np.column_stack([sources, table[:, OFFSET], blocks.sizes(table)]).tolist():
        packed[target : target + size] = storage.data[source : source + size]
    return Blocks(table, packed, storage.symmetric)


def from_array(
    matrix: np.ndarray, partition: Partition, rank: int | None, bound: float | None, *, progress: bool = False
) -> Blocks:
    """The best approximation of each far block, by its SVD: of the given rank, or within a total error of `bound`."""
    tree = partition.trees
    symmetric = dense.is_symmetric(matrix)
    table = blocks.layout(tree, symmetric=symmetric)
    threshold = 0.0 if bound is None else block_threshold(tree, bound)

    def compress(extent: list[int]) -> blocks.BlockFactors:
        row, m, col, n, kind, _ = extent
        block = matrix[np.ix_(tree.order[row : row + m], tree.order[col : col + n])]
        if kind == FULL:
            return (block,)
        U, sigma, Vt = np.linalg.svd(block, full_matrices=False)
        terms = np.count_nonzero(sigma[:rank] > threshold)
        return U[:, :terms] * sigma[:terms], Vt[:terms].T.copy()

    factors: list[blocks.BlockFactors] = []
    costs = table[:, ROWS] * table[:, COLS] * np.where(table[:, RANK] == FULL, 1, table[:, [ROWS, COLS]].min(axis=1))
    with runtime.workers() as pool:
        for start, stop in runtime.batches(costs, _SVD_OPERATIONS_PER_BATCH, "singular values", progress=progress):
            factors += pool.map(compress, table[start:stop].tolist())
    return blocks.pack(table, factors, symmetric=symmetric)
