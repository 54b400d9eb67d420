"""H-LU and H-Cholesky (Hackbusch, 2015), and the inverse from their factors.

Each block of the factors is computed once, from its block of A and the finished blocks before it. So A − L U consists
of the truncation errors, and the bound of `h/compression.py` holds for it. This module runs the native code: it sets
aside memory for the result, and shows progress.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._support import runtime
from ..h import blocks, compression
from ..h.blocks import COL, OFFSET, ROW, ROWS, Blocks
from ..h.compressed import CompressedMatrix
from ..trees.clusters import Trees
from ._recursion import Engine, OutOfRoom
from ._tree import Tree
from .truncation import ROUNDING, Truncation

Report = Callable[[int], object]  # gets the number of finished blocks
Job = Callable[[Engine, np.ndarray, Report], None]  # gets the array for the result as its second argument

_CONVERSION_SHARE = 0.25  # of the bound, for taking an H²-matrix to H form
# Terms that are merged or dropped on the way down cause about as much error as the far blocks' own truncation.
_FAR_BLOCKS_SHARE = 0.5
_PIVOT_MARGIN = 10  # A pivot that is so many times smaller than the truncation's bound may be all error.
_LEAST_GROWTH = 1.25  # of an array that was too short: with less memory than that, another attempt is not worth making


class Triangles(NamedTuple):
    """L Wᵀ ≈ S A S, where S = diag(weights), all in cluster order. For Cholesky, W is L.

    Row i of a diagonal leaf's triangle is stored as row pivots[i] of that leaf in L, and as row in_order[i] in W.
    """

    L: Tree
    W: Tree
    pivots: np.ndarray
    in_order: np.ndarray
    weights: np.ndarray

    @property
    def symmetric(self) -> bool:
        return self.W is self.L

    @property
    def nbytes(self) -> int:
        tables = [self.L.table] if self.symmetric else [self.L.table, self.W.table]
        return sum(array.nbytes for array in (self.L.data, *tables, self.pivots, self.in_order, self.weights))

    def solve(self, X: np.ndarray, threads: int, *, transposed: bool) -> None:
        """X ← (L Wᵀ)⁻¹ X, or the same for the transpose."""
        steps = [(self.L, self.pivots), (self.W, self.in_order)]
        (forward, forward_rows), (backward, backward_rows) = steps[::-1] if transposed else steps
        forward.solve(forward_rows, X, threads, transposed=False)
        backward.solve(backward_rows, X, threads, transposed=True)

    def pivots_of_elimination(self) -> np.ndarray:
        """The numbers whose product is det(L Wᵀ), up to its sign."""
        return _diagonal(self.L, self.pivots, self.in_order) * _diagonal(self.W, self.in_order, self.in_order)


def _diagonal(triangle: Tree, rows: np.ndarray, in_order: np.ndarray) -> np.ndarray:
    leaves = triangle.table[triangle.table[:, ROW] == triangle.table[:, COL]]
    offset, size = np.repeat(leaves[:, [OFFSET, ROWS]], leaves[:, ROWS], axis=0).T
    return triangle.data[offset + rows + in_order * size]


def factor(
    A: CompressedMatrix, weights: np.ndarray, truncation: Truncation, *, symmetric: bool, progress: bool
) -> Triangles:
    """Cholesky's factors if `symmetric`, or else LU's. Raises `SmallPivot` at a pivot that may be all error."""
    smallest_pivot = max(truncation.bound / _PIVOT_MARGIN, ROUNDING)
    clusters = A.partition.trees
    storage, spent = A.as_blocks(weights, _CONVERSION_SHARE * truncation.bound)
    source = Tree(clusters, storage.table, storage.data, lower=storage.symmetric)
    truncation = truncation._replace(bound=truncation.bound - spent)
    tables = [blocks.layout(clusters, symmetric=True) for _ in range(1 if symmetric else 2)]
    in_order = clusters.places_in_leaves()
    pivots = in_order.copy()

    def job(engine: Engine, data: np.ndarray, report: Report) -> None:
        pivots[:] = in_order
        L, W = lower_triangles(clusters, tables, data)
        engine.factor(source, weights, L, pivots, W, in_order, smallest_pivot, report)

    data = _run(clusters, tables, truncation, job, "factoring", progress=progress)
    L, W = lower_triangles(clusters, tables, data)
    return Triangles(L, W, pivots, in_order, weights)


def lower_triangles(clusters: Trees, tables: list[np.ndarray], data: np.ndarray) -> tuple[Tree, Tree]:
    """L and W, from their two tables, or from the one that they share."""
    triangles = [Tree(clusters, table, data, lower=True) for table in tables]
    return triangles[0], triangles[-1]


def capped(factors: Triangles, clusters: Trees, rank: int | None) -> Triangles:
    """The factors with their far blocks truncated to `rank`. They stay triangular, and so invertible."""
    tables = [factors.L.table] if factors.symmetric else [factors.L.table, factors.W.table]
    both = Blocks(np.concatenate(tables), factors.L.data, symmetric=False)
    truncated = compression.recompress(both, clusters, np.ones(len(clusters.order)), rank, None)
    L, W = lower_triangles(clusters, np.split(truncated.table, len(tables)), truncated.data)
    return factors._replace(L=L, W=W)


def invert(factors: Triangles, clusters: Trees, truncation: Truncation, *, progress: bool) -> Blocks:
    """(L Wᵀ)⁻¹, without the weights."""
    table = blocks.layout(clusters, symmetric=factors.symmetric)

    def job(engine: Engine, data: np.ndarray, report: Report) -> None:
        result = Tree(clusters, table, data, lower=factors.symmetric)
        engine.invert(factors.L, factors.pivots, factors.W, factors.in_order, result, report)

    data = _run(clusters, [table], truncation, job, "inverting", progress=progress)
    return Blocks(table, data, factors.symmetric)


def _run(
    clusters: Trees, tables: list[np.ndarray], truncation: Truncation, job: Job, title: str, *, progress: bool
) -> np.ndarray:
    """Calls `job` with an array for the blocks of all `tables`, and again with a longer one if that was too short."""
    rank = compression.rank_limit(clusters, truncation.rank)
    threshold = compression.block_threshold(clusters, _FAR_BLOCKS_SHARE * truncation.bound)
    expected = sum(blocks.expected_far_size(table, truncation.bound, rank) for table in tables)
    while True:
        used = 0
        for table in tables:
            used = blocks.place(table, used)
        storage = blocks.Storage(used, expected)
        engine = Engine(storage.data, used, threshold, rank, runtime.threads())
        with runtime.serial_blas(), runtime.progress_bar(title, sum(map(len, tables)), progress=progress) as bar:
            try:
                job(engine, storage.data, lambda done: bar.update(done - bar.n))
                break
            except OutOfRoom:
                expected = 2 * expected + len(clusters.order)
        too_short = len(storage.data)
        del storage, engine
        blocks.require_room_for_values(_LEAST_GROWTH * too_short)
    storage.used = engine.used
    return storage.close()
